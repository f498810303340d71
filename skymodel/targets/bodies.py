"""Many bodies packed into arrays, and their brightness at many states in one compiled call.

A body's state is its quaternion, its rate about its own axes (rad/s), and its GCRS position (km) and velocity (km/s).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

from skymodel.arrays import Array, kernel
from skymodel.earth.shadow import sunlit_share
from skymodel.quaternions import inverse, quaternion, turned
from skymodel.targets.laws import ASHIKHMIN_SHIRLEY, brdf, surface_of
from skymodel.targets.model import TargetModel
from skymodel.triples import Triple, inner, normalised, plus, times, triple

ATTITUDE = slice(0, 4)
RATE = slice(4, 7)
ORBIT = slice(7, 13)
STATE_SIZE = 13
# Columns of a facet's row.
NORMAL = 0
AREA = 3
CENTRE = 4
GRAIN = 7
HINGED = 10
DIFFUSE = 11
MIRRORED = 12
SURFACE = 13
UNSTRETCHED = np.empty((0, 0, 3))
_SHEEN_EXPONENT = 12.0
_MASS_KG_PER_M2 = 25.0  # of whole surface, where a model states no mass: usual for satellites and upper stages


@dataclass(frozen=True)
class Bodies:
    """One row for each body. They must have equally many facets."""

    facets: Array
    spreads_m2: Array
    masses_kg: Array

    @classmethod
    def of(cls, models: Sequence[TargetModel]) -> "Bodies":
        return cls(*(np.array(part) for part in zip(*map(_packed, models), strict=True)))

    def __getitem__(self, chosen: Array | list[int]) -> "Bodies":
        return Bodies(self.facets[chosen], self.spreads_m2[chosen], self.masses_kg[chosen])

    @cached_property
    def glossy(self) -> "Bodies":
        """The same bodies with nothing but a broad sheen, as strong head-on as each facet's albedo."""
        facets = self.facets.copy()
        facets[..., SURFACE:] = ASHIKHMIN_SHIRLEY, 0, 1, 0, _SHEEN_EXPONENT, _SHEEN_EXPONENT
        facets[..., SURFACE + 3] = self.facets[..., DIFFUSE]
        return replace(self, facets=facets)

    def fluxes(self, states: Array, site_km: Array, sun_km: Array, stretch: Array = UNSTRETCHED) -> Array:
        """Fractions of the Sun's flux, for states of shape (bodies, points, 13 or more).

        `stretch`, of shape (bodies, points, 3), scales each point's body along its axes.
        """
        return _fluxes(states, self.facets, stretch, site_km, sun_km)


@lru_cache(maxsize=4096)
def _packed(model: TargetModel) -> tuple[Array, Array, float]:
    rows = [
        [
            *facet.normal,
            facet.area_m2,
            *(facet.centre_m or (0, 0, 0)),
            *facet.grain,
            facet.hinge is not None,
            *facet.material.diffuse_and_mirrored,
            *facet.material.surface,
        ]
        for facet in model.facets
    ]
    facets = np.array(rows, float)
    spread_m2 = model.shape.spread_m2 if model.shape else np.eye(3)
    return facets, spread_m2, model.mass_kg or _MASS_KG_PER_M2 * float(facets[:, AREA].sum())


@kernel
def stretch_facets(facets: Array, stretch: Triple, out: Array) -> None:
    """`out` must hold a copy of `facets`. Wings keep their size."""
    x, y, z = stretch
    for index in range(len(facets)):
        if not facets[index, HINGED]:
            area = (facets[index, 0] * y * z, facets[index, 1] * x * z, facets[index, 2] * x * y)
            growth = math.sqrt(inner(area, area))
            grain = normalised((facets[index, GRAIN] * x, facets[index, GRAIN + 1] * y, facets[index, GRAIN + 2] * z))
            out[index, AREA] = facets[index, AREA] * growth
            for axis in range(3):
                out[index, NORMAL + axis] = area[axis] / growth
                out[index, CENTRE + axis] = facets[index, CENTRE + axis] * stretch[axis]
                out[index, GRAIN + axis] = grain[axis]


@kernel
def facing(facets: Array, index: int, to_sun: Triple) -> Triple:
    """The facet's normal, once a hinged one has turned toward the Sun."""
    normal = (facets[index, 0], facets[index, 1], facets[index, 2])
    if not facets[index, HINGED]:
        return normal
    hinge = (facets[index, GRAIN], facets[index, GRAIN + 1], facets[index, GRAIN + 2])
    return normalised(plus(plus(to_sun, -inner(to_sun, hinge), hinge), 1e-12, normal))


@kernel
def _fluxes(states: Array, facets: Array, stretch: Array, site_km: Array, sun_km: Array) -> Array:
    fluxes = np.zeros(states.shape[:2])
    for body in range(states.shape[0]):
        own = facets[body].copy()
        for point in range(states.shape[1]):
            if len(stretch):
                stretch_facets(facets[body], triple(stretch[body, point], 0), own)
            position_km = triple(states[body, point], 7)
            to_body = inverse(quaternion(states[body, point]))
            sight_km = plus(triple(site_km, 0), -1.0, position_km)
            to_sun = turned(to_body, normalised(plus(triple(sun_km, 0), -1.0, position_km)))
            to_site = turned(to_body, normalised(sight_km))
            cos_phase = inner(to_sun, to_site)
            total_m2 = 0.0
            for index in range(len(own)):
                normal = facing(own, index, to_sun)
                cos_incidence = inner(normal, to_sun)
                cos_emission = inner(normal, to_site)
                if cos_incidence > 0 and cos_emission > 0:
                    sideways = plus(plus(to_sun, 1.0, to_site), -cos_incidence - cos_emission, normal)
                    along2 = inner(sideways, triple(own[index], GRAIN)) ** 2 / max(inner(sideways, sideways), 1e-18)
                    value = brdf(surface_of(own[index], SURFACE), cos_incidence, cos_emission, cos_phase, along2)
                    total_m2 += value * own[index, AREA] * cos_incidence * cos_emission
            sight_m = times(1000.0, sight_km)
            fluxes[body, point] = total_m2 * sunlit_share(position_km, triple(sun_km, 0)) / inner(sight_m, sight_m)
    return fluxes


def symmetries(model: TargetModel) -> Array:
    """The quarter and half turns, as matrices, after which the body looks and moves just as it did."""
    facets, spread_m2, _ = _packed(model)
    alike = np.delete(facets, np.r_[NORMAL:AREA, CENTRE:HINGED], axis=1)
    is_same_kind = np.isclose(alike[:, None], alike[None]).all(axis=-1)

    def is_symmetry(turn: Array) -> bool:
        lands_on = facets[:, :AREA] @ turn.T @ facets[:, :AREA].T > 1 - 1e-9
        return bool((lands_on & is_same_kind).any(axis=1).all() and np.allclose(turn @ spread_m2 @ turn.T, spread_m2))

    return np.array([turn for turn in Rotation.create_group("O").as_matrix() if is_symmetry(turn)])
