"""Reading a store from another process, whether or not its observatory is running."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from sqlalchemy.exc import DatabaseError

from observatory.store.backends import DATABASE_NAME, FolderInUse
from observatory.store.database import Database
from observatory.store.session import Session
from skymodel.errors import InputError


def has_database(data_dir: Path, url: str | None) -> bool:
    """Return whether there is a store to read, either at `url` or as a file in `data_dir`."""
    return url is not None or (data_dir / DATABASE_NAME).is_file()


@contextmanager
def snapshot(data_dir: Path, now_tai_s: float, url: str | None = None) -> Iterator[Session]:
    """Open a read-only session on one moment of a store.

    Args:
        data_dir: The data folder.
        now_tai_s: The time that the session takes to be the present.
        url: Its PostgreSQL database, or None for SQLite.
    """
    if not has_database(data_dir, url):
        raise InputError(f"{data_dir}: holds no database; name the observatory's data folder with --data or --config")
    if url is None:
        with suppress(FolderInUse), closing(Database(data_dir)):
            pass  # opening it brings an old format up to date
    with closing(Database(data_dir, url, is_guest=True)) as database:
        try:
            with database.reading(now_tai_s) as session:
                yield session
        except DatabaseError as error:
            remedy = "restart its observatory with this version"
            raise InputError(f"{database.name}: cannot be read ({error.orig}); {remedy}") from None
