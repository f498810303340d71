"""What the cameras' drivers share in taking video: a bounded queue of frames, and exposures taken back to back."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from drivers.clock.protocol import Clock
from drivers.protocols import VideoRequest

_Frame = TypeVar("_Frame")
# If frames are not collected, the oldest are lost beyond this many pixels, and the gap shows in their times.
_MAX_QUEUED_PIXELS = 10**8
_MIN_QUEUED_FRAMES = 4


def frame_queue(request: VideoRequest) -> deque[_Frame]:
    """Return an empty queue that holds as many of the frames of a `request` as memory allows."""
    _, _, width_px, height_px = request.window_px
    return deque(maxlen=max(_MAX_QUEUED_PIXELS // (width_px * height_px), _MIN_QUEUED_FRAMES))


class BackToBack(Generic[_Frame]):
    """Takes exposures one after another in a task of its own, so that the next is under way while the last is stored.

    Args:
        clock: Paces the exposures.
        request: How often they are wanted.
        capture: Takes one, and does no more with it than is needed to free the camera.
    """

    def __init__(self, clock: Clock, request: VideoRequest, capture: Callable[[], Awaitable[_Frame]]) -> None:
        self._frames: deque[_Frame] = frame_queue(request)
        self._has_news = asyncio.Event()
        self._running = asyncio.create_task(self._run(clock, request.interval_s, capture))
        self._running.add_done_callback(lambda _: self._has_news.set())

    async def take(self) -> list[_Frame]:
        """Return the frames that have come, once there is one, or raise whatever has ended the exposures."""
        while not self._frames:
            if self._running.done():
                self._running.result()
            self._has_news.clear()
            await self._has_news.wait()
        frames = list(self._frames)
        self._frames.clear()
        return frames

    async def stop(self) -> None:
        """Abandon the exposure that is under way."""
        self._running.cancel()
        await asyncio.gather(self._running, return_exceptions=True)

    async def _run(self, clock: Clock, interval_s: float, capture: Callable[[], Awaitable[_Frame]]) -> None:
        due_tai_s = clock.now_tai_s()
        while True:
            self._frames.append(await capture())
            self._has_news.set()
            due_tai_s = max(due_tai_s + interval_s, clock.now_tai_s())
            await clock.sleep(due_tai_s - clock.now_tai_s())
