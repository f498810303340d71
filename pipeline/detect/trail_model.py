"""A Gaussian drawn along a line segment: the image of anything that moved steadily. A point is its limit."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pipeline.detect.scene import Scene
from skymodel.arrays import Array, kernel

# Parameters, in the order in which they are freed: flux, sky, x, y, then sigma, length and angle.
_POSITION_ONLY = 4
_WITH_SHAPE = 7
_SHORTEST_PX = 0.2
_REACH_SIGMAS = 3.6
_MOST_STEPS = 25


@dataclass(frozen=True)
class TrailFits:
    """One entry for each fit. `position_sigma_px` is the rms of the two axes' errors."""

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
    """Least squares from these starting values, with errors from the sky's and the source's own noise."""
    parameters = _parameters(positions_px, 0.0, sigma_px, trails_px)
    noise = scene.noise_at(positions_px)
    free = _WITH_SHAPE if free_shape else _POSITION_ONLY
    normals, variances = np.zeros((2, len(parameters), free, free))
    moves = np.zeros(len(parameters))
    damping = 1e-3 * np.eye(free) if free_shape else 1e-9 * np.eye(free)
    active = np.arange(len(parameters))
    # Flux and sky enter linearly, and the other slopes are zero until there is a flux.
    normal, gradient, _ = _normal_equations(scene.residual, parameters, 2)
    parameters[:, :2] = np.linalg.solve(normal + 1e-12 * np.eye(2), gradient[..., None])[..., 0]
    for _step in range(_MOST_STEPS):
        normal, gradient, variance = _normal_equations(scene.residual, parameters[active], free)
        normals[active], variances[active] = normal, variance
        step = np.linalg.solve(normal * (1 + damping) + 1e-12 * np.eye(free), gradient[..., None])[..., 0]
        moves[active] = _apply(parameters, active, np.nan_to_num(step))
        active = active[moves[active] > (0.03 if free_shape else 0.08)]
        if not len(active):
            break
    inverse = np.linalg.inv(normals * (1 + damping) + 1e-12 * np.eye(free))
    covariance = inverse * noise[:, None, None] ** 2 + inverse @ variances @ inverse / scene.gain_e_adu
    fitted_px = parameters[:, 2] + 1j * parameters[:, 3]
    stayed = np.abs(fitted_px - positions_px) < 3 * parameters[:, 4] + parameters[:, 5] / 2
    return TrailFits(
        fitted_px,
        parameters[:, 0],
        parameters[:, 4],
        parameters[:, 5] * np.exp(1j * parameters[:, 6]),
        np.sqrt(np.abs(covariance[:, 2, 2] + covariance[:, 3, 3]) / 2),
        parameters[:, 0] / np.sqrt(np.abs(inverse[:, 0, 0])) / noise,
        stayed & (moves < 0.15) & (parameters[:, 0] > 0),
    )


@contextmanager
def taken_out(
    image: Array, positions_px: Array, flux_adu: Array, sigma_px: float, trails_px: Array | complex
) -> Iterator[None]:
    """Subtract these trails from a float32 image for the time being, which is far cheaper than a copy."""
    touched, values = _subtract(image, _parameters(positions_px, flux_adu, sigma_px, trails_px))
    try:
        yield
    finally:
        image.ravel()[touched[::-1]] = values[::-1]


def _parameters(
    positions_px: Array, flux_adu: Array | float, sigma_px: Array | float, trails_px: Array | complex
) -> Array:
    length_px = np.maximum(np.abs(trails_px), _SHORTEST_PX)
    columns = (flux_adu, 0.0, positions_px.real, positions_px.imag, sigma_px, length_px, np.angle(trails_px))
    return np.column_stack(np.broadcast_arrays(*columns))


def _apply(parameters: Array, rows: Array, step: Array) -> Array:
    """Take a step no longer than the linear model can be trusted for; return its size in pixels."""
    sigma_px = parameters[rows, 4]
    length_px = parameters[rows, 5]
    reach_px = sigma_px + length_px / 8
    limits = np.column_stack([reach_px, reach_px, 0.3 * sigma_px, reach_px, sigma_px / (sigma_px + length_px / 2)])
    limits = limits[:, : step.shape[1] - 2]
    step[:, 2:] = np.clip(step[:, 2:], -limits, limits)
    parameters[rows, : step.shape[1]] += step
    parameters[rows, 4] = np.clip(parameters[rows, 4], 0.3, 15.0)
    parameters[rows, 5] = np.maximum(parameters[rows, 5], _SHORTEST_PX)
    return np.asarray(np.abs(step[:, 2:5]).max(axis=1))


