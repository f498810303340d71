"""A flat face of a body, and the way in which a model file writes a direction in the body frame."""

from functools import lru_cache
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from skymodel.arrays import Array, unit
from skymodel.files.toml import Schema
from skymodel.targets.reflectance import Material

Vector = tuple[float, float, float]
# "+x", "-x" and plain "x", and likewise for y and z.
_NAMED_AXES = {
    prefix + letter: tuple(axis * sign)
    for letter, axis in zip("xyz", np.eye(3), strict=True)
    for prefix, sign in (("+", 1), ("-", -1), ("", 1))
}
_MAX_HINGE_COSINE = 1e-3  # between a hinge and the normal: allows for directions written to a few digits


def _named_axis(value: object) -> object:
    if not isinstance(value, str):
        return value
    if value.lower() not in _NAMED_AXES:
        raise ValueError(f"{value!r} is not an axis; write +x, -x, +y, -y, +z, -z or three numbers")
    return _NAMED_AXES[value.lower()]


def _normalised(vector: Vector) -> Vector:
    norm = float(np.hypot.reduce(vector))
    if norm == 0:
        raise ValueError("a direction cannot be all zeros")
    # Left alone if it is of unit length already, so that a stored model reads back the same to the last bit.
    if abs(norm - 1) < 1e-14:
        return vector
    return vector[0] / norm, vector[1] / norm, vector[2] / norm


# A unit vector in the body frame, written as a name such as "+x" or as three numbers of any length.
BodyAxis = Annotated[Vector, BeforeValidator(_named_axis), AfterValidator(_normalised)]


class Facet(Schema):
    """A flat surface that reflects on one side. Vectors are in the body frame.

    Attributes:
        normal: The outward unit normal. For a hinged facet it is the normal at rest.
        area_m2: The area of that one side.
        material: Its reflectance law, with the law's parameters.
        centre_m: Its centroid, from the body's centre of mass. Without it, the facet gives no torque.
        hinge: An axis in the facet's plane, about which it turns to face the Sun as a solar array does.
    """

    normal: BodyAxis
    area_m2: float = Field(gt=0, le=1e5)
    material: Material
    centre_m: Vector | None = None
    hinge: BodyAxis | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.hinge and abs(np.dot(self.hinge, self.normal)) > _MAX_HINGE_COSINE:
            raise ValueError("the hinge must lie in the facet, at right angles to its normal")
        return self

    @property
    def grain(self) -> Array:
        """The tangent along which an anisotropic law's first exponent applies, as a unit vector.

        It is the hinge if there is one. Otherwise it is the direction in the facet nearest to x, or nearest to y if
        the facet nearly faces x.
        """
        return _grain(self.normal, self.hinge)


@lru_cache(maxsize=4096)
def _grain(normal: Vector, hinge: Vector | None) -> Array:
    if hinge:
        guide = np.array(hinge)
    elif abs(normal[0]) > 0.9:
        guide = np.array([0.0, 1.0, 0.0])
    else:
        guide = np.array([1.0, 0.0, 0.0])
    return unit(guide - guide @ normal * np.array(normal))
