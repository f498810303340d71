"""Taking video of an object that the mount is following, in bursts between whole frames.

The camera runs continuously on a window at the middle of the field. Its frames are saved in clips of about a second
while the next are taken, and the mount is corrected meanwhile by where the clips show the object. The whole frames
between the bursts give the plate, the zero point and the object's angles.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from drivers.clock.protocol import Clock
from drivers.protocols import Exposure, VideoRequest
from observatory.control.archive import Archive
from observatory.control.following.steering import Steering
from observatory.control.imaging import Imaging
from observatory.control.pointing import Pose
from observatory.records.task import Task
from observatory.runtime.race import race
from observatory.store.store import Store
from pipeline.video.detection import STACK_FRAMES

# A longer clip is cheaper to store and to measure, but its points reach the dashboard and the guiding later.
_CLIP_S = 1.0
# The mount is corrected this often, and each correction is spread over this time, so that it smears no frame.
_CORRECTION_S = 1.0
# A burst lasts this many times as long as the whole frame before it took, so that few frames of video are lost.
_BURST_PER_PAUSE = 25.0
_MIN_BURST_S = 20.0


def burst_s(pause_s: float) -> float:
    """Return how long to film after a whole frame has interrupted the video for `pause_s`."""
    return max(_MIN_BURST_S, _BURST_PER_PAUSE * pause_s)


@dataclass(frozen=True)
class Burst:
    """One unbroken stretch of video.

    Attributes:
        clock, store, imaging, archive: The observatory's.
        steering: The controller of the mount, which is following the object.
        task: What the video is for.
        rate_hz: The frames a second that are wanted.
        on_clip: Is told of each clip's name and of the middle of it, and returns the pose for its header.
        apply_results: Gives the clips that have been measured to the guiding.
    """

    clock: Clock
    store: Store
    imaging: Imaging
    archive: Archive
    steering: Steering
    task: Task
    rate_hz: float
    on_clip: Callable[[str, Exposure], Pose]
    apply_results: Callable[[], None]

    async def film(self, until_tai_s: float) -> None:
        """Take video until `until_tai_s`, or until the aim is so far off that the mount must slew.

        Raises:
            DeviceError: The camera or the mount failed.
        """
        interval_s = 1 / self.rate_hz
        request = VideoRequest(self.task.request.exposure_s or interval_s, interval_s, self.imaging.video_window_px)
        recording = asyncio.create_task(self._record(request, until_tai_s))
        try:
            while not recording.done():
                await self.steering.pace_during(race(asyncio.wait([recording]), self.clock.sleep(_CORRECTION_S)))
                self.apply_results()
                # A correction that would outlast the burst is left to the next whole frame.
                if self.clock.now_tai_s() + _CORRECTION_S < until_tai_s and not recording.done():
                    on_aim_tai_s = await self.steering.converge(self.clock.now_tai_s() + _CORRECTION_S)
                    if on_aim_tai_s is None:
                        return
            recording.result()
        finally:
            recording.cancel()
            await asyncio.gather(recording, return_exceptions=True)

    async def _record(self, request: VideoRequest, until_tai_s: float) -> None:
        """Save the camera's frames in clips, each of whole stacks, as the pipeline takes them."""
        clip_frames = STACK_FRAMES * max(round(_CLIP_S * self.rate_hz / STACK_FRAMES), 1)
        frames: list[Exposure] = []
        saving: asyncio.Task[None] | None = None
        try:
            async with self.imaging.video(self.clock, request) as next_frames:
                while self.clock.now_tai_s() < until_tai_s:
                    frames += await next_frames()
                    # A camera that is slower than was asked must not make its clips longer.
                    is_due = bool(frames) and frames[-1].start_tai_s - frames[0].start_tai_s > 1.5 * _CLIP_S
                    count = len(frames) // STACK_FRAMES * STACK_FRAMES
                    if count >= clip_frames or (count and is_due):
                        if saving:
                            await saving
                        saving = asyncio.create_task(self._save(frames[:count], request))
                        frames = frames[count:]
            if saving:
                await saving
            if frames:
                await self._save(frames, request)
        finally:
            if saving:
                saving.cancel()
                await asyncio.gather(saving, return_exceptions=True)

    async def _save(self, frames: list[Exposure], request: VideoRequest) -> None:
        name = self.archive.clip_name(self.task, frames)
        pose = self.on_clip(name, frames[len(frames) // 2])
        encode = partial(self.archive.encode_clip, self.task, frames, pose, request.window_px[:2])
        content = await self.clock.offload(encode)
        await self.store.write(lambda session: self.archive.save_clip(session, self.task, name, content))
