"""Materials: how a flat surface reflects sunlight."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from skymodel.arrays import Array
from skymodel.files.toml import Schema


class Lambertian(Schema):
    """Equally bright from every direction."""

    law: Literal["lambertian"] = "lambertian"
    albedo: float = Field(gt=0, le=1)

    def brdf(self, cos_incidence: Array, cos_emission: Array, cos_phase: Array) -> Array:
        """Per steradian. The cosines are of the Sun and the observer from the normal, and between them."""
        return np.full_like(cos_incidence, self.albedo / np.pi)


class CookTorrance(Schema):
    """A Lambertian base under mirror-like microfacets with Beckmann slopes (Cook and Torrance 1982)."""

    law: Literal["cook-torrance"] = "cook-torrance"
    albedo: float = Field(gt=0, le=1)
    specular_fraction: float = Field(ge=0, le=1)
    roughness: float = Field(gt=0, le=1, description="The microfacets' rms slope.")

    def brdf(self, cos_incidence: Array, cos_emission: Array, cos_phase: Array) -> Array:
        cos_half_phase = np.sqrt(np.maximum((1 + cos_phase) / 2, 1e-12))
        cos_tilt = np.clip((cos_incidence + cos_emission) / (2 * cos_half_phase), 1e-6, 1)
        slopes = np.exp((1 - cos_tilt**-2) / self.roughness**2) / (np.pi * self.roughness**2 * cos_tilt**4)
        unshadowed = np.minimum(1, 2 * cos_tilt * np.minimum(cos_incidence, cos_emission) / cos_half_phase)
        fresnel = self.albedo + (1 - self.albedo) * (1 - cos_half_phase) ** 5  # Schlick (1994)
        mirror = slopes * unshadowed * fresnel / np.maximum(4 * cos_incidence * cos_emission, 1e-12)
        return np.asarray((1 - self.specular_fraction) * self.albedo / np.pi + self.specular_fraction * mirror)


Material = Annotated[Lambertian | CookTorrance, Field(discriminator="law")]
