"""Making the telescope safe when the observatory cannot start, as the last run may have left the roof open."""

from contextlib import suppress

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from observatory.config.file import Config
from observatory.config.wiring import build_devices
from observatory.control.alarms import Alarms
from observatory.control.equipment import Equipment
from observatory.control.interlock import SHUTDOWN_ATTEMPTS, RoofInterlock
from observatory.control.telescope import Telescope


async def make_safe_without_starting(config: Config, clock: Clock, cause: Exception) -> None:
    """Park, close and raise an alarm, with no need of the data folder.

    Args:
        config: Gives the devices and the webhook.
        clock: Times the devices and the retries.
        cause: Why the observatory cannot start, for the alarm's message.
    """
    equipment = Equipment(config, clock, build_devices(config, clock))
    alarms = Alarms(clock, None, str(config.safety.webhook or ""))
    alarms.set("start", f"the observatory cannot start, so it is parked and closed: {cause}")
    telescope = Telescope(config, clock, equipment.mount, None)
    interlock = RoofInterlock(config, clock, equipment, telescope, alarms)
    # A failure to park or to close has raised an alarm of its own.
    with suppress(DeviceError):
        await interlock.shut(lambda: None, SHUTDOWN_ATTEMPTS)
    await alarms.flush()
    await equipment.release()
