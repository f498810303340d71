"""The shape that most of a frame's bright sources share: its stars', whether round or trailed."""

import numpy as np
import sep

from pipeline.detect.scene import Scene
from pipeline.detect.sources import StarShape, nearest_pixels
from pipeline.detect.trail_model import TrailFits, fit_trails
from skymodel.arrays import Array

DEFAULT_SHAPE = StarShape(1.5)
_SAMPLE_SIDE_PX = 1100
_ENOUGH = 8
_VOTERS = 16
_MIN_SNR = 10.0
_MIN_SIGMA_PX = 0.42


def find_star_shape(scene: Scene) -> StarShape:
    """Looks at the middle of a large frame first, and at all of it if that holds too little."""
    positions_px, sigma_px, trails_px = _bright_blobs(scene, _SAMPLE_SIDE_PX)
    if len(positions_px) < _ENOUGH and max(scene.residual.shape) > _SAMPLE_SIDE_PX:
        positions_px, sigma_px, trails_px = _bright_blobs(scene, 4 * _SAMPLE_SIDE_PX)
    return agreed_shape(scene, positions_px, sigma_px, trails_px) or DEFAULT_SHAPE


def agreed_shape(
    scene: Scene, positions_px: Array, sigma_px: Array | float, trails_px: Array | complex, quorum: int = 1
) -> StarShape | None:
    """Fit each source freely, and take the median of the largest group that agree."""
    fits = fit_trails(scene, positions_px, sigma_px, trails_px, free_shape=True)
    good = fits.converged & (fits.sigma_px > _MIN_SIGMA_PX) & (fits.snr > _MIN_SNR) & _is_filled(scene, fits)
    if not good.any():
        return None
    sigmas_px = fits.sigma_px[good]
    trails = fits.trails_px[good]
    apart_px = np.minimum(np.abs(trails[:, None] - trails), np.abs(trails[:, None] + trails))
    agree = apart_px < 2 * np.median(sigmas_px) + 0.1 * np.abs(trails)
    leader = int(agree.sum(axis=1).argmax())
    group = agree[leader]
    if group.sum() < quorum:
        return None
    aligned = trails[group] * np.where((trails[group] * trails[leader].conjugate()).real < 0, -1, 1)
    shape = StarShape(float(np.median(sigmas_px[group])), complex(np.median(aligned.real), np.median(aligned.imag)))
    if shape.is_trailed and group.sum() >= 2:
        return shape
    # A slight stretch is the optics' or the wind's; a round Gaussian of the same area stands for it.
    stretch_px = 0.0 if shape.is_trailed else float(np.median(np.abs(trails[group])))
    return StarShape(float(np.sqrt(shape.sigma_px * np.sqrt(shape.sigma_px**2 + stretch_px**2 / 12))))


def _is_filled(scene: Scene, fits: TrailFits) -> Array:
    """A long trail can be fitted through one round star, or two; a real one is lit all along."""
    ridges = nearest_pixels(
        scene.residual, fits.positions_px[:, None] + np.linspace(-0.4, 0.4, 40) * fits.trails_px[:, None]
    )
    fifths = ridges.reshape(-1, 5, 8).mean(axis=2)
    return np.asarray((np.abs(fits.trails_px) < 5 * fits.sigma_px) | (fifths.min(axis=1) > 0.2 * fifths.max(axis=1)))


def _bright_blobs(scene: Scene, side_px: int) -> tuple[Array, Array, Array]:
    """Centres, widths and trail vectors from second moments, for whole and preferably unsaturated blobs."""
    top, left = (max(size - side_px, 0) // 2 for size in scene.residual.shape)
    sample = np.ascontiguousarray(scene.residual[top : top + side_px, left : left + side_px])
    sep.set_extract_pixstack(max(sample.size, sep.get_extract_pixstack()))
    blobs = sep.extract(sample, 1.3 * scene.noise, minarea=6, deblend_nthresh=1, deblend_cont=1.0, clean=False)
    is_whole = (blobs["xmin"] > 0) & (blobs["ymin"] > 0)
    is_whole &= (blobs["xmax"] < sample.shape[1] - 1) & (blobs["ymax"] < sample.shape[0] - 1)
    blobs = blobs[is_whole & (blobs["flux"] > _MIN_SNR * scene.noise * np.sqrt(blobs["npix"]))]
    is_saturated = scene.is_saturated(blobs["xpeak"] + left + 1j * (blobs["ypeak"] + top))
    blobs = blobs[np.lexsort((-blobs["flux"], is_saturated))[:_VOTERS]]
    sigma_px = np.clip(blobs["b"], 0.6, 8.0).astype(float)
    length_px = np.maximum(np.sqrt(12 * np.abs(blobs["a"] ** 2 - blobs["b"] ** 2)), sigma_px)
    return (
        blobs["x"] + left + 1j * (blobs["y"] + top),
        sigma_px,
        length_px * np.exp(1j * blobs["theta"].astype(float)),
    )
