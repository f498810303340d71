"""The `latency` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from observatory.cli.observations import read_observations
from observatory.cli.options import SITE, Json, parsed
from observatory.cli.output import note, print_json
from skymodel.errors import InputError

if TYPE_CHECKING:
    from skymodel import Measurement


def latency(
    files: Annotated[
        list[Path], typer.Argument(help="FITS frames or folders of them, or angles as tables, TDM or IOD.")
    ],
    ephemerides: Annotated[
        list[Path], typer.Option("--ephemeris", metavar="FILE", help="An SP3 file, or a folder of them.")
    ],
    site: Annotated[str | None, SITE] = None,
    stars: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A star table (CSV, FITS) or an astrometry.net index.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure a camera's latency and rolling shutter, from navigation satellites and their precise orbits."""
    from estimator.orbit.latency import fit_timing, timing_samples
    from pipeline.frames.read import is_fits
    from skymodel.dynamics.sp3 import read_sp3

    orbits = read_sp3(ephemerides)
    frames = [path for path in files if path.is_dir() or is_fits(path)]
    tables = [path for path in files if path not in frames]
    points = read_observations(tables, None, None, site, None, "angles").points if tables else []
    points += _measured(frames, site, stars) if frames else []
    if any(point.site is None for point in points):
        raise InputError(f"{files[0]}: does not say where it was observed from; give --site")

    samples = timing_samples(points, orbits)
    timing = fit_timing(samples)
    if timing is None:
        raise InputError(
            f"{files[0]}: {len(samples)} of its {len(points)} angles are of a satellite in {ephemerides[0]}, and 3 are "
            "needed; check the site, and that the ephemeris is of the same day"
        )
    if as_json:
        print_json(timing.to_json())
        return
    print(f"latency    {timing.latency_s:+.4f} s ± {timing.sigma_latency_s:.4f}")
    if timing.row_delay_s is None:
        note("The rows are unknown or too alike to show a rolling shutter.")
    else:
        print(f"row delay  {timing.row_delay_s:+.2e} s ± {timing.sigma_row_delay_s:.1e}")
    print(f"from {timing.samples} angles in {timing.fields} fields, each good to {1e3 * timing.scatter_s:.1f} ms")
    note("Give these to `measure` as --latency and --row-delay. They include any error of the computer's clock.")


def _measured(frames: list[Path], site: str | None, stars: Path | None) -> list["Measurement"]:
    from observatory.config.file import PipelineConfig
    from observatory.processing.pipeline_settings import pipeline_settings
    from pipeline import measure_files
    from skymodel import Site

    place = None if site is None else parsed("--site", Site.parse, site)
    result = measure_files(frames, pipeline_settings(PipelineConfig(stars=stars), place))
    for entry in result.skipped:
        note(f"{entry.frame}: skipped: {entry.reason}")
    return [point for sighting in result.sightings if (point := sighting.to_measurement())]
