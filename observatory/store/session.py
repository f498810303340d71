"""One transaction, and the events that it will announce once committed."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection, Table, func, insert, select

from observatory.runtime.bus import Event
from observatory.store.schema import events
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc

_IDS_PER_QUERY = 500  # within the 999 parameters that older SQLite allows a statement


@dataclass
class Session:
    """One open transaction.

    Attributes:
        connection: What its statements are run on.
        now_tai_s: The time by the observatory's clock as it began.
        announced: The events that it has logged, which are published once it is committed.
    """

    connection: Connection
    now_tai_s: float
    announced: list[Event] = field(default_factory=list)

    def announce(self, topic: str, data: dict[str, Any]) -> None:
        """Log an event of this `topic` with its JSON `data`."""
        statement = insert(events).returning(events.c.id)
        event_id = self.connection.execute(
            statement, {"time": self.now_tai_s, "topic": topic, "data": data}
        ).scalar_one()
        self.announced.append(Event(event_id, self.now_tai_s, topic, data))

    def announce_all(self, topic: str, news: Sequence[dict[str, Any]]) -> None:
        """Log an event of this `topic` for each document in `news`, in one statement."""
        if not news:
            return
        before_id = self.last_event_id()
        rows = [{"time": self.now_tai_s, "topic": topic, "data": data} for data in news]
        self.connection.execute(insert(events), rows)
        # Writers take turns, so every later id is one of these.
        ids = self.connection.scalars(select(events.c.id).where(events.c.id > before_id).order_by(events.c.id))
        for event_id, data in zip(ids, news, strict=True):
            self.announced.append(Event(event_id, self.now_tai_s, topic, data))

    def events_after(self, event_id: int, limit: int, topics: Sequence[str] = ()) -> list[Event]:
        """Return up to `limit` events that follow `event_id`, of these `topics` or by default of any."""
        query = select(events).where(events.c.id > event_id).order_by(events.c.id).limit(limit)
        rows = self.connection.execute(query.where(events.c.topic.in_(topics)) if topics else query)
        return [Event(*row) for row in rows]

    def events_between(self, span: Interval, topics: Sequence[str]) -> list[tuple[str, str, dict[str, Any]]]:
        """Return the UTC, the topic and the data of each event of these `topics` within `span`."""
        first, end = map(self.first_event_id, span)
        query = (
            select(events).where(events.c.id.between(first, end - 1), events.c.topic.in_(topics)).order_by(events.c.id)
        )
        return [(format_utc(row.time), row.topic, row.data) for row in self.connection.execute(query)]

    def first_event_id(self, tai_s: float) -> int:
        """Return the id below which every event is earlier than `tai_s`."""

        def next_time_tai_s(event_id: int) -> float:
            return self.events_after(event_id, 1)[0].tai_s

        # Ids follow the times, so bisection needs no index on the time.
        return 1 + bisect_left(range(self.last_event_id()), tai_s, key=next_time_tai_s)

    def last_event_id(self) -> int:
        """Return the id of the newest event, or 0 if there is none."""
        return self.connection.scalar(select(func.max(events.c.id))) or 0

    def last_event(self) -> Event | None:
        """Return the newest event, or None if there is none."""
        last_id = self.last_event_id()
        return self.events_after(last_id - 1, 1)[0] if last_id else None

    def insert_new(self, table: Table, rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
        """Insert those of the `rows` whose `id` is not yet in `table`, and return them."""
        fresh = {row["id"]: row for row in rows}
        ids = list(fresh)
        for first in range(0, len(ids), _IDS_PER_QUERY):
            for known in self.connection.scalars(
                select(table.c.id).where(table.c.id.in_(ids[first : first + _IDS_PER_QUERY]))
            ):
                del fresh[known]
        if fresh:
            self.connection.execute(insert(table), list(fresh.values()))
        return list(fresh.values())
