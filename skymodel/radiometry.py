"""Light on its way through the air and the telescope."""

import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array
from skymodel.constants import ARCSEC_PER_RAD

TYPICAL_EXTINCTION_MAGNITUDE = 0.2  # per airmass, in the visual
_ZERO_MAGNITUDE_PHOTONS_M2_S = 2.5e10  # unfiltered silicon: about 2.5 times the V band's share


def plate_scale_arcsec_px(pixel_um: float, focal_length_mm: float) -> float:
    return pixel_um / 1000 / focal_length_mm * ARCSEC_PER_RAD


def electrons_per_s(magnitude: ArrayLike, aperture_m: float, efficiency: float) -> Array:
    """`efficiency` is the optics' transmission times the sensor's quantum efficiency."""
    collected_per_s = _ZERO_MAGNITUDE_PHOTONS_M2_S * np.pi * aperture_m**2 / 4 * efficiency
    return np.asarray(collected_per_s * 10 ** (-0.4 * np.asarray(magnitude)))


def airmass(elevation_deg: ArrayLike) -> Array:
    """Kasten and Young (1989), which stays finite at the horizon."""
    above_deg = np.maximum(elevation_deg, 0)
    return np.asarray(1 / (np.sin(np.radians(above_deg)) + 0.50572 * (above_deg + 6.07995) ** -1.6364))


def sky_magnitude_arcsec2(dark_magnitude_arcsec2: float, sun_elevation_deg: float, elevation_deg: float) -> float:
    """The moonless sky. Twilight fades by about a magnitude for each degree that the Sun sinks."""
    twilight_magnitude_arcsec2 = max(7.5 - 1.05 * sun_elevation_deg, 4.0)
    at_zenith = 10 ** (-0.4 * dark_magnitude_arcsec2) + 10 ** (-0.4 * twilight_magnitude_arcsec2)
    return float(-2.5 * np.log10(at_zenith * airmass(elevation_deg) ** 0.7))


def scintillation_sigma(aperture_m: float, elevation_deg: float, height_m: float, exposure_s: float) -> float:
    """The relative scatter of a star's flux, by Young's (1967) approximation."""
    at_zenith = 0.09 * (100 * aperture_m) ** (-2 / 3) * np.exp(-height_m / 8000) / np.sqrt(2 * exposure_s)
    return float(min(at_zenith * airmass(elevation_deg) ** 1.75, 0.5))


def noise_floor_e2(pixels: float, background_e_px: float, read_noise_e: float, background_pixels: float) -> float:
    """What the CCD equation adds to a source's own shot noise, with the error of a background measured on
    `background_pixels` (Coder 2016, Eq 30)."""
    return pixels * (1 + pixels / background_pixels) * (background_e_px + read_noise_e**2)
