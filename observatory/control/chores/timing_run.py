"""A timing run: the camera's latency and rolling shutter, from streaks of navigation satellites.

The mount follows the stars, and a satellite crosses the field near its first rows and near its last in turn. The
samples of successive runs add up. `estimator.orbit.latency` has the method.
"""

from functools import partial
from typing import Any

import numpy as np

from estimator.orbit.latency import TIMING_SAMPLE, CameraTiming, fit_timing, timing_samples
from observatory.config.file import Config
from observatory.control.chores.pointing_run import reduce_exposure, still_pose
from observatory.control.chores.scheduler import Chore, ChoreFailed
from observatory.control.imaging import Imaging
from observatory.control.nights import Nights
from observatory.control.tracking import Tracking
from observatory.planning.windows import horizon_deg
from observatory.store.session import Session
from observatory.store.state import get_state, put_state
from pipeline.associate.tracks import TrackPoint
from pipeline.measure.sighting import sighting_of
from pipeline.reduce.settings import Settings
from pipeline.solve.plate import Plate
from skymodel.arrays import Array, angle_between_rad
from skymodel.constants import ARCSEC_PER_RAD, DAY_S
from skymodel.dynamics.sp3 import PreciseEphemeris, read_sp3
from skymodel.errors import InputError
from skymodel.measurements.record import Measurement
from skymodel.sky.directions import Direction
from skymodel.time.utc import format_utc, parse_utc
from skymodel.visibility.view import View

_STATE_KEY = "camera-timing"
_KEPT_SAMPLES = 2000
# A streak of this length is plainly one, and has sharp ends.
_STREAK_PX = 30.0
_FRAMES_PER_FIELD = 4
# The satellite is put this part of the frame's height above the middle, or below it.
_ROW_OFFSET_FRACTION = 0.3
_MIN_ELEVATION_DEG = 30.0
_MAX_PHASE_ANGLE_DEG = 100.0
_MERIDIAN_MARGIN_DEG = 2.0
_MAX_FAILED_FIELDS = 6
# A measured value replaces the configured one if it is this good, or differs from it by this many sigma.
_GOOD_SIGMA_S = 1e-3
_SIGNIFICANT_SIGMAS = 3.0


def stored_timing(session: Session, config: Config) -> dict[str, Any]:
    """Return what the `session`'s store has of the timing of the camera as `config` sets it up, which may be nothing.

    Its keys are `time`, `samples` and `timing`, which holds the fields of a `CameraTiming`.
    """
    document = get_state(session, _STATE_KEY)
    return document if document.get("camera") == _camera_key(config) else {}


def _camera_key(config: Config) -> str:
    """The settings on which a latency depends."""
    camera = config.camera
    return repr((camera.driver, camera.device, camera.binning, camera.subframe_px, camera.stamps_frames))


def is_worth_applying(timing: CameraTiming, config: Config) -> bool:
    """Say whether a measured `timing` is better than what `config` states."""
    change_s = abs(timing.latency_s - config.camera.latency_s)
    return timing.sigma_middle_s < _GOOD_SIGMA_S or change_s > _SIGNIFICANT_SIGMAS * timing.sigma_latency_s


def _apply(timing: CameraTiming | None, imaging: Imaging, config: Config) -> None:
    if timing and is_worth_applying(timing, config):
        imaging.latency_s = timing.latency_s
        imaging.sigma_latency_s = timing.sigma_middle_s
        imaging.row_delay_s = config.camera.row_delay_s if timing.row_delay_s is None else timing.row_delay_s


