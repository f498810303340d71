"""The pointing model: the offset between where the telescope points and where its mount reports that it does.

The model is linear in seven terms, and is fitted to plate solutions by robust weighted least squares with a Gaussian
prior. The terms are the usual geometric ones. They are written for vectors, so that no place on the sky but the mount's
pole is singular:

- `turn_east`, `turn_north`, `turn_up`: rotations of the whole mount about the local axes. Together they hold the
  primary axis's index error and the two polar alignment errors.
- `index`: the zero-point error of the secondary axis.
- `collimation`: the optical axis is not perpendicular to the secondary axis.
- `skew`: the two mechanical axes are not perpendicular.
- `sag`: tube flexure, in proportion to the cosine of the elevation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from drivers.axes import Axes
from skymodel.arrays import Array, length, unit
from skymodel.constants import ARCSEC_PER_RAD

TERMS = ("turn_east", "turn_north", "turn_up", "index", "collimation", "skew", "sag")
# The terms begin with this many rotations of the whole mount.
ROTATION_TERMS = 3

# A priori sigmas, in the order of TERMS. They are wide enough for a roughly aligned mount, and make the normal matrix
# invertible from the first sample.
_PRIOR_SIGMAS_ARCSEC = np.array([1800.0, 1800.0, 1800.0, 600.0, 600.0, 200.0, 120.0])
# A sample's sigma allows for what seven terms cannot describe, and for an error in the time of the mount's report,
# which matters on a fast track.
_UNMODELLED_SIGMA_ARCSEC = 8.0
_TIMING_SIGMA_S = 0.02
# Only the newest samples are fitted, so that the model follows slow changes and its stored form stays small.
_MAX_SAMPLES = 120
# A residual of more than this many sigmas marks an outlier.
_OUTLIER_SIGMAS = 4.0
# A new sample is never rejected for a smaller residual than this; the robust fit deals with it.
_MIN_REJECTED_RESIDUAL_ARCSEC = 300.0
# One rejected sample may be a false plate solution, but this many in a row mean that the mount was moved or synced.
_REJECTIONS_BEFORE_RESET = 3
# The count is fixed, with no test of convergence, which bounds the time that a fit holds the event loop.
_REWEIGHTING_ITERATIONS = 6
# Guards the division at the mount's pole, where the primary axis does not move the line of sight.
_MIN_POLAR_DISTANCE_SINE = 1e-3
_ZENITH = (0, 0, 1)


def pointing_jacobian(axes: Axes, local: Array, side: int) -> Array:
    """The Jacobian of the line of sight with respect to the model's terms.

    Args:
        axes: The mount's geometry.
        local: The line of sight as a local vector, shape (3,).
        side: The pier side. A meridian flip reverses the index, collimation and skew terms.

    Returns:
        Displacement in (east, north, up) per unit of each term, shape (3, 7), with columns in the order of `TERMS`.
    """
    east, north, up = local
    # Row i is the cross product of local axis i with the line of sight, so `v @ rotations` is v x local.
    rotations = np.array([[0, -up, north], [up, 0, -east], [-north, east, 0]])
    # The unit vector along which the primary axis moves the line of sight.
    around_pole = axes.pole @ rotations
    around_pole = around_pole / max(float(length(around_pole)), _MIN_POLAR_DISTANCE_SINE)

    index = side * (around_pole @ rotations)
    collimation = side * around_pole
    skew = side * (local @ axes.pole) * around_pole
    sag = up * local - _ZENITH
    return np.array([*rotations, index, collimation, skew, sag]).T


@dataclass(frozen=True)
class Sample:
    """One measurement of the pointing error: a plate solution and the mount's report for the same instant.

    Attributes:
        true: The field's centre from the plate solution, as a local vector, shape (3,).
        believed: The direction that the mount reported, as a local vector, shape (3,).
        side: The pier side.
        speed_arcsec_s: How fast the mount was moving relative to the stars.
    """

    true: Array
    believed: Array
    side: int
    speed_arcsec_s: float = 0.0

    @property
    def error_arcsec(self) -> Array:
        """The pointing error, true minus reported, projected onto the sky: (east, north, up), shape (3,)."""
        difference = self.true - self.believed
        return np.asarray((difference - (difference @ self.true) * self.true) * ARCSEC_PER_RAD)

    @property
    def sigma_arcsec(self) -> float:
        """The one-sigma uncertainty of each component of the error."""
        return float(np.hypot(_UNMODELLED_SIGMA_ARCSEC, _TIMING_SIGMA_S * self.speed_arcsec_s))


@dataclass(frozen=True)
class PointingFit:
    """The estimate of the model's terms.

    Attributes:
        terms_arcsec: The terms in the order of `TERMS`, shape (7,).
        covariance_arcsec2: Their covariance, shape (7, 7).
        rms_arcsec: The unweighted RMS of the residuals on the sky, or None if there are no samples.
    """

    terms_arcsec: Array
    covariance_arcsec2: Array
    rms_arcsec: float | None


class PointingModel:
    """The recent samples, and the fit to them.

    Args:
        document: What `to_document` returned earlier, or an empty dictionary for a model with no samples.

    Attributes:
        samples: The accepted samples, oldest first.
    """

    def __init__(self, document: dict[str, Any]) -> None:
        self.samples = [
            Sample(np.array(solved), np.array(reported), *side_and_speed)
            for solved, reported, *side_and_speed in document.get("samples", ())
        ]
        self._rejected_in_a_row: list[Sample] = []
        self._cached_fit: PointingFit | None = None
        self._cached_axes: Axes | None = None

    def to_document(self) -> dict[str, Any]:
        """The samples in the form that is stored, from which the fit can be made again."""
        rows = [
            [sample.true.tolist(), sample.believed.tolist(), sample.side, sample.speed_arcsec_s]
            for sample in self.samples
        ]
        return {"samples": rows}

    def add(self, axes: Axes, sample: Sample) -> None:
        """Accept a sample, unless it is far from what the model predicts for a mount with these `axes`.

        When several in a row are rejected, the mount has been moved or synced, and the model starts over from those.
        """
        fit = self.fit(axes)
        jacobian = pointing_jacobian(axes, sample.true, sample.side)
        predicted_variance_arcsec2 = np.trace(jacobian @ fit.covariance_arcsec2 @ jacobian.T)
        residual_sigma_arcsec = np.sqrt(predicted_variance_arcsec2 + sample.sigma_arcsec**2)
        residual_arcsec = length(sample.error_arcsec - jacobian @ fit.terms_arcsec)

        if residual_arcsec < max(_MIN_REJECTED_RESIDUAL_ARCSEC, _OUTLIER_SIGMAS * residual_sigma_arcsec):
            self.samples = [*self.samples[1 - _MAX_SAMPLES :], sample]
            self._rejected_in_a_row = []
        else:
            self._rejected_in_a_row.append(sample)
            if len(self._rejected_in_a_row) == _REJECTIONS_BEFORE_RESET:
                self.samples = self._rejected_in_a_row
                self._rejected_in_a_row = []
        self._cached_fit = None

    def fit(self, axes: Axes) -> PointingFit:
        """The fit for a mount with these `axes`, which is cached until they or the samples change."""
        if self._cached_fit is None or self._cached_axes != axes:
            self._cached_fit = _fit_terms(axes, self.samples)
            self._cached_axes = axes
        return self._cached_fit

    def believed(self, axes: Axes, true: Array) -> Array:
        """The local vector to which the mount must be sent for the telescope to point along `true`.

        Args:
            axes: The mount's geometry, which also decides the pier side.
            true: The wanted line of sight as a local vector, shape (3,).
        """
        error_arcsec = pointing_jacobian(axes, true, axes.side(true)) @ self.fit(axes).terms_arcsec
        return unit(true - error_arcsec / ARCSEC_PER_RAD)

    def to_json(self, axes: Axes) -> dict[str, Any]:
        """The summary that `/status` and a pointing run's report show."""
        fit = self.fit(axes)
        terms = dict(zip(TERMS, fit.terms_arcsec.tolist(), strict=True))
        return {"samples": len(self.samples), "rms_arcsec": fit.rms_arcsec, "terms_arcsec": terms}


