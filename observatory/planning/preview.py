"""A plan made from files and from the store, with no observatory running and no device asked."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pydantic import TypeAdapter

from drivers.protocols import MountLimits, Sensor
from drivers.simulated.imager import DEFAULT_SENSOR
from observatory.config.file import Config
from observatory.config.wiring import mount_limits
from observatory.planning.inputs import read_inputs
from observatory.planning.instrument import Instrument
from observatory.planning.knowledge import NOTHING_KNOWN
from observatory.planning.night_plan import ObservatoryState, Plan, plan_night
from observatory.planning.planner import EQUIPMENT_SUBJECT
from observatory.planning.windows import SiteConstraints
from observatory.records.submission import Submission
from observatory.records.task import Task
from observatory.store.database import Database
from observatory.store.elements import newest_catalog
from observatory.store.reading import has_database, snapshot
from observatory.store.session import Session
from observatory.store.state import get_state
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
    """A plan, with what is needed to print or draw it.

    Attributes:
        plan: The schedule and the reasons.
        tasks: All that were planned, whether stored or given.
        horizon, limits: What they were planned within.
        nights: The dark parts of the horizon.
        knows_camera: False until a real camera has been connected once; till then the simulated one stands in.
    """

    plan: Plan
    tasks: list[Task]
    horizon: Interval
    limits: SiteConstraints
    nights: list[Interval]
    knows_camera: bool


def read_submissions(path: Path) -> dict[str, Submission]:
    """Read the file at `path`, which holds `[[task]]` tables in TOML or a list in JSON.

    Returns:
        Each submission, under the name that its errors go by.

    Raises:
        InputError: If the file holds no tasks, or one of them is not valid.
    """
    text = read_text(path)
    document: Any = (parse_json if is_json(text) else parse_toml)(text, str(path))
    if isinstance(document, dict):
        if set(document) in ({"task"}, {"tasks"}):
            (document,) = document.values()
        else:
            document = [document] if document else []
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
    """Plan the stored tasks and some others, and store nothing.

    Args:
        config: The observatory's configuration.
        data_dir: Its data folder, or None to plan with no store.
        catalog: Element sets to use besides those in the store.
        submissions: The other tasks, each under the name that its errors go by.
        start_tai_s: When the plan begins.
        hours: Its length. With None, it ends with the night in progress or the next.

    Raises:
        InputError: If a submission cannot be used, or the configuration is of a network's centre.
    """
    if config.network.role in ("api", "estimator"):
        raise InputError("a network has no one night; ask its API for /api/v1/schedule, or run `plan` at a site")
    site = config.location
    sun_deg = config.observing.max_sun_elevation_deg
    dawns_tai_s = [
        night.end_tai_s for night in dark_intervals(site, Interval(start_tai_s, start_tai_s + 1.5 * DAY_S), sun_deg)
    ]
    if hours:
        span_s = 3600 * hours
    else:
        # A night that has under a minute left is passed over for the next.
        until_dawns_s = [dawn - start_tai_s for dawn in dawns_tai_s if dawn > start_tai_s + 60]
        span_s = min([*until_dawns_s, DAY_S])
    horizon = Interval(start_tai_s, start_tai_s + span_s)

    element_sets = list(catalog.element_sets)
    extra = list[Task]()
    models = dict[int, TargetModel]()
    with _open_store(data_dir, config.service.database_url, start_tai_s) as session:
        for task_id, (source, submission) in enumerate(submissions.items(), start=last_task_id(session) + 1):
            try:
                inline = submission.inline_elements()
                model = submission.inline_model()
                request = submission.request(
                    inline, lambda: _merged(newest_catalog(session), element_sets), start_tai_s
                )
            except InputError as error:
                raise InputError(f"{source}: {error}") from None
            element_sets.extend(inline.element_sets)
            extra.append(Task(id=task_id, request=request))
            models |= {norad_id: model for norad_id in request.norad_ids if model}
        inputs = read_inputs(session, extra=extra)
        equipment = get_state(session, EQUIPMENT_SUBJECT)

    reported = equipment.get("mount") if config.mount.is_real else None
    mount = TypeAdapter(MountLimits).validate_python(reported) if reported else None
    limits = SiteConstraints(site, config.observing, mount_limits(config.mount, mount))
    sensor = Sensor(**equipment["sensor"]) if equipment else DEFAULT_SENSOR
    knowledge = dict(inputs.knowledge)
    for norad_id, inline_model in models.items():
        knowledge[norad_id] = replace(knowledge.get(norad_id, NOTHING_KNOWN), model=inline_model)
    context = ObservatoryState(
        Instrument.of(config, sensor).calibrated(site, inputs.reports),
        config.planning,
        knowledge,
        inputs.progress,
        inputs.followed_up,
    )
    plan = plan_night(inputs.tasks, _merged(inputs.catalog, element_sets), horizon, limits, context)
    nights = dark_intervals(site, horizon, sun_deg)
    return Preview(plan, inputs.tasks, horizon, limits, nights, bool(equipment) or not config.camera.is_real)


def _merged(catalog: Catalog, more: Sequence[ElementSet]) -> Catalog:
    return Catalog([*catalog.element_sets, *more])


@contextmanager
def _open_store(data_dir: Path | None, url: str | None, now_tai_s: float) -> Iterator[Session]:
    """Open the store for reading. An empty one stands in for one that does not exist yet."""
    with TemporaryDirectory(prefix="ravenwatch-plan-") as folder:
        if data_dir is None or not has_database(data_dir, url):
            data_dir = Path(folder)
            Database(data_dir).close()
        with snapshot(data_dir, now_tai_s, url) as session:
            yield session
