"""A frame with its sky, banding and hot pixels taken out, and its noise measured."""

import math
from dataclasses import dataclass

import numpy as np
import sep

from pipeline.frames.frame import Frame
from skymodel.arrays import Array, kernel

_MESH_SAMPLES = 32
_SATURATION_MARGIN = 0.95
_BAND_SIGMAS = 3.0
_INLIER_SIGMAS = 2.5
_SPIKE_SIGMAS = 7.0


@dataclass(frozen=True)
class Scene:
    """`residual` is light above the sky. `coarse_noise` is the noise of every `step`-th pixel."""

    residual: Array
    coarse_noise: Array
    step: int
    raw: Array
    saturation_adu: float
    gain_e_adu: float

    @property
    def noise(self) -> float:
        return float(np.median(self.coarse_noise[::16, ::16]))

    def noise_at(self, x: Array | float, y: Array | float) -> Array:
        rows = np.clip(np.asarray(y) // self.step, 0, self.coarse_noise.shape[0] - 1).astype(int)
        columns = np.clip(np.asarray(x) // self.step, 0, self.coarse_noise.shape[1] - 1).astype(int)
        return np.asarray(self.coarse_noise[rows, columns], float)

    def is_saturated(self, x: Array, y: Array, trail_px: complex = 0j) -> Array:
        """For each source, whether any pixel along its ridge is at the sensor's ceiling."""
        along = np.linspace(-0.5, 0.5, int(abs(trail_px)) + 1) * trail_px
        offsets = (along[:, None] + np.array([0, 1, -1, 1j, -1j])).ravel()
        rows = np.clip(np.rint(y[:, None] + offsets.imag), 0, self.raw.shape[0] - 1).astype(int)
        columns = np.clip(np.rint(x[:, None] + offsets.real), 0, self.raw.shape[1] - 1).astype(int)
        return np.asarray((self.raw[rows, columns] >= self.saturation_adu).any(axis=1))


def prepare_scene(frame: Frame, calibrated: Array) -> Scene:
    info = frame.info
    pixels = _without_colour_offsets(calibrated) if info.is_bayer else calibrated
    # An odd step samples all four lattices of a colour sensor.
    step = 1 if min(pixels.shape) < 256 else 2 if pixels.size < 1e6 else 3 if pixels.size < 3e6 else 5
    sky, noise = _sky_and_noise(pixels, step)
    typical_noise = float(np.median(noise[::16, ::16]))
    residual = np.empty(pixels.shape, np.float32)
    _subtract_coarse(pixels, sky, step, residual)
    _subtract_bands(residual, typical_noise)
    _mend_pixels(residual, np.float32(_SPIKE_SIGMAS * typical_noise), np.float32(typical_noise))
    if info.is_bayer:
        # This filter gives (R + 2G + B) / 4 at every pixel, whichever colour that pixel has.
        residual = convolve(residual, np.array([0.25, 0.5, 0.25]))
    saturation_adu = _SATURATION_MARGIN * (info.saturation_adu or _apparent_ceiling_adu(frame.pixels))
    # With no gain stated, it is at most what makes the sky's shot noise all of the noise.
    sky_adu = float(np.median(sky[::16, ::16]))
    gain_e_adu = info.gain_e_adu or (min(sky_adu / typical_noise**2, 1.0) if sky_adu > typical_noise else 1.0)
    if not info.gain_e_adu and typical_noise < 0.1:
        gain_e_adu = 10 / typical_noise  # pixels scaled to 0..1
    return Scene(residual, noise, step, frame.pixels, saturation_adu, gain_e_adu)


def convolve(image: Array, weights: Array) -> Array:
    """A separable filter of odd length, with zeros beyond the edges."""
    filtered = np.empty_like(image)
    _convolve(image, weights.astype(np.float32), filtered)
    return filtered


def _without_colour_offsets(pixels: Array) -> Array:
    level = pixels.copy()
    lattices = [level[row::2, column::2] for row in (0, 1) for column in (0, 1)]
    medians = np.array([np.nanmedian(lattice[::3, ::3]) for lattice in lattices])
    for lattice, offset in zip(lattices, medians - medians.mean(), strict=True):
        lattice -= offset
    return level


def _sky_and_noise(pixels: Array, step: int) -> tuple[Array, Array]:
    sample = np.array(pixels[::step, ::step], np.float32, order="C")
    missing = ~np.isfinite(sample)
    sample[missing] = 0
    mask = missing if missing.any() and not missing.all() else None
    sky = sep.Background(sample, mask=mask, bw=_MESH_SAMPLES, bh=_MESH_SAMPLES).back()
    # Measured apart from the sky, or a gradient across a mesh would count as noise.
    sample -= sky
    spread = sep.Background(sample, mask=mask, bw=_MESH_SAMPLES, bh=_MESH_SAMPLES)
    floor = max(0.5 * spread.globalrms, 1e-6 * abs(float(sky[0, 0])), 1e-12)
    return sky, np.maximum(np.nan_to_num(spread.rms()), np.float32(floor))


def _apparent_ceiling_adu(pixels: Array) -> float:
    """A converter's limit shows as several pixels sharing the highest value, or as a value just below 2^n."""
    highest = float(np.fmax.reduce(pixels, axis=None))
    if not highest > 0:
        return math.inf
    is_full_scale = highest > 4000 and 0.995 < highest / 2 ** math.ceil(math.log2(highest)) <= 1
    return highest if is_full_scale or np.count_nonzero(pixels == highest) >= 4 else math.inf


def _subtract_bands(residual: Array, noise: float) -> None:
    """Bad columns and read-out banding. Bright pixels are left out of each line's mean, so streaks survive."""
    sums, counts = _line_sums(residual, np.float32(_INLIER_SIGMAS * noise))
    height, width = residual.shape
    is_column = np.arange(width + height) < width
    offsets = sums / np.maximum(counts, 1)
    offsets[np.abs(offsets) * np.sqrt(counts) < _BAND_SIGMAS * noise] = 0
    # Where few pixels are near zero, the line is offset by more than the inlier limit.
    for line in np.flatnonzero(counts < 0.6 * np.where(is_column, height, width)):
        values = residual[:, line] if line < width else residual[line - width]
        offsets[line] = np.median(values[np.isfinite(values)]) if np.isfinite(values).any() else 0
    residual -= offsets[:width].astype(np.float32)
    for row in np.flatnonzero(offsets[width:]):
        residual[row] -= offsets[width + row]


@kernel
def _subtract_coarse(pixels: Array, coarse: Array, step: int, out: Array) -> None:
    sky_row = np.empty(pixels.shape[1], np.float32)
    for row in range(pixels.shape[0]):
        if row % step == 0:
            for cell in range(coarse.shape[1]):
                for column in range(cell * step, min(cell * step + step, len(sky_row))):
                    sky_row[column] = coarse[row // step, cell]
        for column in range(pixels.shape[1]):
            out[row, column] = pixels[row, column] - sky_row[column]


@kernel
def _line_sums(image: Array, limit: float) -> tuple[Array, Array]:
    """Sums and counts of the values within `limit` of zero: for each column, then for each row."""
    height, width = image.shape
    sums, counts = np.zeros(width + height, np.float32), np.zeros(width + height, np.int32)
    per_unit = np.float32(1000 / limit)
    for row in range(height):
        # Integers, because the compiler may not reorder a sum of floats to vectorise it.
        row_total, row_count = np.int32(0), np.int32(0)
        for column in range(width):
            is_inlier = abs(image[row, column]) < limit
            value = image[row, column] if is_inlier else np.float32(0)
            sums[column] += value
            counts[column] += is_inlier
            row_total += np.int32(value * per_unit)
            row_count += is_inlier
        sums[width + row], counts[width + row] = row_total / per_unit, row_count
    return sums, counts


@kernel
def _mend_pixels(image: Array, spike: float, noise: float) -> None:
    """Replace missing pixels, and bright or dark ones that their neighbours know nothing of, by interpolation."""
    height, width = image.shape
    for row in range(height):
        for column in range(width):
            value = image[row, column]
            if abs(value) < spike:
                continue
            total, count = 0.0, 0
            for side in range(4):
                y, x = row + (side == 0) - (side == 1), column + (side == 2) - (side == 3)
                if 0 <= y < height and 0 <= x < width and math.isfinite(image[y, x]):
                    total, count = total + image[y, x], count + 1
            around = total / count if count else 0.0
            if not math.isfinite(value):
                image[row, column] = around if count >= 3 else 0.0
            elif value < 0 or around < 0.06 * value + noise:
                image[row, column] = around if value > 0 or around > 0.5 * value else value


@kernel
def _convolve(image: Array, weights: Array, out: Array) -> None:
    height, width = image.shape
    reach = len(weights) // 2
    padded = np.zeros(width + 2 * reach, np.float32)
    line = padded[reach : reach + width]
    for row in range(height):
        target = out[row]
        for column in range(width):
            line[column] = 0
            target[column] = 0
        for tap in range(max(0, reach - row), min(len(weights), height + reach - row)):
            source, weight = image[row + tap - reach], weights[tap]
            for column in range(width):
                line[column] += weight * source[column]
        for tap in range(len(weights)):
            source, weight = padded[tap : tap + width], weights[tap]
            for column in range(width):
                target[column] += weight * source[column]
