"""The clips of the observatory's own video, measured in order and calibrated by the whole frames between them."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.frames.frame import FrameInfo
from pipeline.measure.sighting import Sighting, track_name
from pipeline.measure.video import Calibrated, video_sightings
from pipeline.reduce.reduction import Reduction
from pipeline.reduce.settings import Settings
from pipeline.video.cube import CubeVideo
from pipeline.video.curves import calibrated
from pipeline.video.live import LiveFollower
from pipeline.video.timeline import timeline_of
from skymodel.radiometry import airmass
from skymodel.time.utc import format_utc

# A whole frame vouches for the clips of its object for this long. So long a pause also ends a track.
_MAX_AGE_S = 600.0
# Transparency is taken to wander by this much in a minute, at one sigma.
_TRANSPARENCY_MAGNITUDE_MIN = 0.01


@dataclass(frozen=True)
class MeasuredClip:
    """One clip as measured.

    Attributes:
        sightings: The object in each frame, or none if it has not been found.
        report: What is stored of the clip, as JSON values, with the keys of a whole frame's that apply and `video`.
    """

    sightings: list[Sighting]
    report: dict[str, Any]


class ClipSeries:
    """Measures one camera's clips, given in time order with its whole frames, under the pipeline's `settings`."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._solved: Reduction | None = None
        self._photometric: Reduction | None = None
        self._acquired: tuple[int | None, float] = (None, -math.inf)  # the object, and when a whole frame showed it
        self._follower: LiveFollower | None = None
        self._last: FrameInfo | None = None
        self._last_frame_tai_s = -math.inf
        self._track = ""
        self._is_instrumental = False

    def add_whole_frame(self, reduction: Reduction, shows_target: bool) -> None:
        """Take note of a whole frame's `reduction`, and of whether it `shows_target`."""
        if reduction.plate:
            self._solved = reduction
        if reduction.zero_point:
            self._photometric = reduction
        if shows_target and reduction.info.tai_s:
            self._acquired = (reduction.info.target_id, reduction.info.tai_s)

    def measure(self, path: Path) -> MeasuredClip:
        """Measure the clip at `path`. Raises `InputError` if it cannot be read."""
        video = CubeVideo(path, self._settings.timing)
        info = replace(video.info, site=self._settings.site or video.info.site)
        timeline = timeline_of(video.stamps(), info, self._settings)
        tai_s = float(timeline.tai_s[0])
        cards = video.cards
        corner_px = complex(cards.number("XORGSUBF") or 0, cards.number("YORGSUBF") or 0)
        whole_px = (int(cards.number("FULLW") or info.width_px), int(cards.number("FULLH") or info.height_px))
        aim_px = complex(whole_px[0] - 1, whole_px[1] - 1) / 2 - corner_px

        follower = self._follower
        if follower is None or not self._is_of_one_visit(self._last, info):
            follower = self._follower = LiveFollower(aim_px)
            self._track = track_name(tai_s, info.name, corner_px + aim_px)
            # A curve that begins with no zero point goes on with none, or it would have a step in it.
            self._is_instrumental = not (self._photometric and self._is_of_one_visit(self._photometric.info, info))
        else:
            skipped = round((tai_s - self._last_frame_tai_s) / timeline.interval_s) - 1
            timeline.dropped_before[0] = max(skipped, 0) if len(timeline.tai_s) > 1 else 0
        self._last = info
        self._last_frame_tai_s = float(timeline.tai_s[-1])

        masters = self._settings.calibration.cropped(info.width_px, info.height_px, corner_px, whole_px)
        frames = calibrated(next(video.blocks(video.frame_count)), info, masters)
        target_id, acquired_tai_s = self._acquired
        is_acquired = target_id == info.target_id and abs(tai_s - acquired_tai_s) < _MAX_AGE_S
        points = follower.measure(frames, info, timeline.tai_s, is_acquired)

        sightings = []
        if points is not None:
            shared = {"track": self._track, "kind": "point", "norad_id": info.target_id}
            numbers = np.arange(len(points))
            sightings = video_sightings(points, numbers, info, timeline, self._calibration(info, len(points)), **shared)

        seen_px = follower.seen_px
        offset_arcsec = None
        if (
            seen_px is not None
            and self._solved
            and self._solved.plate
            and self._is_of_one_visit(self._solved.info, info)
        ):
            offset = self._solved.plate.linear_arcsec(seen_px - aim_px)
            offset_arcsec = [offset.real, offset.imag]
        detections = [] if seen_px is None else [{"x": seen_px.real, "y": seen_px.imag, "norad_id": info.target_id}]
        summary = {
            "frames": video.frame_count,
            "rate_hz": 1 / timeline.interval_s if video.frame_count > 1 else None,
            "dropped_frames": int(timeline.dropped_before.sum()),
            "points": len(sightings),
            "offset_arcsec": offset_arcsec,
        }
        report = {
            "time": format_utc(tai_s, 6),
            "width_px": info.width_px,
            "height_px": info.height_px,
            "exposure_s": info.exposure_s,
            "flags": [],
            "notes": list(info.notes),
            "detections": detections,
            "video": summary,
        }
        return MeasuredClip(sightings, report)

    @staticmethod
    def _is_of_one_visit(earlier: FrameInfo | None, info: FrameInfo) -> bool:
        if earlier is None or earlier.tai_s is None or info.tai_s is None:
            return False
        is_same = (earlier.target_id, earlier.filter_name) == (info.target_id, info.filter_name)
        return is_same and 0 <= info.tai_s - earlier.tai_s < _MAX_AGE_S

    def _calibration(self, info: FrameInfo, count: int) -> Calibrated:
        """Carry the last whole frame's zero point to a clip's exposure time and airmass."""
        whole = self._photometric
        if self._is_instrumental or whole is None or whole.zero_point is None:
            return Calibrated()
        zero_point = whole.zero_point
        magnitude = zero_point.magnitude + 2.5 * math.log10((info.exposure_s or 1) / (whole.info.exposure_s or 1))
        if info.site and info.hints and info.tai_s and whole.airmass:
            _, elevation_deg = info.site.azimuth_elevation_deg(info.hints[0].vector, info.tai_s)
            magnitude -= self._settings.extinction_magnitude * (float(airmass(elevation_deg)) - whole.airmass)
        age_min = abs((info.tai_s or 0) - (whole.info.tai_s or 0)) / 60
        sigma = math.hypot(zero_point.sigma, zero_point.scatter, _TRANSPARENCY_MAGNITUDE_MIN * math.sqrt(age_min))
        return Calibrated(np.full(count, magnitude), sigma, zero_point.band)
