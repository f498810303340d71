"""The first stage of the pass search: a compiled screen for the nodes at which an object may be above the horizon.

SGP4 is called at only a few of the nodes, and a two-body orbit is stepped between them. How far that orbit lands from
SGP4's next state bounds its error on the way, so an orbit that it follows badly is simply kept at every node. The work
is done in TEME.
"""

import math

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.constants import EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.triples import Triple, inner, plus, scaled, triple

# The first column of each vector in a state, and in a row of `sites`.
_POSITION = 0
_VELOCITY = 3
_ZENITH = 3

_MIN_TOLERANCE_KM = 100.0  # a chord of one step cuts up to 28 km inside the orbit
_DECAY_RADIUS_KM = EARTH_RADIUS_KM + 150  # an object that comes lower may decay between two calls of SGP4
_SUBSTEPS = 4  # a step near the horizon is tested at this many points; more would reject more steps, at more cost


@kernel
def _two_body_km_s2(position_km: Triple) -> Triple:
    radius2_km2 = inner(position_km, position_km)
    return scaled(-EARTH_GM_KM3_S2 / (radius2_km2 * math.sqrt(radius2_km2)), position_km)


@kernel
def _margin_km(offset_km: Triple, zenith: Triple, sin_min_elevation: float) -> float:
    """The visibility margin of `pass_scan`, which is positive above the lowest elevation."""
    range_km = math.sqrt(inner(offset_km, offset_km))
    return (inner(offset_km, zenith) - sin_min_elevation * range_km) / (1 + abs(sin_min_elevation))


@kernel
def _may_be_up(
    start_km: Triple, end_km: Triple, sites: Array, node: int, sin_min_elevation: float, tolerance_km: float
) -> bool:
    """Whether an object may be above the lowest elevation between `node` and the next.

    The margin changes no faster than the object moves against the horizon, which itself tilts as the Earth turns.
    """
    start_offset_km = plus(start_km, -1.0, triple(sites[node], _POSITION))
    end_offset_km = plus(end_km, -1.0, triple(sites[node + 1], _POSITION))
    chord_km = plus(end_offset_km, -1.0, start_offset_km)
    zenith = triple(sites[node], _ZENITH)
    tilt = plus(triple(sites[node + 1], _ZENITH), -1.0, zenith)
    horizon_travel_km = math.sqrt(inner(tilt, tilt) * inner(start_offset_km, start_offset_km))
    max_change_km = math.sqrt(inner(chord_km, chord_km)) + horizon_travel_km
    if _margin_km(start_offset_km, zenith, sin_min_elevation) + max_change_km + tolerance_km < 0:
        return False

    for substep in range(_SUBSTEPS):
        fraction = (substep + 0.5) / _SUBSTEPS
        offset_km = plus(start_offset_km, fraction, chord_km)
        margin_km = _margin_km(offset_km, plus(zenith, fraction, tilt), sin_min_elevation)
        if margin_km + max_change_km / (2 * _SUBSTEPS) + tolerance_km > 0:
            return True
    return False


@kernel
def screen_orbits(
    states: Array, sampled_nodes: Array, step_s: float, sites: Array, sin_min_elevation: float
) -> tuple[Array, Array]:
    """Find the nodes that the scan needs for each object.

    Args:
        states: SGP4's positions (km) and velocities (km/s), shape (objects, samples, 6).
        sampled_nodes: The node of each sample in increasing order, from the first node to the last. Shape (samples,).
        step_s: The time between nodes.
        sites: The site's position (km) and zenith at every node, shape (nodes, 6).
        sin_min_elevation: The sine of the lowest elevation.

    Returns:
        Whether each node is needed, shape (objects, nodes), and whether each object comes so low that it may decay
        between two samples, shape (objects,).
    """
    is_needed = np.zeros((len(states), len(sites)), np.bool_)
    may_decay = np.zeros(len(states), np.bool_)
    path_km = np.empty((len(sites), 3))
    for row in range(len(states)):
        for sample in range(len(sampled_nodes) - 1):
            first_node = sampled_nodes[sample]
            last_node = sampled_nodes[sample + 1]

            # Leapfrog integration, with the velocity half a step ahead of the position.
            position_km = triple(states[row, sample], _POSITION)
            velocity_km_s = plus(triple(states[row, sample], _VELOCITY), step_s / 2, _two_body_km_s2(position_km))
            path_km[first_node] = position_km
            for node in range(first_node + 1, last_node + 1):
                position_km = plus(position_km, step_s, velocity_km_s)
                velocity_km_s = plus(velocity_km_s, step_s, _two_body_km_s2(position_km))
                path_km[node] = position_km
                may_decay[row] |= inner(position_km, position_km) < _DECAY_RADIUS_KM**2

            error_km = plus(position_km, -1.0, triple(states[row, sample + 1], _POSITION))
            tolerance_km = _MIN_TOLERANCE_KM + 2 * math.sqrt(inner(error_km, error_km))
            for node in range(first_node, last_node):
                start_km = triple(path_km[node], 0)
                end_km = triple(path_km[node + 1], 0)
                if _may_be_up(start_km, end_km, sites, node, sin_min_elevation, tolerance_km):
                    is_needed[row, node] = is_needed[row, node + 1] = True
    return is_needed, may_decay
