"""Rate control: keeping a mount on a moving aim with rate commands alone.

During an exposure the control is feed-forward (`Steering.keep_pace`): the track is followed as a chain of short chords,
so that a late or coarse position report cannot smear the image. Between exposures the loop is closed
(`Steering.converge`): the mount's position is read, and the accumulated error is taken out. Between reports, the
position is dead-reckoned from the commanded rates.
"""

import asyncio
import math
from collections.abc import Callable, Coroutine
from typing import Any, NamedTuple, TypeVar

import numpy as np

from drivers.axes import local_from_gcrs
from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from observatory.control.telescope import Telescope
from observatory.runtime.race import race
from skymodel.arrays import Array, length, rotate
from skymodel.constants import ARCSEC_PER_RAD, DAY_S
from skymodel.sky.directions import Direction, SkyRate

_Result = TypeVar("_Result")

# How far a chord may depart from the curved track. Less gives sharper images, but needs more commands.
_MAX_SAGITTA_ARCSEC = 1.5
# Bounds on a chord's duration: the link is not flooded, and a slow object's rate is still renewed.
_MIN_STEP_S = 0.25
_MAX_STEP_S = 10.0
# The track's own acceleration on the sky is taken as this multiple of its angular speed squared. A straight flyby
# peaks at 0.65 times the square of its greatest speed.
_TRACK_CURVATURE = 0.7
# Keeps the curvature of the axes' path finite at the mount's pole.
_MAX_POLE_SINE = 0.999

# A correction is spread over a fixed time plus several latencies, or a mount that is slow to answer would overshoot.
_MIN_CORRECTION_S = 0.1
_CORRECTION_LATENCIES = 4
# A correction that would exceed the rate limit is tried again over a time that is longer by this factor.
_CORRECTION_GROWTH = 1.5
# Commands stay just under the mount's rate limit.
_MAX_RATE_FRACTION = 0.98

# A mount lags if it is off by this angle plus this fraction of the commanded motion. Smaller motions are not judged,
# as a coarse report could hide them. It has stalled if it lags at several checks in a row.
_STALL_ARCSEC = 60.0
_STALL_FRACTION = 0.3
_LAGS_BEFORE_STALL = 3

# Guards divisions by a speed or an acceleration that may be zero.
_TINY = 1e-9


class _RateCommand(NamedTuple):
    """A rate that the mount was given.

    Attributes:
        start_tai_s: When it took effect. It holds until the next one does.
        angular_velocity_rad_s: The rotation of the line of sight in the ICRS, shape (3,).
    """

    start_tai_s: float
    angular_velocity_rad_s: Array


