"""Residuals of fitted orbits, and element histories, with their manoeuvres."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estimator.orbit.burns import Burn
from estimator.orbit.determination import Determination
from estimator.orbit.element_history import History
from observatory.plots.figure import plain, save
from skymodel.constants import DAY_S
from skymodel.time.utc import format_utc

_MAX_PANELS = 12  # more would not be legible
_MAX_PANELS_IN_ONE_COLUMN = 3
_HOUR_S = 3600
# Rejected points are drawn no further out than this times the largest accepted residual, so as not to set the scale.
_OUTLIER_CLIP_FACTOR = 1.2


def plot_orbits(determinations: Sequence[Determination], histories: Sequence[History], path: Path) -> None:
    """Plot up to a dozen panels: the element histories, then the fits with manoeuvres, then those with most angles.

    Args:
        determinations: The results of orbit determination. Those with no fit are left out.
        histories: Series of element sets, with the manoeuvres found in them.
        path: The file to write.
    """
    fitted = sorted((entry for entry in determinations if entry.fit), key=_display_rank)
    entries: list[History | Determination] = [*histories, *fitted]
    shown = entries[:_MAX_PANELS]
    column_count = 2 if len(shown) > _MAX_PANELS_IN_ONE_COLUMN else 1
    row_count = max(math.ceil(len(shown) / column_count), 1)
    figure = Figure((12, 3.2 * row_count), layout="constrained")
    for number, entry in enumerate(shown, start=1):
        axes = figure.add_subplot(row_count, column_count, number)
        if isinstance(entry, History):
            _draw_history(axes, entry)
        else:
            _draw_residuals(axes, entry)
    save(figure, path)


def _display_rank(determination: Determination) -> tuple[bool, int]:
    has_burns = bool(determination.fit and determination.fit.burns)
    return not has_burns, -len(determination.observations)


def _draw_residuals(axes: Axes, determination: Determination) -> None:
    fit = determination.fit
    assert fit
    start_tai_s = determination.observations[0].tai_s
    hours = np.array([observation.tai_s - start_tai_s for observation in determination.observations]) / _HOUR_S
    is_used = fit.arc.is_used
    east_arcsec, north_arcsec = fit.residuals_arcsec.T
    axes.plot(hours[is_used], east_arcsec[is_used], "o", markersize=3, label="East")
    axes.plot(hours[is_used], north_arcsec[is_used], "^", markersize=3, label="North")
    if not is_used.all():
        limit_arcsec = _OUTLIER_CLIP_FACTOR * np.abs(fit.residuals_arcsec[is_used]).max()
        rejected_arcsec = np.clip(east_arcsec[~is_used], -limit_arcsec, limit_arcsec)
        axes.plot(hours[~is_used], rejected_arcsec, "x", color="grey", label="Refused")
    _mark_burns(axes, fit.burns, start_tai_s, _HOUR_S)

    catalog_name = determination.elements.name if determination.elements else None
    identifier = determination.norad_id or determination.track
    name = " ".join(str(part) for part in (catalog_name, identifier) if part) or "Unknown object"
    axes.set(
        title=plain(f"{name}: {fit.rms_arcsec:.2f}\u2033 rms"),
        xlabel=f"Hours after {format_utc(start_tai_s, 0)}",
        ylabel="Measured less fitted (\u2033)",
    )
    axes.legend(fontsize="small", ncols=4)


def _draw_history(axes: Axes, history: History) -> None:
    start_tai_s = history.element_sets[0].epoch_tai_s
    days = [(elements.epoch_tai_s - start_tai_s) / DAY_S for elements in history.element_sets]
    mean_motions_rev_day = [elements.mean_motion_rev_day for elements in history.element_sets]
    axes.plot(days, mean_motions_rev_day, ".", markersize=2)
    _mark_burns(axes, history.burns, start_tai_s, DAY_S)
    axes.set(
        title=f"{history.element_sets[0].norad_id}: {len(history.burns)} manoeuvres",
        xlabel=f"Days after {format_utc(start_tai_s, 0)}",
        ylabel="Mean motion (rev/day)",
    )
    axes.ticklabel_format(useOffset=False)


def _mark_burns(axes: Axes, burns: Sequence[Burn], start_tai_s: float, unit_s: float) -> None:
    """Mark each burn's likeliest time and shade its range, on an axis that counts `unit_s` from `start_tai_s`."""
    for burn in burns:
        times_tai_s = np.array([burn.earliest_tai_s, burn.tai_s, burn.latest_tai_s])
        earliest, likeliest, latest = (times_tai_s - start_tai_s) / unit_s
        axes.axvspan(earliest, latest, color="tab:red", alpha=0.12, linewidth=0)
        axes.axvline(likeliest, color="tab:red", linewidth=0.6, label=f"Burn of {burn.size_m_s:.2f} m/s")
