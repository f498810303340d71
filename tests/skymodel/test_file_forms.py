"""Particular forms of text files: those that have one meaning, and those that have two."""

import gzip
import json
from dataclasses import replace

import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from observatory.cli.observations import read_observations
from skymodel import InputError, Site, parse_utc, read_model, read_stars
from skymodel.elements.catalog import parse_catalog
from skymodel.files.cells import parse_number, sexagesimal
from skymodel.files.document import parse_document
from skymodel.files.text import decode_text
from skymodel.measurements.files import parse_measurements
from skymodel.measurements.stations import Stations, read_stations
from skymodel.measurements.telemetry import parse_telemetry
from skymodel.sky.directions import Direction
from tests.orbits import GEO, LOW, omm_fields, tle_text

WHEN = "2026-02-13T06:00:00Z"
TDM = f"CCSDS_TDM_VERS = 2.0\nMETA_START\nPARTICIPANT_2 = 5\nMETA_STOP\nDATA_START\nMAG = {WHEN} 7.25\nDATA_STOP\n"
KVN = "".join(f"{key} = {value}\n" for key, value in omm_fields(LOW).items())


def points(text):
    return parse_measurements(text, "f").measurements


@given(st.integers(-(10**11), 10**11), st.sampled_from([",.", ".,", " ,", "'."]))
def test_a_number_with_both_marks_has_one_meaning(hundredths, marks):
    text = f"{hundredths / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert parse_number(text, "it") == hundredths / 100


@pytest.mark.parametrize("text", ["-0:30:00", "\u20130 30 00,0", "0°30'00\"S", "0 30 00S", "-0d30m00s", "-0D30M00S"])
def test_a_sexagesimal_angle_keeps_its_sign(text):
    assert sexagesimal(text) == -0.5


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("time", "13.02.2026 06:00:00"),
        ("time", "13/02/2026 6:00:00"),
        ("time", "2/13/2026 6:00:00 AM"),
        ("time", "13 Feb 2026 06:00:00"),
        ("time", "February 13, 2026 06:00:00"),
        ("time", "2026-Feb-13 06:00"),
        ("time", "20260213T060000Z"),
        ("Date;UT", "13.02.2026;06:00:00"),
        ("DATE-OBS;TIME-OBS", "2026-02-13 00:00:00;06:00:00"),
        ("Time;Time (UTC)", f"2026-02-13 07:00:00;{WHEN}"),
        ("Julian date", "2.461.084,75"),
        ("JD (d)", "2.461084750000000000e+06"),
        ("MJD", "61084,25"),
        ("unix_time", "1770962400"),
    ],
)
def test_a_time_that_has_one_meaning_is_read(heading, cell):
    assert [point.tai_s for point in points(f"{heading};mag\n{cell};7")] == [parse_utc(WHEN)]


