"""`driver = "thesky"`: a mount through Software Bisque's TheSky."""

from drivers.thesky.link import TheSkyLink
from drivers.thesky.mount import TheSkyMount
from observatory.config.devices import split_address
from observatory.config.drivers.registry import DeviceSettings, Driver

_DEFAULT_PORT = 3040  # of TheSky's TCP server


def _mount(settings: DeviceSettings) -> TheSkyMount:
    host, port = split_address(settings.address, _DEFAULT_PORT)
    return TheSkyMount(TheSkyLink(settings.clock, host, port, settings.timeout_s), settings.mount)


DRIVER = Driver(builders={"mount": _mount})
