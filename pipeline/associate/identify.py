"""Identification: which catalogued object each sighting is, decided for a whole frame at once.

The objects near the field are propagated to the frame's time. A pairing of sighting and object is gated by its
Mahalanobis distance and its angular rate, and costs twice its negative log-likelihood. The cheapest one-to-one
assignment wins (global nearest neighbour). It is solved for several trial values of an error that all the pairings
share, so that a cluster of objects is matched as a pattern.

Offsets and rates on the sky are complex numbers, east + i north, on the plane tangent at the sightings' mean direction.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from skymodel.arrays import Array, dot, length, rotate_back, unit
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.earth.frames import gcrs_from_teme
from skymodel.earth.site import Site
from skymodel.elements.catalog import Catalog
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import BatchPropagator, Propagator
from skymodel.errors import PropagationError
from skymodel.sky.directions import Direction
from skymodel.visibility.view import view_from

# Setting up the whole catalogue is slow, so each object's nearest element set is chosen again only after this long.
_ELEMENTS_CACHE_S = 6 * 3600.0
# For the shortlist, states are extrapolated in a straight line for this long. A low orbit bends by 2 km meanwhile.
_STATES_CACHE_S = 20.0
# The shortlist reaches this far beyond the sightings, to allow for the errors of the elements.
_SHORTLIST_MARGIN_DEG = 4.0
# The gate is wide, because the errors of element sets are only roughly known and have heavy tails.
GATE_SIGMAS = 5.0
_GATE_MAHALANOBIS2 = GATE_SIGMAS**2
# The assumed errors stop growing at this age, or an old element set would match anything.
_MAX_AGE_DAYS = 30.0
# An observed rate may differ from the predicted one by a constant, plus a fraction of it.
_RATE_TOLERANCE_ARCSEC_S = 2
_RATE_TOLERANCE_FRACTION = 0.25
# The predicted rate is a forward difference over this step.
_RATE_STEP_S = 0.1

# Costs are -2 ln(likelihood), from zero for an exact match whose two sigmas have this product.
_REFERENCE_AREA_ARCSEC2 = 100
# Leaving a sighting unidentified costs more than nearly any pairing inside the gate.
_UNKNOWN_COST = 60.0
# These are priors: odds of about 400 for the frame's intended target, and 20,000 for a track's last identity.
_TARGET_BONUS = 12.0
_SAME_TRACK_BONUS = 20.0
# This stands for infinity in the assignment, and is never chosen over `_UNKNOWN_COST`.
_FORBIDDEN_COST = 1e6
# This fraction of the error's variance is common to all pairings. Neighbours' element sets come from the same
# sensors, and the frame's clock and plate are the same for all.
_SHARED_VARIANCE_FRACTION = 0.6
# Each trial value of the shared error costs one assignment.
_MAX_TRIAL_SHIFTS = 400


@dataclass(frozen=True)
class IdentificationQuery:
    """A sighting that is to be identified.

    Attributes:
        direction: Its topocentric direction on the ICRS star field.
        sigma_arcsec: The one-sigma error of that on each axis.
        rate_arcsec_s: Its motion against the stars, east + i north and of either sign, if the frame shows it.
        last_id: The NORAD number that its track was last given.
    """

    direction: Direction
    sigma_arcsec: float = 1.0
    rate_arcsec_s: complex | None = None
    last_id: int | None = None


@dataclass(frozen=True)
class Identity:
    """The object that a sighting is.

    Attributes:
        norad_id: Its catalogue number.
        range_km: Its distance from the site, by its element set.
    """

    norad_id: int
    range_km: float


@dataclass(frozen=True)
class _Prediction:
    """Where one object should be on the tangent plane, with its error ellipse.

    Attributes:
        identity: The object and its range.
        offset_arcsec: Its position.
        rate_arcsec_s: Its apparent motion.
        track_direction: The direction of its inertial velocity, of modulus one. The ellipse's long axis lies along it.
        along_sigma_arcsec: The one-sigma error in that direction.
        across_sigma_arcsec: The one-sigma error at right angles to it.
    """

    identity: Identity
    offset_arcsec: complex
    rate_arcsec_s: complex
    track_direction: complex
    along_sigma_arcsec: float
    across_sigma_arcsec: float


class Identifier:
    """Identifies sightings, keeping the propagated catalogue from one frame to the next.

    Args:
        catalog: The element sets of the objects that may be seen.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._swarm: BatchPropagator | None = None
        self._swarm_tai_s = 0.0
        self._states_teme: tuple[Array, Array] | None = None
        self._states_tai_s = 0.0

    def identify(
        self, queries: Sequence[IdentificationQuery], site: Site, tai_s: float, target_id: int | None = None
    ) -> list[Identity | None]:
        """Identify the sightings of one frame. No object is given to two, so close neighbours keep their order.

        Args:
            queries: The sightings.
            site: Where the frame was taken.
            tai_s: The middle of its exposure.
            target_id: The NORAD number of the object that was aimed at, which is favoured.

        Returns:
            The identity of each query, or None where no object fits.
        """
        if not queries or not len(self._catalog):
            return [None] * len(queries)
        vectors = np.array([query.direction.vector for query in queries])
        centre = Direction.of(np.sum(vectors, axis=0))
        radius_deg = _SHORTLIST_MARGIN_DEG + max(centre.separation_deg(query.direction) for query in queries)

        predictions = []
        for propagator in self._shortlist(centre, radius_deg, site, tai_s):
            prediction = _predict(propagator, centre, site, tai_s)
            if prediction:
                predictions.append(prediction)
        if not predictions:
            return [None] * len(queries)

        observed_arcsec = centre.project_arcsec(vectors) @ [1, 1j]
        predicted_arcsec = np.array([prediction.offset_arcsec for prediction in predictions])
        residuals_arcsec = observed_arcsec[:, None] - predicted_arcsec
        table = _CostTable(queries, predictions, residuals_arcsec, target_id)

        # Each pairing inside the gate proposes the error that all share, and the best whole assignment wins.
        shifts_arcsec = [0j]
        if len(queries) > 1:
            is_in_gate = np.isfinite(table.costs(0j))
            shifts_arcsec.extend(_SHARED_VARIANCE_FRACTION * residuals_arcsec[is_in_gate])
        assignments = [table.assign(shift_arcsec) for shift_arcsec in shifts_arcsec[:_MAX_TRIAL_SHIFTS]]
        _, columns = min(assignments, key=lambda assignment: assignment[0])
        return [predictions[column].identity if column < len(predictions) else None for column in columns]

    def _shortlist(self, centre: Direction, radius_deg: float, site: Site, tai_s: float) -> list[Propagator]:
        """Select the objects within a cone, by a rough propagation of the whole catalogue."""
        if self._swarm is None or abs(tai_s - self._swarm_tai_s) > _ELEMENTS_CACHE_S:
            self._swarm = BatchPropagator(self._catalog.all_nearest(tai_s))
            self._swarm_tai_s = tai_s
            self._states_teme = None
        if self._states_teme is None or abs(tai_s - self._states_tai_s) > _STATES_CACHE_S:
            self._states_teme = self._swarm.state_teme(tai_s)
            self._states_tai_s = tai_s
        position_km, velocity_km_s = self._states_teme

        # It is cheaper to turn two vectors into TEME than to turn the catalogue out of it.
        site_and_centre_gcrs = np.array([site.position_gcrs_km(tai_s), centre.vector])
        site_teme_km, centre_teme = rotate_back(gcrs_from_teme(tai_s), site_and_centre_gcrs)
        cosines = unit(position_km + velocity_km_s * (tai_s - self._states_tai_s) - site_teme_km) @ centre_teme
        return [self._swarm.propagators[row] for row in np.flatnonzero(cosines > np.cos(np.radians(radius_deg)))]