@kernel
def _pixels_near(parameters: Array, height: int, width: int) -> list[tuple[int, int, float, float]]:
    """Row, column, and the offsets along and across the trail, of each pixel that it can reach."""
    x = parameters[2]
    y = parameters[3]
    cosine = math.cos(parameters[6])
    sine = math.sin(parameters[6])
    across_px = _REACH_SIGMAS * parameters[4] + 0.5
    along_px = parameters[5] / 2 + across_px
    rise_px = along_px * abs(sine) + across_px
    run_px = along_px * abs(cosine) + across_px
    found = []
    for row in range(max(int(y - rise_px), 0), min(int(y + rise_px) + 1, height)):
        left = x - run_px
        right = x + run_px
        if abs(sine) > 0.01:
            ridge = x + (row - y) * cosine / sine
            left = max(left, ridge - across_px / abs(sine))
            right = min(right, ridge + across_px / abs(sine))
        for column in range(max(int(left), 0), min(int(right) + 2, width)):
            along = (column - x) * cosine + (row - y) * sine
            across = (row - y) * cosine - (column - x) * sine
            if abs(along) < along_px and abs(across) < across_px:
                found.append((row, column, along, across))
    return found


@kernel
def _profile(along: float, across: float, sigma: float, length: float) -> tuple[float, float, float]:
    """The unit-flux trail, and the Gaussians at its rear and front ends, of which its derivatives are made."""
    rear = (along + length / 2) / sigma
    front = (along - length / 2) / sigma
    ridge = math.exp(-0.5 * (across / sigma) ** 2) / (math.sqrt(2 * math.pi) * sigma * length)
    if rear > 5 and front < -5:
        return ridge, 0.0, 0.0
    value = ridge * (math.erf(rear / math.sqrt(2)) - math.erf(front / math.sqrt(2))) / 2
    end = ridge / (math.sqrt(2 * math.pi) * sigma)
    return value, end * math.exp(-0.5 * rear**2), end * math.exp(-0.5 * front**2)


@kernel
def _subtract(image: Array, all_parameters: Array) -> tuple[Array, Array]:
    """Returns the flat index and the earlier value of each pixel changed, in order."""
    touched = [0]
    values = [image[0, 0]]
    for parameters in all_parameters:
        for row, column, along, across in _pixels_near(parameters, image.shape[0], image.shape[1]):
            touched.append(row * image.shape[1] + column)
            values.append(image[row, column])
            image[row, column] -= parameters[0] * _profile(along, across, parameters[4], parameters[5])[0]
    return np.array(touched), np.array(values)


@kernel
def _normal_equations(image: Array, all_parameters: Array, free: int) -> tuple[Array, Array, Array]:
    """For each source: J'J, J'r, and J'J weighted by the source's own light."""
    count = len(all_parameters)
    normal = np.zeros((count, free, free))
    variance = np.zeros((count, free, free))
    gradient = np.zeros((count, free))
    slopes = np.ones(_WITH_SHAPE)
    for index in range(count):
        parameters = all_parameters[index]
        flux = parameters[0]
        sigma = parameters[4]
        length = parameters[5]
        cosine = math.cos(parameters[6])
        sine = math.sin(parameters[6])
        for row, column, along, across in _pixels_near(parameters, image.shape[0], image.shape[1]):
            value, rear, front = _profile(along, across, sigma, length)
            by_along = flux * (rear - front)
            by_across = -flux * value * across / sigma**2
            ends = rear * (along + length / 2) - front * (along - length / 2)
            slopes[0] = value
            slopes[2], slopes[3] = by_across * sine - by_along * cosine, -by_along * sine - by_across * cosine
            slopes[4] = flux * (value * ((across / sigma) ** 2 - 1) - ends) / sigma
            slopes[5] = flux * ((rear + front) / 2 - value / length)
            slopes[6] = by_along * across - by_across * along
            residual = image[row, column] - flux * value - parameters[1]
            for first in range(free):
                gradient[index, first] += slopes[first] * residual
                for second in range(first + 1):
                    normal[index, first, second] += slopes[first] * slopes[second]
                    variance[index, first, second] += slopes[first] * slopes[second] * max(flux, 0.0) * value
        for first in range(free):
            for second in range(first):
                normal[index, second, first] = normal[index, first, second]
                variance[index, second, first] = variance[index, first, second]
    return normal, gradient, variance
