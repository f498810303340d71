"""What every driver must do: on the simulated devices, on a real indiserver, and on alpaca-simulators.

Real motions take real time, so the clauses run side by side, one for each device, and are reported apart.
"""

import asyncio
import os
import signal
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

import numpy as np
import pytest
from alpaca.observingconditions import ObservingConditions
from alpaca.telescope import Telescope
from astropy import units
from astropy.coordinates import TETE, SkyCoord
from astropy.time import Time
from scipy.stats import theilslopes

from drivers.clock.system import SystemClock
from drivers.clock.virtual import VirtualClock
from drivers.errors import DeviceError, DeviceUnreachable
from drivers.protocols import Readout
from observatory.config.file import Config, read_config
from observatory.config.wiring import build_devices
from skymodel.sky.directions import Direction, SkyRate
from skymodel.time.interval import Interval
from tests.mounts.pwi4 import Pwi4, serving_pwi4
from tests.mounts.wires import TheSky, serving
from tests.servers import INDI_NAMES, PATIENT_DEVICE, Server, alpaca_server, field_now, indi_server, midnight_site


@dataclass
class Rig:
    """`mount_says` and `rain` go round the driver, by the server's own tools or another client."""

    clock: object
    tables: dict
    server: Server | None = None

    def __post_init__(self):
        self.config = Config.model_validate(self.tables)
        self.site, self.kind = self.config.location, self.config.mount.driver
        self.devices = build_devices(self.config, self.clock)

    async def mount_says(self):
        if self.kind == "simulated":
            return (await self.devices.mount.status()).direction
        return await asyncio.to_thread(self._indi_says if self.kind == "indi" else self._alpaca_says)

    def _indi_says(self):
        ra_h, dec_deg = (float(self.server.get(f"Telescope Simulator.EQUATORIAL_EOD_COORD.{n}")) for n in ("RA", "DEC"))
        icrs = SkyCoord(ra_h * units.hourangle, dec_deg * units.deg, frame=TETE(obstime=Time.now())).icrs
        return Direction(icrs.ra.deg, icrs.dec.deg)

    def _alpaca_says(self):
        other = Telescope(f"127.0.0.1:{self.server.port}", 0)
        with other.rqs:
            other.rqs.trust_env = False
            return Direction(15 * other.RightAscension, other.Declination)

    async def rain(self):
        if self.kind == "simulated":
            self.devices.weather.rain.append(Interval(0, np.inf))
        elif self.kind == "indi":
            self.server.set("Weather Simulator", WEATHER_CONTROL={"Precip": 5})
            assert self.server.get("Weather Simulator.WEATHER_UPDATE.PERIOD") == "1"
        else:
            other = ObservingConditions(f"127.0.0.1:{self.server.port}", 0)
            with other.rqs:
                other.rqs.trust_env = False
                await asyncio.to_thread(other._put, "rainrate", RainRate=5)

    async def makes_rate(self, mount, expected):
        """Waits until the reports show the `expected` rate. A busy machine stamps some late, hence the robust fit."""
        reports, rate = [], None
        for _ in range(300):
            reports = [*reports[-14:], await mount.status()]
            elapsed_s = [own.tai_s - reports[0].tai_s for own in reports]
            if len(reports) == 15 and len(set(elapsed_s)) > 3:
                offsets_arcsec = reports[0].direction.project_arcsec(
                    np.array([own.direction.vector for own in reports])
                )
                rate = [theilslopes(column, elapsed_s).slope for column in offsets_arcsec.T]
                if rate == expected:
                    return
            await self.clock.sleep(0.1)
        raise AssertionError(f"it makes {rate}, not {expected}")


