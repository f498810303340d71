"""Faceted models of made-up satellites, and simulated satellites that have those shapes.

A model is what the observatory may be told. A `SimulatedSatellite` is the truth, whose orbit and facets are drawn at
random near the element set's and the model's. Throughout, `elements` is the object's orbit, which also sets its size.
"""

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

# Pointing modes, as a model file has them.
_NADIR = {"name": "nadir", "point": {"axis": "+z", "at": "nadir"}, "roll": {"axis": "+y", "toward": "orbit-normal"}}
_SUN = {
    "name": "sun",
    "point": {"axis": [0.4, 0.35, -0.85], "at": "sun"},  # toward a corner, so that three faces are lit
    "roll": {"axis": "+y", "toward": "orbit-normal"},
}
_STAR = {
    "name": "star",
    "point": {"axis": "+z", "at": {"ra_deg": 95.99, "dec_deg": -52.70}, "through_earth": True},  # Canopus
    "roll": {"axis": "+x", "toward": "orbit-normal"},
}

# The area in square metres and the albedo of each face. They all differ, so that the modes can be told apart.
_BOX_FACES = {
    "+x": (2.4, 0.7),
    "-x": (2.4, 0.12),
    "+y": (1.8, 0.35),
    "-y": (1.8, 0.5),
    "+z": (3.0, 0.3),
    "-z": (3.0, 0.1),
}
# The sides of the box with wings, and then those of its three rivals in the bank.
_BOX_WING_SIZES_M = np.array([[1.0, 1.6, 2.2], [1.5, 1.5, 1.5], [2.4, 1.4, 1.0], [2.4, 0.8, 2.4]])

# Areas are as stated at this mean motion, and grow as a power of the period, within limits.
_UNIT_SCALE_REV_DAY = 13.0
_SCALE_POWER = 1.1
_SCALE_LIMITS = (0.3, 15)

# The ranges from which periods are drawn. A tumbler turns several times in its observation, and a drifter does not.
_LOW_TUMBLE_PERIODS_S = (14, 26)
_HIGH_TUMBLE_PERIODS_S = (70, 110)
_FIRST_DRIFT_PERIODS_S = (115, 125)
_SECOND_DRIFT_PERIODS_S = (85, 92)
_FLASH_PERIODS_S = (0.9, 1.6)

# Each band of a flasher: where it is about the spin axis, and the area of each of its strips. They are unevenly placed,
# so that the curve repeats only once a turn.
_FLASHING_BANDS = ((0.5, 0.15), (2.7, 0.04))
_FLASH_ROUGHNESS = 0.1


def area_scale(elements: ElementSet) -> float:
    """Return the factor on every area. High satellites are built larger, to be within a small telescope's reach."""
    return float(np.clip((_UNIT_SCALE_REV_DAY / elements.mean_motion_rev_day) ** _SCALE_POWER, *_SCALE_LIMITS))


def boxy_satellite(elements: ElementSet, with_modes: bool) -> TargetModel:
    """Return the model of a box whose faces all differ: foil, radiators, solar cells and an antenna deck.

    If `with_modes` is true, it has the pointing modes `nadir`, `sun` and `star`.
    """
    facets = [_facet(normal, area_m2, albedo, elements) for normal, (area_m2, albedo) in _BOX_FACES.items()]
    facets += _fittings(elements)
    modes = [_NADIR, _SUN, _STAR] if with_modes else []
    return parse_model({"name": "box", "facet": facets, "mode": modes}, "box")


def site_watching_model(elements: ElementSet, site: Site) -> TargetModel:
    """Return the model of the same box with the modes `nadir`, `sun` and `ground-site`, in which it watches `site`."""
    place = {"lat_deg": site.latitude_deg, "lon_deg": site.longitude_deg}
    watching = {**_NADIR, "name": "ground-site", "point": {"axis": "+x", "at": place}}
    box = boxy_satellite(elements, with_modes=False)
    return parse_model({**box.to_document(), "mode": [_NADIR, _SUN, watching]}, "box")


def winged_satellite(elements: ElementSet) -> TargetModel:
    """Return the model of a box with wings, with a bank in which its size has three rivals."""
    sizes_m = np.sqrt(area_scale(elements)) * _BOX_WING_SIZES_M
    cube_face_m = sizes_m[1, :2]
    shape = {
        "kind": "box-wing",
        "size_m": sizes_m[0].round(1).tolist(),
        "material": {"law": "lambertian", "albedo": 0.4},
        "wing_size_m": (cube_face_m * [2, 0.6]).round(1).tolist(),
        "wing_material": {"law": "lambertian", "albedo": 0.06},
    }
    document = {
        "name": "box with wings",
        "shape": shape,
        "facet": _fittings(elements),
        "mode": [_NADIR, _SUN],
        "bank": {"size_m": sizes_m.round(1).tolist()},
    }
    return parse_model(document, "box with wings")


