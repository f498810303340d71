"""Light curves, with their folds or their mode probabilities."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estimator.light_curves import LightCurve
from observatory.plots.figure import plain, save
from skymodel.time.utc import format_utc

_MOST_CURVES = 12


def plot_light_curves(curves: Sequence[LightCurve], path: Path) -> None:
    shown = curves[:_MOST_CURVES]
    figure = Figure((12, 3.6 * len(shown)), layout="constrained")
    for curve, (left, right) in zip(
        shown, figure.subplots(len(shown), 2, squeeze=False, width_ratios=[2, 1]), strict=True
    ):
        _draw(curve, left, right)
    save(figure, path)


def _draw(curve: LightCurve, left: Axes, right: Axes) -> None:
    verdict, start_tai_s = curve.assessment, curve.points[0].tai_s
    elapsed_s = np.array([point.tai_s - start_tai_s for point in curve.points])
    magnitudes = np.array([point.magnitude for point in curve.points], float)
    title = " ".join(str(part) for part in (curve.name, verdict.norad_id) if part) or "Unknown object"
    left.plot(elapsed_s, magnitudes, ".-", markersize=2.5, linewidth=0.3)
    left.set(
        title=plain(f"{title}: {verdict.mode}"),
        xlabel=f"Seconds after {format_utc(start_tai_s, 0)}",
        ylabel="Magnitude",
    )
    left.invert_yaxis()
    for change in verdict.changes:
        left.axvline(change.tai_s - start_tai_s, color="tab:red", linestyle="--")
    if verdict.period:
        cycles, phase = np.divmod(elapsed_s / verdict.period.period_s, 1)
        _, cycle_of = np.unique(cycles, return_inverse=True)
        cycle_means = np.bincount(cycle_of, magnitudes) / np.bincount(cycle_of)
        dots = right.scatter(phase, magnitudes - cycle_means[cycle_of], c=elapsed_s, s=4)
        right.set(title=f"Folded at {verdict.period.period_s:.3f} s", xlabel="Phase", ylabel="From each cycle's mean")
        right.invert_yaxis()
        right.figure.colorbar(dots, label="Seconds")
    elif verdict.probabilities:
        right.barh(list(map(plain, verdict.probabilities)), list(verdict.probabilities.values()))
        right.set(title="Mode probabilities", xlim=(0, 1))
    else:
        right.text(0.5, 0.5, "No period found", ha="center", va="center")
        right.set_axis_off()
