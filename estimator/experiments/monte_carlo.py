"""Runs a scenario over many seeds, and grades it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import chi2

from estimator.experiments.outcome import Measures, Trace
from estimator.experiments.scenario import FigureOfMerit, Scenario
from skymodel.arrays import Array
from skymodel.errors import InputError

_Trial = tuple[str, str]  # the names of a case and a method

# Each takes the values of one measure, with a row for each run.
_STATISTICS: dict[str, Callable[[Array], Any]] = {
    "median": np.median,
    "mean": np.mean,
    "chi-square": np.mean,
    "rms": lambda values: np.sqrt((values**2).sum() / len(values)),
    "pooled": lambda values: values[:, 0].sum() / max(values[:, 1].sum(), 1),
    "norm-of-mean": lambda values: np.linalg.norm(values.mean(axis=0)),
}
# A 99.9 % interval, so that a consistent filter seldom misses its target by the luck of the seed.
_CHI_SQUARE_QUANTILES = (0.0005, 0.9995)


@dataclass(frozen=True)
class ScenarioResults:
    """What the runs of a scenario came to.

    Attributes:
        figures: For each of the scenario's figures, its `name`, `value`, `published` value and `target`, whether that
            was `met`, and the `reason` if it was not. A value that is not finite is None.
        traces: The time history of the first run, by the names of the case and the method.
    """

    figures: list[dict[str, Any]]
    traces: dict[_Trial, Trace]


def run_once(scenario: Scenario, seed: int, run: int) -> dict[_Trial, tuple[Measures, Trace | None]]:
    """Make run number `run` of every trial, and return the measures of each. The first run has traces too.

    A run depends on the seed and its own number alone, so it does not matter where or when it is made.
    """
    outcomes = {}
    for case, method in scenario.trials:
        trace = None if run else Trace()
        rng = np.random.default_rng([seed, run])
        measures = scenario.kind.run(scenario.setups[case], scenario.methods[method], rng, trace)
        outcomes[case, method] = (measures, trace)

    # Only a run shows which measures there are.
    for number, figure in enumerate(scenario.figures):
        for method in figure.method:
            known, _ = outcomes[figure.case[0], method]
            if figure.measure not in known:
                raise InputError(f"{scenario.name}: figure[{number}].measure: must be one of {', '.join(known)}")
    return outcomes


def run_scenario(
    scenario: Scenario, runs: int, seed: int, mapper: Callable[..., Iterable[Any]] = map
) -> ScenarioResults:
    """Run a scenario many times, and grade each of its figures against its target.

    Args:
        scenario: The experiment, as `read_scenario` gives it.
        runs: The number of Monte Carlo runs, at least one. The file's own choice is `scenario.runs`.
        seed: A number, zero or more, that fixes the noise and the initial errors of every run.
        mapper: Applies a function to each run's number, in order, as `map` does. The `map` of a process pool spreads
            the runs over cores, and changes no result.

    Raises:
        InputError: A figure names a measure that the kind does not give, or the setup cannot be simulated.
    """
    outcomes = list(mapper(partial(run_once, scenario, seed), range(runs)))
    measures = {}
    for trial in scenario.trials:
        measures[trial] = [outcome[trial][0] for outcome in outcomes]
    traces = {trial: trace for trial, (_, trace) in outcomes[0].items() if trace.elapsed_s}
    return ScenarioResults([_graded(figure, measures, runs) for figure in scenario.figures], traces)


def _graded(figure: FigureOfMerit, measures: dict[_Trial, list[Measures]], runs: int) -> dict[str, Any]:
    """Compute one figure, and judge it against its target."""
    lower = figure.at_least
    upper = figure.at_most
    if figure.statistic == "chi-square":
        lower, upper = (chi2.ppf(_CHI_SQUARE_QUANTILES, runs * figure.degrees) / runs).round(3).tolist()

    def value_of(case: str, method: str) -> float:
        values = np.array([run[figure.measure] for run in measures[case, method]], float)
        return float(_STATISTICS[figure.statistic](values))

    def shortfall(value: float) -> float:
        """Return how far a value is outside the target, which is negative inside it."""
        below = -np.inf if lower is None else lower - value
        above = -np.inf if upper is None else value - upper
        return float(np.nan_to_num(max(below, above), nan=np.inf))

    def best_of_methods(case: str) -> float:
        return min((value_of(case, method) for method in figure.method), key=shortfall)

    value = max(map(best_of_methods, figure.case), key=shortfall)
    target = " and ".join(f"{sign} {limit:g}" for sign, limit in ((">=", lower), ("<=", upper)) if limit is not None)
    is_met = bool(shortfall(value) <= 0) if target else None
    reason = None if np.isfinite(value) else "it did not settle in the time, in half the runs or more"
    if is_met is False:
        reason = figure.if_missed or reason or f"{value:.4g} over {runs} runs is outside the target"
    return {
        "name": figure.name,
        "value": value if np.isfinite(value) else None,
        "published": figure.published,
        "target": target or None,
        "met": is_met,
        "reason": reason,
    }
