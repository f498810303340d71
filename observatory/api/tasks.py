"""Tasks and the schedule."""

import asyncio
import json
from contextlib import suppress
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Header, HTTPException, Path, Query, Response

from observatory.api import schemas
from observatory.api.parameters import MAX_ROW_ID, NoradId, Running, Since, Until
from observatory.records.submission import Submission
from observatory.records.task import TaskState
from observatory.store.backends import DiskError
from observatory.store.elements import add_element_sets, newest_catalog, set_model
from observatory.store.session import Session
from observatory.store.submissions import Submitted, note_submission, submitted_with
from observatory.store.tasks import (
    TaskFilter,
    add_task,
    cancel_with_visits,
    page_of_tasks,
    task_by_id,
    tasks_in,
    tasks_since,
)
from skymodel.constants import DAY_S
from skymodel.errors import FieldError
from skymodel.time.utc import format_utc

router = APIRouter(tags=["tasks"])
TaskId = Annotated[int, Path(ge=0, le=MAX_ROW_ID)]


@router.post("/tasks", status_code=201, responses=schemas.ok(schemas.Task, 201))
async def submit_task(
    submission: Submission,
    observatory: Running,
    response: Response,
    idempotency_key: Annotated[
        str | None,
        Header(max_length=255, description="With the same key and body, a repeat gets the first task again."),
    ] = None,
) -> dict[str, Any]:
    """Answers once the task is on disk. If it cannot be scheduled, `reason` says why it waits."""
    content = json.dumps(submission.model_dump(exclude_defaults=True), sort_keys=True, default=str)
    earlier = partial(submitted_with, key=idempotency_key, content=content)
    # Asked first, since a repeat may come after its `not_after`; and again in the transaction, for two that race.
    if not (outcome := await observatory.store.browse(earlier)):
        catalog, model = await asyncio.to_thread(lambda: (submission.inline_elements(), submission.inline_model()))
        request = await observatory.store.browse(
            lambda session: submission.request(catalog, partial(newest_catalog, session), session.now_tai_s)
        )

        def store(session: Session) -> Submitted:
            add_element_sets(session, catalog.element_sets)
            for norad_id in request.norad_ids:
                if model:
                    set_model(session, norad_id, model)
            task = add_task(session, request)
            note_submission(session, idempotency_key, content, task.id)
            return Submitted(task.id, is_same=True)

        outcome = await observatory.store.write(lambda session: earlier(session) or store(session))
        with suppress(DiskError):  # it is stored, and will be planned once the disk has room
            await observatory.planner.take_in(request.urgent)
    if not outcome.is_same:
        raise FieldError(
            "Idempotency-Key", f"this key was used for task {outcome.task_id}, with another body; use a new one"
        )
    response.headers["Location"] = f"/api/v1/tasks/{outcome.task_id}"
    return await get_task(outcome.task_id, observatory)


@router.get("/tasks", responses=schemas.ok(schemas.Tasks))
async def list_tasks(
    observatory: Running,
    state: TaskState | None = None,
    norad_id: NoradId | None = None,
    parent_id: Annotated[int | None, Query(ge=0, le=MAX_ROW_ID, description="The visits of this series.")] = None,
    since: Since = None,
    until: Until = None,
    newest_first: bool = False,
    after: Annotated[int | None, Query(ge=0, le=MAX_ROW_ID, description="The `next` of the page before.")] = None,
    limit: Annotated[int | None, Query(ge=1, le=10**6, description="By default, all.")] = None,
) -> dict[str, Any]:
    """In the order of submission, which is also the time that `since` and `until` go by."""
    wanted = TaskFilter(state, norad_id, since, until, parent_id)
    tasks = await observatory.store.browse(
        lambda session: page_of_tasks(session, wanted, newest_first, after, limit and limit + 1)
    )
    last = tasks[limit - 1].id if limit and len(tasks) > limit else None
    return {"tasks": [task.to_json() for task in tasks[:limit]], "next": last}


@router.get("/tasks/{task_id}", responses=schemas.ok(schemas.Task))
async def get_task(task_id: TaskId, observatory: Running) -> dict[str, Any]:
    """Its state, its place in the schedule, and what it has measured."""
    task = await observatory.store.browse(lambda session: task_by_id(session, task_id))
    if task is None:
        raise HTTPException(404, f"there is no task {task_id}")
    return task.to_json()


@router.delete("/tasks/{task_id}", responses=schemas.ok(schemas.Task))
async def cancel_task(task_id: TaskId, observatory: Running) -> dict[str, Any]:
    """A running task stops at once and keeps its measurements. A finished one cannot be cancelled."""
    if await observatory.store.write(partial(cancel_with_visits, task_id=task_id)):
        await observatory.planner.replan()
    task = await get_task(task_id, observatory)
    if task["state"] != "cancelled":
        raise HTTPException(409, f"task {task_id} is already {task['state']}")
    return task


@router.get("/schedule", responses=schemas.ok(schemas.Schedule))
async def get_schedule(observatory: Running) -> dict[str, Any]:
    """Tonight's observations, past and to come, in order; and the tasks that have no place."""
    night = observatory.night
    now_tai_s = observatory.clock.now_tai_s()
    # By day, last night's work stays in view.
    since_tai_s = night.start_tai_s if night and night.holds(now_tai_s) else now_tai_s - 0.75 * DAY_S
    placed, waiting = await observatory.store.browse(
        lambda session: (tasks_since(session, since_tai_s), tasks_in(session, ("waiting",)))
    )
    placed += await observatory.coming_visits()
    return {
        "dusk": night and format_utc(night.start_tai_s),
        "dawn": night and format_utc(night.end_tai_s),
        "scheduled": [task.to_json() for task in sorted(placed, key=lambda task: task.span or (0.0, 0.0))],
        "waiting": [task.to_json() for task in waiting],
    }
