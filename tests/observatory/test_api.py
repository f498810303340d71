"""The routes, on a real `ravenwatch serve`."""

import csv
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

import ravenwatch as rw
from estimator.signature.file import signature_document
from estimator.signature.learning import learn_signature
from observatory.simulation.targets import boxy_satellite
from skymodel import Catalog, format_utc, parse_utc
from tests.nights import DARK, server, stream_events
from tests.orbits import FAR_SIDE_GEO, GEO, LOW, omm_fields, tle_lines, tle_text
from tests.traced import curve, curves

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


@pytest.mark.slow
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


def test_a_repeated_key_gives_the_same_task_even_in_a_race_and_another_body_is_refused(api):
    def submit(priority):
        return api.post("/tasks", json={"norad_id": 77, "priority": priority}, headers={"Idempotency-Key": "once"})

    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(submit, [3] * 6))
    assert len({(answer.status_code, answer.json()["id"]) for answer in answers}) == 1
    assert (submit(4).status_code, submit(4).json()["field"]) == (422, "Idempotency-Key")
    assert len(api.get("/tasks", params={"norad_id": 77}).json()["tasks"]) == 1


def pages(api, route, key, cursor="after", **params):
    rows, following = [], {}
    while following is not None:
        page = api.get(route, params={**params, **following}).json()
        rows, following = rows + page[key], None if page["next"] is None else {cursor: page["next"]}
    return rows


def test_every_list_gives_the_same_in_pages_as_whole(api):
    start_tai_s = parse_utc(DARK)
    rows = [{"time": format_utc(start_tai_s - 86400 * n + s), "magnitude": 8 + n} for n in range(5) for s in range(3)]
    assert api.post("/measurements", json=rows, params={"norad_id": 43}).status_code == 201
    ids = [api.post("/tasks", json={"norad_id": 78}).json()["id"] for _ in range(5)]
    assert [task["id"] for task in pages(api, "/tasks", "tasks", norad_id=78, limit=2, newest_first=True)] == ids[::-1]
    for route, key in (("/objects", "objects"), ("/catalog", "objects"), ("/objects/43/measurements", "measurements")):
        whole, paged = (pages(api, route, key, **limit) for limit in ({}, {"limit": 1}))
        assert (
            [row.get("id", row["norad_id"]) for row in paged] == [row.get("id", row["norad_id"]) for row in whole] != []
        )
    nights = pages(api, "/objects/43/nights", "nights", cursor="until", limit=2)
    assert [(night["night"], night["measurements"]) for night in nights] == [
        (f"2026-02-{10 - n:02}", 3) for n in range(5)
    ]
    span = {"since": rows[7]["time"], "until": rows[3]["time"]}
    assert [row["magnitude"] for row in pages(api, "/objects/43/measurements", "measurements", **span)] == [10, 10, 9]
    assert api.get("/objects/43/curve", params=span).json()["magnitude"] == [10, 10, 9]
    assert api.get("/tasks", params={"until": "2020-01-01"}).json()["tasks"] == []


def test_a_thinned_curve_keeps_the_latest_points_and_spans_the_rest(api):
    times = [format_utc(parse_utc(DARK) - 1e6 + 700 * n) for n in range(600)]
    api.post("/measurements", json=[{"time": t, "norad_id": own, "magnitude": 7} for t in times for own in (44, 45)])
    for own in (44, 45):
        curve = api.get(f"/objects/{own}/curve", params={"points": 100}).json()
        assert (curve["total"], curve["thinned"], curve["time"][-25:]) == (600, True, times[-25:])
        assert 80 < len(curve["time"]) < 120
        assert np.diff([-1, *map(times.index, curve["time"])]).max() < 40


def test_objects_are_found_by_any_words_or_their_number_and_a_wildcard_is_a_character(api):
    def found(text):
        return [entry["norad_id"] for entry in api.get("/catalog", params={"q": text}).json()["objects"]]

    assert (found("side FAR"), found("70003"), found("%"), found("_")) == ([70005], [70003], [], [])
    assert "does not rise" in api.get("/objects/70005/passes").json()["reason"]
    assert api.get("/objects/70003/passes").json()["passes"][0]["max_elevation_deg"] > 40


def test_user_text_stays_text_in_exports_and_the_report(api):
    name, formula = "<script>alert(1)</script>", '=HYPERLINK("x")'
    api.post("/catalog", content=tle_text(replace(GEO, norad_id=46, name=name)))
    rows = [
        {"time": format_utc(parse_utc(DARK) + s), "norad_id": 46, "magnitude": 9, "track": formula, "band": "@x"}
        for s in (0, 5)
    ]
    api.post("/measurements", json=rows)
    answer = api.get("/objects/46/export")
    (first, _) = csv.DictReader(answer.text.splitlines())
    assert (first["track"], first["band"], answer.headers["content-disposition"]) == (
        f"'{formula}",
        "'@x",
        'attachment; filename="46.csv"',
    )
    report = api.get("/report", params={"night": "2026-02-10"}).text
    assert ("&lt;script&gt;alert(1)" in report, "<script" in report, "<path" in report, "://" in report) == (
        True,
        False,
        True,
        False,
    )
    assert "needs angles" in api.get("/objects/46/export", params={"format": "oem"}).json()["detail"]


def test_a_deeply_nested_body_is_refused_but_brackets_in_text_are_not_counted(api):
    assert api.post("/measurements", content="[" * 10**6).status_code == 413
    assert (
        api.post("/tasks", json={"norad_id": 5, "model": json.loads('{"a":' * 40 + "1" + "}" * 40)}).status_code == 413
    )
    assert api.post("/tasks", json={"norad_id": 5, "model": '\\"' + "[" * 5000}).json()["field"] == "model"


