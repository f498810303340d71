"""Passes on a timeline."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from observatory.plots.figure import plain, save
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc
from skymodel.visibility.passes import Pass

_MAX_NAMED_ROWS = 80  # with more, the figure stops growing, so the bars get thinner and the names would not fit


def plot_passes(passes: Sequence[Pass], names: Mapping[int, str | None], span: Interval, path: Path) -> None:
    """Plot a row for each object, with a bar for each of its passes that is coloured by the highest elevation.

    Args:
        passes: In time order.
        names: Each object's name, by catalogue number.
        span: The time that was searched.
        path: The file to write.
    """
    norad_ids = list(dict.fromkeys(visible.norad_id for visible in passes))
    rows = {norad_id: row for row, norad_id in enumerate(norad_ids)}
    row_count = max(len(rows), 1)
    figure = Figure((11, 2.5 + 0.16 * min(len(rows), _MAX_NAMED_ROWS)), layout="constrained")
    axes = figure.subplots()

    bars = []
    for visible in passes:
        row = rows[visible.norad_id]
        bars.append([((tai_s - span.start_tai_s) / 3600, row) for tai_s in visible.interval])
    lines = LineCollection(bars, linewidths=7 * min(1, _MAX_NAMED_ROWS / row_count) + 0.3, clim=(0, 90))
    lines.set_array([visible.max_elevation_deg for visible in passes])
    axes.add_collection(lines)

    axes.set(
        xlim=(0, span.duration_s / 3600), ylim=(row_count, -1), xlabel=f"Hours after {format_utc(span.start_tai_s, 0)}"
    )
    if len(rows) <= _MAX_NAMED_ROWS:
        labels = [plain(f"{names[norad_id] or ''} {norad_id}") for norad_id in rows]
        axes.set_yticks(list(rows.values()), labels, fontsize=8)
    else:
        axes.set_ylabel("Objects, in order of their first pass")
    axes.grid(alpha=0.25)
    figure.colorbar(lines, label="Highest elevation (degrees)")
    save(figure, path)
