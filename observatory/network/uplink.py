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
    object_topic,
    site_topic,
)
from observatory.network.orders import carry_out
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
from observatory.store.state import recall, remember
from observatory.store.store import Store
from observatory.store.tasks import tasks_in
from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.files.json import parse_json

_STATUS_S = 5.0
_ASK_S = 30.0
_GATHER_S = 0.25
_FOLLOW_S = 5.0
_FIRST_PATIENCE_S = 2.0
_LONGEST_PATIENCE_S = 15.0
_ALARM_S = 120.0
_FOLLOWED_FOR_S = 3600.0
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
        self._stop_id: str | None = self._store.database.read(lambda session: recall(session, _STOP_SUBJECT)).get("id")

    def to_json(self) -> dict[str, Any]:
        is_caught_up = self._is_caught_up and self.link.fault is None
        return {"role": "site", "name": self.name, "fault": self.link.fault, "caught_up": is_caught_up}

    async def run(self) -> None:
        await self._store.write(note_joining)
        await all_of(self._keep_linked(), self._watch())

    async def _keep_linked(self) -> None:
        while True:
            try:
                await all_of(self.link.run(self._converse), self._carry_out_orders())
            except DiskError:
                raise
            except Exception as error:
                # Whatever another computer sends, it must not end the night here.
                self.link.fault = f"it sent what cannot be used ({type(error).__name__}: {error})".partition("\n")[0]
                _log.warning("Network: %s", self.link.fault)
                await self._clock.sleep(_ALARM_S)

    async def _converse(self, connection: Connection) -> None:
        await connection.subscribe([site_topic(self.name, kind) for kind in ("receipt", "orders")])
        parts = (self._listen, self._tell_status, self._report, self._follow_estimates)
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
            self._receipt, self._answered_tai_s = Receipt.read(message.payload), self._clock.now_tai_s()
            self._has_receipt.set()
        elif message.topic == site_topic(self.name, "orders"):
            self._orders = Orders.read(message.payload)
            self._has_orders.set()
            await self._heed(self._orders.stop)
        elif message.topic.endswith("/signature"):
            document = parse_json(message.payload.decode(), "the signature")
            await self._store.write(partial(_keep_signature, document=document))
        else:
            await self._store.write(
                partial(_keep_estimate, estimate=parse_json(message.payload.decode(), "the estimate"))
            )

    async def _heed(self, stop: Stop | None) -> None:
        """The network lifts only its own stop, since someone at the site may be standing beside the telescope."""
        if (stop_id := stop.id if stop else None) == self._stop_id:
            return
        reason = self._site.safety.stop_reason
        if stop and reason is None:
            await self._site.safety.set_stop(f"{_STOPPED_BY}: {stop.reason}".removesuffix(": "))
        elif not stop and reason is not None and reason.startswith(_STOPPED_BY):
            await self._site.safety.set_stop(None)
        await self._store.write(lambda session: remember(session, _STOP_SUBJECT, {"id": stop_id}))
        self._stop_id = stop_id

    async def _carry_out_orders(self) -> None:
        while True:
            await self._has_orders.wait()
            self._has_orders.clear()
            if (orders := self._orders).digest != self._digest:
                with suppress(DiskError):
                    is_news = await self._store.write(partial(carry_out, orders=orders))
                    self._digest = orders.digest
                    if is_news:
                        await self._site.planner.replan()

    async def _tell_status(self, connection: Connection) -> None:
        with self._site.bus.subscribe("safety", "night", "alarm") as news:
            while True:
                news.take()
                await connection.publish(site_topic(self.name, "status"), (await self._status()).payload)
                await race(news.wait(), self._clock.sleep(_STATUS_S))

    async def _status(self) -> Status:
        site = self._site
        planner = self._site.planner
        profile = Profile(
            site=site.site,
            observing=Observing(**dict(site.config.observing)),
            mount=planner.limits.mount,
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

    async def _report(self, connection: Connection) -> None:
        """The network's receipt says where to go on from, so the site need remember nothing of what it has sent."""
        described: set[int] = set()
        with self._site.bus.subscribe("measurement", "task") as news:
            bookmark = await self._deliver(connection, Report())
            while True:
                news.take()
                report = await self._store.read(
                    partial(next_report, name=self.name, after=bookmark, described=described)
                )
                self._is_caught_up = report is None
                if report:
                    bookmark = await self._deliver(connection, report)
                    is_stored = bookmark == report.bookmark
                    described = described | {own.norad_id for own in report.elements} if is_stored else set()
                    is_full = len(report.measurements) == POINTS_PER_REPORT
                    await self._clock.sleep(_LONGEST_PATIENCE_S if self._receipt.error else 0 if is_full else _GATHER_S)
                elif await race(news.wait(), self._clock.sleep(_ASK_S)) == 1:
                    bookmark = await self._deliver(connection, Report())
                    described = set()

    async def _deliver(self, connection: Connection, report: Report) -> str:
        """Returns the network's bookmark. While there is no answer it only asks, so as not to fill a slow link."""
        patience_s = _FIRST_PATIENCE_S
        self._has_receipt.clear()
        while True:
            await connection.publish(site_topic(self.name, "report"), report.payload)
            if await race(self._answer_to(report), self._clock.sleep(patience_s)) == 0:
                return self._receipt.bookmark
            report = Report()
            patience_s = min(1.5 * patience_s, _LONGEST_PATIENCE_S)
            self._is_caught_up = False

    async def _answer_to(self, report: Report) -> None:
        """A receipt for the place where the report begins is a late one, for the report before."""
        await self._has_receipt.wait()
        while report.bookmark and self._receipt.bookmark == report.after and not self._receipt.error:
            self._has_receipt.clear()
            await self._has_receipt.wait()

    async def _follow_estimates(self, connection: Connection) -> None:
        """Only of its own objects, since a whole network's would swamp a site's link."""
        followed: set[str] = set()
        with self._site.bus.subscribe("task") as news:
            while True:
                news.take()
                in_hand = await self._store.read(_objects_in_hand)
                wanted = {object_topic(own, kind) for own in in_hand for kind in ("estimate", "signature")}
                await connection.unsubscribe(sorted(followed - wanted))
                await connection.subscribe(sorted(wanted - followed))
                followed = wanted
                await self._clock.sleep(_FOLLOW_S)
                await race(news.wait(), self._clock.sleep(_FOLLOWED_FOR_S))

    async def _watch(self) -> None:
        while True:
            is_lost = self._clock.now_tai_s() - self._answered_tai_s > _ALARM_S
            fault = (self.link.fault or "the API does not answer") if is_lost else self._receipt.error
            self._site.alarms.set("network", fault and f"measurements are waiting here for the network: {fault}")
            await self._clock.sleep(_STATUS_S)


def _objects_in_hand(session: Session) -> set[int]:
    is_recent = tasks.c.end > session.now_tai_s - _FOLLOWED_FOR_S
    recent = session.connection.scalars(select(tasks.c.norad_id).where(is_recent, tasks.c.norad_id.is_not(None)))
    return {*recent, *(own for task in tasks_in(session, UNFINISHED) for own in task.request.norad_ids)}


def _keep_estimate(session: Session, estimate: dict[str, Any]) -> None:
    """It claims none of the site's measurements, so a site that leaves the network makes its own again."""
    if estimate != estimate_of(session, norad_id := int(estimate["norad_id"])):
        Knowledge.of(estimate)  # one that the planner could not read is refused here
        set_estimate(session, norad_id, 0, {"note": None, **estimate})


def _keep_signature(session: Session, document: dict[str, Any]) -> None:
    """For the site's own planner. Like an estimate, it claims none of the site's measurements."""
    if document != signature_of(session, norad_id := int(document["norad_id"])):
        parse_signature(document, "the signature")
        set_signature(session, norad_id, document, Progress(), Contribution())
