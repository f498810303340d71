"""Generic types of spacecraft, as rough models for an object whose kind is known and whose drawings are not."""

from typing import Any, NamedTuple

from skymodel.errors import InputError
from skymodel.targets.shapes import Shape

# The materials: a moderately bright bus, and dark solar cells.
_BUS = {"law": "lambertian", "albedo": 0.3}
_CELLS = {"law": "lambertian", "albedo": 0.07}

# The usual pointing modes.
_NADIR = {"name": "nadir", "point": {"axis": "+z", "at": "nadir"}, "roll": {"axis": "+y", "toward": "orbit-normal"}}
_YAW = {"name": "yaw-steering", "point": {"axis": "+z", "at": "nadir"}, "roll": {"axis": "+x", "toward": "sun"}}
_SUN = {"name": "sun", "point": {"axis": "-z", "at": "sun"}, "roll": {"axis": "+y", "toward": "orbit-normal"}}

# The two sides of one fixed solar array.
_UPRIGHT_ARRAY = [{"normal": side, "area_m2": 20.0, "material": _CELLS} for side in ("+x", "-x")]


class _GenericType(NamedTuple):
    """The tables of a model file that describe one type."""

    shape: dict[str, Any]
    extra_facets: list[dict[str, Any]]
    modes: list[dict[str, Any]]


# The sizes are typical, and the signature rescales them.
_TYPES = {
    "box-wing": _GenericType(
        {"kind": "box-wing", "size_m": [2.0, 2.0, 3.0], "wing_size_m": [6.0, 2.0], "wing_material": _CELLS},
        [],
        [_NADIR, _YAW, _SUN],
    ),
    "flat-panel": _GenericType({"kind": "box", "size_m": [1.5, 3.0, 0.2]}, _UPRIGHT_ARRAY, [_NADIR, _YAW, _SUN]),
    "cube": _GenericType({"kind": "box", "size_m": [0.6, 0.6, 0.6]}, [], [_NADIR, _YAW, _SUN]),
    "upper-stage": _GenericType({"kind": "cylinder", "size_m": [2.6, 7.0]}, [], [_NADIR]),
}
GENERIC_TYPES = tuple(_TYPES)


def generic_document(name: object) -> dict[str, Any]:
    """The model of the generic type `name`, as a model file would hold it.

    Raises:
        InputError: If `name` is not one of `GENERIC_TYPES`.
    """
    if not isinstance(name, str) or name not in _TYPES:
        raise InputError(f"type: {name!r} is not one of {', '.join(GENERIC_TYPES)}")
    generic = _TYPES[name]
    shape = Shape.model_validate({"material": _BUS, **generic.shape})
    facets = [facet.model_dump(mode="json", by_alias=True, exclude_none=True) for facet in shape.facets]
    return {
        "name": name,
        "facet": [*facets, *generic.extra_facets],
        "mode": generic.modes,
        "uncertainty": {"rough": True},
    }
