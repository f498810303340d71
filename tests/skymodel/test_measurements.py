from contextlib import suppress
from dataclasses import replace

import pytest
import xmlschema
from hypothesis import given
from hypothesis import strategies as st

from skymodel import Catalog, InputError, Measurement, Site, parse_utc, read_measurements
from skymodel.measurements.files import parse_measurements
from skymodel.measurements.iod import write_iod
from skymodel.measurements.tdm import write_tdm_kvn, write_tdm_xml
from tests.orbits import LOW, SITE

CLEAN = "time,norad_id,magnitude,sigma_magnitude\n2026-02-11T06:00:00Z,5,7.25,0.05\n2026-02-11T12:00:00Z,5,8.5,0.05\n"
POINT = Measurement(
    tai_s=parse_utc("2020-03-16T19:22:05.771"),
    norad_id=LOW.norad_id,
    ra_deg=15 * (12 + 16.076 / 60),
    dec_deg=-(26 + 6.52 / 60),
    sigma_arcsec=15.0,
    magnitude=7.04,
    sigma_magnitude=0.15,
    band="G",
    site=SITE,
    track="a",
)


@pytest.mark.parametrize(
    "text",
    [
        "Pass of Vanguard\n\n" + CLEAN.replace("\n", "\n,,,\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN + "time,norad_id,magnitude,sigma_magnitude\n2026-02-11T13:00:00Z,5,,\n",
        '"NORAD ID","Mag Err","Mag","MJD"\n5,0.05,8.5,61082.5\n5,0.05,7.25,61082.25\n',
        "# NORAD = 5\n# JD mag mag_err\n2461082.75  7.25 0.05\n2461083.0 8.5 0.05\n",
        "Date,Time,norad,mag,sigma_mag\n2026-02-11,06:00:00,00005,7.25,0.05\n2026-02-11,12:00,5.0,8.5,0.05\n",
    ],
)
def test_a_table_as_people_save_it_gives_the_same_measurements(text):
    assert parse_measurements(text, "f").measurements == parse_measurements(CLEAN, "f").measurements


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("8.5", "bright"), "line 3: magnitude is 'bright'"),
        (CLEAN.replace("7.25", "7,25"), "line 2: the row has 5 cells"),
        (CLEAN.replace("2026-02-11T06:00:00Z", "02/11/2026 06:00"), "line 2: .*year first"),
        (CLEAN.replace("2026-02-11T06:00:00Z", "06:00:00"), "line 2: .*no date"),
        ("time,ra_deg\n2026-02-11,10\n", "line 2: ra_deg and dec_deg go together"),
        ("time,magnitude\n", "no measurements"),
        ("a,b\n1,2\n", "no header row"),
    ],
)
def test_a_bad_table_is_refused_by_line_and_cause(text, message):
    with pytest.raises(InputError, match=f"curve.csv: .*{message}"):
        parse_measurements(text, "curve.csv")


@given(st.integers(0, len(CLEAN)), st.integers(0, 9), st.text(max_size=4))
def test_no_damage_causes_anything_but_a_clear_refusal(cut, removed, inserted):
    with suppress(InputError):
        assert len(parse_measurements(CLEAN[:cut] + inserted + CLEAN[cut + removed :], "f").measurements) in (1, 2)


def test_an_observers_header_gives_the_object_site_band_and_elements(real_data):
    table = read_measurements(real_data / "lightcurves" / "result_6275_20241110_UT170831.phB")
    first = table.measurements[0]
    assert (first.norad_id, first.band, first.magnitude, first.tai_s) == (
        6275,
        "B",
        4.999,
        parse_utc("2024-11-10T17:08:31.306"),
    )
    assert (first.site, table.catalog.norad_ids) == (Site(48.5635505, 22.453751, 231.1325), [6275])


def test_the_id_follows_the_content_and_not_where_it_came_from():
    assert POINT.id == replace(POINT, frame="other.fits").id
    assert len({POINT.id, replace(POINT, tai_s=POINT.tai_s + 0.001).id, replace(POINT, site=Site(1, 2)).id}) == 3


def test_tdm_xml_is_valid_against_the_ccsds_schema_and_kvn_says_the_same(real_data):
    points = [
        POINT,
        replace(POINT, tai_s=POINT.tai_s + 1, ra_deg=359.99999999),
        replace(POINT, norad_id=None, magnitude=None),
    ]
    schema = xmlschema.XMLSchema(real_data / "ccsds" / "schemas" / "ndmxml-1.0-master.xsd", allow="local")
    segments = schema.to_dict(write_tdm_xml(points, POINT.tai_s))["body"]["segment"]
    assert [segment["metadata"]["PARTICIPANT_2"] for segment in segments] == ["70001", "UNKNOWN"]
    from_xml = [
        (key, entry["EPOCH"], value)
        for s in segments
        for entry in s["data"]["observation"]
        for key, value in list(entry.items())[1:]
    ]
    rows = [
        line.split()
        for line in write_tdm_kvn(points, POINT.tai_s).splitlines()
        if line.startswith(("ANGLE_1", "ANGLE_2", "MAG"))
    ]
    assert [(row[0], row[2], float(row[3])) for row in rows] == from_xml
    assert from_xml[0] == ("ANGLE_1", "2020-03-16T19:22:05.771000", pytest.approx(POINT.ra_deg))


def test_an_iod_line_has_every_field_in_its_columns():
    assert write_iod([POINT], Catalog([LOW]), "4171") == (
        "70001 20 001A   4171 G 20200316192205771 17 25 1216076-260652 37 S+070 02\n"
    )


def test_iod_rounding_carries_and_long_numbers_use_alpha_5():
    line = write_iod([replace(POINT, norad_id=270000, ra_deg=359.99999, dec_deg=0.999999)], Catalog())
    assert (line[:5], line[47:61]) == ("T0000", "0000000+010000")
    with pytest.raises(InputError, match="five columns"):
        write_iod([replace(POINT, norad_id=799500001)], Catalog())
