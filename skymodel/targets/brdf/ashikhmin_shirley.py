"""The anisotropic law of Ashikhmin and Shirley (2000)."""

import math
from typing import Literal

from skymodel.arrays import kernel
from skymodel.targets.brdf.optics import LAW_CODE, Angles, Surface, cosine_power, schlick_reflectance
from skymodel.targets.brdf.schema import Exponent, Fraction, ReflectanceLaw

ASHIKHMIN_SHIRLEY = 7  # the lobe over a Lambertian base
ASHIKHMIN_SHIRLEY_COATED = 9  # the lobe over the law's own diffuse term, which darkens at grazing angles


class AshikhminShirley(ReflectanceLaw):
    """A glossy coat over a diffuse base, with a lobe that may be wider in one direction than the other.

    Attributes:
        specular: The coat's reflectance at normal incidence. If `fresnel` is given, it is instead the weight of a
            fitted lobe over a Lambertian base.
        exponent: The sharpness of the lobe along the facet's grain.
        exponent_across: Its sharpness across the grain, by default the same.
        fresnel: The reflectance of a fitted lobe at normal incidence.
    """

    law: Literal["ashikhmin-shirley"] = "ashikhmin-shirley"
    specular: Fraction
    exponent: Exponent
    exponent_across: Exponent | None = None
    fresnel: Fraction | None = None

    def parameters(self) -> tuple[float, ...]:
        exponent_across = self.exponent if self.exponent_across is None else self.exponent_across
        if self.fresnel is None:
            base_albedo = self.albedo * (1 - self.specular)
            return ASHIKHMIN_SHIRLEY_COATED, base_albedo, 1, self.specular, self.exponent, exponent_across
        return ASHIKHMIN_SHIRLEY, self.albedo, self.specular, self.fresnel, self.exponent, exponent_across


@kernel
def _ashikhmin_shirley(surface: Surface, angles: Angles) -> float:
    _, albedo, weight, normal_reflectance, exponent_along, exponent_across = surface
    diffuse = albedo / math.pi
    if surface[LAW_CODE] == ASHIKHMIN_SHIRLEY_COATED:  # LaPointe (2016), Eq 3.110
        entering = 1 - (1 - angles.cos_incidence / 2) ** 5
        leaving = 1 - (1 - angles.cos_emission / 2) ** 5
        diffuse *= 28 / 23 * entering * leaving

    # Eq 6.18, in the anisotropic form of LaPointe's Eq 3.109.
    exponent = exponent_along * angles.cos2_azimuth + exponent_across * (1 - angles.cos2_azimuth)
    lobe = cosine_power(angles.cos_tilt, exponent) * math.sqrt((exponent_along + 1) * (exponent_across + 1))
    fresnel = schlick_reflectance(normal_reflectance, angles.cos_half)
    lobe *= fresnel / (8 * math.pi * angles.cos_half * max(angles.cos_incidence, angles.cos_emission))
    return diffuse + weight * lobe


SCHEMA = AshikhminShirley
KERNELS = {ASHIKHMIN_SHIRLEY: _ashikhmin_shirley, ASHIKHMIN_SHIRLEY_COATED: _ashikhmin_shirley}
