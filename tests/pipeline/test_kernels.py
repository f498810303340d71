"""Each compiled kernel against a plain statement of the same thing."""

import numpy as np
import pytest
from scipy import ndimage

from pipeline.detect.pixel_passes import convolve, level_and_mend, local_maxima, sheared_box_sums, subtract_sky
from pipeline.detect.radon import line_candidates
from pipeline.detect.scene import Scene
from pipeline.detect.trail_model import fit_trails, subtract_trails
from pipeline.frames.buffers import empty_image

IMAGE = np.random.default_rng(0).normal(size=(67, 93)).astype(np.float32)


def plain_trail(centre_px, flux, sigma_px, trail_px):
    y, x = np.indices(IMAGE.shape)
    spots_px = centre_px + np.linspace(-0.5, 0.5, 801)[1::2] * trail_px
    gaussians = np.exp(-0.5 * np.abs((x + 1j * y)[..., None] - spots_px) ** 2 / sigma_px**2)
    return (flux * gaussians.mean(axis=-1) / (2 * np.pi * sigma_px**2)).astype(np.float32)


@pytest.mark.parametrize("reach", [1, 2, 3, 6])
def test_convolution(reach):
    weights = 1 / (1 + np.arange(-reach, reach + 1.0) ** 2)
    assert convolve(IMAGE, weights) == pytest.approx(
        ndimage.convolve(IMAGE, np.outer(weights, weights), mode="constant"), abs=1e-5
    )


def test_local_maxima():
    is_peak = (ndimage.maximum_filter(IMAGE, 3) == IMAGE) & (IMAGE > 1.5)
    assert local_maxima(IMAGE, 1.5).tolist() == [complex(x + 1, y + 1) for y, x in np.argwhere(is_peak[1:-1, 1:-1])]


def test_sky_subtraction_and_line_sums():
    coarse, out = IMAGE[::3, ::3] / 2, np.empty_like(IMAGE)
    sums, counts = subtract_sky(IMAGE, coarse, 3, np.float32(2), out)
    expected = IMAGE - np.kron(coarse, np.ones((3, 3)))[:67, :93]
    inliers = np.ma.masked_outside(expected, -2, 2)
    assert out == pytest.approx(expected, abs=1e-6)
    assert sums == pytest.approx(np.concatenate([inliers.sum(axis=0), inliers.sum(axis=1)]), abs=0.05)
    assert counts.tolist() == [*inliers.count(axis=0), *inliers.count(axis=1)]


def test_lone_and_missing_pixels_are_mended_and_a_star_is_not():
    star = plain_trail(40.2 + 30.1j, 5000, 0.7, 0j)
    image, offsets = star + IMAGE, np.linspace(0, 1, 160, dtype=np.float32)
    expected = image - offsets[:93] - offsets[93:, None]
    image[[0, 10, 66], [5, 92, 20]] = [900, -300, np.nan]
    level_and_mend(image, offsets, np.float32(7), np.float32(1))
    assert np.count_nonzero(np.abs(image - expected) > 1e-3) == 3
    assert np.abs(image - expected).max() < 4


def test_sheared_sums():
    shifts = np.arange(67) // 3
    sheared = np.array([np.pad(row, (shift, 22 - shift)) for row, shift in zip(IMAGE, shifts, strict=True)])
    expected = np.lib.stride_tricks.sliding_window_view(sheared, 9, axis=0).sum(axis=-1)
    assert sheared_box_sums(IMAGE, shifts, 9) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("trail_px", [20 + 9j, -3 + 30j, 25 + 0j])
def test_the_trail_model_is_a_swept_gaussian_and_its_fit_recovers_one(trail_px):
    image, centre_px = plain_trail(45.3 + 31.6j, 1e5, 1.4, trail_px), np.array([45.3 + 31.6j])
    original = image.copy()
    with subtract_trails(image, np.repeat(centre_px, 2), np.full(2, 5e4), 1.4, trail_px):
        assert np.abs(image).max() < 1e-3 * original.max()
    assert np.array_equal(image, original)
    scene = Scene(image + IMAGE, np.ones_like(IMAGE), 1, image, np.inf, 1e9)
    fit = fit_trails(scene, centre_px + 1 - 0.5j, 1.8, 0.9 * trail_px * np.exp(0.03j), free_shape=True)
    found = (fit.positions_px[0], fit.trails_px[0], fit.sigma_px[0], fit.flux_adu[0] / 1e5)
    assert found == pytest.approx((centre_px[0], trail_px, 1.4, 1), abs=0.01)


@pytest.mark.parametrize("angle_deg", range(5, 180, 28))
def test_the_radon_search_finds_a_line_at_any_angle(angle_deg):
    heading = np.exp(1j * np.radians(angle_deg))
    best = line_candidates(IMAGE + plain_trail(46 + 33j, 330, 0.7, 60 * heading))[0]
    assert np.abs(((np.array([best.start_px, best.end_px]) - (46 + 33j)) / heading).imag).max() < 2


def test_image_memory_is_not_reused_while_a_view_of_it_lives():
    image = empty_image((40, 30))
    image[:] = 1
    corner = image[:5, :5]
    del image
    for other in [empty_image((40, 30)) for _ in range(6)]:
        other[:] = 2
    assert (corner == 1).all()
