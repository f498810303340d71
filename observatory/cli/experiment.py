"""The `experiment` command."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Annotated, Any

import typer

from observatory.cli.options import Json, Plot, Scheduler, check_writable
from observatory.cli.output import print_json, print_table


def experiment(
    name: Annotated[
        str | None, typer.Argument(help="A built-in experiment or a scenario file; none lists them.")
    ] = None,
    runs: Annotated[int | None, typer.Option(min=1, max=100_000, help="By default, as the scenario says.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Sets the noise and the first guesses.")] = 0,
    workers: Annotated[int | None, typer.Option(min=1, help="Processes; by default one for each core.")] = None,
    scheduler: Scheduler = None,
    show: Annotated[bool, typer.Option("--show", help="Print the scenario file, to copy and change.")] = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Run a Monte Carlo scenario, and set its figures beside the published ones and the targets."""
    from estimator.experiments.monte_carlo import run_scenario
    from estimator.experiments.scenario import built_in_names, read_scenario, scenario_path
    from observatory.runtime.cluster import cluster_at
    from skymodel.files.text import read_text

    check_writable("--plot", plot)
    if name is None:
        scenarios = [read_scenario(scenario_path(known)) for known in built_in_names()]
        rows = [
            {
                "name": known_scenario.name,
                "title": known_scenario.title,
                "source": known_scenario.source,
                "runs": known_scenario.runs,
            }
            for known_scenario in scenarios
        ]
        if as_json:
            print_json({"experiments": rows})
        else:
            print_table(rows, {"name": "", "title": "", "source": "", "runs": "d"}, "")
        return
    if show:
        print(read_text(scenario_path(name)), end="")
        return
    scenario = read_scenario(scenario_path(name))
    runs = runs or scenario.runs
    with cluster_at(scheduler) if scheduler else nullcontext() as cluster:
        mapper = cluster.map if cluster else partial(_map_here, min(workers or os.cpu_count() or 1, runs - 1))
        results = run_scenario(scenario, runs, seed, lambda *work: _with_progress(mapper(*work), runs))
    if plot:
        from observatory.plots.experiments import plot_traces

        plot_traces(scenario.title, results.traces, plot)
    if as_json:
        print_json(
            {"name": scenario.name, "source": scenario.source, "runs": runs, "seed": seed, "figures": results.figures}
        )
        return
    print(f"{scenario.title} ({scenario.source}); {runs} runs\n")
    print_table(results.figures, {"name": "", "value": ".4g", "published": "", "target": "", "met": ""}, "")
    for figure in results.figures:
        if figure["reason"]:
            print(f"\n{figure['name']}: {figure['reason']}")


def _map_here(workers: int, run: Callable[[int], Any], numbers: range) -> Iterator[Any]:
    """Yield the result of each run in order, from this computer's processes."""
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    # The first run is made here, so that kernels are compiled once and a faulty scenario fails at once.
    yield run(numbers[0])
    if workers < 2:
        yield from map(run, numbers[1:])
        return
    pool = ProcessPoolExecutor(workers, get_context("spawn"))
    try:
        yield from pool.map(run, numbers[1:])
    finally:
        pool.shutdown(cancel_futures=True)


def _with_progress(outcomes: Iterable[Any], runs: int) -> Iterable[Any]:
    from rich.console import Console
    from rich.progress import track

    console = Console(stderr=True)
    return track(outcomes, "Runs", runs, console=console, transient=True, disable=not console.is_terminal)
