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
    """Calls run off the event loop, one at a time and in order. Events are published only once committed."""

    def __init__(self, database: Database, clock: Clock, bus: Bus) -> None:
        self.database = database
        self._clock = clock
        self._bus = bus
        self._executor = ThreadPoolExecutor(1, "store")
        self.fault: str | None = None  # why the last write failed, if it did

    async def read(self, query: Callable[[Session], Result]) -> Result:
        now_tai_s = self._clock.now_tai_s()
        return await self._clock.offload(lambda: self.database.read(query, now_tai_s), executor=self._executor)

    async def write(self, change: Callable[[Session], Result]) -> Result:
        # Shielded: a commit goes through even if the caller is cancelled, so its news must too.
        writing = asyncio.ensure_future(self._write(change, self._clock.now_tai_s()))
        writing.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(writing)

    async def browse(self, query: Callable[[Session], Result]) -> Result:
        """A read for a client, on a thread of its own, so that it never holds up the telescope."""
        return await asyncio.to_thread(self.database.read, query, self._clock.now_tai_s())

    async def through_faults(self, service: Callable[[], Coroutine[Any, Any, None]], pause_s: float) -> None:
        """Every service catches up from the store as it starts, so one that could not use it simply starts again."""
        while True:
            with suppress(DiskError):
                return await service()
            await self._clock.sleep(pause_s)

    def close(self) -> None:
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
