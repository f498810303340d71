"""One observation: slew ahead of the object, then follow it, frame after frame."""

from dataclasses import dataclass
from itertools import count

import numpy as np

from drivers.clock.protocol import Clock
from drivers.protocols import Devices
from observatory.config import ObservingConfig
from observatory.control.archive import Archive
from observatory.planning.night_plan import Slot
from observatory.store.store import Store
from skymodel.elements.propagation import Propagator
from skymodel.radiometry import plate_scale_arcsec_px
from skymodel.sky.directions import Direction, SkyRate
from skymodel.visibility.view import view_from

_SHORTEST_EXPOSURE_S = 0.01
_DEFAULT_CADENCE_S = 1.5
_CATCH_UP_S = 0.1
# An even cadence cannot tell a spin from its aliases, so each pause is lengthened by a different amount.
_DITHER_SHARE, _GOLDEN_RATIO = 0.2, 0.6180339887


@dataclass(frozen=True)
class Tracking:
    clock: Clock
    store: Store
    devices: Devices
    archive: Archive
    observing: ObservingConfig

    async def observe(self, slot: Slot) -> None:
        mount, request, propagator = self.devices.mount, slot.task.request, Propagator(slot.elements)
        due_tai_s = max(slot.span.start_tai_s, self.clock.now_tai_s() + mount.limits.slew_s(180.0))
        await mount.slew(self._predict(propagator, due_tai_s, 1.0)[0])
        await self.clock.sleep(due_tai_s - 2 * _CATCH_UP_S - self.clock.now_tai_s())
        for number in count():
            start_tai_s = max(due_tai_s, self.clock.now_tai_s() + _CATCH_UP_S)
            exposure_s = request.exposure_s or self._exposure_s(self._predict(propagator, start_tai_s, 1.0)[1])
            if number and start_tai_s + exposure_s > slot.span.end_tai_s:
                break
            await self._take_frame(slot, start_tai_s, exposure_s, *self._predict(propagator, start_tai_s, exposure_s))
            cadence_s = max(
                request.cadence_s or _DEFAULT_CADENCE_S, exposure_s + self.devices.camera.sensor.readout_s + _CATCH_UP_S
            )
            due_tai_s = start_tai_s + cadence_s * (1 + _DITHER_SHARE * (number**2 * _GOLDEN_RATIO % 1))
        await mount.follow(SkyRate())

    async def _take_frame(
        self, slot: Slot, start_tai_s: float, exposure_s: float, direction: Direction, rate: SkyRate
    ) -> None:
        mount = self.devices.mount
        # The pause before a frame is spent getting to where the object will be when the shutter opens.
        lead_s = max(start_tai_s - self.clock.now_tai_s(), _CATCH_UP_S)
        await mount.follow(self._limited((await mount.status()).direction.rate_toward(direction, lead_s)))
        await self.clock.sleep(start_tai_s - self.clock.now_tai_s())
        rate = self._limited(rate)
        await mount.follow(rate)
        pointing = Direction.of((await mount.status()).direction.moved(rate, exposure_s / 2))
        exposure = await self.devices.camera.expose(exposure_s)
        await self.store.write(lambda session: self.archive.save(session, slot.task, exposure, pointing, rate))

    def _predict(self, propagator: Propagator, tai_s: float, over_s: float) -> tuple[Direction, SkyRate]:
        now, then = map(
            Direction.of, view_from(self.archive.site, propagator, [tai_s, tai_s + over_s]).astrometric_direction
        )
        return now, now.rate_toward(then, over_s)

    def _exposure_s(self, rate: SkyRate) -> float:
        """Long enough that the stars are plainly trails and the target plainly is not."""
        scale_arcsec_px = plate_scale_arcsec_px(self.archive.sensor.pixel_um, self.archive.telescope.focal_length_mm)
        trailing_s = self.observing.star_trail_px * scale_arcsec_px / max(rate.speed_arcsec_s, 1e-6)
        return round(float(np.clip(trailing_s, _SHORTEST_EXPOSURE_S, self.observing.max_exposure_s)), 3)

    def _limited(self, rate: SkyRate) -> SkyRate:
        share = min(
            1.0, 0.999 * 3600 * self.devices.mount.limits.max_tracking_rate_deg_s / max(rate.speed_arcsec_s, 1e-6)
        )
        return SkyRate(share * rate.east_arcsec_s, share * rate.north_arcsec_s)
