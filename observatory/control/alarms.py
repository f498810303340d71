"""Faults that need a person. Each stands until its cause is gone."""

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

_RETRY_S = 5.0
_LONGEST_RETRY_S = 120.0
_WEBHOOK_TIMEOUT_S = 10.0
_KEPT = 200
_log = logging.getLogger(__name__)
_Notice = dict[str, Any]


class _Outbox:
    """Delivers in order, and keeps trying. Nobody who raises an alarm waits for it."""

    def __init__(self, clock: Clock, deliver: Callable[[_Notice], Awaitable[bool]]) -> None:
        self._clock = clock
        self._deliver = deliver
        self._notices: deque[_Notice] = deque(maxlen=_KEPT)
        self._has_news = asyncio.Event()

    def put(self, notice: _Notice) -> None:
        self._notices.append(notice)
        self._has_news.set()

    async def run(self) -> None:
        pause_s = _RETRY_S
        while True:
            await self._has_news.wait()
            if await self.flush():
                pause_s = _RETRY_S
            else:
                await self._clock.sleep(pause_s)
                pause_s = min(2 * pause_s, _LONGEST_RETRY_S)

    async def flush(self) -> bool:
        while self._notices:
            if not await self._deliver(notice := self._notices[0]):
                return False
            if self._notices[0] is notice:
                self._notices.popleft()
        self._has_news.clear()
        return True


class Alarms:
    def __init__(self, clock: Clock, store: Store | None, webhook: str) -> None:
        """`webhook` may be empty, and there is no `store` when the data folder could not be opened."""
        self._clock = clock
        self._store = store
        self._webhook = webhook
        self.standing: dict[str, _Notice] = {}
        # Apart, so that a full disk is still reported, and a dead webhook still recorded.
        self._outboxes = [_Outbox(clock, self._record), *([_Outbox(clock, self._post)] if webhook else [])]
        self._webhook_fails = False

    def set(self, name: str, message: str | None) -> None:
        """Raise an alarm, or with None clear it. One that stands already is only reworded."""
        if message is None:
            if cleared := self.standing.pop(name, None):
                _log.warning("Alarm over: %s", cleared["message"])
                self._send({**cleared, "standing": False})
        elif name in self.standing:
            self.standing[name] = {**self.standing[name], "message": message}
        else:
            since = format_utc(self._clock.now_tai_s())
            self.standing[name] = {"name": name, "message": message, "since": since, "standing": True}
            _log.error("ALARM: %s", message)
            self._send(self.standing[name])

    async def run(self) -> None:
        await all_of(*(outbox.run() for outbox in self._outboxes))

    async def flush(self) -> None:
        """One last try, once `run` has ended."""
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
        if fault and not self._webhook_fails:
            _log.error("The webhook %s; it will be tried again", fault)
        self._webhook_fails = fault is not None
        return fault is None


def post_alarm(webhook: str, notice: _Notice) -> str | None:
    """What went wrong, if anything. It never repeats the address, which often holds a secret."""
    text = f"Ravenwatch {'alarm' if notice['standing'] else 'alarm over'}: {notice['message']}"
    try:
        response = httpx.post(webhook, json={**notice, "text": text}, timeout=_WEBHOOK_TIMEOUT_S)
    except httpx.HTTPError as error:
        return f"cannot be reached ({type(error).__name__})"
    return None if response.is_success else f"answers HTTP {response.status_code}"
