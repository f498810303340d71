"""Following an object that hardly moves relative to the ground, by stopping the mount on it.

No rate is needed, so this works on mounts that have none, and on those that refuse one as slow as a geostationary
object's. When the object has drifted from the centre, a small slew brings it back.
"""

import numpy as np

from drivers.axes import local_from_gcrs
from drivers.clock.protocol import Clock
from drivers.protocols import MountStatus
from observatory.control.following.steering import Aim, Steering, refusal_as_not_following
from observatory.control.telescope import Telescope
from skymodel.sky.directions import Direction

# A slew costs several seconds, so the object may drift this far from the centre, as a fraction of the field.
_MAX_DRIFT_FRACTION = 0.15


class StillSteering(Steering):
    """The controller of a mount that stands still.

    Args:
        clock, telescope, aim: As for `Steering`.
        field_arcsec: The shorter side of the field of view.
    """

    _expected_states = ("stopped",)

    def __init__(self, clock: Clock, telescope: Telescope, aim: Aim, field_arcsec: float) -> None:
        super().__init__(clock, telescope, aim)
        self._field_arcsec = field_arcsec

    async def start(self) -> None:
        with refusal_as_not_following():
            await self._telescope.mount.stop()
        await self._telescope.poller.read()
        await super().start()

    async def converge(self, by_tai_s: float) -> float | None:
        await self.read_position()
        tai_s = max(by_tai_s, self._clock.now_tai_s())
        (aim,) = self._aim(np.array([tai_s]))
        drift_arcsec = 3600 * aim.separation_deg(self.mount_direction(tai_s))
        return tai_s if drift_arcsec < _MAX_DRIFT_FRACTION * self._field_arcsec else None

    def _predict(self, report: MountStatus, tai_s: float) -> Direction:
        local = self._telescope.local(report.direction, report.tai_s)
        return Direction.of(local @ local_from_gcrs(self._telescope.site, tai_s))
