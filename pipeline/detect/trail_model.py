"""PSF fitting for trailed sources: a Gaussian swept along a line segment, of which a point is the limit.

With u along the trail and v across it, both from its midpoint, a source of flux F, length L and PSF width s gives

    F / (sqrt(2 pi) s L) * exp(-v^2 / (2 s^2)) * [Phi((u + L/2) / s) - Phi((u - L/2) / s)] + sky

where Phi is the normal distribution function. The fit is damped Gauss-Newton with an analytic Jacobian. It is written
here, and not left to `scipy.optimize`, so that all of a frame's sources are fitted in one batch by a compiled kernel.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pipeline.detect.scene import Scene
from skymodel.arrays import Array, kernel

# The layout of a parameter vector. A fit frees the first few of these, and holds the rest.
_FLUX = 0  # ADU
_SKY = 1  # ADU in each pixel
_X = 2  # pixels
_Y = 3  # pixels
_SIGMA = 4  # pixels
_LENGTH = 5  # pixels
_ANGLE = 6  # radians, from +x toward +y
# How many are free in a fit of flux and sky, of the position too, and of everything.
_FREE_LINEAR = 2
_FREE_POSITION = 4
_FREE_ALL = 7

# The model divides by the length, so a point is a trail this short.
_MIN_LENGTH_PX = 0.2
# These bounds stop a fit from collapsing onto one pixel, or from spreading over the sky.
_MIN_SIGMA_PX = 0.3
_MAX_SIGMA_PX = 15.0
# The model is evaluated out to this many sigmas, where a Gaussian has fallen to 0.15 % of its peak.
_FOOTPRINT_SIGMAS = 3.6
# This bounds the time spent on fits that never settle.
_MAX_ITERATIONS = 25
# A fit whose last step was longer than this has not converged.
_MAX_FINAL_STEP_PX = 0.15
# This is added to the diagonal, so that the normal equations of a source with no flux or no pixels can be solved.
_REGULARISATION = 1e-12


@dataclass(frozen=True)
class TrailFits:
    """The results of fitting n sources. Every array has shape (n,).

    Attributes:
        positions_px: The midpoints of the trails, x + iy.
        flux_adu: The total fluxes of the models.
        sigma_px: The Gaussian widths of the PSF.
        trails_px: The vectors from one end of each trail to the other.
        position_sigma_px: The rms of the position's errors on the two axes, from the sky's and the source's noise.
        snr: The flux over its error from the sky's noise alone.
        converged: Whether the fit settled, near its start and with a positive flux.
    """

    positions_px: Array
    flux_adu: Array
    sigma_px: Array
    trails_px: Array
    position_sigma_px: Array
    snr: Array
    converged: Array


def fit_trails(
    scene: Scene, positions_px: Array, sigma_px: Array | float, trails_px: Array | complex, free_shape: bool = False
) -> TrailFits:
    """Fit the trail model to each source separately, by unweighted least squares.

    Args:
        scene: The sky-subtracted frame.
        positions_px: The initial midpoints, x + iy, shape (n,).
        sigma_px: The PSF's width, for all sources or for each.
        trails_px: The trail vector, for all sources or for each. Zero is a point.
        free_shape: Whether to fit the width, length and angle too. Flux, local sky and position are always fitted.
    """
    parameters = _parameter_table(positions_px, 0.0, sigma_px, trails_px)
    pixel_noise = scene.noise_at(positions_px)
    count = len(parameters)
    free = _FREE_ALL if free_shape else _FREE_POSITION
    # Marquardt's damping of the diagonal. It matters for the shape, since a round source has no angle.
    damping = (1e-3 if free_shape else 1e-9) * np.eye(free)
    tolerance_px = 0.03 if free_shape else 0.08

    # Flux and sky enter linearly and are solved first, since the rest of the Jacobian is zero until there is a flux.
    normal, gradient, _ = _normal_equations(scene.residual, parameters, _FREE_LINEAR)
    normal = normal + _REGULARISATION * np.eye(_FREE_LINEAR)
    parameters[:, :_FREE_LINEAR] = np.linalg.solve(normal, gradient[..., None])[..., 0]

    normals = np.zeros((count, free, free))
    shot_normals = np.zeros((count, free, free))
    last_step_px = np.zeros(count)
    active = np.arange(count)
    for _iteration in range(_MAX_ITERATIONS):
        normal, gradient, shot_normal = _normal_equations(scene.residual, parameters[active], free)
        normals[active] = normal
        shot_normals[active] = shot_normal
        damped = normal * (1 + damping) + _REGULARISATION * np.eye(free)
        step = np.linalg.solve(damped, gradient[..., None])[..., 0]
        last_step_px[active] = _take_limited_step(parameters, active, np.nan_to_num(step))
        active = active[last_step_px[active] > tolerance_px]
        if not len(active):
            break

    # The fit is unweighted, so its covariance has the sandwich form (J'J)^-1 J'VJ (J'J)^-1. The pixels' variance V
    # is the sky's, which is uniform, plus the source's own shot noise.
    inverse = np.linalg.inv(normals * (1 + damping) + _REGULARISATION * np.eye(free))
    covariance = inverse * pixel_noise[:, None, None] ** 2 + inverse @ shot_normals @ inverse / scene.gain_e_adu

    fitted_px = parameters[:, _X] + 1j * parameters[:, _Y]
    stayed_near = np.abs(fitted_px - positions_px) < 3 * parameters[:, _SIGMA] + parameters[:, _LENGTH] / 2
    return TrailFits(
        positions_px=fitted_px,
        flux_adu=parameters[:, _FLUX],
        sigma_px=parameters[:, _SIGMA],
        trails_px=parameters[:, _LENGTH] * np.exp(1j * parameters[:, _ANGLE]),
        position_sigma_px=np.sqrt(np.abs(covariance[:, _X, _X] + covariance[:, _Y, _Y]) / 2),
        snr=parameters[:, _FLUX] / np.sqrt(np.abs(inverse[:, _FLUX, _FLUX])) / pixel_noise,
        converged=stayed_near & (last_step_px < _MAX_FINAL_STEP_PX) & (parameters[:, _FLUX] > 0),
    )


@contextmanager
def subtract_trails(
    image: Array, positions_px: Array, flux_adu: Array, sigma_px: float, trails_px: Array | complex
) -> Iterator[None]:
    """Subtract model trails from an image for the length of a `with` block, which is far cheaper than a copy.

    Args:
        image: Contiguous float32 pixels. They are changed in place, and restored exactly afterwards.
        positions_px: The trails' midpoints, x + iy, shape (n,).
        flux_adu: Their fluxes, shape (n,).
        sigma_px: The PSF's width.
        trails_px: The trail vector, for all sources or for each. Zero is a point.
    """
    indices, earlier_values = _subtract_trails(image, _parameter_table(positions_px, flux_adu, sigma_px, trails_px))
    try:
        yield
    finally:
        # In reverse, so that a pixel under several trails ends with the value that it had before the first.
        image.ravel()[indices[::-1]] = earlier_values[::-1]


def _parameter_table(
    positions_px: Array, flux_adu: Array | float, sigma_px: Array | float, trails_px: Array | complex
) -> Array:
    """Build one parameter vector for each source, with no sky, shape (n, 7)."""
    length_px = np.maximum(np.abs(trails_px), _MIN_LENGTH_PX)
    columns = (flux_adu, 0.0, positions_px.real, positions_px.imag, sigma_px, length_px, np.angle(trails_px))
    return np.column_stack(np.broadcast_arrays(*columns))


def _take_limited_step(parameters: Array, rows: Array, step: Array) -> Array:
    """Update `rows` in place, no further than the linearisation holds, and return each step's size in pixels."""
    free = step.shape[1]
    sigma_px = parameters[rows, _SIGMA]
    length_px = parameters[rows, _LENGTH]
    max_shift_px = sigma_px + length_px / 8
    max_widening_px = 0.3 * sigma_px
    max_turn_rad = sigma_px / (sigma_px + length_px / 2)  # moves each end by about one sigma
    limits = np.column_stack([max_shift_px, max_shift_px, max_widening_px, max_shift_px, max_turn_rad])
    limits = limits[:, : free - _FREE_LINEAR]
    step[:, _FREE_LINEAR:] = np.clip(step[:, _FREE_LINEAR:], -limits, limits)

    parameters[rows, :free] += step
    parameters[rows, _SIGMA] = np.clip(parameters[rows, _SIGMA], _MIN_SIGMA_PX, _MAX_SIGMA_PX)
    parameters[rows, _LENGTH] = np.maximum(parameters[rows, _LENGTH], _MIN_LENGTH_PX)
    return np.asarray(np.abs(step[:, _X : _SIGMA + 1]).max(axis=1))


