"""An experiment's first run: a row for each case and method, with its weights and its errors against 3 sigma."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estimator.experiments.outcome import Trace
from observatory.plots.figure import plain, save
from skymodel.arrays import Array

_MIN_LABELLED_WEIGHT = 0.15  # a filter that never has more is drawn in grey, so that a large bank's legend stays short
_HEADROOM = 1.3  # the error axis reaches this far beyond what it must show


def plot_traces(title: str, traces: Mapping[tuple[str, str], Trace], path: Path) -> None:
    """Plot each trace as a row of panels against time: first its curves, and then its errors.

    Args:
        title: For the whole figure.
        traces: By the names of the case and the method, either of which may be empty.
        path: The file to write.
    """
    column_count = max((len(trace.curves) + len(trace.errors) for trace in traces.values()), default=1)
    figure = Figure((max(3.6 * column_count, 8), 0.5 + 2.7 * max(len(traces), 1)), layout="constrained")
    figure.suptitle(plain(title))
    for row, (names, trace) in enumerate(traces.items()):
        minutes = np.array(trace.elapsed_s) / 60
        row_label = plain("\n".join(filter(None, names)))
        for column, panel in enumerate([*trace.curves, *trace.errors]):
            axes = figure.add_subplot(len(traces), column_count, row * column_count + column + 1)
            if panel in trace.curves:
                _draw_curves(axes, minutes, trace.curves[panel], panel)
                heading = panel
            else:
                errors, sigmas = np.array(trace.errors[panel]).swapaxes(0, 1)
                _draw_errors(axes, minutes, errors, sigmas)
                heading = f"{panel}: error, 3\u03c3"
            axes.set_title(plain(heading), fontsize="medium")
            axes.set(xlabel="Minutes", ylabel=row_label if column == 0 else "")
    save(figure, path)


def _draw_curves(axes: Axes, minutes: Array, rows: list[dict[str, float]], panel: str) -> None:
    """Draw a line for each key of the rows, of which there is one for each time."""
    for label in rows[0]:
        values = np.array([row[label] for row in rows])
        if not panel.startswith("weights") or values.max() > _MIN_LABELLED_WEIGHT:
            axes.plot(minutes, values, linewidth=1, label=plain(label))
        else:
            axes.plot(minutes, values, linewidth=1, color="0.8")
    if panel == "magnitude":
        axes.invert_yaxis()
    labelled_lines, _ = axes.get_legend_handles_labels()
    if labelled_lines:
        axes.legend(fontsize="x-small")


def _draw_errors(axes: Axes, minutes: Array, errors: Array, sigmas: Array) -> None:
    """Draw each component's error between its 3-sigma bounds. Both arrays have the shape (times, components)."""
    for error, sigma in zip(errors.T, sigmas.T, strict=True):
        (line,) = axes.plot(minutes, error, linewidth=1)
        axes.plot(minutes, np.outer(sigma, [3, -3]), "--", linewidth=0.7, color=line.get_color())
    # The first errors are often a thousand times the last, so the scale ignores the first quarter.
    later = slice(len(minutes) // 4, None)
    largest_error = np.abs(errors[later]).max()
    typical_bound = 3 * np.median(sigmas[later], axis=0).max()
    limit = _HEADROOM * max(largest_error, typical_bound)
    if limit > 0:
        axes.set_ylim(-limit, limit)
