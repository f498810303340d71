"""Frames with their satellites marked."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from observatory.plots.figure import plain, save
from pipeline.frames.preview import stretched
from pipeline.frames.read import read_frame
from pipeline.frames.timing import Timing
from pipeline.measure.batch import Measured
from pipeline.measure.sighting import Sighting
from pipeline.measure.stream import FrameReport

_MOST_FRAMES = 12
_MARK = "#ffb000"


def plot_frames(result: Measured, path: Path) -> None:
    """Up to a dozen frames, spread over those that have a satellite if any has."""
    with_sightings = {sighting.frame for sighting in result.sightings}
    reports = [report for report in result.frames if report.frame in with_sightings] or result.frames
    reports = [reports[round(index)] for index in np.linspace(0, len(reports) - 1, min(len(reports), _MOST_FRAMES))]
    columns = int(np.clip(np.ceil(np.sqrt(1.4 * len(reports))), 1, min(4, max(len(reports), 1))))
    rows = max(-(-len(reports) // columns), 1)
    side_in = 9.0 if columns == 1 else 5.0
    figure = Figure((side_in * columns, side_in * rows), layout="constrained")
    for index, report in enumerate(reports, start=1):
        _draw(
            figure.add_subplot(rows, columns, index), report, [s for s in result.sightings if s.frame == report.frame]
        )
    save(figure, path)


def _draw(axes: Axes, report: FrameReport, sightings: list[Sighting]) -> None:
    pixels = read_frame(Path(report.frame), Timing()).pixels
    height, width = pixels.shape
    axes.imshow(
        stretched(pixels, 700),
        cmap="gray",
        vmin=0,
        vmax=255,
        origin="lower",
        extent=(-0.5, width - 0.5, -0.5, height - 0.5),
    )
    axes.autoscale(False)
    solved = (
        f"{report.stars_matched} stars matched" if report.stars_matched else report.solved_by or "no plate solution"
    )
    axes.set_title(plain(f"{Path(report.frame).name}: {solved}"), fontsize=9)
    for sighting in sightings:
        axes.plot(sighting.x, sighting.y, "o", markersize=16, fillstyle="none", color=_MARK)
        if sighting.kind == "streak":
            ends = np.array([-0.5, 0.5])
            axes.plot(sighting.x + ends * sighting.trail_x, sighting.y + ends * sighting.trail_y, "x", color=_MARK)
        label = str(sighting.norad_id or sighting.track) + (
            "" if sighting.magnitude is None else f"\nmag {sighting.magnitude:.1f}"
        )
        side = -1 if sighting.x > 0.6 * width else 1
        axes.annotate(
            plain(label),
            (sighting.x, sighting.y),
            (12 * side, 10),
            textcoords="offset points",
            color=_MARK,
            fontsize=8,
            ha="left" if side > 0 else "right",
        )
