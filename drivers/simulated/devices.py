"""A whole simulated observatory, wired together."""

from collections.abc import Sequence

import numpy as np

from drivers.clock.protocol import Clock
from drivers.protocols import Devices, MountLimits
from drivers.simulated.accessories import SimulatedFilterWheel, SimulatedFocuser, SimulatedGps
from drivers.simulated.camera import SimulatedCamera
from drivers.simulated.imager import Imager
from drivers.simulated.mount import DEFAULT_LIMITS, SimulatedMount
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
    limits: MountLimits = DEFAULT_LIMITS,
    has_focuser: bool = False,
) -> Devices:
    """Build one simulated device of every kind. The weather station doubles as the safety monitor.

    Args:
        clock: The clock that they share.
        sky: The true sky, which also gives the site.
        imager: The true telescope and sensor.
        seed: Seeds an independent random stream for each device.
        pointing_error_arcmin: The typical pointing error of the mount.
        rain: When it rains.
        limits: The mount's speeds, limits and geometry.
        has_focuser: Whether there is a focuser, which starts out of focus. Without one, the camera is always in focus.
    """
    mount_rng, weather_rng, camera_rng, focuser_rng = np.random.default_rng(seed).spawn(4)
    mount = SimulatedMount(clock, sky.site, mount_rng, pointing_error_arcmin, limits)
    roof = SimulatedRoof(clock)
    weather = SimulatedWeather(clock, weather_rng, rain)
    focuser = SimulatedFocuser(clock, focuser_rng) if has_focuser else None
    camera = SimulatedCamera(clock, imager, sky, mount, roof, weather, camera_rng, focuser)
    return Devices(
        mount=mount,
        camera=camera,
        roof=roof,
        weather=weather,
        safety_monitor=weather,
        focuser=focuser,
        filter_wheel=SimulatedFilterWheel(clock),
        gps=SimulatedGps(sky.site),
    )
