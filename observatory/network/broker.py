"""What the roles ask of a message broker, and the link that keeps one connected.

A message may be lost or come twice, whatever the broker promises; so each role says again what was not answered.
"""

import logging
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, NamedTuple, Protocol

from drivers.clock.protocol import Clock
from skymodel.errors import RavenwatchError

_FIRST_RETRY_S = 0.5
_LONGEST_RETRY_S = 10.0
_log = logging.getLogger(__name__)


class LinkDown(RavenwatchError):
    """The broker cannot be reached, or refuses."""


class Message(NamedTuple):
    topic: str
    payload: bytes


class Connection(Protocol):
    """Each call raises `LinkDown` once the connection is lost."""

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None: ...

    async def subscribe(self, filters: Sequence[str]) -> None: ...

    async def unsubscribe(self, filters: Sequence[str]) -> None: ...

    async def receive(self) -> Message: ...


class Broker(Protocol):
    """Its `clock` times retries and silences. A real broker's is real, however fast a simulated night runs."""

    clock: Clock

    def connect(self, client_id: str, is_durable: bool = False) -> AbstractAsyncContextManager[Connection]:
        """What comes for a durable client while it is away is kept for it."""


class Link:
    def __init__(self, broker: Broker, client_id: str, is_durable: bool = False) -> None:
        self._broker = broker
        self._client_id = client_id
        self._is_durable = is_durable
        self.clock = broker.clock
        self.fault: str | None = "not connected yet"
        self._changed_tai_s = self.clock.now_tai_s()

    @property
    def steady_s(self) -> float:
        """For how long it has been up, or down."""
        return self.clock.now_tai_s() - self._changed_tai_s

    async def run(self, converse: Callable[[Connection], Coroutine[Any, Any, None]]) -> None:
        """`converse` starts afresh on each connection, since a broker that restarts forgets its subscriptions."""
        pause_s = _FIRST_RETRY_S
        while True:
            try:
                async with self._broker.connect(self._client_id, self._is_durable) as connection:
                    self._note(None)
                    await converse(connection)
            except LinkDown as error:
                has_lasted = self.fault is None and self.steady_s > _LONGEST_RETRY_S
                pause_s = _FIRST_RETRY_S if has_lasted else min(1.5 * pause_s, _LONGEST_RETRY_S)
                self._note(str(error))
            await self.clock.sleep(pause_s)

    def _note(self, fault: str | None) -> None:
        if fault != self.fault:
            _log.info("Broker (as %s): %s", self._client_id, fault or "connected")
        if (fault is None) != (self.fault is None):
            self._changed_tai_s = self.clock.now_tai_s()
        self.fault = fault
