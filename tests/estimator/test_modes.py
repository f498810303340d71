from dataclasses import replace

import numpy as np
import pytest

from estimator import Assessor
from observatory.simulation.targets import boxy_satellite, pointing_satellite, tumbling_satellite
from skymodel import Measurement, view_from
from skymodel.targets.model import Mode
from tests.orbits import LOW, SITE, best_pass

MODEL = boxy_satellite(LOW, with_modes=True)
TAI_S = best_pass(LOW).culmination_tai_s + np.arange(-200, 200, 4.0)
VIEW = view_from(SITE, LOW, TAI_S)


def light_curve(magnitudes, rng):
    """With noise and two per cent of glints. The simulated surfaces are glossy, and askew."""
    noisy = magnitudes + rng.normal(0, 0.04, len(TAI_S)) - 1.5 * (rng.random(len(TAI_S)) < 0.02)
    return [
        Measurement(tai_s=t, magnitude=m, sigma_magnitude=0.04, site=SITE)
        for t, m in zip(TAI_S, noisy, strict=True)
        if m < 20
    ]


def assessed(points, model=MODEL):
    assessor = Assessor(LOW, model)
    assessor.add(points)
    return assessor.assess()


def curve_in(mode, seed, offset=0.0):
    rng = np.random.default_rng(seed)
    return light_curve(pointing_satellite(LOW, MODEL, mode, rng).magnitudes(VIEW) + offset, rng)


@pytest.mark.parametrize("mode", MODEL.modes, ids=lambda mode: mode.name)
def test_the_true_mode_is_named_though_the_model_is_only_approximate(mode):
    for seed, offset in enumerate((0.0, 0.0, 0.7, -0.7)):
        verdict = assessed(curve_in(mode, seed, offset))
        assert (verdict.mode, verdict.changes) == (mode.name, ())
        assert sum(verdict.probabilities.values()) == pytest.approx(1)


def test_an_unknown_roll_is_estimated():
    open_roll = Mode(name="nadir", point={"axis": "+z", "at": "nadir"})
    model = MODEL.model_copy(update={"modes": (open_roll, *MODEL.modes[1:])})
    assert [assessed(curve_in(open_roll, seed), model).mode for seed in range(4)] == ["nadir"] * 4


def test_modes_that_look_alike_leave_it_undetermined():
    twin = MODEL.modes[0].model_copy(update={"name": "twin"})
    verdict = assessed(curve_in(twin, 0), MODEL.model_copy(update={"modes": (*MODEL.modes, twin)}))
    assert (verdict.mode, verdict.probabilities["twin"]) == ("undetermined", pytest.approx(0.5, abs=0.02))


def test_a_tumble_is_never_given_a_pointing_mode():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        verdict = assessed(
            light_curve(tumbling_satellite(LOW, rng, VIEW.astrometric_direction[50]).magnitudes(VIEW), rng)
        )
        assert (verdict.mode in ("rotating", "unexplained"), verdict.probabilities["unexplained"] > 0.99) == (
            True,
            True,
        )


def test_a_curve_that_no_mode_gives_is_unexplained_and_a_few_points_decide_nothing():
    points = light_curve(6 + np.sin((TAI_S - TAI_S[0]) / 45), np.random.default_rng(0))
    assert (assessed(points).mode, assessed(points[:5]).mode) == ("unexplained", "undetermined")


def test_a_change_of_mode_is_followed_and_dated():
    before, after = curve_in(MODEL.modes[0], 0), curve_in(MODEL.modes[1], 0)
    verdict = assessed([*before[:45], *after[45:]])
    assert (verdict.mode, verdict.changes[-1].to) == ("sun", "sun")
    assert verdict.changes[0].tai_s == pytest.approx(after[45].tai_s, abs=30)


def test_streaming_gives_what_the_whole_file_does_even_if_points_come_late():
    points, live = curve_in(MODEL.modes[2], 0), Assessor(LOW, MODEL)
    for point in points:
        live.add([point])
    assert live.assess().probabilities == pytest.approx(assessed(points).probabilities, rel=1e-6)
    late = Assessor(LOW, MODEL)
    late.add(points[20:])
    late.add(points[:20])
    assert late.assess().to_json() == assessed(points).to_json()


def test_saturated_points_are_left_out():
    points = curve_in(MODEL.modes[0], 0)
    clipped = [
        replace(point, magnitude=9.0, flags=("saturated",)) if 30 < n < 60 else point for n, point in enumerate(points)
    ]
    assert assessed(clipped).mode == "nadir"
