"""The in-process bus. It carries news of what is already in the store, so losing a message loses nothing."""

import asyncio
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

_QUEUE_LENGTH = 1000


@dataclass(frozen=True)
class Event:
    id: int
    tai_s: float
    topic: str
    data: dict[str, Any]


class Subscription:
    """A slow subscriber loses the oldest events instead of holding up the publisher."""

    def __init__(self, topics: tuple[str, ...]) -> None:
        self._topics = topics
        self._queue: deque[Event] = deque(maxlen=_QUEUE_LENGTH)
        self._has_news = asyncio.Event()

    def offer(self, event: Event) -> None:
        if not self._topics or event.topic in self._topics:
            self._queue.append(event)
            self._has_news.set()

    @property
    def has_news(self) -> bool:
        return self._has_news.is_set()

    async def wait(self) -> None:
        """Return once there is something to take."""
        await self._has_news.wait()

    def take(self) -> list[Event]:
        events = list(self._queue)
        self._queue.clear()
        self._has_news.clear()
        return events


class Bus:
    def __init__(self) -> None:
        self._subscriptions: list[Subscription] = []

    def publish(self, event: Event) -> None:
        for subscription in self._subscriptions:
            subscription.offer(event)

    @contextmanager
    def subscribe(self, *topics: str) -> Iterator[Subscription]:
        """To these topics, or with none named, to all."""
        subscription = Subscription(topics)
        self._subscriptions.append(subscription)
        try:
            yield subscription
        finally:
            self._subscriptions.remove(subscription)
