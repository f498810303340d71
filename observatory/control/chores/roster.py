"""Which chore is due, and what happens when one fails."""

import logging
from collections.abc import Sequence
from typing import Any

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from observatory.control.alarms import Alarms
from observatory.store.store import Store
from skymodel.errors import RavenwatchError

_RETRY_S = 1800.0


class ChoreFailed(RavenwatchError):
    """The sky did not allow it, as under cloud."""


class Chore:
    """It may be cut off at any point, by the weather or by a task."""

    name: str
    needs_sky = True
    needs_s = 0.0

    def is_due(self) -> bool:
        raise NotImplementedError

    async def run(self) -> dict[str, Any]:
        """What there is to tell of it."""
        raise NotImplementedError

    async def tidy(self) -> None:
        """Undo whatever a run that was cut off has left in a task's way."""


class Roster:
    def __init__(self, clock: Clock, store: Store, alarms: Alarms, chores: Sequence[Chore]) -> None:
        """The first of `chores` that is due goes first."""
        self._clock = clock
        self._store = store
        self._alarms = alarms
        self.chores = list(chores)
        self._not_before_tai_s: dict[str, float] = {}

    def is_due(self, chore: Chore) -> bool:
        return self._clock.now_tai_s() >= self._not_before_tai_s.get(chore.name, 0.0) and chore.is_due()

    def due(self, is_open: bool) -> Chore | None:
        return next((chore for chore in self.chores if chore.needs_sky == is_open and self.is_due(chore)), None)

    async def do(self, chore: Chore) -> None:
        """A failure costs the chore, not the night."""
        log = logging.getLogger(__name__)
        try:
            await self.tidy()
            report = {"chore": chore.name, "done": True, **await chore.run()}
            self._alarms.set(chore.name, None)
            log.info("Done: %s", chore.name)
        except (ChoreFailed, DeviceError) as error:
            self._not_before_tai_s[chore.name] = self._clock.now_tai_s() + _RETRY_S
            report = {"chore": chore.name, "done": False, "reason": str(error)}
            if isinstance(error, DeviceError):
                self._alarms.set(chore.name, f"{chore.name} failed: {error}")
            else:
                log.warning("Put off: %s, as %s", chore.name, error)
        await self._store.write(lambda session: session.announce("calibration", report))

    async def tidy(self) -> None:
        for chore in self.chores:
            try:
                await chore.tidy()
            except DeviceError as error:
                self._alarms.set(chore.name, f"{chore.name} was left unfinished: {error}")
