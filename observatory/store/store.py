"""The database as the async services see it."""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from drivers.clock.protocol import Clock
from observatory.runtime.bus import Bus
from observatory.store.backends import DiskError
from observatory.store.database import Database, Result
from observatory.store.session import Session


class Store:
    """Runs queries off the event loop, one at a time and in order, and publishes events only once they are
    committed.

    Args:
        database: The open database.
        clock: The source of each session's time.
        bus: Where the events are published.
    """

    def __init__(self, database: Database, clock: Clock, bus: Bus) -> None:
        self.database = database
        self._clock = clock
        self._bus = bus
        self._executor = ThreadPoolExecutor(1, "store")
        self.fault: str | None = None  # why the last write failed, if it did

    async def read(self, query: Callable[[Session], Result]) -> Result:
        """Return the result of `query` in a read-only session, after every earlier write."""
        now_tai_s = self._clock.now_tai_s()
        return await self._clock.offload(lambda: self.database.read(query, now_tai_s), executor=self._executor)

    async def write(self, change: Callable[[Session], Result]) -> Result:
        """Commit `change` as one transaction and return its result. Raises `DiskError` if it cannot be stored."""
        # Shielded: a commit goes through even if the caller is cancelled, so its news must too.
        writing = asyncio.ensure_future(self._write(change, self._clock.now_tai_s()))
        writing.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(writing)

    async def browse(self, query: Callable[[Session], Result]) -> Result:
        """Run a client's `query` on a thread of its own, so that it never holds up the telescope."""
        return await asyncio.to_thread(self.database.read, query, self._clock.now_tai_s())

    async def through_faults(self, service: Callable[[], Coroutine[Any, Any, None]], pause_s: float) -> None:
        """Run `service`, and start it again after `pause_s` whenever it could not use the store.

        That is all the recovery needed, because every service catches up from the store as it starts.
        """
        while True:
            with suppress(DiskError):
                return await service()
            await self._clock.sleep(pause_s)

    def close(self) -> None:
        """Wait for the queries that are under way."""
        self._executor.shutdown()

    async def _write(self, change: Callable[[Session], Result], now_tai_s: float) -> Result:
        try:
            result, events = await self._clock.offload(
                lambda: self.database.write(change, now_tai_s), executor=self._executor
            )
        except DiskError as error:
            self.fault = str(error)
            raise
        self.fault = None if events else self.fault  # a transaction that changes nothing proves nothing
        for event in events:
            self._bus.publish(event)
        return result
