"""The routes, on a real `ravenwatch serve`."""

import json
import shutil
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from observatory.simulation.targets import boxy_satellite
from skymodel import format_utc, parse_utc
from tests.nights import DARK, server, stream_events
from tests.orbits import FAR_SIDE_GEO, GEO, LOW, omm_fields, tle_lines, tle_text

MODEL = boxy_satellite(GEO, with_modes=True).to_document()


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with server(tmp_path_factory.mktemp("site")) as (_, client):
        client.post("/catalog", content=tle_text(GEO, FAR_SIDE_GEO).encode("utf-16")).raise_for_status()
        yield client


def await_event(api, topic, condition):
    return next(data for _, name, data in stream_events(api, params={"after": 0}) if name == topic and condition(data))


def test_a_task_with_inline_elements_and_a_model_runs_through_to_an_estimate(api):
    elements = omm_fields(replace(GEO, norad_id=799500001, mean_anomaly_deg=30.0, name="=../Zoë <b>"))
    answer = api.post("/tasks", json={"elements": elements, "model": MODEL, "duration_s": 40, "exposure_s": 5})
    task = answer.json()
    assert (answer.status_code, task["state"] in ("scheduled", "running"), task["norad_id"]) == (201, True, 799500001)
    assert task["id"] in [entry["id"] for entry in api.get("/schedule").json()["scheduled"]]
    done = await_event(api, "task", lambda data: (data["id"], data["state"]) == (task["id"], "done"))
    await_event(api, "estimate", lambda data: (data["norad_id"], data["measurements"]) == (799500001, done["frames"]))
    described, frame = api.get("/objects/799500001").json(), api.get("/frames/latest").json()
    assert (described["name"], described["model"], len(described["modes"])) == ("=../Zoë <b>", MODEL, 4)
    assert described["orbit"]["used"] == done["frames"] >= 5
    assert api.get(f"/frames/{frame['id']}/preview.jpg").content[:2] == b"\xff\xd8"
    first = api.get("/objects/799500001/measurements", params={"limit": 2}).json()
    rest = api.get("/objects/799500001/measurements", params={"after": first["next"]}).json()
    assert (len(first["measurements"]), len(rest["measurements"]), rest["next"]) == (2, done["frames"] - 2, None)
    assert api.delete(f"/tasks/{task['id']}").status_code == 409


def test_a_task_is_accepted_with_no_pass_in_view_and_can_be_cancelled(api):
    answer = api.post("/tasks", json={"norad_id": FAR_SIDE_GEO.norad_id})
    task = answer.json()
    assert (answer.status_code, task["state"], "does not rise" in task["reason"]) == (201, "waiting", True)
    assert task in api.get("/tasks", params={"state": "waiting"}).json()["tasks"]
    assert [api.delete(f"/tasks/{task['id']}").json()["state"] for _ in range(2)] == ["cancelled"] * 2


def test_a_task_waits_for_its_elements_and_is_planned_when_they_come(api):
    task = api.post("/tasks", json={"norad_id": "T0000"}).json()
    assert (task["norad_id"], "no element set" in task["reason"]) == (270000, True)
    damaged = tle_text(GEO).replace("38.0000", "39.0000")
    answer = api.post("/catalog", content=tle_text(replace(LOW, norad_id=270000)) + damaged).json()
    assert (answer["added"], [entry["line"] for entry in answer["rejected"]]) == (1, [6])
    assert api.get(f"/tasks/{task['id']}").json()["state"] == "scheduled"
    assert api.get("/objects/T0000").json()["elements"]["stale"] is False


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ({}, "norad_id"),
        ({"norad_id": 10**9}, "norad_id"),
        ({"norad_id": 5, "exposure_s": -1}, "exposure_s"),
        ({"norad_id": 5, "priority": float("nan")}, "priority"),
        ({"norad_id": 5, "not_before": "tomorrow"}, "not_before"),
        ({"norad_id": 5, "not_after": "2020-01-01T00:00:00Z"}, "not_after"),
        ({"norad_id": 5, "durations": 5}, "durations"),
        ({"norad_id": 5, "model": "[[facet]]"}, "model"),
        ({"norad_id": 5, "elements": tle_lines(LOW)}, "elements"),
        ({"norad_id": 5, "elements": "\ud800"}, "elements"),
        ([], None),
    ],
)
def test_a_bad_task_is_refused_by_field_and_nothing_is_stored(api, body, field):
    answer = api.post("/tasks", content=json.dumps(body), headers={"Content-Type": "application/json"})
    assert (answer.status_code, answer.json()["field"]) == (422, field)
    assert api.get("/objects/5").status_code == 404


