"""Materials: how a flat surface reflects sunlight, as a model file states it."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from skymodel.arrays import Array
from skymodel.files.toml import Schema
from skymodel.targets import laws
from skymodel.targets.measured_materials import measured_material

_Share = Annotated[float, Field(ge=0, le=1)]
_Slope = Annotated[float, Field(gt=0, le=1)]
_Exponent = Annotated[float, Field(ge=0, le=1e6)]


class _Law(Schema):
    """`name` says which measured material the numbers were fitted to, if any."""

    albedo: float = Field(gt=0, le=1)
    name: str | None = None

    @property
    def surface(self) -> laws.Surface:
        law, albedo, weight, first, second, third = map(float, (*self._numbers(), 0, 0, 0, 0)[:6])
        return law, albedo, weight, first, second, third

    def brdf(self, cos_incidence: Array, cos_emission: Array, cos_phase: Array, along2: Array | float = 0.5) -> Array:
        """Per steradian. The cosines are of the Sun and the observer from the normal, and between them."""
        cosines = np.broadcast_arrays(cos_incidence, cos_emission, cos_phase, along2)
        return laws.brdfs(self.surface, *(np.array(c, float).ravel() for c in cosines)).reshape(cosines[0].shape)

    @property
    def diffuse_and_mirrored(self) -> tuple[float, float]:
        """The shares of head-on light that are scattered and mirrored, which set the radiation force."""
        law, albedo, _, first, second, third = self.surface
        diffuse = _reflected((law, albedo, 0.0, first, second, third))
        return diffuse, min(_reflected(self.surface), 1.0) - diffuse

    def _numbers(self) -> tuple[float, ...]:
        return laws.LAMBERTIAN, self.albedo


@lru_cache(maxsize=1024)
def _reflected(surface: laws.Surface) -> float:
    angles_rad = np.geomspace(1e-5, np.pi / 2, 2000)
    cosines = np.cos(angles_rad)
    values = laws.brdfs(surface, np.ones_like(cosines), cosines, cosines, np.full_like(cosines, 0.5))
    return float(np.pi * np.trapezoid(values, np.sin(angles_rad) ** 2))


class Lambertian(_Law):
    """Equally bright from every direction."""

    law: Literal["lambertian"] = "lambertian"

    def brdf(self, cos_incidence: Array, cos_emission: Array, cos_phase: Array, along2: Array | float = 0.5) -> Array:
        return np.full(np.broadcast(cos_incidence, cos_emission, cos_phase).shape, self.albedo / np.pi)


class Ward(_Law):
    """A Gaussian lobe (Ward 1992), or the same under Dür's (2004) normalisation."""

    law: Literal["ward", "ward-duer"] = "ward"
    specular: _Share
    roughness: _Slope

    def _numbers(self) -> tuple[float, ...]:
        return laws.WARD if self.law == "ward" else laws.WARD_DUER, self.albedo, self.specular, self.roughness


class BlinnPhong(_Law):
    law: Literal["blinn-phong"] = "blinn-phong"
    specular: _Share
    exponent: _Exponent

    def _numbers(self) -> tuple[float, ...]:
        return laws.BLINN_PHONG, self.albedo, self.specular, self.exponent


class Lafortune(_Law):
    """One generalised cosine lobe (Lafortune et al. 1997); with `c_xy = -c_z` it is centred on the mirror ray."""

    law: Literal["lafortune"] = "lafortune"
    specular: _Share
    c_xy: float = Field(ge=-10, le=10)
    c_z: float = Field(gt=0, le=10)
    exponent: _Exponent

    def _numbers(self) -> tuple[float, ...]:
        return laws.LAFORTUNE, self.albedo, self.specular, self.c_xy, self.c_z, self.exponent


class CookTorrance(_Law):
    """A Lambertian base under mirror-like microfacets with Beckmann slopes (Cook and Torrance 1982).

    `specular_fraction` shares the albedo between base and lobe; `specular` and `fresnel` add a fitted lobe to it.
    """

    law: Literal["cook-torrance"] = "cook-torrance"
    specular_fraction: _Share | None = None
    specular: _Share | None = None
    fresnel: float | None = Field(default=None, gt=0, lt=1, description="A microfacet's head-on reflectance.")
    roughness: _Slope

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.specular is None) == (self.fresnel is None) != (self.specular_fraction is None):
            raise ValueError("give either specular_fraction, or both specular and fresnel")
        return self

    def _numbers(self) -> tuple[float, ...]:
        if (share := self.specular_fraction) is not None:
            return laws.COOK_TORRANCE_SCHLICK, (1 - share) * self.albedo, share, self.albedo, self.roughness
        return laws.COOK_TORRANCE, self.albedo, self.specular or 0, self.fresnel or 0, self.roughness


class He(_Law):
    """Diffraction by a Gaussian surface of a given rms height and correlation length (He et al. 1991)."""

    law: Literal["he"] = "he"
    specular: _Share
    length_um: float = Field(gt=0, le=1000)
    height_um: float = Field(ge=1e-3, le=10)
    refractive_index: float = Field(gt=1, le=100)

    def _numbers(self) -> tuple[float, ...]:
        return laws.HE, self.albedo, self.specular, self.length_um, self.height_um, self.refractive_index


class AshikhminShirley(_Law):
    """A coat of head-on reflectance `specular` over a base of `albedo` (Ashikhmin and Shirley 2000).

    With `fresnel` as that reflectance instead, `specular` weighs a fitted lobe over a Lambertian base.
    """

    law: Literal["ashikhmin-shirley"] = "ashikhmin-shirley"
    specular: _Share
    exponent: _Exponent
    exponent_across: _Exponent | None = None
    fresnel: _Share | None = None

    def _numbers(self) -> tuple[float, ...]:
        exponents = self.exponent, self.exponent if self.exponent_across is None else self.exponent_across
        if self.fresnel is None:
            return laws.ASHIKHMIN_SHIRLEY_COATED, self.albedo * (1 - self.specular), 1, self.specular, *exponents
        return laws.ASHIKHMIN_SHIRLEY, self.albedo, self.specular, self.fresnel, *exponents


def _look_up(value: object) -> object:
    if isinstance(value, str):
        return measured_material(value)
    if isinstance(value, Mapping) and "name" in value and value.keys() <= {"name", "law"}:
        return measured_material(*(str(value[key]) for key in ("name", "law") if key in value))
    return value


Material = Annotated[
    Lambertian | Ward | BlinnPhong | Lafortune | CookTorrance | He | AshikhminShirley,
    Field(discriminator="law"),
    BeforeValidator(_look_up),
]
