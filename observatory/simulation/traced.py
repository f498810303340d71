"""Simulated satellites with ray-traced shapes that the observatory is not told of, and their earlier light curves."""

from collections.abc import Sequence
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
from skymodel.raytracing.satellite import Law, Photometer, TrueAttitude, observable_windows, some_of, traced_magnitudes
from skymodel.raytracing.scene import Spacecraft
from skymodel.time.interval import Interval
from skymodel.visibility.view import View, view_from

_TRACED_TIMES = 3  # in one exposure
_FAINTEST_MAGNITUDE = 30.0
_EARLIER_DAYS = 45
_STAGE_EARLIER_DAYS = 12
_EARLIER_PASSES = 16
_STAGE_EARLIER_PASSES = 2
_LONGEST_EARLIER_S = 480.0
_STAGE_TURNS = 6
_POINTS_PER_TURN = 16
_SAFE_ATTITUDES = 6


@dataclass(frozen=True)
class TracedSatellite(SimulatedSatellite):
    """It has no facets. `usual` is the attitude that it held on earlier nights."""

    spacecraft: Spacecraft = field(kw_only=True)
    usual: Attitude = field(kw_only=True)
    turn_s: float | None = field(default=None, kw_only=True)

    def magnitudes(self, view: View) -> Array:
        if len(view.tai_s) <= _TRACED_TIMES or np.ptp(view.tai_s) > 60:
            return traced_magnitudes(self.spacecraft, self.attitude.body_from_gcrs(view), view)
        few = view[np.linspace(0, len(view.tai_s) - 1, _TRACED_TIMES).astype(int)]
        return np.interp(view.tai_s, few.tai_s, np.minimum(self.magnitudes(few), _FAINTEST_MAGNITUDE))

    def earlier_curves(
        self, elements: ElementSet, site: Site, before_tai_s: float, rng: np.random.Generator
    ) -> list[Measurement]:
        """Magnitudes from the nights before. A spin shows in a pass or two, and a held attitude takes many."""
        days, count = (_STAGE_EARLIER_DAYS, _STAGE_EARLIER_PASSES) if self.turn_s else (_EARLIER_DAYS, _EARLIER_PASSES)
        longest_s = _STAGE_TURNS * self.turn_s if self.turn_s else _LONGEST_EARLIER_S
        photometer = Photometer(cadence_s=self.turn_s / _POINTS_PER_TURN if self.turn_s else 8.0)
        span = Interval(before_tai_s - days * DAY_S, before_tai_s - DAY_S / 2)
        points: list[Measurement] = []
        with suppress(PropagationError):
            for window in some_of(observable_windows(elements, site, span), count, rng):
                half_s = min(window.duration_s, longest_s) / 2
                middle_tai_s = sum(window) / 2
                watched = Interval(middle_tai_s - half_s, middle_tai_s + half_s)
                points += photometer.observe(self.spacecraft, self.usual, elements, site, watched, rng)
        return points


def traced_spacecraft(elements: ElementSet, law: Law, rng: np.random.Generator) -> TracedSatellite:
    """One of the made-up designs, under one law."""
    spacecraft = Spacecraft(DESIGNS[str(rng.choice(list(DESIGNS)))](rng), rng)
    attitude = _under(law, rng)
    return TracedSatellite(true_orbit(elements, rng), (), attitude, spacecraft=spacecraft, usual=attitude)


def departing_spacecraft(
    elements: ElementSet, site: Site, watched: Interval, rng: np.random.Generator
) -> TracedSatellite:
    """It has pointed at the Earth, and tonight is in a safe mode: of a few such, the one that shows most."""
    usual = traced_spacecraft(elements, "nadir", rng)
    view = view_from(site, elements, np.linspace(*watched, 12))
    candidates: Sequence[Attitude] = [_under("sun", rng), *(_under("inertial", rng) for _ in range(_SAFE_ATTITUDES))]
    curves = [
        traced_magnitudes(usual.spacecraft, own.body_from_gcrs(view), view) for own in (usual.attitude, *candidates)
    ]
    expected, *others = np.minimum(curves, _FAINTEST_MAGNITUDE)
    contrasts = [np.abs(np.clip(curve - expected, -3, 1.5)).mean() for curve in others]
    tonight = candidates[int(np.argmax(contrasts))]
    return TracedSatellite(usual.orbit, (), tonight, spacecraft=usual.spacecraft, usual=usual.attitude)


def traced_stage(elements: ElementSet, rng: np.random.Generator, seen_along: Array) -> TracedSatellite:
    """A spent stage that turns end over end, about an axis across the line `seen_along`."""
    faceted = tumbling_satellite(elements, rng, seen_along)
    spacecraft = Spacecraft(upper_stage(float(np.sqrt(area_scale(elements)))), rng)
    tumble = faceted.attitude
    assert isinstance(tumble, Tumble)
    return TracedSatellite(faceted.orbit, (), tumble, spacecraft=spacecraft, usual=tumble, turn_s=tumble.period_s)


def _under(law: Law, rng: np.random.Generator) -> TrueAttitude:
    return TrueAttitude(law, tuple(Rotation.from_quat(rng.normal(size=4)).as_quat().tolist()))
