"""The windows in which objects can be observed."""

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
from skymodel.visibility.pass_scan import scan_orbits
from skymodel.visibility.pass_screen import screen_orbits

DEFAULT_MIN_ELEVATION_DEG = 10.0
# A cubic through states this far apart stays within about 30 m of a low orbit.
_NODE_SPACING_S = 150.0
_NODES_PER_LOOK = 12
_NODES_PER_BATCH = 400_000


@dataclass(frozen=True, slots=True)
class Pass:
    norad_id: int
    start_tai_s: float
    end_tai_s: float
    culmination_tai_s: float
    max_elevation_deg: float

    @property
    def interval(self) -> Interval:
        return Interval(self.start_tai_s, self.end_tai_s)


@dataclass(frozen=True)
class PassSearch:
    """`passes` in order of their start; `refused` says why an object could not be propagated."""

    passes: list[Pass]
    refused: dict[int, str]


def find_passes(
    element_sets: Iterable[ElementSet],
    site: Site,
    span: Interval,
    *,
    min_elevation_deg: float = DEFAULT_MIN_ELEVATION_DEG,
    max_sun_elevation_deg: float = DARK_SUN_ELEVATION_DEG,
    geometric: bool = False,
) -> PassSearch:
    """Windows in which an object is high enough, sunlit, and in a dark sky; `geometric` asks only the first.

    A window that is open at either end of `span` is cut there. An object that decays during `span` keeps
    the passes it makes before that, and is listed in `refused` too.
    """
    stretches = [span] if geometric else dark_intervals(site, span, max_sun_elevation_deg)
    scanners = [_Scanner(site, part, min_elevation_deg, not geometric) for part in stretches if part.duration_s > 0]
    found = PassSearch([], {})
    remaining = iter(element_sets)
    batch_size = int(_NODES_PER_BATCH / (span.duration_s / _NODE_SPACING_S + 100)) + 1
    while propagators := [Propagator(elements) for elements in islice(remaining, batch_size)]:
        for scanner in scanners:
            if alive := [own for own in propagators if own.elements.norad_id not in found.refused]:
                found.passes.extend(scanner.passes(alive, found.refused))
    found.passes.sort(key=attrgetter("start_tai_s", "norad_id"))
    return found


class _Scanner:
    """What all objects share over one stretch of time: the Earth's rotation and the Sun."""

    def __init__(self, site: Site, stretch: Interval, min_elevation_deg: float, needs_sunlight: bool) -> None:
        count = math.ceil(stretch.duration_s / _NODE_SPACING_S)
        self._tai_s = np.linspace(stretch.start_tai_s, stretch.end_tai_s, count + 1)
        self._step_s = stretch.duration_s / count
        self._needs_sunlight = needs_sunlight
        self._screened = np.append(np.arange(0, count, _NODES_PER_LOOK), count)
        rotation = itrs_from_teme(self._tai_s)
        to_sun_itrs = unit(rotate(itrs_from_gcrs(self._tai_s), sun_gcrs_km(self._tai_s)))
        self._earth = np.concatenate([rotation, to_sun_itrs[:, None]], axis=1)
        place = np.array([site.position_itrs_km, site.east_north_up_itrs[2]])
        self._sites_teme = (place @ rotation).reshape(-1, 6)
        self._observer = np.append(place, math.sin(math.radians(min_elevation_deg)))

    def passes(self, propagators: list[Propagator], refused: dict[int, str]) -> Iterator[Pass]:
        is_needed, is_doubtful = self._screen(propagators)
        while True:
            for row in np.flatnonzero(is_doubtful):
                is_needed[row] = np.arange(len(self._tai_s)) < self._nodes_alive(propagators[row], refused)
            owners, numbers = np.nonzero(is_needed)
            states, has_failed = sample_teme(propagators, is_needed.sum(axis=1), self._tai_s[numbers])
            is_doubtful = np.bincount(owners[has_failed], minlength=len(propagators)) > 0
            if not is_doubtful.any():
                break
        windows = scan_orbits(
            states, owners.copy(), numbers.copy(), self._earth, self._step_s, self._observer, self._needs_sunlight
        )
        return map(
            Pass,
            [propagators[row].elements.norad_id for row in windows[:, 0].astype(int).tolist()],
            *(self._tai_s[0] + windows[:, 1:4].T).tolist(),
            np.degrees(np.arcsin(np.minimum(windows[:, 4], 1))).tolist(),
        )

    def _screen(self, propagators: list[Propagator]) -> tuple[Array, Array]:
        """The nodes at which each object may be up, and the objects that may have decayed."""
        count = len(propagators)
        looks = len(self._screened)
        tai_s = np.hstack(
            [life_checks_tai_s(propagators, *self._tai_s[[0, -1]]), np.tile(self._tai_s[self._screened], (count, 1))]
        )
        states, has_failed = sample_teme(propagators, np.full(count, tai_s.shape[1]), tai_s.ravel())
        is_needed, is_grazing = screen_orbits(
            states.reshape(count, -1, 6)[:, -looks:].copy(),
            self._screened,
            self._step_s,
            self._sites_teme,
            self._observer[6],
        )
        return is_needed, is_grazing | has_failed.reshape(count, -1).any(axis=1)

    def _nodes_alive(self, propagator: Propagator, refused: dict[int, str]) -> int:
        good = 0
        bad = len(self._tai_s) + 1
        tried = len(self._tai_s)
        while bad - good > 1:
            try:
                propagator.state_teme(self._tai_s[:tried])
                good = tried
            except PropagationError as error:
                refused.setdefault(propagator.elements.norad_id, str(error))
                bad = tried
            tried = (good + bad) // 2
        return good
