"""The computer's clock."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Executor
from contextlib import AbstractAsyncContextManager
from typing import Any

from drivers.clock.protocol import Result
from skymodel.time.scales import tai_from_posix


class SystemClock:
    """A `Clock` that keeps real time.

    Attributes:
        correction_s: An offset that is added to the computer's time, which itself is never changed.
    """

    def __init__(self) -> None:
        self.correction_s = 0.0

    def now_tai_s(self) -> float:
        return float(tai_from_posix(time.time() + self.correction_s))

    async def sleep(self, duration_s: float) -> None:
        await asyncio.sleep(max(duration_s, 0))

    def timeout(self, duration_s: float) -> AbstractAsyncContextManager[object]:
        return asyncio.timeout(duration_s)

    async def offload(
        self, work: Callable[[], Result], *, executor: Executor | None = None, nominal_s: float = 0.0
    ) -> Result:
        return await asyncio.get_running_loop().run_in_executor(executor, work)

    def run(self, main: Coroutine[Any, Any, Result]) -> Result:
        return asyncio.run(main)
