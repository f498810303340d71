"""Stored tasks."""

from collections.abc import Sequence
from operator import eq, ge, gt, le, lt
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, func, insert, select, true, update

from observatory.planning.task import UNPLANNED, Request, Task, TaskState
from observatory.store.elements import names_of
from observatory.store.schema import frames, measurements, tasks
from observatory.store.session import Session
from skymodel.time.interval import Interval


def add_task(session: Session, request: Request) -> Task:
    row = {
        "norad_id": request.norad_id,
        "priority": request.priority,
        "not_before": request.not_before_tai_s,
        "not_after": request.not_after_tai_s,
        "exposure_s": request.exposure_s,
        "duration_s": request.duration_s,
        "cadence_s": request.cadence_s,
        "state": "waiting",
        "reason": UNPLANNED,
        "submitted": session.now_tai_s,
    }
    return _announced(session, session.connection.execute(insert(tasks).returning(tasks.c.id), row).scalar_one())


def move_task(
    session: Session,
    task_id: int,
    only_from: Sequence[TaskState],
    to: TaskState,
    reason: str | None = None,
    span: Interval | None = None,
) -> Task | None:
    """None if the task has meanwhile left `only_from`, as when it was cancelled. `span` is kept unless given."""
    values: dict[str, Any] = {"state": to, "reason": reason}
    if span or to == "waiting":
        values["start"], values["end"] = span or (None, None)
    moved = session.connection.execute(
        update(tasks).where(tasks.c.id == task_id, tasks.c.state.in_(only_from)).values(values)
    )
    return _announced(session, task_id) if moved.rowcount else None


def task_by_id(session: Session, task_id: int) -> Task | None:
    return next(iter(_tasks(session, tasks.c.id == task_id)), None)


def tasks_in(session: Session, states: Sequence[TaskState] | None = None) -> list[Task]:
    return _tasks(session, true() if states is None else tasks.c.state.in_(states))


class TaskFilter(NamedTuple):
    """The times are of submission."""

    state: TaskState | None
    norad_id: int | None
    since_tai_s: float | None
    until_tai_s: float | None


def page_of_tasks(
    session: Session, wanted: TaskFilter, newest_first: bool, after_id: int | None, limit: int | None
) -> list[Task]:
    own = tasks.c
    tests = [
        (eq, own.state),
        (eq, own.norad_id),
        (ge, own.submitted),
        (le, own.submitted),
        (lt if newest_first else gt, own.id),
    ]
    conditions = [
        test(column, value)
        for (test, column), value in zip(tests, (*wanted, after_id), strict=True)
        if value is not None
    ]
    chosen = select(own.id).where(*conditions).order_by(own.id.desc() if newest_first else own.id).limit(limit)
    return _tasks(session, own.id.in_(chosen.correlate(None)))[:: -1 if newest_first else 1]


def tasks_since(session: Session, tai_s: float) -> list[Task]:
    """Those with a place in the schedule that ends after `tai_s`."""
    return _tasks(session, (tasks.c.end >= tai_s) & (tasks.c.state != "cancelled"))


def _announced(session: Session, task_id: int) -> Task:
    (task,) = _tasks(session, tasks.c.id == task_id)
    session.announce("task", task.to_json())
    return task


def _tasks(session: Session, condition: ColumnElement[bool]) -> list[Task]:
    own_frames = select(func.count()).select_from(frames).where(frames.c.task_id == tasks.c.id)
    seen = own_frames.join(measurements, measurements.c.frame == frames.c.path).where(
        measurements.c.norad_id == tasks.c.norad_id
    )
    query = select(tasks, own_frames.scalar_subquery().label("frames"), seen.scalar_subquery().label("seen"))
    rows = session.connection.execute(query.where(condition).order_by(tasks.c.id)).all()
    names = names_of(session, (row.norad_id for row in rows))
    return [
        Task(
            id=row.id,
            request=Request(
                row.norad_id, row.priority, row.not_before, row.not_after, row.exposure_s, row.duration_s, row.cadence_s
            ),
            name=names.get(row.norad_id),
            state=row.state,
            reason=row.reason,
            submitted_tai_s=row.submitted,
            span=None if row.start is None else Interval(row.start, row.end),
            frames=row.frames,
            measurements=row.seen,
        )
        for row in rows
    ]
