"""The matched filter for a point, its peaks, and their centroids and shapes."""

import math
from dataclasses import dataclass, fields

import numpy as np

from pipeline.detect.pixel_passes import convolve, local_maxima
from pipeline.detect.scene import Scene
from pipeline.detect.sources import nearest_pixels
from skymodel.arrays import Array, kernel

PEAK_SNR = 4.0
_MOST_PEAKS = 20000
_CENTROID_STEPS = 12


@dataclass(frozen=True)
class PointMap:
    """`flux_adu` is the flux that a point at each pixel would have, and `noise_gain` its noise over a pixel's.

    The gain is measured, so it holds for correlated noise too; `excess` is how far above white noise it is.
    """

    scene: Scene
    sigma_px: float
    flux_adu: Array
    noise_gain: float
    excess: float

    def noise_at(self, positions_px: Array) -> Array:
        return self.noise_gain * self.scene.noise_at(positions_px)

    def at(self, positions_px: Array) -> Array:
        return nearest_pixels(self.flux_adu, positions_px)

    @property
    def certain_snr(self) -> float:
        """The height that noise alone reaches in one frame of 1,000, by the density of a Gaussian field's peaks."""
        peaks_per_unit = self.flux_adu.size / ((2 * math.pi) ** 1.5 * 2 * self.sigma_px**2)
        return math.sqrt(2 * math.log(1000 * 6 * peaks_per_unit))


@dataclass(frozen=True)
class Peaks:
    """`size` is 1 for the frame's own point. `stretch`, at twice the angle, is 0 for it and 1 on a ridge."""

    positions_px: Array
    flux_adu: Array
    snr: Array
    position_sigma_px: Array
    size: Array
    stretch: Array

    def __len__(self) -> int:
        return len(self.snr)

    def __getitem__(self, which: Array) -> "Peaks":
        return Peaks(*(getattr(self, field.name)[which] for field in fields(self)))

    @property
    def is_too_sharp(self) -> Array:
        """Narrower than light can be after the optics: a cosmic ray, a hot cluster or a bad column."""
        return np.asarray(self.size - np.abs(self.stretch) / 2 < 0.62 - 2.5 / self.snr)


def point_map(scene: Scene, sigma_px: float) -> PointMap:
    reach_px = max(round(2.8 * sigma_px), 2)
    profile = np.exp(-0.5 * (np.arange(-reach_px, reach_px + 1) / sigma_px) ** 2)
    profile /= math.sqrt(2 * math.pi) * sigma_px
    flux_adu = convolve(scene.residual, profile / (profile @ profile))
    stride = max(1, int(math.sqrt(scene.coarse_noise.size / 20000)))
    in_pixel_noise = flux_adu[:: stride * scene.step, :: stride * scene.step] / scene.coarse_noise[::stride, ::stride]
    in_pixel_noise = in_pixel_noise[in_pixel_noise != 0]
    white_gain = 1 / float(profile @ profile)
    # From the side below the median, which the stars leave alone.
    measured_gain = float(np.diff(np.percentile(in_pixel_noise, [6.68, 30.85]))[0]) if len(in_pixel_noise) else 0.0
    noise_gain = max(measured_gain, 0.7 * white_gain)
    return PointMap(scene, sigma_px, flux_adu, noise_gain, noise_gain / white_gain)


def peak_positions(points: PointMap) -> tuple[Array, Array]:
    """The pixels of local maxima above `PEAK_SNR`, highest first, and their signal-to-noise ratios."""
    lowest_noise = points.noise_gain * float(points.scene.coarse_noise[::8, ::8].min())
    positions_px = local_maxima(points.flux_adu, PEAK_SNR * lowest_noise)
    snr = points.at(positions_px) / points.noise_at(positions_px)
    order = np.argsort(-snr)[: min(int((snr > PEAK_SNR).sum()), _MOST_PEAKS)]
    return positions_px[order], snr[order]


def measure_peaks(points: PointMap, positions_px: Array) -> Peaks:
    """Centroid with a Gaussian window, which is the maximum-likelihood position under sky noise."""
    scene = points.scene
    sigma_px = points.sigma_px
    x, y, flux_adu, xx, yy, xy = _windowed_moments(scene.residual, positions_px, sigma_px).T
    # A window narrower than a pixel can settle where it makes noise look better than the filter saw it.
    snr = np.maximum(np.minimum(flux_adu, 1.12 * points.at(x + 1j * y)) / points.noise_at(positions_px), 1e-3)
    size = (xx + yy) / sigma_px**2
    stretch = 2 * (xx - yy + 2j * xy) / sigma_px**2
    # The window's variance: 2 / snr^2 from the sky and 32 / 27 per electron from the source, in sigma^2.
    variance = 2 / snr**2 + 32 / 27 / np.maximum(flux_adu * scene.gain_e_adu, 1.0)
    # A source wider than the window pulls on it less firmly; at low snr its width is too noisy to go by.
    widening = 1 / np.clip(2 - (1 + (size - 1) * snr**2 / (snr**2 + 100)), 0.3, 1.0)
    return Peaks(x + 1j * y, flux_adu, snr, sigma_px * np.sqrt(variance) * widening, size, stretch)


@kernel
def _windowed_moments(image: Array, starts_px: Array, sigma_px: float) -> Array:
    """Rows of x, y, flux, and the windowed second moments xx, yy and xy."""
    out = np.zeros((len(starts_px), 6))
    reach = int(3.5 * sigma_px) + 1
    column_weights = np.empty(2 * reach + 1)
    for index in range(len(starts_px)):
        x = starts_px[index].real
        y = starts_px[index].imag
        out[index, 0], out[index, 1] = x, y
        left = max(round(x) - reach, 0)
        top = max(round(y) - reach, 0)
        right = min(round(x) + reach + 1, image.shape[1])
        bottom = min(round(y) + reach + 1, image.shape[0])
        for _ in range(_CENTROID_STEPS):
            for column in range(left, right):
                column_weights[column - left] = math.exp(-0.5 * ((column - x) / sigma_px) ** 2)
            total = sum_x = sum_y = sum_xx = sum_yy = sum_xy = 0.0
            for row in range(top, bottom):
                row_weight = math.exp(-0.5 * ((row - y) / sigma_px) ** 2)
                for column in range(left, right):
                    light = row_weight * column_weights[column - left] * image[row, column]
                    total += light
                    sum_x = sum_x + light * (column - x)
                    sum_y = sum_y + light * (row - y)
                    sum_xx = sum_xx + light * (column - x) ** 2
                    sum_yy = sum_yy + light * (row - y) ** 2
                    sum_xy += light * (column - x) * (row - y)
            if total <= 0:
                break
            shift_x = min(max(2 * sum_x / total, -0.7), 0.7)
            shift_y = min(max(2 * sum_y / total, -0.7), 0.7)
            x = x + shift_x
            y = y + shift_y
            out[index, 0], out[index, 1], out[index, 2] = x, y, 2 * total
            out[index, 3], out[index, 4], out[index, 5] = sum_xx / total, sum_yy / total, sum_xy / total
            if abs(shift_x) + abs(shift_y) < 0.002 or abs(complex(x, y) - starts_px[index]) > 2 * sigma_px:
                break
    return out
