"""The uncertainty of each measurement's time."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("measurements", sa.Column("sigma_time_s", sa.Double))
