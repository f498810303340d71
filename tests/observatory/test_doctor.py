"""`doctor` and the equipment's settings, on simulated devices and stand-ins."""

import json
import re
import socket
import struct
import threading
import time
import tomllib
from contextlib import closing
from dataclasses import asdict
from importlib.resources import files

import pytest

from observatory.config.discovery import FoundDevice, with_devices
from observatory.config.file import Config
from observatory.store.database import Database
from tests.nights import DARK, DAWN, write_config
from tests.orbits import GEO, LOW, SITE, omm_fields, tle_text


@pytest.fixture
def doctor(ravenwatch, tmp_path):
    def run(*options, **tables):
        outcome = ravenwatch(
            "doctor", "--json", *options, "--config", write_config(tmp_path, {"site": asdict(SITE), **tables})
        )
        report = json.loads(outcome.out)
        assert outcome.code == (not report["ok"]) == any(own["result"] == "fault" for own in report["checks"])
        assert all(own["fix"] for own in report["checks"] if own["result"] != "ok")
        return {own["check"]: own for own in report["checks"]}

    return run


def test_a_sound_observatory_passes_and_nothing_is_written(doctor, tmp_path):
    (tmp_path / "sets.tle").write_text(tle_text(GEO, LOW))
    checks = doctor(service={"catalogs": ["sets.tle"]}, simulation={"start": DARK, "speed": 1e6})
    assert {name for name, own in checks.items() if own["result"] != "ok"} <= {"clock"}
    assert {"mount", "camera", "roof", "weather", "disk", "elements", "stars"} <= checks.keys()
    assert not (tmp_path / "data").exists()


def test_each_fault_is_named_with_its_remedy(doctor, tmp_path):
    (tmp_path / "sets.tle").write_text(tle_text(GEO, LOW))
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        checks = doctor(
            service={"catalogs": ["sets.tle"]},
            telescope={"focal_length_mm": 2000},
            mount={"driver": "indi", "address": address, "device": "Mount"},
            focuser={"driver": "alpaca", "address": address},
            safety={"min_free_gb": 1e9},
        )
    expected = {
        "mount": ("fault", "indiserver runs"),
        "focuser": ("fault", "its server runs"),
        "disk": ("fault", "free some space"),
        "stars": ("fault", "Tycho-2"),
        "elements": ("warning", "fresh element file"),
        "equipment": ("warning", "real driver"),
    }
    for name, (result, remedy) in expected.items():
        assert (name, checks[name]["result"], remedy in checks[name]["fix"]) == (name, result, True)


def test_the_clock_is_held_against_a_time_server(doctor):
    def answer(server):
        request, client = server.recvfrom(48)
        stamp = struct.pack("!Q", round((time.time() + 2208988800 + 30) * 2**32))
        server.sendto(struct.pack("!BBbb3I", 0x24, 1, 0, -20, 0, 0, 0) + stamp + request[40:] + stamp + stamp, client)

    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        threading.Thread(target=answer, args=(server,), daemon=True).start()
        check = doctor(safety={"time_server": f"127.0.0.1:{server.getsockname()[1]}"})["time_server"]
    assert (check["result"], float(check["detail"].split()[4])) == ("fault", pytest.approx(-30, abs=1))


def test_it_moves_only_when_asked_and_only_when_it_is_safe(doctor, tmp_path):
    night = {"start": DARK, "speed": 1e6}
    checks = doctor("--move", simulation=night)
    assert [checks[name]["result"] for name in ("pointing", "tracking", "move")] == ["ok"] * 3
    assert "pointing" not in doctor("--move", simulation=night | {"start": DAWN})
    assert "pointing" not in doctor("--move", simulation=night | {"rain": [["2026-01-01T00:00:00Z", DAWN]]})
    with closing(Database(tmp_path / "data")):
        assert doctor("--move", simulation=night)["move"]["detail"] == "nothing was moved"


