"""Tells this process what others have put in the store that it shares with them.

The broker only says when to look. Without it, the store is looked at every second all the same.
"""

import asyncio
from collections.abc import Sequence
from functools import partial

from observatory.network.broker import Connection
from observatory.network.messages import news_topic
from observatory.runtime.bus import Bus, Event
from observatory.runtime.race import all_of, race
from observatory.store.session import Session
from observatory.store.store import Store

# The topics of the bus that make up each kind of change.
_TOPICS = {"inputs": ("measurement", "model", "catalog", "relearn"), "estimates": ("estimate", "alert", "signature")}
# The longest that a change goes unnoticed while the broker is down.
_POLL_S = 1.0
# A short wait after a nudge lets a burst of events share the next; the limit on a read bounds its time and memory.
_GATHER_S = 0.1
_EVENTS_PER_READ = 200


class Relay:
    """Puts the events that other processes store on this process's bus, and nudges them about its own."""

    def __init__(self, store: Store, bus: Bus, makes: str, takes: str) -> None:
        """Start from the newest event in the store. Its times are real ones, whatever the observatory's clock.

        Args:
            store: The store that the processes share.
            bus: This process's bus.
            makes, takes: The kinds of change that it announces and listens for. The API makes "inputs" and takes
                "estimates", and a worker the other way round.
        """
        self._store = store
        self._bus = bus
        self._makes = makes
        self._takes = takes
        self._is_nudged = asyncio.Event()
        self._event_id = store.database.read(Session.last_event_id)

    async def run(self) -> None:
        """Read new events onto the bus, on each nudge and at least every second, until cancelled."""
        while True:
            self._is_nudged.clear()
            reading = partial(_new_events, event_id=self._event_id, topics=_TOPICS[self._takes])
            self._event_id, events = await self._store.browse(reading)
            for event in events:
                self._bus.publish(event)
            if len(events) < _EVENTS_PER_READ:
                await race(self._is_nudged.wait(), asyncio.sleep(_POLL_S))

    async def converse(self, connection: Connection) -> None:
        """Send and receive nudges over one `connection`, until it is lost."""
        await connection.subscribe([news_topic(self._takes)])
        await all_of(self._listen(connection), self._nudge(connection))

    async def _listen(self, connection: Connection) -> None:
        while True:
            await connection.receive()
            self._is_nudged.set()

    async def _nudge(self, connection: Connection) -> None:
        with self._bus.subscribe(*_TOPICS[self._makes]) as subscription:
            while True:
                await subscription.wait()
                subscription.take()
                await connection.publish(news_topic(self._makes), b"{}")
                await asyncio.sleep(_GATHER_S)


def _new_events(session: Session, event_id: int, topics: Sequence[str]) -> tuple[int, list[Event]]:
    """Return the id to read on from, and the events of these topics after `event_id`.

    One measurement stands for them all, since whoever hears of it reads the rest from their table.
    """
    events = session.events_after(event_id, _EVENTS_PER_READ, [topic for topic in topics if topic != "measurement"])
    reached = events[-1].id if len(events) == _EVENTS_PER_READ else session.last_event_id()
    if "measurement" in topics:
        events = events + session.events_after(event_id, 1, ["measurement"])
    return reached, events
