"""The way out for a mount that the Sun has trapped, so that no chain of slews is safe.

That happens to a German mount at the meridian, since a slew to anywhere near there may flip it. A tracking rate never
flips a mount, and moves both axes in a known proportion. So the mount is driven by rates along a straight line in its
axis angles, on which it comes no nearer the Sun, to a place from which `route_past_sun` finds a route.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import cast

import numpy as np

from drivers.axes import UP, Axes, local_from_gcrs, wrapped_deg
from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.following.mount import FollowingMount
from drivers.protocols import Mount, MountStatus
from drivers.ways import Way
from observatory.control.equipment import DevicePoller
from observatory.control.sun_route import route_past_sun
from skymodel.arrays import Array, angle_between_rad
from skymodel.earth.site import Site
from skymodel.sky.directions import Direction

_HEADINGS_RAD = np.radians(np.arange(0, 360, 15))
_LENGTHS_DEG = (8, 16, 30, 50)
_STEP_DEG = 0.5
# The line keeps this far outside the keep-out angle, unless it starts nearer.
_MARGIN_DEG = 1.0
# It ends this far above the horizon limit, and on a German mount this far short of the meridian, unless it starts
# beyond that. It must then at least not go further.
_HORIZON_MARGIN_DEG = 1.0
_MERIDIAN_MARGIN_DEG = 1.0
_POLE_MARGIN_DEG = 5.0  # a rate cannot cross the pole
_TOLERANCE_DEG = 0.02
# Each try is a whole search for a route, so those that end furthest from the Sun stand for the rest.
_TRIES_PER_LENGTH = 4

# The drive is corrected at this period. It is slow enough that a mount which goes the wrong way is stopped in time.
_PERIOD_S = 0.5
_MAX_RATE_DEG_S = 1.5
_RATE_FRACTION = 0.8
_ARRIVED_DEG = 0.5
_MAX_APPROACH_DEG = 0.25
_TIME_FACTOR = 3  # over the time that the line should take


def escape_line(
    axes: Axes, start: Array, side: int, end: Array, sun: Array, keep_out_deg: float, min_elevation_deg: float
) -> Array | None:
    """Return the axis angles, shape (2,), to which to drive in a straight line, or None if no line leads out.

    The arguments are those of `route_past_sun`, which has found no route from `start`.
    """
    first_deg = axes.angles_deg(start, side)
    lines_by_length: dict[int, list[tuple[float, Array]]] = {length_deg: [] for length_deg in _LENGTHS_DEG}
    for length_deg, heading_rad in product(_LENGTHS_DEG, _HEADINGS_RAD):
        along_deg = np.arange(0, length_deg + _STEP_DEG, _STEP_DEG)
        line_deg = first_deg + np.outer(along_deg, (np.cos(heading_rad), np.sin(heading_rad)))
        local = axes.local(line_deg)
        from_sun_deg = np.degrees(angle_between_rad(local, sun))
        elevations_deg = np.degrees(np.arcsin(local[:, UP]))
        primaries_deg, secondaries_deg = line_deg.T

        is_safe = _never_worsens(from_sun_deg, keep_out_deg + _MARGIN_DEG)
        is_safe &= _never_worsens(elevations_deg, min_elevation_deg + _HORIZON_MARGIN_DEG)
        is_safe &= _never_worsens(side * (90 - secondaries_deg), _POLE_MARGIN_DEG)
        if axes.geometry == "german":
            is_safe &= _never_worsens(90 - np.abs(primaries_deg), _MERIDIAN_MARGIN_DEG)
        if is_safe:
            lines_by_length[length_deg].append((float(from_sun_deg[-1]), line_deg[-1]))

    for lines in lines_by_length.values():
        lines.sort(key=lambda line: -line[0])
        for _, last_deg in lines[:_TRIES_PER_LENGTH]:
            with suppress(DeviceError):
                route_past_sun(axes, axes.local(last_deg), side, end, sun, keep_out_deg, min_elevation_deg)
                return last_deg
    return None


@dataclass(frozen=True)
class Escape:
    """Drives a mount along a line from `escape_line`.

    Attributes:
        clock: Times the commands.
        poller: The mount's.
        site, axes, side: Where it stands, its geometry, and its pier side.
    """

    clock: Clock
    poller: DevicePoller[Mount, MountStatus]
    site: Site
    axes: Axes
    side: int

    async def drive(self, way: Way, to_deg: Array, sun: Array, keep_out_deg: float) -> None:
        """Drive by the rates of a `way` to the axis angles `to_deg`, and stop there.

        Raises:
            DeviceError: The mount does not get there, or comes nearer the `sun` within `keep_out_deg` of it.
        """
        mount = self.poller.device
        rate_deg_s = min(_RATE_FRACTION * way.max_rate_deg_s, _MAX_RATE_DEG_S)
        try:
            if hasattr(mount, "knowledge"):
                await cast(FollowingMount, mount).use(way.method)
            deadline_tai_s = None
            furthest_deg = 0.0
            while True:
                status = await self.poller.read()
                to_local = local_from_gcrs(self.site, status.tai_s)
                local = to_local @ status.direction.vector
                from_sun_deg = min(float(np.degrees(angle_between_rad(local, sun))), keep_out_deg)
                furthest_deg = max(furthest_deg, from_sun_deg)
                here_deg = self.axes.angles_deg(local, self.side)
                remaining_deg = wrapped_deg(to_deg - here_deg)
                distance_deg = float(np.abs(remaining_deg).max())
                if distance_deg < _ARRIVED_DEG:
                    return
                deadline_tai_s = deadline_tai_s or status.tai_s + _TIME_FACTOR * distance_deg / rate_deg_s
                if from_sun_deg < furthest_deg - _MAX_APPROACH_DEG or status.tai_s > deadline_tai_s:
                    raise DeviceError("the mount does not move away from the Sun as it is told")

                step_deg = remaining_deg * min(rate_deg_s * _PERIOD_S / distance_deg, 1.0)
                next_direction = Direction.of(self.axes.local(here_deg + step_deg) @ to_local)
                await mount.follow(status.direction.rate_toward(next_direction, _PERIOD_S), status.direction, _PERIOD_S)
                await self.clock.sleep(_PERIOD_S)
        finally:
            with suppress(DeviceError):
                await mount.stop()


def _never_worsens(margins_deg: Array, ample_deg: float) -> bool:
    """Whether a quantity that should be large never falls, except while it is above `ample_deg`."""
    capped_deg = np.minimum(margins_deg, ample_deg)
    return bool((capped_deg >= np.maximum.accumulate(capped_deg) - _TOLERANCE_DEG).all())
