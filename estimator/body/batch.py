"""Experts fitted afresh to the whole light curve, by batch least squares.

A filter linearises each point about the state it had then. With precise magnitudes and a vague first attitude it
soon trusts a wrong state; a fit to all the points about the present state puts that right.
"""

from collections.abc import Sequence

import numpy as np

from estimator.body.experts import BodyExperts
from estimator.filters import sigma_kernels
from estimator.filters.least_squares import levenberg_marquardt
from estimator.observations.observation import DEFAULT_SIGMA_ARCSEC, DEFAULT_SIGMA_MAGNITUDE, Observation
from skymodel.arrays import Array

_DIFFERENCE_STEP = 1e-3  # in the filter's standard deviations, over which the model is linear
# The fit starts at the filter's state and is repeated as the curve grows, so it need not finish in one go.
_MAX_ITERATIONS = 8
_STUDENT_DEGREES = 30.0  # tails just heavy enough that a glint cannot steer the fit
_FAILED_LOG_EVIDENCE = -1e12  # finite, so that the weights can still be normalised


def can_refit(experts: BodyExperts) -> bool:
    """Return whether `refit` applies. It takes the motion to be exact, so there must be no process noise."""
    uncertainty = experts.motion.uncertainty
    is_noisy = uncertainty.drift_magnitude or uncertainty.spin_rad2_s3 or experts.motion.orbit
    return not is_noisy and experts.method.attitude_update == "multiplicative" and not experts.filters.failed.all()


def refit(experts: BodyExperts, observations: Sequence[Observation]) -> Array:
    """Replace each expert's state and covariance by the maximum a posteriori fit.

    Args:
        experts: Filters that have taken in the observations.
        observations: All of them since the a priori state, in time order.

    Returns:
        Each expert's log-evidence by Laplace's approximation, up to a constant that they share.
    """
    motion = experts.motion
    filters = experts.filters
    a_priori = experts.a_priori_filters
    size = filters.covariances.shape[1]

    # The parameters are departures from the filter's present state, in its own standard deviations. States that are
    # known exactly are held fixed.
    roots = sigma_kernels.square_roots(filters.covariances)
    prior_sigmas = np.sqrt(np.diagonal(a_priori.covariances, axis1=1, axis2=2))
    pivots = np.diagonal(roots, axis1=1, axis2=2)
    is_free = (prior_sigmas > 0) & (pivots > 0)
    roots = roots * is_free[:, :, None]
    prior_sigmas = np.where(is_free, prior_sigmas, 1.0)

    def residuals(parameters: Array) -> Array:
        """Propagate back through the observations to the a priori state, and return all the whitened residuals."""
        states = sigma_kernels.displace(filters.means, parameters @ roots, True)
        tai_s = experts.tai_s
        parts = []
        for observation in reversed(observations):
            point = observation.measurement
            states = motion.move(states, experts.bodies, tai_s, observation.tai_s)
            tai_s = observation.tai_s
            if point.ra_deg is not None:
                parts.append(motion.angle_residuals(states, observation) / (point.sigma_arcsec or DEFAULT_SIGMA_ARCSEC))
            if point.magnitude is not None:
                sigma = np.hypot(point.sigma_magnitude or DEFAULT_SIGMA_MAGNITUDE, motion.uncertainty.scatter_magnitude)
                parts.append(motion.magnitude_residuals(states, experts.bodies, observation) / sigma)
        whitened = np.concatenate(parts, axis=-1)
        # The sum of the squares of these is Student's cost.
        robust = np.sign(whitened) * np.sqrt(_STUDENT_DEGREES * np.log1p(whitened**2 / _STUDENT_DEGREES))

        states = motion.move(states, experts.bodies, tai_s, experts.start.tai_s)
        from_prior = sigma_kernels.differences(states, a_priori.means, size) / prior_sigmas[:, None]
        return np.concatenate([robust, np.where(is_free[:, None], from_prior, parameters)], axis=-1)

    steps = np.full(size, _DIFFERENCE_STEP)
    found = levenberg_marquardt(residuals, np.zeros((len(filters), size)), steps, _MAX_ITERATIONS, tolerance=0.1)
    filters.means = sigma_kernels.displace(filters.means, found.parameters[:, None] @ roots, True)[:, 0]
    filters.covariances = roots.swapaxes(1, 2) @ np.linalg.solve(found.curvatures + 1e-9 * np.eye(size), roots)

    # The Occam factor is the volume of the posterior over that of the prior.
    log_filter_volumes = np.log(np.where(is_free, pivots, 1.0) / prior_sigmas).sum(axis=1)
    log_occam_factors = log_filter_volumes - np.linalg.slogdet(found.curvatures)[1] / 2
    is_finite = np.isfinite(found.costs + log_occam_factors)
    return np.asarray(np.where(is_finite, log_occam_factors - found.costs / 2, _FAILED_LOG_EVIDENCE))
