"""Closes the loop: what the estimators find, and any track that matches no object, becomes a task."""

from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from sqlalchemy import select

from drivers.clock.protocol import Clock
from observatory.config.planning import PlanningConfig
from observatory.planning.unknown_tracks import FIRST_PROVISIONAL_ID, QUIET_S, adopt, fitted_elements, unknown_tracks
from observatory.records.task import UNSTARTED, USUAL_DURATIONS_S, Request
from observatory.runtime.bus import Bus
from observatory.runtime.race import race
from observatory.store.schema import events
from observatory.store.session import Session
from observatory.store.state import recall, remember
from observatory.store.store import Store
from observatory.store.tasks import add_task, tasks_in
from skymodel.constants import DAY_S
from skymodel.time.utc import parse_utc

_SUBJECT = "follow-ups"
_NEWS_FOR_S = 3 * DAY_S
_WANTED_FOR_S = 2 * DAY_S
_FITTING_S = 1.2


def follow_up(norad_id: int, kind: str, now_tai_s: float, settings: PlanningConfig) -> Request:
    """A new orbit needs angles spread over hours; a new attitude needs a light curve."""
    times = (norad_id, settings.follow_up_priority, None, now_tai_s + _WANTED_FOR_S, None)
    if kind == "manoeuvre":
        return Request(*times, USUAL_DURATIONS_S["orbit"], purpose="orbit", every_h=1.0, visits=3, cause=kind)
    return Request(*times, USUAL_DURATIONS_S["light-curve"], purpose="light-curve", cause=kind)


class FollowUps:
    def __init__(
        self, settings: PlanningConfig, clock: Clock, store: Store, bus: Bus, replan: Callable[[], Awaitable[None]]
    ) -> None:
        self._settings = settings
        self._clock = clock
        self._store = store
        self._bus = bus
        self._replan = replan

    async def run(self) -> None:
        with (
            self._bus.subscribe("alert") as alerts,
            self._bus.subscribe("measurement") as points,
            ThreadPoolExecutor(1, "follow") as executor,
        ):
            has_alerts = True
            look_tai_s = self._clock.now_tai_s()
            while True:
                is_news = False
                if has_alerts and len(await self._store.read(_new_alerts)):
                    is_news = await self._store.write(self._answer_alerts)
                if look_tai_s <= self._clock.now_tai_s() + 1e-3:
                    tracks, is_any_growing = await self._store.read(unknown_tracks)
                    look_tai_s = self._clock.now_tai_s() + (QUIET_S if is_any_growing else DAY_S)
                    for track in tracks:
                        fitting = partial(fitted_elements, track)
                        elements = await self._clock.offload(fitting, executor=executor, nominal_s=_FITTING_S)
                        await self._store.write(partial(adopt, track=track, elements=elements, settings=self._settings))
                        is_news |= elements is not None
                if is_news:
                    await self._replan()
                await race(alerts.wait(), points.wait(), self._clock.sleep(look_tai_s - self._clock.now_tai_s()))
                has_alerts = bool(alerts.take())
                seen = {event.data["norad_id"] for event in points.take()}
                if any(norad_id is None or norad_id >= FIRST_PROVISIONAL_ID for norad_id in seen):
                    look_tai_s = min(look_tai_s, self._clock.now_tai_s() + QUIET_S)

    def _answer_alerts(self, session: Session) -> bool:
        """In one transaction with the note of how far it has read, so that each alert is answered once."""
        alerts = _new_alerts(session)
        now_tai_s = session.now_tai_s
        pending = [task.request for task in tasks_in(session, (*UNSTARTED, "running")) if task.request.cause]
        wanted = {(request.norad_id, request.purpose) for request in pending}
        count = 0
        for _, alert in alerts:
            request = follow_up(alert["norad_id"], alert["kind"], now_tai_s, self._settings)
            if now_tai_s - parse_utc(alert["time"]) < _NEWS_FOR_S and (request.norad_id, request.purpose) not in wanted:
                wanted.add((request.norad_id, request.purpose))
                add_task(session, request)
                count += 1
        remember(session, _SUBJECT, {"event_id": alerts[-1][0]})
        return count > 0


def _new_alerts(session: Session) -> list[tuple[int, dict[str, Any]]]:
    is_new = (events.c.topic == "alert") & (events.c.id > recall(session, _SUBJECT).get("event_id", 0))
    rows = session.connection.execute(select(events.c.id, events.c.data).where(is_new).order_by(events.c.id))
    return [(row.id, row.data) for row in rows]
