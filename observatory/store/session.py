"""One transaction, and the events that it will announce once committed."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection, Table, func, insert, select

from observatory.bus import Event
from observatory.store.schema import events
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc

_IDS_PER_QUERY = 500


@dataclass
class Session:
    connection: Connection
    now_tai_s: float
    announced: list[Event] = field(default_factory=list)

    def announce(self, topic: str, data: dict[str, Any]) -> None:
        statement = insert(events).returning(events.c.id)
        event_id = self.connection.execute(
            statement, {"time": self.now_tai_s, "topic": topic, "data": data}
        ).scalar_one()
        self.announced.append(Event(event_id, self.now_tai_s, topic, data))

    def events_after(self, event_id: int, limit: int) -> list[Event]:
        rows = self.connection.execute(select(events).where(events.c.id > event_id).order_by(events.c.id).limit(limit))
        return [Event(*row) for row in rows]

    def events_between(self, span: Interval, topics: Sequence[str]) -> list[tuple[str, str, dict[str, Any]]]:
        """Each one's UTC, topic and data. Ids follow the times, so the ends are found by halving."""
        last = self.last_event()
        ids = range(last.id if last else 0)
        first, end = (bisect_left(ids, tai_s, key=lambda own: self.events_after(own, 1)[0].tai_s) for tai_s in span)
        query = (
            select(events).where(events.c.id.between(first + 1, end), events.c.topic.in_(topics)).order_by(events.c.id)
        )
        return [(format_utc(row.time), row.topic, row.data) for row in self.connection.execute(query)]

    def last_event(self) -> Event | None:
        last_id = self.connection.scalar(select(func.max(events.c.id)))
        return self.events_after(last_id - 1, 1)[0] if last_id else None

    def insert_new(self, table: Table, rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
        """Insert the rows whose `id` the table does not hold yet, and return them."""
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
