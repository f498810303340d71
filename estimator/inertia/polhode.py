"""The ratios of the moments from the polhode, which is the path of the rate vector in the body (Hess 2016, 5.3.2).

With no torque, the rates keep to the ellipsoids of constant energy and constant angular momentum. The body's axes must
be its principal ones.
"""

import numpy as np
from scipy.integrate import cumulative_simpson
from scipy.optimize import least_squares

from estimator.filters.swarm import swarm_minimum
from estimator.inertia.fit import InertiaFit, correlation_factor, smelt_parameters
from estimator.inertia.shooting import RateHistory
from skymodel.arrays import Array

# The unknowns are the logarithms of I2 / I1 and I3 / I1, which keeps the moments positive.
_FITTED_MOMENTS = slice(1, 3)
_MAX_STARTING_LOG_RATIO = 1.5  # the swarm starts within ratios of 4.5, and may leave them
_MAX_LOG_RATIO = 6  # keeps the exponentials finite
_LOG_RATIO_PRIOR_PRECISION = 0.1  # a weak prior keeps the covariance finite where the rates say nothing
# The swarm has only to find the right valley in two dimensions, so it is small and brief.
_SWARM_SIZE = 20
_SWARM_STEPS = 40


def fit_polhode(history: RateHistory, timed: bool = True, seed: int = 0) -> InertiaFit:
    """Fit the ratios of the principal moments, by a particle swarm and then by least squares.

    Args:
        history: The body rates. Any torque in it is ignored.
        timed: Whether the pace along the polhode counts too. Hess fits the path alone; but an axisymmetric body's is a
            circle whatever its moments, and any other's says nearly as little.
        seed: The seed of the swarm's random numbers.
    """
    rates = history.rates_rad_s
    sigmas = history.sigmas_rad_s
    squares = rates**2
    # By Euler's equations (Eq 5.3), each rate is a constant plus its Smelt parameter times this integral.
    products = np.roll(rates, -1, axis=1) * np.roll(rates, -2, axis=1)
    integrals = cumulative_simpson(products, x=history.times_s, axis=0, initial=0)

    def residuals(log_ratios: Array) -> Array:
        """How far what should be constant strays from its mean, in sigmas, for each row of the two log-ratios."""
        log_moments = np.insert(np.atleast_2d(log_ratios), 0, 0, axis=1)
        moments = np.exp(np.clip(log_moments, -_MAX_LOG_RATIO, _MAX_LOG_RATIO))[:, None]
        if timed:
            first_rates = rates - smelt_parameters(moments) * integrals
            return np.asarray((first_rates - first_rates.mean(axis=1, keepdims=True)) / sigmas)
        # Twice the energy (Eq 5.18), and the squared angular momentum (Eq 5.15).
        coefficients = np.stack([moments, moments**2], axis=-1)
        invariants = (squares[..., None] * coefficients).sum(axis=-2)
        invariant_sigmas = np.sqrt((((2 * rates * sigmas)[..., None] * coefficients) ** 2).sum(axis=-2))
        return np.asarray((invariants - invariants.mean(axis=1, keepdims=True)) / (invariant_sigmas + 1e-300))

    start = swarm_minimum(
        lambda log_ratios: (residuals(log_ratios) ** 2).sum(axis=(1, 2)),
        lows=np.full(2, -_MAX_STARTING_LOG_RATIO),
        highs=np.full(2, _MAX_STARTING_LOG_RATIO),
        rng=np.random.default_rng(seed),
        size=_SWARM_SIZE,
        steps=_SWARM_STEPS,
    )
    solution = least_squares(lambda log_ratios: residuals(log_ratios).ravel(), start)
    moments = np.exp(np.r_[0, np.clip(solution.x, -_MAX_LOG_RATIO, _MAX_LOG_RATIO)])
    final_residuals = residuals(solution.x)[0]
    misfit = float(np.sqrt(np.mean(final_residuals**2)))

    # The log-ratios' covariance is carried to the moments, and raised for large or correlated residuals.
    log_covariance = np.linalg.inv(solution.jac.T @ solution.jac + _LOG_RATIO_PRIOR_PRECISION * np.eye(2))
    inflation = max(misfit, 1) ** 2 * correlation_factor(final_residuals)
    fitted = moments[_FITTED_MOMENTS]
    covariance = np.zeros((6, 6))
    covariance[_FITTED_MOMENTS, _FITTED_MOMENTS] = inflation * np.outer(fitted, fitted) * log_covariance

    changes_rad_s = smelt_parameters(moments) * integrals
    fitted_rad_s = changes_rad_s + (rates - changes_rad_s).mean(axis=0)
    return InertiaFit(np.diag(moments), covariance, has_scale=False, misfit=misfit, fitted_rad_s=fitted_rad_s)
