import asyncio

import numpy as np
import pytest
import sep
from scipy.spatial import KDTree

from drivers.clock.virtual import VirtualClock
from drivers.errors import DeviceError
from drivers.simulated.devices import simulated_devices
from drivers.simulated.imager import Imager
from drivers.simulated.satellite import Tumble, true_orbit
from drivers.simulated.sky import SimulatedSky
from skymodel import view_from
from skymodel.arrays import length
from skymodel.sky.directions import Direction, SkyRate
from skymodel.sky.stars import bundled_stars
from skymodel.time.interval import Interval
from tests.orbits import EPOCH_TAI_S, GEO, LOW, SITE

NIGHT_TAI_S = EPOCH_TAI_S + 6 * 3600
HIGH = Direction.of(SITE.toward_gcrs(120, 65, NIGHT_TAI_S))


def run(scenario, **options):
    clock = VirtualClock(NIGHT_TAI_S)
    return clock.run(
        scenario(simulated_devices(clock, SimulatedSky(SITE, bundled_stars()), Imager(), 1, **options), clock)
    )


def blobs_after(rate, exposure_s, **options):
    async def scenario(devices, _):
        await devices.roof.open()
        await devices.mount.unpark()
        await devices.mount.slew(HIGH)
        await devices.mount.follow(rate)
        return await devices.camera.expose(exposure_s)

    pixels = run(scenario, **options).pixels.astype(float)
    sky = sep.Background(pixels)
    return sep.extract(pixels - sky, 3, err=sky.globalrms, deblend_cont=1)


def test_a_slew_takes_the_time_that_its_limits_demand_and_can_be_stopped():
    async def scenario(devices, clock):
        mount = devices.mount
        await mount.unpark()
        angle_deg = (await mount.status()).direction.separation_deg(HIGH)
        await mount.slew(HIGH)
        assert clock.now_tai_s() - NIGHT_TAI_S == pytest.approx(angle_deg / 20 + 20 / 10 + 1, abs=1e-3)
        parking = asyncio.create_task(mount.park())
        await clock.sleep(2)
        parking.cancel()
        await mount.stop()
        await clock.sleep(60)
        status = await mount.status()
        assert (status.state, 5 < status.direction.separation_deg(HIGH) < angle_deg - 5) == ("stopped", True)

    run(scenario)


def test_the_mount_refuses_what_a_real_one_would():
    async def scenario(devices, _):
        with pytest.raises(DeviceError, match="parked"):
            await devices.mount.slew(HIGH)
        await devices.mount.unpark()
        with pytest.raises(DeviceError, match="horizon"):
            await devices.mount.slew(Direction.of(-HIGH.vector))
        with pytest.raises(DeviceError, match="cannot track"):
            await devices.mount.follow(SkyRate(20000, 0))

    run(scenario)


def test_catalogue_stars_appear_at_the_cameras_scale_and_the_pointing_is_off():
    def from_centre_px(error_arcmin):
        blobs = blobs_after(SkyRate(), 0.3, pointing_error_arcmin=error_arcmin)
        return np.hypot(blobs["x"] - 359.5, blobs["y"] - 269.5)

    offsets_arcsec = length(HIGH.project_arcsec(bundled_stars().around(HIGH, 0.72).vectors))
    expected_px = offsets_arcsec[:, None] / (206.265 * 19 / 400)
    assert len(expected_px) >= 4
    assert KDTree(from_centre_px(0)[:, None]).query(expected_px)[0].max() < 0.2
    assert np.median(KDTree(from_centre_px(3)[:, None]).query(expected_px)[0]) > 0.5


def test_stars_trail_by_the_rate_times_the_exposure():
    blobs = blobs_after(SkyRate(240, 320), 1.0)
    assert np.median(np.sqrt(12 * (blobs["a"] ** 2 - blobs["b"] ** 2))) == pytest.approx(400 / 9.8, rel=0.03)


def test_a_closed_roof_gives_bias_and_read_noise_and_rain_hides_the_stars():
    pixels = run(lambda devices, _: devices.camera.expose(1.0)).pixels
    assert (pixels.shape, pixels.mean(), pixels.std()) == (
        (540, 720),
        pytest.approx(500, abs=0.05),
        pytest.approx(2, abs=0.05),
    )
    assert len(blobs_after(SkyRate(), 0.3, rain=[Interval(NIGHT_TAI_S, NIGHT_TAI_S + 99)])) == 0


def test_shot_noise_has_the_variance_of_its_mean():
    light = np.full((400, 300), 50.0)
    light[:200] += 2000
    electrons = 2.0 * (Imager().read_out(light, np.random.default_rng(0)) - 500.0)
    assert [electrons[:200].var(), electrons[200:].var()] == pytest.approx([2050 + 16, 50 + 16], rel=0.03)


@pytest.mark.parametrize(("elements", "typical_km"), [(LOW, 1.5), (GEO, 4.0)])
def test_true_orbits_differ_from_the_elements_by_a_realistic_amount(elements, typical_km):
    rng, listed_km = np.random.default_rng(0), view_from(SITE, elements, NIGHT_TAI_S).position_gcrs_km
    misses_km = [length(true_orbit(elements, rng).state_gcrs(NIGHT_TAI_S)[0] - listed_km) for _ in range(40)]
    assert typical_km / 2 < np.median(misses_km) < typical_km * 2


def test_a_tumble_turns_once_a_period_about_its_axis():
    axis = np.array([0.6, 0.0, 0.8])
    start, half, whole = Tumble(axis, 20.0).body_from_gcrs(view_from(SITE, LOW, NIGHT_TAI_S + np.array([0, 10, 20])))
    assert (start[0], half[0], half[2], whole[2]) == tuple(
        pytest.approx(v, abs=1e-6) for v in (axis, axis, -start[2], start[2])
    )
