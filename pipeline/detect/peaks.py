"""Point-source detection: a Gaussian matched filter, its peaks, and their windowed centroids and shapes."""

import math
from dataclasses import dataclass, fields

import numpy as np

from pipeline.detect.pixel_passes import convolve, local_maxima
from pipeline.detect.scene import Scene
from pipeline.detect.sources import nearest_pixels
from skymodel.arrays import Array, kernel

# The detection threshold is low enough for noise to pass it, since a faint point can be confirmed by other frames.
PEAK_SNR = 4.0
# This bounds the time spent on a crowded field. The faintest peaks are dropped.
_MAX_PEAKS = 20000
# The filter is cut off where the Gaussian has fallen to 2 % of its peak.
_FILTER_RADIUS_SIGMAS = 2.8
# The filter's noise is measured on about this many pixels, which is quick and good to a percent or two.
_NOISE_SAMPLES = 20000
# A Gaussian is 1.5 and 0.5 sigma below its mean at these percentiles. Stars hardly touch that side of the median.
_ONE_SIGMA_APART_PERCENTILES = (6.68, 30.85)
# The measured noise is not believed below this fraction of what white noise would give.
_MIN_NOISE_EXCESS = 0.7
# Noise alone makes a peak that counts as certain once in this many frames.
_FRAMES_PER_FALSE_PEAK = 1000
# A centroid stops after this many iterations, or once it moves by less than the tolerance.
_MAX_CENTROID_ITERATIONS = 12
_CENTROID_TOLERANCE_PX = 0.002
# Each iteration's move is limited, because noise can make the windowed flux that divides it nearly zero.
_MAX_CENTROID_STEP_PX = 0.7

# The layout of a row of `_windowed_moments`.
_X, _Y, _FLUX, _XX, _YY, _XY = range(6)


@dataclass(frozen=True)
class MatchedFilterMap:
    """A frame filtered with its own PSF, which is the best linear detector of a point source in white noise.

    Attributes:
        scene: The frame before filtering.
        sigma_px: The Gaussian width of the filter.
        flux_adu: The least-squares flux of a point source centred on each pixel, shape (height, width).
        noise_gain: The noise of that flux over the noise of one pixel. It is measured, so it holds for correlated
            noise too.
        noise_excess: The ratio of `noise_gain` to what white noise would give.
    """

    scene: Scene
    sigma_px: float
    flux_adu: Array
    noise_gain: float
    noise_excess: float

    def flux_at(self, positions_px: Array) -> Array:
        """Return the filtered flux, in ADU, at the pixel nearest to each position (x + iy)."""
        return nearest_pixels(self.flux_adu, positions_px)

    def noise_at(self, positions_px: Array) -> Array:
        """Return the one-sigma noise of the filtered flux, in ADU, at each position (x + iy)."""
        return self.noise_gain * self.scene.noise_at(positions_px)

    @property
    def certain_snr(self) -> float:
        """The SNR that noise alone reaches in one frame of 1,000.

        White noise smoothed by a Gaussian of width s has t exp(-t^2 / 2) / ((2 pi)^1.5 2 s^2) peaks per pixel above
        a high threshold t. This is solved for t, with the leading factor t taken as 6.
        """
        peak_count_scale = self.flux_adu.size / ((2 * math.pi) ** 1.5 * 2 * self.sigma_px**2)
        return math.sqrt(2 * math.log(_FRAMES_PER_FALSE_PEAK * 6 * peak_count_scale))


