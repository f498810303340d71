"""Made-up spacecraft of the usual kinds, each drawn at random, and the crude model that a user would write of one.

`DESIGNS` lists the kinds. Their ranges of size and reflectance are meant to be plausible and varied, and describe no
real spacecraft. Lengths are in metres, in the body frame.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import trimesh
from trimesh import creation

from skymodel.arrays import Array, unit
from skymodel.raytracing.scene import Finish, Part

_AXES = np.vstack([np.eye(3), -np.eye(3)])  # +x, +y, +z, -x, -y, -z
_LATERAL_AXES = _AXES[[0, 1, 3, 4]]
_PANEL_THICKNESS_M = 0.02
_SILHOUETTE_RAYS = 48  # along each side of the grid that measures a silhouette, so about 2 % of its width apart


def _blanket(rng: np.random.Generator) -> Finish:
    return Finish(
        albedo=rng.uniform(0.05, 0.3),
        reflectance=rng.uniform(0.1, 0.5),
        roughness=rng.uniform(0.2, 0.45),
        crinkle_rad=rng.uniform(0.03, 0.2),
    )


def _paint(rng: np.random.Generator) -> Finish:
    return Finish(albedo=rng.uniform(0.1, 0.8), reflectance=0.04, roughness=rng.uniform(0.15, 0.5))


def _solar_cells(rng: np.random.Generator) -> Finish:
    return Finish(albedo=rng.uniform(0.03, 0.12), reflectance=rng.uniform(0.03, 0.1), roughness=rng.uniform(0.05, 0.25))


def any_finish(rng: np.random.Generator) -> Finish:
    """A thermal blanket or a paint, drawn by `rng` with equal probability."""
    return _blanket(rng) if rng.random() < 0.5 else _paint(rng)


def _box(size_m: Sequence[float] | Array, centre_m: Sequence[float] | Array = (0, 0, 0)) -> trimesh.Trimesh:
    return creation.box(size_m).apply_translation(centre_m)


def _tube(radius_m: float, start_m: Sequence[float] | Array, end_m: Sequence[float] | Array) -> trimesh.Trimesh:
    return creation.cylinder(radius_m, segment=np.array([start_m, end_m], float), sections=24)


def _dish(radius_m: float, centre_m: Array, facing: Array) -> trimesh.Trimesh:
    """A thin paraboloid, whose hollow side shades itself."""
    radii_m = np.linspace(0, radius_m, 5)
    front_profile_m = np.column_stack([radii_m, 0.3 * radii_m**2 / radius_m])
    back_profile_m = front_profile_m - [0, 0.02 * radius_m]
    mesh = creation.revolve(np.vstack([back_profile_m, front_profile_m[::-1]]), sections=16)
    return mesh.apply_transform(trimesh.geometry.align_vectors([0, 0, 1], facing)).apply_translation(centre_m)


def _bus(size_m: Array, rng: np.random.Generator) -> list[Part]:
    """A box with a few panels of other finishes, and with instruments standing on it."""
    parts = [Part(_box(size_m), any_finish(rng))]
    for normal in _AXES[rng.random(6) < 0.4]:
        panel_m = np.where(normal, _PANEL_THICKNESS_M, size_m * rng.uniform(0.5, 0.95))
        parts.append(Part(_box(panel_m, normal * size_m / 2), any_finish(rng)))

    instrument_count = rng.integers(2, 7)
    for normal in rng.choice(_AXES, instrument_count):
        foot_m = np.where(normal, normal, rng.uniform(-0.7, 0.7, 3)) * size_m / 2
        extent_m = rng.uniform(0.15, 0.45, 3) * size_m.mean()
        is_box = rng.random() < 0.5
        mesh = _box(extent_m, foot_m) if is_box else _tube(extent_m[0] / 3, foot_m, foot_m + normal * extent_m[1])
        parts.append(Part(mesh, any_finish(rng)))
    return parts


def _solar_array(
    size_m: Sequence[float], centre_m: Sequence[float], cells: Finish, backing: Finish, follows_sun: bool
) -> list[Part]:
    """Two layers, with the cells on the +x side of the backing. `size_m` is along y and z."""
    layers = []
    for side, finish in ((1, cells), (-1, backing)):
        layer_centre_m = np.add(centre_m, [side * _PANEL_THICKNESS_M / 2, 0, 0])
        layers.append(Part(_box([_PANEL_THICKNESS_M, *size_m], layer_centre_m), finish, follows_sun))
    return layers


def _wings(root_m: float, sides: Sequence[int], rng: np.random.Generator) -> list[Part]:
    """Solar arrays along y, beyond `root_m`. Half of all draws follow the Sun, and the others are fixed at an angle."""
    span_m = rng.uniform(2, 7)
    width_m = rng.uniform(1, 2.2)
    cells = _solar_cells(rng)
    backing = _paint(rng)
    follows_sun = bool(rng.random() < 0.5)
    wings = []
    for side in sides:
        centre_m = (0, side * (root_m + 0.5 + span_m / 2), 0)
        wings += _solar_array((span_m, width_m), centre_m, cells, backing, follows_sun)

    fixed_rotation = trimesh.transformations.rotation_matrix(rng.integers(8) * np.pi / 4, [0, 1, 0])
    if not follows_sun:
        for wing in wings:
            wing.mesh.apply_transform(fixed_rotation)
    return wings


def _relay(rng: np.random.Generator) -> list[Part]:
    """A bus with two wings, and a dish on each of its x sides."""
    size_m = rng.uniform(1.5, 3.0, 3)
    parts = _bus(size_m, rng) + _wings(size_m[1] / 2, (1, -1), rng)
    for side in (1, -1):
        radius_m = rng.uniform(0.5, 1.2)
        centre_m = np.array([side * (size_m[0] / 2 + radius_m), 0, rng.uniform(-0.5, 0.5)])
        boresight = unit(np.array([-0.4 * side, 0, 1]))
        parts.append(Part(_dish(radius_m, centre_m, boresight), _paint(rng)))
    return parts


def _imager(rng: np.random.Generator) -> list[Part]:
    """A long bus with a single wing."""
    size_m = rng.uniform([1.5, 1.0, 1.0], [4.0, 2.0, 2.0])
    return _bus(size_m, rng) + _wings(size_m[1] / 2, (1,), rng)


def _telescope(rng: np.random.Generator) -> list[Part]:
    """A tube along z on a wider base, with an open aperture door and two wings."""
    radius_m = rng.uniform(0.6, 1.3)
    length_m = rng.uniform(3, 7)
    return [
        Part(_tube(radius_m, (0, 0, 0), (0, 0, length_m)), any_finish(rng)),
        Part(_tube(1.3 * radius_m, (0, 0, -length_m / 3), (0, 0, 0)), any_finish(rng)),
        Part(_box([0.03, 2 * radius_m, 2 * radius_m], [radius_m, 0, length_m + radius_m]), any_finish(rng)),
        *_wings(1.3 * radius_m, (1, -1), rng),
    ]


def _flat_panel(rng: np.random.Generator) -> list[Part]:
    """A thin bus with one fixed array standing on its -z side."""
    size_m = rng.uniform([2.0, 1.2, 0.2], [3.5, 2.0, 0.4])
    height_m = rng.uniform(3, 8)
    cells = _solar_cells(rng)
    backing = _paint(rng)
    array = _solar_array((size_m[1], height_m), (0, 0, -0.3 - height_m / 2), cells, backing, follows_sun=False)
    return _bus(size_m, rng) + array


def _small_satellite(rng: np.random.Generator) -> list[Part]:
    """A small bus with four petals of cells spread round one end, and a boom."""
    size_m = rng.uniform(0.8, 1.5, 3)
    parts = _bus(size_m, rng)
    cells = _solar_cells(rng)
    backing = _paint(rng)
    for outward in _LATERAL_AXES:
        for depth_m, finish in ((_PANEL_THICKNESS_M, cells), (0.0, backing)):
            centre_m = outward * size_m - [0, 0, size_m[2] / 2 + depth_m]
            parts.append(Part(_box([*size_m[:2], _PANEL_THICKNESS_M], centre_m), finish))
    boom_tip_m = 3 * unit(rng.normal(size=3))
    return [*parts, Part(_tube(0.04, (0, 0, 0), boom_tip_m), _paint(rng))]


def upper_stage(scale: float = 1.0) -> list[Part]:
    """A white tank along z with a dark nozzle, and a dark heat shield that hides its -y side.

    Args:
        scale: Multiplies its lengths. At 1 the tank is 1.4 m across and 2.2 m long.
    """
    radius_m = 0.7 * scale
    length_m = 2.2 * scale
    tank = _tube(radius_m, (0, 0, -length_m / 2), (0, 0, length_m / 2))
    nozzle = _dish(0.6 * radius_m, np.array([0, 0, -0.6 * length_m]), np.array([0, 0, -1.0]))
    shield = _box([2.1 * radius_m, _PANEL_THICKNESS_M, length_m], [0, -radius_m, 0])
    return [
        Part(tank, Finish(0.6, 0.04, 0.35)),
        Part(nozzle, Finish(0.1)),
        Part(shield, Finish(0.2, 0.04, 0.4)),
    ]


# Each function draws one spacecraft of its kind.
DESIGNS: dict[str, Callable[[np.random.Generator], list[Part]]] = {
    "relay": _relay,
    "imager": _imager,
    "telescope": _telescope,
    "flat-panel": _flat_panel,
    "small-satellite": _small_satellite,
}


def six_sided_facets(parts: Sequence[Part]) -> list[dict[str, Any]]:
    """The `facet` tables of a matt box that has the silhouette area and mean albedo of `parts` along each axis.

    That is what drawings and a data sheet give: it knows nothing of gloss, shadows, curves or moving arrays.
    """
    whole = trimesh.util.concatenate([part.mesh for part in parts])
    albedos = np.repeat([part.finish.albedo for part in parts], [len(part.mesh.faces) for part in parts])
    low_m, high_m = whole.bounds
    extent_m = high_m - low_m
    steps = (np.arange(_SILHOUETTE_RAYS) + 0.5) / _SILHOUETTE_RAYS
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)

    facets = []
    for number, normal in enumerate(_AXES):
        # A grid of parallel rays starts outside the bounding box, and covers its side.
        axis = number % 3
        origins_m = low_m + np.insert(grid, axis, 0.5 + normal[axis], axis=1) * extent_m
        first_faces = whole.ray.intersects_first(origins_m, np.tile(-normal, (len(grid), 1)))
        hit_faces = first_faces[first_faces >= 0]
        area_m2 = np.prod(np.delete(extent_m, axis)) * max(len(hit_faces), 1) / len(grid)
        albedo = albedos[hit_faces].mean() if len(hit_faces) else albedos.mean()
        material = {"law": "lambertian", "albedo": float(albedo)}
        facets.append({"normal": normal.tolist(), "area_m2": float(area_m2), "material": material})
    return facets
