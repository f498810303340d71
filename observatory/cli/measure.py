"""The `measure` command."""

import json
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import asdict, replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from observatory.cli.elements import load_catalog
from observatory.cli.options import CATALOG, SITE, Json, Plot, Scheduler, check_writable, parsed, within
from observatory.cli.output import note, print_table, write_file
from skymodel.errors import InputError

if TYPE_CHECKING:
    from pipeline import Measured, Sighting, VideoSettings
    from pipeline.measure.output import Format
    from skymodel import Catalog

_FOR_VIDEO = "For a video"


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
    frames: Annotated[list[Path], typer.Argument(help="FITS files, videos, or folders of them.")],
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
    time_mark: Annotated[TimeMark, typer.Option(help="What a frame's time marks in the exposure.")] = TimeMark.AUTO,
    latency: Annotated[float, typer.Option(metavar="SECONDS", help="Added to every frame's time.")] = 0.0,
    row_delay: Annotated[
        float, typer.Option(metavar="SECONDS", help="Of a rolling shutter, from each stored row to the next.")
    ] = 0.0,
    time_error: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Of each frame's time, at one sigma, if you know it.")
    ] = None,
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
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="When its first frame began.", rich_help_panel=_FOR_VIDEO)
    ] = None,
    rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Its frames a second.", rich_help_panel=_FOR_VIDEO)
    ] = None,
    exposure: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Of each of its frames.", rich_help_panel=_FOR_VIDEO)
    ] = None,
    object_id: Annotated[
        str | None, typer.Option("--object", metavar="ID", help="The object followed.", rich_help_panel=_FOR_VIDEO)
    ] = None,
    pointing: Annotated[
        str | None, typer.Option(metavar="RA,DEC", help="Where the telescope pointed.", rich_help_panel=_FOR_VIDEO)
    ] = None,
    position: Annotated[
        str | None, typer.Option(metavar="X,Y", help="Where the object first appears.", rich_help_panel=_FOR_VIDEO)
    ] = None,
) -> None:
    """Find and measure the satellites in FITS frames and in videos."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from observatory.config.file import PipelineConfig
    from observatory.processing.pipeline_settings import pipeline_settings
    from observatory.runtime.cluster import cluster_at
    from pipeline import measure_files
    from pipeline.frames.read import is_fits
    from pipeline.measure.output import FORMAT_OF_SUFFIX
    from pipeline.video.opening import is_video
    from skymodel import Catalog, Site

    check_writable("--out", out)
    check_writable("--plot", plot)
    if out and is_fits(out):
        raise InputError(f"--out {out}: is a FITS file, which would be overwritten; choose another name")
    if out and is_video(out):
        raise InputError(f"--out {out}: is a video, which would be overwritten; choose another name")
    config = PipelineConfig(
        stars=stars,
        gaia=gaia,
        scale_arcsec_px=None if scale is None else within("--scale", scale, 0.01, 600),
        time_mark=time_mark.value,
        latency_s=within("--latency", latency, -3600, 3600),
        row_delay_s=within("--row-delay", row_delay, -0.01, 0.01),
        extinction_magnitude=within("--extinction", extinction, 0, 2),
    )
    place = None if site is None else parsed("--site", Site.parse, site)
    settings = replace(pipeline_settings(config, place), ignore_wcs=ignore_wcs, blind=blind)
    if time_error is not None:
        timing = replace(settings.timing, sigma_s=within("--time-error", time_error, 1e-7, 3600))
        settings = replace(settings, timing=timing)
    settings = replace(settings, video=_video_settings(start, rate, exposure, object_id, pointing, position))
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
            lists_video_sightings=False,
        )
    if not (result.frames or result.calibration_frames or result.videos):
        raise InputError(
            f"{result.skipped[0].frame}: {result.skipped[0].reason}. No frame could be read; give FITS or a video"
        )
    _explain(result, lacks_site=bool(catalogs) and any(sighting.site is None for sighting in result.sightings))
    if out:
        form = out_format.value if out_format else FORMAT_OF_SUFFIX.get(out.suffix.lower(), "csv")
        _write(result, out, form, catalog, station)
    if plot:
        from observatory.plots.frames import plot_frames

        plot_frames(result, plot)
    _print(result, as_json)


def _video_settings(
    start: str | None,
    rate_hz: float | None,
    exposure_s: float | None,
    object_id: str | None,
    pointing: str | None,
    position: str | None,
) -> "VideoSettings":
    from pipeline import VideoSettings
    from skymodel.elements.norad_id import parse_norad_id
    from skymodel.files.cells import parse_angle_deg, parse_number
    from skymodel.sky.directions import Direction
    from skymodel.time.utc import parse_utc

    def pair(text: str, example: str) -> list[str]:
        if text.count(",") != 1:
            raise InputError(f"{text!r} is not two values with a comma between them, as in {example}")
        return [part.strip() for part in text.split(",")]

    def direction(text: str) -> Direction:
        ra, dec = pair(text, "83.82,-5.39 or 05:35:17,-05:23:28")
        ra_deg = parse_angle_deg(ra, "RA", is_right_ascension=True)
        return Direction(within("RA", ra_deg, 0, 360), within("DEC", parse_angle_deg(dec, "DEC"), -90, 90))

    def pixel(text: str) -> complex:
        x, y = pair(text, "320,240")
        return complex(parse_number(x, "X"), parse_number(y, "Y"))

    return VideoSettings(
        start_tai_s=None if start is None else parsed("--start", parse_utc, start),
        rate_hz=None if rate_hz is None else within("--rate", rate_hz, 1e-3, 1e5),
        exposure_s=None if exposure_s is None else within("--exposure", exposure_s, 1e-6, 3600),
        norad_id=None if object_id is None else parsed("--object", parse_norad_id, object_id),
        pointing=None if pointing is None else parsed("--pointing", direction, pointing),
        position_px=None if position is None else parsed("--position", pixel, position),
    )


def _all_sightings(result: "Measured") -> Iterator["Sighting"]:
    """Yield the sightings in still frames, and then those of each video, which are made as they are needed."""
    yield from result.sightings
    for video in result.videos:
        yield from video.sightings()


def _write(result: "Measured", path: Path, form: "Format", catalog: "Catalog", station: str) -> None:
    from drivers.clock.system import SystemClock
    from pipeline.measure.output import csv_pieces, fits_exchange_formats, format_sightings

    if form == "csv":
        write_file("--out", path, csv_pieces(_all_sightings(result)))
        return
    now_tai_s = SystemClock().now_tai_s()
    write_file("--out", path, format_sightings(_all_sightings(result), form, catalog, station, now_tai_s))
    if missing := sum(not fits_exchange_formats(sighting) for sighting in _all_sightings(result)):
        note(f"{path} leaves out {missing} without a time or a sky position; CSV would hold them.")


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
    for video in result.videos:
        for text in video.notes:
            note(f"{video.frame}: {text}")
    if lacks_site:
        note("Objects cannot be identified without the site, which the headers do not give; add --site.")


def _print(result: "Measured", as_json: bool) -> None:
    if as_json:
        _print_json(result)
        return
    if result.frames or not result.videos:
        _print_frames(result)
    if result.videos:
        _print_videos(result)


def _print_json(result: "Measured") -> None:
    """Print the one JSON object, with the measurements written as they are made."""
    rest = {
        "skipped": [asdict(entry) for entry in result.skipped],
        "frames": [report.to_json() for report in result.frames],
        "videos": [video.to_json() for video in result.videos],
        "extinction_magnitude": result.extinction_magnitude,
    }
    sys.stdout.write('{"measurements": [')
    for number, sighting in enumerate(_all_sightings(result)):
        sys.stdout.write((", " if number else "") + json.dumps(sighting.to_json(), allow_nan=False))
    print("], " + json.dumps(rest, allow_nan=False).removeprefix("{"), flush=True)


def _print_videos(result: "Measured") -> None:
    """Print a line for each object of each video, whose thousands of points are for `--out` and `--json`."""
    rows = []
    for video in result.videos:
        report = video.to_json()
        rows += [{**report, **own, "video": Path(video.frame).name} for own in report["objects"]]
    formats = {"video": "", "time": "", "frames": "d", "rate_hz": ".2f", "dropped_frames": "d", "track": ""}
    formats |= {"norad_id": "d", "points": "d", "upper_limits": "d", "plates": "d"}
    print_table(rows, formats, "No satellite found in the video.")


def _print_frames(result: "Measured") -> None:
    rows = [sighting.to_json() for sighting in result.sightings]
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
