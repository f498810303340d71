"""The observatory's own state: an operator's stop, the pointing model, the focus and the park position."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "state",
        sa.Column("subject", sa.String(64), primary_key=True),
        sa.Column("document", sa.JSON, nullable=False),
    )