async def the_mount_slews_follows_stops_and_parks(rig):
    mount, field = rig.devices.mount, field_now(rig.site)
    await mount.connect()
    await mount.send_site_and_time()
    assert asdict(await mount.own_site()) == pytest.approx(asdict(rig.site))
    await mount.unpark()
    await mount.slew(field)
    status = await mount.status()
    assert (status.state, status.direction.separation_deg(field) * 3600 < 15) == ("tracking", True)
    assert (await rig.mount_says()).separation_deg(field) * 3600 < 15
    for rate in (SkyRate(300, -200), SkyRate(-300, 200)):  # which reverses both axes
        await mount.follow(rate)
        await rig.makes_rate(mount, pytest.approx([rate.east_arcsec_s, rate.north_arcsec_s], rel=0.15))
    sidereal_arcsec_s = 15.041 * np.cos(np.radians((await mount.status()).direction.dec_deg))
    await mount.follow(SkyRate(sidereal_arcsec_s, 0))  # as for a geostationary object
    if rig.kind == "indi":
        assert float(rig.server.get("Telescope Simulator.TELESCOPE_TRACK_RATE.TRACK_RATE_RA")) == pytest.approx(
            0, abs=0.3
        )
    await mount.stop()
    assert (await mount.status()).state == "stopped"
    await rig.makes_rate(mount, pytest.approx([sidereal_arcsec_s, 0], abs=2))
    await asyncio.wait(
        [parking := asyncio.create_task(mount.park()), asyncio.create_task(rig.clock.sleep(0.1))],
        return_when=asyncio.FIRST_COMPLETED,
    )
    parking.cancel()
    await mount.park()
    assert (await mount.status()).state == "parked"
    with pytest.raises(DeviceError, match="parked"):
        await mount.slew(field)


async def the_camera_bins_crops_cools_and_outlives_an_abandoned_exposure(rig):
    camera = rig.devices.camera
    await camera.connect()
    whole = camera.sensor
    await camera.configure(Readout(binning=2, subframe_px=(40, 20, 300, 200), gain=3))
    assert (camera.sensor.width_px, camera.sensor.height_px, camera.sensor.pixel_um) == (150, 100, 2 * whole.pixel_um)
    asked_tai_s = rig.clock.now_tai_s()
    exposure = await camera.expose(0.3, True)
    assert (exposure.pixels.shape, exposure.pixels.dtype, exposure.duration_s) == ((100, 150), np.uint16, 0.3)
    assert asked_tai_s - 0.01 < exposure.start_tai_s < rig.clock.now_tai_s() - 0.25
    assert 0 < exposure.pixels.std() < 100
    with suppress(TimeoutError):
        async with rig.clock.timeout(0.3):
            await camera.expose(900.0, True)
    await camera.configure(Readout())
    assert (await camera.expose(0.1, True)).pixels.shape == (whole.height_px, whole.width_px)
    with pytest.raises(DeviceError, match="beyond the sensor"):
        await camera.configure(Readout(subframe_px=(1, 0, whole.width_px, 64)))
    to_c = await camera.temperature_c() - 1
    await camera.cool(to_c)
    while abs(await camera.temperature_c() - to_c) > 0.3:
        await rig.clock.sleep(0.2)
    await camera.cool(None)


async def the_roof_opens_and_closes(rig):
    roof = rig.devices.roof
    await roof.connect()
    assert await roof.state() == "closed"
    await asyncio.gather(roof.open(), *([roof.face(8.0)] if roof.can_rotate else []))
    await roof.open()
    assert await roof.state() == "open"
    await roof.close()
    assert await roof.state() == "closed"


async def the_weather_is_fresh_and_rain_is_a_hazard(rig):
    weather = rig.devices.weather
    await weather.connect()
    reading = await weather.read()
    assert (reading.hazard, 0 <= rig.clock.now_tai_s() - reading.tai_s < 30) == (None, True)
    await rig.rain()
    while (reading := await weather.read()).hazard is None:
        await rig.clock.sleep(0.1)
    assert "rain" in reading.hazard or "precip" in reading.hazard


async def the_focuser_goes_where_it_is_sent(rig):
    focuser = rig.devices.focuser
    await focuser.connect()
    wanted = (await focuser.status()).position + 1200
    await focuser.move(wanted)
    assert (await focuser.status()).position == wanted
    with pytest.raises(DeviceError, match="goes from 0"):
        await focuser.move(focuser.max_position + 1)


async def the_wheel_finds_a_filter_by_name(rig):
    wheel = rig.devices.filter_wheel
    await wheel.connect()
    assert await wheel.current() == wheel.names[0]
    await wheel.select(wheel.names[2].upper())
    assert await wheel.current() == wheel.names[2]
    with pytest.raises(DeviceError, match=f"no filter 'Z'; it has {wheel.names[0]}"):
        await wheel.select("Z")


