"""The service that reduces the frames waiting on disk, stores their measurements, and finishes their tasks."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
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
from pipeline.measure.batch import Skipped, add_to_stream, or_skipped, reduce_file
from pipeline.measure.clips import ClipSeries
from pipeline.measure.stream import SightingStream
from pipeline.reduce.reduction import Reduction
from pipeline.reduce.settings import Settings
from skymodel.elements.catalog import Catalog
from skymodel.measurements.record import Measurement

# A frame takes this long on the virtual clock, so that a simulated night does not depend on the machine's speed.
_NOMINAL_S = 1.2
_NOMINAL_CLIP_S = 0.1
# Tasks are checked when the queue is empty, and also this often, so that they end even while a backlog never empties.
_FINISH_EVERY_FRAMES = 10
# These fields of each sighting are stored in its frame's report.
_DETECTION_FIELDS = ("x", "y", "norad_id", "track", "magnitude", "flags", "ra_deg", "dec_deg", "sigma_arcsec", "snr")


class Reducer:
    """The reduction service. The observatory's frames and another program's are separate series.

    Args:
        clock: The source of time, through which all computation is offloaded.
        store: Where frames are queued and measurements are written.
        bus: Announces new frames, calibration frames and element sets.
        camera_settings: Makes the settings for the observatory's own frames. It is called again whenever new
            calibration frames have been taken.
        watched_settings: The settings for frames from a watched folder.
    """

    def __init__(
        self, clock: Clock, store: Store, bus: Bus, camera_settings: Callable[[], Settings], watched_settings: Settings
    ) -> None:
        self._clock = clock
        self._store = store
        self._bus = bus
        self._camera_settings = camera_settings
        self._watched_settings = watched_settings

    async def run(self) -> None:
        """Reduce the pending frames one at a time, and wait for more, until cancelled."""
        data_dir = self._store.database.data_dir
        camera_series = None
        watched_series = _Series(self._watched_settings, data_dir)
        with (
            self._bus.subscribe("calibration") as calibration_events,
            self._bus.subscribe("catalog", "refined") as catalog_events,
            self._bus.subscribe("exposure", "task") as work_events,
            ThreadPoolExecutor(1, "reduce") as executor,
        ):
            published = None  # the stored element sets, which are slow to read
            catalog = None  # those together with the sets refined from the observatory's measurements
            await self._store.write(_finish_tasks)
            while True:
                if any(event.topic == "task" for event in work_events.take()):
                    await self._store.write(_finish_tasks)
                frame = await self._store.read(next_pending)
                if frame is None:
                    await work_events.wait()
                    continue

                # The catalogue and the masters are brought up to date only when a frame needs them.
                catalog_topics = {event.topic for event in catalog_events.take()}
                if catalog_topics or catalog is None:
                    if "catalog" in catalog_topics or published is None:
                        read_catalog = partial(self._store.database.read, newest_catalog)
                        published = await self._clock.offload(read_catalog, executor=executor)
                    refined = await self._store.read(refined_sets)
                    catalog = Catalog([*published.element_sets, *refined]) if refined else published
                if calibration_events.take() or camera_series is None:
                    settings = await self._clock.offload(self._camera_settings, executor=executor)
                    camera_series = _Series(settings, data_dir)

                series = watched_series if frame.task_id is None else camera_series
                reduce = partial(series.reduce, frame, catalog)
                nominal_s = _NOMINAL_CLIP_S if frame.is_clip else _NOMINAL_S
                outcome = await self._clock.offload(reduce, executor=executor, nominal_s=nominal_s)
                await self._store.write(partial(_record, frame=frame, outcome=outcome))


@dataclass(frozen=True)
class _ReducedFrame:
    """What is stored of a frame.

    Attributes:
        report: The frame's report with its detections, as JSON values.
        measurements: The new measurements, of which some may be from earlier frames that this one confirms.
    """

    report: dict[str, Any]
    measurements: list[Measurement]


class _Series:
    """The pipeline's state for the successive frames of one camera."""

    def __init__(self, settings: Settings, data_dir: Path) -> None:
        self._settings = settings
        self._data_dir = data_dir
        self._stream = SightingStream(settings)
        self._clips = ClipSeries(settings)
        self._catalog: Catalog | None = None
        self._previous: Reduction | None = None

    def reduce(self, frame: StoredFrame, catalog: Catalog) -> _ReducedFrame | Skipped:
        """Reduce the next frame, and identify what is in it by `catalog`."""
        if frame.is_clip:
            return or_skipped(frame.path, partial(self._reduce_clip, frame))
        if catalog is not self._catalog:
            self._catalog = catalog
            self._stream.use_catalog(catalog)
        reduction = reduce_file(self._data_dir / frame.path, self._settings, self._previous)
        if isinstance(reduction, Skipped):
            return reduction
        self._previous = reduction
        outcome = add_to_stream(self._stream, reduction)
        if isinstance(outcome, Skipped):
            return outcome
        report, sightings = outcome
        target_id = reduction.info.target_id
        self._clips.add_whole_frame(reduction, any(sighting.norad_id == target_id for sighting in sightings))

        measurements = []
        detections = []
        for sighting in sightings:
            measurement = sighting.to_measurement()
            if measurement:
                measurements.append(replace(measurement, frame=self._stored_path(sighting.frame, frame)))
            if sighting.frame == report.frame:
                detections.append({name: getattr(sighting, name) for name in _DETECTION_FIELDS})

        document = {
            **report.to_json(),
            "width_px": reduction.info.width_px,
            "height_px": reduction.info.height_px,
            "exposure_s": reduction.info.exposure_s,
            "detections": detections,
        }
        return _ReducedFrame(document, measurements)

    def _reduce_clip(self, frame: StoredFrame) -> _ReducedFrame:
        clip = self._clips.measure(self._data_dir / frame.path)
        converted = (replace(sighting, frame=frame.path).to_measurement() for sighting in clip.sightings)
        return _ReducedFrame(clip.report, [measurement for measurement in converted if measurement])

    def _stored_path(self, name: str, like: StoredFrame) -> str:
        """Give a frame's path as the store does for its series: absolute, or relative to the data folder."""
        return name if Path(like.path).is_absolute() else Path(name).relative_to(self._data_dir).as_posix()


