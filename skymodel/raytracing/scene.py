"""The brightness of a non-convex spacecraft, with the shadows that its parts cast on each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import trimesh

from skymodel.arrays import Array, dot, unit

# Without Embree, trimesh traces rays a hundred times more slowly, so the shadows are made coarser.
_SAMPLES = 2000 if trimesh.ray.has_embree else 200
_RAY_START = 1e-4  # of the spacecraft's size: a ray must not hit the surface that it leaves
_TIMES_PER_BATCH = 128


@dataclass(frozen=True)
class Finish:
    """A surface that scatters like Lambert's under a glossy coat with the GGX distribution (Walter et al. 2007).

    Attributes:
        albedo: The share of the light that is scattered diffusely.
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
    """A closed mesh in metres, in the body frame. One that `follows_sun` turns about y to bring its +x to the Sun."""

    mesh: trimesh.Trimesh
    finish: Finish
    follows_sun: bool = False


class Spacecraft:
    """Sums the light of points spread evenly over the surface, each tested for shadow toward the Sun and the site."""

    def __init__(self, parts: Sequence[Part], rng: np.random.Generator) -> None:
        # Small parts get more than their share of the points, since they may be all that is lit.
        shares = np.sqrt([part.mesh.area for part in parts])
        counts = np.ceil(_SAMPLES * shares / shares.sum()).astype(int)
        samples = [_surface_samples(part, count, rng) for part, count in zip(parts, counts, strict=True)]
        self._points_m, self._normals, self._areas_m2 = (np.concatenate(rows) for rows in zip(*samples, strict=True))
        finishes = [(part.finish.albedo, part.finish.reflectance, part.finish.roughness) for part in parts]
        self._finishes = np.repeat(finishes, counts, axis=0)
        self._follows_sun = np.repeat([part.follows_sun for part in parts], counts)
        self._obstacles = {
            follows_sun: trimesh.util.concatenate(meshes)
            for follows_sun in (False, True)
            if (meshes := [part.mesh for part in parts if part.follows_sun == follows_sun])
        }
        self._ray_start_m = _RAY_START * float(np.ptp(self._points_m, axis=0).max())

    def intensities_m2_sr(self, sun_body: Array, site_body: Array) -> Array:
        """The sum of BRDF x area x cos(incidence) x cos(emission) over all that is both lit and seen.

        Args:
            sun_body, site_body: Unit vectors from the spacecraft, in its body frame, shape (n, 3).
        """
        batches = range(_TIMES_PER_BATCH, len(sun_body), _TIMES_PER_BATCH)
        pairs = zip(np.split(sun_body, batches), np.split(site_body, batches), strict=True)
        return np.concatenate([self._trace(suns, sites) for suns, sites in pairs])

    def _trace(self, sun_body: Array, site_body: Array) -> Array:
        drive_rad = np.arctan2(-sun_body[:, 2], sun_body[:, 0])
        turns_rad = drive_rad[:, None] * self._follows_sun
        normals = _about_y(self._normals, turns_rad)
        is_facing = (dot(normals, sun_body[:, None]) > 0) & (dot(normals, site_body[:, None]) > 0)
        times, samples = np.nonzero(is_facing)
        normals = normals[times, samples]
        origins_m = _about_y(self._points_m[samples], turns_rad[times, samples]) + self._ray_start_m * normals
        is_clear = np.ones(len(times), bool)
        for directions in (sun_body, site_body):
            for follows_sun, obstacle in self._obstacles.items():
                # The rays are turned into the obstacle's own frame, so that its mesh never has to be rebuilt.
                rays = np.flatnonzero(is_clear)
                back_rad = -drive_rad[times[rays]] * follows_sun
                if len(rays):
                    is_clear[rays] = ~obstacle.ray.intersects_any(
                        _about_y(origins_m[rays], back_rad), _about_y(directions[times[rays]], back_rad)
                    )
        radiances = _reflected(normals, sun_body[times], site_body[times], self._finishes[samples])
        return np.bincount(times, is_clear * self._areas_m2[samples] * radiances, len(sun_body))


def _surface_samples(part: Part, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Points, their normals and their areas. Faces are drawn at even steps of area, so that none is favoured."""
    mesh = part.mesh
    steps_m2 = (np.arange(count) + 0.5) * mesh.area / count
    faces = np.searchsorted(np.cumsum(mesh.area_faces), steps_m2)
    points_m = np.einsum("nc,nck->nk", rng.dirichlet(np.ones(3), count), mesh.triangles[faces])
    normals = unit(mesh.face_normals[faces] + rng.normal(0, part.finish.crinkle_rad, (count, 3)))
    return points_m, normals, np.full(count, mesh.area / count)


def _about_y(vectors: Array, angles_rad: Array) -> Array:
    cosines = np.cos(angles_rad)
    sines = np.sin(angles_rad)
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.stack(np.broadcast_arrays(cosines * x + sines * z, y, cosines * z - sines * x), axis=-1)


def _reflected(normals: Array, to_sun: Array, to_site: Array, finishes: Array) -> Array:
    """BRDF x cos(incidence) x cos(emission), with Smith's masking and Schlick's Fresnel term."""
    albedo, reflectance, roughness = finishes.T
    halfway = unit(to_sun + to_site)
    cos_incidence = dot(normals, to_sun)
    cos_emission = dot(normals, to_site)
    width2 = roughness**2
    distribution = width2 / (np.pi * (dot(normals, halfway) ** 2 * (width2 - 1) + 1) ** 2)
    fresnel = reflectance + (1 - reflectance) * (1 - dot(halfway, to_sun)) ** 5
    unmasked = np.prod(
        [
            2 * cosine / (cosine + np.sqrt(width2 + (1 - width2) * cosine**2))
            for cosine in (cos_incidence, cos_emission)
        ],
        axis=0,
    )
    return np.asarray(albedo / np.pi * cos_incidence * cos_emission + distribution * fresnel * unmasked / 4)
