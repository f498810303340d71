"""Files and folders of frames, measured on every core."""

import multiprocessing
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from pipeline.calibrate.masters import build_calibration
from pipeline.frames.frame import FrameInfo
from pipeline.frames.read import is_fits, read_frame, read_info
from pipeline.measure.sighting import Sighting
from pipeline.measure.stream import FrameReport, SightingStream
from pipeline.reduce.reduction import Reduction, reduce_frame
from pipeline.reduce.settings import Settings
from skymodel.arrays import Array
from skymodel.elements.catalog import Catalog
from skymodel.errors import InputError, RavenwatchError

_Result = TypeVar("_Result")
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
_FITS_SUFFIXES = {".fit", ".fits", ".fts", ".fz"}
# Frames go to a worker in runs of a fixed length, so the result does not depend on the number of cores.
_RUN_LENGTH = 12
_PIXELS_WORTH_A_WORKER = 1e8
_WORKER_BYTES = 400e6
_BYTES_PER_PIXEL = 30


@dataclass(frozen=True)
class Skipped:
    frame: str
    reason: str


@dataclass
class Measured:
    sightings: list[Sighting] = field(default_factory=list)
    frames: list[FrameReport] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    extinction_magnitude: float | None = None
    calibration_frames: int = 0


def measure_files(
    paths: Iterable[Path | str],
    settings: Settings | None = None,
    catalog: Catalog | None = None,
    *,
    workers: int | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
    mapper: Mapper | None = None,
) -> Measured:
    """Every satellite in the frames. Bias, dark and flat frames among them calibrate the rest.

    `mapper` is like `map`, and may run elsewhere, wherever the frames have the same absolute paths.
    """
    settings = settings or Settings()
    result = Measured()
    infos = read_infos(frame_paths(paths), settings, result.skipped)
    settings = with_masters(settings, infos, result.skipped)
    result.skipped += [
        Skipped(info.name, f"a {info.kind} frame, used for calibration") for info in infos if info.kind != "light"
    ]
    result.calibration_frames = sum(info.kind != "light" for info in infos)
    lights = sorted((info for info in infos if info.kind == "light"), key=lambda info: (info.tai_s or 0, info.name))
    stream = SightingStream(settings, catalog)
    for done, reduction in enumerate(_reductions(lights, settings, workers, mapper), start=1):
        if isinstance(outcome := add_to_stream(stream, reduction), Skipped):
            result.skipped.append(outcome)
        else:
            result.frames.append(outcome[0])
            result.sightings += outcome[1]
        on_progress(done, len(lights))
    result.sightings.sort(key=lambda sighting: (sighting.tai_s or 0, sighting.frame, sighting.track))
    result.extinction_magnitude = stream.transparency.extinction_magnitude
    return result


def frame_paths(paths: Iterable[Path | str]) -> list[Path]:
    """Files as given; from folders and their subfolders, whatever is FITS or is named as if it were."""
    found = []
    for path in map(Path, paths):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder; check the path")
        inside = [file for file in sorted(path.rglob("*")) if looks_like_a_frame(file)] if path.is_dir() else [path]
        if not inside:
            raise InputError(f"{path}: holds no FITS files; give the folder that the capture program writes to")
        found += inside
    return list({path.resolve(): path for path in found}.values())


def looks_like_a_frame(path: Path) -> bool:
    is_named_so = path.suffix.lower() in _FITS_SUFFIXES
    return path.is_file() and not path.name.startswith(".") and (is_named_so or is_fits(path))


def read_infos(paths: Iterable[Path], settings: Settings, skipped: list[Skipped]) -> list[FrameInfo]:
    infos = []
    for path in paths:
        try:
            infos.append(read_info(path, settings.timing))
        except InputError as error:
            skipped.append(Skipped(str(path), str(error)))
    return infos


