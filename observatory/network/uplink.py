"""A site's link to its network. Nothing at the site waits for it, so a site without it observes as it would alone."""

import asyncio
import logging
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

from sqlalchemy import select

from drivers.clock.protocol import Clock
from estimator.signature.file import parse_signature
from observatory.config.file import Config
from observatory.control.alarms import Alarms
from observatory.control.safety import Safety
from observatory.control.sequencer import Sequencer
from observatory.network.broker import Broker, Connection, Link, Message
from observatory.network.messages import (
    Alarm,
    Night,
    Observing,
    Orders,
    Profile,
    Receipt,
    Report,
    Status,
    Stop,
    as_first_version,
    object_topic,
    site_topic,
)
from observatory.network.orders import apply_orders
from observatory.network.reporting import POINTS_PER_REPORT, next_report, note_joining
from observatory.planning.knowledge import Knowledge
from observatory.planning.planner import Planner
from observatory.records.task import UNFINISHED
from observatory.runtime.bus import Bus
from observatory.runtime.race import all_of, race
from observatory.store.backends import DiskError
from observatory.store.estimates import estimate_of, set_estimate
from observatory.store.frames import count_frames
from observatory.store.schema import tasks
from observatory.store.session import Session
from observatory.store.signatures import Contribution, Progress, set_signature, signature_of
from observatory.store.state import get_state, put_state
from observatory.store.store import Store
from observatory.store.tasks import tasks_in
from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.files.json import parse_json

# The heartbeat. Several fit in the time after which the API shows a site as offline.
_STATUS_S = 5.0
# With nothing to report, a site still asks for a receipt this often, to notice an API that was lost or restored.
_IDLE_RECEIPT_S = 30.0
# These pauses let a burst of measurements share one report, and a burst of tasks one change of subscriptions.
_GATHER_S = 0.25
_FOLLOW_S = 5.0
# The wait for a receipt, which backs off so that a slow link is not filled with repeats.
_FIRST_TIMEOUT_S = 2.0
_MAX_TIMEOUT_S = 15.0
_BACKOFF = 1.5
# An outage raises an alarm only after this long, so that a restart of the API or the broker raises none.
_ALARM_S = 120.0
# An object's estimates are still taken for this long after its task, since they lag the measurements.
_FOLLOWED_FOR_S = 3600.0
# The start of the reason of a stop, by which the network's own stops are known.
_STOPPED_BY = "from the network"
_STOP_SUBJECT = "network-stop"
_log = logging.getLogger(__name__)


class LinkedObservatory(Protocol):
    """The parts of a site's observatory that its uplink reads and commands."""

    config: Config
    clock: Clock
    site: Site
    store: Store
    bus: Bus
    alarms: Alarms
    safety: Safety
    planner: Planner
    sequencer: Sequencer


