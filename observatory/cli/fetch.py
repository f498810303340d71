"""The `fetch` command."""

from typing import Annotated

import typer

from observatory.cli.options import DEFAULT_CONFIG, ConfigFile, Json
from observatory.cli.output import print_json, print_table
from skymodel.errors import InputError


def fetch(
    config: ConfigFile = DEFAULT_CONFIG,
    resume: Annotated[
        bool, typer.Option("--resume", help="Ask again of a service that refused, once the cause is mended.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Fetch the element sets that the configuration asks for, as far as each service allows. It exits 1 on a fault."""
    from drivers.clock.system import SystemClock
    from observatory.config.file import read_config
    from observatory.updates.download_cache import DownloadCache
    from observatory.updates.fetching import fetch_updates, lift_refusals
    from skymodel import format_utc

    settings = read_config(config)
    data_dir = settings.service.data_dir
    if not settings.updates.is_wanted:
        raise InputError(f'{config}: [updates] asks for nothing; set, say, celestrak_groups = ["geo"]')
    if resume:
        lift_refusals(data_dir)
    rows = [
        {
            "query": outcome.query,
            "result": outcome.result,
            "next": outcome.next_tai_s and format_utc(outcome.next_tai_s, 0),
            "file": str(path) if (path := DownloadCache(data_dir).path(outcome.query)).exists() else None,
            "detail": outcome.detail,
        }
        for outcome in fetch_updates(settings.updates, data_dir, SystemClock().now_tai_s, 0.0)
    ]
    if as_json:
        print_json({"updates": rows})
    else:
        print_table(rows, dict.fromkeys(rows[0], ""), "")
    raise typer.Exit(int(any(row["result"] in ("failed", "refused") for row in rows)))
