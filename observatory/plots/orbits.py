"""Residuals of fitted orbits, and element histories, with their manoeuvres."""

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

_MOST_PANELS = 12


def plot_orbits(found: Sequence[Determination], histories: Sequence[History], path: Path) -> None:
    """Of many objects, those with manoeuvres come first, and then those with the most angles."""
    fitted = sorted((e for e in found if e.fit), key=lambda e: (not (e.fit and e.fit.burns), -len(e.observations)))
    shown = list[History | Determination]([*histories, *fitted])[:_MOST_PANELS]
    rows, columns = (-(-len(shown) // 2), 2) if len(shown) > 3 else (max(len(shown), 1), 1)
    figure = Figure((12, 3.2 * rows), layout="constrained")
    for number, entry in enumerate(shown, start=1):
        axes = figure.add_subplot(rows, columns, number)
        if isinstance(entry, History):
            _draw_history(entry, axes)
        else:
            _draw_residuals(entry, axes)
    save(figure, path)


def _draw_residuals(entry: Determination, axes: Axes) -> None:
    assert entry.fit
    start_tai_s = entry.observations[0].tai_s
    is_used = entry.fit.arc.is_used
    residuals_arcsec = entry.fit.residuals_arcsec
    hours = np.array([look.tai_s - start_tai_s for look in entry.observations]) / 3600
    edge_arcsec = 1.2 * np.abs(residuals_arcsec[is_used]).max()
    for values_arcsec, label, marker in zip(residuals_arcsec.T, ("East", "North"), "o^", strict=True):
        axes.plot(hours[is_used], values_arcsec[is_used], marker, markersize=3, label=label)
    if not is_used.all():
        refused_arcsec = np.clip(residuals_arcsec[~is_used, 0], -edge_arcsec, edge_arcsec)
        axes.plot(hours[~is_used], refused_arcsec, "x", color="grey", label="Refused")
    _mark_burns(entry.fit.burns, start_tai_s, 3600, axes)
    name = " ".join(
        str(part) for part in (entry.elements and entry.elements.name, entry.norad_id or entry.track) if part
    )
    axes.set(
        title=plain(f"{name or 'Unknown object'}: {entry.fit.rms_arcsec:.2f}\u2033 rms"),
        xlabel=f"Hours after {format_utc(start_tai_s, 0)}",
        ylabel="Measured less fitted (\u2033)",
    )
    axes.legend(fontsize="small", ncols=4)


def _draw_history(history: History, axes: Axes) -> None:
    start_tai_s = history.element_sets[0].epoch_tai_s
    days = [(elements.epoch_tai_s - start_tai_s) / DAY_S for elements in history.element_sets]
    motions_rev_day = [elements.mean_motion_rev_day for elements in history.element_sets]
    axes.plot(days, motions_rev_day, ".", markersize=2)
    _mark_burns(history.burns, start_tai_s, DAY_S, axes)
    axes.set(
        title=f"{history.element_sets[0].norad_id}: {len(history.burns)} manoeuvres",
        xlabel=f"Days after {format_utc(start_tai_s, 0)}",
        ylabel="Mean motion (rev/day)",
    )
    axes.ticklabel_format(useOffset=False)


def _mark_burns(burns: Sequence[Burn], start_tai_s: float, unit_s: float, axes: Axes) -> None:
    for burn in burns:
        first, best, last = (np.array([burn.earliest_tai_s, burn.tai_s, burn.latest_tai_s]) - start_tai_s) / unit_s
        axes.axvspan(first, last, color="tab:red", alpha=0.12, linewidth=0)
        axes.axvline(best, color="tab:red", linewidth=0.6, label=f"Burn of {burn.size_m_s:.2f} m/s")
