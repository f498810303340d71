"""Stored tasks."""

from collections.abc import Sequence
from dataclasses import fields
from operator import eq, ge, gt, le, lt
from typing import Any, NamedTuple, get_args

from sqlalchemy import ColumnElement, bindparam, case, exists, func, insert, select, true, update

from observatory.records.belt import field_name
from observatory.records.task import INTERRUPTED, UNPLANNED, UNSTARTED, Progress, Request, Task, TaskState
from observatory.store.elements import names_of
from observatory.store.schema import frames, measurements, tasks
from observatory.store.session import Session
from skymodel.time.interval import Interval

_ENOUGH_SHARE = 0.5  # of its time, after which an interrupted task counts as observed
_IDS_PER_QUERY = 5000  # well within the parameters that either database allows a statement
# A request's other fields are kept together as `options`, and only where they differ from their defaults.
_COLUMNS = {
    **{name: name for name in ("norad_id", "priority", "exposure_s", "duration_s", "cadence_s", "cause")},
    **{f"{name}_tai_s": name for name in ("not_before", "not_after")},
}
_OPTIONS = {field.name: field.default for field in fields(Request) if field.name not in _COLUMNS}


class Placement(NamedTuple):
    """Where a plan has put one task.

    Attributes:
        task_id: The task.
        reason: Why it waits, or a warning if it is scheduled.
        span: Its place in the schedule, or None if it waits.
        forecast: How it will be observed.
        next_opportunity_tai_s: When it could next be observed, if it waits.
        sites: In a network, the names of the sites that have it.
    """

    task_id: int
    reason: str | None
    span: Interval | None
    forecast: dict[str, Any] | None
    next_opportunity_tai_s: float | None
    sites: tuple[str, ...] = ()

    def differs_from(self, task: Task) -> bool:
        """Return whether this would change `task`.

        Times count only beyond a second, so that a plan which alters nothing announces nothing.
        """
        before, after = ((*(placed.span or (0, 0)), placed.next_opportunity_tai_s or 0) for placed in (task, self))
        has_moved = any(abs(old - new) > 1 for old, new in zip(before, after, strict=True))
        state = "scheduled" if self.span else "waiting"
        return has_moved or (task.state, task.reason, set(task.sites)) != (state, self.reason, set(self.sites))


def add_task(session: Session, request: Request, **columns: Any) -> Task:
    """Store and announce a task for `request`. Any further `columns` override those of a new, waiting task."""
    row = {
        **{column: getattr(request, name) for name, column in _COLUMNS.items()},
        "options": {name: value for name, default in _OPTIONS.items() if (value := getattr(request, name)) != default},
        "submitted": session.now_tai_s,
        "state": "waiting",
        "reason": UNPLANNED,
        **columns,
    }
    return _announced(session, session.connection.execute(insert(tasks).returning(tasks.c.id), row).scalar_one())


def change_task(session: Session, task_id: int, is_news: bool, **columns: Any) -> None:
    """Set `columns` of the task `task_id`, and announce it if that `is_news`."""
    session.connection.execute(update(tasks).where(tasks.c.id == task_id).values(columns))
    if is_news:
        _announced(session, task_id)


def begin_visit(
    session: Session, task: Task, member: int, span: Interval, warning: str | None, forecast: dict[str, Any]
) -> Task | None:
    """Mark a scheduled observation as running.

    Args:
        task: The task, or the series, that it is for.
        member: The object or the survey field that is visited.
        span: The time that it has been given.
        warning: Anything that the user should know, such as stale elements.
        forecast: How it will be observed.

    Returns:
        The task that now runs, which for a series is a new one. None if `task` is no longer scheduled.
    """
    is_ready = (tasks.c.id == task.id) & (tasks.c.state == "scheduled")
    running = {"state": "running", "reason": warning, "start": span[0], "end": span[1], "forecast": forecast}
    if not session.connection.scalar(select(exists().where(is_ready))):
        return None
    if task.is_series:
        return add_task(
            session, task.request.visit_to(member), **running, parent_id=task.id, member=member, booking=task.booking
        )
    session.connection.execute(update(tasks).where(is_ready).values(running))
    return _announced(session, task.id)


