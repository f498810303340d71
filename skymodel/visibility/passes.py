"""Pass prediction: the windows in which objects can be observed.

Calls of SGP4 are most of the cost. So time is divided into evenly spaced nodes, `pass_screen` picks out those at which
an object may be up, SGP4 is called at those alone, and `pass_scan` interpolates between them.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from operator import attrgetter

import numpy as np

from skymodel.arrays import Array, rotate, unit
from skymodel.earth.frames import itrs_from_gcrs, itrs_from_teme
from skymodel.earth.site import Site
from skymodel.earth.sun_moon import sun_gcrs_km
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator, life_checks_tai_s, sample_teme
from skymodel.errors import PropagationError
from skymodel.time.interval import Interval
from skymodel.visibility.darkness import DARK_SUN_ELEVATION_DEG, dark_intervals
from skymodel.visibility.pass_scan import (
    SIN_MIN_ELEVATION,
    WINDOW_OBJECT,
    WINDOW_SIN_ELEVATION,
    WINDOW_TIMES,
    scan_orbits,
)
from skymodel.visibility.pass_screen import screen_orbits

DEFAULT_MIN_ELEVATION_DEG = 10.0  # lower down, the airmass is above five

_NODE_SPACING_S = 150.0  # a cubic through states this far apart stays within about 30 m of a low orbit
_NODES_PER_SCREEN_SAMPLE = 12  # half an hour; a longer gap saves calls of SGP4 but widens the screen's tolerance
# Objects are searched in batches of about this many states, to bound the memory.
_NODES_PER_BATCH = 400_000
_OVERHEAD_NODES = 100  # counted for each object on top of its nodes, so that a short span has a bounded batch too


@dataclass(frozen=True, slots=True)
class Pass:
    """One window in which an object can be observed.

    Attributes:
        norad_id: The object's catalogue number.
        start_tai_s: When it rises or leaves the shadow, or when the night or the span searched begins.
        end_tai_s: When the first of those conditions ends.
        culmination_tai_s: When it is highest within the window, which may be at either end.
        max_elevation_deg: Its elevation then, without refraction.
    """

    norad_id: int
    start_tai_s: float
    end_tai_s: float
    culmination_tai_s: float
    max_elevation_deg: float

    @property
    def interval(self) -> Interval:
        """The window as a span of time."""
        return Interval(self.start_tai_s, self.end_tai_s)


@dataclass(frozen=True)
class PassSearch:
    """The result of `find_passes`.

    Attributes:
        passes: In order of their start.
        propagation_errors: For each object that could not be propagated, the reason, by NORAD number.
    """

    passes: list[Pass]
    propagation_errors: dict[int, str]


def find_passes(
    element_sets: Iterable[ElementSet],
    site: Site,
    span: Interval,
    *,
    min_elevation_deg: float = DEFAULT_MIN_ELEVATION_DEG,
    max_sun_elevation_deg: float = DARK_SUN_ELEVATION_DEG,
    geometric: bool = False,
) -> PassSearch:
    """Find the windows in which objects are high enough, sunlit, and in a dark sky.

    Args:
        element_sets: One for each object.
        site: Where they are seen from.
        span: The time to search. A window that is open at either end of it is cut there.
        min_elevation_deg: The lowest elevation at which an object counts, without refraction.
        max_sun_elevation_deg: The sky counts as dark while the Sun is below this.
        geometric: Whether to ask only that an object is high enough, whatever the lighting.

    Returns:
        The passes. An object that decays during `span` keeps those it makes before that, and is listed as rejected too.
    """
    intervals = [span] if geometric else dark_intervals(site, span, max_sun_elevation_deg)
    scanners = [
        _Scanner(site, interval, min_elevation_deg, needs_sunlight=not geometric)
        for interval in intervals
        if interval.duration_s > 0
    ]

    passes: list[Pass] = []
    failures: dict[int, str] = {}
    remaining = iter(element_sets)
    batch_size = int(_NODES_PER_BATCH / (span.duration_s / _NODE_SPACING_S + _OVERHEAD_NODES)) + 1
    while batch := [Propagator(elements) for elements in islice(remaining, batch_size)]:
        for scanner in scanners:
            in_orbit = [propagator for propagator in batch if propagator.elements.norad_id not in failures]
            if in_orbit:
                passes.extend(scanner.passes(in_orbit, failures))
    passes.sort(key=attrgetter("start_tai_s", "norad_id"))
    return PassSearch(passes, failures)


class _Scanner:
    """The search of one interval. It holds what all objects share: the nodes, the Earth's rotation and the Sun."""

    def __init__(self, site: Site, interval: Interval, min_elevation_deg: float, needs_sunlight: bool) -> None:
        steps = math.ceil(interval.duration_s / _NODE_SPACING_S)
        self._tai_s = np.linspace(interval.start_tai_s, interval.end_tai_s, steps + 1)
        self._step_s = interval.duration_s / steps
        self._needs_sunlight = needs_sunlight
        self._screen_nodes = np.append(np.arange(0, steps, _NODES_PER_SCREEN_SAMPLE), steps)

        rotations = itrs_from_teme(self._tai_s)
        to_sun_itrs = unit(rotate(itrs_from_gcrs(self._tai_s), sun_gcrs_km(self._tai_s)))
        self._earth_frames = np.concatenate([rotations, to_sun_itrs[:, None]], axis=1)

        _, _, zenith_itrs = site.east_north_up_itrs
        position_and_zenith_itrs = np.array([site.position_itrs_km, zenith_itrs])
        self._sites_teme = (position_and_zenith_itrs @ rotations).reshape(-1, 6)
        self._observer = np.append(position_and_zenith_itrs, math.sin(math.radians(min_elevation_deg)))

    def passes(self, propagators: list[Propagator], failures: dict[int, str]) -> Iterator[Pass]:
        """The passes of these objects. The reason why any cannot be propagated is added to `failures`."""
        is_needed, may_fail = self._screen(propagators)
        while True:
            # An object for which SGP4 may fail is scanned at every node up to its first failure.
            for row in np.flatnonzero(may_fail):
                is_needed[row] = np.arange(len(self._tai_s)) < self._nodes_before_failure(propagators[row], failures)
            object_indices, node_indices = np.nonzero(is_needed)
            states_teme, has_failed = sample_teme(propagators, is_needed.sum(axis=1), self._tai_s[node_indices])
            may_fail = np.bincount(object_indices[has_failed], minlength=len(propagators)) > 0
            if not may_fail.any():
                break

        windows = scan_orbits(
            states_teme,
            object_indices.copy(),  # contiguous, so that the kernel is compiled for one layout only
            node_indices.copy(),
            self._earth_frames,
            self._step_s,
            self._observer,
            self._needs_sunlight,
        )
        norad_ids = [propagators[row].elements.norad_id for row in windows[:, WINDOW_OBJECT].astype(int).tolist()]
        starts_tai_s, ends_tai_s, culminations_tai_s = (self._tai_s[0] + windows[:, WINDOW_TIMES].T).tolist()
        elevations_deg = np.degrees(np.arcsin(np.minimum(windows[:, WINDOW_SIN_ELEVATION], 1))).tolist()
        return map(Pass, norad_ids, starts_tai_s, ends_tai_s, culminations_tai_s, elevations_deg)

    def _screen(self, propagators: list[Propagator]) -> tuple[Array, Array]:
        """The nodes at which each object may be up, and the objects that may have decayed."""
        count = len(propagators)
        decay_checks_tai_s = life_checks_tai_s(propagators, self._tai_s[0], self._tai_s[-1])
        screen_tai_s = np.tile(self._tai_s[self._screen_nodes], (count, 1))
        tai_s = np.hstack([decay_checks_tai_s, screen_tai_s])
        states_teme, has_failed = sample_teme(propagators, np.full(count, tai_s.shape[1]), tai_s.ravel())

        screen_states_teme = states_teme.reshape(count, -1, 6)[:, -len(self._screen_nodes) :].copy()
        is_needed, may_decay = screen_orbits(
            screen_states_teme, self._screen_nodes, self._step_s, self._sites_teme, self._observer[SIN_MIN_ELEVATION]
        )
        return is_needed, may_decay | has_failed.reshape(count, -1).any(axis=1)

    def _nodes_before_failure(self, propagator: Propagator, failures: dict[int, str]) -> int:
        """How many of the first nodes the object can be propagated to, by bisection."""
        good = 0
        bad = len(self._tai_s) + 1
        tried = len(self._tai_s)
        while bad - good > 1:
            try:
                propagator.state_teme(self._tai_s[:tried])
                good = tried
            except PropagationError as error:
                failures.setdefault(propagator.elements.norad_id, str(error))
                bad = tried
            tried = (good + bad) // 2
        return good
