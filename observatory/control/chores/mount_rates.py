"""Measuring how the mount answers a rate: once for a new mount, and again after it has failed to follow."""

from typing import Any

import numpy as np

from drivers.axes import Axes
from drivers.ways import TrackingMethod
from observatory.control.chores.scheduler import Chore
from observatory.control.tracking import Tracking
from skymodel.arrays import Array

# The tests move the mount by up to twelve degrees. From here that is clear of the meridian, the zenith, the pole and
# the horizon at any latitude.
_HOUR_ANGLE_DEG = 45.0
_MAX_DECLINATION_DEG = 55.0


class MountRates(Chore):
    """Measures the gains, the latency and the limits of the best kind of rate, on the nearer side of the pier.

    The gains on the other side take only seconds, and are measured when a track first needs them.

    Args:
        rig: The telescope, and the choice of its ways.
    """

    name = "mount rates"
    min_duration_s = 90.0

    def __init__(self, rig: Tracking) -> None:
        self._rig = rig

    def is_due(self) -> bool:
        """It is due while the best kind of rate has not been measured."""
        return self._rig.ways.method_to_measure() is not None

    async def run(self) -> dict[str, Any]:
        """Measure, and report the method, with its greatest rate or why it does not work."""
        method = self._rig.ways.method_to_measure()
        if method is None:
            return {}
        await measure_rates(self._rig, method, fields_for_measuring(self._rig)[0], with_limits=True)
        response = self._rig.ways.knowledge.response(method)
        max_rate_deg_s = None if response.fault else response.max_arcsec_s / 3600
        return {"method": method, "max_rate_deg_s": max_rate_deg_s, "fault": response.fault}


def fields_for_measuring(rig: Tracking) -> list[Array]:
    """Return the local vector of a field in the west and of one in the east, the one that is quicker to reach first."""
    telescope = rig.telescope
    latitude_deg = telescope.site.latitude_deg
    dec_deg = min(abs(latitude_deg), _MAX_DECLINATION_DEG)
    fields = Axes(latitude_deg, "fork").local(np.array([[_HOUR_ANGLE_DEG, dec_deg], [-_HOUR_ANGLE_DEG, dec_deg]]))
    return sorted(fields, key=lambda local: telescope.slew_s(telescope.direction(local)))


async def measure_rates(rig: Tracking, method: TrackingMethod, local: Array, with_limits: bool) -> None:
    """Slew the `rig` to a `local` vector, and measure a `method` there, `with_limits` or without."""
    await rig.telescope.slew(rig.telescope.direction(local))
    await rig.ways.measure(method, with_limits)
