"""What many passes say with no model."""

from dataclasses import replace

import numpy as np
import pytest

from estimator import Assessor
from estimator.curve.phase import standard_magnitudes
from skymodel import Measurement, read_measurements


def a_pass(number, rng, change=0.0, period_s=None):
    """A diffuse sphere of standard magnitude 6, whose passes differ by 0.1 mag."""
    tai_s = 8e8 + 6000.0 * number + np.arange(0, 180, 2.0)
    ranges_km, phases_deg = 900 + 8 * np.abs(np.arange(90) - 45.0), rng.uniform(30, 60) + np.linspace(0, 60, 90)
    phase = np.radians(phases_deg)
    magnitudes = 6 + 5 * np.log10(ranges_km / 1000) - 2.5 * np.log10(np.sin(phase) + (np.pi - phase) * np.cos(phase))
    magnitudes += (
        change
        + rng.normal(0, 0.1)
        + rng.normal(0, 0.04, 90)
        + (0.6 * np.sin(2 * np.pi * tai_s / period_s) if period_s else 0)
    )
    rows = zip(tai_s, magnitudes, ranges_km, phases_deg, strict=True)
    return [
        Measurement(tai_s=t, magnitude=m, sigma_magnitude=0.04, range_km=r, phase_angle_deg=p) for t, m, r, p in rows
    ]


def after(passes):
    assessor = Assessor()
    assessor.add(point for points in passes for point in points)
    return assessor.assess()


def test_the_phase_curve_follows_a_spheres():
    rng = np.random.default_rng(0)
    curve = after([a_pass(number, rng) for number in range(8)]).phase_curve
    at_90 = np.interp(90, *np.transpose([(own.phase_angle_deg, own.magnitude) for own in curve.bins]))
    assert (at_90, curve.standard_magnitude) == pytest.approx((6, 5.85), abs=0.15)
    assert curve.slope_magnitude_per_deg == pytest.approx(0.023, abs=0.005)


def test_the_standard_magnitude_is_the_one_that_mmt9_publishes(real_data):
    """Theirs is 0.003 brighter, since their formula rounds its constant to 15.75."""
    path = next((real_data / "lightcurves" / "mmt9").glob("1000_*"))
    points, published = read_measurements(path).measurements, np.loadtxt(path, usecols=2)
    magnitudes, ranges_km, phases_deg = np.transpose([(p.magnitude, p.range_km, p.phase_angle_deg) for p in points])
    assert standard_magnitudes(magnitudes - 5 * np.log10(ranges_km / 1000), phases_deg) == pytest.approx(
        published, abs=0.004
    )
    assert after([points]).phase_curve.standard_magnitude == pytest.approx(np.median(published), abs=0.004)
    assert after([[replace(point, flags=("penumbra",)) for point in points]]).phase_curve is None


@pytest.mark.parametrize(
    ("before", "latest", "kinds"),
    [
        ({}, {"change": -1.2}, ["brighter"]),
        ({}, {"change": 1.2}, ["fainter"]),
        ({}, {"period_s": 17}, ["began-rotating"]),
        ({"period_s": 17}, {}, ["stopped-rotating"]),
        ({"period_s": 17}, {"period_s": 24}, ["period"]),
        ({"period_s": 17}, {"period_s": 17.4}, []),
        ({"period_s": 17}, {"period_s": 34}, []),
    ],
)
def test_a_departure_from_its_own_history_is_named(before, latest, kinds):
    rng = np.random.default_rng(1)
    passes = [*(a_pass(number, rng, **before) for number in range(7)), a_pass(7, rng, **latest)]
    assert [(own.kind, own.tai_s) for own in after(passes).departures] == [
        (kind, passes[-1][0].tai_s) for kind in kinds
    ]


def test_ordinary_passes_raise_no_alert():
    rng, assessor = np.random.default_rng(2), Assessor()
    for number in range(80):
        assessor.add(a_pass(number, rng))
        assert assessor.assess().departures == ()
