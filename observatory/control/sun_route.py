"""Sun avoidance: routes for the mount that stay outside the solar keep-out cone.

A mount drives its two axes independently, so a slew may pass anywhere in the box of axis angles between its ends. A
route is therefore a chain of slews, through waypoints, whose boxes are all clear. `route_past_sun` tries in turn:

1. the direct slew;
2. a detour that moves one axis at a time;
3. the shortest path over a grid of axis angles, by Dijkstra's algorithm;
4. for a mount at its horizon limit, a rise in elevation, and then all of these again.

Axis angles are (primary, secondary) in degrees, as `drivers.axes.Axes.angles_deg` defines them. The secondary angle is
90 at the mount's pole, and runs on past it when a German mount changes its pier side.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from drivers.axes import Axes, azimuth_elevation_deg, local_vectors, wrapped_deg
from drivers.errors import DeviceError
from skymodel.arrays import Array, angle_between_rad

# The last index of an array of axis angles, and of a local vector.
_PRIMARY = 0
_SECONDARY = 1
_UP = 2
# The secondary angle of the mount's pole.
_POLE_DEG = 90

# The spacing at which a slew's box is sampled.
_BOX_SAMPLING_DEG = 1.5
# Added to the keep-out angle, for that sampling, the pointing error and the Sun's own motion.
_KEEP_OUT_MARGIN_DEG = 2.0
# Where an end of a slew sets the clearance, it is reduced by this, so that the end itself passes the test.
_END_TOLERANCE_DEG = 0.1
# A node of the grid lies this far beyond the clearance, so that the slews between nodes are clear too.
_NODE_MARGIN_DEG = 0.2
# Waypoints stay this far above the horizon limit.
_HORIZON_MARGIN_DEG = 1

# If the primary axis turns any further, a cable wrap or a limit may send it round the other way.
_MAX_SHORT_WAY_DEG = 90.0
# Sent any nearer the meridian, a German mount may choose to flip, and sweep over the Sun.
_MAX_GERMAN_PRIMARY_DEG = 85.0
# This near the pole, a direction does not tell where the primary axis is.
_POLE_AMBIGUITY_DEG = 2
# A German mount changes sides through the pole, so this near it, it may pass even where it is too low to stop.
_POLAR_CAP_DEG = 30.0

# A detour may first and last turn the primary axis by one of these angles. In between it runs along a band of constant
# secondary angle. The bands are coarse, since the grid search finds what they miss.
_SIDESTEPS_DEG = (0, 30, -30, 60, -60)
_BANDS_DEG = range(-55, 90, 10)
_GERMAN_BANDS_DEG = range(-55, 240, 10)

# The spacing of the search grid. A finer one finds narrower gaps, at a cost that grows with its square.
_GRID_STEP_DEG = 2.0
# How many of the nearest nodes are tried for a clear slew onto or off the grid, which bounds a hopeless search.
_MAX_ENTRY_NODES = 600

# The last resort is a rise to just above the lowest waypoints. It is made only from a little below the horizon limit,
# since a long rise could stray nearer the Sun than its end is.
_RISE_ABOVE_LIMIT_DEG = 1.5
_MAX_BELOW_LIMIT_DEG = 5.0


class _Angles(NamedTuple):
    """A position of the mount's axes. It is hashable, so that tests of clearance can be cached."""

    primary_deg: float
    secondary_deg: float


def route_past_sun(
    axes: Axes, start: Array, side: int, end: Array, sun: Array, keep_out_deg: float, min_elevation_deg: float
) -> list[Array]:
    """The waypoints of a route that keeps away from the Sun.

    A telescope that is too near the Sun already is taken away without coming any nearer. One that has run below its
    horizon limit can only rise, so as a last resort it does that, if half the keep-out angle remains.

    Args:
        axes: The mount's geometry.
        start: Where it points now, as a local vector, shape (3,).
        side: Its pier side there.
        end: Where it is to go, as a local vector. The mount chooses the pier side.
        sun: The Sun, as a local vector.
        keep_out_deg: The half-angle of the cone around the Sun that the telescope must not enter.
        min_elevation_deg: The mount's horizon limit.

    Returns:
        The local vectors to slew to in turn, without `start` and `end`. The list is empty if the direct slew is clear.

    Raises:
        DeviceError: `end` is inside the cone, or no route was found.
    """
    end_from_sun_deg = float(np.degrees(angle_between_rad(end, sun)))
    if end_from_sun_deg < keep_out_deg:
        raise DeviceError(f"the mount would point within {keep_out_deg:g} degrees of the Sun, so it is not moved")

    clearance_deg = min(keep_out_deg + _KEEP_OUT_MARGIN_DEG, end_from_sun_deg - _END_TOLERANCE_DEG)
    space = _FreeSpace(axes, sun, clearance_deg, min_elevation_deg)
    # The detours share most of their legs.
    is_slew_clear = cache(space.is_slew_clear)
    can_stop_at = cache(space.can_stop_at)
    first = _Angles(*axes.angles_deg(start, side).tolist())
    last = _Angles(*axes.angles_deg(end, axes.side(end)).tolist())
    if is_slew_clear(first, last):
        return []

    for waypoints in _detours(axes, first, last):
        legs = pairwise([first, *waypoints, last])
        if all(map(can_stop_at, waypoints)) and all(is_slew_clear(*leg) for leg in legs):
            return [axes.local(np.array(angles)) for angles in waypoints]

    waypoints = _grid_route(space, first, last)
    if waypoints:
        return [axes.local(np.array(angles)) for angles in waypoints]

    azimuth_deg, elevation_deg = azimuth_elevation_deg(start)
    is_at_horizon = min_elevation_deg - _MAX_BELOW_LIMIT_DEG < elevation_deg < min_elevation_deg + _HORIZON_MARGIN_DEG
    risen = local_vectors(azimuth_deg, min_elevation_deg + _RISE_ABOVE_LIMIT_DEG)
    can_rise = np.degrees(angle_between_rad(risen, sun)) > keep_out_deg / 2 and axes.side(risen) == side
    if is_at_horizon and can_rise:
        return [risen, *route_past_sun(axes, risen, side, end, sun, keep_out_deg, min_elevation_deg)]
    raise DeviceError(f"there is no way there that keeps {keep_out_deg:g} degrees from the Sun")


