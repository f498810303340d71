"""Following by a path or an element set that the mount is given beforehand, and then follows by itself.

The upload is the *nominal* track. A mount that takes offsets is moved from there to the aim between exposures. What
remains between its reports and the nominal track plus the offsets is its *bias*, which comes from its clock and its own
conventions. The bias is a median over several reports, so that one late report does not move the mount.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from scipy.interpolate import CubicSpline

from drivers.axes import wrapped_deg
from drivers.clock.protocol import Clock
from drivers.errors import NotFollowing
from drivers.following.mount import FollowingMount
from drivers.protocols import MountStatus
from drivers.ways import Way
from observatory.control.following.steering import Aim, Steering, refusal_as_not_following
from observatory.control.telescope import Telescope
from skymodel.arrays import Array, length, unit
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.sky.directions import Direction, ra_dec_deg, unit_vectors
from skymodel.time.interval import Interval
from skymodel.visibility.view import view_from

# A mount may join a path's points by straight lines, which must not depart from the track by more than this.
_MAX_SAGITTA_ARCSEC = 1.0
_MIN_PATH_STEP_S = 0.5
_MAX_PATH_STEP_S = 10.0
# Each point may cost a request, so a longer track is uploaded in parts.
_MAX_PATH_POINTS = 400
_CURVATURE_SAMPLES = 30
# An upload runs on this long after the slot, for an exposure that began in it. It is renewed as long before it ends.
_OVERRUN_S = 20.0

# The mount has caught up when it is this near, and two reports agree on the bias to an angle and a time.
_REACH_FRACTION = 0.4  # of the field; also as far as the aim may be from a mount that takes no offsets
_REPORT_LAG_S = 0.25
_STEADY_ARCSEC = 20.0
_STEADY_S = 0.1
_CATCH_UP_S = 20.0
_CATCH_UP_POLL_S = 0.5
_BIAS_REPORTS = 5
_KEPT_OFFSETS = 50
# The step of the finite difference that gives an offset's rate.
_RATE_STEP_S = 1.0


class OutOfReach(NotFollowing):
    """The object is not where its elements say, and the mount cannot be moved aside from them. It is not at fault."""


class _Offset(NamedTuple):
    """An offset in right ascension and declination, and its rate, that hold from `tai_s` until the next one."""

    tai_s: float
    arcsec: Array
    arcsec_s: Array


class UploadedSteering(Steering):
    """The controller of a mount that follows by itself.

    Args:
        clock, telescope, aim: As for `Steering`.
        way: Its method is "path" or "elements".
        elements: The object's element set.
        field_arcsec: The shorter side of the field of view.
    """

    # Some mounts say that they slew whenever they are behind a fast object, which the check of the motion judges.
    _expected_states = ("tracking", "slewing")

    def __init__(
        self, clock: Clock, telescope: Telescope, aim: Aim, way: Way, elements: ElementSet, field_arcsec: float
    ) -> None:
        super().__init__(clock, telescope, aim)
        self._mount = cast(FollowingMount, telescope.mount)
        self._way = way
        self._elements = elements
        self._field_arcsec = field_arcsec
        orbit = Propagator(elements)
        self._nominal: Callable[[Array], Array]
        self._nominal = lambda tai_s: view_from(telescope.site, orbit, tai_s).astrometric_direction
        self._renewal_tai_s = math.inf
        self._offsets = deque([_Offset(0.0, np.zeros(2), np.zeros(2))], maxlen=_KEPT_OFFSETS)
        self._biases: deque[Array] = deque([np.zeros(3)], maxlen=_BIAS_REPORTS)

    async def prepare(self, until_tai_s: float) -> None:
        now_tai_s = self._clock.now_tai_s()
        # The slew is still to come, and may end after a short slot has.
        span = Interval(now_tai_s, max(until_tai_s, now_tai_s + self._telescope.limits.slew_s(180.0)) + _OVERRUN_S)
        with refusal_as_not_following():
            if self._way.method == "elements":
                await self._mount.upload_elements(self._elements, span)
                return
            tai_s = self._path_times(span)
            directions = await self._clock.offload(lambda: self._aim(tai_s))
            self._nominal = CubicSpline(tai_s, [direction.vector for direction in directions])
            if tai_s[-1] < span.end_tai_s:
                self._renewal_tai_s = tai_s[-1] - _OVERRUN_S
            await self._mount.upload_path(tai_s, directions)

    async def start(self) -> None:
        """Start the upload, and return once the mount has caught up with it."""
        with refusal_as_not_following():
            await self._mount.follow_upload()
        deadline_tai_s = self._clock.now_tai_s() + _CATCH_UP_S
        last_bias = np.full(3, np.inf)
        while True:
            await self._clock.sleep(_CATCH_UP_POLL_S)
            status = await self._telescope.poller.read()
            bias = self._bias_of(status)
            speed_arcsec_s = self._speed_arcsec_s(status.tai_s)
            is_near = length(bias) * ARCSEC_PER_RAD < self._reach_arcsec(status.tai_s)
            is_steady = length(bias - last_bias) * ARCSEC_PER_RAD < _STEADY_ARCSEC + _STEADY_S * speed_arcsec_s
            if is_near and is_steady:
                break
            if self._clock.now_tai_s() > deadline_tai_s:
                behind_deg = np.degrees(length(bias))
                raise NotFollowing(f"the mount is still {behind_deg:.1f} degrees from what it was given to follow")
            last_bias = bias
        self._biases = deque([bias], maxlen=_BIAS_REPORTS)
        await super().start()

    def mount_direction(self, tai_s: float) -> Direction:
        return Direction.of(self._commanded(tai_s) + np.median(self._biases, axis=0))

    async def read_position(self) -> None:
        await super().read_position()
        self._biases.append(self._bias_of(self._report))

    async def converge(self, by_tai_s: float) -> float | None:
        await self.read_position()
        tai_s = self._clock.now_tai_s()
        if max(tai_s, by_tai_s) > self._renewal_tai_s:
            return None
        ends_tai_s = tai_s + np.array([0, _RATE_STEP_S])
        aims = self._aim(ends_tai_s)
        error_deg = aims[0].separation_deg(self.mount_direction(tai_s))
        if not self._way.takes_offsets:
            if 3600 * error_deg > self._reach_arcsec(tai_s):
                raise OutOfReach(f"the object is {60 * error_deg:.0f}' from the elements that the mount follows")
            return max(by_tai_s, tai_s)

        wanted = np.array([aim.vector for aim in aims]) - np.median(self._biases, axis=0)
        differences_deg = np.subtract(ra_dec_deg(wanted), ra_dec_deg(self._nominal(ends_tai_s))).T
        now_arcsec, soon_arcsec = 3600 * wrapped_deg(differences_deg)
        offset = _Offset(tai_s, now_arcsec, (soon_arcsec - now_arcsec) / _RATE_STEP_S)
        self._offsets.append(offset)
        with refusal_as_not_following():
            await self._mount.offset(offset.arcsec, offset.arcsec_s)
        step_s = self._telescope.limits.slew_s(error_deg) - self._telescope.limits.settle_s
        return max(by_tai_s, self._clock.now_tai_s() + self.min_correction_s + step_s)

    def _predict(self, report: MountStatus, tai_s: float) -> Direction:
        return Direction.of(self._commanded(tai_s) + self._bias_of(report))

    def _commanded(self, tai_s: float) -> Array:
        """The ICRS unit vector of the nominal track at `tai_s`, plus the offset that was then in force."""
        offset = next((own for own in reversed(self._offsets) if own.tai_s <= tai_s), self._offsets[0])
        offset_deg = (offset.arcsec + offset.arcsec_s * (tai_s - offset.tai_s)) / 3600
        ra_deg, dec_deg = ra_dec_deg(self._nominal(np.array(tai_s))) + offset_deg
        return unit_vectors(ra_deg, dec_deg)

    def _bias_of(self, report: MountStatus) -> Array:
        return np.asarray(report.direction.vector - self._commanded(report.tai_s))

    def _speed_arcsec_s(self, tai_s: float) -> float:
        now, soon = unit(self._nominal(tai_s + np.array([0, _RATE_STEP_S])))
        return float(length(soon - now) * ARCSEC_PER_RAD / _RATE_STEP_S)

    def _reach_arcsec(self, tai_s: float) -> float:
        """How far the mount may seem to be from the object, given that its reports may be late."""
        return _REACH_FRACTION * self._field_arcsec + _REPORT_LAG_S * self._speed_arcsec_s(tai_s)

    def _path_times(self, span: Interval) -> Array:
        """Even times from the start of `span` to its end, or as far as the limit on their number allows."""
        samples_tai_s, spacing_s = np.linspace(*span, _CURVATURE_SAMPLES, retstep=True)
        second_differences = np.diff(self._nominal(samples_tai_s), 2, axis=0)
        acceleration_arcsec_s2 = length(second_differences).max() * ARCSEC_PER_RAD / spacing_s**2
        # A chord of duration t has a sagitta of a t^2 / 8.
        step_s = np.clip(np.sqrt(8 * _MAX_SAGITTA_ARCSEC / acceleration_arcsec_s2), _MIN_PATH_STEP_S, _MAX_PATH_STEP_S)
        count = min(math.ceil(span.duration_s / step_s) + 1, _MAX_PATH_POINTS)
        return np.asarray(span.start_tai_s + step_s * np.arange(count))
