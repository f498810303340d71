"""Works through the frames that wait on disk, and stores what it measures in them."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from drivers.clock.protocol import Clock
from observatory.runtime.bus import Bus
from observatory.store.elements import newest_catalog, refined_sets
from observatory.store.frames import StoredFrame, finish_frame, last_of_task, next_pending
from observatory.store.measurements import add_measurements
from observatory.store.session import Session
from observatory.store.store import Store
from observatory.store.tasks import move_task, tasks_in
from pipeline.measure.batch import Skipped, add_to_stream, reduce_file
from pipeline.measure.stream import SightingStream
from pipeline.reduce.reduction import Reduction
from pipeline.reduce.settings import Settings
from skymodel.elements.catalog import Catalog
from skymodel.measurements.record import Measurement

_NOMINAL_S = 1.2
_FINISH_EVERY_FRAMES = 10  # so that tasks end even while a backlog never empties
_DETECTION_FIELDS = ("x", "y", "norad_id", "track", "magnitude", "flags", "ra_deg", "dec_deg", "sigma_arcsec", "snr")


class Reducer:
    """The observatory's own frames and another program's are separate series, each with its own settings."""

    def __init__(self, clock: Clock, store: Store, bus: Bus, own: Callable[[], Settings], watched: Settings) -> None:
        """`own` is called again whenever new calibration frames have been taken."""
        self._clock = clock
        self._store = store
        self._bus = bus
        self._own = own
        self._watched = watched

    async def run(self) -> None:
        data_dir = self._store.database.data_dir
        own = None
        watched = _Series(self._watched, data_dir)
        with (
            self._bus.subscribe("calibration") as calibration_news,
            self._bus.subscribe("catalog", "refined") as catalog_news,
            self._bus.subscribe("exposure", "task") as news,
            ThreadPoolExecutor(1, "reduce") as executor,
        ):
            catalog = listed = None
            await self._store.write(_finish_tasks)
            while True:
                if any(event.topic == "task" for event in news.take()):
                    await self._store.write(_finish_tasks)
                frame = await self._store.read(next_pending)
                if frame is None:
                    await news.wait()
                    continue
                if (topics := {event.topic for event in catalog_news.take()}) or catalog is None:
                    if "catalog" in topics or listed is None:
                        listed = await self._clock.offload(
                            lambda: self._store.database.read(newest_catalog), executor=executor
                        )
                    refined = await self._store.read(refined_sets)
                    catalog = Catalog([*listed.element_sets, *refined]) if refined else listed
                if calibration_news.take() or own is None:
                    own = _Series(await self._clock.offload(self._own, executor=executor), data_dir)
                series = watched if frame.task_id is None else own
                outcome = await self._clock.offload(
                    partial(series.reduce, frame, catalog), executor=executor, nominal_s=_NOMINAL_S
                )
                await self._store.write(partial(_record, frame=frame, outcome=outcome))


_Outcome = tuple[dict[str, Any], list[Measurement]] | Skipped


class _Series:
    def __init__(self, settings: Settings, data_dir: Path) -> None:
        self._settings = settings
        self._data_dir = data_dir
        self._stream = SightingStream(settings)
        self._catalog: Catalog | None = None
        self._previous: Reduction | None = None

    def reduce(self, frame: StoredFrame, catalog: Catalog) -> _Outcome:
        if catalog is not self._catalog:
            self._catalog = catalog
            self._stream.use_catalog(catalog)
        path = self._data_dir / frame.path
        reduction = reduce_file(path, self._settings, self._previous)
        if isinstance(reduction, Skipped):
            return reduction
        self._previous = reduction
        if isinstance(outcome := add_to_stream(self._stream, reduction), Skipped):
            return outcome
        report, sightings = outcome
        measurements = [
            replace(measurement, frame=self._stored_path(sighting.frame, frame))
            for sighting in sightings
            if (measurement := sighting.to_measurement())
        ]
        in_this_frame = [
            {name: getattr(sighting, name) for name in _DETECTION_FIELDS}
            for sighting in sightings
            if sighting.frame == report.frame
        ]
        size = {"width_px": reduction.info.width_px, "height_px": reduction.info.height_px}
        return {
            **report.to_json(),
            **size,
            "exposure_s": reduction.info.exposure_s,
            "detections": in_this_frame,
        }, measurements

    def _stored_path(self, name: str, like: StoredFrame) -> str:
        return name if Path(like.path).is_absolute() else Path(name).relative_to(self._data_dir).as_posix()


def _record(session: Session, frame: StoredFrame, outcome: _Outcome) -> None:
    """One transaction, so that a frame is either still pending or has all its measurements."""
    if isinstance(outcome, Skipped):
        finish_frame(session, frame, "skipped", {"notes": [outcome.reason]})
    else:
        add_measurements(session, outcome[1])
        finish_frame(session, frame, "reduced", outcome[0])
    if next_pending(session) is None or frame.id % _FINISH_EVERY_FRAMES == 0:
        _finish_tasks(session)


def _finish_tasks(session: Session) -> None:
    """A task is done once its frames are reduced, provided that its object was seen in them."""
    for task in tasks_in(session, ("reducing",)):
        last = last_of_task(session, task.id)
        if last and last.state == "pending":
            continue
        report = (last.report if last else None) or {}
        # An empty field of a survey is a result too, if it could be measured.
        if task.measurements or (task.request.purpose == "survey" and report.get("limiting_magnitude")):
            move_task(session, task.id, ("reducing",), "done")
            continue
        reason = f"the object was not found in {task.frames} frames"
        if limit := report.get("limiting_magnitude"):
            reason += f": it was outside the field, or fainter than magnitude {limit:.1f}"
        elif notes := report.get("notes"):
            reason += f": {notes[-1]}"
        move_task(session, task.id, ("reducing",), "failed", reason)
