"""The SQLite file in a data folder: locking it, migrating it, and running transactions on it."""

import shutil
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import URL, create_engine, event
from sqlalchemy.exc import DatabaseError, OperationalError

from observatory.bus import Event
from observatory.store.session import Session
from skymodel.errors import InputError, RavenwatchError

Result = TypeVar("Result")
DATABASE_NAME = "ravenwatch.sqlite"
_DISK_FAULTS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)


class FolderInUse(InputError):
    """Another process has the data folder open."""


class DiskError(RavenwatchError):
    """The data folder cannot be written, as when its disk is full."""


class Database:
    """Only one process may have a data folder open."""

    def __init__(self, data_dir: Path) -> None:
        self.data_dir = data_dir
        self._lock = _lock(data_dir)
        path = data_dir / DATABASE_NAME
        self.engine = create_engine(URL.create("sqlite", database=str(path)), connect_args={"timeout": 60})
        event.listen(self.engine, "connect", _configure)
        try:
            self.write(_migrate, 0.0)
        except (CommandError, DatabaseError, DiskError) as error:
            self.close()
            if isinstance(error, DiskError):
                raise
            if isinstance(error, CommandError):
                raise InputError(f"{path}: written by a newer Ravenwatch; upgrade to open it") from None
            raise InputError(f"{path}: cannot be opened ({error.orig}); restore it or move it away") from None

    def read(self, query: Callable[[Session], Result], now_tai_s: float = 0.0) -> Result:
        with self.engine.connect() as connection:
            connection.exec_driver_sql("BEGIN")
            return query(Session(connection, now_tai_s))

    def write(self, change: Callable[[Session], Result], now_tai_s: float) -> tuple[Result, list[Event]]:
        """All of `change` is on disk when this returns, or none of it."""
        try:
            with self.engine.begin() as connection:
                # Taking the write lock first means that a transaction waits for it instead of failing midway.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
                session = Session(connection, now_tai_s)
                return change(session), session.announced
        except (OperationalError, OSError) as error:
            cause = error.orig if isinstance(error, OperationalError) else error.strerror or error
            if isinstance(cause, sqlite3.Error) and cause.sqlite_errorcode & 0xFF not in _DISK_FAULTS:
                raise
            raise DiskError(
                f"{self.data_dir}: cannot be written ({cause}); free some space, or check the disk"
            ) from None

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.data_dir).free

    def close(self) -> None:
        self.engine.dispose()
        self._lock.close()


def _configure(connection: sqlite3.Connection, _: Any) -> None:
    connection.isolation_level = None  # the driver would otherwise commit in the middle of a migration
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")


def _migrate(session: Session) -> None:
    config = Config(attributes={"connection": session.connection})
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
    command.upgrade(config, "head")


def _lock(data_dir: Path) -> sqlite3.Connection:
    """SQLite's own file lock works on every platform, and goes when the process does."""
    try:
        data_dir.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(data_dir / "lock", timeout=0, isolation_level=None, check_same_thread=False)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"{data_dir}: cannot be used as the data folder ({error}); choose another") from None
    try:
        lock.execute("PRAGMA journal_mode = MEMORY")  # so that it needs no room on the disk
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise DiskError(f"{data_dir}: cannot be locked ({error}); free some space, or check the disk") from None
        raise FolderInUse(f"{data_dir}: in use by another Ravenwatch; stop that one or choose another folder") from None
    return lock
