"""What the roles ask of a message broker, and the link that keeps one connected.

A message may be lost or come twice, whatever the broker promises; so each role says again what was not answered.
"""

import logging
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, NamedTuple, Protocol

from drivers.clock.protocol import Clock
from skymodel.errors import RavenwatchError

# Exponential backoff: a blip is mended at once, and a broker that stays down is not hammered.
_FIRST_RETRY_S = 0.5
_MAX_RETRY_S = 10.0
_BACKOFF = 1.5
_log = logging.getLogger(__name__)


class LinkDown(RavenwatchError):
    """The broker cannot be reached, or refuses."""


class Message(NamedTuple):
    """One message as the broker delivers it: its topic, and its undecoded payload."""

    topic: str
    payload: bytes


class Connection(Protocol):
    """One session with a broker. Each call raises `LinkDown` once the connection is lost."""

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Send `payload` on `topic`. With `retain`, the broker keeps it for later subscribers."""

    async def subscribe(self, filters: Sequence[str]) -> None:
        """Start receiving the topics that match these `filters`, which may hold MQTT's wildcards."""

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        """Stop receiving by these `filters`."""

    async def receive(self) -> Message:
        """Wait for the next message."""


class Broker(Protocol):
    """A way to connect to a message broker.

    Attributes:
        clock: Times retries and silences. A real broker's is real, however fast a simulated night runs.
    """

    clock: Clock

    def connect(self, client_id: str, is_durable: bool = False) -> AbstractAsyncContextManager[Connection]:
        """Connect as `client_id`. If the client `is_durable`, what comes for it while it is away is kept for it."""


class Link:
    """Keeps one client connected to a `broker`. `client_id` and `is_durable` are as for `Broker.connect`.

    Attributes:
        clock: The broker's.
        fault: Why it is down, or None while it is up.
    """

    def __init__(self, broker: Broker, client_id: str, is_durable: bool = False) -> None:
        self._broker = broker
        self._client_id = client_id
        self._is_durable = is_durable
        self.clock = broker.clock
        self.fault: str | None = "not connected yet"
        self._changed_tai_s = self.clock.now_tai_s()

    @property
    def unchanged_s(self) -> float:
        """How long it has been up, or down."""
        return self.clock.now_tai_s() - self._changed_tai_s

    async def run(self, converse: Callable[[Connection], Coroutine[Any, Any, None]]) -> None:
        """Connect, and connect again after each loss, until cancelled.

        Args:
            converse: Uses one connection until it is lost. It starts afresh on each, since a broker that restarts
                forgets its subscriptions.
        """
        pause_s = _FIRST_RETRY_S
        while True:
            try:
                async with self._broker.connect(self._client_id, self._is_durable) as connection:
                    self._set_fault(None)
                    await converse(connection)
            except LinkDown as error:
                has_lasted = self.fault is None and self.unchanged_s > _MAX_RETRY_S
                pause_s = _FIRST_RETRY_S if has_lasted else min(_BACKOFF * pause_s, _MAX_RETRY_S)
                self._set_fault(str(error))
            await self.clock.sleep(pause_s)

    def _set_fault(self, fault: str | None) -> None:
        if fault != self.fault:
            _log.info("Broker (as %s): %s", self._client_id, fault or "connected")
        if (fault is None) != (self.fault is None):
            self._changed_tai_s = self.clock.now_tai_s()
        self.fault = fault
