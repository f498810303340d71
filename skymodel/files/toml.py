"""TOML documents checked against a schema, with errors that name the key."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from skymodel.errors import InputError
from skymodel.files.naming import naming
from skymodel.files.nesting import MAX_NESTING, TOO_DEEP, load_bounded

MAX_TOML_CHARACTERS = 16 * 2**20  # tomllib is pure Python, so this bounds the time as well as the memory
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
# tomllib needs memory as the square of a dotted key's length.
_LONG_KEY = re.compile(rf"(?:^|[\[{{,])(?:{_KEY_PART}\.){{{MAX_NESTING}}}", re.MULTILINE)
# What a line that does not parse may look like, and the remedy. The first that matches is given.
_COMMON_MISTAKES = {
    r"[=\[,] *[\u2018\u2019\u201c-\u201e]": "write straight quotes in place of the curly ones",
    r'"[^"]*\\': "write a path with / or in 'single quotes'",
    r"= *[-+]?\d+,\d": "write decimals with a point",
    r"= *(True|False|TRUE|FALSE)\b": "write true and false in small letters",
    r"= *[A-Za-z/~]": "put text in quotes",
}


class Schema(BaseModel):
    """The base of every file's schema. It is immutable, and a misspelt key is an error, never a silent default."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


_Schema = TypeVar("_Schema", bound=Schema)


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """Parse a `text`, within the limits on size and nesting. `source` names it in any `InputError`."""
    with naming(source):
        return dict(load_bounded(_load, text, MAX_TOML_CHARACTERS))


def _load(text: str) -> dict[str, Any]:
    if _LONG_KEY.search(text):
        raise InputError(TOO_DEEP)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"not valid TOML: {error}; {_remedy(text, str(error))}") from None


def _remedy(text: str, fault: str) -> str:
    """Suggest how to mend the line that tomllib's message names, or the last line if it names none."""
    location = re.search(r"at line (\d+)", fault)
    number = int(location[1]) if location else 0
    line = text.split("\n")[number - 1][:1000]
    for mistake, remedy in _COMMON_MISTAKES.items():
        if re.search(mistake, line):
            return remedy
    return "mend it there"


def validate(schema: type[_Schema], document: Mapping[str, Any], source: str) -> _Schema:
    """Check a parsed `document` against a `schema`, and return it as an instance of that schema.

    Raises:
        InputError: For the first fault, naming the `source` and the key.
    """
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{source}: {key_path(fault['loc'])}: {fault_message(fault)}") from None


def key_path(location: Iterable[str | int]) -> str:
    """Write the `location` of a pydantic error, such as `("facet", 1, "normal")`, as `facet[1].normal`."""
    path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    return path.lstrip(".") or "top level"


def fault_message(fault: Mapping[str, Any]) -> str:
    """Word a `fault`, which is one entry of a pydantic `ValidationError`, for the user."""
    if fault["type"] == "extra_forbidden":
        return "no such key; check its spelling"
    return str(fault["msg"]).removeprefix("Value error, ")