def rocket_body(elements: ElementSet) -> TargetModel:
    """Return the model of an eight-sided cylinder along z, with one side scorched, a bright dome and a dark nozzle."""
    area_m2 = 1.2
    facets = []
    for angle_rad in np.arange(8) * np.pi / 4:
        normal = [np.cos(angle_rad), np.sin(angle_rad), 0.0]
        facets.append(_facet(normal, area_m2, albedo=0.4 + 0.2 * np.sin(angle_rad), elements=elements))
    dome = _facet("+z", area_m2, albedo=0.6, elements=elements)
    nozzle = _facet("-z", area_m2, albedo=0.15, elements=elements)
    return parse_model({"name": "rocket body", "facet": [*facets, dome, nozzle]}, "rocket body")


def _fittings(elements: ElementSet) -> list[dict[str, Any]]:
    """Return a small facet toward each corner, so that an object is never quite black."""
    return [_facet(corner, area_m2=0.25, albedo=0.3, elements=elements) for corner in product((1.0, -1.0), repeat=3)]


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
    """Simulate a satellite that holds one pointing mode.

    Args:
        elements: Its catalogued orbit.
        model: Its shape.
        mode: Its attitude. If this leaves the roll open, one is drawn at random.
        rng: Draws that roll, and the errors of the orbit and the facets.
        others: The orbits of any objects that the mode points at, by catalogue number.
    """
    roll_rad = 0.0 if mode.roll else rng.uniform(0, 2 * np.pi)
    attitude = Pointing(mode, roll_rad, others or {})
    return SimulatedSatellite(true_orbit(elements, rng), true_facets(model.facets, rng), attitude)


def steady_satellite(elements: ElementSet, rng: np.random.Generator) -> SimulatedSatellite:
    """Simulate the box, pointing at the Earth."""
    return pointing_satellite(elements, boxy_satellite(elements, with_modes=False), Mode.model_validate(_NADIR), rng)


def switching_satellite(
    elements: ElementSet, model: TargetModel, tai_s: float, rng: np.random.Generator
) -> SimulatedSatellite:
    """Simulate a satellite that turns from the model's first mode to its last, at the time `tai_s`."""
    attitude = Switching(Pointing(model.modes[0]), Pointing(model.modes[-1]), tai_s)
    return SimulatedSatellite(true_orbit(elements, rng), true_facets(model.facets, rng), attitude)


def tumbling_satellite(
    elements: ElementSet, rng: np.random.Generator, line_of_sight: Array | None = None
) -> SimulatedSatellite:
    """Simulate the rocket body, tumbling about a fixed axis.

    Args:
        elements: Its catalogued orbit.
        rng: Draws the axis, the period, and the errors of the facets and the orbit.
        line_of_sight: A direction in GCRS across which the axis is to lie, shape (3,). Seen along its spin axis, a
            body hardly flickers.
    """
    axis = rng.normal(size=3)
    if line_of_sight is not None:
        axis = np.cross(line_of_sight, axis)
    period_s = rng.uniform(*(_LOW_TUMBLE_PERIODS_S if elements.is_low_orbit else _HIGH_TUMBLE_PERIODS_S))
    facets = true_facets(rocket_body(elements).facets, rng)
    return SimulatedSatellite(true_orbit(elements, rng), facets, Tumble(unit(axis), period_s))


def flashing_satellite(elements: ElementSet, line_of_sight: Array, rng: np.random.Generator) -> SimulatedSatellite:
    """Simulate a fragment that spins in a second or two, and has bands of polished metal that flash as it turns.

    Its axis lies across `line_of_sight`, a direction in GCRS. The bands are curved, so that they flash from anywhere.
    """
    facets = [_facet(normal, area_m2 / 4, albedo, elements) for normal, (area_m2, albedo) in _BOX_FACES.items()]
    facets += _fittings(elements)
    metal = {"law": "cook-torrance", "albedo": 0.8, "specular_fraction": 0.95, "roughness": _FLASH_ROUGHNESS}
    for azimuth_rad, area_m2 in _FLASHING_BANDS:
        for tilt_rad in np.linspace(-1.3, 1.3, 19):
            normal = [np.sin(tilt_rad), np.cos(tilt_rad) * np.cos(azimuth_rad), np.cos(tilt_rad) * np.sin(azimuth_rad)]
            facets.append({"normal": normal, "area_m2": area_m2 * area_scale(elements), "material": metal})
    model = parse_model({"name": "fragment", "facet": facets}, "fragment")
    attitude = Tumble(unit(np.cross(line_of_sight, rng.normal(size=3))), rng.uniform(*_FLASH_PERIODS_S))
    return SimulatedSatellite(true_orbit(elements, rng), true_facets(model.facets, rng), attitude)


def drifting_satellite(
    elements: ElementSet, model: TargetModel, line_of_sight: Array, rng: np.random.Generator
) -> SimulatedSatellite:
    """Simulate a satellite that is out of control and turns about two axes, so that one pass shows no period.

    The first axis lies across `line_of_sight`, a direction in GCRS.
    """
    axis = unit(np.cross(line_of_sight, rng.normal(size=3)))
    attitude = Tumble(axis, rng.uniform(*_FIRST_DRIFT_PERIODS_S), rng.uniform(*_SECOND_DRIFT_PERIODS_S))
    return SimulatedSatellite(true_orbit(elements, rng), true_facets(model.facets, rng), attitude)
