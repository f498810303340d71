"""A clock that jumps from one event to the next, so that a night repeats exactly and can run flat out."""

import asyncio
import heapq
import itertools
import math
import selectors
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import Executor
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

from drivers.clock.protocol import Result

_MOST_CATCH_UP_S = 0.25


@dataclass(order=True)
class _Alarm:
    due_tai_s: float
    order: int
    wake: "asyncio.Future[None]" = field(compare=False)
    work: "asyncio.Future[Any] | None" = field(compare=False)


class VirtualClock:
    """Time moves only when every task is waiting, and alarms ring one at a time in the order they were set.

    Offloaded work holds time at its due instant until it is finished, so how long it really took changes
    nothing. `speed` is simulated seconds per real second, and may be changed while running.
    """

    def __init__(self, start_tai_s: float, speed: float = math.inf) -> None:
        self.speed = speed
        self._now_tai_s = start_tai_s
        self._alarms: list[_Alarm] = []
        self._order = itertools.count()
        self._paced_real_s = time.monotonic()

    def now_tai_s(self) -> float:
        return self._now_tai_s

    async def sleep(self, duration_s: float) -> None:
        await self._alarm(duration_s, None)

    @asynccontextmanager
    async def timeout(self, duration_s: float) -> AsyncIterator[None]:
        async with asyncio.timeout(None) as limit:

            def expire(_: object) -> None:
                limit.reschedule(0)

            wake = self._alarm(duration_s, None)
            wake.add_done_callback(expire)
            try:
                yield
            finally:
                wake.remove_done_callback(expire)
                wake.cancel()

    async def offload(
        self, work: Callable[[], Result], *, executor: Executor | None = None, nominal_s: float = 0.0
    ) -> Result:
        running = asyncio.get_running_loop().run_in_executor(executor, work)
        try:
            await self._alarm(nominal_s, running)
        except asyncio.CancelledError:
            # Work that was handed over is finished, as it would be had its thread been quicker.
            running.add_done_callback(lambda done: done.cancelled() or done.exception())
            raise
        return running.result()

    def run(self, main: Coroutine[Any, Any, Result]) -> Result:
        with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(_IdleSelector(self._advance))) as runner:
            return runner.run(main)

    def _alarm(self, duration_s: float, work: "asyncio.Future[Any] | None") -> "asyncio.Future[None]":
        wake = asyncio.get_running_loop().create_future()
        heapq.heappush(self._alarms, _Alarm(self._now_tai_s + max(duration_s, 0), next(self._order), wake, work))
        return wake

    def _advance(self) -> float:
        """Ring the next alarm if it can be; otherwise say for how many real seconds there is nothing to do."""
        while self._alarms:
            alarm = self._alarms[0]
            if alarm.work is not None and not alarm.work.done():
                break
            if alarm.wake.cancelled():
                heapq.heappop(self._alarms)
                continue
            real_s = time.monotonic()
            due_real_s = self._paced_real_s + (alarm.due_tai_s - self._now_tai_s) / self.speed
            if due_real_s > real_s:
                return due_real_s - real_s
            self._paced_real_s = max(due_real_s, real_s - _MOST_CATCH_UP_S)
            self._now_tai_s = alarm.due_tai_s
            heapq.heappop(self._alarms).wake.set_result(None)
            return 0.0
        return math.inf


class _IdleSelector(selectors.DefaultSelector):
    """An event loop asks its selector to block exactly when no task is ready to run."""

    def __init__(self, on_idle: Callable[[], float]) -> None:
        super().__init__()
        self._on_idle = on_idle

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout != 0:
            timeout = min(self._on_idle(), math.inf if timeout is None else timeout)
        return super().select(None if timeout == math.inf else timeout)
