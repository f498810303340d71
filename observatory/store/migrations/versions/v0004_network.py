"""Bookings, which give a network's tasks to its sites, and what the sites have made of each task."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    instant = sa.String(27)
    op.add_column("tasks", sa.Column("booking", sa.String(64)))
    op.add_column("tasks", sa.Column("sites", sa.JSON))
    op.create_index("tasks_by_booking", "tasks", ["booking"])
    op.create_table(
        "bookings",
        sa.Column("id", sa.String(24), primary_key=True),
        sa.Column("task_id", sa.BigInteger, nullable=False),
        sa.Column("member", sa.Integer),
        sa.Column("site", sa.String(64), nullable=False),
        sa.Column("together", sa.String(24)),
        sa.Column("request", sa.JSON, nullable=False),
        sa.Column("state", sa.String(16), nullable=False),
        sa.Column("reason", sa.Text),
        *(sa.Column(name, instant) for name in ("start", "end", "next_chance", "closed")),
        sa.Column("forecast", sa.JSON),
    )
    op.create_index("bookings_by_task", "bookings", ["task_id"])
    op.create_index("bookings_by_closing", "bookings", ["closed"])
    if op.get_bind().dialect.name == "postgresql":
        # These are searched by prefix, and a server's own collation may ignore the punctuation in them.
        op.alter_column("frames", "path", type_=sa.Text(collation="C"))
        op.alter_column("state", "subject", type_=sa.String(64, collation="C"))
