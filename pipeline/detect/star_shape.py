"""The frame's PSF and star trail, taken as the shape that most of its bright sources share.

Source Extractor's segmentation (`sep`) supplies bright blobs, each is fitted with a free shape, and the largest group
that agree gives the answer. A satellite, a galaxy or a cosmic ray is outvoted.
"""

import numpy as np
import sep

from pipeline.detect.scene import Scene
from pipeline.detect.sources import StarShape, nearest_pixels
from pipeline.detect.trail_model import TrailFits, fit_trails
from skymodel.arrays import Array

# This stands in when a frame has no source that can be fitted.
DEFAULT_SHAPE = StarShape(1.5)
# Segmentation is slow, so it first covers only a central square of this side, and a larger one if that has too few.
_SAMPLE_SIDE_PX = 1100
_ENOUGH_BLOBS = 8
# Only the brightest blobs are fitted, since a fit with a free shape is costly.
_MAX_BLOBS = 16
# A fainter source says too little about its shape.
_MIN_SNR = 10.0
# A source with a FWHM below about one pixel is a hot pixel or a cosmic ray.
_MIN_SIGMA_PX = 0.42
# The direction of one short trail is good to about this.
_IN_LINE_RAD = 0.02


def find_star_shape(scene: Scene) -> StarShape:
    """Measure the stars' shape from the middle of a frame, or from more of it if the middle holds too few."""
    positions_px, sigma_px, trails_px = _bright_blobs(scene, _SAMPLE_SIDE_PX)
    if len(positions_px) < _ENOUGH_BLOBS and max(scene.residual.shape) > _SAMPLE_SIDE_PX:
        positions_px, sigma_px, trails_px = _bright_blobs(scene, 4 * _SAMPLE_SIDE_PX)
    return consensus_shape(scene, positions_px, sigma_px, trails_px) or DEFAULT_SHAPE


def consensus_shape(
    scene: Scene, positions_px: Array, sigma_px: Array | float, trails_px: Array | complex, quorum: int = 1
) -> StarShape | None:
    """Fit each source with a free shape, and take the median of the largest group whose trails agree.

    Args:
        scene: The sky-subtracted frame.
        positions_px: The sources' initial positions, x + iy, shape (n,).
        sigma_px: The initial PSF width, for all sources or for each.
        trails_px: The initial trail vector, for all sources or for each.
        quorum: How many sources must agree.

    Returns:
        The shape, or None if too few fits succeed and agree.
    """
    fits = fit_trails(scene, positions_px, sigma_px, trails_px, free_shape=True)
    is_good = fits.converged & (fits.sigma_px > _MIN_SIGMA_PX) & (fits.snr > _MIN_SNR) & _is_lit_throughout(scene, fits)
    if not is_good.any():
        return None
    widths_px = fits.sigma_px[is_good]
    vectors_px = fits.trails_px[is_good]

    # A trail vector has no sign, so each pair is compared both ways round.
    difference_px = np.minimum(np.abs(vectors_px[:, None] - vectors_px), np.abs(vectors_px[:, None] + vectors_px))
    agrees = difference_px < 2 * np.median(widths_px) + 0.1 * np.abs(vectors_px)
    # The dashes of a blinking streak agree too, but lie on one line, and so do not vote for each other.
    apart_px = (fits.positions_px[is_good][:, None] - fits.positions_px[is_good]) * np.exp(-1j * np.angle(vectors_px))
    is_in_line = np.abs(apart_px.imag) < 2 * widths_px + _IN_LINE_RAD * np.abs(apart_px.real)
    agrees &= ~(is_in_line & (np.abs(vectors_px) > 5 * widths_px)) | np.eye(len(vectors_px), dtype=bool)
    leader = int(agrees.sum(axis=1).argmax())
    in_group = agrees[leader]
    if in_group.sum() < quorum:
        return None

    is_reversed = (vectors_px[in_group] * vectors_px[leader].conjugate()).real < 0
    aligned_px = vectors_px[in_group] * np.where(is_reversed, -1, 1)
    trail_px = complex(np.median(aligned_px.real), np.median(aligned_px.imag))
    shape = StarShape(float(np.median(widths_px[in_group])), trail_px)
    if shape.is_trailed and in_group.sum() >= 2:
        return shape

    # A slight elongation is the optics' or the wind's, and a round Gaussian of the same area stands for it. A trail
    # of length L adds L^2 / 12 to the variance along it.
    elongation_px = 0.0 if shape.is_trailed else float(np.median(np.abs(vectors_px[in_group])))
    major_sigma_px = np.sqrt(shape.sigma_px**2 + elongation_px**2 / 12)
    return StarShape(float(np.sqrt(shape.sigma_px * major_sigma_px)))


def _is_lit_throughout(scene: Scene, fits: TrailFits) -> Array:
    """Say whether each fitted trail is short or has light all along it, unlike one fitted through round stars."""
    samples_px = fits.positions_px[:, None] + np.linspace(-0.4, 0.4, 40) * fits.trails_px[:, None]
    mean_of_each_fifth = nearest_pixels(scene.residual, samples_px).reshape(-1, 5, 8).mean(axis=2)
    is_short = np.abs(fits.trails_px) < 5 * fits.sigma_px
    return np.asarray(is_short | (mean_of_each_fifth.min(axis=1) > 0.2 * mean_of_each_fifth.max(axis=1)))


def _bright_blobs(scene: Scene, side_px: int) -> tuple[Array, Array, Array]:
    """Estimate the centres, widths and trail vectors of bright blobs in a central square, from second moments."""
    top, left = (max(size - side_px, 0) // 2 for size in scene.residual.shape)
    sample = np.ascontiguousarray(scene.residual[top : top + side_px, left : left + side_px])
    sep.set_extract_pixstack(max(sample.size, sep.get_extract_pixstack()))
    # A low threshold and no deblending keep a faint trail in one piece.
    blobs = sep.extract(sample, 1.3 * scene.noise, minarea=6, deblend_nthresh=1, deblend_cont=1.0, clean=False)

    is_whole = (blobs["xmin"] > 0) & (blobs["ymin"] > 0)
    is_whole &= (blobs["xmax"] < sample.shape[1] - 1) & (blobs["ymax"] < sample.shape[0] - 1)
    is_bright = blobs["flux"] > _MIN_SNR * scene.noise * np.sqrt(blobs["npix"])
    blobs = blobs[is_whole & is_bright]
    is_saturated = scene.is_saturated(blobs["xpeak"] + left + 1j * (blobs["ypeak"] + top))
    unsaturated_and_bright_first = np.lexsort((-blobs["flux"], is_saturated))
    blobs = blobs[unsaturated_and_bright_first[:_MAX_BLOBS]]

    # The minor axis b is the PSF's width, and the major axis a has a^2 = b^2 + L^2 / 12.
    centres_px = blobs["x"] + left + 1j * (blobs["y"] + top)
    sigma_px = np.clip(blobs["b"], 0.6, 8.0).astype(float)
    length_px = np.maximum(np.sqrt(12 * np.abs(blobs["a"] ** 2 - blobs["b"] ** 2)), sigma_px)
    return centres_px, sigma_px, length_px * np.exp(1j * blobs["theta"].astype(float))
