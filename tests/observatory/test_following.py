"""Every way of following, through the real drivers and against stand-ins, on the virtual clock."""

from dataclasses import replace

import httpx
import numpy as np
import pytest

from drivers.alpaca import link as alpaca_link
from drivers.axes import local_vectors
from drivers.pwi4 import link as pwi4_link
from drivers.thesky.link import TheSkyLink
from observatory.records.task import Request
from skymodel import parse_utc
from skymodel.time.scales import posix_from_tai
from tests.mounts.alpaca import BlockingAlpaca
from tests.mounts.pwi4 import Pwi4
from tests.mounts.rigs import geostationary, observe
from tests.mounts.wires import TheSky
from tests.nights import DUSK, run_night
from tests.orbits import GEO, SITE
from tests.passes import overhead

START_TAI_S = parse_utc(DUSK) + 600
PARK_DEG = {"park_deg": (353, 44)}


@pytest.fixture
def fly_on(tmp_path, monkeypatch):
    """Runs `scenario(night, stand_in)` on a real driver, whose requests go to the stand-in and to no socket."""

    def run(driver, scenario, stand_in_options=None, **tables):
        stand_ins = []

        def prepare(night):
            def now():
                return float(posix_from_tai(night.clock.now_tai_s()))

            options = stand_in_options or {}
            if driver == "pwi4":
                own = Pwi4(SITE, now, **options)

                def answer(request):
                    code, text = own.answer(request.url.raw_path.decode())
                    return httpx.Response(code, text=text)

                monkeypatch.setattr(
                    pwi4_link, "new_client", lambda: httpx.AsyncClient(transport=httpx.MockTransport(answer))
                )
            elif driver == "thesky":
                own = TheSky(SITE, now)

                async def exchange(_, script):
                    return own.receive(script.decode())[0]

                monkeypatch.setattr(TheSkyLink, "_exchange", exchange)
            else:
                own = BlockingAlpaca(SITE, night.clock, **options)
                monkeypatch.setattr(alpaca_link, "new_client", own.client)
            stand_ins.append(own)

        tables["mount"] = {"driver": driver, **tables.get("mount", {})}
        return run_night(tmp_path, START_TAI_S, lambda night: scenario(night, stand_ins[0]), prepare, False, **tables)

    return run


async def low_pass(night, ahead_km=0.0, duration_s=30):
    now_tai_s = night.clock.now_tai_s()
    elements = overhead(SITE, now_tai_s + 200, 700, 250, 50, 340)
    truth = replace(elements, mean_anomaly_deg=(elements.mean_anomaly_deg + np.degrees(ahead_km / 7078)) % 360)
    return await observe(night, elements, 7.0, truth, duration_s=duration_s, not_before_tai_s=now_tai_s + 180)


async def alarms_of(night):
    return [event.data["message"] for event in await night.events("alarm") if event.data["standing"]]


@pytest.mark.parametrize(
    ("driver", "tracking", "way"),
    [
        ("pwi4", None, "path"),
        ("pwi4", "elements", "elements"),
        ("pwi4", "offset-rates", "offset-rates"),
        ("thesky", None, "offset-rates"),
    ],
)
def test_a_low_pass_3_km_off_its_elements_is_brought_to_the_centre_and_held_there(fly_on, driver, tracking, way):
    async def scenario(night, _):
        outcome = await low_pass(night, ahead_km=3.0)
        assert (outcome["way"], await alarms_of(night)) == (way, [])
        assert outcome["measurements"] == outcome["frames"] > 10
        assert (outcome["off_centre_px"][0] > 40, max(outcome["off_centre_px"][-6:]) < 2) == (True, True)

    options = {"ahead_s": 0.3} if driver == "pwi4" else None
    fly_on(driver, scenario, options, mount={"tracking": tracking})


def test_a_mount_that_ignores_its_path_is_noticed_and_the_object_is_taken_by_rates(fly_on):
    async def scenario(night, pwi4):
        pwi4.ignored.add("/mount/radecpath/apply")
        outcome = await low_pass(night, duration_s=60)
        (alarm,) = await alarms_of(night)
        assert (outcome["way"], outcome["measurements"] > 10, "an uploaded path has failed" in alarm) == (
            "offset-rates",
            True,
            True,
        )
        ways = (await night.observatory.status())["devices"]["mount"]["ways"]
        assert [own["method"] for own in ways if own["suspended"]] == ["path"]

    fly_on("pwi4", scenario)


def test_rates_are_measured_once_and_kept_and_measured_again_after_they_have_failed(fly_on):
    async def first(night, _):
        await night.until(lambda: night.observatory.tracking.ways.knowledge.measured)
        await night.clock.sleep(30)

    async def second(night, thesky):
        await night.clock.sleep(100)
        assert len(await night.events("calibration")) == 1
        thesky.takes_rates = False
        medium = overhead(SITE, night.clock.now_tai_s(), 20200, 230, 45, 30)
        outcome = await observe(night, medium, duration_s=60)
        (alarm,) = await night.events("alarm")
        first_frame = next(iter(await night.events("exposure")))
        assert (outcome["way"], outcome["measurements"] > 3, alarm.tai_s - first_frame.tai_s < 5) == (
            "wait",
            True,
            True,
        )
        await night.clock.sleep(100)
        assert night.mount.limits.tracking == "still"
        assert (await observe(night, geostationary(SITE, START_TAI_S, 30), duration_s=20))["way"] == "still"
        thesky.takes_rates = True
        await night.until(lambda: night.mount.limits.tracking == "offset-rates", within_s=1500)

    fly_on("thesky", first)
    fly_on("thesky", second)


