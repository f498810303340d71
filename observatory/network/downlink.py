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
    """Passes the sites' statuses to the `registry` and their reports to the `store`, and sends them their orders.

    The orders come from the `dispatcher`.
    """

    def __init__(self, store: Store, registry: Registry, dispatcher: Dispatcher) -> None:
        self._store = store
        self._registry = registry
        self._dispatcher = dispatcher
        self._sent_digests: dict[str, str] = {}

    async def converse(self, connection: Connection) -> None:
        """Serve every site over one `connection`, until it is lost."""
        self._sent_digests.clear()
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
                    if kind == "status":
                        await self._take_status(name, message)
                    else:
                        await self._take_report(connection, name, message)
            except InputError as error:
                _log.warning("A message on %r is ignored: %s", message.topic, error)

    async def _take_status(self, name: str, message: Message) -> None:
        """Note a site's status, and have its orders sent again if it does not hold the latest."""
        status = Status.read(message.payload)
        orders = self._dispatcher.orders_for(name)
        if orders is None:
            self._dispatcher.is_outdated.set()
        elif orders.digest != status.orders:
            self._sent_digests.pop(name, None)
            self._dispatcher.changed.set()
        await self._registry.update(name, status)

    async def _take_report(self, connection: Connection, name: str, message: Message) -> None:
        """Store a site's report, and answer with a receipt whether or not it was accepted."""
        try:
            report = Report.read(message.payload)
            transact = self._store.write if report.bookmark else self._store.read
            bookmark, needs_auction = await transact(partial(take_report, site=name, report=report))
            receipt = Receipt(bookmark=bookmark)
            if needs_auction:
                self._dispatcher.is_outdated.set()
        except (InputError, ArithmeticError, ValueError, StatementError) as error:
            cause = str(error).partition("\n")[0]
            _log.warning("A report from %s is refused: %s", name, cause)
            receipt = Receipt(bookmark=await self._store.read(partial(bookmark_of, site=name)), error=cause)
        await connection.publish(site_topic(name, "receipt"), receipt.payload)

    async def _send_orders(self, connection: Connection) -> None:
        while True:
            await self._dispatcher.changed.wait()
            self._dispatcher.changed.clear()
            for name in self._registry.profiles:
                orders = self._dispatcher.orders_for(name)
                if orders and self._sent_digests.get(name) != orders.digest:
                    self._sent_digests[name] = orders.digest
                    await connection.publish(site_topic(name, "orders"), orders.payload)
