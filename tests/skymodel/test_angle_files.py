"""Reading TDM and IOD."""

from contextlib import suppress

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st

from skymodel import Catalog, InputError, Measurement, Site, parse_utc, read_measurements
from skymodel.measurements.files import parse_measurements
from skymodel.measurements.iod import write_iod
from skymodel.measurements.stations import Stations, read_stations
from skymodel.measurements.tdm import write_tdm_kvn, write_tdm_xml
from skymodel.sky.directions import Direction
from tests.orbits import EPOCH_TAI_S, SITE

POINTS = [
    Measurement(
        tai_s=EPOCH_TAI_S + n, norad_id=270001, ra_deg=359.9 - n, dec_deg=-0.5 * n, magnitude=1.5 * n - 1, site=SITE
    )
    for n in range(3)
]
IOD = "12345 98 123A   2007 G 20081122112233444 56 {} 39 S+051 10"
TDM = """CCSDS_TDM_VERS = 2.0
META_START
PARTICIPANT_1 = SCOPE
PARTICIPANT_2 = 12345
PATH = 2,1
ANGLE_TYPE = RADEC
{}
META_STOP
DATA_START
ANGLE_1 = 2026-042T03:00:00 150.0
ANGLE_2 = 2026-042T03:00:00 40.0
DATA_STOP
"""


def only(text, stations=None):
    (point,) = parse_measurements(text, "f", stations).measurements
    return point


def apart_arcsec(point, ra_deg, dec_deg):
    return 3600 * Direction(point.ra_deg, point.dec_deg).separation_deg(Direction(ra_deg, dec_deg))


@pytest.mark.parametrize("write", [write_tdm_kvn, write_tdm_xml, lambda points, _: write_iod(points, Catalog())])
def test_what_ravenwatch_writes_it_reads_back(write):
    read = parse_measurements(write(POINTS, EPOCH_TAI_S), "f", Stations(SITE)).measurements
    for point, original in zip(read, POINTS, strict=True):
        assert (point.norad_id, point.site, point.magnitude) == (270001, SITE, original.magnitude)
        assert point.tai_s == pytest.approx(original.tai_s, abs=1e-3)
        assert apart_arcsec(point, original.ra_deg, original.dec_deg) < 0.6


@pytest.mark.parametrize(
    ("angles", "ra_deg", "dec_deg", "sigma_arcsec"),
    [
        ("15 1122334-112233", 15 * (11 + 22 / 60 + 33.4 / 3600), -(11 + 22 / 60 + 33 / 3600), 30),
        ("25 1122334-002233", 15 * (11 + 22.334 / 60), -22.33 / 60, 1800),
        ("35 11223  +112   ", 15 * (11 + 22.3 / 60), 11.2, 1e5),
        ("75 1122334+112233", 15 * (11 + 22 / 60 + 33.4 / 3600), 11.2233, 1e5),
    ],
)
def test_iod_angle_formats(angles, ra_deg, dec_deg, sigma_arcsec):
    point = only(IOD.format(angles))
    assert (point.ra_deg, point.dec_deg, point.sigma_arcsec) == pytest.approx((ra_deg, dec_deg, sigma_arcsec))
    assert (point.tai_s, point.magnitude, point.sigma_magnitude) == (parse_utc("2008-11-22T11:22:33.444Z"), 5.1, 1.0)


def test_an_iod_epoch_of_1950_is_precessed():
    """3C 273, whose place is published for both."""
    assert apart_arcsec(only(IOD.format("14 1226332+021943")), 187.277915, 2.052388) < 2


def test_azimuth_and_elevation_become_the_place_among_the_stars():
    place = EarthLocation(lat=SITE.latitude_deg, lon=SITE.longitude_deg, height=SITE.height_m)
    for text, time in (
        (IOD.format("6  1500000+400000"), "2008-11-22T11:22:33.444"),
        (TDM.format("ANGLE_TYPE = AZEL"), "2026-02-11T03:00:00"),
    ):
        star = SkyCoord(AltAz(az=150 * units.deg, alt=40 * units.deg, location=place, obstime=Time(time))).icrs
        assert apart_arcsec(only(text, Stations(SITE)), star.ra.deg, star.dec.deg) < 0.5
        with pytest.raises(InputError, match="give --site"):
            only(text)