def place_tasks(session: Session, placements: Sequence[Placement]) -> None:
    """Store a plan's `placements` all at once, except for tasks that have meanwhile started or been cancelled."""
    is_unstarted = (tasks.c.state == UNSTARTED[0]) | (tasks.c.state == UNSTARTED[1])
    for first in range(0, len(placements), _IDS_PER_QUERY):
        rows: list[dict[str, Any]] = [
            {
                "which": placement.task_id,
                "state": "scheduled" if placement.span else "waiting",
                "reason": placement.reason,
                **dict(zip(("start", "end"), placement.span or (None, None), strict=True)),
                "forecast": placement.forecast,
                "next_chance": placement.next_opportunity_tai_s,
                "sites": {name: {} for name in placement.sites},
            }
            for placement in placements[first : first + _IDS_PER_QUERY]
        ]
        session.connection.execute(update(tasks).where(tasks.c.id == bindparam("which"), is_unstarted), rows)
        placed = tasks_where(session, tasks.c.id.in_([row["which"] for row in rows]) & is_unstarted)
        session.announce_all("task", [task.to_json() for task in placed])


def cut_short(session: Session, task: Task, stopped_tai_s: float | None) -> None:
    """End a running `task` early. It counts if it had half its time, and otherwise goes back to be planned.

    Args:
        stopped_tai_s: When it was stopped, or None if that is not known.
    """
    # After a restart there is no telling how long it really ran.
    ran_s = stopped_tai_s - task.span.start_tai_s if task.span and stopped_tai_s else 0.0
    if task.span and task.frames and ran_s >= _ENOUGH_SHARE * task.span.duration_s:
        move_task(session, task.id, ("running",), "reducing")
    else:
        move_task(session, task.id, ("running",), "waiting", INTERRUPTED)


def cancel_with_visits(session: Session, task_id: int) -> bool:
    """Cancel the task `task_id` with its unfinished visits, and return whether it could still be cancelled."""
    unfinished: tuple[TaskState, ...] = (*UNSTARTED, "running")
    if not move_task(session, task_id, unfinished, "cancelled"):
        return False
    for visit in tasks_where(session, (tasks.c.parent_id == task_id) & tasks.c.state.in_(unfinished)):
        move_task(session, visit.id, unfinished, "cancelled")
    return True


def progress_of_series(session: Session, task_ids: Sequence[int]) -> dict[int, dict[int, Progress]]:
    """Return the progress of the series `task_ids`, by series and then by member.

    A visit that was cancelled counts as made, or it would be planned again at once.
    """
    columns = tasks.c
    progress = dict[int, dict[int, Progress]]()
    failures = func.sum(case((columns.state == "failed", 1), else_=0))
    counts = (
        select(func.max(columns.id).label("last_id"), func.count().label("tries"), failures.label("failures"))
        .where(columns.parent_id.in_(task_ids))
        .group_by(columns.parent_id, columns.member)
        .subquery()
    )
    query = select(columns.parent_id, columns.member, columns.state, columns.start, columns.submitted, counts)
    for row in (
        session.connection.execute(query.join_from(counts, tasks, columns.id == counts.c.last_id)) if task_ids else ()
    ):
        is_open = row.state not in ("done", "failed", "cancelled")
        progress.setdefault(row.parent_id, {})[row.member] = Progress(
            row.tries - row.failures, row.failures, row.start or row.submitted, row.state == "failed", is_open
        )
    return progress


def followed_up_since(session: Session, tai_s: float) -> list[Interval]:
    """Return the times given to the follow-ups that have begun, and that end after `tai_s`."""
    columns = tasks.c
    has_begun = (columns.state == "running") | exists().where(frames.c.task_id == columns.id)
    query = select(columns.start, columns.end).where(
        columns.cause.is_not(None), columns.end > tai_s, columns.state != "scheduled", has_begun
    )
    return [Interval(*row) for row in session.connection.execute(query)]


def move_task(
    session: Session, task_id: int, only_from: Sequence[TaskState], to: TaskState, reason: str | None = None
) -> Task | None:
    """Change a task's state, and announce it. A task that goes back to waiting loses its span.

    Args:
        task_id: The task.
        only_from: The states in which it is expected to be.
        to: Its new state.
        reason: Why it waits or failed.

    Returns:
        The changed task, or None if it had meanwhile left `only_from`, as when it was cancelled.
    """
    values: dict[str, Any] = {"state": to, "reason": reason, "next_chance": None}
    if to == "waiting":
        values["start"] = values["end"] = None
    moved = session.connection.execute(
        update(tasks).where(tasks.c.id == task_id, tasks.c.state.in_(only_from)).values(values)
    )
    return _announced(session, task_id) if moved.rowcount else None


