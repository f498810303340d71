"""The service that feeds each stored measurement to its object's estimators, and stores what they conclude.

An estimate is provisional while an object's measurements are streaming in: the filters are up to date, but the costly
searches, such as that for a period, are rationed. It is made final, with those searches in full, when the stream
pauses or the object has had no new measurement for a while.
"""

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
from observatory.processing.learning import LearnedSignature, SignatureInputs, read_signature_inputs
from observatory.processing.live_object import EstimatorInputs, LiveObject, Scope, advance, earliest_tai_s
from observatory.processing.membership import MEMBERSHIP_TOPIC, WorkerMembership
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

# An update takes this long on the virtual clock, so that a simulated night does not depend on the machine's speed.
_NOMINAL_S = 1.2
# After this long with no measurement of any object, every provisional estimate is made final.
_QUIET_S = 20.0
# A network's stream may never pause, so an object's estimate is also made final after this long with none of its own.
_OBJECT_IDLE_S = 120.0
# A worker stores the diagnostics of a provisional estimate at most this often, since they are costly to write.
_DIAGNOSTICS_INTERVAL_S = 10.0
# These bound the memory. An object that is evicted costs a replay when it is next measured.
_MAX_OBJECTS_IN_MEMORY = 200
_MAX_MEASUREMENTS_IN_MEMORY = 50_000
# Old measurements are read for the signature this many at a time, so that an archive of any size fits in memory.
_ARCHIVE_PAGE = 10_000
# These bound the time that a replay takes. The span counts back from the object's latest measurement.
_MAX_REPLAY_MEASUREMENTS = 20000
_MAX_REPLAY_SPAN_S = 7 * DAY_S


class _EstimatorError(Exception):
    """A fault of one object's estimators, as opposed to one of the store. The fault itself is its cause."""