class Steering:
    """The rate controller, from the end of one slew to the start of the next.

    Args:
        clock: The observatory's clock.
        telescope: Its mount must have just slewed, and be tracking the stars.
        aim: Gives the directions to command at TAI times of shape (n,), as `Guidance.aim` does.
    """

    def __init__(self, clock: Clock, telescope: Telescope, aim: Callable[[Array], list[Direction]]) -> None:
        self._clock = clock
        self._telescope = telescope
        self._aim = aim
        self._latency_s = telescope.limits.latency_s
        self._commands = [_RateCommand(-math.inf, np.zeros(3))]
        assert telescope.poller.reading is not None
        self._report = telescope.poller.reading
        self._step_s = _MIN_STEP_S
        self._next_step_tai_s = -math.inf
        self._lags_in_a_row = 0

    @property
    def min_correction_s(self) -> float:
        """The shortest time over which a position error is taken out."""
        return _MIN_CORRECTION_S + _CORRECTION_LATENCIES * self._latency_s

    def mount_direction(self, tai_s: float) -> Direction:
        """The mount's own direction at `tai_s`, dead-reckoned forward or backward from its last report."""
        early_tai_s, late_tai_s = sorted((self._report.tai_s, tai_s))
        ends_tai_s = [command.start_tai_s for command in self._commands[1:]] + [math.inf]
        rotations_rad = []
        for command, end_tai_s in zip(self._commands, ends_tai_s, strict=True):
            if command.start_tai_s < late_tai_s and end_tai_s > early_tai_s:
                overlap_s = min(end_tai_s, late_tai_s) - max(command.start_tai_s, early_tai_s)
                rotations_rad.append(command.angular_velocity_rad_s * overlap_s)
        if tai_s < self._report.tai_s:
            rotations_rad = [-rotation_rad for rotation_rad in reversed(rotations_rad)]

        vector = self._report.direction.vector
        for rotation_rad in rotations_rad:
            vector = _rotated(vector, rotation_rad)
        return Direction.of(vector)

    async def read_position(self) -> None:
        """Read the mount's position, and dead-reckon from there from now on.

        Raises:
            DeviceError: The mount is not tracking, or has stalled. One that has met a limit may still say that it
                tracks, so its motion is compared with what was commanded.
        """
        status = await self._telescope.poller.read()
        if status.state != "tracking":
            raise DeviceError(f"the mount is {status.state} when it should be tracking")

        expected = self.mount_direction(status.tai_s)
        commanded_arcsec = expected.separation_deg(self._report.direction) * 3600
        if commanded_arcsec > _STALL_ARCSEC:
            error_arcsec = expected.separation_deg(status.direction) * 3600
            is_lagging = error_arcsec > _STALL_ARCSEC + _STALL_FRACTION * commanded_arcsec
            self._lags_in_a_row = self._lags_in_a_row + 1 if is_lagging else 0
        if self._lags_in_a_row >= _LAGS_BEFORE_STALL:
            raise DeviceError("the mount has stalled: it does not move as it is told; check its limits and cables")
        self._report = status

    async def converge(self, by_tai_s: float) -> float | None:
        """Bring the mount onto the aim by `by_tai_s`, or as soon after as its rate limit allows, and keep pace.

        Returns:
            The time at which it is on the aim, or None, with no rate commanded, if a slew would be quicker.
        """
        await self.read_position()
        self._forget_old_commands()

        start_tai_s = self._clock.now_tai_s() + self._latency_s
        start = self.mount_direction(start_tai_s)
        correction_s = max(by_tai_s - start_tai_s, self.min_correction_s)
        while True:
            (end,) = self._aim(np.array([start_tai_s + correction_s]))
            rate = start.rate_toward(end, correction_s)
            if self._achievable_fraction(start, rate, start_tai_s, correction_s) == 1:
                break
            if correction_s > self._telescope.slew_s(end):
                return None
            correction_s *= _CORRECTION_GROWTH

        await self._command(start, rate, start_tai_s, correction_s)
        on_aim_tai_s = start_tai_s + correction_s
        await self._clock.sleep(on_aim_tai_s - self._latency_s - self._clock.now_tai_s())
        await self.keep_pace()
        return on_aim_tai_s

    async def keep_pace(self) -> None:
        """Command the rate for the next chord of the track, without feedback, and choose the next chord's length."""
        start_tai_s = self._clock.now_tai_s() + self._latency_s
        step_s = self._step_s
        start, end = self._aim(start_tai_s + np.array([0, step_s]))
        rate = start.rate_toward(end, step_s)
        fraction = self._achievable_fraction(start, rate, start_tai_s, step_s)
        limited_rate = SkyRate(fraction * rate.east_arcsec_s, fraction * rate.north_arcsec_s)
        await self._command(start, limited_rate, start_tai_s, step_s)
        self._next_step_tai_s = start_tai_s - self._latency_s + step_s
        self._step_s = self._chord_duration_s(start, rate, start_tai_s)

    async def pace_during(self, work: Coroutine[Any, Any, _Result]) -> _Result:
        """Keep pace while `work` runs, and return its result. No command is cut off halfway when the work ends."""
        working = asyncio.create_task(work)
        try:
            while True:
                until_next_step_s = self._next_step_tai_s - self._clock.now_tai_s()
                first_done = await race(asyncio.wait([working]), self._clock.sleep(until_next_step_s))
                if first_done == 0:
                    return working.result()
                await self.keep_pace()
        finally:
            working.cancel()
            await asyncio.gather(working, return_exceptions=True)

    async def follow_stars(self) -> None:
        """Change to sidereal tracking, which needs no further chords."""
        start_tai_s = self._clock.now_tai_s() + self._latency_s
        await self._command(self.mount_direction(start_tai_s), SkyRate(), start_tai_s, _MAX_STEP_S)
        self._next_step_tai_s = start_tai_s + DAY_S

    async def _command(self, start: Direction, rate: SkyRate, start_tai_s: float, duration_s: float) -> None:
        """Send a rate that takes effect at `start_tai_s`, and record it for dead reckoning."""
        # Eastward motion is a rotation about north, and northward motion is one about west.
        east, north, _ = start.axes
        angular_velocity_rad_s = (rate.east_arcsec_s * north - rate.north_arcsec_s * east) / ARCSEC_PER_RAD
        self._commands.append(_RateCommand(start_tai_s, angular_velocity_rad_s))
        await self._telescope.mount.follow(rate, start, duration_s)

    def _forget_old_commands(self) -> None:
        """Drop the commands before the one that was in force at the last report."""
        begun = sum(command.start_tai_s < self._report.tai_s for command in self._commands)
        del self._commands[: max(begun - 1, 0)]

    def _chord_duration_s(self, start: Direction, rate: SkyRate, tai_s: float) -> float:
        """The duration of the longest chord that stays within `_MAX_SAGITTA_ARCSEC` of the track."""
        # Axes at steady rates trace a small circle, whose curvature is the tangent of the secondary angle. So the
        # acceleration grows with the square of the speed, and more so near the mount's pole.
        sine = min(abs(float(self._telescope.local(start, tai_s) @ self._telescope.axes.pole)), _MAX_POLE_SINE)
        curvature = _TRACK_CURVATURE + sine / math.sqrt(1 - sine**2)
        acceleration_arcsec_s2 = rate.speed_arcsec_s**2 / ARCSEC_PER_RAD * curvature
        # A chord of duration t has a sagitta of a t^2 / 8.
        duration_s = math.sqrt(8 * _MAX_SAGITTA_ARCSEC / max(acceleration_arcsec_s2, _TINY))
        min_duration_s = max(_MIN_STEP_S, 2 * self._latency_s)
        return min(max(duration_s, min_duration_s), _MAX_STEP_S)

    def _achievable_fraction(self, start: Direction, rate: SkyRate, start_tai_s: float, duration_s: float) -> float:
        """The fraction of `rate`, up to 1, that the mount can make. With a known geometry, the faster axis decides."""
        limits = self._telescope.limits
        speed_deg_s = rate.speed_arcsec_s / 3600
        if limits.geometry:
            ends_s = np.array([0, duration_s])
            to_local = local_from_gcrs(self._telescope.site, start_tai_s + ends_s)
            ends_local = rotate(to_local, start.moved(rate, ends_s))
            speed_deg_s = float(np.abs(self._telescope.axes.rates_deg_s(ends_local, ends_s)).max())
        return min(1.0, _MAX_RATE_FRACTION * limits.max_tracking_rate_deg_s / max(speed_deg_s, _TINY))


def _rotated(vector: Array, rotation_rad: Array) -> Array:
    """Rotate a vector by a rotation vector, both of shape (3,), with Rodrigues' formula.

    SciPy's `Rotation.from_rotvec` does the same by way of a quaternion, which rounds differently, and so would change
    the results of a seeded night.
    """
    angle_rad = float(length(rotation_rad))
    if not angle_rad:
        return vector
    axis = rotation_rad / angle_rad
    cosine = math.cos(angle_rad)
    return np.asarray(
        cosine * vector + math.sin(angle_rad) * np.cross(axis, vector) + (1 - cosine) * (axis @ vector) * axis
    )
