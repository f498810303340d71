"""A clock that jumps from one event to the next, so that a night repeats exactly and can run at full speed.

It is a discrete-event simulation inside asyncio. Every sleep, timeout and offloaded job sets a timer in a priority
queue. Whenever the event loop has no task to run, the clock advances to the earliest timer and fires it.
"""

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

# A paced clock makes up at most this much lost real time, so that it does not race after a long computation.
_MAX_CATCH_UP_S = 0.25


@dataclass(order=True)
class _Timer:
    """A pending event.

    Attributes:
        due_tai_s: When it fires.
        sequence: Its place in the order of creation, which breaks ties.
        fired: The future that is resolved when it fires.
        work: Offloaded work that must have finished before it may fire.
    """

    due_tai_s: float
    sequence: int
    fired: "asyncio.Future[None]" = field(compare=False)
    work: "asyncio.Future[Any] | None" = field(compare=False)


class VirtualClock:
    """A `Clock` whose time moves only when every task is waiting.

    Timers fire one at a time, and those due at one instant in the order in which they were set. Offloaded work holds
    time at its due instant until it is finished, so how long it really took changes nothing.

    Args:
        start_tai_s: The time at which the clock starts.
        speed: Simulated seconds per real second, by default as many as the computer can do. The attribute of the
            same name may be changed while the clock runs.
    """

    def __init__(self, start_tai_s: float, speed: float = math.inf) -> None:
        self.speed = speed
        self._now_tai_s = start_tai_s
        self._timers: list[_Timer] = []
        self._sequence = itertools.count()
        self._paced_real_s = time.monotonic()  # the real time that corresponds to `_now_tai_s`

    def now_tai_s(self) -> float:
        return self._now_tai_s

    async def sleep(self, duration_s: float) -> None:
        await self._set_timer(duration_s, None)

    @asynccontextmanager
    async def timeout(self, duration_s: float) -> AsyncIterator[None]:
        # asyncio does the cancelling: its timeout has no deadline until the timer gives it one in the past.
        async with asyncio.timeout(None) as limit:

            def expire(_: object) -> None:
                limit.reschedule(0)

            fired = self._set_timer(duration_s, None)
            fired.add_done_callback(expire)
            try:
                yield
            finally:
                fired.remove_done_callback(expire)
                fired.cancel()

    async def offload(
        self, work: Callable[[], Result], *, executor: Executor | None = None, nominal_s: float = 0.0
    ) -> Result:
        running = asyncio.get_running_loop().run_in_executor(executor, work)
        try:
            await self._set_timer(nominal_s, running)
        except asyncio.CancelledError:
            # Work that was handed over is finished, as it would be had its thread been quicker.
            running.add_done_callback(_discard_outcome)
            raise
        return running.result()

    def run(self, main: Coroutine[Any, Any, Result]) -> Result:
        with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(_IdleSelector(self._advance))) as runner:
            return runner.run(main)

    def _set_timer(self, duration_s: float, work: "asyncio.Future[Any] | None") -> "asyncio.Future[None]":
        fired = asyncio.get_running_loop().create_future()
        due_tai_s = self._now_tai_s + max(duration_s, 0)
        heapq.heappush(self._timers, _Timer(due_tai_s, next(self._sequence), fired, work))
        return fired

    def _advance(self) -> float:
        """Fire the next timer if it may fire, and return for how many real seconds there is nothing to do."""
        while self._timers:
            timer = self._timers[0]
            if timer.work is not None and not timer.work.done():
                break
            if timer.fired.cancelled():
                heapq.heappop(self._timers)
                continue

            real_s = time.monotonic()
            due_real_s = self._paced_real_s + (timer.due_tai_s - self._now_tai_s) / self.speed
            if due_real_s > real_s:
                return due_real_s - real_s

            self._paced_real_s = max(due_real_s, real_s - _MAX_CATCH_UP_S)
            self._now_tai_s = timer.due_tai_s
            heapq.heappop(self._timers).fired.set_result(None)
            return 0.0
        return math.inf


def _discard_outcome(work: "asyncio.Future[Any]") -> None:
    """Retrieve any exception of abandoned work, which asyncio would otherwise log."""
    if not work.cancelled():
        work.exception()


class _IdleSelector(selectors.DefaultSelector):
    """A selector that reports when the event loop is idle, which is exactly when the loop asks it to block."""

    def __init__(self, on_idle: Callable[[], float]) -> None:
        super().__init__()
        self._on_idle = on_idle

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout != 0:
            timeout = min(self._on_idle(), math.inf if timeout is None else timeout)
        return super().select(None if timeout == math.inf else timeout)
