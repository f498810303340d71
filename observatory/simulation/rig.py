"""An observatory on the devices that its configuration names, and the sky that a simulated camera sees."""

from drivers.clock.protocol import Clock
from drivers.simulated.sky import SimulatedSky
from observatory.config.file import Config
from observatory.config.wiring import build_devices
from observatory.network.broker import Broker
from observatory.service.observatory import Observatory
from observatory.store.database import Database
from skymodel.sky.stars import bundled_stars


def simulated_observatory(
    config: Config, database: Database, clock: Clock, broker: Broker | None = None
) -> tuple[Observatory, SimulatedSky]:
    """The sky is returned apart: the observatory must not see it except through the camera."""
    sky = SimulatedSky(config.location, bundled_stars())
    return Observatory(config, database, clock, build_devices(config, clock, sky), broker), sky
