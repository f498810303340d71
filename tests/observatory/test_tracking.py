"""Low passes on the simulated telescope, from the pixels back to the mount."""

import pytest
from astropy.io import fits

from observatory.processing import reducer
from skymodel import parse_utc
from skymodel.sky.directions import SkyRate
from tests.passes import fly, sighting


def test_a_500_km_pass_2_km_and_5_arcmin_off_is_acquired_and_held_within_10_arcsec(tmp_path):
    flight = fly(tmp_path, duration_s=60, mount={"geometry": "alt-az", "latency_s": 0.1})
    assert flight.frame_misses_arcsec[0] > 400
    assert (flight.acquired_after_s < 8, flight.held_rms_arcsec < 10) == (True, True)
    assert flight.task.measurements == flight.task.frames > 30


def test_an_object_outside_the_field_is_found_along_its_track_though_the_pipeline_lags(tmp_path, monkeypatch):
    monkeypatch.setattr(reducer, "_NOMINAL_S", 2.5)
    narrow = {"subframe_px": (160, 120, 400, 300)}
    flight = fly(tmp_path, ahead_km=-9.5, duration_s=60, place=(120, 80, 30), camera=narrow)
    assert flight.frame_misses_arcsec[0] > 250 * 9.8
    assert flight.frame_misses_arcsec[-4:].max() < 10


def test_a_mount_without_rates_waits_ahead_and_takes_the_object_as_a_streak(tmp_path):
    flight = fly(tmp_path, duration_s=25, magnitude=6, mount={"tracking": "wait"})
    assert flight.task.measurements == flight.task.frames > 5
    assert not any(report["stars_are_trailed"] for report in flight.reports)
    assert flight.frame_misses_arcsec[-3:].max() < 20


@pytest.mark.parametrize(("magnitude", "low", "high"), [(2.8, 0.4, 0.6), (8.0, 0.95, 1.05), (12.3, 2.0, 3.1)])
def test_the_exposure_follows_the_brightness(tmp_path, magnitude, low, high):
    reports = fly(tmp_path, duration_s=20, magnitude=magnitude).reports
    assert low < reports[-1]["exposure_s"] / reports[0]["exposure_s"] < high
    assert any("saturated" in found["flags"] for found in filter(None, map(sighting, reports))) == (magnitude < 3)


def test_a_sidereal_frame_can_end_the_track(tmp_path):
    reports = fly(tmp_path, duration_s=6, magnitude=6, observing={"sidereal_frame": True}).reports
    assert [report["stars_are_trailed"] for report in reports] == [True] * (len(reports) - 1) + [False]
    assert sighting(reports[-1])
    assert fits.getval(tmp_path / reports[-1]["frame"], "RATE-E") == pytest.approx(0, abs=1e-3)


def test_a_mount_that_stops_at_a_limit_without_a_word_is_noticed_in_seconds_and_the_object_is_taken_as_a_streak(
    tmp_path,
):
    seized_tai_s = []

    def seize(night):
        follow, calls = night.mount.follow, iter(range(10**6))

        async def seizing(rate, *rest):
            if next(calls) >= 25:
                seized_tai_s.append(night.clock.now_tai_s())
            await follow(SkyRate() if seized_tai_s else rate, *rest)

        night.mount.follow = seizing

    flight = fly(tmp_path, duration_s=60, magnitude=6, prepare=seize)
    (alarm,) = flight.alarms
    assert ("has stalled" in alarm["message"], parse_utc(alarm["since"]) - seized_tai_s[0] < 6) == (True, True)
    streaks = [report for report in flight.reports if report["time"] > alarm["since"] and sighting(report)]
    assert (flight.task.state, len(streaks) > 5) == ("done", True)


def test_a_german_mount_gives_up_a_pass_before_its_meridian_limit(tmp_path):
    flight = fly(tmp_path, duration_s=20, place=(180, 60, 90), mount={"geometry": "german"})
    assert (flight.task.state, flight.alarms, flight.held_rms_arcsec < 10) == ("done", [], True)
