"""Autofocus by a V-curve: the stars' half-flux diameter (HFD) on both sides of focus, and the hyperbola through it."""

import math
from typing import Any

import numpy as np

from drivers.axes import local_vectors
from drivers.protocols import Focuser, FocuserStatus
from observatory.config.devices import FocuserConfig
from observatory.control.chores.scheduler import Chore, ChoreFailed
from observatory.control.equipment import DevicePoller
from observatory.control.nights import Nights
from observatory.control.tracking import Tracking
from observatory.store.state import get_state, put_state
from pipeline.detect.half_flux import half_flux_diameter_px
from skymodel.arrays import Array

_STATE_KEY = "focus"
# A sweep has this many points on each side of its centre, to sample both arms of the curve.
_POINTS_EACH_SIDE = 4
# A sweep whose minimum has fewer points than this on either side is repeated around that minimum, a few times at most.
_MIN_POINTS_BESIDE_MINIMUM = 2
_MAX_SWEEPS = 4
# The fit has three parameters, and needs some points to spare.
_MIN_POINTS = 5
# Both ends of a sweep must exceed its smallest HFD by this factor, or the curve could be changes of seeing alone.
_MIN_HFD_GROWTH = 1.15
# The HFD at the fitted focus may exceed the sweep's smallest by this factor, which allows for changes of seeing.
_MAX_FINAL_HFD_RATIO = 1.25
# An allowance for moving the focuser, reading out and measuring, at each point.
_OVERHEAD_PER_FRAME_S = 5
# The field's azimuth and elevation: high, and moving away from the meridian.
_FIELD_DEG = (270.0, 65.0)


class Autofocus(Chore):
    """Focuses at the start, and again after a set time or change of temperature.

    Args:
        config: The `[focuser]` table.
        rig: The telescope, the camera and the store.
        focuser: The focuser's poller, whose reading gives the temperature too.
        nights: Says whether it is dark enough.
    """

    name = "focus"

    def __init__(
        self, config: FocuserConfig, rig: Tracking, focuser: DevicePoller[Focuser, FocuserStatus], nights: Nights
    ) -> None:
        self._config = config
        self._rig = rig
        self._focuser = focuser
        self._nights = nights
        # One sweep with its centre, and the frame that checks the result.
        frames = 2 * _POINTS_EACH_SIDE + 2
        self.min_duration_s = rig.telescope.limits.slew_s(180.0) + frames * (config.exposure_s + _OVERHEAD_PER_FRAME_S)
        self._focused_tai_s = -math.inf
        self._focused_at_c = math.nan
        stored = rig.store.database.read(lambda session: get_state(session, _STATE_KEY))
        self._fallback_position: int | None = stored.get("go_back_to")

    def is_due(self) -> bool:
        """Whether it is dark, the focuser answers, and `every_c` or `every_h` has been exceeded."""
        if self._focuser.reading is None or self._focuser.fault or not self._nights.is_dark():
            return False
        temperature_c = self._focuser.reading.temperature_c
        # The comparison is false while the temperature of the last focus is NaN.
        has_drifted = temperature_c is not None and abs(temperature_c - self._focused_at_c) > self._config.every_c
        return has_drifted or self._rig.clock.now_tai_s() - self._focused_tai_s > 3600 * self._config.every_h

    async def run(self) -> dict[str, Any]:
        """Sweep until the minimum is bracketed, move to the fitted focus, and check it with one more frame."""
        await self._rig.telescope.slew(self._rig.telescope.direction(local_vectors(*_FIELD_DEG)))
        centre = (await self._focuser.read()).position
        await self._set_fallback(centre)

        for _ in range(_MAX_SWEEPS):
            positions, hfds_px = await self._sweep(centre)
            sharpest = hfds_px.argmin()
            centre = int(positions[sharpest])
            if _MIN_POINTS_BESIDE_MINIMUM <= sharpest < len(hfds_px) - _MIN_POINTS_BESIDE_MINIMUM:
                break
        else:
            raise ChoreFailed("the stars were smallest at the end of every sweep; focus by hand, or raise focuser.step")

        best = best_position(positions, hfds_px)
        await self._approach(best)
        hfd_px = await self._measure_hfd_px()
        if hfd_px is None or hfd_px > _MAX_FINAL_HFD_RATIO * hfds_px.min():
            raise ChoreFailed("the stars were not sharp at the fitted focus; focuser.backlash may be too small")
        await self._set_fallback(None)

        temperature_c = (await self._focuser.read()).temperature_c
        self._focused_tai_s = self._rig.clock.now_tai_s()
        self._focused_at_c = math.nan if temperature_c is None else temperature_c
        return {"position": best, "half_flux_diameter_px": hfd_px, "temperature_c": temperature_c}

    async def recover(self) -> None:
        """Return the focuser to where it was before a run that did not finish."""
        if self._fallback_position is not None and not self._focuser.fault:
            await self._approach(self._fallback_position)
            await self._set_fallback(None)

    async def _set_fallback(self, position: int | None) -> None:
        """Store the position to return to, since a kill during a sweep would leave the telescope out of focus."""
        self._fallback_position = position
        await self._rig.store.write(lambda session: put_state(session, _STATE_KEY, {"go_back_to": position}))

    async def _sweep(self, centre: int) -> tuple[Array, Array]:
        """The rising positions around `centre` at which stars were measured, and their HFDs in pixels."""
        positions = centre + self._config.step * np.arange(-_POINTS_EACH_SIDE, _POINTS_EACH_SIDE + 1)
        is_within_travel = (positions >= 0) & (positions <= self._focuser.device.max_position)
        hfds_px = {}
        for position in positions[is_within_travel].tolist():
            await self._approach(position)
            hfd_px = await self._measure_hfd_px()
            if hfd_px:
                hfds_px[position] = hfd_px
        if len(hfds_px) < _MIN_POINTS:
            raise ChoreFailed("too few stars were seen")
        return np.array(list(hfds_px)), np.array(list(hfds_px.values()))

    async def _approach(self, position: int) -> None:
        """Move to `position` from below, so that the backlash is always taken up on the same side."""
        status = await self._focuser.read()
        if position <= status.position:
            await self._focuser.device.move(max(position - self._config.backlash, 0))
        await self._focuser.device.move(position)

    async def _measure_hfd_px(self) -> float | None:
        exposure = await self._rig.imaging.expose(self._config.exposure_s)
        saturation_adu = self._rig.imaging.sensor.saturation_adu
        return await self._rig.clock.offload(lambda: half_flux_diameter_px(exposure.pixels, saturation_adu))


def best_position(positions: Array, hfds_px: Array) -> int:
    """The focuser position at the vertex of the V-curve.

    Seeing and defocus add in quadrature, so the HFD is a hyperbola in the position, and its square is a parabola.

    Args:
        positions: Focuser positions in rising order, shape (n,).
        hfds_px: The half-flux diameter at each, shape (n,).

    Raises:
        ChoreFailed: The curve is too flat, or has no minimum within the sweep.
    """
    if min(hfds_px[0], hfds_px[-1]) < _MIN_HFD_GROWTH * hfds_px.min():
        raise ChoreFailed("the stars hardly changed across the sweep; raise focuser.step")
    middle = positions.mean()
    # The weights give every point the same relative error.
    quadratic, linear, _ = np.polyfit(positions - middle, hfds_px**2, 2, w=hfds_px**-2)
    if quadratic > 0:
        vertex = middle - linear / (2 * quadratic)
        if positions[0] < vertex < positions[-1]:
            return round(float(vertex))
    raise ChoreFailed("the stars' sizes have no clear least value")
