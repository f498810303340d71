"""The measurement of files and folders of frames, on every core.

Headers are read first, to build the calibration masters and to put the light frames in time order. Runs of
consecutive frames are then reduced in parallel, and their results pass in order through one `SightingStream`.
"""

import multiprocessing
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from pipeline.calibrate.masters import build_calibration
from pipeline.frames.frame import FrameInfo
from pipeline.frames.read import file_and_extension, further_images, is_fits, read_frame, read_info
from pipeline.measure.fixed_lines import fixed_lines
from pipeline.measure.sighting import Sighting
from pipeline.measure.stream import FrameReport, SightingStream
from pipeline.measure.video import VideoReport, measure_video_file
from pipeline.reduce.reduction import Reduction, reduce_frame
from pipeline.reduce.settings import Settings
from pipeline.video.opening import is_video
from skymodel.arrays import Array
from skymodel.elements.catalog import Catalog
from skymodel.errors import InputError, RavenwatchError

_Result = TypeVar("_Result")
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_FITS_SUFFIXES = {".fit", ".fits", ".fts", ".fz"}
_FIXED_LINE_NOTE = "a faint line stays on the same pixels from frame to frame, and is taken for a fault of the sensor"
# Within a run, each frame starts from the last one's star shape and plate. Runs have a fixed length, so that the
# result does not depend on the number of cores.
_RUN_FRAMES = 12
# Large frames are slow, so they go in short runs, and even a few of them are shared among the workers.
_LARGE_FRAME_PX = 1e7
_RUN_FRAMES_IF_LARGE = 2
# A video's progress is told in this many steps.
_STEPS_PER_VIDEO = 100
# Starting a worker costs a couple of seconds, so each must have this many pixels to reduce.
_MIN_PIXELS_PER_WORKER = 1e8
# However small a frame is, it costs at least what this many pixels do.
_MIN_FRAME_COST_PX = 2e6
# A worker's memory is estimated as that of the interpreter and its libraries, plus a frame's working copies.
_WORKER_BYTES = 400e6
_BYTES_PER_PIXEL = 30
# This is assumed where the system does not say how much memory it has.
_DEFAULT_MEMORY_BYTES = 8e9


@dataclass(frozen=True)
class Skipped:
    """A file that was not searched for satellites.

    Attributes:
        frame: The path of the file.
        reason: Why not: it could not be read or reduced, or it is a calibration frame.
    """

    frame: str
    reason: str


@dataclass
class Measured:
    """Everything that `measure_files` found.

    Attributes:
        sightings: Each satellite in each frame, in time order.
        frames: A report on each light frame that was reduced, in time order, even if it shows no satellite.
        skipped: Each other file, with its path as `frame` and a `reason`. Calibration frames are listed here too.
        extinction_magnitude: The fitted extinction per airmass; None unless five or more frames span 0.4 in airmass.
        calibration_frames: How many bias, dark and flat frames were among the files.
        videos: A report on each video, in the order given, with its `frames`, `dropped_frames`, `rate_hz` and `notes`.
    """

    sightings: list[Sighting] = field(default_factory=list)
    frames: list[FrameReport] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    extinction_magnitude: float | None = None
    calibration_frames: int = 0
    videos: list[VideoReport] = field(default_factory=list)


def measure_files(
    paths: Iterable[Path | str],
    settings: Settings | None = None,
    catalog: Catalog | None = None,
    *,
    workers: int | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
    mapper: Mapper | None = None,
    lists_video_sightings: bool = True,
) -> Measured:
    """Find every satellite in a set of FITS frames and videos, and measure its position and magnitude.

    Bias, dark and flat frames among the files calibrate the rest. A frame that cannot be read or reduced is skipped
    with its reason, and the others go on. Give a whole series in one call, because faint points and objects that look
    like stars are found only by comparing frames.

    This function may start worker processes, so a script must call it under `if __name__ == "__main__":` or pass
    `workers=1`. The result is the same for any number of workers.

    Args:
        paths: FITS files, plain or compressed; videos, as SER, FITS cubes or compressed; and folders, which are
            searched with their subfolders.
        settings: The site, the star catalogue and other options. By default, all is read from the headers.
        catalog: The element sets by which to identify objects. Without them, no sighting has a `norad_id`.
        workers: How many processes to use. By default, as many as the cores, the memory and the work justify.
        on_progress: Called after each light frame or part of a video, with the steps done and the steps in all.
        mapper: A function like `map`, used in place of `workers`. It may run wherever the frames' paths are the same.
        lists_video_sightings: Whether the result's `sightings` hold those of videos too. If not, each report in
            `videos` yields its own from `sightings()`, and even a very long video needs little memory.

    Returns:
        The sightings, a report on each frame, and the files that were skipped.

    Raises:
        InputError: If a path does not exist, a folder holds no FITS files, or a `mapper`'s worker cannot see a frame.
    """
    settings = settings or Settings()
    result = Measured()
    files = frame_paths(paths, with_videos=True)
    video_paths = [path for path in files if is_video(path)]

    # Each image of a file with several is from a sensor of its own, with its own masters and its own tracks.
    paths_by_sensor: dict[int, list[Path]] = {}
    for path in (path for path in files if path not in video_paths):
        for sensor, image in enumerate([path, *further_images(path)]):
            paths_by_sensor.setdefault(sensor, []).append(image)
    series = [_lights_and_settings(own, settings, result) for own in paths_by_sensor.values()]
    light_count = sum(len(lights) for lights, _ in series)
    steps = light_count + _STEPS_PER_VIDEO * len(video_paths)
    done = count(1)
    for lights, own_settings in series:
        reductions = _reduce_all(lights, own_settings, workers, mapper)
        _add_series(result, SightingStream(own_settings, catalog), reductions, lambda: on_progress(next(done), steps))
    result.frames.sort(key=lambda report: (report.tai_s or 0, report.frame))
    settings = series[0][1] if series else settings

    for index, path in enumerate(video_paths):

        def report_progress(fraction: float, index: int = index) -> None:
            on_progress(light_count + round(_STEPS_PER_VIDEO * (index + fraction)), steps)

        video = or_skipped(
            str(path), partial(measure_video_file, path, settings, catalog or Catalog(), report_progress)
        )
        if isinstance(video, Skipped):
            result.skipped.append(video)
        else:
            result.videos.append(video)
            result.sightings += video.sightings() if lists_video_sightings else ()

    result.sightings.sort(
        key=lambda sighting: (sighting.tai_s or 0, sighting.frame, sighting.frame_number or 0, sighting.track)
    )
    return result