@kernel
def _footprint(parameters: Array, height: int, width: int) -> list[tuple[int, int, float, float]]:
    """List the row, the column, and the offsets along and across the trail, of each pixel that one trail lights."""
    x = parameters[_X]
    y = parameters[_Y]
    cosine = math.cos(parameters[_ANGLE])
    sine = math.sin(parameters[_ANGLE])
    half_width_px = _FOOTPRINT_SIGMAS * parameters[_SIGMA] + 0.5
    half_length_px = parameters[_LENGTH] / 2 + half_width_px
    y_extent_px = half_length_px * abs(sine) + half_width_px
    x_extent_px = half_length_px * abs(cosine) + half_width_px

    pixels = []
    for row in range(max(int(y - y_extent_px), 0), min(int(y + y_extent_px) + 1, height)):
        left = x - x_extent_px
        right = x + x_extent_px
        # A slanting trail fills little of its bounding box, so visit only the columns where it crosses this row.
        if abs(sine) > 0.01:
            crossing_x = x + (row - y) * cosine / sine
            left = max(left, crossing_x - half_width_px / abs(sine))
            right = min(right, crossing_x + half_width_px / abs(sine))
        for column in range(max(int(left), 0), min(int(right) + 2, width)):
            along = (column - x) * cosine + (row - y) * sine
            across = (row - y) * cosine - (column - x) * sine
            if abs(along) < half_length_px and abs(across) < half_width_px:
                pixels.append((row, column, along, across))
    return pixels


