"""A data folder and its database: locking them, migrating it, and running transactions on it."""

import logging
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TypeVar

from alembic import command
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.util import CommandError
from sqlalchemy.exc import DBAPIError

from observatory.runtime.bus import Event
from observatory.store.backends import Backend, DatabaseDown, DiskError, FolderInUse, Postgres, Sqlite, unwritable
from observatory.store.session import Session
from skymodel.errors import InputError

Result = TypeVar("Result")
_log = logging.getLogger(__name__)


class Database:
    """An open database, brought up to today's schema. Call `close` when done with it.

    Args:
        data_dir: The data folder, which holds the SQLite file if there is no `url`.
        url: A PostgreSQL database to use instead.
        is_guest: One process owns a database. A guest takes no lock, and migrates only what no owner could be using.
    """

    def __init__(self, data_dir: Path, url: str | None = None, is_guest: bool = False) -> None:
        self.data_dir = data_dir
        self.is_shared = url is not None
        self._backend: Backend = Postgres(url) if url else Sqlite(data_dir)
        self.name = self._backend.name
        self.engine = self._backend.engine
        self._is_up: bool | None = None
        with ExitStack() as stack:
            if not is_guest:
                stack.enter_context(closing(_lock(data_dir)))
            stack.callback(self.engine.dispose)
            try:
                if url or not is_guest:
                    self.write(lambda session: self._take_over(session, stack, is_guest), 0.0)
            except CommandError:
                raise InputError(f"{self.name}: written by a newer Ravenwatch; upgrade to open it") from None
            except DBAPIError as error:
                raise InputError(f"{self.name}: cannot be opened ({error.orig}); restore it or move it away") from None
            self.close = stack.pop_all().close

    def _take_over(self, session: Session, stack: ExitStack, is_guest: bool) -> None:
        """Lock and migrate in one transaction, so that processes which start together cannot interleave."""
        if isinstance(self._backend, Postgres) and not is_guest:
            stack.callback(self._backend.claim().invalidate)
        before = MigrationContext.configure(session.connection).get_current_revision()
        _migrate(session)
        has_changed = MigrationContext.configure(session.connection).get_current_revision() != before
        if (
            is_guest
            and has_changed
            and isinstance(self._backend, Postgres)
            and self._backend.is_owned(session.connection)
        ):
            raise InputError(f"{self.name}: in use by an older Ravenwatch; upgrade that one first")

    @contextmanager
    def reading(self, now_tai_s: float = 0.0) -> Iterator[Session]:
        """Open a read-only session that sees one moment of the store, and takes the time to be `now_tai_s`."""
        with self._faults(), self.engine.connect() as connection:
            self._backend.begin(connection, will_write=False)
            yield Session(connection, now_tai_s)

    def read(self, query: Callable[[Session], Result], now_tai_s: float = 0.0) -> Result:
        """Return the result of `query` in a read-only session, which takes the time to be `now_tai_s`."""
        with self.reading(now_tai_s) as session:
            return query(session)

    def write(self, change: Callable[[Session], Result], now_tai_s: float) -> tuple[Result, list[Event]]:
        """Make a change in one transaction. All of it is on disk when this returns, or none of it.

        Args:
            change: The function that makes it.
            now_tai_s: The time that its events are stamped with.

        Returns:
            The function's result, and the events that it announced.
        """
        try:
            with self._faults(), self.engine.begin() as connection:
                self._backend.begin(connection, will_write=True)
                session = Session(connection, now_tai_s)
                return change(session), session.announced
        except OSError as error:
            raise unwritable(self.data_dir, error.strerror or error) from None

    def free_bytes(self) -> int:
        """Return the room left on the data folder's disk."""
        return shutil.disk_usage(self.data_dir).free

    @contextmanager
    def _faults(self) -> Iterator[None]:
        """Raise a fault that may pass as a `DiskError`, and log when the server goes and comes back."""
        try:
            yield
        except DBAPIError as error:
            if (fault := self._backend.passing_fault(error)) is None:
                raise
            if isinstance(fault, DatabaseDown) and self._is_up:
                self._is_up = False
                _log.warning("%s", fault)
            raise fault from None
        if self._is_up is False:
            _log.warning("%s: is back", self.name)
        self._is_up = True


def _migrate(session: Session) -> None:
    config = Config(attributes={"connection": session.connection})
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
    command.upgrade(config, "head")


def _lock(data_dir: Path) -> sqlite3.Connection:
    """Lock the data folder by SQLite's own file lock, which works on every platform and goes with the process."""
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
