"""Telescope designs against their Pareto front, or one design's sensitivities."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from observatory.design.metrics import Design
from observatory.plots.figure import save

_EXPOSURE_MULTIPLES = np.geomspace(0.1, 30, 200)  # of the best exposure, to show both sides of the peak


def plot_front(designs: Sequence[Design], front: Sequence[Design], knee: Design, path: Path) -> None:
    """Plot limiting magnitude against information for all the designs, with their Pareto front and its knee."""
    figure = Figure((9, 6), layout="constrained")
    axes = figure.subplots()
    dots = axes.scatter(*_coordinates(designs), c=[design.aperture_m for design in designs], s=9)
    axes.plot(*_coordinates(front), "-", color="C3", label="Pareto front")
    label = f"Knee: {knee.aperture_m:.3g} m, f/{knee.f_number:.3g}, {knee.pixel_um:.3g} µm"
    axes.plot(*_coordinates([knee]), "*", color="C3", markersize=16, markeredgecolor="black", label=label)
    axes.set(xlabel="Information (to the left, a wider field)", ylabel="Limiting magnitude")
    axes.grid(alpha=0.25)
    axes.legend(loc="lower right")
    figure.colorbar(dots, label="Aperture (m)")
    save(figure, path)


def plot_design(design: Design, sensitivities: Sequence[Mapping[str, Any]], path: Path) -> None:
    """Plot what each variable adds to one design's limiting magnitude, and its information rate against exposure.

    Args:
        design: The telescope.
        sensitivities: Its rows from `trades.sensitivities`, largest first.
        path: The file to write.
    """
    figure = Figure((12, 5), layout="constrained")
    bar_axes, rate_axes = figure.subplots(1, 2)

    # Bars are stacked upward, so the largest goes last.
    rows = [row for row in sensitivities[::-1] if row["limiting_magnitude"]]
    labels = [f"{row['variable']} +{row['step']:g}" for row in rows]
    bar_axes.barh(labels, [row["limiting_magnitude"] for row in rows])
    bar_axes.set(xlabel=f"Change in the limiting magnitude of {design.limiting_magnitude:.2f}")

    exposures_s = design.best_exposure_s * _EXPOSURE_MULTIPLES
    rate_axes.semilogx(exposures_s, design.information_rates_per_s(exposures_s))
    rate_axes.set(
        xlabel=f"Exposure (s), tracking magnitude {design.conditions.magnitude:.1f}", ylabel="Information rate (1/s)"
    )
    for axes in (bar_axes, rate_axes):
        axes.grid(alpha=0.25)
    save(figure, path)


def _coordinates(designs: Sequence[Design]) -> tuple[list[float], list[float]]:
    return [design.information for design in designs], [design.limiting_magnitude for design in designs]
