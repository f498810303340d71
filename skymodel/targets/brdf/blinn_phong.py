"""The Blinn-Phong law: a cosine lobe about the half vector."""

import math
from typing import Literal

from skymodel.arrays import kernel
from skymodel.targets.brdf.optics import Angles, Surface, cosine_power
from skymodel.targets.brdf.schema import Exponent, Fraction, ReflectanceLaw

BLINN_PHONG = 3


class BlinnPhong(ReflectanceLaw):
    """A Lambertian base with a lobe that is a power of the cosine between the half vector and the normal.

    Attributes:
        specular: The weight of the lobe.
        exponent: That power. A larger one makes a sharper glint.
    """

    law: Literal["blinn-phong"] = "blinn-phong"
    specular: Fraction
    exponent: Exponent

    def parameters(self) -> tuple[float, ...]:
        return BLINN_PHONG, self.albedo, self.specular, self.exponent


@kernel
def _blinn_phong(surface: Surface, angles: Angles) -> float:
    _, albedo, weight, exponent, _, _ = surface
    lobe = (exponent + 2) / (2 * math.pi) * cosine_power(angles.cos_tilt, exponent)  # Eq 6.5
    return albedo / math.pi + weight * lobe


SCHEMA = BlinnPhong
KERNELS = {BLINN_PHONG: _blinn_phong}
