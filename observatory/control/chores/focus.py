"""Autofocus: the stars' size on both sides of focus, and the hyperbola through it."""

import math
from typing import Any

import numpy as np

from drivers.axes import local_vectors
from drivers.protocols import Focuser, FocuserStatus
from observatory.config.devices import FocuserConfig
from observatory.control.chores.roster import Chore, ChoreFailed
from observatory.control.equipment import Watch
from observatory.control.nights import Nights
from observatory.control.tracking import Tracking
from observatory.store.state import recall, remember
from pipeline.detect.half_flux import half_flux_diameter_px
from skymodel.arrays import Array

_SUBJECT = "focus"
_EACH_SIDE = 4
_MOST_SWEEPS = 4
_FEWEST_POINTS = 5
_LEAST_GROWTH = 1.15
_WORSE_SHARE = 1.25
_FIELD_DEG = (270.0, 65.0)  # high, and moving away from the meridian


class Autofocus(Chore):
    name = "focus"

    def __init__(
        self, config: FocuserConfig, rig: Tracking, watch: Watch[Focuser, FocuserStatus], nights: Nights
    ) -> None:
        self._config = config
        self._rig = rig
        self._watch = watch
        self._nights = nights
        self.needs_s = rig.telescope.limits.slew_s(180.0) + (2 * _EACH_SIDE + 2) * (config.exposure_s + 5)
        self._done_tai_s = -math.inf
        self._done_at_c = math.nan
        self._go_back_to: int | None = rig.store.database.read(lambda s: recall(s, _SUBJECT)).get("go_back_to")

    def is_due(self) -> bool:
        if self._watch.reading is None or self._watch.fault or not self._nights.is_dark():
            return False
        now_c = self._watch.reading.temperature_c
        has_cooled = now_c is not None and abs(now_c - self._done_at_c) > self._config.every_c
        return has_cooled or self._rig.clock.now_tai_s() - self._done_tai_s > 3600 * self._config.every_h

    async def run(self) -> dict[str, Any]:
        await self._rig.telescope.slew(self._rig.telescope.direction(local_vectors(*_FIELD_DEG)))
        centre = (await self._watch.read()).position
        await self._mark(centre)
        for _ in range(_MOST_SWEEPS):
            positions, sizes_px = await self._sweep(centre)
            centre = int(positions[sizes_px.argmin()])
            if 1 < sizes_px.argmin() < len(sizes_px) - 2:
                break
        else:
            raise ChoreFailed("the stars were smallest at the end of every sweep; focus by hand, or raise focuser.step")
        best = best_position(positions, sizes_px)
        await self._approach(best)
        size_px = await self._size_px()
        if size_px is None or size_px > _WORSE_SHARE * sizes_px.min():
            raise ChoreFailed("the stars were not sharp at the fitted focus; focuser.backlash may be too small")
        await self._mark(None)
        temperature_c = (await self._watch.read()).temperature_c
        self._done_tai_s = self._rig.clock.now_tai_s()
        self._done_at_c = math.nan if temperature_c is None else temperature_c
        return {"position": best, "half_flux_diameter_px": size_px, "temperature_c": temperature_c}

    async def tidy(self) -> None:
        if self._go_back_to is not None and not self._watch.fault:
            await self._approach(self._go_back_to)
            await self._mark(None)

    async def _mark(self, go_back_to: int | None) -> None:
        """Stored, as a kill in the middle of a sweep would leave the telescope out of focus."""
        self._go_back_to = go_back_to
        await self._rig.store.write(lambda session: remember(session, _SUBJECT, {"go_back_to": go_back_to}))

    async def _sweep(self, centre: int) -> tuple[Array, Array]:
        wanted = centre + self._config.step * np.arange(-_EACH_SIDE, _EACH_SIDE + 1)
        measured = {}
        for position in wanted[(wanted >= 0) & (wanted <= self._watch.device.max_position)].tolist():
            await self._approach(position)
            if size_px := await self._size_px():
                measured[position] = size_px
        if len(measured) < _FEWEST_POINTS:
            raise ChoreFailed("too few stars were seen")
        return np.array(list(measured)), np.array(list(measured.values()))

    async def _approach(self, position: int) -> None:
        """Always from below, so that the play in the gears is taken up on the same side."""
        if position <= (await self._watch.read()).position:
            await self._watch.device.move(max(position - self._config.backlash, 0))
        await self._watch.device.move(position)

    async def _size_px(self) -> float | None:
        exposure = await self._rig.imaging.expose(self._config.exposure_s)
        saturation_adu = self._rig.imaging.sensor.saturation_adu
        return await self._rig.clock.offload(lambda: half_flux_diameter_px(exposure.pixels, saturation_adu))


def best_position(positions: Array, sizes_px: Array) -> int:
    """Seeing and defocus add in quadrature, so the square of the size is a parabola."""
    if min(sizes_px[0], sizes_px[-1]) < _LEAST_GROWTH * sizes_px.min():
        raise ChoreFailed("the stars hardly changed across the sweep; raise focuser.step")
    middle = positions.mean()
    curve, slope, _ = np.polyfit(positions - middle, sizes_px**2, 2, w=sizes_px**-2)
    if curve <= 0 or not positions[0] < middle - slope / (2 * curve) < positions[-1]:
        raise ChoreFailed("the stars' sizes have no clear least value")
    return round(float(middle - slope / (2 * curve)))
