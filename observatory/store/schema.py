"""The tables as they are today. Any change here needs a migration; a test compares the two."""

from typing import Any

from sqlalchemy import JSON, BigInteger, Column, Double, Index, Integer, MetaData, String, Table, types
from sqlalchemy.types import TypeDecorator

from skymodel.time.utc import format_utc, parse_utc


class Instant(TypeDecorator[float]):
    """`tai_s` in Python, UTC text in the database: it sorts, and no later leap second can shift it."""

    impl = String(27)
    cache_ok = True

    def process_bind_param(self, value: float | None, dialect: Any) -> str | None:
        return None if value is None else format_utc(value, 6)

    def process_result_value(self, value: str | None, dialect: Any) -> float | None:
        return None if value is None else parse_utc(value)


class Text(TypeDecorator[str]):
    """PostgreSQL cannot hold a NUL, which a name in a damaged file may have."""

    impl = types.Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Any) -> str | None:
        return value and value.replace("\0", "\N{REPLACEMENT CHARACTER}")


# SQLite numbers rows by itself only for a column declared exactly INTEGER.
_Serial = BigInteger().with_variant(Integer(), "sqlite")
metadata = MetaData()

element_sets = Table(
    "element_sets",
    metadata,
    Column("sequence", _Serial, primary_key=True),
    Column("id", String(24), nullable=False, unique=True),
    Column("norad_id", Integer, nullable=False),
    Column("epoch", Instant, nullable=False),
    Column("name", Text),
    Column("elements", JSON, nullable=False),
    Index("element_sets_by_object", "norad_id", "epoch"),
)

models = Table(
    "models",
    metadata,
    Column("norad_id", Integer, primary_key=True, autoincrement=False),
    Column("model", JSON, nullable=False),
)

tasks = Table(
    "tasks",
    metadata,
    Column("id", _Serial, primary_key=True),
    Column("norad_id", Integer),
    Column("priority", Double, nullable=False),
    Column("not_before", Instant),
    Column("not_after", Instant),
    Column("exposure_s", Double),
    Column("duration_s", Double, nullable=False),
    Column("cadence_s", Double),
    Column("state", String(16), nullable=False),
    Column("reason", Text),
    Column("submitted", Instant, nullable=False),
    Column("start", Instant),
    Column("end", Instant),
    Column("options", JSON),
    Column("cause", Text),
    Column("parent_id", BigInteger),
    Column("member", Integer),
    Column("next_chance", Instant),
    Column("forecast", JSON),
    Column("booking", String(64)),
    Column("sites", JSON),
    Index("tasks_by_state", "state"),
    Index("tasks_by_booking", "booking"),
    Index("tasks_by_parent", "parent_id", "member"),
)

bookings = Table(
    "bookings",
    metadata,
    Column("id", String(24), primary_key=True),
    Column("task_id", BigInteger, nullable=False),
    Column("member", Integer),
    Column("site", String(64), nullable=False),
    Column("together", String(24)),
    Column("request", JSON, nullable=False),
    Column("state", String(16), nullable=False),
    Column("reason", Text),
    *(Column(name, Instant) for name in ("start", "end", "next_chance", "closed")),
    Column("forecast", JSON),
    Index("bookings_by_task", "task_id"),
    Index("bookings_by_closing", "closed"),
)

frames = Table(
    "frames",
    metadata,
    Column("id", _Serial, primary_key=True),
    Column("path", Text().with_variant(types.Text(collation="C"), "postgresql"), nullable=False, unique=True),
    Column("task_id", BigInteger),
    Column("state", String(16), nullable=False),
    Column("report", JSON),
    Index("frames_by_state", "state"),
    Index("frames_by_task", "task_id"),
)

measurements = Table(
    "measurements",
    metadata,
    Column("sequence", _Serial, primary_key=True),
    Column("id", String(24), nullable=False, unique=True),
    Column("time", Instant, nullable=False),
    Column("norad_id", Integer),
    *(Column(name, Double) for name in ("ra_deg", "dec_deg", "sigma_arcsec", "magnitude", "sigma_magnitude", "x", "y")),
    *(Column(name, Text) for name in ("band", "site", "frame", "track")),
    Column("flags", Text, nullable=False),
    Column("camera", Text),
    Column("sigma_time_s", Double),
    Index("measurements_by_object", "norad_id", "time"),
    Index("measurements_by_frame", "frame"),
)

estimates = Table(
    "estimates",
    metadata,
    Column("norad_id", Integer, primary_key=True, autoincrement=False),
    Column("last_sequence", BigInteger, nullable=False),
    Column("estimate", JSON, nullable=False),
)

# `observatory.store.signatures` says what the columns mean.
signatures = Table(
    "signatures",
    metadata,
    Column("norad_id", Integer, primary_key=True, autoincrement=False),
    *(
        Column(name, BigInteger, nullable=False)
        for name in ("version", "uploads", "measurement_sequence", "element_sequence", "family_count", "shared_count")
    ),
    Column("family", Text),
    Column("latest", Instant),
    Column("wants_elements_before", Instant),
    Column("shared", JSON, nullable=False),
    Column("document", JSON, nullable=False),
    Index("signatures_by_family", "family"),
)

events = Table(
    "events",
    metadata,
    Column("id", _Serial, primary_key=True),
    Column("time", Instant, nullable=False),
    Column("topic", String(64), nullable=False),
    Column("data", JSON, nullable=False),
    Index("events_by_topic", "topic", "id"),
)

state = Table(
    "state",
    metadata,
    Column("subject", String(64).with_variant(String(64, collation="C"), "postgresql"), primary_key=True),
    Column("document", JSON, nullable=False),
)
