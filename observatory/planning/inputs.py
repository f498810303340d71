"""Reads from the store everything that a plan is made from, so that the planning itself needs no database."""

from dataclasses import dataclass, field
from typing import Any

from observatory.planning.knowledge import Knowledge
from observatory.planning.signatures import CachedSignature, cached_signatures
from observatory.records.task import UNSTARTED, Progress, Task
from observatory.store.elements import catalog_of, last_element_set, models_of
from observatory.store.estimates import all_estimates
from observatory.store.frames import latest_own_reports
from observatory.store.session import Session
from observatory.store.tasks import followed_up_since, progress_of_series, tasks_in
from skymodel.constants import DAY_S
from skymodel.elements.catalog import Catalog
from skymodel.time.interval import Interval

# Enough for steady medians, and few enough to follow tonight's focus and seeing.
_CALIBRATING_FRAMES = 100


@dataclass(frozen=True)
class PlanInputs:
    """A snapshot of the store for one plan.

    Attributes:
        tasks: Those that have not started.
        running: Those that are being observed.
        norad_ids: The objects whose element sets have been read.
        last_set: The store's number for its newest element set at that time.
        catalog: The element sets of `norad_ids`.
        knowledge: By catalogue number, for the objects of which anything is known.
        progress: By the id of a series, and then by member.
        followed_up: The times that follow-ups have had in the last day.
        reports: The pipeline's reports of the latest frames, by which the instrument is calibrated.
        signatures: By catalogue number, kept so that the next plan need not parse them again.
    """

    tasks: list[Task]
    running: list[Task]
    norad_ids: set[int]
    last_set: int
    catalog: Catalog
    knowledge: dict[int, Knowledge]
    progress: dict[int, dict[int, Progress]]
    followed_up: list[Interval]
    reports: list[dict[str, Any]]
    signatures: dict[int, CachedSignature] = field(default_factory=dict)


def read_inputs(session: Session, previous: PlanInputs | None = None, extra: list[Task] | None = None) -> PlanInputs:
    """Read the inputs of a plan.

    Args:
        session: Any session of the store; nothing is written.
        previous: The inputs of the last plan, whose element sets and signatures are not read again.
        extra: Tasks that are not in the store.
    """
    tasks = tasks_in(session, UNSTARTED) + (extra or [])
    last_set = last_element_set(session)
    norad_ids = {norad_id for task in tasks for norad_id in task.request.norad_ids}
    if previous and previous.last_set == last_set:
        new = catalog_of(session, norad_ids - previous.norad_ids).element_sets
        catalog = Catalog([*previous.catalog.element_sets, *new]) if new else previous.catalog
        loaded = norad_ids | previous.norad_ids
    else:
        catalog = catalog_of(session, norad_ids)
        loaded = norad_ids

    estimates = all_estimates(session) if tasks else {}
    models = models_of(session, norad_ids) if tasks else {}
    by_priority = sorted(tasks, key=lambda task: -task.request.priority)
    wanted = [norad_id for task in by_priority for norad_id in task.request.norad_ids]
    signatures = cached_signatures(session, wanted, previous.signatures if previous else {})
    knowledge = {}
    for norad_id in norad_ids:
        if norad_id in estimates or norad_id in models or norad_id in signatures:
            signature = signatures[norad_id].signature if norad_id in signatures else None
            knowledge[norad_id] = Knowledge.of(estimates.get(norad_id, {}), models.get(norad_id), signature)

    has_follow_ups = any(task.request.cause for task in tasks)
    return PlanInputs(
        tasks=tasks,
        running=tasks_in(session, ("running",)),
        norad_ids=loaded,
        last_set=last_set,
        catalog=catalog,
        knowledge=knowledge,
        progress=progress_of_series(session, [task.id for task in tasks if task.is_series]),
        followed_up=followed_up_since(session, session.now_tai_s - DAY_S) if has_follow_ups else [],
        reports=latest_own_reports(session, _CALIBRATING_FRAMES) if tasks else [],
        signatures=signatures,
    )
