"""Runs a scenario over many seeds, and grades it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import chi2

from estimator.experiments.outcome import Measures, Trace
from estimator.experiments.scenario import Figure, Scenario
from skymodel.arrays import Array
from skymodel.errors import InputError

_Trial = tuple[str, str]
_STATISTICS: dict[str, Callable[[Array], Any]] = {
    "median": np.median,
    "mean": np.mean,
    "chi-square": np.mean,
    "rms": lambda values: np.sqrt((values**2).sum() / len(values)),
    "pooled": lambda values: values[:, 0].sum() / max(values[:, 1].sum(), 1),
    "norm-of-mean": lambda values: np.linalg.norm(values.mean(axis=0)),
}


@dataclass(frozen=True)
class Results:
    """`traces` are of the first run."""

    figures: list[dict[str, Any]]
    traces: dict[_Trial, Trace]


def run_once(scenario: Scenario, seed: int, run: int) -> dict[_Trial, tuple[Measures, Trace | None]]:
    """A run depends on the seed and its own number alone, so it does not matter where or when it is made."""
    outcomes = {}
    for case, method in scenario.trials:
        trace = None if run else Trace()
        rng = np.random.default_rng([seed, run])
        outcomes[case, method] = scenario.kind.run(scenario.setups[case], scenario.methods[method], rng, trace), trace
    for number, figure in enumerate(scenario.figures):
        for method in figure.method:
            if figure.measure not in (known := outcomes[figure.case[0], method][0]):
                raise InputError(f"{scenario.name}: figure[{number}].measure: must be one of {', '.join(known)}")
    return outcomes


def run_scenario(scenario: Scenario, runs: int, seed: int, mapper: Callable[..., Iterable[Any]] = map) -> Results:
    outcomes = list(mapper(partial(run_once, scenario, seed), range(runs)))
    measures = {trial: [outcome[trial][0] for outcome in outcomes] for trial in scenario.trials}
    traces = {trial: trace for trial, (_, trace) in outcomes[0].items() if trace.elapsed_s}
    return Results([_graded(figure, measures, runs) for figure in scenario.figures], traces)


def _graded(figure: Figure, measures: dict[_Trial, list[Measures]], runs: int) -> dict[str, Any]:
    least = figure.at_least
    most = figure.at_most
    if figure.statistic == "chi-square":
        least, most = (chi2.ppf([0.0005, 0.9995], runs * figure.degrees) / runs).round(3).tolist()

    def value_of(case: str, method: str) -> float:
        return float(
            _STATISTICS[figure.statistic](np.array([run[figure.measure] for run in measures[case, method]], float))
        )

    def shortfall(value: float) -> float:
        below = -np.inf if least is None else least - value
        above = -np.inf if most is None else value - most
        return float(np.nan_to_num(max(below, above), nan=np.inf))

    value = max((min((value_of(c, m) for m in figure.method), key=shortfall) for c in figure.case), key=shortfall)
    target = " and ".join(f"{sign} {limit:g}" for sign, limit in ((">=", least), ("<=", most)) if limit is not None)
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
