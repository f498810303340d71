"""What the kernels of the reflectance laws are given, and the terms that several of them share."""

import math
from typing import NamedTuple

from skymodel.arrays import Array, kernel

# A material as compiled kernels take it: the law code, the diffuse albedo, the weight of the specular lobe, and up to
# three parameters of the lobe's shape. With a weight of zero, a law gives its diffuse part alone.
Surface = tuple[float, float, float, float, float, float]
SURFACE_SIZE = 6
LAW_CODE = 0
FIRST_SHAPE_PARAMETER = 3

LAMBERTIAN = 0  # the code of the law that has no lobe

_NEGLIGIBLE_E_FOLDS = 40.0  # exp(-40) is 4e-18, below the rounding error of a lobe's peak


class Angles(NamedTuple):
    """The geometry of one reflection. The half vector bisects the directions to the Sun and to the observer.

    Attributes:
        cos_incidence: Between the normal and the Sun. It is positive.
        cos_emission: Between the normal and the observer. It is positive.
        cos_phase: Between the Sun and the observer.
        cos_half: Between the half vector and either of those, so the cosine of half the phase angle.
        cos_tilt: Between the half vector and the normal: the tilt of a microfacet that mirrors the Sun to the observer.
        cos2_azimuth: The squared cosine of the half vector's azimuth from the facet's grain, for anisotropic laws.
    """

    cos_incidence: float
    cos_emission: float
    cos_phase: float
    cos_half: float
    cos_tilt: float
    cos2_azimuth: float


@kernel
def surface_of(row: Array, first: int) -> Surface:
    """The surface that is packed into the one-dimensional `row` from index `first` on."""
    return row[first], row[first + 1], row[first + 2], row[first + 3], row[first + 4], row[first + 5]


@kernel
def cosine_power(cosine: float, exponent: float) -> float:
    """`cosine ** exponent`, or zero if the cosine is not positive.

    Far from a sharp lobe, which is nearly always, the power is negligible and is not computed.
    """
    if cosine <= 0 or exponent * (1 - cosine) > _NEGLIGIBLE_E_FOLDS:
        return 0.0
    return math.exp(exponent * math.log(cosine))


@kernel
def schlick_reflectance(normal_reflectance: float, cosine: float) -> float:
    """Schlick's approximation to the Fresnel reflectance.

    Args:
        normal_reflectance: The reflectance at normal incidence.
        cosine: The cosine of the angle of incidence on the microfacet.
    """
    return normal_reflectance + (1 - normal_reflectance) * (1 - cosine) ** 5


@kernel
def fresnel_reflectance(refractive_index: float, cosine: float) -> float:
    """The Fresnel reflectance of a dielectric for unpolarised light (Eq 6.8).

    Args:
        refractive_index: The material's real index, above 1.
        cosine: The cosine of the angle of incidence on the microfacet.
    """
    g = math.sqrt(refractive_index**2 + cosine**2 - 1)
    polarisation_ratio = (cosine * (g + cosine) - 1) / (cosine * (g - cosine) + 1)
    return ((g - cosine) / (g + cosine)) ** 2 * (1 + polarisation_ratio**2) / 2
