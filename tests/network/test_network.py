"""Three sites and their API, on the virtual clock. Every message from a site is delivered twice."""

import json
import shutil
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from observatory.network.messages import ROOT
from observatory.records.task import Request
from observatory.simulation.targets import rocket_body
from observatory.store.database import Database
from observatory.store.elements import set_model
from observatory.store.estimates import estimate_of
from observatory.store.measurements import add_measurements, measurements_after
from observatory.store.signatures import signature_of
from observatory.store.tasks import cancel_with_visits, tasks_in
from skymodel import Measurement, format_utc
from tests.networks import MIDNIGHT_TAI_S, OVER, PLACES, point_ids, run_network

WEST, SOUTH, NOBODY, ALL = (own.norad_id for own in OVER.values())
BRIEF = Request(ALL, duration_s=30)  # in less, one bright star could hide it in every frame


def test_each_task_goes_to_a_site_that_can_see_it_and_one_that_none_can_says_why(tmp_path):
    async def scenario(network):
        ids = [await network.submit(replace(BRIEF, norad_id=own)) for own in (WEST, SOUTH, NOBODY)]
        west, south = [await network.until_state(own, "done", within_s=300) for own in ids[:2]]
        assert (list(west.sites), list(south.sites)) == (["west"], ["south"])
        assert west.measurements == west.frames == len(await point_ids(network.sites["west"].store)) > 1
        assert "at home, south, west, it does not rise" in (await network.task(ids[2])).reason
        await network.clock.sleep(60)
        for store in (network.store, network.sites["west"].store):
            estimate = await store.read(partial(estimate_of, norad_id=WEST))
            assert estimate["orbit"]["used"] == west.measurements
            assert len((await store.read(partial(signature_of, norad_id=WEST)))["passes"]) == 1
        assert await network.sites["south"].store.read(partial(estimate_of, norad_id=WEST)) == {}

    run_network(tmp_path, scenario)


def test_the_larger_telescope_gets_a_task_unless_it_is_busy_or_in_the_rain(tmp_path):
    async def scenario(network):
        first = await network.submit(replace(BRIEF, duration_s=60, not_before_tai_s=MIDNIGHT_TAI_S + 3000))
        assert list((await network.task(first)).sites) == ["south"]
        window = {"not_before_tai_s": MIDNIGHT_TAI_S + 3000, "not_after_tai_s": MIDNIGHT_TAI_S + 3070}
        crowd = [await network.submit(replace(BRIEF, duration_s=60, **window)) for _ in range(3)]
        await network.clock.sleep(20)
        assert sorted([site for own in crowd for site in (await network.task(own)).sites]) == sorted(PLACES)
        await network.clock.sleep(200)
        assert "south" not in (await network.task(first)).sites
        assert {task.state for task in await network.sites["south"].store.read(tasks_in)} >= {"cancelled"}

    rain = [[format_utc(MIDNIGHT_TAI_S + 200), format_utc(MIDNIGHT_TAI_S + 9000)]]
    south = {"telescope": {"aperture_m": 0.6, "focal_length_mm": 800}, "simulation": {"rain": rain}}
    run_network(tmp_path, scenario, south=south)


def test_a_group_is_shared_out_and_each_visit_is_counted_once(tmp_path):
    async def scenario(network):
        series_id = await network.submit(replace(BRIEF, norad_id=None, group=(WEST, SOUTH), every_h=0.1, visits=2))
        assert len(await network.observatory.coming_visits()) == 2
        await network.until_state(series_id, "done", within_s=900)
        visits = (await network.tasks())[1:]
        seen = sorted((visit.request.norad_id, *visit.sites, visit.state, visit.parent_id) for visit in visits)
        assert seen == [(WEST, "west", "done", series_id)] * 2 + [(SOUTH, "south", "done", series_id)] * 2
        assert np.ptp([own.span.start_tai_s for own in visits if own.request.norad_id == WEST]) >= 360

    run_network(tmp_path, scenario)


def test_a_survey_goes_whole_to_the_site_under_it(tmp_path):
    async def scenario(network):
        survey = Request(None, duration_s=20, purpose="survey", longitudes_deg=(-37.0, -36.0))
        await network.until_state(survey_id := await network.submit(survey), "done", within_s=900)
        fields = (await network.tasks())[1:]
        assert {(own.parent_id, *own.sites, own.state) for own in fields} == {(survey_id, "south", "done")}

    run_network(tmp_path, scenario, names=("home", "south"))


