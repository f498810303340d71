"""The scenario of a night: which objects are observed, what each really does, and what the observatory is told.

Each chosen object is given one of these behaviours, so that the night shows every kind of estimate.

- `modelled` has a model, and holds one of its modes.
- `switching` has a model, and changes mode during its pass.
- `drifting` has a model, and tumbles slowly in none of its modes.
- `burning` has a model with rival sizes, and manoeuvres between two visits.
- `tumbling` has no model, and turns end over end.
- `learned` and `sunward` have no model but earlier light curves, and point at the Earth and at the Sun.
- `departing` is like `learned`, but is in a safe mode tonight.
- `flashing` has no model, spins in a second or two, and is filmed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from drivers.simulated.satellite import SimulatedSatellite, integrated_orbit, true_orbit
from observatory.planning.windows import SiteConstraints, observable_passes
from observatory.records.task import Request
from observatory.simulation.targets import (
    boxy_satellite,
    drifting_satellite,
    flashing_satellite,
    pointing_satellite,
    site_watching_model,
    switching_satellite,
    winged_satellite,
)
from observatory.simulation.traced import departing_spacecraft, traced_spacecraft, traced_stage
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.targets.model import TargetModel
from skymodel.targets.uncertainty import ModelUncertainty
from skymodel.time.interval import Interval
from skymodel.visibility.passes import Pass
from skymodel.visibility.view import view_from

# The behaviours are given out in these orders.
_LOW_BEHAVIOURS = ("switching", "tumbling", "departing", "modelled", "learned", "drifting", "sunward", "flashing")
_HIGH_BEHAVIOURS = ("tumbling", "modelled", "burning")
# These allow one object for each behaviour. High objects also fill the places for which there is no low one.
_MAX_OBJECTS = 11
_RESERVED_FOR_HIGH = 3
_MAX_CANDIDATES = 4000  # a larger catalogue is thinned, to keep the search for passes quick

# Every frame takes real time to render, so each behaviour is watched only as long and as often as it needs to show.
_MAX_LOW_DURATION_S = 240.0
_LOW_DURATION_S = dict.fromkeys(_LOW_BEHAVIOURS, _MAX_LOW_DURATION_S) | {
    "tumbling": 130.0,
    "drifting": 150.0,
    "flashing": 45.0,
}
_HIGH_DURATION_S = {"modelled": 50.0, "tumbling": 720.0, "burning": 50.0}
_USUAL_CADENCE_S = 3.5
_SWITCHING_CADENCE_S = 1.8
_FLASHING_RATE_HZ = 50.0
_MAX_HIGH_VISITS = 6
_MIN_VISIT_SPACING_S = 1200
# A low pass cannot wait, and a visit to a high object can wait less than one long light curve of one.
_LOW_PRIORITY = 10
_HIGH_VISIT_PRIORITY = 2
_HIGH_TUMBLER_PRIORITY = 1

# A shorter pass gives too few points for a verdict.
_MIN_LOW_PASS_S = 45
_MIN_HIGH_PASS_S = 300
# A low pass is no better for being higher than this. High passes are ranked in coarse steps, so that length does not
# always decide before elevation.
_AMPLE_ELEVATION_DEG = 50
_DURATION_STEP_S = 1800
_ELEVATION_STEP_DEG = 15

_SWITCH_PROGRESS = 0.35  # how far through its observation an object changes mode, so that both modes are well seen
_BURNS_M_S = np.array([[0.3, 0.0, 0.0], [-0.3, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, -1.0, 0.0]])
_MIN_VISITS_FOR_A_BURN = 4  # two on each side of it
_ORBIT_RANDOM_STREAM = 1  # keeps the true orbit's draws apart from the target's others


@dataclass(frozen=True)
class DemoTarget:
    """One object of a demonstration. The observatory is told the first three fields, and none of the others.

    Attributes:
        elements: Its catalogued orbit, which is not quite the true one.
        model: Its model, if the observatory is given one.
        requests: The observations that are asked for.
        truth: What the simulated camera sees.
        true_mode: The right answer for `mode`.
        true_burn: The time of its manoeuvre in TAI seconds and the change of velocity in m/s, if it makes one.
        true_law: The right answer for `attitude_law`, if it has earlier light curves to learn that from.
        truly_departs: Whether tonight's pass should be reported as a departure from its signature.
    """

    elements: ElementSet
    model: TargetModel | None
    requests: list[Request]
    truth: SimulatedSatellite
    true_mode: str
    true_burn: tuple[float, Array] | None = None
    true_law: str | None = None
    truly_departs: bool = False


def choose_targets(
    element_sets: list[ElementSet], span: Interval, limits: SiteConstraints, seed: int
) -> list[DemoTarget]:
    """Choose up to eleven objects with good passes that do not clash, and give each a behaviour.

    Args:
        element_sets: The orbits to choose from, one for each object.
        span: The night.
        limits: The site, and where its telescope can observe.
        seed: Fixes every random draw.
    """
    stride = len(element_sets) // _MAX_CANDIDATES + 1
    by_id = {elements.norad_id: elements for elements in element_sets[::stride]}
    reachable = Interval(span.start_tai_s + limits.changeover_s + 1, span.end_tai_s)
    passes = observable_passes(list(by_id.values()), reachable, limits)[0] if reachable.duration_s > 0 else []

    low = _best_low_passes([visible for visible in passes if by_id[visible.norad_id].is_low_orbit], limits)
    high = _best_high_passes([visible for visible in passes if not by_id[visible.norad_id].is_low_orbit])
    high = high[: max(_RESERVED_FOR_HIGH, _MAX_OBJECTS - len(low))]
    low = sorted(low[: _MAX_OBJECTS - len(high)], key=lambda visible: visible.start_tai_s)

    targets = []
    for visible, behaviour in [*zip(low, cycle(_LOW_BEHAVIOURS)), *zip(high, cycle(_HIGH_BEHAVIOURS))]:
        target = _make_target(by_id[visible.norad_id], visible, behaviour, span, limits.site, seed)
        targets.append(with_integrated_orbit(target, span, seed))
    return targets


def with_integrated_orbit(target: DemoTarget, span: Interval, seed: int) -> DemoTarget:
    """Give a high object a numerically integrated true orbit over `span`, with any burn.

    Over a night SGP4 is as good as the truth for a low orbit, and kilometres from it for a high one.
    """
    if target.elements.is_low_orbit:
        return target
    rng = np.random.default_rng([seed, target.elements.norad_id, _ORBIT_RANDOM_STREAM])
    orbit = integrated_orbit(true_orbit(target.elements, rng), span, rng, target.true_burn)
    return replace(target, truth=replace(target.truth, orbit=orbit))


def _best_low_passes(passes: list[Pass], limits: SiteConstraints) -> list[Pass]:
    """Choose long and high passes greedily, one for each object and with time to slew between them."""

    def rank(visible: Pass) -> tuple[float, float, float]:
        useful_s = min(visible.interval.duration_s, _MAX_LOW_DURATION_S)
        elevation_deg = round(min(visible.max_elevation_deg, _AMPLE_ELEVATION_DEG))
        return -useful_s, -elevation_deg, visible.start_tai_s

    chosen: list[Pass] = []
    for visible in sorted(passes, key=rank):
        observed = _observed_part(visible)
        padded = Interval(observed.start_tai_s - limits.changeover_s, observed.end_tai_s + limits.changeover_s)
        clashes = any(other.norad_id == visible.norad_id or _observed_part(other).overlap(padded) for other in chosen)
        if not clashes and visible.interval.duration_s >= _MIN_LOW_PASS_S and len(chosen) < _MAX_OBJECTS:
            chosen.append(visible)
    return chosen


def _observed_part(visible: Pass) -> Interval:
    """Return the part of a low pass that is observed, as nearly centred on its culmination as it can be."""
    duration_s = min(visible.interval.duration_s, _MAX_LOW_DURATION_S)
    centred_start_tai_s = visible.culmination_tai_s - duration_s / 2
    start_tai_s = float(np.clip(centred_start_tai_s, visible.start_tai_s, visible.end_tai_s - duration_s))
    return Interval(start_tai_s, start_tai_s + duration_s)


def _best_high_passes(passes: list[Pass]) -> list[Pass]:
    """Return each high object's best pass, the longest first and then the highest."""

    def rank(visible: Pass) -> tuple[int, int, int]:
        duration_steps = round(visible.interval.duration_s / _DURATION_STEP_S)
        elevation_steps = round(visible.max_elevation_deg / _ELEVATION_STEP_DEG)
        return -duration_steps, -elevation_steps, visible.norad_id

    best: dict[int, Pass] = {}
    for visible in sorted(passes, key=rank):
        if visible.interval.duration_s > _MIN_HIGH_PASS_S:
            best.setdefault(visible.norad_id, visible)
    return list(best.values())


