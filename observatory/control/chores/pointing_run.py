"""A first pointing model, from star fields spread over the sky. Every track adds to it afterwards."""

from typing import Any

import numpy as np

from drivers.axes import local_vectors
from observatory.control.chores.roster import Chore, ChoreFailed
from observatory.control.nights import Nights
from observatory.control.pointing import Pose
from observatory.control.tracking import Tracking
from observatory.planning.windows import horizon_deg
from pipeline.frames.frame import Frame, FrameInfo
from pipeline.reduce.reduction import Reduction, reduce_frame
from pipeline.reduce.settings import Settings
from skymodel.arrays import Array
from skymodel.errors import RavenwatchError
from skymodel.sky.directions import SkyRate

_EXPOSURE_S = 2.0
_GOLDEN_ANGLE_DEG = 137.508
_HIGHEST_DEG = 78.0
_CLEAR_OF_POLE_DEG = 12.0


class PointingRun(Chore):
    name = "pointing"

    def __init__(self, fields: int, rig: Tracking, settings: Settings, nights: Nights) -> None:
        self._fields = fields
        self._rig = rig
        self._settings = settings
        self._nights = nights
        self.needs_s = 3 * (rig.telescope.limits.slew_s(90.0) + _EXPOSURE_S + 5)  # it goes on from where it was cut off
        self._visited = len(rig.pointing.model.samples)

    def is_due(self) -> bool:
        return len(self._rig.pointing.model.samples) < self._fields and self._nights.is_dark()

    async def run(self) -> dict[str, Any]:
        failures = 0.0
        while self.is_due():
            self._visited += 1
            if (field := self._field(self._visited)) is None:
                failures += 0.2
            else:
                pose, reduction = await solve_field(self._rig, self._settings, field)
                before = len(self._rig.pointing.model.samples)
                if reduction and reduction.plate:
                    await self._rig.pointing.learn(pose, reduction.plate.centre)
                failures += len(self._rig.pointing.model.samples) <= before
            if failures > 3 + self._fields / 2:
                raise ChoreFailed("too many fields could not be solved")
        return self._rig.pointing.model.to_json(self._rig.telescope.axes)

    def _field(self, number: int) -> Array | None:
        """A spiral that is even however early it stops, without the places where the mount is awkward."""
        telescope = self._rig.telescope
        azimuth_deg = number * _GOLDEN_ANGLE_DEG % 360
        lowest_deg = max(float(horizon_deg(self._rig.observing, azimuth_deg)), telescope.limits.min_elevation_deg) + 5
        sines = np.sin(np.radians([lowest_deg, _HIGHEST_DEG]))
        local = local_vectors(azimuth_deg, np.degrees(np.arcsin(np.interp(number * 2**0.5 % 1, [0, 1], sines))))
        axes = telescope.axes
        is_by_meridian = axes.geometry == "german" and axes.past_meridian_deg(local, axes.side(local)) > -5
        return None if is_by_meridian or local @ axes.pole > np.cos(np.radians(_CLEAR_OF_POLE_DEG)) else local


async def solve_field(rig: Tracking, settings: Settings, local: Array) -> tuple[Pose, Reduction | None]:
    """Point there by the model so far, and see where that is. The frame is not kept."""
    telescope = rig.telescope
    sensor = rig.imaging.sensor
    wanted = telescope.direction(local)
    await telescope.slew(telescope.direction(rig.pointing.model.believed(telescope.axes, local)))
    exposure = await rig.imaging.expose(_EXPOSURE_S)
    tai_s = exposure.start_tai_s + exposure.duration_s / 2
    pose = Pose(tai_s, (await telescope.watch.read()).direction, SkyRate(), telescope.side)
    height_px, width_px = exposure.pixels.shape
    info = FrameInfo(
        name="pointing",
        width_px=width_px,
        height_px=height_px,
        tai_s=tai_s,
        exposure_s=exposure.duration_s,
        hints=(wanted,),
        scale_arcsec_px=rig.imaging.scale_arcsec_px,
        saturation_adu=sensor.saturation_adu,
        is_bayer=sensor.bayer_pattern is not None,
    )
    try:
        return pose, await rig.clock.offload(
            lambda: reduce_frame(Frame(info, exposure.pixels.astype(np.float32)), settings), nominal_s=1.0
        )
    except (RavenwatchError, ArithmeticError, ValueError):
        return pose, None
