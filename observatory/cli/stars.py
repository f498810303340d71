"""`ravenwatch stars`."""

import math
import sys
from typing import Annotated, Any

import typer

from observatory.cli.options import Json
from observatory.cli.output import note, print_json, print_table

stars = typer.Typer(invoke_without_command=True)

_SKY_DEG2 = 41253.0
# A field with this many stars on average has enough for a plate solution in most of the sky.
_STARS_PER_FIELD = 10


@stars.callback()
def list_catalogs(context: typer.Context, as_json: Json = False) -> None:
    """List the star catalogues that are used with no option, and the narrowest field that each serves."""
    from skymodel.sky.gaia_tiles import GaiaTiles
    from skymodel.sky.installed import index_folders, installed_indexes
    from skymodel.sky.stars import bundled_stars

    if context.invoked_subcommand:
        return
    bundled = bundled_stars()
    rows = [_row(bundled.name, bundled.star_count, None)]
    rows += [_row(index.path.name, index.star_count, str(index.path.parent)) for index in installed_indexes()]
    tiles = GaiaTiles()
    kept_fraction = tiles.kept_fraction()
    if as_json:
        print_json({"catalogs": rows, "gaia_tiles": {"sky_fraction": kept_fraction, "folder": str(tiles.cache_dir)}})
        return
    print_table(rows, {"name": "", "stars_deg2": ".0f", "min_field_deg": ".2f", "folder": ""}, "")
    if len(rows) == 1:
        folders = ", ".join(map(str, index_folders())) or "no folder"
        note(f"No astrometry.net index was found in {folders}. Debian's package astrometry-data-tycho2-07 has one.")
    if kept_fraction:
        print(
            f"Gaia DR3 to G = 17, for fields of a few arcminutes: {kept_fraction:.1%} of the sky, in {tiles.cache_dir}"
        )
    else:
        note("For a narrower field, run `ravenwatch stars fetch`.")


@stars.command()
def fetch(
    latitude_deg: Annotated[float, typer.Option(min=-90, max=90, help="Of the site, north positive.")],
    min_elevation_deg: Annotated[float, typer.Option(min=0, max=90, help="Of the sky that is observed.")] = 20.0,
) -> None:
    """Fetch Gaia DR3 for the sky that a site sees, which takes hours and some gigabytes. It can be resumed."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from skymodel.sky.gaia_tiles import GaiaTiles

    tiles = GaiaTiles()
    reach_deg = 90 - min_elevation_deg
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as progress:
        bar = progress.add_task("Fetching", total=None)
        count = tiles.fetch_zone(
            latitude_deg - reach_deg,
            latitude_deg + reach_deg,
            lambda done, total: progress.update(bar, completed=done, total=total),
        )
    print(f"Fetched {count:,} tiles into {tiles.cache_dir}. Narrow fields now use them, with no network.")


def _row(name: str, star_count: int, folder: str | None) -> dict[str, Any]:
    stars_deg2 = star_count / _SKY_DEG2
    min_field_deg = math.sqrt(_STARS_PER_FIELD / stars_deg2)
    return {"name": name, "stars_deg2": stars_deg2, "min_field_deg": min_field_deg, "folder": folder}
