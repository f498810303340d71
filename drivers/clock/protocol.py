"""What every clock offers."""

from collections.abc import Callable, Coroutine
from concurrent.futures import Executor
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol, TypeVar

Result = TypeVar("Result")


class Clock(Protocol):
    def now_tai_s(self) -> float: ...

    async def sleep(self, duration_s: float) -> None: ...

    def timeout(self, duration_s: float) -> AbstractAsyncContextManager[object]:
        """As `asyncio.timeout`, in this clock's time."""

    async def offload(
        self, work: Callable[[], Result], *, executor: Executor | None = None, nominal_s: float = 0.0
    ) -> Result:
        """Run blocking `work` off the event loop. A virtual clock lets exactly `nominal_s` pass meanwhile."""

    def run(self, main: Coroutine[Any, Any, Result]) -> Result:
        """Run `main` on an event loop that keeps this clock's time."""
