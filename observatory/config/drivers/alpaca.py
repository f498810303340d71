"""`driver = "alpaca"`: the devices of `drivers.alpaca`, where `device` is a number that defaults to 0."""

from drivers.alpaca.camera import AlpacaCamera
from drivers.alpaca.filter_wheel import AlpacaFilterWheel
from drivers.alpaca.focuser import AlpacaFocuser
from drivers.alpaca.gps import AlpacaGps
from drivers.alpaca.link import AlpacaLink
from drivers.alpaca.motions import ServerMotions
from drivers.alpaca.mount import AlpacaMount
from drivers.alpaca.roof import AlpacaRoof
from drivers.alpaca.weather import AlpacaSafetyMonitor, AlpacaWeather
from observatory.config.devices import url_address
from observatory.config.drivers.registry import DeviceSettings, Driver

DEFAULT_PORT = 11111  # the customary port of an Alpaca server


def _check_device(device: str | int | None) -> None:
    number = str(device or 0)
    if not (number.isascii() and number.isdigit()):
        raise ValueError("an Alpaca device goes by its number, as in device = 0")


def _link(settings: DeviceSettings, device_type: str) -> AlpacaLink:
    """Make the link to one device, where `device_type` is Alpaca's name for its kind."""
    address = url_address(settings.address, DEFAULT_PORT)
    motions = settings.shared.setdefault(f"alpaca {address}", ServerMotions(settings.clock))
    return AlpacaLink(settings.clock, address, device_type, int(settings.device or 0), settings.timeout_s, motions)


DRIVER = Driver(
    builders={
        "mount": lambda settings: AlpacaMount(_link(settings, "telescope"), settings.mount),
        "camera": lambda settings: AlpacaCamera(_link(settings, "camera"), settings.stamps_frames),
        "roof": lambda settings: AlpacaRoof(_link(settings, "dome")),
        "weather": lambda settings: AlpacaWeather(
            _link(settings, "observingconditions"), settings.weather_limits, settings.weather_update_s
        ),
        "safety_monitor": lambda settings: AlpacaSafetyMonitor(_link(settings, "safetymonitor")),
        "focuser": lambda settings: AlpacaFocuser(_link(settings, "focuser")),
        "filter_wheel": lambda settings: AlpacaFilterWheel(_link(settings, "filterwheel")),
        "gps": lambda settings: AlpacaGps(_link(settings, "telescope")),
    },
    check_device=_check_device,
)