@dataclass(frozen=True)
class _FreeSpace:
    """The axis angles that the Sun, the horizon and the meridian leave free.

    Attributes:
        axes: The mount's geometry.
        sun: The Sun, as a local vector.
        clearance_deg: The angle to keep from it, with the margin included.
        min_elevation_deg: The mount's horizon limit.
    """

    axes: Axes
    sun: Array
    clearance_deg: float
    min_elevation_deg: float

    def is_slew_clear(self, start: _Angles, end: _Angles) -> bool:
        """Whether the slew's whole box keeps the clearance or, if `start` is inside that, comes no nearer the Sun."""
        start_from_sun_deg = float(self._from_sun_deg(np.array(start)))
        required_deg = max(min(self.clearance_deg, start_from_sun_deg - _END_TOLERANCE_DEG), 0)
        sun_cosines = self.axes.local(_slew_box_deg(self.axes, start, end)) @ self.sun
        return bool(sun_cosines.max() <= np.cos(np.radians(required_deg)))

    def can_stop_at(self, angles: _Angles) -> bool:
        """Whether the mount can be sent there as a waypoint. The Sun is not considered."""
        return bool(self._is_clear_of_meridian(np.array(angles)) and self._is_above_horizon(np.array(angles)))

    def can_pass(self, angles_deg: Array) -> Array:
        """Whether a route may run through each of the positions in `angles_deg`, shape (..., 2)."""
        is_near_pole = np.abs(angles_deg[..., _SECONDARY] - _POLE_DEG) < _POLAR_CAP_DEG
        is_changing_sides = (self.axes.geometry == "german") & is_near_pole
        is_allowed = self._is_clear_of_meridian(angles_deg) & (self._is_above_horizon(angles_deg) | is_changing_sides)
        return np.asarray(is_allowed & (self._from_sun_deg(angles_deg) > self.clearance_deg + _NODE_MARGIN_DEG))

    def _from_sun_deg(self, angles_deg: Array) -> Array:
        return np.asarray(np.degrees(angle_between_rad(self.axes.local(angles_deg), self.sun)))

    def _is_clear_of_meridian(self, angles_deg: Array) -> Array:
        is_within_limit = np.abs(angles_deg[..., _PRIMARY]) <= _MAX_GERMAN_PRIMARY_DEG
        return np.asarray((self.axes.geometry != "german") | is_within_limit)

    def _is_above_horizon(self, angles_deg: Array) -> Array:
        min_sine = np.sin(np.radians(self.min_elevation_deg + _HORIZON_MARGIN_DEG))
        return np.asarray(self.axes.local(angles_deg)[..., _UP] > min_sine)


def _detours(axes: Axes, first: _Angles, last: _Angles) -> list[list[_Angles]]:
    """The waypoints of candidate routes that move one axis at a time, shortest first.

    Each goes aside if need be, up or down to a band of constant secondary angle, along the band, and back.
    """
    bands_deg = _GERMAN_BANDS_DEG if axes.geometry == "german" else _BANDS_DEG
    detours = []
    for step_out_deg, band_deg, step_in_deg in product(_SIDESTEPS_DEG, bands_deg, _SIDESTEPS_DEG):
        leaving_deg = first.primary_deg + step_out_deg
        arriving_deg = last.primary_deg + step_in_deg
        corners = [
            _Angles(leaving_deg, first.secondary_deg),
            _Angles(leaving_deg, band_deg),
            _Angles(arriving_deg, band_deg),
            _Angles(arriving_deg, last.secondary_deg),
        ]
        sidesteps_deg = abs(step_out_deg) + abs(step_in_deg)
        length_deg = sidesteps_deg + abs(band_deg - first.secondary_deg) + abs(band_deg - last.secondary_deg)
        detours.append((length_deg, [corner for corner in corners if corner not in (first, last)]))
    return [waypoints for _, waypoints in sorted(detours)]


