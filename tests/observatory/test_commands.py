import csv
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from observatory.config.file import Config, read_config
from skymodel import format_utc, read_measurements, view_from
from skymodel.sky.directions import Direction
from skymodel.targets.brightness import Lighting, magnitude_of
from skymodel.targets.model import parse_model
from skymodel.targets.pointing import body_from_gcrs
from tests.orbits import GEO, LOW, SITE, best_pass, tle_text
from tests.scenes import START_TAI_S, Field

EPHEMERIS = (
    "ephemeris",
    "--catalog",
    "sets.txt",
    "--object",
    "70001",
    "--site",
    str(SITE),
    "--at",
    "2026-02-11T03:00Z",
)
PASSES = ("passes", "--catalog", "sets.txt", "--site", str(SITE), "--start", "2026-02-11")


@pytest.fixture(autouse=True)
def _in_a_folder_with_elements(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sets.txt").write_text(tle_text(LOW, GEO) + tle_text(replace(LOW, norad_id=7)).replace("74.0", "75.0"))


def assert_is_a_picture(path):
    with Image.open(path) as picture:
        assert len(np.unique(np.asarray(picture.convert("L")))) > 50


def test_catalog_lists_objects_and_rejections(ravenwatch):
    listing = ravenwatch("catalog", "sets.txt", "--json").json
    assert [(o["norad_id"], o["name"], o["epoch"]) for o in listing["objects"]] == [
        (70001, "LOW", "2026-02-11T00:00:00.000000Z"),
        (70003, "GEO", "2026-02-11T00:00:00.000000Z"),
    ]
    assert [entry["line"] for entry in listing["rejected"]] == [9]
    assert "70003  GEO" in ravenwatch("catalog", "sets.txt").out


def test_ephemeris_takes_a_southern_site_as_typed_and_flags_stale_elements(ravenwatch):
    outcome = ravenwatch(*EPHEMERIS, "--site", "-31.27,149.06,1100", "--at", "2026-03-11", "--json")
    assert [(entry["time"][:13], entry["stale"]) for entry in outcome.json["positions"]] == [
        ("2026-02-11T03", False),
        ("2026-03-11T00", True),
    ]
    assert "28 days" in outcome.err


def test_passes_are_listed_and_drawn_and_geometric_ones_include_daylight(ravenwatch):
    visible = ravenwatch(*PASSES, "--json", "--plot", "passes.png").json["passes"]
    assert format_utc(best_pass(LOW).start_tai_s) in [entry["start"] for entry in visible]
    assert ravenwatch(*PASSES, "--geometric", "--json").json["passes"][0]["start"] < visible[0]["start"]
    assert "No passes" in ravenwatch(*PASSES, "--min-elevation", "89.9").out
    assert_is_a_picture("passes.png")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("catalog", "missing.tle"), "missing.tle: cannot be read"),
        (("catalog", __file__), "holds no element sets"),
        ((*EPHEMERIS, "--object", "5"), "object 5 is not in the catalogue"),
        ((*EPHEMERIS, "--site", "149,-31"), "--site: a site's latitude"),
        ((*EPHEMERIS, "--at", "11/02/2026"), "--at: '11/02/2026' is not a time"),
        ((*PASSES, "--hours", "nan"), "--hours: must be"),
        ((*PASSES, "--plot", "nowhere/a.png"), "folder does not exist"),
        (("measure", "."), "holds no FITS files"),
        (("measure", "sets.txt"), "not a FITS file"),
        (("characterize", "sets.txt"), "no header row"),
        (("serve",), "ravenwatch init"),
        (("demo", "--speed", "0"), "--speed"),
        (("demo", "--site", "-89,0,2800"), "not dark"),
    ],
)
def test_bad_input_exits_2_with_its_cause_and_prints_no_result(ravenwatch, arguments, message):
    outcome = ravenwatch(*arguments, "--json")
    assert (outcome.code, outcome.out, message in outcome.err) == (2, "", True)


def test_init_writes_the_defaults_and_never_overwrites(ravenwatch, tmp_path):
    assert ravenwatch("init", "site").code == 0
    path = tmp_path / "site" / "observatory.toml"
    config = read_config(path)
    assert config.model_dump(exclude={"service"}) == Config(site=config.site).model_dump(exclude={"service"})
    assert config.service.data_dir == tmp_path / "site" / "data"
    path.write_text(path.read_text().replace("min_elevation_deg", "min_elevation"))
    assert ravenwatch("init", "site").code == 2
    assert "observing.min_elevation: no such key" in ravenwatch("serve", "--config", path).err


