"""`doctor --move`: open, point, solve, follow a rate, park and close, under the same supervisor as a night."""

from typing import Any

import numpy as np

from drivers.axes import local_vectors
from observatory.control.chores.pointing_run import solve_field
from observatory.control.chores.roster import Chore
from observatory.doctor.finding import Finding
from observatory.runtime.race import race
from observatory.service.observatory import Observatory
from skymodel.sky.directions import SkyRate

_FIELD_DEG = (270.0, 60.0)
_RATE = SkyRate(-100.0, 100.0)
_RATE_S = 3.0
_RATE_TOLERANCE = 0.2
_SCALE_TOLERANCE = 0.02
_HEAR_FROM_ALL_S = 5.0


class Trial(Chore):
    name = "trial"

    def __init__(self, observatory: Observatory) -> None:
        self._observatory = observatory
        self._rig = observatory.tracking
        self.findings: list[Finding] = []
        self._is_due = True
        observatory.roster.chores[:] = [self]

    def is_due(self) -> bool:
        return self._is_due

    async def run(self) -> dict[str, Any]:
        self._is_due = False
        await self._point()
        if self._rig.telescope.limits.tracking != "wait":
            await self._follow()
        return {}

    async def watch(self) -> None:
        """Return once it is over, or it is plain that it cannot be done."""
        observatory = self._observatory

        async def ended() -> None:
            with observatory.bus.subscribe("calibration") as news:
                await news.wait()
                if not (report := news.take()[0].data)["done"]:
                    self.findings.append(Finding("move", "fault", report["reason"], "put that right, and try again"))

        async def hindered() -> None:
            await observatory.clock.sleep(_HEAR_FROM_ALL_S)
            while not observatory.alarms.standing and all("report yet" in own for own in observatory.safety.reasons):
                await observatory.clock.sleep(1.0)
            if alarms := [alarm["message"] for alarm in observatory.alarms.standing.values()]:
                self.findings.append(Finding("move", "fault", "; ".join(alarms), "put that right, and try again"))
            else:
                detail = f"it is not safe to open: {', '.join(observatory.safety.reasons)}"
                self.findings.append(Finding("move", "warning", detail, "try again on a clear night"))

        await race(ended(), hindered())

    async def _point(self) -> None:
        pose, reduction = await solve_field(self._rig, self._observatory.settings, local_vectors(*_FIELD_DEG))
        if reduction is None or reduction.plate is None:
            cause = (reduction.solved.note if reduction else None) or "it could not be measured"
            fix = "take off the lens cap, focus, and check telescope.focal_length_mm"
            self.findings.append(Finding("pointing", "fault", f"the frame was not solved: {cause}", fix))
            return
        off_arcmin = 60 * pose.direction.separation_deg(reduction.plate.centre)
        plate = reduction.plate
        detail = (
            f"the field is {off_arcmin:.1f}' from where the mount believes; stars are {reduction.shape.fwhm_px:.1f} px"
        )
        if 60 * off_arcmin < self._rig.imaging.field_arcsec / 4:
            self.findings.append(Finding("pointing", "ok", detail))
        else:
            fix = "check mount.coordinates and the mount's alignment, or set calibration.pointing_fields = 12"
            self.findings.append(Finding("pointing", "warning", detail, fix))
        if abs((ratio := self._rig.imaging.scale_arcsec_px / plate.scale_arcsec_px) - 1) > _SCALE_TOLERANCE:
            fix = f"set telescope.focal_length_mm = {ratio * self._observatory.config.telescope.focal_length_mm:.0f}"
            self.findings.append(
                Finding("pointing", "warning", f'the scale is {plate.scale_arcsec_px:.3f}" a pixel', fix)
            )

    async def _follow(self) -> None:
        telescope = self._rig.telescope
        clock = self._rig.clock
        share = min(1.0, 0.3 * 3600 * telescope.limits.max_tracking_rate_deg_s / _RATE.speed_arcsec_s)
        wanted = share * np.array([_RATE.east_arcsec_s, _RATE.north_arcsec_s])
        await telescope.mount.follow(SkyRate(*wanted.tolist()), None, 2 * _RATE_S)
        await clock.sleep(_RATE_S / 2)
        first = await telescope.watch.read()
        await clock.sleep(_RATE_S)
        last = await telescope.watch.read()
        made = first.direction.project_arcsec(last.direction.vector) / (last.tai_s - first.tai_s)
        detail = 'told {:.0f}"/s east and {:.0f}"/s north, the mount made {:.0f} and {:.0f}'.format(*wanted, *made)
        if np.abs(made / wanted - 1).max() < _RATE_TOLERANCE:
            self.findings.append(Finding("tracking", "ok", detail))
        else:
            fix = 'lower mount.max_tracking_rate_deg_s, or set mount.tracking to "axis-rates" or "wait"'
            self.findings.append(Finding("tracking", "fault", detail, fix))
