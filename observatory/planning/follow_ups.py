"""Closes the loop: each alert from the estimators, and each track that matches no object, becomes a task."""

from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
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
from observatory.store.state import get_state, put_state
from observatory.store.store import Store
from observatory.store.tasks import add_task, tasks_in
from skymodel.constants import DAY_S
from skymodel.time.utc import parse_utc

_SUBJECT = "follow-ups"
# An older finding, such as one from an uploaded archive, no longer calls for a visit.
_MAX_ALERT_AGE_S = 3 * DAY_S
# A follow-up stays open long enough to outlast one cloudy night.
_LIFETIME_S = 2 * DAY_S
# What an orbit fit costs on the virtual clock.
_NOMINAL_FIT_S = 1.2


def follow_up(norad_id: int, kind: str, now_tai_s: float, settings: PlanningConfig) -> Request:
    """Return the request that answers an alert. A new orbit needs angles spread over hours; anything else, a curve.

    Args:
        norad_id, kind: The alert's object and kind. The kind becomes the task's `cause`.
        now_tai_s: When the request is made, from which its lifetime counts.
        settings: For the priority of follow-ups.
    """
    request = Request(norad_id, settings.follow_up_priority, not_after_tai_s=now_tai_s + _LIFETIME_S, cause=kind)
    if kind == "manoeuvre":
        return replace(request, duration_s=USUAL_DURATIONS_S["orbit"], purpose="orbit", every_h=1.0, visits=3)
    return replace(request, duration_s=USUAL_DURATIONS_S["light-curve"], purpose="light-curve")


class FollowUps:
    """The service that sets follow-up tasks, and awaits `replan` after it has added any."""

    def __init__(
        self, settings: PlanningConfig, clock: Clock, store: Store, bus: Bus, replan: Callable[[], Awaitable[None]]
    ) -> None:
        self._settings = settings
        self._clock = clock
        self._store = store
        self._bus = bus
        self._replan = replan

    async def run(self) -> None:
        """Answer new alerts, and fit each unknown track once it has ended, until cancelled."""
        with (
            self._bus.subscribe("alert") as alerts,
            self._bus.subscribe("measurement") as points,
            ThreadPoolExecutor(1, "follow") as executor,
        ):
            has_alerts = True
            next_search_tai_s = self._clock.now_tai_s()
            while True:
                needs_replan = False
                if has_alerts and len(await self._store.read(_new_alerts)):
                    needs_replan = await self._store.write(self._answer_alerts)
                if next_search_tai_s <= self._clock.now_tai_s() + 1e-3:
                    tracks, is_any_growing = await self._store.read(unknown_tracks)
                    next_search_tai_s = self._clock.now_tai_s() + (QUIET_S if is_any_growing else DAY_S)
                    for track in tracks:
                        fitting = partial(fitted_elements, track)
                        elements = await self._clock.offload(fitting, executor=executor, nominal_s=_NOMINAL_FIT_S)
                        await self._store.write(partial(adopt, track=track, elements=elements, settings=self._settings))
                        needs_replan |= elements is not None
                if needs_replan:
                    await self._replan()

                await race(alerts.wait(), points.wait(), self._clock.sleep(next_search_tai_s - self._clock.now_tai_s()))
                has_alerts = bool(alerts.take())
                seen = {event.data["norad_id"] for event in points.take()}
                if any(norad_id is None or norad_id >= FIRST_PROVISIONAL_ID for norad_id in seen):
                    next_search_tai_s = min(next_search_tai_s, self._clock.now_tai_s() + QUIET_S)

    def _answer_alerts(self, session: Session) -> bool:
        """Add a task for each new alert that has none of its purpose open, and return whether any was added.

        This shares a transaction with the note of how far it has read, so that each alert is answered once.
        """
        alerts = _new_alerts(session)
        now_tai_s = session.now_tai_s
        pending = [task.request for task in tasks_in(session, (*UNSTARTED, "running")) if task.request.cause]
        wanted = {(request.norad_id, request.purpose) for request in pending}
        count = 0
        for _, alert in alerts:
            request = follow_up(alert["norad_id"], alert["kind"], now_tai_s, self._settings)
            is_recent = now_tai_s - parse_utc(alert["time"]) < _MAX_ALERT_AGE_S
            if is_recent and (request.norad_id, request.purpose) not in wanted:
                wanted.add((request.norad_id, request.purpose))
                add_task(session, request)
                count += 1
        last_event_id, _ = alerts[-1]
        put_state(session, _SUBJECT, {"event_id": last_event_id})
        return count > 0


def _new_alerts(session: Session) -> list[tuple[int, dict[str, Any]]]:
    """Return the event id and the data of each alert that has not been answered, oldest first."""
    is_new = (events.c.topic == "alert") & (events.c.id > get_state(session, _SUBJECT).get("event_id", 0))
    rows = session.connection.execute(select(events.c.id, events.c.data).where(is_new).order_by(events.c.id))
    return [(row.id, row.data) for row in rows]
