"""Feeds each stored measurement to its object's estimators, and stores what they conclude."""

import logging
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

from drivers.clock.protocol import Clock
from estimator.assessment import Assessor
from estimator.evidence import Grounds
from observatory.bus import Bus
from observatory.race import race
from observatory.store.elements import catalog_of, model_of
from observatory.store.estimates import all_estimates, keep_history, objects_behind, set_estimate
from observatory.store.measurements import last_sequence, latest_measurements, measurements_after
from observatory.store.session import Session
from observatory.store.store import Store
from skymodel.constants import DAY_S
from skymodel.elements.element_set import ElementSet
from skymodel.errors import RavenwatchError
from skymodel.measurements.record import Measurement
from skymodel.targets.model import TargetModel

_NOMINAL_S = 1.2
_QUIET_S = 20.0
_OBJECTS_IN_MEMORY = 200
_BATCH, _HURRIED_POINTS = 5000, 3
_REPLAYED_MEASUREMENTS, _REPLAYED_S = 20000, 7 * DAY_S


@dataclass(frozen=True)
class _Inputs:
    elements: ElementSet | None
    model: TargetModel | None
    others: tuple[ElementSet, ...]


@dataclass
class _Live:
    assessor: Assessor
    inputs: _Inputs
    last_sequence: int
    note: str | None
    grounds: Grounds


class Estimation:
    """The estimators keep nothing that the store lacks: after a restart they replay it."""

    def __init__(self, clock: Clock, store: Store, bus: Bus) -> None:
        self._clock, self._store, self._bus = clock, store, bus
        self._live: OrderedDict[int, _Live] = OrderedDict()
        self._unsettled: set[int] = set()

    @property
    def backlog(self) -> int:
        """Objects whose estimate is not final for the measurements so far."""
        return len(self._unsettled)

    def grounds(self, norad_id: int) -> Grounds | None:
        """None for an object that is not in memory; the store then has those of its last final estimate."""
        return self._live[norad_id].grounds if norad_id in self._live else None

    async def run(self) -> None:
        with (
            self._bus.subscribe("measurement", "model", "catalog") as news,
            ThreadPoolExecutor(1, "estimate") as executor,
        ):
            self._live.clear()  # after a fault, what is in memory may be ahead of the store
            cursor, self._unsettled = await self._store.read(
                lambda session: (last_sequence(session), objects_behind(session))
            )
            while True:
                # While data streams in, the period search is rationed; it runs in full when the stream pauses.
                is_quiet = await race(news.wait(), self._clock.sleep(_QUIET_S if self._unsettled else DAY_S)) == 1
                events = news.take()
                changed = set()
                while batch := await self._store.read(partial(measurements_after, sequence=cursor, limit=_BATCH)):
                    cursor = batch[-1][0]
                    changed |= {measurement.norad_id for _, measurement in batch if measurement.norad_id is not None}
                changed |= {event.data["norad_id"] for event in events if event.topic == "model"}
                if any(event.topic == "catalog" for event in events):
                    changed |= await self._store.read(_objects_with_notes)
                self._unsettled |= changed
                for norad_id in sorted(self._unsettled if is_quiet else changed):
                    await self._update(norad_id, is_quiet, executor)

    async def _update(self, norad_id: int, is_final: bool, executor: ThreadPoolExecutor) -> None:
        live = self._live.get(norad_id)
        inputs, new, sequence, is_replay = await self._store.read(lambda session: _news_for(session, norad_id, live))
        if new or not is_replay:
            work = partial(_advance, None if is_replay else live, inputs, new, sequence, is_final)
            live, estimate, evidence = await self._clock.offload(work, executor=executor, nominal_s=_NOMINAL_S)
            self._live[norad_id] = live
            self._live.move_to_end(norad_id)

            def record(session: Session) -> None:
                # A provisional estimate claims no measurements, so a restart makes it again in full.
                set_estimate(session, norad_id, sequence if is_final else 0, estimate)
                if evidence:
                    keep_history(session, norad_id, estimate, evidence)

            await self._store.write(record)
            await self._clock.offload(partial(live.assessor.review, False), executor=executor)
            if len(self._live) > _OBJECTS_IN_MEMORY:
                self._live.popitem(last=False)
        if is_final:
            self._unsettled.discard(norad_id)


def _objects_with_notes(session: Session) -> set[int]:
    return {norad_id for norad_id, estimate in all_estimates(session).items() if estimate["note"]}


def _news_for(session: Session, norad_id: int, live: _Live | None) -> tuple[_Inputs, list[Measurement], int, bool]:
    """What to feed the estimators, and whether they must start over: for new inputs, or a late measurement."""
    numbered = measurements_after(session, live.last_sequence, _REPLAYED_MEASUREMENTS, norad_id) if live else []
    new = [measurement for _, measurement in numbered]
    latest = latest_measurements(session, norad_id, 1)
    latest_tai_s = latest[0][1].tai_s if latest else session.now_tai_s
    model = model_of(session, norad_id)
    other_ids = sorted(model.other_objects) if model else []
    catalog = catalog_of(session, [norad_id, *other_ids])
    inputs = _Inputs(
        catalog.nearest(norad_id, latest_tai_s) if norad_id in catalog else None,
        model,
        tuple(catalog.nearest(other, latest_tai_s) for other in other_ids if other in catalog),
    )
    if live and live.inputs == inputs and all(m.tai_s >= (live.assessor.latest_tai_s or 0) for m in new):
        return inputs, new, numbered[-1][0] if numbered else live.last_sequence, False
    history = latest_measurements(session, norad_id, _REPLAYED_MEASUREMENTS)
    recent = [measurement for _, measurement in history if measurement.tai_s > latest_tai_s - _REPLAYED_S]
    return inputs, recent, last_sequence(session, norad_id), True


def _advance(
    live: _Live | None, inputs: _Inputs, new: list[Measurement], sequence: int, is_final: bool
) -> tuple[_Live, dict[str, Any], dict[str, Any] | None]:
    note = live.note if live else None if inputs.elements else "no element set, so no orbit or pointing mode"
    try:
        assessor = (
            live.assessor
            if live
            else Assessor(inputs.elements, inputs.model if inputs.elements else None, inputs.others)
        )
        assessor.add(new)
    except (RavenwatchError, ArithmeticError, ValueError) as error:
        # The light curve alone still says something, and one object's trouble must not stop the others.
        logging.getLogger(__name__).warning("Object %s: %s", new[0].norad_id, error)
        assessor, note = Assessor(), f"no orbit or pointing mode: {error}"
        assessor.add(new)
    # A new frame's estimate does not wait for the searches, which run once it is stored.
    is_hurried = live is not None and not is_final and len(new) <= _HURRIED_POINTS
    estimate = {**(assessor.standing() if is_hurried else assessor.assess(is_final)).to_json(), "note": note}
    live = _Live(assessor, inputs, sequence, note, assessor.grounds())
    return live, estimate, live.grounds.document if is_final else None
