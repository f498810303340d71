"""Designs against their Pareto front, or one design's sensitivities."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from observatory.design.metrics import Design
from observatory.plots.figure import save


def plot_front(designs: Sequence[Design], front: Sequence[Design], chosen: Design, path: Path) -> None:
    figure = Figure((9, 6), layout="constrained")
    axes = figure.subplots()

    def places(some: Sequence[Design]) -> tuple[list[float], list[float]]:
        return [design.information for design in some], [design.limiting_magnitude for design in some]

    dots = axes.scatter(*places(designs), c=[design.aperture_m for design in designs], s=9)
    axes.plot(*places(front), "-", color="C3", label="Pareto front")
    label = f"Knee: {chosen.aperture_m:.3g} m, f/{chosen.f_number:.3g}, {chosen.pixel_um:.3g} µm"
    axes.plot(*places([chosen]), "*", color="C3", markersize=16, markeredgecolor="black", label=label)
    axes.set(xlabel="Information (to the left, a wider field)", ylabel="Limiting magnitude")
    axes.grid(alpha=0.25)
    axes.legend(loc="lower right")
    figure.colorbar(dots, label="Aperture (m)")
    save(figure, path)


def plot_design(design: Design, slopes: Sequence[Mapping[str, Any]], path: Path) -> None:
    figure = Figure((12, 5), layout="constrained")
    bars, rates = figure.subplots(1, 2)
    felt = [row for row in slopes[::-1] if row["limiting_magnitude"]]
    bars.barh([f"{row['variable']} +{row['step']:g}" for row in felt], [row["limiting_magnitude"] for row in felt])
    bars.set(xlabel=f"Change in the limiting magnitude of {design.limiting_magnitude:.2f}")
    exposures_s = design.best_exposure_s * np.geomspace(0.1, 30, 200)
    rates.semilogx(exposures_s, design.information_rates_per_s(exposures_s))
    rates.set(
        xlabel=f"Exposure (s), tracking magnitude {design.conditions.magnitude:.1f}", ylabel="Information rate (1/s)"
    )
    for axes in (bars, rates):
        axes.grid(alpha=0.25)
    save(figure, path)
