"""The sensor performance model: how each opportunity would be observed, and how well.

It chooses the tracking mode, the exposure and the cadence, and predicts from them the signal-to-noise ratio (SNR), the
probability of detection, and the astrometric and photometric errors. The radiometry is `skymodel.radiometry`'s.
"""

from dataclasses import dataclass

import numpy as np

from observatory.config.file import ObservingConfig
from observatory.planning.exposure import (
    DEFAULT_CADENCE_S,
    MAX_EXPOSURE_FACTOR,
    MAX_SKY_FILL,
    MIN_EXPOSURE_S,
    MIN_TRAIL_FWHMS,
    STREAK_TRAILS,
    TARGET_SNR,
)
from observatory.planning.instrument import Instrument
from observatory.planning.windows import SiteConstraints
from skymodel.arrays import Array
from skymodel.constants import FWHM_PER_SIGMA, MAGNITUDES_PER_E_FOLD
from skymodel.radiometry import detection_probability, noise_pixels, scintillation_sigma

# The SNRs at which the pipeline finds half of all point sources, and half of all streaks.
_POINT_THRESHOLD_SNR = 5.0
_STREAK_THRESHOLD_SNR = 9.0
# The fraction of full well that the object's peak may fill, which leaves room for it to be brighter than predicted.
_MAX_PEAK_FILL = 0.6
# Enough samples of a known spin to show the shape of its light curve.
_FRAMES_PER_ROTATION = 10.0
# With fewer than the first of these, video is asked for, at the second, which draws a brief flash. It must give this
# many times the points that whole frames do.
_MIN_FRAMES_PER_ROTATION = 6.0
_VIDEO_FRAMES_PER_ROTATION = 60.0
_MIN_VIDEO_GAIN = 2.0
# The angles of one visit share much of their error, so more frames than this add little to an orbit.
_FRAMES_FOR_AN_ORBIT = 20.0
# The errors that remain however bright the object is: the plate solution's, and a fraction of the flux.
_PLATE_ERROR_PX = 0.05
_PHOTOMETRY_ERROR = 0.015


@dataclass(frozen=True)
class Requirements:
    """What the task and the object require of each opportunity. Every array has shape (n,).

    Attributes:
        exposure_s, cadence_s: As the task sets them, or NaN where it leaves them open.
        period_s: The object's spin period, or NaN if that is unknown.
        frame_rate_hz: The rate of video that the task asks for, or NaN.
        flickers_unresolved: Whether the object flickered faster than it was last sampled.
        wants_curve: Whether a light curve is wanted, and not only angles.
        is_brightness_assumed: Whether the magnitude is only a default. Then it changes no exposure, since the first
            frames will tell.
        is_brightness_measured: Whether the magnitude comes from earlier measurements of the object.
    """

    exposure_s: Array
    cadence_s: Array
    period_s: Array
    frame_rate_hz: Array
    flickers_unresolved: Array
    wants_curve: Array
    is_brightness_assumed: Array
    is_brightness_measured: Array


@dataclass(frozen=True)
class Performance:
    """The settings chosen for each opportunity, and what one frame would give. Every array has shape (n,).

    Attributes:
        waits_ahead: Whether the mount waits ahead of the object and takes it as a streak, in place of following it.
        exposure_s: The exposure time.
        exposure_factor: The exposure as a multiple of the nominal one, which trails the stars as configured.
        max_exposure_s: The longest exposure that the object's spin and the configuration allow.
        min_interval_s: The least time wanted between the starts of frames.
        cadence_s: The mean time between frames that will be achieved.
        frames: The number of frames in the visit.
        sky_magnitude_arcsec2: The brightness of the sky behind the object.
        snr: A matched filter's, over the background's noise.
        saturating_snr: The SNR of a point source whose peak just fills a pixel.
        detection_probability: With the uncertainty of the predicted magnitude allowed for.
        sigma_arcsec, sigma_magnitude: The standard deviations of one angle and of one magnitude.
        frame_rate_hz: The rate at which video is taken between whole frames, or 0 for none.
    """

    waits_ahead: Array
    exposure_s: Array
    exposure_factor: Array
    max_exposure_s: Array
    min_interval_s: Array
    cadence_s: Array
    frames: Array
    sky_magnitude_arcsec2: Array
    snr: Array
    saturating_snr: Array
    detection_probability: Array
    sigma_arcsec: Array
    sigma_magnitude: Array
    frame_rate_hz: Array


