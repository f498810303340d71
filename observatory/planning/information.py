"""The expected information gain of each opportunity, in nats, given that the object is detected.

It is a sum of terms for the orbit, a possible manoeuvre, the attitude mode and the light curve, of which a task counts
those that suit its purpose. Most have the form of a Gaussian measurement's gain, (1/2) ln(1 + prior variance / noise
variance). Only the orbit's comes from a covariance; the others rest on typical sizes of what might be found.

The prior uncertainty is taken as it stands when the visit first becomes possible, so that waiting earns nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import entr

from estimator.orbit.noise_model import OrbitNoiseModel
from observatory.planning.covariance import first_covariances, propagate_covariances, visit_information_nats
from observatory.planning.recipes import Performance
from observatory.planning.requests import ObservationRequest
from skymodel.arrays import Array
from skymodel.constants import ARCSEC_PER_RAD, DAY_S

# The typical sizes of what a visit might find. The smaller they are, the more a precise visit is favoured.
_TYPICAL_BURN_KM_S = 3e-4
_TYPICAL_MODE_STEP_MAGNITUDE = 0.5  # between two attitude modes
_TYPICAL_VARIATION_MAGNITUDE = 0.1  # within one light curve
# Errors that no number of frames averages away, so that a very bright object does not promise without limit.
_MODEL_ERROR_MAGNITUDE = 0.1
_CALIBRATION_ERROR_MAGNITUDE = 0.03
# A light curve of this length counts as one measurement of the variation.
_VARIATION_TIME_S = 60.0
# A manoeuvre counts as half detectable once the object has drifted by this many sigmas.
_DETECTION_SIGMAS = 3
# What a survey field gives after days unseen. It has no covariance, so this sets its weight against other tasks.
_FIELD_NATS = 3.0
# Keeps the time since the last observation positive, even if that is dated after the visit.
_MIN_UNSEEN_S = 60.0


@dataclass(frozen=True)
class Visits:
    """The visits that the requests want, sorted by request and then by time, and the opportunities for each.

    Attributes:
        of_opportunity: For each opportunity, the index of the visit that it would make.
        request: For each visit, the index of its observation request.
        rank: For each visit, how many visits of the same request come before it in this plan.
        first_opportunity: For each visit, the index of its earliest opportunity.
        tai_s: For each visit, its earliest start.
    """

    of_opportunity: Array
    request: Array
    rank: Array
    first_opportunity: Array
    tai_s: Array


def information_gain_nats(
    requests: Sequence[ObservationRequest],
    visits: Visits,
    opportunities: Array,
    performance: Performance,
    sigmas_magnitude: Array,
    goal_km: float,
) -> Array:
    """Return the expected information gain of each opportunity, shape (n,).

    Args:
        requests: The observation requests that `visits` refers to.
        visits: Which visit each opportunity would make.
        opportunities: `OPPORTUNITY` records, shape (n,).
        performance: The number of frames and the measurement errors that each would give.
        sigmas_magnitude: The uncertainty of each one's predicted magnitude, shape (n,).
        goal_km: The accuracy of orbit that the owner needs. It is added to the noise, so that little is gained by
            knowing an orbit better than this.
    """

    def per_visit(per_request: Sequence[object]) -> Array:
        return np.asarray(per_request)[visits.request]

    visit = visits.of_opportunity
    is_revisit = visits.rank > 0

    # Manoeuvres and changes of mode are a Poisson process. Whether one has happened is worth its binary entropy.
    now_tai_s = float(visits.tai_s.min())
    last_seen_tai_s = per_visit([request.seen_tai_s for request in requests])
    last_seen_tai_s = np.where(is_revisit, np.roll(visits.tai_s, 1), last_seen_tai_s)
    unseen_s = np.maximum(visits.tai_s - last_seen_tai_s, _MIN_UNSEEN_S)
    changes_per_s = per_visit([request.knowledge.changes_per_s(request.elements, now_tai_s) for request in requests])
    change_probability = -np.expm1(-unseen_s * changes_per_s)
    change_entropy = entr(change_probability) + entr(1 - change_probability)

    # The orbit. Each end of the visit has half of the frames, and the error that they share does not average out.
    sigma_km = opportunities["range_km"] * performance.sigma_arcsec / ARCSEC_PER_RAD
    noise_km2 = 2 * sigma_km**2 * (1 / performance.frames + OrbitNoiseModel().shared_error ** 2)
    orbit_nats = _orbit_nats(requests, visits, opportunities, noise_km2 + goal_km**2)

    # A manoeuvre: whether there was one, as far as its drift would show yet; and if so, its size in two directions.
    drift_snr2 = (_TYPICAL_BURN_KM_S * unseen_s[visit]) ** 2 / noise_km2
    detection_nats = change_entropy[visit] * drift_snr2 / (drift_snr2 + _DETECTION_SIGMAS**2)
    orbit_nats += detection_nats + change_probability[visit] * np.log1p(drift_snr2)

    # The mode: the entropy that the filters were left with, and that of a change since. The part of it that a visit
    # resolves is 1 - exp(-d^2 / 8), one less the Bhattacharyya coefficient of two Gaussians that are d sigmas apart.
    variance_of_mean = performance.sigma_magnitude**2 / performance.frames
    mode_entropy = np.where(is_revisit, 0.0, per_visit([_mode_entropy(request) for request in requests]))
    separation2 = _TYPICAL_MODE_STEP_MAGNITUDE**2 / (variance_of_mean + _MODEL_ERROR_MAGNITUDE**2)
    mode_nats = (mode_entropy + change_entropy)[visit] * -np.expm1(-separation2 / 8)

    # The light curve: the brightness at this phase angle, and its variation, of which each further minute tells less.
    prior_variance = sigmas_magnitude[visits.first_opportunity][visit] ** 2
    curve_nats = np.log1p(prior_variance / (variance_of_mean + _CALIBRATION_ERROR_MAGNITUDE**2)) / 2
    variation_snr2 = (_TYPICAL_VARIATION_MAGNITUDE / performance.sigma_magnitude) ** 2
    curve_nats += np.sqrt(opportunities["duration_s"] / _VARIATION_TIME_S) * np.log1p(variation_snr2) / 2

    purposes = per_visit([request.task.request.purpose for request in requests])
    wants_orbit = (purposes != "light-curve")[visit]
    wants_curve = np.isin(purposes, ("characterize", "light-curve"))[visit]
    is_survey = (purposes == "survey")[visit]
    object_nats = mode_nats + orbit_nats * wants_orbit + curve_nats * wants_curve
    field_nats = _FIELD_NATS * -np.expm1(-unseen_s / DAY_S)
    return np.asarray(np.nan_to_num(np.where(is_survey, field_nats[visit], object_nats)))


def _mode_entropy(request: ObservationRequest) -> float:
    """Return the entropy of the mode probabilities in nats, or that of a uniform prior if the mode is unknown."""
    knowledge = request.knowledge
    if knowledge.probabilities and knowledge.mode != "unexplained":
        return float(entr(list(knowledge.probabilities.values())).sum())
    if knowledge.mode not in ("undetermined", "unexplained"):
        return 0.0
    hypotheses = len(knowledge.model.modes) + 1 if knowledge.model else 2  # one more stands for "none of these"
    return float(np.log(max(hypotheses, 2)))


def _orbit_nats(
    requests: Sequence[ObservationRequest], visits: Visits, opportunities: Array, noise_km2: Array
) -> Array:
    """Return each opportunity's information gain about the orbit, from the prior covariance of its visit."""
    lines_of_sight = opportunities["lines_of_sight"].copy()  # contiguous, for the kernel
    durations_s = opportunities["duration_s"].copy()
    states = np.zeros((len(visits.rank), 6))
    priors = np.zeros((len(visits.rank), 6, 6))

    rows = np.flatnonzero(visits.rank == 0)
    objects = [(requests[index].elements, requests[index].knowledge.orbit) for index in visits.request[rows].tolist()]
    states[rows], priors[rows] = first_covariances(objects, visits.tai_s[rows])

    # A later visit of a standing task starts from the posterior of the one before, made at its first opportunity.
    for rank in range(1, visits.rank.max() + 1):
        rows = np.flatnonzero(visits.rank == rank)
        previous = rows - 1
        posteriors = priors[previous]
        made = visits.first_opportunity[previous]
        visit_information_nats(
            posteriors, np.arange(len(rows)), lines_of_sight[made], durations_s[made], noise_km2[made], True
        )
        element_sets = [requests[index].elements for index in visits.request[rows].tolist()]
        elapsed_s = visits.tai_s[rows] - visits.tai_s[previous]
        states[rows], priors[rows] = propagate_covariances(states[previous], posteriors, elapsed_s, element_sets)
    return visit_information_nats(priors, visits.of_opportunity, lines_of_sight, durations_s, noise_km2, False)