class Uplink:
    """Links a site's `observatory` to its network through a `broker`.

    It sends statuses and reports, and takes orders, and the network's estimates and signatures of the site's objects.

    Attributes:
        name: The site's name in the network.
        link: The connection to the broker.
    """

    def __init__(self, observatory: LinkedObservatory, broker: Broker) -> None:
        self._site = observatory
        self._store = observatory.store
        self._clock = broker.clock
        self.name = str(observatory.config.network.name)
        self.link = Link(broker, f"site-{self.name}")
        self._receipt = Receipt()
        self._has_receipt = asyncio.Event()
        self._answered_tai_s = self._clock.now_tai_s()
        self._is_caught_up = False
        self._orders = Orders()
        self._has_orders = asyncio.Event()
        self._digest = ""
        self._stop_id: str | None = self._store.database.read(lambda session: get_state(session, _STOP_SUBJECT)).get(
            "id"
        )

    def to_json(self) -> dict[str, Any]:
        """Return the state of the link, as the site's own API shows it."""
        is_caught_up = self._is_caught_up and self.link.fault is None
        return {"role": "site", "name": self.name, "fault": self.link.fault, "caught_up": is_caught_up}

    async def run(self) -> None:
        """Keep the site linked, and raise an alarm while it is not, until cancelled."""
        await self._store.write(note_joining)
        await all_of(self._keep_linked(), self._keep_alarm())

    async def _keep_linked(self) -> None:
        while True:
            try:
                await all_of(self.link.run(self._converse), self._apply_orders())
            except DiskError:
                raise
            except Exception as error:
                # Whatever another computer sends, it must not end the night here.
                self.link.fault = f"it sent what cannot be used ({type(error).__name__}: {error})".partition("\n")[0]
                _log.warning("Network: %s", self.link.fault)
                await self._clock.sleep(_ALARM_S)

    async def _converse(self, connection: Connection) -> None:
        await connection.subscribe([site_topic(self.name, kind) for kind in ("receipt", "orders")])
        parts = (self._listen, self._send_statuses, self._send_reports, self._follow_estimates)
        await all_of(*(part(connection) for part in parts))

    async def _listen(self, connection: Connection) -> None:
        while True:
            message = await connection.receive()
            try:
                with suppress(DiskError):  # whatever it was comes again
                    await self._take(message)
            except (ValueError, LookupError, TypeError, AttributeError, InputError) as error:
                _log.warning("A message on %s is ignored: %s", message.topic, error)

    async def _take(self, message: Message) -> None:
        if message.topic == site_topic(self.name, "receipt"):
            self._receipt = Receipt.read(message.payload)
            self._answered_tai_s = self._clock.now_tai_s()
            self._has_receipt.set()
        elif message.topic == site_topic(self.name, "orders"):
            self._orders = Orders.read(message.payload)
            self._has_orders.set()
            await self._apply_stop(self._orders.stop)
        elif message.topic.endswith("/signature"):
            document = parse_json(message.payload.decode(), "the signature")
            await self._store.write(partial(_keep_signature, document=document))
        else:
            estimate = parse_json(message.payload.decode(), "the estimate")
            await self._store.write(partial(_keep_estimate, estimate=estimate))

    async def _apply_stop(self, stop: Stop | None) -> None:
        """Act on the network's stop. It lifts only its own, since someone may be standing beside the telescope."""
        stop_id = stop.id if stop else None
        if stop_id == self._stop_id:
            return
        reason = self._site.safety.stop_reason
        if stop and reason is None:
            await self._site.safety.set_stop(f"{_STOPPED_BY}: {stop.reason}".removesuffix(": "))
        elif not stop and reason is not None and reason.startswith(_STOPPED_BY):
            await self._site.safety.set_stop(None)
        await self._store.write(lambda session: put_state(session, _STOP_SUBJECT, {"id": stop_id}))
        self._stop_id = stop_id

    async def _apply_orders(self) -> None:
        """Apply each new set of orders. This runs apart from listening, so that a stop never waits for a plan."""
        while True:
            await self._has_orders.wait()
            self._has_orders.clear()
            orders = self._orders
            if orders.digest != self._digest:
                with suppress(DiskError):
                    needs_replan = await self._store.write(partial(apply_orders, orders=orders))
                    self._digest = orders.digest
                    if needs_replan:
                        await self._site.planner.replan()

    async def _send_statuses(self, connection: Connection) -> None:
        with self._site.bus.subscribe("safety", "night", "alarm") as events:
            while True:
                events.take()
                await connection.publish(site_topic(self.name, "status"), (await self._status()).payload)
                await race(events.wait(), self._clock.sleep(_STATUS_S))

    async def _status(self) -> Status:
        site = self._site
        planner = self._site.planner
        profile = Profile(
            site=site.site,
            observing=Observing(**dict(site.config.observing)),
            mount=as_first_version(planner.limits.mount),
            instrument=planner.instrument,
            takes_follow_ups=site.config.planning.follow_up_share > 0,
        )
        slots = filter(None, [site.sequencer.slot, *planner.slots])
        ready_tai_s = site.safety.ready_tai_s()
        return Status(
            profile=profile,
            night=Night.model_validate(site.sequencer.to_json()),
            reasons=site.safety.reasons,
            alarms=tuple(map(Alarm.model_validate, site.alarms.standing.values())),
            frames_behind=await self._store.read(partial(count_frames, only_pending=True)),
            ready_tai_s=ready_tai_s if ready_tai_s > site.clock.now_tai_s() else None,
            busy_tai_s=tuple(slot.span for slot in slots if slot.task.booking is None),
            orders=self._digest,
        )

    async def _send_reports(self, connection: Connection) -> None:
        """Send reports one at a time. Each receipt says where to go on from, so the site need remember nothing."""
        described: set[int] = set()
        with self._site.bus.subscribe("measurement", "task") as events:
            bookmark = await self._deliver(connection, Report())
            while True:
                events.take()
                report = await self._store.read(
                    partial(next_report, name=self.name, after=bookmark, described=described)
                )
                self._is_caught_up = report is None
                if report:
                    bookmark = await self._deliver(connection, report)
                    is_stored = bookmark == report.bookmark
                    described = described | {elements.norad_id for elements in report.elements} if is_stored else set()
                    is_full = len(report.measurements) == POINTS_PER_REPORT
                    if self._receipt.error:
                        await self._clock.sleep(_MAX_TIMEOUT_S)
                    else:
                        await self._clock.sleep(0 if is_full else _GATHER_S)
                elif await race(events.wait(), self._clock.sleep(_IDLE_RECEIPT_S)) == 1:  # the sleep ended first
                    bookmark = await self._deliver(connection, Report())
                    described = set()

    async def _deliver(self, connection: Connection, report: Report) -> str:
        """Send a report, and return the network's bookmark. With no answer it only asks, to spare a slow link."""
        timeout_s = _FIRST_TIMEOUT_S
        self._has_receipt.clear()
        while True:
            await connection.publish(site_topic(self.name, "report"), report.payload)
            if await race(self._answer_to(report), self._clock.sleep(timeout_s)) == 0:  # the answer came first
                return self._receipt.bookmark
            report = Report()
            timeout_s = min(_BACKOFF * timeout_s, _MAX_TIMEOUT_S)
            self._is_caught_up = False

    async def _answer_to(self, report: Report) -> None:
        """Wait for a report's receipt. One for the place where it begins is a late one, for the report before."""
        await self._has_receipt.wait()
        while report.bookmark and self._receipt.bookmark == report.after and not self._receipt.error:
            self._has_receipt.clear()
            await self._has_receipt.wait()

    async def _follow_estimates(self, connection: Connection) -> None:
        """Subscribe to the results for the site's own objects only, since a whole network's would swamp its link."""
        followed: set[str] = set()
        with self._site.bus.subscribe("task") as events:
            while True:
                events.take()
                tasked = await self._store.read(_tasked_objects)
                wanted = {object_topic(norad_id, kind) for norad_id in tasked for kind in ("estimate", "signature")}
                await connection.unsubscribe(sorted(followed - wanted))
                await connection.subscribe(sorted(wanted - followed))
                followed = wanted
                await self._clock.sleep(_FOLLOW_S)
                await race(events.wait(), self._clock.sleep(_FOLLOWED_FOR_S))

    async def _keep_alarm(self) -> None:
        while True:
            is_lost = self._clock.now_tai_s() - self._answered_tai_s > _ALARM_S
            fault = self._receipt.error
            if is_lost:
                fault = self.link.fault or "the API does not answer"
            self._site.alarms.set("network", fault and f"measurements are waiting here for the network: {fault}")
            await self._clock.sleep(_STATUS_S)


def _tasked_objects(session: Session) -> set[int]:
    """Return the objects that have an unfinished task, or one that lately ended."""
    is_recent = tasks.c.end > session.now_tai_s - _FOLLOWED_FOR_S
    recent = session.connection.scalars(select(tasks.c.norad_id).where(is_recent, tasks.c.norad_id.is_not(None)))
    norad_ids = set(recent)
    for task in tasks_in(session, UNFINISHED):
        norad_ids.update(task.request.norad_ids)
    return norad_ids


def _keep_estimate(session: Session, estimate: dict[str, Any]) -> None:
    """Store the network's estimate. It claims none of the site's measurements, so a site that leaves makes its own."""
    norad_id = int(estimate["norad_id"])
    if estimate != estimate_of(session, norad_id):
        Knowledge.of(estimate)  # one that the planner could not read is rejected here
        set_estimate(session, norad_id, 0, {"note": None, **estimate})


def _keep_signature(session: Session, document: dict[str, Any]) -> None:
    """Store the network's signature for the site's planner. Like an estimate, it claims no measurements."""
    norad_id = int(document["norad_id"])
    if document != signature_of(session, norad_id):
        parse_signature(document, "the signature")
        set_signature(session, norad_id, document, Progress(), Contribution())
