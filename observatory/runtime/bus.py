"""The event bus within one process.

An event is published only after it has been committed to the store, so a subscriber that loses one can read it there.
"""

import asyncio
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

# Bounds the memory that a stalled subscriber can hold.
_MAX_QUEUED_EVENTS = 1000


@dataclass(frozen=True)
class Event:
    """One entry of the store's event log.

    Attributes:
        id: Its number in the log, which rises with each event.
        tai_s: When it was announced.
        topic: Its kind, such as "frame" or "task".
        data: Its content, which can be written as JSON.
    """

    id: int
    tai_s: float
    topic: str
    data: dict[str, Any]


class Subscription:
    """One subscriber's queue. A slow subscriber loses the oldest events, and never holds up the publisher.

    Args:
        topics: The topics to queue. With none, all are queued.
    """

    def __init__(self, topics: tuple[str, ...]) -> None:
        self._topics = topics
        self._queue: deque[Event] = deque(maxlen=_MAX_QUEUED_EVENTS)
        self._is_not_empty = asyncio.Event()

    def offer(self, event: Event) -> None:
        """Queue the event if its topic is wanted."""
        if not self._topics or event.topic in self._topics:
            self._queue.append(event)
            self._is_not_empty.set()

    @property
    def has_news(self) -> bool:
        """Whether there is something to take."""
        return self._is_not_empty.is_set()

    async def wait(self) -> None:
        """Return once there is something to take."""
        await self._is_not_empty.wait()

    def take(self) -> list[Event]:
        """Empty the queue, and return its events, oldest first."""
        events = list(self._queue)
        self._queue.clear()
        self._is_not_empty.clear()
        return events


class Bus:
    """Publishes events to subscribers. It must be used from the event loop's thread alone."""

    def __init__(self) -> None:
        self._subscriptions: list[Subscription] = []

    def publish(self, event: Event) -> None:
        """Offer the event to every subscription, without waiting."""
        for subscription in self._subscriptions:
            subscription.offer(event)

    @contextmanager
    def subscribe(self, *topics: str) -> Iterator[Subscription]:
        """Subscribe to these topics, or with none named to all, for the length of the block."""
        subscription = Subscription(topics)
        self._subscriptions.append(subscription)
        try:
            yield subscription
        finally:
            self._subscriptions.remove(subscription)
