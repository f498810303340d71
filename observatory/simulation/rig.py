"""An observatory on simulated devices."""

from drivers.clock.protocol import Clock
from drivers.simulated.devices import simulated_devices
from drivers.simulated.imager import Imager
from drivers.simulated.sky import SimulatedSky
from observatory.config import Config
from observatory.service import Observatory
from observatory.store.database import Database
from skymodel.sky.stars import bundled_stars
from skymodel.time.interval import Interval


def simulated_observatory(config: Config, database: Database, clock: Clock) -> tuple[Observatory, SimulatedSky]:
    """The sky is returned apart: the observatory must not see it except through the camera."""
    sky = SimulatedSky(config.location, bundled_stars())
    devices = simulated_devices(
        clock,
        sky,
        Imager(aperture_m=config.telescope.aperture_m, focal_length_mm=config.telescope.focal_length_mm),
        config.simulation.seed,
        pointing_error_arcmin=config.simulation.pointing_error_arcmin,
        rain=[Interval(*shower) for shower in config.simulation.rain],
    )
    return Observatory(config, database, clock, devices), sky
