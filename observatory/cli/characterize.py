"""`characterize`."""

from pathlib import Path
from typing import Annotated

import typer

from observatory.cli.observations import SITES, read_observations
from observatory.cli.options import CATALOG, OBJECT, SITE, Json, Plot, check_writable
from observatory.cli.output import print_banks, print_json, print_table


def characterize(
    files: Annotated[list[Path], typer.Argument(help="Magnitudes as tables, TDM or IOD.")],
    catalogs: Annotated[list[Path] | None, CATALOG] = None,
    object_id: Annotated[str | None, OBJECT] = None,
    site: Annotated[str | None, SITE] = None,
    sites: Annotated[Path | None, SITES] = None,
    model: Annotated[Path | None, typer.Option(metavar="FILE", help="A target model, for pointing modes.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Say what a light curve shows: steady or rotating, the period, and with a model, the pointing mode."""
    from estimator.light_curves import assess_light_curves
    from skymodel.targets.model import read_model

    check_writable("--plot", plot)
    given = read_observations(files, catalogs, object_id, site, sites, "magnitudes")
    curves = assess_light_curves(given.points, given.catalog, read_model(model) if model else None)
    if plot:
        from observatory.plots.light_curves import plot_light_curves

        plot_light_curves(curves, plot)
    objects = [curve.to_json() for curve in curves]
    if as_json:
        print_json({"objects": objects})
        return
    rows = [{**row, "modes": [f"{mode['name']}={mode['probability']:.3f}" for mode in row["modes"]]} for row in objects]
    formats = {"norad_id": "d", "name": "", "measurements": "d", "mode": "", "period_s": ".3f", "sigma_period_s": ".3f"}
    print_table(rows, {**formats, "modes": ""} if model else formats, "")
    for row in objects:
        for change in row["changes"]:
            print(f"{row['norad_id']}: changed to {change['to']} at {change['time']}")
        print_banks(row["banks"])
