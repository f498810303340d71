"""A pointing run: a first pointing model from star fields spread over the sky. Every track adds to it afterwards."""

from typing import Any

import numpy as np

from drivers.axes import local_vectors
from drivers.protocols import Exposure
from observatory.control.chores.scheduler import Chore, ChoreFailed
from observatory.control.nights import Nights
from observatory.control.pointing import Pose
from observatory.control.tracking import Tracking
from observatory.planning.windows import horizon_deg
from pipeline.frames.frame import Frame, FrameInfo
from pipeline.reduce.reduction import Reduction, reduce_frame
from pipeline.reduce.settings import Settings
from skymodel.arrays import Array
from skymodel.errors import RavenwatchError
from skymodel.sky.directions import Direction, SkyRate

# Long enough to show stars to solve by, and short beside the slew.
_EXPOSURE_S = 2.0
# An allowance for reading out and solving each frame.
_OVERHEAD_PER_FIELD_S = 5
# A run resumes where it was cut off, so it is worth beginning with time for only a few fields.
_MIN_FIELDS_PER_RUN = 3
# The time that a simulated clock lets pass for one reduction.
_NOMINAL_REDUCTION_S = 1.0

# Steps of the golden angle spread any number of fields evenly in azimuth.
_GOLDEN_ANGLE_DEG = 137.508
# Fields keep away from the zenith and the mount's pole, where the axes turn fastest and the model is singular, and from
# the horizon and a German mount's meridian, where the pointing error could carry it past a limit.
_MAX_ELEVATION_DEG = 78.0
_POLE_MARGIN_DEG = 12.0
_HORIZON_MARGIN_DEG = 5
_MERIDIAN_MARGIN_DEG = 5

# A run gives up after this many failures plus half the fields that it wants. A skipped field costs no time, but counts
# a little, so that the run ends even if every field is skipped.
_SPARE_FAILURES = 3
_FAILURES_PER_SKIPPED_FIELD = 0.2


class PointingRun(Chore):
    """Solves star fields until the pointing model has enough samples.

    Args:
        fields: How many samples the model should have.
        rig: The telescope, the camera and the pointing model.
        settings: How frames are reduced.
        nights: Says whether it is dark enough.
    """

    name = "pointing"

    def __init__(self, fields: int, rig: Tracking, settings: Settings, nights: Nights) -> None:
        self._fields = fields
        self._rig = rig
        self._settings = settings
        self._nights = nights
        field_s = rig.telescope.limits.slew_s(90.0) + _EXPOSURE_S + _OVERHEAD_PER_FIELD_S
        self.min_duration_s = _MIN_FIELDS_PER_RUN * field_s
        self._field_number = len(rig.pointing.model.samples)

    def is_due(self) -> bool:
        """Whether it is dark and the model is short of samples, as it also is after it has started over."""
        return len(self._rig.pointing.model.samples) < self._fields and self._nights.is_dark()

    async def run(self) -> dict[str, Any]:
        """Visit further fields of the sequence, and report the model."""
        pointing = self._rig.pointing
        failures = 0.0
        while self.is_due():
            self._field_number += 1
            field = self._field(self._field_number)
            if field is None:
                failures += _FAILURES_PER_SKIPPED_FIELD
            else:
                pose, reduction = await solve_field(self._rig, self._settings, field)
                samples_before = len(pointing.model.samples)
                if reduction and reduction.plate:
                    await pointing.add_solution(pose, reduction.plate.centre)
                if len(pointing.model.samples) <= samples_before:
                    failures += 1
            if failures > _SPARE_FAILURES + self._fields / 2:
                raise ChoreFailed("too many fields could not be solved")
        return pointing.model.to_json(self._rig.telescope.axes)

    def _field(self, number: int) -> Array | None:
        """A field of the sequence as a local vector, or None where the mount should not go.

        The sequence has low discrepancy, so it covers the sky evenly however early it stops.
        """
        telescope = self._rig.telescope
        azimuth_deg = number * _GOLDEN_ANGLE_DEG % 360
        skyline_deg = float(horizon_deg(self._rig.observing, azimuth_deg))
        min_elevation_deg = max(skyline_deg, telescope.limits.min_elevation_deg) + _HORIZON_MARGIN_DEG
        # Multiples of the square root of 2 spread the sine of the elevation evenly, which gives equal areas.
        sine_range = np.sin(np.radians([min_elevation_deg, _MAX_ELEVATION_DEG]))
        sine = np.interp(number * 2**0.5 % 1, [0, 1], sine_range)
        local = local_vectors(azimuth_deg, np.degrees(np.arcsin(sine)))

        axes = telescope.axes
        if axes.geometry == "german" and axes.past_meridian_deg(local, axes.side(local)) > -_MERIDIAN_MARGIN_DEG:
            return None
        if local @ axes.pole > np.cos(np.radians(_POLE_MARGIN_DEG)):
            return None
        return local


async def solve_field(rig: Tracking, settings: Settings, local: Array) -> tuple[Pose, Reduction | None]:
    """Slew to a star field by the current pointing model, take a frame and reduce it. The frame is not kept.

    Args:
        rig: The telescope, the camera and the pointing model.
        settings: How the frame is reduced.
        local: The field as a local vector, shape (3,).

    Returns:
        The mount's own account of the exposure, and the reduction, or None if that failed. A reduction may still lack a
        plate solution.
    """
    telescope = rig.telescope
    wanted = telescope.direction(local)
    await telescope.slew(telescope.direction(rig.pointing.model.believed(telescope.axes, local)))
    exposure = await rig.imaging.expose(_EXPOSURE_S)
    return await still_pose(rig, exposure), await reduce_exposure(rig, settings, exposure, wanted)


async def still_pose(rig: Tracking, exposure: Exposure) -> Pose:
    """Return the `rig`'s mount's own account of an `exposure` that it has just taken while following the stars."""
    status = await rig.telescope.poller.read()
    return Pose(exposure.start_tai_s + exposure.duration_s / 2, status.direction, SkyRate(), rig.telescope.side)


async def reduce_exposure(rig: Tracking, settings: Settings, exposure: Exposure, wanted: Direction) -> Reduction | None:
    """Reduce an `exposure` by the `rig` under `settings`, of a field near `wanted`. Return None if that fails."""
    sensor = rig.imaging.sensor
    height_px, width_px = exposure.pixels.shape
    info = FrameInfo(
        name="pointing",
        width_px=width_px,
        height_px=height_px,
        tai_s=exposure.start_tai_s + exposure.duration_s / 2,
        exposure_s=exposure.duration_s,
        hints=(wanted,),
        scale_arcsec_px=rig.imaging.scale_arcsec_px,
        saturation_adu=sensor.saturation_adu,
        is_bayer=sensor.bayer_pattern is not None,
    )

    def reduce() -> Reduction:
        return reduce_frame(Frame(info, exposure.pixels.astype(np.float32)), settings)

    try:
        return await rig.clock.offload(reduce, nominal_s=_NOMINAL_REDUCTION_S)
    except (RavenwatchError, ArithmeticError, ValueError):
        return None
