"""The records that detection returns, and the geometry that they share.

A position or vector in the frame is a complex number, x + iy, in pixels. Multiplying by a unit complex number rotates
it, and `1j * z.conjugate()` swaps its axes.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from skymodel.arrays import Array
from skymodel.constants import FWHM_PER_SIGMA

# The radius at which a star sinks into the noise grows as this power of its SNR. Real wings fall off as a power of the
# radius, far more slowly than a Gaussian.
WING_RADIUS_EXPONENT = 0.22
# Stars drawn out by less than this are treated as round, since optics and wind can do as much.
_TRAILED_FWHMS = 1.2
# Stars drawn out by more than this cannot be confused with a point source.
_LONG_TRAIL_FWHMS = 2.5


@dataclass(frozen=True)
class StarShape:
    """The image of a star in one frame: a Gaussian PSF swept along a straight trail.

    Attributes:
        sigma_px: The standard deviation of the PSF.
        trail_px: The vector from one end of the trail to the other, x + iy. Its sign has no meaning.
    """

    sigma_px: float
    trail_px: complex = 0j

    @property
    def fwhm_px(self) -> float:
        """The PSF's full width at half maximum."""
        return self.sigma_px * FWHM_PER_SIGMA

    @property
    def is_trailed(self) -> bool:
        """Whether the stars are too elongated to be measured as round."""
        return abs(self.trail_px) > _TRAILED_FWHMS * self.fwhm_px

    @property
    def has_long_trails(self) -> bool:
        """Whether the stars are so long that a point source cannot be one of them, whatever the optics do."""
        return abs(self.trail_px) > _LONG_TRAIL_FWHMS * self.fwhm_px


@dataclass(frozen=True)
class Sources:
    """A table of the sources that are shaped like the frame's stars, brightest first. Indexing selects rows.

    Attributes:
        positions_px: Centroids, x + iy, shape (n,).
        sigma_px: The one-sigma error of each centroid on each axis, shape (n,).
        flux_adu: Fluxes from the PSF fit, shape (n,).
        snr: Signal-to-noise ratios against the sky's noise, shape (n,).
    """

    positions_px: Array
    sigma_px: Array
    flux_adu: Array
    snr: Array

    @classmethod
    def sorted(cls, positions_px: Array, sigma_px: Array, flux_adu: Array, snr: Array) -> "Sources":
        """Build the table from columns whose rows are in any order."""
        order = np.argsort(-flux_adu)
        return cls(positions_px[order], sigma_px[order], flux_adu[order], snr[order])

    def __len__(self) -> int:
        return len(self.positions_px)

    def __getitem__(self, rows: Array | slice) -> "Sources":
        return Sources(self.positions_px[rows], self.sigma_px[rows], self.flux_adu[rows], self.snr[rows])


@dataclass(frozen=True)
class Detection:
    """Something in a frame that is not a star.

    Attributes:
        kind: `point` among trailed stars, `streak` across the field, or `mover`, which looks like a star but moves.
        position_px: Where it was at mid-exposure, x + iy.
        sigma_px: The one-sigma error of that position on each axis.
        snr: Its signal-to-noise ratio against the sky's noise.
        flux_adu: Its flux from the fitted profile, before the aperture correction.
        width_sigma_px: The Gaussian width of its image, which sizes its aperture.
        trail_px: The vector from one of its ends to the other, of either sign. It is zero for a point.
        is_certain: Whether this frame alone is enough to report it. If not, other frames must confirm it.
        may_be_starlight: Whether it may be what is left of a star's trail. Such a detection can continue a track, but
            adds no evidence for one, since stars can recur in one place.
        flux_relative_sigma: The fraction by which nearby starlight may have changed the flux.
        flags: Warnings that are passed on to the sighting, such as `blended` or `leaves-frame`.
    """

    kind: Literal["point", "streak", "mover"]
    position_px: complex
    sigma_px: float
    snr: float
    flux_adu: float
    width_sigma_px: float
    trail_px: complex = 0j
    is_certain: bool = True
    may_be_starlight: bool = False
    flux_relative_sigma: float = 0.0
    flags: tuple[str, ...] = ()


def as_xy(positions_px: Array) -> Array:
    """Convert complex positions of shape (...) to pairs (x, y) of shape (..., 2)."""
    return np.stack([positions_px.real, positions_px.imag], axis=-1)


def distance_to_segments_px(positions_px: Array, midpoints_px: Array | complex, trail_px: complex) -> Array:
    """Compute the distances from points to parallel line segments of one length.

    Args:
        positions_px: The points, x + iy.
        midpoints_px: The segments' midpoints, which broadcast against the points.
        trail_px: The vector from one end of a segment to the other. If it is zero, the segments are points.
    """
    onto_x_axis = abs(trail_px) / trail_px if trail_px else 1
    rotated_px = (positions_px - midpoints_px) * onto_x_axis
    beyond_end_px = np.maximum(np.abs(rotated_px.real) - abs(trail_px) / 2, 0)
    return np.asarray(np.hypot(beyond_end_px, rotated_px.imag))


def nearest_pixels(image: Array, positions_px: Array) -> Array:
    """Read the pixel of `image` nearest to each of `positions_px` (x + iy). A position outside reads the edge."""
    rows = np.clip(positions_px.imag + 0.5, 0, image.shape[0] - 1).astype(int)
    columns = np.clip(positions_px.real + 0.5, 0, image.shape[1] - 1).astype(int)
    return np.asarray(image[rows, columns])
