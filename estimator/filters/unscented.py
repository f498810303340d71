"""The unscented Kalman filter (UKF), run as a batch of independent filters.

Every sigma point of every filter goes to the model in one call, so a bank of hundreds costs few Python calls. That is
why FilterPy, which calls the model once for each point, is used only to test this module.

The unscented transform is written as a statistical linearisation (`sigma_kernels.linearise`): a mean, a linear term,
and a covariance that the model's curvature leaves over. The update is then the linear Kalman update, with that
covariance added to the measurement noise. The extended and the iterated filter follow from the same code.

Equation numbers are those of Chee and Forbes, "Norm-constrained Unscented Kalman Filter with Application to High
Area-to-Mass Ratio Space-Debris Tracking".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from estimator.filters import sigma_kernels as kernels
from skymodel.arrays import Array

# A function from states of shape (filters, points, n) to values of shape (filters, points, m). It may work in place.
BatchModel = Callable[[Array], Array]

_QUATERNION = slice(0, 4)
# Low enough to take a failed filter out of any bank, yet finite, so that the weights can still be normalised.
_FAILED_LOG_LIKELIHOOD = -1e6
# Iterating stops once the curvature's variance is below this fraction of the measurement's, as it would change little.
_NEGLIGIBLE_CURVATURE = 0.1


@dataclass(frozen=True)
class SigmaPointRule:
    """Where the sigma points lie, how they are weighted, and how the measurement update uses them.

    In terms of the scaled unscented transform of n states (FilterPy's `MerweScaledSigmaPoints`), `spread` is
    alpha * sqrt(n + kappa) and `centre_weight` is beta - alpha**2. The defaults are alpha = 1, beta = 2 and
    n + kappa = 3, which matches a Gaussian's fourth moment along each axis.

    Attributes:
        spread: How many standard deviations the sigma points lie from the mean.
        centre_weight: The weight, in the covariance, of the shift from the centre point's value to the mean.
            Julier's unscaled transform has -1.
        linear: Whether to leave out the model's curvature. With a small `spread`, that is the extended Kalman filter.
        iterations: The most times that a measurement is linearised. Each time after the first is about the latest
            posterior (iterated posterior linearisation, García-Fernández et al. 2015).
        underweighting: The factor on the covariance that the measurement's curvature adds. The filter takes that
            curvature for white noise, but it is much the same from one measurement to the next and does not average
            out. A factor above 1 allows for this; 1 is the plain UKF.
    """

    spread: float = math.sqrt(3)
    centre_weight: float = 1.0
    linear: bool = False
    iterations: int = 1
    underweighting: float = 1.0


EXTENDED = SigmaPointRule(spread=0.01, linear=True)
"""The rule of the extended Kalman filter: points this close to the mean give the Jacobian by central differences."""


@dataclass(frozen=True)
class OutlierModel:
    """A Cauchy distribution of outliers, whose heavy tails keep any one measurement from ruling a filter out.

    Attributes:
        probability: The prior probability that a measurement is an outlier.
        scale: The typical size of an outlier's innovation, in the measurement's unit.
    """

    probability: float
    scale: float

    def log_density(self, innovations: Array) -> Array:
        """The log of the joint density of being an outlier and having these innovations.

        Args:
            innovations: Shape (..., m), in the measurement's unit. The result drops the last axis.
        """
        dimensions = innovations.shape[-1]
        exponent = (dimensions + 1) / 2
        log_peak = math.log(self.probability) + math.lgamma(exponent) - exponent * math.log(math.pi)
        scaled_squared = (innovations**2).sum(axis=-1) / self.scale**2
        return np.asarray(log_peak - dimensions * math.log(self.scale) - exponent * np.log1p(scaled_squared))


@dataclass(frozen=True)
class UpdateResult:
    """What one measurement of m components says about each filter of a batch.

    Attributes:
        log_likelihoods: The log-likelihood of the measurement, shape (filters,).
        mahalanobis_squared: The squared Mahalanobis distance of the innovation, also called the normalised innovation
            squared, shape (filters,).
        innovations: Measured minus predicted, shape (filters, m).
        accepted: Whether the filter used the measurement, shape (filters,).
        linear_terms: The change of the prediction along each row of the prior covariance's square root, shape
            (filters, n, m). Only `whitened_innovations` needs this and the next.
        effective_noises: The measurement noise covariance plus the curvature's, shape (filters, m, m).
    """

    log_likelihoods: Array
    mahalanobis_squared: Array
    innovations: Array
    accepted: Array
    linear_terms: Array | None = None
    effective_noises: Array | None = None

    @property
    def whitened_innovations(self) -> Array:
        """The innovations in axes where they should be independent with unit variance; zeros if those are unknown."""
        if self.linear_terms is None or self.effective_noises is None:
            return np.zeros(self.innovations.shape)
        innovation_covariances = self.effective_noises + self.linear_terms.swapaxes(1, 2) @ self.linear_terms
        roots = kernels.square_roots(innovation_covariances)
        identities = np.tile(np.eye(roots.shape[1]), (len(roots), 1, 1))
        inverse_roots = kernels.solve_upper(roots, identities)
        return np.asarray((self.innovations[:, None] @ inverse_roots)[:, 0])


@dataclass
class UnscentedKalmanFilter:
    """A batch of independent unscented Kalman filters. A single filter is a batch of one.

    Call `predict` and `update` in turn. Indexing with a list or an array gives a new batch of those filters.

    Attributes:
        means: The state estimates, shape (filters, n).
        covariances: Their covariances, shape (filters, n, n).
        rule: The sigma-point rule.
        has_quaternion: Whether each state begins with a unit quaternion, scalar last. Covariances of size n then make
            the update norm-constrained (Chee and Forbes). Covariances of size n - 1 make it multiplicative: their
            first three rows are a small rotation about the body's axes, in radians.
        failed: Whether each filter's prediction has stopped being finite, shape (filters,). Such a filter keeps its
            last finite state, accepts no more measurements, and disturbs no other.

    Example:
        >>> ukf = UnscentedKalmanFilter(means=np.zeros((1, 1)), covariances=np.ones((1, 1, 1)))
        >>> ukf.predict(lambda states: states + 1, process_noise=1.0)
        >>> result = ukf.update(lambda states: states - 4, measurement_noise=np.eye(1))
        >>> result.innovations.round(6).tolist(), ukf.means.round(6).tolist()
        ([[3.0]], [[3.0]])
    """

    means: Array
    covariances: Array
    rule: SigmaPointRule = SigmaPointRule()
    has_quaternion: bool = False
    failed: Array = field(default_factory=lambda: np.zeros(0, bool))

    def __post_init__(self) -> None:
        if len(self.failed) != len(self.means):
            self.failed = np.zeros(len(self.means), bool)

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, indices: Array | list[int]) -> "UnscentedKalmanFilter":
        return replace(
            self, means=self.means[indices], covariances=self.covariances[indices], failed=self.failed[indices]
        )

    def predict(self, transition: BatchModel, process_noise: Array | float = 0.0) -> None:
        """Carry every filter forward one step: the time update.

        Args:
            transition: The dynamics, from sigma points of shape (filters, points, n) to the same points a step later.
                It may change its argument.
            process_noise: The covariance Q that the step adds: one matrix for all the filters, or one for each. A
                number stands for that variance in every state, with no correlation.
        """
        propagated = transition(self._sigma_points(self.means, kernels.square_roots(self.covariances)))

        # Quaternions cannot be averaged as vectors, so the moments are those of the offsets from the centre point.
        centres = propagated[:, 0].copy()
        offsets = kernels.differences(propagated, centres, self.covariances.shape[1])
        mean_offsets, linear_terms, covariances = self._linearise(offsets)
        kernels.add_gram_matrices(covariances, linear_terms)
        covariances += process_noise if np.ndim(process_noise) else process_noise * np.eye(covariances.shape[1])
        means = kernels.displace(centres, mean_offsets[:, None], self.has_quaternion)[:, 0]

        is_finite = np.isfinite(covariances.trace(axis1=1, axis2=2))
        self.failed = self.failed | ~is_finite
        self._adopt(means, covariances, is_finite)

    def update(
        self, predicted_minus_measured: BatchModel, measurement_noise: Array, outliers: OutlierModel | None = None
    ) -> UpdateResult:
        """Take one measurement into every filter: the measurement update.

        Args:
            predicted_minus_measured: The function h(x) - z, from sigma points of shape (filters, points, n) to shape
                (filters, points, m). It does the subtraction itself, so it can wrap or project angles.
            measurement_noise: The measurement's covariance R, shape (m, m).
            outliers: With this, the likelihood is that of a mixture of inliers and outliers, and a filter rejects a
                measurement that is more likely an outlier than not.

        Returns:
            Each filter's likelihood and innovation, and whether it accepted the measurement.
        """
        # The unscented transform of the prior through the measurement model.
        prior_roots = kernels.square_roots(self.covariances)
        prediction_errors, linear_terms, curvature_covariances = self._linearise(
            predicted_minus_measured(self._sigma_points(self.means, prior_roots))
        )
        innovations = -prediction_errors

        for iterations_left in reversed(range(self.rule.iterations)):
            # The Kalman update (Eqs 4 and 5). Every iteration starts from the prior; only the linearisation changes.
            effective_noises = self.rule.underweighting * curvature_covariances + measurement_noise
            corrections, covariances, mahalanobis_squared, log_likelihoods = kernels.kalman_update(
                prior_roots, linear_terms, prediction_errors, effective_noises
            )
            means = kernels.displace(self.means, corrections, self.has_quaternion)[:, 0]
            if not iterations_left or not self._is_worth_iterating(curvature_covariances, measurement_noise):
                break

            # Linearise about the posterior, and restate that line about the prior's mean and square root.
            posterior_roots = kernels.square_roots(covariances)
            prediction_errors, linear_terms, curvature_covariances = self._linearise(
                predicted_minus_measured(self._sigma_points(means, posterior_roots))
            )
            transposed_jacobians = kernels.solve_upper(posterior_roots, linear_terms)
            prediction_errors = prediction_errors - (corrections @ transposed_jacobians)[:, 0]
            linear_terms = prior_roots @ transposed_jacobians

        is_norm_constrained = self.has_quaternion and self.means.shape[1] == self.covariances.shape[1]
        if is_norm_constrained:
            # `displace` has normalised the unconstrained estimate (Eq 10), just as the constrained gain would (Eq 12).
            # That gain adds the step's outer product, over the squared Mahalanobis distance, to the covariance.
            steps = means[:, _QUATERNION] - self.means[:, _QUATERNION] - corrections[:, 0, _QUATERNION]
            divisors = np.maximum(mahalanobis_squared, 1e-12)[:, None, None]
            covariances[:, _QUATERNION, _QUATERNION] += steps[:, :, None] * steps[:, None, :] / divisors

        accepted = np.isfinite(log_likelihoods) & ~self.failed
        log_likelihoods = np.where(accepted, log_likelihoods, _FAILED_LOG_LIKELIHOOD)
        if outliers:
            log_as_outlier = np.where(accepted, outliers.log_density(innovations), _FAILED_LOG_LIKELIHOOD)
            accepted &= log_likelihoods > log_as_outlier
            log_likelihoods = np.logaddexp(log_likelihoods + math.log1p(-outliers.probability), log_as_outlier)

        self._adopt(means, covariances, accepted)
        return UpdateResult(log_likelihoods, mahalanobis_squared, innovations, accepted, linear_terms, effective_noises)

    def merged(self, weights: Array) -> "UnscentedKalmanFilter":
        """A batch of one filter, with the mean and covariance of the weighted mixture (Hess 2016, Eq 3.20).

        Args:
            weights: The weight of each filter, shape (filters,), summing to 1.
        """
        # Offsets from the heaviest filter can be averaged even where the states hold quaternions.
        origin = self.means[[int(weights.argmax())]]
        offsets = self.errors_from(origin)
        mean_offset = weights @ offsets
        within_filters = np.tensordot(weights, self.covariances, 1)
        between_filters = (offsets - mean_offset).T * weights @ (offsets - mean_offset)
        means = kernels.displace(origin, mean_offset[None, None], self.has_quaternion)[:, 0]
        return UnscentedKalmanFilter(means, (within_filters + between_filters)[None], self.rule, self.has_quaternion)

    def errors_from(self, states: Array) -> Array:
        """Each filter's mean minus a state, in the coordinates of its covariance.

        Args:
            states: One state for all the filters, shape (n,), or one for each, shape (filters, n).

        Returns:
            Shape (filters, n); or (filters, n - 1) if the attitude update is multiplicative.
        """
        origins = np.array(np.broadcast_to(states, self.means.shape))
        return kernels.differences(self.means[:, None].copy(), origins, self.covariances.shape[1])[:, 0]

    def _sigma_points(self, means: Array, roots: Array) -> Array:
        return kernels.displace(means, kernels.sigma_offsets(roots, self.rule.spread), self.has_quaternion)

    def _linearise(self, values: Array) -> tuple[Array, Array, Array]:
        """The means, linear terms and curvature covariances of a model's values at the sigma points."""
        rule = self.rule
        curvature_weight = 0.0 if rule.linear else 1.0
        return kernels.linearise(np.ascontiguousarray(values), rule.spread, curvature_weight, rule.centre_weight)

    def _is_worth_iterating(self, curvature_covariances: Array, measurement_noise: Array) -> bool:
        if self.rule.linear:
            return True  # such a rule does not measure the curvature
        curvature_variances = curvature_covariances.trace(axis1=1, axis2=2)
        return bool((curvature_variances > _NEGLIGIBLE_CURVATURE * measurement_noise.trace()).any())

    def _adopt(self, means: Array, covariances: Array, is_adopted: Array) -> None:
        """Take the new moments where `is_adopted`, and keep the old ones elsewhere."""
        if not is_adopted.all():
            means[~is_adopted] = self.means[~is_adopted]
            covariances[~is_adopted] = self.covariances[~is_adopted]
        self.means = means
        self.covariances = covariances
