"""The `backup` and `restore` commands."""

from pathlib import Path
from typing import Annotated

import typer

from observatory.cli.options import DEFAULT_CONFIG, ConfigFile, DataFolder, Json, store_of
from observatory.cli.output import print_json


def backup(
    target: Annotated[
        Path, typer.Argument(metavar="DIR", help="A new folder, or an earlier backup to bring up to date.")
    ],
    frames: Annotated[bool, typer.Option("--frames", help="Copy the frames too.")] = False,
    config: ConfigFile = DEFAULT_CONFIG,
    data: DataFolder = None,
    as_json: Json = False,
) -> None:
    """Copy the database, tokens and calibration frames. The observatory may be running."""
    from observatory.store.backup import back_up

    _tell(f"Saved in {target}", back_up(*store_of(config, data), target, frames), as_json)


def restore(
    source: Annotated[Path, typer.Argument(metavar="DIR", help="A backup, or any data folder.")],
    config: ConfigFile = DEFAULT_CONFIG,
    data: DataFolder = None,
    as_json: Json = False,
) -> None:
    """Fill an empty store from a backup. This also moves a store between SQLite and PostgreSQL."""
    from observatory.store import backup as backups

    _tell("Restored", backups.restore(source, *store_of(config, data)), as_json)


def _tell(opening: str, counts: dict[str, int], as_json: bool) -> None:
    if as_json:
        print_json(counts)
    else:
        parts = (
            f"{counts[name]:,} {name.replace('_', ' ')}" for name in ("measurements", "tasks", "element_sets", "files")
        )
        print(f"{opening}: {', '.join(parts)}.")
