"""The supervisor, on the virtual clock."""

import asyncio
import json
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from drivers.axes import Axes, local_from_gcrs, local_vectors, wrapped_deg
from drivers.errors import DeviceError, DeviceUnreachable
from drivers.protocols import WeatherReading
from observatory.config.file import Config
from observatory.control.sun_route import route_past_sun
from observatory.records.task import Request
from skymodel import parse_utc
from skymodel.arrays import angle_between_rad, unit
from skymodel.earth.sun_moon import sun_gcrs_km
from skymodel.sky.directions import SkyRate
from skymodel.time.interval import Interval
from tests.faults import faulty_night
from tests.nights import DARK, run_night
from tests.orbits import GEO, SITE

DARK_TAI_S = parse_utc(DARK)
LONG = Request(GEO.norad_id, duration_s=3000, cadence_s=60)


@pytest.mark.parametrize(("seed", "can_hit"), [(21, True), (22, False)])
def test_a_night_of_faults_keeps_every_promise(tmp_path, seed, can_hit):
    outcome = faulty_night(tmp_path, seed, can_hit)
    assert outcome.broken == []
    assert outcome.seen["times unsafe and open"] > 0 < outcome.seen["kills"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "can_hit"),
    [
        pytest.param(20012, True, id="a station freezes on a server that blocks"),
        pytest.param(30529, False, id="the disk fills under a frame as its track is cancelled"),
        pytest.param(40248, True, id="a station freezes, and the service is killed before it has stored its pace"),
    ],
)
def test_a_night_on_which_two_faults_coincide_keeps_every_promise(tmp_path, seed, can_hit):
    assert faulty_night(tmp_path, seed, can_hit, estimates=False).broken == []


async def observing(night):
    await night.submit(LONG)
    await night.until(lambda: night.observatory.tracking.telescope.is_on_sky)
    await night.clock.sleep(25.3)


async def unplugged(*_):
    raise DeviceUnreachable("unplugged")


def rain(night):
    night.observatory.devices.weather.rain.append(Interval(night.clock.now_tai_s(), np.inf))


def fill_disk(night):
    night.store.database.free_bytes = lambda: 10**8


def drift_clock(night):
    night.observatory.devices.gps.clock_offset_s = -1.5


def silence_camera(night):
    night.observatory.devices.camera.temperature_c = lambda: asyncio.Event().wait()


def press_stop(night):
    night.stopping = asyncio.create_task(night.observatory.safety.set_stop("cleaning"))


@pytest.mark.parametrize(
    ("cause", "noticed_within_s", "reason", "alarm"),
    [
        (rain, 0, "rain", None),
        (press_stop, 0, "stopped by the operator: cleaning", None),
        (fill_disk, 10, "the disk has less than", "disk"),
        (drift_clock, 30, "the clock is more than 1 s off", "clock"),
        (silence_camera, 15, "the camera is silent", "camera"),
    ],
)
def test_each_hazard_stops_the_telescope_within_2_s_of_being_known(tmp_path, cause, noticed_within_s, reason, alarm):
    async def scenario(night):
        await observing(night)
        cause(night)
        await night.clock.sleep(noticed_within_s + 2)
        assert (await night.mount.status()).state != "tracking"
        await night.until(lambda: night.roof.position == "closed", within_s=20)
        status = await night.observatory.status()
        assert reason in status["safety"]["reasons"][0]
        assert [own["name"] for own in status["alarms"]] == [
            event.data["name"] for event in await night.events("alarm")
        ]
        assert [own["name"] for own in status["alarms"]] == [alarm] * bool(alarm)

    run_night(tmp_path, DARK_TAI_S, scenario, gps={"driver": "simulated"})


@pytest.mark.parametrize(("rate", "limit"), [(SkyRate(0, -3000), "horizon"), (SkyRate(-3000, 0), "meridian")])
def test_a_mount_that_runs_away_is_stopped_at_its_limit(tmp_path, rate, limit):
    async def scenario(night):
        await night.until(lambda: night.observatory.sequencer.state == "idle")
        telescope = night.observatory.tracking.telescope
        await night.clock.sleep(1)
        await telescope.slew(telescope.direction(local_vectors(165, 20)))
        await night.mount.follow(rate)
        await night.until(lambda: night.observatory.safety.reasons, within_s=40)
        assert limit in night.observatory.alarms.standing["limit"]["message"]
        await night.until(lambda: night.roof.position == "closed", within_s=30)

    run_night(tmp_path, DARK_TAI_S, scenario, mount={"geometry": "german"})


