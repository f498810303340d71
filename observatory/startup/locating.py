"""Taking the site's position from the GPS receiver at start-up, where there is one."""

import logging
from dataclasses import asdict

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from observatory.config.file import Config, SiteConfig
from observatory.config.wiring import build_devices
from observatory.control.equipment import Equipment

# The wait is short, because the roof may be open, and nothing supervises it yet.
_FIX_TIMEOUT_S = 10.0
_log = logging.getLogger(__name__)


async def with_gps_site(config: Config, clock: Clock) -> Config:
    """`config` with the GPS's position as its site, or unchanged if there is no real GPS or it gives no fix in time."""
    if not config.gps.is_real:
        return config
    gps = Equipment(config, clock, build_devices(config, clock)).gps
    assert gps is not None
    try:
        async with clock.timeout(_FIX_TIMEOUT_S):
            site = (await gps.read()).site
    except (DeviceError, TimeoutError):
        site = None
    finally:
        await gps.device.release()

    if site is None:
        _log.warning("The GPS gives no site (%s), so [site] is used", gps.fault or "it has no fix")
        return config
    _log.info("The site is %s, by GPS", site)
    return config.model_copy(update={"site": SiteConfig(**asdict(site))})
