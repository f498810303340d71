"""The windows in which objects can be observed."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from skymodel.arrays import rotate, unit
from skymodel.constants import EARTH_ROTATION_RAD_S
from skymodel.earth.frames import itrs_from_gcrs, itrs_from_teme
from skymodel.earth.site import Site
from skymodel.earth.sun_moon import sun_gcrs_km
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.errors import PropagationError
from skymodel.time.interval import Interval
from skymodel.visibility.darkness import DARK_SUN_ELEVATION_DEG, dark_intervals
from skymodel.visibility.pass_scan import scan_orbit

DEFAULT_MIN_ELEVATION_DEG = 10.0
# A cubic through states this far apart stays within about 30 m of a low orbit.
_NODE_SPACING_S = 150.0


@dataclass(frozen=True)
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
    scanners = [_Scanner(site, stretch, min_elevation_deg, not geometric) for stretch in stretches]
    found = PassSearch([], {})
    for elements in element_sets:
        propagator = Propagator(elements)
        try:
            for scanner in scanners:
                for visible in scanner.passes(propagator):
                    found.passes.append(visible)
        except PropagationError as error:
            found.refused[elements.norad_id] = str(error)
    found.passes.sort(key=lambda visible: (visible.start_tai_s, visible.norad_id))
    return found


class _Scanner:
    """What all objects share over one stretch of time: the Earth's rotation and the Sun."""

    def __init__(self, site: Site, stretch: Interval, min_elevation_deg: float, needs_sunlight: bool) -> None:
        count = math.ceil(stretch.duration_s / _NODE_SPACING_S)
        self._tai_s = np.linspace(stretch.start_tai_s, stretch.end_tai_s, count + 1)
        self._step_s = stretch.duration_s / count
        self._itrs_from_teme = itrs_from_teme(self._tai_s)
        self._to_sun_itrs = unit(rotate(itrs_from_gcrs(self._tai_s), sun_gcrs_km(self._tai_s)))
        lowest_sine = math.sin(math.radians(min_elevation_deg))
        self._observer = np.array([*site.position_itrs_km, *site.east_north_up_itrs[2], lowest_sine])
        self._needs_sunlight = needs_sunlight

    def passes(self, propagator: Propagator) -> Iterator[Pass]:
        try:
            yield from self._scan(propagator, len(self._tai_s))
        except PropagationError:
            yield from self._scan(propagator, self._nodes_before_decay(propagator))
            raise

    def _nodes_before_decay(self, propagator: Propagator) -> int:
        good, bad = 0, len(self._tai_s)
        while bad - good > 1:
            middle = (good + bad) // 2
            try:
                propagator.state_teme(self._tai_s[:middle])
                good = middle
            except PropagationError:
                bad = middle
        return good

    def _scan(self, propagator: Propagator, node_count: int) -> list[Pass]:
        if node_count < 2:
            return []
        rotation = self._itrs_from_teme[:node_count]
        position_km, velocity_km_s = (
            np.einsum("nij,nj->ni", rotation, teme) for teme in propagator.state_teme(self._tai_s[:node_count])
        )
        velocity_km_s[:, 0] += EARTH_ROTATION_RAD_S * position_km[:, 1]
        velocity_km_s[:, 1] -= EARTH_ROTATION_RAD_S * position_km[:, 0]
        nodes = np.hstack([position_km, velocity_km_s, self._to_sun_itrs[:node_count]])
        first_tai_s = float(self._tai_s[0])
        return [
            Pass(
                propagator.elements.norad_id,
                first_tai_s + start_s,
                first_tai_s + end_s,
                first_tai_s + peak_s,
                math.degrees(math.asin(min(sine, 1.0))),
            )
            for start_s, end_s, peak_s, sine in scan_orbit(nodes, self._step_s, self._observer, self._needs_sunlight)
        ]
