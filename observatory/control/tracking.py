"""One observation: slew ahead of the object, and take frames of it until its slot ends.

In `_Track.follow` the mount moves with the object, in one of the ways of `observatory.control.following`, and the stars
trail. If one way fails, the next takes over. The last resort is `_Track.wait_ahead`, in which the mount tracks the
stars at a series of places along the path, and the object crosses each field as a streak.

Frames are reduced elsewhere, and their results come back as `frame` events, perhaps several frames late. Between
exposures they are fed to the guiding filters and the exposure control. Nothing here waits for them.
If the slot has a frame rate, the time between frames is given to `observatory.control.filming`.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from drivers.axes import local_from_gcrs
from drivers.clock.protocol import Clock
from drivers.errors import DeviceError, NotFollowing
from drivers.protocols import Exposure
from drivers.ways import RequiredRates, Way
from observatory.config.file import ObservingConfig
from observatory.control.archive import Archive
from observatory.control.filming import Burst, burst_s
from observatory.control.following.choice import WAY_NAMES, WayChoice
from observatory.control.following.controllers import new_steering
from observatory.control.following.rates import RateSteering
from observatory.control.following.steering import Steering
from observatory.control.following.uploaded import OutOfReach
from observatory.control.guidance import Guidance
from observatory.control.imaging import Imaging
from observatory.control.pointing import Pointing, Pose, solved_centre
from observatory.control.telescope import Telescope
from observatory.planning.exposure import STREAK_TRAILS, ExposureControl
from observatory.planning.slot import Slot
from observatory.runtime.bus import Bus, Subscription
from observatory.store.store import Store
from skymodel.arrays import rotate
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.sky.directions import Direction, SkyRate

# The mount joins the track this long before the first frame, to come up to speed.
_RUN_UP_S = 2.0
# The correction before a frame begins no earlier than this, so that it uses the newest results.
_CORRECTION_LEAD_S = 1.0
# An exposure starts this many of the mount's latencies after a correction has ended, or after the larger change of rate
# from following the object to tracking the stars.
_SETTLE_LATENCIES = 2
_SIDEREAL_SETTLE_LATENCIES = 3
# A slew's predicted duration is padded, since arriving late costs more than arriving early.
_SLEW_TIME_FACTOR = 1.1
_SLEW_TIME_MARGIN_S = 0.3
# The meeting point moves with the slew's duration, so it is found by fixed-point iteration. That converges quickly,
# as the mount slews faster than the object moves.
_INTERCEPT_ITERATIONS = 3

# An even cadence cannot tell a spin from its aliases, so each interval is lengthened by up to this fraction. The
# fractional parts of n^2 times the golden ratio spread evenly and never repeat, with no need of random numbers.
_CADENCE_JITTER = 0.2
_GOLDEN_RATIO = 0.6180339887

# One solved frame without the object may be a dip in its light curve; this many call for a search or a longer exposure.
_NON_DETECTIONS_BEFORE_ACTING = 3
# A search stays on each field for as many frames as it takes to lock on.
_FRAMES_PER_SEARCH_FIELD = 2
# Video begins once the object is acquired. A flasher may be dark in every whole frame, so it also begins after this
# many, unless a search is under way.
_FRAMES_BEFORE_FILMING = 6
# Fractions of the field's shorter side. Search fields overlap, and a streak is kept well inside the frame.
_SEARCH_STEP_FRACTION = 0.75
_CROSSING_FRACTION = 0.6
# In this time the stars carry a staring mount a degree toward its limits.
_MAX_STARE_S = 240.0

# Among this many unidentified detections, one may pass for the object. The object then counts only if its
# signal-to-noise ratio exceeds their median by this factor.
_MIN_CLUTTER_DETECTIONS = 3
_MIN_SNR_OVER_CLUTTER = 1.5

_REPORT_JITTER_S = 0.01

# The step of the finite difference that gives the velocity of the line of sight.
_RATE_STEP_S = 1e-2
# Guards divisions by the speed of an object that stands still among the stars.
_MIN_SPEED_ARCSEC_S = 1e-3
# The rates that a track takes are judged over this many steps, and over at least this long.
_RATE_SAMPLES = 20
_MIN_JUDGED_S = 1.0
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tracking:
    """All that it takes to point the telescope and record frames. Tasks and chores share it.

    Attributes:
        clock: The observatory's clock.
        store: Where frames are registered.
        bus: Brings back the result of each frame's reduction.
        telescope: The mount.
        imaging: The camera.
        pointing: The pointing model.
        archive: Writes the FITS files.
        observing: The `[observing]` table.
        ways: The ways in which the mount can follow.
    """

    clock: Clock
    store: Store
    bus: Bus
    telescope: Telescope
    imaging: Imaging
    pointing: Pointing
    archive: Archive
    observing: ObservingConfig
    ways: WayChoice

    async def observe(self, slot: Slot) -> None:
        """Observe the slot's object until the slot ends. The mount is left moving, and the caller must stop it.

        Raises:
            DeviceError: A device failed, or the mount did not reach the object in time.
        """
        with self.bus.subscribe("frame") as frame_events:
            track = _Track(self, slot, frame_events)
            for way in [] if slot.waits_ahead else self.ways.candidates(track.required_rates()):
                try:
                    await track.follow(way)
                    self.ways.note_success(way.method)
                    return
                except OutOfReach as error:
                    _log.info("Following by %s is given up, as %s", WAY_NAMES[way.method], error)
                except NotFollowing as error:
                    await self.telescope.stop()
                    await self.ways.note_failure(way.method, error)
            self.ways.current = "wait"
            await track.wait_ahead()


@dataclass(frozen=True)
class _PendingFrame:
    """A frame that has been taken, and whose reduction has not come back yet.

    Attributes:
        number: Its place in the track, from 0.
        pose: The mount's own account of the middle of the exposure.
        exposure_factor: The exposure control's multiple of the nominal exposure at the time.
    """

    number: int
    pose: Pose
    exposure_factor: float


class _Track:
    """The state of one observation in progress."""

    def __init__(self, rig: Tracking, slot: Slot, frame_events: Subscription) -> None:
        self._rig = rig
        self._slot = slot
        self._frame_events = frame_events
        self._clock = rig.clock
        self._telescope = rig.telescope
        self._request = slot.task.request

        axes = rig.telescope.axes
        pacing = slot.pacing
        fit = rig.pointing.model.fit(axes)
        self._guidance = Guidance(rig.telescope.site, slot.elements, axes, fit, slot.span.start_tai_s, slot.orbit)
        self._exposure = ExposureControl(rig.observing, pacing.share, pacing.longest_s, pacing.saturating_snr)
        self._cadence_s = pacing.pause_s

        self._pending: dict[str, _PendingFrame] = {}
        self._pending_clips: dict[str, Pose] = {}  # with the estimated centre of the field
        self._filmed_tai_s: float | None = None
        self._frames = 0
        self._non_detections = 0
        self._search: Iterator[bool] | None = None
        # The count of frames when the search last moved on, and when the object was last acquired.
        self._frames_at_search_step = 0
        self._frames_at_acquisition = 0

    def required_rates(self) -> RequiredRates:
        """The rates that following the object takes in what is left of the slot."""
        start_tai_s = max(self._slot.span.start_tai_s, self._clock.now_tai_s())
        end_tai_s = max(self._slot.span.end_tai_s, start_tai_s + _MIN_JUDGED_S)
        tai_s = np.linspace(start_tai_s, end_tai_s, _RATE_SAMPLES + 1)
        local = rotate(local_from_gcrs(self._telescope.site, tai_s), self._guidance.target(tai_s))
        return RequiredRates.along(self._telescope.axes, local, tai_s)

    async def follow(self, way: Way) -> None:
        """Move with the object. Each cycle coasts, corrects the aim, lets the mount settle, and exposes.

        Raises:
            NotFollowing: The mount does not follow in this `way`.
        """
        if self._frames and self._clock.now_tai_s() > self._slot.span.end_tai_s:
            return
        steering, due_tai_s = await self._intercept(way, self._slot.span.start_tai_s)
        settle_s = _SETTLE_LATENCIES * self._telescope.limits.latency_s
        for number in count():
            start_tai_s = max(due_tai_s, self._clock.now_tai_s() + steering.min_correction_s + settle_s)
            if number and start_tai_s + self._exposure_s(start_tai_s) > self._slot.span.end_tai_s:
                break
            coast_s = start_tai_s - settle_s - _CORRECTION_LEAD_S - self._clock.now_tai_s()
            if coast_s > 0:
                await steering.pace_during(self._clock.sleep(coast_s))

            self._apply_results()
            on_aim_tai_s = await steering.converge(start_tai_s - settle_s)
            while on_aim_tai_s is None:
                # The aim is too far off to reach while following, so the mount slews ahead of it again.
                if self._frames and self._clock.now_tai_s() > self._slot.span.end_tai_s:
                    return
                steering, start_tai_s = await self._intercept(way, self._clock.now_tai_s())
                on_aim_tai_s = await steering.converge(start_tai_s - settle_s)

            start_tai_s = on_aim_tai_s + settle_s
            await self._take_frame(steering, start_tai_s, self._exposure_s(start_tai_s))

            if self._is_ready_to_film:
                await self._film(steering, start_tai_s)
                due_tai_s = self._clock.now_tai_s()
                continue

            min_cadence_s = self._clock.now_tai_s() - start_tai_s + steering.min_correction_s + settle_s
            cadence_s = max(self._cadence_s, min_cadence_s)
            jitter = _CADENCE_JITTER * (number**2 * _GOLDEN_RATIO % 1)
            due_tai_s = start_tai_s + cadence_s * (1 + jitter)
        if self._rig.observing.sidereal_frame:
            await self._take_sidereal_frame(steering)

    async def wait_ahead(self) -> None:
        """Stare where the object is about to pass, take it as a streak while it crosses, and leapfrog ahead again."""
        due_tai_s, end_tai_s = self._slot.span
        period_s = self._cadence_s
        while True:
            self._apply_results()
            start_tai_s = self._reachable_tai_s(due_tai_s)
            exposure_s = self._exposure_s(start_tai_s, STREAK_TRAILS)
            if self._frames and start_tai_s + exposure_s > end_tai_s:
                return

            # The field is centred on where the object is in the middle of as many frames as fit into its crossing.
            period_s = max(period_s, exposure_s)
            crossing_s = _CROSSING_FRACTION * self._rig.imaging.field_arcsec / self._speed_arcsec_s(start_tai_s)
            crossing_s = min(crossing_s, _MAX_STARE_S)
            stare_s = min(crossing_s, end_tai_s - start_tai_s)
            frames = max(int((stare_s - exposure_s) / period_s) + 1, 1)
            middle_tai_s = start_tai_s + ((frames - 1) * period_s + exposure_s) / 2
            exit_tai_s = middle_tai_s + max(crossing_s, exposure_s) / 2
            await self._slew_to(middle_tai_s, is_following=False)

            steering = Steering(self._clock, self._telescope, self._guidance.aim)
            due_tai_s = start_tai_s
            for _ in range(frames):
                due_tai_s = max(due_tai_s, self._clock.now_tai_s())
                if due_tai_s + exposure_s / 2 > exit_tai_s:
                    break
                await self._take_frame(steering, due_tai_s, exposure_s, is_following=False)
                period_s = max(self._cadence_s, self._clock.now_tai_s() - due_tai_s)
                due_tai_s += period_s

    @property
    def _is_ready_to_film(self) -> bool:
        has_looked = self._frames >= _FRAMES_BEFORE_FILMING and self._search is None
        has_time = self._clock.now_tai_s() < self._slot.span.end_tai_s
        return bool(self._slot.forecast.frame_rate_hz) and has_time and (self._guidance.is_locked or has_looked)

    async def _film(self, steering: Steering, paused_tai_s: float) -> None:
        """Take a burst of video, after a whole frame that began at `paused_tai_s`."""
        rig = self._rig

        def on_clip(name: str, middle: Exposure) -> Pose:
            pose = self._pose_during(middle, steering)
            self._pending_clips[name] = replace(pose, direction=self._estimated_centre(pose))
            return self._pending_clips[name]

        now_tai_s = self._clock.now_tai_s()
        until_tai_s = min(
            now_tai_s + burst_s(now_tai_s - (self._filmed_tai_s or paused_tai_s)), self._slot.span.end_tai_s
        )
        rate_hz = self._slot.forecast.frame_rate_hz or 1.0
        parts = (self._clock, rig.store, rig.imaging, rig.archive, steering)
        await Burst(*parts, self._slot.task, rate_hz, on_clip, self._apply_results).film(until_tai_s)
        self._filmed_tai_s = self._clock.now_tai_s()

    async def _intercept(self, way: Way, earliest_tai_s: float) -> tuple[Steering, float]:
        """Slew to a point on the track, wait there, and set off as the object comes by.

        Returns:
            The way's controller, and the time at which a frame can begin, which is `earliest_tai_s` or later.
        """
        field_arcsec = self._rig.imaging.field_arcsec
        steering = new_steering(
            self._clock, self._telescope, self._guidance.aim, way, self._slot.elements, field_arcsec
        )
        self._expect_side(max(earliest_tai_s, self._clock.now_tai_s()))
        await steering.prepare(self._slot.span.end_tai_s)
        has_moved = True
        while has_moved:
            meeting_tai_s = self._reachable_tai_s(earliest_tai_s - _RUN_UP_S)
            await self._slew_to(meeting_tai_s, is_following=True)
            has_moved = await self._rig.ways.use(way.method)
        await self._clock.sleep(meeting_tai_s - self._telescope.limits.latency_s - self._clock.now_tai_s())
        await steering.start()
        return steering, meeting_tai_s + _RUN_UP_S

    def _expect_side(self, tai_s: float) -> None:
        """Aim by the pointing model of the pier side that the mount is expected to take for the object at `tai_s`."""
        self._guidance.side = self._telescope.axes.side(self._telescope.local(self._target_at(tai_s)))

    def _reachable_tai_s(self, earliest_tai_s: float) -> float:
        """The first time from `earliest_tai_s` on at which a slew that starts now can meet the object."""
        now_tai_s = self._clock.now_tai_s()
        tai_s = max(earliest_tai_s, now_tai_s)
        for _ in range(_INTERCEPT_ITERATIONS):
            slew_s = self._telescope.slew_s(self._target_at(tai_s))
            tai_s = max(earliest_tai_s, now_tai_s + _SLEW_TIME_FACTOR * slew_s + _SLEW_TIME_MARGIN_S)
        return tai_s

    async def _slew_to(self, tai_s: float, is_following: bool) -> None:
        """Slew to the aim for `tai_s`."""
        if not self._frames and self._clock.now_tai_s() > self._slot.span.end_tai_s:
            raise DeviceError("the mount did not get there in time; check mount.slew_rate_deg_s")
        self._expect_side(tai_s)
        (aim,) = self._guidance.aim(np.array([tai_s]), is_following)
        await self._telescope.slew(aim)
        self._guidance.side = self._telescope.side

    async def _take_sidereal_frame(self, steering: Steering) -> None:
        """End with a frame of round stars, which give the best plate and zero point for the object's streak."""
        exposure_s = self._exposure_s(self._clock.now_tai_s(), STREAK_TRAILS)
        if isinstance(steering, RateSteering):
            await steering.follow_stars()
            start_tai_s = self._clock.now_tai_s() + _SIDEREAL_SETTLE_LATENCIES * self._telescope.limits.latency_s
        else:
            start_tai_s = self._reachable_tai_s(self._clock.now_tai_s())
            await self._slew_to(start_tai_s, is_following=False)
            steering = Steering(self._clock, self._telescope, self._guidance.aim)
        await self._take_frame(steering, start_tai_s, exposure_s, is_following=False)

    async def _take_frame(
        self, steering: Steering, start_tai_s: float, exposure_s: float, is_following: bool = True
    ) -> None:
        """Open the shutter at `start_tai_s` and save the frame, keeping pace throughout if `is_following`."""
        rig = self._rig

        async def expose() -> Exposure:
            await self._clock.sleep(start_tai_s - rig.imaging.latency_s - self._clock.now_tai_s())
            return await rig.imaging.expose(exposure_s)

        exposure = await (steering.pace_during(expose()) if is_following else expose())

        # A report from after the exposure shows how much of the last correction the mount really made. If the mount has
        # failed, the error is held back until this frame is saved.
        mount_fault = None
        try:
            await steering.read_position()
        except DeviceError as error:
            mount_fault = error
        pose = self._pose_during(exposure, steering)

        name = rig.archive.name(self._slot.task, exposure)
        self._pending[name] = _PendingFrame(self._frames, pose, self._exposure.share)
        self._frames += 1
        rig.pointing.expect(name, pose)
        self._exposure.saw_sky(exposure.duration_s, rig.imaging.background_fraction(exposure))

        header_pose = replace(pose, direction=self._estimated_centre(pose))
        saving = rig.store.write(lambda session: rig.archive.save(session, self._slot.task, exposure, header_pose))
        await (steering.pace_during(saving) if is_following and not mount_fault else saving)
        if mount_fault:
            raise mount_fault

    def _pose_during(self, exposure: Exposure, steering: Steering) -> Pose:
        """The mount's direction at mid-exposure, and its mean rate over the second half."""
        half_s = exposure.duration_s / 2
        middle_tai_s = exposure.start_tai_s + half_s
        middle = steering.mount_direction(middle_tai_s)
        end = steering.mount_direction(middle_tai_s + half_s)
        return Pose(middle_tai_s, middle, middle.rate_toward(end, half_s), self._telescope.side)

    def _estimated_centre(self, pose: Pose) -> Direction:
        """The mount's direction plus the estimated pointing error, which is where a plate solution starts to search."""
        tai_s = np.array([pose.tai_s])
        is_following = pose.rate != SkyRate()
        (aim,) = self._guidance.aim(tai_s, is_following)
        (target,) = self._guidance.target(tai_s)
        return Direction.of(pose.direction.vector + target - aim.vector)

    def _target_at(self, tai_s: float) -> Direction:
        return Direction.of(self._guidance.target(np.array(tai_s)))

    def _speed_arcsec_s(self, tai_s: float) -> float:
        """The object's speed relative to the stars."""
        now, second_later = map(Direction.of, self._guidance.target(np.array([tai_s, tai_s + 1])))
        return max(now.rate_toward(second_later, 1.0).speed_arcsec_s, _MIN_SPEED_ARCSEC_S)

    def _exposure_s(self, tai_s: float, trail_factor: float = 1.0) -> float:
        """The task's own exposure time, or else one for trails of `trail_factor` times the usual length."""
        speed_px_s = self._speed_arcsec_s(tai_s) / self._rig.imaging.scale_arcsec_px
        own_s = None if self._request.frame_rate_hz else self._request.exposure_s
        return own_s or self._exposure.duration_s(speed_px_s / trail_factor)

    def _apply_results(self) -> None:
        """Use the frames that have been reduced since the last call, and start or advance a search if need be."""
        for event in self._frame_events.take():
            if clip_pose := self._pending_clips.pop(event.data["frame"], None):
                self._update_from_clip(clip_pose, event.data)
            frame = self._pending.pop(event.data["frame"], None)
            centre = solved_centre(event.data)
            if frame and centre:
                self._update_pointing(frame.pose, centre)
                # A field of a survey has no object to guide on.
                if self._request.norad_id is not None:
                    self._update_object(frame, event.data, self._request.norad_id)

        if self._search is None and self._non_detections >= _NON_DETECTIONS_BEFORE_ACTING:
            self._start_search()
        # The search does not wait for each field to be reduced; whichever frame shows the object ends it.
        if self._search and self._frames - self._frames_at_search_step >= _FRAMES_PER_SEARCH_FIELD:
            self._step_search(self._search)

    def _start_search(self) -> None:
        self._non_detections = 0
        # This makes the first step due at once.
        self._frames_at_search_step = -_FRAMES_PER_SEARCH_FIELD
        if self._guidance.is_locked:
            # An object that was acquired has faded and not strayed. An empty search goes straight to a longer exposure.
            self._search = iter(())
        else:
            step_rad = _SEARCH_STEP_FRACTION * self._rig.imaging.field_arcsec / ARCSEC_PER_RAD
            self._search = self._guidance.search(self._clock.now_tai_s(), step_rad)

    def _step_search(self, search: Iterator[bool]) -> None:
        """Move to the next field or, if there is none left, end the search and lengthen the exposure."""
        self._frames_at_search_step = self._frames
        if not next(search, False):
            self._search = None
            self._non_detections = 0
            self._exposure.missed()

    def _update_pointing(self, pose: Pose, centre: Direction) -> None:
        """Give a frame's plate solution to the pointing filter."""
        sample = self._rig.pointing.sample(pose, centre)
        moved = Direction.of(pose.direction.moved(pose.rate, _RATE_STEP_S))
        motion_rad_s = (self._telescope.local(moved, pose.tai_s) - sample.believed) / _RATE_STEP_S
        self._guidance.update_pointing(pose.tai_s, sample, motion_rad_s)

    def _update_from_clip(self, pose: Pose, report: dict[str, Any]) -> None:
        """Guide by the object's offset from the centre of the field, in a clip that was taken at `pose`."""
        if offset_arcsec := report.get("video", {}).get("offset_arcsec"):
            measured = Direction.of(pose.direction.deproject(np.array(offset_arcsec)))
            # With no plate of its own, the clip rests on the mount's reports, which come a little early or late.
            sigma_arcsec = self._rig.imaging.scale_arcsec_px + _REPORT_JITTER_S * pose.rate.speed_arcsec_s
            self._guidance.update_orbit(pose.tai_s, measured, sigma_arcsec)
            self._non_detections = 0

    def _update_object(self, frame: _PendingFrame, report: dict[str, Any], norad_id: int) -> None:
        """Give the object's detection in a `frame` event to the orbit filter and the exposure control."""
        detection = _detection_of(report["detections"], norad_id)
        if detection is None:
            # A frame that was taken before the acquisition, and reduced after it, was pointing elsewhere.
            if "cloud" not in report["flags"] and frame.number >= self._frames_at_acquisition:
                self._non_detections += 1
            return

        if not self._guidance.is_locked:
            self._frames_at_acquisition = self._frames
        self._non_detections = 0
        self._search = None
        tai_s = frame.pose.tai_s
        measured = Direction(detection["ra_deg"], detection["dec_deg"])
        self._guidance.update_orbit(tai_s, measured, detection["sigma_arcsec"])

        trail_px = self._speed_arcsec_s(tai_s) * report["exposure_s"] / self._rig.imaging.scale_arcsec_px
        is_saturated = "saturated" in detection["flags"]
        self._exposure.saw(frame.exposure_factor, detection["snr"], is_saturated, trail_px / report["fwhm_px"])


def _detection_of(detections: list[dict[str, Any]], norad_id: int) -> dict[str, Any] | None:
    """The first detection of the object that is fit to guide on: whole within the frame, and above the clutter."""
    clutter_snrs = [detection["snr"] for detection in detections if detection["norad_id"] is None]
    min_snr = 0.0
    if len(clutter_snrs) >= _MIN_CLUTTER_DETECTIONS:
        min_snr = _MIN_SNR_OVER_CLUTTER * float(np.median(clutter_snrs))
    for detection in detections:
        if (
            detection["norad_id"] == norad_id
            and "leaves-frame" not in detection["flags"]
            and detection["snr"] > min_snr
        ):
            return detection
    return None
