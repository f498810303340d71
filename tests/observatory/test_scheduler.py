"""What is chosen, and why: the search against OR-Tools, and the weights against independent statements."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_body
from astropy.time import Time

from drivers.axes import Axes, local_from_gcrs
from drivers.simulated.mount import DEFAULT_LIMITS
from observatory.config.file import ObservingConfig
from observatory.config.planning import PlanningConfig
from observatory.planning.covariance import first_covariances, visit_information_nats
from observatory.planning.knowledge import Knowledge, KnownOrbit
from observatory.planning.night_plan import ObservatoryState, plan_night
from observatory.planning.refined_orbit import refined_trajectory
from observatory.planning.windows import SiteConstraints
from observatory.records.task import Progress, Request, Task
from observatory.simulation.targets import boxy_satellite, pointing_satellite
from skymodel import Catalog, format_utc, parse_utc, view_from
from skymodel.arrays import rotate
from skymodel.dynamics.orbit import propagate_states, radial_along_cross_axes
from skymodel.earth.frames import itrs_from_teme
from skymodel.elements.propagation import Propagator
from skymodel.time.interval import Interval
from tests.nights import DARK, DAWN, DUSK, write_config
from tests.optimum import best_possible, checked_worth
from tests.orbits import DAY, FAR_SIDE_GEO, GEO, LOW, MOLNIYA, SITE, tle_text
from tests.passes import CULMINATION_TAI_S, overhead

LIMITS = SiteConstraints(SITE, ObservingConfig(), DEFAULT_LIMITS)
SLOW = replace(DEFAULT_LIMITS, slew_rate_deg_s=3, acceleration_deg_s2=2, max_tracking_rate_deg_s=1)
DARK_TAI_S = parse_utc(DARK)
TWIN = replace(GEO, norad_id=2)
CATALOG = Catalog([GEO, TWIN, LOW])


def plan(*requests, catalog=CATALOG, horizon=DAY, limits=LIMITS, **given):
    tasks = [Task(id=number, request=request) for number, request in enumerate(requests)]
    return plan_night(tasks, catalog, horizon, limits, ObservatoryState(**given))


def known(elements, sigma_km=0.05, magnitude=4.0, ago_s=600.0, **more):
    tai_s = DARK_TAI_S - ago_s
    covariance = np.diag(np.repeat([sigma_km, 7e-5 * sigma_km], 3) ** 2)
    orbit = KnownOrbit(tai_s, np.concatenate(Propagator(elements).state_gcrs(tai_s)), covariance)
    return replace(Knowledge(tai_s, orbit, "steady", phase_curve=np.array([[45.0], [magnitude], [0.05]])), **more)


@pytest.mark.parametrize(("seed", "geometry"), [(0, None), (1, "alt-az"), (2, "german")])
def test_a_crowded_dusk_is_within_3_percent_of_the_proved_optimum_and_the_mount_can_keep_up(seed, geometry):
    rng, limits = np.random.default_rng(seed), replace(LIMITS, mount=replace(SLOW, geometry=geometry))
    places = rng.uniform([0, 800, 0, 30, 20], [900, 1200, 360, 80, 160], (9, 5))
    sets = [replace(overhead(SITE, CULMINATION_TAI_S + t, *place), norad_id=n) for n, (t, *place) in enumerate(places)]
    requests = [Request(n, rng.integers(1, 9), duration_s=200, cause="period" if n < 3 else None) for n in range(9)]
    horizon, settings = Interval(CULMINATION_TAI_S, CULMINATION_TAI_S + 900), PlanningConfig(follow_up_share=0.005)
    result = plan(*requests, catalog=Catalog(sets), horizon=horizon, limits=limits, settings=settings)
    problem = result.options.problem
    _, optimum, is_proved = best_possible(problem, 20)
    worth = checked_worth(problem, problem.solved())
    assert is_proved
    assert max(0.97 * optimum, checked_worth(problem, problem.by_priority())) <= worth <= optimum
    assert 3 < len(result.slots) < 9
    axes = Axes(SITE.latitude_deg, geometry)
    for before, after in pairwise(result.slots):
        moments = (before, before.span.start_tai_s), (before, before.span.end_tai_s), (after, after.span.start_tai_s)
        began, left, met = (
            local_from_gcrs(SITE, t) @ view_from(SITE, s.elements, t).astrometric_direction for s, t in moments
        )
        turns_deg = np.abs(axes.angles_deg(left, axes.side(began)) - axes.angles_deg(met, axes.side(met)))
        turn_deg = (turns_deg if geometry == "german" else np.minimum(turns_deg, 360 - turns_deg)).max()
        needed_s = SLOW.slew_s(turn_deg if geometry else np.degrees(np.arccos(left @ met)))
        assert after.span.start_tai_s - before.span.end_tai_s > needed_s + 2


@pytest.mark.parametrize(
    ("purpose", "more"),
    [
        ("orbit", {"sigma_km": 5.0}),
        ("orbit", {"ago_s": 20 * 3600.0}),
        ("orbit", {"changes_tai_s": (DARK_TAI_S - 9000,)}),
        ("light-curve", {"probabilities": {"nadir": 0.5, "sun": 0.5}}),
    ],
)
def test_of_two_alike_the_one_in_doubt_gets_the_only_place(purpose, more):
    requests = [Request(n, 1, DARK_TAI_S, DARK_TAI_S + 45, None, 40, purpose=purpose) for n in (GEO.norad_id, 2)]
    for doubted, other in ((GEO, TWIN), (TWIN, GEO)):
        knowledge = {doubted.norad_id: known(doubted, **more), other.norad_id: known(other)}
        assert [slot.elements for slot in plan(*requests, knowledge=knowledge).slots] == [doubted]


@pytest.mark.parametrize("elements", [LOW, GEO, MOLNIYA])
def test_the_quick_covariance_is_that_of_a_cloud_of_integrated_orbits(elements):
    orbit, rng = known(elements, 0.5).orbit, np.random.default_rng(0)
    cloud = propagate_states(
        rng.multivariate_normal(orbit.state, orbit.covariance, 400), orbit.tai_s, orbit.tai_s + 20000
    )
    expected_km = (cloud[:, :3] @ radial_along_cross_axes(cloud.mean(axis=0)).T).std(axis=0)
    stale = replace(elements, epoch_tai_s=elements.epoch_tai_s - 30 * 86400)
    covariance = first_covariances([(stale, orbit)], np.array([orbit.tai_s + 20000]))[1][0]
    assert np.sqrt(np.diag(covariance)[:2]) == pytest.approx(expected_km[:2], rel=0.15)


def test_a_visits_information_is_half_the_log_ratio_of_the_determinants():
    root, sights = np.random.default_rng(0).normal(size=(6, 6)) * np.repeat([1, 1e-2], 3)[:, None], np.eye(3)[[[0, 1]]]
    covariance, fisher = root @ root.T, np.zeros((6, 6))
    for sight, elapsed_s in zip(sights[0], (-50, 50), strict=True):
        fisher += np.kron([[1, elapsed_s], [elapsed_s, elapsed_s**2]], np.eye(3) - np.outer(sight, sight)) / 0.04
    after = covariance[None].copy()
    nats = visit_information_nats(after, np.array([0]), sights, np.array([100.0]), np.array([0.04]), True)
    assert nats == pytest.approx(np.linalg.slogdet(np.eye(6) + covariance @ fisher)[1] / 2)
    assert after[0] == pytest.approx(np.linalg.inv(np.linalg.inv(covariance) + fisher))


def test_brightness_comes_from_history_then_from_the_model_then_from_a_sphere():
    model = boxy_satellite(GEO, with_modes=True)
    request = Request(GEO.norad_id, not_before_tai_s=DARK_TAI_S)
    choices = Knowledge(), Knowledge(model=model), known(GEO, magnitude=6.0, model=model)
    slots = [plan(request, knowledge={GEO.norad_id: own}).slots[0] for own in choices]
    assert [slot.forecast.magnitude_from for slot in slots] == ["sphere", "model", "history"]
    view, rng = view_from(SITE, GEO, np.array(slots[1].span)), np.random.default_rng(0)
    true = [pointing_satellite(GEO, model, mode, rng).magnitudes(view)[0] for mode in model.modes]
    assert min(true) < slots[1].forecast.magnitude < max(true)
    assert slots[2].forecast.magnitude == pytest.approx(6 + 5 * np.log10(37), abs=0.25)


def test_exposure_cadence_and_tracking_follow_from_brightness_and_spin():
    def forecast(elements, magnitude, **more):
        knowledge = {elements.norad_id: known(elements, magnitude=magnitude, **more)}
        return plan(Request(elements.norad_id), knowledge=knowledge).slots[0].forecast

    usual, faint, bright, dazzling = (forecast(LOW, magnitude) for magnitude in (6, 12.5, 3.0, 2.2))
    assert bright.exposure_s < 0.9 * usual.exposure_s < 0.6 * faint.exposure_s
    assert [own.tracking for own in (faint, bright, dazzling)] == ["follow", "follow", "wait"]
    assert forecast(GEO, 4, period_s=20.0).cadence_s < 0.7 * forecast(GEO, 4).cadence_s
    assert "too faint: magnitude 19" in plan(Request(2), knowledge={2: known(TWIN, magnitude=12)}).waiting[0]


def test_a_tasks_own_limits_hold_by_astropy_and_are_named_when_they_rule_it_out():
    horizon = Interval(parse_utc("2026-03-01T00:00:00Z"), parse_utc("2026-03-02T00:00:00Z"))  # a nearly full Moon
    catalog = Catalog([replace(GEO, epoch_tai_s=GEO.epoch_tai_s + 18 * 86164.1)])
    limited = Request(GEO.norad_id, duration_s=600, every_h=0.5, max_phase_angle_deg=70, min_moon_distance_deg=50)
    slots = plan(limited, catalog=catalog, horizon=horizon).slots
    tai_s = np.ravel([slot.span for slot in slots])
    times, place = (
        Time([format_utc(t)[:-1] for t in tai_s]),
        EarthLocation.from_geodetic(SITE.longitude_deg, SITE.latitude_deg),
    )
    azimuth_deg, elevation_deg = view_from(SITE, slots[0].elements, tai_s).azimuth_elevation_deg
    seen = SkyCoord(azimuth_deg, elevation_deg, unit="deg", frame=AltAz(obstime=times, location=place))
    moon_deg, sun_deg = (
        get_body(body, times, place).transform_to(seen.frame).separation(seen).deg for body in ("moon", "sun")
    )
    assert 49.9 < moon_deg.min() < 58
    assert 55 < 180 - sun_deg.min() < 70.1
    for name, value in (("min_elevation_deg", 60), ("max_phase_angle_deg", 0.5), ("min_moon_distance_deg", 170)):
        request = Request(GEO.norad_id, not_after_tai_s=horizon.start_tai_s + 9 * 3600, **{name: value})
        assert name in plan(request, catalog=catalog, horizon=horizon).waiting[0]


def test_a_task_that_is_left_out_can_indeed_be_done_at_its_next_chance_and_no_sooner():
    catalog, tonight = (
        Catalog([unlit := replace(LOW, ascending_node_deg=105.0), FAR_SIDE_GEO]),
        Interval(DARK_TAI_S, DARK_TAI_S + 3600),
    )
    result = plan(
        Request(unlit.norad_id, duration_s=20), Request(FAR_SIDE_GEO.norad_id), catalog=catalog, horizon=tonight
    )
    chance_tai_s = result.next_opportunities_tai_s[0]
    for end_s, count in ((-1, 0), (30, 1)):
        horizon = Interval(tonight.end_tai_s, chance_tai_s + end_s)
        assert len(plan(Request(unlit.norad_id, duration_s=20), catalog=catalog, horizon=horizon).slots) == count
    assert (1 in result.next_opportunities_tai_s, "no later chance for 14 days" in result.waiting[1]) == (False, True)


def test_a_standing_group_is_revisited_by_each_members_own_clock():
    request = Request(None, group=(GEO.norad_id, 2, 5), every_h=3, purpose="orbit", duration_s=60)
    result = plan(
        request, horizon=Interval(DARK_TAI_S, parse_utc(DAWN)), progress={0: {2: Progress(1, 0, DARK_TAI_S - 3600)}}
    )
    for norad_id, hours in ((GEO.norad_id, [0, 3, 6, 9]), (2, [2, 5, 8])):
        found_h = [(s.span.start_tai_s - DARK_TAI_S) / 3600 for s in result.slots if s.elements.norad_id == norad_id]
        assert found_h == pytest.approx(hours, abs=0.6)
    assert ([entry.member for entry in result.left_out], result.waiting) == ([5], {})


def test_follow_ups_get_their_share_of_the_night_and_no_more():
    night = Interval(parse_utc(DUSK), parse_utc(DAWN))
    requests = [Request(2, 10, duration_s=600, cause="period")] * 9
    spent = [Interval(night.start_tai_s, night.start_tai_s + 1000)]
    result = plan(*requests, horizon=night, settings=PlanningConfig(follow_up_share=0.1), followed_up=spent)
    assert 0 <= 0.1 * night.duration_s - 1000 - sum(slot.span.duration_s for slot in result.slots) < 160
    assert {reason.split(";")[0] for reason in result.waiting.values()} == {
        "follow-ups have had their share of the night"
    }


def test_a_survey_covers_the_belt_with_overlapping_fields_that_stand_still():
    slots = plan(Request(None, purpose="survey", duration_s=45, longitudes_deg=(-120, -100))).slots
    tai_s = np.array([DARK_TAI_S, DARK_TAI_S + 8 * 3600])
    fixed_km = np.array(
        [rotate(itrs_from_teme(tai_s), Propagator(slot.elements).state_teme(tai_s)[0]) for slot in slots]
    )
    longitudes_deg = np.sort(np.degrees(np.arctan2(fixed_km[..., 1], fixed_km[..., 0])), axis=0)
    assert longitudes_deg[[0, -1]] == pytest.approx(np.array([[-119.5] * 2, [-100.5] * 2]), abs=0.1)
    assert np.diff(longitudes_deg, axis=0).max() * 42164 / 36500 < 0.85 * 540 * 9.8 / 3600
    assert np.linalg.norm(fixed_km, axis=-1) == pytest.approx(42164, abs=5)


def test_the_refined_orbit_is_used_only_while_it_is_the_better_one():
    span = Interval(DARK_TAI_S, DARK_TAI_S + 60)
    moved = replace(GEO, epoch_tai_s=DARK_TAI_S, mean_anomaly_deg=GEO.mean_anomaly_deg + 60.164 + 1)
    assert refined_trajectory(known(GEO).orbit, GEO, span) is not None
    assert refined_trajectory(known(GEO, sigma_km=3, ago_s=2 * 86400.0).orbit, GEO, span) is None
    assert refined_trajectory(known(GEO).orbit, moved, span) is None


def test_the_command_plans_from_files_draws_and_stores_nothing(ravenwatch, tmp_path):
    (tmp_path / "sets.tle").write_text(tle_text(GEO, LOW, FAR_SIDE_GEO))
    site = {"latitude_deg": SITE.latitude_deg, "longitude_deg": SITE.longitude_deg}
    config, tasks = write_config(tmp_path, {"site": site, "service": {"catalogs": ["sets.tle"]}}), tmp_path / "tasks"
    command = ("plan", "--config", config, "--tasks", tasks, "--start", "2026-02-11", "--json")
    tasks.write_text(f'[[task]]\ngroup = "geo"\nnot_before = {DARK}\n[[task]]\ngroup = "l*"', "utf-16")
    found = ravenwatch(*command, "--plot", tmp_path / "plan.png").json
    assert {(row["id"], row["name"]) for row in found["scheduled"]} == {(1, "GEO"), (2, "LOW")}
    assert [(row["name"], "does not rise" in row["reason"]) for row in found["waiting"]] == [("FAR SIDE", True)]
    assert ((tmp_path / "plan.png").read_bytes()[:4], (tmp_path / "data").exists()) == (b"\x89PNG", False)
    for text, complaint in {
        '[{"norad_id": 5}, {"group": "NONE*"}]': "task 2: 'NONE*' matches 0",
        '{"norad_id": 5, "visits": 2}': "visits needs every_h",
        "[[task]]\nnorad_id = 5\npurpose = 'survey'": "leave norad_id out",
        "[[task]]\nnorad_id = 5\nevery = 2": "task 1: every: no such key",
        "": "holds no tasks",
    }.items():
        tasks.write_text(text)
        assert complaint in ravenwatch(*command).err
