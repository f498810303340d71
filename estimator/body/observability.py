"""What a pass's magnitudes can and cannot determine (after Henderson 2014, sections 6.4 and 6.5).

This is a linear covariance analysis: the Fisher information of the light curve is added to that of the prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimator.body.experts import APrioriBodyState, BodyExperts, BodyMethod
from estimator.body.layout import ATTITUDE_ERROR, OFFSET, RATE_ERROR
from estimator.body.motion import Motion
from estimator.filters import sigma_kernels
from estimator.observations.observation import DEFAULT_SIGMA_MAGNITUDE, Observation
from skymodel.arrays import Array
from skymodel.targets.model import TargetModel

_DIFFERENCE_STEP = 1e-3  # of each prior sigma
_MIN_SENSITIVITY = 0.01  # below this, a whole prior sigma moves the curve by nothing that its noise would let be seen
# The verdicts, by the fraction of the prior sigma that is left.
_DETERMINED_RATIO = 0.3
_IMPROVED_RATIO = 0.8
# Two quantities that share about half their variance are said to be confused with each other.
_CONFUSED_CORRELATION = 0.7
# A point that is predicted to be fainter than this is not seen, and tells nothing.
_FAINTEST_MAGNITUDE = 25.0


@dataclass(frozen=True)
class Finding:
    """How well a light curve determines one quantity.

    Attributes:
        name: The quantity, with its unit.
        prior_sigma: Its standard deviation before the curve.
        sigma: What would be left of that, with all the other quantities unknown too.
        sensitivity: How many standard deviations of its noise the curve moves by, for one prior sigma of the quantity.
        confused_with: The quantity with which its error is most correlated, if strongly so.
    """

    name: str
    prior_sigma: float
    sigma: float
    sensitivity: float
    confused_with: str | None

    @property
    def verdict(self) -> str:
        """`unobservable`, `determined`, `improved` or `undetermined`."""
        ratio = self.sigma / self.prior_sigma
        if self.sensitivity < _MIN_SENSITIVITY:
            return "unobservable"
        if ratio < _DETERMINED_RATIO:
            return "determined"
        return "improved" if ratio < _IMPROVED_RATIO else "undetermined"

    def to_json(self) -> dict[str, Any]:
        """Return the fields and the verdict as JSON."""
        return {**vars(self), "verdict": self.verdict}


def observability(
    model: TargetModel, start: APrioriBodyState, motion: Motion, method: BodyMethod, observations: Sequence[Observation]
) -> list[Finding]:
    """Find how well the magnitudes would determine the attitude, the rate, each size and the overall brightness.

    Args:
        model: The body, which must have a shape.
        start: The state about which the curve is linearised, and the prior. It must give `size_sigmas_m`.
        motion: Whether the orbit is known, and whether a pointing mode is held.
        method: The source of the model's errors.
        observations: Their times, sites and sigmas count, and their magnitudes do not.

    Returns:
        A finding for each quantity that is not already known exactly.
    """
    experts = BodyExperts(model, start, motion, method.model_copy(update={"attitude_update": "multiplicative"}))
    experts.initialise([{}])
    prior_sigmas = np.sqrt(np.diag(experts.filters.covariances[0]))
    quantities = _quantities(experts)
    indices = [index for index in quantities if prior_sigmas[index] > 0]

    # Each quantity is in units of its prior sigma, so the prior's information is the identity.
    jacobian = _jacobian(experts, _DIFFERENCE_STEP * np.diag(prior_sigmas)[indices], observations)
    whitened = np.linalg.solve(np.linalg.cholesky(_noise_covariance(observations, experts.motion)), jacobian)
    covariance = np.linalg.inv(whitened.T @ whitened + np.eye(len(indices)))
    sigma_ratios = np.sqrt(np.diag(covariance))
    correlations = np.abs(covariance / np.outer(sigma_ratios, sigma_ratios)) - np.eye(len(indices))

    names = [quantities[index][0] for index in indices]
    findings = []
    for column, index in enumerate(indices):
        name, to_reported_unit = quantities[index]
        prior_sigma = prior_sigmas[index] * to_reported_unit
        is_confused = correlations[column].max() > _CONFUSED_CORRELATION
        finding = Finding(
            name=name,
            prior_sigma=float(prior_sigma),
            sigma=float(prior_sigma * sigma_ratios[column]),
            sensitivity=float(np.linalg.norm(whitened[:, column])),
            confused_with=names[correlations[column].argmax()] if is_confused else None,
        )
        findings.append(finding)
    return findings


def _quantities(experts: BodyExperts) -> dict[int, tuple[str, float]]:
    """Return each reported quantity's name and the factor to its unit, by its place in the error state."""
    shape = experts.model.shape
    assert shape
    quantities = {}
    for index, axis in enumerate("xyz", start=ATTITUDE_ERROR.start):
        quantities[index] = (f"attitude_{axis}_deg", np.degrees(1))
    for index, axis in enumerate("xyz", start=RATE_ERROR.start):
        quantities[index] = (f"rate_{axis}_deg_s", np.degrees(1))
    for number, name in enumerate(shape.size_names):
        quantities[experts.motion.size_errors.start + number] = (f"size_{name}_m", shape.size_m[number])
    if experts.motion.error_sigmas:
        quantities[experts.filters.covariances.shape[1] + OFFSET] = ("brightness_magnitude", 1.0)
    return quantities


def _jacobian(experts: BodyExperts, steps: Array, observations: Sequence[Observation]) -> Array:
    """Differentiate each magnitude along each row of `steps`, by central differences, shape (points, steps)."""
    states = sigma_kernels.displace(experts.filters.means, np.vstack([steps, -steps])[None], True)
    tai_s = experts.start.tai_s
    rows = []
    for observation in observations:
        states = experts.motion.move(states, experts.bodies, tai_s, observation.tai_s)
        tai_s = observation.tai_s
        # Against the faintest magnitude, a negative residual means that the object is seen.
        faintest = replace(observation, measurement=replace(observation.measurement, magnitude=_FAINTEST_MAGNITUDE))
        ahead, behind = np.split(experts.motion.magnitude_residuals(states, experts.bodies, faintest)[0, :, 0], 2)
        is_seen = max(ahead.max(), behind.max()) < 0
        rows.append((ahead - behind) / (2 * _DIFFERENCE_STEP) * is_seen)
    return np.array(rows)


def _noise_covariance(observations: Sequence[Observation], motion: Motion) -> Array:
    """Return the magnitudes' covariance: their own noise, the model's scatter, and its Gauss-Markov drift."""
    uncertainty = motion.uncertainty
    tai_s = np.array([observation.tai_s for observation in observations])
    sigmas_magnitude = np.array(
        [observation.measurement.sigma_magnitude or DEFAULT_SIGMA_MAGNITUDE for observation in observations]
    )
    drift = uncertainty.drift_magnitude**2 * np.exp(-np.abs(tai_s[:, None] - tai_s) / uncertainty.drift_time_s)
    return np.asarray(drift + np.diag(sigmas_magnitude**2 + uncertainty.scatter_magnitude**2))
