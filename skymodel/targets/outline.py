"""Polygons to draw a model with.

Facets give only normals and areas, but those fix a convex body up to a translation (Minkowski 1897). The body is
found by minimising a function of its faces' distances from the origin.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import ConvexHull, HalfspaceIntersection

from skymodel.arrays import Array, length, unit
from skymodel.targets.facet import Facet
from skymodel.targets.model import TargetModel

# A face that is added to close a flat body has this fraction of the largest facet's area, so the body looks thin.
_CAP_AREA_FRACTION = 0.01
_CAP_ALBEDO = 0.05  # added faces are drawn dark
_MAX_LOG_DISTANCE = 4  # bounds the search, so that the body neither collapses nor grows without limit
# A hinged facet is drawn as two wings. These are one wing's corners, along and across the hinge, in wing widths.
_WING_CORNERS = np.array([[0, -0.5], [3, -0.5], [3, 0.5], [0, 0.5]])
_WING_PAIR_AREA = 6  # in square widths


@dataclass(frozen=True)
class Polygon:
    """One face of a drawing.

    Attributes:
        corners_m: In the body frame, anticlockwise as seen from outside.
        albedo: How light to draw it.
        hinge: For a wing, the axis about which it turns. The corners are those at rest.
    """

    corners_m: list[list[float]]
    albedo: float
    hinge: tuple[float, float, float] | None = None


def outline(model: TargetModel) -> list[Polygon]:
    """The faces of a convex body that has the fixed facets of `model`, followed by wings for its hinged ones."""
    fixed = [facet for facet in model.facets if not facet.hinge]
    polygons = _body_polygons(fixed) if fixed else []
    wing_root_m = max((float(np.abs(polygon.corners_m).max()) for polygon in polygons), default=0.0)

    if model.shape and model.shape.kind == "plate" and not model.listed_facets:
        # A plate's two facets say nothing of its sides, so the body is stretched to them at constant area.
        stretch = np.r_[model.shape.size_m / np.sqrt(np.prod(model.shape.size_m)), 1.0]
        polygons = [replace(polygon, corners_m=(polygon.corners_m * stretch).tolist()) for polygon in polygons]

    for facet in model.facets:
        if facet.hinge:
            polygons += _wing_polygons(facet, wing_root_m)
    return polygons


def _body_polygons(facets: list[Facet]) -> list[Polygon]:
    # Facets with the same normal make one face, of their mean albedo.
    normals, face_of_facet = np.unique(np.round([facet.normal for facet in facets], 6), axis=0, return_inverse=True)
    areas_m2 = np.bincount(face_of_facet.ravel(), [facet.area_m2 for facet in facets])
    albedos = np.bincount(face_of_facet.ravel(), [facet.area_m2 * facet.material.albedo for facet in facets]) / areas_m2

    polygons = []
    for face, corners_m in _convex_body(*_closed(normals, areas_m2)):
        albedo = float(albedos[face]) if face < len(albedos) else _CAP_ALBEDO
        polygons.append(Polygon(corners_m.tolist(), albedo))
    return polygons


def _wing_polygons(facet: Facet, root_m: float) -> list[Polygon]:
    along = np.array(facet.hinge)
    across = np.cross(facet.normal, along)
    width_m = np.sqrt(facet.area_m2 / _WING_PAIR_AREA)
    corners_m = _WING_CORNERS * width_m + [root_m, 0]
    return [
        Polygon((side * corners_m @ [along, across]).tolist(), facet.material.albedo, facet.hinge) for side in (1, -1)
    ]


def _closed(normals: Array, areas_m2: Array) -> tuple[Array, Array]:
    """The same faces, followed by any that are needed to close a body that they leave open, as a plate is."""
    cap_area_m2 = _CAP_AREA_FRACTION * areas_m2.max()

    # The area vectors of a closed body sum to zero.
    gap_m2 = -areas_m2 @ normals
    if length(gap_m2) > cap_area_m2:
        normals = np.vstack([normals, unit(gap_m2)])
        areas_m2 = np.r_[areas_m2, length(gap_m2)]

    # Its normals also span all three dimensions. A direction that they lack gets a cap at each end.
    eigenvalues_m2, directions = np.linalg.eigh(normals.T * areas_m2 @ normals)
    caps = directions.T[eigenvalues_m2 < cap_area_m2]
    return np.vstack([normals, caps, -caps]), np.r_[areas_m2, [cap_area_m2] * 2 * len(caps)]


def _convex_body(normals: Array, areas_m2: Array) -> list[tuple[int, Array]]:
    """Solve Minkowski's problem, and give the index and the corners (m) of each face that has any area."""

    def cost_and_gradient(log_distances: Array) -> tuple[float, Array]:
        """log(sum(A h) / V^(1/3)), which is least when the faces at distances h have areas in proportion to A."""
        distances = np.exp(log_distances)
        hull, _, face_areas = _polytope(normals, distances)
        cost = float(np.log(areas_m2 @ distances) - np.log(hull.volume) / 3)
        # The derivative of the volume by a face's distance is that face's area.
        gradient = areas_m2 / (areas_m2 @ distances) - face_areas / (3 * hull.volume)
        return cost, distances * gradient

    bounds = [(-_MAX_LOG_DISTANCE, _MAX_LOG_DISTANCE)] * len(normals)
    solution = minimize(cost_and_gradient, np.zeros(len(normals)), jac=True, bounds=bounds, options={"maxiter": 100})
    hull, face_of_triangle, face_areas = _polytope(normals, np.exp(solution.x))
    points_m = (hull.points - hull.points.mean(axis=0)) * np.sqrt(areas_m2.sum() / face_areas.sum())

    faces = []
    for face in np.flatnonzero(face_areas > 1e-6 * face_areas.max()).tolist():
        corners_m = np.unique(points_m[hull.simplices[face_of_triangle == face].ravel()].round(4), axis=0)
        offsets_m = corners_m - corners_m.mean(axis=0)
        angles_rad = np.arctan2(offsets_m @ np.cross(normals[face], offsets_m[0]), offsets_m @ offsets_m[0])
        faces.append((face, corners_m[np.argsort(angles_rad)]))
    return faces


def _polytope(normals: Array, distances: Array) -> tuple[ConvexHull, Array, Array]:
    """The body within these planes: its triangulated hull, the face of each triangle, and each face's area."""
    vertices = HalfspaceIntersection(np.c_[normals, -distances], np.zeros(3)).intersections
    hull = ConvexHull(vertices, qhull_options="QJ")  # joggled, since many of the vertices are coplanar
    a, b, c = hull.points[hull.simplices].swapaxes(0, 1)
    face_of_triangle = (((a + b + c) / 3) @ normals.T - distances).argmax(axis=1)
    triangle_areas = length(np.cross(b - a, c - a)) / 2
    return hull, face_of_triangle, np.bincount(face_of_triangle, triangle_areas, len(normals))
