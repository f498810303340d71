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
    """Build an observatory, and a sky that has stars but no satellites yet.

    Args:
        config: Names the devices, of which any may be real or simulated.
        database: The observatory's store.
        clock: Real or virtual.
        broker: Joins it to a network, if it is one of a network's sites.

    Returns:
        The observatory and the sky. They are apart, since the observatory must see the sky only through its camera.
    """
    sky = SimulatedSky(config.location, bundled_stars())
    devices = build_devices(config, clock, sky)
    return Observatory(config, database, clock, devices, broker), sky
