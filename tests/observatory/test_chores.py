"""Focus, the pointing model and calibration frames, on the simulated telescope."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from drivers.axes import Axes, local_vectors
from observatory.control.pointing_model import PointingModel, Sample
from observatory.records.task import Request
from pipeline.frames.read import read_frame
from pipeline.frames.timing import Timing
from skymodel import parse_utc
from skymodel.arrays import angle_between_rad
from skymodel.time.interval import Interval
from tests.nights import DARK, DUSK, run_night
from tests.orbits import GEO, SITE

DARK_TAI_S = parse_utc(DARK)
FOCUSER = {"driver": "simulated"}


async def chores_done(night, count):
    for _ in range(1000):
        if len(reports := await night.events("calibration")) >= count:
            return [report.data for report in reports]
        await night.clock.sleep(5)
    raise AssertionError(reports)


def test_it_focuses_before_the_first_task_and_again_when_the_night_cools(tmp_path):
    async def scenario(night):
        focuser = night.observatory.devices.focuser
        assert focuser.blur_px > 1.5
        task = await night.until_state(await night.submit(Request(GEO.norad_id, duration_s=10)), "done")
        (report,) = await night.events("calibration")
        assert (report.tai_s < task.span.start_tai_s, focuser.blur_px < 0.3) == (True, True)
        focuser.temperature_c -= 4
        focuser.best_position -= 520  # beyond the first sweep
        await chores_done(night, 2)
        assert focuser.blur_px < 0.3

    run_night(tmp_path, DARK_TAI_S, scenario, focuser=FOCUSER)


def test_under_cloud_the_focus_is_put_off_and_left_as_it_was(tmp_path):
    async def scenario(night):
        night.observatory.devices.weather.cloud.append(Interval(0, DARK_TAI_S + 200))
        assert (await chores_done(night, 1))[0] == {
            "chore": "focus",
            "done": False,
            "reason": "too few stars were seen",
        }
        await night.until_state(await night.submit(Request(GEO.norad_id, duration_s=5)), "reducing", "done", "failed")
        assert (await night.observatory.devices.focuser.status()).position == 10000

    run_night(tmp_path, DARK_TAI_S, scenario, focuser=FOCUSER)


def test_a_pointing_run_puts_the_telescope_on_fields_it_has_not_seen_and_is_remembered(tmp_path):
    async def misses_arcsec(night, aim):
        telescope, misses = night.observatory.tracking.telescope, []
        await night.mount.unpark()
        for local in local_vectors([40, 130, 215, 300], [35, 70, 28, 50]):
            wanted = telescope.direction(local)
            await night.mount.slew(telescope.direction(aim(telescope.axes, local)))
            boresight = night.mount.true_boresights(np.array([night.clock.now_tai_s()]))[0]
            misses.append(np.degrees(angle_between_rad(boresight, wanted.vector)) * 3600)
        return np.array(misses)

    async def first(night):
        assert (await chores_done(night, 1))[0]["samples"] == 8

    async def second(night):
        await night.observatory.safety.set_stop("")  # so that the mount is left to the test
        await night.clock.sleep(30)
        assert (await misses_arcsec(night, lambda _, local: local)).min() > 300
        assert (await misses_arcsec(night, night.observatory.tracking.pointing.model.believed)).max() < 20
        assert len(await night.events("calibration")) == 1
        await night.mount.park()

    tables = {"calibration": {"pointing_fields": 8}, "mount": {"geometry": "german"}}
    run_night(tmp_path, DARK_TAI_S, first, simulation={"pointing_error_arcmin": 20}, **tables)
    run_night(tmp_path, DARK_TAI_S + 900, second, simulation={"pointing_error_arcmin": 20}, **tables)


def classical_samples(axes, rng, count, index_arcsec=300):
    """From the textbook terms in hour angle and declination: IH, ID, CH, NP, MA and ME."""
    for local in local_vectors(rng.uniform(0, 360, count), rng.uniform(20, 80, count)):
        side, (hour, dec) = axes.side(local), np.radians(Axes(axes.latitude_deg, "fork").angles_deg(local))
        along_hour = index_arcsec + side * (200 / np.cos(dec) - 60 * np.tan(dec))
        along_hour += np.tan(dec) * (-150 * np.cos(hour) + 90 * np.sin(hour))
        along_dec = side * -240 + 150 * np.sin(hour) + 90 * np.cos(hour)
        angles_deg = np.degrees([hour, dec]) + np.array([along_hour, along_dec]) / 3600
        if dec < 1.35:
            yield Sample(local, Axes(axes.latitude_deg, "fork").local(angles_deg), side)


def test_the_model_recovers_a_german_mounts_errors_despite_a_false_solution_and_starts_over_after_a_sync():
    axes, rng, model = Axes(SITE.latitude_deg, "german"), np.random.default_rng(0), PointingModel({})

    def worst_arcsec(**errors):
        fresh = classical_samples(axes, rng, 20, **errors)
        return max(np.degrees(angle_between_rad(model.believed(axes, own.true), own.believed)) * 3600 for own in fresh)

    for number, sample in enumerate(classical_samples(axes, rng, 20)):
        model.add(axes, replace(sample, believed=sample.believed + 1e-3 * (number == 9)))
    assert worst_arcsec() < 6
    for sample in classical_samples(axes, rng, 14, index_arcsec=3000):
        model.add(axes, sample)
    assert worst_arcsec(index_arcsec=3000) < 40


def test_flats_at_twilight_and_darks_under_the_roof_take_the_vignetting_out(tmp_path):
    def vignette(night):
        camera = night.observatory.devices.camera
        camera.imager = replace(camera.imager, corner_vignetting=0.3)

    async def scenario(night):
        assert {(own["chore"], own["done"]) for own in await chores_done(night, 2)} == {
            ("flats", True),
            ("darks", True),
        }
        await night.until_state(await night.submit(Request(GEO.norad_id, duration_s=5)), "done")
        report = (await night.events("frame"))[-1].data
        frame = read_frame(tmp_path / report["frame"], Timing())
        levelled, _ = night.observatory._calibrated_settings().calibration.apply(frame)
        corner_shares = [
            np.median(own[:30, :30]) / np.median(own[250:290, 340:380]) for own in (frame.pixels - 500, levelled)
        ]
        assert report["calibrated_with"] == ["dark", "flat"]
        assert corner_shares == pytest.approx([0.73, 1.0], abs=0.02)

    tables = {"calibration": {"darks": 3, "flats": 4}, "camera": {"temperature_c": -10}}
    run_night(tmp_path, parse_utc(DUSK) - 1800, scenario, vignette, **tables)
    kinds = [
        (own["IMAGETYP"], own["CCD-TEMP"])
        for own in map(fits.getheader, sorted(tmp_path.glob("calibration/**/*.fits")))
    ]
    assert kinds == [("Bias Frame", -10)] * 3 + [("Dark Frame", -10)] * 3 + [("Flat Frame", -10)] * 4
