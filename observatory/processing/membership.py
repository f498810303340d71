"""The estimator workers that share a store, and which of them has each object.

Each counts up a number in the store. One whose number stands still is struck off by whoever notices, so no two
computers' clocks are ever compared.
"""

import asyncio
import hashlib
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from observatory.runtime.bus import Bus, Event
from observatory.store.backends import DiskError
from observatory.store.database import Database, Result
from observatory.store.session import Session
from observatory.store.state import forget, recall, recall_all, remember

_PREFIX = "workers/"
_BEAT_S = 1.0
_MISSED_BEATS = 8


def owner_of(norad_id: int, names: Iterable[str]) -> str | None:
    """By rendezvous hashing (Thaler and Ravishankar 1998): a change of crew moves no more objects than it must."""
    return max(names, key=lambda name: hashlib.blake2b(f"{name}/{norad_id}".encode()).digest(), default=None)


class WorkerMembership:
    """With no `name` it only watches. A change is told on the bus, as `membership`."""

    def __init__(self, database: Database, bus: Bus, name: str | None = None) -> None:
        self._database = database
        self._bus = bus
        self._name = name
        self.names: list[str] = []

    def owns(self, norad_id: int) -> bool:
        return owner_of(norad_id, self.names) == self._name

    def still_owns(self, session: Session, norad_id: int) -> bool:
        """Asked in the transaction that stores an estimate, so that a worker given up for dead overwrites nothing."""
        return owner_of(norad_id, recall_all(session, _PREFIX)) == self._name

    async def run(self) -> None:
        """Its times are real ones on any clock."""
        unchanged: dict[str, tuple[int, int]] = {}
        try:
            while True:
                was_in, beats = await self._write(partial(self._beat, unchanged=unchanged))
                unchanged = {
                    name: (beat, unchanged[name][1] + 1 if name in unchanged and unchanged[name][0] == beat else 0)
                    for name, beat in beats.items()
                }
                if sorted(beats) != self.names or not was_in:
                    self.names = sorted(beats)
                    logging.getLogger(__name__).info("Estimators: %s", ", ".join(self.names) or "none")
                    self._bus.publish(Event(0, 0.0, "crew", {}))
                await asyncio.sleep(_BEAT_S)
        except asyncio.CancelledError:
            if self._name:
                with suppress(DiskError):
                    await self._write(partial(forget, subject=f"{_PREFIX}{self._name}"))
            raise

    async def _write(self, change: Callable[[Session], Result]) -> Result:
        return (await asyncio.to_thread(self._database.write, change, 0.0))[0]

    def _beat(self, session: Session, unchanged: dict[str, tuple[int, int]]) -> tuple[bool, dict[str, int]]:
        before = recall(session, f"{_PREFIX}{self._name}") if self._name else None
        if before is not None:
            remember(session, f"{_PREFIX}{self._name}", {"beat": before.get("beat", 0) + 1})
        beats = {name: own["beat"] for name, own in recall_all(session, _PREFIX).items()}
        for name, (beat, times) in unchanged.items():
            if times >= _MISSED_BEATS and beats.get(name) == beat:
                forget(session, f"{_PREFIX}{name}")
                del beats[name]
        return before != {}, beats
