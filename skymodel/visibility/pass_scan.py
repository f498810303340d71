"""The second stage of the pass search: a compiled scan of sampled orbits for the times when they are visible.

Visibility is a margin in kilometres, positive when visible, that cannot change faster than the object moves.
Stepping by margin over speed therefore never jumps a pass, however short. Orbits are sampled at evenly spaced
nodes and interpolated by cubic Hermite polynomials. The work is done in the Earth-fixed frame, ITRS.
"""

import math

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.constants import EARTH_RADIUS_KM, EARTH_ROTATION_RAD_S

# The first column of each vector in a node: position (km), velocity (km/s) and the unit vector toward the Sun.
_POSITION = 0
_VELOCITY = 3
_TO_SUN = 6
_NODE_SIZE = 9

# An `observer` is the site's position (km), its zenith, and the sine of the lowest elevation.
_SITE = 0
_ZENITH = 3
SIN_MIN_ELEVATION = 6

# The row of an Earth frame, below its rotation matrix, that points to the Sun.
_SUN_ROW = 3

# The columns of a window that `scan_orbits` returns. The times are its start, end and culmination.
WINDOW_OBJECT = 0
WINDOW_TIMES = slice(1, 4)
WINDOW_SIN_ELEVATION = 4
_WINDOW_SIZE = 5

_MIN_STEP_S = 0.25  # without a floor, the steps would shrink for ever on the way to an edge
_EDGE_BISECTIONS = 10  # they place an edge to a thousandth of that step
_SPEED_SAFETY_FACTOR = 1.1  # an object may be faster between nodes than at any of them
# The culmination is sought on a grid, which each later round makes eight times finer.
_CULMINATION_SAMPLES = 32
_CULMINATION_ROUNDS = 4


@kernel
def _margin_and_sin_elevation(
    nodes: Array, step_s: float, elapsed_s: float, observer: Array, needs_sunlight: bool
) -> tuple[float, float]:
    """The visibility margin (km) and the sine of the elevation, at `elapsed_s` after the first node."""
    index = min(int(elapsed_s / step_s), len(nodes) - 2)
    after = elapsed_s / step_s - index
    before = 1 - after

    height_km = 0.0  # above the site's horizontal plane
    range_km2 = 0.0
    radius_km2 = 0.0
    sunward_km = 0.0
    sun_norm2 = 0.0
    for axis in range(3):
        position_km = before**2 * (
            (1 + 2 * after) * nodes[index, _POSITION + axis] + after * step_s * nodes[index, _VELOCITY + axis]
        )
        position_km += after**2 * (
            (1 + 2 * before) * nodes[index + 1, _POSITION + axis] - before * step_s * nodes[index + 1, _VELOCITY + axis]
        )
        to_sun = before * nodes[index, _TO_SUN + axis] + after * nodes[index + 1, _TO_SUN + axis]
        offset_km = position_km - observer[_SITE + axis]
        height_km += offset_km * observer[_ZENITH + axis]
        range_km2 += offset_km**2
        radius_km2 += position_km**2
        sunward_km += position_km * to_sun
        sun_norm2 += to_sun**2

    # The divisor keeps the margin from changing faster than the object moves.
    range_km = math.sqrt(range_km2)
    margin_km = (height_km - observer[SIN_MIN_ELEVATION] * range_km) / (1 + abs(observer[SIN_MIN_ELEVATION]))
    if needs_sunlight:
        # The shadow is a cylinder behind the Earth.
        from_shadow_axis_km = math.sqrt(max(radius_km2 - min(sunward_km, 0.0) ** 2 / sun_norm2, 0.0))
        margin_km = min(margin_km, from_shadow_axis_km - EARTH_RADIUS_KM)
    return margin_km, height_km / range_km


@kernel
def _culmination(nodes: Array, step_s: float, start_s: float, end_s: float, observer: Array) -> tuple[float, float]:
    """The time of the highest elevation within a window, and the sine of that elevation."""
    best_s = start_s
    best_sine = -2.0  # below any sine
    samples = max(_CULMINATION_SAMPLES, int((end_s - start_s) / step_s))
    for _ in range(_CULMINATION_ROUNDS):
        spacing_s = (end_s - start_s) / samples
        for sample in range(samples + 1):
            elapsed_s = start_s + sample * spacing_s
            sine = _margin_and_sin_elevation(nodes, step_s, elapsed_s, observer, False)[1]
            if sine > best_sine:
                best_s = elapsed_s
                best_sine = sine
        start_s = max(start_s, best_s - spacing_s)
        end_s = min(end_s, best_s + spacing_s)
        samples = _CULMINATION_SAMPLES // 2
    return best_s, best_sine