def predict_performance(
    opportunities: Array,
    magnitudes: Array,
    sigmas_magnitude: Array,
    requirements: Requirements,
    instrument: Instrument,
    limits: SiteConstraints,
) -> Performance:
    """Choose how to observe each opportunity, and predict the result.

    Args:
        opportunities: `OPPORTUNITY` records, shape (n,).
        magnitudes, sigmas_magnitude: The predicted magnitude above the atmosphere and its uncertainty, shape (n,).
        requirements: What is fixed by each one's task and object.
        instrument: The telescope and camera.
        limits: The site, the mount, and the configured star trail and longest exposure.
    """
    photometer = instrument.photometer
    observing = limits.observing
    full_well_e = instrument.full_well_e
    elevation_deg = opportunities["elevation_deg"].copy()
    sky_magnitude_arcsec2 = instrument.sky_magnitudes_arcsec2(opportunities)
    signal_e_s = photometer.signal_e_s(magnitudes, elevation_deg)
    background_e_px_s = photometer.background_e_px_s(sky_magnitude_arcsec2)
    fwhm_px = photometer.fwhm_px(elevation_deg)
    speed_px_s = opportunities["speed_arcsec_s"] / photometer.scale_arcsec_px + 1e-6  # never zero
    psf_pixels = noise_pixels(fwhm_px)  # the peak pixel holds 2 / psf_pixels of a point's light

    # The tracking mode. What would saturate even the shortest exposure may still be measured, spread out as a streak.
    trailing_s = observing.star_trail_px / speed_px_s
    shortest_s = np.minimum(MIN_TRAIL_FWHMS * fwhm_px / speed_px_s, trailing_s)
    saturating_s = full_well_e / (2 * signal_e_s / psf_pixels + background_e_px_s)
    streak_fits = np.sqrt(2 / psf_pixels) * signal_e_s / speed_px_s < full_well_e
    is_exposure_open = np.isnan(requirements.exposure_s)
    is_too_bright = requirements.is_brightness_measured & (saturating_s < shortest_s) & streak_fits & is_exposure_open
    waits_ahead = (opportunities["waits_ahead"] > 0) | is_too_bright

    # The exposure: the nominal one, made longer to reach the target SNR, or shorter for saturation, spin or the sky.
    nominal_s = np.minimum(trailing_s * np.where(waits_ahead, STREAK_TRAILS, 1), observing.max_exposure_s)
    needed_s = _exposure_for_target_snr_s(signal_e_s, background_e_px_s, fwhm_px, instrument)
    spin_limit_s = requirements.period_s / _FRAMES_PER_ROTATION  # NaN if unknown, which fmin passes over
    max_exposure_s = np.fmin(np.maximum(spin_limit_s, shortest_s), observing.max_exposure_s)
    unsaturated_s = np.maximum(_MAX_PEAK_FILL * saturating_s, shortest_s)
    chosen_s = np.minimum(np.clip(needed_s, nominal_s, MAX_EXPOSURE_FACTOR * nominal_s), unsaturated_s)
    keeps_nominal = requirements.is_brightness_assumed | waits_ahead
    exposure_factor = np.where(keeps_nominal, 1.0, np.minimum(chosen_s, max_exposure_s) / nominal_s)
    sky_limit_s = MAX_SKY_FILL * full_well_e / background_e_px_s
    exposure_s = np.minimum(np.minimum(exposure_factor * nominal_s, max_exposure_s), sky_limit_s)
    exposure_s = np.where(is_exposure_open, np.maximum(exposure_s, MIN_EXPOSURE_S), requirements.exposure_s)

    # The cadence.
    for_orbit_s = np.maximum(opportunities["duration_s"] / _FRAMES_FOR_AN_ORBIT, DEFAULT_CADENCE_S)
    min_interval_s = np.where(requirements.wants_curve, np.fmin(spin_limit_s, DEFAULT_CADENCE_S), for_orbit_s)
    min_interval_s = np.where(np.isnan(requirements.cadence_s), min_interval_s, requirements.cadence_s)
    cadence_s = np.maximum(min_interval_s, exposure_s + instrument.sensor.readout_s)
    # Waiting ahead, the mount must hop on each time that the object has crossed the field.
    crossing_s = instrument.field_deg * 3600 / (opportunities["speed_arcsec_s"] + 1e-3)
    hop_s = limits.mount.slew_s(instrument.field_deg)
    cadence_s = np.where(waits_ahead, cadence_s * (1 + hop_s / np.maximum(crossing_s / 2, cadence_s)), cadence_s)

    # Detection.
    signal_e = signal_e_s * exposure_s
    background_e_px = background_e_px_s * exposure_s
    trail_px = np.where(waits_ahead, speed_px_s * exposure_s, 0)
    snr = photometer.snr(signal_e, background_e_px, fwhm_px, trail_px) / instrument.noise_excess
    saturating_snr = photometer.snr(full_well_e * psf_pixels / 2, background_e_px, fwhm_px) / instrument.noise_excess
    point_equivalent_snr = snr / np.where(waits_ahead, _STREAK_THRESHOLD_SNR / _POINT_THRESHOLD_SNR, 1)

    # The measurement errors. The SNR counts the background alone, so the object's own shot noise is added.
    relative_flux_variance = 1 / snr**2 + 1 / signal_e
    centroid_variance_px2 = (2 * (fwhm_px / FWHM_PER_SIGMA) ** 2 + trail_px) * relative_flux_variance
    scintillation = scintillation_sigma(photometer.aperture_m, elevation_deg, limits.site.height_m, exposure_s)
    relative_flux_sigma = np.sqrt(relative_flux_variance + scintillation**2 + _PHOTOMETRY_ERROR**2)
    return Performance(
        waits_ahead=waits_ahead,
        exposure_s=exposure_s,
        exposure_factor=exposure_factor,
        max_exposure_s=max_exposure_s,
        min_interval_s=min_interval_s,
        cadence_s=cadence_s,
        frames=np.maximum(opportunities["duration_s"] // cadence_s, 1),
        sky_magnitude_arcsec2=sky_magnitude_arcsec2,
        snr=snr,
        saturating_snr=saturating_snr,
        detection_probability=detection_probability(point_equivalent_snr, _POINT_THRESHOLD_SNR, sigmas_magnitude),
        sigma_arcsec=photometer.scale_arcsec_px * np.sqrt(centroid_variance_px2 + _PLATE_ERROR_PX**2),
        sigma_magnitude=MAGNITUDES_PER_E_FOLD * relative_flux_sigma,
        frame_rate_hz=np.where(waits_ahead, 0, _frame_rate_hz(requirements, cadence_s, needed_s, observing)),
    )


def _frame_rate_hz(requirements: Requirements, cadence_s: Array, needed_s: Array, observing: ObservingConfig) -> Array:
    """Return the task's own rate of video, or one for an object that flickers faster than `cadence_s`, or else 0.

    A frame of `needed_s` reaches the target SNR, and a video is taken no faster than the object's light allows.
    """
    is_undersampled = requirements.flickers_unresolved | (requirements.period_s < _MIN_FRAMES_PER_ROTATION * cadence_s)
    # With no period the flicker may be of any speed, which fmin passes over.
    rate_hz = np.fmin(_VIDEO_FRAMES_PER_ROTATION / requirements.period_s, observing.max_frame_rate_hz)
    rate_hz = np.floor(np.minimum(rate_hz, 1 / needed_s))
    is_open = np.isnan(requirements.exposure_s) & np.isnan(requirements.cadence_s) & requirements.wants_curve
    is_worthwhile = is_undersampled & is_open & (rate_hz * cadence_s > _MIN_VIDEO_GAIN)
    return np.where(np.isnan(requirements.frame_rate_hz), rate_hz * is_worthwhile, requirements.frame_rate_hz)


def _exposure_for_target_snr_s(
    signal_e_s: Array, background_e_px_s: Array, fwhm_px: Array, instrument: Instrument
) -> Array:
    """Return the exposure in which a point source reaches `TARGET_SNR`.

    With background rate b and read noise r, SNR(t) = k t / sqrt(b t + r^2). So the exposure is the positive root of
    a t^2 - b t - r^2 = 0, where a = (k / target)^2.
    """
    photometer = instrument.photometer
    read_variance_e2 = photometer.read_noise_e**2
    # A background of 1 - r^2 makes the noise of a pixel 1, so that the SNR of one second's signal is k.
    a = photometer.snr(signal_e_s, 1 - read_variance_e2, fwhm_px) ** 2
    a /= (TARGET_SNR * instrument.noise_excess) ** 2
    return np.asarray((background_e_px_s + np.sqrt(background_e_px_s**2 + 4 * a * read_variance_e2)) / (2 * a))
