import logging

import numpy as np
import pytest
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st

from skymodel import InputError, format_utc, parse_utc, view_from
from skymodel.earth import orientation
from tests.orbits import GEO, SITE


@pytest.mark.parametrize(
    "text",
    [
        "2026-02-11T09:30:00Z",
        "2026-02-11 09:30",
        "2026-02-11t09:30:00.0000000z",
        "2026-042T09:30:00",
        "2026-02-11T10:30:00+01:00",
        "2026-02-10T23:30:00-1000",
        "2026/02/11 9:30:00,0 UTC",
        "2026-02-11 9:30:00 AM",
    ],
)
def test_spellings_of_one_instant_agree(text):
    assert parse_utc(text) == Time("2026-02-11T09:30:00").unix_tai


@pytest.mark.parametrize("text", ["11/02/2026", "2026-02-30", "2026-366", "2026-02-11T09:30:60.5", "0001-01-01", ""])
def test_impossible_or_ambiguous_times_are_refused(text):
    with pytest.raises(InputError, match="is not a time"):
        parse_utc(text)


@pytest.mark.parametrize("text", ["2016-12-31T23:59:59.750", "2016-12-31T23:59:60.250", "2017-01-01T00:00:00.000"])
def test_a_leap_second_is_counted_as_astropy_counts_it(text):
    assert parse_utc(text) == pytest.approx(Time(text).unix_tai, abs=1e-6)
    assert format_utc(parse_utc(text)) == text + "Z"


def test_rounding_carries_across_midnight():
    assert format_utc(parse_utc("2026-02-11T23:59:59.9996")) == "2026-02-12T00:00:00.000Z"


@given(st.floats(1e8, 4e9))
def test_any_instant_survives_being_written_and_read(tai_s):
    assert parse_utc(format_utc(tai_s, 6)) == pytest.approx(tai_s, abs=1e-6)


def test_past_the_earth_orientation_table_it_warns_once_and_goes_on(caplog):
    orientation._warn_once_that_table_ends.cache_clear()
    with caplog.at_level(logging.WARNING):
        ranges_km = [view_from(SITE, GEO, parse_utc("2045-01-01") + s).range_km for s in (0, 60)]
    assert np.all(np.isfinite(ranges_km))
    assert ["astropy-iers-data" in record.message for record in caplog.records] == [True]
