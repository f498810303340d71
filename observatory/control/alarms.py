"""Alarms: faults that need a person. Each stands until its cause is gone.

An alarm is announced once when it is raised and once when it is over: in the log, as an `alarm` event in the store, and
to the webhook. Whoever raises one never waits for that.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import httpx

from drivers.clock.protocol import Clock
from observatory.runtime.race import all_of
from observatory.store.backends import DiskError
from observatory.store.store import Store
from skymodel.time.utc import format_utc

# Delivery is retried with an exponential back-off, which is capped so that an alarm soon follows a recovery.
_MIN_BACKOFF_S = 5.0
_MAX_BACKOFF_S = 120.0
# This also bounds how long a dead webhook delays the end of the process.
_WEBHOOK_TIMEOUT_S = 10.0
# Beyond this many undelivered notices the oldest are dropped, so that a long outage cannot fill the memory.
_MAX_QUEUED_NOTICES = 200
_log = logging.getLogger(__name__)

# An alarm's `name`, its `message`, the UTC time `since` which it has stood, and whether it is still `standing`.
_Notice = dict[str, Any]


class _Outbox:
    """A queue of notices for one destination, which are delivered in order and retried until they arrive.

    Args:
        clock: Times the retries.
        deliver: Makes one attempt, and returns whether it succeeded.
    """

    def __init__(self, clock: Clock, deliver: Callable[[_Notice], Awaitable[bool]]) -> None:
        self._clock = clock
        self._deliver = deliver
        self._notices: deque[_Notice] = deque(maxlen=_MAX_QUEUED_NOTICES)
        self._has_notices = asyncio.Event()

    def put(self, notice: _Notice) -> None:
        self._notices.append(notice)
        self._has_notices.set()

    async def run(self) -> None:
        backoff_s = _MIN_BACKOFF_S
        while True:
            await self._has_notices.wait()
            if await self.flush():
                backoff_s = _MIN_BACKOFF_S
            else:
                await self._clock.sleep(backoff_s)
                backoff_s = min(2 * backoff_s, _MAX_BACKOFF_S)

    async def flush(self) -> bool:
        """Deliver notices until one fails, and return whether the queue was emptied."""
        while self._notices:
            notice = self._notices[0]
            if not await self._deliver(notice):
                return False
            # A full queue may have dropped it meanwhile.
            if self._notices[0] is notice:
                self._notices.popleft()
        self._has_notices.clear()
        return True


class Alarms:
    """The standing alarms, and their delivery.

    Args:
        clock: Stamps the alarms.
        store: Where they are recorded, or None when the data folder could not be opened.
        webhook: The URL to post them to, or an empty string.

    Attributes:
        standing: The notice of each alarm that is in force, by name.
    """

    def __init__(self, clock: Clock, store: Store | None, webhook: str) -> None:
        self._clock = clock
        self._store = store
        self._webhook = webhook
        self.standing: dict[str, _Notice] = {}
        # The queues are separate, so that a full disk is still reported and a dead webhook still recorded.
        self._outboxes = [_Outbox(clock, self._record)]
        if webhook:
            self._outboxes.append(_Outbox(clock, self._post))
        self._is_webhook_failing = False

    def set(self, name: str, message: str | None) -> None:
        """Raise the alarm of this name, or clear it if `message` is None. One that stands already is only reworded."""
        if message is None:
            cleared = self.standing.pop(name, None)
            if cleared:
                _log.warning("Alarm over: %s", cleared["message"])
                self._send({**cleared, "standing": False})
        elif name in self.standing:
            # This is a new dictionary, as the old one may still be queued.
            self.standing[name] = {**self.standing[name], "message": message}
        else:
            since = format_utc(self._clock.now_tai_s())
            self.standing[name] = {"name": name, "message": message, "since": since, "standing": True}
            _log.error("ALARM: %s", message)
            self._send(self.standing[name])

    async def run(self) -> None:
        """Deliver notices until cancelled."""
        await all_of(*(outbox.run() for outbox in self._outboxes))

    async def flush(self) -> None:
        """Make one last attempt at what is undelivered. Call it only when `run` is not running."""
        for outbox in self._outboxes:
            await outbox.flush()

    def _send(self, notice: _Notice) -> None:
        for outbox in self._outboxes:
            outbox.put(notice)

    async def _record(self, notice: _Notice) -> bool:
        with suppress(DiskError):
            if self._store:
                await self._store.write(lambda session: session.announce("alarm", notice))
            return True
        return False

    async def _post(self, notice: _Notice) -> bool:
        fault = await self._clock.offload(lambda: post_alarm(self._webhook, notice))
        if fault and not self._is_webhook_failing:
            _log.error("The webhook %s; it will be tried again", fault)
        self._is_webhook_failing = fault is not None
        return fault is None


def post_alarm(webhook: str, notice: _Notice) -> str | None:
    """Post a notice as JSON, with a `text` field added for people to read. This blocks.

    Args:
        webhook: The URL.
        notice: The alarm's `name`, `message`, `since` and `standing`.

    Returns:
        None on success, or else what went wrong, worded to follow "the webhook". It never repeats the URL, which often
        holds a secret.
    """
    heading = "alarm" if notice["standing"] else "alarm over"
    text = f"Ravenwatch {heading}: {notice['message']}"
    try:
        response = httpx.post(webhook, json={**notice, "text": text}, timeout=_WEBHOOK_TIMEOUT_S)
    except httpx.HTTPError as error:
        return f"cannot be reached ({type(error).__name__})"
    return None if response.is_success else f"answers HTTP {response.status_code}"