def element_sigmas_km(elements: ElementSet, tai_s: float) -> tuple[float, float]:
    """Estimate how far an object may be from where its element set puts it.

    Element sets come with no covariance, so this is a rule of thumb that grows linearly with their age.

    Args:
        elements: The element set.
        tai_s: The time of the prediction.

    Returns:
        The one-sigma errors along the track and across it.
    """
    age_days = min(abs(elements.age_days(tai_s)), _MAX_AGE_DAYS)
    if elements.is_low_orbit:
        return 2 + 3 * age_days, 1 + 0.2 * age_days
    return 12 + 5 * age_days, 5 + age_days


def _predict(propagator: Propagator, centre: Direction, site: Site, tai_s: float) -> _Prediction | None:
    """Project one object onto the plane tangent at `centre`, or return None if it cannot be propagated."""
    try:
        view = view_from(site, propagator, [tai_s, tai_s + _RATE_STEP_S])
    except PropagationError:
        return None
    now_arcsec, next_arcsec = centre.project_arcsec(view.astrometric_direction) @ [1, 1j]
    range_km = float(view.range_km[0])

    # The along-track error is foreshortened as the velocity is, when both are projected on the sky.
    along_km, across_km = element_sigmas_km(propagator.elements, tai_s)
    velocity_direction = view.velocity_gcrs_km_s[0] / length(view.velocity_gcrs_km_s[0])
    east_and_north = centre.axes[:2]
    projected = complex(*dot(east_and_north, velocity_direction))
    return _Prediction(
        identity=Identity(propagator.elements.norad_id, range_km),
        offset_arcsec=now_arcsec,
        rate_arcsec_s=(next_arcsec - now_arcsec) / _RATE_STEP_S,
        track_direction=projected / abs(projected),
        along_sigma_arcsec=float(np.hypot(along_km * abs(projected), across_km)) / range_km * ARCSEC_PER_RAD,
        across_sigma_arcsec=across_km / range_km * ARCSEC_PER_RAD,
    )


