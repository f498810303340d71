"""The `characterize` command."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from observatory.cli.attitudes import AEM, write_aem
from observatory.cli.observations import SITES, read_observations
from observatory.cli.options import CATALOG, MODEL, OBJECT, SIGNATURE, SITE, Json, Plot, check_writable
from observatory.cli.output import print_banks, print_json, print_table, write_file
from skymodel.errors import InputError

if TYPE_CHECKING:
    from estimator.assess.light_curves import LightCurve

_KEPT_CLOUDS = 7200  # of the particle filter, from which `--aem` traces the attitude back
_TWO_THREADS_FROM = 50_000  # particles; with fewer, a second thread costs more than it saves
_MEASURES = {"angle_deg": ".1f", "dissimilarity_deg": ".1f", "mahalanobis_rank": "d", "momentum_p": ".2f", "hidden": ""}


def characterize(
    files: Annotated[list[Path], typer.Argument(help="Magnitudes as tables, TDM or IOD.")],
    catalogs: Annotated[list[Path] | None, CATALOG] = None,
    object_id: Annotated[str | None, OBJECT] = None,
    site: Annotated[str | None, SITE] = None,
    sites: Annotated[Path | None, SITES] = None,
    model: Annotated[Path | None, MODEL] = None,
    particles: Annotated[int, typer.Option(min=128, max=4_000_000, help="For a model's free attitude.")] = 50_000,
    aem: Annotated[Path | None, AEM] = None,
    rates: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the particles' rates, for `inertia`.")
    ] = None,
    plot: Plot = None,
    as_json: Json = False,
    signature: Annotated[Path | None, SIGNATURE] = None,
) -> None:
    """Say what a light curve shows: its period, its attitude law, and with a model, the pointing mode."""
    from estimator.assess.light_curves import assess_light_curves
    from estimator.attitude.follower import ParticleBudget
    from estimator.signature.file import read_signature
    from skymodel.targets.model import read_model

    for flag, path in (("--plot", plot), ("--aem", aem), ("--rates", rates)):
        check_writable(flag, path)
    if rates and not model:
        raise InputError("--rates: body rates need a shape; give --model")
    start = read_signature(signature) if signature else None
    target = read_model(model) if model else None
    given = read_observations(files, catalogs, object_id, site, sites, "magnitudes")
    with ThreadPoolExecutor(1) as pool:
        effort = ParticleBudget(
            particles, _KEPT_CLOUDS, pool if particles >= _TWO_THREADS_FROM else None, listed_clusters=48, sample=4096
        )
        curves = assess_light_curves(given.points, given.catalog, target, effort, start)
    if aem or rates:
        _export(curves, aem, rates)
    if plot:
        from observatory.plots.light_curves import plot_light_curves

        plot_light_curves(curves, plot)
    objects = [curve.to_json() for curve in curves]
    if as_json:
        print_json({"objects": objects})
        return
    # A video gives a period to much better than a millisecond.
    digits = ".6f" if any(0 < (row["sigma_period_s"] or 0) < 5e-4 for row in objects) else ".3f"
    formats = {
        "norad_id": "d",
        "name": "",
        "measurements": "d",
        "mode": "",
        "period_s": digits,
        "sigma_period_s": digits,
    }
    print_table(objects, {**formats, "standard_magnitude": ".2f", "attitude_law": ""}, "")
    for row in objects:
        _print_details(row)


def _print_details(row: dict[str, Any]) -> None:
    label = row["norad_id"] or row["track"] or "It"
    if signature := row["signature"]:
        _print_signature(label, signature)
    rivals = [
        f"{rival['period_s']:.3f} s ({rival['kind']})" for rival in row["rival_periods"] if not rival["ruled_out"]
    ]
    if rivals:
        print(f"{label}: periods not ruled out: {', '.join(rivals)}")
    for change in row["changes"]:
        print(f"{label}: changed to {change['to']} at {change['time']}")
    for departure in row["departures"]:
        print(f"{label}: from {departure['time']}: {departure['text']}")
    if row["modes"]:
        print()
        modes = [{**dict.fromkeys(_MEASURES), **mode} for mode in row["modes"]]
        print_table(modes, {"name": "", "probability": ".3f", **_MEASURES}, "")
    if row["attitude"] and row["attitude"]["frame"] == "model" and row["attitude"]["clusters"]:
        heaviest = row["attitude"]["clusters"][0]
        print(f"\nWith no mode assumed, the heaviest cluster holds {heaviest['weight']:.0%} of the attitudes.")
    print_banks(row["banks"])


def _print_signature(label: object, signature: dict[str, Any]) -> None:
    print(f"{label}: {signature['verdict']}")
    if telling := signature["telling_pass"]:
        print(f"{label}: of its next passes, the one from {telling['start']} would tell most")
    if signature["model_accuracy"] is not None and signature["model_accuracy"] < 0.5:
        print(
            f"{label}: its model is rough, off by {signature['model_error_magnitude']:.2f} mag, so it is only a prior"
        )
    if signature["foreign"]:
        print(f"{label}: {signature['foreign']} points are another object's, by their angles, and are set aside")
    if signature["misplaced"]:
        print(f"{label}: {signature['misplaced']} points are not learned from: their elements put it elsewhere")


def _export(curves: list["LightCurve"], aem: Path | None, rates: Path | None) -> None:
    from estimator.attitude.history import heaviest_path, split_at_gaps
    from skymodel.measurements.telemetry import write_rates

    if len(curves) != 1:
        raise InputError("--aem and --rates: each describes one object; choose it with --object")
    assessor = curves[0].assessor
    if not (assessor.clouds or curves[0].assessment.signature):
        raise InputError("--aem and --rates: an attitude needs sunlit points, elements and the site; check those")
    if aem:
        if not (segments := assessor.attitudes()):
            raise InputError("--aem: the attitude law is not yet sure; give more passes, or give --model")
        write_aem(aem, curves[0].elements, segments)
    if rates:
        path = heaviest_path(split_at_gaps(assessor.clouds)[-1])
        write_file("--rates", rates, write_rates(path.tai_s, path.rates_rad_s, path.sigma_rates_rad_s))
