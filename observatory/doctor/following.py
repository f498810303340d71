"""The part of `doctor --move` that finds out how the mount will follow low, medium and geostationary objects.

The mount's rates are measured on both sides of the pier. Each other way that one of those objects would take is then
tried on a made-up orbit, by the controller that a night would use.
"""

from dataclasses import dataclass

import numpy as np

from drivers.axes import azimuth_elevation_deg, local_from_gcrs
from drivers.errors import NotFollowing
from drivers.following.mount import RATE_METHODS
from drivers.following.response import RateResponse
from drivers.ways import SIDEREAL_DEG_S, RequiredRates, TrackingMethod, Way
from observatory.control.chores.mount_rates import fields_for_measuring, measure_rates
from observatory.control.following.choice import WAY_NAMES
from observatory.control.following.controllers import new_steering
from observatory.control.tracking import Tracking
from observatory.doctor.finding import Finding
from skymodel.arrays import Array, rotate_back
from skymodel.elements.circular import circular_orbit
from skymodel.elements.propagation import Propagator
from skymodel.sky.directions import Direction
from skymodel.visibility.view import view_from

# The made-up object moves at about 100 arcseconds a second, to the north-east or south-east, so both axes show.
_TRIAL_ALTITUDE_KM = 10000.0
_TRIAL_HEADING_DEG = 60.0
# The mount follows it for long enough that the check of its motion would have failed.
_TRIAL_S = 7.0
# It has followed if it ends up this near, plus the motion in this time, since its reports may be late.
_TOLERANCE_ARCSEC = 60.0
_TOLERANCE_S = 0.5
_LOW_ORBIT_SPEED_KM_S = 7.5
_SIDE_NAMES = {1: "west", -1: "east"}


@dataclass(frozen=True)
class _Regime:
    """A kind of orbit, by the `check` that reports on it and the typical rates of its objects in degrees a second."""

    check: str
    ground_deg_s: float
    stars_deg_s: float

    @property
    def rates(self) -> RequiredRates:
        return RequiredRates(*np.array([[self.ground_deg_s], [self.ground_deg_s], [self.stars_deg_s]]))


# A low object is taken at its slowest, low in the sky, and a medium one is a navigation satellite.
_LOW = _Regime("low orbit", 0.2, 0.2)
_REGIMES = (_LOW, _Regime("medium orbit", 0.009, 0.011), _Regime("geostationary", 1e-5, SIDEREAL_DEG_S))


