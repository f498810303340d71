"""The download cache: the last good answer to each query, and a ledger of what was asked when.

Both are apart from the database, so that `ravenwatch fetch` and a running observatory share one rate limit.
"""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from observatory.runtime.durable import replacing
from observatory.store.backends import DiskError

# The lock is never held during a download, so a wait this long means that something is wrong.
_LOCK_TIMEOUT_S = 30


class DownloadCache:
    """The `elements` folder within the data folder `data_dir`. A failure to write to it raises `DiskError`."""

    def __init__(self, data_dir: Path) -> None:
        self.folder = data_dir / "elements"

    def path(self, name: str) -> Path:
        """The file for the answer to the query of this name. It may not exist yet."""
        return self.folder / f"{name}.csv"

    def save(self, name: str, content: bytes) -> None:
        """Replace the answer to the query of this name, atomically."""
        with self._translating_disk_errors(), replacing(self.path(name)) as file:
            file.write(content)

    @contextmanager
    def ledger(self) -> Iterator[dict[str, Any]]:
        """Lock the ledger against other processes, and write any change to disk before the block is left.

        Yields:
            Two dictionaries. "asked" gives, by query, the UTC "time" of the last request and its "fault", if any.
            "refused" gives, by service, the reason for which it must not be asked again.

        Raises:
            DiskError: The ledger is damaged or cannot be written.
        """
        path = self.folder / "ledger.json"
        # SQLite serves only as a file lock, which works on every platform and ends with its process.
        with (
            self._translating_disk_errors(),
            closing(sqlite3.connect(self.folder / "lock", timeout=_LOCK_TIMEOUT_S, isolation_level=None)) as lock,
        ):
            lock.execute("BEGIN EXCLUSIVE")
            before = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
            try:
                stored = json.loads(before) if before else {"asked": {}, "refused": {}}
                entries = {"asked": dict(stored["asked"]), "refused": dict(stored["refused"])}
            except (ValueError, KeyError, TypeError):
                raise DiskError(f"{path}: is damaged; wait two hours, delete it, and fetch again") from None
            yield entries
            after = json.dumps(entries, indent=1)
            if after != before:
                with replacing(path) as file:
                    file.write(after.encode())

    @contextmanager
    def _translating_disk_errors(self) -> Iterator[None]:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            yield
        except (OSError, sqlite3.Error) as error:
            raise DiskError(f"{self.folder}: cannot be written ({error}); free some space, or check the disk") from None
