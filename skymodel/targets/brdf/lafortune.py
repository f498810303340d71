"""The generalised cosine lobe of Lafortune et al. (1997)."""

import math
from typing import Literal

from pydantic import Field

from skymodel.arrays import kernel
from skymodel.targets.brdf.optics import Angles, Surface, cosine_power
from skymodel.targets.brdf.schema import Exponent, Fraction, ReflectanceLaw

LAFORTUNE = 4


class Lafortune(ReflectanceLaw):
    """A Lambertian base with one lobe, a power of a weighted scalar product of the directions to Sun and observer.

    Attributes:
        specular: The weight of the lobe.
        c_xy: The weight of the components in the facet. With `c_xy = -c_z`, the lobe is centred on the mirror ray.
        c_z: The weight of the components along the normal.
        exponent: The power. A larger one makes a sharper glint.
    """

    law: Literal["lafortune"] = "lafortune"
    specular: Fraction
    c_xy: float = Field(ge=-10, le=10)
    c_z: float = Field(gt=0, le=10)
    exponent: Exponent

    def parameters(self) -> tuple[float, ...]:
        return LAFORTUNE, self.albedo, self.specular, self.c_xy, self.c_z, self.exponent


@kernel
def _lafortune(surface: Surface, angles: Angles) -> float:
    _, albedo, weight, c_xy, c_z, exponent = surface
    normal_product = angles.cos_incidence * angles.cos_emission
    in_plane_product = angles.cos_phase - normal_product
    generalised_cosine = (c_xy * in_plane_product + c_z * normal_product) / max(abs(c_xy), abs(c_z))
    lobe = (exponent + 2) / (2 * math.pi) * cosine_power(generalised_cosine, exponent)  # Eq 6.6
    return albedo / math.pi + weight * lobe


SCHEMA = Lafortune
KERNELS = {LAFORTUNE: _lafortune}
