"""Experts fitted afresh to the whole light curve.

A filter linearises each point about the state it had then. With precise magnitudes and a vague first attitude it
soon trusts a wrong state; a fit to all the points about the present state puts that right.
"""

from collections.abc import Sequence

import numpy as np

from estimator.body.experts import BodyExperts
from estimator.filters import sigma_kernels
from estimator.filters.least_squares import descend
from estimator.observations.observation import DEFAULT_SIGMA_ARCSEC, DEFAULT_SIGMA_MAGNITUDE, Observation
from skymodel.arrays import Array

_NUDGE = 1e-3
_ITERATIONS = 8
_STUDENT_DEGREES = 30.0  # tails just heavy enough that a glint cannot steer the fit


def can_refit(experts: BodyExperts) -> bool:
    """The fit takes the motion to be exact, so there must be no process noise."""
    doubt = experts.motion.doubt
    is_noisy = doubt.wander_magnitude or doubt.spin_rad2_s3 or experts.motion.orbit
    return not is_noisy and experts.method.attitude_update == "multiplicative" and not experts.filters.failed.all()


def refit(experts: BodyExperts, observations: Sequence[Observation]) -> Array:
    """Replaces each expert's state and covariance. Returns its log-evidence, by Laplace's approximation."""
    motion = experts.motion
    filters = experts.filters
    first = experts.first_filters
    size = filters.covariances.shape[1]
    roots = sigma_kernels.square_roots(filters.covariances)
    priors = np.sqrt(np.diagonal(first.covariances, axis1=1, axis2=2))
    pivots = np.diagonal(roots, axis1=1, axis2=2)
    is_free = (priors > 0) & (pivots > 0)
    roots = roots * is_free[:, :, None]
    priors = np.where(is_free, priors, 1.0)

    # The parameters are departures from the filter's present state, in its own deviations.
    def residuals(parameters: Array) -> Array:
        states = sigma_kernels.displace(filters.means, parameters @ roots, True)
        tai_s = experts.tai_s
        parts = []
        for observation in reversed(observations):
            point = observation.measurement
            states = motion.move(states, experts.bodies, tai_s, observation.tai_s)
            tai_s = observation.tai_s
            if point.ra_deg is not None:
                parts.append(motion.angle_misses(states, observation) / (point.sigma_arcsec or DEFAULT_SIGMA_ARCSEC))
            if point.magnitude is not None:
                sigma = np.hypot(point.sigma_magnitude or DEFAULT_SIGMA_MAGNITUDE, motion.doubt.scatter_magnitude)
                parts.append(motion.magnitude_misses(states, experts.bodies, observation) / sigma)
        misses = np.concatenate(parts, axis=-1)
        states = motion.move(states, experts.bodies, tai_s, experts.start.tai_s)
        softened = np.sign(misses) * np.sqrt(_STUDENT_DEGREES * np.log1p(misses**2 / _STUDENT_DEGREES))
        from_first = sigma_kernels.differences(states, first.means, size) / priors[:, None]
        return np.concatenate([softened, np.where(is_free[:, None], from_first, parameters)], axis=-1)

    found = descend(residuals, np.zeros((len(filters), size)), np.full(size, _NUDGE), _ITERATIONS, tolerance=0.1)
    filters.means = sigma_kernels.displace(filters.means, found.parameters[:, None] @ roots, True)[:, 0]
    filters.covariances = roots.swapaxes(1, 2) @ np.linalg.solve(found.curvatures + 1e-9 * np.eye(size), roots)
    log_volume = (
        np.log(np.where(is_free, pivots, 1.0) / priors).sum(axis=1) - np.linalg.slogdet(found.curvatures)[1] / 2
    )
    return np.asarray(np.where(np.isfinite(found.costs + log_volume), log_volume - found.costs / 2, -1e12))