@kernel
def _unit_trail(along: float, across: float, sigma: float, length: float) -> tuple[float, float, float]:
    """Evaluate a trail of unit flux, and the Gaussians at its rear and front ends of which its derivatives are made."""
    rear = (along + length / 2) / sigma
    front = (along - length / 2) / sigma
    ridge = math.exp(-0.5 * (across / sigma) ** 2) / (math.sqrt(2 * math.pi) * sigma * length)
    # More than five sigmas inside both ends, the error functions have reached their limits.
    if rear > 5 and front < -5:
        return ridge, 0.0, 0.0
    value = ridge * (math.erf(rear / math.sqrt(2)) - math.erf(front / math.sqrt(2))) / 2
    end_height = ridge / (math.sqrt(2 * math.pi) * sigma)
    return value, end_height * math.exp(-0.5 * rear**2), end_height * math.exp(-0.5 * front**2)


@kernel
def _subtract_trails(image: Array, parameter_table: Array) -> tuple[Array, Array]:
    """Subtract trails in place, and return the flat index and the earlier value of each pixel changed, in order."""
    # The first entries tell Numba the lists' types, and restoring them does no harm.
    indices = [0]
    earlier_values = [image[0, 0]]
    for parameters in parameter_table:
        for row, column, along, across in _footprint(parameters, image.shape[0], image.shape[1]):
            indices.append(row * image.shape[1] + column)
            earlier_values.append(image[row, column])
            value = _unit_trail(along, across, parameters[_SIGMA], parameters[_LENGTH])[0]
            image[row, column] -= parameters[_FLUX] * value
    return np.array(indices), np.array(earlier_values)


@kernel
def _normal_equations(image: Array, parameter_table: Array, free: int) -> tuple[Array, Array, Array]:
    """Accumulate each source's normal equations in its first `free` parameters, for the Jacobian J and residuals r.

    Returns:
        J'J, shape (n, free, free); J'r, shape (n, free); and J'J with each pixel weighted by the source's own light
        in it, from which its shot noise follows.
    """
    count = len(parameter_table)
    normal = np.zeros((count, free, free))
    shot_normal = np.zeros((count, free, free))
    gradient = np.zeros((count, free))
    jacobian = np.ones(_FREE_ALL)  # one pixel's row of it; the derivative by the sky stays at one
    for index in range(count):
        parameters = parameter_table[index]
        flux = parameters[_FLUX]
        sigma = parameters[_SIGMA]
        length = parameters[_LENGTH]
        cosine = math.cos(parameters[_ANGLE])
        sine = math.sin(parameters[_ANGLE])
        for row, column, along, across in _footprint(parameters, image.shape[0], image.shape[1]):
            value, rear, front = _unit_trail(along, across, sigma, length)

            # The derivatives in the trail's own axes give those by position and angle, through the chain rule.
            by_along = flux * (rear - front)
            by_across = -flux * value * across / sigma**2
            end_terms = rear * (along + length / 2) - front * (along - length / 2)
            jacobian[_FLUX] = value
            jacobian[_X] = by_across * sine - by_along * cosine
            jacobian[_Y] = -by_along * sine - by_across * cosine
            jacobian[_SIGMA] = flux * (value * ((across / sigma) ** 2 - 1) - end_terms) / sigma
            jacobian[_LENGTH] = flux * ((rear + front) / 2 - value / length)
            jacobian[_ANGLE] = by_along * across - by_across * along

            residual = image[row, column] - flux * value - parameters[_SKY]
            for first in range(free):
                gradient[index, first] += jacobian[first] * residual
                for second in range(first + 1):
                    normal[index, first, second] += jacobian[first] * jacobian[second]
                    shot_normal[index, first, second] += jacobian[first] * jacobian[second] * max(flux, 0.0) * value

        # Only the lower triangles were summed.
        for first in range(free):
            for second in range(first):
                normal[index, second, first] = normal[index, first, second]
                shot_normal[index, second, first] = shot_normal[index, first, second]
    return normal, gradient, shot_normal
