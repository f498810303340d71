"""The ratios of the moments from the polhode: with no torque, the rates keep to two ellipsoids (Hess 2016, 5.3.2).

The body's axes must be its principal ones.
"""

import numpy as np
from scipy.integrate import cumulative_simpson
from scipy.optimize import least_squares

from estimator.filters.swarm import swarm_minimum
from estimator.inertia.fit import InertiaFit, correlation_factor, smelt_parameters
from estimator.inertia.shooting import Rates
from skymodel.arrays import Array


def fit_polhode(data: Rates, timed: bool = True, seed: int = 0) -> InertiaFit:
    """Hess fits the path alone. But an axisymmetric body's is a circle whatever the moments, and any other's is
    nearly as silent; so if `timed`, the pace along it counts too."""
    rates = data.rates_rad_s
    sigmas = data.sigmas_rad_s
    squares = rates**2
    products = np.roll(rates, -1, axis=1) * np.roll(rates, -2, axis=1)
    swept = cumulative_simpson(products, x=data.times_s, axis=0, initial=0)

    def misses(log_ratios: Array) -> Array:
        """In units of the noise, for rows of the second and third moments over the first."""
        moments = np.exp(np.clip(np.insert(np.atleast_2d(log_ratios), 0, 0, axis=1), -6, 6))[:, None]
        if timed:
            constants = rates - smelt_parameters(moments) * swept
            return np.asarray((constants - constants.mean(axis=1, keepdims=True)) / sigmas)
        ellipsoids = np.stack([moments, moments**2], axis=-1)
        levels = (squares[..., None] * ellipsoids).sum(axis=-2)
        noises = np.sqrt((((2 * rates * sigmas)[..., None] * ellipsoids) ** 2).sum(axis=-2))
        return np.asarray((levels - levels.mean(axis=1, keepdims=True)) / (noises + 1e-300))

    start = swarm_minimum(
        lambda rows: (misses(rows) ** 2).sum(axis=(1, 2)),
        np.full(2, -1.5),
        np.full(2, 1.5),
        np.random.default_rng(seed),
        20,
        40,
    )
    found = least_squares(lambda own: misses(own).ravel(), start)
    moments = np.exp(np.r_[0, np.clip(found.x, -6, 6)])
    left = misses(found.x)[0]
    misfit = float(np.sqrt(np.mean(left**2)))
    covariance = np.zeros((6, 6))
    doubt = max(misfit, 1) ** 2 * correlation_factor(left) * np.outer(moments[1:], moments[1:])
    covariance[1:3, 1:3] = doubt * np.linalg.inv(found.jac.T @ found.jac + 0.1 * np.eye(2))
    paced = smelt_parameters(moments) * swept
    return InertiaFit(np.diag(moments), covariance, False, misfit, paced + (rates - paced).mean(axis=0))
