"""The site from the GPS receiver, where there is one."""

import logging
from dataclasses import asdict

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from observatory.config.file import Config, SiteConfig
from observatory.config.wiring import build_devices
from observatory.control.equipment import Equipment

_WAIT_S = 10.0  # no longer, as the roof may be open
_log = logging.getLogger(__name__)


async def located(config: Config, clock: Clock) -> Config:
    """Without a fix, `[site]` stands."""
    if not config.gps.is_real:
        return config
    gps = Equipment(config, clock, build_devices(config, clock)).gps
    assert gps is not None
    try:
        async with clock.timeout(_WAIT_S):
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
