from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.optimize import brentq

from observatory.design.conditions import PRESETS
from observatory.design.metrics import Design
from observatory.design.trades import pareto_front

RAVEN = ("--aperture-m", 0.5, "--f-number", 8, "--pixel-um", 5)


@pytest.mark.parametrize(
    ("design", "magnitude", "information", "ifov_arcsec", "ifor_arcmin2"),
    [
        ((0.2, 8, 1.5), 11.9, 12.7, 0.193, 1.0e-5),
        ((0.5, 8, 9), 12.9, 11.9, 0.464, 6.0e-5),
        ((1.3, 4, 15), 13.9, 11.7, 0.595, 9.8e-5),
    ],
)
def test_it_reproduces_coders_table_8(ravenwatch, design, magnitude, information, ifov_arcsec, ifor_arcmin2):
    flags = [part for pair in zip(RAVEN[::2], design, strict=True) for part in pair]
    found = ravenwatch("design", "--preset", "atlanta", *flags, "--json").json
    assert found["limiting_magnitude"] == pytest.approx(magnitude, abs=0.05)
    # His tables leave out the factor of two that his Eq 45 has.
    assert found["information"] - np.log10(2) == pytest.approx(information, abs=0.05)
    assert (found["ifov_arcsec"], found["ifor_arcmin2"]) == pytest.approx((ifov_arcsec, ifor_arcmin2), rel=0.04)


def test_the_largest_sensitivities_are_those_of_his_table_9(ravenwatch):
    slopes = {
        row["variable"]: row["limiting_magnitude"]
        for row in ravenwatch("design", *RAVEN, "--json").json["sensitivities"]
    }
    printed = {
        "sky_magnitude_arcsec2": 0.5,
        "needed_snr": -0.271,
        "aperture_m": 0.217,
        "air_transmittance": 0.217,
        "quantum_efficiency": 0.0905,
        "secondary_transmittance": -0.0646,
        "optics_transmittance": 0.0603,
    }
    assert {name: slopes[name] for name in printed} == pytest.approx(printed, rel=0.005)


@pytest.mark.parametrize("preset", PRESETS)
def test_a_streak_is_detected_in_time_if_and_only_if_it_is_above_the_limit(preset):
    limit = Design(0.4, 3.8, 9, PRESETS[preset]).limiting_magnitude
    brighter, fainter = (
        Design(0.4, 3.8, 9, replace(PRESETS[preset], given_magnitude=limit + by)) for by in (-0.05, 0.05)
    )
    for is_tracked in (False, True):
        found_s = brentq(lambda t, own=is_tracked: brighter.snr(t, own) - 4, 1e-9, 1e9, xtol=1e-12, maxiter=500)
        assert brighter.time_to_detect_s(is_tracked) == pytest.approx(found_s, rel=1e-6)
    assert (fainter.time_to_detect_s(False), fainter.snr(1e9, False) < 4) == (None, True)
    best_s = fainter.best_exposure_s
    assert fainter.information_rates_per_s(best_s * np.array([0.8, 1, 1.25])).argmax() == 1


@pytest.mark.parametrize(("trade", "sign"), [("information", 1), ("field", -1)])
def test_the_front_is_every_design_that_no_other_beats(trade, sign):
    rng = np.random.default_rng(0)
    designs = [Design(*own, PRESETS["antarctic"]) for own in product(*rng.uniform([0.1, 2, 2], [1, 9, 25], (7, 3)).T)]
    scores = np.array([(design.limiting_magnitude, sign * design.information) for design in designs])
    unbeaten = {design for design, own in zip(designs, scores, strict=True) if not (scores > own).all(axis=1).any()}
    assert set(pareto_front(designs, trade)) == unbeaten
    assert len(unbeaten) > 3


def test_ranges_give_a_front_and_a_picture_and_a_site_can_be_ones_own(ravenwatch, tmp_path):
    ranges = ("--aperture-m", "0.2:0.5:4", "--f-number", "2,4,8", "--pixel-um", "3:24")
    found = ravenwatch("design", "--preset", "antarctic", *ranges, "--plot", tmp_path / "front.png", "--json").json
    assert (found["designs"], {row["aperture_m"] for row in found["front"]}) == (144, {0.5})
    assert (tmp_path / "front.png").read_bytes()[:4] == b"\x89PNG"
    depths = []
    for sky in (18, 20):
        (tmp_path / "own.toml").write_text(
            f"site = {{latitude_deg=0, longitude_deg=0}}\nradiometry.sky_magnitude_arcsec2 = {sky}"
        )
        depths.append(
            ravenwatch("design", "--config", tmp_path / "own.toml", *RAVEN, "--json").json["limiting_magnitude"]
        )
    assert depths[1] - depths[0] == pytest.approx(1.0, abs=0.01)


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("--aperture-m", "0"),
        ("--aperture-m", "1:0.5"),
        ("--f-number", "f/8"),
        ("--pixel-um", "1:2:3:4"),
        ("--preset", "mars"),
        ("--sky", "nan"),
    ],
)
def test_bad_input_is_refused_by_its_flag(ravenwatch, flag, value):
    outcome = ravenwatch("design", *RAVEN, flag, value)
    assert (outcome.code, flag in outcome.err, outcome.out) == (2, True, "")
