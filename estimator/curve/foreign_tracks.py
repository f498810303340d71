"""Finds tracks that carry an object's number but are of another, by a jump in the angles that no orbit could make."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from estimator.curve.pass_orbits import PASS_GAP_S
from skymodel.arrays import Array, angle_between_rad
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.earth.site import Site
from skymodel.elements.propagation import Propagator
from skymodel.measurements.record import Measurement
from skymodel.sky.directions import unit_vectors
from skymodel.visibility.view import view_from

# The residual from the elements may change by noise, by a multiple of itself for each radian that the view turns,
# and by a burn.
_NOISE_RAD = 60 / ARCSEC_PER_RAD
_GROWTH_PER_RAD = 3.0
_BURN_KM_S = 2e-3
_LEAST_POINTS = 3  # the filters' own allowance for outliers deals with fewer
_LONGEST_TRACK_S = 1800.0


@dataclass(frozen=True)
class _Sighting:
    """`residual` is the measured direction less the predicted one, both unit vectors."""

    tai_s: float
    direction: Array
    residual: Array
    range_km: float

    @property
    def size_rad(self) -> float:
        return float(np.linalg.norm(self.residual))

    def may_follow(self, earlier: "_Sighting") -> bool:
        """Whether one orbit could give both."""
        change_rad = float(np.linalg.norm(self.residual - earlier.residual))
        if change_rad <= _NOISE_RAD:
            return True
        turn_rad = float(angle_between_rad(self.direction, earlier.direction))
        by_turn_rad = _GROWTH_PER_RAD * turn_rad * min(self.size_rad, earlier.size_rad)
        by_burn_rad = _BURN_KM_S * (self.tai_s - earlier.tai_s) / min(self.range_km, earlier.range_km)
        return change_rad <= _NOISE_RAD + by_turn_rad + by_burn_rad


@dataclass
class _Run:
    """Sightings with no jump between them. Only a short run keeps its measurements, since only that can be foreign."""

    first: _Sighting
    last: _Sighting
    count: int = 0
    measurements: list[Measurement] = field(default_factory=list)

    @property
    def is_short(self) -> bool:
        return self.last.tai_s - self.first.tai_s <= _LONGEST_TRACK_S


class ForeignTracks:
    """A short run is foreign if the runs on both sides agree with each other; or if it lies further from the elements
    than a longer run in the same pass, from which it is cut off by a jump."""

    def __init__(self) -> None:
        self._runs: dict[Site, deque[_Run]] = {}
        self.found: set[Measurement] = set()

    def add(self, measurements: Sequence[Measurement], orbit: Propagator) -> list[Measurement]:
        """Takes measurements in time order, and returns those, new or earlier, that have now proved foreign."""
        usable = [point for point in measurements if point.ra_deg is not None and point.magnitude is not None]
        foreign: list[Measurement] = []
        for site in {point.site for point in usable if point.site}:
            points = [point for point in usable if point.site == site]
            runs = self._runs.setdefault(site, deque(maxlen=3))
            for point, sighting in zip(points, _sightings(points, site, orbit), strict=True):
                if not runs or not sighting.may_follow(runs[-1].last):
                    foreign += _foreign_among(runs)
                    runs.append(_Run(sighting, sighting))
                runs[-1].last = sighting
                runs[-1].count += 1
                if runs[-1].is_short:
                    runs[-1].measurements.append(point)
            foreign += _foreign_among(runs)
        foreign = [point for point in dict.fromkeys(foreign) if point not in self.found]
        self.found.update(foreign)
        return foreign


def _sightings(points: Sequence[Measurement], site: Site, orbit: Propagator) -> list[_Sighting]:
    view = view_from(site, orbit, [point.tai_s for point in points])
    directions = view.astrometric_direction
    measured = unit_vectors(*np.array([(point.ra_deg, point.dec_deg) for point in points]).T)
    columns = view.tai_s.tolist(), directions, measured - directions, view.range_km.tolist()
    return [_Sighting(*row) for row in zip(*columns, strict=True)]


def _foreign_among(runs: Sequence[_Run]) -> list[Measurement]:
    """Of the last three runs."""
    if len(runs) < 2:
        return []
    before = runs[-2]
    after = runs[-1]
    suspects = []
    if len(runs) == 3 and after.first.may_follow(runs[0].last):
        if before.count < runs[0].count + after.count:
            suspects = [before]
    elif after.first.tai_s - before.last.tai_s <= PASS_GAP_S:
        if before.last.size_rad > after.first.size_rad and before.count < after.count:
            suspects = [before]
        elif after.first.size_rad > before.last.size_rad and after.count < before.count:
            suspects = [after]
    return [point for run in suspects if run.is_short and run.count >= _LEAST_POINTS for point in run.measurements]
