"""`learn` and `--signature`, on real tracks and on the cases that once went wrong."""

import json

import numpy as np
import pytest

from skymodel import format_utc, parse_utc
from tests import constellations
from tests.orbits import LOW, SITE, tle_text
from tests.traced import curve, curves, windows

DERENIVKA = "48.5635505,22.453751,231.13"


def table(points):
    return "time,magnitude,sigma_magnitude\n" + "".join(
        f"{format_utc(p.tai_s)},{p.magnitude:.3f},0.04\n" for p in points
    )


def with_elements(paths):
    """The arguments for some real tracks."""
    catalogs = [part for path in paths for part in ("--catalog", path.with_suffix(".tle"))]
    return [*paths, *catalogs, "--site", constellations.SITE]


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "low.tle").write_text(tle_text(LOW))
    (tmp_path / "earlier.csv").write_text(table(curves("nadir", range(15))))
    (tmp_path / "odd.csv").write_text(table(curve("inertial", 15)))
    return ["--catalog", "low.tle", "--site", SITE]


def test_a_learned_signature_forecasts_and_judges_a_new_pass(here, ravenwatch, tmp_path):
    learned = ravenwatch("learn", "earlier.csv", *here, "--out", "s.json", "--plot", "s.png", "--json").json
    assert (learned["attitude_law"], learned["passes"], learned["attitude_laws"][0]["name"]) == ("earth", 15, "nadir")
    assert 0.05 < learned["error_magnitude"] < 0.5
    here += ["--signature", "s.json", "--json"]

    points = curve("nadir", 16)[5::10]
    times = [part for point in points for part in ("--at", format_utc(point.tai_s))]
    rows = ravenwatch("ephemeris", "--object", LOW.norad_id, *times, *here).json["positions"]
    assert all(
        abs(row["magnitude"] - p.magnitude) < 3 * row["sigma_magnitude"] < 2
        for row, p in zip(rows, points, strict=True)
    )

    start = ["--start", format_utc(windows()[16].start_tai_s - 600), "--min-elevation", 20]
    visible = ravenwatch("passes", *start, "--hours", 0.5, *here).json["passes"][0]
    brightest = np.percentile([point.magnitude for point in curve("nadir", 16)], 5)
    assert abs(visible["magnitude"] - brightest) < 3 * visible["sigma_magnitude"]
    day = [part for n in range(60) for part in ("--at", format_utc(windows()[16].start_tai_s + 120 * n))]
    rows = ravenwatch("ephemeris", "--object", LOW.norad_id, *day, *here).json["positions"]
    assert {(row["sunlit"], row["magnitude"] is None) for row in rows} == {(True, False), (False, True)}

    (verdict,) = ravenwatch("characterize", "odd.csv", *here, "--plot", "c.png", "--aem", "a.aem").json["objects"]
    (departure,) = verdict["departures"]
    assert (departure["kind"], windows()[15].holds(parse_utc(departure["time"]))) == ("signature", True)
    assert min((tmp_path / name).stat().st_size for name in ("s.png", "c.png", "a.aem")) > 30_000
    assert "unlike the others" in ravenwatch("learn", "odd.csv", *here[:-1]).out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda document: "time,magnitude\n", "is not a signature"),
        (lambda document: json.dumps(document)[:-99], "s.json"),
        (lambda document: json.dumps(document | {"version": 2}), "newer Ravenwatch"),
        (lambda document: json.dumps(document | {"passes": []}), "holds no pass"),
        (lambda document: json.dumps(document).replace('"camera": ["",', '"camera": ['), "columns differ in length"),
    ],
)
def test_a_faulty_signature_is_refused_with_its_cause(here, ravenwatch, tmp_path, change, message):
    assert ravenwatch("learn", "odd.csv", *here, "--out", "s.json").code == 0
    (tmp_path / "s.json").write_text(change(json.loads((tmp_path / "s.json").read_text())))
    outcome = ravenwatch("passes", *here, "--signature", "s.json")
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err


def test_learning_needs_a_site_and_an_attitude_needs_a_sure_law(here, ravenwatch):
    assert "give --site" in ravenwatch("learn", "odd.csv", *here[:2]).err
    assert "not yet sure" in ravenwatch("characterize", "odd.csv", *here, "--aem", "a.aem").err


@pytest.mark.parametrize("name", constellations.NAMES)
def test_real_constellations_point_at_the_earth(cases, ravenwatch, name):
    paths = constellations.track_files(cases, name)
    learned = ravenwatch("learn", *with_elements(paths), "--json").json
    assert learned["attitude_law"] in (("earth",) if name == "iridium" else ("earth", "undetermined"))
    assert learned["passes"] == len(paths)


def test_real_satellites_that_were_left_out_are_forecast_better_than_by_a_phase_curve(cases):
    own, by_phase, within = constellations.left_out_errors(constellations.track_files(cases, "iridium"), 10).T
    assert own.mean() < 0.7 * by_phase.mean()
    assert 0.55 < within.mean() < 0.85


@pytest.mark.slow
def test_real_single_tracks_with_guessed_models_are_seldom_called_anything_false(cases, ravenwatch):
    verdicts = []
    for name in constellations.NAMES:
        paths = constellations.track_files(cases, name)
        model = ["--model", next(paths[0].with_name("models").glob(f"{name}*.toml")), "--particles", 8192, "--json"]
        verdicts += [ravenwatch("characterize", *with_elements([path]), *model).json["objects"][0] for path in paths]
    assert np.mean([own["mode"] == "unexplained" for own in verdicts]) <= 0.1
    assert np.mean([own["mode"] not in ("nadir", "undetermined", "unexplained") for own in verdicts]) <= 0.03
    assert np.mean([own["attitude"]["clusters"][0]["weight"] >= 0.9 for own in verdicts]) <= 0.03
    assert np.mean([own["attitude_law"] not in ("earth", "undetermined") for own in verdicts]) <= 0.04


def test_cameras_that_overlap_do_not_make_a_period(cases, ravenwatch):
    track = cases / "lightcurves" / "constellations" / "starlink_46041_18906536.txt"
    assert ravenwatch("characterize", track, "--json").json["objects"][0]["period_s"] is None


@pytest.mark.parametrize(("name", "foreign"), [("eutelsat70b.csv", 0), ("eutelsat70b-with-foreign-track.csv", 9)])
def test_a_real_relay_is_not_called_sun_pointing_and_a_foreign_track_is_no_change(cases, ravenwatch, name, foreign):
    folder = cases / "lightcurves" / "verdicts"
    given = ["--catalog", folder / "eutelsat70b.3le", "--model", folder / "eutelsat70b.toml", "--site", DERENIVKA]
    (verdict,) = ravenwatch("characterize", folder / name, *given, "--json").json["objects"]
    assert verdict["mode"] in ("nadir", "undetermined")
    assert verdict["attitude_law"] in ("earth", "undetermined")
    assert (verdict["changes"], verdict["signature"]["foreign"]) == ([], foreign)


def test_a_smooth_curve_at_an_even_cadence_has_no_period(cases, ravenwatch):
    stem = cases / "lightcurves" / "verdicts" / "even-cadence"
    given = [stem.with_suffix(".csv"), "--catalog", stem.with_suffix(".tle"), "--site", SITE, "--json"]
    with_model, without = (
        ravenwatch("characterize", *given, *own) for own in (["--model", stem.with_suffix(".toml")], [])
    )
    assert [outcome.json["objects"][0]["mode"] for outcome in (with_model, without)] == ["nadir", "steady"]
