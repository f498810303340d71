"""What a pass determines of a body, and how its sizes came to be known."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from estimator.assess.shape_study import Study
from observatory.plots.figure import save
from skymodel.time.utc import format_utc


def plot_study(study: Study, size_names: tuple[str, ...], path: Path) -> None:
    figure = Figure((12 if study.estimates else 7, 4), layout="constrained")
    axes = figure.add_subplot(1, 2 if study.estimates else 1, 1)
    bars = axes.barh([f.name for f in study.findings], [f.sigma / f.prior_sigma for f in study.findings])
    axes.bar_label(bars, [finding.verdict for finding in study.findings], padding=3)
    axes.set(title="What the pass determines", xlabel="Share of the prior deviation that is left", xlim=(0, 1.35))
    axes.invert_yaxis()
    if study.estimates:
        axes = figure.add_subplot(1, 2, 2)
        start_tai_s = study.observations[0].tai_s
        elapsed_s = [estimate.tai_s - start_tai_s for estimate in study.estimates]
        sides = np.array([(estimate.size_m, estimate.sigma_size_m) for estimate in study.estimates]).T
        for name, (size_m, sigma_m) in zip(size_names, sides, strict=True):
            axes.plot(elapsed_s, size_m, label=name)
            axes.fill_between(elapsed_s, size_m - sigma_m, size_m + sigma_m, alpha=0.2)
        axes.set(
            title="Sizes, with one deviation", xlabel=f"Seconds after {format_utc(start_tai_s, 0)}", ylabel="Metres"
        )
        axes.legend()
    save(figure, path)
