"""Simple shapes, and the facets and mass distribution that each stands for."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from skymodel.arrays import Array, length, unit
from skymodel.files.toml import Schema
from skymodel.targets.facet import Facet, Vector
from skymodel.targets.reflectance import Material

Size = Annotated[tuple[Annotated[float, Field(ge=1e-3, le=300)], ...], Field(min_length=2, max_length=3)]
MOST_FACETS = 500
_CYLINDER_SIDES = 24
_SIZE_MEANS = {
    "box": ("x", "y", "z"),
    "box-wing": ("x", "y", "z"),
    "mesh": ("x", "y", "z"),
    "plate": ("x", "y"),
    "cylinder": ("diameter", "length"),
}


@dataclass(frozen=True)
class _Solid:
    """Of unit extent. Each row of `areas` is a facet's normal times its area; `spread` is the mean of r r'."""

    areas: Array
    centres: Array
    spread: Array


class Shape(Schema):
    """A uniform solid. A plate lies across z, a cylinder along z, and wings turn about y."""

    kind: Literal["box", "plate", "cylinder", "box-wing", "mesh"]
    size_m: Size
    material: Material
    wing_size_m: tuple[Annotated[float, Field(gt=0, le=300)], Annotated[float, Field(gt=0, le=300)]] | None = None
    wing_material: Material | None = None
    vertices: tuple[Vector, ...] | None = Field(None, min_length=4, max_length=2 * MOST_FACETS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.check_size(self.size_m)
        if (self.kind == "box-wing") != (self.wing_size_m is not None) or (self.wing_material and not self.wing_size_m):
            raise ValueError("a box-wing, and no other kind, needs wing_size_m = [span, width] for each wing")
        if (self.kind == "mesh") != (self.vertices is not None):
            raise ValueError("a mesh, and no other kind, needs `file` or `vertices`")
        _solid(self.kind, self.vertices)
        return self

    def check_size(self, size_m: tuple[float, ...]) -> None:
        if len(size_m) != len(self.size_names):
            raise ValueError(f"the size of a {self.kind} is [{', '.join(self.size_names)}]")

    @property
    def size_names(self) -> tuple[str, ...]:
        return _SIZE_MEANS[self.kind]

    @property
    def stretches(self) -> Array:
        """Ones where an entry of `size_m` (a column) sets the extent along a body axis (a row)."""
        if self.kind == "cylinder":
            return np.array([[1.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
        return np.eye(3)[:, : len(self.size_m)]

    @property
    def facets(self) -> tuple[Facet, ...]:
        solid = _solid(self.kind, self.vertices)
        x, y, z = self.stretches @ self.size_m
        facets = [
            Facet(normal=tuple(area), area_m2=float(length(area)), centre_m=tuple(centre), material=self.material)
            for area, centre in zip(solid.areas * [y * z, x * z, x * y], solid.centres * [x, y, z], strict=True)
        ]
        if self.wing_size_m:
            span_m, width_m = self.wing_size_m
            wing = {"normal": "+x", "hinge": "+y", "material": self.wing_material or self.material}
            facets += [
                Facet.model_validate({**wing, "area_m2": span_m * width_m, "centre_m": (0, side * (y + span_m) / 2, 0)})
                for side in (1, -1)
            ]
        return tuple(facets)

    @property
    def spread_m2(self) -> Array:
        """The mean of r r' over the mass, from which the inertia follows. Wings count as weightless."""
        extent_m = self.stretches @ self.size_m
        return np.asarray(_solid(self.kind, self.vertices).spread * np.outer(extent_m, extent_m))


@lru_cache(maxsize=64)
def _solid(kind: str, vertices: tuple[Vector, ...] | None) -> _Solid:
    if vertices:
        return _hull(np.array(vertices))
    if kind == "plate":
        return _Solid(np.array([[0.0, 0.0, 1.0], [0.0, 0.0, -1.0]]), np.zeros((2, 3)), np.diag([1.0, 1.0, 0.0]) / 12)
    if kind == "cylinder":
        angles_rad = np.arange(_CYLINDER_SIDES) * 2 * np.pi / _CYLINDER_SIDES
        normals = np.vstack([np.c_[np.cos(angles_rad), np.sin(angles_rad), 0 * angles_rad], [[0, 0, 1], [0, 0, -1]]])
        areas = np.array([np.pi / _CYLINDER_SIDES] * _CYLINDER_SIDES + [np.pi / 4] * 2)
        return _Solid(normals * areas[:, None], normals / 2, np.diag([1 / 16, 1 / 16, 1 / 12]))
    normals = np.vstack([np.eye(3), -np.eye(3)])
    return _Solid(normals, normals / 2, np.eye(3) / 12)


def _hull(vertices: Array) -> _Solid:
    from scipy.spatial import ConvexHull, QhullError

    try:
        hull = ConvexHull((vertices - vertices.mean(axis=0)) / np.maximum(np.ptp(vertices, axis=0), 1e-9))
    except QhullError:
        raise ValueError('the mesh has no volume; for a flat object write kind = "plate"') from None
    corners = hull.points[hull.simplices]
    volumes = np.abs(np.linalg.det(corners))  # of the tetrahedra between each triangle and the origin
    sums = corners.sum(axis=1)
    centre = np.average(sums / 4, axis=0, weights=volumes)
    squares = (np.einsum("tci,tcj->tij", corners, corners) + sums[:, :, None] * sums[:, None, :]) / 20
    sizes = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1) / 2
    # Triangles in one plane are one facet.
    _, plane_of = np.unique(hull.equations[:, :3].round(4) + 0.0, axis=0, return_inverse=True)
    weights = np.eye(plane_of.max() + 1)[plane_of.ravel()].T * sizes
    weights = weights[weights.sum(axis=1) > 1e-9]
    if len(weights) > MOST_FACETS:
        raise ValueError(f"the mesh has {len(weights)} faces; decimate it to {MOST_FACETS} or fewer")
    areas = weights.sum(axis=1, keepdims=True)
    return _Solid(
        unit(weights @ hull.equations[:, :3]) * areas,
        weights @ sums / 3 / areas - centre,
        np.average(squares, axis=0, weights=volumes) - np.outer(centre, centre),
    )
