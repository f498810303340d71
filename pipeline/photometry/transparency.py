"""The sky's transparency, from the way that zero points change through a night."""

from collections import deque

import numpy as np

from pipeline.frames.frame import FrameInfo
from pipeline.photometry.zero_point import ZeroPoint

# A frame is cloudy if it has lost this much, about 30 % of the light. A lower limit would flag haze, and errors in
# the assumed extinction.
_CLOUD_LOSS_MAGNITUDE = 0.4
# The loss is counted from this percentile of the zero points so far, which a few wrong ones do not move.
_CLEAR_PERCENTILE = 90
# Cloud is patchy if the stars scatter by more than colour and flat-field errors explain, and they are enough to tell.
_PATCHY_SCATTER_MAGNITUDE = 0.35
_MIN_STARS_FOR_PATCHY = 8
# Tycho-2's band is bluer than most cameras see, and its faint stars are themselves wrong by 0.2 mag.
_PATCHY_SCATTER_BY_BAND = {"VT": 0.6}
# This bounds the memory, and the time for each frame, in a service that runs for months.
_MAX_HISTORY_FRAMES = 2000
# Over fewer frames or a smaller range of airmass, changes of transparency swamp the slope.
_MIN_FRAMES_FOR_FIT = 5
_MIN_AIRMASS_RANGE = 0.4
# The Theil-Sen fit compares every pair of frames, so it gets at most this many.
_MAX_FRAMES_FOR_FIT = 400

_Setup = tuple[int, int, str | None]  # the frame's width and height, which stand for the camera, and the filter


class Transparency:
    """A record of recent zero points, per second of exposure, for each camera and filter.

    Args:
        extinction_magnitude: The extinction per airmass that is assumed when frames are compared for cloud.
    """

    def __init__(self, extinction_magnitude: float) -> None:
        self._assumed_extinction = extinction_magnitude
        self._history: dict[_Setup, deque[tuple[float, float]]] = {}  # of airmass and zero point

    def is_cloudy(self, info: FrameInfo, zero_point: ZeroPoint, airmass: float | None) -> bool:
        """Record a frame, and say whether it is much dimmer than the clearest before it, or is dimmed unevenly.

        Args:
            info: The frame's size, filter and exposure time. With no exposure time, only unevenness is tested.
            zero_point: Its photometric calibration.
            airmass: The airmass at its centre, which is taken for 1 if it is unknown.
        """
        max_scatter = _PATCHY_SCATTER_BY_BAND.get(zero_point.band, _PATCHY_SCATTER_MAGNITUDE)
        is_patchy = zero_point.scatter > max_scatter and zero_point.star_count >= _MIN_STARS_FOR_PATCHY
        if not info.exposure_s:
            return is_patchy

        setup = (info.width_px, info.height_px, info.filter_name)
        history = self._history.setdefault(setup, deque(maxlen=_MAX_HISTORY_FRAMES))
        history.append((airmass or 1.0, zero_point.magnitude - 2.5 * np.log10(info.exposure_s)))

        airmasses, zero_points = np.array(history).T
        above_atmosphere = zero_points + self._assumed_extinction * airmasses
        loss = float(np.percentile(above_atmosphere, _CLEAR_PERCENTILE, method="higher") - above_atmosphere[-1])
        return is_patchy or loss > _CLOUD_LOSS_MAGNITUDE + 2 * zero_point.sigma

    @property
    def extinction_magnitude(self) -> float | None:
        """The extinction per airmass, from a robust Bouguer line through the longest history; None if too short."""
        from scipy.stats import theilslopes  # slow to import, and wanted only at the end

        longest = np.array(max(self._history.values(), key=len, default=[])).reshape(-1, 2)
        airmasses, zero_points = longest.T
        if len(airmasses) < _MIN_FRAMES_FOR_FIT or np.ptp(airmasses) < _MIN_AIRMASS_RANGE:
            return None
        stride = len(airmasses) // _MAX_FRAMES_FOR_FIT + 1
        return -float(theilslopes(zero_points[::stride], airmasses[::stride]).slope)
