"""The service that queues the frames which another program writes to a folder."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from drivers.clock.protocol import Clock
from observatory.store.frames import add_frames, untasked_paths
from observatory.store.store import Store
from pipeline.frames.read import is_complete, read_info
from pipeline.frames.timing import Timing
from pipeline.measure.batch import looks_like_a_frame
from skymodel.errors import InputError

# A file must be the same in two polls before it is queued, so this sets the delay of a watched frame.
_POLL_S = 1.0
# A file that stays incomplete for this many polls is queued anyway, so that the reducer records what is wrong with it.
_MAX_POLLS_INCOMPLETE = 30
# Programs write under such names, and rename the file when they are done.
_UNFINISHED_SUFFIXES = (".tmp", ".part", ".partial")


class _FileState(NamedTuple):
    """A file's size and modification time at the last poll, and for how many polls they have not changed."""

    size_and_mtime: tuple[int, int]
    unchanged_polls: int


class FolderWatcher:
    """Polls a folder, and queues each light frame once, when it is whole and has stopped changing.

    Args:
        clock: The source of time.
        store: Where frames are queued. The files stay where they are.
        folder: The folder to watch, with its subfolders.

    Raises:
        InputError: If the folder does not exist.
    """

    def __init__(self, clock: Clock, store: Store, folder: Path) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder}: pipeline.watch is not a folder; create it or correct the path")
        self._clock = clock
        self._store = store
        self._folder = folder
        self._handled: set[str] = set()
        self._file_states: dict[Path, _FileState] = {}

    async def run(self) -> None:
        """Watch until cancelled. Frames that were queued before a restart are not queued again."""
        self._handled = await self._store.read(untasked_paths)
        while True:
            if ready := await self._clock.offload(self._scan):
                await self._store.write(lambda session: add_frames(session, ready, None))
            await self._clock.sleep(_POLL_S)

    def _scan(self) -> list[str]:
        """List the newly finished light frames in the order they were taken, which their names need not follow."""
        ready = []
        last_states = self._file_states
        self._file_states = {}
        # A network share may vanish, or a file be moved, in the middle of a scan.
        with suppress(OSError):
            for path in self._folder.rglob("*"):
                if not self._is_new_frame(path):
                    continue
                state = _file_state(path, last_states.get(path))
                self._file_states[path] = state
                if state.unchanged_polls and (is_complete(path) or state.unchanged_polls >= _MAX_POLLS_INCOMPLETE):
                    self._handled.add(str(path))
                    sort_tai_s = _queue_time_tai_s(path)
                    if sort_tai_s is not None:
                        ready.append((sort_tai_s, str(path)))
        return [name for _, name in sorted(ready)]

    def _is_new_frame(self, path: Path) -> bool:
        if str(path) in self._handled or path.suffix.lower() in _UNFINISHED_SUFFIXES:
            return False
        # The watched folder may contain the observatory's own frames, which are queued as they are taken.
        is_from_observatory = path.is_relative_to(self._store.database.data_dir / "frames")
        return not is_from_observatory and looks_like_a_frame(path)


def _file_state(path: Path, last: _FileState | None) -> _FileState:
    status = path.stat()
    size_and_mtime = (status.st_size, status.st_mtime_ns)
    if last is not None and last.size_and_mtime == size_and_mtime:
        return _FileState(size_and_mtime, last.unchanged_polls + 1)
    return _FileState(size_and_mtime, 0)


def _queue_time_tai_s(path: Path) -> float | None:
    """Return the time by which to queue a frame, which is zero if unknown, or None for a calibration frame."""
    try:
        info = read_info(path, Timing())
    except InputError:
        return 0.0  # the reducer records why
    if info.kind != "light":
        return None
    return info.tai_s or 0.0