@kernel
def _max_margin_rate_km_s(nodes: Array) -> float:
    """A bound on how fast the margin changes: the object's speed, and that of the shadow as the Earth turns."""
    max_rate_km_s = 0.0
    for node in nodes:
        speed_km_s = math.sqrt(node[_VELOCITY] ** 2 + node[_VELOCITY + 1] ** 2 + node[_VELOCITY + 2] ** 2)
        shadow_km_s = EARTH_ROTATION_RAD_S * math.sqrt(node[_POSITION] ** 2 + node[_POSITION + 1] ** 2)
        max_rate_km_s = max(max_rate_km_s, _SPEED_SAFETY_FACTOR * (speed_km_s + shadow_km_s))
    return max_rate_km_s


@kernel
def _scan_orbit(
    nodes: Array, step_s: float, observer: Array, needs_sunlight: bool
) -> list[tuple[float, float, float, float]]:
    """The windows within one run of consecutive nodes.

    Each is its start, end and culmination in seconds from the first node, and the sine of its highest elevation.
    """
    max_rate_km_s = _max_margin_rate_km_s(nodes)
    windows = []
    last_s = (len(nodes) - 1) * step_s
    now_s = 0.0
    opened_s = 0.0
    margin_km = _margin_and_sin_elevation(nodes, step_s, now_s, observer, needs_sunlight)[0]
    while now_s < last_s:
        was_visible = margin_km > 0
        low_s = now_s
        now_s = min(now_s + max(abs(margin_km) / max_rate_km_s, _MIN_STEP_S), last_s)
        margin_km = _margin_and_sin_elevation(nodes, step_s, now_s, observer, needs_sunlight)[0]
        if (margin_km > 0) == was_visible:
            continue

        # The step crossed an edge.
        high_s = now_s
        for _ in range(_EDGE_BISECTIONS):
            middle_s = (low_s + high_s) / 2
            middle_margin_km = _margin_and_sin_elevation(nodes, step_s, middle_s, observer, needs_sunlight)[0]
            if (middle_margin_km > 0) == was_visible:
                low_s = middle_s
            else:
                high_s = middle_s
        if was_visible:
            culmination_s, sine = _culmination(nodes, step_s, opened_s, high_s, observer)
            windows.append((opened_s, high_s, culmination_s, sine))
        opened_s = high_s

    if margin_km > 0 and opened_s < last_s:
        culmination_s, sine = _culmination(nodes, step_s, opened_s, last_s, observer)
        windows.append((opened_s, last_s, culmination_s, sine))
    return windows


@kernel
def scan_orbits(
    states_teme: Array,
    object_indices: Array,
    node_indices: Array,
    earth_frames: Array,
    step_s: float,
    observer: Array,
    needs_sunlight: bool,
) -> Array:
    """Find the windows of visibility in sampled orbits.

    Args:
        states_teme: Positions (km) and velocities (km/s), shape (n, 6), sorted by object and then by node.
        object_indices: The object of each state, shape (n,).
        node_indices: The node of each state, shape (n,). Only runs of consecutive nodes are scanned.
        earth_frames: For every node, the matrix from TEME to ITRS and, below it, the Sun's direction in ITRS.
            Shape (nodes, 4, 3).
        step_s: The time between nodes.
        observer: The site's ITRS position (km), its zenith, and the sine of the lowest elevation. Shape (7,).
        needs_sunlight: Whether an object in the Earth's shadow counts as not visible.

    Returns:
        A row for each window, with the `WINDOW_` columns. Its times are in seconds from node 0.
    """
    run = np.zeros((len(earth_frames), _NODE_SIZE))
    run_start = 0
    found = []
    for row in range(len(object_indices)):
        # Rotate the state into ITRS, and take the frame's own rotation out of the velocity.
        node = run[row - run_start]
        frame = earth_frames[node_indices[row]]
        for axis in range(3):
            node[_POSITION + axis] = 0.0
            node[_VELOCITY + axis] = 0.0
            node[_TO_SUN + axis] = frame[_SUN_ROW, axis]
            for teme_axis in range(3):
                node[_POSITION + axis] += frame[axis, teme_axis] * states_teme[row, _POSITION + teme_axis]
                node[_VELOCITY + axis] += frame[axis, teme_axis] * states_teme[row, _VELOCITY + teme_axis]
        node[_VELOCITY] += EARTH_ROTATION_RAD_S * node[_POSITION + 1]
        node[_VELOCITY + 1] -= EARTH_ROTATION_RAD_S * node[_POSITION]

        run_continues = (
            row + 1 < len(object_indices)
            and object_indices[row + 1] == object_indices[row]
            and node_indices[row + 1] == node_indices[row] + 1
        )
        if run_continues:
            continue
        if row > run_start:
            run_s = node_indices[run_start] * step_s
            in_run = _scan_orbit(run[: row - run_start + 1], step_s, observer, needs_sunlight)
            for start_s, end_s, culmination_s, sine in in_run:
                found.append((float(object_indices[row]), run_s + start_s, run_s + end_s, run_s + culmination_s, sine))
        run_start = row + 1

    windows = np.empty((len(found), _WINDOW_SIZE))
    for row in range(len(found)):
        for column in range(_WINDOW_SIZE):
            windows[row, column] = found[row][column]
    return windows
