"""The compiled first look at a catalogue: where SGP4 must be asked, because an object may be above the horizon.

SGP4 is asked at every twelfth node, and a plain Kepler orbit is stepped between. How far that orbit lands from
SGP4's next answer bounds its error on the way, so an orbit that it follows badly is simply looked at everywhere.
"""

import math

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.constants import EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.triples import Triple, inner, plus, times, triple

_SLACK_KM = 100.0  # a chord of one step cuts up to 28 km inside the orbit
_GRAZING_KM = EARTH_RADIUS_KM + 150
_PARTS = 4


@kernel
def _gravity_km_s2(position_km: Triple) -> Triple:
    radius2_km2 = inner(position_km, position_km)
    return times(-EARTH_GM_KM3_S2 / (radius2_km2 * math.sqrt(radius2_km2)), position_km)


@kernel
def _margin_km(offset_km: Triple, zenith: Triple, lowest_sine: float) -> float:
    return (inner(offset_km, zenith) - lowest_sine * math.sqrt(inner(offset_km, offset_km))) / (1 + abs(lowest_sine))


@kernel
def _may_be_up(start_km: Triple, end_km: Triple, sites: Array, node: int, lowest_sine: float, slack_km: float) -> bool:
    """The margin changes no faster than the object moves against the horizon."""
    start_km = plus(start_km, -1.0, triple(sites[node], 0))
    end_km = plus(end_km, -1.0, triple(sites[node + 1], 0))
    zenith = triple(sites[node], 3)
    move_km = plus(end_km, -1.0, start_km)
    tilt = plus(triple(sites[node + 1], 3), -1.0, zenith)
    travel_km = math.sqrt(inner(move_km, move_km)) + math.sqrt(inner(tilt, tilt) * inner(start_km, start_km))
    if _margin_km(start_km, zenith, lowest_sine) + travel_km + slack_km < 0:
        return False
    for part in range(_PARTS):
        share = (part + 0.5) / _PARTS
        margin_km = _margin_km(plus(start_km, share, move_km), plus(zenith, share, tilt), lowest_sine)
        if margin_km + travel_km / (2 * _PARTS) + slack_km > 0:
            return True
    return False


@kernel
def screen_orbits(states: Array, nodes: Array, step_s: float, sites: Array, lowest_sine: float) -> tuple[Array, Array]:
    """Which nodes matter for each object, and which objects come so low that they may decay between two looks.

    `states` (objects, len(nodes), 6) are at the node numbers `nodes`. `sites` has the site's position and zenith
    at every node. All are in TEME.
    """
    is_needed = np.zeros((len(states), len(sites)), np.bool_)
    is_grazing = np.zeros(len(states), np.bool_)
    path_km = np.empty((len(sites), 3))
    for row in range(len(states)):
        for leg in range(len(nodes) - 1):
            position_km = triple(states[row, leg], 0)
            velocity_km_s = plus(triple(states[row, leg], 3), step_s / 2, _gravity_km_s2(position_km))
            path_km[nodes[leg]] = position_km
            for node in range(nodes[leg] + 1, nodes[leg + 1] + 1):
                position_km = plus(position_km, step_s, velocity_km_s)
                velocity_km_s = plus(velocity_km_s, step_s, _gravity_km_s2(position_km))
                path_km[node] = position_km
                is_grazing[row] |= inner(position_km, position_km) < _GRAZING_KM**2
            miss_km = plus(position_km, -1.0, triple(states[row, leg + 1], 0))
            slack_km = _SLACK_KM + 2 * math.sqrt(inner(miss_km, miss_km))
            for node in range(nodes[leg], nodes[leg + 1]):
                if _may_be_up(
                    triple(path_km[node], 0), triple(path_km[node + 1], 0), sites, node, lowest_sine, slack_km
                ):
                    is_needed[row, node] = is_needed[row, node + 1] = True
    return is_needed, is_grazing
