"""A broker inside the process, so that a whole network can run on one virtual clock."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from aiomqtt import Topic

from drivers.clock.protocol import Clock
from observatory.network.broker import Connection, LinkDown, Message

_QUEUED_MESSAGES = 10_000


class MemoryBroker:
    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.retained: dict[str, bytes] = {}
        self._clients: dict[str, _MemoryConnection] = {}

    @asynccontextmanager
    async def connect(self, client_id: str, is_durable: bool = False) -> AsyncIterator[Connection]:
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
        """As a broker does that keeps nothing on disk."""
        while self._clients:
            self._clients.popitem()[1].close()
        self.retained.clear()

    def deliver(self, message: Message) -> None:
        for client in self._clients.values():
            client.offer(message, client.filters)


class _MemoryConnection:
    def __init__(self, broker: MemoryBroker) -> None:
        self._broker = broker
        self._is_open = True
        self._has_news = asyncio.Event()
        self.filters: set[str] = set()
        self.inbox: deque[Message] = deque(maxlen=_QUEUED_MESSAGES)

    def offer(self, message: Message, filters: set[str]) -> None:
        wild = (own for own in filters if "+" in own or "#" in own)
        if message.topic in filters or any(Topic(message.topic).matches(own) for own in wild):
            self.inbox.append(message)
            self._has_news.set()

    def close(self) -> None:
        self._is_open = False
        self._has_news.set()

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        self._check()
        if retain:
            self._broker.retained[topic] = payload
        self._broker.deliver(Message(topic, payload))

    async def subscribe(self, filters: Sequence[str]) -> None:
        self._check()
        self.filters |= (new := set(filters))
        for topic, payload in self._broker.retained.items() if new else ():
            self.offer(Message(topic, payload), new)

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        self._check()
        self.filters -= set(filters)

    async def receive(self) -> Message:
        while self._is_open and not self.inbox:
            self._has_news.clear()
            await self._has_news.wait()
        self._check()
        return self.inbox.popleft()

    def _check(self) -> None:
        if not self._is_open:
            raise LinkDown("the connection was lost")
