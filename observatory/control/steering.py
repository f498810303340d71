"""Keeps a mount on a moving aim with rate commands.

During an exposure it only keeps pace, so that a late or coarse position report cannot smear the image. Between
exposures it makes up whatever it is off.
"""

import asyncio
import math
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

import numpy as np

from drivers.axes import local_from_gcrs
from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from observatory.control.telescope import Telescope
from observatory.runtime.race import race
from skymodel.arrays import Array, length, rotate
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.sky.directions import Direction, SkyRate

_Result = TypeVar("_Result")
_CHORD_SAG_ARCSEC = 1.5
_SHORTEST_STEP_S = 0.25
_LONGEST_STEP_S = 10.0
_STALL_ARCSEC = 60.0
_STALL_SHARE = 0.3
_STALL_CHECKS = 3
_RATE_SHARE = 0.98


class Steering:
    def __init__(self, clock: Clock, telescope: Telescope, aim: Callable[[Array], list[Direction]]) -> None:
        """The mount has just slewed, and tracks the stars."""
        self._clock = clock
        self._telescope = telescope
        self._aim = aim
        self._latency_s = telescope.limits.latency_s
        self._spins: list[tuple[float, Array]] = [(-math.inf, np.zeros(3))]  # from when, and in radians a second
        assert telescope.watch.reading is not None
        self._report = telescope.watch.reading
        self._step_s = _SHORTEST_STEP_S
        self._next_step_tai_s = -math.inf
        self._lags = 0

    @property
    def catch_up_s(self) -> float:
        """The least time over which a correction is spread; a mount that is slow to answer would overshoot."""
        return 0.1 + 4 * self._latency_s

    def believed(self, tai_s: float) -> Direction:
        """From the mount's last report, and the rates that it was given before and since."""
        vector = self._report.direction.vector
        early_tai_s, late_tai_s = sorted((self._report.tai_s, tai_s))
        ends_tai_s = [start_tai_s for start_tai_s, _ in self._spins[1:]] + [math.inf]
        turns = [
            spin * (min(end_tai_s, late_tai_s) - max(start_tai_s, early_tai_s))
            for (start_tai_s, spin), end_tai_s in zip(self._spins, ends_tai_s, strict=True)
            if start_tai_s < late_tai_s and end_tai_s > early_tai_s
        ]
        for turn in turns if tai_s >= self._report.tai_s else [-turn for turn in reversed(turns)]:
            vector = _turned(vector, turn)
        return Direction.of(vector)

    async def listen(self) -> None:
        """Take the mount's word for where it is. One that has met a limit may still say that it tracks."""
        status = await self._telescope.watch.read()
        if status.state != "tracking":
            raise DeviceError(f"the mount is {status.state} when it should be tracking")
        expected = self.believed(status.tai_s)
        asked_arcsec = expected.separation_deg(self._report.direction) * 3600
        if asked_arcsec > _STALL_ARCSEC:
            is_behind = expected.separation_deg(status.direction) * 3600 > _STALL_ARCSEC + _STALL_SHARE * asked_arcsec
            self._lags = self._lags + 1 if is_behind else 0
        if self._lags >= _STALL_CHECKS:
            raise DeviceError("the mount has stalled: it does not move as it is told; check its limits and cables")
        self._report = status

    async def converge(self, by_tai_s: float) -> float | None:
        """Get onto the aim by `by_tai_s`, or as soon after as can be, and say when. None if a slew is quicker."""
        await self.listen()
        del self._spins[: max(sum(start_tai_s < self._report.tai_s for start_tai_s, _ in self._spins) - 1, 0)]
        tai_s = self._clock.now_tai_s() + self._latency_s
        here = self.believed(tai_s)
        lead_s = max(by_tai_s - tai_s, self.catch_up_s)
        while True:
            (there,) = self._aim(np.array([tai_s + lead_s]))
            rate = here.rate_toward(there, lead_s)
            if self._possible_share(here, rate, tai_s, lead_s) == 1:
                break
            if lead_s > self._telescope.slew_s(there):
                return None
            lead_s *= 1.5
        await self._command(here, rate, tai_s, lead_s)
        await self._clock.sleep(tai_s + lead_s - self._latency_s - self._clock.now_tai_s())
        await self.keep_pace()
        return tai_s + lead_s

    async def keep_pace(self) -> None:
        """One chord of the track, short enough to stay on it."""
        tai_s = self._clock.now_tai_s() + self._latency_s
        step_s = self._step_s
        start, end = self._aim(tai_s + np.array([0, step_s]))
        rate = start.rate_toward(end, step_s)
        share = self._possible_share(start, rate, tai_s, step_s)
        await self._command(start, SkyRate(share * rate.east_arcsec_s, share * rate.north_arcsec_s), tai_s, step_s)
        self._next_step_tai_s = tai_s - self._latency_s + step_s
        # The track bends with the square of its speed, and the axes' own path more so near their pole.
        sine = min(abs(float(self._telescope.local(start, tai_s) @ self._telescope.axes.pole)), 0.999)
        bend_arcsec_s2 = rate.speed_arcsec_s**2 / ARCSEC_PER_RAD * (0.7 + sine / math.sqrt(1 - sine**2))
        shortest_s = max(_SHORTEST_STEP_S, 2 * self._latency_s)
        self._step_s = min(
            max(math.sqrt(8 * _CHORD_SAG_ARCSEC / max(bend_arcsec_s2, 1e-9)), shortest_s), _LONGEST_STEP_S
        )

    async def pace_during(self, work: Coroutine[Any, Any, _Result]) -> _Result:
        """No command is cut off halfway when the work ends."""
        working = asyncio.create_task(work)
        try:
            while await race(
                asyncio.wait([working]), self._clock.sleep(self._next_step_tai_s - self._clock.now_tai_s())
            ):
                await self.keep_pace()
            return working.result()
        finally:
            working.cancel()
            await asyncio.gather(working, return_exceptions=True)

    async def follow_stars(self) -> None:
        tai_s = self._clock.now_tai_s() + self._latency_s
        await self._command(self.believed(tai_s), SkyRate(), tai_s, _LONGEST_STEP_S)
        self._next_step_tai_s = tai_s + 86400

    async def _command(self, at: Direction, rate: SkyRate, tai_s: float, over_s: float) -> None:
        east, north, _ = at.axes
        self._spins.append((tai_s, (rate.east_arcsec_s * north - rate.north_arcsec_s * east) / ARCSEC_PER_RAD))
        await self._telescope.mount.follow(rate, at, over_s)

    def _possible_share(self, at: Direction, rate: SkyRate, tai_s: float, over_s: float) -> float:
        limits = self._telescope.limits
        speed_deg_s = rate.speed_arcsec_s / 3600
        if limits.geometry:
            ends_s = np.array([0, over_s])
            local = rotate(local_from_gcrs(self._telescope.site, tai_s + ends_s), at.moved(rate, ends_s))
            speed_deg_s = float(np.abs(self._telescope.axes.rates_deg_s(local, ends_s)).max())
        return min(1.0, _RATE_SHARE * limits.max_tracking_rate_deg_s / max(speed_deg_s, 1e-9))


def _turned(vector: Array, turn_rad: Array) -> Array:
    if not (angle_rad := float(length(turn_rad))):
        return vector
    axis = turn_rad / angle_rad
    cosine = math.cos(angle_rad)
    return np.asarray(
        cosine * vector + math.sin(angle_rad) * np.cross(axis, vector) + (1 - cosine) * (axis @ vector) * axis
    )
