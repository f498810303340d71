"""A target model: a shape, and the pointing modes that the object may be in.

`TargetModel` is the schema of the model file, which docs/models.md describes. `read_model` reads one from disk, and
`parse_model` takes one that was sent or stored.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AliasChoices, BeforeValidator, Field, model_validator

from skymodel.elements.norad_id import parse_norad_id
from skymodel.errors import InputError
from skymodel.files.document import parse_document, read_document
from skymodel.files.naming import naming
from skymodel.files.toml import Schema, validate
from skymodel.targets.alternatives import Alternatives, InitialAttitude
from skymodel.targets.facet import BodyAxis, Facet
from skymodel.targets.generic import GENERIC_TYPES, generic_document
from skymodel.targets.shapes import MAX_FACETS, Shape
from skymodel.targets.uncertainty import AttitudeProcessNoise, ModelUncertainty
from skymodel.targets.wavefront import read_convex_vertices

# A verdict is the name of a mode or one of these, so no mode may have such a name.
MODEL_FREE_VERDICTS = ("steady", "rotating", "unexplained", "undetermined")
_NAMED_REFERENCES = ("nadir", "sun", "velocity", "orbit-normal")


class SkyPosition(Schema):
    """A fixed ICRS direction to point at."""

    ra_deg: float = Field(ge=0, le=360)
    dec_deg: float = Field(ge=-90, le=90)


class GroundSite(Schema):
    """A place on the WGS84 ellipsoid to point at. East is positive."""

    lat_deg: float = Field(ge=-90, le=90)
    lon_deg: float = Field(ge=-180, le=360)


class OtherObject(Schema):
    """Another satellite to point at, by its catalogue number."""

    norad_id: Annotated[int, BeforeValidator(parse_norad_id)]


def _reference(value: object) -> object:
    """Choose the form of a reference by its keys before validating it, so that an error speaks of that form alone."""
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


# What a body axis can be pointed at.
Reference = Annotated[
    Literal["nadir", "sun", "velocity", "orbit-normal"] | SkyPosition | GroundSite | OtherObject,
    BeforeValidator(_reference),
]


class Point(Schema):
    """The primary constraint of a pointing mode, which is met exactly.

    Attributes:
        axis: The body axis that is pointed.
        at: What it points at.
        through_earth: Whether the mode is held just the same while the Earth hides that.
    """

    axis: BodyAxis
    at: Reference
    through_earth: bool | None = None


class Roll(Schema):
    """The secondary constraint of a pointing mode, which fixes the rotation about the pointing axis.

    Attributes:
        axis: A second body axis.
        toward: What it comes as near to as the primary constraint allows.
    """

    axis: BodyAxis
    toward: Reference


class Mode(Schema):
    """A pointing mode: an attitude law that the object may be following.

    Attributes:
        name: What a verdict calls it.
        point: The constraint that is met exactly.
        roll: The constraint that is met as nearly as it can be. Without it, the roll is unknown.
    """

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
        """The NORAD numbers of the objects that this mode points or rolls toward."""
        references = (self.point.at, self.roll.toward if self.roll else None)
        return {reference.norad_id for reference in references if isinstance(reference, OtherObject)}


class TargetModel(Schema):
    """What is known of an object's shape, surfaces and pointing. It is convex: facets do not shade one another.

    Attributes:
        name: A label for the model.
        listed_facets: The `[[facet]]` tables. `facets` has these together with the shape's.
        modes: The `[[mode]]` tables: the pointing modes that the object may be in.
        shape: A solid that gives facets and an inertia. A model needs this, or listed facets, or both.
        mass_kg: The mass. Without it, one is assumed from the surface area.
        attitude: The a priori attitude state, for a body that rotates freely.
        bank: Rival hypotheses for a filter bank.
        uncertainty: What the model may have wrong. A file may also call this table `doubts`.
        agility: The process noise of an attitude that follows no mode.
    """

    name: str = "model"
    listed_facets: tuple[Facet, ...] = Field(alias="facet", default=(), max_length=MAX_FACETS)
    modes: tuple[Mode, ...] = Field(alias="mode", default=(), max_length=50)
    shape: Shape | None = None
    mass_kg: float | None = Field(None, ge=1e-3, le=1e6)
    attitude: InitialAttitude | None = None
    bank: Alternatives | None = None
    # It is written as `doubts`, the key that every release reads.
    uncertainty: ModelUncertainty | None = Field(
        default=None, validation_alias=AliasChoices("uncertainty", "doubts"), serialization_alias="doubts"
    )
    agility: AttitudeProcessNoise | None = None

    @model_validator(mode="before")
    @classmethod
    def _check_aliases(cls, document: object) -> object:
        if isinstance(document, Mapping) and "uncertainty" in document and "doubts" in document:
            raise ValueError("[uncertainty] and [doubts] are two names for one table; keep [uncertainty]")
        return document

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [mode.name for mode in self.modes]
        repeated = {name for name in names if names.count(name) > 1}
        if repeated:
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
        """All the facets: those of the shape, and then the listed ones."""
        shape_facets = self.shape.facets if self.shape else ()
        return (*shape_facets, *self.listed_facets)

    @property
    def doubts(self) -> ModelUncertainty | None:
        """An alias of `uncertainty`."""
        return self.uncertainty

    @property
    def other_objects(self) -> set[int]:
        """The NORAD numbers of the objects whose element sets the modes need."""
        return {norad_id for mode in self.modes for norad_id in mode.other_objects}

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Pydantic's copy, `deep` or not, except that `update` may also give `uncertainty` by its alias `doubts`."""
        if update and "doubts" in update:
            update = {"uncertainty" if key == "doubts" else key: value for key, value in update.items()}
        return super().model_copy(update=update, deep=deep)

    def to_document(self) -> dict[str, Any]:
        """The model as the plain data of a JSON model file, from which `parse_model` gives it back."""
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)


