"""A broker inside the process, so that a whole network can run on one virtual clock."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from aiomqtt import Topic

from drivers.clock.protocol import Clock
from observatory.network.broker import Connection, LinkDown, Message

# As many as the MQTT client queues. Beyond this, a client's oldest messages are lost.
_QUEUED_MESSAGES = 10_000


class MemoryBroker:
    """A `Broker` that delivers at once, and is timed by the given `clock`.

    Attributes:
        retained: The last retained payload on each topic.
    """

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.retained: dict[str, bytes] = {}
        self._clients: dict[str, _MemoryConnection] = {}

    @asynccontextmanager
    async def connect(self, client_id: str, is_durable: bool = False) -> AsyncIterator[Connection]:
        """As in MQTT, a second connection as `client_id` ends the first, and takes its queue if it `is_durable`."""
        connection = _MemoryConnection(self)
        earlier = self._clients.get(client_id)
        if earlier:
            earlier.close()
        if earlier and is_durable:
            connection.filters = earlier.filters
            connection.inbox = earlier.inbox
        self._clients[client_id] = connection
        try:
            yield connection
        finally:
            connection.close()
            if not is_durable and self._clients.get(client_id) is connection:
                del self._clients[client_id]

    def restart(self) -> None:
        """Drop every connection and forget everything, as a broker does that keeps nothing on disk."""
        while self._clients:
            _, connection = self._clients.popitem()
            connection.close()
        self.retained.clear()

    def deliver(self, message: Message) -> None:
        """Queue `message` for every client that subscribes to its topic."""
        for client in self._clients.values():
            client.offer(message, client.filters)


class _MemoryConnection:
    def __init__(self, broker: MemoryBroker) -> None:
        self._broker = broker
        self._is_open = True
        self._wake = asyncio.Event()
        self.filters: set[str] = set()
        self.inbox: deque[Message] = deque(maxlen=_QUEUED_MESSAGES)

    def offer(self, message: Message, filters: set[str]) -> None:
        """Queue `message` if its topic matches one of these `filters`."""
        wildcards = (topic_filter for topic_filter in filters if "+" in topic_filter or "#" in topic_filter)
        if message.topic in filters or any(Topic(message.topic).matches(topic_filter) for topic_filter in wildcards):
            self.inbox.append(message)
            self._wake.set()

    def close(self) -> None:
        self._is_open = False
        self._wake.set()

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        self._check_open()
        if retain:
            self._broker.retained[topic] = payload
        self._broker.deliver(Message(topic, payload))

    async def subscribe(self, filters: Sequence[str]) -> None:
        self._check_open()
        if not filters:
            return
        new = set(filters)
        self.filters |= new
        for topic, payload in self._broker.retained.items():
            self.offer(Message(topic, payload), new)

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        self._check_open()
        self.filters -= set(filters)

    async def receive(self) -> Message:
        while self._is_open and not self.inbox:
            self._wake.clear()
            await self._wake.wait()
        self._check_open()
        return self.inbox.popleft()

    def _check_open(self) -> None:
        if not self._is_open:
            raise LinkDown("the connection was lost")