def _grid_route(space: _FreeSpace, first: _Angles, last: _Angles) -> list[_Angles]:
    """The waypoints of the shortest path over a grid of free positions, or an empty list if there is no path.

    It finds the slanting gap between the Sun and the horizon, along which no band of an equatorial mount runs.
    """
    is_german = space.axes.geometry == "german"
    nodes_deg, edges = _grid(is_german)
    is_free = space.can_pass(nodes_deg)
    edges = edges[:, is_free[edges].all(axis=0)]
    graph = coo_array((np.ones(edges.shape[1]), tuple(edges)), shape=(len(is_free), len(is_free))).tocsr()

    def angles_of(node: int) -> _Angles:
        return _Angles(*nodes_deg[node].tolist())

    def nearest_nodes(angles: _Angles, is_candidate: Array) -> list[int]:
        turns_deg = nodes_deg[is_candidate] - angles
        order = np.abs(turns_deg if is_german else wrapped_deg(turns_deg)).sum(axis=1).argsort()
        return list(np.flatnonzero(is_candidate)[order[:_MAX_ENTRY_NODES]])

    exits = (node for node in nearest_nodes(last, is_free) if space.is_slew_clear(angles_of(node), last))
    exit_node = next(exits, None)
    if exit_node is None:
        return []

    # The search spreads from the exit, so each node's predecessor is its next step toward the exit.
    distances, next_nodes = dijkstra(graph, directed=False, indices=exit_node, return_predecessors=True)
    is_connected = np.isfinite(distances)
    entries = (node for node in nearest_nodes(first, is_connected) if space.is_slew_clear(first, angles_of(node)))
    node = next(entries, None)
    if node is None:
        return []

    path = [angles_of(node)]
    while node != exit_node:
        node = next_nodes[node]
        path.append(angles_of(node))
    return _shortcut(space, first, path, last)


def _grid(is_german: bool) -> tuple[Array, Array]:
    """The grid of axis angles, which leaves out the poles and wraps round in the primary angle.

    Returns:
        The nodes' angles in degrees, shape (n, 2), and the pairs of neighbouring nodes, shape (2, edges).
    """
    primaries_deg = np.arange(-180, 180, _GRID_STEP_DEG)
    secondaries_deg = np.arange(-88, 270 if is_german else _POLE_DEG, _GRID_STEP_DEG)
    grid_deg = np.stack(np.meshgrid(primaries_deg, secondaries_deg[secondaries_deg != _POLE_DEG]), axis=-1)
    nodes = np.arange(grid_deg[..., _PRIMARY].size).reshape(grid_deg.shape[:2])
    secondary_edges = [nodes[:-1].ravel(), nodes[1:].ravel()]
    primary_edges = [nodes.ravel(), np.roll(nodes, 1, axis=1).ravel()]
    return grid_deg.reshape(-1, 2), np.hstack([secondary_edges, primary_edges])


def _shortcut(space: _FreeSpace, first: _Angles, path: list[_Angles], last: _Angles) -> list[_Angles]:
    """Reduce a path to a few waypoints, by taking the longest clear slew each time. It is empty if that gets stuck."""
    remaining = [angles for angles in path if space.can_stop_at(angles)]
    waypoints = []
    position = first
    while not space.is_slew_clear(position, last):
        for index in reversed(range(len(remaining))):
            if space.is_slew_clear(position, remaining[index]):
                break
        else:
            return []
        position = remaining[index]
        waypoints.append(position)
        remaining = remaining[index + 1 :]
    return waypoints


def _slew_box_deg(axes: Axes, start: _Angles, end: _Angles) -> Array:
    """Samples of all the axis angles through which a slew may pass, shape (secondaries, primaries, 2)."""
    is_german = axes.geometry == "german"
    turn_deg = end.primary_deg - start.primary_deg
    if not is_german:
        turn_deg = float(wrapped_deg(turn_deg))
    primary_span_deg = (start.primary_deg, start.primary_deg + turn_deg)
    secondary_span_deg = (start.secondary_deg, end.secondary_deg)

    # Where the primary axis's path cannot be known, the box takes in its whole travel.
    from_pole_deg = min(abs(start.secondary_deg - _POLE_DEG), abs(end.secondary_deg - _POLE_DEG))
    may_go_long_way = not is_german and abs(turn_deg) > _MAX_SHORT_WAY_DEG
    if from_pole_deg < _POLE_AMBIGUITY_DEG or may_go_long_way:
        primary_span_deg = (min(-90, *primary_span_deg), max(90, *primary_span_deg)) if is_german else (-180, 180)

    samples_deg = [
        np.linspace(from_deg, to_deg, int(abs(to_deg - from_deg) / _BOX_SAMPLING_DEG) + 2)
        for from_deg, to_deg in (primary_span_deg, secondary_span_deg)
    ]
    return np.stack(np.meshgrid(*samples_deg), axis=-1)