def test_a_site_that_loses_its_link_goes_on_observing_closes_for_rain_and_catches_up(tmp_path):
    async def scenario(network):
        west = network.sites["west"]
        series_id = await network.submit(replace(BRIEF, norad_id=WEST, every_h=0.05, visits=3))
        await network.until(lambda: west.observatory.sequencer.state == "observing")
        network.lines["west"].cut()
        await network.clock.sleep(800)
        assert (await west.observatory.status())["devices"]["roof"]["state"] == "closed"
        assert [task.state for task in await west.store.read(tasks_in)] == ["done"] * 4
        assert await point_ids(network.store) == []
        assert (list(west.observatory.alarms.standing), list(network.observatory.alarms.standing)) == (
            ["network"],
            ["sites/west"],
        )
        network.lines["west"].is_cut = False
        await network.until_state(series_id, "done", within_s=60)
        assert await point_ids(network.store) == await point_ids(west.store) != []
        assert [task.state for task in await network.tasks()] == ["done"] * 4
        await network.clock.sleep(20)
        assert west.observatory.alarms.standing == network.observatory.alarms.standing == {}

    rain = [[format_utc(MIDNIGHT_TAI_S + 700), format_utc(MIDNIGHT_TAI_S + 9000)]]
    run_network(tmp_path, scenario, names=("west",), west={"simulation": {"rain": rain}})


def test_a_silent_sites_task_goes_to_another(tmp_path):
    async def scenario(network):
        task_id = await network.submit(replace(BRIEF, not_before_tai_s=MIDNIGHT_TAI_S + 400))
        await network.clock.sleep(10)
        (first,) = (await network.task(task_id)).sites
        network.lines[first].cut()
        await network.clock.sleep(100)
        assert first not in (await network.task(task_id)).sites
        network.lines[first].is_cut = False
        assert first not in (await network.until_state(task_id, "done", within_s=600)).sites
        assert [task.state for task in await network.sites[first].store.read(tasks_in)] == ["cancelled"]

    run_network(tmp_path, scenario, names=("home", "west"))


def test_a_cancellation_reaches_the_site_and_a_sites_own_is_respected(tmp_path):
    async def scenario(network):
        task_id = await network.submit(replace(BRIEF, duration_s=3000, cadence_s=60))
        (first,) = (await network.until_state(task_id, "running")).sites
        await network.sites[first].store.write(partial(cancel_with_visits, task_id=1))
        await network.clock.sleep(120)
        task = await network.task(task_id)
        (second,) = (name for name, own in task.sites.items() if own.get("state") == "running")
        assert (task.state, second != first) == ("running", True)
        await network.store.write(partial(cancel_with_visits, task_id=task_id))
        await network.observatory.planner.replan()
        await network.until(lambda: network.sites[second].observatory.sequencer.state == "idle", within_s=10)
        await network.caught_up()
        assert (await network.task(task_id)).state == "cancelled"

    run_network(tmp_path, scenario, names=("home", "west"))


def test_the_networks_stop_closes_every_site_and_its_release_leaves_a_local_stop(tmp_path):
    async def scenario(network):
        hub, sites = network.observatory, [own.observatory for own in network.sites.values()]
        await hub.set_stop("storm")
        await network.until(lambda: all(own.sequencer.state == "closed" for own in sites), within_s=60)
        assert "west: stopped by the operator: from the network: storm" in (await hub.status())["safety"]["reasons"]
        await sites[0].set_stop("on the ladder")
        await hub.set_stop(None)
        await network.clock.sleep(60)
        assert [(own.safety.stop_reason, own.sequencer.state) for own in sites] == [
            ("on the ladder", "closed"),
            (None, "idle"),
        ]

    run_network(tmp_path, scenario, names=("home", "west"))


@pytest.mark.parametrize("every_h", [None, 1.0])
def test_an_unresolved_attitude_is_watched_from_all_sites_at_once(tmp_path, every_h):
    async def scenario(network):
        await network.store.write(partial(set_model, norad_id=ALL, model=rocket_body(OVER["all"])))
        request = replace(BRIEF, duration_s=30, every_h=every_h, visits=every_h and 1)
        await network.until_state(await network.submit(request), "done", within_s=400)
        await network.caught_up()
        seen = (await network.tasks())[-1]
        assert (sorted(seen.sites), len(await network.tasks())) == (sorted(PLACES), 2 if every_h else 1)
        assert np.ptp([own["span_tai_s"] for own in seen.sites.values()], axis=0).max() < 2
        assert seen.measurements == len(await point_ids(network.store)) >= 6
        assert len((await network.task(await network.submit(replace(BRIEF, purpose="orbit")))).sites) == 1

    run_network(tmp_path, scenario)


