"""The time of each frame of a video, with its error, and the frames that were dropped.

A frame keeps the time that its file gives it. Nothing is put in a dropped frame's place.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pipeline.frames.frame import FrameInfo
from pipeline.frames.timing import COMPUTER_SIGMA_S, EXPOSURES_TO_MIDDLE
from pipeline.reduce.settings import Settings
from pipeline.video.source import Stamps
from skymodel.arrays import Array
from skymodel.constants import DAY_S
from skymodel.files.gps_stamps import GPS_SIGMA_S
from skymodel.time.scales import tai_from_posix

# A start that is typed, or that a header gives for the whole recording, is good to about this.
_START_SIGMA_S = 0.5
# A stated frame rate is taken to be this near to the true one, as 30 is to 29.97.
_RATE_RELATIVE_SIGMA = 1e-3
# With no times at all, objects are followed as if the frames came this far apart.
_ASSUMED_INTERVAL_S = 1 / 30
# A frame that reaches the computer late is followed by others that catch up. So frames count as dropped only if the
# delay lasts for this many.
_CATCH_UP_FRAMES = 6
# The jitter is read from this percentile of the intervals' errors, which for a normal distribution is this many sigma.
_JITTER_PERCENTILE = 90
_JITTER_SIGMAS = 1.645
# Windows' clock ticks this often. Frames stamped by it come a whole number of ticks apart, whatever their rate.
_WINDOWS_TICK_S = 1 / 64
_TICK_TOLERANCE = 0.03
_COARSE_LAG_FRAMES = 64


@dataclass(frozen=True)
class Timeline:
    """When a video's frames were taken. Each array has shape (frames,).

    Attributes:
        tai_s: The middle of each frame's exposure of row 0, or NaN if that is unknown.
        sigma_s: The one-sigma error of each.
        dropped_before: How many frames are missing just before each.
        interval_s: The usual time from one frame to the next, which is only assumed if there are no times.
        exposure_s: The exposure time, if it is known or can be taken to fill the interval.
        is_undated: Whether the times are right only relative to each other.
        notes: For the user, what the times rest on and what that costs.
    """

    tai_s: Array
    sigma_s: Array
    dropped_before: Array
    interval_s: float
    exposure_s: float | None
    is_undated: bool = False
    notes: tuple[str, ...] = ()

    @property
    def elapsed_s(self) -> Array:
        """Each frame's time from the first by the camera's own beat, which is free of the stamps' jitter."""
        return np.asarray(self.interval_s * (np.arange(len(self.tai_s)) + np.cumsum(self.dropped_before)))


def timeline_of(stamps: Stamps, info: FrameInfo, settings: Settings) -> Timeline:
    """Work out the frames' times.

    Args:
        stamps: What the file says of them.
        info: The file's name, and its exposure time if it has one.
        settings: The user's start, rate and exposure, the instant that a time marks, and the camera's latency.
    """
    timeline = _by_computer(stamps, info, settings)
    if stamps.gps_tai_s is None:
        return timeline
    is_locked = np.isfinite(stamps.gps_tai_s)
    notes = [] if is_locked.all() else [f"the camera's GPS had no time for {np.sum(~is_locked):,} of the frames"]
    if is_locked.sum() < 2:
        return replace(timeline, notes=(*notes, *timeline.notes))

    # The computer's times of the other frames are moved onto the receiver's, so that the curve has no step.
    offsets_s = (stamps.gps_tai_s - timeline.tai_s)[is_locked]
    offsets_s = offsets_s[np.isfinite(offsets_s)]
    moved_tai_s = timeline.tai_s + (np.median(offsets_s) if len(offsets_s) else np.nan)
    tai_s = np.where(is_locked, stamps.gps_tai_s, moved_tai_s)
    interval_s, dropped_before, _ = _beat(tai_s)
    sigma_s = np.where(is_locked, GPS_SIGMA_S, timeline.sigma_s)
    return Timeline(tai_s, sigma_s, dropped_before, interval_s, timeline.exposure_s, notes=tuple(notes))


