"""The light curves of videos, and where in the frame their objects went."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from observatory.plots.figure import plain, save
from pipeline.measure.video import VideoReport
from skymodel.measurements.record import UPPER_LIMIT

_MAX_VIDEOS = 6


def plot_videos(videos: Sequence[VideoReport], path: Path) -> None:
    """Draw a row for each of the first few `videos`, into the file at `path`."""
    videos = videos[:_MAX_VIDEOS]
    figure = Figure((14, 4 * len(videos)), layout="constrained")
    rows = figure.subplots(len(videos), 2, squeeze=False, width_ratios=[3, 1])
    for video, (curve_axes, path_axes) in zip(videos, rows, strict=True):
        _draw_video(curve_axes, path_axes, video)
    save(figure, path)


def _draw_video(curve_axes: Axes, path_axes: Axes, video: VideoReport) -> None:
    columns: dict[str, list[tuple[float, float, float, float, bool]]] = {track: [] for track in video.tracks}
    is_calibrated = False
    for sighting in video.sightings():
        is_calibrated = sighting.magnitude is not None
        magnitude = sighting.magnitude if is_calibrated else sighting.instrumental_magnitude
        when = sighting.tai_s if video.rate_hz else sighting.frame_number
        if when is not None and magnitude is not None:
            columns[sighting.track].append((when, magnitude, sighting.x, sighting.y, UPPER_LIMIT in sighting.flags))

    start = min((points[0][0] for points in columns.values() if points), default=0)
    for number, (track, points) in enumerate(columns.items()):
        times, magnitudes, x, y, limits = np.array(points).reshape(-1, 5).T
        is_limit = limits > 0
        curve_axes.plot(
            times[~is_limit] - start, magnitudes[~is_limit], ".", ms=2, color=f"C{number}", label=plain(track)
        )
        if is_limit.any():
            curve_axes.plot(
                times[is_limit] - start, magnitudes[is_limit], "v", ms=2, color="0.6", label="fainter than this"
            )
        path_axes.plot(x, y, linewidth=0.7, color=f"C{number}")

    title = f"{Path(video.frame).name}: {video.frames:,} frames, and {video.dropped_frames:,} dropped"
    curve_axes.set_title(plain(title), fontsize=10)
    curve_axes.set_xlabel("Seconds from the first point" if video.rate_hz else "Frame")
    curve_axes.set_ylabel("Magnitude" if is_calibrated else "Instrumental magnitude")
    curve_axes.invert_yaxis()
    if video.tracks:
        curve_axes.legend(loc="upper right", fontsize=8, markerscale=3)
    path_axes.set(xlabel="x, pixels", ylabel="y, pixels")
    path_axes.set_aspect("equal", adjustable="datalim")