def test_a_store_that_goes_back_in_time_at_either_end_loses_nothing(tmp_path):
    def add(folder, first, last):
        points = [
            Measurement(tai_s=MIDNIGHT_TAI_S - 9000 + n, magnitude=9.0, site=PLACES["home"]) for n in range(first, last)
        ]
        with closing(Database(folder)) as database:
            database.write(partial(add_measurements, new=points), MIDNIGHT_TAI_S)

    def stored_after_catching_up():
        run_network(tmp_path, lambda network: network.caught_up(), names=("home",))
        with closing(Database(tmp_path / "api")) as database:
            return len(database.read(partial(measurements_after, sequence=0, limit=10**6)))

    add(tmp_path / "home", 0, 600)
    assert stored_after_catching_up() == 600
    for name in ("api", "home"):
        shutil.copytree(tmp_path / name, tmp_path / f"old-{name}")
    add(tmp_path / "home", 600, 700)
    assert stored_after_catching_up() == 700
    for name, count in (("api", 700), ("home", 850)):
        shutil.rmtree(tmp_path / name)
        (tmp_path / f"old-{name}").rename(tmp_path / name)
        add(tmp_path / "home", 700, count)
        assert stored_after_catching_up() == count


def test_nonsense_from_either_end_stops_neither(tmp_path):
    async def scenario(network):
        site, topic = network.sites["home"], f"{ROOT}/sites"
        profile = network.observatory.registry.profiles["home"].model_dump(mode="json")
        profile["mount"]["slew_rate_deg_s"] = 0
        async with network.broker.connect("other") as other:
            await other.subscribe([f"{topic}/odd/receipt"])
            for name, body in {
                "odd/status": {"profile": profile, "night": {"state": "idle"}},
                "odd/report": {"bookmark": "1", "elements": [{**vars(OVER["all"]), "epoch_tai_s": 1e300}]},
                "home/orders": {"digest": "1", "bookings": {"a": {"norad_id": 1, "not_before_tai_s": 1e300}}},
            }.items():
                await other.publish(f"{topic}/{name}", json.dumps(body).encode())
            assert json.loads((await other.receive()).payload)["error"]
        await network.clock.sleep(5)
        assert "cannot be used" in (await site.observatory.status())["network"]["fault"]
        await network.until_state(await network.submit(BRIEF), "done", within_s=400)
        assert list(network.observatory.registry.profiles) == ["home"]

    run_network(tmp_path, scenario, names=("home",))


def test_other_software_publishes_measurements_and_reads_estimates(tmp_path):
    rows = [
        {
            "time": format_utc(MIDNIGHT_TAI_S - 400 + s),
            "norad_id": 7,
            "magnitude": 9 + np.sin(s * 2 * np.pi / 31),
            "site": "1,2",
        }
        for s in range(0, 400, 2)
    ]

    async def scenario(network):
        async with network.broker.connect("lab") as lab:
            await lab.subscribe([f"{ROOT}/measurements/lab/receipt"])
            receipts = []
            for body in ({"batch": "a", "measurements": rows}, rows, [{**rows[0], "site": None}], "\0"):
                await lab.publish(f"{ROOT}/measurements/lab", json.dumps(body).encode())
                receipts.append(json.loads((await lab.receive()).payload))
            for kind in ("status", "report"):
                await lab.publish(f"{ROOT}/sites/lab/{kind}", b'{"profile": 5, "bookmark": []}')
        assert receipts[:2] == [
            {"batch": "a", "added": 200, "repeated": 0, "error": None},
            {"batch": None, "added": 0, "repeated": 200, "error": None},
        ]
        assert ("has no site" in receipts[2]["error"], bool(receipts[3]["error"])) == (True, True)
        await network.clock.sleep(60)
        network.broker.restart()
        await network.clock.sleep(10)
        async with network.broker.connect("wall") as wall:
            await wall.subscribe([f"{ROOT}/objects/+/estimate"])
            topic, payload = await wall.receive()
        assert (topic, json.loads(payload)["period_s"]) == (f"{ROOT}/objects/7/estimate", pytest.approx(31, rel=0.01))

    run_network(tmp_path, scenario, names=())


@pytest.mark.slow
def test_the_demonstration_has_three_sites_watch_the_plate_together(ravenwatch):
    score = ravenwatch("demo", "--sites", 3, "--hours", 0.11, "--headless", "--json").json
    assert [row["sites"] for row in score["plate"]] == ["all", "home", "west", "south"]
    everyone, *alone = score["plate"]
    assert everyone["measurements"] == sum(row["measurements"] for row in alone)
    assert everyone["sigma_deg"] < min(row["sigma_deg"] for row in alone)
    assert score["measurements"] == sum(site["measurements"] for site in score["sites"])
