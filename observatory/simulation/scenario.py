"""Casts a night: which objects are observed, what each really does, and what the observatory is told."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from drivers.simulated.satellite import SimulatedSatellite, integrated_orbit, true_orbit
from observatory.planning.windows import Limits, observable_passes
from observatory.records.task import Request
from observatory.simulation.targets import (
    boxy_satellite,
    drifting_satellite,
    pointing_satellite,
    switching_satellite,
    watchful_satellite,
    winged_satellite,
)
from observatory.simulation.traced import departing_spacecraft, traced_spacecraft, traced_stage
from skymodel.arrays import Array
from skymodel.elements.element_set import ElementSet
from skymodel.targets.model import TargetModel
from skymodel.targets.uncertainty import ModelUncertainty
from skymodel.time.interval import Interval
from skymodel.visibility.passes import Pass
from skymodel.visibility.view import view_from

_MOST_OBJECTS = 10
_MOST_HIGH = 3
_LOW_ROLES = ("switching", "tumbling", "departing", "modelled", "learned", "drifting", "sunward")
_HIGH_ROLES = ("tumbling", "modelled", "burning")
_LOW_DURATION_S = dict.fromkeys(_LOW_ROLES, 240.0) | {"tumbling": 130.0, "drifting": 150.0}
_HIGH_DURATION_S = {"modelled": 50.0, "tumbling": 720.0, "burning": 50.0}
_MODELLED_CADENCE_S = 3.5
_SWITCHING_CADENCE_S = 1.8
_HIGH_VISITS = 6
_BURNS_M_S = np.array([[0.3, 0.0, 0.0], [-0.3, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, -1.0, 0.0]])
_CANDIDATES_TRIED = 4000


@dataclass(frozen=True)
class Role:
    """`truth` and all that is `true` are for the simulated camera and the final score alone."""

    elements: ElementSet
    model: TargetModel | None
    requests: list[Request]
    truth: SimulatedSatellite
    true_mode: str
    true_burn: tuple[float, Array] | None = None
    true_law: str | None = None
    truly_departs: bool = False


def cast_night(element_sets: list[ElementSet], span: Interval, limits: Limits, seed: int) -> list[Role]:
    """Up to ten objects with good passes that do not clash."""
    stride = len(element_sets) // _CANDIDATES_TRIED + 1
    by_id = {elements.norad_id: elements for elements in element_sets[::stride]}
    reachable = Interval(span.start_tai_s + limits.changeover_s + 1, span.end_tai_s)
    passes = observable_passes(list(by_id.values()), reachable, limits)[0] if reachable.duration_s > 0 else []
    low = _best_low_passes([p for p in passes if by_id[p.norad_id].is_low_orbit], limits)
    high = _best_high_passes([p for p in passes if not by_id[p.norad_id].is_low_orbit])
    high = high[: max(_MOST_HIGH, _MOST_OBJECTS - len(low))]
    low = sorted(low[: _MOST_OBJECTS - len(high)], key=lambda visible: visible.start_tai_s)
    parts = [*zip(low, cycle(_LOW_ROLES)), *zip(high, cycle(_HIGH_ROLES))]
    return [flown(_role(by_id[p.norad_id], p, part, span, limits, seed), span, seed) for p, part in parts]


def _best_low_passes(passes: list[Pass], limits: Limits) -> list[Pass]:
    """Long and high ones, one for each object, with time to slew between them."""
    chosen: list[Pass] = []
    for visible in sorted(
        passes, key=lambda p: (-min(p.interval.duration_s, 240), -round(min(p.max_elevation_deg, 50)), p.start_tai_s)
    ):
        core = _core(visible)
        padded = Interval(core.start_tai_s - limits.changeover_s, core.end_tai_s + limits.changeover_s)
        is_free = all(other.norad_id != visible.norad_id and not _core(other).overlap(padded) for other in chosen)
        if is_free and visible.interval.duration_s >= 45 and len(chosen) < _MOST_OBJECTS:
            chosen.append(visible)
    return chosen


def _core(visible: Pass) -> Interval:
    length_s = min(visible.interval.duration_s, max(_LOW_DURATION_S.values()))
    start_tai_s = float(
        np.clip(visible.culmination_tai_s - length_s / 2, visible.start_tai_s, visible.end_tai_s - length_s)
    )
    return Interval(start_tai_s, start_tai_s + length_s)


def _best_high_passes(passes: list[Pass]) -> list[Pass]:
    longest_first = sorted(
        passes, key=lambda p: (-round(p.interval.duration_s / 1800), -round(p.max_elevation_deg / 15), p.norad_id)
    )
    best: dict[int, Pass] = {}
    for visible in longest_first:
        if visible.interval.duration_s > 300:
            best.setdefault(visible.norad_id, visible)
    return list(best.values())


def _role(elements: ElementSet, visible: Pass, part: str, span: Interval, limits: Limits, seed: int) -> Role:
    rng = np.random.default_rng([seed, elements.norad_id])
    requests = list(_requests(elements, visible, part, span))
    if part == "modelled":
        model = boxy_satellite(elements, with_modes=True)
        mode = model.modes[rng.integers(len(model.modes))]
        return Role(elements, model, requests, pointing_satellite(elements, model, mode, rng), mode.name)
    if part == "switching":
        model = watchful_satellite(elements, limits.site)
        core = _core(visible)
        truth = switching_satellite(elements, model, core.start_tai_s + 0.35 * core.duration_s, rng)
        return Role(elements, model, requests, truth, model.modes[-1].name)
    if part == "burning":
        model = winged_satellite(elements)
        visits_tai_s = [request.not_before_tai_s or 0 for request in requests]
        # Between two visits, with two or more on each side.
        middle_tai_s = float(np.mean(visits_tai_s[len(visits_tai_s) // 2 - 1 :][:2]))
        burn = (middle_tai_s, rng.choice(_BURNS_M_S)) if len(visits_tai_s) >= 4 else None
        return Role(elements, model, requests, pointing_satellite(elements, model, model.modes[0], rng), "nadir", burn)
    if part == "departing":
        truth = departing_spacecraft(elements, limits.site, _core(visible), rng)
        return Role(elements, None, requests, truth, "steady", true_law="earth", truly_departs=True)
    if part == "learned":
        return Role(elements, None, requests, traced_spacecraft(elements, "nadir", rng), "steady", true_law="earth")
    if part == "sunward":
        return Role(elements, None, requests, traced_spacecraft(elements, "sun", rng), "steady", true_law="sun")
    seen_tai_s = visible.culmination_tai_s if elements.is_low_orbit else visible.start_tai_s
    seen_along = view_from(limits.site, elements, seen_tai_s).astrometric_direction
    if part == "drifting":
        # Its owner vouches for the model, so that one pass can show that no mode fits.
        model = boxy_satellite(elements, with_modes=True).model_copy(update={"doubts": ModelUncertainty()})
        return Role(elements, model, requests, drifting_satellite(elements, model, seen_along, rng), "unexplained")
    return Role(elements, None, requests, traced_stage(elements, rng, seen_along), "rotating", true_law="spinning")


def flown(role: Role, span: Interval, seed: int) -> Role:
    """Over a night SGP4 is as good as the truth for a low orbit, and kilometres from it for a high one."""
    if role.elements.is_low_orbit:
        return role
    rng = np.random.default_rng([seed, role.elements.norad_id, 1])
    orbit = integrated_orbit(true_orbit(role.elements, rng), span, rng, role.true_burn)
    return replace(role, truth=replace(role.truth, orbit=orbit))


def _requests(elements: ElementSet, visible: Pass, part: str, span: Interval) -> Iterator[Request]:
    cadence_s = _MODELLED_CADENCE_S if part != "tumbling" else None
    if elements.is_low_orbit:
        cadence_s = _SWITCHING_CADENCE_S if part == "switching" else cadence_s
        yield Request(elements.norad_id, 10, *_core(visible), None, _LOW_DURATION_S[part], cadence_s)
    elif cadence_s is None:
        yield Request(elements.norad_id, 1, None, span.end_tai_s, None, _HIGH_DURATION_S[part])
    else:
        # A high object's mode shows only as the Sun moves round it, so it is visited through the night.
        visits = int(np.clip(visible.interval.duration_s / 1200, 1, _HIGH_VISITS))
        for not_before_tai_s in np.linspace(visible.start_tai_s, visible.end_tai_s - 1200, visits).tolist():
            yield Request(elements.norad_id, 2, not_before_tai_s, span.end_tai_s, None, _HIGH_DURATION_S[part])