class Estimation:
    """The estimation service.

    The estimators keep nothing that the store lacks. After a restart they replay each object's last week of
    measurements, and its signature goes on from the one that is stored.

    Args:
        clock: The source of time, through which all computation is offloaded.
        store: Where measurements are read and estimates are written.
        bus: Announces new measurements, models and element sets.
        membership: If given, this process is one of several workers, and takes only its share of the objects.
    """

    def __init__(self, clock: Clock, store: Store, bus: Bus, membership: WorkerMembership | None = None) -> None:
        self._clock = clock
        self._store = store
        self._bus = bus
        self._membership = membership
        self._live: OrderedDict[int, LiveObject] = OrderedDict()  # by NORAD number, least recently updated first
        self._pending_since_tai_s: dict[int, float] = {}  # when each object with no final estimate last changed

    @property
    def backlog(self) -> int:
        """The number of objects whose estimate is not final for the measurements so far."""
        return len(self._pending_since_tai_s)

    def diagnostics(self, norad_id: int) -> Diagnostics | None:
        """Return an object's current diagnostics, or None if it is not in memory.

        The store then has those of its last final estimate.
        """
        return self._live[norad_id].diagnostics if norad_id in self._live else None

    async def run(self) -> None:
        """Keep the estimates up to date, until cancelled."""
        with (
            self._bus.subscribe("measurement") as measurement_events,
            self._bus.subscribe("model", "catalog", MEMBERSHIP_TOPIC, "relearn") as input_events,
            ThreadPoolExecutor(1, "estimate") as executor,
        ):
            self._live.clear()  # after a fault, what is in memory may be ahead of the store
            cursor, behind = await self._store.read(lambda session: (last_sequence(session), objects_behind(session)))
            pending = dict.fromkeys(self._owned(behind), self._clock.now_tai_s())
            self._pending_since_tai_s = pending

            while True:
                timeout = self._clock.sleep(_QUIET_S if pending else DAY_S)
                wakers = (measurement_events.wait(), input_events.wait(), timeout)
                is_quiet = await race(*wakers) == wakers.index(timeout)

                # The store says which objects have new measurements, so those events are only cleared.
                measurement_events.take()
                read_changes = partial(_changed_objects, cursor=cursor, events=input_events.take())
                cursor, changed = await self._store.read(read_changes)
                now_tai_s = self._clock.now_tai_s()
                changed = set(self._owned(changed))
                pending |= dict.fromkeys(changed, now_tai_s)
                self._drop_objects_not_owned()

                for norad_id in sorted(pending if is_quiet else changed):
                    await self._update(norad_id, is_quiet, executor)

                idle = [norad_id for norad_id, since in pending.items() if now_tai_s - since > _OBJECT_IDLE_S]
                for norad_id in idle:
                    await self._update(norad_id, True, executor)
                    if measurement_events.has_news:
                        break

    def _owned(self, norad_ids: Iterable[int]) -> list[int]:
        """Select the objects that are this process's to estimate."""
        return [norad_id for norad_id in norad_ids if self._membership is None or self._membership.owns(norad_id)]

    def _drop_objects_not_owned(self) -> None:
        known = {*self._pending_since_tai_s, *self._live}
        for norad_id in known.difference(self._owned(known)):
            self._pending_since_tai_s.pop(norad_id, None)
            self._live.pop(norad_id, None)

    async def _update(self, norad_id: int, is_final: bool, executor: ThreadPoolExecutor) -> None:
        """Bring one object's estimate up to date. If its estimators fail, replay its history through fewer of them."""
        fallback_scope: Scope | None = None
        while True:
            read_update = partial(_read_update, norad_id=norad_id, live=self._live.get(norad_id), is_final=is_final)
            live, inputs, new, sequence = await self._store.read(read_update)
            scope = fallback_scope or (live.scope if live else Scope.widest(inputs))
            if not new and not live:
                break
            try:
                signature_inputs = None
                if scope.elements:
                    signature_inputs = await self._signature_inputs(live, inputs, new, is_final, executor)
                step = partial(advance, live, inputs, scope, new, sequence, is_final, signature_inputs)
                live, estimate = await self._compute(step, executor, _NOMINAL_S)
                self._live[norad_id] = live
                self._live.move_to_end(norad_id)
                if estimate:
                    estimate |= {"norad_id": norad_id}
                    await self._record(norad_id, live, estimate, is_final, signature_inputs, executor)
                break
            except _EstimatorError as error:
                # One object's trouble must not close the roof, unless it fails even with no measurements at all.
                if not scope.measurements:
                    raise
                is_foreseen = isinstance(error.__cause__, RavenwatchError)
                logging.getLogger(__name__).warning("Object %s: %s", norad_id, error, exc_info=not is_foreseen)
                self._live.pop(norad_id, None)
                fallback_scope = scope.narrowed_by(error)

        if is_final:
            self._pending_since_tai_s.pop(norad_id, None)
        self._evict()

    async def _signature_inputs(
        self,
        live: LiveObject | None,
        inputs: EstimatorInputs,
        new: list[Measurement],
        is_final: bool,
        executor: ThreadPoolExecutor,
    ) -> SignatureInputs:
        """Gather what the object's signature needs, reading any archive of old measurements a page at a time."""
        elements = inputs.elements
        assert elements
        if live and not is_final:
            return SignatureInputs(Progress(), family=live.family)
        first_tai_s = earliest_tai_s(live, new)
        stored = await self._store.read(
            lambda session: read_signature_inputs(session, elements, first_tai_s, live is None, is_final)
        )
        if stored.archive is None:
            return stored

        reader = ArchiveReader(elements.norad_id, inputs.element_history)
        read_page = partial(page_in_time_order, norad_id=elements.norad_id, span=stored.archive, limit=_ARCHIVE_PAGE)
        last_row = None
        while page := await self._store.read(partial(read_page, after=last_row)):
            measurements = [measurement for _, measurement in page]
            await self._compute(partial(reader.add, measurements), executor)
            last_row = page[-1]
        passes = await self._compute(reader.take, executor)
        return replace(stored, archive_passes=tuple(passes), points_without_elements=reader.misplaced)

    async def _compute(
        self, work: Callable[[], _Result], executor: ThreadPoolExecutor, nominal_s: float = 0
    ) -> _Result:
        """Run `work` on the estimation thread, and raise any fault of it as an `_EstimatorError`."""
        try:
            return await self._clock.offload(work, executor=executor, nominal_s=nominal_s)
        except Exception as error:
            raise _EstimatorError(str(error) or type(error).__name__) from error

    def _evict(self) -> None:
        """Drop the least recently updated objects. One that is being observed is not dropped for its size."""
        counts = {norad_id: min(live.merger.count, _MAX_REPLAY_MEASUREMENTS) for norad_id, live in self._live.items()}
        excess = sum(counts.values()) - _MAX_MEASUREMENTS_IN_MEMORY
        for norad_id, count in counts.items():
            is_final = norad_id not in self._pending_since_tai_s
            if len(self._live) > _MAX_OBJECTS_IN_MEMORY or (excess > 0 and is_final):
                del self._live[norad_id]
                excess -= count

    async def _record(
        self,
        norad_id: int,
        live: LiveObject,
        estimate: dict[str, Any],
        is_final: bool,
        signature_inputs: SignatureInputs | None,
        executor: ThreadPoolExecutor,
    ) -> None:
        """Store an estimate, with its diagnostics and its signature when they are due, in one transaction."""
        # A worker's diagnostics reach the dashboard only through the store, so it cannot wait for a final estimate.
        is_worker = self._membership is not None
        diagnostics = None
        if is_final or (is_worker and self._clock.now_tai_s() > live.diagnostics_tai_s + _DIAGNOSTICS_INTERVAL_S):
            diagnostics = await self._compute(lambda: live.diagnostics.document, executor)
            live.diagnostics_tai_s = self._clock.now_tai_s()

        learned = None
        if is_final and signature_inputs:
            history = live.inputs.element_history
            prepare = partial(LearnedSignature.of, live.assessor, signature_inputs, history, live.last_sequence)
            learned = await self._compute(prepare, executor)

        def write(session: Session) -> None:
            if self._membership is not None and not self._membership.still_owns(session, norad_id):
                return
            # A provisional estimate claims no measurements, so a restart makes it again in full.
            set_estimate(session, norad_id, live.last_sequence if is_final else 0, estimate)
            if diagnostics:
                set_evidence(session, norad_id, diagnostics)
            if is_final:
                keep_verdict(session, norad_id, estimate)
            if learned:
                learned.store(session)

        await self._store.write(write)
        # The searches that the estimate did not wait for run now that it is stored.
        await self._compute(partial(live.assessor.review, False), executor)