async def the_gps_agrees_with_this_computer(rig):
    await rig.devices.gps.connect()
    fix = await rig.devices.gps.fix()
    assert abs(fix.clock_offset_s) <= fix.uncertainty_s + 0.02 < 3
    assert fix.site.longitude_deg == pytest.approx(-2.3 if rig.kind == "indi" else rig.site.longitude_deg)


CLAUSES = [
    the_mount_slews_follows_stops_and_parks,
    the_camera_bins_crops_cools_and_outlives_an_abandoned_exposure,
    the_roof_opens_and_closes,
    the_weather_is_fresh_and_rain_is_a_hazard,
    the_focuser_goes_where_it_is_sent,
    the_wheel_finds_a_filter_by_name,
    the_gps_agrees_with_this_computer,
]


async def outcomes(*rigs):
    async def outcome(rig, clause):
        async with rig.clock.timeout(300):
            if clause is CLAUSES[0] and rig.kind == "indi":
                await gps_done.wait()  # INDI's mount takes its site from the simulated receiver
            try:
                await clause(rig)
            finally:
                if clause is CLAUSES[-1] and rig.kind == "indi":
                    gps_done.set()

    gps_done, cases = asyncio.Event(), [(rig, clause) for rig in rigs for clause in CLAUSES]
    results = await asyncio.gather(*(outcome(*case) for case in cases), return_exceptions=True)
    for rig in rigs:
        await release(rig)
    return {(rig.kind, clause): result for (rig, clause), result in zip(cases, results, strict=True)}


async def release(rig):
    for device in filter(None, vars(rig.devices).values()):
        await device.release()


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    site = midnight_site()
    with (
        indi_server(tmp_path_factory.mktemp("indi"), site) as indi,
        alpaca_server(tmp_path_factory.mktemp("alpaca"), site) as alpaca,
    ):
        yield {"indi": indi, "alpaca": alpaca}


@pytest.fixture(scope="module")
def on_simulated():
    clock = VirtualClock(SystemClock().now_tai_s())
    tables = {"site": asdict(midnight_site())} | {kind: {"driver": "simulated"} for kind in INDI_NAMES}
    return clock.run(outcomes(Rig(clock, tables)))


@pytest.fixture(scope="module")
def on_servers(servers):
    clock = SystemClock()
    return clock.run(outcomes(*(Rig(clock, server.config(), server) for server in servers.values())))


REAL = [pytest.param(kind, marks=pytest.mark.hardware) for kind in ("indi", "alpaca")]


@pytest.mark.parametrize("clause", CLAUSES)
@pytest.mark.parametrize("kind", ["simulated", *REAL])
def test_contract(request, kind, clause):
    if failure := request.getfixturevalue("on_simulated" if kind == "simulated" else "on_servers")[kind, clause]:
        raise failure


@pytest.mark.hardware
def test_the_native_mount_drivers_keep_the_contract_over_real_connections():
    site = midnight_site()
    stand_ins = {"pwi4": Pwi4(site), "thesky": TheSky(site)}
    stand_ins["thesky"].busy_answers = 3  # as when another program's script is running

    async def keep_contract(driver, port):
        mount = {"driver": driver, "address": f"127.0.0.1:{port}", "does_refraction": True, **PATIENT_DEVICE}
        rig, model = Rig(SystemClock(), {"site": asdict(site), "mount": mount}), stand_ins[driver].mount
        rig.mount_says = lambda: asyncio.sleep(0, Direction(*model.j2000(*model.ra_dec_deg())))
        try:
            await the_mount_slews_follows_stops_and_parks(rig)
        finally:
            await release(rig)

    async def both():
        await asyncio.gather(keep_contract("pwi4", pwi4_port), keep_contract("thesky", thesky_port))

    with (
        serving_pwi4(stand_ins["pwi4"]) as pwi4_port,
        serving(stand_ins["thesky"], ("127.0.0.1", 0)) as (_, thesky_port),
    ):
        asyncio.run(both())


