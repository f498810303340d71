"""Where the store is, and the `[retention]` table of `observatory.toml`."""

from pydantic import Field
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from skymodel.errors import InputError
from skymodel.files.toml import Schema


class RetentionConfig(Schema):
    frames_days: float | None = Field(default=None, ge=1)
    frames_gb: float | None = Field(default=None, gt=0)
    events_days: float | None = Field(default=None, ge=0.1)


def postgres_url(text: str) -> URL:
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgresql", "postgres"):
        raise InputError("write postgresql://USER@HOST/DATABASE, or leave it out for SQLite in the data folder")
    return url.set(drivername="postgresql+psycopg")
