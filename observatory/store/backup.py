"""Backups. One is itself a data folder with SQLite, whichever database it came from, so any command can read it."""

import os
import shutil
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy import Table, func, insert, literal, select

from observatory.store.backends import DATABASE_NAME, unwritable
from observatory.store.database import Database
from observatory.store.reading import has_database, snapshot
from observatory.store.schema import metadata, state
from observatory.store.session import Session
from skymodel.errors import InputError

_MARK = "BACKUP"
_MARK_TEXT = "A Ravenwatch backup. `ravenwatch restore` puts it back, and `ravenwatch backup` brings it up to date.\n"
_ROWS_AT_A_TIME = 5000


def back_up(data_dir: Path, url: str | None, target: Path, with_frames: bool) -> dict[str, int]:
    """Copy a store, even while its observatory runs. An earlier backup stands until the new one is whole.

    Args:
        data_dir: The data folder.
        url: Its PostgreSQL database, or None for SQLite.
        target: A new or empty folder, or an earlier backup of the same store.
        with_frames: Whether to copy the frames too.

    Returns:
        The number of rows in each table, and under `files` how many files were copied.
    """
    if target.resolve().is_relative_to(data_dir.resolve()):
        raise InputError(f"{target}: is inside the data folder; choose a place elsewhere, best on another disk")
    if target.exists() and not (target / _MARK).exists() and (target.is_file() or any(target.iterdir())):
        raise InputError(f"{target}: holds other things, which are left as they are; give a new folder or a backup")
    try:
        with snapshot(data_dir, 0.0, url) as source:
            target.mkdir(parents=True, exist_ok=True)
            (target / _MARK).write_text(_MARK_TEXT)
            with closing(Database(target)) as earlier:
                _check_is_behind(earlier, source)
            with TemporaryDirectory(prefix=".", dir=target) as scratch:
                with closing(Database(Path(scratch))) as copy:
                    counts = copy.write(partial(_copy_tables, source), 0.0)[0]
                Path(scratch, DATABASE_NAME).replace(target / DATABASE_NAME)
        return {**counts, "files": _copy_files(data_dir, target, with_frames)}
    except OSError as error:
        raise unwritable(target, error.strerror) from None


def _check_is_behind(earlier: Database, source: Session) -> None:
    """A nightly job must not put a store that was lost, and begun afresh, over the only copy of the old one."""
    table = metadata.tables["measurements"]
    last = earlier.read(
        lambda session: session.connection.scalar(select(table.c.id).order_by(table.c.sequence.desc()).limit(1))
    )
    if last and not source.connection.scalar(select(table.c.id).where(table.c.id == last)):
        raise InputError(
            f"{earlier.data_dir}: has measurements that this store lacks, and is left as it is; give a new folder"
        )


def restore(source: Path, data_dir: Path, url: str | None) -> dict[str, int]:
    """Fill a store that holds nothing yet.

    Args:
        source: A backup, or any data folder with SQLite.
        data_dir: The data folder to fill.
        url: Its PostgreSQL database, or None for SQLite.

    Returns:
        The same counts as `back_up`.
    """
    if not has_database(source, None):
        raise InputError(f"{source}: holds no {DATABASE_NAME}; give the folder that `ravenwatch backup` wrote")
    with snapshot(source, 0.0) as saved, closing(Database(data_dir, url)) as database:

        def fill(session: Session) -> dict[str, int]:
            if any(_has_rows(session, table) for table in metadata.sorted_tables if table is not state):
                raise InputError(f"{database.name}: is not empty, and is left as it is; restore into a new one")
            session.connection.execute(state.delete())
            # The files come first, so that a restore which fails can simply be run again.
            return {"files": _copy_files(source, data_dir, True), **_copy_tables(saved, session)}

        return database.write(fill, 0.0)[0]


def _has_rows(session: Session, table: Table) -> bool:
    return session.connection.execute(select(literal(1)).select_from(table).limit(1)).first() is not None


def _copy_tables(source: Session, target: Session) -> dict[str, int]:
    counts = dict.fromkeys(metadata.tables, 0)
    if target.connection.dialect.name == "postgresql":
        target.connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
    for table in metadata.sorted_tables:
        rows = source.connection.execute(select(table).execution_options(yield_per=_ROWS_AT_A_TIME)).mappings()
        for part in rows.partitions():
            target.connection.execute(insert(table), [dict(row) for row in part])
            counts[table.name] += len(part)
        serial = table.autoincrement_column
        if serial is not None and target.connection.dialect.name == "postgresql":
            # Rows that bring their own numbers do not advance the sequence that will number the next.
            target.connection.execute(
                select(func.setval(func.pg_get_serial_sequence(table.name, serial.name), func.max(serial)))
            )
    return counts


def _copy_files(source: Path, target: Path, with_frames: bool) -> int:
    """Copy the files that are new or changed, and return how many. Nothing is deleted."""
    count = 0
    for path in _files(source, with_frames):
        copy = target / path.relative_to(source)
        try:
            if copy.exists() and _stamp(copy) == _stamp(path):
                continue
            copy.parent.mkdir(parents=True, exist_ok=True)
            Path(shutil.copy2(path, copy.with_name(f".{copy.name}.part"))).replace(copy)
            count += 1
        except FileNotFoundError:
            if path.exists():  # otherwise it was an old frame, and has just been pruned
                raise
    if hasattr(os, "sync"):
        os.sync()
    return count


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, int(status.st_mtime)


def _files(folder: Path, with_frames: bool) -> Iterator[Path]:
    for entry in sorted(folder.glob("[!.]*")):
        is_left_out = entry.name.startswith(DATABASE_NAME) or entry.name in ("lock", _MARK)
        if not is_left_out and (with_frames or entry.name != "frames"):
            yield from filter(Path.is_file, sorted(entry.rglob("[!.]*")) if entry.is_dir() else [entry])
