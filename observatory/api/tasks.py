"""Tasks and the schedule."""

import asyncio
import json
from contextlib import suppress
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Header, HTTPException, Path, Query, Response
from pydantic import Field

from observatory.api import schemas
from observatory.api.errors import FieldError
from observatory.api.parameters import MAX_ROW_ID, NoradId, Running, Since, Until
from observatory.config import Time
from observatory.planning.task import DEFAULT_DURATION_S, DEFAULT_PRIORITY, UNSTARTED, Request, TaskState
from observatory.store.database import DiskError
from observatory.store.elements import add_element_sets, set_model
from observatory.store.session import Session
from observatory.store.submissions import Submitted, note_submission, submitted_with
from observatory.store.tasks import TaskFilter, add_task, move_task, page_of_tasks, task_by_id, tasks_in, tasks_since
from skymodel.constants import DAY_S
from skymodel.elements.catalog import Catalog, parse_catalog
from skymodel.errors import InputError
from skymodel.files.text import decode_text
from skymodel.files.toml import Schema
from skymodel.targets.model import TargetModel, parse_model
from skymodel.time.utc import format_utc

router = APIRouter(tags=["tasks"])
TaskId = Annotated[int, Path(ge=0, le=MAX_ROW_ID)]


class Submission(Schema):
    norad_id: NoradId | None = Field(None, description="May be left out if `elements` holds one object.")
    priority: float = Field(DEFAULT_PRIORITY, ge=0, le=1e6, description="Higher goes first.")
    not_before: Time | None = None
    not_after: Time | None = None
    exposure_s: float | None = Field(None, ge=0.001, le=600, description="By default, set by the object's rate.")
    duration_s: float = Field(DEFAULT_DURATION_S, ge=1, le=DAY_S / 2)
    cadence_s: float | None = Field(None, gt=0, le=3600, description="The shortest time between frames.")
    model: str | dict[str, Any] | None = Field(None, description="A target model: its TOML text, or the same as JSON.")
    elements: str | list[str] | dict[str, Any] | None = Field(
        None, description="TLE or OMM text, TLE lines, or OMM as JSON."
    )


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
        catalog, model = await asyncio.to_thread(lambda: (_inline_elements(submission), _inline_model(submission)))
        request = _request(submission, catalog, observatory.clock.now_tai_s())

        def store(session: Session) -> Submitted:
            add_element_sets(session, catalog.element_sets)
            if model:
                set_model(session, request.norad_id, model)
            task = add_task(session, request)
            note_submission(session, idempotency_key, content, task.id)
            return Submitted(task.id, is_same=True)

        outcome = await observatory.store.write(lambda session: earlier(session) or store(session))
        with suppress(DiskError):  # it is stored, and will be planned once the disk has room
            await observatory.planner.replan()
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
    since: Since = None,
    until: Until = None,
    newest_first: bool = False,
    after: Annotated[int | None, Query(ge=0, le=MAX_ROW_ID, description="The `next` of the page before.")] = None,
    limit: Annotated[int | None, Query(ge=1, le=10**6, description="By default, all.")] = None,
) -> dict[str, Any]:
    """In the order of submission, which is also the time that `since` and `until` go by."""
    wanted = TaskFilter(state, norad_id, since, until)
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
    if await observatory.store.write(lambda session: move_task(session, task_id, (*UNSTARTED, "running"), "cancelled")):
        await observatory.planner.replan()
    task = await get_task(task_id, observatory)
    if task["state"] != "cancelled":
        raise HTTPException(409, f"task {task_id} is already {task['state']}")
    return task


@router.get("/schedule", responses=schemas.ok(schemas.Schedule))
async def get_schedule(observatory: Running) -> dict[str, Any]:
    """Tonight's observations, past and to come, in order; and the tasks that have no place."""
    night, now_tai_s = observatory.safety.night, observatory.clock.now_tai_s()
    # By day, last night's work stays in view.
    since_tai_s = night.start_tai_s if night and night.holds(now_tai_s) else now_tai_s - 0.75 * DAY_S
    placed, waiting = await observatory.store.browse(
        lambda session: (tasks_since(session, since_tai_s), tasks_in(session, ("waiting",)))
    )
    return {
        "dusk": night and format_utc(night.start_tai_s),
        "dawn": night and format_utc(night.end_tai_s),
        "scheduled": [task.to_json() for task in sorted(placed, key=lambda task: task.span or (0.0, 0.0))],
        "waiting": [task.to_json() for task in waiting],
    }


def _inline_elements(submission: Submission) -> Catalog:
    given = submission.elements
    if given is None:
        return Catalog()
    text = given if isinstance(given, str) else "\n".join(given) if isinstance(given, list) else json.dumps(given)
    try:
        catalog = parse_catalog(decode_text(text.encode(errors="replace"), "elements"), "elements")
    except InputError as error:
        raise FieldError("elements", str(error)) from None
    if catalog.rejected:
        raise FieldError("elements", f"elements: line {catalog.rejected[0].line}: {catalog.rejected[0].reason}")
    return catalog


def _inline_model(submission: Submission) -> TargetModel | None:
    try:
        return None if submission.model is None else parse_model(submission.model, "model")
    except InputError as error:
        raise FieldError("model", str(error)) from None


def _request(submission: Submission, catalog: Catalog, now_tai_s: float) -> Request:
    norad_id = submission.norad_id
    if norad_id is None:
        if len(catalog) != 1:
            raise FieldError("norad_id", "give norad_id, or the elements of exactly one object")
        norad_id = catalog.norad_ids[0]
    if len(catalog) and norad_id not in catalog:
        raise FieldError("elements", f"the elements are for object {catalog.norad_ids[0]}, not {norad_id}")
    if submission.not_after is not None and submission.not_after <= max(submission.not_before or 0.0, now_tai_s):
        raise FieldError(
            "not_after", f"not_after must be later than not_before and than now, {format_utc(now_tai_s, 0)}"
        )
    return Request(
        norad_id,
        submission.priority,
        submission.not_before,
        submission.not_after,
        submission.exposure_s,
        submission.duration_s,
        submission.cadence_s,
    )
