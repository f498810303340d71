"""The Monte Carlo experiments that repeat the papers' studies."""

from pathlib import Path

from estimator.experiments.monte_carlo import ScenarioResults, run_scenario
from estimator.experiments.scenario import read_scenario, scenario_path
from skymodel import InputError


def run_experiment(name: Path | str, runs: int | None = None, seed: int = 0) -> ScenarioResults:
    """Run an experiment in this process, with the same results as `ravenwatch experiment`.

    Args:
        name: A built-in experiment, as that command lists them, or the path of a scenario file.
        runs: The number of Monte Carlo runs. By default it is the scenario's own, which may take many minutes.
        seed: A number, zero or more, that fixes the noise and the initial errors.

    Returns:
        Each figure beside its published value and its target, and the time histories of the first run.

    Raises:
        InputError: If there is no such experiment, its file is wrong, or `runs` or `seed` is out of range.
    """
    if (runs is not None and runs < 1) or seed < 0:
        raise InputError(f"runs must be 1 or more and seed 0 or more, not {runs} and {seed}")
    scenario = read_scenario(scenario_path(str(name)))
    return run_scenario(scenario, runs or scenario.runs, seed)