def _fit_terms(axes: Axes, samples: list[Sample]) -> PointingFit:
    """Fit the terms by iteratively reweighted least squares, with a zero-mean Gaussian prior.

    The robust losses of `scipy.optimize.least_squares` take a fixed scale and treat each component apart. Here the
    scale is estimated at each iteration, and a sample's three components share one weight.
    """
    if not samples:
        return PointingFit(np.zeros(len(TERMS)), np.diag(_PRIOR_SIGMAS_ARCSEC**2), None)

    jacobians = np.array([pointing_jacobian(axes, sample.true, sample.side) for sample in samples])
    errors_arcsec = np.array([sample.error_arcsec for sample in samples])
    sigmas_arcsec = np.array([sample.sigma_arcsec for sample in samples])
    prior_information = np.diag(_PRIOR_SIGMAS_ARCSEC**-2)

    robust_sigmas_arcsec = sigmas_arcsec
    for _ in range(_REWEIGHTING_ITERATIONS):
        # The normal equations, (H'WH + P0^-1) x = H'Wy, summed over the samples s.
        weighted_jacobians = jacobians / robust_sigmas_arcsec[:, None, None] ** 2
        covariance = np.linalg.inv(np.einsum("sij,sik->jk", weighted_jacobians, jacobians) + prior_information)
        terms_arcsec = covariance @ np.einsum("sij,si->j", weighted_jacobians, errors_arcsec)
        residuals_arcsec = length(errors_arcsec - jacobians @ terms_arcsec)

        # The median normalised residual scales every sigma up for a mount that is rougher than assumed. An outlier's
        # sigma then grows as the square of its residual, so its influence falls toward zero.
        scale = max(float(np.median(residuals_arcsec / sigmas_arcsec)), 1.0)
        outlier_sigmas_arcsec = residuals_arcsec**2 / (_OUTLIER_SIGMAS * sigmas_arcsec * scale)
        robust_sigmas_arcsec = np.hypot(sigmas_arcsec * scale, outlier_sigmas_arcsec)
    return PointingFit(terms_arcsec, covariance, float(np.sqrt(np.mean(residuals_arcsec**2))))
