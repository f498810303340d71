"""What facets leave out, as Gaussian processes in magnitudes (Rasmussen and Williams 2006, chapter 4).

Shadows and glints depend on the directions in the body frame, so they repeat from pass to pass and are learned. The
drift along a pass and the offset of a whole pass do not. Each of the four has a variance factor that is fitted to the
object. Every covariance here is in square magnitudes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimator.signature.geometry import CAMERA_COLUMN, OFFSET_SOURCES, ViewingGeometry
from skymodel.arrays import Array, unit
from skymodel.constants import DAY_S


class _Kernel(NamedTuple):
    """The amplitude of a Gaussian process, and the angle over which it is correlated."""

    sigma_magnitude: float
    correlation_rad: float


# These values maximise the evidence of ray-traced spacecraft and of real tracks under their true laws.
_SHADOWS = (_Kernel(0.15, 0.6), _Kernel(0.05, 0.28))  # over the directions to the Sun and the site
_SHEEN = _Kernel(0.12, 0.39)  # over their bisector
_GLINTS = (_Kernel(0.02, 0.06), _Kernel(0.015, 0.03))  # over their bisector too
_PHASE_CURVE = _Kernel(0.2, 0.7)  # over the phase angle, and so the same under every law
_DRIFT = _Kernel(0.015, 0.3)  # along one pass
_WHITE_NOISE_MAGNITUDE = 0.008
_PASS_OFFSET_MAGNITUDE = 0.07

# Less is lit at a large phase angle, so a shadow counts for more. Its amplitude is exponential in the phase angle.
_PHASE_GAIN_PER_RAD = 0.8
_UNIT_GAIN_PHASE_RAD = 1.4
# A body is partly its own mirror image in x, in y and in both.
_MIRRORS = np.array([[-1, 1, 1], [1, -1, 1], [-1, -1, 1]])
_MIRRORED_SHARE = 0.35
# Operators trim their arrays as the Sun's place changes, so this share of the variance decorrelates over that time.
_SEASONAL_SHARE = 0.08
_SEASON_S = 15 * DAY_S
# The sigma of the zero-point offset that each of these always has, and of a camera's further offset on a single pass.
_CONSTANT_OFFSETS_MAGNITUDE = {"object": 0.03, "site": 0.08, "band": 0.3, "camera": 0.04}
_CAMERA_OFFSET_MAGNITUDE = 0.04
# This floor keeps out subnormal numbers, on which the processor is a hundred times slower.
_MIN_EXPONENT = -40.0


class VarianceFactors(NamedTuple):
    """The fitted factors by which each process's variance exceeds its nominal value. Files store them in this order."""

    shadows: float = 1.0
    glints: float = 1.0
    drift: float = 1.0
    offset: float = 1.0


@dataclass(frozen=True, eq=False)
class BodyGeometry:
    """A `ViewingGeometry` under one attitude history.

    Attributes:
        geometry: The n points.
        sun_body: Unit vectors from the object to the Sun in the body frame, shape (n, 3).
        site_body: The same toward the site.
    """

    geometry: ViewingGeometry
    sun_body: Array
    site_body: Array


@dataclass(frozen=True)
class Covariances:
    """The covariance between the n rows of one geometry and the m rows of another, in three parts of shape (n, m).

    Attributes:
        shadows: Of shadows and sheen, for a variance factor of 1.
        glints: Of glints, for a variance factor of 1.
        unscaled: Of the rest, which has no variance factor.
    """

    shadows: Array
    glints: Array
    unscaled: Array

    def total(self, factors: VarianceFactors) -> Array:
        """Return the sum of the parts, each scaled by its factor."""
        return np.asarray(factors.shadows * self.shadows + factors.glints * self.glints + self.unscaled)


