"""Cross-tagged tracks: those that carry an object's number but are of another.

They are found by a jump in the angles' residuals from the element set that no one orbit could make. That needs no orbit
fit, so their magnitudes can be kept out of the light curve as they arrive.
"""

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

# The residual from the elements may change for three reasons. The allowances are wide, so only a gross jump counts.
_NOISE_RAD = 60 / ARCSEC_PER_RAD
_GROWTH_PER_RAD = 3.0  # by this multiple of itself for each radian that the view turns
_BURN_KM_S = 2e-3  # by the drift after a burn

_MIN_POINTS = 3  # the filters' own allowance for outliers deals with fewer
_MAX_FOREIGN_TRACK_S = 1800.0  # a longer run is taken to be the object's own
_RUNS_COMPARED = 3  # a suspect, and its neighbour on each side


@dataclass(frozen=True)
class _Sighting:
    """One measured direction, compared with the element set.

    Attributes:
        direction: The predicted direction, as a unit vector.
        residual: The measured unit vector minus that.
    """

    tai_s: float
    direction: Array
    residual: Array
    range_km: float

    @property
    def residual_rad(self) -> float:
        return float(np.linalg.norm(self.residual))

    def may_follow(self, earlier: "_Sighting") -> bool:
        """Whether one orbit could give both."""
        change_rad = float(np.linalg.norm(self.residual - earlier.residual))
        if change_rad <= _NOISE_RAD:
            return True
        turn_rad = float(angle_between_rad(self.direction, earlier.direction))
        by_turn_rad = _GROWTH_PER_RAD * turn_rad * min(self.residual_rad, earlier.residual_rad)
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
        return self.last.tai_s - self.first.tai_s <= _MAX_FOREIGN_TRACK_S

    def append(self, sighting: _Sighting, measurement: Measurement) -> None:
        self.last = sighting
        self.count += 1
        if self.is_short:
            self.measurements.append(measurement)


class ForeignTracks:
    """A detector of cross-tagged tracks among one object's measurements, site by site.

    A short run is foreign if the runs on both sides agree with each other; or if it lies further from the elements
    than a longer run in the same pass, from which it is cut off by a jump.

    Attributes:
        found: Every measurement that has proved foreign so far.
    """

    def __init__(self) -> None:
        self._runs: dict[Site, deque[_Run]] = {}
        self.found: set[Measurement] = set()

    def add(self, measurements: Sequence[Measurement], orbit: Propagator) -> list[Measurement]:
        """Take in more measurements.

        Args:
            measurements: In time order. Only those with a site, angles and a magnitude are judged.
            orbit: The object's element set for that time.

        Returns:
            The measurements, new or earlier, that have only now proved foreign.
        """
        usable = [point for point in measurements if point.ra_deg is not None and point.magnitude is not None]
        foreign: list[Measurement] = []
        for site in {point.site for point in usable if point.site}:
            points = [point for point in usable if point.site == site]
            runs = self._runs.setdefault(site, deque(maxlen=_RUNS_COMPARED))
            for point, sighting in zip(points, _sightings(points, site, orbit), strict=True):
                if not runs or not sighting.may_follow(runs[-1].last):
                    foreign += _foreign_among(runs)
                    runs.append(_Run(sighting, sighting))
                runs[-1].append(sighting, point)
            foreign += _foreign_among(runs)
        foreign = [point for point in dict.fromkeys(foreign) if point not in self.found]
        self.found.update(foreign)
        return foreign


def _sightings(points: Sequence[Measurement], site: Site, orbit: Propagator) -> list[_Sighting]:
    view = view_from(site, orbit, [point.tai_s for point in points])
    predicted = view.astrometric_direction
    ra_deg, dec_deg = np.array([(point.ra_deg, point.dec_deg) for point in points]).T
    residuals = unit_vectors(ra_deg, dec_deg) - predicted
    rows = zip(view.tai_s.tolist(), predicted, residuals, view.range_km.tolist(), strict=True)
    return [_Sighting(*row) for row in rows]


def _foreign_among(runs: Sequence[_Run]) -> list[Measurement]:
    """The measurements of whichever of a site's latest runs is foreign, if any is."""
    suspect = _suspect_among(runs)
    if suspect and suspect.is_short and suspect.count >= _MIN_POINTS:
        return suspect.measurements
    return []


def _suspect_among(runs: Sequence[_Run]) -> _Run | None:
    if len(runs) < 2:
        return None
    previous, latest = runs[-2], runs[-1]

    # The runs on both sides agree with each other, and outnumber the one between.
    if len(runs) == _RUNS_COMPARED and latest.first.may_follow(runs[0].last):
        return previous if previous.count < runs[0].count + latest.count else None

    # At a jump within one pass, a run is suspect if it is both the smaller and the further from the elements.
    if latest.first.tai_s - previous.last.tai_s <= PASS_GAP_S:
        if previous.last.residual_rad > latest.first.residual_rad and previous.count < latest.count:
            return previous
        if latest.first.residual_rad > previous.last.residual_rad and latest.count < previous.count:
            return latest
    return None