def _rates_disagree(query: IdentificationQuery, prediction: _Prediction) -> bool:
    if query.rate_arcsec_s is None:
        return False
    residual_arcsec_s = min(abs(prediction.rate_arcsec_s - sign * query.rate_arcsec_s) for sign in (1, -1))
    return residual_arcsec_s > _RATE_TOLERANCE_ARCSEC_S + _RATE_TOLERANCE_FRACTION * abs(prediction.rate_arcsec_s)


class _CostTable:
    """Twice the negative log-likelihood of each sighting (a row) being each object (a column).

    Args:
        queries: The sightings.
        predictions: The objects.
        residuals_arcsec: The observed less the predicted position of each pairing, shape (queries, predictions).
        target_id: The NORAD number of the object that was aimed at.
    """

    def __init__(
        self,
        queries: Sequence[IdentificationQuery],
        predictions: list[_Prediction],
        residuals_arcsec: Array,
        target_id: int | None,
    ) -> None:
        self._residuals_arcsec = residuals_arcsec
        self._track_directions = np.array([prediction.track_direction for prediction in predictions])
        measurement_sigmas_arcsec = np.array([[query.sigma_arcsec] for query in queries])
        along_sigmas_arcsec = [prediction.along_sigma_arcsec for prediction in predictions]
        across_sigmas_arcsec = [prediction.across_sigma_arcsec for prediction in predictions]
        self._along_sigmas_arcsec = np.hypot(along_sigmas_arcsec, measurement_sigmas_arcsec)
        self._across_sigmas_arcsec = np.hypot(across_sigmas_arcsec, measurement_sigmas_arcsec)

        # The Gaussian's normalisation, the priors and the gates do not depend on the shared error.
        self._fixed_costs = 2 * np.log(self._along_sigmas_arcsec * self._across_sigmas_arcsec / _REFERENCE_AREA_ARCSEC2)
        for row, query in enumerate(queries):
            for column, prediction in enumerate(predictions):
                is_target = prediction.identity.norad_id == target_id
                is_same_track = prediction.identity.norad_id == query.last_id
                self._fixed_costs[row, column] -= _TARGET_BONUS * is_target + _SAME_TRACK_BONUS * is_same_track
                if _rates_disagree(query, prediction):
                    self._fixed_costs[row, column] = np.inf
        self._fixed_costs[self._mahalanobis2(residuals_arcsec) > _GATE_MAHALANOBIS2] = np.inf

    def costs(self, shift_arcsec: complex) -> Array:
        """Return every pairing's cost, given the shared error. It is infinite outside the gates."""
        # Once a shared error is taken out, only the rest of the variance remains.
        variance_fraction = 1 - _SHARED_VARIANCE_FRACTION if shift_arcsec else 1
        mahalanobis2 = self._mahalanobis2(self._residuals_arcsec - shift_arcsec) / variance_fraction
        return np.asarray(self._fixed_costs + np.minimum(mahalanobis2, _GATE_MAHALANOBIS2))

    def assign(self, shift_arcsec: complex) -> tuple[float, Array]:
        """Solve the assignment, given the shared error.

        Returns:
            The total cost, with that of the shared error itself; and each sighting's column. A column past the
            objects stands for none of them.
        """
        count = len(self._residuals_arcsec)
        unknown_costs = np.full((count, count), _UNKNOWN_COST)
        costs = np.hstack([np.minimum(self.costs(shift_arcsec), _FORBIDDEN_COST), unknown_costs])
        rows, columns = linear_sum_assignment(costs)
        shift_cost = float(self._mahalanobis2(np.array(shift_arcsec)).min()) / _SHARED_VARIANCE_FRACTION
        return float(costs[rows, columns].sum()) + shift_cost, columns

    def _mahalanobis2(self, residuals_arcsec: Array) -> Array:
        """Return the squared Mahalanobis distance of residuals under each pairing's error ellipse."""
        rotated_arcsec = residuals_arcsec / self._track_directions
        along = rotated_arcsec.real / self._along_sigmas_arcsec
        across = rotated_arcsec.imag / self._across_sigmas_arcsec
        return np.asarray(along**2 + across**2)
