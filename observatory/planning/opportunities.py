"""Divides visibility windows into observation opportunities.

An opportunity is a duration and a range of start times, short enough that the geometry at its middle can stand for all
of it. It depends on geometry alone, and so outlasts many plans.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from drivers.axes import Axes, wrapped_deg
from observatory.planning.sequence import POSE_SIZE
from observatory.planning.tracks import Tracks, angle_apart_deg, elevation_deg, sun_and_moon
from observatory.planning.windows import SHORTEST_S, SiteConstraints, TaskConstraints, Window
from skymodel.arrays import Array
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.dynamics.orbit import radial_along_cross_axes
from skymodel.elements.element_set import ElementSet

# A visit is offered in full, and as a half and a quarter for when the time is contested.
_DURATION_FRACTIONS = (1.0, 0.5, 0.25)
# A visit is not shortened below this, since the slew to it costs the same however brief it is.
_MIN_SHORTENED_S = 30.0
# A range of starts covers about this much of the object's motion. Finer ranges give truer slew times and values, but
# more options to search; so their length and their number in a window are bounded too.
_START_RANGE_DEG = 15.0
_MIN_START_RANGE_S = 20.0
_MAX_START_RANGE_S = 1800.0
_MAX_RANGES_IN_SHORT_WINDOW = 8
_MAX_RANGES_IN_LONG_WINDOW = 48

_TIMING_FIELDS = (
    "earliest_tai_s",  # the range of starts
    "latest_tai_s",
    "preferred_tai_s",  # the best start in the whole window, which may lie outside that range
    "window_end_tai_s",
    "duration_s",
    "duration_fraction",  # of the longest visit that the task and the window allow
    "waits_ahead",  # 1 if the mount cannot follow the object
)
# The geometry at the middle of a visit that starts in the middle of the range.
_GEOMETRY_FIELDS = (
    "middle_tai_s",
    "range_km",
    "elevation_deg",
    "phase_angle_deg",
    "speed_arcsec_s",  # relative to the stars
    "sun_elevation_deg",
    "moon_elevation_deg",
    "moon_distance_deg",
    "moon_phase_angle_deg",
)
# The record of one opportunity. Every field is a float, which `join_opportunities` relies on.
OPPORTUNITY = np.dtype(
    [
        *((name, float) for name in (*_TIMING_FIELDS, *_GEOMETRY_FIELDS)),
        ("poses", float, (2, POSE_SIZE)),  # the mount's, as `sequence` defines them
        ("lines_of_sight", float, (2, 3)),  # in the orbit's radial, along-track and cross-track axes
    ]
)
# The two ends of a visit, which index its poses and its lines of sight.
START = 0
END = 1

# The geometry is sampled for the earliest, the middle and the latest start.
_EARLIEST = 0
_MIDDLE = 1
_LATEST = 2
_EAST = 0  # in a local vector


@dataclass(frozen=True)
class VisibilityQuery:
    """All that a request's opportunities depend on at one site, and so the key under which they are cached.

    Attributes:
        elements: The object's element set.
        constraints: The task's own limits on time and geometry.
        duration_s: The length of visit that the task asks for.
    """

    elements: ElementSet
    constraints: TaskConstraints
    duration_s: float

    @property
    def min_window_s(self) -> float:
        """The shortest window that is of use."""
        return min(self.duration_s, SHORTEST_S)


def opportunities_in(
    tracks: Tracks, windows: Sequence[list[Window]], queries: Sequence[VisibilityQuery], limits: SiteConstraints
) -> tuple[Array, Array]:
    """Return the opportunities in the windows of some passes.

    Args:
        tracks: The sampled passes.
        windows, queries: For each pass, its visibility windows and the query that it answers.
        limits: The site and the mount.

    Returns:
        `OPPORTUNITY` records in the order of the passes, and the index of the pass that each is in.
    """
    steps_s = np.diff(tracks.tai_s)
    with np.errstate(divide="ignore", invalid="ignore"):  # the step from one pass to the next may be zero
        local_rad_s = _angular_speeds_rad_s(tracks, tracks.local, steps_s)
        inertial_rad_s = _angular_speeds_rad_s(tracks, tracks.toward_teme, steps_s)
    fastest_deg_s = np.degrees(np.maximum.reduceat(local_rad_s, tracks.offsets[:-1])).tolist()

    rows = []
    for index, pass_windows in enumerate(windows):
        for window in pass_windows:
            rows += [(index, *timing) for timing in _timings(window, queries[index].duration_s, fastest_deg_s[index])]
    table = np.array(rows).reshape(-1, 1 + len(_TIMING_FIELDS))
    opportunities = np.zeros(len(rows), OPPORTUNITY)
    passes = table[:, 0].astype(int)
    if not rows:
        return opportunities, passes
    for name, column in zip(_TIMING_FIELDS, table.T[1:], strict=True):
        opportunities[name] = column

    starts_tai_s = np.linspace(opportunities["earliest_tai_s"], opportunities["latest_tai_s"], 3)
    middle_tai_s = starts_tai_s[_MIDDLE] + opportunities["duration_s"] / 2
    local = tracks.interpolate(tracks.local, passes, middle_tai_s)
    sun, moon = sun_and_moon(limits.site, middle_tai_s)
    opportunities["middle_tai_s"] = middle_tai_s
    opportunities["range_km"] = tracks.interpolate(tracks.range_km, passes, middle_tai_s)
    opportunities["speed_arcsec_s"] = tracks.interpolate(inertial_rad_s, passes, middle_tai_s) * ARCSEC_PER_RAD
    opportunities["elevation_deg"] = elevation_deg(local)
    opportunities["phase_angle_deg"] = angle_apart_deg(sun, -local)
    opportunities["sun_elevation_deg"] = elevation_deg(sun)
    opportunities["moon_elevation_deg"] = elevation_deg(moon)
    opportunities["moon_distance_deg"] = angle_apart_deg(moon, local)
    opportunities["moon_phase_angle_deg"] = angle_apart_deg(sun, -moon)

    axes = Axes(limits.site.latitude_deg, limits.mount.geometry)
    pier_sides = np.ones((3, len(rows)))
    for end, times_tai_s in ((START, starts_tai_s), (END, starts_tai_s + opportunities["duration_s"])):
        directions = np.array([tracks.interpolate(tracks.local, passes, tai_s) for tai_s in times_tai_s])
        if axes.geometry == "german" and end == START:  # it keeps that side of the pier to the end of the visit
            pier_sides = np.where(directions[..., _EAST] > 0, -1, 1)
        opportunities["poses"][:, end] = poses_of(axes, directions, pier_sides)
        ric_from_teme = radial_along_cross_axes(tracks.interpolate(tracks.states, passes, times_tai_s[_MIDDLE]))
        toward_teme = tracks.interpolate(tracks.toward_teme, passes, times_tai_s[_MIDDLE])
        opportunities["lines_of_sight"][:, end] = np.einsum("nij,nj->ni", ric_from_teme, toward_teme)
    return opportunities, passes


def poses_of(axes: Axes, local: Array, pier_sides: Array) -> Array:
    """Return mount poses as `sequence` defines them, shape (n, 4): the pose at the middle time, and its spread.

    Args:
        axes: The mount's geometry.
        local: Directions (east, north, up) at the earliest, the middle and the latest possible time, shape (3, n, 3).
        pier_sides: 1 or -1 for each direction, shape (3, n).
    """
    if axes.geometry is None:
        middle = local[_MIDDLE]
        spread_deg = np.maximum(angle_apart_deg(local[_EARLIEST], middle), angle_apart_deg(local[_LATEST], middle))
        return np.column_stack([middle / np.linalg.norm(middle, axis=1, keepdims=True), spread_deg])
    angles_deg = np.where(pier_sides[..., None] > 0, axes.angles_deg(local, 1), axes.angles_deg(local, -1))
    turns_deg = angles_deg - angles_deg[_MIDDLE]
    if axes.geometry != "german":
        turns_deg = wrapped_deg(turns_deg)
    spread_deg = np.abs(turns_deg).max(axis=(0, 2))
    return np.column_stack([angles_deg[_MIDDLE], np.zeros(len(spread_deg)), spread_deg])


def _angular_speeds_rad_s(tracks: Tracks, directions: Array, steps_s: Array) -> Array:
    """Return the speed of unit vectors by forward differences. The last sample of a pass repeats the one before."""
    chords = np.diff(directions, axis=0)
    speeds_rad_s = np.append(np.sqrt(np.einsum("ni,ni->n", chords, chords)) / steps_s, 0)
    last_samples = tracks.offsets[1:] - 1
    speeds_rad_s[last_samples] = speeds_rad_s[last_samples - 1]
    return speeds_rad_s


def _timings(window: Window, requested_s: float, fastest_deg_s: float) -> Iterator[tuple[float, ...]]:
    """Yield the `_TIMING_FIELDS` of each opportunity in one window."""
    start_tai_s, end_tai_s = window.span
    is_long = window.span.duration_s > _MAX_START_RANGE_S
    max_ranges = _MAX_RANGES_IN_LONG_WINDOW if is_long else _MAX_RANGES_IN_SHORT_WINDOW
    range_s = min(max(_START_RANGE_DEG / (fastest_deg_s + 1e-9), _MIN_START_RANGE_S), _MAX_START_RANGE_S)
    for fraction in _DURATION_FRACTIONS:
        duration_s = fraction * min(requested_s, end_tai_s - start_tai_s)
        if fraction < 1 and duration_s < _MIN_SHORTENED_S:
            return
        slack_s = end_tai_s - start_tai_s - duration_s
        count = min(max(math.ceil(slack_s / range_s), 1), max_ranges)
        # A short pass is best at its highest; a slow object is best seen before the weather turns.
        preferred_tai_s = start_tai_s if is_long else window.culmination_tai_s - duration_s / 2
        for index in range(count):
            earliest_tai_s = start_tai_s + slack_s * index / count
            latest_tai_s = start_tai_s + slack_s * (index + 1) / count
            yield earliest_tai_s, latest_tai_s, preferred_tai_s, end_tai_s, duration_s, fraction, window.waits_ahead
