"""An object's image in one frame of a video: a Gaussian core and a wider halo, drawn out by its own motion."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from skymodel.arrays import Array, kernel
from skymodel.constants import FWHM_PER_SIGMA

# The wings of a real PSF are stood for by a second Gaussian, this many times as wide as the core.
_HALO_WIDTH_RATIO = 2.2
_USUAL_HALO_FRACTION = 0.15
# The halo's prior, which decides it when the object is faint.
_HALO_FRACTION_SIGMA = 0.1
_MAX_HALO_FRACTION = 0.6
_MIN_SIGMA_PX = 0.4
_MAX_TRAIL_STEPS = 40


@dataclass(frozen=True)
class Profile:
    """A point spread function.

    Attributes:
        sigma_px: The Gaussian width of its core.
        halo_fraction: The part of its light that is in the halo.
    """

    sigma_px: float
    halo_fraction: float = _USUAL_HALO_FRACTION

    @property
    def fwhm_px(self) -> float:
        """The full width of its core at half maximum."""
        return self.sigma_px * FWHM_PER_SIGMA


@kernel
def draw_profile(image: Array, centre_px: complex, trail_px: complex, sigma_px: float, halo_fraction: float) -> None:
    """Fill a square `image` with the part of a source's light that each pixel gets.

    Args:
        image: Indexed [row, column].
        centre_px: The source's position at mid-exposure, x + iy.
        trail_px: How far it moves during the exposure.
        sigma_px, halo_fraction: As in `Profile`.
    """
    size = len(image)
    steps = min(int(abs(trail_px) / sigma_px) + 1, _MAX_TRAIL_STEPS)
    across = np.empty(size)
    down = np.empty(size)
    image[:] = 0
    for step in range(steps):
        point_px = centre_px + trail_px * ((step + 0.5) / steps - 0.5)
        for width_px, fraction in ((sigma_px, 1 - halo_fraction), (_HALO_WIDTH_RATIO * sigma_px, halo_fraction)):
            _integrate_gaussian(across, point_px.real, width_px)
            _integrate_gaussian(down, point_px.imag, width_px)
            for row in range(size):
                weight = down[row] * fraction / steps
                for column in range(size):
                    image[row, column] += weight * across[column]


@kernel
def _integrate_gaussian(fractions: Array, centre_px: float, sigma_px: float) -> None:
    """Fill `fractions` with the part of a one-dimensional Gaussian that falls in each pixel."""
    scale = 1 / (sigma_px * math.sqrt(2))
    below = math.erf((-0.5 - centre_px) * scale)
    for pixel in range(len(fractions)):
        above = math.erf((pixel + 0.5 - centre_px) * scale)
        fractions[pixel] = (above - below) / 2
        below = above


def fit_profile(mean_adu: Array, noise_adu: float, trail_px: complex, blur_px2: float, start: Profile) -> Profile:
    """Fit the profile to the mean of some windows.

    Args:
        mean_adu: That mean, with the sky taken off and the object near the middle. NaN is passed over.
        noise_adu: The noise of one of its pixels.
        trail_px: The object's motion in one exposure.
        blur_px2: The variance on each axis of the object's place in the windows, by which the mean is wider than they.
        start: The first guess.
    """
    is_known = np.isfinite(mean_adu)
    values_adu = mean_adu[is_known]
    middle_px = complex(1, 1) * (len(mean_adu) - 1) / 2
    model = np.empty(mean_adu.shape)

    def residuals(parameters: Array) -> Array:
        x, y, sigma_px, halo_fraction = parameters
        draw_profile(model, middle_px + complex(x, y), trail_px, sigma_px, halo_fraction)
        shape = model[is_known] - model[is_known].mean()
        # The flux and the sky enter linearly, and are solved for.
        misfit_adu = values_adu - values_adu.mean() - shape * (shape @ values_adu) / (shape @ shape)
        return np.append(misfit_adu / noise_adu, (halo_fraction - _USUAL_HALO_FRACTION) / _HALO_FRACTION_SIGMA)

    max_sigma_px = len(mean_adu) / 6
    lower = [-2, -2, _MIN_SIGMA_PX, 0]
    upper = [2, 2, max_sigma_px, _MAX_HALO_FRACTION]
    first = np.clip([0.01, 0.01, start.sigma_px, start.halo_fraction], np.add(lower, 1e-3), np.add(upper, -1e-3))
    _, _, sigma_px, halo_fraction = least_squares(residuals, first, bounds=(lower, upper), xtol=1e-3, max_nfev=20).x
    return Profile(math.sqrt(max(sigma_px**2 - blur_px2, _MIN_SIGMA_PX**2)), float(halo_fraction))