@pytest.mark.parametrize(
    "text",
    [
        f"time,RA,Dec\n{WHEN},10:30:00,-00:30:00",
        f"time,RA (h),Dec\n{WHEN},10.5,-0.5°",
        f"time,ra_deg,dec_deg\n{WHEN},10h30m00s,-0 30",
        f"time\tRA\tDec\n\th\tdeg\n---\t---\t---\n{WHEN}\t10.5\t-0.5",
        f"time,ra_rad,dec_rad\n{WHEN},2.748893571891069,-0.008726646259971648",
        "Time RA (deg) Dec (deg)\n2026-02-13 06:00:00 157.5 -0.5",
        f"| time | ra | dec |\n|:--|--:|--:|\n| {WHEN} | 157.5 | \u20130.5 |",
        f"norad,time,ra,dec\n#N/A,{WHEN},157.5,-0.5",
        f"time,ra,dec\n# time ra dec\n{WHEN},157.5,-0.5",
        f"time ra dec\n# dec and time\n# ra and time\n{WHEN} 157.5 -0.5",
        f'{{"measurements": [{{"time": "{WHEN}", "ra_deg": 157.5, "dec_deg": -0.5}},]}} // by hand',
    ],
)
def test_angles_in_other_units_and_layouts(text):
    (point,) = points(text)
    assert (point.ra_deg, point.dec_deg, point.tai_s) == (pytest.approx(157.5), pytest.approx(-0.5), parse_utc(WHEN))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,mag\n02/11/2026 06:00:00,7", "line 2: .*either way round"),
        ("time;mag\n13.02.2026 06:00;7", "line 2: .*no seconds"),
        ("time,mag\n2026/2/13 6:00,7\n2026/2/13 6:00,8", "line 3: .*dropped the seconds"),
        ("time,mag\n46066.25,7", "line 2: .*spreadsheet's day number"),
        ("JD,mag\n61084.75,7", "line 2: .*2400000 or 2400000.5"),
        ("JD,mag\n2.46E+06,7", "line 2: .*rounded"),
        ("time,mag\n1770962400,7", "line 2: .*any epoch"),
        ("Date,Time (local),mag\n2026-02-13,06:00:00,7", "line 2: .*no time of day"),
        ("Date,Time,mag\n2026-02-13,,7", "line 2: .*no time of day"),
        (f"time;mag;range_km\n{WHEN};7.25;36,123", "line 2: .*decimals or thousands"),
        (f"time;mag;norad\n{WHEN};7,25;25.000", "line 2: .*decimals or thousands"),
        (f"time,ra_deg,dec_deg\n{WHEN},10:30:00,1", "line 2: .*hours or degrees"),
        (f"time,mag,MAG\n{WHEN},7,8", "line 1: two columns"),
        (f'time,mag,note\n{WHEN},7,"cloud\n{WHEN},8,"clear"', "line 2: a quote is opened"),
        (f"time,mag\nlocal,ADU\n{WHEN},7", "line 1: .*no known units"),
        ("HJD,mag\n2461084.75,7", "found no header row.* 'HJD,mag'"),
        (TDM.replace("DATA_STOP", f"MAG = {WHEN} 8\nDATA_STOP"), "line 7: .*same epoch"),
        (TDM.replace("MAG", "ANGLE_1").replace("7.25", "1.2 [rad]"), "line 6: ANGLE_1 is in rad"),
        (TDM.removesuffix("5\nDATA_STOP\n"), "line 6: is cut short"),
        ("12345\t98 123A\t2007 G 20081122112233444 56 25 1122334+112233 39 S", "line 1: .*not in their columns"),
        ("\n", "is empty"),
        ("<!DOCTYPE html><html>Log in</html>", "is a web page"),
    ],
)
def test_what_has_two_meanings_or_none_is_refused_with_its_cause(text, message):
    with pytest.raises(InputError, match=f"^f: {message}"):
        points(text)


def test_a_guess_is_never_silent(caplog):
    (point,) = points(f"time,RA,Dec,Mag (instr.)\n{WHEN},10.5,1,-9")
    assert (point.ra_deg, point.magnitude) == (10.5, None)
    assert ["its unit" in caplog.messages[0], "`ra_h`" in caplog.messages[1]] == [True, True]


def test_joined_files_each_keep_their_own_object_and_columns():
    first = "# NORAD = 5\n# SITE_LAT = 48\n# SITE_LON = 22\n# JD magV\n2461084.75 7\n"
    read = points(first + "# NORAD = 11\n# magB err JD\n8 0.5 2461084.76\n")
    assert [(p.norad_id, p.band, p.magnitude, p.sigma_magnitude, p.site) for p in read] == [
        (5, "V", 7, None, Site(48, 22)),
        (11, "B", 8, 0.5, Site(48, 22)),
    ]


def test_an_observers_header_survives_a_spreadsheet():
    header = "".join(f"# {line};;\n" for line in tle_text(LOW).splitlines())
    (point,) = points(f'{header}"# SITE_LAT = 48,5";;\n# SITE_LON = 22,25;;\n# JD;mag;\n2461084,75;7,25;')
    assert (point.norad_id, point.site, point.magnitude) == (LOW.norad_id, Site(48.5, 22.25), 7.25)


def test_a_row_given_in_two_files_counts_once(tmp_path):
    for name in "ab":
        (tmp_path / name).write_text(f"time,mag\n{WHEN},7\n")
    assert len(read_observations([tmp_path / "a", tmp_path / "b"], None, None, None, None, "magnitudes").points) == 1


def test_a_title_above_a_message_or_a_catalogue_is_passed_over():
    assert points(f"Last night's track\n\n{TDM}Regards") == points(TDM)
    assert parse_catalog(f"Source = a friend\nCCSDS_OMM_VERS = 2.0\n{KVN}", "f").rejected == []
    nameless = [replace(own, name=None) for own in (LOW, GEO)]
    assert parse_catalog("My satellites\n" + tle_text(*nameless), "f").element_sets == nameless


