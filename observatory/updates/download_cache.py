"""The last good answer to each query, and the ledger of what was asked when.

Both are apart from the database, so that `ravenwatch fetch` and a running observatory share one allowance.
"""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from observatory.runtime.durable import replacing
from observatory.store.backends import DiskError


class DownloadCache:
    def __init__(self, data_dir: Path) -> None:
        self.folder = data_dir / "elements"

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.csv"

    def keep(self, name: str, content: bytes) -> None:
        with self._disk(), replacing(self.path(name)) as file:
            file.write(content)

    @contextmanager
    def ledger(self) -> Iterator[dict[str, Any]]:
        """No other process has it meanwhile, and what is changed in it is on disk before the block is left."""
        path = self.folder / "ledger.json"
        with self._disk(), closing(sqlite3.connect(self.folder / "lock", timeout=30, isolation_level=None)) as lock:
            lock.execute("BEGIN EXCLUSIVE")
            before = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
            try:
                entries = {key: dict(json.loads(before)[key] if before else {}) for key in ("asked", "refused")}
            except (ValueError, KeyError, TypeError):
                raise DiskError(f"{path}: is damaged; wait two hours, delete it, and fetch again") from None
            yield entries
            if (after := json.dumps(entries, indent=1)) != before:
                with replacing(path) as file:
                    file.write(after.encode())

    @contextmanager
    def _disk(self) -> Iterator[None]:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            yield
        except (OSError, sqlite3.Error) as error:
            raise DiskError(f"{self.folder}: cannot be written ({error}); free some space, or check the disk") from None
