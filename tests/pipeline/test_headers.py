import warnings

import pytest
from astropy.io import fits

from pipeline.frames.cards import Cards
from pipeline.frames.pointing import header_site, pointing_hints, scale_arcsec_px
from pipeline.frames.timing import Timing, mid_exposure_tai_s
from skymodel import InputError, Site, format_utc, parse_utc
from skymodel.sky.directions import Direction

MIDDLE = "2026-02-11T04:00:05.000Z"


def cards(entries):
    header = fits.Header()
    header.update(entries)
    return Cards(header)


@pytest.mark.parametrize(
    "entries",
    [
        {"DATE-OBS": "2026-02-11T04:00:00", "EXPTIME": 10},
        {"DATE-OBS": "2026-02-11T04:00:00.0000000Z", "EXPOSURE": "10.0"},
        {"DATE-OBS": "2026-02-10T21:00:00-0700", "EXPTIME": (10000, "[ms]")},
        {"DATE-OBS": "2026-02-11", "TIME-OBS": "04:00:00", "EXPTIME": 10},
        {"DATE-OBS": "2026-02-11T04:00:10", "EXPTIME": 10, "SWCREATE": "SharpCap"},
        {"DATE-OBS": ("2026-02-11T04:00:00", "System Clock:Est. Frame Start"), "EXPTIME": 10, "SWCREATE": "SharpCap 4"},
        {"DATE-OBS": "2026-02-11T03:59:58", "DATE-AVG": "2026-02-11T04:00:05", "EXPTIME": 10},
        {"MJD-OBS": 61082 + 1 / 6, "EXPTIME": 10},
        {"DATE-OBS": "2026-02-11T04:00:37", "TIMESYS": "TAI", "EXPTIME": 10},
    ],
)
def test_every_convention_gives_the_middle_of_the_exposure(entries):
    assert format_utc(mid_exposure_tai_s(cards(entries), Timing())) == MIDDLE


def test_the_convention_and_a_latency_can_be_set():
    stamped = cards({"DATE-OBS": "2026-02-11T04:00:10.25", "EXPTIME": 10})
    assert format_utc(mid_exposure_tai_s(stamped, Timing("end", -0.25))) == MIDDLE


@pytest.mark.parametrize(
    ("entries", "named"),
    [
        ({"DATE-OBS": "26/07/102", "TIME-OBS": "19:36:37", "JD": 2452482.3, "EXPTIME": 1}, "26/07/102"),
        ({"DATE-OBS": "2026-02-11", "EXPTIME": 1}, "no time of day"),
        ({"DATE-OBS": "2026-02-11T04:00:00"}, "EXPTIME"),
        ({"DATE-OBS": "2026-02-11T04:00:00", "TIMESYS": "LOCAL", "EXPTIME": 1}, "LOCAL"),
        ({}, "no DATE-OBS"),
    ],
)
def test_an_unreadable_time_is_named_and_not_guessed(entries, named):
    with pytest.raises(InputError, match=named):
        mid_exposure_tai_s(cards(entries), Timing())


@pytest.mark.parametrize(
    ("entries", "ra_deg"),
    [
        ({"RA": "10:30:00", "DEC": "-00:30:00"}, [157.5]),
        ({"OBJCTRA": "10h30m00s", "OBJCTDEC": "-0 30 00", "RA": 10.5, "DEC": -0.5}, [157.5]),
        ({"RA": (10.5, "[h]"), "DEC": -0.5}, [157.5]),
        ({"RA": (10.5, "in degrees"), "DEC": -0.5}, [10.5]),
        ({"RA": 10.5, "DEC": -0.5}, [10.5, 157.5]),
        ({"RA": 0.0, "DEC": 0.0}, []),
    ],
)
def test_right_ascension_in_hours_degrees_or_sexagesimal(entries, ra_deg):
    assert pointing_hints(cards(entries)) == tuple(Direction(value, -0.5) for value in ra_deg)


def test_a_west_positive_longitude_is_recognised_by_its_program_or_by_the_sky():
    tai_s, where = parse_utc(MIDDLE), {"SITELAT": "+35 30 00", "SITELONG": "+106 30 00"}
    assert header_site(cards(where | {"SWCREATE": "TheSkyX Version 10.5"}), None, ()) == Site(35.5, -106.5)
    assert header_site(cards(where), tai_s, (Direction(100, 25),)) == Site(35.5, -106.5)
    with pytest.raises(InputError, match="SITELONG"):
        header_site(cards(where), tai_s, (Direction(100, -85),))


@pytest.mark.parametrize(
    ("program", "time", "ra_deg", "scale", "longitude_deg"),
    [
        ("apt", "2018-09-17T21:06:46.000Z", 23.75, 2.388, 4.0),
        ("dwarflab", "2023-06-10T21:38:26.942Z", None, None, None),
        ("maximdl", "2018-07-04T14:05:33.000Z", 275.2005, 1.071, 149.0644),
        ("nina", "2021-03-02T20:19:15.455Z", None, None, None),
        ("seestar", "2025-05-13T22:48:40.752Z", 240.1125, 2.393, 4.0),
        ("sgp_fixed_wcs", "2020-05-30T00:23:04.097Z", 283.3955, 0.654, 4.0),
        ("sharpcap", "2019-04-29T20:25:28.822Z", None, None, None),
    ],
)
def test_headers_of_real_capture_programs(real_data, program, time, ra_deg, scale, longitude_deg):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        real = Cards(fits.Header.fromstring((real_data / "headers" / f"header_{program}.txt").read_text(), sep="\n"))
    hints, tai_s = pointing_hints(real), mid_exposure_tai_s(real, Timing())
    site = header_site(real, tai_s, hints)
    assert format_utc(tai_s) == time
    found = (hints[0].ra_deg if hints else None, scale_arcsec_px(real), site and site.longitude_deg)
    assert found == tuple(value and pytest.approx(value, abs=1e-3) for value in (ra_deg, scale, longitude_deg))
