"""The worst delay from the first drop of rain to a closing roof, from how often each weather device really measures."""

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.protocols import Weather, WeatherReading
from observatory.config.file import Config
from observatory.control.equipment import DevicePoller, Equipment
from observatory.control.freshness import UpdatePeriod
from observatory.doctor.finding import Finding

# A device is watched for this long at most, which is enough to see it measure several times if it is quick.
_WATCH_S = 8.0
_SAMPLE_PERIOD_S = 0.1
# A device that is slower than this deserves a warning.
_MAX_NOTICE_S = 10.0
# The longest slew to a park position turns one axis by this angle. The mount is first stopped, and read.
_PARK_TURN_DEG = 180.0
_STOP_S = 2.0


async def check_rain_delay(config: Config, clock: Clock, equipment: Equipment) -> list[Finding]:
    """Return a finding with that delay, or none if there is no weather device that answers.

    Args:
        config: Gives the age at which a reading is stale, which bounds the delay of a slow device.
        clock: The observatory's clock.
        equipment: The devices, which must have connected. Their pollers need not be running.
    """
    delays_s = {}
    for station in filter(None, (equipment.weather, equipment.safety_monitor)):
        try:
            period_s = await _update_period_s(clock, station) if config.device_tables[station.name].is_real else 0.0
        except DeviceError:
            continue  # it has a finding of its own
        delays_s[station.label] = period_s
    if not delays_s:
        return []

    # Rain may be seen by only one of them, so the slowest counts.
    slow = [label for label, period_s in delays_s.items() if period_s is None]
    poll_s = max(station.period_s for station in (equipment.weather, equipment.safety_monitor) if station)
    notice_s = poll_s + max(config.weather.stale_after_s if own is None else own for own in delays_s.values())
    detail = f"rain is known within {notice_s:.1f} s of a sensor showing it"
    if equipment.roof_can_hit_telescope:
        closing_s = notice_s + _STOP_S + equipment.mount.device.limits.slew_s(_PARK_TURN_DEG)
        detail += f", and the roof starts to close within {closing_s:.0f} s, once the mount has parked"
    elif equipment.roof:
        detail += ", and the roof then starts to close"
    if notice_s <= _MAX_NOTICE_S:
        return [Finding("rain", "ok", detail)]
    if slow:
        detail += f"; the {' and the '.join(slow)} was not seen to measure regularly in {_WATCH_S:.0f} s"
    return [Finding("rain", "warning", detail, "make it measure more often, or add a rain switch as [safety_monitor]")]


async def _update_period_s(clock: Clock, station: DevicePoller[Weather, WeatherReading]) -> float | None:
    """The longest interval seen between the station's measurements, or None if too few were seen."""
    updates = UpdatePeriod()
    deadline_tai_s = clock.now_tai_s() + _WATCH_S
    while updates.period_s is None and clock.now_tai_s() < deadline_tai_s:
        reading = await station.device.read()
        updates.add(reading.tai_s, clock.now_tai_s())
        await clock.sleep(_SAMPLE_PERIOD_S)
    return None if updates.period_s is None else updates.longest_s
