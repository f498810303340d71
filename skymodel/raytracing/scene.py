"""The brightness of a non-convex spacecraft, with the shadows that its parts cast on each other.

It is a Monte Carlo integral over the surface, with one bounce: light that one part reflects onto another is ignored.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import trimesh

from skymodel.arrays import Array, dot, unit

# Without Embree, trimesh traces rays a hundred times more slowly, so the shadows are made coarser.
_SAMPLES = 2000 if trimesh.ray.has_embree else 200
_RAY_OFFSET_FRACTION = 1e-4  # of the spacecraft's size: a ray must not hit the surface that it leaves
_TIMES_PER_BATCH = 128  # bounds the memory of the arrays over times and samples


@dataclass(frozen=True)
class Finish:
    """A surface that scatters like Lambert's under a glossy coat with the GGX distribution (Walter et al. 2007).

    Attributes:
        albedo: The fraction of the light that is scattered diffusely.
        reflectance: The coat's Fresnel reflectance at normal incidence.
        roughness: The GGX width, about the rms slope of the microfacets.
        crinkle_rad: The standard deviation of the local normal, as on a thermal blanket.
    """

    albedo: float
    reflectance: float = 0.04
    roughness: float = 0.2
    crinkle_rad: float = 0.0


@dataclass(frozen=True)
class Part:
    """One piece of a spacecraft.

    Attributes:
        mesh: A closed mesh in metres, in the body frame.
        finish: The reflectance of its whole surface.
        follows_sun: Whether it turns about y to bring its +x to the Sun, as a solar array does.
    """

    mesh: trimesh.Trimesh
    finish: Finish
    follows_sun: bool = False


class Spacecraft:
    """A body whose light is summed over points on its surface, each tested for shadow toward the Sun and the site.

    Args:
        parts: Its pieces, which may overlap.
        rng: Draws the points and their crinkled normals, once, so that a light curve has no sampling noise in time.
    """

    def __init__(self, parts: Sequence[Part], rng: np.random.Generator) -> None:
        # Small parts get more points than their area would give them, since they may be all that is lit.
        weights = np.sqrt([part.mesh.area for part in parts])
        counts = np.ceil(_SAMPLES * weights / weights.sum()).astype(int)
        samples = [_surface_samples(part, count, rng) for part, count in zip(parts, counts, strict=True)]
        points_m, normals, areas_m2 = zip(*samples, strict=True)
        self._points_m = np.concatenate(points_m)
        self._normals = np.concatenate(normals)
        self._areas_m2 = np.concatenate(areas_m2)
        finishes = [(part.finish.albedo, part.finish.reflectance, part.finish.roughness) for part in parts]
        self._finishes = np.repeat(finishes, counts, axis=0)
        self._follows_sun = np.repeat([part.follows_sun for part in parts], counts)

        # The fixed parts make one obstacle, and those that follow the Sun another.
        self._obstacles = {}
        for follows_sun in (False, True):
            meshes = [part.mesh for part in parts if part.follows_sun == follows_sun]
            if meshes:
                self._obstacles[follows_sun] = trimesh.util.concatenate(meshes)
        self._ray_offset_m = _RAY_OFFSET_FRACTION * float(np.ptp(self._points_m, axis=0).max())

    def intensities_m2_sr(self, sun_body: Array, site_body: Array) -> Array:
        """The sum of BRDF x area x cos(incidence) x cos(emission) over all that is both lit and seen.

        Args:
            sun_body, site_body: Unit vectors from the spacecraft, in its body frame, shape (n, 3).
        """
        batches = range(_TIMES_PER_BATCH, len(sun_body), _TIMES_PER_BATCH)
        pairs = zip(np.split(sun_body, batches), np.split(site_body, batches), strict=True)
        return np.concatenate([self._trace(suns, sites) for suns, sites in pairs])

    def _trace(self, sun_body: Array, site_body: Array) -> Array:
        array_angle_rad = np.arctan2(-sun_body[:, 2], sun_body[:, 0])
        sample_angles_rad = array_angle_rad[:, None] * self._follows_sun
        normals = _rotated_about_y(self._normals, sample_angles_rad)

        # From here on, a row is one pair of a time and a sample that faces both the Sun and the site.
        is_facing = (dot(normals, sun_body[:, None]) > 0) & (dot(normals, site_body[:, None]) > 0)
        times, samples = np.nonzero(is_facing)
        normals = normals[times, samples]
        points_m = _rotated_about_y(self._points_m[samples], sample_angles_rad[times, samples])
        origins_m = points_m + self._ray_offset_m * normals

        is_clear = np.ones(len(times), bool)
        for directions in (sun_body, site_body):
            for follows_sun, obstacle in self._obstacles.items():
                # The rays are turned into the obstacle's own frame, so that its mesh never has to be rebuilt.
                rays = np.flatnonzero(is_clear)
                back_rad = -array_angle_rad[times[rays]] * follows_sun
                if len(rays):
                    is_clear[rays] = ~obstacle.ray.intersects_any(
                        _rotated_about_y(origins_m[rays], back_rad), _rotated_about_y(directions[times[rays]], back_rad)
                    )

        intensities_per_sr = _projected_brdf(normals, sun_body[times], site_body[times], self._finishes[samples])
        return np.bincount(times, is_clear * self._areas_m2[samples] * intensities_per_sr, len(sun_body))


def _surface_samples(part: Part, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Points, their normals and their areas. Faces are drawn at even steps of area, so that none is favoured."""
    mesh = part.mesh
    steps_m2 = (np.arange(count) + 0.5) * mesh.area / count
    faces = np.searchsorted(np.cumsum(mesh.area_faces), steps_m2)
    barycentric = rng.dirichlet(np.ones(3), count)  # uniform over a triangle
    points_m = np.einsum("nc,nck->nk", barycentric, mesh.triangles[faces])
    normals = unit(mesh.face_normals[faces] + rng.normal(0, part.finish.crinkle_rad, (count, 3)))
    return points_m, normals, np.full(count, mesh.area / count)


def _rotated_about_y(vectors: Array, angles_rad: Array) -> Array:
    cosines = np.cos(angles_rad)
    sines = np.sin(angles_rad)
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.stack(np.broadcast_arrays(cosines * x + sines * z, y, cosines * z - sines * x), axis=-1)


def _projected_brdf(normals: Array, to_sun: Array, to_site: Array, finishes: Array) -> Array:
    """BRDF x cos(incidence) x cos(emission), with the GGX distribution, Smith's masking and Schlick's Fresnel term."""
    albedo, reflectance, roughness = finishes.T
    half_vectors = unit(to_sun + to_site)
    cos_incidence = dot(normals, to_sun)
    cos_emission = dot(normals, to_site)
    width2 = roughness**2
    distribution = width2 / (np.pi * (dot(normals, half_vectors) ** 2 * (width2 - 1) + 1) ** 2)
    fresnel = reflectance + (1 - reflectance) * (1 - dot(half_vectors, to_sun)) ** 5
    unmasked = _smith_masking(cos_incidence, width2) * _smith_masking(cos_emission, width2)
    # The lobe is D F G / (4 cos(incidence) cos(emission)), so the projection cancels its cosines.
    return np.asarray(albedo / np.pi * cos_incidence * cos_emission + distribution * fresnel * unmasked / 4)


def _smith_masking(cosine: Array, width2: Array) -> Array:
    """The fraction of GGX microfacets that is in view from a direction at this cosine from the normal."""
    return np.asarray(2 * cosine / (cosine + np.sqrt(width2 + (1 - width2) * cosine**2)))
