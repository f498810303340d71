"""The base class of the reflectance laws' schemas, and the types of their usual keys."""

from abc import abstractmethod
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import Field

from skymodel.arrays import Array
from skymodel.files.toml import Schema
from skymodel.targets.brdf.evaluation import brdfs
from skymodel.targets.brdf.optics import SURFACE_SIZE, Surface

Fraction = Annotated[float, Field(ge=0, le=1)]
RmsSlope = Annotated[float, Field(gt=0, le=1)]
Exponent = Annotated[float, Field(ge=0, le=1e6)]

_MEAN_COS2_AZIMUTH = 0.5  # stands in where the direction of the grain is not known


class ReflectanceLaw(Schema):
    """A material under one reflectance law. A subclass adds the law's keys, and `parameters`.

    Attributes:
        albedo: The diffuse albedo, unless the law says otherwise.
        name: The measured material that the numbers were fitted to, if any.
        law: The law's name in a model file. Each subclass narrows it to a `Literal`.
    """

    albedo: float = Field(gt=0, le=1)
    name: str | None = None
    law: str

    @abstractmethod
    def parameters(self) -> tuple[float, ...]:
        """The law code, the diffuse albedo, the lobe's weight, and up to three parameters of the lobe's shape."""

    @property
    def surface(self) -> Surface:
        """The parameters as compiled kernels take them: six floats, padded with zeros."""
        values = [float(value) for value in self.parameters()]
        values += [0.0] * (SURFACE_SIZE - len(values))
        law, albedo, weight, first, second, third = values
        return law, albedo, weight, first, second, third

    def brdf(
        self, cos_incidence: Array, cos_emission: Array, cos_phase: Array, along2: Array | float = _MEAN_COS2_AZIMUTH
    ) -> Array:
        """The BRDF per steradian, in the shape to which the arguments broadcast.

        Args:
            cos_incidence: Between the normal and the Sun.
            cos_emission: Between the normal and the observer.
            cos_phase: Between the Sun and the observer.
            along2: The squared cosine of the half vector's azimuth from the facet's grain, for anisotropic laws.
        """
        cosines = np.broadcast_arrays(cos_incidence, cos_emission, cos_phase, along2)
        flattened = [np.array(cosine, float).ravel() for cosine in cosines]
        return brdfs(self.surface, *flattened).reshape(cosines[0].shape)

    @property
    def diffuse_and_mirrored(self) -> tuple[float, float]:
        """The diffuse and the specular reflectance at normal incidence, which set the solar radiation force."""
        law, albedo, _, first, second, third = self.surface
        diffuse = _hemispherical_reflectance((law, albedo, 0.0, first, second, third))
        total = min(_hemispherical_reflectance(self.surface), 1.0)
        return diffuse, total - diffuse


@lru_cache(maxsize=1024)
def _hemispherical_reflectance(surface: Surface) -> float:
    """The integral of BRDF x cos(emission) over the hemisphere, for light at normal incidence."""
    # Geometric spacing resolves even the sharpest lobe, which lies about the normal.
    emission_rad = np.geomspace(1e-5, np.pi / 2, 2000)
    cosines = np.cos(emission_rad)
    values = brdfs(surface, np.ones_like(cosines), cosines, cosines, np.full_like(cosines, _MEAN_COS2_AZIMUTH))
    # The projected solid angle of a ring is pi d(sin^2).
    return float(np.pi * np.trapezoid(values, np.sin(emission_rad) ** 2))
