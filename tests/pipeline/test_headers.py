import warnings

import pytest
from astropy.io import fits

from pipeline.frames.cards import Cards
from pipeline.frames.pointing import header_site, pointing_hints, scale_arcsec_px
from pipeline.frames.timing import Timing, frame_time, mid_exposure_tai_s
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


BY_COMPUTER = {"DATE-OBS": "2024-01-21T11:43:32.100", "EXPTIME": 0.5}
# The counts and their date are from a header that N.I.N.A. wrote.
SECONDS, MICROSECONDS, GPS_START = 892554211, 923882, "2024-01-21T11:43:31.923882Z"


@pytest.mark.parametrize(
    "entries",
    [
        {"GPS_SS": SECONDS, "GPS_SU": MICROSECONDS, "GPS_ST": "2024-01-21T11:43:31.923", "GPS_SFLG": 0x33},
        {"GPS_SSEC": SECONDS, "GPS_SUS": MICROSECONDS, "GPS_ESEC": SECONDS + 1, "GPS_EUS": 423882, "GPS_SFLG": 2},
        {"GPS_ST": "2024-01-21T11:43:31.9238820Z", "GPS_ET": "2024-01-21T11:43:32.4238820Z", "GPS_STAT": "Locked"},
        {"GPS_ST": "2024-01-21T11:43:31.0000000Z", "GPS_SU": MICROSECONDS, "DATE-OBS": "0001-01-01T00:00:00"},
    ],
    ids=["INDI", "N.I.N.A.", "SharpCap", "with no other time"],
)
def test_a_cameras_gps_time_beats_the_computers_and_has_no_latency(entries):
    time = frame_time(cards(BY_COMPUTER | entries), Timing(latency_s=0.2))
    assert (format_utc(time.tai_s - 0.25, 6), time.sigma_s, time.note) == (GPS_START, 1e-4, None)


@pytest.mark.parametrize(
    "entries",
    [{"GPS_SFLG": 0x11}, {"GPS_SFLG": 1}, {"GPS_STAT": "BadData"}, {"GPS_SS": 7}, {"GPS_SS": SECONDS + 10**6}],
)
def test_a_gps_time_that_is_not_valid_is_passed_over_with_a_note(entries):
    time = frame_time(cards(BY_COMPUTER | {"GPS_SS": SECONDS, "GPS_SU": MICROSECONDS} | entries), Timing())
    assert (format_utc(time.tai_s), "no valid time" in time.note) == ("2024-01-21T11:43:32.350Z", True)


def test_a_rolling_shutter_with_gps_is_timed_from_the_end_of_its_first_row():
    rolling = {"GPS_ESEC": SECONDS, "GPS_EUS": MICROSECONDS, "QHY_OFF0": 1200.0, "QHY_LP": 35000.0, "YBINNING": 2}
    time = frame_time(cards(BY_COMPUTER | rolling), Timing())
    assert time.tai_s == pytest.approx(parse_utc(GPS_START) + 0.0012 - 0.25, abs=1e-6)
    assert time.row_delay_s == pytest.approx(70e-6)


@pytest.mark.parametrize(
    ("entries", "sigma_s"),
    [
        ({}, 5e-4),
        ({"DATE-OBS": "2024-01-21T11:43:32"}, 0.289),
        ({"DATE-OBS": "2024-01-21T11:43:32.10"}, 0.00289),
        ({"TIMSYER": 0.02}, 0.02),
    ],
)
def test_a_time_is_no_better_than_its_last_digit_or_than_its_header_says(entries, sigma_s):
    assert frame_time(cards(BY_COMPUTER | entries), Timing()).sigma_s == pytest.approx(sigma_s, rel=0.01)
