"""Inertia by single shooting: Euler's equations are integrated, and fitted to the rates (Hess 2016, 5.3.1)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.integrate import cumulative_simpson

from estimator.filters.least_squares import descend
from estimator.inertia.fit import BASIS, InertiaFit, correlation_factor
from skymodel.arrays import Array, length
from skymodel.dynamics.euler import STEP_RAD, rate_histories

_FIRST_TURN_RAD = 6.0
_GROWTH = 4
_PRODUCTS_GAIN = 25.0  # in chi-square, which three needless numbers reach once in 65,000 fits
_LOOSE_SHARE = 3.0


@dataclass(frozen=True)
class Rates:
    """`sigmas_rad_s` has the shape of the rates, and the torque is constant in the body."""

    times_s: Array
    rates_rad_s: Array
    sigmas_rad_s: Array
    torque_n_m: Array


def shoot(data: Rates, guess_kg_m2: Array | None = None) -> InertiaFit:
    """With a guess at the moments it descends from that alone, as Hess does. Without, it needs none.

    The products of inertia are fitted too, and kept if the body's axes are clearly not its principal ones.
    """
    if guess_kg_m2 is not None:
        return _descended(data, np.asarray(guess_kg_m2, float))[0]
    (plain, plain_cost), (full, full_cost) = (_descended(data, _linear_guess(data, count)) for count in (3, 6))
    doubt = max(full.misfit, 1) ** 2 * correlation_factor(full.fitted_rad_s - data.rates_rad_s)
    return full if plain_cost - full_cost > _PRODUCTS_GAIN * doubt else plain


def _linear_guess(data: Rates, count: int) -> Array:
    """Integrated over a while, Euler's equations are linear in the inertia."""
    rates = data.rates_rad_s
    spans = np.einsum("kij,tj->tik", BASIS[:count], data.rates_rad_s)
    turned = cumulative_simpson(np.cross(rates[..., None], spans, axis=1), x=data.times_s, axis=0, initial=0)
    step_rad = np.median(np.diff(data.times_s)) * np.median(length(rates))
    lag = int(np.clip(1 / max(step_rad, 1e-9), 1, len(rates) // 2))
    design = ((spans + turned)[lag:] - (spans + turned)[:-lag]).reshape(-1, count)
    impulses = np.outer(data.times_s[lag:] - data.times_s[:-lag], data.torque_n_m).ravel()
    guess = (
        np.linalg.lstsq(design, impulses)[0] if impulses.any() else np.linalg.svd(design, full_matrices=False)[2][-1]
    )
    guess = guess * (np.sign(guess[:3].sum()) or 1)
    is_body = np.linalg.eigvalsh(np.tensordot(guess, BASIS[:count], 1))[0] > 0
    return np.asarray(guess if is_body else (np.abs(guess).max() or 1) * np.array([1.0, 0.9, 0.8, 0, 0, 0])[:count])


def _descended(data: Rates, guess: Array) -> tuple[InertiaFit, float]:
    """A long record is taken in growing parts, since a small error in the ratios puts its end out of phase."""
    scale = float(np.abs(guess[:3]).mean())
    count = len(guess)
    has_scale = bool(data.torque_n_m.any())
    fastest_rad_s = max(float(length(data.rates_rad_s).max()), 1e-6)

    def histories(parameters: Array, rows: int) -> Array:
        flat = parameters.reshape(-1, 3 + count)
        inertias = np.tensordot(flat[:, 3:], scale * BASIS[:count], 1)
        first_rad_s = fastest_rad_s * flat[:, :3]
        times_s = data.times_s[:rows]
        rates = rate_histories(
            first_rad_s, inertias, np.linalg.pinv(inertias), data.torque_n_m, times_s, STEP_RAD / fastest_rad_s
        )
        return np.asarray(rates.reshape(*parameters.shape[:-1], rows, 3))

    def residuals(parameters: Array, rows: int) -> Array:
        misses = (histories(parameters, rows) - data.rates_rad_s[:rows]) / data.sigmas_rad_s[:rows]
        # A loose prior keeps what the rates do not tell finite; with no torque, the scale is held outright.
        held = (parameters[..., 3:6].sum(axis=-1, keepdims=True) - 3) * (0 if has_scale else 1e4)
        loose = (parameters[..., 3:] - guess / scale) / _LOOSE_SHARE
        return np.concatenate([misses.reshape(*parameters.shape[:-1], -1), held, loose], axis=-1)

    parameters = np.r_[data.rates_rad_s[0] / fastest_rad_s, guess / scale][None]
    rows = max(int(np.searchsorted(data.times_s, data.times_s[0] + _FIRST_TURN_RAD / fastest_rad_s)), 10)
    while True:
        rows = min(rows, len(data.times_s))
        descent = descend(partial(residuals, rows=rows), parameters, np.full(3 + count, 1e-7), 60)
        parameters = descent.parameters
        if rows == len(data.times_s):
            break
        rows *= _GROWTH
    fitted_rad_s = np.nan_to_num(histories(parameters, rows)[0], nan=0, posinf=0, neginf=0)
    covariance = np.zeros((6, 6))
    misses = (fitted_rad_s - data.rates_rad_s) / data.sigmas_rad_s
    misfit = float(np.sqrt((misses**2).sum() / (misses.size - 3 - count)))
    doubt = scale**2 * max(misfit, 1) ** 2 * correlation_factor(misses)
    covariance[:count, :count] = doubt * np.linalg.inv(descent.curvatures[0] + 1e-9 * np.eye(3 + count))[3:, 3:]
    inertia = np.tensordot(parameters[0, 3:], scale * BASIS[:count], 1)
    return InertiaFit(inertia, covariance, has_scale, misfit, fitted_rad_s), float(descent.costs[0])