@dataclass(frozen=True)
class Peaks:
    """A table of centroided peaks of the matched filter. Every array has shape (n,), and indexing selects rows.

    Attributes:
        positions_px: Centroids, x + iy.
        flux_adu: The fluxes that point sources there would have.
        snr: Signal-to-noise ratios against the sky's noise.
        position_sigma_px: The one-sigma error of each centroid on each axis.
        relative_size: The trace of the windowed second moments, scaled to be 1 for the frame's PSF.
        ellipticity: A complex number whose argument is twice the angle of the long axis. Its modulus is 0 for a round
            source, and 1 on a ridge as wide as the PSF.
    """

    positions_px: Array
    flux_adu: Array
    snr: Array
    position_sigma_px: Array
    relative_size: Array
    ellipticity: Array

    def __len__(self) -> int:
        return len(self.snr)

    def __getitem__(self, rows: Array) -> "Peaks":
        return Peaks(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def is_too_sharp(self) -> Array:
        """Whether each is narrower than light can be after the optics: a cosmic ray, a hot cluster or a bad column."""
        minor_axis_size = self.relative_size - np.abs(self.ellipticity) / 2
        # The limit relaxes for a faint peak, whose moments are noisy.
        return np.asarray(minor_axis_size < 0.62 - 2.5 / self.snr)


def matched_filter(scene: Scene, sigma_px: float) -> MatchedFilterMap:
    """Filter a sky-subtracted frame with a Gaussian PSF of width `sigma_px`, and measure the result's noise."""
    radius_px = max(round(_FILTER_RADIUS_SIGMAS * sigma_px), 2)
    profile = np.exp(-0.5 * (np.arange(-radius_px, radius_px + 1) / sigma_px) ** 2)
    profile /= math.sqrt(2 * math.pi) * sigma_px
    # For a PSF p, the least-squares flux is sum(p * image) / sum(p^2). Both sums separate into rows and columns.
    flux_adu = convolve(scene.residual, profile / (profile @ profile))
    white_gain = 1 / float(profile @ profile)

    stride = max(1, int(math.sqrt(scene.coarse_noise.size / _NOISE_SAMPLES)))
    stride_px = stride * scene.step_px
    sample = flux_adu[::stride_px, ::stride_px] / scene.coarse_noise[::stride, ::stride]
    sample = sample[sample != 0]  # an exact zero is a region with no data
    measured_gain = float(np.diff(np.percentile(sample, _ONE_SIGMA_APART_PERCENTILES))[0]) if len(sample) else 0.0
    noise_gain = max(measured_gain, _MIN_NOISE_EXCESS * white_gain)
    return MatchedFilterMap(scene, sigma_px, flux_adu, noise_gain, noise_gain / white_gain)


def peak_positions(filtered: MatchedFilterMap) -> tuple[Array, Array]:
    """Find the local maxima of the matched filter that are above `PEAK_SNR`.

    Returns:
        Their pixels, x + iy, and their signal-to-noise ratios, each of shape (n,) and in order of falling SNR.
    """
    # The pass over all pixels uses one low threshold; the local noise is looked up only for what passes it.
    lowest_noise = filtered.noise_gain * float(filtered.scene.coarse_noise[::8, ::8].min())
    positions_px = local_maxima(filtered.flux_adu, PEAK_SNR * lowest_noise)
    snr = filtered.flux_at(positions_px) / filtered.noise_at(positions_px)
    count = min(int((snr > PEAK_SNR).sum()), _MAX_PEAKS)
    order = np.argsort(-snr)[:count]
    return positions_px[order], snr[order]


def measure_peaks(filtered: MatchedFilterMap, positions_px: Array) -> Peaks:
    """Centroid peaks with a Gaussian window, which gives the maximum-likelihood position under sky noise.

    Args:
        filtered: The filtered frame, whose width is also the window's.
        positions_px: Where to start each centroid, x + iy, shape (n,).
    """
    scene = filtered.scene
    sigma_px = filtered.sigma_px
    x, y, flux_adu, xx, yy, xy = _windowed_moments(scene.residual, positions_px, sigma_px).T
    centroids_px = x + 1j * y
    relative_size = (xx + yy) / sigma_px**2
    ellipticity = 2 * (xx - yy + 2j * xy) / sigma_px**2

    # A window narrower than a pixel can settle where it makes noise look better than the filter saw it.
    credible_flux_adu = np.minimum(flux_adu, 1.12 * filtered.flux_at(centroids_px))
    snr = np.maximum(credible_flux_adu / filtered.noise_at(positions_px), 1e-3)

    # The centroid's variance, in units of sigma^2, is 2 / snr^2 from the sky and 32 / 27 per electron from the source.
    variance = 2 / snr**2 + 32 / 27 / np.maximum(flux_adu * scene.gain_e_adu, 1.0)
    # A source wider than the window constrains it less. At low SNR the size is too noisy, and is drawn toward 1.
    credible_size = 1 + (relative_size - 1) * snr**2 / (snr**2 + 100)
    inflation = 1 / np.clip(2 - credible_size, 0.3, 1.0)
    return Peaks(centroids_px, flux_adu, snr, sigma_px * np.sqrt(variance) * inflation, relative_size, ellipticity)


@kernel
def _windowed_moments(image: Array, starts_px: Array, sigma_px: float) -> Array:
    """Iterate a Gaussian-windowed centroid from each start, and return rows of x, y, flux, xx, yy and xy.

    `sep.winpos` iterates in the same way, but returns neither the flux nor the second moments.
    """
    moments = np.zeros((len(starts_px), 6))
    radius = int(3.5 * sigma_px) + 1
    column_weights = np.empty(2 * radius + 1)
    for index in range(len(starts_px)):
        x = starts_px[index].real
        y = starts_px[index].imag
        moments[index, _X] = x
        moments[index, _Y] = y
        left = max(round(x) - radius, 0)
        top = max(round(y) - radius, 0)
        right = min(round(x) + radius + 1, image.shape[1])
        bottom = min(round(y) + radius + 1, image.shape[0])
        for _ in range(_MAX_CENTROID_ITERATIONS):
            for column in range(left, right):
                column_weights[column - left] = math.exp(-0.5 * ((column - x) / sigma_px) ** 2)
            total = sum_x = sum_y = sum_xx = sum_yy = sum_xy = 0.0
            for row in range(top, bottom):
                row_weight = math.exp(-0.5 * ((row - y) / sigma_px) ** 2)
                for column in range(left, right):
                    windowed = row_weight * column_weights[column - left] * image[row, column]
                    total += windowed
                    sum_x += windowed * (column - x)
                    sum_y += windowed * (row - y)
                    sum_xx += windowed * (column - x) ** 2
                    sum_yy += windowed * (row - y) ** 2
                    sum_xy += windowed * (column - x) * (row - y)
            if total <= 0:
                break

            # A window as wide as the source shows half of its offset, and holds half of its flux.
            shift_x = min(max(2 * sum_x / total, -_MAX_CENTROID_STEP_PX), _MAX_CENTROID_STEP_PX)
            shift_y = min(max(2 * sum_y / total, -_MAX_CENTROID_STEP_PX), _MAX_CENTROID_STEP_PX)
            x += shift_x
            y += shift_y
            moments[index, _X] = x
            moments[index, _Y] = y
            moments[index, _FLUX] = 2 * total
            moments[index, _XX] = sum_xx / total
            moments[index, _YY] = sum_yy / total
            moments[index, _XY] = sum_xy / total

            has_converged = abs(shift_x) + abs(shift_y) < _CENTROID_TOLERANCE_PX
            if has_converged or abs(complex(x, y) - starts_px[index]) > 2 * sigma_px:
                break
    return moments
