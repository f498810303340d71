"""Looking at an INDI or Alpaca server, to write the device tables of a new `observatory.toml`. Nothing is connected."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass

from drivers.alpaca.link import AlpacaErrorResponse, AlpacaLink
from drivers.clock.protocol import Clock
from drivers.clock.system import SystemClock
from drivers.errors import DeviceError, DeviceUnreachable
from drivers.indi.client import list_devices
from drivers.indi.link import LISTING_WAIT_S
from observatory.config.devices import split_address, url_address
from observatory.config.drivers import alpaca, indi
from observatory.config.drivers.registry import DeviceKind
from skymodel.errors import InputError

# The bits of INDI's DRIVER_INTERFACE. A device with several is taken for the first of them, if there is a choice.
_INDI_BITS: dict[DeviceKind, int] = {
    "mount": 1,
    "camera": 2,
    "roof": 32,
    "focuser": 8,
    "filter_wheel": 16,
    "weather": 128,
    "gps": 64,
}
_ALPACA_TYPES: dict[str, DeviceKind] = {
    "telescope": "mount",
    "camera": "camera",
    "dome": "roof",
    "observingconditions": "weather",
    "safetymonitor": "safety_monitor",
    "focuser": "focuser",
    "filterwheel": "filter_wheel",
}
_TIMEOUT_S = 5.0
# A busy INDI server is given longer to list its devices, if it has listed none.
_LISTING_WAITS_S = (LISTING_WAIT_S, _TIMEOUT_S)


@dataclass(frozen=True)
class FoundDevice:
    """A device on a server.

    Attributes:
        kind: The table that it belongs in.
        driver, address, device: The values of that table's keys.
        name: What the server calls it.
    """

    kind: DeviceKind
    driver: str
    address: str
    device: str | int
    name: str


def find_devices(indi_addresses: Sequence[str], alpaca_addresses: Sequence[str]) -> list[FoundDevice]:
    """Return the devices of the servers at `indi_addresses` and `alpaca_addresses`, each HOST or HOST:PORT.

    Raises:
        InputError: An address is malformed, or its server does not answer or has nothing to offer.
    """
    clock = SystemClock()
    found = []
    servers = [("--indi", _indi_devices, indi_addresses), ("--alpaca", _alpaca_devices, alpaca_addresses)]
    for option, find, addresses in servers:
        for address in addresses:
            try:
                found += clock.run(find(clock, address))
            except (DeviceError, ValueError) as error:
                raise InputError(f"{option}: {error}") from None
    return found


async def _indi_devices(clock: Clock, address: str) -> list[FoundDevice]:
    """Return the devices of the INDI server at `address`, timed by `clock`, or raise `DeviceError` if it has none."""
    host, port = split_address(address, indi.DEFAULT_PORT)
    address = url_address(address, indi.DEFAULT_PORT)
    for wait_s in _LISTING_WAITS_S:
        devices = await list_devices(host, port, clock.sleep(wait_s))
        if devices is None:
            raise DeviceUnreachable(f"no INDI server answers at {address}; check that indiserver runs there")
        if devices:
            break

    main_roles = []
    further_roles = []
    for name, vectors in sorted((devices or {}).items()):
        bits = vectors["DRIVER_INFO"].get("DRIVER_INTERFACE", "") if "DRIVER_INFO" in vectors else ""
        kinds = [kind for kind, bit in _INDI_BITS.items() if bits.isdecimal() and int(bits) & bit]
        found = [FoundDevice(kind, "indi", address, name, name) for kind in kinds]
        main_roles += found[:1]
        further_roles += found[1:]
    if not main_roles:
        raise DeviceError(f"the server at {address} offers no INDI device that is of use here; check the port")
    return main_roles + further_roles


async def _alpaca_devices(clock: Clock, address: str) -> list[FoundDevice]:
    """Return the devices of the Alpaca server at `address`, timed by `clock`, or raise `DeviceError` if it has none."""
    address = url_address(address, alpaca.DEFAULT_PORT)
    links = {device_type: AlpacaLink(clock, address, device_type, 0, _TIMEOUT_S) for device_type in _ALPACA_TYPES}
    try:
        try:
            listed = await links["telescope"].configured_devices()
        except DeviceUnreachable:
            raise DeviceUnreachable(f"no Alpaca server answers at {address}; check that it runs there") from None
        except DeviceError:
            # Not every server has the management API, so device 0 of each type is asked for its name.
            listed = [(kind, 0, name) for kind, link in links.items() if (name := await _alpaca_name(link))]
    finally:
        for link in links.values():
            await link.release()

    usable = [(_ALPACA_TYPES[kind], number, name) for kind, number, name in sorted(listed) if kind in _ALPACA_TYPES]
    if not usable:
        raise DeviceError(f"the server at {address} offers no Alpaca device that is of use here; check the port")
    return [FoundDevice(kind, "alpaca", address, number, name) for kind, number, name in usable]


async def _alpaca_name(link: AlpacaLink) -> str | None:
    try:
        return await link.get("name", str) or "unnamed"
    except AlpacaErrorResponse:
        return None


def chosen_devices(found: Sequence[FoundDevice]) -> dict[DeviceKind, FoundDevice]:
    """Return the first of each kind that was `found`. A second INDI weather device serves as the safety monitor."""
    chosen: dict[DeviceKind, FoundDevice] = {}
    for device in found:
        chosen.setdefault(device.kind, device)
    stations = [own for own in found if (own.kind, own.driver) == ("weather", "indi") and own != chosen["weather"]]
    if stations:
        chosen.setdefault("safety_monitor", stations[0])
    return chosen


def with_devices(example: str, found: Sequence[FoundDevice]) -> str:
    """Return the text of the `example` configuration, with the devices that were `found` in its tables.

    Further devices of a kind are named in comments. A roof or a weather station that was not found is taken to be
    absent, since a simulated one must not stand in for it beside real equipment.
    """
    chosen = chosen_devices(found)
    lines_by_kind = {kind: ['driver = "none"'] for kind in ("roof", "weather")}
    for kind, device in chosen.items():
        lines = [f'driver = "{device.driver}"', f'address = "{device.address}"', _device_line(device)]
        others = [other for other in found if other.kind == kind and other not in chosen.values()]
        lines_by_kind[kind] = lines + [f"# {_device_line(other)}, at {other.address}" for other in others]

    def table_head(match: re.Match[str]) -> str:
        return "\n".join([f"[{match[1]}]", *lines_by_kind[match[1]]]) if match[1] in lines_by_kind else match[0]

    return re.sub(r"^\[(\w+)\]\ndriver = .*$", table_head, example, flags=re.MULTILINE)


def _device_line(device: FoundDevice) -> str:
    """Write the `device` key with its name in a comment. A JSON string is a TOML string too."""
    value, name = (
        json.dumps(own, ensure_ascii=False).replace("\x7f", "\\u007f") for own in (device.device, device.name)
    )
    return f"device = {value}   # {name if device.driver == 'alpaca' else 'its INDI name'}"
