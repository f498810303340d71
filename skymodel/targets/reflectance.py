"""Materials: how a flat surface reflects sunlight, as a model file states it.

`Material` is the type of a `material` key. It accepts a table for any law in `skymodel.targets.brdf`, or the name of a
measured material.
"""

import operator
from collections.abc import Mapping
from functools import reduce
from typing import TYPE_CHECKING, Annotated

from pydantic import BeforeValidator, Field

from skymodel.targets.brdf.ashikhmin_shirley import AshikhminShirley
from skymodel.targets.brdf.blinn_phong import BlinnPhong
from skymodel.targets.brdf.cook_torrance import CookTorrance
from skymodel.targets.brdf.he import He
from skymodel.targets.brdf.lafortune import Lafortune
from skymodel.targets.brdf.lambertian import Lambertian
from skymodel.targets.brdf.registry import law_schemas
from skymodel.targets.brdf.schema import ReflectanceLaw
from skymodel.targets.brdf.ward import Ward
from skymodel.targets.measured_materials import measured_material

# The laws are here for convenience only. A new one works without being added to this list.
__all__ = ["AshikhminShirley", "BlinnPhong", "CookTorrance", "He", "Lafortune", "Lambertian", "Material", "Ward"]


def _expand_named_material(value: object) -> object:
    """Replace a name, or a table of only `name` and `law`, by the keys of that measured material."""
    if isinstance(value, str):
        return measured_material(value)
    if isinstance(value, Mapping) and "name" in value and value.keys() <= {"name", "law"}:
        return measured_material(**{key: str(text) for key, text in value.items()})
    return value


if TYPE_CHECKING:
    _AnyLaw = ReflectanceLaw  # a type checker cannot follow a union that is built from the registry
else:
    _AnyLaw = reduce(operator.or_, law_schemas())

Material = Annotated[_AnyLaw, Field(discriminator="law"), BeforeValidator(_expand_named_material)]
