"""The light curves of a whole video, from two readings of it: one to find the objects, and one to measure them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pipeline.calibrate.masters import Calibration
from pipeline.detect.sources import distance_to_segments_px
from pipeline.frames.frame import Frame, FrameInfo
from pipeline.reduce.settings import Settings
from pipeline.video.detection import STACK_FRAMES, BlockDetections, detect, positions_px
from pipeline.video.path import Path, path_of
from pipeline.video.photometry import Photometer, Windows, cut_windows, half_window_px
from pipeline.video.plates import StackPlate, StackSolver
from pipeline.video.source import Video
from pipeline.video.survey import EPOCH_FRAMES, Survey, survey
from pipeline.video.timeline import Timeline, timeline_of
from pipeline.video.tracks import find_tracks, flickers
from skymodel.arrays import Array

# The frames that are surveyed together, and whose windows share a profile. More would show a slower motion among the
# stars, but would hold more in memory.
STRETCH_FRAMES = 20 * EPOCH_FRAMES
# A video in which more than this many things move has something else wrong with it.
_MAX_OBJECTS = 8
_MERGED_FRAMES = 3
# Repeated frames are looked for in a sparse grid of pixels. A frame shows noise if this many differ from their median.
_REPEAT_STRIDE_PX = 7
_MIN_NOISY_FRACTION = 0.2


@dataclass(frozen=True)
class Curve:
    """One object in a video.

    Attributes:
        points: A `POINT` record for each frame, whose flux is NaN where it was not in the field.
        is_crossing: Whether it crossed the field, and was not followed.
        flickers: Whether its brightness changes by more than a star's does.
        fwhm_px: The width of its image.
    """

    points: Array
    is_crossing: bool
    flickers: bool
    fwhm_px: float


@dataclass(frozen=True)
class MeasuredVideo:
    """Everything that was measured in a video.

    Attributes:
        info: Its header, with the user's site and any warnings.
        timeline: Its frames' times.
        is_repeat: Whether each frame is only a copy of the one before, as some programs write for a dropped one.
        curves: Its objects, the most prominent first.
        plates: The stacks that were reduced, solved or not.
        star_shifts_px: How far the stars have moved by each frame, x + iy, or NaN if unknown, shape (frames,).
    """

    info: FrameInfo
    timeline: Timeline
    is_repeat: Array
    curves: list[Curve]
    plates: list[StackPlate]
    star_shifts_px: Array


def measure_video(
    video: Video,
    settings: Settings,
    pointings_at: Callable[[Array], Array | None] = lambda tai_s: None,
    on_progress: Callable[[float], None] = lambda fraction: None,
) -> MeasuredVideo:
    """Find the objects in a video, and measure each in every frame.

    Args:
        video: The file.
        settings: The user's options.
        pointings_at: Gives the telescope's ICRS unit vectors at some TAI times, or None if they are unknown.
        on_progress: Is told now and then what fraction of the work is done.
    """
    info = replace(
        video.info,
        exposure_s=settings.video.exposure_s or video.info.exposure_s,
        row_delay_s=settings.timing.row_delay_s or video.info.row_delay_s,
    )
    surveys = []
    repeats = []
    wanted_px = settings.video.position_px
    for detections, is_repeat in _detected_stretches(video, info, settings.calibration):
        surveys.append(survey(detections, wanted_px))
        repeats.append(is_repeat)
        wanted_px = wanted_px and _last_place_px(surveys[-1], wanted_px)
        on_progress(min(0.8 * sum(map(len, repeats)) / video.frame_count, 0.8))

    info = replace(info, notes=video.info.notes, site=settings.site or info.site)
    timeline = timeline_of(video.stamps(), info, settings)
    elapsed_s = timeline.elapsed_s
    size_px = complex(info.width_px, info.height_px)
    tracks = find_tracks(surveys, elapsed_s, size_px, settings.video.position_px)[:_MAX_OBJECTS]
    followers = [Follower(info, path_of(track, elapsed_s), timeline.exposure_s) for track in tracks]

    drifts_px = _drifts_px(surveys, timeline.dropped_before)
    solver = _stack_solver(video, info, timeline, drifts_px, settings, pointings_at) if tracks else None
    points: list[list[Array]] = [[] for _ in tracks]
    number = 0
    for block in video.blocks(STACK_FRAMES) if tracks else ():
        if solver:
            solver.add(block, number)
        block = calibrated(block, info, settings.calibration)
        stretch = surveys[number // STRETCH_FRAMES]
        for follower in followers:
            follower.cut(block, number)
        number += len(block)
        if number == stretch.first_number + stretch.frame_count:
            for follower, measured in zip(followers, points, strict=True):
                measured.append(follower.measure(stretch))
            on_progress(0.8 + 0.2 * number / video.frame_count)

    curves = [
        Curve(np.concatenate(measured), track.is_crossing, flickers(track), follower.photometer.profile.fwhm_px)
        for track, follower, measured in zip(tracks, followers, points, strict=True)
    ]
    # Across frames of unknown drift the stars are taken to leave the field, so that no plate is carried over them.
    shifts_px = np.cumsum(np.nan_to_num(drifts_px, nan=2 * abs(size_px)))
    shifts_px[np.isnan(drifts_px)] = np.nan
    return MeasuredVideo(info, timeline, np.concatenate(repeats), curves, solver.plates if solver else [], shifts_px)


class Follower:
    """Cuts out and measures the windows along one object's path.

    Args:
        info: The video's header.
        path: Where the object is in each frame.
        exposure_s: The exposure time, if it is known.
        photometer: One that has measured the object before, and so knows its profile.
    """

    def __init__(
        self,
        info: FrameInfo,
        path: Path,
        exposure_s: float | None,
        photometer: Photometer | None = None,
    ) -> None:
        self._path = path
        self._trails_px = path.velocities_px_s * (exposure_s or 0)
        self.photometer = photometer or Photometer(info, path.sigma_px)
        self._half_px = half_window_px(self.photometer.profile.sigma_px, float(np.median(np.abs(self._trails_px))))
        self._cut: list[tuple[Array, Array, Array]] = []

    def cut(self, block: Array, first_number: int) -> None:
        """Keep the windows of a `block` of frames, of which the first has the number `first_number`."""
        numbers = first_number + np.arange(len(block))
        expected_px = self._path.positions_px[numbers]
        self._cut.append((*cut_windows(block, expected_px, self._half_px), numbers))

    def measure(self, stretch: Survey) -> Array:
        """Return a `POINT` record for each window cut since the last call, given the survey of their `stretch`."""
        pixels, corners_px, numbers = map(np.concatenate, zip(*self._cut, strict=True))
        self._cut = []
        size = pixels.shape[1]
        expected_px = self._path.positions_px[numbers]

        reach_px = float(np.abs(expected_px - expected_px.mean()).max()) + size
        for hot_px in stretch.hot_px[np.abs(stretch.hot_px - expected_px.mean()) < reach_px]:
            inside_px = hot_px - corners_px
            x, y = inside_px.real.astype(int), inside_px.imag.astype(int)
            is_inside = (x >= 0) & (x < size) & (y >= 0) & (y < size)
            pixels[is_inside, y[is_inside], x[is_inside]] = np.nan

        shifts_px = stretch.shift_px(numbers)
        stars = []
        for star_px, flux_adu in zip(stretch.stars_px, stretch.star_fluxes_adu, strict=True):
            distances_px = np.abs(star_px + shifts_px - expected_px)
            # A "star" that never leaves the object is the object, between its flashes.
            if distances_px.min() < size and np.median(distances_px) > 1.5 * self.photometer.profile.sigma_px:
                stars.append((star_px + shifts_px, float(flux_adu)))
        points = self.photometer.measure(Windows(pixels, corners_px, expected_px, self._trails_px[numbers], stars))
        self._mark_crossings(points, numbers, stretch.crossings)
        self._half_px = max(self._half_px, half_window_px(self.photometer.profile.sigma_px, 0))
        return points

    def _mark_crossings(self, points: Array, numbers: Array, crossings: Array) -> None:
        """Flag the points that a fast star passes through, and add the light that it may have given to their errors."""
        width_px = 2 * self.photometer.profile.sigma_px
        velocities_px = np.gradient(self._path.positions_px) if len(self._path.positions_px) > 1 else np.zeros(1)
        for first, last, start_px, velocity_px, flux_adu in crossings.tolist():
            # A star's tracklet breaks off where it merges with the object.
            margin = _MERGED_FRAMES + 3 * width_px / abs(velocity_px)
            rows = np.arange(*np.searchsorted(numbers, [first - margin, last + margin]))
            own_velocities_px = velocities_px[numbers[rows]]
            if not len(rows) or np.median(np.abs(own_velocities_px - velocity_px)) < abs(velocity_px) / 2:
                continue
            places_px = self._path.positions_px[numbers[rows]]
            distances_px = distance_to_segments_px(
                places_px, start_px + velocity_px * (numbers[rows] - first), velocity_px
            )
            stray_adu = flux_adu * np.exp(-0.5 * (distances_px / width_px) ** 2)
            points["is_blended"][rows] |= stray_adu > np.maximum(
                points["sigma_adu"][rows], 0.1 * points["flux_adu"][rows]
            )
            points["sigma_adu"][rows] = np.hypot(points["sigma_adu"][rows], stray_adu / 2)


def calibrated(block: Array, info: FrameInfo, calibration: Calibration) -> Array:
    """Apply to a `block` of frames those masters of a `calibration` that suit its `info`. The sky keeps its level."""
    offset, _ = calibration.offset(info)
    if offset is None:
        return block
    corrected, _ = calibration.apply(Frame(info, block.astype(np.float32)))
    # Bad pixels become sky, and the bias is put back, so that saturation still shows at its usual count.
    sky_adu = np.nanmedian(corrected[0, ::5, ::5])
    return np.asarray(np.nan_to_num(corrected, nan=sky_adu) + np.nanmedian(offset[::5, ::5]), np.float32)


def _detected_stretches(
    video: Video, info: FrameInfo, calibration: Calibration
) -> Iterator[tuple[list[BlockDetections], Array]]:
    """Yield the detections of each stretch of a video, and which of its frames repeat the one before."""
    detections = []
    repeats = []
    number = 0
    last_frame = None
    for block in video.blocks(STACK_FRAMES):
        repeats.append(_repeats(block, last_frame))
        last_frame = block[-1].copy()
        detections.append(detect(calibrated(block, info, calibration), number))
        number += len(block)
        if number % STRETCH_FRAMES == 0:
            yield detections, np.concatenate(repeats)
            detections = []
            repeats = []
    if detections:
        yield detections, np.concatenate(repeats)


def _repeats(block: Array, last_frame: Array | None) -> Array:
    """Say which frames of a block equal the one before. Noise never repeats, so those are copies."""
    is_repeat = np.zeros(len(block), bool)
    for index, (before, frame) in enumerate(zip([last_frame, *block], block, strict=False)):
        middle = len(frame) // 2
        if before is not None and np.array_equal(frame[middle], before[middle]) and np.array_equal(frame, before):
            sample = frame[::_REPEAT_STRIDE_PX, ::_REPEAT_STRIDE_PX]
            is_repeat[index] = np.mean(sample != np.median(sample)) > _MIN_NOISY_FRACTION
    return is_repeat


def _last_place_px(stretch: Survey, start_px: complex) -> complex:
    """Follow the source that was at `start_px` to the end of a stretch, by the tracklet that begins nearest to it."""
    lasting = [tracklet.detections for tracklet in stretch.candidates if tracklet.span_frames > stretch.frame_count / 2]
    nearest = min(lasting, key=lambda detections: abs(positions_px(detections[0]) - start_px), default=None)
    return start_px if nearest is None else complex(positions_px(nearest[-1]))


def _drifts_px(surveys: Sequence[Survey], dropped_before: Array) -> Array:
    """Return how far the stars move to each frame from the one before, or NaN where that is unknown."""
    unknown = np.full(STRETCH_FRAMES // EPOCH_FRAMES, np.nan, complex)
    epochs_px = np.concatenate([unknown if stretch.drift_px is None else stretch.drift_px for stretch in surveys])
    # An epoch's velocity is spoilt if a long gap falls within it, and is taken from its neighbours.
    is_whole = np.ones(len(epochs_px), bool)
    is_whole[np.flatnonzero(dropped_before > 1) // EPOCH_FRAMES] = False
    if is_whole.any():
        epochs_px[~is_whole] = np.interp(np.flatnonzero(~is_whole), np.flatnonzero(is_whole), epochs_px[is_whole])
    return np.asarray(np.repeat(epochs_px, EPOCH_FRAMES)[: len(dropped_before)] * (1 + dropped_before))


def _stack_solver(
    video: Video,
    info: FrameInfo,
    timeline: Timeline,
    drifts_px: Array,
    settings: Settings,
    pointings_at: Callable[[Array], Array | None],
) -> StackSolver | None:
    """Prepare to solve stacks, unless nothing is known of the field. A search with no clue would take far too long."""
    if settings.video.pointing:
        info = replace(info, hints=(settings.video.pointing, *info.hints))
    is_dated = np.isfinite(timeline.tai_s).all() and not timeline.is_undated
    pointings = pointings_at(timeline.tai_s) if is_dated else None
    has_wcs = video.header is not None and "CRVAL1" in video.header
    may_solve_blind = settings.blind and settings.scale_arcsec_px is not None
    if not (info.hints or pointings is not None or has_wcs or may_solve_blind):
        return None
    settings = replace(settings, blind=may_solve_blind)
    return StackSolver(info, video.header, timeline, drifts_px, settings, pointings)
