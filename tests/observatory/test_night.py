"""The whole service on the virtual clock."""

import asyncio
import threading
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from astropy.io import fits

from drivers.errors import DeviceError
from drivers.protocols import WeatherReading
from observatory.processing import reducer
from observatory.records.task import Request
from observatory.store.estimates import all_estimates
from observatory.store.frames import count_frames
from observatory.store.measurements import add_measurements, measurements_after
from observatory.store.tasks import move_task
from skymodel import format_utc, parse_utc, view_from
from skymodel.sky.directions import Direction
from skymodel.time.interval import Interval
from tests.angles import rotating_geo
from tests.nights import DARK, DAWN, DUSK, run_night
from tests.orbits import GEO, LOW, SITE, best_pass
from tests.scenes import Field

DARK_TAI_S = parse_utc(DARK)
SHORT = Request(GEO.norad_id, duration_s=40)


async def stored_points(night):
    return [point for _, point in await night.store.read(lambda session: measurements_after(session, 0, 9999))]


def start_raining(night, duration_s):
    night.observatory.devices.weather.rain.append(
        Interval(night.clock.now_tai_s(), night.clock.now_tai_s() + duration_s)
    )


def test_it_opens_at_dusk_observes_and_closes_at_dawn(tmp_path):
    async def scenario(night):
        await night.submit(SHORT)
        await night.clock.sleep(parse_utc(DAWN) + 600 - night.clock.now_tai_s())
        states = await night.events("night")
        assert [event.data["state"] for event in states] == ["opening", "idle", "observing", "idle", "closed"]
        assert (states[0].tai_s, states[-1].tai_s) == pytest.approx((parse_utc(DUSK), parse_utc(DAWN)), abs=120)
        assert ((await night.task(1)).state, (await night.mount.status()).state) == ("done", "parked")

    run_night(tmp_path, parse_utc(DUSK) - 600, scenario)


def test_a_low_pass_is_measured_from_pixels_to_within_its_stated_errors(tmp_path):
    culmination_tai_s = best_pass(LOW).culmination_tai_s

    async def scenario(night):
        task = await night.until_state(await night.submit(Request(LOW.norad_id, duration_s=50)), "done")
        points, truth = await stored_points(night), night.sky.satellites[LOW.norad_id]
        assert len(points) == task.measurements >= task.frames - 1 > 25
        view = view_from(SITE, truth.orbit, [point.tai_s for point in points])
        misses_arcsec = [
            Direction(p.ra_deg, p.dec_deg).separation_deg(Direction.of(v)) * 3600
            for p, v in zip(points, view.astrometric_direction, strict=True)
        ]
        scores = ([point.magnitude for point in points] - truth.magnitudes(view)) / [
            point.sigma_magnitude for point in points
        ]
        assert np.median(misses_arcsec) < 1.5
        assert 0.4 < np.mean(np.abs(scores) < 1) < 0.95
        # The target is brought to the middle of the frame, and stays there.
        assert max(np.hypot(point.x - 359.5, point.y - 269.5) for point in points[3:]) < 1
        assert (await night.store.read(all_estimates))[LOW.norad_id]["orbit"]["used"] > 20

    run_night(tmp_path, culmination_tai_s - 90, scenario)
    with fits.open(next(tmp_path.rglob("*.fits"))) as frame:
        frame.verify("exception")
        assert (frame[0].header["NORAD"], frame[0].data.dtype, frame[0].data.shape) == (
            LOW.norad_id,
            np.uint16,
            (540, 720),
        )


def test_a_seed_repeats_exactly_and_another_differs(tmp_path):
    logs = []

    async def scenario(night):
        await night.until_state(await night.submit(SHORT), "done")
        logs.append(await night.store.read(lambda session: session.events_after(0, 9999)))

    for folder, seed in enumerate((1, 1, 2)):
        run_night(tmp_path / str(folder), DARK_TAI_S, scenario, simulation={"seed": seed})
    assert logs[0] == logs[1] != logs[2]


