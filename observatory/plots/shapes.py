"""What a pass determines of a body, and how the estimates of its sizes converged."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estimator.assess.shape_study import ShapeStudy
from observatory.plots.figure import save
from skymodel.time.utc import format_utc


def plot_study(study: ShapeStudy, size_names: tuple[str, ...], path: Path) -> None:
    """Plot the observability of each quantity and, if sizes were estimated, their history.

    Args:
        study: The result of `ravenwatch shape`.
        size_names: What each of the body's sizes is called.
        path: The file to write.
    """
    figure = Figure((12 if study.estimates else 7, 4), layout="constrained")
    _draw_observability(figure.add_subplot(1, 2 if study.estimates else 1, 1), study)
    if study.estimates:
        _draw_sizes(figure.add_subplot(1, 2, 2), study, size_names)
    save(figure, path)


def _draw_observability(axes: Axes, study: ShapeStudy) -> None:
    """Draw each quantity's posterior sigma as a share of its prior one."""
    names = [finding.name for finding in study.findings]
    shares = [finding.sigma / finding.prior_sigma for finding in study.findings]
    bars = axes.barh(names, shares)
    axes.bar_label(bars, [finding.verdict for finding in study.findings], padding=3)
    # The axis runs past 1 to leave room for the labels.
    axes.set(title="What the pass determines", xlabel="Share of the prior deviation that is left", xlim=(0, 1.35))
    axes.invert_yaxis()


def _draw_sizes(axes: Axes, study: ShapeStudy, size_names: tuple[str, ...]) -> None:
    start_tai_s = study.observations[0].tai_s
    elapsed_s = [estimate.tai_s - start_tai_s for estimate in study.estimates]
    sizes_m = np.array([estimate.size_m for estimate in study.estimates])
    sigmas_m = np.array([estimate.sigma_size_m for estimate in study.estimates])
    for name, size_m, sigma_m in zip(size_names, sizes_m.T, sigmas_m.T, strict=True):
        axes.plot(elapsed_s, size_m, label=name)
        axes.fill_between(elapsed_s, size_m - sigma_m, size_m + sigma_m, alpha=0.2)
    axes.set(title="Sizes, with one deviation", xlabel=f"Seconds after {format_utc(start_tai_s, 0)}", ylabel="Metres")
    axes.legend()
