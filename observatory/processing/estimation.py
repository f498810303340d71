"""Feeds each stored measurement to its object's estimators, and stores what they conclude."""

import logging
from collections import OrderedDict
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from drivers.clock.protocol import Clock
from estimator.assess.diagnostics import Diagnostics
from estimator.signature.archive import ArchiveReader
from observatory.processing.learning import Learned, Sources, sources_for
from observatory.processing.live_object import Inputs, LiveObject, Scope, advance, first_time_of
from observatory.processing.membership import WorkerMembership
from observatory.runtime.bus import Bus, Event
from observatory.runtime.race import race
from observatory.store.elements import catalog_of, model_of
from observatory.store.estimates import all_estimates, keep_verdict, objects_behind, set_estimate, set_evidence
from observatory.store.measurements import (
    last_sequence,
    latest_measurements,
    measured_after,
    measurements_after,
    page_in_time_order,
)
from observatory.store.session import Session
from observatory.store.signatures import Progress, objects_with_nearer_elements, progress_of
from observatory.store.store import Store
from skymodel.constants import DAY_S
from skymodel.errors import RavenwatchError
from skymodel.measurements.record import Measurement

_Result = TypeVar("_Result")
_NOMINAL_S = 1.2
_QUIET_S = 20.0
_LEFT_ALONE_S = 120.0
_SHOWN_EVERY_S = 10.0
_OBJECTS_IN_MEMORY = 200
_POINTS_IN_MEMORY = 50_000
_ARCHIVE_PAGE = 10_000
_REPLAYED_MEASUREMENTS = 20000
_REPLAYED_S = 7 * DAY_S


class _EstimatorError(Exception):
    """Tells a fault of one object's estimators, which is its cause, from a fault of the store."""


class Estimation:
    """The estimators keep nothing that the store lacks: after a restart they replay its last week, and a
    signature goes on from the one that is stored.

    With a `membership`, this process takes only its share of the objects.
    """

    def __init__(self, clock: Clock, store: Store, bus: Bus, membership: WorkerMembership | None = None) -> None:
        self._clock = clock
        self._store = store
        self._bus = bus
        self._crew = membership
        self._live: OrderedDict[int, LiveObject] = OrderedDict()
        self._unsettled_since_tai_s: dict[int, float] = {}

    @property
    def backlog(self) -> int:
        """Objects whose estimate is not final for the measurements so far."""
        return len(self._unsettled_since_tai_s)

    def grounds(self, norad_id: int) -> Diagnostics | None:
        """None for an object that is not in memory; the store then has those of its last final estimate."""
        return self._live[norad_id].grounds if norad_id in self._live else None

    async def run(self) -> None:
        with (
            self._bus.subscribe("measurement") as points,
            self._bus.subscribe("model", "catalog", "crew", "relearn") as inputs,
            ThreadPoolExecutor(1, "estimate") as executor,
        ):
            self._live.clear()  # after a fault, what is in memory may be ahead of the store
            cursor, behind = await self._store.read(lambda session: (last_sequence(session), objects_behind(session)))
            unsettled = self._unsettled_since_tai_s = dict.fromkeys(self._own(behind), self._clock.now_tai_s())
            while True:
                # While data streams in, the period search is rationed; it runs in full when the stream pauses.
                pause = self._clock.sleep(_QUIET_S if unsettled else DAY_S)
                is_quiet = await race(points.wait(), inputs.wait(), pause) == 2
                points.take()
                cursor, changed = await self._store.read(partial(_changes, cursor=cursor, events=inputs.take()))
                now_tai_s = self._clock.now_tai_s()
                unsettled |= dict.fromkeys(changed := set(self._own(changed)), now_tai_s)
                for norad_id in (known := {*unsettled, *self._live}).difference(self._own(known)):
                    unsettled.pop(norad_id, None)
                    self._live.pop(norad_id, None)
                for norad_id in sorted(unsettled if is_quiet else changed):
                    await self._update(norad_id, is_quiet, executor)
                # A network's stream may never pause, so an object that nobody is watching does not wait for that.
                for norad_id in [own for own, since in unsettled.items() if now_tai_s - since > _LEFT_ALONE_S]:
                    await self._update(norad_id, True, executor)
                    if points.has_news:
                        break

    def _own(self, norad_ids: Iterable[int]) -> list[int]:
        return [norad_id for norad_id in norad_ids if self._crew is None or self._crew.owns(norad_id)]

    async def _update(self, norad_id: int, is_final: bool, executor: ThreadPoolExecutor) -> None:
        narrowed: Scope | None = None
        while True:
            reading = partial(_news_for, norad_id=norad_id, live=self._live.get(norad_id), is_final=is_final)
            live, inputs, new, sequence = await self._store.read(reading)
            scope = narrowed or (live.scope if live else Scope.widest(inputs))
            try:
                if new or live:
                    sources = await self._sources(live, inputs, new, is_final, executor) if scope.elements else None
                    work = partial(advance, live, inputs, scope, new, sequence, is_final, sources)
                    live, estimate = await self._compute(work, executor, _NOMINAL_S)
                    self._live[norad_id] = live
                    self._live.move_to_end(norad_id)
                    if estimate:
                        estimate |= {"norad_id": norad_id}
                        await self._record(norad_id, live, estimate, is_final, sources, executor)
                break
            except _EstimatorError as error:
                # One object's trouble must not close the roof: its history is replayed through fewer estimators.
                if not scope.measurements:
                    raise
                is_foreseen = isinstance(error.__cause__, RavenwatchError)
                logging.getLogger(__name__).warning("Object %s: %s", norad_id, error, exc_info=not is_foreseen)
                self._live.pop(norad_id, None)
                narrowed = scope.narrowed_by(error)
        if is_final:
            self._unsettled_since_tai_s.pop(norad_id, None)
        self._make_room()

    async def _sources(
        self,
        live: LiveObject | None,
        inputs: Inputs,
        new: list[Measurement],
        is_final: bool,
        executor: ThreadPoolExecutor,
    ) -> Sources:
        """What the signature needs, with any archive read a page at a time."""
        assert inputs.elements
        norad_id = inputs.elements.norad_id
        first_tai_s = first_time_of(live, new)
        if live and not is_final:
            return Sources(Progress(), family=live.family)
        arguments = inputs.elements, first_tai_s, live is None, is_final
        sources = await self._store.read(lambda session: sources_for(session, *arguments))
        if sources.archive is None:
            return sources
        reader = ArchiveReader(norad_id, inputs.element_history)
        last = None
        reading = partial(page_in_time_order, norad_id=norad_id, span=sources.archive, limit=_ARCHIVE_PAGE)
        while page := await self._store.read(partial(reading, after=last)):
            await self._compute(partial(reader.add, [point for _, point in page]), executor)
            last = page[-1]
        passes = await self._compute(reader.take, executor)
        return replace(sources, archive_passes=tuple(passes), misplaced=reader.misplaced)

    async def _compute(
        self, work: Callable[[], _Result], executor: ThreadPoolExecutor, nominal_s: float = 0
    ) -> _Result:
        try:
            return await self._clock.offload(work, executor=executor, nominal_s=nominal_s)
        except Exception as error:
            raise _EstimatorError(str(error) or type(error).__name__) from error

    def _make_room(self) -> None:
        """The longest unused go, to be replayed when next seen. One that is being watched stays, however large."""
        points = {own: min(live.merger.count, _REPLAYED_MEASUREMENTS) for own, live in self._live.items()}
        excess = sum(points.values()) - _POINTS_IN_MEMORY
        for norad_id, count in points.items():
            if len(self._live) > _OBJECTS_IN_MEMORY or (excess > 0 and norad_id not in self._unsettled_since_tai_s):
                del self._live[norad_id]
                excess -= count

    async def _record(
        self,
        norad_id: int,
        live: LiveObject,
        estimate: dict[str, Any],
        is_final: bool,
        sources: Sources | None,
        executor: ThreadPoolExecutor,
    ) -> None:
        # A worker's evidence reaches the dashboard only through the store.
        is_shown = self._crew is not None and self._clock.now_tai_s() > live.shown_tai_s + _SHOWN_EVERY_S
        evidence = None
        if is_final or is_shown:
            evidence = await self._compute(lambda: live.grounds.document, executor)
            live.shown_tai_s = self._clock.now_tai_s()
        learned = None
        if is_final and sources:
            keeping = partial(Learned.of, live.assessor, sources, live.inputs.element_history, live.last_sequence)
            learned = await self._compute(keeping, executor)

        def record(session: Session) -> None:
            if self._crew is None or self._crew.still_owns(session, norad_id):
                # A provisional estimate claims no measurements, so a restart makes it again in full.
                set_estimate(session, norad_id, live.last_sequence if is_final else 0, estimate)
                if evidence:
                    set_evidence(session, norad_id, evidence)
                if is_final:
                    keep_verdict(session, norad_id, estimate)
                if learned:
                    learned.store(session)

        await self._store.write(record)
        await self._compute(partial(live.assessor.review, False), executor)


