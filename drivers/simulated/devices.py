"""A whole simulated observatory, wired together."""

from collections.abc import Sequence

import numpy as np

from drivers.clock.protocol import Clock
from drivers.protocols import Devices
from drivers.simulated.camera import SimulatedCamera
from drivers.simulated.imager import Imager
from drivers.simulated.mount import SimulatedMount
from drivers.simulated.roof import SimulatedRoof
from drivers.simulated.sky import SimulatedSky
from drivers.simulated.weather import SimulatedWeather
from skymodel.time.interval import Interval


def simulated_devices(
    clock: Clock,
    sky: SimulatedSky,
    imager: Imager,
    seed: int,
    *,
    pointing_error_arcmin: float = 3.0,
    rain: Sequence[Interval] = (),
) -> Devices:
    mount_rng, weather_rng, camera_rng = np.random.default_rng(seed).spawn(3)
    mount = SimulatedMount(clock, sky.site, mount_rng, pointing_error_arcmin)
    roof, weather = SimulatedRoof(clock), SimulatedWeather(clock, weather_rng, rain)
    return Devices(mount, SimulatedCamera(clock, imager, sky, mount, roof, weather, camera_rng), roof, weather)