def _make_target(
    elements: ElementSet, visible: Pass, behaviour: str, span: Interval, site: Site, seed: int
) -> DemoTarget:
    rng = np.random.default_rng([seed, elements.norad_id])
    requests = list(_requests(elements, visible, behaviour, span))

    if behaviour == "modelled":
        model = boxy_satellite(elements, with_modes=True)
        mode = model.modes[rng.integers(len(model.modes))]
        return DemoTarget(elements, model, requests, pointing_satellite(elements, model, mode, rng), mode.name)
    if behaviour == "switching":
        model = site_watching_model(elements, site)
        observed = _observed_part(visible)
        truth = switching_satellite(elements, model, observed.start_tai_s + _SWITCH_PROGRESS * observed.duration_s, rng)
        return DemoTarget(elements, model, requests, truth, model.modes[-1].name)
    if behaviour == "burning":
        model = winged_satellite(elements)
        burn = _burn_between(requests, rng)
        truth = pointing_satellite(elements, model, model.modes[0], rng)
        return DemoTarget(elements, model, requests, truth, "nadir", true_burn=burn)

    if behaviour == "departing":
        truth = departing_spacecraft(elements, site, _observed_part(visible), rng)
        return DemoTarget(elements, None, requests, truth, "steady", true_law="earth", truly_departs=True)
    if behaviour == "learned":
        truth = traced_spacecraft(elements, "nadir", rng)
        return DemoTarget(elements, None, requests, truth, "steady", true_law="earth")
    if behaviour == "sunward":
        truth = traced_spacecraft(elements, "sun", rng)
        return DemoTarget(elements, None, requests, truth, "steady", true_law="sun")

    seen_tai_s = visible.culmination_tai_s if elements.is_low_orbit else visible.start_tai_s
    line_of_sight = view_from(site, elements, seen_tai_s).astrometric_direction
    if behaviour == "drifting":
        # Its owner vouches for the model, so that one pass can show that no mode fits.
        model = boxy_satellite(elements, with_modes=True).model_copy(update={"uncertainty": ModelUncertainty()})
        truth = drifting_satellite(elements, model, line_of_sight, rng)
        return DemoTarget(elements, model, requests, truth, "unexplained")
    if behaviour == "flashing":
        return DemoTarget(elements, None, requests, flashing_satellite(elements, line_of_sight, rng), "rotating")
    truth = traced_stage(elements, rng, line_of_sight)
    return DemoTarget(elements, None, requests, truth, "rotating", true_law="spinning")


