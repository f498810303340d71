"""Rate control: keeping a mount on a moving aim with rate commands alone.

During an exposure the control is feed-forward (`keep_pace`): the track is followed as a chain of short chords, so that
a late or coarse position report cannot smear the image. Between exposures the loop is closed (`converge`): the mount's
position is read, and the accumulated error is taken out. Between reports, the position is dead-reckoned from the
commanded rates.
"""

import math
from typing import NamedTuple

import numpy as np

from drivers.axes import local_from_gcrs
from drivers.clock.protocol import Clock
from drivers.protocols import MountStatus
from drivers.ways import Way
from observatory.control.following.steering import Aim, Steering, refusal_as_not_following
from observatory.control.telescope import Telescope
from skymodel.arrays import Array, length, rotate
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.sky.directions import Direction, SkyRate

# How far a chord may depart from the curved track. Less gives sharper images, but needs more commands.
_MAX_SAGITTA_ARCSEC = 1.5
# Bounds on a chord's duration: the link is not flooded, and a slow object's rate is still renewed.
_MIN_STEP_S = 0.25
_MAX_STEP_S = 10.0
# Guide pulses make a sawtooth, which at this period stays within about two arcseconds.
_PULSE_STEP_S = 1.0
# The track's own acceleration on the sky is taken as this multiple of its angular speed squared. A straight flyby
# peaks at 0.65 times the square of its greatest speed.
_TRACK_CURVATURE = 0.7
# Keeps the curvature of the axes' path finite at the mount's pole.
_MAX_POLE_SINE = 0.999

# A correction that would exceed the rate limit is tried again over a time that is longer by this factor.
_CORRECTION_GROWTH = 1.5
# Commands stay just under the mount's rate limit.
_MAX_RATE_FRACTION = 0.98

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


class RateSteering(Steering):
    """The controller of a mount that takes rates, or guide pulses in their place.

    Args:
        clock, telescope, aim: As for `Steering`.
        way: The kind of rate, and its limit.
    """

    def __init__(self, clock: Clock, telescope: Telescope, aim: Aim, way: Way) -> None:
        super().__init__(clock, telescope, aim)
        self._way = way
        self._commands = [_RateCommand(-math.inf, np.zeros(3))]
        self._step_s = _MIN_STEP_S

    async def start(self) -> None:
        await super().start()
        await self.keep_pace()

    async def converge(self, by_tai_s: float) -> float | None:
        """Take the error out by a rate, or return None, with no rate commanded, if a slew would be quicker."""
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

    async def follow_stars(self) -> None:
        """Change to sidereal tracking, which needs no further chords."""
        start_tai_s = self._clock.now_tai_s() + self._latency_s
        await self._command(self.mount_direction(start_tai_s), SkyRate(), start_tai_s, _MAX_STEP_S)
        self._next_step_tai_s = math.inf

    def _predict(self, report: MountStatus, tai_s: float) -> Direction:
        early_tai_s, late_tai_s = sorted((report.tai_s, tai_s))
        ends_tai_s = [command.start_tai_s for command in self._commands[1:]] + [math.inf]
        rotations_rad = []
        for command, end_tai_s in zip(self._commands, ends_tai_s, strict=True):
            if command.start_tai_s < late_tai_s and end_tai_s > early_tai_s:
                overlap_s = min(end_tai_s, late_tai_s) - max(command.start_tai_s, early_tai_s)
                rotations_rad.append(command.angular_velocity_rad_s * overlap_s)
        if tai_s < report.tai_s:
            rotations_rad = [-rotation_rad for rotation_rad in reversed(rotations_rad)]

        vector = report.direction.vector
        for rotation_rad in rotations_rad:
            vector = _rotated(vector, rotation_rad)
        return Direction.of(vector)

    async def _command(self, start: Direction, rate: SkyRate, start_tai_s: float, duration_s: float) -> None:
        """Send a rate that takes effect at `start_tai_s`, and record it for dead reckoning."""
        # Eastward motion is a rotation about north, and northward motion is one about west.
        east, north, _ = start.axes
        angular_velocity_rad_s = (rate.east_arcsec_s * north - rate.north_arcsec_s * east) / ARCSEC_PER_RAD
        self._commands.append(_RateCommand(start_tai_s, angular_velocity_rad_s))
        with refusal_as_not_following():
            await self._telescope.mount.follow(rate, start, duration_s)

    def _forget_old_commands(self) -> None:
        """Drop the commands before the one that was in force at the anchor, or at the last report if earlier."""
        oldest_tai_s = min(self._anchor.tai_s, self._report.tai_s)
        begun = sum(command.start_tai_s < oldest_tai_s for command in self._commands)
        del self._commands[: max(begun - 1, 0)]

    def _chord_duration_s(self, start: Direction, rate: SkyRate, tai_s: float) -> float:
        """The duration of the longest chord that stays within `_MAX_SAGITTA_ARCSEC` of the track."""
        if self._way.method == "pulses":
            return _PULSE_STEP_S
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
        if self._way.method == "pulses":
            ra_arcsec_s = rate.east_arcsec_s / max(math.cos(math.radians(start.dec_deg)), _TINY)
            speed_deg_s = max(abs(ra_arcsec_s), abs(rate.north_arcsec_s)) / 3600
        elif limits.geometry:
            ends_s = np.array([0, duration_s])
            to_local = local_from_gcrs(self._telescope.site, start_tai_s + ends_s)
            ends_local = rotate(to_local, start.moved(rate, ends_s))
            speed_deg_s = float(np.abs(self._telescope.axes.rates_deg_s(ends_local, ends_s)).max())
        return min(1.0, _MAX_RATE_FRACTION * self._way.max_rate_deg_s / max(speed_deg_s, _TINY))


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
