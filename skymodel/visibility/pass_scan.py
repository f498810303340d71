"""The compiled scan of sampled orbits for the times when they are visible.

Visibility is a margin in kilometres, positive when visible, that cannot change faster than the object moves.
Stepping by margin over speed therefore never jumps a pass, however short.
"""

import math

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.constants import EARTH_RADIUS_KM, EARTH_ROTATION_RAD_S

_SHORTEST_STEP_S = 0.25
_EDGE_BISECTIONS = 10
_PEAK_SAMPLES = 32
_PEAK_ROUNDS = 4


@kernel
def _margin_and_sine(
    nodes: Array, step_s: float, elapsed_s: float, observer: Array, needs_sunlight: bool
) -> tuple[float, float]:
    """The visibility margin (km) and the sine of the elevation, on a cubic through the sampled states."""
    index = min(int(elapsed_s / step_s), len(nodes) - 2)
    after = elapsed_s / step_s - index
    before = 1 - after
    height_km = range_km2 = radius_km2 = sunward_km = sun_norm2 = 0.0
    for axis in range(3):
        position_km = before**2 * ((1 + 2 * after) * nodes[index, axis] + after * step_s * nodes[index, 3 + axis])
        position_km += after**2 * (
            (1 + 2 * before) * nodes[index + 1, axis] - before * step_s * nodes[index + 1, 3 + axis]
        )
        to_sun = before * nodes[index, 6 + axis] + after * nodes[index + 1, 6 + axis]
        offset_km = position_km - observer[axis]
        height_km += offset_km * observer[3 + axis]
        range_km2 += offset_km**2
        radius_km2 += position_km**2
        sunward_km += position_km * to_sun
        sun_norm2 += to_sun**2
    range_km = math.sqrt(range_km2)
    margin_km = (height_km - observer[6] * range_km) / (1 + abs(observer[6]))
    if needs_sunlight:
        from_axis_km = math.sqrt(max(radius_km2 - min(sunward_km, 0.0) ** 2 / sun_norm2, 0.0))
        margin_km = min(margin_km, from_axis_km - EARTH_RADIUS_KM)
    return margin_km, height_km / range_km


@kernel
def _peak(nodes: Array, step_s: float, start_s: float, end_s: float, observer: Array) -> tuple[float, float]:
    best_s = start_s
    best_sine = -2.0
    samples = max(_PEAK_SAMPLES, int((end_s - start_s) / step_s))
    for _ in range(_PEAK_ROUNDS):
        spacing_s = (end_s - start_s) / samples
        for sample in range(samples + 1):
            elapsed_s = start_s + sample * spacing_s
            sine = _margin_and_sine(nodes, step_s, elapsed_s, observer, False)[1]
            if sine > best_sine:
                best_s = elapsed_s
                best_sine = sine
        start_s = max(start_s, best_s - spacing_s)
        end_s = min(end_s, best_s + spacing_s)
        samples = _PEAK_SAMPLES // 2
    return best_s, best_sine


@kernel
def _scan_orbit(
    nodes: Array, step_s: float, observer: Array, needs_sunlight: bool
) -> list[tuple[float, float, float, float]]:
    """Start, end and culmination of each window, in seconds from the first node, and the peak sine.

    `nodes` rows are Earth-fixed position, velocity and Sun direction, `step_s` apart. `observer` is the
    site's position, its zenith, and the sine of the lowest elevation.
    """
    fastest_km_s = 0.0
    for node in nodes:
        speed_km_s = math.sqrt(node[3] ** 2 + node[4] ** 2 + node[5] ** 2)
        shadow_km_s = EARTH_ROTATION_RAD_S * math.sqrt(node[0] ** 2 + node[1] ** 2)
        fastest_km_s = max(fastest_km_s, 1.1 * (speed_km_s + shadow_km_s))
    windows = []
    last_s = (len(nodes) - 1) * step_s
    now_s = opened_s = 0.0
    margin_km = _margin_and_sine(nodes, step_s, now_s, observer, needs_sunlight)[0]
    while now_s < last_s:
        was_visible = margin_km > 0
        low_s = now_s
        now_s = min(now_s + max(abs(margin_km) / fastest_km_s, _SHORTEST_STEP_S), last_s)
        margin_km = _margin_and_sine(nodes, step_s, now_s, observer, needs_sunlight)[0]
        if (margin_km > 0) != was_visible:
            high_s = now_s
            for _ in range(_EDGE_BISECTIONS):
                middle_s = (low_s + high_s) / 2
                if (_margin_and_sine(nodes, step_s, middle_s, observer, needs_sunlight)[0] > 0) == was_visible:
                    low_s = middle_s
                else:
                    high_s = middle_s
            if was_visible:
                peak_s, sine = _peak(nodes, step_s, opened_s, high_s, observer)
                windows.append((opened_s, high_s, peak_s, sine))
            opened_s = high_s
    if margin_km > 0 and opened_s < last_s:
        peak_s, sine = _peak(nodes, step_s, opened_s, last_s, observer)
        windows.append((opened_s, last_s, peak_s, sine))
    return windows


@kernel
def scan_orbits(
    states_teme: Array,
    owners: Array,
    numbers: Array,
    earth: Array,
    step_s: float,
    observer: Array,
    needs_sunlight: bool,
) -> Array:
    """A row for each window: its object, its start, end and culmination in seconds from node 0, and its peak sine.

    Each state is that of object `owners` at node `numbers`. For every node, `earth` has the matrix from TEME to
    Earth-fixed axes, and below it the direction of the Sun.
    """
    nodes = np.zeros((len(earth), 9))
    found = []
    first = 0
    for row in range(len(owners)):
        node = nodes[row - first]
        frame = earth[numbers[row]]
        for axis in range(3):
            node[axis] = node[3 + axis] = 0.0
            node[6 + axis] = frame[3, axis]
            for other in range(3):
                node[axis] += frame[axis, other] * states_teme[row, other]
                node[3 + axis] += frame[axis, other] * states_teme[row, 3 + other]
        node[3] += EARTH_ROTATION_RAD_S * node[1]
        node[4] -= EARTH_ROTATION_RAD_S * node[0]
        if row + 1 == len(owners) or owners[row + 1] != owners[row] or numbers[row + 1] != numbers[row] + 1:
            if row > first:
                from_s = numbers[first] * step_s
                for start_s, end_s, peak_s, sine in _scan_orbit(
                    nodes[: row - first + 1], step_s, observer, needs_sunlight
                ):
                    found.append((float(owners[row]), from_s + start_s, from_s + end_s, from_s + peak_s, sine))
            first = row + 1
    windows = np.empty((len(found), 5))
    for row in range(len(found)):
        for column in range(5):
            windows[row, column] = found[row][column]
    return windows
