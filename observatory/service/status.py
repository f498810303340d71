"""The `devices` part of `/status`."""

from typing import Any

from observatory.config.file import Config
from observatory.control.equipment import Equipment
from skymodel.time.utc import format_utc


def device_status(config: Config, equipment: Equipment) -> dict[str, dict[str, Any]]:
    """Each device's driver, fault and last reading, by name. Whatever has not been reported yet is None.

    Args:
        config: Gives the drivers' names, and the site for the mount's azimuth and elevation.
        equipment: Gives the readings. No device is asked anything.
    """
    devices: dict[str, dict[str, Any]] = {
        name: {"driver": table.driver, "fault": None} for name, table in config.device_tables.items()
    }
    for poller in equipment.pollers:
        # Only the time server has no table in the configuration.
        entry = devices.setdefault(poller.name, {"driver": "ntp"})
        entry["fault"] = poller.fault

    devices["mount"] |= _mount_status(config, equipment)
    devices["camera"] |= {"name": equipment.camera.device.sensor.name, "temperature_c": equipment.camera.reading}
    devices["roof"]["state"] = equipment.roof.reading if equipment.roof else None

    for name, station in (("weather", equipment.weather), ("safety_monitor", equipment.safety_monitor)):
        weather = station.reading if station else None
        devices[name] |= {
            "time": format_utc(weather.tai_s) if weather else None,
            "hazard": weather.hazard if weather else None,
            "cloud_cover": weather.cloud_cover if weather else None,
        }

    focus = equipment.focuser.reading if equipment.focuser else None
    devices["focuser"] |= {
        "position": focus.position if focus else None,
        "temperature_c": focus.temperature_c if focus else None,
    }
    devices["filter_wheel"]["filter"] = equipment.filter_wheel.reading if equipment.filter_wheel else None

    for source in (equipment.gps, equipment.time_server):
        if source:
            devices[source.name]["clock_offset_s"] = source.reading.clock_offset_s if source.reading else None
    return devices


def _mount_status(config: Config, equipment: Equipment) -> dict[str, Any]:
    entry: dict[str, Any] = dict.fromkeys(("state", "ra_deg", "dec_deg", "azimuth_deg", "elevation_deg"))
    status = equipment.mount.reading
    if status:
        azimuth_deg, elevation_deg = config.location.azimuth_elevation_deg(status.direction.vector, status.tai_s)
        entry = {
            "state": status.state,
            "ra_deg": status.direction.ra_deg,
            "dec_deg": status.direction.dec_deg,
            "azimuth_deg": float(azimuth_deg),
            "elevation_deg": float(elevation_deg),
        }
    limits = equipment.mount.device.limits
    return entry | {"geometry": limits.geometry, "tracking": limits.tracking}