class TimingRun(Chore):
    """Measures the camera's timing now and then, and has it applied to every frame from the start.

    Args:
        config: Gives the ephemerides, the number of fields and how often to renew them.
        rig: The telescope and the camera.
        settings: How frames are reduced.
        nights: Says whether it is dark enough.
    """

    name = "timing"
    min_duration_s = 120.0

    def __init__(self, config: Config, rig: Tracking, settings: Settings, nights: Nights) -> None:
        self._config = config
        self._rig = rig
        self._settings = settings
        self._nights = nights
        stored = rig.store.database.read(partial(stored_timing, config=config))
        self._samples = np.array([tuple(row) for row in stored.get("samples", [])], TIMING_SAMPLE)
        self._finished_tai_s = parse_utc(stored["time"]) if stored.get("time") else -np.inf
        self._fields_done = 0
        self._plate: Plate | None = None
        _apply(fit_timing(self._samples), rig.imaging, config)

    def is_due(self) -> bool:
        """Whether it is dark, there are ephemerides to go by, and the last whole run is old."""
        calibration = self._config.calibration
        is_old = self._rig.clock.now_tai_s() - self._finished_tai_s > calibration.every_days * DAY_S
        return bool(calibration.ephemerides and calibration.timing_fields and is_old and self._nights.is_dark())

    async def run(self) -> dict[str, Any]:
        """Observe the fields that are left of this run, and report the timing."""
        rig = self._rig
        calibration = self._config.calibration
        assert calibration.ephemerides
        try:
            ephemerides = await rig.clock.offload(partial(read_sp3, [calibration.ephemerides]))
        except InputError as error:
            raise ChoreFailed(str(error)) from None

        failures: dict[str, int] = {}
        while self._fields_done < calibration.timing_fields:
            satellite = self._choose(ephemerides, failures)
            samples = await self._observe(satellite)
            if not len(samples):
                failures[satellite.name] = failures.get(satellite.name, 0) + 1
                if sum(failures.values()) > _MAX_FAILED_FIELDS + self._fields_done:
                    raise ChoreFailed("the navigation satellites were not found in too many fields")
                continue
            self._samples = np.concatenate([self._samples, samples])[-_KEPT_SAMPLES:]
            self._fields_done += 1
            if self._fields_done == calibration.timing_fields:
                self._finished_tai_s = rig.clock.now_tai_s()
            await rig.store.write(self._save)

        self._fields_done = 0
        timing = fit_timing(self._samples)
        _apply(timing, rig.imaging, self._config)
        return {**timing.to_json(), "applied": is_worth_applying(timing, self._config)} if timing else {}

    def _save(self, session: Session) -> None:
        timing = fit_timing(self._samples)
        document = {
            "camera": _camera_key(self._config),
            "time": format_utc(self._finished_tai_s) if np.isfinite(self._finished_tai_s) else None,
            "samples": self._samples.tolist(),
            "timing": timing and timing.to_json(),
        }
        put_state(session, _STATE_KEY, document)

    def _view(self, satellite: PreciseEphemeris, tai_s: Array | float) -> View:
        return View(self._rig.telescope.site, np.asarray(tai_s), *satellite.state_gcrs(tai_s))

    def _choose(self, ephemerides: list[PreciseEphemeris], failures: dict[str, int]) -> PreciseEphemeris:
        """Choose the most fully lit satellite in reach, among those that have failed least."""
        telescope = self._rig.telescope
        axes = telescope.axes
        tai_s = self._rig.clock.now_tai_s() + self.min_duration_s / 2
        covering = [satellite for satellite in ephemerides if satellite.covers(tai_s + self.min_duration_s)]
        if not covering:
            raise ChoreFailed(
                "the ephemerides do not reach to tonight; fetch an ultra-rapid file, which predicts a day"
            )
        ranks = {}
        for satellite in covering:
            view = self._view(satellite, tai_s)
            azimuth_deg, elevation_deg = map(float, view.azimuth_elevation_deg)
            skyline_deg = float(horizon_deg(self._rig.observing, azimuth_deg))
            lowest_deg = max(_MIN_ELEVATION_DEG, skyline_deg + 2, telescope.limits.min_elevation_deg + 2)
            local = telescope.local(Direction.of(view.astrometric_direction), tai_s)
            is_at_meridian = (
                axes.geometry == "german" and axes.past_meridian_deg(local, axes.side(local)) > -_MERIDIAN_MARGIN_DEG
            )
            is_lit = view.sunlit_fraction == 1 and view.phase_angle_deg < _MAX_PHASE_ANGLE_DEG
            if is_lit and elevation_deg > lowest_deg and not is_at_meridian:
                ranks[satellite] = (failures.get(satellite.name, 0), float(view.phase_angle_deg))
        if not ranks:
            raise ChoreFailed("no navigation satellite of the ephemerides is high and sunlit")
        return min(ranks, key=lambda satellite: ranks[satellite])

    async def _observe(self, satellite: PreciseEphemeris) -> Array:
        """Wait ahead of a satellite, take it as a few streaks, and return their samples."""
        rig = self._rig
        telescope = rig.telescope
        imaging = rig.imaging
        now_tai_s = rig.clock.now_tai_s()
        here, second_later = self._view(satellite, now_tai_s + np.arange(2.0)).astrometric_direction
        speed_px_s = float(angle_between_rad(here, second_later)) * ARCSEC_PER_RAD / imaging.scale_arcsec_px
        exposure_s = round(min(_STREAK_PX / speed_px_s, rig.observing.max_exposure_s), 3)

        start_tai_s = now_tai_s + 1.2 * telescope.slew_s(Direction.of(here)) + telescope.limits.slew_s(0.5)
        middle_tai_s = start_tai_s + _FRAMES_PER_FIELD * (exposure_s + imaging.sensor.readout_s) / 2
        centre = Direction.of(self._view(satellite, middle_tai_s).astrometric_direction)
        if self._plate:
            # The plate of the last field says which way the rows run.
            side = 1 if self._fields_done % 2 else -1
            offset = self._plate.linear_arcsec(1j * side * _ROW_OFFSET_FRACTION * imaging.sensor.height_px)
            centre = Direction.of(centre.deproject(np.array([offset.real, offset.imag])))
        await telescope.slew(telescope.direction(rig.pointing.model.believed(telescope.axes, telescope.local(centre))))
        await rig.clock.sleep(start_tai_s - rig.clock.now_tai_s())
        exposures = [await imaging.expose(exposure_s) for _ in range(_FRAMES_PER_FIELD)]
        pose = await still_pose(rig, exposures[-1])

        points: list[Measurement] = []
        for exposure in exposures:
            reduction = await reduce_exposure(rig, self._settings, exposure, centre)
            if reduction is None or reduction.plate is None:
                continue
            self._plate = reduction.plate
            if exposure is exposures[-1]:
                await rig.pointing.add_solution(pose, reduction.plate.centre)
            for detection, flux in reduction.detections:
                point = sighting_of(TrackPoint(reduction, detection, flux), "", ()).to_measurement()
                points += [point] if point and not exposure.is_gps_timed else []
        # The times have had the present latency added, and a sample is of the whole delay after the camera's stamp.
        samples = timing_samples(points, [satellite])
        samples["late_s"] += imaging.latency_s
        return samples
