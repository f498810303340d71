"""What a fit of inertia gives. Rates with no torque fix only the ratios of the moments (Hess 2016, Eq 5.8)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skymodel.arrays import Array, robust_sigma

# The six numbers of an inertia matrix: xx, yy, zz, xy, xz, yz.
BASIS = np.zeros((6, 3, 3))
BASIS[np.arange(6), [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]] = BASIS[
    np.arange(6), [0, 1, 2, 1, 2, 2], [0, 1, 2, 0, 0, 1]
] = 1
_DETERMINED_SHARE = 0.1
_WORST_MISFIT = 1.5


def gyro_noise_rad_s(rates_rad_s: Array) -> float:
    """From fourth differences, in which the motion itself leaves little."""
    return max(robust_sigma(np.diff(rates_rad_s, 4, axis=0)) / np.sqrt(70), 1e-10)


@dataclass(frozen=True)
class InertiaFit:
    """`inertia` is in kg m^2 if it `has_scale`. `covariance` is of its six numbers.

    `misfit` is the residuals' rms over the noise's, and `fitted_rad_s` are the rates that it gives at each time.
    """

    inertia: Array
    covariance: Array
    has_scale: bool
    misfit: float
    fitted_rad_s: Array

    @property
    def axes(self) -> Array:
        """The principal axes as rows, each in the place of the body axis that it is nearest to."""
        vectors = np.linalg.eigh(self.inertia)[1].T
        orders = ((0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0))
        axes = max((vectors[list(order)] for order in orders), key=lambda own: float(np.abs(own).trace()))
        return np.asarray(axes * np.where(np.diag(axes) < 0, -1, 1)[:, None] + 0.0)

    @property
    def moments(self) -> tuple[Array, Array]:
        """The principal moments, and their covariance."""
        slopes = np.einsum("ai,kij,aj->ak", self.axes, BASIS, self.axes)
        return np.diag(self.axes @ self.inertia @ self.axes.T), slopes @ self.covariance @ slopes.T

    @property
    def ratios(self) -> tuple[Array, Array]:
        """Each moment over the first, and the standard deviations."""
        moments, covariance = self.moments
        slopes = (np.eye(3) - np.outer(moments / moments[0], [1, 0, 0])) / moments[0]
        return moments / moments[0], np.sqrt(np.maximum(np.diag(slopes @ covariance @ slopes.T), 0))

    @property
    def verdict(self) -> str:
        ratios, sigmas = self.ratios
        moments, _ = self.moments
        if not self.misfit < _WORST_MISFIT:
            return "unexplained"
        if not (sigmas < _DETERMINED_SHARE * ratios).all():
            return "undetermined"
        return "fitted" if 2 * ratios.max() < ratios.sum() + 3 * sigmas.sum() and moments.min() > 0 else "unexplained"

    def to_json(self) -> dict[str, Any]:
        ratios, sigmas = self.ratios
        moments, covariance = self.moments
        is_good = self.verdict == "fitted"
        sigma_moments = np.sqrt(np.maximum(np.diag(covariance), 0))
        has_scale = is_good and self.has_scale and bool((sigma_moments < 0.5 * moments).all())
        return {
            "fit": self.verdict,
            "misfit": self.misfit if np.isfinite(self.misfit) else None,
            "ratios": ratios.tolist() if is_good else None,
            "sigma_ratios": sigmas.tolist() if is_good else None,
            "smelt": smelt_parameters(moments).tolist() if is_good else None,
            "axes": self.axes.tolist() if is_good else None,
            "moments_kg_m2": moments.tolist() if has_scale else None,
            "sigma_moments_kg_m2": sigma_moments.tolist() if has_scale else None,
        }


def smelt_parameters(moments: Array) -> Array:
    """The coefficients of Euler's equations: (I2 - I3) / I1, and so round."""
    return np.asarray((np.roll(moments, -1, axis=-1) - np.roll(moments, -2, axis=-1)) / moments)


def correlation_factor(residuals: Array) -> float:
    """How much a fit's variance grows because each residual is like the one before."""
    memory = np.clip((residuals[1:] * residuals[:-1]).sum() / max((residuals**2).sum(), 1e-300), 0, 0.99)
    return float((1 + memory) / (1 - memory))
