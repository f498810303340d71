"""Background subtraction: a frame without its sky, banding and hot pixels, and with its noise measured.

The sky and noise maps are Source Extractor's (`sep.Background`), made from a subsample of the pixels for speed.
"""

import math
from dataclasses import dataclass

import numpy as np
import sep

from pipeline.detect.banding import banding_offsets
from pipeline.detect.mending import sky_pixels, unclipped
from pipeline.detect.pixel_passes import convolve, level_and_mend, subtract_sky
from pipeline.detect.sources import nearest_pixels
from pipeline.frames.buffers import empty_image
from pipeline.frames.frame import Frame, FrameInfo
from skymodel.arrays import Array

# The side of a background mesh, in subsampled pixels. A finer mesh follows gradients better, but absorbs more light.
_MESH_SAMPLES = 32
# A sensor stops being linear a little before it is full, so pixels count as saturated from this fraction on.
_SATURATION_FRACTION = 0.95
# Only pixels this near to the sky enter the mean of a row or column, so that stars and streaks survive its levelling.
_INLIER_SIGMAS = 2.5
# A pixel this far from the sky is not noise, and is tested for being hot or cold.
_BAD_PIXEL_SIGMAS = 7.0
# A pixel and its four neighbours, as offsets x + iy.
_CROSS_PX = np.array([0, 1, -1, 1j, -1j])


@dataclass(frozen=True)
class Scene:
    """A sky-subtracted frame with its noise model, ready for detection and photometry.

    Attributes:
        residual: The light above the sky in ADU, as float32 of shape (height, width). It holds no NaN.
        coarse_noise: The one-sigma noise of a pixel in ADU, at every `step_px`-th pixel of every `step_px`-th row.
        step_px: The spacing of `coarse_noise`.
        raw: The pixels before calibration, with NaN where there are no data, shape (height, width).
        saturation_adu: The raw value from which a pixel counts as saturated. It is infinite if unknown.
        gain_e_adu: Electrons per ADU, from the header or estimated.
    """

    residual: Array
    coarse_noise: Array
    step_px: int
    raw: Array
    saturation_adu: float
    gain_e_adu: float

    @property
    def noise(self) -> float:
        """The typical one-sigma noise of a pixel, in ADU."""
        return _sampled_median(self.coarse_noise)

    def noise_at(self, positions_px: Array | complex) -> Array:
        """Return the one-sigma noise of a pixel, in ADU, at each position (x + iy)."""
        return nearest_pixels(self.coarse_noise, np.asarray(positions_px) / self.step_px).astype(float)

    def is_saturated(self, positions_px: Array, trail_px: complex = 0j) -> Array:
        """Say, for each source, whether any pixel on or next to its centre line is saturated.

        Args:
            positions_px: The sources' midpoints, x + iy, shape (n,).
            trail_px: The trail vector that they share. Zero is a point.
        """
        along_px = np.linspace(-0.5, 0.5, int(abs(trail_px)) + 1) * trail_px
        offsets_px = (along_px[:, None] + _CROSS_PX).ravel()
        raw_adu = nearest_pixels(self.raw, positions_px[:, None] + offsets_px)
        return np.asarray((raw_adu >= self.saturation_adu).any(axis=1))


def prepare_scene(frame: Frame, calibrated: Array) -> Scene:
    """Subtract a frame's sky and banding, repair its bad pixels, and measure its noise.

    Args:
        frame: The frame as it was read, whose pixels show what is saturated.
        calibrated: Its pixels after any bias, dark and flat correction, shape (height, width). They are not changed.
    """
    info = frame.info
    pixels = sky_pixels(calibrated, info)
    raw = frame.pixels if pixels is calibrated else np.where(np.isnan(pixels), pixels, frame.pixels)
    pixels = unclipped(pixels)
    if info.is_bayer:
        pixels = _without_colour_offsets(pixels)

    step_px = _sampling_step_px(pixels)
    coarse_sky, coarse_noise = _sky_and_noise(pixels, step_px)
    noise = _sampled_median(coarse_noise)
    residual = empty_image(pixels.shape)
    sums, counts = subtract_sky(pixels, coarse_sky, step_px, np.float32(_INLIER_SIGMAS * noise), residual)

    offsets = banding_offsets(residual, sums, counts, noise)
    level_and_mend(residual, offsets, np.float32(_BAD_PIXEL_SIGMAS * noise), np.float32(noise))
    if info.is_bayer:
        # This filter gives (R + 2G + B) / 4 at every pixel, whichever colour that pixel has.
        residual = convolve(residual, np.array([0.25, 0.5, 0.25]))

    saturation_adu = _SATURATION_FRACTION * (info.saturation_adu or _apparent_saturation_adu(frame.pixels))
    gain_e_adu = _gain_e_adu(info, _sampled_median(coarse_sky), noise)
    return Scene(residual, coarse_noise, step_px, raw, saturation_adu, gain_e_adu)


