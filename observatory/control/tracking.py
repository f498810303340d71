"""One observation: slew ahead of the object, then follow it or let it pass, frame after frame."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.protocols import Exposure
from observatory.config.file import ObservingConfig
from observatory.control.archive import Archive
from observatory.control.guidance import Guidance
from observatory.control.imaging import Imaging
from observatory.control.pointing import Pointing, Pose, solved_centre
from observatory.control.steering import Steering
from observatory.control.telescope import Telescope
from observatory.planning.exposure import STREAK_TRAILS, ExposureControl
from observatory.planning.slot import Slot
from observatory.runtime.bus import Bus, Subscription
from observatory.store.store import Store
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.sky.directions import Direction, SkyRate

_RUN_UP_S = 2.0
_LINE_UP_S = 1.0
# An even cadence cannot tell a spin from its aliases, so each pause is lengthened by a different amount.
_DITHER_SHARE = 0.2
_GOLDEN_RATIO = 0.6180339887
_MISSES_BEFORE_ACTING = 3
_FRAMES_PER_LOOK = 2
# of the field's shorter side
_STRIDE_SHARE = 0.75
_CROSSING_SHARE = 0.6
_MANY_SPECKS = 3
_STANDS_OUT = 1.5
_LONGEST_STAY_S = 240.0  # in which the stars carry the mount a degree toward its limits


@dataclass(frozen=True)
class Tracking:
    clock: Clock
    store: Store
    bus: Bus
    telescope: Telescope
    imaging: Imaging
    pointing: Pointing
    archive: Archive
    observing: ObservingConfig

    async def observe(self, slot: Slot) -> None:
        with self.bus.subscribe("frame") as news:
            track = _Track(self, slot, news)
            await (
                track.wait_ahead() if slot.waits_ahead or self.telescope.limits.tracking == "wait" else track.follow()
            )


@dataclass(frozen=True)
class _Taken:
    number: int
    pose: Pose
    share: float


class _Track:
    def __init__(self, rig: Tracking, slot: Slot, news: Subscription) -> None:
        self._rig = rig
        self._slot = slot
        self._news = news
        self._clock = rig.clock
        self._telescope = rig.telescope
        self._request = slot.task.request
        axes = rig.telescope.axes
        pacing = slot.pacing
        model = rig.pointing.model.fit(axes)
        self._guidance = Guidance(rig.telescope.site, slot.elements, axes, model, slot.span.start_tai_s, slot.orbit)
        self._exposure = ExposureControl(rig.observing, pacing.share, pacing.longest_s, pacing.saturating_snr)
        self._cadence_s = pacing.pause_s
        self._awaited: dict[str, _Taken] = {}
        self._frames = self._misses = self._frames_at_look = self._frames_at_find = 0
        self._search: Iterator[bool] | None = None

    async def follow(self) -> None:
        steering, due_tai_s = await self._intercept(self._slot.span.start_tai_s)
        settle_s = 2 * self._telescope.limits.latency_s
        for number in count():
            start_tai_s = max(due_tai_s, self._clock.now_tai_s() + steering.catch_up_s + settle_s)
            if number and start_tai_s + self._exposure_s(start_tai_s) > self._slot.span.end_tai_s:
                break
            if (pause_s := start_tai_s - settle_s - _LINE_UP_S - self._clock.now_tai_s()) > 0:
                await steering.pace_during(self._clock.sleep(pause_s))
            self._learn()
            while (on_aim_tai_s := await steering.converge(start_tai_s - settle_s)) is None:
                if self._frames and self._clock.now_tai_s() > self._slot.span.end_tai_s:
                    return
                steering, start_tai_s = await self._intercept(self._clock.now_tai_s())
            start_tai_s = on_aim_tai_s + settle_s
            await self._take(steering, start_tai_s, self._exposure_s(start_tai_s))
            cadence_s = max(self._cadence_s, self._clock.now_tai_s() - start_tai_s + steering.catch_up_s + settle_s)
            due_tai_s = start_tai_s + cadence_s * (1 + _DITHER_SHARE * (number**2 * _GOLDEN_RATIO % 1))
        if self._rig.observing.sidereal_frame:
            await self._end_on_stars(steering)

    async def wait_ahead(self) -> None:
        """Stand among the stars where the object is about to pass, and take it as a streak for as long as it stays."""
        due_tai_s, end_tai_s, period_s = *self._slot.span, self._cadence_s
        while True:
            self._learn()
            start_tai_s = self._reachable_tai_s(due_tai_s)
            exposure_s = self._exposure_s(start_tai_s, STREAK_TRAILS)
            if self._frames and start_tai_s + exposure_s > end_tai_s:
                return
            period_s = max(period_s, exposure_s)
            crossing_s = _CROSSING_SHARE * self._rig.imaging.field_arcsec / self._speed_arcsec_s(start_tai_s)
            crossing_s = min(crossing_s, _LONGEST_STAY_S)
            frames = max(int((min(crossing_s, end_tai_s - start_tai_s) - exposure_s) / period_s) + 1, 1)
            middle_tai_s = start_tai_s + ((frames - 1) * period_s + exposure_s) / 2
            await self._slew_to(middle_tai_s, is_following=False)
            steering = Steering(self._clock, self._telescope, self._guidance.aim)
            due_tai_s = start_tai_s
            for _ in range(frames):
                due_tai_s = max(due_tai_s, self._clock.now_tai_s())
                if due_tai_s + exposure_s / 2 > middle_tai_s + max(crossing_s, exposure_s) / 2:
                    break
                await self._take(steering, due_tai_s, exposure_s, is_following=False)
                period_s = max(self._cadence_s, self._clock.now_tai_s() - due_tai_s)
                due_tai_s += period_s

    async def _intercept(self, earliest_tai_s: float) -> tuple[Steering, float]:
        """Wait on the track, and set off as the object comes by. Also when the first frame can begin."""
        meeting_tai_s = self._reachable_tai_s(earliest_tai_s - _RUN_UP_S)
        await self._slew_to(meeting_tai_s, is_following=True)
        await self._clock.sleep(meeting_tai_s - self._telescope.limits.latency_s - self._clock.now_tai_s())
        steering = Steering(self._clock, self._telescope, self._guidance.aim)
        await steering.keep_pace()
        return steering, meeting_tai_s + _RUN_UP_S

    def _reachable_tai_s(self, earliest_tai_s: float) -> float:
        now_tai_s = self._clock.now_tai_s()
        tai_s = max(earliest_tai_s, now_tai_s)
        for _ in range(3):
            there = Direction.of(self._guidance.target(np.array(tai_s)))
            tai_s = max(earliest_tai_s, now_tai_s + 1.1 * self._telescope.slew_s(there) + 0.3)
        return tai_s

    async def _slew_to(self, tai_s: float, is_following: bool) -> None:
        if not self._frames and self._clock.now_tai_s() > self._slot.span.end_tai_s:
            raise DeviceError("the mount did not get there in time; check mount.slew_rate_deg_s")
        guidance = self._guidance
        telescope = self._telescope
        guidance.side = telescope.axes.side(telescope.local(Direction.of(guidance.target(np.array(tai_s)))))
        await telescope.slew(guidance.aim(np.array([tai_s]), is_following)[0])
        guidance.side = telescope.side

    async def _end_on_stars(self, steering: Steering) -> None:
        """Round stars give the best plate and zero point, and the object's streak is measured against them."""
        exposure_s = self._exposure_s(self._clock.now_tai_s(), STREAK_TRAILS)
        await steering.follow_stars()
        await self._take(steering, self._clock.now_tai_s() + 3 * self._telescope.limits.latency_s, exposure_s, False)

    async def _take(self, steering: Steering, start_tai_s: float, exposure_s: float, is_following: bool = True) -> None:
        rig = self._rig

        async def expose() -> Exposure:
            await self._clock.sleep(start_tai_s - rig.imaging.latency_s - self._clock.now_tai_s())
            return await rig.imaging.expose(exposure_s)

        exposure = await (steering.pace_during(expose()) if is_following else expose())
        middle_tai_s = exposure.start_tai_s + exposure.duration_s / 2
        half_s = exposure.duration_s / 2
        # A report from after the exposure knows how much of the last correction the mount really made.
        stall = await _fault_of(steering)
        middle = steering.believed(middle_tai_s)
        end = steering.believed(middle_tai_s + half_s)
        pose = Pose(middle_tai_s, middle, middle.rate_toward(end, half_s), self._telescope.side)
        name = rig.archive.name(self._slot.task, exposure)
        self._awaited[name], self._frames = _Taken(self._frames, pose, self._exposure.share), self._frames + 1
        rig.pointing.expect(name, pose)
        self._exposure.saw_sky(exposure.duration_s, rig.imaging.share_of_full(exposure))
        shown = replace(pose, direction=self._corrected(pose))
        saving = rig.store.write(lambda session: rig.archive.save(session, self._slot.task, exposure, shown))
        await (steering.pace_during(saving) if is_following and not stall else saving)
        if stall:
            raise stall

    def _corrected(self, pose: Pose) -> Direction:
        """The best guess at the field's centre, which is where a plate solution begins its search."""
        tai_s = np.array([pose.tai_s])
        (aim,) = self._guidance.aim(tai_s, pose.rate != SkyRate())
        return Direction.of(pose.direction.vector + self._guidance.target(tai_s)[0] - aim.vector)

    def _speed_arcsec_s(self, tai_s: float) -> float:
        now, then = map(Direction.of, self._guidance.target(np.array([tai_s, tai_s + 1])))
        return max(now.rate_toward(then, 1.0).speed_arcsec_s, 1e-3)

    def _exposure_s(self, tai_s: float, trails: float = 1.0) -> float:
        speed_px_s = self._speed_arcsec_s(tai_s) / self._rig.imaging.scale_arcsec_px
        return self._request.exposure_s or self._exposure.duration_s(speed_px_s / trails)

    def _learn(self) -> None:
        for event in self._news.take():
            taken = self._awaited.pop(event.data["frame"], None)
            centre = solved_centre(event.data)
            if taken and centre:
                self._learn_from(taken, centre, event.data)
        if self._search is None and self._misses >= _MISSES_BEFORE_ACTING:
            self._misses = 0
            self._frames_at_look = -_FRAMES_PER_LOOK
            stride_rad = _STRIDE_SHARE * self._rig.imaging.field_arcsec / ARCSEC_PER_RAD
            is_lost = not self._guidance.is_locked
            self._search = self._guidance.search(self._clock.now_tai_s(), stride_rad) if is_lost else iter(())
        # It steps on without waiting for each look to be measured; whichever frame shows the object ends it.
        if self._search and self._frames - self._frames_at_look >= _FRAMES_PER_LOOK:
            self._frames_at_look = self._frames
            if not next(self._search, False):
                self._search = None
                self._misses = 0
                self._exposure.missed()

    def _learn_from(self, taken: _Taken, centre: Direction, report: dict[str, Any]) -> None:
        pose = taken.pose
        ahead = Direction.of(pose.direction.moved(pose.rate, 1e-2))
        sample = self._rig.pointing.sample(pose, centre)
        self._guidance.saw_field(
            pose.tai_s, sample, (self._telescope.local(ahead, pose.tai_s) - sample.believed) / 1e-2
        )
        if self._request.norad_id is None:  # a field of a survey, where nothing is sought
            return
        found = _sighting(report["detections"], self._request.norad_id)
        if found is None:
            # A frame that was taken before the find, and measured after it, was looking elsewhere.
            self._misses += "cloud" not in report["flags"] and taken.number >= self._frames_at_find
            return
        if not self._guidance.is_locked:
            self._frames_at_find = self._frames
        self._misses = 0
        self._search = None
        self._guidance.saw_object(pose.tai_s, Direction(found["ra_deg"], found["dec_deg"]), found["sigma_arcsec"])
        trail_px = self._speed_arcsec_s(pose.tai_s) * report["exposure_s"] / self._rig.imaging.scale_arcsec_px
        self._exposure.saw(taken.share, found["snr"], "saturated" in found["flags"], trail_px / report["fwhm_px"])


def _sighting(detections: list[dict[str, Any]], norad_id: int) -> dict[str, Any] | None:
    """In a frame full of specks, one of them will pass for the object; only what stands out is steered by."""
    specks_snr = [own["snr"] for own in detections if own["norad_id"] is None]
    least_snr = _STANDS_OUT * float(np.median(specks_snr)) if len(specks_snr) >= _MANY_SPECKS else 0.0
    named = (own for own in detections if own["norad_id"] == norad_id and "leaves-frame" not in own["flags"])
    return next((own for own in named if own["snr"] > least_snr), None)


async def _fault_of(steering: Steering) -> DeviceError | None:
    """Held back until the frame in hand is saved."""
    try:
        await steering.listen()
    except DeviceError as error:
        return error
    return None