def test_the_shell_client_and_the_example_script_follow_a_task(api, ravenwatch, tmp_path):
    url = ("--url", str(api.base_url.join("/")))
    (tmp_path / "e.tle").write_text(tle_text(replace(FAR_SIDE_GEO, norad_id=47)))
    task = ravenwatch(
        "task", "add", "--elements", tmp_path / "e.tle", "--model", "examples/box.toml", *url, "--json"
    ).json
    assert "does not rise" in ravenwatch("task", "list", "--state", "waiting", *url).out
    assert ravenwatch("task", "cancel", task["id"], *url, "--json").json["state"] == "cancelled"
    options = ("--group", "47,48", "--every-h", 2, "--visits", 3, "--purpose", "orbit", "--min-elevation-deg", 40)
    series = ravenwatch("task", "add", *options, "--urgent", *url, "--json").json
    fields = ("group", "every_h", "visits", "duration_s", "min_elevation_deg", "urgent")
    assert [series[name] for name in fields] == [[47, 48], 2, 3, 60, 40, True]
    assert "Group of 2" in ravenwatch("task", "cancel", series["id"], *url).out
    refused = ravenwatch("task", "add", 47, "--exposure-s", 1e5, *url)
    assert (refused.code, "exposure_s" in refused.err) == (2, True)
    followed = subprocess.run(
        [sys.executable, "examples/follow.py", "70003", url[1]], capture_output=True, text=True, timeout=240
    )
    assert (" points\n" in followed.stdout, followed.stdout.splitlines()[-1].startswith("task done")) == (True, True), (
        followed.stderr
    )


def test_a_standing_group_shows_each_coming_visit_in_the_schedule_until_it_is_cancelled(api):
    def visits():
        return [row for row in api.get("/schedule").json()["scheduled"] if row["parent_id"] == series["id"]]

    body = {"group": "geo", "purpose": "orbit", "every_h": 2, "visits": 2, "not_before": "2026-02-12T02:00:00Z"}
    series = api.post("/tasks", json=body).json()
    assert ({GEO.norad_id, FAR_SIDE_GEO.norad_id} <= set(series["group"]), series["state"]) == (True, "scheduled")
    assert {(row["duration_s"], row["forecast"]["tracking"]) for row in visits()} == {(60, "follow")}
    assert [row["norad_id"] for row in visits()].count(FAR_SIDE_GEO.norad_id) == 0 < len(visits())
    assert (api.delete(f"/tasks/{series['id']}").json()["state"], visits()) == ("cancelled", [])
    assert api.post("/tasks", json={**body, "group": "NOBODY*"}).json()["field"] == "group"


def test_a_signature_is_uploaded_learned_on_and_downloaded(api):
    own = replace(LOW, norad_id=70020, name="SISTER")
    api.post("/catalog", content=tle_text(own)).raise_for_status()
    assert api.get("/objects/70020/signature").status_code == 404
    assert "is not a signature" in api.put("/objects/70020/signature", content="time,mag").json()["detail"]
    signature = learn_signature(curves("nadir", range(12)), Catalog([LOW])).signature
    assert api.put("/objects/70020/signature", json=signature_document(signature)).json() == {"added": 12}
    coming = api.get("/objects/70020/passes", params={"hours": 48}).json()["passes"][0]
    assert (3 < coming["magnitude"] < 10, coming["law_information_nats"] < 0.05) == (True, True)

    api.post(
        "/measurements", json=[replace(p, norad_id=70020).to_json() for p in curve("nadir", 12)]
    ).raise_for_status()
    await_event(api, "signature", lambda data: data["norad_id"] == 70020)
    described = api.get("/objects/70020").json()
    assert (described["attitude_law"], described["signature"]["family_passes"]) == ("earth", 12)
    assert len(api.get("/objects/70020/signature").json()["passes"]) == 13
    assert "learned signature" in api.get("/objects/70020/export", params={"format": "aem"}).text

    assert api.put("/objects/70020/family", json={"family": "ours"}).json() == {"family": "ours"}
    await_event(api, "estimate", lambda data: (data["signature"] or {}).get("family") == "ours")
    assert api.delete("/objects/70020/family").status_code == 204


def test_the_python_client_gets_back_what_it_sent_and_is_told_why_a_request_is_refused(api, tmp_path):
    client = rw.Client(str(api.base_url.join("/")))
    (tmp_path / "e.tle").write_text(tle_text(replace(FAR_SIDE_GEO, norad_id=4711)))
    assert client.upload_catalog(tmp_path / "e.tle")["added"] == 1
    site = rw.Site(-30.0, 70.0, 100.0)
    points = [
        rw.Measurement(tai_s=parse_utc(DARK) - 600 + index, norad_id=4711, magnitude=9.5 + index, site=site)
        for index in range(3)
    ]
    assert [client.upload_measurements(points)["added"] for _ in range(2)] == [3, 0]
    assert client.measurements(4711) == points
    assert client.measurements(4711, since=format_utc(points[1].tai_s)) == points[1:]

    model = rw.read_model("examples/box.toml")
    client.upload_model(4711, model)
    assert client.estimate(4711)["model"] == model.to_document()
    assert 4711 in [estimate["norad_id"] for estimate in client.estimates()]

    with client.events("task") as events:
        task = client.submit(4711, duration_s=30)
        assert next(event for event in events if event.data["id"] == task["id"]).topic == "task"
    assert task["id"] in [waiting["id"] for waiting in client.tasks("waiting")]
    assert client.task(task["id"])["next_opportunity"] == client.task(task["id"])["next_chance"]
    assert client.cancel(task["id"])["state"] == "cancelled"

    with pytest.raises(rw.ApiError) as refusal:
        client.submit(4711, exposure_s=1e5)
    assert (refusal.value.status_code, refusal.value.field) == (422, "exposure_s")
