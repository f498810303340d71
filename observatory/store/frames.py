"""The register of frames on disk. Those still `pending` are the reduction's queue."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from sqlalchemy import ColumnElement, func, insert, select, update

from observatory.store.schema import frames
from observatory.store.session import Session
from observatory.store.state import begins_with


@dataclass(frozen=True)
class StoredFrame:
    """`path` is relative to the data folder, unless another program wrote the frame elsewhere."""

    id: int
    path: str
    task_id: int | None
    state: Literal["pending", "reduced", "skipped"]
    report: dict[str, Any] | None

    def to_json(self) -> dict[str, Any]:
        return {**(self.report or {}), "id": self.id, "frame": self.path, "task_id": self.task_id, "state": self.state}


def add_frames(session: Session, paths: Iterable[str], task_id: int | None) -> None:
    """A path that is registered already is left as it is."""
    for path in paths:
        if not _first(session, frames.c.path == path):
            session.connection.execute(insert(frames), {"path": path, "task_id": task_id, "state": "pending"})
            session.announce("exposure", {"frame": path, "task_id": task_id})


def finish_frame(
    session: Session, frame: StoredFrame, state: Literal["reduced", "skipped"], report: dict[str, Any]
) -> None:
    session.connection.execute(update(frames).where(frames.c.id == frame.id).values(state=state, report=report))
    session.announce("frame", StoredFrame(frame.id, frame.path, frame.task_id, state, report).to_json())


def next_pending(session: Session) -> StoredFrame | None:
    return _first(session, frames.c.state == "pending")


def latest_reduced(session: Session) -> StoredFrame | None:
    return _first(session, frames.c.state == "reduced", newest=True)


def latest_own_reports(session: Session, limit: int) -> list[dict[str, Any]]:
    """Of the observatory's own frames among the last `limit` that were reduced."""
    query = select(frames).where(frames.c.state == "reduced").order_by(frames.c.id.desc()).limit(limit)
    return [row.report for row in session.connection.execute(query) if row.task_id is not None]


def frame_by_id(session: Session, frame_id: int) -> StoredFrame | None:
    return _first(session, frames.c.id == frame_id)


def last_of_task(session: Session, task_id: int) -> StoredFrame | None:
    return _first(session, frames.c.task_id == task_id, newest=True)


def untasked_paths(session: Session) -> set[str]:
    return set(session.connection.scalars(select(frames.c.path).where(frames.c.task_id.is_(None))))


def paths_under(session: Session, folder: str) -> set[str]:
    return set(session.connection.scalars(select(frames.c.path).where(begins_with(frames.c.path, folder))))


def count_frames(session: Session, only_pending: bool = False) -> int:
    query = select(func.count()).select_from(frames)
    return session.connection.execute(query.where(frames.c.state == "pending") if only_pending else query).scalar_one()


def _first(session: Session, condition: ColumnElement[bool], newest: bool = False) -> StoredFrame | None:
    query = select(frames).where(condition).order_by(frames.c.id.desc() if newest else frames.c.id).limit(1)
    row = session.connection.execute(query).first()
    return StoredFrame(*row) if row else None
