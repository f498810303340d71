"""Slews that keep away from the Sun.

A mount turns its axes as it pleases, so a slew may pass anywhere in the box of angles between its ends. A route
is a chain of slews whose boxes are all clear.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise, product

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from drivers.axes import Axes, azimuth_elevation_deg, local_vectors, wrapped_deg
from drivers.errors import DeviceError
from skymodel.arrays import Array, angle_between_rad

_GRID_DEG = 1.5
_MARGIN_DEG = 2.0  # for the grid, the pointing error, and the Sun's own motion
_SIDESTEPS_DEG = (0, 30, -30, 60, -60)
_SHORT_WAY_DEG = 90.0  # any further, and a cable wrap or a limit may send it round the other way
_GERMAN_REACH_DEG = 85.0  # sent any nearer the meridian, a mount may choose to flip, and sweep over the Sun
_MOST_RISE_DEG = 5.0
_POLAR_CAP_DEG = 30.0
_STAIR_DEG = 2.0
_MOST_JOINS_TRIED = 600
_Angles = tuple[float, float]


def route_past_sun(
    axes: Axes, start: Array, side: int, end: Array, sun: Array, keep_out_deg: float, min_elevation_deg: float
) -> list[Array]:
    """The places to call at between `start` and `end`, all as local vectors; none if the way is clear.

    A telescope that is too near the Sun already is taken away without coming any nearer. One that has run
    below its horizon limit can only rise, so as a last resort it does that, if half the keep-out remains.
    """
    if np.degrees(angle_between_rad(end, sun)) < keep_out_deg:
        raise DeviceError(f"the mount would point within {keep_out_deg:g} degrees of the Sun, so it is not moved")
    clearance_deg = min(keep_out_deg + _MARGIN_DEG, float(np.degrees(angle_between_rad(end, sun))) - 0.1)
    room = _Room(axes, sun, clearance_deg, min_elevation_deg)
    is_clear = cache(room.is_clear)
    can_call_at = cache(room.can_call_at)
    first, last = (tuple(axes.angles_deg(*place).tolist()) for place in ((start, side), (end, axes.side(end))))
    if is_clear(first, last):
        return []
    for calls in _detours(axes, first, last):
        if all(map(can_call_at, calls)) and all(is_clear(*hop) for hop in pairwise([first, *calls, last])):
            return [axes.local(np.array(angles)) for angles in calls]
    if calls := _staircase(room, first, last):
        return [axes.local(np.array(angles)) for angles in calls]
    azimuth_deg, elevation_deg = azimuth_elevation_deg(start)
    risen = local_vectors(azimuth_deg, min_elevation_deg + 1.5)
    can_rise = np.degrees(angle_between_rad(risen, sun)) > keep_out_deg / 2 and axes.side(risen) == side
    if min_elevation_deg - _MOST_RISE_DEG < elevation_deg < min_elevation_deg + 1 and can_rise:
        return [risen, *route_past_sun(axes, risen, side, end, sun, keep_out_deg, min_elevation_deg)]
    raise DeviceError(f"there is no way there that keeps {keep_out_deg:g} degrees from the Sun")


@dataclass(frozen=True)
class _Room:
    """Where the axes may go, with the Sun where it is."""

    axes: Axes
    sun: Array
    clearance_deg: float
    min_elevation_deg: float

    def is_clear(self, here: _Angles, there: _Angles) -> bool:
        from_deg = float(self._from_sun_deg(np.array(here)))
        most_cosine = np.cos(np.radians(max(min(self.clearance_deg, from_deg - 0.1), 0)))
        return bool((self.axes.local(_box_deg(self.axes, here, there)) @ self.sun).max() <= most_cosine)

    def can_call_at(self, angles: _Angles) -> bool:
        return bool(self._is_in_reach(np.array(angles)) and self._is_high_enough(np.array(angles)))

    def can_pass(self, angles_deg: Array) -> Array:
        """A German mount changes sides through the pole, even where that is too low to stop at."""
        is_over_pole = (self.axes.geometry == "german") & (np.abs(angles_deg[..., 1] - 90) < _POLAR_CAP_DEG)
        is_allowed = self._is_in_reach(angles_deg) & (self._is_high_enough(angles_deg) | is_over_pole)
        return np.asarray(is_allowed & (self._from_sun_deg(angles_deg) > self.clearance_deg + 0.2))

    def _from_sun_deg(self, angles_deg: Array) -> Array:
        return np.asarray(np.degrees(angle_between_rad(self.axes.local(angles_deg), self.sun)))

    def _is_in_reach(self, angles_deg: Array) -> Array:
        return np.asarray((self.axes.geometry != "german") | (np.abs(angles_deg[..., 0]) <= _GERMAN_REACH_DEG))

    def _is_high_enough(self, angles_deg: Array) -> Array:
        return np.asarray(self.axes.local(angles_deg)[..., 2] > np.sin(np.radians(self.min_elevation_deg + 1)))


def _detours(axes: Axes, first: _Angles, last: _Angles) -> list[list[_Angles]]:
    """One axis at a time: aside if need be, up or down to a clear band, along it, and back. Shortest first."""
    bands_deg = range(-55, 240 if axes.geometry == "german" else 90, 10)
    detours = []
    for out_deg, band_deg, in_deg in product(_SIDESTEPS_DEG, bands_deg, _SIDESTEPS_DEG):
        leaving_deg = first[0] + out_deg
        arriving_deg = last[0] + in_deg
        calls = [(leaving_deg, first[1]), (leaving_deg, band_deg), (arriving_deg, band_deg), (arriving_deg, last[1])]
        length_deg = abs(out_deg) + abs(in_deg) + abs(band_deg - first[1]) + abs(band_deg - last[1])
        detours.append((length_deg, [call for call in calls if call not in (first, last)]))
    return [calls for _, calls in sorted(detours)]


def _staircase(room: _Room, first: _Angles, last: _Angles) -> list[_Angles]:
    """The shortest way over a grid of free places, in the longest hops that are clear; empty if there is none.

    It finds the slanting gap between the Sun and the horizon, which no band of an equatorial mount runs along.
    """
    is_german = room.axes.geometry == "german"
    secondaries_deg = np.arange(-88, 270 if is_german else 90, _STAIR_DEG)
    grid_deg = np.stack(np.meshgrid(np.arange(-180, 180, _STAIR_DEG), secondaries_deg[secondaries_deg != 90]), axis=-1)
    numbers = np.arange(grid_deg[..., 0].size).reshape(grid_deg.shape[:2])
    places_deg = grid_deg.reshape(-1, 2)
    free = room.can_pass(places_deg)
    edges = np.hstack([[numbers[:-1].ravel(), numbers[1:].ravel()], [numbers.ravel(), np.roll(numbers, 1, 1).ravel()]])
    edges = edges[:, free[edges].all(axis=0)]
    graph = coo_array((np.ones(edges.shape[1]), tuple(edges)), shape=(len(free), len(free))).tocsr()

    def place(number: int) -> _Angles:
        return float(places_deg[number, 0]), float(places_deg[number, 1])

    def nearest(angles: _Angles, among: Array) -> list[int]:
        turns_deg = places_deg[among] - angles
        order = np.abs(turns_deg if is_german else wrapped_deg(turns_deg)).sum(axis=1).argsort()
        return list(np.flatnonzero(among)[order[:_MOST_JOINS_TRIED]])

    if (goal := next((n for n in nearest(last, free) if room.is_clear(place(n), last)), None)) is None:
        return []
    steps, onward = dijkstra(graph, directed=False, indices=goal, return_predecessors=True)
    if (
        number := next((n for n in nearest(first, np.isfinite(steps)) if room.is_clear(first, place(n))), None)
    ) is None:
        return []
    way = [place(number)]
    while number != goal:
        way.append(place(number := onward[number]))
    calls = [first]
    way = list(filter(room.can_call_at, way))
    while not room.is_clear(calls[-1], last):
        reach = next((index for index in reversed(range(len(way))) if room.is_clear(calls[-1], way[index])), None)
        if reach is None:
            return []
        calls.append(way[reach])
        way = way[reach + 1 :]
    return calls[1:]


def _box_deg(axes: Axes, here: _Angles, there: _Angles) -> Array:
    is_german = axes.geometry == "german"
    turn_deg = there[0] - here[0] if is_german else float(wrapped_deg(there[0] - here[0]))
    primaries_deg = (here[0], here[0] + turn_deg)
    # At the pole, a direction does not tell where the primary axis is.
    if min(abs(here[1] - 90), abs(there[1] - 90)) < 2 or (not is_german and abs(turn_deg) > _SHORT_WAY_DEG):
        primaries_deg = (min(-90, *primaries_deg), max(90, *primaries_deg)) if is_german else (-180, 180)
    edges = [np.linspace(a, b, int(abs(b - a) / _GRID_DEG) + 2) for a, b in (primaries_deg, (here[1], there[1]))]
    return np.stack(np.meshgrid(*edges), axis=-1)
