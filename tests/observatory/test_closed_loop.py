"""Series, urgency and follow-ups, in the whole service on the virtual clock."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.predicted_snr import CASES, predicted_and_measured
from observatory.planning.unknown_tracks import FIRST_PROVISIONAL_ID
from observatory.records.belt import field_elements, field_number
from observatory.records.task import Request
from observatory.store.elements import add_element_sets, catalog_of
from observatory.store.estimates import set_estimate
from observatory.store.measurements import latest_measurements
from observatory.store.tasks import cancel_with_visits, tasks_in
from skymodel import format_utc, parse_utc, view_from
from skymodel.arrays import angle_between_rad
from skymodel.elements.propagation import Propagator
from tests.nights import DARK, run_night, write_config
from tests.orbits import GEO, SITE
from tests.passes import Beacon

DARK_TAI_S = parse_utc(DARK)
ABSENT = replace(GEO, norad_id=2, mean_anomaly_deg=50.0)
BRIEF = Request(GEO.norad_id, duration_s=20)


def with_beacons(*element_sets):
    return lambda night: night.sky.satellites.update(
        {own.norad_id: Beacon(Propagator(own), 12.0) for own in element_sets}
    )


def test_a_standing_group_makes_its_visits_tries_a_miss_again_and_outlasts_a_restart(tmp_path, ravenwatch):
    async def first_run(night):
        await night.store.write(lambda session: add_element_sets(session, [ABSENT]))
        await night.submit(replace(BRIEF, norad_id=None, group=(GEO.norad_id, 2), every_h=1, visits=2))
        await night.clock.sleep(300)

    async def second_run(night):
        await night.clock.sleep(3200)
        series, *visits = await night.store.read(tasks_in)
        for norad_id, state, gaps_s in ((GEO.norad_id, "done", [3600]), (2, "failed", [1800])):
            own = [visit for visit in visits if visit.request.norad_id == norad_id]
            assert {(visit.state, visit.parent_id) for visit in own} == {(state, series.id)}
            assert np.diff([visit.span.start_tai_s for visit in own]) == pytest.approx(gaps_s, abs=30)
        assert series.state == "scheduled"

    async def third_run(night):
        await night.store.write(lambda session: cancel_with_visits(session, 1))
        await night.observatory.planner.replan()
        assert night.observatory.planner.slots == []

    run_night(tmp_path / "data", DARK_TAI_S, first_run, with_beacons(GEO), is_populated=False)
    run_night(tmp_path / "data", DARK_TAI_S + 600, second_run, with_beacons(GEO), is_populated=False)
    config = write_config(tmp_path, {"site": {"latitude_deg": SITE.latitude_deg, "longitude_deg": SITE.longitude_deg}})
    shown = ravenwatch("plan", "--config", config, "--start", format_utc(DARK_TAI_S + 3900), "--json").json
    assert [row["norad_id"] for row in shown["scheduled"]] == [2, 2]
    run_night(tmp_path / "data", DARK_TAI_S + 3900, third_run)


@pytest.mark.parametrize("delay_s", [0, 100])
def test_an_urgent_task_interrupts_and_the_other_is_planned_again(tmp_path, delay_s):
    async def scenario(night):
        long_id = await night.submit(replace(BRIEF, duration_s=3000, cadence_s=60, priority=1000))
        await night.clock.sleep(90)
        patient_id, wanted_tai_s = await night.submit(replace(BRIEF, priority=5000)), night.clock.now_tai_s() + delay_s
        urgent = await night.until_state(
            await night.submit(replace(BRIEF, urgent=True, not_before_tai_s=wanted_tai_s)), "done"
        )
        assert (urgent.span.start_tai_s, urgent.measurements > 1) == (pytest.approx(wanted_tai_s, abs=8), True)
        await night.until_state(long_id, "running", within_s=120)
        begun = [event.data["id"] for event in await night.events("task") if event.data["state"] == "running"]
        assert begun == [long_id, urgent.id, patient_id, long_id]

    run_night(tmp_path, DARK_TAI_S, scenario, with_beacons(GEO), is_populated=False)


def test_each_finding_is_followed_up_once_and_old_news_not_at_all(tmp_path):
    def finding(ago_s, **found):
        time = format_utc(DARK_TAI_S - ago_s)
        orbit = {"manoeuvres": [{"time": time, "sigma_time_s": 60, "delta_v_m_s": 0.3}]}
        return {"time": time, "note": None, **(found or {"orbit": orbit})}

    change = {"time": DARK, "to": "sun"}

    async def scenario(night):
        for norad_id, estimate in {
            5: finding(9000),
            6: finding(60, changes=[change, {**change, "time": format_utc(DARK_TAI_S - 900)}]),
            7: finding(60, mode="unexplained"),
            8: finding(30 * 86400),
        }.items():
            await night.store.write(lambda session, n=norad_id, own=estimate: set_estimate(session, n, 1, own))
        await night.clock.sleep(5)
        made.append(
            [(t.request.norad_id, t.request.cause, t.request.purpose) for t in await night.store.read(tasks_in)]
        )
        for task in await night.store.read(tasks_in):
            await night.store.write(lambda session, own=task: cancel_with_visits(session, own.id))

    made = []
    for folder, share in (("on", 0.2), ("on", 0.2), ("off", 0)):
        run_night(tmp_path / folder, DARK_TAI_S + 10 * len(made), scenario, planning={"follow_up_share": share})
    expected = [(5, "manoeuvre", "orbit"), (6, "mode-change", "light-curve"), (7, "unexplained", "light-curve")]
    assert made == [expected, expected, []]


def test_a_survey_finds_an_uncatalogued_object_which_is_then_followed_up_and_named(tmp_path):
    stranger = replace(field_elements(field_number(-90.3), DARK_TAI_S - 86400), norad_id=1, mean_motion_rev_day=1.003)

    async def scenario(night):
        survey_id = await night.submit(Request(None, purpose="survey", duration_s=45, longitudes_deg=(-90.6, -88.9)))
        await night.until_state(survey_id, "done")
        await night.clock.sleep(2400)
        tasks = await night.store.read(tasks_in)
        assert sorted((t.name, t.state, t.measurements > 2) for t in tasks if t.parent_id == survey_id) == [
            ("Belt 89.33 W", "done", False),
            ("Belt 90.17 W", "done", True),
        ]
        series, *visits = [task for task in tasks if task.request.cause == "unknown-track"]
        assert (series.request.norad_id, [visit.state for visit in visits]) == (FIRST_PROVISIONAL_ID, ["done"] * 2)
        later_tai_s = night.clock.now_tai_s() + 3600
        fitted = (await night.store.read(lambda session: catalog_of(session, [FIRST_PROVISIONAL_ID]))).history(
            FIRST_PROVISIONAL_ID
        )
        directions = [view_from(SITE, own, later_tai_s).astrometric_direction for own in (fitted[-1], stranger)]
        assert len(fitted) == 3
        assert np.degrees(angle_between_rad(*directions)) * 3600 < 20

    run_night(tmp_path, DARK_TAI_S, scenario, with_beacons(stranger), is_populated=False)


def test_an_object_that_has_left_its_elements_is_found_and_named_by_the_refined_orbit(tmp_path):
    moved = replace(GEO, mean_anomaly_deg=GEO.mean_anomaly_deg + 2)
    position_km, velocity_km_s = Propagator(moved).state_gcrs(DARK_TAI_S - 600)
    orbit = {
        "time": format_utc(DARK_TAI_S - 600),
        "position_gcrs_km": position_km.tolist(),
        "velocity_gcrs_km_s": velocity_km_s.tolist(),
        "covariance_gcrs": np.diag([0.01] * 3 + [1e-10] * 3).tolist(),
    }

    async def scenario(night):
        await night.store.write(lambda session: set_estimate(session, GEO.norad_id, 0, {"orbit": orbit, "note": None}))
        task = await night.until_state(await night.submit(replace(BRIEF, duration_s=40)), "done", "failed")
        points = await night.store.read(lambda session: latest_measurements(session, GEO.norad_id, 9))
        assert (task.forecast["pointed_by"], len(points)) == ("refined orbit", task.frames)
        assert np.hypot(points[0][1].x - 359.5, points[0][1].y - 269.5) < 60

    run_night(tmp_path, DARK_TAI_S, scenario, with_beacons(moved), is_populated=False)


@pytest.mark.parametrize("case", ["twilight", "wrongly configured"])
def test_the_predicted_snr_is_within_15_percent_once_it_has_frames_to_go_by(tmp_path, case):
    first, second = (own / seen for own, seen in predicted_and_measured(tmp_path, *CASES[case]))
    assert (abs(first - 1) < 0.15, second) == (case == "twilight", pytest.approx(1, abs=0.15))