def _changed_objects(session: Session, cursor: int, events: list[Event]) -> tuple[int, set[int]]:
    """Find the objects that need an update, for measurements after the sequence number `cursor` or for `events`.

    Returns:
        The new cursor, and the objects' NORAD numbers.
    """
    cursor, changed = measured_after(session, cursor)
    changed |= {event.data["norad_id"] for event in events if event.topic in ("model", "relearn")}
    topics = {event.topic for event in events}
    if "catalog" in topics:
        # A note means that part of the estimate is missing, which new element sets may mend.
        changed |= {norad_id for norad_id, estimate in all_estimates(session).items() if estimate["note"]}
        changed |= objects_with_nearer_elements(session)
    if MEMBERSHIP_TOPIC in topics:
        changed |= objects_behind(session)
    return cursor, changed


def _read_update(
    session: Session, norad_id: int, live: LiveObject | None, is_final: bool
) -> tuple[LiveObject | None, EstimatorInputs, list[Measurement], int]:
    """Read what to feed to one object's estimators.

    Returns:
        `live`, or None if the estimators must start over because their inputs changed or measurements came late; the
        current inputs; the measurements to feed, which are the recent history when starting over; and the sequence
        number up to which those go.
    """
    numbered = measurements_after(session, live.last_sequence, _MAX_REPLAY_MEASUREMENTS, norad_id) if live else []
    new = [measurement for _, measurement in numbered]
    latest = [measurement for _, measurement in latest_measurements(session, norad_id, 1)]
    latest_tai_s = latest[0].tai_s if latest else session.now_tai_s
    inputs = _read_inputs(session, norad_id, latest_tai_s)

    has_all_new = len(new) < _MAX_REPLAY_MEASUREMENTS
    if live and has_all_new and live.inputs == inputs and not live.merger.needs_replay(new, is_final):
        sequence = numbered[-1][0] if numbered else live.last_sequence
        return live, inputs, new, sequence

    history = latest_measurements(session, norad_id, _MAX_REPLAY_MEASUREMENTS)
    recent = [measurement for _, measurement in history if measurement.tai_s > latest_tai_s - _MAX_REPLAY_SPAN_S]
    return None, inputs, recent, last_sequence(session, norad_id)


def _read_inputs(session: Session, norad_id: int, tai_s: float) -> EstimatorInputs:
    """Read an object's model, and the element sets nearest to `tai_s` of it and of the objects that the model names."""
    model = model_of(session, norad_id)
    other_ids = sorted(model.other_objects) if model else []
    catalog = catalog_of(session, [norad_id, *other_ids])
    is_catalogued = norad_id in catalog
    return EstimatorInputs(
        elements=catalog.nearest(norad_id, tai_s) if is_catalogued else None,
        model=model,
        other_elements=tuple(catalog.nearest(other, tai_s) for other in other_ids if other in catalog),
        element_history=tuple(catalog.history(norad_id)[::-1]) if is_catalogued else (),
        signature_uploads=progress_of(session, norad_id).uploads,
    )
