"""Many small linear Kalman filters that see the same scalar measurement, stepped together in compiled kernels.

The measurements are magnitudes, a few of which are glints or blends that no model predicts. So each update is that of
a mixture of a Gaussian inlier and a Cauchy outlier, reduced to one Gaussian by matching moments.
"""

import math

import numpy as np

from skymodel.arrays import Array, kernel

# The prior probability of an outlier, and its typical size. Together they bound what one glint can cost an expert.
_OUTLIER_PROBABILITY = 0.02
_OUTLIER_SCALE_MAGNITUDE = 1.5
# Much further into the tail, the Gaussian's distribution function underflows.
_MIN_MARGIN_SIGMAS = -30.0
_ROOT_2_PI = math.sqrt(2 * math.pi)


class KalmanBank:
    """A linear Kalman filter for each expert, all with the same number of states.

    Args:
        prior_variances: Shape (experts, states). The states start independent, with zero means.

    Attributes:
        means: Shape (experts, states).
        covariances: Shape (experts, states, states).
    """

    def __init__(self, prior_variances: Array) -> None:
        self.means = np.zeros(prior_variances.shape)
        self.covariances = prior_variances[:, :, None] * np.eye(prior_variances.shape[1])

    def extend(self, prior_variances: Array) -> None:
        """Append independent states with zero means and these variances, shape (experts, new states)."""
        size = len(self.means[0])
        added = prior_variances.shape[1]
        self.means = np.pad(self.means, [(0, 0), (0, added)])
        self.covariances = np.pad(self.covariances, [(0, 0), (0, added), (0, added)])
        self.covariances[:, size:, size:] = prior_variances[:, :, None] * np.eye(added)

    def fade(self, decays: Array, process_variances: Array) -> None:
        """The time update, in which each state is a first-order Gauss-Markov process.

        Args:
            decays: The diagonal of the transition matrix, shape (states,).
            process_variances: The diagonal of the process noise, shape (experts, states).
        """
        _time_update(self.means, self.covariances, decays, process_variances)

    def update(self, jacobians: Array, residuals: Array, variances: Array, is_limit: bool = False) -> Array:
        """The measurement update, for `residual = jacobian . state + noise`.

        Args:
            jacobians: Each expert's measurement row H, shape (experts, states).
            residuals: The measured magnitude minus each expert's prediction for a state of zero, shape (experts,).
            variances: The variance of the noise, shape (experts,).
            is_limit: Whether the measurement is a limiting magnitude, which says only that the true residual is larger.

        Returns:
            Each expert's log-likelihood. It is -inf, and the expert is left alone, where its numbers are not finite.
        """
        return _measurement_update(
            self.means, self.covariances, np.ascontiguousarray(jacobians), residuals, variances, is_limit
        )


@kernel
def _time_update(means: Array, covariances: Array, decays: Array, process_variances: Array) -> None:
    for expert in range(len(means)):
        for row in range(len(decays)):
            means[expert, row] *= decays[row]
            for column in range(len(decays)):
                covariances[expert, row, column] *= decays[row] * decays[column]
            covariances[expert, row, row] += process_variances[expert, row]


@kernel
def _measurement_update(
    means: Array, covariances: Array, jacobians: Array, residuals: Array, variances: Array, is_limit: bool
) -> Array:
    size = means.shape[1]
    log_likelihoods = np.full(len(means), -np.inf)
    cross_covariance = np.empty(size)  # P H'
    for expert in range(len(means)):
        innovation = residuals[expert]
        innovation_variance = variances[expert]
        cross_covariance[:] = 0.0
        for row in range(size):
            innovation -= jacobians[expert, row] * means[expert, row]
            for column in range(size):
                cross_covariance[column] += covariances[expert, row, column] * jacobians[expert, row]
        for row in range(size):
            innovation_variance += jacobians[expert, row] * cross_covariance[row]
        if not np.isfinite(innovation + innovation_variance):
            continue

        if is_limit:
            as_inlier, as_outlier, score, information = _limit_terms(innovation, innovation_variance)
        else:
            as_inlier, as_outlier, score, information = _detection_terms(innovation, innovation_variance)
        log_likelihoods[expert] = math.log(as_inlier + as_outlier)
        inlier_probability = as_inlier / (as_inlier + as_outlier)

        # The moments of the mixture of the updated filter, for an inlier, and the unchanged one, for an outlier.
        information = inlier_probability * information - inlier_probability * (1 - inlier_probability) * score**2
        for row in range(size):
            means[expert, row] += inlier_probability * score * cross_covariance[row]
            for column in range(size):
                covariances[expert, row, column] -= information * (cross_covariance[row] * cross_covariance[column])
    return log_likelihoods


@kernel
def _detection_terms(innovation: float, variance: float) -> tuple[float, float, float, float]:
    """The terms of the update for a measured magnitude.

    Returns:
        Its likelihoods as an inlier and as an outlier, each times its prior. Then an inlier's score and information:
        the mean moves by the score times P H', and the covariance shrinks by the information times P H' H P.
    """
    gaussian = math.exp(-0.5 * innovation**2 / variance)
    as_inlier = (1 - _OUTLIER_PROBABILITY) * gaussian / (_ROOT_2_PI * math.sqrt(variance))
    scale_squared = variance + _OUTLIER_SCALE_MAGNITUDE**2
    as_outlier = _OUTLIER_PROBABILITY * math.sqrt(scale_squared) / (math.pi * (scale_squared + innovation**2))
    return as_inlier, as_outlier, innovation / variance, 1 / variance


@kernel
def _limit_terms(innovation: float, variance: float) -> tuple[float, float, float, float]:
    """The same terms for a limiting magnitude, from the moments of a truncated Gaussian. The outliers are clouds."""
    margin_sigmas = max(-innovation / math.sqrt(variance), _MIN_MARGIN_SIGMAS)
    probability_fainter = 0.5 * math.erfc(-margin_sigmas / math.sqrt(2))
    inverse_mills_ratio = math.exp(-0.5 * margin_sigmas**2) / (_ROOT_2_PI * probability_fainter)
    return (
        (1 - _OUTLIER_PROBABILITY) * probability_fainter,
        _OUTLIER_PROBABILITY,
        inverse_mills_ratio / math.sqrt(variance),
        inverse_mills_ratio * (inverse_mills_ratio + margin_sigmas) / variance,
    )