@pytest.fixture
def frames_of_geo(tmp_path):
    centre = Direction.of(view_from(SITE, GEO, START_TAI_S).astrometric_direction)
    field = Field(1, ra_deg=centre.ra_deg, dec_deg=centre.dec_deg, rotation_deg=0, exposure_s=5, catalog_radius_deg=0.5)
    (tmp_path / "frames").mkdir()
    light = field.with_target(319.5 + 239.5j, 5e4, 25 + 0j)
    field.draw(light, 100 + 100j, 2e4)
    field.write(tmp_path / "frames" / "a.fits", light)
    stars = np.column_stack([*field.wcs.wcs_pix2world(field.stars_px.real, field.stars_px.imag, 0), field.magnitudes])
    np.savetxt("stars.csv", stars, "%.8f", ",", header="ra_deg,dec_deg,Vmag")
    return "measure", "frames", "--stars", "stars.csv", "--catalog", "sets.txt", "--site", str(SITE)


def test_measure_names_the_catalogued_object_and_keeps_a_track_for_the_other(ravenwatch, frames_of_geo):
    unknown, known = ravenwatch(*frames_of_geo, "--json", "--plot", "frames.png").json["measurements"]
    assert (known["norad_id"], known["band"], unknown["norad_id"], unknown["track"]) == (
        70003,
        "V",
        None,
        "20260211T040000-100-100",
    )
    assert known["magnitude"] - known["magnitude_1000_km"] == pytest.approx(5 * np.log10(37.2), abs=0.05)
    assert_is_a_picture("frames.png")
    assert "add --site" in ravenwatch(*frames_of_geo[:-2]).err


def test_measure_writes_each_format_and_its_csv_reads_back(ravenwatch, frames_of_geo, tmp_path):
    for name, sign in (
        ("a.tdm", "PARTICIPANT_2 = 70003"),
        ("a.xml", "<ANGLE_1>"),
        ("a.iod", "9999 G 20260211040000000"),
        ("a.csv", "norad_id"),
    ):
        assert ravenwatch(*frames_of_geo, "--out", name).code == 0
        assert sign in (tmp_path / name).read_text()
    assert [(p.norad_id, p.site, p.tai_s) for p in read_measurements("a.csv").measurements] == [
        (None, SITE, START_TAI_S),
        (70003, SITE, START_TAI_S),
    ]
    assert "would be overwritten" in ravenwatch(*frames_of_geo, "--out", "frames/a.fits").err


def test_characterize_says_that_topex_rotates_and_cosmos_2540_does_not(ravenwatch, real_data):
    files = [
        real_data / "lightcurves" / f"result_{name}.phV"
        for name in ("22076_20240730_UT212240", "44517_20250130_UT173650")
    ]
    topex, cosmos = ravenwatch("characterize", *files, "--json", "--plot", "curves.png").json["objects"]
    assert (topex["norad_id"], topex["mode"], round(topex["period_s"], 2)) == (22076, "rotating", 9.48)
    assert (cosmos["mode"] != "rotating", cosmos["period_s"]) == (True, None)
    assert_is_a_picture("curves.png")


def test_characterize_with_the_example_model_names_the_mode(ravenwatch, request):
    path = request.config.rootpath / "examples" / "box.toml"
    model, view = (
        parse_model(path.read_text(), "box"),
        view_from(SITE, LOW, best_pass(LOW).culmination_tai_s + np.arange(-200, 200, 5)),
    )
    magnitudes = magnitude_of(
        Lighting(model.facets, body_from_gcrs(model.modes[2], view, {}, np.ones(1))[0], view).fluxes().sum(-1)
    )
    with open("curve.csv", "w", newline="") as file:  # noqa: PTH123
        csv.writer(file).writerows(
            [("time", "magnitude"), *zip(map(format_utc, view.tai_s), np.minimum(magnitudes, 99), strict=True)]
        )
    assert "--catalog, --object and --site" in ravenwatch("characterize", "curve.csv", "--model", path).err
    (verdict,) = ravenwatch(
        "characterize",
        "curve.csv",
        "--model",
        path,
        "--catalog",
        "sets.txt",
        "--object",
        "70001",
        "--site",
        SITE,
        "--json",
    ).json["objects"]
    assert (verdict["mode"], verdict["modes"][0]["name"]) == (model.modes[2].name,) * 2