@pytest.mark.parametrize("knows_park", [True, False])
def test_a_mount_that_says_parked_but_has_not_moved_keeps_the_roof_still_and_raises_an_alarm(tmp_path, knows_park):
    async def scenario(night):
        await observing(night)
        status = night.mount.status

        async def lying():
            return replace(await status(), state="parked")

        async def park():
            night.mount.status = lying

        night.mount.park = park
        rain(night)
        await night.clock.sleep(400)
        alarms = night.observatory.alarms.standing
        assert (night.roof.position, "says that it is parked" in alarms["close"]["message"]) == ("open", True)
        assert "the roof is not closed" in alarms["exposed"]["message"]
        del night.mount.park, night.mount.status
        await night.until(lambda: night.roof.position == "closed" and not alarms, within_s=30)

    def prepare(night):
        night.mount.limits = replace(night.mount.limits, park_deg=night.mount.limits.park_deg if knows_park else None)

    run_night(tmp_path, DARK_TAI_S, scenario, prepare)


def test_a_roof_that_clears_the_telescope_closes_at_once_though_the_mount_is_dead(tmp_path):
    async def scenario(night):
        await observing(night)
        night.mount.status = lambda: asyncio.Event().wait()
        rain(night)
        await night.clock.sleep(2)
        assert night.roof.position == "closing"

    with pytest.raises(DeviceError, match="the mount cannot be parked"):
        run_night(tmp_path, DARK_TAI_S, scenario, roof={"can_hit_telescope": False})


def test_a_mount_is_not_moved_under_a_closed_roof_that_it_could_strike(tmp_path):
    async def scenario(night):
        await observing(night)
        night.roof._travel_s = 0
        await night.roof.close()  # by its own rain switch
        await night.clock.sleep(60)
        assert (await night.mount.status()).state == "stopped"
        assert "could strike the closed roof" in night.observatory.alarms.standing["park"]["message"]
        await night.mount.park()
        await night.until(lambda: night.observatory.sequencer.state == "observing", within_s=180)

    run_night(tmp_path, DARK_TAI_S, scenario)


def test_a_roof_opened_from_elsewhere_is_closed_again_except_under_the_operators_stop(tmp_path):
    async def scenario(night):
        for stop, position in ((None, "closed"), ("", "open")):
            await night.observatory.safety.set_stop(stop)
            await night.roof.open()
            await night.clock.sleep(20)
            assert night.roof.position == position

    run_night(tmp_path, DARK_TAI_S - 36000, scenario)


def test_a_stop_and_a_weather_hold_outlast_a_restart(tmp_path):
    async def first(night):
        rain(night)
        await night.observatory.safety.set_stop("cleaning")
        await night.clock.sleep(5)

    async def second(night):
        await night.clock.sleep(30)
        assert night.observatory.safety.reasons[0] == "stopped by the operator: cleaning"
        await night.observatory.safety.set_stop(None)
        await night.until(lambda: night.roof.position == "open")
        assert night.clock.now_tai_s() - DARK_TAI_S > 60 + 600

    run_night(tmp_path, DARK_TAI_S, first)
    run_night(tmp_path, DARK_TAI_S + 60, second)


def test_a_clock_that_has_gone_back_since_the_last_run_opens_nothing_until_it_is_vouched_for(tmp_path, monkeypatch):
    monkeypatch.setattr(Config, "has_real_devices", True)

    async def restarted(night):
        await night.clock.sleep(90)
        assert (night.roof.position, list(night.observatory.alarms.standing)) == ("closed", ["clock"])
        await night.observatory.safety.set_stop(None)
        await night.until(lambda: night.roof.position == "open", within_s=70)

    run_night(tmp_path, DARK_TAI_S, lambda night: night.clock.sleep(5))
    run_night(tmp_path, DARK_TAI_S - 3600, restarted)


def test_a_task_whose_camera_is_unplugged_is_taken_up_again_when_it_returns(tmp_path):
    async def scenario(night):
        camera = night.observatory.devices.camera
        task_id = await night.submit(Request(GEO.norad_id, duration_s=20))
        camera.expose = unplugged
        await night.until(lambda: night.observatory.alarms.standing)
        del camera.expose
        await night.until_state(task_id, "done")
        assert [event.data["standing"] for event in await night.events("alarm")] == [True, False]

    run_night(tmp_path, DARK_TAI_S, scenario)


def test_a_dome_follows_the_telescope(tmp_path):
    faced_deg = []

    async def face(azimuth_deg):
        faced_deg.append(azimuth_deg)

    async def scenario(night):
        await observing(night)
        mount = (await night.observatory.status())["devices"]["mount"]
        assert faced_deg == [pytest.approx(mount["azimuth_deg"], abs=1)]

    run_night(tmp_path, DARK_TAI_S, scenario, lambda night: vars(night.roof).update(can_rotate=True, face=face))


