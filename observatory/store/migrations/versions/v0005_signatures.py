"""Learned signatures, and the camera that took each measurement."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    instant = sa.String(27)
    op.add_column("measurements", sa.Column("camera", sa.Text))
    counts = ("version", "uploads", "measurement_sequence", "element_sequence", "family_count", "shared_count")
    op.create_table(
        "signatures",
        sa.Column("norad_id", sa.Integer, primary_key=True, autoincrement=False),
        *(sa.Column(name, sa.BigInteger, nullable=False) for name in counts),
        sa.Column("family", sa.Text),
        sa.Column("latest", instant),
        sa.Column("wants_elements_before", instant),
        sa.Column("shared", sa.JSON, nullable=False),
        sa.Column("document", sa.JSON, nullable=False),
    )
    op.create_index("signatures_by_family", "signatures", ["family"])
