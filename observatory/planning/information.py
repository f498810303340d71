"""What a visit is expected to teach, in nats, if the object is seen.

The need for a visit is taken as it stands when the visit first becomes possible, so that waiting earns nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import entr

from estimator.orbit.assumptions import Assumptions
from observatory.planning.covariance import carried, first_covariances, measure
from observatory.planning.recipes import Recipes
from observatory.planning.requests import ObservationRequest
from skymodel.arrays import Array
from skymodel.constants import ARCSEC_PER_RAD, DAY_S

_USUAL_BURN_KM_S = 3e-4
_USUAL_STEP_MAGNITUDE = 0.5
_MODEL_ERROR_MAGNITUDE = 0.1
_CALIBRATION_MAGNITUDE = 0.03
_USUAL_RIPPLE_MAGNITUDE = 0.1
_RIPPLE_S = 60.0
_FIELD_NATS = 3.0


@dataclass(frozen=True)
class Visits:
    """`jobs` gives each chance's visit. The rest is for each visit: its wish, its rank there, and its first chance."""

    jobs: Array
    wishes: Array
    ranks: Array
    leads: Array
    tai_s: Array


def expected_nats(
    wishes: Sequence[ObservationRequest],
    visits: Visits,
    chances: Array,
    recipes: Recipes,
    doubts: Array,
    goal_km: float,
) -> Array:
    def per_visit(values: Sequence[object]) -> Array:
        return np.asarray(values)[visits.wishes]

    jobs = visits.jobs
    now_tai_s = float(visits.tai_s.min())
    last_tai_s = np.where(visits.ranks > 0, np.roll(visits.tai_s, 1), per_visit([wish.seen_tai_s for wish in wishes]))
    unseen_s = np.maximum(visits.tai_s - last_tai_s, 60.0)
    changed = -np.expm1(-unseen_s * per_visit([w.knowledge.changes_per_s(w.elements, now_tai_s) for w in wishes]))
    change_nats = entr(changed) + entr(1 - changed)

    # The orbit, down to the accuracy that the owner needs; and whether and how it has burned.
    sigma_km = chances["range_km"] * recipes.sigma_arcsec / ARCSEC_PER_RAD
    noise_km2 = 2 * sigma_km**2 * (1 / recipes.frames + Assumptions().shared_error ** 2)
    orbit = _orbit_nats(wishes, visits, chances, noise_km2 + goal_km**2)
    strayed2 = (_USUAL_BURN_KM_S * unseen_s[jobs]) ** 2 / noise_km2
    orbit += change_nats[jobs] * strayed2 / (strayed2 + 9) + changed[jobs] * np.log1p(strayed2)

    # Which mode it is in: the doubt that the filters had, and the chance that it has left that mode since.
    mean_variance = recipes.sigma_magnitude**2 / recipes.frames
    doubt_nats = np.where(visits.ranks > 0, 0.0, per_visit([_mode_entropy(wish) for wish in wishes]))
    contrast2 = _USUAL_STEP_MAGNITUDE**2 / (mean_variance + _MODEL_ERROR_MAGNITUDE**2)
    mode = (doubt_nats + change_nats)[jobs] * -np.expm1(-contrast2 / 8)

    # The brightness at this phase angle, and how it ripples, of which each further minute tells less.
    curve = np.log1p(doubts[visits.leads][jobs] ** 2 / (mean_variance + _CALIBRATION_MAGNITUDE**2)) / 2
    ripple2 = (_USUAL_RIPPLE_MAGNITUDE / recipes.sigma_magnitude) ** 2
    curve += np.sqrt(chances["duration_s"] / _RIPPLE_S) * np.log1p(ripple2) / 2

    purposes = per_visit([wish.task.request.purpose for wish in wishes])
    nats = (
        mode
        + orbit * (purposes != "light-curve")[jobs]
        + curve * np.isin(purposes, ("characterize", "light-curve"))[jobs]
    )
    field = _FIELD_NATS * -np.expm1(-unseen_s / DAY_S)
    return np.asarray(np.nan_to_num(np.where((purposes == "survey")[jobs], field[jobs], nats)))


def _mode_entropy(wish: ObservationRequest) -> float:
    knowledge = wish.knowledge
    if knowledge.probabilities and knowledge.mode != "unexplained":
        return float(entr(list(knowledge.probabilities.values())).sum())
    modes = len(knowledge.model.modes) + 1 if knowledge.model else 2
    return float(np.log(max(modes, 2))) if knowledge.mode in ("undetermined", "unexplained") else 0.0


def _orbit_nats(wishes: Sequence[ObservationRequest], visits: Visits, chances: Array, noises_km2: Array) -> Array:
    """A later visit of a standing task starts from what the one before will have taught."""
    sights = chances["sights"].copy()
    durations_s = chances["duration_s"].copy()
    states = np.zeros((len(visits.ranks), 6))
    covariances = np.zeros((len(visits.ranks), 6, 6))
    rows = np.flatnonzero(visits.ranks == 0)
    objects = [(wishes[wish].elements, wishes[wish].knowledge.orbit) for wish in visits.wishes[rows].tolist()]
    states[rows], covariances[rows] = first_covariances(objects, visits.tai_s[rows])
    for rank in range(1, visits.ranks.max() + 1):
        rows = np.flatnonzero(visits.ranks == rank)
        after = covariances[rows - 1]
        leads = visits.leads[rows - 1]
        measure(after, np.arange(len(rows)), sights[leads], durations_s[leads], noises_km2[leads], True)
        element_sets = [wishes[wish].elements for wish in visits.wishes[rows].tolist()]
        elapsed_s = visits.tai_s[rows] - visits.tai_s[rows - 1]
        states[rows], covariances[rows] = carried(states[rows - 1], after, elapsed_s, element_sets)
    return measure(covariances, visits.jobs, sights, durations_s, noises_km2, False)
