"""Made-up spacecraft of the usual kinds, each drawn at random, and the crude model that a user would write of one."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import trimesh
from trimesh import creation

from skymodel.arrays import Array, unit
from skymodel.raytracing.scene import Finish, Part

_AXES = np.vstack([np.eye(3), -np.eye(3)])


def _blanket(rng: np.random.Generator) -> Finish:
    return Finish(rng.uniform(0.05, 0.3), rng.uniform(0.1, 0.5), rng.uniform(0.2, 0.45), rng.uniform(0.03, 0.2))


def _paint(rng: np.random.Generator) -> Finish:
    return Finish(rng.uniform(0.1, 0.8), 0.04, rng.uniform(0.15, 0.5))


def _cells(rng: np.random.Generator) -> Finish:
    return Finish(rng.uniform(0.03, 0.12), rng.uniform(0.03, 0.1), rng.uniform(0.05, 0.25))


def any_finish(rng: np.random.Generator) -> Finish:
    """A thermal blanket or a paint."""
    return _blanket(rng) if rng.random() < 0.5 else _paint(rng)


def _box(size_m: Sequence[float] | Array, centre_m: Sequence[float] | Array = (0, 0, 0)) -> trimesh.Trimesh:
    return creation.box(size_m).apply_translation(centre_m)


def _tube(radius_m: float, start_m: Sequence[float] | Array, end_m: Sequence[float] | Array) -> trimesh.Trimesh:
    return creation.cylinder(radius_m, segment=np.array([start_m, end_m], float), sections=24)


def _dish(radius_m: float, centre_m: Array, facing: Array) -> trimesh.Trimesh:
    """A thin paraboloid, whose hollow side shades itself."""
    radii_m = np.linspace(0, radius_m, 5)
    front = np.column_stack([radii_m, 0.3 * radii_m**2 / radius_m])
    mesh = creation.revolve(np.vstack([front - [0, 0.02 * radius_m], front[::-1]]), sections=16)
    return mesh.apply_transform(trimesh.geometry.align_vectors([0, 0, 1], facing)).apply_translation(centre_m)


def _bus(size_m: Array, rng: np.random.Generator) -> list[Part]:
    """A box with a few panels of other finishes, and with instruments standing on it."""
    parts = [Part(_box(size_m), any_finish(rng))]
    for normal in _AXES[rng.random(6) < 0.4]:
        panel_m = np.where(normal, 0.02, size_m * rng.uniform(0.5, 0.95))
        parts.append(Part(_box(panel_m, normal * size_m / 2), any_finish(rng)))
    for normal in rng.choice(_AXES, rng.integers(2, 7)):
        foot_m = np.where(normal, normal, rng.uniform(-0.7, 0.7, 3)) * size_m / 2
        extent_m = rng.uniform(0.15, 0.45, 3) * size_m.mean()
        is_box = rng.random() < 0.5
        mesh = _box(extent_m, foot_m) if is_box else _tube(extent_m[0] / 3, foot_m, foot_m + normal * extent_m[1])
        parts.append(Part(mesh, any_finish(rng)))
    return parts


def _array(size_m: Sequence[float], centre_m: Sequence[float], finishes: Sequence[Finish], turns: bool) -> list[Part]:
    """Cells on the +x side of a backing."""
    layers = zip((0.01, -0.01), finishes, strict=True)
    return [Part(_box([0.02, *size_m], np.add(centre_m, [x_m, 0, 0])), finish, turns) for x_m, finish in layers]


def _wings(root_m: float, sides: Sequence[int], rng: np.random.Generator) -> list[Part]:
    """Along y. Half of them follow the Sun, and the others are fixed at some angle."""
    span_m = rng.uniform(2, 7)
    width_m = rng.uniform(1, 2.2)
    finishes = _cells(rng), _paint(rng)
    follows_sun = bool(rng.random() < 0.5)
    wings = [
        layer
        for side in sides
        for layer in _array((span_m, width_m), (0, side * (root_m + 0.5 + span_m / 2), 0), finishes, follows_sun)
    ]
    fixed_turn = trimesh.transformations.rotation_matrix(rng.integers(8) * np.pi / 4, [0, 1, 0])
    for wing in () if follows_sun else wings:
        wing.mesh.apply_transform(fixed_turn)
    return wings


def _relay(rng: np.random.Generator) -> list[Part]:
    size_m = rng.uniform(1.5, 3.0, 3)
    parts = _bus(size_m, rng) + _wings(size_m[1] / 2, (1, -1), rng)
    for side in (1, -1):
        radius_m = rng.uniform(0.5, 1.2)
        centre_m = np.array([side * (size_m[0] / 2 + radius_m), 0, rng.uniform(-0.5, 0.5)])
        parts.append(Part(_dish(radius_m, centre_m, unit(np.array([-0.4 * side, 0, 1]))), _paint(rng)))
    return parts


def _imager(rng: np.random.Generator) -> list[Part]:
    size_m = rng.uniform([1.5, 1.0, 1.0], [4.0, 2.0, 2.0])
    return _bus(size_m, rng) + _wings(size_m[1] / 2, (1,), rng)


def _telescope(rng: np.random.Generator) -> list[Part]:
    radius_m = rng.uniform(0.6, 1.3)
    length_m = rng.uniform(3, 7)
    return [
        Part(_tube(radius_m, (0, 0, 0), (0, 0, length_m)), any_finish(rng)),
        Part(_tube(1.3 * radius_m, (0, 0, -length_m / 3), (0, 0, 0)), any_finish(rng)),
        Part(_box([0.03, 2 * radius_m, 2 * radius_m], [radius_m, 0, length_m + radius_m]), any_finish(rng)),
        *_wings(1.3 * radius_m, (1, -1), rng),
    ]


def _flat_panel(rng: np.random.Generator) -> list[Part]:
    size_m = rng.uniform([2.0, 1.2, 0.2], [3.5, 2.0, 0.4])
    height_m = rng.uniform(3, 8)
    finishes = _cells(rng), _paint(rng)
    return _bus(size_m, rng) + _array((size_m[1], height_m), (0, 0, -0.3 - height_m / 2), finishes, False)


def _small_satellite(rng: np.random.Generator) -> list[Part]:
    """With four petals of cells spread round one end, and a boom."""
    size_m = rng.uniform(0.8, 1.5, 3)
    parts = _bus(size_m, rng)
    cells = _cells(rng)
    backing = _paint(rng)
    for outward in _AXES[[0, 1, 3, 4]]:
        for depth_m, finish in ((0.02, cells), (0.0, backing)):
            centre_m = outward * size_m - [0, 0, size_m[2] / 2 + depth_m]
            parts.append(Part(_box([*size_m[:2], 0.02], centre_m), finish))
    return [*parts, Part(_tube(0.04, (0, 0, 0), 3 * unit(rng.normal(size=3))), _paint(rng))]


def upper_stage(scale: float = 1.0) -> list[Part]:
    """A white tank along z with a dark nozzle, and a dark heat shield that hides its -y side. `scale` is of lengths."""
    radius_m = 0.7 * scale
    length_m = 2.2 * scale
    shield = _box([2.1 * radius_m, 0.02, length_m], [0, -radius_m, 0])
    return [
        Part(_tube(radius_m, (0, 0, -length_m / 2), (0, 0, length_m / 2)), Finish(0.6, 0.04, 0.35)),
        Part(_dish(0.6 * radius_m, np.array([0, 0, -0.6 * length_m]), np.array([0, 0, -1.0])), Finish(0.1)),
        Part(shield, Finish(0.2, 0.04, 0.4)),
    ]


DESIGNS: dict[str, Callable[[np.random.Generator], list[Part]]] = {
    "relay": _relay,
    "imager": _imager,
    "telescope": _telescope,
    "flat-panel": _flat_panel,
    "small-satellite": _small_satellite,
}


def six_sided_facets(parts: Sequence[Part]) -> list[dict[str, Any]]:
    """The `facet` tables of a matt box with the spacecraft's outline and mean albedo as seen along each axis.

    That is what drawings and a data sheet give: it knows nothing of gloss, shadows, curves or moving arrays.
    """
    whole = trimesh.util.concatenate([part.mesh for part in parts])
    albedos = np.repeat([part.finish.albedo for part in parts], [len(part.mesh.faces) for part in parts])
    low_m, high_m = whole.bounds
    steps = (np.arange(48) + 0.5) / 48
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    facets = []
    for number, normal in enumerate(_AXES):
        axis = number % 3
        origins_m = low_m + np.insert(grid, axis, 0.5 + normal[axis], axis=1) * (high_m - low_m)
        faces = whole.ray.intersects_first(origins_m, np.tile(-normal, (len(grid), 1)))
        hit = faces[faces >= 0]
        area_m2 = np.prod(np.delete(high_m - low_m, axis)) * max(len(hit), 1) / len(grid)
        material = {"law": "lambertian", "albedo": float(albedos[hit].mean() if len(hit) else albedos.mean())}
        facets.append({"normal": normal.tolist(), "area_m2": float(area_m2), "material": material})
    return facets
