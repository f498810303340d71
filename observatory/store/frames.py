"""The register of frames on disk. Those still `pending` are the reduction's queue."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from sqlalchemy import ColumnElement, func, insert, select, update

from observatory.store.schema import frames
from observatory.store.session import Session
from observatory.store.state import begins_with

# The end of the name of a clip of the observatory's own video, which is registered as one frame.
CLIP_SUFFIX = "_video.fits"


@dataclass(frozen=True)
class StoredFrame:
    """One frame in the register.

    Attributes:
        id: Its number, in the order of registration.
        path: Relative to the data folder, unless another program wrote the frame elsewhere.
        task_id: The task that took it, or None if it came from a watched folder.
        state: How far the pipeline has got with it.
        report: What the pipeline made of it, as JSON.
    """

    id: int
    path: str
    task_id: int | None
    state: Literal["pending", "reduced", "skipped"]
    report: dict[str, Any] | None

    @property
    def is_clip(self) -> bool:
        """Whether it is a clip of the observatory's own video."""
        return self.task_id is not None and self.path.endswith(CLIP_SUFFIX)

    def to_json(self) -> dict[str, Any]:
        return {**(self.report or {}), "id": self.id, "frame": self.path, "task_id": self.task_id, "state": self.state}


def add_frames(session: Session, paths: Iterable[str], task_id: int | None) -> None:
    """Queue the frames at `paths`, taken for the task `task_id`. One that is already registered is left as it is."""
    for path in paths:
        if not _first(session, frames.c.path == path):
            session.connection.execute(insert(frames), {"path": path, "task_id": task_id, "state": "pending"})
            session.announce("exposure", {"frame": path, "task_id": task_id})


def finish_frame(
    session: Session, frame: StoredFrame, state: Literal["reduced", "skipped"], report: dict[str, Any]
) -> None:
    """Take `frame` off the queue with its new `state` and the pipeline's `report`, and announce it."""
    session.connection.execute(update(frames).where(frames.c.id == frame.id).values(state=state, report=report))
    session.announce("frame", StoredFrame(frame.id, frame.path, frame.task_id, state, report).to_json())


def next_pending(session: Session) -> StoredFrame | None:
    """Return the frame that has waited longest, or None if the queue is empty."""
    return _first(session, frames.c.state == "pending")


def latest_reduced(session: Session) -> StoredFrame | None:
    """Return the last frame that was reduced, or None if there is none yet."""
    return _first(session, frames.c.state == "reduced", newest=True)


def latest_own_reports(session: Session, limit: int) -> list[dict[str, Any]]:
    """Return the reports of the observatory's own frames among the last `limit` whole ones that were reduced."""
    is_whole = (frames.c.state == "reduced") & ~frames.c.path.endswith(CLIP_SUFFIX, autoescape=True)
    query = select(frames).where(is_whole).order_by(frames.c.id.desc()).limit(limit)
    return [row.report for row in session.connection.execute(query) if row.task_id is not None]


def frame_by_id(session: Session, frame_id: int) -> StoredFrame | None:
    """Return the frame numbered `frame_id`, or None if there is none."""
    return _first(session, frames.c.id == frame_id)


def last_of_task(session: Session, task_id: int) -> StoredFrame | None:
    """Return the last frame that the task `task_id` took, or None if it took none."""
    return _first(session, frames.c.task_id == task_id, newest=True)


def untasked_paths(session: Session) -> set[str]:
    """Return the paths of the frames that came from a watched folder."""
    return set(session.connection.scalars(select(frames.c.path).where(frames.c.task_id.is_(None))))


def paths_under(session: Session, folder: str) -> set[str]:
    """Return the registered paths that lie under `folder`, which ends in a slash."""
    return set(session.connection.scalars(select(frames.c.path).where(begins_with(frames.c.path, folder))))


def count_frames(session: Session, only_pending: bool = False) -> int:
    """Return how many frames are registered, or with `only_pending` how many wait to be reduced."""
    query = select(func.count()).select_from(frames)
    return session.connection.execute(query.where(frames.c.state == "pending") if only_pending else query).scalar_one()


def _first(session: Session, condition: ColumnElement[bool], newest: bool = False) -> StoredFrame | None:
    query = select(frames).where(condition).order_by(frames.c.id.desc() if newest else frames.c.id).limit(1)
    row = session.connection.execute(query).first()
    return StoredFrame(*row) if row else None
