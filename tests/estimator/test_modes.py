from dataclasses import replace

import numpy as np
import pytest

from estimator import Assessor
from estimator.filters.kalman_bank import KalmanBank
from observatory.simulation.targets import boxy_satellite, pointing_satellite, tumbling_satellite
from skymodel import Measurement, view_from
from skymodel.arrays import length
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.elements.propagation import Propagator
from skymodel.sky.directions import ra_dec_deg, unit_vectors
from skymodel.targets.model import Mode, OtherObject, SkyPosition
from skymodel.targets.pointing import is_hidden
from tests.orbits import LOW, SITE, VERY_LOW, best_pass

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


def with_mode(**point):
    mode = Mode(name="subject", point={"axis": "+z", **point}, roll=MODEL.modes[0].roll)
    return MODEL.model_copy(update={"modes": (*MODEL.modes, mode)})


def test_a_place_that_the_earth_hides_is_ruled_out_though_it_would_fit():
    """From above one place, the far side of the Earth is nearly at the nadir."""
    position_km = itrs_from_gcrs(TAI_S[50]) @ VIEW.position_gcrs_km[50]
    longitude_deg, latitude_deg = ra_dec_deg(-position_km)
    model = with_mode(at={"lat_deg": latitude_deg, "lon_deg": longitude_deg})
    modes = {mode["name"]: mode for mode in assessed(curve_in(model.modes[-1], 0), model).to_json()["modes"]}
    assert (modes["subject"]["hidden"], modes["nadir"]["hidden"]) == (True, False)
    assert modes["subject"]["probability"] < 1e-12


def test_what_the_earth_hides_agrees_with_a_walk_along_the_line_of_sight():
    view, others = view_from(SITE, LOW, TAI_S[0] + np.arange(0, 6500, 50.0)), {1: Propagator(VERY_LOW)}
    star = SkyPosition(ra_deg=40, dec_deg=10)
    ends_km = {
        star: view.position_gcrs_km + 2e4 * unit_vectors(40, 10),
        OtherObject(norad_id=1): others[1].state_gcrs(view.tai_s)[0],
    }
    for reference, end_km in ends_km.items():
        is_blocked = length(np.linspace(view.position_gcrs_km, end_km, 2000)).min(axis=0) < 6378.137
        assert 0 < is_blocked.mean() < 1
        assert is_hidden(reference, view, others).tolist() == is_blocked.tolist()


def test_no_mode_is_locked_out_by_a_long_stay_in_another():
    stays = [curve_in(MODEL.modes[mode], 0)[first : first + 33] for mode, first in ((0, 0), (1, 33), (0, 66))]
    verdict = assessed([point for stay in stays for point in stay])
    assert [change.to for change in verdict.changes] == ["sun", "nadir"]
    assert verdict.changes[1].not_before_tai_s < verdict.changes[1].tai_s == pytest.approx(stays[2][0].tai_s, abs=30)


def test_a_glint_in_the_very_first_point_does_no_lasting_harm():
    first, *rest = curve_in(MODEL.modes[0], 0)
    assert assessed([replace(first, magnitude=first.magnitude - 3), *rest]).mode == "nadir"


def test_not_seeing_an_object_counts_against_a_mode_in_which_it_would_have_been_seen():
    points = curve_in(MODEL.modes[0], 0)

    def with_limits(depth):
        limits = [replace(p, magnitude=p.magnitude + depth, flags=("upper-limit",)) for p in points[70:]]
        return assessed([*points[:70], *limits])

    assert with_limits(-1.0).mode == "nadir"
    assert with_limits(1.5).probabilities["nadir"] < 0.01


def test_a_limit_moves_a_filter_as_a_truncated_gaussian_would():
    bank = KalmanBank(np.array([[0.25]]))
    (log_chance,) = bank.update(np.ones((1, 1)), np.array([0.3]), np.array([0.04]), is_limit=True)
    rng = np.random.default_rng(0)
    states = rng.normal(0, 0.5, 400_000)
    is_unseen = (states + rng.normal(0, 0.2, len(states)) > 0.3) | (rng.random(len(states)) < 0.02)
    assert (np.exp(log_chance), bank.means[0, 0], bank.covariances[0, 0, 0]) == pytest.approx(
        (is_unseen.mean(), states[is_unseen].mean(), states[is_unseen].var()), rel=0.015
    )


def test_two_bands_in_turn_give_the_verdict_of_one():
    points = curve_in(MODEL.modes[0], 0)
    mixed = [
        replace(p, band="B", magnitude=p.magnitude + 1.1) if n % 2 else replace(p, band="V")
        for n, p in enumerate(points)
    ]
    verdict = assessed(mixed)
    assert (verdict.mode, verdict.period, verdict.phase_curve.band) == ("nadir", None, "V")
