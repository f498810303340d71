"""Tasks and the schedule."""

import json
from contextlib import suppress
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Path, Response
from pydantic import Field

from observatory.api.errors import FieldError
from observatory.api.parameters import MAX_ROW_ID, NoradId, Running
from observatory.config import Time
from observatory.planning.task import DEFAULT_DURATION_S, DEFAULT_PRIORITY, UNSTARTED, Request, Task, TaskState
from observatory.store.database import DiskError
from observatory.store.elements import add_element_sets, set_model
from observatory.store.session import Session
from observatory.store.tasks import add_task, move_task, task_by_id, tasks_in, tasks_since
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


@router.post("/tasks", status_code=201)
async def submit_task(submission: Submission, observatory: Running, response: Response) -> dict[str, Any]:
    """Answers once the task is on disk. If it cannot be scheduled, `reason` says why it waits."""
    catalog, model = _inline_elements(submission), _inline_model(submission)
    request = _request(submission, catalog, observatory.clock.now_tai_s())

    def store(session: Session) -> Task:
        add_element_sets(session, catalog.element_sets)
        if model:
            set_model(session, request.norad_id, model)
        return add_task(session, request)

    task = await observatory.store.write(store)
    with suppress(DiskError):  # it is stored, and will be planned once the disk has room
        await observatory.planner.replan()
    response.headers["Location"] = f"/api/v1/tasks/{task.id}"
    return await get_task(task.id, observatory)


@router.get("/tasks")
async def list_tasks(observatory: Running, state: TaskState | None = None) -> dict[str, Any]:
    tasks = await observatory.store.browse(lambda session: tasks_in(session, state and (state,)))
    return {"tasks": [task.to_json() for task in tasks]}


@router.get("/tasks/{task_id}")
async def get_task(task_id: TaskId, observatory: Running) -> dict[str, Any]:
    task = await observatory.store.browse(lambda session: task_by_id(session, task_id))
    if task is None:
        raise HTTPException(404, f"there is no task {task_id}")
    return task.to_json()


@router.delete("/tasks/{task_id}")
async def cancel_task(task_id: TaskId, observatory: Running) -> dict[str, Any]:
    """A running task stops at once and keeps its measurements. A finished one cannot be cancelled."""
    if await observatory.store.write(lambda session: move_task(session, task_id, (*UNSTARTED, "running"), "cancelled")):
        await observatory.planner.replan()
    task = await get_task(task_id, observatory)
    if task["state"] != "cancelled":
        raise HTTPException(409, f"task {task_id} is already {task['state']}")
    return task


@router.get("/schedule")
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
