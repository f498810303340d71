"""The `measure` command."""

import sys
from contextlib import nullcontext
from dataclasses import asdict, replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from observatory.cli.elements import load_catalog
from observatory.cli.options import CATALOG, SITE, Json, Plot, Scheduler, check_writable, parsed, within
from observatory.cli.output import note, print_json, print_table, write_file
from skymodel.errors import InputError

if TYPE_CHECKING:
    from pipeline import Measured


class TimeMark(StrEnum):
    """The moment of the exposure that a header's time marks."""

    AUTO = "auto"
    START = "start"
    MIDDLE = "middle"
    END = "end"


class OutFormat(StrEnum):
    """The formats that `--out` can write."""

    CSV = "csv"
    TDM = "tdm"
    TDM_XML = "tdm-xml"
    IOD = "iod"


def measure(
    frames: Annotated[list[Path], typer.Argument(help="FITS files, or folders of them.")],
    site: Annotated[str | None, SITE] = None,
    catalogs: Annotated[list[Path] | None, CATALOG] = None,
    stars: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A star table (CSV, FITS) or an astrometry.net index.")
    ] = None,
    gaia: Annotated[
        bool, typer.Option("--gaia", help="Fetch Gaia DR3 tiles as they are needed, and keep them.")
    ] = False,
    scale: Annotated[
        float | None, typer.Option(metavar="ARCSEC", help="Per pixel, if the header does not say.")
    ] = None,
    ignore_wcs: Annotated[
        bool, typer.Option("--ignore-wcs", help="Solve afresh, whatever WCS the header has.")
    ] = False,
    blind: Annotated[bool, typer.Option(help="As a last resort, use solve-field if it is installed.")] = True,
    calibration: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Bias, dark and flat frames kept elsewhere.")
    ] = None,
    time_mark: Annotated[TimeMark, typer.Option(help="What DATE-OBS marks in the exposure.")] = TimeMark.AUTO,
    latency: Annotated[float, typer.Option(metavar="SECONDS", help="Added to every frame's time.")] = 0.0,
    extinction: Annotated[float, typer.Option(metavar="MAG", help="Per airmass.")] = 0.2,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write CSV; or by its name .tdm, .xml (TDM) or .iod.")
    ] = None,
    out_format: Annotated[OutFormat | None, typer.Option("--format", help="Of --out, whatever its name.")] = None,
    station: Annotated[str, typer.Option(help="The observer's four-character code, for IOD.")] = "9999",
    workers: Annotated[int | None, typer.Option(min=1, help="Processes to use. By default, every core.")] = None,
    scheduler: Scheduler = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find and measure the satellites in FITS frames."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from drivers.clock.system import SystemClock
    from observatory.config.file import PipelineConfig
    from observatory.processing.pipeline_settings import pipeline_settings
    from observatory.runtime.cluster import cluster_at
    from pipeline import measure_files
    from pipeline.frames.read import is_fits
    from pipeline.measure.output import FORMAT_OF_SUFFIX, format_sightings
    from skymodel import Catalog, Site

    check_writable("--out", out)
    check_writable("--plot", plot)
    if out and is_fits(out):
        raise InputError(f"--out {out}: is a FITS file, which would be overwritten; choose another name")
    config = PipelineConfig(
        stars=stars,
        gaia=gaia,
        scale_arcsec_px=None if scale is None else within("--scale", scale, 0.01, 600),
        time_mark=time_mark.value,
        latency_s=within("--latency", latency, -3600, 3600),
        extinction_magnitude=within("--extinction", extinction, 0, 2),
    )
    place = None if site is None else parsed("--site", Site.parse, site)
    settings = replace(pipeline_settings(config, place), ignore_wcs=ignore_wcs, blind=blind)
    catalog = load_catalog(catalogs) if catalogs else Catalog()
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with (
        cluster_at(scheduler) if scheduler else nullcontext() as cluster,
        Progress(*columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as progress,
    ):
        bar = progress.add_task("Measuring", total=None)
        result = measure_files(
            [*frames, *([calibration] if calibration else [])],
            settings,
            catalog,
            workers=workers,
            mapper=cluster.map if cluster else None,
            on_progress=lambda done, total: progress.update(bar, completed=done, total=total),
        )
    if not result.frames and not result.calibration_frames:
        raise InputError(
            f"{result.skipped[0].frame}: {result.skipped[0].reason}. No frame could be read; give FITS images"
        )
    _explain(result, lacks_site=bool(catalogs) and any(sighting.site is None for sighting in result.sightings))
    if out:
        form = out_format.value if out_format else FORMAT_OF_SUFFIX.get(out.suffix.lower(), "csv")
        write_file("--out", out, format_sightings(result.sightings, form, catalog, station, SystemClock().now_tai_s()))
        if form != "csv" and (missing := sum(sighting.to_measurement() is None for sighting in result.sightings)):
            note(f"{out} leaves out {missing} without a time or a sky position; CSV would hold them.")
    if plot:
        from observatory.plots.frames import plot_frames

        plot_frames(result, plot)
    _print(result, as_json)


def _explain(result: "Measured", lacks_site: bool) -> None:
    """Note the frames that were skipped, and each remark on the others once."""
    for entry in result.skipped:
        note(f"{entry.frame}: skipped: {entry.reason}")
    frames_by_note: dict[str, list[str]] = {}
    for report in result.frames:
        for text in report.notes:
            frames_by_note.setdefault(text, []).append(report.frame)
    for text, names in frames_by_note.items():
        note(f"{names[0]}{f' and {len(names) - 1} more' if len(names) > 1 else ''}: {text}")
    if lacks_site:
        note("Objects cannot be identified without the site, which the headers do not give; add --site.")


def _print(result: "Measured", as_json: bool) -> None:
    rows = [sighting.to_json() for sighting in result.sightings]
    if as_json:
        print_json(
            {
                "measurements": rows,
                "skipped": [asdict(entry) for entry in result.skipped],
                "frames": [report.to_json() for report in result.frames],
                "extinction_magnitude": result.extinction_magnitude,
            }
        )
        return
    formats = {
        "frame": "",
        "time": "",
        "track": "",
        "norad_id": "d",
        "x": ".2f",
        "y": ".2f",
        "ra_deg": ".6f",
        "dec_deg": ".6f",
    }
    formats |= {"sigma_arcsec": ".2f", "magnitude": ".2f", "sigma_magnitude": ".3f"}
    if any(row["magnitude"] is None and row["instrumental_magnitude"] is not None for row in rows):
        formats["instrumental_magnitude"] = ".2f"
    print_table(
        [{**row, "frame": Path(row["frame"]).name} for row in rows], {**formats, "flags": ""}, "No satellite found."
    )
    with_sightings = {sighting.frame for sighting in result.sightings}
    for report in result.frames:
        if report.frame not in with_sightings and report.limiting_magnitude is not None:
            print(f"{Path(report.frame).name}: nothing seen down to magnitude {report.limiting_magnitude:.1f}")
