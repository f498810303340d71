"""A simulated camera on the simulated mount."""

from dataclasses import dataclass

import numpy as np

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.protocols import Exposure
from drivers.simulated.imager import Imager
from drivers.simulated.mount import SimulatedMount
from drivers.simulated.roof import SimulatedRoof
from drivers.simulated.sky import Shot, SimulatedSky
from drivers.simulated.weather import SimulatedWeather
from skymodel.arrays import Array, angle_between_rad
from skymodel.constants import ARCSEC_PER_RAD

_CLOCK_OFFSET_SIGMA_S = 3e-4
_FEWEST_INSTANTS, _MOST_INSTANTS = 15, 2001


@dataclass
class SimulatedCamera:
    clock: Clock
    imager: Imager
    sky: SimulatedSky
    mount: SimulatedMount
    roof: SimulatedRoof
    weather: SimulatedWeather
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.sensor = self.imager.sensor
        self._clock_offset_s = self.rng.normal(0, _CLOCK_OFFSET_SIGMA_S)

    async def expose(self, duration_s: float) -> Exposure:
        if not duration_s > 0:
            raise DeviceError(f"the camera cannot expose for {duration_s} s")
        start_tai_s = self.clock.now_tai_s()
        await self.clock.sleep(duration_s)
        shot = self._shot(start_tai_s, duration_s) if self.roof.position == "open" else None
        rng = self.rng.spawn(1)[0]
        pixels = await self.clock.offload(lambda: self._develop(shot, rng), nominal_s=self.sensor.readout_s)
        return Exposure(pixels, start_tai_s + self._clock_offset_s, duration_s)

    def _shot(self, start_tai_s: float, duration_s: float) -> Shot:
        ends = self.mount.true_boresights(start_tai_s + np.array([0, duration_s]))
        trail_px = angle_between_rad(*ends) * ARCSEC_PER_RAD / self.imager.scale_arcsec_px
        count = int(np.clip(1.5 * trail_px, _FEWEST_INSTANTS, _MOST_INSTANTS)) | 1
        tai_s = start_tai_s + (np.arange(count) + 0.5) / count * duration_s
        return Shot(
            tai_s,
            self.mount.true_boresights(tai_s),
            duration_s,
            self.weather.dimming_magnitude(start_tai_s),
            self.weather.seeing_factor(start_tai_s),
        )

    def _develop(self, shot: Shot | None, rng: np.random.Generator) -> Array:
        dark = np.zeros((self.sensor.height_px, self.sensor.width_px))
        return self.imager.read_out(dark if shot is None else self.sky.light(self.imager, shot, rng), rng)
