"""What is still owed to the telescope when the observatory cannot start."""

from contextlib import suppress

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from observatory.config.file import Config
from observatory.config.wiring import build_devices
from observatory.control.alarms import Alarms
from observatory.control.equipment import Equipment
from observatory.control.shelter import LAST_TRIES, Shelter
from observatory.control.telescope import Telescope


async def make_safe_without_starting(config: Config, clock: Clock, cause: Exception) -> None:
    """Park, close and raise the alarm, with no need of the data folder."""
    equipment = Equipment(config, clock, build_devices(config, clock))
    alarms = Alarms(clock, None, str(config.safety.webhook or ""))
    alarms.set("start", f"the observatory cannot start, so it is parked and closed: {cause}")
    shelter = Shelter(config, clock, equipment, Telescope(config, clock, equipment.mount, None), alarms)
    with suppress(DeviceError):  # which has raised an alarm of its own
        await shelter.shut(lambda: None, LAST_TRIES)
    await alarms.flush()
    await equipment.release()