@pytest.mark.hardware
def test_init_writes_the_tables_of_the_devices_that_the_servers_have(servers, ravenwatch, tmp_path):
    addresses = {kind: f"127.0.0.1:{server.port}" for kind, server in servers.items()}
    assert "Telescope Simulator" in ravenwatch("init", tmp_path / "indi", "--indi", addresses["indi"]).out
    tables = read_config(tmp_path / "indi/observatory.toml").device_tables
    assert {kind: table.device for kind, table in tables.items() if table.is_real} == INDI_NAMES
    listed = ravenwatch("init", tmp_path / "alpaca", "--alpaca", addresses["alpaca"], "--json").json["devices"]
    tables = read_config(tmp_path / "alpaca/observatory.toml").device_tables
    assert {own["kind"] for own in listed} == {
        kind for kind, table in tables.items() if table.address == addresses["alpaca"]
    }
    assert {own["kind"] for own in listed} == {*INDI_NAMES, "safety_monitor"} - {"gps"}


def on(server, scenario, **changes):
    async def run():
        rig = Rig(SystemClock(), server.config(**changes), server)
        try:
            async with asyncio.timeout(300):
                await scenario(rig)
        finally:
            await release(rig)

    asyncio.run(run())


@pytest.mark.hardware
def test_indi_images_come_again_after_a_cut_connection_and_compressed(servers):
    async def scenario(rig):
        camera = rig.devices.camera
        await camera.connect()
        await camera.configure(Readout(subframe_px=(0, 0, 96, 64)))
        os.kill(rig.server.process.pid, signal.SIGUSR1)
        with pytest.raises(DeviceUnreachable):
            await forever(camera.temperature_c)
        rig.server.set("CCD Simulator", CCD_COMPRESSION={"INDI_ENABLED": "On"})
        await camera.connect()
        exposure = await camera.expose(0.05, True)
        assert exposure.pixels.shape == (64, 96)
        assert 0 < rig.clock.now_tai_s() - exposure.start_tai_s < 30

    on(servers["indi"], scenario, camera={"stamps_frames": True})


async def forever(call):
    while True:
        await call()


@pytest.mark.parametrize("kind", REAL)
def test_a_frozen_server_times_out_and_comes_back(servers, kind):
    async def scenario(rig):
        roof = rig.devices.roof
        await roof.connect()
        os.killpg(rig.server.process.pid, signal.SIGSTOP)
        try:
            roof._link._timeout_s = 0.2
            with pytest.raises(DeviceUnreachable, match="does not answer"):
                await roof.state()
        finally:
            roof._link._timeout_s = 60
            os.killpg(rig.server.process.pid, signal.SIGCONT)
        await roof.connect()
        assert await roof.state() == "closed"

    on(servers[kind], scenario)


@pytest.mark.hardware
def test_alpaca_axis_rates_follow_a_rate_whichever_way_the_axes_turn(servers):
    async def scenario(rig):
        mount = rig.devices.mount
        await mount.connect()
        await mount.unpark()
        await mount.slew(field_now(rig.site))
        await mount.follow(SkyRate(-900, 500))
        assert (await mount.status()).state == "tracking"
        await rig.makes_rate(mount, pytest.approx([-900, 500], rel=0.05))
        # A new process knows nothing of the rates that a killed one left running.
        successor = replace(rig).devices.mount
        await successor.connect()
        await successor.stop()
        assert (await successor.status()).state == "stopped"
        await successor.release()

    on(servers["alpaca"], scenario, mount={"tracking": "axis-rates"})


@pytest.mark.hardware
@pytest.mark.slow
def test_an_indi_roll_off_roof_opens_and_turns_back_half_way(tmp_path):
    def is_parked(rig):
        return rig.server.get("RollOff Simulator.DOME_PARK.PARK") == "On"

    async def scenario(rig):
        roof = rig.devices.roof
        await roof.connect()
        await roof.close()
        assert (await roof.state(), roof.can_rotate, is_parked(rig)) == ("closed", False, True)
        opening = asyncio.create_task(roof.open())
        while await roof.state() != "opening":
            await rig.clock.sleep(0.1)
        opening.cancel()  # as when it starts to rain
        await roof.close()
        assert (await roof.state(), is_parked(rig)) == ("closed", True)
        await roof.open()
        assert (await roof.state(), is_parked(rig)) == ("open", False)

    with indi_server(tmp_path, midnight_site(), (), ["indi_rolloff_dome"]) as server:
        roof = {
            "driver": "indi",
            "address": f"127.0.0.1:{server.port}",
            "device": "RollOff Simulator",
            **PATIENT_DEVICE,
        }
        on(server, scenario, roof=roof, weather={"driver": "none"})
