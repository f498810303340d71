"""An experiment's first run: a row for each case and method, with its weights and its errors against 3 sigma."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estimator.experiments.outcome import Trace
from observatory.plots.figure import plain, save
from skymodel.arrays import Array

_WORTH_NAMING = 0.15


def plot_traces(title: str, traces: Mapping[tuple[str, str], Trace], path: Path) -> None:
    columns = max((len(trace.curves) + len(trace.errors) for trace in traces.values()), default=1)
    figure = Figure((max(3.6 * columns, 8), 0.5 + 2.7 * max(len(traces), 1)), layout="constrained")
    figure.suptitle(plain(title))
    for row, (trial, trace) in enumerate(traces.items()):
        minutes = np.array(trace.elapsed_s) / 60
        for column, panel in enumerate([*trace.curves, *trace.errors]):
            axes = figure.add_subplot(len(traces), columns, row * columns + column + 1)
            if panel in trace.curves:
                _draw_curves(minutes, trace.curves[panel], panel, axes)
            else:
                errors, sigmas = np.array(trace.errors[panel]).swapaxes(0, 1)
                _draw_errors(minutes, errors, sigmas, axes)
            axes.set_title(plain(panel if panel in trace.curves else f"{panel}: error, 3\u03c3"), fontsize="medium")
            axes.set(xlabel="Minutes", ylabel="" if column else plain("\n".join(filter(None, trial))))
    save(figure, path)


def _draw_curves(minutes: Array, rows: list[dict[str, float]], panel: str, axes: Axes) -> None:
    for label in rows[0]:
        values = np.array([row[label] for row in rows])
        is_named = not panel.startswith("weights") or values.max() > _WORTH_NAMING
        axes.plot(
            minutes, values, linewidth=1, label=plain(label) if is_named else None, color=None if is_named else "0.8"
        )
    if panel == "magnitude":
        axes.invert_yaxis()
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="x-small")


def _draw_errors(minutes: Array, errors: Array, sigmas: Array, axes: Axes) -> None:
    for error, sigma in zip(errors.T, sigmas.T, strict=True):
        (line,) = axes.plot(minutes, error, linewidth=1)
        axes.plot(minutes, np.outer(sigma, [3, -3]), "--", linewidth=0.7, color=line.get_color())
    # The first errors are often a thousand times the last.
    later = slice(len(minutes) // 4, None)
    if (edge := 1.3 * max(np.abs(errors[later]).max(), 3 * np.median(sigmas[later], axis=0).max())) > 0:
        axes.set_ylim(-edge, edge)
