"""How clear the sky is, from the way that zero points change through a night."""

from collections import deque

import numpy as np

from pipeline.frames.frame import FrameInfo
from pipeline.photometry.zero_point import ZeroPoint

_CLOUD_LOSS_MAGNITUDE = 0.4
_PATCHY_SCATTER_MAGNITUDE = 0.35
_REMEMBERED_FRAMES = 2000
_AIRMASS_SPAN_FOR_A_FIT = 0.4


class Transparency:
    """Keeps recent zero points, per second of exposure, for each camera and filter."""

    def __init__(self, extinction_magnitude: float) -> None:
        self._assumed_extinction = extinction_magnitude
        self._history: dict[tuple[int, int, str | None], deque[tuple[float, float]]] = {}

    def is_cloudy(self, info: FrameInfo, zero_point: ZeroPoint, airmass: float | None) -> bool:
        """Whether this frame is much dimmer than the clearest before it, or its stars are dimmed unevenly."""
        is_patchy = zero_point.scatter > _PATCHY_SCATTER_MAGNITUDE and zero_point.stars >= 8
        if not info.exposure_s:
            return is_patchy
        key = (info.width_px, info.height_px, info.filter_name)
        history = self._history.setdefault(key, deque(maxlen=_REMEMBERED_FRAMES))
        history.append((airmass or 1.0, zero_point.magnitude - 2.5 * np.log10(info.exposure_s)))
        airmasses, per_second = np.array(history).T
        above_air = per_second + self._assumed_extinction * airmasses
        loss = float(np.percentile(above_air, 90, method="higher") - above_air[-1])
        return is_patchy or loss > _CLOUD_LOSS_MAGNITUDE + 2 * zero_point.sigma

    @property
    def extinction_magnitude(self) -> float | None:
        """Per airmass, fitted to the longest history; None unless that spans enough airmass."""
        from scipy.stats import theilslopes  # slow to import, and wanted only at the end

        history = np.array(max(self._history.values(), key=len, default=[])).reshape(-1, 2)
        if len(history) < 5 or np.ptp(history[:, 0]) < _AIRMASS_SPAN_FOR_A_FIT:
            return None
        airmasses, per_second = history[:: len(history) // 400 + 1].T
        return -float(theilslopes(per_second, airmasses).slope)
