"""The unscented Kalman filter, as a batch: every sigma point of every filter goes to the model in one call."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from estimator.filters import sigma_kernels as kernels
from skymodel.arrays import Array

# From states of shape (filters, points, size) to values of shape (filters, points, any). It may work in place.
Model = Callable[[Array], Array]

_FAILED_LOG_LIKELIHOOD = -1e6
_NEGLIGIBLE_BEND = 0.1  # of the measurement's variance


@dataclass(frozen=True)
class Rule:
    """Sigma points lie `reach` deviations out. `centre_weight` is beta less alpha squared of the scaled transform.

    A rule that is `linear` leaves out the model's curvature, which with a short reach gives the extended filter.
    More `iterations` linearise the measurement again about each posterior (García-Fernández et al. 2015).
    The filter takes a measurement's curvature for noise, but it is much the same from one point to the next and does
    not average out; `caution` counts it that many times over.
    """

    reach: float = math.sqrt(3)
    centre_weight: float = 1.0
    linear: bool = False
    iterations: int = 1
    caution: float = 1.0


EXTENDED = Rule(reach=0.01, linear=True)


@dataclass(frozen=True)
class Outliers:
    """The `share` of measurements that are wild, and how far off they typically are, in the measurement's unit."""

    share: float
    scale: float

    def log_density(self, misses: Array) -> Array:
        """A Cauchy distribution, whose tails let no single point bury a filter."""
        power = (misses.shape[-1] + 1) / 2
        peak = math.log(self.share) + math.lgamma(power) - power * math.log(math.pi)
        relative2 = (misses**2).sum(axis=-1) / self.scale**2
        return np.asarray(peak - misses.shape[-1] * math.log(self.scale) - power * np.log1p(relative2))


@dataclass(frozen=True)
class Evidence:
    """What one measurement says of each filter. `innovations` are measured less predicted."""

    log_likelihoods: Array
    distances2: Array
    innovations: Array
    accepted: Array
    slopes: Array | None = None
    noises: Array | None = None

    @property
    def whitened(self) -> Array:
        """The innovations in axes where they should be independent, with unit variance."""
        if self.slopes is None or self.noises is None:
            return np.zeros(self.innovations.shape)
        roots = kernels.square_roots(self.noises + self.slopes.swapaxes(1, 2) @ self.slopes)
        inverses = kernels.solve_upper(roots, np.tile(np.eye(roots.shape[1]), (len(roots), 1, 1)))
        return np.asarray((self.innovations[:, None] @ inverses)[:, 0])


@dataclass
class Filters:
    """Means of shape (filters, size). With `has_quaternion`, a covariance one row smaller than the state makes the
    attitude update multiplicative, and one of full size makes it norm-constrained (Chee and Forbes).

    A filter whose numbers stop being finite is marked `failed`, stays where it was, and disturbs no other.
    """

    means: Array
    covariances: Array
    rule: Rule = Rule()
    has_quaternion: bool = False
    failed: Array = field(default_factory=lambda: np.zeros(0, bool))

    def __post_init__(self) -> None:
        if len(self.failed) != len(self.means):
            self.failed = np.zeros(len(self.means), bool)

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, chosen: Array | list[int]) -> "Filters":
        return replace(self, means=self.means[chosen], covariances=self.covariances[chosen], failed=self.failed[chosen])

    def predict(self, move: Model, noise: Array | float = 0.0) -> None:
        moved = move(self._points(self.means, kernels.square_roots(self.covariances)))
        centres = moved[:, 0].copy()
        shifts, slopes, covariances = self._linearise(kernels.differences(moved, centres, self.covariances.shape[1]))
        kernels.add_each_square(covariances, slopes)
        covariances += noise
        is_finite = np.isfinite(covariances.trace(axis1=1, axis2=2))
        self.failed = self.failed | ~is_finite
        self._adopt(kernels.displace(centres, shifts[:, None], self.has_quaternion)[:, 0], covariances, is_finite)

    def correct(self, miss: Model, noise: Array, outliers: Outliers | None = None) -> Evidence:
        """`miss` gives predicted less measured. A measurement more likely wild than not is weighed but not used."""
        roots = kernels.square_roots(self.covariances)
        misses, slopes, bends = self._linearise(miss(self._points(self.means, roots)))
        innovations = -misses
        for remaining in range(self.rule.iterations - 1, -1, -1):
            noises = self.rule.caution * bends + noise
            shifts, covariances, distances2, log_likelihoods = kernels.kalman_update(roots, slopes, misses, noises)
            means = kernels.displace(self.means, shifts, self.has_quaternion)[:, 0]
            is_nonlinear = remaining and (
                self.rule.linear or (bends.trace(axis1=1, axis2=2) > _NEGLIGIBLE_BEND * noise.trace()).any()
            )
            if not is_nonlinear:
                break
            near_roots = kernels.square_roots(covariances)
            misses, slopes, bends = self._linearise(miss(self._points(means, near_roots)))
            by_state = kernels.solve_upper(near_roots, slopes)
            misses = misses - (shifts @ by_state)[:, 0]
            slopes = roots @ by_state
        if self.has_quaternion and self.means.shape[1] == self.covariances.shape[1]:
            # The constrained gain puts the quaternion on the sphere, and adds this much (Chee and Forbes, Eq 12).
            gap = means[:, :4] - self.means[:, :4] - shifts[:, 0, :4]
            covariances[:, :4, :4] += gap[:, :, None] * gap[:, None, :] / np.maximum(distances2, 1e-12)[:, None, None]
        accepted = np.isfinite(log_likelihoods) & ~self.failed
        log_likelihoods = np.where(accepted, log_likelihoods, _FAILED_LOG_LIKELIHOOD)
        if outliers:
            as_wild = np.where(accepted, outliers.log_density(innovations), _FAILED_LOG_LIKELIHOOD)
            accepted &= log_likelihoods > as_wild
            log_likelihoods = np.logaddexp(log_likelihoods + math.log1p(-outliers.share), as_wild)
        self._adopt(means, covariances, accepted)
        return Evidence(log_likelihoods, distances2, innovations, accepted, slopes, noises)

    def blended(self, weights: Array) -> "Filters":
        """One filter with the mean and covariance of the weighted mixture."""
        heaviest = self.means[[int(weights.argmax())]]
        errors = self.errors_from(heaviest)
        shift = weights @ errors
        covariance = np.tensordot(weights, self.covariances, 1) + (errors - shift).T * weights @ (errors - shift)
        means = kernels.displace(heaviest, shift[None, None], self.has_quaternion)[:, 0]
        return Filters(means, covariance[None], self.rule, self.has_quaternion)

    def errors_from(self, states: Array) -> Array:
        """Each mean less a state, in the covariance's terms."""
        origins = np.array(np.broadcast_to(states, self.means.shape))
        return kernels.differences(self.means[:, None].copy(), origins, self.covariances.shape[1])[:, 0]

    def _points(self, means: Array, roots: Array) -> Array:
        return kernels.displace(means, kernels.star(roots, self.rule.reach), self.has_quaternion)

    def _linearise(self, values: Array) -> tuple[Array, Array, Array]:
        bend_weight = 0.0 if self.rule.linear else 1.0
        return kernels.linearise(np.ascontiguousarray(values), self.rule.reach, bend_weight, self.rule.centre_weight)

    def _adopt(self, means: Array, covariances: Array, chosen: Array) -> None:
        if not chosen.all():
            means[~chosen], covariances[~chosen] = self.means[~chosen], self.covariances[~chosen]
        self.means = means
        self.covariances = covariances
