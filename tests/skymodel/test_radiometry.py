import numpy as np
import pytest
from scipy.stats import norm

from skymodel.radiometry import (
    Photometer,
    detection_probability,
    moonlight_magnitude_arcsec2,
    sky_magnitude_arcsec2,
    sphere_magnitude,
)
from tests.scenes import moffat


def test_moonlight_agrees_with_the_example_in_specsims_manual():
    assert moonlight_magnitude_arcsec2(45, 20, 50, 70, 0.15) == pytest.approx(19.855, abs=0.002)


def test_a_moon_that_has_set_adds_nothing_and_a_full_one_about_three_magnitudes():
    set_moon, full_moon = sky_magnitude_arcsec2(
        21.6, -60, 60, moonlight_magnitude_arcsec2(0, np.array([-1, 60]), 60, 60)
    )
    assert set_moon == sky_magnitude_arcsec2(21.6, -60, 60)
    assert 2.8 < set_moon - full_moon < 3.8


def test_a_sphere_sends_out_just_the_light_that_it_does_not_absorb():
    phase_rad = np.linspace(0, np.pi, 2001)
    flux = 10 ** (-0.4 * (sphere_magnitude(2.0, 1.0, np.degrees(phase_rad), albedo=0.3) + 26.74))
    assert np.trapezoid(flux * 2 * np.pi * np.sin(phase_rad) * 1000**2, phase_rad) == pytest.approx(
        0.3 * np.pi, rel=1e-5
    )


@pytest.mark.parametrize("sigma_magnitude", [0.0, 0.3, 2.0])
def test_detection_is_as_likely_as_drawing_brightness_and_noise_makes_it(sigma_magnitude):
    rng, snr = np.random.default_rng(0), np.array([1.0, 3.0, 5.0, 7.0, 30.0])
    drawn = snr * 10 ** (0.4 * rng.normal(0, sigma_magnitude, (40000, 1))) + rng.normal(size=(40000, 1))
    assert detection_probability(snr, 5.0, sigma_magnitude) == pytest.approx((drawn > 5).mean(axis=0), abs=0.02)
    assert detection_probability(snr, 5.0) == pytest.approx(norm.sf(5 - snr), rel=1e-6)


@pytest.mark.parametrize("trail_px", [0, 6, 60])
def test_the_snr_is_that_of_a_matched_filter_on_the_drawn_image(trail_px):
    x_px, y_px = np.mgrid[-50:51, -15:16]
    image = sum(moffat(x_px - x, y_px, 3.5) for x in (np.arange(41) - 20) / 41 * trail_px)
    best = np.sqrt(((1000 * image / 41) ** 2).sum() / (100 + 3**2))
    assert Photometer(0.2, 1, 0.3, 2, 2, 3.0).snr(1000, 100, 3.5, trail_px) == pytest.approx(best, rel=0.1)
