"""Generic types of spacecraft, as rough models for an object whose kind is known and whose drawings are not."""

from typing import Any

from skymodel.errors import InputError
from skymodel.targets.shapes import Shape

_BUS = {"law": "lambertian", "albedo": 0.3}
_CELLS = {"law": "lambertian", "albedo": 0.07}
_NADIR = {"name": "nadir", "point": {"axis": "+z", "at": "nadir"}, "roll": {"axis": "+y", "toward": "orbit-normal"}}
_YAW = {"name": "yaw-steering", "point": {"axis": "+z", "at": "nadir"}, "roll": {"axis": "+x", "toward": "sun"}}
_SUN = {"name": "sun", "point": {"axis": "-z", "at": "sun"}, "roll": {"axis": "+y", "toward": "orbit-normal"}}
_UPRIGHT_ARRAY = [{"normal": side, "area_m2": 20.0, "material": _CELLS} for side in ("+x", "-x")]
# For each: its shape, any further facets, and its usual modes. The sizes are typical, and the signature rescales them.
_TYPES: dict[str, tuple[dict[str, Any], list[dict[str, Any]], list[dict[str, Any]]]] = {
    "box-wing": (
        {"kind": "box-wing", "size_m": [2.0, 2.0, 3.0], "wing_size_m": [6.0, 2.0], "wing_material": _CELLS},
        [],
        [_NADIR, _YAW, _SUN],
    ),
    "flat-panel": ({"kind": "box", "size_m": [1.5, 3.0, 0.2]}, _UPRIGHT_ARRAY, [_NADIR, _YAW, _SUN]),
    "cube": ({"kind": "box", "size_m": [0.6, 0.6, 0.6]}, [], [_NADIR, _YAW, _SUN]),
    "upper-stage": ({"kind": "cylinder", "size_m": [2.6, 7.0]}, [], [_NADIR]),
}
GENERIC_TYPES = tuple(_TYPES)


def generic_document(name: object) -> dict[str, Any]:
    """The model of one of `GENERIC_TYPES`, as a model file would hold it."""
    if not isinstance(name, str) or name not in _TYPES:
        raise InputError(f"type: {name!r} is not one of {', '.join(GENERIC_TYPES)}")
    shape, further, modes = _TYPES[name]
    facets = Shape.model_validate({"material": _BUS, **shape}).facets
    listed = [facet.model_dump(mode="json", by_alias=True, exclude_none=True) for facet in facets]
    return {"name": name, "facet": [*listed, *further], "mode": modes, "doubts": {"rough": True}}
