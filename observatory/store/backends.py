"""What differs between SQLite and PostgreSQL. On both, writers take turns, so row numbers follow the commits."""

import sqlite3
from pathlib import Path
from typing import Any, Protocol

from sqlalchemy import URL, Connection, Engine, create_engine, event
from sqlalchemy.exc import DBAPIError, InterfaceError, OperationalError

from observatory.config.storage import postgres_url
from skymodel.errors import InputError, RavenwatchError

DATABASE_NAME = "ravenwatch.sqlite"
_DISK_FAULTS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)
# The keys of PostgreSQL's advisory locks. Any numbers would do; these begin with "RAV" in ASCII.
_WRITING_LOCK = 0x52415601
_OWNING_LOCK = 0x52415602
_READ_ONLY_SERVER = "25006"  # the SQLSTATE of a write to a standby


class FolderInUse(InputError):
    """Another process has the data folder, or its database, open."""


class DiskError(RavenwatchError):
    """The store cannot be written, as when its disk is full."""


class DatabaseDown(DiskError):
    """The database's server cannot be reached."""


class Backend(Protocol):
    """One kind of database.

    Attributes:
        name: Its path or URL with no password, for messages.
        engine: SQLAlchemy's pool of connections to it.
    """

    name: str
    engine: Engine

    def begin(self, connection: Connection, will_write: bool) -> None:
        """Begin a transaction on `connection`. One that `will_write` first waits for its turn."""

    def passing_fault(self, error: DBAPIError) -> DiskError | None:
        """Return `error` as a fault that may pass, or None if it is the program's and would only recur."""


class Sqlite:
    """SQLite in write-ahead mode, in a file in `data_dir`."""

    def __init__(self, data_dir: Path) -> None:
        self._data_dir = data_dir
        self.name = str(data_dir / DATABASE_NAME)
        self.engine = create_engine(URL.create("sqlite", database=self.name), connect_args={"timeout": 60})
        event.listen(self.engine, "connect", _configure)

    def begin(self, connection: Connection, will_write: bool) -> None:
        # Taking the write lock first means that a transaction waits for it instead of failing midway.
        connection.exec_driver_sql("BEGIN IMMEDIATE" if will_write else "BEGIN")

    def passing_fault(self, error: DBAPIError) -> DiskError | None:
        # The low byte is the primary result code, without its extension.
        result_code = getattr(error.orig, "sqlite_errorcode", 0) & 0xFF
        if isinstance(error, OperationalError) and result_code in _DISK_FAULTS:
            return unwritable(self._data_dir, error.orig)
        return None


def _configure(connection: sqlite3.Connection, _: Any) -> None:
    connection.isolation_level = None  # the driver would otherwise commit in the middle of a migration
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")


def unwritable(data_dir: Path, cause: object) -> DiskError:
    """Return the error which says that `data_dir` cannot be written because of `cause`."""
    return DiskError(f"{data_dir}: cannot be written ({cause}); free some space, or check the disk")


class Postgres:
    """PostgreSQL at `url`, which several processes may share."""

    def __init__(self, url: str) -> None:
        parsed = postgres_url(url)
        self.name = parsed.set(drivername="postgresql", query={}).render_as_string(hide_password=True)
        # Without these, a server that vanishes from the network holds its callers for a quarter of an hour.
        timeouts = {"connect_timeout": 5, "keepalives_idle": 10, "keepalives_interval": 5, "tcp_user_timeout": 20_000}
        unset = {name: value for name, value in timeouts.items() if name not in parsed.query}
        self.engine = create_engine(parsed, connect_args={**unset, "client_encoding": "utf8"}, pool_pre_ping=True)

    def begin(self, connection: Connection, will_write: bool) -> None:
        if will_write:
            # The limit keeps a process that has frozen from holding the lock against all the others.
            limit = "set_config('idle_in_transaction_session_timeout', '60s', true)"
            connection.exec_driver_sql(f"SELECT {limit}, pg_advisory_xact_lock({_WRITING_LOCK})")
        else:
            connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")

    def passing_fault(self, error: DBAPIError) -> DiskError | None:
        is_lost = error.connection_invalidated or isinstance(error, OperationalError | InterfaceError)
        if not (is_lost or getattr(error.orig, "sqlstate", None) == _READ_ONLY_SERVER):
            return None
        cause = " ".join(str(error.orig).partition("\n")[0].split())
        return DatabaseDown(f"{self.name}: cannot be used ({cause}); check its server, and service.database_url")

    def claim(self) -> Connection:
        """Return a connection that keeps a second planner out for as long as it lasts."""
        connection = self.engine.connect()
        is_ours = connection.exec_driver_sql(f"SELECT pg_try_advisory_lock({_OWNING_LOCK})").scalar()
        connection.commit()
        if not is_ours:
            connection.close()
            raise FolderInUse(f"{self.name}: in use by another Ravenwatch; stop that one, or run this as an estimator")
        return connection

    def is_owned(self, connection: Connection) -> bool:
        """Return whether a process holds the owner's lock, by trying for it on `connection`."""
        return not connection.exec_driver_sql(f"SELECT pg_try_advisory_xact_lock({_OWNING_LOCK})").scalar()
