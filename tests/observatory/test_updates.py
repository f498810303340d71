"""Against stand-ins on loopback that answer as the services do."""

import asyncio
import logging
import threading
from contextlib import contextmanager
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, unquote

import pytest

from observatory.config.updates import PASSWORD_VARIABLE, UpdatesConfig
from observatory.store.elements import catalog_of
from observatory.updates.fetching import fetch_updates, kept_files, lift_refusals
from skymodel import parse_utc, read_catalog
from tests.nights import DARK, run_night, write_config
from tests.orbits import GEO, omm_fields

NEW = replace(GEO, norad_id=100123456)
CSV = "\r\n".join(",".join(map(str, row)) for row in zip(*omm_fields(NEW).items(), strict=True))
START_TAI_S, HOUR_S = parse_utc("2026-02-11T04:10:00Z"), 3600.0
PASSWORD = "horse & battery+staple"
SITE_TABLE = {"latitude_deg": 0, "longitude_deg": 0}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        form = self.rfile.read(int(self.headers["Content-Length"])).decode()
        is_right = parse_qs(form) == {"identity": ["me@example.org"], "password": [PASSWORD]}
        self.reply(*self.server.login or (200, '""' if is_right else '{"Login":"Failed"}'))

    def do_GET(self):
        is_stranger = "basicspacedata" in self.path and self.headers["Cookie"] != "chocolatechip=1"
        self.reply(*(401, "log in") if is_stranger else self.server.answer)

    def reply(self, status, text, missing=0):
        self.server.asked.append(unquote(self.path))
        self.send_response(status)
        self.send_header("Set-Cookie", "chocolatechip=1; Path=/")
        self.send_header("Location", "/moved")
        self.send_header("Content-Length", str(len(text.encode()) + missing))
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


