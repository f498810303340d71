"""A frame with its sky, banding and hot pixels taken out, and its noise measured."""

import math
from dataclasses import dataclass

import numpy as np
import sep

from pipeline.detect.pixel_passes import convolve, level_and_mend, subtract_sky
from pipeline.detect.sources import nearest_pixels
from pipeline.frames.buffers import empty_image
from pipeline.frames.frame import Frame
from skymodel.arrays import Array, robust_sigma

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

    def noise_at(self, positions_px: Array | complex) -> Array:
        return nearest_pixels(self.coarse_noise, np.asarray(positions_px) / self.step).astype(float)

    def is_saturated(self, positions_px: Array, trail_px: complex = 0j) -> Array:
        """For each source, whether any pixel along its ridge is at the sensor's ceiling."""
        along_px = np.linspace(-0.5, 0.5, int(abs(trail_px)) + 1) * trail_px
        offsets_px = (along_px[:, None] + np.array([0, 1, -1, 1j, -1j])).ravel()
        return np.asarray(
            (nearest_pixels(self.raw, positions_px[:, None] + offsets_px) >= self.saturation_adu).any(axis=1)
        )


def prepare_scene(frame: Frame, calibrated: Array) -> Scene:
    info = frame.info
    pixels = _without_padding(calibrated)
    known = frame.pixels if pixels is calibrated else np.where(np.isnan(pixels), pixels, frame.pixels)
    pixels = _without_colour_offsets(pixels) if info.is_bayer else pixels
    step = 1 if min(pixels.shape) < 256 else 2 if pixels.size < 1e6 else 3 if pixels.size < 3e6 else 5
    sky, noise = _sky_and_noise(pixels, step)
    typical_noise = float(np.median(noise[::16, ::16]))
    residual = empty_image(pixels.shape)
    sums, counts = subtract_sky(pixels, sky, step, np.float32(_INLIER_SIGMAS * typical_noise), residual)
    offsets = _band_offsets(residual, sums, counts, typical_noise)
    level_and_mend(residual, offsets, np.float32(_SPIKE_SIGMAS * typical_noise), np.float32(typical_noise))
    if info.is_bayer:
        # This filter gives (R + 2G + B) / 4 at every pixel, whichever colour that pixel has.
        residual = convolve(residual, np.array([0.25, 0.5, 0.25]))
    saturation_adu = _SATURATION_MARGIN * (info.saturation_adu or _apparent_ceiling_adu(frame.pixels))
    # With no gain stated, it is at most what makes the sky's shot noise all of the noise.
    sky_adu = float(np.median(sky[::16, ::16]))
    gain_e_adu = info.gain_e_adu or (min(sky_adu / typical_noise**2, 1.0) if sky_adu > typical_noise else 1.0)
    if not info.gain_e_adu and typical_noise < 0.1:
        gain_e_adu = 10 / typical_noise  # pixels scaled to 0..1
    return Scene(residual, noise, step, known, saturation_adu, gain_e_adu)


def _without_padding(pixels: Array) -> Array:
    """Programs that align or crop frames fill the gaps with zeros, which are far below any sky."""
    sample = pixels[:: len(pixels) // 60 + 1, :: pixels.shape[1] // 60 + 1]
    lit = sample[np.isfinite(sample) & (sample != 0)]
    if (sample == 0).mean() < 0.005 or len(lit) < 100 or np.median(lit) < 5 * robust_sigma(lit):
        return pixels
    return np.where(pixels == 0, np.float32(np.nan), pixels)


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
    model = sep.Background(sample, mask=mask, bw=_MESH_SAMPLES, bh=_MESH_SAMPLES)
    sky = model.back()
    # A gradient across a mesh counts as noise there, so under a steep sky the noise is measured again without it.
    if np.ptp(sky[::8, ::8]) > model.globalrms:
        model = sep.Background(sample - sky, mask=mask, bw=_MESH_SAMPLES, bh=_MESH_SAMPLES)
    floor = max(0.5 * model.globalrms, 1e-6 * abs(float(sky[0, 0])), 1e-12)
    return sky, np.fmax(model.rms(), np.float32(floor))


def _apparent_ceiling_adu(pixels: Array) -> float:
    """A converter's limit shows as several pixels sharing the highest value, or as a value just below 2^n."""
    row_highs = np.fmax.reduce(pixels, axis=1)
    highest = float(np.fmax.reduce(row_highs))
    if not 0 < highest < math.inf:
        return math.inf
    is_full_scale = highest > 4000 and 0.995 < highest / 2 ** math.ceil(math.log2(highest)) <= 1
    return highest if is_full_scale or np.count_nonzero(pixels[row_highs == highest] == highest) >= 4 else math.inf


def _band_offsets(residual: Array, sums: Array, counts: Array, noise: float) -> Array:
    """Bad columns and read-out banding. Bright pixels are left out of each line's mean, so streaks survive."""
    height, width = residual.shape
    offsets = sums / np.maximum(counts, 1)
    offsets[np.abs(offsets) * np.sqrt(counts) < _BAND_SIGMAS * noise] = 0
    # Where few pixels are near zero, the line is offset by more than the inlier limit.
    for line in np.flatnonzero(counts < 0.6 * np.repeat([height, width], [width, height])):
        values = residual[:, line] if line < width else residual[line - width]
        offsets[line] = np.median(values[np.isfinite(values)]) if np.isfinite(values).any() else 0
    return offsets.astype(np.float32)
