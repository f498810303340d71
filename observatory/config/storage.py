"""The database's URL, and the `[retention]` table of `observatory.toml`."""

from pydantic import Field
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from skymodel.errors import InputError
from skymodel.files.toml import Schema


class RetentionConfig(Schema):
    """The `[retention]` table: what may be deleted. With no limit set, nothing ever is.

    Attributes:
        frames_days: Frames that have been measured are deleted at this age.
        frames_gb: They are also deleted, oldest first, when they take more room than this.
        events_days: The age at which the events of frames, measurements and estimates are deleted. The measurements
            themselves stay.
    """

    frames_days: float | None = Field(default=None, ge=1)
    frames_gb: float | None = Field(default=None, gt=0)
    events_days: float | None = Field(default=None, ge=0.1)


def postgres_url(text: str) -> URL:
    """Parse `service.database_url` into an SQLAlchemy URL that selects the psycopg driver.

    Raises:
        InputError: It is not a PostgreSQL URL. The message does not repeat it, as it may hold a password.
    """
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgresql", "postgres"):
        raise InputError("write postgresql://USER@HOST/DATABASE, or leave it out for SQLite in the data folder")
    return url.set(drivername="postgresql+psycopg")
