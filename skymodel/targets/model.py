"""A target model: facets, and the pointing modes the object may be in. It is the schema of the model file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from skymodel.elements.norad_id import parse_norad_id
from skymodel.errors import InputError
from skymodel.files.text import read_text
from skymodel.files.toml import Schema, parse_toml, validate
from skymodel.targets.reflectance import Material

MODEL_FREE_VERDICTS = ("steady", "rotating", "unexplained", "undetermined")
_NAMED_REFERENCES = ("nadir", "sun", "velocity", "orbit-normal")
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


def _normalised(vector: tuple[float, float, float]) -> tuple[float, float, float]:
    size = float(np.hypot.reduce(vector))
    if size == 0:
        raise ValueError("a direction cannot be all zeros")
    return vector[0] / size, vector[1] / size, vector[2] / size


BodyAxis = Annotated[tuple[float, float, float], BeforeValidator(_named_axis), AfterValidator(_normalised)]


class SkyPosition(Schema):
    ra_deg: float = Field(ge=0, le=360)
    dec_deg: float = Field(ge=-90, le=90)


class GroundSite(Schema):
    lat_deg: float = Field(ge=-90, le=90)
    lon_deg: float = Field(ge=-180, le=360)


class OtherObject(Schema):
    norad_id: Annotated[int, BeforeValidator(parse_norad_id)]


def _reference(value: object) -> object:
    """Picks the form first, so that an error speaks of that form alone."""
    if isinstance(value, Mapping):
        for form in (SkyPosition, GroundSite, OtherObject):
            if value.keys() & form.model_fields.keys():
                return validate(form, value, "in this table")
    elif isinstance(value, Schema) or value in _NAMED_REFERENCES:
        return value
    raise ValueError(
        f"{value!r} is nothing to point at; write {', '.join(_NAMED_REFERENCES)}, "
        "{ ra_deg, dec_deg }, { lat_deg, lon_deg } or { norad_id }"
    )


Reference = Annotated[
    Literal["nadir", "sun", "velocity", "orbit-normal"] | SkyPosition | GroundSite | OtherObject,
    BeforeValidator(_reference),
]


class Point(Schema):
    axis: BodyAxis
    at: Reference


class Roll(Schema):
    axis: BodyAxis
    toward: Reference


class Mode(Schema):
    """`point` is met exactly and `roll` as nearly as it can be. Without `roll`, the roll is unknown."""

    name: str = Field(min_length=1, max_length=60)
    point: Point
    roll: Roll | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.name in MODEL_FREE_VERDICTS:
            raise ValueError(f"the name {self.name!r} is reserved for a verdict; choose another")
        if self.roll and np.linalg.norm(np.cross(self.point.axis, self.roll.axis)) < 1e-6:
            raise ValueError("the roll axis lies along the pointing axis, so it fixes no roll; choose another")
        if self.roll and self.roll.toward == self.point.at:
            raise ValueError("roll.toward is the same as point.at, so it fixes no roll; choose another")
        return self

    @property
    def other_objects(self) -> set[int]:
        references = (self.point.at, self.roll.toward if self.roll else None)
        return {reference.norad_id for reference in references if isinstance(reference, OtherObject)}


class Facet(Schema):
    normal: BodyAxis
    area_m2: float = Field(gt=0, le=1e5)
    material: Material


class TargetModel(Schema):
    """A convex body: facets do not shade one another."""

    name: str = "model"
    facets: tuple[Facet, ...] = Field(alias="facet", min_length=1, max_length=500)
    modes: tuple[Mode, ...] = Field(alias="mode", default=(), max_length=50)

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [mode.name for mode in self.modes]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"two modes are named {min(repeated)!r}; give each its own name")
        return self

    @property
    def other_objects(self) -> set[int]:
        """The objects whose element sets the modes need."""
        return {norad_id for mode in self.modes for norad_id in mode.other_objects}

    def to_document(self) -> dict[str, Any]:
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)


def read_model(path: Path | str) -> TargetModel:
    return parse_model(read_text(path), str(path))


def parse_model(document: str | Mapping[str, Any], source: str) -> TargetModel:
    """From TOML text, or from the same structure already parsed."""
    if isinstance(document, str):
        document = parse_toml(document, source)
    if "facet" not in document:
        raise InputError(f"{source}: has no [[facet]] table; a model needs at least one")
    return validate(TargetModel, document, source)