class FollowingTrial:
    """Tries the ways of following of the mount in a `rig`, which must be free to move under an open roof."""

    def __init__(self, rig: Tracking) -> None:
        self._rig = rig
        self._errors: dict[TrackingMethod, str | None] = {}

    async def run(self) -> list[Finding]:
        """Return a finding for each kind of rate that was measured, one for tracking, and one for each regime."""
        findings = await self._measure_rates()
        chosen = {regime: await self._first_that_works(regime) for regime in _REGIMES}
        findings.append(self._summary())
        findings += [_regime_finding(regime, way) for regime, way in chosen.items()]
        return findings

    async def _measure_rates(self) -> list[Finding]:
        """Measure each kind of rate in turn until one works, and guide pulses only if none does."""
        rig = self._rig
        knowledge = rig.ways.knowledge
        findings = []
        for method in filter(knowledge.drives.__contains__, (*RATE_METHODS, "pulses")):
            near, far = fields_for_measuring(rig)
            await measure_rates(rig, method, near, with_limits=True)
            has_sides = rig.telescope.limits.geometry == "german"
            if has_sides and method != "pulses" and knowledge.response(method).fault is None:
                await measure_rates(rig, method, far, with_limits=False)

            response = knowledge.response(method)
            if response.fault is None:
                findings.append(Finding("rates", "ok", _describe(method, response, has_sides)))
                break
            fix = "if the mount should take them, update its driver, or connect it through another"
            findings.append(Finding("rates", "warning", f"{WAY_NAMES[method]} do not work: {response.fault}", fix))
        return findings

    async def _first_that_works(self, regime: _Regime) -> Way | None:
        for way in self._rig.ways.candidates(regime.rates):
            if way.method not in self._errors:
                try:
                    await self._try(way)
                    self._errors[way.method] = None
                except NotFollowing as error:
                    self._errors[way.method] = str(error)
            if self._errors[way.method] is None:
                return way
        return None

    async def _try(self, way: Way) -> None:
        """Follow the made-up object, or for standing still a place in the local sky.

        Raises:
            NotFollowing: The mount does not.
        """
        rig = self._rig
        clock = rig.clock
        telescope = rig.telescope
        local = telescope.local(telescope.last_status.direction)
        azimuth_deg, elevation_deg = map(float, azimuth_elevation_deg(local))
        # A mount that is too slow for that object is given one that is higher.
        altitude_km = max(_TRIAL_ALTITUDE_KM, _altitude_km(way.max_rate_deg_s / 3) if way.method != "still" else 0)
        place = (azimuth_deg, elevation_deg, _TRIAL_HEADING_DEG)
        elements = circular_orbit(telescope.site, clock.now_tai_s(), altitude_km, *place)

        def aim(tai_s: Array) -> list[Direction]:
            if way.method == "still":
                return list(map(Direction.of, rotate_back(local_from_gcrs(telescope.site, tai_s), local)))
            return list(map(Direction.of, view_from(telescope.site, Propagator(elements), tai_s).astrometric_direction))

        steering = new_steering(clock, telescope, aim, way, elements, rig.imaging.field_arcsec)
        await steering.prepare(clock.now_tai_s() + _TRIAL_S)
        has_moved = True
        while has_moved:
            meeting_tai_s = clock.now_tai_s() + telescope.slew_s(aim(np.array([clock.now_tai_s()]))[0])
            await telescope.slew(aim(np.array([meeting_tai_s]))[0])
            has_moved = await rig.ways.use(way.method)
        await clock.sleep(meeting_tai_s - clock.now_tai_s())
        await steering.start()
        await steering.pace_during(clock.sleep(_TRIAL_S))
        await steering.converge(clock.now_tai_s())
        await steering.pace_during(clock.sleep(1.0))

        status = await telescope.poller.read()
        wanted, a_moment_later = aim(status.tai_s + np.array([0, _TOLERANCE_S]))
        error_arcsec = 3600 * wanted.separation_deg(status.direction)
        await telescope.stop()
        if error_arcsec > _TOLERANCE_ARCSEC + 3600 * wanted.separation_deg(a_moment_later):
            raise NotFollowing(f'after {_TRIAL_S:.0f} s it was {error_arcsec:.0f}" off')

    def _summary(self) -> Finding:
        """Say which ways were tried, and how each went."""
        worked = [WAY_NAMES[method] for method, error in self._errors.items() if error is None]
        failed = [f"{WAY_NAMES[method]} failed: {error}" for method, error in self._errors.items() if error]
        detail = f"it followed a trial object by {' and by '.join(worked)}" if worked else "it can only wait ahead"
        if worked and not failed:
            return Finding("tracking", "ok", detail)
        fix = "lower mount.max_tracking_rate_deg_s, check its clock, or set mount.tracking to a way that works"
        return Finding("tracking", "warning", "; ".join([detail, *failed]), fix)


def _describe(method: TrackingMethod, response: RateResponse, has_sides: bool) -> str:
    """Put a measured response into words."""
    facts = []
    if method == "offset-rates":
        facts.append("absolute" if response.drift_arcsec_s else "as offsets from sidereal")
    for side in response.measured_sides:
        where = f" looking {_SIDE_NAMES[side]}" if has_sides else ""
        facts.append("gains {:+.3g} and {:+.3g}".format(*response.gains[side]) + where)
    facts.append(f'from {response.min_arcsec_s:.2g} to {response.max_arcsec_s:.0f}"/s')
    if response.latency_s is not None:
        facts.append(f"latency {response.latency_s:.2f} s")
    if response.needs_restart:
        facts.append("restarted for each reversal")
    return f"{WAY_NAMES[method]}: {', '.join(facts)}"


def _regime_finding(regime: _Regime, way: Way | None) -> Finding:
    if way is None:
        detail = "it will wait ahead of each object, and take it as a streak"
        return Finding(regime.check, "warning", detail, "a mount that takes rates on both axes sees fainter objects")
    detail = f"it will follow by {WAY_NAMES[way.method]}"
    if regime is _LOW:
        altitude_km = _altitude_km(way.max_rate_deg_s)
        detail += f" up to {way.max_rate_deg_s:.2f} degrees a second, the speed overhead at {altitude_km:.0f} km"
        detail += "; of a faster pass it takes the slower parts, or waits ahead"
    return Finding(regime.check, "ok", detail)


def _altitude_km(rate_deg_s: float) -> float:
    """The altitude at which an object at the speed of a low orbit passes overhead at this rate."""
    return float(_LOW_ORBIT_SPEED_KM_S / np.radians(rate_deg_s))
