"""The motion test of `doctor --move`: open, point, solve, follow, park and close.

It is run as the only chore of an ordinary observatory, so the same supervisor and interlock guard it as guard a night.
"""

from typing import Any

from drivers.axes import local_vectors
from observatory.control.chores.pointing_run import solve_field
from observatory.control.chores.scheduler import Chore
from observatory.doctor.finding import Finding
from observatory.doctor.following import FollowingTrial
from observatory.runtime.race import race
from observatory.service.observatory import Observatory

# The field's azimuth and elevation: high, and moving away from the meridian.
_FIELD_DEG = (270.0, 60.0)
# A pointing error of more than this fraction of the field makes objects hard to acquire.
_MAX_ERROR_FRACTION = 0.25
# A plate scale that is off by more than this fraction shows that the focal length is wrong.
_SCALE_TOLERANCE = 0.02

# The devices get this long to report before the supervisor's verdict is taken seriously.
_START_UP_S = 5.0
_SAFETY_CHECK_S = 1.0


class MotionTrial(Chore):
    """The motion test.

    Args:
        observatory: An observatory that is not running yet. The test replaces all its chores.

    Attributes:
        findings: What has been found so far.
    """

    name = "trial"

    def __init__(self, observatory: Observatory) -> None:
        self._observatory = observatory
        self._rig = observatory.tracking
        self.findings: list[Finding] = []
        self._is_due = True
        observatory.chore_scheduler.chores[:] = [self]

    def is_due(self) -> bool:
        """It is due once."""
        return self._is_due

    async def run(self) -> dict[str, Any]:
        """Test the pointing, and then the ways of following."""
        self._is_due = False
        await self._test_pointing()
        self.findings += await FollowingTrial(self._rig).run()
        return {}

    async def wait_for_outcome(self) -> None:
        """Return once the test is over, or it is plain that it cannot be done."""
        await race(self._wait_for_report(), self._wait_until_prevented())

    async def _wait_for_report(self) -> None:
        with self._observatory.bus.subscribe("calibration") as events:
            await events.wait()
            report = events.take()[0].data
            if not report["done"]:
                self.findings.append(Finding("move", "fault", report["reason"], "put that right, and try again"))

    async def _wait_until_prevented(self) -> None:
        """Return on an alarm, or on any reason to stay closed but that a device has yet to report."""
        clock = self._observatory.clock
        alarms = self._observatory.alarms
        safety = self._observatory.safety
        await clock.sleep(_START_UP_S)
        while not alarms.standing and all("report yet" in reason for reason in safety.reasons):
            await clock.sleep(_SAFETY_CHECK_S)

        messages = [alarm["message"] for alarm in alarms.standing.values()]
        if messages:
            self.findings.append(Finding("move", "fault", "; ".join(messages), "put that right, and try again"))
        else:
            detail = f"it is not safe to open: {', '.join(safety.reasons)}"
            self.findings.append(Finding("move", "warning", detail, "try again on a clear night"))

    async def _test_pointing(self) -> None:
        """Solve one field, and report the pointing error and a plate scale that differs from the nominal one."""
        imaging = self._rig.imaging
        pose, reduction = await solve_field(self._rig, self._observatory.settings, local_vectors(*_FIELD_DEG))
        if reduction is None or reduction.plate is None:
            note = reduction.solved.note if reduction else None
            cause = note or "it could not be measured"
            fix = "take off the lens cap, focus, and check telescope.focal_length_mm"
            self.findings.append(Finding("pointing", "fault", f"the frame was not solved: {cause}", fix))
            return

        plate = reduction.plate
        error_arcmin = 60 * pose.direction.separation_deg(plate.centre)
        fwhm_px = reduction.shape.fwhm_px
        detail = f"the field is {error_arcmin:.1f}' from where the mount believes; stars are {fwhm_px:.1f} px"
        if 60 * error_arcmin < _MAX_ERROR_FRACTION * imaging.field_arcsec:
            self.findings.append(Finding("pointing", "ok", detail))
        else:
            fix = "check mount.coordinates and the mount's alignment, or set calibration.pointing_fields = 12"
            self.findings.append(Finding("pointing", "warning", detail, fix))

        scale_ratio = imaging.scale_arcsec_px / plate.scale_arcsec_px
        if abs(scale_ratio - 1) > _SCALE_TOLERANCE:
            focal_length_mm = scale_ratio * self._observatory.config.telescope.focal_length_mm
            detail = f'the scale is {plate.scale_arcsec_px:.3f}" a pixel'
            fix = f"set telescope.focal_length_mm = {focal_length_mm:.0f}"
            self.findings.append(Finding("pointing", "warning", detail, fix))
