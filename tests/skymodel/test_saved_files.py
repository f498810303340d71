"""Every reader gives the same result however a file was saved, and only a result or a refusal for a damaged one."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimator.experiments.scenario import read_scenario, scenario_path
from observatory.config.file import read_config
from observatory.planning.preview import read_submissions
from skymodel import InputError, Measurement, format_utc, read_catalog, read_measurements, read_model, read_stars
from skymodel.elements.catalog import Catalog
from skymodel.files.text import read_secret, read_text
from skymodel.measurements.iod import write_iod
from skymodel.measurements.stations import read_stations
from skymodel.measurements.tdm import write_tdm_kvn, write_tdm_xml
from skymodel.measurements.telemetry import parse_telemetry
from skymodel.sky.directions import Direction
from skymodel.targets.configurations import read_configurations
from skymodel.targets.wavefront import read_convex_vertices
from tests.orbits import EPOCH_TAI_S, GEO, LOW, SITE, omm_fields, tle_text
from tests.saving import damaged, from_a_spreadsheet, saved

ROOT = Path(__file__).parents[2]
OMM = [omm_fields(LOW), omm_fields(GEO)]
POINTS = [
    Measurement(tai_s=EPOCH_TAI_S + 60.25 * (n // 2), norad_id=5 + n, ra_deg=90.5 + n, dec_deg=-0.125, magnitude=7.25)
    for n in range(4)
]
TIMES = [format_utc(EPOCH_TAI_S + n) for n in range(10)]
TABLES = {
    "measurements": {
        ("time", "Time (UTC)", "date_time", "DATE-OBS"): [format_utc(point.tai_s) for point in POINTS],
        ("norad_id", "NORAD", "Sat No"): [point.norad_id for point in POINTS],
        ("ra_deg", "RA (°)", "RA [J2000]", "Right ascension"): [point.ra_deg for point in POINTS],
        ("dec_deg", "Dec. (deg)", "DEJ2000"): [point.dec_deg for point in POINTS],
        ("magnitude", "Mag", "Magnitude (mag)"): [point.magnitude for point in POINTS],
        ("sigma_magnitude", "Mag\nerror", "e_mag"): [0.05] * 4,
        ("site",): [str(SITE)] * 4,
        ("remark",): ['a 12" mirror; cloud, later', "two\nlines", "", "café"],
    },
    "omm table": {(key, key.replace("_", " ")): [fields[key] for fields in OMM] for key in OMM[0]},
    "telemetry": {
        ("time", "UTC"): TIMES,
        **{(f"rate_{axis}_deg_s", f"Gyro {axis} (°/s)"): [0.125 * n for n in range(10)] for axis in "xyz"},
    },
    "stars": {
        ("ra_deg", "RA_ICRS", "_RAJ2000"): [100.125, 100.25, 100.5],
        ("dec_deg", "DE_ICRS", "Dec"): [-20.125, -20.25, -20.5],
        ("Vmag", "mag_V"): [7.5, 8.125, 9.25],
    },
    "station table": {
        ("station", "No"): ["4171", "4172"],
        ("latitude_deg", "Lat"): [52.834, -12.5],
        ("longitude_deg", "Lon (°)"): [6.378, -5.25],
        ("height_m", "Elev"): [10, -3],
    },
}


def plain(columns):
    rows = [[headings[0] for headings in columns], *zip(*columns.values(), strict=True)]
    return "".join("\t".join(str(cell).replace("\n", " ") for cell in row) + "\n" for row in rows)


def elements(path):
    catalog = read_catalog(path)
    return set(catalog.element_sets), catalog.rejected


def measurements(path):
    return read_measurements(path).measurements


def rates(path):
    telemetry = parse_telemetry(read_text(path), str(path))
    return np.c_[telemetry.times_s, telemetry.rates_rad_s].tolist()


def stars(path):
    catalog = read_stars(path)
    found = catalog.around(Direction(100, -20), 180)
    return catalog.band, np.c_[found.vectors, found.magnitudes].tolist()


def example(name):
    return (ROOT / name).read_text(encoding="utf-8")


SAMPLES = {
    "tle": (elements, tle_text(LOW, GEO)),
    "omm table": (elements, plain(TABLES["omm table"])),
    "omm json": (elements, json.dumps(OMM, indent=1)),
    "omm kvn": (elements, "".join(f"{key} = {value}\n" for fields in OMM for key, value in fields.items())),
    "omm xml": (elements, "<segment>\n" + "".join(f"<{k}>{v}</{k}>\n" for k, v in OMM[0].items()) + "</segment>"),
    "measurements": (measurements, plain(TABLES["measurements"])),
    "measurement json": (measurements, json.dumps([point.to_json() for point in POINTS], indent=1)),
    "commented table": (
        measurements,
        "".join(f"# {line}\n" for line in tle_text(LOW).splitlines())
        + "# SITE_LAT = 48.5\n# SITE_LON = 22.4\n# JD magV mag_err\n2461082.75 7.25 0.05\n2461082.76 8.5 0.05\n",
    ),
    "mmt-9": (
        measurements,
        "# satellite: 5 VANGUARD\n# Date Time StdMag Mag Filter Penumbra Distance Phase Channel\n"
        "2026-02-11 06:00:00.250000 6.1 9.2 Clear 0 3900.125 80.5 2\n",
    ),
    "tdm kvn": (measurements, write_tdm_kvn(POINTS[:2], EPOCH_TAI_S)),
    "tdm xml": (measurements, write_tdm_xml(POINTS[:2], EPOCH_TAI_S)),
    "iod": (measurements, write_iod(POINTS, Catalog())),
    "station list": (read_stations, "# No ID Lat Lon Elev\n4171 XX 52.8 6.3 10 Zoë de Wit\n0433 -12.5 5.25 -3\n"),
    "station table": (read_stations, plain(TABLES["station table"])),
    "telemetry": (rates, plain(TABLES["telemetry"])),
    "stars": (stars, plain(TABLES["stars"])),
    "model": (read_model, example("examples/box.toml")),
    "model json": (read_model, json.dumps(tomllib.loads(example("examples/winged.toml")), indent=1)),
    "mesh": (lambda path: read_convex_vertices(path).tolist(), "v 0 0 0\nv 1.5 0 0\nv 0 2 0\nv 0 0 3\nf 1/1 2/2 -1\n"),
    "configurations": (read_configurations, example("examples/configurations.toml")),
    "scenario": (read_scenario, read_text(scenario_path("wahba"))),
    "observatory": (read_config, example("observatory/config/observatory.toml")),
    "tasks": (read_submissions, example("examples/tasks.toml")),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "sample"

    def read(kind, content=None):
        reader, text = SAMPLES[kind]
        path.write_bytes(text.encode() if content is None else content)
        return reader(path)

    return read


@pytest.mark.parametrize("kind", SAMPLES)
@settings(max_examples=15)
@given(data=st.data())
def test_any_editor_gives_the_same_result(read, kind, data):
    assert read(kind, data.draw(saved(SAMPLES[kind][1]))) == read(kind)


@pytest.mark.parametrize("kind", TABLES)
@settings(max_examples=40)
@given(data=st.data())
def test_any_spreadsheet_gives_the_same_result(read, kind, data):
    assert read(kind, data.draw(from_a_spreadsheet(TABLES[kind]))) == read(kind)


@pytest.mark.parametrize("kind", SAMPLES)
@settings(max_examples=40)
@given(data=st.data())
def test_damage_gives_a_result_or_a_refusal_that_names_the_file(read, kind, data):
    content = data.draw(damaged(SAMPLES[kind][1].encode()))
    try:
        outcome = read(kind, content)
    except InputError as error:
        outcome = str(error)
    assert outcome
    assert not isinstance(outcome, str) or "sample: " in outcome


@given(st.sampled_from(sorted(SAMPLES)), st.binary(max_size=40))
def test_arbitrary_bytes_are_refused(read, kind, content):
    with pytest.raises(InputError, match="sample: "):
        read(kind, content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_password_keeps_every_character(tmp_path, encoding):
    (tmp_path / "secret").write_bytes(" p\u00a0ss\u2212 \r\n".encode(encoding))
    assert read_secret(tmp_path / "secret") == " p\u00a0ss\u2212 "