def _record(session: Session, frame: StoredFrame, outcome: _ReducedFrame | Skipped) -> None:
    """Store a frame's outcome in one transaction, so that it is either still pending or has all its measurements."""
    if isinstance(outcome, Skipped):
        finish_frame(session, frame, "skipped", {"notes": [outcome.reason]})
    else:
        add_measurements(session, outcome.measurements)
        finish_frame(session, frame, "reduced", outcome.report)
    if next_pending(session) is None or frame.id % _FINISH_EVERY_FRAMES == 0:
        _finish_tasks(session)


def _finish_tasks(session: Session) -> None:
    """End each task whose frames are all reduced: as done if its object was seen in them, and otherwise as failed."""
    for task in tasks_in(session, ("reducing",)):
        last_frame = last_of_task(session, task.id)
        if last_frame and last_frame.state == "pending":
            continue
        report = last_frame.report if last_frame and last_frame.report else {}
        limiting_magnitude = report.get("limiting_magnitude")

        # An empty field of a survey is a result too, if it could be measured.
        if task.measurements or (task.request.purpose == "survey" and limiting_magnitude):
            move_task(session, task.id, ("reducing",), "done")
            continue
        reason = f"the object was not found in {task.frames} frames"
        if limiting_magnitude:
            reason += f": it was outside the field, or fainter than magnitude {limiting_magnitude:.1f}"
        elif report.get("notes"):
            reason += f": {report['notes'][-1]}"
        move_task(session, task.id, ("reducing",), "failed", reason)
