"""Lambert's law: a matt surface."""

from typing import Literal

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.targets.brdf.optics import LAMBERTIAN, Angles, Surface
from skymodel.targets.brdf.schema import ReflectanceLaw


class Lambertian(ReflectanceLaw):
    """A surface that is equally bright from every direction."""

    law: Literal["lambertian"] = "lambertian"

    def parameters(self) -> tuple[float, ...]:
        return LAMBERTIAN, self.albedo

    def brdf(self, cos_incidence: Array, cos_emission: Array, cos_phase: Array, along2: Array | float = 0.5) -> Array:
        """A constant, which needs no kernel."""
        return np.full(np.broadcast(cos_incidence, cos_emission, cos_phase).shape, self.albedo / np.pi)


@kernel
def _lambertian(surface: Surface, angles: Angles) -> float:
    """`evaluation.brdf` has a short cut to the same value, which spares it the angles."""
    _, albedo = surface[:2]
    return albedo / np.pi


SCHEMA = Lambertian
KERNELS = {LAMBERTIAN: _lambertian}