def _lights_and_settings(paths: list[Path], settings: Settings, result: Measured) -> tuple[list[FrameInfo], Settings]:
    """Return one sensor's light frames in time order, and the settings with its masters. The rest go into `result`."""
    infos = read_infos(paths, settings, result.skipped)
    settings = with_masters(settings, infos, result.skipped)
    calibration_infos = [info for info in infos if info.kind != "light"]
    result.skipped += [Skipped(info.name, f"a {info.kind} frame, used for calibration") for info in calibration_infos]
    result.calibration_frames += len(calibration_infos)
    lights = [info for info in infos if info.kind == "light"]
    return sorted(lights, key=lambda info: (info.tai_s or 0, info.name)), settings


def _add_series(
    result: Measured, stream: SightingStream, reductions: Iterable[Reduction | Skipped], on_frame: Callable[[], None]
) -> None:
    """Pass one sensor's frames through its `stream`, and add to `result` what is not the sensor's own fault."""
    reports = []
    sightings = []
    for reduction in reductions:
        outcome = add_to_stream(stream, reduction)
        if isinstance(outcome, Skipped):
            result.skipped.append(outcome)
        else:
            reports.append(outcome[0])
            sightings += outcome[1]
        on_frame()

    faults = set(fixed_lines(sightings))
    faulty_frames = {line.frame for line in faults}
    result.sightings += [sighting for sighting in sightings if sighting not in faults]
    for report in reports:
        notes = (*report.notes, _FIXED_LINE_NOTE) if report.frame in faulty_frames else report.notes
        result.frames.append(replace(report, notes=notes))
    if result.extinction_magnitude is None:
        result.extinction_magnitude = stream.transparency.extinction_magnitude


def frame_paths(paths: Iterable[Path | str], with_videos: bool = False) -> list[Path]:
    """List files as they are given, and the frames in folders and their subfolders. Each file appears once.

    Args:
        paths: Files and folders.
        with_videos: Whether a folder's videos count as frames.

    Raises:
        InputError: If a path does not exist, or a folder holds no frames.
    """
    files = []
    for path in map(Path, paths):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder; check the path")
        if not path.is_dir():
            files.append(path)
            continue
        visible = [file for file in sorted(path.rglob("*")) if not file.name.startswith(".")]
        frames = [file for file in visible if looks_like_a_frame(file) or (with_videos and is_video(file))]
        if not frames:
            raise InputError(f"{path}: holds no FITS files; give the folder that the capture program writes to")
        files += frames
    by_real_path = {file.resolve(): file for file in files}
    return list(by_real_path.values())


def looks_like_a_frame(path: Path) -> bool:
    """Say whether a path is a file, not hidden, that is FITS or is named as if it were."""
    has_fits_suffix = path.suffix.lower() in _FITS_SUFFIXES
    return path.is_file() and not path.name.startswith(".") and (has_fits_suffix or is_fits(path))


def read_infos(paths: Iterable[Path], settings: Settings, skipped: list[Skipped]) -> list[FrameInfo]:
    """Read the header of each file in `paths`, and append those that cannot be read to `skipped`."""
    infos = []
    for path in paths:
        try:
            infos.append(read_info(path, settings.timing))
        except InputError as error:
            skipped.append(Skipped(str(path), str(error)))
    return infos


