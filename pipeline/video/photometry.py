"""Forced photometry in a small window that moves with the object.

The flux is the optimal estimate of Naylor (1998): each pixel counts by the profile over its variance. For a faint
object that is a matched filter, and for a bright one it becomes a plain aperture, which forgives changes of seeing. It
is taken in every frame, at the path's position where the object is too faint to give its own.
"""

import math
from dataclasses import dataclass

import numpy as np

from pipeline.frames.frame import FrameInfo
from pipeline.video.profile import Profile, draw_profile, fit_profile
from skymodel.arrays import Array, kernel, length

# With a smaller signal-to-noise ratio than this, a frame gives a limit at this many sigma in place of a magnitude.
LIMIT_SNR = 3.0
# The radii of the aperture and of the inner edge of the sky, in widths of the core, beyond any trail.
_APERTURE_SIGMAS = 4.5
_SKY_SIGMAS = 5.0
_WINDOW_SIGMAS = 7.0
_MIN_HALF_WINDOW_PX = 12
_MAX_HALF_WINDOW_PX = 48
_SKY_CLIP_SIGMAS = 3.5
# Below this SNR a centroid would run to the nearest peak of the noise, and so bias the flux upward.
_MIN_CENTROID_SNR = 7.0
_CENTROID_STEPS = 4
_MAX_CENTROID_STEP_PX = 1.5
# A window gives no point if less than this part of the object's light falls on good pixels.
_MIN_LIGHT_FRACTION = 0.6
# The profile is fitted to the brightest frames, if their mean has this SNR.
_MIN_PROFILE_SNR = 25.0
_SATURATION_FRACTION = 0.95
# A flux is flagged as blended if other light may be this part of it. So much of the starlight that is taken off, and of
# any light that the profile leaves around itself, counts as an error.
_BLENDED_FRACTION = 0.1
_STAR_RELATIVE_SIGMA = 0.25
_LEFT_OVER_SIGMAS = 5.0
_LEFT_OVER_FRACTION = 0.25
_ROUNDING_NOISE_ADU = 12**-0.5

# `sigma_adu` is the whole error, and `sky_sigma_adu` what it would be with no source. A frame with no point has NaN.
POINT = np.dtype(
    [(name, float) for name in ("x", "y", "flux_adu", "sigma_adu", "sky_sigma_adu", "sigma_px")]
    + [("is_saturated", bool), ("is_blended", bool)]
)
# The columns that the kernel fills.
_X, _Y, _FLUX, _VARIANCE, _SKY_VARIANCE, _POSITION_VARIANCE, _STARLIGHT, _LEFT_OVER, _LEFT_OVER_VARIANCE = range(9)


@dataclass(frozen=True)
class Windows:
    """An object's windows in some frames.

    Attributes:
        pixels: Each frame's window in ADU, with NaN outside the frame and at hot pixels, shape (n, size, size).
        corners_px: Where each window's first pixel is in its frame, x + iy, shape (n,).
        positions_px: Where the object is expected in the frame.
        trails_px: How far it moves in one exposure.
        stars: For each star that comes near, its position in each frame and its flux in ADU.
    """

    pixels: Array
    corners_px: Array
    positions_px: Array
    trails_px: Array
    stars: list[tuple[Array, float]]


def half_window_px(sigma_px: float, trail_px: float) -> int:
    """Return half the side of a window for a source of width `sigma_px` and a trail `trail_px` long."""
    return int(np.clip(_WINDOW_SIGMAS * (sigma_px + 0.5) + trail_px / 2, _MIN_HALF_WINDOW_PX, _MAX_HALF_WINDOW_PX))