def test_a_mount_that_stands_still_makes_a_small_slew_when_the_object_has_drifted(tmp_path):
    async def scenario(night):
        slew, slews = night.mount.slew, []
        night.mount.slew = lambda to: slews.append(to) or slew(to)
        inclined = replace(geostationary(SITE, START_TAI_S, 20), inclination_deg=5.0)
        outcome = await observe(night, inclined, duration_s=1500, cadence_s=100)
        assert (outcome["way"], outcome["measurements"], outcome["trailed"]) == ("still", *[outcome["frames"]] * 2)
        assert (1 < len(slews) < 5, max(outcome["off_centre_px"]) < 0.16 * 540) == (True, True)

    run_night(tmp_path, START_TAI_S, scenario, is_populated=False, mount={"tracking": "still"})


def test_a_distant_object_is_followed_by_guide_pulses_whichever_way_they_go(fly_on):
    async def scenario(night, _):
        distant = overhead(SITE, START_TAI_S, 150000, 230, 45, 30)
        outcome = await observe(night, distant, duration_s=120, cadence_s=10, urgent=True)
        assert (outcome["way"], outcome["measurements"] > 6, await alarms_of(night)) == ("pulses", True, [])
        assert max(outcome["off_centre_px"]) < 1.5  # left alone, it would drift by 30 pixels

    fly_on("alpaca", scenario, {"takes_rates": False})


@pytest.mark.parametrize("can_hit", [True, False])
@pytest.mark.parametrize("rains_during", ["a slew", "a track"])
def test_a_server_that_answers_only_on_arrival_raises_no_alarm_and_rain_still_closes_the_roof(
    fly_on, can_hit, rains_during
):
    async def scenario(night, server):
        await night.submit(Request(GEO.norad_id, duration_s=3000, cadence_s=60))
        await night.until(lambda: night.observatory.sequencer.state == "observing")
        await night.until(lambda: server.mount.is_slewing)
        await night.clock.sleep(1 if rains_during == "a slew" else 150)
        assert (server.mount.is_slewing, night.observatory.safety.reasons) == (rains_during == "a slew", ())
        server.values["rainrate"] = 2.0
        await night.until(lambda: server.values["shutterstatus"] == 1 and server.mount.is_parked, within_s=150)
        await night.clock.sleep(30)
        motions = [member for member, _ in server.calls if member in ("park", "closeshutter")]
        assert motions[-2:] == (["park", "closeshutter"] if can_hit else ["closeshutter", "park"])
        assert (await alarms_of(night), night.observatory.sequencer.state) == ([], "closed")

    devices = {kind: {"driver": "alpaca"} for kind in ("roof", "weather")}
    devices["roof"]["can_hit_telescope"] = can_hit
    devices["filter_wheel"] = {"driver": "alpaca", "filter": "Red"}
    fly_on("alpaca", scenario, mount=PARK_DEG | {"slew_rate_deg_s": 2}, **devices)


def test_a_focuser_that_answers_only_on_arrival_arrives(fly_on):
    async def scenario(night, _):
        focuser = night.observatory.equipment.focuser
        await focuser.read()
        await focuser.device.move(700)
        assert ((await focuser.read()).position, await alarms_of(night)) == (700, [])

    fly_on("alpaca", scenario, focuser={"driver": "alpaca"}, observing={"max_sun_elevation_deg": -18})


def lose_mount(stand_in):
    stand_in.is_connected = False
    if isinstance(stand_in, Pwi4):
        stand_in.ignored.add("/mount/connect")
    else:
        stand_in.is_garbled = True


def stop_reading(pwi4):
    pwi4.read_s = pwi4.mount.now()


@pytest.mark.parametrize(
    ("driver", "fault", "words"),
    [
        ("pwi4", lose_mount, "has lost its mount"),
        ("pwi4", stop_reading, "has stopped reading"),
        ("thesky", lose_mount, "Error = 203"),
    ],
)
def test_a_mount_that_answers_only_errors_makes_the_site_unsafe_within_20_s_in_its_own_words(
    fly_on, driver, fault, words
):
    async def scenario(night, stand_in):
        await night.until(lambda: night.observatory.sequencer.state == "idle")
        await night.clock.sleep(200)
        state = vars(stand_in) | {"ignored": set()}
        fault(stand_in)
        await night.until(lambda: night.observatory.safety.reasons, within_s=20)
        assert words in night.observatory.alarms.standing["mount"]["message"]
        await night.until(lambda: night.roof.position == "closed", within_s=10)
        vars(stand_in).update(state, is_garbled=False)

    fly_on(driver, scenario)


def test_pwi4_is_parked_only_where_it_should_be_and_a_motor_that_has_tripped_is_not_started_for_a_slew(fly_on):
    async def scenario(night, pwi4):
        await night.until(lambda: night.observatory.sequencer.state == "idle")
        await night.clock.sleep(2)
        telescope = night.observatory.tracking.telescope
        assert telescope.last_status.state == "parked"
        await telescope.slew(telescope.direction(local_vectors(250, 50)))
        await telescope.stop()
        assert telescope.last_status.state == "stopped"
        pwi4.enabled[1] = False
        with pytest.raises(Exception, match="switched off the motor of axis 1"):
            await telescope.slew(telescope.direction(local_vectors(250, 60)))

    night = fly_on("pwi4", scenario, mount=PARK_DEG, roof={"can_hit_telescope": True})
    assert (night.roof.position, night.observatory.equipment.mount.reading.state) == ("closed", "parked")
