"""Radiometry: light on its way from a satellite through the air and the telescope to a signal-to-noise ratio.

The model follows Coder (2016), chapter 3, and equation numbers are his. `Photometer` joins the steps for one
telescope. Arguments that are arrays broadcast against each other.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array
from skymodel.constants import ARCSEC_PER_RAD, FWHM_PER_SIGMA, MAGNITUDES_PER_E_FOLD, SUN_MAGNITUDE

TYPICAL_EXTINCTION_MAGNITUDE = 0.2  # per airmass, in the visual
TYPICAL_ALBEDO = 0.175  # for an object whose surfaces are unknown
ZERO_MAGNITUDE_PHOTONS_M2_S = 2.5e10  # unfiltered silicon: about 2.5 times the V band's share

# Seeing has wings: a Moffat PSF of index 4 gives this fraction of the SNR that a Gaussian as wide would.
_PSF_CORE_FRACTION = 0.84
# Kolmogorov turbulence widens the PSF as this power of the airmass.
_SEEING_AIRMASS_EXPONENT = 0.6

# Twilight at the zenith fades by about a magnitude for each degree that the Sun sinks. By day it levels off.
_SUNSET_SKY_MAGNITUDE_ARCSEC2 = 7.5
_TWILIGHT_MAGNITUDE_PER_DEG = 1.05
_DAYLIGHT_SKY_MAGNITUDE_ARCSEC2 = 4.0
# The sky brightens toward the horizon, but more slowly than the airmass, since the air also dims its own light.
_SKY_AIRMASS_EXPONENT = 0.7

_ATMOSPHERE_SCALE_HEIGHT_M = 8000
_MAX_SCINTILLATION_SIGMA = 0.5  # scintillation saturates, whereas Young's formula grows on toward the horizon


def plate_scale_arcsec_px(pixel_um: float, focal_length_mm: float) -> float:
    """The angle on the sky that a pixel of side `pixel_um` spans at `focal_length_mm`."""
    return pixel_um / 1000 / focal_length_mm * ARCSEC_PER_RAD


def electrons_per_s(
    magnitude: ArrayLike,
    aperture_m: float | Array,
    efficiency: float,
    zero_magnitude_photons_m2_s: float = ZERO_MAGNITUDE_PHOTONS_M2_S,
) -> Array:
    """The rate of photoelectrons from a source (Eqs 3 and 8).

    Args:
        magnitude: The source's magnitude at the telescope, after any extinction.
        aperture_m: The diameter of the aperture.
        efficiency: The optics' transmission times the sensor's quantum efficiency.
        zero_magnitude_photons_m2_s: The photon flux density of a source of magnitude zero, in the band observed.
    """
    zero_magnitude_e_s = zero_magnitude_photons_m2_s * np.pi * aperture_m**2 / 4 * efficiency
    return np.asarray(zero_magnitude_e_s * 10 ** (-0.4 * np.asarray(magnitude)))


def sphere_magnitude(
    diameter_m: ArrayLike, range_km: ArrayLike, phase_angle_deg: ArrayLike, albedo: float = TYPICAL_ALBEDO
) -> Array:
    """The apparent magnitude, above the atmosphere, of a sphere that is half specular and half diffuse.

    Args:
        diameter_m: The sphere's diameter.
        range_km: Its distance from the observer.
        phase_angle_deg: The angle Sun-object-observer, which is 0 when it is fully lit.
        albedo: The fraction of the light that it reflects.
    """
    phase_rad = np.radians(phase_angle_deg)
    specular = 1 / (4 * np.pi)  # Eq 58
    diffuse = 2 / (3 * np.pi**2) * (np.sin(phase_rad) + (np.pi - phase_rad) * np.cos(phase_rad))  # Eq 59
    solid_angle_sr = np.pi / 4 * (np.asarray(diameter_m) / np.multiply(range_km, 1000)) ** 2
    return np.asarray(SUN_MAGNITUDE - 2.5 * np.log10(albedo * solid_angle_sr * (diffuse + specular) / 2))  # Eq 2


def airmass(elevation_deg: ArrayLike) -> Array:
    """The relative airmass at `elevation_deg`, by the fit of Kasten and Young (1989).

    It stays finite at the horizon, and keeps that value below it.
    """
    clipped_deg = np.maximum(elevation_deg, 0)
    return np.asarray(1 / (np.sin(np.radians(clipped_deg)) + 0.50572 * (clipped_deg + 6.07995) ** -1.6364))


def sky_magnitude_arcsec2(
    dark_magnitude_arcsec2: float,
    sun_elevation_deg: ArrayLike,
    elevation_deg: ArrayLike,
    moonlight_magnitude_arcsec2: ArrayLike = np.inf,
) -> Array:
    """The sky's surface brightness, as the sum of the dark sky, twilight and moonlight.

    Args:
        dark_magnitude_arcsec2: The site's zenith on a moonless night.
        sun_elevation_deg: The Sun's elevation, negative after sunset.
        elevation_deg: The elevation of the line of sight.
        moonlight_magnitude_arcsec2: Scattered moonlight along the line of sight. Infinity means none.
    """
    twilight_magnitude_arcsec2 = np.maximum(
        _SUNSET_SKY_MAGNITUDE_ARCSEC2 - _TWILIGHT_MAGNITUDE_PER_DEG * np.asarray(sun_elevation_deg),
        _DAYLIGHT_SKY_MAGNITUDE_ARCSEC2,
    )
    zenith_flux = 10 ** (-0.4 * dark_magnitude_arcsec2) + 10 ** (-0.4 * twilight_magnitude_arcsec2)
    moonlight_flux = 10 ** (-0.4 * np.asarray(moonlight_magnitude_arcsec2))
    return np.asarray(-2.5 * np.log10(zenith_flux * airmass(elevation_deg) ** _SKY_AIRMASS_EXPONENT + moonlight_flux))


def moonlight_magnitude_arcsec2(
    phase_angle_deg: ArrayLike,
    moon_elevation_deg: ArrayLike,
    separation_deg: ArrayLike,
    elevation_deg: ArrayLike,
    extinction_magnitude: float = TYPICAL_EXTINCTION_MAGNITUDE,
) -> Array:
    """The surface brightness of scattered moonlight, by the model and coefficients of Krisciunas and Schaefer (1991).

    Args:
        phase_angle_deg: The Moon's phase angle, which is 0 at full Moon.
        moon_elevation_deg: The Moon's elevation. Once it has set, the result is infinite.
        separation_deg: The angle between the Moon and the line of sight.
        elevation_deg: The elevation of the line of sight.
        extinction_magnitude: The extinction per airmass.
    """

    def transmission(at_elevation_deg: ArrayLike) -> Array:
        inverse_airmass = np.sqrt(1 - 0.96 * np.cos(np.radians(at_elevation_deg)) ** 2)  # the model's own airmass
        return np.asarray(10 ** (-0.4 * extinction_magnitude / inverse_airmass))

    phase_deg = np.asarray(phase_angle_deg)
    moon_footcandles = 10 ** (-0.4 * (3.84 + 0.026 * phase_deg + 4e-9 * phase_deg**4))

    scattering_angle_deg = np.asarray(separation_deg)
    rayleigh = 10**5.36 * (1.06 + np.cos(np.radians(scattering_angle_deg)) ** 2)
    mie = 10 ** (6.15 - scattering_angle_deg / 40)

    scattered_fraction = 1 - transmission(elevation_deg)
    nanolamberts = (rayleigh + mie) * moon_footcandles * transmission(moon_elevation_deg) * scattered_fraction
    is_moon_up = np.greater(moon_elevation_deg, 0)
    with np.errstate(divide="ignore"):
        # A sky of 34.08 nanolamberts has magnitude 22.5 per square arcsecond.
        return np.asarray(22.5 - 2.5 * np.log10(nanolamberts * is_moon_up / 34.08))


def scintillation_sigma(aperture_m: float, elevation_deg: ArrayLike, height_m: float, exposure_s: ArrayLike) -> Array:
    """The relative standard deviation of a star's flux, by the approximation and coefficients of Young (1967).

    Args:
        aperture_m: The diameter of the aperture.
        elevation_deg: The star's elevation.
        height_m: The site's height above sea level.
        exposure_s: The time over which the flux is averaged.
    """
    aperture_cm = 100 * aperture_m
    thinning = np.exp(-height_m / _ATMOSPHERE_SCALE_HEIGHT_M)
    zenith_sigma = 0.09 * aperture_cm ** (-2 / 3) * thinning / np.sqrt(np.multiply(2, exposure_s))
    return np.asarray(np.minimum(zenith_sigma * airmass(elevation_deg) ** 1.75, _MAX_SCINTILLATION_SIGMA))


def noise_floor_e2(pixels: float, background_e_px: float, read_noise_e: float, background_pixels: float) -> float:
    """The variance that the CCD equation adds to a source's own shot noise (Eq 30).

    Args:
        pixels: The number of pixels that the source is measured on, Coder's m.
        background_e_px: The sky and dark current in one pixel.
        read_noise_e: The read noise of one pixel.
        background_pixels: The number of pixels that the background is measured on, Coder's z.
    """
    return pixels * (1 + pixels / background_pixels) * (background_e_px + read_noise_e**2)


def detection_probability(snr: ArrayLike, needed_snr: float, sigma_magnitude: ArrayLike = 0.0) -> Array:
    """The probability that a source is measured above the detection threshold (Eqs 56 and 57).

    Args:
        snr: The source's expected signal-to-noise ratio.
        needed_snr: The detection threshold.
        sigma_magnitude: The standard deviation of the predicted magnitude, which the paper takes to be zero.
    """
    from scipy.special import ndtr

    ratio = np.maximum(snr, 1e-9) / needed_snr
    # The margin and both errors are in e-folds of flux. The noise is converted so that, with no uncertainty in the
    # magnitude, margin over noise is exactly snr - needed_snr. At a ratio of 1 the conversion takes its limit.
    margin_e_folds = np.log(ratio)
    noise_e_folds = np.where(np.abs(ratio - 1) < 1e-6, 1.0, margin_e_folds / (ratio - 1 + 1e-300)) / needed_snr
    sigma_e_folds = np.hypot(noise_e_folds, np.divide(sigma_magnitude, MAGNITUDES_PER_E_FOLD))
    return np.asarray(ndtr(margin_e_folds / sigma_e_folds))


@dataclass(frozen=True)
class Photometer:
    """A telescope and its camera under a site's air.

    Attributes:
        aperture_m: The diameter of the aperture.
        scale_arcsec_px: The plate scale.
        efficiency: The optics' transmission times the sensor's quantum efficiency.
        blur_px: The FWHM of the optics' PSF, without seeing.
        seeing_arcsec: The FWHM of the seeing at the zenith.
        read_noise_e: The read noise of one pixel.
        dark_e_px_s: The dark current.
        extinction_magnitude: The extinction per airmass.
    """

    aperture_m: float
    scale_arcsec_px: float
    efficiency: float
    blur_px: float
    seeing_arcsec: float
    read_noise_e: float
    dark_e_px_s: float = 0.0
    extinction_magnitude: float = TYPICAL_EXTINCTION_MAGNITUDE

    def fwhm_px(self, elevation_deg: ArrayLike) -> Array:
        """The FWHM of the PSF at `elevation_deg`: the optics, the seeing and the pixel itself, in quadrature."""
        seeing_px = self.seeing_arcsec * airmass(elevation_deg) ** _SEEING_AIRMASS_EXPONENT / self.scale_arcsec_px
        pixel_fwhm_px2 = FWHM_PER_SIGMA**2 / 12  # a uniform pixel has a variance of 1/12
        return np.asarray(np.sqrt(self.blur_px**2 + seeing_px**2 + pixel_fwhm_px2))

    def signal_e_s(self, magnitude: ArrayLike, elevation_deg: ArrayLike) -> Array:
        """The signal from a source that has `magnitude` above the atmosphere and is seen at `elevation_deg`."""
        ground_magnitude = np.add(magnitude, self.extinction_magnitude * airmass(elevation_deg))
        return electrons_per_s(ground_magnitude, self.aperture_m, self.efficiency)

    def background_e_px_s(self, sky_magnitude_arcsec2: ArrayLike) -> Array:
        """The background in one pixel, from a sky of `sky_magnitude_arcsec2` and from the dark current."""
        sky_e_arcsec2_s = electrons_per_s(sky_magnitude_arcsec2, self.aperture_m, self.efficiency)
        return np.asarray(sky_e_arcsec2_s * self.scale_arcsec_px**2 + self.dark_e_px_s)

    def snr(
        self, signal_e: ArrayLike, background_e_px: ArrayLike, fwhm_px: ArrayLike, trail_px: ArrayLike = 0
    ) -> Array:
        """A matched filter's signal-to-noise ratio, over the background's noise alone, which decides detection.

        Args:
            signal_e: The source's whole signal in one exposure.
            background_e_px: The background of one pixel in that exposure.
            fwhm_px: The FWHM of the PSF.
            trail_px: How far the source moves during the exposure.
        """
        noise_e = np.sqrt(noise_pixels(fwhm_px, trail_px) * np.add(background_e_px, self.read_noise_e**2))
        return np.asarray(np.multiply(signal_e, _PSF_CORE_FRACTION) / noise_e)


def noise_pixels(fwhm_px: ArrayLike, trail_px: ArrayLike = 0) -> Array:
    """The noise-equivalent area of a matched filter in pixels: the m of Eq 30. A point's peak holds 2 / m of its light.

    Args:
        fwhm_px: The FWHM of a Gaussian PSF, whose area is 4 pi sigma^2.
        trail_px: The length of the trail, which lengthens that area in one direction.
    """
    width_px = 2 * np.sqrt(np.pi) * np.divide(fwhm_px, FWHM_PER_SIGMA)
    return np.asarray(width_px * np.hypot(width_px, trail_px))
