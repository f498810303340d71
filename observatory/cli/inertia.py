"""The `inertia` command."""

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from observatory.cli.attitudes import AEM, write_aem
from observatory.cli.elements import load_catalog
from observatory.cli.options import CATALOG, OBJECT, Json, Plot, check_writable, parsed, within
from observatory.cli.output import print_json, print_table
from skymodel.errors import InputError

_Solver = StrEnum("_Solver", ["shooting", "polhode"])
_Gate = StrEnum("_Gate", ["markov", "mmae", "alm", "soken", "hybrid"])
_Wahba = StrEnum("_Wahba", ["q-method", "quest", "quartic", "swarm", "genetic"])
_WHY = {
    "undetermined": "; the rates change too little to tell the moments apart",
    "unexplained": "; no rigid body turns like this under the torque given",
}


def inertia(
    file: Annotated[Path, typer.Argument(help="A table of body rates, and perhaps magnetometer readings.")],
    bank: Annotated[Path | None, typer.Option(metavar="FILE", help="Configurations to choose among.")] = None,
    gate: Annotated[_Gate, typer.Option(help="How the bank is weighed.")] = _Gate.markov,
    solver: Annotated[_Solver, typer.Option(help="How the moments are fitted.")] = _Solver.shooting,
    torque: Annotated[str, typer.Option(metavar="X,Y,Z", help="A known torque, fixed in the body, in N m.")] = "0,0,0",
    moment: Annotated[float | None, typer.Option(help="The known moment about x, in kg m^2.")] = None,
    gyro_sigma: Annotated[float | None, typer.Option(help="The gyro's noise in deg/s; else it is measured.")] = None,
    gyro_bias: Annotated[float, typer.Option(help="How large the gyro's bias may be, in deg/s.")] = 0.0,
    magnetometer_sigma: Annotated[float, typer.Option(help="The magnetometer's noise, in nT.")] = 300.0,
    wahba: Annotated[_Wahba, typer.Option(help="How the first attitude is found.")] = _Wahba["q-method"],
    catalogs: Annotated[list[Path] | None, CATALOG] = None,
    object_id: Annotated[str | None, OBJECT] = None,
    aem: Annotated[Path | None, AEM] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find a spacecraft's moments of inertia from its rates, and which configuration it is in."""
    from estimator.filters.method import BankMethod
    from estimator.inertia.study import InertiaOptions, study_inertia
    from skymodel.dynamics.aem import Attitudes
    from skymodel.elements.norad_id import parse_norad_id
    from skymodel.elements.propagation import Propagator
    from skymodel.files.text import read_text
    from skymodel.measurements.telemetry import parse_telemetry
    from skymodel.targets.configurations import read_configurations

    check_writable("--plot", plot)
    check_writable("--aem", aem)
    options = InertiaOptions(
        cast(Any, solver.value),
        parsed("--torque", _triple, torque),
        None if moment is None else within("--moment", moment, 1e-9, 1e12),
        None if gyro_sigma is None else math.radians(within("--gyro-sigma", gyro_sigma, 1e-9, 100)),
        math.radians(within("--gyro-bias", gyro_bias, 0, 10)),
        within("--magnetometer-sigma", magnetometer_sigma, 1e-3, 1e5),
        cast(Any, wahba.value),
        BankMethod.model_validate({"gate": gate.value, "iterations": 1}),
    )
    if any(options.torque_n_m) and options.solver == "polhode":
        raise InputError("--solver polhode: holds only with no torque; leave out one or the other")
    telemetry = parse_telemetry(read_text(file), str(file))
    elements = None
    if (catalogs or aem) and not telemetry.is_dated:
        raise InputError(f"{file}: has only elapsed times, and --catalog and --aem need dates; give a `time` column")
    if catalogs:
        catalog = load_catalog(catalogs)
        if object_id is None and len(catalog) != 1:
            raise InputError("--catalog: holds several objects; say which with --object")
        norad_id = parsed("--object", parse_norad_id, object_id) if object_id else catalog.norad_ids[0]
        elements = catalog.nearest(norad_id, float(telemetry.times_s[0]))
    study = study_inertia(
        telemetry, read_configurations(bank) if bank else (), Propagator(elements) if elements else None, options
    )
    if aem:
        if study.followed is None or study.followed.quaternions is None:
            raise InputError("--aem: the attitude needs --bank, a magnetometer, and its reference columns or --catalog")
        write_aem(
            aem, elements, [Attitudes(telemetry.times_s, study.followed.quaternions, "From gyro and magnetometer")]
        )
    if plot:
        from observatory.plots.inertia import plot_inertia

        plot_inertia(study, plot)
    if as_json:
        print_json(study.to_json())
    else:
        _print(study.to_json())


def _triple(text: str) -> tuple[float, float, float]:
    from skymodel.files.table import parse_number

    if text.count(",") != 2:
        raise InputError(f"{text!r} is not three numbers; write it as in 0.001,0,0")
    x, y, z = (parse_number(part, "a component") for part in text.split(","))
    return x, y, z


def _print(study: dict[str, Any]) -> None:
    for fit in study["fits"]:
        print(f"{fit['start']} to {fit['end']}: {fit['fit']}{_WHY.get(fit['fit'], '')}")
        if fit["ratios"]:
            keys = ("ratios", "sigma_ratios", "moments_kg_m2", "sigma_moments_kg_m2")
            rows = [
                {"axis": [f"{part:+.3f}" for part in axis], **{key: fit[key] and fit[key][n] for key in keys}}
                for n, axis in enumerate(fit["axes"])
            ]
            print_table(rows, {"axis": "", **dict(zip(keys, (".4f", ".4f", ".5g", ".2g"), strict=True))}, "")
        print()
    if study["configuration"]:
        print(f"Configuration: {study['configuration']}")
        print_table(study["configurations"], {"name": "", "probability": ".3f"}, "")
    for change in study["changes"]:
        print(f"Changed from {change['from']} to {change['to']} at {change['time']}")
