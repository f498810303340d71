"""Measuring how a mount answers a rate command, from its own reports of its position.

A command and then its opposite give the gain from the difference of the two motions, the drift from their mean, and the
latency from where the two lines cross. Ladders of faster and of slower commands then give the greatest and the least
rate. Every line is fitted by the Theil-Sen estimator, since a busy computer stamps some reports late.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import theilslopes

from drivers.axes import wrapped_deg
from drivers.clock.protocol import Clock
from drivers.errors import DeviceError, DeviceUnreachable, NotFollowing
from drivers.following.pulses import MAX_DUTY
from drivers.following.response import RateDrive, RateResponse
from drivers.mount_frame import SIDEREAL_ARCSEC_S
from skymodel.arrays import Array

AXIS_NAMES = {
    "offset-rates": ("right ascension", "declination"),
    "pulses": ("right ascension", "declination"),
    "axis-rates": ("first axis", "second axis"),
}

# The test command moves the mount by a few arcminutes, and by a degree if its unit is fifteen times too large.
_TEST_ARCSEC_S = 100.0
# The gains that a wrong or a right unit gives: seconds of time for arcseconds, and the reverse.
_NOMINAL_GAINS = (1 / 15, 1.0, 15.0)
# A measured gain this near a nominal one, beyond its own uncertainty, is taken to be that one.
_GAIN_TOLERANCE = 0.02
# An axis with less gain than this is taken not to have moved.
_MIN_GAIN = 0.03
_MAX_TRUSTED_GAIN = 3.0
# The two motions must be opposite about a drift of 0 or one sidereal rate, to this fraction of their size.
_SYMMETRY_TOLERANCE = 0.25

# A rate is measured after this time, and the time that the mount needs to accelerate.
_SETTLE_S = 0.6
_SAMPLE_PERIOD_S = 0.1
_MIN_SAMPLES = 5
# Sampling goes on from the shorter time to the longer, until the rate is known to this fraction.
_MIN_BASELINE_S = 1.2
_MAX_BASELINE_S = 8.0
_WANTED_PRECISION = 0.04
_MAX_LATENCY_S = 2.0

# The ladders go up and down by this factor, and the top is then found to a fourth root of it.
_LADDER_FACTOR = 4.0
_BISECTIONS = 2
# A mount that passes the fastest test is trusted up to its stated limit. A fast test is cut short at this travel, and
# turns back once the mount is this far from where it began, so that all of them stay within about twelve degrees.
_MAX_TRAVEL_ARCSEC = 4.0 * 3600
_MAX_TEST_ARCSEC_S = 2.0 * 3600
_SLOW_RATES_ARCSEC_S = (6.0, 1.5, 0.4)
# A mount that falls short of a command by no more than this fraction has followed it. It may overshoot by more, as
# stepper drives round their step period down to whole ticks.
_OVERSHOOT_TOLERANCE = 0.2
_FAST_TOLERANCE = 0.12
_SLOW_TOLERANCE = 0.5

_TEST_PULSE_S = 2.0
_MIN_GUIDE_ARCSEC_S = 1.0


@dataclass(frozen=True)
class _Motion:
    """A steady motion of the two axes.

    Attributes:
        sent_tai_s: When its command was sent.
        rates_arcsec_s: Their rates, shape (2,).
        errors_arcsec_s: The half-widths of the rates' 95 % confidence intervals, shape (2,).
        at_sending_arcsec: Their angles, extrapolated back to when the command was sent, shape (2,).
    """

    sent_tai_s: float
    rates_arcsec_s: Array
    errors_arcsec_s: Array
    at_sending_arcsec: Array


@dataclass
class Calibration:
    """Measures one kind of rate command on one pier side. It leaves the mount moving.

    Attributes:
        clock: Times the commands.
        drive: Sends them.
        read_angles: Gives the time of the mount's latest report, and the two angles that the commands act on, in
            arcseconds, shape (2,).
        side: The pier side that the mount is on.
        axis_names: What to call the two axes in a message.
        acceleration_arcsec_s2: How quickly the mount changes its rate.
    """

    clock: Clock
    drive: RateDrive
    read_angles: Callable[[], Awaitable[tuple[float, Array]]]
    side: int
    axis_names: tuple[str, str]
    acceleration_arcsec_s2: float

    def __post_init__(self) -> None:
        self._origin_arcsec: Array | None = None
        self._travelled_arcsec = 0.0
        self._heading = 1.0

    async def measure_gains(self, known: RateResponse) -> RateResponse:
        """Return `known` with the gains on this side, the drift and the latency as they are measured now.

        Raises:
            NotFollowing: The mount refuses the commands, or does not move by them.
        """
        prior = self.drive.prior
        test_arcsec_s = min(max(_TEST_ARCSEC_S, 2 * prior.min_arcsec_s), prior.max_arcsec_s / 2)
        commands = np.full(2, test_arcsec_s)
        try:
            measured = await self._measure_gains(known, commands)
        except NotFollowing:
            if known.needs_restart or not self.drive.can_restart:
                raise
            known = replace(known, needs_restart=True)
            measured = await self._measure_gains(known, commands)

        # The drift is lost in the error of a motion that was much faster than intended, so that is done again.
        gains = np.abs(measured.gains[self.side])
        if gains.max() > _MAX_TRUSTED_GAIN:
            measured = await self._measure_gains(known, commands / np.maximum(gains, 1))
        return measured

    async def measure_limits(self, known: RateResponse, ceiling_arcsec_s: float) -> RateResponse:
        """Return `known`, whose gains have been measured, with its least rate and its greatest up to the ceiling."""
        unlimited = replace(known, min_arcsec_s=0.0, max_arcsec_s=ceiling_arcsec_s)
        return replace(
            known,
            min_arcsec_s=await self._least_rate_arcsec_s(unlimited),
            max_arcsec_s=await self._greatest_rate_arcsec_s(unlimited),
            are_limits_measured=True,
        )

    async def measure_pulses(self, known: RateResponse) -> RateResponse:
        """Return `known` with the guide rates on this side, from the displacement that one long pulse makes.

        Raises:
            NotFollowing: The mount refuses the pulses, or does not move by them.
        """
        _, before_arcsec = await self._read()
        await self._send(np.ones(2), known, _TEST_PULSE_S)
        await self.clock.sleep(_TEST_PULSE_S)
        resting = await self._make(np.zeros(2), known, _MIN_GUIDE_ARCSEC_S / _WANTED_PRECISION)
        gains = (resting.at_sending_arcsec - before_arcsec) / _TEST_PULSE_S
        for name, gain in zip(self.axis_names, gains, strict=True):
            if abs(gain) < _MIN_GUIDE_ARCSEC_S:
                raise NotFollowing(f"its {name} does not move under a guide pulse")
        measured = self._with_gains(known, gains)
        return replace(measured, max_arcsec_s=MAX_DUTY * float(np.abs(gains).min()), are_limits_measured=True)

    async def _measure_gains(self, known: RateResponse, commands: Array) -> RateResponse:
        forward = await self._make(commands, known, float(commands.max()))
        backward = await self._make(-commands, known, float(commands.max()))
        change_arcsec_s = forward.rates_arcsec_s - backward.rates_arcsec_s
        gains = change_arcsec_s / (2 * commands)
        gain_errors = np.hypot(forward.errors_arcsec_s, backward.errors_arcsec_s) / (2 * commands)

        # Only the first axis can drift, and only at the sidereal rate.
        means_arcsec_s = (forward.rates_arcsec_s + backward.rates_arcsec_s) / 2
        sidereal_rates = np.clip(np.round(means_arcsec_s[0] / SIDEREAL_ARCSEC_S), -1, 1)
        drifts_arcsec_s = np.array([sidereal_rates * SIDEREAL_ARCSEC_S, 0.0])
        is_symmetric = np.abs(means_arcsec_s - drifts_arcsec_s) < _SYMMETRY_TOLERANCE * np.abs(change_arcsec_s) / 2
        for axis, name in enumerate(self.axis_names):
            if abs(gains[axis]) < _MIN_GAIN or not is_symmetric[axis]:
                made = f"{forward.rates_arcsec_s[axis]:+.0f} and {backward.rates_arcsec_s[axis]:+.0f}"
                raise NotFollowing(f'told +{commands[axis]:.0f} and -{commands[axis]:.0f}"/s, its {name} made {made}')

        # The forward line, carried on to the second command, runs ahead of the backward one until they cross.
        carried_arcsec = forward.at_sending_arcsec + forward.rates_arcsec_s * (backward.sent_tai_s - forward.sent_tai_s)
        latencies_s = (backward.at_sending_arcsec - carried_arcsec) / change_arcsec_s
        latency_s = float(np.clip(latencies_s.mean(), 0, _MAX_LATENCY_S))
        rounded = np.array([_nearest_nominal(gain, error) for gain, error in zip(gains, gain_errors, strict=True)])
        return replace(self._with_gains(known, rounded), drift_arcsec_s=float(drifts_arcsec_s[0]), latency_s=latency_s)

    def _with_gains(self, known: RateResponse, gains: Array) -> RateResponse:
        """Enter this side's gains. If they contradict what was believed, so may the other side's, which is dropped."""
        first, second = gains.tolist()
        believed = known.gains.get(self.side)
        is_confirmed = believed is None or np.allclose(believed, gains, rtol=_SYMMETRY_TOLERANCE)
        by_side = {**(known.gains if is_confirmed else {}), self.side: (first, second)}
        sides = tuple(side for side in by_side if side == self.side or side in known.measured_sides)
        return replace(known, gains=by_side, measured_sides=sides, fault=None)

    async def _greatest_rate_arcsec_s(self, response: RateResponse) -> float:
        """Speed up in steps, without stopping between them, until the mount no longer follows."""
        top_arcsec_s = min(response.max_arcsec_s, _MAX_TEST_ARCSEC_S)
        good_arcsec_s = min(_TEST_ARCSEC_S, top_arcsec_s)
        await self._send(response.commands(np.full(2, good_arcsec_s), self.side), response, _SETTLE_S)
        while good_arcsec_s < top_arcsec_s:
            bad_arcsec_s = min(_LADDER_FACTOR * good_arcsec_s, top_arcsec_s)
            if not await self._follows(np.full(2, bad_arcsec_s), response, _FAST_TOLERANCE):
                break
            good_arcsec_s = bad_arcsec_s
        else:
            return response.max_arcsec_s

        for _ in range(_BISECTIONS):
            middle_arcsec_s = float(np.sqrt(good_arcsec_s * bad_arcsec_s))
            if await self._follows(np.full(2, middle_arcsec_s), response, _FAST_TOLERANCE):
                good_arcsec_s = middle_arcsec_s
            else:
                bad_arcsec_s = middle_arcsec_s
        # A mount that holds a command down to its own limit has passed by the tolerance at most.
        return good_arcsec_s * (1 - _FAST_TOLERANCE)

    async def _least_rate_arcsec_s(self, response: RateResponse) -> float:
        """Slow down in steps, until the mount refuses, stands still, or goes on at the rate before."""
        known_arcsec_s = self.drive.prior.min_arcsec_s
        good_arcsec_s = _LADDER_FACTOR * _SLOW_RATES_ARCSEC_S[0]
        for rate_arcsec_s in _SLOW_RATES_ARCSEC_S:
            if rate_arcsec_s <= known_arcsec_s:
                break
            if not await self._follows(np.full(2, rate_arcsec_s), response, _SLOW_TOLERANCE):
                return good_arcsec_s
            good_arcsec_s = rate_arcsec_s
        return known_arcsec_s

    async def _follows(self, driven_arcsec_s: Array, response: RateResponse, tolerance: float) -> bool:
        """Return whether the mount makes these rates on top of its drift, as far as its reports can tell."""
        speed_arcsec_s = float(driven_arcsec_s.max())
        # A limit is kept for good, so one measurement that a busy computer has spoilt must not set it.
        for _ in range(2):
            if abs(self._travelled_arcsec) > _MAX_TRAVEL_ARCSEC:
                self._heading = -np.sign(self._travelled_arcsec)
            wanted_arcsec_s = self._heading * driven_arcsec_s + np.array([response.drift_arcsec_s, 0.0])
            commands = response.commands(wanted_arcsec_s, self.side)
            try:
                motion = await self._make(commands, response, speed_arcsec_s, max(_TEST_ARCSEC_S / 4, speed_arcsec_s))
            except NotFollowing:
                return False
            excess_arcsec_s = self._heading * (motion.rates_arcsec_s - wanted_arcsec_s)
            tolerances = np.where(excess_arcsec_s > 0, max(tolerance, _OVERSHOOT_TOLERANCE), tolerance)
            if (np.abs(excess_arcsec_s) < tolerances * speed_arcsec_s + motion.errors_arcsec_s).all():
                return True
            if speed_arcsec_s > _TEST_ARCSEC_S:
                # A mount that has ignored the command would otherwise run on at the fast one before.
                slower_arcsec_s = np.full(2, self._heading * _TEST_ARCSEC_S)
                await self._send(response.commands(slower_arcsec_s, self.side), response, _SETTLE_S)
        return False

    async def _make(
        self, commands: Array, response: RateResponse, speed_arcsec_s: float, scale_arcsec_s: float | None = None
    ) -> _Motion:
        """Send a command, and measure the motion that follows.

        Args:
            commands: The command, shape (2,).
            response: What is known so far.
            speed_arcsec_s: About how fast the mount will move, which decides how long it takes to get there.
            scale_arcsec_s: The rate of which the wanted precision is a fraction, by default that speed.
        """
        sent_tai_s = self.clock.now_tai_s()
        await self._send(commands, response, _MAX_BASELINE_S)
        settle_s = _SETTLE_S + (response.latency_s or 0.0) + speed_arcsec_s / self.acceleration_arcsec_s2
        await self.clock.sleep(settle_s)

        begun_tai_s = self.clock.now_tai_s()
        max_baseline_s = min(_MAX_BASELINE_S, _MAX_TRAVEL_ARCSEC / speed_arcsec_s)
        samples: dict[float, Array] = {}
        while True:
            tai_s, angles_arcsec = await self._read()
            if tai_s >= begun_tai_s:
                samples[tai_s] = angles_arcsec
            elapsed_s = self.clock.now_tai_s() - begun_tai_s
            is_overdue = elapsed_s > max_baseline_s
            if len(samples) >= (2 if is_overdue else _MIN_SAMPLES) and elapsed_s >= _MIN_BASELINE_S:
                motion = _fit(sent_tai_s, samples)
                scales_arcsec_s = np.maximum(scale_arcsec_s or speed_arcsec_s, np.abs(motion.rates_arcsec_s))
                if is_overdue or (motion.errors_arcsec_s < _WANTED_PRECISION * scales_arcsec_s).all():
                    return motion
            elif is_overdue:
                raise NotFollowing(f"it has not reported its position twice in {max_baseline_s:.0f} s")
            await self.clock.sleep(_SAMPLE_PERIOD_S)

    async def _send(self, commands: Array, response: RateResponse, over_s: float) -> None:
        try:
            await self.drive.send(commands, response, over_s)
        except DeviceUnreachable:
            raise
        except DeviceError as error:
            raise NotFollowing(str(error)) from None

    async def _read(self) -> tuple[float, Array]:
        """Return a report, with its angles counted from those of the first so that they do not wrap."""
        tai_s, angles_arcsec = await self.read_angles()
        if self._origin_arcsec is None:
            self._origin_arcsec = angles_arcsec
        moved_arcsec = 3600 * wrapped_deg((angles_arcsec - self._origin_arcsec) / 3600)
        self._travelled_arcsec = float(moved_arcsec[np.abs(moved_arcsec).argmax()])
        return tai_s, moved_arcsec


def _fit(sent_tai_s: float, samples: dict[float, Array]) -> _Motion:
    """Fit a line to each axis's angles, which `samples` holds by time."""
    elapsed_s = np.array(list(samples)) - sent_tai_s
    lines = [theilslopes(angles, elapsed_s, method="joint") for angles in np.array(list(samples.values())).T]
    rates, intercepts, lows, highs = np.array(lines).T
    return _Motion(sent_tai_s, rates, np.nan_to_num(highs - lows) / 2, intercepts)


def _nearest_nominal(gain: float, error: float) -> float:
    """Return the nominal gain, with its sign, that a measured one agrees with, or else the measured one."""
    for nominal in _NOMINAL_GAINS:
        if abs(abs(gain) - nominal) < _GAIN_TOLERANCE * nominal + error:
            return float(np.copysign(nominal, gain))
    return float(gain)