def test_the_manuals_examples_are_valid(request):
    pages = "".join((request.config.rootpath / "docs" / name).read_text() for name in ("equipment.md", "mounts.md"))
    examples = [Config.model_validate(tomllib.loads(text)) for text in re.findall(r"```toml\n(.*?)```", pages, re.S)]
    assert [example.mount.driver for example in examples] == ["indi", "alpaca", "pwi4", "thesky"]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"mount": {"driver": "indi"}}, "mount: an INDI device needs its name"),
        ({"camera": {"driver": "alpaca", "device": "ZWO"}}, "camera: an Alpaca device goes by its number"),
        ({"mount": {"driver": "none"}}, "mount.driver"),
        ({"roof": {"address": "127.0.0.1:11111"}}, "roof: say how to reach"),
        ({"mount": {"driver": "alpaca", "address": "127.0.0.1:port"}}, "mount.address: '127.0.0.1:port' is not"),
        ({"roof": {"driver": "alpaca"}}, "simulated weather would open the real roof"),
        ({"mount": {"driver": "alpaca"}, "simulation": {"speed": 10}}, "real devices keep real time"),
        ({"calibration": {"flats": 5}}, "only with darks"),
        ({"safety": {"webhook": "roof"}}, "safety.webhook"),
    ],
)
def test_a_setting_that_would_do_harm_is_refused_by_name(ravenwatch, tmp_path, tables, message):
    outcome = ravenwatch("doctor", "--config", write_config(tmp_path, {"site": asdict(SITE), **tables}))
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err


def test_fetched_elements_count_before_the_service_has_stored_them(doctor, tmp_path):
    tables = {"updates": {"celestrak_groups": ["geo"]}, "simulation": {"start": DARK, "speed": 1e6}}
    assert doctor(**tables)["elements"]["result"] != "ok"
    fields = omm_fields(GEO)
    (tmp_path / "data/elements").mkdir(parents=True)
    (tmp_path / "data/elements/celestrak-group-geo.csv").write_text(
        f"{','.join(fields)}\n{','.join(map(str, fields.values()))}\n"
    )
    assert doctor(**tables)["elements"]["result"] == "ok"


def test_it_says_how_each_kind_of_object_will_be_followed_and_how_late_the_roof_would_close(doctor):
    checks = doctor(
        "--move", simulation={"start": DARK, "speed": 1e6}, mount={"tracking": "still", "slew_rate_deg_s": 3}
    )
    assert [checks[name]["result"] for name in ("low orbit", "medium orbit", "geostationary")] == [
        "warning",
        "warning",
        "ok",
    ]
    assert "standing still" in checks["geostationary"]["detail"]
    # A poll, a stop, and half a turn at 3 degrees a second.
    assert "known within 1.0 s" in checks["rain"]["detail"]
    assert "starts to close within 64 s" in checks["rain"]["detail"]


@pytest.mark.parametrize("option", ["--indi", "--alpaca"])
def test_init_writes_nothing_for_a_server_that_is_not_there(ravenwatch, tmp_path, option):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        outcome = ravenwatch("init", tmp_path / "site", option, f"127.0.0.1:{unused.getsockname()[1]}")
    assert (outcome.code, f"{option}: no " in outcome.err, (tmp_path / "site").exists()) == (2, True, False)
    assert "is not an address" in ravenwatch("init", tmp_path / "site", option, "roof:top").err


def test_a_device_with_any_name_gives_a_file_that_reads_back():
    names = ['Big "Scope" \\ é\n[roof]', "Other\x7f"]
    found = [FoundDevice("mount", "indi", "127.0.0.1:7624", name, name) for name in names]
    example = files("observatory.config").joinpath("observatory.toml").read_text()
    config = Config.model_validate(tomllib.loads(with_devices(example, found)))
    assert (config.mount.device, config.roof.driver, config.camera.driver) == (names[0], "none", "simulated")
