import json
import subprocess

import pytest

from observatory.simulation.demo import prepare_night
from skymodel import Site, parse_utc, read_catalog
from tests.nights import PROGRAM

SITES = [Site(-31.27, 149.06, 1100), Site(60.2, 24.9, 20), Site(0, 0, 0), Site(20.7, -156.3, 3000)]


def demo(*arguments):
    done = subprocess.run(
        [PROGRAM, "demo", "--headless", "--speed", "max", "--json", *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
def test_the_built_in_night_names_every_true_mode():
    score = demo("--seed", "20260211")
    assert [entry["mode"] for entry in score["objects"]] == [entry["true_mode"] for entry in score["objects"]]
    assert (len(score["objects"]), score["tasks_done"], score["tasks_failed"]) == (11, 21, 0)
    # The flasher's frames are some forty clips of fifty points each.
    filmed = next(entry["measurements"] for entry in score["objects"] if entry["norad_id"] == 90011)
    assert filmed > 1800
    assert score["measurements"] - filmed == pytest.approx(score["frames"] - filmed / 50, rel=0.03)
    for entry in score["objects"]:
        for burn, true in zip(entry["orbit"]["manoeuvres"], entry["true_manoeuvres"], strict=True):
            assert abs(parse_utc(burn["time"]) - parse_utc(true["time"])) < 1800
            assert burn["delta_v_m_s"] == pytest.approx(true["delta_v_m_s"], rel=0.2)
            assert (entry["shape"]["fit"], len(entry["banks"][0]["choices"])) == ("explained", 4)
    assert sum(len(entry["true_manoeuvres"]) for entry in score["objects"]) == 1
    for entry in score["objects"]:
        for change, true in zip(entry["changes"], entry["true_changes"], strict=True):
            assert (change["to"], parse_utc(change["time"])) == (
                true["to"],
                pytest.approx(parse_utc(true["time"]), abs=30),
            )
    alerts = sorted(alert["kind"] for entry in score["objects"] for alert in entry["alerts"])
    assert alerts == ["manoeuvre", "mode-change", "signature", "unexplained"]
    traced = [entry for entry in score["objects"] if entry["true_attitude_law"]]
    assert [entry["attitude_law"] for entry in traced] == [entry["true_attitude_law"] for entry in traced]
    assert (len(traced), [bool(entry["alerts"]) for entry in traced]) == (5, [own["truly_departs"] for own in traced])
    for tumbler in (entry for entry in score["objects"] if entry["true_period_s"]):
        assert tumbler["period_s"] == pytest.approx(tumbler["true_period_s"], rel=0.03)


@pytest.mark.slow
def test_a_night_from_a_real_catalogue_keeps_its_data_and_is_not_overwritten(real_data, tmp_path, ravenwatch):
    catalog = real_data / "elements" / "celestrak_visual_2026-02-11.3le"
    score = demo(
        "--catalog",
        catalog,
        "--start",
        "2026-02-11T09:30:00Z",
        "--site",
        "-31.27,149.06,1100",
        "--hours",
        "0.5",
        "--data",
        tmp_path,
    )
    assert score["tasks_done"] == len(score["objects"]) >= 2
    assert all(entry["norad_id"] in read_catalog(catalog) and entry["orbit"]["used"] > 20 for entry in score["objects"])
    assert len(list(tmp_path.rglob("*.fits"))) == score["frames"]
    assert "holds a database already" in ravenwatch("demo", "--headless", "--data", tmp_path).err


@pytest.mark.parametrize("site", SITES, ids=str)
def test_any_site_gets_a_full_cast(site, real_data):
    built_in = prepare_night(site, None, None, None, 0).roles
    kinds = {(role.elements.is_low_orbit, role.true_mode == "rotating") for role in built_in}
    assert (len(built_in), len(kinds), sum(role.model is None for role in built_in)) == (11, 4, 6)
    catalog = read_catalog(real_data / "elements" / "celestrak_visual_2026-02-11.3le")
    assert len(prepare_night(site, catalog, parse_utc("2026-02-11T09:30:00Z"), None, 0).roles) >= 5
