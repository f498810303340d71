"""Light on its way from a satellite through the air and the telescope, after Coder (2016), chapter 3."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array
from skymodel.constants import ARCSEC_PER_RAD, FWHM_PER_SIGMA, MAGNITUDES_PER_E_FOLD, SUN_MAGNITUDE

TYPICAL_EXTINCTION_MAGNITUDE = 0.2  # per airmass, in the visual
TYPICAL_ALBEDO = 0.175
ZERO_MAGNITUDE_PHOTONS_M2_S = 2.5e10  # unfiltered silicon: about 2.5 times the V band's share
# Seeing has wings: a Moffat profile of index 4 gives this share of what a Gaussian as wide would.
_CORE_SHARE = 0.84


def plate_scale_arcsec_px(pixel_um: float, focal_length_mm: float) -> float:
    return pixel_um / 1000 / focal_length_mm * ARCSEC_PER_RAD


def electrons_per_s(
    magnitude: ArrayLike,
    aperture_m: float | Array,
    efficiency: float,
    zero_magnitude_photons_m2_s: float = ZERO_MAGNITUDE_PHOTONS_M2_S,
) -> Array:
    """`efficiency` is the optics' transmission times the sensor's quantum efficiency (Eqs 3 and 8)."""
    collected_per_s = zero_magnitude_photons_m2_s * np.pi * aperture_m**2 / 4 * efficiency
    return np.asarray(collected_per_s * 10 ** (-0.4 * np.asarray(magnitude)))


def sphere_magnitude(
    diameter_m: ArrayLike, range_km: ArrayLike, phase_angle_deg: ArrayLike, albedo: float = TYPICAL_ALBEDO
) -> Array:
    """Half of the light is mirrored and half scattered (Eqs 2, 58 and 59)."""
    phase_rad = np.radians(phase_angle_deg)
    diffuse = 2 / (3 * np.pi**2) * (np.sin(phase_rad) + (np.pi - phase_rad) * np.cos(phase_rad))
    area_sr = np.pi / 4 * (np.asarray(diameter_m) / np.multiply(range_km, 1000)) ** 2
    return np.asarray(SUN_MAGNITUDE - 2.5 * np.log10(albedo * area_sr * (diffuse + 1 / (4 * np.pi)) / 2))


def airmass(elevation_deg: ArrayLike) -> Array:
    """Kasten and Young (1989), which stays finite at the horizon."""
    above_deg = np.maximum(elevation_deg, 0)
    return np.asarray(1 / (np.sin(np.radians(above_deg)) + 0.50572 * (above_deg + 6.07995) ** -1.6364))


def sky_magnitude_arcsec2(
    dark_magnitude_arcsec2: float,
    sun_elevation_deg: ArrayLike,
    elevation_deg: ArrayLike,
    moonlight_magnitude_arcsec2: ArrayLike = np.inf,
) -> Array:
    """Twilight fades by about a magnitude for each degree that the Sun sinks."""
    twilight_magnitude_arcsec2 = np.maximum(7.5 - 1.05 * np.asarray(sun_elevation_deg), 4.0)
    at_zenith = 10 ** (-0.4 * dark_magnitude_arcsec2) + 10 ** (-0.4 * twilight_magnitude_arcsec2)
    moonlight = 10 ** (-0.4 * np.asarray(moonlight_magnitude_arcsec2))
    return np.asarray(-2.5 * np.log10(at_zenith * airmass(elevation_deg) ** 0.7 + moonlight))


def moonlight_magnitude_arcsec2(
    phase_angle_deg: ArrayLike,
    moon_elevation_deg: ArrayLike,
    separation_deg: ArrayLike,
    elevation_deg: ArrayLike,
    extinction_magnitude: float = TYPICAL_EXTINCTION_MAGNITUDE,
) -> Array:
    """Krisciunas and Schaefer (1991). The phase angle is 0 at full Moon; once the Moon has set, this is infinite."""

    def passed(at_deg: ArrayLike) -> Array:
        return np.asarray(10 ** (-0.4 * extinction_magnitude / np.sqrt(1 - 0.96 * np.cos(np.radians(at_deg)) ** 2)))

    phase_deg = np.asarray(phase_angle_deg)
    apart_deg = np.asarray(separation_deg)
    moon_footcandles = 10 ** (-0.4 * (3.84 + 0.026 * phase_deg + 4e-9 * phase_deg**4))
    by_air_and_haze = 10**5.36 * (1.06 + np.cos(np.radians(apart_deg)) ** 2) + 10 ** (6.15 - apart_deg / 40)
    nanolamberts = by_air_and_haze * moon_footcandles * passed(moon_elevation_deg) * (1 - passed(elevation_deg))
    with np.errstate(divide="ignore"):
        return np.asarray(22.5 - 2.5 * np.log10(nanolamberts * np.greater(moon_elevation_deg, 0) / 34.08))


def scintillation_sigma(aperture_m: float, elevation_deg: ArrayLike, height_m: float, exposure_s: ArrayLike) -> Array:
    """The relative scatter of a star's flux, by Young's (1967) approximation."""
    at_zenith = 0.09 * (100 * aperture_m) ** (-2 / 3) * np.exp(-height_m / 8000) / np.sqrt(np.multiply(2, exposure_s))
    return np.asarray(np.minimum(at_zenith * airmass(elevation_deg) ** 1.75, 0.5))


def noise_floor_e2(pixels: float, background_e_px: float, read_noise_e: float, background_pixels: float) -> float:
    """What the CCD equation adds to a source's own shot noise, with the error of a background measured on
    `background_pixels` (Eq 30)."""
    return pixels * (1 + pixels / background_pixels) * (background_e_px + read_noise_e**2)


def detection_probability(snr: ArrayLike, needed_snr: float, sigma_magnitude: ArrayLike = 0.0) -> Array:
    """Eqs 56 and 57, for an object whose magnitude is itself uncertain by `sigma_magnitude`."""
    from scipy.special import ndtr

    ratio = np.maximum(snr, 1e-9) / needed_snr
    # The margin in magnitudes, over what the noise is worth in magnitudes; with no other doubt, snr - needed_snr.
    noise_e_folds = np.where(np.abs(ratio - 1) < 1e-6, 1.0, np.log(ratio) / (ratio - 1 + 1e-300)) / needed_snr
    return np.asarray(ndtr(np.log(ratio) / np.hypot(noise_e_folds, np.divide(sigma_magnitude, MAGNITUDES_PER_E_FOLD))))


@dataclass(frozen=True)
class Photometer:
    """A telescope and its camera under a site's air. `blur_px` is the width at half maximum without seeing."""

    aperture_m: float
    scale_arcsec_px: float
    efficiency: float
    blur_px: float
    seeing_arcsec: float
    read_noise_e: float
    dark_e_px_s: float = 0.0
    extinction_magnitude: float = TYPICAL_EXTINCTION_MAGNITUDE

    def fwhm_px(self, elevation_deg: ArrayLike) -> Array:
        seeing_px = self.seeing_arcsec * airmass(elevation_deg) ** 0.6 / self.scale_arcsec_px
        return np.asarray(np.sqrt(self.blur_px**2 + seeing_px**2 + FWHM_PER_SIGMA**2 / 12))  # a pixel blurs too

    def signal_e_s(self, magnitude: ArrayLike, elevation_deg: ArrayLike) -> Array:
        at_ground = np.add(magnitude, self.extinction_magnitude * airmass(elevation_deg))
        return electrons_per_s(at_ground, self.aperture_m, self.efficiency)

    def background_e_px_s(self, sky_magnitude_arcsec2: ArrayLike) -> Array:
        sky_e_arcsec2_s = electrons_per_s(sky_magnitude_arcsec2, self.aperture_m, self.efficiency)
        return np.asarray(sky_e_arcsec2_s * self.scale_arcsec_px**2 + self.dark_e_px_s)

    def snr(
        self, signal_e: ArrayLike, background_e_px: ArrayLike, fwhm_px: ArrayLike, trail_px: ArrayLike = 0
    ) -> Array:
        """As a matched filter finds it: over the noise of the background alone, which is what decides detection."""
        noise_e = np.sqrt(noise_pixels(fwhm_px, trail_px) * np.add(background_e_px, self.read_noise_e**2))
        return np.asarray(np.multiply(signal_e, _CORE_SHARE) / noise_e)


def noise_pixels(fwhm_px: ArrayLike, trail_px: ArrayLike = 0) -> Array:
    """How many pixels' noise a matched filter lets in: the `m` of Eq 30. A point's peak holds 2 / m of its light."""
    width_px = 2 * np.sqrt(np.pi) * np.divide(fwhm_px, FWHM_PER_SIGMA)
    return np.asarray(width_px * np.hypot(width_px, trail_px))
