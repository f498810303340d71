"""Commands that an Alpaca server may answer only when the motion is over.

Older drivers behind ASCOM Remote do that, and such a server may take no other call meanwhile, for any of its devices.
So all the links to one server share a record of its motions, by which they tell a busy server from a dead one.
"""

import asyncio
import math
from collections.abc import Callable, Coroutine, Hashable
from typing import Any

from drivers.clock.protocol import Clock
from drivers.errors import DeviceTimeout

_MAX_MOTION_S = 300.0  # a server that has not answered by then has hung


class ServerMotions:
    """The motion commands that one server has not answered yet, timed by `clock`."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._running: dict[Hashable, asyncio.Task[None]] = {}
        self._ended_tai_s = -math.inf

    @property
    def held_up_tai_s(self) -> float:
        """The last time at which a motion command was unanswered."""
        return self._clock.now_tai_s() if self._running else self._ended_tai_s

    async def run(self, key: Hashable, name: str, command: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Send a command and wait for its answer. Cancelling this leaves it running, as it does the motion itself.

        Args:
            key: Tells commands apart. If the same one is still unanswered, it is waited for and not sent again.
            name: How an error message refers to the command.
            command: Makes the request.
        """
        if key not in self._running:
            self._running[key] = asyncio.create_task(self._send(key, name, command))
            # Nobody may be waiting any more when it fails, and asyncio would then log the error.
            self._running[key].add_done_callback(lambda task: task.cancelled() or task.exception())
        task = self._running[key]
        await asyncio.wait([task])
        if task.cancelled():
            raise DeviceTimeout(f"{name} was given up")
        task.result()

    async def abandon(self) -> None:
        """Stop waiting for every answer."""
        running = list(self._running.values())
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)
        self._running.clear()

    async def _send(self, key: Hashable, name: str, command: Callable[[], Coroutine[Any, Any, None]]) -> None:
        try:
            async with self._clock.timeout(_MAX_MOTION_S):
                await command()
        except TimeoutError:
            raise DeviceTimeout(f"{name} has not been answered within {_MAX_MOTION_S:.0f} s") from None
        finally:
            del self._running[key]
            self._ended_tai_s = self._clock.now_tai_s()
