"""A plan made from files and from the store, with no observatory running and no device asked."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from drivers.protocols import MountLimits, Sensor
from drivers.simulated.imager import DEFAULT_SENSOR
from observatory.config.file import Config
from observatory.config.wiring import mount_limits
from observatory.planning.instrument import Instrument
from observatory.planning.knowledge import NOTHING_KNOWN
from observatory.planning.night_plan import Circumstances, Plan, plan_night
from observatory.planning.planner import EQUIPMENT_SUBJECT
from observatory.planning.windows import Limits
from observatory.planning.work import open_work
from observatory.records.submission import Submission
from observatory.records.task import Task
from observatory.store.database import Database
from observatory.store.elements import newest_catalog
from observatory.store.reading import has_database, snapshot
from observatory.store.session import Session
from observatory.store.state import recall
from observatory.store.tasks import last_task_id
from skymodel.constants import DAY_S
from skymodel.elements.catalog import Catalog
from skymodel.elements.element_set import ElementSet
from skymodel.errors import InputError
from skymodel.files.json import is_json, parse_json
from skymodel.files.text import read_text
from skymodel.files.toml import parse_toml, validate
from skymodel.targets.model import TargetModel
from skymodel.time.interval import Interval
from skymodel.visibility.darkness import dark_intervals


@dataclass(frozen=True)
class Preview:
    """`knows_camera` is false until a real one has been connected once."""

    plan: Plan
    tasks: list[Task]
    horizon: Interval
    limits: Limits
    nights: list[Interval]
    knows_camera: bool


def read_submissions(path: Path) -> dict[str, Submission]:
    """`[[task]]` tables in TOML, or a list in JSON; each under the name that its errors go by."""
    text = read_text(path)
    document: Any = (parse_json if is_json(text) else parse_toml)(text, str(path))
    if isinstance(document, dict):
        document = (
            next(iter(document.values())) if set(document) in ({"task"}, {"tasks"}) else [document] * bool(document)
        )
    entries = [document] if isinstance(document, dict) else document
    if not (isinstance(entries, list) and entries and all(isinstance(entry, dict) for entry in entries)):
        raise InputError(f"{path}: holds no tasks; write a [[task]] table for each, or a JSON list")
    sources = [f"{path}: task {number + 1}" for number in range(len(entries))]
    return {source: validate(Submission, entry, source) for source, entry in zip(sources, entries, strict=True)}


def preview_night(
    config: Config,
    data_dir: Path | None,
    catalog: Catalog,
    submissions: dict[str, Submission],
    start_tai_s: float,
    hours: float | None,
) -> Preview:
    """Of the stored tasks and these others. Without `hours`, it ends with the night in progress or the next."""
    if config.network.role in ("api", "estimator"):
        raise InputError("a network has no one night; ask its API for /api/v1/schedule, or run `plan` at a site")
    site = config.location
    sun_deg = config.observing.max_sun_elevation_deg
    dawns_tai_s = [
        night.end_tai_s for night in dark_intervals(site, Interval(start_tai_s, start_tai_s + 1.5 * DAY_S), sun_deg)
    ]
    span_s = (
        3600 * hours
        if hours
        else min([dawn - start_tai_s for dawn in dawns_tai_s if dawn > start_tai_s + 60] + [DAY_S])
    )
    horizon = Interval(start_tai_s, start_tai_s + span_s)
    sets = list(catalog.element_sets)
    extra = list[Task]()
    models = dict[int, TargetModel]()
    with _stored(data_dir, config.service.database_url, start_tai_s) as session:
        for task_id, (source, submission) in enumerate(submissions.items(), start=last_task_id(session) + 1):
            try:
                inline = submission.inline_elements()
                model = submission.inline_model()
                request = submission.request(inline, lambda: _both(newest_catalog(session), sets), start_tai_s)
            except InputError as error:
                raise InputError(f"{source}: {error}") from None
            sets.extend(inline.element_sets)
            extra.append(Task(id=task_id, request=request))
            models |= {norad_id: model for norad_id in request.norad_ids if model}
        work = open_work(session, extra=extra)
        equipment = recall(session, EQUIPMENT_SUBJECT)
    mount = equipment.get("mount") if config.mount.is_real else None
    limits = Limits(
        site, config.observing, mount_limits(config.mount, mount and MountLimits(**mount | {"park_deg": None}))
    )
    sensor = Sensor(**equipment["sensor"]) if equipment else DEFAULT_SENSOR
    given = Circumstances(
        Instrument.of(config, sensor).calibrated(site, work.reports),
        config.planning,
        work.knowledge | {n: replace(work.knowledge.get(n, NOTHING_KNOWN), model=model) for n, model in models.items()},
        work.progress,
        work.followed_up,
    )
    plan = plan_night(work.tasks, _both(work.catalog, sets), horizon, limits, given)
    nights = dark_intervals(site, horizon, sun_deg)
    return Preview(plan, work.tasks, horizon, limits, nights, bool(equipment) or not config.camera.is_real)


def _both(catalog: Catalog, more: Sequence[ElementSet]) -> Catalog:
    return Catalog([*catalog.element_sets, *more])


@contextmanager
def _stored(data_dir: Path | None, url: str | None, now_tai_s: float) -> Iterator[Session]:
    """An empty store stands in for one that does not exist yet."""
    with TemporaryDirectory(prefix="ravenwatch-plan-") as folder:
        if data_dir is None or not has_database(data_dir, url):
            Database(data_dir := Path(folder)).close()
        with snapshot(data_dir, now_tai_s, url) as session:
            yield session
