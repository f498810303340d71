"""`driver = "indi"`: the devices of `drivers.indi`, where `device` is the name that an INDI client shows."""

from drivers.indi.camera import IndiCamera
from drivers.indi.filter_wheel import IndiFilterWheel
from drivers.indi.focuser import IndiFocuser
from drivers.indi.gps import IndiGps
from drivers.indi.link import IndiLink
from drivers.indi.mount import IndiMount
from drivers.indi.roof import IndiRoof
from drivers.indi.weather import IndiWeather
from observatory.config.devices import split_address
from observatory.config.drivers.registry import DeviceSettings, Driver

DEFAULT_PORT = 7624  # where indiserver listens unless it is told otherwise


def _check_device(device: str | int | None) -> None:
    if not (isinstance(device, str) and device):
        raise ValueError('an INDI device needs its name, as in device = "Telescope Simulator"')


def _link(settings: DeviceSettings) -> IndiLink:
    host, port = split_address(settings.address, DEFAULT_PORT)
    return IndiLink(settings.clock, host, port, str(settings.device), settings.timeout_s, settings.ignore_messages)


DRIVER = Driver(
    builders={
        "mount": lambda settings: IndiMount(_link(settings), settings.mount),
        "camera": lambda settings: IndiCamera(_link(settings), settings.stamps_frames, settings.video),
        "roof": lambda settings: IndiRoof(_link(settings)),
        "weather": lambda settings: IndiWeather(_link(settings), settings.weather_update_s),
        "safety_monitor": lambda settings: IndiWeather(_link(settings), settings.weather_update_s),
        "focuser": lambda settings: IndiFocuser(_link(settings)),
        "filter_wheel": lambda settings: IndiFilterWheel(_link(settings)),
        "gps": lambda settings: IndiGps(_link(settings)),
    },
    check_device=_check_device,
)
