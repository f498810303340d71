"""`characterize`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from observatory.cli.elements import load_catalog
from observatory.cli.options import CATALOG, OBJECT, SITE, Json, Plot, check_writable, parsed
from observatory.cli.output import print_json, print_table
from skymodel.errors import InputError


def characterize(
    files: Annotated[list[Path], typer.Argument(help="Measurement tables with times and magnitudes.")],
    catalogs: Annotated[list[Path] | None, CATALOG] = None,
    object_id: Annotated[str | None, OBJECT] = None,
    site: Annotated[str | None, SITE] = None,
    model: Annotated[Path | None, typer.Option(metavar="FILE", help="A target model, for pointing modes.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Say what a light curve shows: steady or rotating, the period, and with a model, the pointing mode."""
    from estimator.light_curves import assess_light_curves
    from skymodel import Catalog, Measurement, Site, read_measurements
    from skymodel.elements.norad_id import parse_norad_id
    from skymodel.targets.model import read_model

    check_writable("--plot", plot)
    wanted = None if object_id is None else parsed("--object", parse_norad_id, object_id)
    place = None if site is None else parsed("--site", Site.parse, site)
    element_sets = load_catalog(catalogs).element_sets if catalogs else []
    if catalogs and wanted is not None:
        Catalog(element_sets).history(wanted)  # says so if the object is not there
    points: list[Measurement] = []
    for path in files:
        table = read_measurements(path)
        own = [
            point
            for point in table.measurements
            if point.magnitude is not None and (wanted is None or point.norad_id in (None, wanted))
        ]
        if not own:
            raise InputError(
                f"{path}: holds no magnitudes{'' if wanted is None else f' of object {wanted}'}; check the file"
            )
        # A row that names its own site was taken there, whatever the option says.
        points += [replace(point, norad_id=point.norad_id or wanted, site=point.site or place) for point in own]
        element_sets += table.catalog.element_sets
    curves = assess_light_curves(points, Catalog(element_sets), read_model(model) if model else None)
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
