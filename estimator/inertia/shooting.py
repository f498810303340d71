"""Inertia by single shooting: Euler's equations are integrated, and fitted to the rates (Hess 2016, 5.3.1)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.integrate import cumulative_simpson

from estimator.filters.least_squares import levenberg_marquardt
from estimator.inertia.fit import BASIS, MOMENTS, InertiaFit, correlation_factor
from skymodel.arrays import Array, length
from skymodel.dynamics.euler import STEP_RAD, rate_histories

# The layout of the fitted parameters, all scaled to be near 1: the first rate, and then the inertia's three moments
# or all its six elements.
_FIRST_RATE = slice(0, 3)
_ELEMENTS = slice(3, None)
_DIFFERENCE_STEP = 1e-7
_MAX_ITERATIONS = 60

# A small error in the ratios puts the end of a long record out of phase, which makes false minima. So the fit begins
# with about one turn, and takes in so many times more rows at each stage.
_FIRST_STAGE_RAD = 6.0
_MIN_FIRST_STAGE_ROWS = 10
_STAGE_GROWTH = 4

_MIN_PRODUCTS_GAIN = 25.0  # in chi-square, which three needless numbers reach once in 65,000 fits
_PRIOR_SIGMA = 3.0  # of each element, in mean moments: loose, but it keeps finite what the rates do not tell
_SCALE_CONSTRAINT_WEIGHT = 1e4  # with no torque, this holds the sum of the moments outright
_FALLBACK_ELEMENTS = np.array([1.0, 0.9, 0.8, 0, 0, 0])  # a body with three different moments, from which to descend


@dataclass(frozen=True)
class RateHistory:
    """A history of body rates.

    Attributes:
        times_s: The times, rising, shape (rows,).
        rates_rad_s: The rates in the body's axes, shape (rows, 3).
        sigmas_rad_s: Their standard deviations, shape (rows, 3).
        torque_n_m: A known torque that is constant in the body, shape (3,). Unless it is zero, it gives the scale.
    """

    times_s: Array
    rates_rad_s: Array
    sigmas_rad_s: Array
    torque_n_m: Array


def shoot(history: RateHistory, a_priori_kg_m2: Array | None = None) -> InertiaFit:
    """Fit the inertia and the first rate to a history of rates, by Levenberg-Marquardt.

    Args:
        history: The body rates.
        a_priori_kg_m2: Three moments from which alone to descend, as Hess does. Without them the fit starts from a
            linear solution. It then fits the products of inertia too, and keeps them if the body's axes are clearly
            not its principal ones.
    """
    if a_priori_kg_m2 is not None:
        fit, _ = _fit_from(history, np.asarray(a_priori_kg_m2, float))
        return fit
    diagonal, diagonal_cost = _fit_from(history, _linear_solution(history, element_count=3))
    full, full_cost = _fit_from(history, _linear_solution(history, element_count=6))
    inflation = max(full.misfit, 1) ** 2 * correlation_factor(full.fitted_rad_s - history.rates_rad_s)
    return full if diagonal_cost - full_cost > _MIN_PRODUCTS_GAIN * inflation else diagonal


def _linear_solution(history: RateHistory, element_count: int) -> Array:
    """A start for the inertia's elements. Integrated over a while, Euler's equations are linear in them.

    The change of I w, plus the integral of w x I w, is the torque times the time.
    """
    rates = history.rates_rad_s
    basis = BASIS[:element_count]
    momenta = np.einsum("kij,tj->tik", basis, rates)
    gyroscopic = cumulative_simpson(np.cross(rates[..., None], momenta, axis=1), x=history.times_s, axis=0, initial=0)
    left_sides = momenta + gyroscopic

    # Each equation spans about a radian of turn, so that the motion stands out from the noise.
    step_rad = np.median(np.diff(history.times_s)) * np.median(length(rates))
    lag = int(np.clip(1 / max(step_rad, 1e-9), 1, len(rates) // 2))
    design = (left_sides[lag:] - left_sides[:-lag]).reshape(-1, element_count)
    impulses = np.outer(history.times_s[lag:] - history.times_s[:-lag], history.torque_n_m).ravel()
    if impulses.any():
        elements = np.linalg.lstsq(design, impulses)[0]
    else:
        # With no torque the equations are homogeneous, and the solution is the last singular vector.
        elements = np.linalg.svd(design, full_matrices=False)[2][-1]
    if elements[MOMENTS].sum() < 0:
        elements = -elements

    is_positive_definite = np.linalg.eigvalsh(np.tensordot(elements, basis, 1))[0] > 0
    if is_positive_definite:
        return np.asarray(elements)
    return np.asarray((np.abs(elements).max() or 1) * _FALLBACK_ELEMENTS[:element_count])


def _fit_from(history: RateHistory, start: Array) -> tuple[InertiaFit, float]:
    """The fit that descends from three or six elements of the inertia, and its chi-square."""
    element_count = len(start)
    parameter_count = 3 + element_count
    row_count = len(history.times_s)
    has_scale = bool(history.torque_n_m.any())
    mean_moment = float(np.abs(start[MOMENTS]).mean())
    scaled_basis = mean_moment * BASIS[:element_count]
    fastest_rad_s = max(float(length(history.rates_rad_s).max()), 1e-6)

    def integrate(parameters: Array, rows: int) -> Array:
        """The rates over the first so many rows, shape (..., rows, 3)."""
        flat = parameters.reshape(-1, parameter_count)
        inertias = np.tensordot(flat[:, _ELEMENTS], scaled_basis, 1)
        first_rad_s = fastest_rad_s * flat[:, _FIRST_RATE]
        times_s = history.times_s[:rows]
        rates = rate_histories(
            first_rad_s, inertias, np.linalg.pinv(inertias), history.torque_n_m, times_s, STEP_RAD / fastest_rad_s
        )
        return np.asarray(rates.reshape(*parameters.shape[:-1], rows, 3))

    def residuals(parameters: Array, rows: int) -> Array:
        of_rates = (integrate(parameters, rows) - history.rates_rad_s[:rows]) / history.sigmas_rad_s[:rows]
        elements = parameters[..., _ELEMENTS]
        scale_weight = 0 if has_scale else _SCALE_CONSTRAINT_WEIGHT
        of_scale = (elements[..., MOMENTS].sum(axis=-1, keepdims=True) - 3) * scale_weight
        of_prior = (elements - start / mean_moment) / _PRIOR_SIGMA
        return np.concatenate([of_rates.reshape(*parameters.shape[:-1], -1), of_scale, of_prior], axis=-1)

    parameters = np.r_[history.rates_rad_s[0] / fastest_rad_s, start / mean_moment][None]
    difference_steps = np.full(parameter_count, _DIFFERENCE_STEP)
    first_stage_end_s = history.times_s[0] + _FIRST_STAGE_RAD / fastest_rad_s
    rows = max(int(np.searchsorted(history.times_s, first_stage_end_s)), _MIN_FIRST_STAGE_ROWS)
    while True:
        rows = min(rows, row_count)
        solution = levenberg_marquardt(partial(residuals, rows=rows), parameters, difference_steps, _MAX_ITERATIONS)
        parameters = solution.parameters
        if rows == row_count:
            break
        rows *= _STAGE_GROWTH

    fitted_rad_s = np.nan_to_num(integrate(parameters, row_count)[0], nan=0, posinf=0, neginf=0)
    in_sigmas = (fitted_rad_s - history.rates_rad_s) / history.sigmas_rad_s
    misfit = float(np.sqrt((in_sigmas**2).sum() / (in_sigmas.size - parameter_count)))

    # The covariance is brought back from the scaled parameters, and raised for large or correlated residuals.
    scaled_covariance = np.linalg.inv(solution.curvatures[0] + 1e-9 * np.eye(parameter_count))
    factor = mean_moment**2 * max(misfit, 1) ** 2 * correlation_factor(in_sigmas)
    covariance = np.zeros((6, 6))
    covariance[:element_count, :element_count] = factor * scaled_covariance[_ELEMENTS, _ELEMENTS]
    inertia = np.tensordot(parameters[0, _ELEMENTS], scaled_basis, 1)
    return InertiaFit(inertia, covariance, has_scale, misfit, fitted_rad_s), float(solution.costs[0])