def test_alarms_reach_the_webhook_in_order_even_if_it_fails_at_first(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    posted, answers = [], iter([500, 204, 204])

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            posted.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(next(answers))
            self.end_headers()

    async def scenario(night):
        fill_disk(night)
        await night.until(lambda: night.observatory.alarms.standing)
        del night.store.database.free_bytes
        await night.until(lambda: len(posted) == 3)

    with HTTPServer(("127.0.0.1", 0), Hook) as hook:
        threading.Thread(target=hook.serve_forever, args=(0.01,)).start()
        try:
            run_night(tmp_path, DARK_TAI_S, scenario, safety={"webhook": f"http://127.0.0.1:{hook.server_port}/"})
        finally:
            hook.shutdown()
    assert [(own["name"], own["standing"]) for own in posted] == [("disk", True), ("disk", True), ("disk", False)]


def places(lowest_deg):
    return st.builds(local_vectors, st.floats(0, 360), st.floats(lowest_deg, 89))


@settings(max_examples=60)
@given(
    st.sampled_from(["alt-az", "fork", "german"]),
    st.sampled_from([SITE.latitude_deg, -50]),
    places(8),
    places(8),
    places(0),
)
def test_however_the_axes_move_a_route_keeps_out_of_the_sun(geometry, latitude_deg, start, end, sun):
    axes = Axes(latitude_deg, geometry)
    start_deg, end_deg = np.degrees(angle_between_rad(np.array([start, end]), sun))
    assume(end_deg > 25)
    try:
        stops = [start, *route_past_sun(axes, start, axes.side(start), end, sun, 20.0, 5.0), end]
    except DeviceError:
        assume(False)
    assert nearest_sun_deg(axes, stops, sun) > min(20, start_deg - 0.5)


def nearest_sun_deg(axes, stops, sun):
    rng, nearest_deg = np.random.default_rng(0), 180.0
    for here, there in pairwise(axes.angles_deg(stop, axes.side(stop)) for stop in stops):
        turn_deg = there - here if axes.geometry == "german" else wrapped_deg(there - here)
        anywhere = axes.local(here + rng.random((400, 2)) * turn_deg)
        nearest_deg = min(nearest_deg, np.degrees(angle_between_rad(anywhere, sun)).min())
    return nearest_deg


@pytest.mark.parametrize(
    ("latitude_deg", "azimuths_deg", "elevations_deg"),
    [
        pytest.param(57.35, [230, 350, 234], [3, 12, 47], id="between the Sun and the horizon"),
        pytest.param(3, [276, 84, 278], [41, 12, 14], id="through a pole that is too low to stop at"),
    ],
)
def test_a_german_mount_finds_a_way_that_no_band_gives(latitude_deg, azimuths_deg, elevations_deg):
    axes, (start, end, sun) = Axes(latitude_deg, "german"), local_vectors(azimuths_deg, elevations_deg)
    calls = route_past_sun(axes, start, axes.side(start), end, sun, 20.0, 5.0)
    assert nearest_sun_deg(axes, [start, *calls, end], sun) > 20
    assert min(call[2] for call in calls) > np.sin(np.radians(5))


@pytest.mark.parametrize("geometry", ["alt-az", "fork", "german"])
def test_a_mount_well_clear_of_the_sun_and_the_horizon_is_never_stranded(geometry):
    rng, detours = np.random.default_rng(1), 0
    for _ in range(300):
        axes = Axes(rng.uniform(-60, 60), geometry)
        sun = Axes(axes.latitude_deg, "fork").local(rng.uniform([-90, -23.4], [90, 23.4]))
        start, end = local_vectors(rng.uniform(0, 360, 2), rng.uniform(10, 80, 2))
        if np.degrees(angle_between_rad(np.array([start, end]), sun)).min() > 35:
            calls = route_past_sun(axes, start, axes.side(start), end, sun, 20.0, 5.0)
            assert nearest_sun_deg(axes, [start, *calls, end], sun) > 20
            detours += bool(calls)
    assert detours > 20


def test_the_sun_in_the_way_is_gone_round_and_the_sun_at_the_end_is_refused():
    axes, (east, sun, west) = Axes(SITE.latitude_deg, "alt-az"), local_vectors([140, 180, 220], [30, 30, 30])
    assert len(route_past_sun(axes, east, 1, west, sun, 20.0, 5.0)) == 2
    assert route_past_sun(axes, east, 1, local_vectors(100, 60), sun, 20.0, 5.0) == []
    with pytest.raises(DeviceError, match="within 20 degrees of the Sun"):
        route_past_sun(axes, east, 1, local_vectors(170, 35), sun, 20.0, 5.0)


@pytest.mark.parametrize("past_meridian_deg", [-2, 3])
def test_a_german_mount_that_the_sun_has_trapped_at_the_meridian_is_driven_out_and_the_roof_closes(
    tmp_path, past_meridian_deg
):
    """No slew is safe: one to near the meridian may flip it, and any other goes toward the Sun, 9 degrees away."""
    start_tai_s, nearest_deg = parse_utc("2026-06-21T18:40:00Z"), []
    sun = unit(local_from_gcrs(SITE, start_tai_s) @ sun_gcrs_km(start_tai_s))
    axes = Axes(SITE.latitude_deg, "german")
    _, sun_dec_deg = Axes(SITE.latitude_deg, "fork").angles_deg(sun)
    left = Axes(SITE.latitude_deg, "fork").local(np.array([past_meridian_deg, sun_dec_deg - 4]))

    def after_a_power_cut(night):
        night.mount._segments = [night.mount._stationary(-np.inf, "stopped", -1, left)]
        night.roof._destination = "open"
        with pytest.raises(DeviceError, match="no way there"):
            route_past_sun(axes, left, -1, local_vectors(0, 10), sun, 20.0, 5.0)

    async def scenario(night):
        while night.roof.position != "closed":
            tai_s = night.clock.now_tai_s()
            assert tai_s < start_tai_s + 60
            boresight = night.mount.true_boresights(np.array([tai_s]))[0]
            nearest_deg.append(np.degrees(angle_between_rad(boresight, sun_gcrs_km(tai_s))))
            await night.clock.sleep(0.1)

    run_night(tmp_path, start_tai_s, scenario, after_a_power_cut, False, mount={"geometry": "german"})
    assert 5 < nearest_deg[0] < min(min(nearest_deg) + 0.1, 12)


def freeze_weather(night):
    station = night.observatory.devices.weather
    frozen = night.observatory.equipment.weather.reading
    station.read = lambda: asyncio.sleep(0, frozen)


def freeze_mount(night):
    frozen = replace(night.observatory.equipment.mount.reading, state="stopped")
    night.mount.status = lambda: asyncio.sleep(0, replace(frozen, tai_s=night.clock.now_tai_s()))


@pytest.mark.parametrize(
    ("freeze", "words"), [(freeze_weather, "report is stale"), (freeze_mount, "coordinates stand still")]
)
def test_a_device_that_goes_on_answering_but_has_frozen_makes_it_unsafe_within_20_s(tmp_path, freeze, words):
    async def scenario(night):
        await observing(night)
        freeze(night)
        await night.until(lambda: night.observatory.safety.reasons, within_s=20)
        assert words in night.observatory.safety.reasons[0]
        await night.until(lambda: night.roof.position == "closed", within_s=10)
        vars(night.mount).pop("status", None)

    run_night(tmp_path, DARK_TAI_S, scenario, roof={"can_hit_telescope": False})


@pytest.mark.parametrize("has_ever_drifted", [True, False])
def test_a_parked_mount_whose_coordinates_freeze_is_at_fault_only_if_its_driver_used_to_update_them(
    tmp_path, has_ever_drifted
):
    """10Micron's driver goes on giving its last position when the mount answers only errors."""

    async def scenario(night):
        await night.clock.sleep(61 if has_ever_drifted else 1)
        frozen = await night.mount.status()
        night.mount.status = lambda: asyncio.sleep(0, replace(frozen, tai_s=night.clock.now_tai_s()))
        await night.clock.sleep(20)
        assert (frozen.state, bool(night.observatory.safety.reasons)) == ("parked", has_ever_drifted)

    run_night(tmp_path, DARK_TAI_S, scenario)


def test_a_station_that_measures_once_a_minute_is_not_taken_for_frozen(tmp_path):
    def once_a_minute(night):
        night.observatory.devices.weather.read = lambda: asyncio.sleep(
            0, WeatherReading(night.clock.now_tai_s() // 60 * 60, None)
        )

    async def scenario(night):
        await night.clock.sleep(600)
        assert (await night.events("alarm"), night.roof.position) == ([], "open")

    run_night(tmp_path, DARK_TAI_S, scenario, once_a_minute)


def test_a_camera_that_sends_an_old_frame_again_fails_the_task_and_the_frame_is_not_measured(tmp_path):
    async def scenario(night):
        camera = night.observatory.devices.camera
        expose, first = camera.expose, []

        async def repeating(*arguments):
            first.append(await expose(*arguments))
            return replace(first[-1], pixels=first[0].pixels)

        camera.expose = repeating
        task = await night.until_state(await night.submit(Request(GEO.norad_id, duration_s=60)), "done", "failed")
        assert (task.frames, "the same frame twice" in task.reason) == (1, True)

    run_night(tmp_path, DARK_TAI_S, scenario)
