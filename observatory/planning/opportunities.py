"""The ways in which an object could be observed: geometry alone, which outlasts many plans."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from drivers.axes import Axes, wrapped_deg
from observatory.planning.tracks import Tracks, apart_deg, elevation_deg, sun_and_moon
from observatory.planning.windows import SHORTEST_S, Bounds, Limits, Window
from skymodel.arrays import Array
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.dynamics.orbit import radial_along_cross_axes
from skymodel.elements.element_set import ElementSet

_SHORTEST_PART_S = 30.0
_PIECE_DEG = 15.0
_SHORTEST_PIECE_S = 20.0
_LONGEST_PIECE_S = 1800.0
_PIECES_IF_SHORT = 8
_PIECES_IF_LONG = 48
_TIMES = ("earliest_tai_s", "latest_tai_s", "preferred_tai_s", "window_end_tai_s", "duration_s", "share", "waits_ahead")
_SCENE = ("range_km", "elevation_deg", "phase_angle_deg", "speed_arcsec_s", "sun_elevation_deg")
_MOON = ("moon_elevation_deg", "moon_distance_deg", "moon_phase_angle_deg")
# `share` is of the longest visit that the window allows. `sights` are the lines of sight at the start and the end,
# in the orbit's radial, along-track and cross-track axes. The scene is that of the visit's middle.
CHANCE = np.dtype(
    [
        *((name, float) for name in (*_TIMES, "middle_tai_s", *_SCENE, *_MOON)),
        ("poses", float, (2, 4)),
        ("sights", float, (2, 3)),
    ]
)


@dataclass(frozen=True)
class Sight:
    """All that an object's chances depend on."""

    elements: ElementSet
    bounds: Bounds
    duration_s: float

    @property
    def shortest_s(self) -> float:
        return min(self.duration_s, SHORTEST_S)


def chances_in(
    tracks: Tracks, windows: Sequence[list[Window]], sights: Sequence[Sight], limits: Limits
) -> tuple[Array, Array]:
    """The chances in each pass's windows, and the pass that each is in."""
    steps_s = np.diff(tracks.tai_s)
    with np.errstate(divide="ignore", invalid="ignore"):
        local_rad_s, starry_rad_s = (
            _speeds(tracks, vectors, steps_s) for vectors in (tracks.local, tracks.toward_teme)
        )
    fastest_deg_s = np.degrees(np.maximum.reduceat(local_rad_s, tracks.firsts[:-1])).tolist()
    rows = [
        (number, *piece)
        for number, own in enumerate(windows)
        for window in own
        for piece in _pieces(window, sights[number].duration_s, fastest_deg_s[number])
    ]
    table = np.array(rows).reshape(-1, len(_TIMES) + 1)
    chances = np.zeros(len(rows), CHANCE)
    passes = table[:, 0].astype(int)
    if not rows:
        return chances, passes
    for name, column in zip(_TIMES, table.T[1:], strict=True):
        chances[name] = column
    starts_tai_s = np.linspace(chances["earliest_tai_s"], chances["latest_tai_s"], 3)
    chances["middle_tai_s"] = middle_tai_s = starts_tai_s[1] + chances["duration_s"] / 2
    local = tracks.between(tracks.local, passes, middle_tai_s)
    sun, moon = sun_and_moon(limits.site, middle_tai_s)
    chances["range_km"] = tracks.between(tracks.range_km, passes, middle_tai_s)
    chances["speed_arcsec_s"] = tracks.between(starry_rad_s, passes, middle_tai_s) * ARCSEC_PER_RAD
    chances["elevation_deg"], chances["phase_angle_deg"] = elevation_deg(local), apart_deg(sun, -local)
    chances["sun_elevation_deg"], chances["moon_elevation_deg"] = elevation_deg(sun), elevation_deg(moon)
    chances["moon_distance_deg"], chances["moon_phase_angle_deg"] = apart_deg(moon, local), apart_deg(sun, -moon)
    axes = Axes(limits.site.latitude_deg, limits.mount.geometry)
    sides = np.ones((3, len(rows)))
    for end, times_tai_s in enumerate((starts_tai_s, starts_tai_s + chances["duration_s"])):
        places = np.array([tracks.between(tracks.local, passes, own) for own in times_tai_s])
        if axes.geometry == "german" and not end:
            sides = np.where(places[..., 0] > 0, -1, 1)
        chances["poses"][:, end] = poses_of(axes, places, sides)
        frames = radial_along_cross_axes(tracks.between(tracks.states, passes, times_tai_s[1]))
        chances["sights"][:, end] = np.einsum(
            "nij,nj->ni", frames, tracks.between(tracks.toward_teme, passes, times_tai_s[1])
        )
    return chances, passes


def poses_of(axes: Axes, local: Array, sides: Array) -> Array:
    """As `line` takes them, from local vectors (3, poses, 3) at the first, the middle and the last possible time."""
    if axes.geometry is None:
        spread_deg = np.maximum(apart_deg(local[0], local[1]), apart_deg(local[2], local[1]))
        return np.column_stack([local[1] / np.linalg.norm(local[1], axis=1, keepdims=True), spread_deg])
    angles_deg = np.where(sides[..., None] > 0, axes.angles_deg(local, 1), axes.angles_deg(local, -1))
    turns_deg = angles_deg - angles_deg[1]
    spread_deg = np.abs(turns_deg if axes.geometry == "german" else wrapped_deg(turns_deg)).max(axis=(0, 2))
    return np.column_stack([angles_deg[1], np.zeros(len(spread_deg)), spread_deg])


def _speeds(tracks: Tracks, vectors: Array, steps_s: Array) -> Array:
    moves = np.diff(vectors, axis=0)
    speeds_rad_s = np.append(np.sqrt(np.einsum("ni,ni->n", moves, moves)) / steps_s, 0)
    speeds_rad_s[tracks.firsts[1:] - 1] = speeds_rad_s[tracks.firsts[1:] - 2]
    return speeds_rad_s


def _pieces(window: Window, asked_s: float, fastest_deg_s: float) -> Iterator[tuple[float, ...]]:
    """In full, and as a half and a quarter for when the time is contested."""
    start_tai_s, end_tai_s = window.span
    is_long = window.span.duration_s > _LONGEST_PIECE_S
    piece_s = min(max(_PIECE_DEG / (fastest_deg_s + 1e-9), _SHORTEST_PIECE_S), _LONGEST_PIECE_S)
    for share in (1.0, 0.5, 0.25):
        duration_s = share * min(asked_s, end_tai_s - start_tai_s)
        if share < 1 and duration_s < _SHORTEST_PART_S:
            return
        room_s = end_tai_s - start_tai_s - duration_s
        count = min(max(math.ceil(room_s / piece_s), 1), _PIECES_IF_LONG if is_long else _PIECES_IF_SHORT)
        # A short pass is best at its highest; a slow object is best seen before the weather turns.
        preferred_tai_s = start_tai_s if is_long else window.culmination_tai_s - duration_s / 2
        for piece in range(count):
            first_tai_s = start_tai_s + room_s * piece / count
            last_tai_s = start_tai_s + room_s * (piece + 1) / count
            yield first_tai_s, last_tai_s, preferred_tai_s, end_tai_s, duration_s, share, window.waits_ahead