def test_rain_during_a_slew_parks_the_mount_before_the_roof_closes_and_the_task_resumes_after_the_hold(tmp_path):
    async def scenario(night):
        task_id = await night.submit(SHORT)
        while (await night.mount.status()).state != "slewing" or not night.observatory.sequencer.slot:
            await night.clock.sleep(0.2)
        start_raining(night, 300)
        rain_tai_s = night.clock.now_tai_s()
        while await night.roof.state() != "closed":
            assert await night.roof.state() == "open" or (await night.mount.status()).state == "parked"
            await night.clock.sleep(0.2)
        assert night.clock.now_tai_s() - rain_tai_s < 20
        await night.until_state(task_id, "done")
        reopened = [event for event in await night.events("night") if event.data["state"] == "opening"][1]
        assert reopened.tai_s - rain_tai_s == pytest.approx(300 + 600, abs=3)

    run_night(tmp_path, DARK_TAI_S, scenario)


async def failing():
    raise DeviceError("no answer")


async def frozen():
    return WeatherReading(DARK_TAI_S - 900, None)


@pytest.mark.parametrize(
    ("read", "reason"),
    [(failing, "no answer"), (frozen, "stale"), (lambda: asyncio.Event().wait(), "no weather report")],
)
def test_without_a_good_weather_report_nothing_opens_and_a_task_runs_out(tmp_path, read, reason):
    async def scenario(night):
        task = await night.until_state(await night.submit(replace(SHORT, not_after_tai_s=DARK_TAI_S + 900)), "failed")
        assert ("ran out" in task.reason, await night.events("night")) == (True, [])
        assert reason in night.observatory.safety.reasons[0]

    run_night(tmp_path, DARK_TAI_S, scenario, lambda night: setattr(night.observatory.devices.weather, "read", read))


def test_stopping_mid_task_parks_and_closes_and_a_restart_finishes_the_work(tmp_path):
    async def first_run(night):
        await night.submit(replace(SHORT, duration_s=100))
        while len(await night.events("exposure")) < 2:
            await night.clock.sleep(0.2)
        assert await night.store.read(partial(count_frames, only_pending=True)) == 1

    async def second_run(night):
        task = await night.until_state(1, "done")
        assert len(await stored_points(night)) == task.frames > 10

    stopped = run_night(tmp_path, DARK_TAI_S, first_run)
    assert (stopped.roof.position, stopped.clock.run(stopped.mount.status()).state) == ("closed", "parked")
    run_night(tmp_path, DARK_TAI_S + 600, second_run)


def test_cancelling_a_running_task_stops_its_frames_and_the_next_goes_ahead(tmp_path):
    async def scenario(night):
        long_id = await night.submit(replace(SHORT, duration_s=3000, priority=9))
        await night.clock.sleep(60)
        next_id = await night.submit(SHORT)
        taken = (await night.store.write(lambda session: move_task(session, long_id, ("running",), "cancelled"))).frames
        await night.until_state(next_id, "done", within_s=120)
        assert ((await night.task(long_id)).state, (await night.task(long_id)).frames) == ("cancelled", taken)

    run_night(tmp_path, DARK_TAI_S, scenario)


def test_an_object_that_is_not_there_fails_its_task_with_a_limit(tmp_path):
    async def scenario(night):
        assert "fainter than magnitude 1" in (await night.until_state(await night.submit(SHORT), "failed")).reason

    run_night(tmp_path, DARK_TAI_S, scenario, is_populated=False)


def test_a_camera_fault_fails_its_task_and_the_night_goes_on(tmp_path):
    async def scenario(night):
        camera = night.observatory.devices.camera
        camera.expose = lambda *_: failing()
        assert "no answer" in (await night.until_state(await night.submit(SHORT), "failed")).reason
        del camera.expose
        await night.until_state(await night.submit(SHORT), "done")

    run_night(tmp_path, DARK_TAI_S, scenario)


