"""Standing tasks, groups and surveys, whose visits are tasks of their own; follow-ups; and the planner's forecasts."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    with op.batch_alter_table("tasks") as tasks:
        tasks.alter_column("norad_id", existing_type=sa.Integer, nullable=True)
        tasks.add_column(sa.Column("options", sa.JSON))
        tasks.add_column(sa.Column("cause", sa.Text))
        tasks.add_column(sa.Column("parent_id", sa.BigInteger))
        tasks.add_column(sa.Column("member", sa.Integer))
        tasks.add_column(sa.Column("next_chance", sa.String(27)))
        tasks.add_column(sa.Column("forecast", sa.JSON))
    op.create_index("tasks_by_parent", "tasks", ["parent_id", "member"])
    op.create_index("events_by_topic", "events", ["topic", "id"])