def _burn_between(visits: list[Request], rng: np.random.Generator) -> tuple[float, Array] | None:
    """Return a burn halfway between the middle two visits, or None if there are too few to find one by."""
    if len(visits) < _MIN_VISITS_FOR_A_BURN:
        return None
    middle = len(visits) // 2
    either_side_tai_s = [visit.not_before_tai_s or 0 for visit in visits[middle - 1 : middle + 1]]
    return float(np.mean(either_side_tai_s)), rng.choice(_BURNS_M_S)


def _requests(elements: ElementSet, visible: Pass, behaviour: str, span: Interval) -> Iterator[Request]:
    """Yield the observations that a user would ask for, to see this behaviour."""
    if elements.is_low_orbit:
        observed = _observed_part(visible)
        # A tumbler's cadence is left to the observatory.
        special_cadences_s = {"tumbling": None, "flashing": None, "switching": _SWITCHING_CADENCE_S}
        yield Request(
            elements.norad_id,
            priority=_LOW_PRIORITY,
            not_before_tai_s=observed.start_tai_s,
            not_after_tai_s=observed.end_tai_s,
            duration_s=_LOW_DURATION_S[behaviour],
            cadence_s=special_cadences_s.get(behaviour, _USUAL_CADENCE_S),
            frame_rate_hz=_FLASHING_RATE_HZ if behaviour == "flashing" else None,
        )
        return

    request = Request(elements.norad_id, not_after_tai_s=span.end_tai_s, duration_s=_HIGH_DURATION_S[behaviour])
    if behaviour == "tumbling":
        yield replace(request, priority=_HIGH_TUMBLER_PRIORITY)
        return
    # A high object's mode shows only as the Sun moves round it, so it is visited through the night.
    visit_count = int(np.clip(visible.interval.duration_s / _MIN_VISIT_SPACING_S, 1, _MAX_HIGH_VISITS))
    for start_tai_s in np.linspace(visible.start_tai_s, visible.end_tai_s - _MIN_VISIT_SPACING_S, visit_count).tolist():
        yield replace(request, priority=_HIGH_VISIT_PRIORITY, not_before_tai_s=start_tai_s)