def _by_computer(stamps: Stamps, info: FrameInfo, settings: Settings) -> Timeline:
    options = settings.video
    timing = settings.timing
    count = len(stamps.times_s)
    exposure_s = options.exposure_s or info.exposure_s
    if options.rate_hz:
        first_tai_s = float(stamps.times_s[0]) if stamps.is_dated and np.isfinite(stamps.times_s[0]) else None
        stamps = replace(stamps, start_tai_s=first_tai_s or stamps.start_tai_s, is_dated=False, are_nominal=True)
        stamps = replace(stamps, times_s=np.arange(count) / options.rate_hz)
    if np.isfinite(stamps.times_s).sum() < min(count, 2):
        note = "the file has no times, so its light curve has none; give --rate, and --start if it is known"
        unknown = np.full(count, np.nan)
        return Timeline(unknown, unknown, np.zeros(count, int), _ASSUMED_INTERVAL_S, exposure_s, notes=(note,))

    interval_s, dropped_before, jitter_s = _beat(stamps.times_s)
    exposure_s = exposure_s or interval_s
    elapsed_s = stamps.times_s - np.nanmin(stamps.times_s)
    notes = []

    # The origin.
    start_tai_s = options.start_tai_s or (None if stamps.is_dated else stamps.start_tai_s)
    is_undated = not (start_tai_s or stamps.is_dated)
    mark = stamps.mark
    sigma_s = timing.sigma_s or max(stamps.sigma_s or COMPUTER_SIGMA_S, 0 if stamps.sigma_s else jitter_s)
    if start_tai_s:
        tai_s = start_tai_s + elapsed_s
        mark = "start" if options.start_tai_s or mark is None else mark
        sigma_s = timing.sigma_s or _START_SIGMA_S
        notes.append(f"the times count from one start, taken as good to {sigma_s:g} s; give --time-error if it is not")
    elif is_undated:
        tai_s = tai_from_posix(Path(info.name).stat().st_mtime) + elapsed_s - np.nanmax(elapsed_s)
        mark = "middle"
        sigma_s = DAY_S
        notes.append(
            "the file does not say when it began, so its times are `undated` and end when it was last changed; "
            "they give a period, but no orbit or attitude until --start is given"
        )
    else:
        tai_s = stamps.times_s

    # The instant of the exposure. A cube's header has been read with the user's mark already.
    if timing.mark != "auto" and (mark != "middle" or options.start_tai_s):
        mark = timing.mark
    if mark is None:
        mark = "middle"
        sigma_s = math.hypot(sigma_s, exposure_s / 2)
        notes.append(
            f"the file does not say which instant of an exposure its times mark, so they may be {500 * exposure_s:.3g} "
            "ms off; give --time-mark"
        )

    sigmas_s = np.full(count, sigma_s)
    if stamps.are_nominal:
        sigmas_s = np.hypot(sigmas_s, _RATE_RELATIVE_SIGMA * elapsed_s)
        notes.append(
            f"the frames are taken to be evenly spaced at {1 / interval_s:.6g} a second, so a dropped one cannot be "
            "seen, and an error in that rate is the same error in any period"
        )
    elif missing := np.isnan(tai_s).sum():
        notes.append(f"{missing:,} of the frames have no time in the file")
    tai_s = tai_s + EXPOSURES_TO_MIDDLE[mark] * exposure_s + timing.latency_s
    return Timeline(tai_s, sigmas_s, dropped_before, interval_s, exposure_s, is_undated, tuple(notes))


def _beat(times_s: Array) -> tuple[float, Array, float]:
    """Find a camera's beat in its frames' times, of which some may be NaN.

    Returns:
        The interval between frames, how many frames were dropped before each, and the times' one-sigma jitter.
    """
    dropped_before = np.zeros(len(times_s), int)
    numbers = np.flatnonzero(np.isfinite(times_s))
    known_s = times_s[numbers] - times_s[numbers[0]]
    if len(numbers) < 2 or known_s[-1] <= 0:
        return _ASSUMED_INTERVAL_S, dropped_before, 0.0

    # A coarse clock gives several frames one time, so the interval is also measured over several. That counts dropped
    # frames in, and so it is used only if the single steps are too coarse.
    steps_s = np.diff(known_s) / np.diff(numbers)
    lag = min(_COARSE_LAG_FRAMES, len(numbers) - 1)
    over_several_s = (known_s[lag:] - known_s[:-lag]) / (numbers[lag:] - numbers[:-lag])
    interval_s = float(np.median(steps_s))
    is_steady = np.percentile(np.abs(steps_s - interval_s), 75) < 0.1 * interval_s or steps_s.min() > 0.9 * interval_s
    if not is_steady or abs(interval_s / _WINDOWS_TICK_S - 1) < _TICK_TOLERANCE:
        interval_s = float(np.median(over_several_s)) or float(known_s[-1] / numbers[-1])

    # A frame is never stamped early, so the least delay of the next few frames is the camera's own.
    delays = known_s / interval_s - numbers
    padded = np.pad(delays, (0, _CATCH_UP_FRAMES - 1), mode="edge")
    lasting = sliding_window_view(padded, _CATCH_UP_FRAMES).min(axis=1)
    dropped_before[numbers[1:]] = np.maximum(np.floor(np.diff(lasting) + 0.4), 0)

    errors_s = np.diff(known_s) - interval_s * (np.diff(numbers) + dropped_before[numbers[1:]])
    jitter_s = float(np.percentile(np.abs(errors_s), _JITTER_PERCENTILE)) / _JITTER_SIGMAS / math.sqrt(2)
    return interval_s, dropped_before, jitter_s
