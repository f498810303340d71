"""Simulated satellites with ray-traced shapes that the observatory is not told of, and their earlier light curves.

They have shadows and glints that no faceted model has, so they are a fair test of learned signatures.
"""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.simulated.satellite import Attitude, SimulatedSatellite, Tumble, true_orbit
from observatory.simulation.targets import area_scale, tumbling_satellite
from skymodel.arrays import Array
from skymodel.constants import DAY_S
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.errors import PropagationError
from skymodel.measurements.record import Measurement
from skymodel.raytracing.designs import DESIGNS, upper_stage
from skymodel.raytracing.satellite import (
    Law,
    SimulatedPhotometer,
    TrueAttitude,
    observable_windows,
    random_windows,
    traced_magnitudes,
)
from skymodel.raytracing.scene import Spacecraft
from skymodel.time.interval import Interval
from skymodel.visibility.view import View, view_from

# Tracing is slow, so times that lie within one exposure are traced at only a few, and the rest interpolated.
_TRACED_TIMES_PER_EXPOSURE = 3
_MAX_EXPOSURE_S = 60
_FAINTEST_MAGNITUDE = 30.0  # stands for darkness, whose infinite magnitude cannot be interpolated or subtracted

# The earlier light curves. A held attitude takes many passes to learn, each coarsely sampled.
_HELD_ARCHIVE_DAYS = 45
_HELD_ARCHIVE_PASSES = 16
_HELD_MAX_DURATION_S = 480.0
_HELD_CADENCE_S = 8.0
# A spin shows in a pass or two, if each has several well-sampled turns.
_SPIN_ARCHIVE_DAYS = 12
_SPIN_ARCHIVE_PASSES = 2
_SPIN_TURNS = 6
_POINTS_PER_TURN = 16

# A safe mode is chosen from Sun-pointing and this many inertial attitudes, by comparing curves of a few points.
_INERTIAL_CANDIDATES = 6
_COMPARED_TIMES = 12
# A change of brightness counts only within these limits, and fading for less, since a faint object may be missed.
_CONTRAST_LIMITS_MAGNITUDE = (-3, 1.5)


@dataclass(frozen=True)
class TracedSatellite(SimulatedSatellite):
    """A simulated satellite whose light comes from ray tracing. It has no facets.

    Attributes:
        spacecraft: Its shape and materials.
        usual_attitude: The attitude that it had on earlier nights, which may differ from tonight's.
        spin_period_s: The time that one turn takes, if it tumbles.
    """

    spacecraft: Spacecraft = field(kw_only=True)
    usual_attitude: Attitude = field(kw_only=True)
    spin_period_s: float | None = field(default=None, kw_only=True)

    def magnitudes(self, view: View) -> Array:
        """Return the apparent magnitudes at the view's times, shape (n,)."""
        if len(view.tai_s) <= _TRACED_TIMES_PER_EXPOSURE or np.ptp(view.tai_s) > _MAX_EXPOSURE_S:
            return traced_magnitudes(self.spacecraft, self.attitude.body_from_gcrs(view), view)
        sampled = view[np.linspace(0, len(view.tai_s) - 1, _TRACED_TIMES_PER_EXPOSURE).astype(int)]
        return np.interp(view.tai_s, sampled.tai_s, np.minimum(self.magnitudes(sampled), _FAINTEST_MAGNITUDE))

    def earlier_curves(
        self, elements: ElementSet, site: Site, before_tai_s: float, rng: np.random.Generator
    ) -> list[Measurement]:
        """Simulate light curves from the nights before, in its usual attitude.

        Args:
            elements: Its orbit. If that cannot be propagated so far back, there are fewer curves or none.
            site: Where they were taken.
            before_tai_s: The start of tonight. The last curve ends at least half a day earlier.
            rng: Chooses the passes, and draws the errors.
        """
        if self.spin_period_s:
            days = _SPIN_ARCHIVE_DAYS
            pass_count = _SPIN_ARCHIVE_PASSES
            max_duration_s = _SPIN_TURNS * self.spin_period_s
            photometer = SimulatedPhotometer(cadence_s=self.spin_period_s / _POINTS_PER_TURN)
        else:
            days = _HELD_ARCHIVE_DAYS
            pass_count = _HELD_ARCHIVE_PASSES
            max_duration_s = _HELD_MAX_DURATION_S
            photometer = SimulatedPhotometer(cadence_s=_HELD_CADENCE_S)

        span = Interval(before_tai_s - days * DAY_S, before_tai_s - DAY_S / 2)
        points: list[Measurement] = []
        with suppress(PropagationError):
            for window in random_windows(observable_windows(elements, site, span), pass_count, rng):
                half_duration_s = min(window.duration_s, max_duration_s) / 2
                middle_tai_s = (window.start_tai_s + window.end_tai_s) / 2
                observed = Interval(middle_tai_s - half_duration_s, middle_tai_s + half_duration_s)
                points += photometer.observe(self.spacecraft, self.usual_attitude, elements, site, observed, rng)
        return points


