"""A target model: a shape, and the pointing modes the object may be in. It is the schema of the model file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from skymodel.elements.norad_id import parse_norad_id
from skymodel.errors import InputError
from skymodel.files.document import parse_document, read_document
from skymodel.files.naming import naming
from skymodel.files.toml import Schema, validate
from skymodel.targets.alternatives import Alternatives, FirstAttitude
from skymodel.targets.facet import BodyAxis, Facet
from skymodel.targets.generic import GENERIC_TYPES, generic_document
from skymodel.targets.shapes import MOST_FACETS, Shape
from skymodel.targets.uncertainty import AttitudeProcessNoise, ModelUncertainty
from skymodel.targets.wavefront import read_convex_vertices

MODEL_FREE_VERDICTS = ("steady", "rotating", "unexplained", "undetermined")
_NAMED_REFERENCES = ("nadir", "sun", "velocity", "orbit-normal")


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
    """With `through_earth`, the mode is held just the same while the Earth hides what it points at."""

    axis: BodyAxis
    at: Reference
    through_earth: bool | None = None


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


class TargetModel(Schema):
    """A convex body: facets do not shade one another. They are listed, or follow from a shape, or both."""

    name: str = "model"
    listed_facets: tuple[Facet, ...] = Field(alias="facet", default=(), max_length=MOST_FACETS)
    modes: tuple[Mode, ...] = Field(alias="mode", default=(), max_length=50)
    shape: Shape | None = None
    mass_kg: float | None = Field(None, ge=1e-3, le=1e6)
    attitude: FirstAttitude | None = None
    bank: Alternatives | None = None
    doubts: ModelUncertainty | None = None
    agility: AttitudeProcessNoise | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [mode.name for mode in self.modes]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"two modes are named {min(repeated)!r}; give each its own name")
        if not (self.shape or self.listed_facets):
            raise ValueError("has no [[facet]] table and no [shape]; a model needs at least one")
        if self.attitude and not self.shape:
            raise ValueError("[attitude] needs a [shape], whose inertia sets how the body turns")
        if self.bank and (self.bank.size_m or self.bank.material or self.bank.law):
            if not self.shape:
                raise ValueError("a bank over size, material or law needs a [shape] to vary")
            for size_m in self.bank.size_m:
                self.shape.check_size(size_m)
            if self.bank.law and not all(material.name for material in (self.shape.material, *self.bank.material)):
                raise ValueError("bank.law needs named materials, which have a fit for every law")
        return self

    @property
    def facets(self) -> tuple[Facet, ...]:
        return (*(self.shape.facets if self.shape else ()), *self.listed_facets)

    @property
    def other_objects(self) -> set[int]:
        """The objects whose element sets the modes need."""
        return {norad_id for mode in self.modes for norad_id in mode.other_objects}

    def to_document(self) -> dict[str, Any]:
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)


def read_model(path: Path | str) -> TargetModel:
    """A mesh's `file` is taken from the model's folder, and becomes part of the model.

    The name of a generic type, such as `box-wing`, gives that type unless there is a file of that name.
    """
    if str(path) in GENERIC_TYPES and not Path(path).exists():
        return parse_model({"type": str(path)}, str(path))
    return parse_model(with_mesh(read_document(path), Path(path).parent), str(path))


def with_mesh(document: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    shape = document.get("shape")
    if not isinstance(shape, Mapping) or not isinstance(shape.get("file"), str):
        return document
    vertices = read_convex_vertices(folder / shape["file"])
    shape = {"size_m": np.ptp(vertices, axis=0).tolist(), **shape, "vertices": vertices.tolist()}
    return {**document, "shape": {key: value for key, value in shape.items() if key != "file"}}


def parse_model(document: str | Mapping[str, Any], source: str) -> TargetModel:
    """From TOML or JSON, or the same structure already parsed. It opens no file, since it may have been sent."""
    if isinstance(document, str):
        document = parse_document(document, source)
    if "type" in document:
        with naming(source):
            document = generic_document(document["type"]) | {key: document[key] for key in document if key != "type"}
    if isinstance(shape := document.get("shape"), Mapping) and "file" in shape:
        raise InputError(f"{source}: shape.file: only a model on disk may name a file; list the mesh's `vertices`")
    return validate(TargetModel, document, source)
