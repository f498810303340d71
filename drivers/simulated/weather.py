"""Simulated weather: a thin, varying haze, and rain or cloud when it is told."""

from collections.abc import Sequence

import numpy as np

from drivers.clock.protocol import Clock
from drivers.protocols import WeatherReading
from drivers.simulated.device import SimulatedDevice
from skymodel.time.interval import Interval

_HAZE_MAGNITUDE = 0.08
_RAIN_CLOUD_MAGNITUDE = 12.0
_WAVE_PERIODS_S = np.array([170.0, 1130.0, 5900.0])


class SimulatedWeather(SimulatedDevice):
    def __init__(self, clock: Clock, rng: np.random.Generator, rain: Sequence[Interval] = ()) -> None:
        self._clock = clock
        self.rain = list(rain)
        self.cloud: list[Interval] = []  # it hides the stars, and the station does not see it
        self._phases_rad = rng.uniform(0, 2 * np.pi, (2, len(_WAVE_PERIODS_S)))

    async def read(self) -> WeatherReading:
        tai_s = self._clock.now_tai_s()
        return WeatherReading(tai_s, "rain", 1.0) if self._is_raining(tai_s) else WeatherReading(tai_s, None, 0.0)

    def dimming_magnitude(self, tai_s: float) -> float:
        is_overcast = self._is_raining(tai_s) or any(bank.holds(tai_s) for bank in self.cloud)
        return _RAIN_CLOUD_MAGNITUDE if is_overcast else _HAZE_MAGNITUDE * (1 + self._wave(0, tai_s))

    def seeing_factor(self, tai_s: float) -> float:
        return 1 + 0.3 * self._wave(1, tai_s)

    def _is_raining(self, tai_s: float) -> bool:
        return any(shower.holds(tai_s) for shower in self.rain)

    def _wave(self, which: int, tai_s: float) -> float:
        return float(np.sin(2 * np.pi * tai_s / _WAVE_PERIODS_S + self._phases_rad[which]).mean())