@contextmanager
def stand_in():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.answer, server.login = [], (200, CSV), None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture
def service(monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    with stand_in() as server:
        yield server


def celestrak(service):
    return UpdatesConfig(celestrak_groups=("GEO", "geo"), celestrak_objects=("T0000",), celestrak_url=service.url)


def space_track(service):
    return UpdatesConfig(space_track_user="me@example.org", space_track_objects=(25544, 5), space_track_url=service.url)


def fetch(config, folder, hours, every_h=0):
    return [own.result for own in fetch_updates(config, folder, lambda: START_TAI_S + hours * HOUR_S, every_h * HOUR_S)]


def test_celestrak_is_asked_once_in_two_hours_whatever_the_clock_does(service, tmp_path):
    results = [fetch(celestrak(service), tmp_path, hours)[0] for hours in (0, 0, 1.99, 2, -50, -48.1, -48)]
    assert results == ["updated", "not due", "not due", "updated", "not due", "not due", "updated"]
    assert service.asked == [f"/NORAD/elements/gp.php?{key}&FORMAT=CSV" for key in ("GROUP=geo", "CATNR=270000")] * 3
    assert fetch(celestrak(service), tmp_path, -40, every_h=12) == ["not due"] * 2


@pytest.mark.parametrize("status", [301, 403, 404, 503])
def test_any_answer_but_200_stops_all_queries_until_a_person_resumes(service, tmp_path, status):
    config = celestrak(service)
    fetch(config, tmp_path, 0)
    service.answer, service.asked = (status, "no"), []
    assert [fetch(config, tmp_path, hours) for hours in (3, 100)] == [["refused"] * 2] * 2
    assert len(service.asked) == 1
    assert read_catalog(*kept_files(config, tmp_path)).element_sets == [NEW] * 2
    service.answer = (200, CSV)
    lift_refusals(tmp_path)
    assert (fetch(config, tmp_path, 4), fetch(config, tmp_path, 5)) == (["failed", "updated"], ["updated", "not due"])


@pytest.mark.parametrize(
    "answer", [(200, "No GP data found"), (200, ""), (200, "<html>Hotel Wi-Fi</html>"), (200, CSV, 9)]
)
def test_a_useless_or_broken_answer_keeps_the_last_good_set_and_is_tried_later(service, tmp_path, answer):
    config = celestrak(service)
    fetch(config, tmp_path, 0)
    service.answer = answer
    assert (fetch(config, tmp_path, 12, 12), fetch(config, tmp_path, 13, 12), len(service.asked)) == (
        ["failed"] * 2,
        ["failed"] * 2,
        4,
    )
    assert read_catalog(*kept_files(config, tmp_path)).element_sets == [NEW] * 2
    service.answer = (200, CSV)
    assert fetch(config, tmp_path, 14, 12) == ["updated"] * 2


def test_space_track_gets_one_query_an_hour_and_none_on_the_half_hour(service, tmp_path):
    results = [fetch(space_track(service), tmp_path, minutes / 60)[0] for minutes in (0, 59, 78, 84, 86)]
    assert results == ["updated", "not due", "not due", "not due", "updated"]
    query = "/basicspacedata/query/class/gp/decay_date/null-val/norad_cat_id/5,25544/orderby/norad_cat_id/format/csv"
    assert service.asked == ["/ajaxauth/login", query, "/ajaxauth/logout"] * 2


@pytest.mark.parametrize(
    ("login", "answer", "requests"),
    [
        ((200, '{"Login":"Failed"}'), None, 1),
        ((401, f"wrong password {PASSWORD}"), None, 1),
        (None, (500, f"You've violated your query rate limit. {PASSWORD}"), 2),
        (None, (200, '[{"error":"You\'ve violated your query rate limit. horse+%26+battery%2Bstaple"}]'), 2),
    ],
)
def test_a_refusal_by_space_track_is_never_repeated_and_shows_no_password(
    service, tmp_path, caplog, login, answer, requests
):
    service.login, service.answer = login, answer
    with caplog.at_level(logging.DEBUG):
        outcomes = [
            fetch_updates(space_track(service), tmp_path, lambda t=t: START_TAI_S + t, 0)[0] for t in (0, 86400)
        ]
    assert ([own.result for own in outcomes], len(service.asked)) == (["refused"] * 2, requests)
    written = "".join(path.read_text() for path in tmp_path.rglob("*.*"))
    assert "ajaxauth/login" in caplog.text
    assert "horse" not in caplog.text + written + str(outcomes)


def test_the_command_fetches_and_names_what_is_wrong(service, tmp_path, ravenwatch):
    def run(**updates):
        return ravenwatch(
            "fetch", "--json", "--config", write_config(tmp_path, {"site": SITE_TABLE, "updates": updates})
        )

    (row,) = run(celestrak_groups=["geo"], celestrak_url=service.url).json["updates"]
    assert (row["result"], read_catalog(row["file"]).norad_ids) == ("updated", [NEW.norad_id])
    assert "asks for nothing" in run().err
    assert "every_h" in run(celestrak_groups=["geo"], celestrak_url=service.url, every_h=1).err
    mistaken = run(space_track_user="me", space_track_url=service.url, space_track_password=PASSWORD)
    assert (mistaken.code, "horse" in mistaken.err, len(service.asked)) == (2, False, 1)
    with pytest.raises(ValueError, match="in the clear"):
        UpdatesConfig(space_track_url="http://example.org")


@pytest.mark.parametrize("status", [200, 403])
def test_the_observatory_stores_what_comes_or_raises_an_alarm(service, tmp_path, status):
    service.answer = (status, CSV)

    async def scenario(night):
        night.clock.speed = 100
        for _ in range(3000):
            has_come = NEW.norad_id in await night.store.read(lambda session: catalog_of(session, [NEW.norad_id]))
            if has_come or night.observatory.alarms.standing:
                break
            await asyncio.sleep(0.01)
        assert (has_come, list(night.observatory.alarms.standing)) == (
            (True, []) if status == 200 else (False, ["updates/CelesTrak"])
        )

    run_night(tmp_path, parse_utc(DARK), scenario, updates={"celestrak_groups": ["geo"], "celestrak_url": service.url})
    assert len(service.asked) == 1
