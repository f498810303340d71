"""A flat face of a body."""

from functools import lru_cache
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from skymodel.arrays import Array, unit
from skymodel.files.toml import Schema
from skymodel.targets.reflectance import Material

Vector = tuple[float, float, float]
_NAMED_AXES = {
    sign + letter: tuple(np.eye(3)[index] * (-1 if sign == "-" else 1))
    for index, letter in enumerate("xyz")
    for sign in ("+", "-", "")
}


def _named_axis(value: object) -> object:
    if not isinstance(value, str):
        return value
    if value.lower() not in _NAMED_AXES:
        raise ValueError(f"{value!r} is not an axis; write +x, -x, +y, -y, +z, -z or three numbers")
    return _NAMED_AXES[value.lower()]


def _normalised(vector: Vector) -> Vector:
    size = float(np.hypot.reduce(vector))
    if size == 0:
        raise ValueError("a direction cannot be all zeros")
    # Left alone if it is of unit length already, so that a stored model reads back the same to the last bit.
    return vector if abs(size - 1) < 1e-14 else (vector[0] / size, vector[1] / size, vector[2] / size)


BodyAxis = Annotated[Vector, BeforeValidator(_named_axis), AfterValidator(_normalised)]


class Facet(Schema):
    """`centre_m` is from the centre of mass. A facet with a `hinge` turns about it to face the Sun."""

    normal: BodyAxis
    area_m2: float = Field(gt=0, le=1e5)
    material: Material
    centre_m: Vector | None = None
    hinge: BodyAxis | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.hinge and abs(np.dot(self.hinge, self.normal)) > 1e-3:
            raise ValueError("the hinge must lie in the facet, at right angles to its normal")
        return self

    @property
    def grain(self) -> Array:
        """The direction in the facet that an anisotropic law calls along: the hinge, else nearest to x, else to y."""
        return _grain(self.normal, self.hinge)


@lru_cache(maxsize=4096)
def _grain(normal: Vector, hinge: Vector | None) -> Array:
    guide = np.array(hinge) if hinge else np.eye(3)[int(abs(normal[0]) > 0.9)]
    return unit(guide - guide @ normal * np.array(normal))
