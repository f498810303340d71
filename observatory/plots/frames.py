"""Frames with their satellites marked, and the light curves of videos."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from observatory.plots.figure import plain, save
from observatory.plots.videos import plot_videos
from pipeline.frames.preview import stretched
from pipeline.frames.read import read_frame
from pipeline.frames.timing import Timing
from pipeline.measure.batch import Measured
from pipeline.measure.sighting import Sighting
from pipeline.measure.stream import FrameReport

# With more than these, each frame would be too small to read.
_MAX_FRAMES = 12
_MAX_COLUMNS = 4
_GRID_ASPECT = 1.4  # columns to a row, as suits a screen
_PREVIEW_PX = 700  # about as many as a panel has
_MARK_COLOUR = "#ffb000"
_LABEL_LEFT_BEYOND = 0.6  # further across the frame than this, a label goes on the left so as to stay inside


def plot_frames(result: Measured, path: Path) -> None:
    """Plot any videos' light curves, or else up to a dozen frames, spread evenly over those that have a satellite."""
    if result.videos:
        plot_videos(result.videos, path)
        return
    with_sightings = {sighting.frame for sighting in result.sightings}
    candidates = [report for report in result.frames if report.frame in with_sightings] or result.frames
    indices = np.linspace(0, len(candidates) - 1, min(len(candidates), _MAX_FRAMES))
    reports = [candidates[round(index)] for index in indices]

    column_count = max(min(math.ceil(math.sqrt(_GRID_ASPECT * len(reports))), _MAX_COLUMNS, len(reports)), 1)
    row_count = max(math.ceil(len(reports) / column_count), 1)
    side_in = 9.0 if column_count == 1 else 5.0
    figure = Figure((side_in * column_count, side_in * row_count), layout="constrained")
    for number, report in enumerate(reports, start=1):
        sightings = [sighting for sighting in result.sightings if sighting.frame == report.frame]
        _draw_frame(figure.add_subplot(row_count, column_count, number), report, sightings)
    save(figure, path)


def _draw_frame(axes: Axes, report: FrameReport, sightings: list[Sighting]) -> None:
    pixels = read_frame(Path(report.frame), Timing()).pixels
    height_px, width_px = pixels.shape
    # The preview is smaller than the frame. This extent keeps the frame's coordinates, with pixels centred on integers.
    extent = (-0.5, width_px - 0.5, -0.5, height_px - 0.5)
    axes.imshow(stretched(pixels, _PREVIEW_PX), cmap="gray", vmin=0, vmax=255, origin="lower", extent=extent)
    axes.autoscale(False)

    if report.stars_matched:
        solution = f"{report.stars_matched} stars matched"
    else:
        solution = report.solved_by or "no plate solution"
    axes.set_title(plain(f"{Path(report.frame).name}: {solution}"), fontsize=9)
    for sighting in sightings:
        _mark_sighting(axes, sighting, width_px)


def _mark_sighting(axes: Axes, sighting: Sighting, width_px: int) -> None:
    """Circle the centroid, cross the ends of a streak, and label it with its object and magnitude."""
    axes.plot(sighting.x, sighting.y, "o", markersize=16, fillstyle="none", color=_MARK_COLOUR)
    if sighting.kind == "streak":
        ends = np.array([-0.5, 0.5])
        axes.plot(sighting.x + ends * sighting.trail_x, sighting.y + ends * sighting.trail_y, "x", color=_MARK_COLOUR)

    label = str(sighting.norad_id or sighting.track)
    if sighting.magnitude is not None:
        label += f"\nmag {sighting.magnitude:.1f}"
    goes_left = sighting.x > _LABEL_LEFT_BEYOND * width_px
    axes.annotate(
        plain(label),
        (sighting.x, sighting.y),
        (-12 if goes_left else 12, 10),
        textcoords="offset points",
        color=_MARK_COLOUR,
        fontsize=8,
        ha="right" if goes_left else "left",
    )
