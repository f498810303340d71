"""Commands that an Alpaca server may answer only when the motion is over.

Older drivers behind ASCOM Remote do that, and such a server may take no other call meanwhile, for any of its devices.
So all the links to one server share a record of its motions, by which they tell a busy server from a dead one.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Coroutine, Hashable
from dataclasses import dataclass
from typing import Any

from drivers.clock.protocol import Clock
from drivers.errors import DeviceTimeout

_MAX_MOTION_S = 300.0  # a server that has not answered by then has hung
_KEPT_MOTIONS = 50
# A request may be overtaken by a motion command that is sent this much later.
_OVERTAKING_S = 1.0


@dataclass
class _Wait:
    """From when a motion command was sent until it was answered."""

    sent_tai_s: float
    answered_tai_s: float = math.inf


class ServerMotions:
    """The motion commands that one server has not answered yet, timed by `clock`."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._running: dict[Hashable, asyncio.Task[None]] = {}
        self._waits: deque[_Wait] = deque(maxlen=_KEPT_MOTIONS)

    def held_up_tai_s(self, asked_tai_s: float = math.inf) -> float:
        """Return the last time at which a motion was ahead of a request that was made at `asked_tai_s`.

        Later motions do not count, or a run of them would excuse for ever a device that has hung.
        """
        ahead = [wait.answered_tai_s for wait in self._waits if wait.sent_tai_s < asked_tai_s + _OVERTAKING_S]
        return min(max(ahead, default=-math.inf), self._clock.now_tai_s())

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
        wait = _Wait(self._clock.now_tai_s())
        self._waits.append(wait)
        try:
            async with self._clock.timeout(_MAX_MOTION_S):
                await command()
        except TimeoutError:
            raise DeviceTimeout(f"{name} has not been answered within {_MAX_MOTION_S:.0f} s") from None
        finally:
            del self._running[key]
            wait.answered_tai_s = self._clock.now_tai_s()
