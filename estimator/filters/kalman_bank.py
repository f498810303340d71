"""Many small linear Kalman filters that see the same scalar measurement, stepped together."""

import math

import numpy as np

from skymodel.arrays import Array, kernel

_OUTLIER_SHARE = 0.02
_OUTLIER_SIGMA_MAGNITUDE = 1.5
_ROOT_2_PI = math.sqrt(2 * math.pi)


class KalmanBank:
    """Measurements are magnitudes, a few of which are glints or blends that no model predicts."""

    def __init__(self, prior_variances: Array) -> None:
        """`prior_variances` has shape (experts, states); every prior mean is zero."""
        self.means = np.zeros(prior_variances.shape)
        self.covariances = prior_variances[:, :, None] * np.eye(prior_variances.shape[1])

    def extend(self, prior_variances: Array) -> None:
        """By further states, independent of those so far."""
        size = len(self.means[0])
        added = prior_variances.shape[1]
        self.means = np.pad(self.means, [(0, 0), (0, added)])
        self.covariances = np.pad(self.covariances, [(0, 0), (0, added), (0, added)])
        self.covariances[:, size:, size:] = prior_variances[:, :, None] * np.eye(added)

    def fade(self, kept: Array, added_variances: Array) -> None:
        """Each state keeps a share of itself and gains independent noise."""
        _fade(self.means, self.covariances, kept, added_variances)

    def correct(self, slopes: Array, residuals: Array, variances: Array, is_limit: bool = False) -> Array:
        """Take in `residual = slopes . state + noise`; return each expert's log-likelihood of it.

        Of a limit it is only known that the true residual is larger.
        """
        return _correct(self.means, self.covariances, np.ascontiguousarray(slopes), residuals, variances, is_limit)


@kernel
def _fade(means: Array, covariances: Array, kept: Array, added_variances: Array) -> None:
    for expert in range(len(means)):
        for row in range(len(kept)):
            means[expert, row] *= kept[row]
            for column in range(len(kept)):
                covariances[expert, row, column] *= kept[row] * kept[column]
            covariances[expert, row, row] += added_variances[expert, row]


@kernel
def _correct(
    means: Array, covariances: Array, slopes: Array, residuals: Array, variances: Array, is_limit: bool
) -> Array:
    size = means.shape[1]
    log_likelihoods = np.full(len(means), -np.inf)
    shared = np.empty(size)
    for expert in range(len(means)):
        innovation = residuals[expert]
        spread = variances[expert]
        shared[:] = 0.0
        for row in range(size):
            innovation -= slopes[expert, row] * means[expert, row]
            for column in range(size):
                shared[column] += covariances[expert, row, column] * slopes[expert, row]
        for row in range(size):
            spread += slopes[expert, row] * shared[row]
        if not np.isfinite(innovation + spread):
            continue
        tame, wild, pull, shrink = _limit(innovation, spread) if is_limit else _point(innovation, spread)
        log_likelihoods[expert], trust = math.log(tame + wild), tame / (tame + wild)
        # The moments of "corrected" and "left alone", mixed by how likely the point is an inlier.
        shrink = trust * shrink - trust * (1 - trust) * pull**2
        for row in range(size):
            means[expert, row] += trust * pull * shared[row]
            for column in range(size):
                covariances[expert, row, column] -= shrink * (shared[row] * shared[column])
    return log_likelihoods


@kernel
def _point(innovation: float, spread: float) -> tuple[float, float, float, float]:
    """The likelihoods as an inlier and as an outlier, whose tails let no single point bury an expert.

    Then what an inlier does to the mean and to the covariance, for each unit of covariance with the measurement.
    """
    tame = (1 - _OUTLIER_SHARE) * math.exp(-0.5 * innovation**2 / spread) / (_ROOT_2_PI * math.sqrt(spread))
    scale2 = spread + _OUTLIER_SIGMA_MAGNITUDE**2
    return (
        tame,
        _OUTLIER_SHARE * math.sqrt(scale2) / (math.pi * (scale2 + innovation**2)),
        innovation / spread,
        1 / spread,
    )


@kernel
def _limit(innovation: float, spread: float) -> tuple[float, float, float, float]:
    """The same for a truncated Gaussian. The outliers are clouds."""
    margin = max(-innovation / math.sqrt(spread), -30.0)
    chance = 0.5 * math.erfc(-margin / math.sqrt(2))
    hazard = math.exp(-0.5 * margin**2) / (_ROOT_2_PI * chance)
    return (
        (1 - _OUTLIER_SHARE) * chance,
        _OUTLIER_SHARE,
        hazard / math.sqrt(spread),
        hazard * (hazard + margin) / spread,
    )
