"""`driver = "pwi4"`: a PlaneWave mount, through its control program."""

from drivers.pwi4.link import Pwi4Link
from drivers.pwi4.mount import Pwi4Mount
from observatory.config.devices import url_address
from observatory.config.drivers.registry import DeviceSettings, Driver

_DEFAULT_PORT = 8220  # of PWI4's HTTP interface


def _mount(settings: DeviceSettings) -> Pwi4Mount:
    link = Pwi4Link(settings.clock, url_address(settings.address, _DEFAULT_PORT), settings.timeout_s)
    return Pwi4Mount(link, settings.mount)


DRIVER = Driver(builders={"mount": _mount})
