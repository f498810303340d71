"""A folder that another program fills with frames."""

from contextlib import suppress
from pathlib import Path

from drivers.clock.protocol import Clock
from observatory.store.frames import add_frames, untasked_paths
from observatory.store.store import Store
from pipeline.frames.read import is_complete, read_info
from pipeline.frames.timing import Timing
from pipeline.measure.batch import looks_like_a_frame
from skymodel.errors import InputError

_POLL_S = 1.0
_POLLS_BEFORE_GIVING_UP = 30
_UNFINISHED_SUFFIXES = (".tmp", ".part", ".partial")


class FolderWatcher:
    """Frames stay where they are. Each is queued once, when it is whole and has stopped changing."""

    def __init__(self, clock: Clock, store: Store, folder: Path) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder}: pipeline.watch is not a folder; create it or correct the path")
        self._clock = clock
        self._store = store
        self._folder = folder
        self._known: set[str] = set()
        self._unchanged: dict[Path, tuple[tuple[int, int], int]] = {}

    async def run(self) -> None:
        self._known = await self._store.read(untasked_paths)
        while True:
            if ready := await self._clock.offload(self._scan):
                await self._store.write(lambda session: add_frames(session, ready, None))
            await self._clock.sleep(_POLL_S)

    def _scan(self) -> list[str]:
        """Finished light frames in the order they were taken, which a folder's names need not follow."""
        ready = []
        before = self._unchanged
        self._unchanged = {}
        own_frames = self._store.database.data_dir / "frames"
        # A network share may vanish, or a file be moved, in the middle of a scan.
        with suppress(OSError):
            for path in self._folder.rglob("*"):
                is_new = str(path) not in self._known and path.suffix.lower() not in _UNFINISHED_SUFFIXES
                if is_new and not path.is_relative_to(own_frames) and looks_like_a_frame(path):
                    status = path.stat()
                    stamp = (status.st_size, status.st_mtime_ns)
                    polls = before[path][1] + 1 if path in before and before[path][0] == stamp else 0
                    self._unchanged[path] = stamp, polls
                    if polls and (is_complete(path) or polls >= _POLLS_BEFORE_GIVING_UP):
                        self._known.add(str(path))
                        ready += _queue_entry(path)
        return [name for _, name in sorted(ready)]


def _queue_entry(path: Path) -> list[tuple[float, str]]:
    try:
        info = read_info(path, Timing())
    except InputError:
        return [(0.0, str(path))]  # the reducer records why
    return [(info.tai_s or 0.0, str(path))] if info.kind == "light" else []
