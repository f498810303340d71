"""Polygons to draw a model with. Facets give only normals and areas, which fix a convex body (Minkowski 1897)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import ConvexHull, HalfspaceIntersection

from skymodel.arrays import Array, length, unit
from skymodel.targets.model import TargetModel

_CAP_SHARE = 0.01


@dataclass(frozen=True)
class Polygon:
    """Corners run anticlockwise as seen from outside. A wing is drawn at rest, and turns about its `hinge`."""

    corners_m: list[list[float]]
    albedo: float
    hinge: tuple[float, float, float] | None = None


def outline(model: TargetModel) -> list[Polygon]:
    fixed = [facet for facet in model.facets if not facet.hinge]
    polygons = []
    reach_m = 0.0
    if fixed:
        normals, faces = np.unique(np.round([facet.normal for facet in fixed], 6), axis=0, return_inverse=True)
        areas_m2 = np.bincount(faces.ravel(), [facet.area_m2 for facet in fixed])
        albedos = np.bincount(faces.ravel(), [facet.area_m2 * facet.material.albedo for facet in fixed]) / areas_m2
        found = _convex_body(normals, areas_m2)
        polygons = [Polygon(corners.tolist(), float(albedos[n]) if n < len(albedos) else 0.05) for n, corners in found]
        if model.shape and model.shape.kind == "plate" and not model.listed_facets:
            # Two faces say nothing of its sides.
            stretch = np.r_[model.shape.size_m / np.sqrt(np.prod(model.shape.size_m)), 1.0]
            polygons = [replace(own, corners_m=(own.corners_m * stretch).tolist()) for own in polygons]
        reach_m = max(float(np.abs(corners).max()) for _, corners in found)
    for facet in (facet for facet in model.facets if facet.hinge):
        along = np.array(facet.hinge)
        width_m = np.sqrt(facet.area_m2 / 6)
        across = np.cross(facet.normal, along)
        steps = np.array([[0, -0.5], [3, -0.5], [3, 0.5], [0, 0.5]]) * width_m + [reach_m, 0]
        for side in (1, -1):
            polygons.append(Polygon((side * steps @ [along, across]).tolist(), facet.material.albedo, facet.hinge))
    return polygons


def _convex_body(normals: Array, areas_m2: Array) -> list[tuple[int, Array]]:
    """Each face's number and corners. Faces beyond those given close a body that they leave open, as a plate is."""
    gap_m2 = -areas_m2 @ normals
    least_m2 = _CAP_SHARE * areas_m2.max()
    if length(gap_m2) > least_m2:
        normals = np.vstack([normals, unit(gap_m2)])
        areas_m2 = np.r_[areas_m2, length(gap_m2)]
    spreads, directions = np.linalg.eigh(normals.T * areas_m2 @ normals)
    caps = directions.T[spreads < least_m2]
    normals = np.vstack([normals, caps, -caps])
    areas_m2 = np.r_[areas_m2, [least_m2] * 2 * len(caps)]

    def built(heights: Array) -> tuple[ConvexHull, Array, Array]:
        hull = ConvexHull(
            HalfspaceIntersection(np.c_[normals, -heights], np.zeros(3)).intersections, qhull_options="QJ"
        )
        a, b, c = hull.points[hull.simplices].swapaxes(0, 1)
        faces = (((a + b + c) / 3) @ normals.T - heights).argmax(axis=1)
        return hull, faces, np.bincount(faces, length(np.cross(b - a, c - a)) / 2, len(normals))

    def cost(log_heights: Array) -> tuple[float, Array]:
        heights = np.exp(log_heights)
        hull, _, areas = built(heights)
        slopes = areas_m2 / (areas_m2 @ heights) - areas / (3 * hull.volume)
        return float(np.log(areas_m2 @ heights) - np.log(hull.volume) / 3), heights * slopes

    best = minimize(cost, np.zeros(len(normals)), jac=True, bounds=[(-4, 4)] * len(normals), options={"maxiter": 100})
    hull, faces, areas = built(np.exp(best.x))
    points_m = (hull.points - hull.points.mean(axis=0)) * np.sqrt(areas_m2.sum() / areas.sum())
    found = []
    for face in np.flatnonzero(areas > 1e-6 * areas.max()).tolist():
        corners_m = np.unique(points_m[hull.simplices[faces == face].ravel()].round(4), axis=0)
        offsets = corners_m - corners_m.mean(axis=0)
        angles = np.arctan2(offsets @ np.cross(normals[face], offsets[0]), offsets @ offsets[0])
        found.append((face, corners_m[np.argsort(angles)]))
    return found
