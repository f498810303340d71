"""Shapes and behaviour for simulated satellites."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from drivers.simulated.satellite import Pointing, SimulatedSatellite, Switching, Tumble, true_facets, true_orbit
from skymodel.arrays import Array, unit
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.targets.model import Mode, TargetModel, parse_model

NADIR = {"name": "nadir", "point": {"axis": "+z", "at": "nadir"}, "roll": {"axis": "+y", "toward": "orbit-normal"}}
_SUN = {
    "name": "sun",
    "point": {"axis": [0.4, 0.35, -0.85], "at": "sun"},
    "roll": {"axis": "+y", "toward": "orbit-normal"},
}
_STAR = {
    "name": "star",
    "point": {"axis": "+z", "at": {"ra_deg": 95.99, "dec_deg": -52.70}, "through_earth": True},  # Canopus
    "roll": {"axis": "+x", "toward": "orbit-normal"},
}
_AXES = ("+x", "-x", "+y", "-y", "+z", "-z")


def boxy_satellite(elements: ElementSet, with_modes: bool) -> TargetModel:
    """A box whose faces all differ: foil, radiators, solar cells and an antenna deck."""
    faces = zip(_AXES, (2.4, 2.4, 1.8, 1.8, 3.0, 3.0), (0.7, 0.12, 0.35, 0.5, 0.3, 0.1), strict=True)
    facets = [_facet(normal, area_m2, albedo, elements) for normal, area_m2, albedo in faces]
    facets += _fittings(elements)
    return parse_model({"name": "box", "facet": facets, "mode": [NADIR, _SUN, _STAR] if with_modes else []}, "box")


def watchful_satellite(elements: ElementSet, site: Site) -> TargetModel:
    """The box, which may also turn to watch the observatory."""
    place = {"lat_deg": site.latitude_deg, "lon_deg": site.longitude_deg}
    watching = {**NADIR, "name": "ground-site", "point": {"axis": "+x", "at": place}}
    return parse_model({**boxy_satellite(elements, False).to_document(), "mode": [NADIR, _SUN, watching]}, "box")


def winged_satellite(elements: ElementSet) -> TargetModel:
    """A box with wings, and a bank in which its size has three rivals."""
    sizes_m = np.sqrt(area_scale(elements)) * np.array(
        [[1.0, 1.6, 2.2], [1.5, 1.5, 1.5], [2.4, 1.4, 1.0], [2.4, 0.8, 2.4]]
    )
    shape = {
        "kind": "box-wing",
        "size_m": sizes_m[0].round(1).tolist(),
        "material": {"law": "lambertian", "albedo": 0.4},
        "wing_size_m": (sizes_m[1, :2] * [2, 0.6]).round(1).tolist(),
        "wing_material": {"law": "lambertian", "albedo": 0.06},
    }
    bank = {"size_m": sizes_m.round(1).tolist()}
    return parse_model(
        {"name": "box with wings", "shape": shape, "facet": _fittings(elements), "mode": [NADIR, _SUN], "bank": bank},
        "box with wings",
    )


def rocket_body(elements: ElementSet) -> TargetModel:
    """An eight-sided cylinder along z, with one side scorched, a bright dome and a dark nozzle."""
    angles_rad = np.arange(8) * np.pi / 4
    facets = [_facet([np.cos(a), np.sin(a), 0.0], 1.2, 0.4 + 0.2 * np.sin(a), elements) for a in angles_rad]
    facets += [_facet("+z", 1.2, 0.6, elements), _facet("-z", 1.2, 0.15, elements)]
    return parse_model({"name": "rocket body", "facet": facets}, "rocket body")


def _fittings(elements: ElementSet) -> list[dict[str, Any]]:
    """At every angle, so that an object is never quite black."""
    return [_facet(corner, 0.25, 0.3, elements) for corner in product((1.0, -1.0), repeat=3)]


def area_scale(elements: ElementSet) -> float:
    """High satellites are built larger, which keeps them within a small telescope's reach."""
    return float(np.clip((13.0 / elements.mean_motion_rev_day) ** 1.1, 0.3, 15))


def _facet(normal: object, area_m2: float, albedo: float, elements: ElementSet) -> dict[str, Any]:
    material = {"law": "lambertian", "albedo": albedo}
    return {"normal": normal, "area_m2": area_m2 * area_scale(elements), "material": material}


def pointing_satellite(
    elements: ElementSet,
    model: TargetModel,
    mode: Mode,
    rng: np.random.Generator,
    others: Mapping[int, Propagator] | None = None,
) -> SimulatedSatellite:
    attitude = Pointing(mode, 0.0 if mode.roll else rng.uniform(0, 2 * np.pi), others or {})
    return SimulatedSatellite(true_orbit(elements, rng), true_facets(model.facets, rng), attitude)


def tumbling_satellite(
    elements: ElementSet, rng: np.random.Generator, seen_along: Array | None = None
) -> SimulatedSatellite:
    """Seen along its spin axis a body hardly flickers; given `seen_along`, the axis lies across that line."""
    axis = rng.normal(size=3) if seen_along is None else np.cross(seen_along, rng.normal(size=3))
    period_s = rng.uniform(14, 26) if elements.is_low_orbit else rng.uniform(70, 110)
    facets = true_facets(rocket_body(elements).facets, rng)
    return SimulatedSatellite(true_orbit(elements, rng), facets, Tumble(unit(axis), period_s))


def switching_satellite(
    elements: ElementSet, model: TargetModel, tai_s: float, rng: np.random.Generator
) -> SimulatedSatellite:
    """From the model's first mode to its last."""
    attitude = Switching(Pointing(model.modes[0]), Pointing(model.modes[-1]), tai_s)
    return SimulatedSatellite(true_orbit(elements, rng), true_facets(model.facets, rng), attitude)


def drifting_satellite(
    elements: ElementSet, model: TargetModel, seen_along: Array, rng: np.random.Generator
) -> SimulatedSatellite:
    """Out of control, and turning about two axes, so that one pass shows no period."""
    attitude = Tumble(unit(np.cross(seen_along, rng.normal(size=3))), rng.uniform(115, 125), rng.uniform(85, 92))
    return SimulatedSatellite(true_orbit(elements, rng), true_facets(model.facets, rng), attitude)


def steady_satellite(elements: ElementSet, rng: np.random.Generator) -> SimulatedSatellite:
    return pointing_satellite(elements, boxy_satellite(elements, False), Mode.model_validate(NADIR), rng)
