"""How each chance would be observed, and how well: exposure, cadence, tracking mode, and what they give."""

from dataclasses import dataclass

import numpy as np

from observatory.planning.exposure import (
    DEFAULT_CADENCE_S,
    FAINT_SNR,
    FULLEST_SKY,
    LONGEST_SHARE,
    SHORTEST_S,
    SHORTEST_TRAIL_FWHMS,
    STREAK_TRAILS,
)
from observatory.planning.instrument import Instrument
from observatory.planning.windows import Limits
from skymodel.arrays import Array
from skymodel.constants import FWHM_PER_SIGMA, MAGNITUDES_PER_E_FOLD
from skymodel.radiometry import detection_probability, noise_pixels, scintillation_sigma

# at which the pipeline finds half of them
_POINT_SNR = 5.0
_STREAK_SNR = 9.0
_FULLEST_PEAK = 0.6
_FRAMES_PER_TURN = 10.0
_FRAMES_FOR_AN_ORBIT = 20.0
_PLATE_ERROR_PX = 0.05
_PHOTOMETRY_ERROR = 0.015


@dataclass(frozen=True)
class Asks:
    """For each chance; NaN where the task leaves it open, or the period is unknown."""

    exposure_s: Array
    cadence_s: Array
    period_s: Array
    wants_curve: Array
    is_guess: Array
    is_measured: Array


@dataclass(frozen=True)
class Recipes:
    """`share` is of the exposure that trails the stars as configured, and `pause_s` the least time between starts."""

    waits_ahead: Array
    exposure_s: Array
    share: Array
    longest_s: Array
    pause_s: Array
    cadence_s: Array
    frames: Array
    sky_magnitude_arcsec2: Array
    snr: Array
    saturating_snr: Array
    detection_probability: Array
    sigma_arcsec: Array
    sigma_magnitude: Array


def recipes_for(
    chances: Array, magnitudes: Array, doubts: Array, asks: Asks, instrument: Instrument, limits: Limits
) -> Recipes:
    """A brightness that is only a guess changes no exposure: the first frames will tell."""
    photometer = instrument.photometer
    observing = limits.observing
    height_deg = chances["elevation_deg"].copy()
    sky = instrument.sky_magnitudes_arcsec2(chances)
    signal_e_s = photometer.signal_e_s(magnitudes, height_deg)
    background_e_px_s = photometer.background_e_px_s(sky)
    fwhm_px = photometer.fwhm_px(height_deg)
    speed_px_s = chances["speed_arcsec_s"] / photometer.scale_arcsec_px + 1e-6
    pixels = noise_pixels(fwhm_px)
    trailing_s = observing.star_trail_px / speed_px_s
    briefest_s = np.minimum(SHORTEST_TRAIL_FWHMS * fwhm_px / speed_px_s, trailing_s)
    filling_s = instrument.full_e / (2 * signal_e_s / pixels + background_e_px_s)
    # What would saturate even the briefest exposure may still be measured spread out as a streak.
    streak_fits = np.sqrt(2 / pixels) * signal_e_s / speed_px_s < instrument.full_e
    is_dazzling = asks.is_measured & (filling_s < briefest_s) & streak_fits & np.isnan(asks.exposure_s)
    waits = (chances["waits_ahead"] > 0) | is_dazzling
    nominal_s = np.minimum(trailing_s * np.where(waits, STREAK_TRAILS, 1), observing.max_exposure_s)

    gain2_s2 = photometer.snr(signal_e_s, 1 - photometer.read_noise_e**2, fwhm_px) ** 2
    gain2_s2 /= (FAINT_SNR * instrument.noise_excess) ** 2
    enough_s = (background_e_px_s + np.sqrt(background_e_px_s**2 + 4 * gain2_s2 * photometer.read_noise_e**2)) / (
        2 * gain2_s2
    )
    longest_s = np.fmin(np.maximum(asks.period_s / _FRAMES_PER_TURN, briefest_s), observing.max_exposure_s)
    chosen_s = np.minimum(
        np.clip(enough_s, nominal_s, LONGEST_SHARE * nominal_s), np.maximum(_FULLEST_PEAK * filling_s, briefest_s)
    )
    share = np.where(asks.is_guess | waits, 1.0, np.minimum(chosen_s, longest_s) / nominal_s)
    exposure_s = np.minimum(
        np.minimum(share * nominal_s, longest_s), FULLEST_SKY * instrument.full_e / background_e_px_s
    )
    exposure_s = np.where(np.isnan(asks.exposure_s), np.maximum(exposure_s, SHORTEST_S), asks.exposure_s)

    # The angles of one visit share much of their error, so a great many add little.
    for_orbit_s = np.maximum(chances["duration_s"] / _FRAMES_FOR_AN_ORBIT, DEFAULT_CADENCE_S)
    pause_s = np.where(asks.wants_curve, np.fmin(asks.period_s / _FRAMES_PER_TURN, DEFAULT_CADENCE_S), for_orbit_s)
    pause_s = np.where(np.isnan(asks.cadence_s), pause_s, asks.cadence_s)
    cadence_s = np.maximum(pause_s, exposure_s + instrument.sensor.readout_s)
    # Waiting ahead, the mount must hop on each time that the object has crossed the field.
    crossing_s = instrument.field_deg * 3600 / (chances["speed_arcsec_s"] + 1e-3)
    hop_s = limits.mount.slew_s(instrument.field_deg)
    cadence_s = np.where(waits, cadence_s * (1 + hop_s / np.maximum(crossing_s / 2, cadence_s)), cadence_s)

    signal_e = signal_e_s * exposure_s
    background_e_px = background_e_px_s * exposure_s
    trail_px = np.where(waits, speed_px_s * exposure_s, 0)
    snr = photometer.snr(signal_e, background_e_px, fwhm_px, trail_px) / instrument.noise_excess
    saturating_snr = photometer.snr(instrument.full_e * pixels / 2, background_e_px, fwhm_px) / instrument.noise_excess
    twinkle = scintillation_sigma(photometer.aperture_m, height_deg, limits.site.height_m, exposure_s)
    noise2 = 1 / snr**2 + 1 / signal_e
    return Recipes(
        waits,
        exposure_s,
        share,
        longest_s,
        pause_s,
        cadence_s,
        np.maximum(chances["duration_s"] // cadence_s, 1),
        sky,
        snr,
        saturating_snr,
        detection_probability(snr / np.where(waits, _STREAK_SNR / _POINT_SNR, 1), _POINT_SNR, doubts),
        photometer.scale_arcsec_px
        * np.sqrt((2 * (fwhm_px / FWHM_PER_SIGMA) ** 2 + trail_px) * noise2 + _PLATE_ERROR_PX**2),
        MAGNITUDES_PER_E_FOLD * np.sqrt(noise2 + twinkle**2 + _PHOTOMETRY_ERROR**2),
    )