def _changes(session: Session, cursor: int, events: list[Event]) -> tuple[int, set[int]]:
    cursor, changed = measured_after(session, cursor)
    topics = {event.topic for event in events}
    changed |= {event.data["norad_id"] for event in events if event.topic in ("model", "relearn")}
    if "catalog" in topics:
        changed |= {norad_id for norad_id, estimate in all_estimates(session).items() if estimate["note"]}
        changed |= objects_with_nearer_elements(session)
    return cursor, changed | (objects_behind(session) if "crew" in topics else set())


def _news_for(
    session: Session, norad_id: int, live: LiveObject | None, is_final: bool
) -> tuple[LiveObject | None, Inputs, list[Measurement], int]:
    """What to feed the estimators. They come back as None if they must start over: for new inputs, or late points."""
    numbered = measurements_after(session, live.last_sequence, _REPLAYED_MEASUREMENTS, norad_id) if live else []
    new = [measurement for _, measurement in numbered]
    latest = latest_measurements(session, norad_id, 1)
    latest_tai_s = latest[0][1].tai_s if latest else session.now_tai_s
    model = model_of(session, norad_id)
    other_ids = sorted(model.other_objects) if model else []
    catalog = catalog_of(session, [norad_id, *other_ids])
    inputs = Inputs(
        catalog.nearest(norad_id, latest_tai_s) if norad_id in catalog else None,
        model,
        tuple(catalog.nearest(other, latest_tai_s) for other in other_ids if other in catalog),
        tuple(catalog.history(norad_id)[::-1]) if norad_id in catalog else (),
        progress_of(session, norad_id).uploads,
    )
    is_whole = len(new) < _REPLAYED_MEASUREMENTS
    if live and is_whole and live.inputs == inputs and not live.merger.needs_replay(new, is_final):
        return live, inputs, new, numbered[-1][0] if numbered else live.last_sequence
    history = latest_measurements(session, norad_id, _REPLAYED_MEASUREMENTS)
    recent = [measurement for _, measurement in history if measurement.tai_s > latest_tai_s - _REPLAYED_S]
    return None, inputs, recent, last_sequence(session, norad_id)
