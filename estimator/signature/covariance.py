"""What facets leave out, as Gaussian processes in magnitudes (Rasmussen and Williams 2006, chapter 4).

Shadows and glints depend on the directions in the body frame, so they repeat from pass to pass and are learned. The
wander and the offset of a pass do not. Each of the four has a variance factor that is fitted to the object.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimator.signature.geometry import Geometry
from skymodel.arrays import Array, unit
from skymodel.constants import DAY_S

# Pairs of a sigma in magnitudes and a correlation angle in radians. They maximise the evidence of ray-traced
# spacecraft and of real tracks under their true laws.
_SHADOWS = ((0.15, 0.6), (0.05, 0.28))  # over the directions to the Sun and the site
_SHEEN = (0.12, 0.39)  # over their bisector, as are the glints
_GLINTS = ((0.02, 0.06), (0.015, 0.03))
_PHASE = (0.2, 0.7)  # over the phase angle, and so the same under every law
_WANDER = (0.015, 0.3)  # along one pass
_BUMP_MAGNITUDE = 0.008
_OFFSET_MAGNITUDE = 0.07
# less is lit at a large phase angle, so a shadow counts for more
_GROWTH_PER_RAD = 0.8
_TYPICAL_PHASE_RAD = 1.4
_MIRRORS = np.array([[-1, 1, 1], [1, -1, 1], [-1, -1, 1]])
_MIRRORED_SHARE = 0.35
# operators trim their arrays as the Sun's place changes
_SEASONAL_SHARE = 0.08
_SEASON_S = 15 * DAY_S
# For each of `geometry.SOURCES`: the offset that it always has, and the one that it has on a single pass.
_LASTING_OFFSETS = (0.03, 0.08, 0.3, 0.04)
_CAMERA_OFFSET_MAGNITUDE = 0.04


class Factors(NamedTuple):
    """By how much each variance exceeds its usual size."""

    shadows: float = 1.0
    glints: float = 1.0
    wander: float = 1.0
    offset: float = 1.0


@dataclass(frozen=True, eq=False)
class BodyGeometry:
    """A `Geometry` under one attitude law: unit vectors in the body frame, shape (n, 3)."""

    geometry: Geometry
    sun_body: Array
    site_body: Array


@dataclass(frozen=True)
class Covariances:
    """Between the rows of two geometries, for factors of 1. `fixed` has no factor."""

    shadows: Array
    glints: Array
    fixed: Array

    def total(self, factors: Factors) -> Array:
        return np.asarray(factors.shadows * self.shadows + factors.glints * self.glints + self.fixed)


def repeating_covariances(first: BodyGeometry, second: BodyGeometry, is_mirrored: bool) -> Covariances:
    """Of all that repeats between passes. With `is_mirrored`, the body is partly its own mirror image in x and y."""
    shadows, glints = _by_direction(first, second.sun_body, second.site_body)
    for mirror in _MIRRORS if is_mirrored else ():
        image = _by_direction(first, second.sun_body * mirror, second.site_body * mirror)
        shadows += _MIRRORED_SHARE * image[0]
        glints += _MIRRORED_SHARE * image[1]
    rows = first.geometry
    columns = second.geometry
    apart_s = np.abs(rows.view.tai_s[:, None] - columns.view.tai_s)
    kept = 1 - _SEASONAL_SHARE + _SEASONAL_SHARE * np.exp(-apart_s / _SEASON_S)
    growth = np.outer(_growth(rows), _growth(columns))
    sigma, angle_rad = _PHASE
    fixed = sigma**2 * np.exp(-0.5 * ((rows.phase_angles_rad[:, None] - columns.phase_angles_rad) / angle_rad) ** 2)
    for source, sigma in enumerate(_LASTING_OFFSETS):
        fixed += sigma**2 * (rows.sources[:, source, None] == columns.sources[:, source])
    return Covariances(shadows * kept * growth, glints * kept * np.sqrt(growth), fixed)


def _by_direction(first: BodyGeometry, sun_body: Array, site_body: Array) -> tuple[Array, Array]:
    """Von Mises-Fisher kernels: 1 - cos is half the squared angle."""
    apart2 = 2 - first.sun_body @ sun_body.T - first.site_body @ site_body.T
    bisectors_apart2 = 1 - unit(first.sun_body + first.site_body) @ unit(sun_body + site_body).T
    shadows = _kernel(bisectors_apart2, *_SHEEN) + sum(_kernel(apart2, *pair) for pair in _SHADOWS)
    return shadows, np.asarray(sum(_kernel(bisectors_apart2, *pair) for pair in _GLINTS))


def _kernel(half_angles2: Array, sigma_magnitude: float, angle_rad: float) -> Array:
    # The floor keeps out subnormal numbers, on which the processor is a hundred times slower.
    return np.asarray(sigma_magnitude**2 * np.exp(np.maximum(half_angles2 * (-1 / angle_rad**2), -40.0)))


def _growth(geometry: Geometry) -> Array:
    return np.asarray(np.exp(_GROWTH_PER_RAD * (geometry.phase_angles_rad - _TYPICAL_PHASE_RAD)))


@dataclass(frozen=True)
class PassNoise:
    """What does not repeat, among the rows of one geometry. `is_same_pass` is 1 or 0, shape (n, n)."""

    is_same_pass: Array
    wander: Array
    cameras: Array

    @classmethod
    def of(cls, geometry: Geometry) -> "PassNoise":
        is_same_pass = (geometry.pass_of[:, None] == geometry.pass_of).astype(float)
        turned_rad = np.sqrt(np.maximum(2 - 2 * geometry.to_site @ geometry.to_site.T, 0))
        sigma, angle_rad = _WANDER
        growth = np.sqrt(_growth(geometry))
        wander = is_same_pass * sigma**2 * np.exp(-turned_rad / angle_rad) * np.outer(growth, growth)
        is_same_camera = geometry.sources[:, -1, None] == geometry.sources[:, -1]
        cameras = _CAMERA_OFFSET_MAGNITUDE**2 * is_same_pass * is_same_camera
        return cls(is_same_pass, wander + _BUMP_MAGNITUDE**2 * np.eye(len(geometry)), cameras)

    def total(self, factors: Factors, offset_inflations: Array | float = 1.0) -> Array:
        """`offset_inflations` widens the offset of each row's pass, shape (n,)."""
        offsets = self.is_same_pass * (offset_variance(factors) * offset_inflations)
        return np.asarray(factors.wander * self.wander + offsets + self.cameras)


def offset_variance(factors: Factors) -> float:
    return factors.offset * _OFFSET_MAGNITUDE**2
