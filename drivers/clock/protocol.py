"""What every clock offers."""

from collections.abc import Callable, Coroutine
from concurrent.futures import Executor
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol, TypeVar

Result = TypeVar("Result")


class Clock(Protocol):
    """A source of time, real or simulated, and of every way of waiting for it."""

    def now_tai_s(self) -> float:
        """Return the present time, in TAI seconds since 1970."""

    async def sleep(self, duration_s: float) -> None:
        """Wait for `duration_s` of this clock's time. A negative duration counts as zero."""

    def timeout(self, duration_s: float) -> AbstractAsyncContextManager[object]:
        """Limit a block to `duration_s` of this clock's time, as `asyncio.timeout` does."""

    async def offload(
        self, work: Callable[[], Result], *, executor: Executor | None = None, nominal_s: float = 0.0
    ) -> Result:
        """Run blocking work off the event loop, and return its result.

        Args:
            work: The function to call.
            executor: Where to run it, by default in the event loop's thread pool.
            nominal_s: The time that a virtual clock lets pass meanwhile, however long the work really takes.
        """

    def run(self, main: Coroutine[Any, Any, Result]) -> Result:
        """Run `main` to its end on an event loop that keeps this clock's time."""