def test_a_tdms_time_system_frame_and_corrections_are_honoured():
    plain = only(TDM.format(""))
    assert (plain.norad_id, plain.tai_s) == (12345, parse_utc("2026-02-11T03:00:00Z"))
    assert only(TDM.format("TIME_SYSTEM = GPS")).tai_s == plain.tai_s - 18
    assert only(TDM.format("CORRECTION_ANGLE_2 = 0.01\nCORRECTIONS_APPLIED = NO")).dec_deg == pytest.approx(40.01)
    of_date = SkyCoord(150, 40, unit="deg", frame="tete", obstime=Time("2026-02-11T03:00:00")).gcrs
    assert apart_arcsec(only(TDM.format("REFERENCE_FRAME = TOD")), of_date.ra.deg, of_date.dec.deg) < 0.1
    corrected = only(TDM.format("CORRECTION_ABERRATION_YEARLY = 0.005\nCORRECTIONS_APPLIED = YES"))
    star = SkyCoord(150, 40, unit="deg", frame="gcrs", obstime=Time("2026-02-11T03:00:00")).icrs
    assert apart_arcsec(corrected, star.ra.deg, star.dec.deg) < 0.1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TDM.format("TIME_SYSTEM = MET"), "line 10: TIME_SYSTEM MET"),
        (TDM.format("").replace("ANGLE_2", "RANGE"), "line 10: ANGLE_1 and ANGLE_2 go together"),
        (TDM.format("").replace("40.0", "140.0"), "off the sky"),
        (TDM.format("REFERENCE_FRAME = ITRF"), "REFERENCE_FRAME ITRF"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><tdm id="CCSDS_TDM_VERS"/>', "entities are refused"),
        (
            "Dear all,\n" + " ".join(IOD.format("25 1122334+112233").split()),
            "line 2: the fields are not in their columns",
        ),
        (IOD.format("25 2522334+112233"), "off the sky"),
        (IOD.format("95 1122334+112233"), "angle format must be 1 to 7"),
    ],
)
def test_what_cannot_be_read_is_refused_by_line(text, message):
    with pytest.raises(InputError, match=message):
        only(text)


@given(st.data())
def test_no_damage_to_a_file_gives_anything_but_a_clear_error(data):
    text = data.draw(st.sampled_from([TDM.format(""), IOD.format("25 1122334+112233"), write_tdm_xml(POINTS, 1e9)]))
    first = data.draw(st.integers(0, len(text)))
    damaged = (
        text[:first]
        + data.draw(st.text("09 -+.=<e\n\u0663", max_size=3))
        + text[first + data.draw(st.integers(0, 3)) :]
    )
    with suppress(InputError):
        assert all(np.isfinite(point.tai_s) for point in parse_measurements(damaged, "f").measurements)


def test_real_files(real_data):
    angles = real_data / "angles"
    stations = Stations(listed=read_stations(angles / "iod" / "sites.txt"))
    first = read_measurements(angles / "iod" / "23908_20200316.txt", stations).measurements[0]
    assert (first.norad_id, first.site, first.sigma_arcsec) == (23908, Site(52.8344, 6.3785, 10), pytest.approx(18))
    assert len(read_measurements(next(angles.glob("*.tdm"))).measurements) == 60
    assert [p.track for p in read_measurements(real_data / "ccsds" / "tdm_e16.kvn").measurements[2:4]] == [
        "TRACK NUMBER 001",
        "TRACK NUMBER 003",
    ]
    for name in ("tdm_e1.kvn", "tdm_e21.xml"):
        with pytest.raises(InputError, match="holds no angles"):
            read_measurements(real_data / "ccsds" / name)


def test_every_observation_that_trusat_accepts_is_read(real_data):
    folder = real_data / "angles" / "iod"
    answers = (folder / "IOD_data_compliant_answers.txt").read_text().splitlines()
    observed = [line for line in answers if line.startswith("True") and line.count("+") + line.count("-")]
    assert len(read_measurements(folder / "IOD_data_compliant.txt").measurements) == len(observed) > 40
