"""Passes on a timeline."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from observatory.plots.figure import plain, save
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc
from skymodel.visibility.passes import Pass

_MOST_NAMED = 80


def plot_passes(passes: Sequence[Pass], names: Mapping[int, str | None], span: Interval, path: Path) -> None:
    rows = {norad_id: row for row, norad_id in enumerate(dict.fromkeys(visible.norad_id for visible in passes))}
    figure = Figure((11, 2.5 + 0.16 * min(len(rows), _MOST_NAMED)), layout="constrained")
    axes = figure.subplots()
    bars = [
        [((tai_s - span.start_tai_s) / 3600, rows[visible.norad_id]) for tai_s in visible.interval]
        for visible in passes
    ]
    lines = LineCollection(bars, linewidths=7 * min(1, _MOST_NAMED / max(len(rows), 1)) + 0.3, clim=(0, 90))
    lines.set_array([visible.max_elevation_deg for visible in passes])
    axes.add_collection(lines)
    axes.set(
        xlim=(0, span.duration_s / 3600),
        ylim=(max(len(rows), 1), -1),
        xlabel=f"Hours after {format_utc(span.start_tai_s, 0)}",
    )
    if len(rows) <= _MOST_NAMED:
        axes.set_yticks(
            list(rows.values()), [plain(f"{names[norad_id] or ''} {norad_id}") for norad_id in rows], fontsize=8
        )
    else:
        axes.set_ylabel("Objects, in order of their first pass")
    axes.grid(alpha=0.25)
    figure.colorbar(lines, label="Highest elevation (degrees)")
    save(figure, path)