def with_masters(settings: Settings, infos: list[FrameInfo], skipped: list[Skipped]) -> Settings:
    """`settings` with masters from the calibration frames among `infos`; unreadable ones leave `infos`."""

    def load(info: FrameInfo) -> Array | None:
        try:
            return read_frame(Path(info.name), settings.timing).pixels
        except InputError as error:
            skipped.append(Skipped(info.name, str(error)))
            infos.remove(info)
            return None

    chosen = [info for info in infos if info.kind != "light"]
    return replace(settings, calibration=build_calibration(chosen, load)) if chosen else settings


def reduce_file(path: Path, settings: Settings, previous: Reduction | None) -> Reduction | Skipped:
    return _or_skipped(str(path), lambda: reduce_frame(read_frame(path, settings.timing), settings, previous))


def add_to_stream(stream: SightingStream, outcome: Reduction | Skipped) -> tuple[FrameReport, list[Sighting]] | Skipped:
    return outcome if isinstance(outcome, Skipped) else _or_skipped(outcome.info.name, lambda: stream.add(outcome))


def _or_skipped(name: str, work: Callable[[], _Result]) -> _Result | Skipped:
    try:
        return work()
    except RavenwatchError as error:
        return Skipped(name, str(error))
    except Exception as error:
        # A frame that defeats the pipeline must not cost the user the rest of the night.
        return Skipped(name, f"could not be reduced ({type(error).__name__}: {error})")


def _reduce_run(names: Sequence[str], settings: Settings) -> Iterator[Reduction | Skipped]:
    previous = None
    for name in names:
        outcome = reduce_file(Path(name), settings, previous)
        previous = outcome if isinstance(outcome, Reduction) else previous
        yield outcome


def _reduce_elsewhere(settings: Settings, folder: Path, names: Sequence[str]) -> list[Reduction | Skipped]:
    """The frames keep the names that they have from `folder`."""
    paths = [str(folder / name) for name in names]
    if missing := [path for path in paths if not Path(path).exists()]:
        raise InputError(f"{missing[0]}: a worker cannot see it; put the frames at one path that every worker shares")
    return [
        replace(own, frame=name) if isinstance(own, Skipped) else replace(own, info=replace(own.info, name=name))
        for name, own in zip(names, _reduce_run(paths, settings), strict=True)
    ]


def _reductions(
    lights: list[FrameInfo], settings: Settings, workers: int | None, mapper: Mapper | None
) -> Iterator[Reduction | Skipped]:
    largest_px = max((info.width_px * info.height_px for info in lights), default=0)
    length = _RUN_LENGTH if largest_px < 1e7 else 2
    runs = [[info.name for info in lights[first : first + length]] for first in range(0, len(lights), length)]
    if mapper:
        for outcomes in mapper(partial(_reduce_elsewhere, settings, Path.cwd()), runs):
            yield from outcomes
        return
    if workers is None:
        # Starting a worker costs a couple of seconds; every frame costs at least what two megapixels do.
        work_px = sum(max(info.width_px * info.height_px, 2e6) for info in lights)
        workers = min(_usable_cores(largest_px), int(work_px / _PIXELS_WORTH_A_WORKER))
    if min(workers, len(runs)) <= 1:
        for run in runs:
            yield from _reduce_run(run, settings)
        return
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, initializer=_start_worker, initargs=(settings,)) as pool:
        pending: deque[Future[list[Reduction | Skipped]]] = deque()
        for run in runs:
            pending.append(pool.submit(_work, run))
            if len(pending) > 2 * workers:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()


def _usable_cores(frame_px: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 8e9
    return min(cores, int(memory_bytes / 2 / (_WORKER_BYTES + _BYTES_PER_PIXEL * frame_px)))


_worker_settings = Settings()


def _start_worker(settings: Settings) -> None:
    global _worker_settings
    _worker_settings = settings


def _work(names: Sequence[str]) -> list[Reduction | Skipped]:
    return list(_reduce_run(names, _worker_settings))