def cut_windows(block: Array, positions_px: Array, half_px: int) -> tuple[Array, Array]:
    """Cut a window out of each frame of a `block`, reaching `half_px` each way from `positions_px`.

    Returns:
        The windows' pixels and their corners, as in `Windows`.
    """
    size = 2 * half_px + 1
    height_px, width_px = block.shape[1:]
    corners_px = np.round(positions_px) - complex(half_px, half_px)
    windows = np.full((len(block), size, size), np.nan, np.float32)
    for window, frame, corner_px in zip(windows, block, corners_px.tolist(), strict=True):
        left, top = int(corner_px.real), int(corner_px.imag)
        rows = slice(max(top, 0), min(top + size, height_px))
        columns = slice(max(left, 0), min(left + size, width_px))
        if rows.start < rows.stop and columns.start < columns.stop:
            window[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left] = frame[
                rows, columns
            ]
    return windows, corners_px


class Photometer:
    """Measures one object, and keeps its profile from one batch of windows to the next.

    Args:
        info: The video's gain, saturation and mosaic.
        sigma_px: A first estimate of the object's width.

    Attributes:
        profile: The object's profile as last fitted.
    """

    def __init__(self, info: FrameInfo, sigma_px: float) -> None:
        self._info = info
        self.profile = Profile(max(sigma_px, 1.0))

    def measure(self, windows: Windows) -> Array:
        """Return a `POINT` record for each of the `windows`."""
        info = self._info
        inner_px = _SKY_SIGMAS * self.profile.sigma_px + float(np.median(np.abs(windows.trails_px))) / 2
        inner_px = min(inner_px, windows.pixels.shape[1] / 2 - 2)
        above_sky, skies_adu, noises_adu, sky_counts = _subtract_sky(
            windows.pixels, inner_px, 2 if info.is_bayer else 1
        )
        points = np.zeros(len(above_sky), POINT)
        if not np.isfinite(noises_adu).any():
            points["flux_adu"] = np.nan
            return points

        # One window has too few pixels to give its noise well, unless that is plainly unlike the others'.
        step_adu = _count_step_adu(windows.pixels)
        usual_adu = max(float(np.nanmedian(noises_adu)), _ROUNDING_NOISE_ADU * step_adu, 1e-30)
        noises_adu = np.where(noises_adu > 1.25 * usual_adu, noises_adu, usual_adu)
        gain_e_adu = info.gain_e_adu or _cautious_gain_e_adu(float(np.nanmedian(skies_adu)), usual_adu, step_adu)
        points["is_saturated"] = self._is_saturated(windows.pixels)

        columns = self._fit(above_sky, windows, noises_adu, sky_counts, gain_e_adu)
        if self._refit_profile(above_sky, windows, columns, points["is_saturated"], usual_adu):
            columns = self._fit(above_sky, windows, noises_adu, sky_counts, gain_e_adu)

        flux_adu = columns[:, _FLUX]
        left_over_adu = columns[:, _LEFT_OVER]
        is_left_over = left_over_adu > _LEFT_OVER_SIGMAS * np.sqrt(columns[:, _LEFT_OVER_VARIANCE])
        is_left_over &= left_over_adu > _LEFT_OVER_FRACTION * flux_adu
        blend_adu = np.hypot(_STAR_RELATIVE_SIGMA * columns[:, _STARLIGHT], 0.5 * left_over_adu * is_left_over)
        sigma_adu = np.sqrt(columns[:, _VARIANCE])
        points["is_blended"] = is_left_over | (
            columns[:, _STARLIGHT] > np.maximum(_BLENDED_FRACTION * flux_adu, sigma_adu)
        )
        points["x"] = columns[:, _X] + windows.corners_px.real
        points["y"] = columns[:, _Y] + windows.corners_px.imag
        points["flux_adu"] = flux_adu
        points["sigma_adu"] = np.hypot(sigma_adu, blend_adu)
        points["sky_sigma_adu"] = np.sqrt(columns[:, _SKY_VARIANCE])
        points["sigma_px"] = np.sqrt(columns[:, _POSITION_VARIANCE])
        return points

    def _fit(self, above_sky: Array, windows: Windows, noises_adu: Array, sky_counts: Array, gain: float) -> Array:
        stars_px = np.array([positions_px - windows.corners_px for positions_px, _ in windows.stars], complex)
        return _fit_windows(
            above_sky,
            windows.positions_px - windows.corners_px,
            windows.trails_px,
            stars_px.reshape(len(windows.stars), len(above_sky)),
            np.array([flux_adu for _, flux_adu in windows.stars], float),
            noises_adu**2,
            sky_counts,
            gain,
            self.profile.sigma_px,
            self.profile.halo_fraction,
        )

    def _refit_profile(
        self, above_sky: Array, windows: Windows, columns: Array, is_saturated: Array, noise_adu: float
    ) -> bool:
        """Fit the profile to the best windows, and return whether they were good enough."""
        snr = np.nan_to_num(columns[:, _FLUX] / np.sqrt(columns[:, _SKY_VARIANCE]))
        snr[is_saturated | (columns[:, _STARLIGHT] > _BLENDED_FRACTION * np.abs(columns[:, _FLUX]))] = 0
        # A star anywhere in the window would be fitted as a halo, so windows with none are used if there are enough.
        is_clear = np.ones(len(snr), bool)
        for positions_px, _ in windows.stars:
            is_clear &= np.abs(positions_px - windows.positions_px) > above_sky.shape[1] / 2 + 2 * self.profile.sigma_px
        if np.linalg.norm(snr[is_clear]) > 2 * _MIN_PROFILE_SNR:
            snr[~is_clear] = 0
        # Choosing among frames of like flux would favour those whose noise happens to sharpen the image.
        best = np.flatnonzero(snr > snr.max() / 5 if snr.max() > 2 * _MIN_CENTROID_SNR else snr != 0)
        if snr[best].sum() <= _MIN_PROFILE_SNR * math.sqrt(len(best)):
            return False
        # A few windows that are far off centre would add much to the variance, and hardly widen the core.
        places_px = columns[best][:, [_X, _Y]]
        offsets_px = length(places_px - np.median(places_px, axis=0))
        best = best[offsets_px <= max(1.0, 3 * np.median(offsets_px))]
        blur_px2 = float(np.var(columns[best, _X]) + np.var(columns[best, _Y])) / 2
        blur_px2 = max(blur_px2 - float(np.median(columns[best, _POSITION_VARIANCE])), 0)
        trail_px = complex(np.median(windows.trails_px[best].real), np.median(windows.trails_px[best].imag))
        counts = np.isfinite(above_sky[best]).sum(axis=0)
        mean_adu = np.where(counts > 0, np.nansum(above_sky[best], axis=0) / np.maximum(counts, 1), np.nan)
        self.profile = fit_profile(mean_adu, noise_adu / math.sqrt(len(best)), trail_px, blur_px2, self.profile)
        return True

    def _is_saturated(self, pixels: Array) -> Array:
        half_px = pixels.shape[1] // 2
        core = np.nan_to_num(pixels[:, half_px - 3 : half_px + 4, half_px - 3 : half_px + 4]).reshape(len(pixels), -1)
        peaks_adu = core.max(axis=1)
        # A file may not say that its converter has fewer bits than it. That shows as a flat top at a power of two.
        has_flat_top = (core == peaks_adu[:, None]).sum(axis=1) >= 2
        is_full_scale = has_flat_top & np.isin(peaks_adu, 2 ** np.array([8, 10, 12, 14, 16]) - 1)
        return np.asarray(is_full_scale | (peaks_adu >= _SATURATION_FRACTION * (self._info.saturation_adu or np.inf)))


