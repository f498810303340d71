"""The estimator workers that share a store, and which of them owns each object.

Each worker's heartbeat is a counter in the store. One whose counter stands still is removed by whoever notices, so no
two computers' clocks are ever compared.
"""

import asyncio
import hashlib
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from observatory.runtime.bus import Bus, Event
from observatory.store.backends import DiskError
from observatory.store.database import Database, Result
from observatory.store.session import Session
from observatory.store.state import delete_state, get_state, get_states, put_state

# A change of membership is published on this process's bus under this topic.
MEMBERSHIP_TOPIC = "crew"
# A worker's entry in the store's state is this and its name.
_STATE_PREFIX = "workers/"
# Together these set how soon a dead worker's objects are taken over, and how long a live one may stall.
_HEARTBEAT_S = 1.0
_MAX_MISSED_HEARTBEATS = 8


class _Heartbeat(NamedTuple):
    """A worker's counter as it was last read, and for how many readings in a row it has not changed."""

    counter: int
    missed: int


def owner_of(norad_id: int, names: Iterable[str]) -> str | None:
    """Choose which of the workers `names` owns an object, or None if there are none.

    This is rendezvous hashing (Thaler and Ravishankar 1998), so a change of workers moves no more objects than it must.
    """
    return max(names, key=lambda name: hashlib.blake2b(f"{name}/{norad_id}".encode()).digest(), default=None)


class WorkerMembership:
    """One process's view of the workers, and its own heartbeat.

    Args:
        database: The store that the workers share.
        bus: Where a change of membership is published.
        name: This worker's name. Without one, the process only watches the others.

    Attributes:
        names: The workers that were alive at the last heartbeat, sorted.
    """

    def __init__(self, database: Database, bus: Bus, name: str | None = None) -> None:
        self._database = database
        self._bus = bus
        self._name = name
        self._state_key = f"{_STATE_PREFIX}{name}"
        self.names: list[str] = []

    def owns(self, norad_id: int) -> bool:
        """Say whether an object is this worker's, as of the last heartbeat."""
        return owner_of(norad_id, self.names) == self._name

    def still_owns(self, session: Session, norad_id: int) -> bool:
        """Ask the same in the transaction that stores an estimate, so a worker taken for dead overwrites nothing."""
        return owner_of(norad_id, get_states(session, _STATE_PREFIX)) == self._name

    async def run(self) -> None:
        """Beat and watch until cancelled, and then leave. The times are real ones, whatever clock the service has."""
        heartbeats: dict[str, _Heartbeat] = {}
        try:
            while True:
                was_member, counters = await self._write(partial(self._beat, heartbeats=heartbeats))
                heartbeats = {name: _next_heartbeat(heartbeats.get(name), count) for name, count in counters.items()}
                # A worker that was removed and has joined again may have lost estimates, though the names are the same.
                if sorted(counters) != self.names or not was_member:
                    self.names = sorted(counters)
                    logging.getLogger(__name__).info("Estimators: %s", ", ".join(self.names) or "none")
                    self._bus.publish(Event(0, 0.0, MEMBERSHIP_TOPIC, {}))
                await asyncio.sleep(_HEARTBEAT_S)
        except asyncio.CancelledError:
            if self._name:
                with suppress(DiskError):
                    await self._write(partial(delete_state, subject=self._state_key))
            raise

    async def _write(self, change: Callable[[Session], Result]) -> Result:
        result, _ = await asyncio.to_thread(self._database.write, change, 0.0)
        return result

    def _beat(self, session: Session, heartbeats: dict[str, _Heartbeat]) -> tuple[bool, dict[str, int]]:
        """Advance this worker's counter, and remove the workers whose counters have stood still too long.

        Returns:
            False if this worker had no entry, because it is new or was removed; and each live worker's counter.
        """
        was_member = True
        if self._name:
            entry = get_state(session, self._state_key)
            was_member = entry != {}
            put_state(session, self._state_key, {"beat": entry.get("beat", 0) + 1})

        counters = {name: entry["beat"] for name, entry in get_states(session, _STATE_PREFIX).items()}
        for name, heartbeat in heartbeats.items():
            if heartbeat.missed >= _MAX_MISSED_HEARTBEATS and counters.get(name) == heartbeat.counter:
                delete_state(session, f"{_STATE_PREFIX}{name}")
                del counters[name]
        return was_member, counters


def _next_heartbeat(last: _Heartbeat | None, counter: int) -> _Heartbeat:
    if last is not None and last.counter == counter:
        return _Heartbeat(counter, last.missed + 1)
    return _Heartbeat(counter, 0)