def _sampled_median(smooth_map: Array) -> float:
    return float(np.median(smooth_map[::16, ::16]))


def _sampling_step_px(pixels: Array) -> int:
    """Choose how sparsely to sample the sky. A larger frame can spare more of its pixels."""
    if min(pixels.shape) < 256:
        return 1
    if pixels.size < 1e6:
        return 2
    return 3 if pixels.size < 3e6 else 5


def _gain_e_adu(info: FrameInfo, sky_adu: float, noise_adu: float) -> float:
    """Return the header's gain, or a cautious estimate of it."""
    if info.gain_e_adu:
        return info.gain_e_adu
    if noise_adu < 0.1:
        return 10 / noise_adu  # the pixels are scaled to 0..1, and their noise is taken for ten electrons
    # The gain is at most what makes the sky's shot noise all of the noise.
    return min(sky_adu / noise_adu**2, 1.0) if sky_adu > noise_adu else 1.0


def _without_colour_offsets(pixels: Array) -> Array:
    """Bring the four lattices of a Bayer mosaic to one sky level, so that the pattern does not count as noise."""
    levelled = pixels.copy()
    lattices = [levelled[row::2, column::2] for row in (0, 1) for column in (0, 1)]
    medians = np.array([np.nanmedian(lattice[::3, ::3]) for lattice in lattices])
    for lattice, offset in zip(lattices, medians - medians.mean(), strict=True):
        lattice -= offset
    return levelled


def _sky_and_noise(pixels: Array, step_px: int) -> tuple[Array, Array]:
    """Map the sky level and the noise of a pixel, in ADU, at every `step_px`-th pixel."""
    sample = np.array(pixels[::step_px, ::step_px], np.float32, order="C")
    is_missing = ~np.isfinite(sample)
    sample[is_missing] = 0
    mask = is_missing if is_missing.any() and not is_missing.all() else None
    background = sep.Background(sample, mask=mask, bw=_MESH_SAMPLES, bh=_MESH_SAMPLES)
    sky = background.back()

    # A gradient across a mesh counts as noise there, so under a steep sky the noise is measured again without it.
    if np.ptp(sky[::8, ::8]) > background.globalrms:
        background = sep.Background(sample - sky, mask=mask, bw=_MESH_SAMPLES, bh=_MESH_SAMPLES)
    # A saturated or blank region has no scatter, and would make anything in it significant.
    min_noise = max(0.5 * background.globalrms, 1e-6 * abs(float(sky[0, 0])), 1e-12)
    return sky, np.fmax(background.rms(), np.float32(min_noise))


def _apparent_saturation_adu(pixels: Array) -> float:
    """Infer the saturation level from the pixels, or return infinity if none seems to reach it.

    A converter's limit shows as several pixels sharing the highest value, or as a value just below a power of two.
    """
    row_maxima = np.fmax.reduce(pixels, axis=1)
    highest = float(np.fmax.reduce(row_maxima))
    if not 0 < highest < math.inf:
        return math.inf
    is_full_scale = highest > 4000 and 0.995 < highest / 2 ** math.ceil(math.log2(highest)) <= 1
    if is_full_scale or np.count_nonzero(pixels[row_maxima == highest] == highest) >= 4:
        return highest
    return math.inf
