"""`doctor` and `serve`, as an owner runs them, on a real indiserver and on alpaca-simulators.

INDI's camera draws no trails and neither draws satellites, so a third observatory has INDI's mount under the
simulated camera, with Alpaca's weather station. All three observe at once, since they keep real time.
"""

import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import httpx
import numpy as np
import pytest
import sep
from astropy.io import fits

from drivers.clock.system import SystemClock
from pipeline.measure.batch import reduce_file
from pipeline.reduce.settings import Settings
from skymodel import ElementSet, view_from
from skymodel.sky.directions import Direction
from tests.nights import server, stream_events, write_config
from tests.orbits import omm_fields
from tests.passes import overhead
from tests.servers import FIELD_DEG, PATIENT, alpaca_server, indi_server, midnight_site

pytestmark = [pytest.mark.hardware, pytest.mark.slow]


@dataclass
class Session:
    folder: Path
    tables: dict
    elements: ElementSet
    task: dict
    exit_code: int

    def frames(self):
        """Each with its own reduction, and where the ephemeris has the object at its start, middle and end."""
        for path in sorted(self.folder.glob("data/frames/*/*.fits")):
            reduction = reduce_file(path, Settings(blind=False), None)
            tai_s = reduction.info.tai_s + reduction.info.exposure_s * np.array([-0.5, 0, 0.5])
            yield reduction, view_from(reduction.info.site, self.elements, tai_s).astrometric_direction


def observe(folder, site, tables):
    write_config(folder, tables)
    elements = overhead(site, SystemClock().now_tai_s() + 15, 8000, *FIELD_DEG, heading_deg=340)
    with server(folder) as (process, api):
        request = {"elements": omm_fields(elements), "duration_s": 200, "exposure_s": 0.8, "urgent": True}
        task, seen = api.post("/tasks", json=request).json(), Counter()
        # It is called off once there is enough, so that a slow machine only makes it take longer.
        for _, topic, data in stream_events(api, params={"after": 0}):
            assert topic != "alarm", data
            seen[topic] += 1
            if seen["frame"] >= 7 and (seen["measurement"] or "camera" in tables) and not seen["called off"]:
                seen["called off"] = api.delete(f"/tasks/{task['id']}").status_code
            if topic == "night" and data["state"] == "idle" and seen["exposure"]:
                break
        task = api.get(f"/tasks/{task['id']}").json()
        process.terminate()
        return Session(folder, tables, elements, task, process.wait(120))


@pytest.fixture(scope="module")
def sessions(tmp_path_factory):
    site, folder = midnight_site(), tmp_path_factory.mktemp
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        indi = stack.enter_context(indi_server(folder("indi"), site, ("mount", "camera", "roof", "weather", "focuser")))
        lone = stack.enter_context(indi_server(folder("lone"), site, ("mount",)))
        alpaca = stack.enter_context(alpaca_server(folder("alpaca"), site))
        rigs = {
            "indi": indi.config(**PATIENT, focuser={"driver": "none"}),
            "alpaca": alpaca.config(**PATIENT, focuser={"driver": "none"}, filter_wheel={"filter": "Clear"}),
            "mixed": lone.config(**PATIENT, telescope={"focal_length_mm": 400}, weather=alpaca.tables["weather"]),
        }
        running = {kind: pool.submit(observe, folder(f"site-{kind}"), site, tables) for kind, tables in rigs.items()}
        yield {kind: session.result() for kind, session in running.items()}, indi, alpaca


@pytest.mark.parametrize("kind", ["indi", "alpaca"])
def test_a_task_sent_over_rest_gives_frames_that_solve_to_the_ephemeris(sessions, kind):
    session = sessions[0][kind]
    solved = [(reduction.plate, track) for reduction, track in session.frames() if reduction.plate]
    assert session.task["frames"] >= len(solved) >= max(2, session.task["frames"] - 1)
    misses_arcsec = [plate.centre.separation_deg(Direction.of(track[1])) * 3600 for plate, track in solved]
    print(kind, session.task["frames"], "frames, off by", np.round(misses_arcsec))
    # INDI's camera draws the stars at one instant of the exposure, in which the object moves 100".
    assert np.median(misses_arcsec) < 100


def trail_px(path):
    """From the brightest stars' second moments, which hold for trails thinner than a pixel."""
    pixels = fits.getdata(path).astype(float)
    sky = sep.Background(pixels)
    stars = np.sort(sep.extract(pixels - sky, 10, err=sky.globalrms, deblend_cont=1), order="flux")[-11:]
    squares_px2 = 12 * (stars["x2"] - stars["y2"] + 2j * stars["xy"])
    return complex(np.median(squares_px2.real), np.median(squares_px2.imag)) ** 0.5


