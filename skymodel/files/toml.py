"""TOML documents checked against a schema, with errors that name the key."""

import tomllib
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from skymodel.errors import InputError


class Schema(BaseModel):
    """A misspelt key is an error, never a silent default."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


_Schema = TypeVar("_Schema", bound=Schema)


def parse_toml(text: str, source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{source}: not valid TOML: {error}") from None


def validate(schema: type[_Schema], document: Mapping[str, Any], source: str) -> _Schema:
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{source}: {key_path(fault['loc'])}: {fault_message(fault)}") from None


def key_path(location: Iterable[str | int]) -> str:
    """`("facet", 1, "normal")` as `facet[1].normal`."""
    path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    return path.lstrip(".") or "top level"


def fault_message(fault: Mapping[str, Any]) -> str:
    if fault["type"] == "extra_forbidden":
        return "no such key; check its spelling"
    return str(fault["msg"]).removeprefix("Value error, ")
