"""What one run of an experiment gives, and what a kind of experiment is."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from skymodel.arrays import Array
from skymodel.files.toml import Schema

# For the keys of a setup or a method.
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]

# The results of one run, by the names that a scenario's figures use. A truth value counts as 0 or 1.
Measures = dict[str, float | Array]


@dataclass
class Trace:
    """The time history of one run, for the plot.

    Attributes:
        elapsed_s: The time of each step since the start of the run.
        curves: By the title of a panel, the value of each named curve at each step.
        errors: By the title of a panel, the errors and their standard deviations at each step.
    """

    elapsed_s: list[float] = field(default_factory=list)
    curves: dict[str, list[dict[str, float]]] = field(default_factory=dict)
    errors: dict[str, list[tuple[Array, Array]]] = field(default_factory=dict)

    def add(
        self,
        elapsed_s: float,
        curves: dict[str, dict[str, float]] | None = None,
        errors: dict[str, tuple[Array, Array]] | None = None,
    ) -> None:
        """Record one step. Every step of a run must have the same panels.

        Args:
            elapsed_s: The time since the start of the run.
            curves: By the title of a panel, the value of each named curve.
            errors: By the title of a panel, the errors and their standard deviations, each of shape (components,).
        """
        self.elapsed_s.append(elapsed_s)
        for panel, values in (curves or {}).items():
            self.curves.setdefault(panel, []).append(values)
        for panel, pair in (errors or {}).items():
            self.errors.setdefault(panel, []).append(pair)


@dataclass(frozen=True)
class ExperimentKind:
    """A kind of experiment: the keys that its scenario files have, and how one run is made.

    Attributes:
        setup: The schema of `[setup]`, which holds the truth and the sensors.
        method: The schema of each `[method.NAME]`. Its defaults must be Ravenwatch's own method.
        run: Makes one run, as `run(setup, method, rng, trace)`, and returns its measures. It must simulate its data
            before it draws anything else, so that all methods get the same data. It fills in the trace if it is given
            one.
    """

    setup: type[Schema]
    method: type[Schema]
    run: Callable[[Any, Any, np.random.Generator, Trace | None], Measures]


def settled_at(is_right: list[bool] | Array) -> int | None:
    """Return the step from which an estimate was right to the end, or None if it was wrong at the last."""
    wrong = np.flatnonzero(~np.asarray(is_right, bool))
    first = int(wrong[-1]) + 1 if len(wrong) else 0
    return first if first < len(is_right) else None


def settled_minutes(is_right: list[bool] | Array, elapsed_s: list[float] | Array) -> float:
    """Return the time from which an estimate was right to the end, or infinity if it was wrong at the last."""
    step = settled_at(is_right)
    return np.inf if step is None else float(elapsed_s[step]) / 60
