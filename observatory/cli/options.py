"""Options that several commands share, and the checks on them."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from skymodel.errors import InputError

_Value = TypeVar("_Value")

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else, on standard output.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the result in a PNG, PDF or SVG file.")]
Port = Annotated[
    int | None, typer.Option(min=0, max=65535, help="Of the dashboard and the API; 0 takes any that is free.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Of a Dask cluster to do the work on.")]
ConfigFile = Annotated[Path, typer.Option(metavar="FILE")]
DataFolder = Annotated[Path | None, typer.Option(metavar="DIR", help="A data folder, in place of the configuration's.")]
DEFAULT_CONFIG = Path("observatory.toml")
CATALOG = typer.Option("--catalog", metavar="FILE", help="Element sets: TLE, 3LE or OMM. May be repeated.")
SITE = typer.Option("--site", metavar="LAT,LON,HEIGHT_M", help="WGS84 degrees, east positive.")
MODEL = typer.Option(
    "--model", metavar="FILE", help="A target model; or a generic type: box-wing, flat-panel, cube or upper-stage."
)
SIGNATURE = typer.Option("--signature", metavar="FILE", help="A signature, as `ravenwatch learn` wrote it.")
OBJECT = typer.Option("--object", metavar="ID", help="A catalogue number, in digits or Alpha-5.")


def parsed(flag: str, parse: Callable[[str], _Value], text: str) -> _Value:
    """Return what `parse` makes of an option's `text`, and name the `flag` in any error."""
    try:
        return parse(text)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def within(flag: str, value: float, low: float, high: float) -> float:
    """Return the `value` of the option `flag` if it is from `low` to `high`, and otherwise raise an error."""
    if not (math.isfinite(value) and low <= value <= high):
        raise InputError(f"{flag}: must be from {low:g} to {high:g}, not {value:g}")
    return value


def check_writable(flag: str, path: Path | None) -> None:
    """Check the output `path` of the option `flag` before the work, so that a slip does not cost the result."""
    if path and (path.is_dir() or not path.parent.is_dir()):
        raise InputError(
            f"{flag} {path}: {'is a folder' if path.is_dir() else 'its folder does not exist'}; choose another path"
        )


def store_of(config: Path, data: Path | None = None) -> tuple[Path, str | None]:
    """Return the data folder, and the database's URL if that is elsewhere.

    Args:
        config: The observatory's configuration file.
        data: A data folder to use in its place.
    """
    from observatory.config.file import read_config

    if data:
        return data, None
    service = read_config(config).service
    return service.data_dir, service.database_url