@pytest.mark.parametrize("kind", ["alpaca", "mixed"])
def test_the_stars_trail_as_the_ephemeris_predicts(sessions, kind):
    ratios = []
    for reduction, track in sessions[0][kind].frames():
        if reduction.plate:
            drawn = reduction.plate.linear_arcsec(trail_px(reduction.info.name))
            ratio = drawn / (np.diff(reduction.plate.on_plane_arcsec(track[::2]))[0])
            ratios.append(ratio * np.sign(ratio.real))
    print(kind, "trail lengths", np.round(np.abs(ratios), 3), "turned by", np.round(np.angle(ratios, deg=True), 1))
    assert np.median(np.abs(ratios)) == pytest.approx(1, abs=0.06)
    assert np.median(np.angle(ratios, deg=True)) == pytest.approx(0, abs=3)


def test_the_object_is_measured_through_a_mix_of_drivers(sessions):
    assert sessions[0]["mixed"].task["measurements"] >= 1
    assert fits.getval(next(sessions[0]["alpaca"].folder.rglob("*.fits")), "FILTER") == "Clear"


def test_sigterm_leaves_the_real_devices_parked_and_closed(sessions):
    by_kind, indi, alpaca = sessions
    assert [session.exit_code for session in by_kind.values()] == [0, 0, 0]
    switches = ("Telescope Simulator.TELESCOPE_PARK", "PARK"), ("Dome Simulator.DOME_SHUTTER", "SHUTTER_CLOSE")
    assert [indi.get(f"{own}.{part}") for own, member in switches for part in (member, "_STATE")] == ["On", "Ok"] * 2
    with httpx.Client(base_url=f"http://127.0.0.1:{alpaca.port}/api/v1", trust_env=False, timeout=60) as client:
        assert [client.get(own).json()["Value"] for own in ("/telescope/0/atpark", "/dome/0/shutterstatus")] == [
            True,
            1,
        ]


def test_doctor_passes_what_works_names_what_does_not_and_moves_nothing(sessions, tmp_path, ravenwatch):
    _, indi, alpaca = sessions
    tables = indi.config(filter_wheel=alpaca.tables["filter_wheel"] | {"filter": "Z"})
    tables["gps"] = tables["roof"] | {"device": "GPS", "timeout_s": 0.5}
    write_config(tmp_path, tables)
    outcome = ravenwatch("doctor", "--json", "--config", tmp_path / "observatory.toml")
    checks = json.loads(outcome.out)["checks"]
    faults = {own["check"]: own["fix"] for own in checks if own["result"] == "fault"}
    assert (outcome.code, sorted(faults)) == (1, ["filter_wheel", "gps"])
    assert ('"Dome Simulator"' in faults["gps"], "Red, Green" in faults["filter_wheel"]) == (True, True)
    (rain,) = (own["detail"] for own in checks if own["check"] == "rain")
    assert 1.5 <= float(rain.split()[4]) < 10  # left to itself, the station would measure once a minute
    assert {"mount", "camera", "roof", "weather", "focuser"} <= {
        own["check"] for own in checks if own["result"] == "ok"
    }
    assert (
        indi.get("Telescope Simulator.TELESCOPE_PARK.PARK")
        == indi.get("Dome Simulator.DOME_SHUTTER.SHUTTER_CLOSE")
        == "On"
    )


def test_a_start_that_fails_still_parks_and_closes_what_the_last_run_left_open(sessions, tmp_path, ravenwatch):
    alpaca = sessions[2]
    config = write_config(tmp_path, alpaca.config(service={"catalogs": ["missing.tle"]}))
    with httpx.Client(base_url=f"http://127.0.0.1:{alpaca.port}/api/v1", trust_env=False, timeout=60) as client:
        for command in ("/dome/0/openshutter", "/telescope/0/unpark"):
            client.put(command, data={"ClientID": 1}).raise_for_status()
        assert client.get("/dome/0/shutterstatus").json()["Value"] == 0
        outcome = ravenwatch("serve", "--config", config)
        assert (outcome.code, "ALARM: the observatory cannot start" in outcome.err) == (2, True)
        assert [client.get(own).json()["Value"] for own in ("/telescope/0/atpark", "/dome/0/shutterstatus")] == [
            True,
            1,
        ]