def test_uploaded_measurements_get_an_estimate_and_count_once(api):
    rows = [
        {"time": format_utc(parse_utc(DARK) + s), "norad_id": 42, "magnitude": 8 + np.sin(s / 2)} for s in range(100)
    ]
    table = "time,norad_id,magnitude\n" + "".join("{time},{norad_id},{magnitude}\n".format(**row) for row in rows[:60])
    assert api.post("/measurements", content=table).json() == {"added": 60, "repeated": 0}
    assert api.post("/measurements", json=rows).json() == {"added": 40, "repeated": 60}
    estimate = await_event(api, "estimate", lambda data: (data["norad_id"], data["measurements"]) == (42, 100))
    assert (estimate["mode"], estimate["period_s"]) == ("rotating", pytest.approx(4 * np.pi, rel=0.01))
    assert 42 in [entry["norad_id"] for entry in api.get("/objects").json()["objects"]]


def test_the_event_stream_resumes_after_the_last_id_seen(api):
    ids = [event_id for event_id, _, _ in islice(stream_events(api, params={"after": 0}), 2)]
    assert (ids, next(stream_events(api, headers={"Last-Event-ID": "1"}))[0]) == ([1, 2], 2)


@pytest.mark.parametrize(
    ("method", "route", "request_parts", "status"),
    [
        ("GET", "/tasks/99999", {}, 404),
        ("GET", f"/tasks/{10**30}", {}, 422),
        ("GET", "/objects/ISS/measurements", {}, 422),
        ("POST", "/catalog", {"content": b"\x00\x01\x02"}, 422),
        ("POST", "/measurements", {"json": [{"time": DARK, "magnitude": 5}]}, 422),
        ("POST", "/catalog", {"content": iter([b" " * 2**20] * 65)}, 413),
        ("POST", "/tasks", {"json": {"norad_id": 5}, "headers": {"Origin": "http://example.org"}}, 403),
        ("GET", "/status", {"headers": {"Host": "example.org"}}, 403),
    ],
)
def test_refusals_share_one_format(api, method, route, request_parts, status):
    answer = api.request(method, route, **request_parts)
    assert (answer.status_code, sorted(answer.json())) == (status, ["detail", "field"])


def test_status_and_the_openapi_description(api):
    assert api.get("/status").json().keys() >= {"night", "devices", "safety", "backlog"}
    assert {"/api/v1/tasks", "/api/v1/events"} <= api.get("/openapi.json").json()["paths"].keys()


def test_an_accepted_task_survives_a_kill_and_sigterm_closes_the_roof(tmp_path):
    with server(tmp_path) as (process, api):
        task = api.post("/tasks", json={"elements": tle_lines(GEO), "duration_s": 3000}).json()
        await_event(api, "exposure", lambda _: True)
        process.kill()
    with server(tmp_path) as (process, api):
        await_event(api, "task", lambda data: (data["id"], data["state"]) == (task["id"], "running") and data["frames"])
        process.terminate()
        assert process.wait(60) == 0
    assert (tmp_path / "log").read_text().splitlines()[-1].endswith("Closed")


def test_the_dashboard_shows_a_task_running_in_a_real_browser(tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium on PATH")
    with server(tmp_path) as (process, api), sync_playwright() as playwright:
        offline = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        page, complaints, hosts = (
            playwright.chromium.launch(executable_path=chromium, args=offline).new_page(),
            [],
            set(),
        )
        expect.set_options(timeout=120_000)
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("request", lambda request: hosts.add(request.url.split("/")[2].partition(":")[0]))
        page.goto(str(api.base_url.join("/")))
        expect(page.locator("#schedule")).to_contain_text("No tasks yet")
        api.post(
            "/tasks", json={"elements": tle_text(replace(GEO, name="<i>GEO</i>")), "model": MODEL, "duration_s": 9000}
        )
        expect(page.locator("#schedule tr.running")).to_contain_text("<i>GEO</i>")
        expect(page.locator("#modes .mode")).to_have_count(4)
        expect(page.locator("#frame circle")).to_have_count(1)
        drawn = page.locator("#curve .point").count()
        expect(page.locator("#curve .point").nth(drawn + 1)).to_be_attached()
        page.get_by_role("button", name="Stop").click()
        expect(page.locator("#activity")).to_have_text("Closed: stopped by the operator")
        page.get_by_role("button", name="Resume").click()
        expect(page.locator("#activity")).to_contain_text("Observing")
        assert (complaints, hosts) == ([], {"127.0.0.1"})
        process.terminate()
        expect(page.locator("#offline")).to_be_visible()
