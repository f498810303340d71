"""Many bodies packed into arrays, and their brightness at many states in one compiled call.

This is the measurement model of the filter banks, where a body is a hypothesis and its points are sigma points or
particles. The layouts of a state and of a packed facet are defined here, and `rigid_body` propagates the states.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

from skymodel.arrays import Array, kernel
from skymodel.earth.shadow import sunlit_share
from skymodel.quaternions import inverse, quaternion, rotated
from skymodel.targets.brdf.ashikhmin_shirley import ASHIKHMIN_SHIRLEY
from skymodel.targets.brdf.optics import FIRST_SHAPE_PARAMETER
from skymodel.targets.laws import brdf, surface_of
from skymodel.targets.model import TargetModel
from skymodel.triples import Triple, inner, normalised, plus, scaled, triple

# The layout of a body's state. A filter may append states of its own.
ATTITUDE = slice(0, 4)  # the quaternion, as in `skymodel.quaternions`
RATE = slice(4, 7)  # the angular velocity about the body's axes, in rad/s
ORBIT = slice(7, 13)  # the GCRS position in km, and velocity in km/s
STATE_SIZE = 13
# Kernels address the vectors of a state by their first index.
RATE_START = RATE.start
POSITION_START = ORBIT.start
VELOCITY_START = ORBIT.start + 3

# The columns of a packed facet. A vector is in the body frame, and takes three columns from the one named.
NORMAL = 0
AREA = 3  # m^2
CENTRE = 4  # m, from the centre of mass
GRAIN = 7  # the axis of an anisotropic law, which is also the hinge if there is one
HINGED = 10  # 1 if the facet turns to face the Sun, else 0
DIFFUSE = 11  # the diffuse reflectance at normal incidence
SPECULAR = 12  # the specular reflectance at normal incidence
SURFACE = 13  # the six numbers of a `Surface`

# As a `stretch` argument, this leaves every body at its model's size.
UNSTRETCHED = np.empty((0, 0, 3))

_GLOSS_EXPONENT = 12.0  # a broad lobe, which falls to half at a tilt of about 19 degrees
_MASS_KG_PER_M2 = 25.0  # of whole surface, where a model states no mass: usual for satellites and upper stages


@dataclass(frozen=True)
class Bodies:
    """Target models packed for the compiled kernels, one to a row. They must have equally many facets.

    Attributes:
        facets: Shape (bodies, facets, columns), with the columns named in this module.
        spreads_m2: The second moment of each body's mass, the mean of r r', in its own frame. Shape (bodies, 3, 3).
        masses_kg: Shape (bodies,).
    """

    facets: Array
    spreads_m2: Array
    masses_kg: Array

    @classmethod
    def of(cls, models: Sequence[TargetModel]) -> "Bodies":
        """Pack `models`, in their order."""
        facets, second_moments, masses = zip(*map(_packed, models), strict=True)
        return cls(np.array(facets), np.array(second_moments), np.array(masses))

    def __getitem__(self, chosen: Array | list[int]) -> "Bodies":
        return Bodies(self.facets[chosen], self.spreads_m2[chosen], self.masses_kg[chosen])

    @cached_property
    def glossy(self) -> "Bodies":
        """The same bodies with nothing but a broad specular lobe, as strong head-on as each facet's albedo."""
        facets = self.facets.copy()
        # There is no diffuse albedo, and the lobe has full weight. Its reflectance is filled in next.
        facets[..., SURFACE:] = ASHIKHMIN_SHIRLEY, 0, 1, 0, _GLOSS_EXPONENT, _GLOSS_EXPONENT
        facets[..., SURFACE + FIRST_SHAPE_PARAMETER] = self.facets[..., DIFFUSE]
        return replace(self, facets=facets)

    def fluxes(self, states: Array, site_km: Array, sun_km: Array, stretch: Array = UNSTRETCHED) -> Array:
        """The flux at a site from each body in each of its states, at one instant.

        Args:
            states: Shape (bodies, points, `STATE_SIZE` or more).
            site_km: The site's GCRS position, shape (3,).
            sun_km: The Sun's GCRS position, shape (3,).
            stretch: Factors that scale each point's body along its axes, shape (bodies, points, 3).

        Returns:
            Fractions of the Sun's flux, shape (bodies, points).
        """
        return _fluxes(states, self.facets, stretch, site_km, sun_km)


@lru_cache(maxsize=4096)
def _packed(model: TargetModel) -> tuple[Array, Array, float]:
    """One model's facets, second moment and mass, as `Bodies` holds them."""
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
    second_moment_m2 = model.shape.second_moment_m2 if model.shape else np.eye(3)
    mass_kg = model.mass_kg or _MASS_KG_PER_M2 * float(facets[:, AREA].sum())
    return facets, second_moment_m2, mass_kg


