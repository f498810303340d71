"""A frame resampled along a line, so that a streak at any angle becomes a horizontal ridge."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from skymodel.arrays import Array

# A ridge's flanks are measured this many PSF sigmas to each side, where little of its own light remains.
FLANK_SIGMAS = 4.0
# The strip reaches this much further, so that a Gaussian centred on a flank still fits inside it.
_BEYOND_FLANK_SIGMAS = 2.5
# A line longer than this has a direction good enough to be followed across the whole frame.
_WELL_DIRECTED_SIGMAS = 60


@dataclass(frozen=True)
class AlignedStrip:
    """A narrow band of a frame, resampled at steps of one pixel along and across a line.

    Attributes:
        origin_px: The position in the frame, x + iy, from which the strip's coordinates count.
        direction: The line's direction in the frame, as a complex number of modulus one.
        along_px: The coordinate of each step along the line, shape (n,).
        across_px: The coordinate of each step across it, shape (m,).
        values: The resampled pixels in ADU, shape (m, n).
    """

    origin_px: complex
    direction: complex
    along_px: Array
    across_px: Array
    values: Array

    def to_frame_px(self, along_px: float, across_px: float = 0.0) -> complex:
        """Convert the strip's coordinates to a position in the frame, x + iy."""
        return complex(self.origin_px + complex(along_px, across_px) * self.direction)

    def from_frame_px(self, positions_px: Array) -> Array:
        """Convert positions in the frame, x + iy, to along + i across."""
        return np.asarray((positions_px - self.origin_px) / self.direction)

    @property
    def sine_of_double_angle(self) -> float:
        """|sin 2a| of the line's angle a: zero along a row or a column, and one on a diagonal."""
        return abs((self.direction**2).imag)

    def ridge_heights(self, sigma_px: float, offset_px: float = 0.0) -> Array:
        """Fit a Gaussian cross-section at each step along the line, by linear least squares.

        Args:
            sigma_px: The Gaussian's standard deviation.
            offset_px: How far across the strip it is centred.

        Returns:
            Its peak height in ADU, shape (n,).
        """
        profile = np.exp(-0.5 * ((self.across_px - offset_px) / sigma_px) ** 2)
        return np.asarray(profile @ self.values / (profile @ profile))


def ridge_height_noise(pixel_noise: float, sigma_px: float) -> float:
    """Return the noise of one value of `AlignedStrip.ridge_heights`, in the unit of `pixel_noise`.

    The squares of a Gaussian of unit height and width `sigma_px` sum to sqrt(pi) sigma.
    """
    noise: float = pixel_noise / np.sqrt(np.sqrt(np.pi) * sigma_px)
    return noise


def strip_along(image: Array, start_px: complex, end_px: complex, sigma_px: float, steps: int = 0) -> AlignedStrip:
    """Resample an image, bilinearly, along a segment and its extension beyond both ends.

    Args:
        image: Sky-subtracted pixels, shape (height, width).
        start_px: One end of the segment, x + iy.
        end_px: The other end.
        sigma_px: The PSF's Gaussian width, which sets the width of the strip.
        steps: If given, the strip covers only the segment itself, in this many steps, which is quick.

    Returns:
        A strip whose origin is the segment's midpoint, and which stops at the edges of the image.
    """
    origin_px = (start_px + end_px) / 2
    length_px = abs(end_px - start_px)
    direction = (end_px - start_px) / length_px

    # A short segment's direction cannot be extrapolated far, so each round of the fit may only quadruple its length.
    diagonal_px = np.hypot(*image.shape)
    if length_px > _WELL_DIRECTED_SIGMAS * sigma_px:
        half_length_px = int(diagonal_px)
    else:
        half_length_px = int(min(2 * length_px + 20 * sigma_px, diagonal_px))
    along_px = np.arange(-half_length_px, half_length_px + 1.0)
    if steps:
        along_px = np.linspace(-0.5, 0.5, steps) * length_px
    line_px = origin_px + along_px * direction
    is_inside = (line_px.real >= 0) & (line_px.real <= image.shape[1] - 1)
    is_inside &= (line_px.imag >= 0) & (line_px.imag <= image.shape[0] - 1)

    half_width_px = int((FLANK_SIGMAS + _BEYOND_FLANK_SIGMAS) * sigma_px) + 1
    across_px = np.arange(-half_width_px, half_width_px + 1.0)
    grid_px = line_px[is_inside] + 1j * direction * across_px[:, None]
    values = map_coordinates(image, [grid_px.imag, grid_px.real], order=1, mode="nearest", output=float)
    return AlignedStrip(origin_px, direction, along_px[is_inside], across_px, values)
