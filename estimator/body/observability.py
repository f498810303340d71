"""What a pass's magnitudes can and cannot determine (after Henderson 2014, sections 6.4 and 6.5)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimator.body.experts import BodyExperts, BodyMethod, Start
from estimator.body.motion import Motion
from estimator.filters import sigma_kernels
from estimator.observations.observation import DEFAULT_SIGMA_MAGNITUDE, Observation
from skymodel.arrays import Array
from skymodel.targets.model import TargetModel

_NUDGE = 1e-3  # of each prior deviation
_NO_EFFECT = 0.01  # a whole prior deviation moves the curve by less than this many deviations of its noise
# the share of the prior deviation that is left
_DETERMINED = 0.3
_IMPROVED = 0.8
_FAINTEST_MAGNITUDE = 25.0


@dataclass(frozen=True)
class Finding:
    """`sensitivity` is how many deviations of its noise the curve moves by, for one prior deviation of the quantity.

    `sigma` is what would be left of `prior_sigma`, with all the other quantities unknown too.
    """

    name: str
    prior_sigma: float
    sigma: float
    sensitivity: float
    confused_with: str | None

    @property
    def verdict(self) -> str:
        left = self.sigma / self.prior_sigma
        if self.sensitivity < _NO_EFFECT:
            return "unobservable"
        return "determined" if left < _DETERMINED else "improved" if left < _IMPROVED else "undetermined"

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "verdict": self.verdict}


def observability(
    model: TargetModel, start: Start, motion: Motion, method: BodyMethod, observations: Sequence[Observation]
) -> list[Finding]:
    """From the curve's slopes by each quantity at `start`, which must give `size_sigmas_m`.

    The looks' times, sites and sigmas count, and their magnitudes do not.
    """
    assert model.shape
    experts = BodyExperts(model, start, motion, method.model_copy(update={"attitude_update": "multiplicative"}))
    experts.begin([{}])
    motion = experts.motion
    priors = np.sqrt(np.diag(experts.filters.covariances[0]))
    units = {index: (f"attitude_{axis}_deg", np.degrees(1)) for index, axis in enumerate("xyz")}
    units |= {index: (f"rate_{axis}_deg_s", np.degrees(1)) for index, axis in enumerate("xyz", start=3)}
    units |= {12 + n: (f"size_{name}_m", model.shape.size_m[n]) for n, name in enumerate(model.shape.size_names)}
    units |= {len(priors) - 2: ("brightness_magnitude", 1.0)} if motion.error_sigmas else {}
    asked = [index for index in units if priors[index] > 0]
    nudges = _NUDGE * np.diag(priors)[asked]
    states = sigma_kernels.displace(experts.filters.means, np.vstack([nudges, -nudges])[None], True)
    slopes = []
    tai_s = start.tai_s
    for observation in observations:
        states = motion.move(states, experts.bodies, tai_s, observation.tai_s)
        tai_s = observation.tai_s
        dark = replace(observation, measurement=replace(observation.measurement, magnitude=_FAINTEST_MAGNITUDE))
        ahead, behind = np.split(motion.magnitude_misses(states, experts.bodies, dark)[0, :, 0], 2)
        slopes.append((ahead - behind) / (2 * _NUDGE) * (max(ahead.max(), behind.max()) < 0))
    whitened = np.linalg.solve(np.linalg.cholesky(_noise(observations, motion)), np.array(slopes))
    covariance = np.linalg.inv(whitened.T @ whitened + np.eye(len(asked)))
    left = np.sqrt(np.diag(covariance))
    likeness = np.abs(covariance / np.outer(left, left)) - np.eye(len(asked))
    return [
        Finding(
            units[index][0],
            float(priors[index] * units[index][1]),
            float(priors[index] * units[index][1] * left[place]),
            float(np.linalg.norm(whitened[:, place])),
            units[asked[likeness[place].argmax()]][0] if likeness[place].max() > 0.7 else None,
        )
        for place, index in enumerate(asked)
    ]


def _noise(observations: Sequence[Observation], motion: Motion) -> Array:
    tai_s = np.array([observation.tai_s for observation in observations])
    doubt = motion.doubt
    sigmas = np.array(
        [observation.measurement.sigma_magnitude or DEFAULT_SIGMA_MAGNITUDE for observation in observations]
    )
    wander = doubt.wander_magnitude**2 * np.exp(-np.abs(tai_s[:, None] - tai_s) / doubt.wander_s)
    return np.asarray(wander + np.diag(sigmas**2 + doubt.scatter_magnitude**2))