def read_model(path: Path | str) -> TargetModel:
    """Read a model file, in TOML or JSON.

    Args:
        path: The file. A mesh's `file` is taken from the same folder, and becomes part of the model. The name of a
            generic type, such as `box-wing`, gives that type unless there is a file of that name.

    Raises:
        InputError: If the file cannot be read or is not a valid model. The message names the key at fault.
    """
    if str(path) in GENERIC_TYPES and not Path(path).exists():
        return parse_model({"type": str(path)}, str(path))
    return parse_model(with_mesh(read_document(path), Path(path).parent), str(path))


def with_mesh(document: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """Replace the `file` of a model's shape, if it has one, by the vertices of that mesh.

    Args:
        document: A parsed model file. It is not changed.
        folder: The folder that `file` is relative to.
    """
    shape = document.get("shape")
    if not isinstance(shape, Mapping) or not isinstance(shape.get("file"), str):
        return document
    vertices = read_convex_vertices(folder / shape["file"])
    # The mesh's own extent is only the default size.
    inlined = {"size_m": np.ptp(vertices, axis=0).tolist(), **shape, "vertices": vertices.tolist()}
    del inlined["file"]
    return {**document, "shape": inlined}


def parse_model(document: str | Mapping[str, Any], source: str) -> TargetModel:
    """Make a model from a document. It opens no file, since the document may have been sent from elsewhere.

    Args:
        document: TOML or JSON text, or the same structure already parsed. With a `type` key, it starts from that
            generic type, and each of its other keys replaces the type's.
        source: What error messages call the document.

    Raises:
        InputError: If it is not a valid model.
    """
    if isinstance(document, str):
        document = parse_document(document, source)
    if "type" in document:
        with naming(source):
            document = _over_generic_type(document)
    shape = document.get("shape")
    if isinstance(shape, Mapping) and "file" in shape:
        raise InputError(f"{source}: shape.file: only a model on disk may name a file; list the mesh's `vertices`")
    return validate(TargetModel, document, source)


def _over_generic_type(document: Mapping[str, Any]) -> dict[str, Any]:
    defaults = generic_document(document["type"])
    if "doubts" in document:
        del defaults["uncertainty"]  # the document replaces it under its alias
    return defaults | {key: value for key, value in document.items() if key != "type"}
