"""Element sets, models, tasks, frames, measurements, estimates and events."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    serial, instant = sa.BigInteger().with_variant(sa.Integer(), "sqlite"), sa.String(27)
    op.create_table(
        "element_sets",
        sa.Column("sequence", serial, primary_key=True),
        sa.Column("id", sa.String(24), nullable=False, unique=True),
        sa.Column("norad_id", sa.Integer, nullable=False),
        sa.Column("epoch", instant, nullable=False),
        sa.Column("name", sa.Text),
        sa.Column("elements", sa.JSON, nullable=False),
    )
    op.create_table(
        "models",
        sa.Column("norad_id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("model", sa.JSON, nullable=False),
    )
    op.create_table(
        "tasks",
        sa.Column("id", serial, primary_key=True),
        sa.Column("norad_id", sa.Integer, nullable=False),
        sa.Column("priority", sa.Double, nullable=False),
        sa.Column("not_before", instant),
        sa.Column("not_after", instant),
        sa.Column("exposure_s", sa.Double),
        sa.Column("duration_s", sa.Double, nullable=False),
        sa.Column("cadence_s", sa.Double),
        sa.Column("state", sa.String(16), nullable=False),
        sa.Column("reason", sa.Text),
        sa.Column("submitted", instant, nullable=False),
        sa.Column("start", instant),
        sa.Column("end", instant),
    )
    op.create_table(
        "frames",
        sa.Column("id", serial, primary_key=True),
        sa.Column("path", sa.Text, nullable=False, unique=True),
        sa.Column("task_id", sa.BigInteger),
        sa.Column("state", sa.String(16), nullable=False),
        sa.Column("report", sa.JSON),
    )
    numbers = ("ra_deg", "dec_deg", "sigma_arcsec", "magnitude", "sigma_magnitude", "x", "y")
    op.create_table(
        "measurements",
        sa.Column("sequence", serial, primary_key=True),
        sa.Column("id", sa.String(24), nullable=False, unique=True),
        sa.Column("time", instant, nullable=False),
        sa.Column("norad_id", sa.Integer),
        *(sa.Column(name, sa.Double) for name in numbers),
        *(sa.Column(name, sa.Text) for name in ("band", "site", "frame", "track")),
        sa.Column("flags", sa.Text, nullable=False),
    )
    op.create_table(
        "estimates",
        sa.Column("norad_id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("last_sequence", sa.BigInteger, nullable=False),
        sa.Column("estimate", sa.JSON, nullable=False),
    )
    op.create_table(
        "events",
        sa.Column("id", serial, primary_key=True),
        sa.Column("time", instant, nullable=False),
        sa.Column("topic", sa.String(64), nullable=False),
        sa.Column("data", sa.JSON, nullable=False),
    )
    op.create_index("element_sets_by_object", "element_sets", ["norad_id", "epoch"])
    op.create_index("tasks_by_state", "tasks", ["state"])
    op.create_index("frames_by_state", "frames", ["state"])
    op.create_index("frames_by_task", "frames", ["task_id"])
    op.create_index("measurements_by_object", "measurements", ["norad_id", "time"])
    op.create_index("measurements_by_frame", "measurements", ["frame"])
