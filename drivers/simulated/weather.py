"""Simulated weather: a thin, varying haze, varying seeing, and rain or cloud at given times."""

from collections.abc import Sequence

import numpy as np

from drivers.clock.protocol import Clock
from drivers.protocols import WeatherReading
from drivers.simulated.device import SimulatedDevice
from skymodel.arrays import Array
from skymodel.time.interval import Interval

_MEAN_HAZE_MAGNITUDE = 0.08  # enough that each frame needs its own zero point
_OVERCAST_MAGNITUDE = 12.0  # enough to hide the stars
_SEEING_VARIATION = 0.3  # the largest relative departure from the usual seeing

# Haze and seeing each vary as a mean of sinusoids, so they are smooth and depend on the time alone. The periods run
# from a few frames to a good part of a night.
_VARIATION_PERIODS_S = np.array([170.0, 1130.0, 5900.0])


class SimulatedWeather(SimulatedDevice):
    """The true weather, and a station that reports its rain.

    Args:
        clock: The clock at whose time the station reads.
        rng: Draws the phases of the variations.
        rain: When it rains. The attribute of the same name is a list that may be added to.

    Attributes:
        cloud: When there is cloud that hides the stars, and that the station does not see.
    """

    def __init__(self, clock: Clock, rng: np.random.Generator, rain: Sequence[Interval] = ()) -> None:
        self._clock = clock
        self.rain = list(rain)
        self.cloud: list[Interval] = []
        phases_rad = rng.uniform(0, 2 * np.pi, (2, len(_VARIATION_PERIODS_S)))
        self._haze_phases_rad, self._seeing_phases_rad = phases_rad

    async def read(self) -> WeatherReading:
        tai_s = self._clock.now_tai_s()
        if self._is_raining(tai_s):
            return WeatherReading(tai_s, "rain", cloud_cover=1.0)
        return WeatherReading(tai_s, None, cloud_cover=0.0)

    def dimming_magnitude(self, tai_s: float) -> float:
        """Return the true extinction by haze or cloud at `tai_s`, on top of that of clear air."""
        if self._is_raining(tai_s) or any(interval.holds(tai_s) for interval in self.cloud):
            return _OVERCAST_MAGNITUDE
        return _MEAN_HAZE_MAGNITUDE * (1 + _variation(self._haze_phases_rad, tai_s))

    def seeing_factor(self, tai_s: float) -> float:
        """Return the true seeing at `tai_s`, relative to the site's usual."""
        return 1 + _SEEING_VARIATION * _variation(self._seeing_phases_rad, tai_s)

    def _is_raining(self, tai_s: float) -> bool:
        return any(shower.holds(tai_s) for shower in self.rain)


def _variation(phases_rad: Array, tai_s: float) -> float:
    """Return a smooth function of time that stays between -1 and 1."""
    return float(np.sin(2 * np.pi * tai_s / _VARIATION_PERIODS_S + phases_rad).mean())
