"""Simple shapes, and the facets and mass distribution that each stands for.

Each kind is built once at unit extent, and then scaled along the body's axes to the size that a model gives.
"""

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
_WingSide = Annotated[float, Field(gt=0, le=300)]

MAX_FACETS = 500  # the cost of every predicted magnitude grows with the number of facets
_CYLINDER_SIDES = 24  # one for every 15 degrees; more would give a smoother light curve, at that cost
_SIZE_NAMES = {
    "box": ("x", "y", "z"),
    "box-wing": ("x", "y", "z"),
    "mesh": ("x", "y", "z"),
    "plate": ("x", "y"),
    "cylinder": ("diameter", "length"),
}


@dataclass(frozen=True)
class _UnitSolid:
    """A uniform solid of unit extent along each axis, with the origin at its centre of mass.

    Attributes:
        area_vectors: Each facet's normal times its area, shape (facets, 3).
        centres: Each facet's centroid, shape (facets, 3).
        second_moment: The mean of r r' over the mass, shape (3, 3).
    """

    area_vectors: Array
    centres: Array
    second_moment: Array


class Shape(Schema):
    """The `[shape]` table: a uniform solid, which gives a model both facets and an inertia.

    Attributes:
        kind: A plate lies across z, a cylinder lies along z, and the wings of a box-wing turn about y.
        size_m: The extents that `size_names` lists.
        material: The material of every facet but the wings.
        wing_size_m: For a box-wing, the span and the width of each of its two wings.
        wing_material: The wings' material, by default that of the body.
        vertices: For a mesh, the points whose convex hull is scaled to `size_m`.
    """

    kind: Literal["box", "plate", "cylinder", "box-wing", "mesh"]
    size_m: Size
    material: Material
    wing_size_m: tuple[_WingSide, _WingSide] | None = None
    wing_material: Material | None = None
    vertices: tuple[Vector, ...] | None = Field(None, min_length=4, max_length=2 * MAX_FACETS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.check_size(self.size_m)
        has_wings = self.wing_size_m is not None
        if (self.kind == "box-wing") != has_wings or (self.wing_material and not has_wings):
            raise ValueError("a box-wing, and no other kind, needs wing_size_m = [span, width] for each wing")
        if (self.kind == "mesh") != (self.vertices is not None):
            raise ValueError("a mesh, and no other kind, needs `file` or `vertices`")
        _unit_solid(self.kind, self.vertices)  # raises if a mesh is flat or has too many faces
        return self

    def check_size(self, size_m: tuple[float, ...]) -> None:
        """Raise `ValueError` unless `size_m` has as many entries as this kind of shape needs."""
        if len(size_m) != len(self.size_names):
            raise ValueError(f"the size of a {self.kind} is [{', '.join(self.size_names)}]")

    @property
    def size_names(self) -> tuple[str, ...]:
        """What each entry of `size_m` measures."""
        return _SIZE_NAMES[self.kind]

    @property
    def stretches(self) -> Array:
        """The matrix that takes `size_m` to the extents along the body's axes, shape (3, entries of `size_m`)."""
        if self.kind == "cylinder":
            return np.array([[1.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
        return np.eye(3)[:, : len(self.size_m)]

    @property
    def facets(self) -> tuple[Facet, ...]:
        """The solid's facets, followed by one hinged facet for each wing."""
        solid = _unit_solid(self.kind, self.vertices)
        x_m, y_m, z_m = self.stretches @ self.size_m
        # Each component of an area vector scales with the two other axes.
        area_vectors_m2 = solid.area_vectors * [y_m * z_m, x_m * z_m, x_m * y_m]
        centres_m = solid.centres * [x_m, y_m, z_m]
        facets = [
            Facet(normal=tuple(area), area_m2=float(length(area)), centre_m=tuple(centre), material=self.material)
            for area, centre in zip(area_vectors_m2, centres_m, strict=True)
        ]

        if self.wing_size_m:
            span_m, width_m = self.wing_size_m
            for side in (1, -1):
                wing = {
                    "normal": "+x",
                    "hinge": "+y",
                    "material": self.wing_material or self.material,
                    "area_m2": span_m * width_m,
                    "centre_m": (0, side * (y_m + span_m) / 2, 0),
                }
                facets.append(Facet.model_validate(wing))
        return tuple(facets)

    @property
    def second_moment_m2(self) -> Array:
        """The mean S of r r' over the mass, shape (3, 3). The inertia per kilogram is trace(S) I - S.

        Wings count as weightless.
        """
        extent_m = self.stretches @ self.size_m
        return np.asarray(_unit_solid(self.kind, self.vertices).second_moment * np.outer(extent_m, extent_m))

    @property
    def spread_m2(self) -> Array:
        """An alias of `second_moment_m2`."""
        return self.second_moment_m2


@lru_cache(maxsize=64)
def _unit_solid(kind: str, vertices: tuple[Vector, ...] | None) -> _UnitSolid:
    # The second moment is 1/12 along a uniform side of length 1, and 1/16 across a disc of diameter 1.
    if vertices:
        return _unit_hull(np.array(vertices))
    if kind == "plate":
        normals = np.array([[0.0, 0.0, 1.0], [0.0, 0.0, -1.0]])
        return _UnitSolid(normals, np.zeros((2, 3)), np.diag([1.0, 1.0, 0.0]) / 12)
    if kind == "cylinder":
        angles_rad = np.arange(_CYLINDER_SIDES) * 2 * np.pi / _CYLINDER_SIDES
        side_normals = np.c_[np.cos(angles_rad), np.sin(angles_rad), np.zeros(_CYLINDER_SIDES)]
        normals = np.vstack([side_normals, [[0, 0, 1], [0, 0, -1]]])
        areas = np.array([np.pi / _CYLINDER_SIDES] * _CYLINDER_SIDES + [np.pi / 4] * 2)
        return _UnitSolid(normals * areas[:, None], normals / 2, np.diag([1 / 16, 1 / 16, 1 / 12]))
    normals = np.vstack([np.eye(3), -np.eye(3)])
    return _UnitSolid(normals, normals / 2, np.eye(3) / 12)


def _unit_hull(vertices: Array) -> _UnitSolid:
    """The convex hull of `vertices`, scaled to unit extent."""
    from scipy.spatial import ConvexHull, QhullError

    try:
        hull = ConvexHull((vertices - vertices.mean(axis=0)) / np.maximum(np.ptp(vertices, axis=0), 1e-9))
    except QhullError:
        raise ValueError('the mesh has no volume; for a flat object write kind = "plate"') from None

    # The mass properties are sums over the tetrahedra between each triangle and the origin. One with the corners
    # a, b and c, whose sum is s, has the centroid s / 4 and the second moment (a a' + b b' + c c' + s s') / 20.
    corners = hull.points[hull.simplices]
    corner_sums = corners.sum(axis=1)
    relative_volumes = np.abs(np.linalg.det(corners))
    centre_of_mass = np.average(corner_sums / 4, axis=0, weights=relative_volumes)
    moments = (np.einsum("tci,tcj->tij", corners, corners) + corner_sums[:, :, None] * corner_sums[:, None, :]) / 20
    second_moment = np.average(moments, axis=0, weights=relative_volumes) - np.outer(centre_of_mass, centre_of_mass)

    # Triangles in one plane are one facet. Adding 0.0 turns -0.0 into 0.0.
    normals = hull.equations[:, :3]
    _, facet_of_triangle = np.unique(normals.round(4) + 0.0, axis=0, return_inverse=True)
    triangle_areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1) / 2
    # A row for each facet holds the areas of its triangles, and zeros for all others.
    weights = np.eye(facet_of_triangle.max() + 1)[facet_of_triangle.ravel()].T * triangle_areas
    weights = weights[weights.sum(axis=1) > 1e-9]
    if len(weights) > MAX_FACETS:
        raise ValueError(f"the mesh has {len(weights)} faces; decimate it to {MAX_FACETS} or fewer")

    areas = weights.sum(axis=1, keepdims=True)
    centres = weights @ corner_sums / 3 / areas - centre_of_mass
    return _UnitSolid(unit(weights @ normals) * areas, centres, second_moment)