def test_a_stalled_pipeline_holds_up_neither_the_telescope_nor_safety(tmp_path, monkeypatch):
    monkeypatch.setattr(reducer, "_NOMINAL_S", 200.0)
    threads, reduce_file = set(), reducer.reduce_file
    monkeypatch.setattr(
        reducer, "reduce_file", lambda *given: threads.add(threading.current_thread()) or reduce_file(*given)
    )

    async def scenario(night):
        task = await night.until_state(await night.submit(SHORT), "reducing")
        start_raining(night, 60)
        await night.clock.sleep(20)
        status = await night.observatory.status()
        assert (status["devices"]["roof"]["state"], status["backlog"]["frames"]) == ("closed", task.frames)
        assert (await night.until_state(task.id, "done")).measurements == task.frames

    run_night(tmp_path, DARK_TAI_S, scenario)
    assert threading.main_thread() not in threads


def test_late_measurements_and_a_restart_give_the_same_estimate_as_an_orderly_stream(tmp_path):
    points = rotating_geo(GEO.norad_id, DARK_TAI_S - 3600)
    estimates = []

    def feeding(*batches, wait_s=60):
        async def scenario(night):
            for batch in batches:
                await night.store.write(partial(add_measurements, new=batch))
                await night.clock.sleep(2)
            await night.clock.sleep(wait_s)
            estimates.append((await night.store.read(all_estimates))[GEO.norad_id])

        return scenario

    run_night(tmp_path / "orderly", DARK_TAI_S, feeding(points[:40], points[40:]))
    run_night(tmp_path / "late", DARK_TAI_S, feeding(points[30:], points[:30], points))
    run_night(tmp_path / "restarted", DARK_TAI_S, feeding(points[:88], points[88:], wait_s=0))
    run_night(tmp_path / "restarted", DARK_TAI_S + 99, feeding())
    assert estimates[0] == estimates[1] == estimates[3] != estimates[2]
    assert estimates[0]["period_s"] == pytest.approx(2 * np.pi * 17, rel=0.002)


def test_a_watched_folder_is_measured_as_it_fills_and_only_once(tmp_path):
    field, incoming = Field(1), tmp_path / "incoming"
    incoming.mkdir()
    near = np.abs(field.stars_px) < 3000
    ra_deg, dec_deg = field.wcs.wcs_pix2world(field.stars_px[near].real, field.stars_px[near].imag, 0)
    np.savetxt(
        tmp_path / "stars.csv",
        np.column_stack([ra_deg, dec_deg, field.magnitudes[near]]),
        "%.8f",
        ",",
        header="ra,dec,mag",
    )
    light, pipeline = field.with_target(300 + 200j, 3e4, 20 + 9j), {"watch": incoming, "stars": tmp_path / "stars.csv"}

    async def filling(night):
        content = field.write(tmp_path / "whole", light).read_bytes()
        (incoming / "slow.fits").write_bytes(content[:200000])
        field.write(incoming / "bias.fits", 0 * light, IMAGETYP="Bias")
        (incoming / "broken.fits").write_bytes(b"?")
        await night.clock.sleep(10)
        (incoming / "slow.fits").write_bytes(content)
        await night.clock.sleep(40)
        assert [(event.data["frame"][-9:], event.data["state"]) for event in await night.events("frame")] == [
            ("slow.fits", "reduced"),
            ("oken.fits", "skipped"),
        ]

    async def restarted(night):
        field.write(incoming / "next.fits", light, 5.0)
        await night.clock.sleep(10)
        assert [format_utc(point.tai_s, 0)[11:] for point in await stored_points(night)] == ["04:00:00Z", "04:00:05Z"]
        assert len(await night.events("frame")) == 3

    run_night(tmp_path / "data", DARK_TAI_S, filling, pipeline=pipeline)
    run_night(tmp_path / "data", DARK_TAI_S + 99, restarted, pipeline=pipeline)
