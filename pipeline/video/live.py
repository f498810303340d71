"""Following one object through the clips of a live video, each of which must be measured before the next exists."""

from dataclasses import replace

import numpy as np

from pipeline.frames.frame import FrameInfo
from pipeline.video.curves import Follower
from pipeline.video.detection import STACK_FRAMES, BlockDetections, detect, positions_px
from pipeline.video.path import Path, path_of
from pipeline.video.photometry import Photometer
from pipeline.video.survey import EPOCH_FRAMES, survey
from pipeline.video.tracks import find_tracks
from skymodel.arrays import Array

# Each clip is surveyed together with those before it, up to this many frames, so that slow stars show their motion.
_REMEMBERED_FRAMES = 10 * EPOCH_FRAMES
# After a longer pause, the earlier frames no longer help.
_MAX_PAUSE_S = 1.0
# A track is the object if it is this near to where that was. Until the stars' motion shows, the nearest source is.
_MAX_TRACK_OFFSET_PX = 40.0
_MAX_SOURCE_OFFSET_PX = 10.0
# A clip places the object if a frame has this SNR, or if the frames together have the second.
_MIN_PLACING_SNR = 7.0
_MIN_CLIP_SNR = 15.0


class LiveFollower:
    """Measures the object that the mount keeps near one place in the window.

    Args:
        aim_px: That place, x + iy.

    Attributes:
        seen_px: Where the object was in the last clip, or None if it was not seen there.
    """

    def __init__(self, aim_px: complex) -> None:
        self._aim_px = aim_px
        self._expected_px = aim_px
        self._blocks: list[BlockDetections] = []
        self._times_s = np.zeros(0)
        self._photometer: Photometer | None = None
        self._has_been_seen = False
        self.seen_px: complex | None = None

    def measure(self, frames: Array, info: FrameInfo, times_s: Array, is_acquired: bool) -> Array | None:
        """Measure the next clip.

        Args:
            frames: Its pixels, shape (n, height, width).
            info: Its header.
            times_s: Its frames' times, shape (n,).
            is_acquired: Whether a whole frame has lately shown the object at the aim.

        Returns:
            A `POINT` record for each frame, or None while nothing shows that the object is in the window.
        """
        first = self._remember(frames, times_s)
        stretch = survey(self._blocks)
        elapsed_s = np.maximum.accumulate(self._times_s - self._times_s[0]) + 1e-6 * np.arange(len(self._times_s))
        size_px = complex(info.width_px, info.height_px)
        tracks = [track for track in find_tracks([stretch], elapsed_s, size_px, None) if not track.is_crossing]
        offsets_px = [abs(positions_px(track.detections[-1]) - self._expected_px) for track in tracks]

        is_known = is_acquired or self._has_been_seen
        self.seen_px = None
        if tracks and (min(offsets_px) < _MAX_TRACK_OFFSET_PX or not is_known):
            path = path_of(tracks[int(np.argmin(offsets_px))], elapsed_s)
        elif is_known:
            path = self._resting_path(first)
        else:
            return None

        follower = Follower(info, path, info.exposure_s, self._photometer)
        follower.cut(frames, first)
        points = follower.measure(stretch)
        self._photometer = follower.photometer
        self._note_place(points)
        return points

    def _remember(self, frames: Array, times_s: Array) -> int:
        """Add a clip's detections to those that are kept, and return the number that its first frame has among them."""
        is_continuous = len(self._times_s) % STACK_FRAMES == 0 and len(self._times_s) > 0
        usual_s = float(np.median(np.diff(times_s))) if len(times_s) > 1 else 0.0
        if not is_continuous or not 0 < times_s[0] - self._times_s[-1] < _MAX_PAUSE_S + usual_s:
            self._blocks = []
            self._times_s = np.zeros(0)
            self._expected_px = self._aim_px
        forgotten = max(len(self._times_s) + len(frames) - _REMEMBERED_FRAMES, 0) // STACK_FRAMES
        forgotten = min(forgotten, len(self._blocks))
        self._blocks = [_renumbered(block, -forgotten * STACK_FRAMES) for block in self._blocks[forgotten:]]
        self._times_s = self._times_s[forgotten * STACK_FRAMES :]

        first = len(self._times_s)
        for offset in range(0, len(frames), STACK_FRAMES):
            self._blocks.append(detect(frames[offset : offset + STACK_FRAMES], first + offset))
        self._times_s = np.concatenate([self._times_s, times_s])
        return first

    def _resting_path(self, first: int) -> Path:
        """A path that stays where the object is expected, or on the source nearest to that early in a burst."""
        place_px = self._expected_px
        sigma_px = 1.0
        sources = np.concatenate([block.in_stack for block in self._blocks if block.first_number >= first])
        offsets_px = np.abs(positions_px(sources) - place_px)
        is_early = len(self._times_s) <= _REMEMBERED_FRAMES - EPOCH_FRAMES
        if offsets_px.min(initial=np.inf) < (_MAX_SOURCE_OFFSET_PX if is_early else _MAX_SOURCE_OFFSET_PX / 3):
            nearest = sources[np.argmin(offsets_px)]
            place_px = complex(positions_px(nearest))
            sigma_px = float(nearest["sigma_px"])
        count = len(self._times_s)
        return Path(np.full(count, place_px), np.zeros(count, complex), sigma_px)

    def _note_place(self, points: Array) -> None:
        snr = np.where(points["is_blended"], 0, np.nan_to_num(points["flux_adu"] / points["sky_sigma_adu"]))
        is_placing = snr > _MIN_PLACING_SNR
        if not is_placing.any() and snr.sum() > _MIN_CLIP_SNR * np.sqrt(len(snr)):
            is_placing = snr > 0
        if is_placing.any():
            places_px = positions_px(points[is_placing])
            self.seen_px = complex(np.median(places_px.real), np.median(places_px.imag))
            self._expected_px = complex(places_px[-1])
            self._has_been_seen = True


def _renumbered(block: BlockDetections, change: int) -> BlockDetections:
    in_frames = block.in_frames.copy()
    in_stack = block.in_stack.copy()
    in_frames["number"] += change
    in_stack["number"] += change
    return replace(block, first_number=block.first_number + change, in_frames=in_frames, in_stack=in_stack)