def with_masters(settings: Settings, infos: list[FrameInfo], skipped: list[Skipped]) -> Settings:
    """Build masters from any calibration frames, and return the settings with those in place of their own.

    Args:
        settings: They are returned as they are if there are no calibration frames.
        infos: The headers of frames of any kind. A calibration frame with unreadable pixels is removed from the list.
        skipped: Such a frame is appended here.
    """

    def load(info: FrameInfo) -> Array | None:
        try:
            return read_frame(Path(info.name), settings.timing).pixels
        except InputError as error:
            skipped.append(Skipped(info.name, str(error)))
            infos.remove(info)
            return None

    calibration_infos = [info for info in infos if info.kind != "light"]
    if not calibration_infos:
        return settings
    return replace(settings, calibration=build_calibration(calibration_infos, load))


def reduce_file(path: Path, settings: Settings, previous: Reduction | None) -> Reduction | Skipped:
    """Read a file and reduce it as `reduce_frame` does, but return any failure as `Skipped`."""
    return or_skipped(str(path), lambda: reduce_frame(read_frame(path, settings.timing), settings, previous))


def add_to_stream(stream: SightingStream, outcome: Reduction | Skipped) -> tuple[FrameReport, list[Sighting]] | Skipped:
    """Give the outcome of `reduce_file` to `stream.add`. An earlier failure, or a new one, comes back as `Skipped`."""
    if isinstance(outcome, Skipped):
        return outcome
    return or_skipped(outcome.info.name, lambda: stream.add(outcome))


def or_skipped(name: str, work: Callable[[], _Result]) -> _Result | Skipped:
    """Return the result of some `work` on the file of this `name`, or its failure as `Skipped`."""
    try:
        return work()
    except RavenwatchError as error:
        return Skipped(name, str(error))
    except Exception as error:
        # A frame that defeats the pipeline must not cost the user the rest of the night.
        return Skipped(name, f"could not be reduced ({type(error).__name__}: {error})")


def _reduce_all(
    lights: list[FrameInfo], settings: Settings, workers: int | None, mapper: Mapper | None
) -> Iterator[Reduction | Skipped]:
    """Reduce frames through `mapper`, in worker processes or in this one, and yield the outcomes in order."""
    sizes_px = [info.width_px * info.height_px for info in lights]
    run_length = _RUN_FRAMES if max(sizes_px, default=0) < _LARGE_FRAME_PX else _RUN_FRAMES_IF_LARGE
    names = [info.name for info in lights]
    runs = [names[first : first + run_length] for first in range(0, len(names), run_length)]

    if mapper:
        for outcomes in mapper(partial(_reduce_run_remotely, settings, Path.cwd()), runs):
            yield from outcomes
        return
    if workers is None:
        workers = _default_workers(sizes_px)
    if min(workers, len(runs)) > 1:
        yield from _reduce_in_processes(runs, settings, workers)
        return
    for run in runs:
        yield from _reduce_run(run, settings)


def _reduce_run(names: Sequence[str], settings: Settings) -> Iterator[Reduction | Skipped]:
    """Reduce consecutive frames, each starting from the last that succeeded."""
    previous = None
    for name in names:
        outcome = reduce_file(Path(name), settings, previous)
        if isinstance(outcome, Reduction):
            previous = outcome
        yield outcome


def _reduce_run_remotely(settings: Settings, folder: Path, names: Sequence[str]) -> list[Reduction | Skipped]:
    """Reduce a run in a worker with another working directory. The frames keep their names relative to `folder`."""
    paths = [str(folder / name) for name in names]
    for path in paths:
        if not file_and_extension(Path(path))[0].exists():
            raise InputError(f"{path}: a worker cannot see it; put the frames at one path that every worker shares")

    outcomes: list[Reduction | Skipped] = []
    for name, outcome in zip(names, _reduce_run(paths, settings), strict=True):
        if isinstance(outcome, Skipped):
            outcomes.append(replace(outcome, frame=name))
        else:
            outcomes.append(replace(outcome, info=replace(outcome.info, name=name)))
    return outcomes


def _reduce_in_processes(runs: list[list[str]], settings: Settings, workers: int) -> Iterator[Reduction | Skipped]:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, initializer=_start_worker, initargs=(settings,)) as pool:
        # Unlike `pool.map`, this keeps only a few runs ahead, so that results do not pile up in memory.
        pending: deque[Future[list[Reduction | Skipped]]] = deque()
        for run in runs:
            pending.append(pool.submit(_reduce_run_in_worker, run))
            if len(pending) > 2 * workers:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()


def _default_workers(sizes_px: list[int]) -> int:
    """Choose as many workers as the cores, half of the memory, and the amount of work all allow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    memory_bytes = _DEFAULT_MEMORY_BYTES
    if hasattr(os, "sysconf"):
        memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    worker_bytes = _WORKER_BYTES + _BYTES_PER_PIXEL * max(sizes_px, default=0)
    work_px = sum(max(size_px, _MIN_FRAME_COST_PX) for size_px in sizes_px)
    return min(cores, int(memory_bytes / 2 / worker_bytes), int(work_px / _MIN_PIXELS_PER_WORKER))


# The settings may hold large masters and catalogues, so a worker process is sent them once and not with every run.
_worker_settings = Settings()


def _start_worker(settings: Settings) -> None:
    global _worker_settings
    _worker_settings = settings


def _reduce_run_in_worker(names: Sequence[str]) -> list[Reduction | Skipped]:
    return list(_reduce_run(names, _worker_settings))