def test_elements_in_another_unit_are_rejected():
    with pytest.raises(InputError, match="INCLINATION is in rad"):
        parse_catalog(KVN.replace("INCLINATION = 74.0", "INCLINATION = 1.29 [rad]"), "f")


@pytest.mark.parametrize(
    "text",
    [
        "Our sites\nNo ID Longitude Latitude Elev Observer\n0433 XX -6.5 52.25 10 A. de Wit",
        "433;XX;52,25;-6,5;10;A. de Wit",
        "# Obs ID Lat Lon Elev\n0433 XX 52.25 -6.5 10",
        "0433,52.25,-6.5,10",
        "0433 XX 52.25N 6:30:00W 10",
        "Lon,Lat,Height (m),Station\n-6.5,52.25,10,433",
    ],
)
def test_station_lists(tmp_path, text):
    (tmp_path / "sites").write_text(text)
    assert Stations(listed=read_stations(tmp_path / "sites")).site_of("0433") == Site(52.25, -6.5, 10)


def test_a_station_in_two_places_is_refused(tmp_path):
    (tmp_path / "sites").write_text("0433 52 6 10\n0433 53 6 10")
    with pytest.raises(InputError, match="line 2: station 0433 is listed earlier"):
        read_stations(tmp_path / "sites")


def test_telemetry_takes_its_units_from_a_row_of_their_own():
    rows = "".join(f"{n},1,2,3\n" for n in range(10))
    telemetry = parse_telemetry(f"time,gyro x,gyro y,gyro z\ns,rad/s,rad/s,rad/s\n{rows}", "f")
    assert (telemetry.is_dated, telemetry.rates_rad_s[0].tolist()) == (False, [1, 2, 3])


@pytest.mark.parametrize(
    ("ra", "unit"), [(157.5, "deg"), (2.748893571891069, "rad"), (10.5, "h"), ("10 30 00.0", None)]
)
def test_a_gzipped_fits_table_of_stars_is_read_in_its_own_units(tmp_path, ra, unit):
    Table({"RAJ2000": [ra], "DEJ2000": [-0.5], "Vmag": [8.0]}, units={"RAJ2000": unit}).write(tmp_path / "s.fits")
    (tmp_path / "s.gz").write_bytes(gzip.compress((tmp_path / "s.fits").read_bytes()))
    assert read_stars(tmp_path / "s.gz").around(Direction(157.5, -0.5), 1e-4).magnitudes.tolist() == [8]


@pytest.mark.parametrize(("code_page", "name"), [("cp1251", "Молния"), ("cp932", "表ソ"), ("gbk", "风云")])
def test_a_code_page_can_be_named(tmp_path, monkeypatch, caplog, code_page, name):
    monkeypatch.setenv("RAVENWATCH_ENCODING", code_page)
    model = {"name": name, "shape": {"kind": "plate", "size_m": [1, 2], "material": "black-plastic"}}
    for encoding in (code_page, "utf-8"):
        (tmp_path / "m").write_text(json.dumps(model, ensure_ascii=False), encoding)
        assert (read_model(tmp_path / "m").name, caplog.text) == (name, "")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04\x14\0", "a workbook"),
        (b"{\\rtf1 time,mag}", "rich-text"),
        (b"\xfd7zXZ\0", "unpack it"),
        ("time,mag".encode("utf-16")[:-1], "starts as UTF-16"),
        (gzip.compress(b"time,mag", mtime=0)[:-6], "cut short"),
        (b"time,mag\n1,\0,2", "line 2 holds a zero byte"),
    ],
)
def test_what_is_not_text_is_named(content, message):
    with pytest.raises(InputError, match=f"^f: .*{message}"):
        decode_text(content, "f")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name = \u201cbox\u201d", "line 1.*straight quotes"),
        ('\nfile = "C:\\Users\\box.obj"', "line 2.*single quotes"),
        ("area_m2 = 2,5", "line 1.*with a point"),
        ("name = box", "line 1.*in quotes"),
        ("mass_kg = " + "9" * 5000, "not valid TOML"),
        ('{"mass_kg": 1, "mass_kg": 2}', "'mass_kg' is given twice"),
    ],
    ids=lambda value: value[:20],
)
def test_a_slip_in_a_settings_file_comes_with_its_remedy(text, message):
    with pytest.raises(InputError, match=f"^f: .*{message}"):
        parse_document(text, "f")


def test_comments_in_json_are_told_from_text():
    assert parse_document('// mine\n{"a": "x//y,]", /* b */ "c": [1,],}', "f") == {"a": "x//y,]", "c": [1]}