@kernel
def stretch_facets(facets: Array, stretch: Triple, out: Array) -> None:
    """Scale one body along its axes. Hinged facets, which are wings, keep their size.

    Args:
        facets: The body's packed facets, shape (facets, columns).
        stretch: The factors along x, y and z.
        out: A copy of `facets`, whose normals, areas, centres and grains are overwritten.
    """
    x, y, z = stretch
    for index in range(len(facets)):
        if facets[index, HINGED]:
            continue
        # Each component of an area vector scales with the two other axes.
        area_vector = (
            facets[index, NORMAL] * y * z,
            facets[index, NORMAL + 1] * x * z,
            facets[index, NORMAL + 2] * x * y,
        )
        area_ratio = math.sqrt(inner(area_vector, area_vector))
        grain = normalised((facets[index, GRAIN] * x, facets[index, GRAIN + 1] * y, facets[index, GRAIN + 2] * z))
        out[index, AREA] = facets[index, AREA] * area_ratio
        for axis in range(3):
            out[index, NORMAL + axis] = area_vector[axis] / area_ratio
            out[index, CENTRE + axis] = facets[index, CENTRE + axis] * stretch[axis]
            out[index, GRAIN + axis] = grain[axis]


@kernel
def facet_normal(facets: Array, index: int, to_sun: Triple) -> Triple:
    """A facet's normal in the body frame, once a hinged one has turned toward the Sun.

    Args:
        facets: One body's packed facets, shape (facets, columns).
        index: The facet's row.
        to_sun: The unit vector toward the Sun, in the body frame.
    """
    normal = (facets[index, NORMAL], facets[index, NORMAL + 1], facets[index, NORMAL + 2])
    if not facets[index, HINGED]:
        return normal
    hinge = (facets[index, GRAIN], facets[index, GRAIN + 1], facets[index, GRAIN + 2])
    across_hinge = plus(to_sun, -inner(to_sun, hinge), hinge)
    # A trace of the normal at rest decides the matter when the Sun lies along the hinge.
    return normalised(plus(across_hinge, 1e-12, normal))


@kernel
def _fluxes(states: Array, facets: Array, stretch: Array, site_km: Array, sun_km: Array) -> Array:
    """Sum BRDF x area x cos(incidence) x cos(emission) / range^2 over the facets that are both lit and seen."""
    fluxes = np.zeros(states.shape[:2])
    for body in range(states.shape[0]):
        stretched = facets[body].copy()
        for point in range(states.shape[1]):
            if len(stretch):
                stretch_facets(facets[body], triple(stretch[body, point], 0), stretched)

            position_km = triple(states[body, point], POSITION_START)
            body_from_gcrs = inverse(quaternion(states[body, point]))
            to_site_gcrs_km = plus(triple(site_km, 0), -1.0, position_km)
            to_sun_gcrs_km = plus(triple(sun_km, 0), -1.0, position_km)
            to_sun = rotated(body_from_gcrs, normalised(to_sun_gcrs_km))
            to_site = rotated(body_from_gcrs, normalised(to_site_gcrs_km))
            cos_phase = inner(to_sun, to_site)

            intensity_m2_sr = 0.0
            for index in range(len(stretched)):
                normal = facet_normal(stretched, index, to_sun)
                cos_incidence = inner(normal, to_sun)
                cos_emission = inner(normal, to_site)
                if cos_incidence > 0 and cos_emission > 0:
                    # The half vector's part in the facet's plane gives its azimuth from the grain.
                    in_plane = plus(plus(to_sun, 1.0, to_site), -cos_incidence - cos_emission, normal)
                    along_grain = inner(in_plane, triple(stretched[index], GRAIN))
                    cos2_azimuth = along_grain**2 / max(inner(in_plane, in_plane), 1e-18)
                    surface = surface_of(stretched[index], SURFACE)
                    brdf_per_sr = brdf(surface, cos_incidence, cos_emission, cos_phase, cos2_azimuth)
                    intensity_m2_sr += brdf_per_sr * stretched[index, AREA] * cos_incidence * cos_emission

            to_site_gcrs_m = scaled(1000.0, to_site_gcrs_km)
            range2_m2 = inner(to_site_gcrs_m, to_site_gcrs_m)
            fluxes[body, point] = intensity_m2_sr * sunlit_share(position_km, triple(sun_km, 0)) / range2_m2
    return fluxes


def symmetries(model: TargetModel) -> Array:
    """The rotations after which the body of `model` looks and moves just as it did, so that no light curve tells.

    Returns:
        Those of the 24 rotations of a cube that qualify, with the identity among them. Shape (n, 3, 3).
    """
    facets, second_moment_m2, _ = _packed(model)
    normals = facets[:, NORMAL:AREA]
    scalar_columns = np.delete(facets, np.r_[NORMAL:AREA, CENTRE:HINGED], axis=1)
    is_same_kind = np.isclose(scalar_columns[:, None], scalar_columns[None]).all(axis=-1)

    def is_symmetry(rotation: Array) -> bool:
        is_parallel = normals @ rotation.T @ normals.T > 1 - 1e-9
        maps_facets_onto_their_like = (is_parallel & is_same_kind).any(axis=1).all()
        if not maps_facets_onto_their_like:
            return False
        return np.allclose(rotation @ second_moment_m2 @ rotation.T, second_moment_m2)

    return np.array([rotation for rotation in Rotation.create_group("O").as_matrix() if is_symmetry(rotation)])