def repeating_covariances(first: BodyGeometry, second: BodyGeometry, is_mirrored: bool) -> Covariances:
    """Return the covariances of all the processes that repeat between passes.

    Args:
        first: The points of the rows.
        second: The points of the columns.
        is_mirrored: Whether the body is partly its own mirror image in x and y.
    """
    shadows, glints = _directional_covariances(first, second.sun_body, second.site_body)
    if is_mirrored:
        for mirror in _MIRRORS:
            mirrored_sun = second.sun_body * mirror
            mirrored_site = second.site_body * mirror
            image_shadows, image_glints = _directional_covariances(first, mirrored_sun, mirrored_site)
            shadows += _MIRRORED_SHARE * image_shadows
            glints += _MIRRORED_SHARE * image_glints

    rows = first.geometry
    columns = second.geometry
    lags_s = np.abs(rows.view.tai_s[:, None] - columns.view.tai_s)
    time_correlations = 1 - _SEASONAL_SHARE + _SEASONAL_SHARE * np.exp(-lags_s / _SEASON_S)
    gains = np.outer(_phase_gains(rows), _phase_gains(columns))

    phase_distances = (rows.phase_angles_rad[:, None] - columns.phase_angles_rad) / _PHASE_CURVE.correlation_rad
    unscaled = _PHASE_CURVE.sigma_magnitude**2 * np.exp(-0.5 * phase_distances**2)
    for index, source in enumerate(OFFSET_SOURCES):
        is_shared = rows.offset_ids[:, index, None] == columns.offset_ids[:, index]
        unscaled += _CONSTANT_OFFSETS_MAGNITUDE[source] ** 2 * is_shared
    return Covariances(shadows * time_correlations * gains, glints * time_correlations * np.sqrt(gains), unscaled)


def _directional_covariances(first: BodyGeometry, sun_body: Array, site_body: Array) -> tuple[Array, Array]:
    """Return the covariances of the shadows and of the glints, between `first` and other body-frame directions."""
    # Each distance is 1 - cos, about half the squared angle. That of the Sun and that of the site are added.
    pair_distances = 2 - first.sun_body @ sun_body.T - first.site_body @ site_body.T
    bisector_distances = 1 - unit(first.sun_body + first.site_body) @ unit(sun_body + site_body).T
    sheen = _von_mises_fisher(bisector_distances, _SHEEN)
    shadows = sum(_von_mises_fisher(pair_distances, kernel) for kernel in _SHADOWS)
    glints = sum(_von_mises_fisher(bisector_distances, kernel) for kernel in _GLINTS)
    return sheen + shadows, np.asarray(glints)


def _von_mises_fisher(distances: Array, kernel: _Kernel) -> Array:
    """Evaluate the sphere's counterpart of the squared-exponential kernel, at distances of 1 - cos."""
    concentration = 1 / kernel.correlation_rad**2
    return np.asarray(kernel.sigma_magnitude**2 * np.exp(np.maximum(distances * -concentration, _MIN_EXPONENT)))


def _phase_gains(geometry: ViewingGeometry) -> Array:
    return np.asarray(np.exp(_PHASE_GAIN_PER_RAD * (geometry.phase_angles_rad - _UNIT_GAIN_PHASE_RAD)))


@dataclass(frozen=True)
class PassNoise:
    """The covariances of what does not repeat between passes, among the rows of one geometry. Each has shape (n, n).

    Attributes:
        is_same_pass: 1 where two rows are of the same pass, and 0 elsewhere.
        drift: Of the drift along a pass and of white noise, for a variance factor of 1.
        cameras: Of each camera's offset on each pass.
    """

    is_same_pass: Array
    drift: Array
    cameras: Array

    @classmethod
    def of(cls, geometry: ViewingGeometry) -> "PassNoise":
        """Compute the covariances for a geometry. They are the same under every attitude law."""
        is_same_pass = (geometry.pass_of[:, None] == geometry.pass_of).astype(float)

        # The drift is a first-order Gauss-Markov process in the turn of the line of sight, taken as a chord.
        turned_rad = np.sqrt(np.maximum(2 - 2 * geometry.to_site @ geometry.to_site.T, 0))
        correlations = np.exp(-turned_rad / _DRIFT.correlation_rad)
        gains = np.sqrt(_phase_gains(geometry))
        drift = is_same_pass * _DRIFT.sigma_magnitude**2 * correlations * np.outer(gains, gains)
        drift += _WHITE_NOISE_MAGNITUDE**2 * np.eye(len(geometry))

        camera_ids = geometry.offset_ids[:, CAMERA_COLUMN]
        is_same_camera = camera_ids[:, None] == camera_ids
        return cls(is_same_pass, drift, _CAMERA_OFFSET_MAGNITUDE**2 * is_same_pass * is_same_camera)

    def total(self, factors: VarianceFactors, offset_inflations: Array | float = 1.0) -> Array:
        """Return the whole covariance, with the passes' offsets.

        Args:
            factors: The fitted variance factors.
            offset_inflations: For each row, a further factor on the variance of its pass's offset, shape (n,).
        """
        offsets = self.is_same_pass * (offset_variance(factors) * offset_inflations)
        return np.asarray(factors.drift * self.drift + offsets + self.cameras)


def offset_variance(factors: VarianceFactors) -> float:
    """Return the variance of the offset of an ordinary pass."""
    return factors.offset * _PASS_OFFSET_MAGNITUDE**2
