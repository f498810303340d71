"""Ward's (1992) Gaussian lobe, under his own normalisation or Dür's (2004)."""

import math
from typing import Literal

from skymodel.arrays import kernel
from skymodel.targets.brdf.optics import Angles, Surface
from skymodel.targets.brdf.schema import Fraction, ReflectanceLaw, RmsSlope

WARD = 1
WARD_DUER = 2


class Ward(ReflectanceLaw):
    """A Lambertian base with a lobe that is Gaussian in the slope of the microfacets.

    Attributes:
        specular: The weight of the lobe.
        roughness: The rms slope.
    """

    law: Literal["ward", "ward-duer"] = "ward"
    specular: Fraction
    roughness: RmsSlope

    def parameters(self) -> tuple[float, ...]:
        code = WARD if self.law == "ward" else WARD_DUER
        return code, self.albedo, self.specular, self.roughness


@kernel
def _ward(surface: Surface, angles: Angles) -> float:
    _, albedo, weight, roughness, _, _ = surface
    lobe = _gaussian_lobe(roughness, angles.cos_tilt, math.sqrt(angles.cos_incidence * angles.cos_emission))  # Eq 6.2
    return albedo / math.pi + weight * lobe


@kernel
def _ward_duer(surface: Surface, angles: Angles) -> float:
    _, albedo, weight, roughness, _, _ = surface
    lobe = _gaussian_lobe(roughness, angles.cos_tilt, angles.cos_incidence * angles.cos_emission)  # Eq 6.3
    return albedo / math.pi + weight * lobe


@kernel
def _gaussian_lobe(roughness: float, cos_tilt: float, foreshortening: float) -> float:
    tan2_tilt = 1 / cos_tilt**2 - 1
    return math.exp(-tan2_tilt / roughness**2) / (4 * math.pi * roughness**2 * foreshortening)


SCHEMA = Ward
KERNELS = {WARD: _ward, WARD_DUER: _ward_duer}
