"""Many small linear Kalman filters that see the same scalar measurement, stepped together."""

import numpy as np

from skymodel.arrays import Array, dot, rotate

_OUTLIER_SHARE = 0.02
_OUTLIER_SIGMA_MAGNITUDE = 1.5


class KalmanBank:
    """Measurements are magnitudes, a few of which are glints or blends that no model predicts."""

    def __init__(self, prior_variances: Array) -> None:
        """`prior_variances` has shape (experts, states); every prior mean is zero."""
        self.means = np.zeros(prior_variances.shape)
        self.covariances = prior_variances[:, :, None] * np.eye(prior_variances.shape[1])

    def fade(self, kept: Array, added_variances: Array) -> None:
        """Each state keeps a share of itself and gains independent noise."""
        self.means = self.means * kept
        self.covariances = self.covariances * np.outer(kept, kept) + added_variances[:, :, None] * np.eye(len(kept))

    def correct(self, sensitivity: Array, residual: Array, variance: Array | float) -> Array:
        """Take in `residual = sensitivity . state + noise`; return each expert's log-likelihood of it."""
        shared = rotate(self.covariances, sensitivity)
        innovation = residual - dot(sensitivity, self.means)
        spread = dot(sensitivity, shared) + variance
        as_inlier = np.log1p(-_OUTLIER_SHARE) + _log_normal(innovation, spread)
        # Heavy tails, so that no single point can bury an expert however far off it is.
        outlier_scale = np.sqrt(spread + _OUTLIER_SIGMA_MAGNITUDE**2)
        as_outlier = np.log(_OUTLIER_SHARE / (np.pi * outlier_scale * (1 + (innovation / outlier_scale) ** 2)))
        log_likelihood = np.logaddexp(as_inlier, as_outlier)
        # The moments of "corrected" and "left alone", mixed by how likely the point is an inlier.
        trust = np.exp(as_inlier - log_likelihood)
        self.means = self.means + shared * (trust * innovation / spread)[:, None]
        shrink = trust / spread - trust * (1 - trust) * (innovation / spread) ** 2
        self.covariances = self.covariances - shrink[:, None, None] * shared[:, :, None] * shared[:, None, :]
        return np.asarray(log_likelihood)


def _log_normal(value: Array, variance: Array) -> Array:
    return np.asarray(-0.5 * (value**2 / variance + np.log(2 * np.pi * variance)))
