"""Reading a data folder from another process, whether or not its observatory is running."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from sqlalchemy import URL, create_engine
from sqlalchemy.exc import DatabaseError

from observatory.store.database import DATABASE_NAME, Database, FolderInUse
from observatory.store.session import Session
from skymodel.errors import InputError


@contextmanager
def snapshot(data_dir: Path, now_tai_s: float) -> Iterator[Session]:
    path = data_dir / DATABASE_NAME
    if not path.is_file():
        raise InputError(f"{data_dir}: holds no database; name the observatory's data folder with --data or --config")
    with suppress(FolderInUse), closing(Database(data_dir)):
        pass  # opening it brings an old format up to date
    engine = create_engine(URL.create("sqlite", database=str(path)))
    try:
        with engine.connect() as connection:
            connection.exec_driver_sql("PRAGMA query_only = ON")
            connection.exec_driver_sql("BEGIN")
            yield Session(connection, now_tai_s)
    except DatabaseError as error:
        raise InputError(f"{path}: cannot be read ({error.orig}); restart its observatory with this version") from None
    finally:
        engine.dispose()
