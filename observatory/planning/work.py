"""All that a plan is made from, as the store has it."""

from dataclasses import dataclass, field
from typing import Any

from observatory.planning.knowledge import Knowledge
from observatory.planning.signatures import HeldSignature, held_signatures
from observatory.records.task import UNSTARTED, Progress, Task
from observatory.store.elements import catalog_of, last_element_set, models_of
from observatory.store.estimates import all_estimates
from observatory.store.frames import latest_own_reports
from observatory.store.session import Session
from observatory.store.tasks import followed_up_since, progress_of_series, tasks_in
from skymodel.constants import DAY_S
from skymodel.elements.catalog import Catalog
from skymodel.time.interval import Interval

_CALIBRATING_FRAMES = 100


@dataclass(frozen=True)
class Work:
    """`catalog` has the sets of `norad_ids`, as they were when the newest in the store was `last_set`."""

    tasks: list[Task]
    running: list[Task]
    norad_ids: set[int]
    last_set: int
    catalog: Catalog
    knowledge: dict[int, Knowledge]
    progress: dict[int, dict[int, Progress]]
    followed_up: list[Interval]
    reports: list[dict[str, Any]]
    signatures: dict[int, HeldSignature] = field(default_factory=dict)


def open_work(session: Session, before: Work | None = None, extra: list[Task] | None = None) -> Work:
    """Element sets that `before` has are not read again. `extra` are tasks that are not in the store."""
    tasks = tasks_in(session, UNSTARTED) + (extra or [])
    last_set = last_element_set(session)
    norad_ids = {norad_id for task in tasks for norad_id in task.request.norad_ids}
    if before and before.last_set == last_set:
        new = catalog_of(session, norad_ids - before.norad_ids).element_sets
        catalog = Catalog([*before.catalog.element_sets, *new]) if new else before.catalog
        loaded = norad_ids | before.norad_ids
    else:
        catalog = catalog_of(session, norad_ids)
        loaded = norad_ids
    estimates, models = (all_estimates(session), models_of(session, norad_ids)) if tasks else ({}, {})
    by_priority = sorted(tasks, key=lambda task: -task.request.priority)
    wanted = [norad_id for task in by_priority for norad_id in task.request.norad_ids]
    held = held_signatures(session, wanted, before.signatures if before else {})
    knowledge = {
        norad_id: Knowledge.of(
            estimates.get(norad_id, {}), models.get(norad_id), held[norad_id].signature if norad_id in held else None
        )
        for norad_id in norad_ids
        if norad_id in estimates or norad_id in models or norad_id in held
    }
    return Work(
        tasks,
        tasks_in(session, ("running",)),
        loaded,
        last_set,
        catalog,
        knowledge,
        progress_of_series(session, [task.id for task in tasks if task.is_series]),
        followed_up_since(session, session.now_tai_s - DAY_S) if any(task.request.cause for task in tasks) else [],
        latest_own_reports(session, _CALIBRATING_FRAMES) if tasks else [],
        held,
    )
