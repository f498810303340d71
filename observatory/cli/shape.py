"""The `shape` command."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from observatory.cli.observations import SITES, read_observations
from observatory.cli.options import CATALOG, OBJECT, SITE, Json, Plot, check_writable, parsed, within
from observatory.cli.output import print_banks, print_json, print_table
from skymodel.errors import InputError


class _Solver(StrEnum):
    UKF = "ukf"
    GAUSS_NEWTON = "gauss-newton"
    LEVENBERG_MARQUARDT = "levenberg-marquardt"
    PARTICLES = "particles"


def shape(
    model: Annotated[Path, typer.Option(metavar="FILE", help="A target model with a shape table.")],
    files: Annotated[list[Path] | None, typer.Argument(help="Magnitudes. With none, the next pass is judged.")] = None,
    catalogs: Annotated[list[Path] | None, CATALOG] = None,
    object_id: Annotated[str | None, OBJECT] = None,
    site: Annotated[str | None, SITE] = None,
    sites: Annotated[Path | None, SITES] = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="Judge the first pass after this, not now.")] = None,
    mode: Annotated[str | None, typer.Option(metavar="NAME", help="The pointing mode to assume.")] = None,
    solver: Annotated[_Solver, typer.Option(help="How the sizes are estimated.")] = _Solver.UKF,
    size_sigma: Annotated[float, typer.Option(help="How far each side may be from the model's, as a share.")] = 0.2,
    seed: Annotated[int, typer.Option(min=0, help="For the particles.")] = 0,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Estimate a modelled object's size from its light curve, and say what a pass can and cannot determine."""
    from drivers.clock.system import SystemClock
    from estimator.assess.shape_study import StudyTarget, study_curve, study_next_pass
    from skymodel import parse_utc, read_model
    from skymodel.elements.norad_id import parse_norad_id

    check_writable("--plot", plot)
    target = read_model(model)
    if target.shape is None:
        raise InputError(f"{model}: has no [shape], so it has no sizes to estimate; add one")
    given = read_observations(files or [], catalogs, object_id, site, sites, "magnitudes")
    named = {point.norad_id for point in given.points} - {None} or set(given.catalog.norad_ids)
    only_object = named.pop() if len(named) == 1 else None
    norad_id = parse_norad_id(object_id) if object_id else only_object
    place = given.stations.default
    if norad_id is None or not (all(point.site for point in given.points) if given.points else place):
        raise InputError("this needs one object's elements and the site; give --catalog, --object and --site")
    tai_s = parsed("--start", parse_utc, start) if start else SystemClock().now_tai_s()
    tai_s = given.points[0].tai_s if given.points else tai_s
    others = [given.catalog.nearest(other, tai_s) for other in target.other_objects]
    subject = StudyTarget(
        target, given.catalog.nearest(norad_id, tai_s), others, mode, within("--size-sigma", size_sigma, 1e-3, 1)
    )
    if given.points:
        study = study_curve(subject, given.points, solver.value, seed)
    else:
        assert place
        study = study_next_pass(subject, place, tai_s)
    if plot:
        from observatory.plots.shapes import plot_study

        plot_study(study, target.shape.size_names, plot)
    document = {"norad_id": norad_id, **study.to_json()}
    if as_json:
        print_json(document)
    else:
        _print(document, target.shape.size_names)


def _print(study: dict[str, Any], size_names: tuple[str, ...]) -> None:
    print(f"{study['norad_id']}: {study['points']} points from {study['start']}; attitude: {study['attitude_from']}\n")
    if study["fit"] == "unexplained":
        print("No size fits this curve, so the sizes below mean little: the shape, material or attitude is wrong.\n")
    if study["size_m"]:
        sides = zip(size_names, study["size_m"], study["sigma_size_m"], strict=True)
        print_table(
            [{"side": side, "size_m": size_m, "sigma_m": sigma_m} for side, size_m, sigma_m in sides],
            {"side": "", "size_m": ".3f", "sigma_m": ".3f"},
            "",
        )
        print()
    print_table(
        study["observability"],
        {"name": "", "prior_sigma": ".3g", "sigma": ".3g", "verdict": "", "confused_with": ""},
        "",
    )
    print_banks(study["banks"])
