"""Video in the live service, on simulated devices."""

from dataclasses import replace

import numpy as np
import pytest

from drivers.simulated.camera import SimulatedCamera
from observatory.config.storage import RetentionConfig
from observatory.records.task import Request
from observatory.simulation.targets import flashing_satellite
from observatory.store.estimates import all_estimates
from observatory.store.frames import count_frames
from observatory.store.measurements import latest_measurements
from observatory.store.retention import prune_frames
from pipeline import measure_files
from skymodel import format_utc, parse_utc, view_from
from tests.nights import DARK, run_night
from tests.orbits import GEO, LOW, SITE, best_pass

PASS = best_pass(LOW)


def filmed_night(folder, scenario, elements=LOW, prepare=lambda night: None, **tables):
    start_tai_s = PASS.culmination_tai_s - 150 if elements is LOW else parse_utc(DARK)
    line_of_sight = view_from(SITE, elements, start_tai_s + 150).astrometric_direction
    truth = flashing_satellite(elements, line_of_sight, np.random.default_rng(3))

    def add_flasher(night):
        night.sky.satellites[elements.norad_id] = truth
        prepare(night)

    run_night(folder, start_tai_s, lambda night: scenario(night, truth), add_flasher, is_populated=False, **tables)


async def points_of(night, elements):
    return [
        point for _, point in await night.store.read(lambda own: latest_measurements(own, elements.norad_id, 10**5))
    ]


async def final_estimate(night, elements):
    await night.until(lambda: not night.observatory.estimation.backlog)
    return (await night.store.read(all_estimates))[elements.norad_id]


def test_a_task_with_a_frame_rate_is_filmed_guided_calibrated_and_stored(tmp_path):
    async def scenario(night, truth):
        task_id = await night.submit(Request(LOW.norad_id, duration_s=45, frame_rate_hz=50, urgent=True))
        await night.until_state(task_id, "running")
        backlogs = []
        while (task := await night.task(task_id)).state != "done":
            backlogs.append(await night.store.read(lambda session: count_frames(session, only_pending=True)))
            await night.clock.sleep(2)
        assert (task.forecast["frame_rate_hz"], max(backlogs) <= 4) == (50, True)

        points = await points_of(night, LOW)
        filmed = [point for point in points if point.frame.endswith("_video.fits")]
        assert len(filmed) > 0.93 * 50 * (filmed[-1].tai_s - filmed[0].tai_s) > 1500
        assert sum("after-gap" in point.flags for point in filmed) == 1
        assert max(abs(complex(point.x - 63.5, point.y - 63.5)) for point in filmed) < 8
        assert all(point.sigma_time_s == pytest.approx(5e-4) for point in points)
        assert [point.ra_deg is None for point in points] == [point in filmed for point in points]

        seen = [point for point in filmed if not point.flags]
        true_magnitudes = truth.magnitudes(view_from(SITE, truth.orbit, [point.tai_s for point in seen]))
        errors = [point.magnitude for point in seen] - true_magnitudes
        assert (abs(np.median(errors)) < 0.06, np.percentile(np.abs(errors), 80) < 0.2) == (True, True)
        estimate = await final_estimate(night, LOW)
        assert (estimate["mode"], estimate["period_s"]) == (
            "rotating",
            pytest.approx(truth.attitude.period_s, rel=0.002),
        )

        clip = tmp_path / filmed[100].frame
        assert clip.stat().st_size < 0.35 * 48 * 128 * 128 * 2
        again = measure_files([clip]).sightings
        assert (len(again), again[0].norad_id) == (48, LOW.norad_id)
        await night.store.read(lambda session: prune_frames(session, tmp_path, RetentionConfig(frames_gb=0.002)))
        assert not clip.exists()

    filmed_night(tmp_path, scenario)


def test_the_planner_films_what_flickers_faster_than_it_was_sampled(tmp_path):
    async def scenario(night, truth):
        first = await night.until_state(await night.submit(Request(LOW.norad_id, duration_s=65, urgent=True)), "done")
        assert "frame_rate_hz" not in first.forecast
        await final_estimate(night, LOW)
        second = await night.until_state(await night.submit(Request(LOW.norad_id, duration_s=20, urgent=True)), "done")
        assert second.forecast["frame_rate_hz"] >= 20
        assert (await final_estimate(night, LOW))["period_s"] == pytest.approx(truth.attitude.period_s, rel=0.005)

    filmed_night(tmp_path, scenario)


def test_a_geostationary_flasher_is_kept_apart_from_the_slow_stars(tmp_path):
    async def scenario(night, truth):
        await night.until_state(await night.submit(Request(GEO.norad_id, duration_s=70, frame_rate_hz=10)), "done")
        filmed = [point for point in await points_of(night, GEO) if point.ra_deg is None]
        assert len(filmed) > 300
        assert np.ptp([point.x for point in filmed]) < 4
        assert (await final_estimate(night, GEO))["period_s"] == pytest.approx(truth.attitude.period_s, rel=0.005)

    filmed_night(tmp_path, scenario, GEO)


def test_rain_ends_a_video_at_once_even_if_the_camera_then_hangs(tmp_path):
    rain_tai_s = PASS.culmination_tai_s - 80

    async def scenario(night, _):
        async def hang():
            await night.clock.sleep(1000)

        night.observatory.devices.camera.stop_video = hang
        await night.submit(Request(LOW.norad_id, duration_s=200, frame_rate_hz=12, urgent=True))
        await night.clock.sleep(rain_tai_s + 3 - night.clock.now_tai_s())
        assert night.observatory.sequencer.state == "closing"
        assert (await points_of(night, LOW))[-1].tai_s == pytest.approx(rain_tai_s, abs=3)

    filmed_night(tmp_path, scenario, simulation={"rain": [[format_utc(rain_tai_s), format_utc(rain_tai_s + 999)]]})


def test_a_camera_with_no_video_of_its_own_is_exposed_back_to_back(tmp_path, monkeypatch):
    monkeypatch.delattr(SimulatedCamera, "start_video")

    def quicken(night):
        camera = night.observatory.devices.camera
        camera.sensor = replace(camera.sensor, readout_s=0.1)

    async def scenario(night, _):
        await night.until_state(
            await night.submit(Request(LOW.norad_id, duration_s=12, frame_rate_hz=50, urgent=True)), "done"
        )
        times_tai_s = [point.tai_s for point in await points_of(night, LOW) if point.ra_deg is None]
        assert (len(times_tai_s) > 30, np.median(np.diff(times_tai_s))) == (True, pytest.approx(0.12, abs=0.005))

    filmed_night(tmp_path, scenario, prepare=quicken)
