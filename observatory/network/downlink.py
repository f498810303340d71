"""The API's side of its links to the sites: it takes their reports and statuses, and sends their orders."""

import logging
import re
from contextlib import suppress
from functools import partial

from sqlalchemy.exc import StatementError

from observatory.config.network import NAME_PATTERN
from observatory.network.broker import Connection, Message
from observatory.network.dispatcher import Dispatcher
from observatory.network.messages import Receipt, Report, Status, site_topic
from observatory.network.outcomes import bookmark_of, take_report
from observatory.network.registry import Registry
from observatory.runtime.race import all_of
from observatory.store.backends import DiskError
from observatory.store.store import Store
from skymodel.errors import InputError

_log = logging.getLogger(__name__)


class Downlink:
    def __init__(self, store: Store, registry: Registry, dispatcher: Dispatcher) -> None:
        self._store = store
        self._registry = registry
        self._dispatcher = dispatcher
        self._sent: dict[str, str] = {}

    async def converse(self, connection: Connection) -> None:
        self._sent.clear()
        await connection.subscribe([site_topic("+", kind) for kind in ("status", "report")])
        self._dispatcher.changed.set()
        await all_of(self._listen(connection), self._send_orders(connection))

    async def _listen(self, connection: Connection) -> None:
        while True:
            message = await connection.receive()
            *_, name, kind = message.topic.split("/")
            try:
                if not re.fullmatch(NAME_PATTERN, name):
                    raise InputError("that cannot be a site's name")
                with suppress(DiskError):  # unanswered, it is sent again
                    await (self._take_status if kind == "status" else self._take_report)(connection, name, message)
            except InputError as error:
                _log.warning("A message on %r is ignored: %s", message.topic, error)

    async def _take_status(self, _: Connection, name: str, message: Message) -> None:
        status = Status.read(message.payload)
        orders = self._dispatcher.orders_for(name)
        if orders is None:
            self._dispatcher.is_outdated.set()
        elif orders.digest != status.orders:
            self._sent.pop(name, None)
            self._dispatcher.changed.set()
        await self._registry.hear(name, status)

    async def _take_report(self, connection: Connection, name: str, message: Message) -> None:
        try:
            taking = partial(take_report, site=name, report=(report := Report.read(message.payload)))
            bookmark, is_news = await (self._store.write if report.bookmark else self._store.read)(taking)
            receipt = Receipt(bookmark=bookmark)
            if is_news:
                self._dispatcher.is_outdated.set()
        except (InputError, ArithmeticError, ValueError, StatementError) as error:
            _log.warning("A report from %s is refused: %s", name, cause := str(error).partition("\n")[0])
            receipt = Receipt(bookmark=await self._store.read(partial(bookmark_of, site=name)), error=cause)
        await connection.publish(site_topic(name, "receipt"), receipt.payload)

    async def _send_orders(self, connection: Connection) -> None:
        while True:
            await self._dispatcher.changed.wait()
            self._dispatcher.changed.clear()
            for name in self._registry.profiles:
                if (orders := self._dispatcher.orders_for(name)) and self._sent.get(name) != orders.digest:
                    self._sent[name] = orders.digest
                    await connection.publish(site_topic(name, "orders"), orders.payload)
