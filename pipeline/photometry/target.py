"""The flux of one satellite: by aperture if it is bright, and from its fitted profile if it is faint.

Both are on the scale of the stars' apertures, to which the zero point refers. Stars that reach into the aperture are
modelled and subtracted.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import map_coordinates

from pipeline.detect.scene import Scene
from pipeline.detect.sources import Detection, Sources, StarShape, distance_to_segments_px
from pipeline.detect.trail_model import subtract_trails
from pipeline.photometry.apertures import aperture_radius_px, aperture_sums
from skymodel.arrays import robust_sigma

# Below this SNR the sky's noise in a wide aperture outweighs what a fitted profile may get wrong.
_MIN_SNR_FOR_APERTURE = 30.0
# A measurement is flagged as blended when starlight is more than this fraction of its flux.
_BLENDED_FRACTION = 0.05
# A real star is not Gaussian, so this fraction of the starlight that is subtracted counts as an error.
_STAR_MODEL_RELATIVE_SIGMA = 0.15
# These are the error floors of a flux from the fitted profile, for the same reason, of a point and of a streak.
_POINT_PROFILE_RELATIVE_SIGMA = 0.015
_STREAK_PROFILE_RELATIVE_SIGMA = 0.03
# A streak's aperture does not lose quite the same wings as the stars' does.
_STREAK_APERTURE_RELATIVE_SIGMA = 0.005
# A streak's `sigma_px` is half the combined error of its ends, spread over two axes. This factor, about 2 sqrt(2),
# turns it back into the error of the length.
_LENGTH_SIGMA_FACTOR = 2.8
# An aperture correction outside these limits is put down to blends or bad fits.
_MIN_APERTURE_CORRECTION = 0.8
_MAX_APERTURE_CORRECTION = 1.6


@dataclass(frozen=True)
class Flux:
    """A satellite's light in one exposure.

    Attributes:
        flux_adu: The sky-subtracted flux.
        sigma_adu: Its one-sigma error.
        flags: Any of `blended` and `saturated`.
    """

    flux_adu: float
    sigma_adu: float
    flags: tuple[str, ...]


@dataclass(frozen=True)
class StarField:
    """What photometry needs to know of a frame besides its pixels.

    Attributes:
        shape: The stars' PSF and trail.
        stars: The sources shaped like stars, which may have to be subtracted.
        noise_excess: How far the noise over a PSF's area exceeds that of independent pixels, as a ratio.
        aperture_correction: The stars' aperture flux over their fitted flux, which misses the light in the wings.
    """

    shape: StarShape
    stars: Sources
    noise_excess: float
    aperture_correction: float


def measure_flux(scene: Scene, detection: Detection, star_field: StarField) -> Flux:
    """Measure a detection's flux, with an error that covers the sky, shot noise, blending and the profile.

    Args:
        scene: The sky-subtracted frame.
        detection: The point, streak or mover, with the flux of its fitted profile.
        star_field: The stars around it.
    """
    is_streak = detection.kind == "streak"
    # A round star's fit misses wings in two directions, and a streak's in only one.
    correction_exponent = 0.5 if is_streak and not star_field.shape.is_trailed else 1
    profile_adu = detection.flux_adu * star_field.aperture_correction**correction_exponent
    error_floor = _STREAK_PROFILE_RELATIVE_SIGMA if is_streak else _POINT_PROFILE_RELATIVE_SIGMA
    flux = Flux(profile_adu, profile_adu * math.hypot(1 / detection.snr, error_floor), ())
    if detection.snr > _MIN_SNR_FOR_APERTURE:
        flux = _aperture_flux(scene, detection, star_field, flux)

    shot_variance = flux.flux_adu / scene.gain_e_adu
    blend_variance = (detection.flux_relative_sigma * flux.flux_adu) ** 2
    variance = flux.sigma_adu**2 + shot_variance + blend_variance
    if is_streak:
        length_relative_sigma = _LENGTH_SIGMA_FACTOR * detection.sigma_px / abs(detection.trail_px)
        variance += flux.flux_adu**2 * (length_relative_sigma**2 + _STREAK_APERTURE_RELATIVE_SIGMA**2)
    return replace(flux, sigma_adu=math.sqrt(variance))


def aperture_correction(scene: Scene, shape: StarShape, stars: Sources) -> float:
    """Measure the median ratio of aperture flux to fitted flux, on a few bright and unsaturated stars.

    Args:
        scene: The sky-subtracted frame.
        shape: The stars' PSF and trail.
        stars: The stars with their fitted fluxes, brightest first.

    Returns:
        The ratio, or 1 if fewer than three stars can be used.
    """
    brightest = stars[:25]
    unsaturated = brightest[~scene.is_saturated(brightest.positions_px, shape.trail_px)][:7]
    if len(unsaturated) < 3:
        return 1.0
    aperture_adu, _ = aperture_sums(scene.residual, unsaturated.positions_px, shape.sigma_px, shape.trail_px)
    ratio = np.median(aperture_adu / unsaturated.flux_adu)
    return float(np.clip(ratio, _MIN_APERTURE_CORRECTION, _MAX_APERTURE_CORRECTION))


def _aperture_flux(scene: Scene, detection: Detection, star_field: StarField, by_profile: Flux) -> Flux:
    """Measure by aperture with the nearby stars subtracted, and fall back on `by_profile` if that is spoilt."""
    position_px = np.array([detection.position_px])
    shape = star_field.shape
    distance_px = distance_to_segments_px(star_field.stars.positions_px, detection.position_px, detection.trail_px)
    nearby = star_field.stars[distance_px < 3 * aperture_radius_px(detection.width_sigma_px) + abs(shape.trail_px) / 2]

    with_stars_adu, noise_area_px = _sum_above_sky(scene, detection)
    flux_adu = with_stars_adu
    if len(nearby):
        with subtract_trails(scene.residual, nearby.positions_px, nearby.flux_adu, shape.sigma_px, shape.trail_px):
            flux_adu, _ = _sum_above_sky(scene, detection)
    starlight_adu = with_stars_adu - flux_adu
    sky_sigma_adu = float(scene.noise_at(position_px)[0]) * star_field.noise_excess * noise_area_px**0.5
    star_sigma_adu = _STAR_MODEL_RELATIVE_SIGMA * starlight_adu
    sigma_adu = math.hypot(sky_sigma_adu, star_sigma_adu)

    # A star on a streak cannot be fitted apart from it, but the streak's profile was measured between stars.
    exceeds_profile = flux_adu > (1 + _BLENDED_FRACTION) * by_profile.flux_adu + 3 * sigma_adu
    crosses_star = detection.kind == "streak" and exceeds_profile
    flags: tuple[str, ...] = ()
    if crosses_star or starlight_adu > _BLENDED_FRACTION * abs(flux_adu):
        flags += ("blended",)
    if scene.is_saturated(position_px, detection.trail_px)[0]:
        flags += ("saturated",)

    is_significant = flux_adu > 10 * sigma_adu
    if crosses_star or not is_significant:
        return Flux(by_profile.flux_adu, math.hypot(by_profile.sigma_adu, star_sigma_adu / 2), flags)
    return Flux(flux_adu, sigma_adu, flags)


def _sum_above_sky(scene: Scene, detection: Detection) -> tuple[float, float]:
    """Return the aperture's sum in ADU, and the effective number of pixels whose noise it carries."""
    position_px = detection.position_px
    trail_px = detection.trail_px
    sums_adu, area_px = aperture_sums(scene.residual, np.array([position_px]), detection.width_sigma_px, trail_px)
    if detection.kind != "streak":
        return float(sums_adu[0]), area_px

    # A streak lifts the sky model along itself, which would bias its large aperture. So the sky is measured again in
    # a band on each side, as an annulus does for a star.
    radius_px = aperture_radius_px(detection.width_sigma_px)
    across_px = np.outer([-1, 1], np.arange(1.8 * radius_px, 4 * radius_px)).ravel()
    along_fraction = np.linspace(-0.5, 0.5, int(abs(trail_px)))[:, None]
    bands_px = (position_px + trail_px * (along_fraction + 1j * across_px / abs(trail_px))).ravel()
    bands_adu = map_coordinates(scene.residual, [bands_px.imag, bands_px.real], order=0, mode="mirror")
    is_sky = np.abs(bands_adu - np.median(bands_adu)) <= 3 * robust_sigma(bands_adu)
    sky_adu = float(bands_adu[is_sky].mean())
    # The second term of the area is the error of that sky level, as in the usual CCD equation.
    return float(sums_adu[0]) - sky_adu * area_px, area_px * (1 + area_px / len(bands_adu))
