"""What one run of an experiment gives, and what a kind of experiment is."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skymodel.arrays import Array
from skymodel.files.toml import Schema


@dataclass
class Trace:
    """One run's course, for the plot: named curves in panels, and errors with their deviations."""

    elapsed_s: list[float] = field(default_factory=list)
    curves: dict[str, list[dict[str, float]]] = field(default_factory=dict)
    errors: dict[str, list[tuple[Array, Array]]] = field(default_factory=dict)

    def add(
        self,
        elapsed_s: float,
        curves: dict[str, dict[str, float]] | None = None,
        errors: dict[str, tuple[Array, Array]] | None = None,
    ) -> None:
        self.elapsed_s.append(elapsed_s)
        for panel, values in (curves or {}).items():
            self.curves.setdefault(panel, []).append(values)
        for panel, pair in (errors or {}).items():
            self.errors.setdefault(panel, []).append(pair)


Measures = dict[str, float | Array]


@dataclass(frozen=True)
class Kind:
    """`run(setup, method, rng, trace)` makes its data before it draws anything else, so that methods share them.

    It fills in the trace if it is given one.
    """

    setup: type[Schema]
    method: type[Schema]
    run: Callable[[Any, Any, np.random.Generator, Trace | None], Measures]


def settled_at(is_right: list[bool] | Array) -> int | None:
    """The step from which it was right to the end."""
    wrong = np.flatnonzero(~np.asarray(is_right, bool))
    first = int(wrong[-1]) + 1 if len(wrong) else 0
    return first if first < len(is_right) else None


def settled_minutes(is_right: list[bool] | Array, elapsed_s: list[float] | Array) -> float:
    step = settled_at(is_right)
    return np.inf if step is None else float(elapsed_s[step]) / 60
