"""A camera's latency and rolling shutter, by the chore, by the command, and on a real track."""

import gzip
from dataclasses import asdict

import numpy as np
import pytest

from observatory.config.file import Config
from observatory.doctor.timing import check_timing
from observatory.records.task import Request
from observatory.store.elements import add_element_sets
from observatory.store.measurements import latest_measurements
from skymodel import InputError, parse_utc, view_from
from skymodel.arrays import length
from skymodel.dynamics.sp3 import read_sp3
from skymodel.elements.propagation import Propagator
from skymodel.sky.directions import Direction
from tests.navigation import CONSTELLATION, sp3_text, timing_night
from tests.nights import DARK, run_night
from tests.orbits import SITE

LATENCY_S, ROW_DELAY_S = 0.085, -40e-6


def test_an_injected_latency_and_rolling_shutter_are_recovered_applied_and_kept(tmp_path, ravenwatch):
    async def observe_one(night):
        now_tai_s = night.clock.now_tai_s()
        views = {elements: view_from(SITE, elements, now_tai_s) for elements in CONSTELLATION}
        elements = max(views, key=lambda own: views[own].azimuth_elevation_deg[1] * views[own].sunlit_fraction)
        await night.store.write(lambda session: add_element_sets(session, [elements]))
        await night.until_state(await night.submit(Request(elements.norad_id, duration_s=30)), "done")
        points = [own for _, own in await night.store.read(lambda own: latest_measurements(own, elements.norad_id, 99))]
        true = view_from(SITE, elements, [point.tai_s for point in points]).astrometric_direction
        seen = np.array([Direction(point.ra_deg, point.dec_deg).vector for point in points])
        # Uncorrected, the latency would put them 3 arcseconds off.
        assert 206265 * length((seen - true).mean(axis=0)) < 0.2
        assert 5e-4 < points[0].sigma_time_s < 1e-3
        (finding,) = check_timing(night.observatory.config, night.store.database, now_tai_s)
        assert finding.detail.startswith("the camera's latency is 8")

    found = timing_night(tmp_path, LATENCY_S, ROW_DELAY_S, scenario=observe_one)
    for row in (0, 539):
        assert found["latency_s"] + row * found["row_delay_s"] == pytest.approx(LATENCY_S + row * ROW_DELAY_S, abs=1e-3)
    assert abs(found["latency_s"] - LATENCY_S) < 4 * found["sigma_latency_s"]

    async def nothing(_):
        pass

    for binning, latency_s in ((1, found["latency_s"]), (2, 0)):
        later = run_night(tmp_path / "data", parse_utc(DARK) + 86400, nothing, camera={"binning": binning})
        assert later.observatory.tracking.imaging.latency_s == pytest.approx(latency_s)


def test_a_real_sites_slow_clock_is_found_from_a_real_ephemeris(real_data, cases, ravenwatch):
    (track,) = (real_data / "angles").glob("*ASTRIANet*.tdm")
    options = ("--ephemeris", cases / "orbits/gps_prn16.sp3", "--site", "32.90306,-105.52956,2225")
    found = ravenwatch("latency", track, *options, "--json").json
    assert (found["latency_s"], found["row_delay_s"]) == (pytest.approx(0.222, abs=0.002), None)
    assert "0 of its 60 angles" in ravenwatch("latency", track, *options[:3], "-30,20,0").err


@pytest.mark.parametrize("system", ["GPS", "UTC"])
def test_an_sp3_file_gives_the_orbit_between_its_points(tmp_path, system):
    (tmp_path / "a.SP3.gz").write_bytes(
        gzip.compress(sp3_text(CONSTELLATION[:2], system).replace("\n", "\r\n").encode())
    )
    (tmp_path / "notes.txt").write_text("not an orbit")
    _, second = read_sp3([tmp_path])
    tai_s = parse_utc(DARK) + np.arange(0, 900, 100.0)
    assert (second.name, second.covers(tai_s).all(), second.covers(tai_s + 86400).any()) == ("G02", True, False)
    assert length(second.state_gcrs(tai_s)[0] - Propagator(CONSTELLATION[1]).state_gcrs(tai_s)[0]).max() < 1e-3


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (lambda text: "time,mag\n", "is not an SP3 file"),
        (lambda text: text[: text.index("PG01", 900) + 25], "the position is damaged"),
        (lambda text: text.replace("*  2026  2 11  0 15", "*  2026 22 11  0 15"), "line 5: the epoch is damaged"),
        (lambda text: text.replace("GPS", "XYZ"), "time system XYZ"),
        (lambda text: text[: text.index("*  2026  2 11  1")], "no satellite with 10 positions"),
    ],
)
def test_a_damaged_sp3_file_is_refused_by_name(tmp_path, edit, named):
    (tmp_path / "a.sp3").write_text(edit(sp3_text(CONSTELLATION[:1])))
    with pytest.raises(InputError, match=named):
        read_sp3([tmp_path / "a.sp3"])


def test_doctor_says_when_the_ephemerides_are_too_old(tmp_path):
    (tmp_path / "a.sp3").write_text(sp3_text(CONSTELLATION[:1]))
    config = Config.model_validate({"site": asdict(SITE), "calibration": {"ephemerides": tmp_path}})
    results = [check_timing(config, None, parse_utc(DARK) + later_s)[0].result for later_s in (0, 86400)]
    assert results == ["ok", "warning"]
