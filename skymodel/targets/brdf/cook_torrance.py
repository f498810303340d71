"""The microfacet law of Cook and Torrance (1982)."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from skymodel.arrays import kernel
from skymodel.targets.brdf.optics import LAW_CODE, Angles, Surface, fresnel_reflectance, schlick_reflectance
from skymodel.targets.brdf.schema import Fraction, ReflectanceLaw, RmsSlope

COOK_TORRANCE = 5
COOK_TORRANCE_SCHLICK = 8  # with Schlick's approximation for the Fresnel factor


class CookTorrance(ReflectanceLaw):
    """A Lambertian base under mirror-like microfacets with Beckmann slopes.

    Give either `specular_fraction`, or both `specular` and `fresnel`.

    Attributes:
        specular_fraction: The fraction of `albedo` that goes to the lobe; the base keeps the rest.
        specular: The weight of a fitted lobe, which is added to a base of the whole `albedo`.
        fresnel: The reflectance of that lobe's microfacets at normal incidence.
        roughness: The rms slope of the microfacets.
    """

    law: Literal["cook-torrance"] = "cook-torrance"
    specular_fraction: Fraction | None = None
    specular: Fraction | None = None
    fresnel: float | None = Field(default=None, gt=0, lt=1, description="A microfacet's head-on reflectance.")
    roughness: RmsSlope

    @model_validator(mode="after")
    def _check(self) -> Self:
        has_fraction = self.specular_fraction is not None
        has_specular = self.specular is not None
        has_fresnel = self.fresnel is not None
        if has_specular != has_fresnel or has_fraction == has_specular:
            raise ValueError("give either specular_fraction, or both specular and fresnel")
        return self

    def parameters(self) -> tuple[float, ...]:
        fraction = self.specular_fraction
        if fraction is not None:
            return COOK_TORRANCE_SCHLICK, (1 - fraction) * self.albedo, fraction, self.albedo, self.roughness
        return COOK_TORRANCE, self.albedo, self.specular or 0, self.fresnel or 0, self.roughness


@kernel
def _cook_torrance(surface: Surface, angles: Angles) -> float:
    """Eq 6.7, with the 4 that it lacks: without it a lobe reflects four times what the other laws' fits do."""
    _, albedo, weight, normal_reflectance, roughness, _ = surface
    tan2_tilt = 1 / angles.cos_tilt**2 - 1
    # Beckmann's distribution D over 4 pi, and the fraction G that neighbouring microfacets neither shade nor mask.
    distribution = math.exp(-tan2_tilt / roughness**2) / (4 * math.pi * roughness**2 * angles.cos_tilt**4)
    unmasked = min(1.0, 2 * angles.cos_tilt * min(angles.cos_incidence, angles.cos_emission) / angles.cos_half)
    lobe = distribution * unmasked / (angles.cos_incidence * angles.cos_emission)

    if surface[LAW_CODE] == COOK_TORRANCE_SCHLICK:
        lobe *= schlick_reflectance(normal_reflectance, angles.cos_half)
    else:
        refractive_index = (1 + math.sqrt(normal_reflectance)) / (1 - math.sqrt(normal_reflectance))
        lobe *= fresnel_reflectance(refractive_index, angles.cos_half)
    return albedo / math.pi + weight * lobe


SCHEMA = CookTorrance
KERNELS = {COOK_TORRANCE: _cook_torrance, COOK_TORRANCE_SCHLICK: _cook_torrance}
