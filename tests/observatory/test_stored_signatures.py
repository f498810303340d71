"""Signatures in the service: archives, restarts, families, alerts and the planner."""

from dataclasses import replace
from functools import partial

from drivers.simulated.mount import DEFAULT_LIMITS
from estimator.signature.learning import learn_signature
from observatory.config.file import ObservingConfig
from observatory.planning import signatures
from observatory.planning.knowledge import Knowledge
from observatory.planning.night_plan import ObservatoryState, plan_night
from observatory.planning.windows import SiteConstraints
from observatory.processing import estimation
from observatory.records.task import Request, Task
from observatory.store.alerts import alerts_of
from observatory.store.elements import add_element_sets
from observatory.store.estimates import estimate_of
from observatory.store.measurements import add_measurements
from observatory.store.signatures import choose_family
from observatory.store.tasks import tasks_in
from skymodel import Catalog
from skymodel.time.interval import Interval
from tests.nights import run_night
from tests.orbits import LOW, SITE
from tests.traced import curve, curves, windows

NOW_TAI_S = windows()[15].end_tai_s + 600


def after(folder, *writes, norad_id=LOW.norad_id):
    """Runs the service through some writes. Returns the object's estimate, its alerts, and the tasks."""
    found = []

    async def scenario(night):
        for write in writes:
            await night.store.write(write)
            await night.clock.sleep(1)
            await night.until(lambda: not night.observatory.estimation.backlog)
        await night.clock.sleep(120)
        for query in (partial(estimate_of, norad_id=norad_id), partial(alerts_of, norad_id=norad_id), tasks_in):
            found.append(await night.store.read(query))

    run_night(folder, NOW_TAI_S, scenario, is_populated=False)
    return found


def measured(points, norad_id=LOW.norad_id):
    return partial(add_measurements, new=[replace(point, norad_id=norad_id) for point in points])


def test_an_archive_is_learned_outlasts_a_restart_and_a_departure_raises_an_alert_and_a_follow_up(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(estimation, "_ARCHIVE_PAGE", 100)
    estimate, alerts, _ = after(tmp_path, measured(curves("nadir", range(8, 15))), measured(curves("nadir", range(8))))
    assert (estimate["attitude_law"], estimate["signature"]["passes"], alerts) == ("earth", 15, [])
    assert estimate["measurements"] < len(curves("nadir", range(8, 15)))

    monkeypatch.setattr(estimation, "page_in_time_order", None)  # what was learned is not read again
    estimate, alerts, tasks = after(tmp_path, measured(curve("inertial", 15)))
    assert (estimate["signature"]["passes"], "signature" in [alert["kind"] for alert in alerts]) == (16, True)
    assert [(task.request.norad_id, task.request.purpose) for task in tasks] == [(LOW.norad_id, "light-curve")]


def test_passes_that_came_before_their_elements_are_learned_once_those_come(tmp_path):
    own = replace(LOW, norad_id=5)
    wrong = replace(own, epoch_tai_s=own.epoch_tai_s + 200 * 86400)
    estimate, *_ = after(
        tmp_path,
        partial(add_element_sets, sets=[wrong]),
        measured(curves("nadir", range(12)), 5),
        partial(add_element_sets, sets=[own]),
        norad_id=5,
    )
    assert (estimate["attitude_law"], estimate["signature"]["passes"], estimate["signature"]["misplaced"]) == (
        "earth",
        12,
        0,
    )


def test_a_family_shares_its_passes_until_the_user_says_otherwise(tmp_path):
    sets = [replace(LOW, norad_id=number, name=f"FLEET-{number}") for number in (1, 2, 3)]
    writes = [
        measured(curve("nadir", 14), 1),
        measured(curves("nadir", range(6)), 2),
        measured(curves("nadir", range(6, 12)), 3),
    ]
    estimate, *_ = after(tmp_path, partial(add_element_sets, sets=sets), *writes, norad_id=1)
    signature = estimate["signature"]
    assert (estimate["attitude_law"], signature["passes"], signature["family_passes"]) == ("earth", 1, 12)
    assert signature["family"].startswith("FLEET")
    estimate, *_ = after(tmp_path, partial(choose_family, norad_id=1, family=None), norad_id=1)
    assert (estimate["attitude_law"], estimate["signature"]["family_passes"]) == ("undetermined", 0)


def forecast_for(passes, number):
    """The planner's, for a visit in one of the windows, from a signature of the first few passes."""
    signature = learn_signature(curves("nadir", range(passes)), Catalog([LOW])).signature
    span = Interval(windows()[number].start_tai_s - 1800, windows()[number].end_tai_s + 1800)
    task = Task(id=1, request=Request(LOW.norad_id, duration_s=120, purpose="light-curve"))
    known = ObservatoryState(knowledge={LOW.norad_id: Knowledge(signature=signature)})
    plan = plan_night([task], Catalog([LOW]), span, SiteConstraints(SITE, ObservingConfig(), DEFAULT_LIMITS), known)
    return plan.slots[0]


def test_the_planner_exposes_by_the_signature_and_values_a_pass_that_would_tell_the_law(monkeypatch):
    sure, unsure = forecast_for(15, 16), forecast_for(2, 16)
    middle = min(curve("nadir", 16), key=lambda point: abs(point.tai_s - sum(sure.span) / 2))
    assert sure.forecast.magnitude_from == "signature"
    assert abs(sure.forecast.magnitude - middle.magnitude) < 3 * sure.forecast.sigma_magnitude < 1.5
    monkeypatch.setattr(signatures, "law_information_nats", lambda *_: 0.0)
    gains = [
        own.forecast.information_nats - forecast_for(count, 16).forecast.information_nats
        for own, count in ((sure, 15), (unsure, 2))
    ]
    assert gains[0] < 0.02 < 0.1 < gains[1]