def count_by_state(session: Session) -> dict[str, int]:
    """Return how many tasks are in each state."""
    rows = session.connection.execute(select(tasks.c.state, func.count()).group_by(tasks.c.state))
    return dict.fromkeys(get_args(TaskState), 0) | {row[0]: row[1] for row in rows}


def last_task_id(session: Session) -> int:
    """Return the id of the newest task, or 0 if there is none."""
    return session.connection.scalar(select(func.max(tasks.c.id))) or 0


def task_by_id(session: Session, task_id: int) -> Task | None:
    """Return the task `task_id`, or None if there is none."""
    return next(iter(tasks_where(session, tasks.c.id == task_id)), None)


def tasks_in(session: Session, states: Sequence[TaskState] | None = None) -> list[Task]:
    """Return the tasks that are in one of `states`, or by default all, oldest first."""
    return tasks_where(session, true() if states is None else tasks.c.state.in_(states))


class TaskFilter(NamedTuple):
    """Which tasks a user asks for. The times are those of submission, and None matches anything."""

    state: TaskState | None
    norad_id: int | None
    since_tai_s: float | None
    until_tai_s: float | None
    parent_id: int | None = None


def page_of_tasks(
    session: Session, wanted: TaskFilter, newest_first: bool, after_id: int | None, limit: int | None
) -> list[Task]:
    """Return one page of tasks.

    Args:
        wanted: Which tasks.
        newest_first: Whether to list them from the newest back.
        after_id: The last id of the page before, or None for the first page.
        limit: The size of a page, or None for all.
    """
    columns = tasks.c
    tests = [
        (eq, columns.state),
        (eq, columns.norad_id),
        (ge, columns.submitted),
        (le, columns.submitted),
        (eq, columns.parent_id),
        (lt if newest_first else gt, columns.id),
    ]
    conditions = [
        test(column, value)
        for (test, column), value in zip(tests, (*wanted, after_id), strict=True)
        if value is not None
    ]
    chosen = (
        select(columns.id).where(*conditions).order_by(columns.id.desc() if newest_first else columns.id).limit(limit)
    )
    return tasks_where(session, columns.id.in_(chosen.correlate(None)))[:: -1 if newest_first else 1]


def tasks_since(session: Session, tai_s: float) -> list[Task]:
    """Return the tasks whose place in the schedule ends after `tai_s`. A series has no place of its own."""
    placed = tasks_where(session, (tasks.c.end >= tai_s) & (tasks.c.state != "cancelled"))
    return [task for task in placed if not task.is_series]


def _announced(session: Session, task_id: int) -> Task:
    (task,) = tasks_where(session, tasks.c.id == task_id)
    session.announce("task", task.to_json())
    return task


def tasks_where(session: Session, condition: ColumnElement[bool]) -> list[Task]:
    """Return the tasks that meet `condition`, oldest first, with their counts of frames and measurements."""
    frame_count = select(func.count()).select_from(frames).where(frames.c.task_id == tasks.c.id)
    sighting_count = frame_count.join(measurements, measurements.c.frame == frames.c.path).where(
        (measurements.c.norad_id + 0 == tasks.c.norad_id) | tasks.c.norad_id.is_(None)
    )
    query = select(tasks, frame_count.scalar_subquery().label("frames"), sighting_count.scalar_subquery().label("seen"))
    rows = session.connection.execute(query.where(condition).order_by(tasks.c.id)).mappings().all()
    names = names_of(session, (row["norad_id"] for row in rows if row["norad_id"] is not None))
    return [
        Task(
            id=row["id"],
            request=(request := _request(row)),
            name=_title(request, row["parent_id"]) if request.norad_id is None else names.get(request.norad_id),
            submitted_tai_s=row["submitted"],
            span=None if row["start"] is None else Interval(row["start"], row["end"]),
            sites=(sites := row["sites"] or {}),
            frames=row["frames"] + sum(report.get("frames", 0) for report in sites.values()),
            measurements=row["seen"] + sum(report.get("measurements", 0) for report in sites.values()),
            next_opportunity_tai_s=row["next_chance"],
            **{name: row[name] for name in ("state", "reason", "parent_id", "forecast", "member", "booking")},
        )
        for row in rows
    ]


def _request(row: Any) -> Request:
    options: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value for name, value in (row["options"] or {}).items()
    }
    return Request(**{name: row[column] for name, column in _COLUMNS.items()}, **options)


def _title(request: Request, parent_id: int | None) -> str:
    if request.group:
        return f"Group of {len(request.group)}"
    return field_name(request.longitudes_deg[0]) if parent_id and request.longitudes_deg else "Belt survey"