def _count_step_adu(pixels: Array) -> float:
    """Return the step between counts, which is 16 for 12 bits stored as 16, and 0 for values that are not counts."""
    sample = pixels[:: len(pixels) // 8 + 1]
    sample = sample[np.isfinite(sample)]
    if not len(sample) or (sample != np.round(sample)).any() or np.abs(sample).max() > 2**24:
        return 0.0
    return float(max(np.gcd.reduce((sample - sample.min()).astype(np.int64)), 1))


def _cautious_gain_e_adu(sky_adu: float, noise_adu: float, step_adu: float) -> float:
    """Guess a gain that the file does not state: an electron to a count, unless the sky's noise allows only fewer."""
    by_step = 1 / step_adu if step_adu else max(1.0, 3 / noise_adu)
    return min(by_step, sky_adu / noise_adu**2) if sky_adu > noise_adu else by_step


@kernel
def _subtract_sky(pixels: Array, inner_px: float, period: int) -> tuple[Array, Array, Array, Array]:
    """Take each window's sky off, as the clipped mean of its pixels beyond `inner_px` from the middle.

    With a `period` of 2, each of a mosaic's four lattices has a sky of its own.

    Returns:
        The windows without their sky; and for each its sky, the noise of a pixel, and how many pixels gave them.
    """
    count, size, _ = pixels.shape
    above_sky = pixels.copy()
    skies = np.full(count, np.nan)
    noises = np.full(count, np.nan)
    counts = np.zeros(count)
    values = np.empty(size * size)
    for window in range(count):
        sky_sum = 0.0
        squares = 0.0
        for lattice in range(period * period):
            first_row, first_column = divmod(lattice, period)
            found = 0
            for row in range(first_row, size, period):
                for column in range(first_column, size, period):
                    is_outside = (row - size // 2) ** 2 + (column - size // 2) ** 2 > inner_px**2
                    if is_outside and np.isfinite(pixels[window, row, column]):
                        values[found] = pixels[window, row, column]
                        found += 1
            sky, variance, kept = _clipped_moments(values[:found])
            above_sky[window, first_row::period, first_column::period] -= sky
            sky_sum += sky * kept
            squares += variance * kept
            counts[window] += kept
        skies[window] = sky_sum / counts[window]
        noises[window] = math.sqrt(squares / counts[window])
    return above_sky, skies, noises, counts


@kernel
def _clipped_moments(values: Array) -> tuple[float, float, int]:
    """Return the mean and the variance of `values` without their outliers, and how many are left."""
    mean = 0.0
    limit = np.inf
    variance = np.nan
    kept = 0
    for _ in range(6):
        total = 0.0
        squares = 0.0
        before = kept
        kept = 0
        for value in values:
            if abs(value - mean) <= limit:
                total += value - mean
                squares += (value - mean) ** 2
                kept += 1
        if kept < 8:
            return np.nan, np.nan, kept
        mean += total / kept
        variance = max(squares - total**2 / kept, 0.0) / (kept - 1)
        limit = _SKY_CLIP_SIGMAS * math.sqrt(variance) + 1e-9 * abs(mean)
        if kept == before:
            break
    return mean, variance, kept


@kernel
def _fit_windows(
    above_sky: Array,
    starts_px: Array,
    trails_px: Array,
    stars_px: Array,
    star_fluxes: Array,
    sky_variances: Array,
    sky_counts: Array,
    gain: float,
    sigma_px: float,
    halo_fraction: float,
) -> Array:
    """Measure each window, and return a row of the kernel's columns for it. Positions are within the window."""
    count, size, _ = above_sky.shape
    columns = np.full((count, _LEFT_OVER_VARIANCE + 1), np.nan)
    model = np.empty((size, size))
    starlight = np.empty((size, size))
    for window in range(count):
        starlight[:] = 0
        for star in range(len(star_fluxes)):
            if abs(stars_px[star, window] - starts_px[window]) < size:
                draw_profile(model, stars_px[star, window], 0j, sigma_px, halo_fraction)
                starlight += star_fluxes[star] * model
        light = above_sky[window] - starlight

        centre_px = starts_px[window]
        radius_px = _APERTURE_SIGMAS * sigma_px + abs(trails_px[window]) / 2
        row = columns[window]
        row[_FLUX] = 0.0
        for step in range(_CENTROID_STEPS + 1):
            draw_profile(model, centre_px, trails_px[window], sigma_px, halo_fraction)
            # The weights depend on the flux, so the first estimate is made twice.
            for _ in range(1 if step else 2):
                _weigh(
                    light, starlight, model, centre_px, radius_px, sky_variances[window], sky_counts[window], gain, row
                )
            shift_px, row[_POSITION_VARIANCE] = _centroid_step(light, model, row[_FLUX], sky_variances[window], gain)
            if not row[_FLUX] > _MIN_CENTROID_SNR * math.sqrt(row[_SKY_VARIANCE]) or step == _CENTROID_STEPS:
                break
            centre_px += shift_px * min(1.0, _MAX_CENTROID_STEP_PX / max(abs(shift_px), 1e-9))
            if abs(shift_px) < 0.02:
                break
        row[_X] = centre_px.real
        row[_Y] = centre_px.imag
    return columns


@kernel
def _weigh(
    light: Array,
    starlight: Array,
    model: Array,
    centre_px: complex,
    radius_px: float,
    sky_variance: float,
    sky_count: float,
    gain: float,
    row: Array,
) -> None:
    """Estimate the flux again from the one in `row`, and write it there with its variances.

    With the profile P and the variance V of each pixel, the weights are w = P / V and the flux is sum(w D) / sum(w P).
    Its variance is 1 / sum(w P), plus that of the sky's level times (sum(w) / sum(w P))^2.
    """
    signal_variance = max(row[_FLUX], 0.0) / gain
    weight_sum = weighted_light = weighted_model = weighted_stars = 0.0
    model_sum = model_squares = 0.0
    ring_light = ring_model = ring_count = 0.0
    for y in range(len(light)):
        for x in range(len(light)):
            distance_px2 = (x - centre_px.real) ** 2 + (y - centre_px.imag) ** 2
            if distance_px2 > radius_px**2 or not np.isfinite(light[y, x]):
                continue
            weight = model[y, x] / (sky_variance + signal_variance * model[y, x] + starlight[y, x] / gain)
            weight_sum += weight
            weighted_light += weight * light[y, x]
            weighted_model += weight * model[y, x]
            weighted_stars += weight * starlight[y, x]
            model_sum += model[y, x]
            model_squares += model[y, x] ** 2
            if distance_px2 > (radius_px / 2) ** 2:
                ring_light += light[y, x]
                ring_model += model[y, x]
                ring_count += 1
    if not model_sum > _MIN_LIGHT_FRACTION:
        row[_FLUX] = np.nan
        return
    row[_FLUX] = weighted_light / weighted_model
    row[_VARIANCE] = 1 / weighted_model + sky_variance / sky_count * (weight_sum / weighted_model) ** 2
    row[_SKY_VARIANCE] = sky_variance * (1 / model_squares + (model_sum / model_squares) ** 2 / sky_count)
    row[_STARLIGHT] = weighted_stars / weighted_model
    row[_LEFT_OVER] = ring_light - row[_FLUX] * ring_model
    row[_LEFT_OVER_VARIANCE] = sky_variance * ring_count * (1 + ring_count / sky_count)


@kernel
def _centroid_step(light: Array, model: Array, flux: float, sky_variance: float, gain: float) -> tuple[complex, float]:
    """Return the Gauss-Newton step of a source's position, and the variance of that position on each axis."""
    normal_x = normal_y = right_x = right_y = 0.0
    for y in range(1, len(light) - 1):
        for x in range(1, len(light) - 1):
            if np.isfinite(light[y, x]):
                # Moving the source one way changes a pixel as moving the pixel the other way does.
                slope_x = flux * (model[y, x - 1] - model[y, x + 1]) / 2
                slope_y = flux * (model[y - 1, x] - model[y + 1, x]) / 2
                weight = 1 / (sky_variance + max(flux, 0.0) * model[y, x] / gain)
                residual = light[y, x] - flux * model[y, x]
                normal_x += weight * slope_x**2
                normal_y += weight * slope_y**2
                right_x += weight * slope_x * residual
                right_y += weight * slope_y * residual
    return complex(right_x / normal_x, right_y / normal_y), (1 / normal_x + 1 / normal_y) / 2
