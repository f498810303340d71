"""Atomic, durable writing of files: a power cut leaves each either as it was, or whole."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

# The glob pattern of the temporary files that a kill may leave behind.
UNFINISHED_FILES = ".*.part"


@contextmanager
def replacing(path: Path, permissions: int = 0o666) -> Iterator[IO[bytes]]:
    """Open a temporary file that takes the place of `path`, and is on disk, by the time that the block is left.

    If the block raises an exception, `path` is left as it was.

    Args:
        path: The file to write. Its folder is created if need be.
        permissions: The new file's mode, before the umask is applied.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with open(partial, "wb", opener=lambda name, flags: os.open(name, flags, permissions)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    # The new name belongs to the folder, and is not on disk until that is.
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
