"""A simulated camera, on the simulated mount or a real one."""

from dataclasses import dataclass, replace

import numpy as np

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.protocols import Exposure, Mount, Readout, Roof
from drivers.readout import binned_window_px
from drivers.simulated.accessories import SimulatedFocuser
from drivers.simulated.device import SimulatedDevice
from drivers.simulated.imager import Imager
from drivers.simulated.mount import SimulatedMount
from drivers.simulated.sky import Shot, SimulatedSky
from drivers.simulated.weather import SimulatedWeather
from skymodel.arrays import Array, angle_between_rad, unit
from skymodel.constants import ARCSEC_PER_RAD

_CLOCK_OFFSET_SIGMA_S = 3e-4
_FEWEST_INSTANTS = 15
_MOST_INSTANTS = 2001
_MAX_BINNING = 4
_AMBIENT_C = 10.0
_SHORTEST_S = 1e-3


@dataclass
class SimulatedCamera(SimulatedDevice):
    """Its `gain` is in decibels above that of the imager's sensor."""

    clock: Clock
    imager: Imager
    sky: SimulatedSky
    mount: Mount
    roof: Roof | None
    weather: SimulatedWeather
    rng: np.random.Generator
    focuser: SimulatedFocuser | None = None

    def __post_init__(self) -> None:
        self.sensor = replace(self.imager.sensor, can_cool=True)
        self._clock_offset_s = self.rng.normal(0, _CLOCK_OFFSET_SIGMA_S)
        self._readout = Readout()
        self._temperature_c = _AMBIENT_C

    async def configure(self, readout: Readout) -> None:
        whole = self.imager.sensor
        _, _, width_px, height_px = binned_window_px(readout, whole.width_px, whole.height_px, _MAX_BINNING)
        self._readout = readout
        self.sensor = replace(
            self.sensor,
            width_px=width_px,
            height_px=height_px,
            pixel_um=whole.pixel_um * readout.binning,
            gain_e_adu=whole.gain_e_adu / 10 ** ((readout.gain or 0) / 20),
        )

    async def cool(self, to_c: float | None) -> None:
        self._temperature_c = _AMBIENT_C if to_c is None else to_c

    async def temperature_c(self) -> float | None:
        return self._temperature_c

    async def expose(self, duration_s: float, is_dark: bool = False) -> Exposure:
        if not duration_s >= 0:
            raise DeviceError(f"the camera cannot expose for {duration_s} s")
        start_tai_s = self.clock.now_tai_s()
        duration_s = max(duration_s, _SHORTEST_S)
        await self.clock.sleep(duration_s)
        is_lit = not is_dark and (self.roof is None or await self.roof.state() == "open")
        shot = await self._shot(start_tai_s, duration_s) if is_lit else None
        rng = self.rng.spawn(1)[0]
        pixels = await self.clock.offload(lambda: self._develop(shot, rng), nominal_s=self.sensor.readout_s)
        return Exposure(pixels, start_tai_s + self._clock_offset_s, duration_s)

    async def _shot(self, start_tai_s: float, duration_s: float) -> Shot:
        boresights = self.mount.true_boresights if isinstance(self.mount, SimulatedMount) else await self._reported()
        ends = boresights(start_tai_s + np.array([0, duration_s]))
        trail_px = angle_between_rad(*ends) * ARCSEC_PER_RAD / self.imager.scale_arcsec_px
        count = int(np.clip(1.5 * trail_px, _FEWEST_INSTANTS, _MOST_INSTANTS)) | 1
        tai_s = start_tai_s + (np.arange(count) + 0.5) / count * duration_s
        return Shot(
            tai_s,
            boresights(tai_s),
            duration_s,
            self.weather.dimming_magnitude(start_tai_s),
            self.weather.seeing_factor(start_tai_s),
            self.focuser.blur_px if self.focuser else 0.0,
        )

    async def _reported(self) -> "_Drift":
        """A real mount's path, from two reports of its position just after the exposure."""
        await self.clock.sleep(0.3)
        first = await self.mount.status()
        await self.clock.sleep(0.6)
        second = await self.mount.status()
        per_s = (second.direction.vector - first.direction.vector) / max(second.tai_s - first.tai_s, 1e-3)
        return _Drift(first.tai_s, first.direction.vector, per_s)

    def _develop(self, shot: Shot | None, rng: np.random.Generator) -> Array:
        whole = self.imager.sensor
        binning = self._readout.binning
        light = np.zeros((whole.height_px, whole.width_px)) if shot is None else self.sky.light(self.imager, shot, rng)
        x, y, width, height = binned_window_px(self._readout, whole.width_px, whole.height_px, _MAX_BINNING)
        light = light[y * binning : (y + height) * binning, x * binning : (x + width) * binning]
        if binning > 1:
            light = light.reshape(height, binning, width, binning).sum(axis=(1, 3))
        bias_adu = self.imager.bias_adu + (self._readout.offset or 0)
        return replace(self.imager, sensor=self.sensor, bias_adu=bias_adu).read_out(light, rng)


@dataclass(frozen=True)
class _Drift:
    tai_s: float
    vector: Array
    per_s: Array

    def __call__(self, tai_s: Array) -> Array:
        return unit(self.vector + np.multiply.outer(tai_s - self.tai_s, self.per_s))
