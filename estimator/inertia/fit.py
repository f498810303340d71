"""The result of a fit of inertia. Rates with no torque fix only the ratios of the moments (Hess 2016, Eq 5.8)."""

from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from skymodel.arrays import Array, robust_sigma

# An inertia matrix has six elements: xx, yy, zz, xy, xz, yz. These are their rows and columns.
ELEMENT_ROWS = [0, 1, 2, 0, 0, 1]
ELEMENT_COLUMNS = [0, 1, 2, 1, 2, 2]
MOMENTS = slice(0, 3)
# The matrix is the sum of each element times its matrix here.
BASIS = np.zeros((6, 3, 3))
BASIS[np.arange(6), ELEMENT_ROWS, ELEMENT_COLUMNS] = 1
BASIS[np.arange(6), ELEMENT_COLUMNS, ELEMENT_ROWS] = 1

# Ratios, and moments in kg m^2, are reported only if their relative errors are below these.
_MAX_RATIO_ERROR = 0.1
_MAX_MOMENT_ERROR = 0.5
# The residuals may exceed the noise by half, since the noise is often only estimated.
_MAX_MISFIT = 1.5


def gyro_noise_rad_s(rates_rad_s: Array) -> float:
    """The standard deviation of a gyro's noise, from its readings of shape (rows, 3).

    The motion itself leaves little in fourth differences, and white noise leaves 70 times its variance.
    """
    return max(robust_sigma(np.diff(rates_rad_s, 4, axis=0)) / np.sqrt(70), 1e-10)


@dataclass(frozen=True)
class InertiaFit:
    """An inertia matrix fitted to a stretch of body rates.

    Attributes:
        inertia: The matrix in the body's axes, shape (3, 3).
        covariance: That of its elements xx, yy, zz, xy, xz and yz, shape (6, 6).
        has_scale: Whether the matrix is in kg m^2. Otherwise its scale is arbitrary.
        misfit: The residuals' root mean square over the noise's, which is near 1 for a good fit.
        fitted_rad_s: The rates that the fit gives at each time, shape (rows, 3).
    """

    inertia: Array
    covariance: Array
    has_scale: bool
    misfit: float
    fitted_rad_s: Array

    @property
    def axes(self) -> Array:
        """The principal axes as rows, each in the place and the sense of the body axis that it is nearest to."""
        eigenvectors = np.linalg.eigh(self.inertia)[1].T
        orderings = (eigenvectors[list(order)] for order in permutations(range(3)))
        axes = max(orderings, key=lambda rows: float(np.abs(rows).trace()))
        signs = np.where(np.diag(axes) < 0, -1, 1)
        return np.asarray(axes * signs[:, None] + 0.0)  # adding zero turns -0.0 into 0.0

    @property
    def moments(self) -> tuple[Array, Array]:
        """The principal moments, in the order of `axes`, and their covariance."""
        axes = self.axes
        jacobian = np.einsum("ai,kij,aj->ak", axes, BASIS, axes)
        return np.diag(axes @ self.inertia @ axes.T), jacobian @ self.covariance @ jacobian.T

    @property
    def ratios(self) -> tuple[Array, Array]:
        """Each principal moment over the first, and the standard deviations of those ratios."""
        moments, covariance = self.moments
        ratios = moments / moments[0]
        jacobian = (np.eye(3) - np.outer(ratios, [1, 0, 0])) / moments[0]
        return ratios, np.sqrt(np.maximum(np.diag(jacobian @ covariance @ jacobian.T), 0))

    @property
    def verdict(self) -> str:
        """`fitted`; `undetermined` if the rates change too little; or `unexplained` if no rigid body turns so."""
        ratios, sigmas = self.ratios
        moments, _ = self.moments
        if not self.misfit < _MAX_MISFIT:
            return "unexplained"
        if not (sigmas < _MAX_RATIO_ERROR * ratios).all():
            return "undetermined"
        # No moment of a real body exceeds the sum of the other two. The fit is allowed three sigma.
        obeys_triangle_inequality = 2 * ratios.max() < ratios.sum() + 3 * sigmas.sum()
        return "fitted" if obeys_triangle_inequality and moments.min() > 0 else "unexplained"

    def to_json(self) -> dict[str, Any]:
        """The fit as an entry of `fits[]`. Whatever it cannot vouch for is null."""
        ratios, sigmas = self.ratios
        moments, covariance = self.moments
        is_good = self.verdict == "fitted"
        sigma_moments = np.sqrt(np.maximum(np.diag(covariance), 0))
        has_scale = is_good and self.has_scale and bool((sigma_moments < _MAX_MOMENT_ERROR * moments).all())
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
    """The coefficients of Euler's equations, (I2 - I3) / I1 and so round (Eq 5.2), for moments of shape (..., 3)."""
    return np.asarray((np.roll(moments, -1, axis=-1) - np.roll(moments, -2, axis=-1)) / moments)


def correlation_factor(residuals: Array) -> float:
    """How much a fit's variance grows because each residual is like the one before.

    It is (1 + rho) / (1 - rho), for the lag-one autocorrelation rho of residuals whose first axis is time.
    """
    rho = np.clip((residuals[1:] * residuals[:-1]).sum() / max((residuals**2).sum(), 1e-300), 0, 0.99)
    return float((1 + rho) / (1 - rho))
