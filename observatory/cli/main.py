"""The `ravenwatch` command."""

import io
import logging
import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from observatory.cli import (
    characterize,
    design,
    elements,
    experiment,
    fetch,
    inertia,
    latency,
    learn,
    measure,
    orbit,
    plan,
    running,
    safekeeping,
    samples,
    shape,
    stars,
    stored,
    tasks,
)
from observatory.cli.output import note
from skymodel.errors import RavenwatchError

app = typer.Typer(
    help="Runs a small telescope unattended and says, live, what each satellite it watches is doing.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    *running.COMMANDS,
    samples.samples,
    elements.catalog,
    elements.ephemeris,
    elements.passes,
    plan.plan,
    fetch.fetch,
    design.design,
    measure.measure,
    latency.latency,
    characterize.characterize,
    learn.learn,
    orbit.orbit,
    shape.shape,
    inertia.inertia,
    experiment.experiment,
    stored.export,
    stored.report,
    safekeeping.backup,
    safekeeping.restore,
):
    app.command()(command)
app.add_typer(stars.stars, name="stars")
app.add_typer(tasks.task, name="task")
app.add_typer(stored.token, name="token")


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"ravenwatch {version('ravenwatch')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    # The matrices are tiny, so threads in the linear algebra only fight the pipeline for the cores.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not be able to stop the output
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    try:
        app()
    except RavenwatchError as error:
        note(f"ravenwatch: {error}")
        sys.exit(2)
