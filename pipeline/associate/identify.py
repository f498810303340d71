"""Which catalogued object each sighting is, decided for a whole frame at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import linear_sum_assignment

from skymodel.arrays import Array, dot, length, rotate_back, unit
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.earth.frames import gcrs_from_teme
from skymodel.earth.site import Site
from skymodel.elements.catalog import Catalog
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator, Swarm
from skymodel.errors import PropagationError
from skymodel.sky.directions import Direction
from skymodel.visibility.view import view_from

_SWARM_LIFE_S = 6 * 3600.0
_SHORTLIST_LIFE_S = 20.0
_SHORTLIST_DEG = 4.0
GATE_SIGMAS = 5.0
_GATE_DISTANCE2 = GATE_SIGMAS**2
_UNKNOWN_COST = 60.0
_TARGET_BONUS = 12.0
_SAME_TRACK_BONUS = 20.0
# Neighbours' element sets come from the same sensors, and the frame's clock and plate are common to all.
_SHARED_ERROR = 0.6


@dataclass(frozen=True)
class Query:
    """A sighting. `rate_arcsec_s` is east + i north, of either sign; `last_id` is what its track was before."""

    direction: Direction
    sigma_arcsec: float = 1.0
    rate_arcsec_s: complex | None = None
    last_id: int | None = None


@dataclass(frozen=True)
class Identity:
    norad_id: int
    range_km: float


@dataclass(frozen=True)
class _Prediction:
    identity: Identity
    offset_arcsec: complex
    rate_arcsec_s: complex
    heading: complex
    along_sigma_arcsec: float
    across_sigma_arcsec: float


class Identifier:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._swarm: tuple[float, Swarm] | None = None
        self._states: tuple[float, Array, Array] | None = None

    def identify(
        self, queries: Sequence[Query], site: Site, tai_s: float, target_id: int | None = None
    ) -> list[Identity | None]:
        """No object is given to two sightings, so close neighbours keep their order."""
        if not queries or not len(self._catalog):
            return [None] * len(queries)
        centre = Direction.of(np.sum([query.direction.vector for query in queries], axis=0))
        radius_deg = _SHORTLIST_DEG + max(centre.separation_deg(query.direction) for query in queries)
        predictions = [
            prediction
            for propagator in self._shortlist(centre, radius_deg, site, tai_s)
            if (prediction := _predict(propagator, centre, site, tai_s))
        ]
        if not predictions:
            return [None] * len(queries)
        seen_arcsec = centre.project_arcsec(np.array([query.direction.vector for query in queries])) @ [1, 1j]
        misses_arcsec = seen_arcsec[:, None] - np.array([prediction.offset_arcsec for prediction in predictions])
        table = _CostTable(queries, predictions, misses_arcsec, target_id)
        # Each plausible pairing proposes the error that all share; the best whole assignment wins.
        shifts = [0j, *(_SHARED_ERROR * misses_arcsec[np.isfinite(table.costs(0j))] if len(queries) > 1 else ())]
        columns = min((table.assign(shift) for shift in shifts[:400]), key=lambda result: result[0])[1]
        return [predictions[column].identity if column < len(predictions) else None for column in columns]

    def _shortlist(self, centre: Direction, radius_deg: float, site: Site, tai_s: float) -> list[Propagator]:
        if self._swarm is None or abs(tai_s - self._swarm[0]) > _SWARM_LIFE_S:
            self._swarm = (tai_s, Swarm(self._catalog.all_nearest(tai_s)))
            self._states = None
        swarm = self._swarm[1]
        if self._states is None or abs(tai_s - self._states[0]) > _SHORTLIST_LIFE_S:
            self._states = (tai_s, *swarm.state_teme(tai_s))
        then_tai_s, position_km, velocity_km_s = self._states
        site_km, toward = rotate_back(gcrs_from_teme(tai_s), np.array([site.position_gcrs_km(tai_s), centre.vector]))
        cosines = unit(position_km + velocity_km_s * (tai_s - then_tai_s) - site_km) @ toward
        return [swarm.propagators[row] for row in np.flatnonzero(cosines > np.cos(np.radians(radius_deg)))]


def element_sigmas_km(elements: ElementSet, tai_s: float) -> tuple[float, float]:
    """How far along and across its track an object may be from where its elements put it."""
    age_days = min(abs(elements.age_days(tai_s)), 30.0)
    return (2 + 3 * age_days, 1 + 0.2 * age_days) if elements.is_low_orbit else (12 + 5 * age_days, 5 + age_days)


def _predict(propagator: Propagator, centre: Direction, site: Site, tai_s: float) -> _Prediction | None:
    try:
        view = view_from(site, propagator, [tai_s, tai_s + 0.1])
    except PropagationError:
        return None
    now_arcsec, next_arcsec = centre.project_arcsec(view.astrometric_direction) @ [1, 1j]
    elements = propagator.elements
    range_km = float(view.range_km[0])
    along_km, across_km = element_sigmas_km(elements, tai_s)
    velocity = view.velocity_gcrs_km_s[0] / length(view.velocity_gcrs_km_s[0])
    heading = complex(*dot(centre.axes[:2], velocity))
    return _Prediction(
        Identity(elements.norad_id, range_km),
        now_arcsec,
        (next_arcsec - now_arcsec) / 0.1,
        heading / abs(heading),
        float(np.hypot(along_km * abs(heading), across_km)) / range_km * ARCSEC_PER_RAD,
        across_km / range_km * ARCSEC_PER_RAD,
    )


class _CostTable:
    """Twice the negative log-likelihood of each sighting being each object."""

    def __init__(
        self, queries: Sequence[Query], predictions: list[_Prediction], misses_arcsec: Array, target_id: int | None
    ) -> None:
        self._misses_arcsec = misses_arcsec
        own_arcsec = np.array([[query.sigma_arcsec] for query in queries])
        self._headings = np.array([prediction.heading for prediction in predictions])
        self._along = np.hypot([prediction.along_sigma_arcsec for prediction in predictions], own_arcsec)
        self._across = np.hypot([prediction.across_sigma_arcsec for prediction in predictions], own_arcsec)
        self._fixed = 2 * np.log(self._along * self._across / 100)
        for (row, query), (column, prediction) in product(enumerate(queries), enumerate(predictions)):
            norad_id = prediction.identity.norad_id
            self._fixed[row, column] -= _TARGET_BONUS * (norad_id == target_id) + _SAME_TRACK_BONUS * (
                norad_id == query.last_id
            )
            if query.rate_arcsec_s is not None:
                wrong_arcsec_s = min(abs(prediction.rate_arcsec_s - sign * query.rate_arcsec_s) for sign in (1, -1))
                if wrong_arcsec_s > 2 + 0.25 * abs(prediction.rate_arcsec_s):
                    self._fixed[row, column] = np.inf
        self._fixed[self._distance2(misses_arcsec) > _GATE_DISTANCE2] = np.inf

    def costs(self, shift_arcsec: complex) -> Array:
        own = self._distance2(self._misses_arcsec - shift_arcsec) / (1 - _SHARED_ERROR if shift_arcsec else 1)
        return np.asarray(self._fixed + np.minimum(own, _GATE_DISTANCE2))

    def assign(self, shift_arcsec: complex) -> tuple[float, Array]:
        """The total cost, and each sighting's column; columns past the objects stand for none of them."""
        count = len(self._misses_arcsec)
        costs = np.hstack([np.minimum(self.costs(shift_arcsec), 1e6), np.full((count, count), _UNKNOWN_COST)])
        rows, columns = linear_sum_assignment(costs)
        shared = float(self._distance2(np.array(shift_arcsec)).min()) / _SHARED_ERROR
        return float(costs[rows, columns].sum()) + shared, columns

    def _distance2(self, misses_arcsec: Array) -> Array:
        turned = misses_arcsec / self._headings
        return np.asarray((turned.real / self._along) ** 2 + (turned.imag / self._across) ** 2)
