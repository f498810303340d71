"""What detection hands on. A position or vector in the frame is a complex number, x + iy, in pixels."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from skymodel.arrays import Array
from skymodel.constants import FWHM_PER_SIGMA

_TRAILED_FWHMS = 1.2
_TRACKED_FWHMS = 2.5


@dataclass(frozen=True)
class StarShape:
    """A Gaussian of `sigma_px` drawn along `trail_px`, whose sign has no meaning."""

    sigma_px: float
    trail_px: complex = 0j

    @property
    def fwhm_px(self) -> float:
        return self.sigma_px * FWHM_PER_SIGMA

    @property
    def is_trailed(self) -> bool:
        return abs(self.trail_px) > _TRAILED_FWHMS * self.fwhm_px

    @property
    def sets_points_apart(self) -> bool:
        """Whether stars are so long that a point cannot be one of them, whatever the optics do."""
        return abs(self.trail_px) > _TRACKED_FWHMS * self.fwhm_px


@dataclass(frozen=True)
class Sources:
    """Things shaped like the frame's stars, brightest first. `sigma_px` is the error on each axis."""

    positions_px: Array
    sigma_px: Array
    flux_adu: Array
    snr: Array

    @classmethod
    def sorted(cls, positions_px: Array, sigma_px: Array, flux_adu: Array, snr: Array) -> "Sources":
        order = np.argsort(-flux_adu)
        return cls(positions_px[order], sigma_px[order], flux_adu[order], snr[order])

    def __len__(self) -> int:
        return len(self.positions_px)

    def __getitem__(self, which: Array | slice) -> "Sources":
        return Sources(self.positions_px[which], self.sigma_px[which], self.flux_adu[which], self.snr[which])


@dataclass(frozen=True)
class Detection:
    """Something that is not a star. Unless `is_certain`, it needs other frames to confirm it.

    One that `may_be_starlight` can continue a track but never vouch for one: stars can recur in one place.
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
    flux_doubt: float = 0.0  # the share by which nearby starlight may have changed the flux
    flags: tuple[str, ...] = ()


def as_xy(positions_px: Array) -> Array:
    """Complex positions as rows of (x, y)."""
    return np.stack([positions_px.real, positions_px.imag], axis=-1)


def distance_to_segments_px(positions_px: Array, middles_px: Array | complex, trail_px: complex) -> Array:
    turned_px = (positions_px - middles_px) * (abs(trail_px) / trail_px if trail_px else 1)
    return np.asarray(np.hypot(np.maximum(np.abs(turned_px.real) - abs(trail_px) / 2, 0), turned_px.imag))


def nearest_pixels(image: Array, positions_px: Array) -> Array:
    """Beyond the image, its edge."""
    rows = np.clip(positions_px.imag + 0.5, 0, image.shape[0] - 1).astype(int)
    return np.asarray(image[rows, np.clip(positions_px.real + 0.5, 0, image.shape[1] - 1).astype(int)])