def traced_spacecraft(elements: ElementSet, law: Law, rng: np.random.Generator) -> TracedSatellite:
    """Simulate one of the made-up designs, chosen at random, which always follows one attitude law."""
    design = DESIGNS[str(rng.choice(list(DESIGNS)))]
    spacecraft = Spacecraft(design(rng), rng)
    attitude = _random_attitude(law, rng)
    return TracedSatellite(true_orbit(elements, rng), (), attitude, spacecraft=spacecraft, usual_attitude=attitude)


def departing_spacecraft(
    elements: ElementSet, site: Site, observed: Interval, rng: np.random.Generator
) -> TracedSatellite:
    """Simulate a spacecraft that has pointed at the Earth, and tonight is in a safe mode.

    Of a few safe modes, it takes the one that changes its light curve most, as seen from `site` over `observed`.
    """
    usual = traced_spacecraft(elements, "nadir", rng)
    view = view_from(site, elements, np.linspace(*observed, _COMPARED_TIMES))
    candidates = [_random_attitude("sun", rng)]
    candidates += [_random_attitude("inertial", rng) for _ in range(_INERTIAL_CANDIDATES)]

    def curve(attitude: Attitude) -> Array:
        magnitudes = traced_magnitudes(usual.spacecraft, attitude.body_from_gcrs(view), view)
        return np.asarray(np.minimum(magnitudes, _FAINTEST_MAGNITUDE))

    expected = curve(usual.attitude)
    changes = [np.clip(curve(candidate) - expected, *_CONTRAST_LIMITS_MAGNITUDE) for candidate in candidates]
    contrasts = [np.abs(change).mean() for change in changes]
    safe_mode = candidates[int(np.argmax(contrasts))]
    return TracedSatellite(usual.orbit, (), safe_mode, spacecraft=usual.spacecraft, usual_attitude=usual.attitude)


def traced_stage(elements: ElementSet, rng: np.random.Generator, line_of_sight: Array) -> TracedSatellite:
    """Simulate a spent stage that turns end over end, about an axis across `line_of_sight`, a direction in GCRS."""
    faceted = tumbling_satellite(elements, rng, line_of_sight)
    length_scale = float(np.sqrt(area_scale(elements)))
    spacecraft = Spacecraft(upper_stage(length_scale), rng)
    tumble = faceted.attitude
    assert isinstance(tumble, Tumble)
    return TracedSatellite(
        faceted.orbit, (), tumble, spacecraft=spacecraft, usual_attitude=tumble, spin_period_s=tumble.period_s
    )


def _random_attitude(law: Law, rng: np.random.Generator) -> TrueAttitude:
    """Return the attitude under a law, with a uniformly random orientation for the laws that need one."""
    quaternion = Rotation.from_quat(rng.normal(size=4)).as_quat()
    return TrueAttitude(law, tuple(quaternion.tolist()))
