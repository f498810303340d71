"""The devices' part of `/status`. What has not been heard yet is None."""

from typing import Any

from observatory.config.file import Config
from observatory.control.equipment import Equipment
from skymodel.time.utc import format_utc


def device_status(config: Config, equipment: Equipment) -> dict[str, dict[str, Any]]:
    devices: dict[str, dict[str, Any]] = {
        name: {"driver": table.driver, "fault": None} for name, table in config.device_tables.items()
    }
    for watch in equipment.watches:
        devices.setdefault(watch.name, {"driver": "ntp"})["fault"] = watch.fault

    mount = equipment.mount.reading
    limits = equipment.mount.device.limits
    place = config.location.azimuth_elevation_deg(mount.direction.vector, mount.tai_s) if mount else None
    devices["mount"] |= {
        "state": mount and mount.state,
        "ra_deg": mount and mount.direction.ra_deg,
        "dec_deg": mount and mount.direction.dec_deg,
        "azimuth_deg": place and float(place[0]),
        "elevation_deg": place and float(place[1]),
        "geometry": limits.geometry,
        "tracking": limits.tracking,
    }
    devices["camera"] |= {"name": equipment.camera.device.sensor.name, "temperature_c": equipment.camera.reading}
    devices["roof"]["state"] = equipment.roof and equipment.roof.reading
    for name, station in (("weather", equipment.weather), ("safety_monitor", equipment.safety_monitor)):
        reading = station.reading if station else None
        devices[name] |= {"time": reading and format_utc(reading.tai_s), "hazard": reading and reading.hazard}
        devices[name]["cloud_cover"] = reading and reading.cloud_cover
    focus = equipment.focuser.reading if equipment.focuser else None
    devices["focuser"] |= {"position": focus and focus.position, "temperature_c": focus and focus.temperature_c}
    devices["filter_wheel"]["filter"] = equipment.filter_wheel and equipment.filter_wheel.reading
    for source in (equipment.gps, equipment.time_server):
        if source:
            devices[source.name]["clock_offset_s"] = source.reading and source.reading.clock_offset_s
    return devices
