"""A frame resampled along a line."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from skymodel.arrays import Array

SIDE_SIGMAS = 4.0  # how far from a ridge its flanks are


@dataclass(frozen=True)
class Strip:
    """The frame resampled along a line from edge to edge: `values` is indexed [across, along]."""

    origin_px: complex
    heading: complex
    along_px: Array
    across_px: Array
    values: Array

    def at(self, along_px: float, across_px: float = 0.0) -> complex:
        return complex(self.origin_px + complex(along_px, across_px) * self.heading)

    def ridge(self, sigma_px: float, offset_px: float = 0.0) -> Array:
        """The height of a Gaussian ridge, `offset_px` to the side, at each step along."""
        profile = np.exp(-0.5 * ((self.across_px - offset_px) / sigma_px) ** 2)
        return np.asarray(profile @ self.values / (profile @ profile))


def strip_along(image: Array, start_px: complex, end_px: complex, sigma_px: float) -> Strip:
    origin_px = (start_px + end_px) / 2
    heading = (end_px - start_px) / abs(end_px - start_px)
    # Far beyond its ends a short line's direction is a guess; each round may quadruple its length.
    reach_px = int(min(2 * abs(end_px - start_px) + 20 * sigma_px, np.hypot(*image.shape)))
    if abs(end_px - start_px) > 60 * sigma_px:
        reach_px = int(np.hypot(*image.shape))
    along_px = np.arange(-reach_px, reach_px + 1.0)
    line_px = origin_px + along_px * heading
    inside = (line_px.real >= 0) & (line_px.real <= image.shape[1] - 1)
    inside &= (line_px.imag >= 0) & (line_px.imag <= image.shape[0] - 1)
    half_width_px = int((SIDE_SIGMAS + 2.5) * sigma_px) + 1
    across_px = np.arange(-half_width_px, half_width_px + 1.0)
    grid_px = line_px[inside] + 1j * heading * across_px[:, None]
    values = map_coordinates(image, [grid_px.imag, grid_px.real], order=1, mode="nearest", output=float)
    return Strip(origin_px, heading, along_px[inside], across_px, values)
