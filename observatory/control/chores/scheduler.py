"""What a chore is, which one is due, and what happens when one fails."""

import logging
from collections.abc import Sequence
from typing import Any

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from observatory.control.alarms import Alarms
from observatory.store.store import Store
from skymodel.errors import RavenwatchError

# A chore that has failed waits this long, so that one that cannot succeed does not take the night from the tasks.
_RETRY_S = 1800.0
_log = logging.getLogger(__name__)


class ChoreFailed(RavenwatchError):
    """The sky did not allow the chore, as under cloud. Unlike a `DeviceError`, this raises no alarm."""


class Chore:
    """The base of all chores. A run may be cancelled at any await, by the weather or by a task.

    Attributes:
        name: Its name in the `calibration` event and in alarms.
        needs_sky: Whether it runs with the roof open. Otherwise it runs only with the roof closed.
        min_duration_s: With the roof open, it is begun only if no time-critical task starts within this time.
    """

    name: str
    needs_sky = True
    min_duration_s = 0.0

    def is_due(self) -> bool:
        """Whether it is needed, and the conditions allow it now. This is asked often, and must not block."""
        raise NotImplementedError

    async def run(self) -> dict[str, Any]:
        """Do the chore, and return the fields that it adds to its `calibration` event.

        Raises:
            ChoreFailed: The sky did not allow it.
            DeviceError: A device failed.
        """
        raise NotImplementedError

    async def recover(self) -> None:
        """Undo whatever an unfinished run has left in a task's way. It is called before every task and chore."""


class ChoreScheduler:
    """Picks the chore that is due, runs it, and reports the outcome.

    Args:
        clock: Times the retries.
        store: Where each outcome is announced.
        alarms: Where a device's failure is raised, under the chore's name.
        chores: The chores in order of precedence.
    """

    def __init__(self, clock: Clock, store: Store, alarms: Alarms, chores: Sequence[Chore]) -> None:
        self._clock = clock
        self._store = store
        self._alarms = alarms
        self.chores = list(chores)
        self._not_before_tai_s: dict[str, float] = {}

    def is_due(self, chore: Chore) -> bool:
        """Whether the chore is due, and is not waiting after a failure."""
        return self._clock.now_tai_s() >= self._not_before_tai_s.get(chore.name, 0.0) and chore.is_due()

    def next_due(self, is_open: bool) -> Chore | None:
        """The first chore that is due among those for an open roof, if `is_open`, or else for a closed one."""
        return next((chore for chore in self.chores if chore.needs_sky == is_open and self.is_due(chore)), None)

    async def run(self, chore: Chore) -> None:
        """Run a chore and announce how it went. A failure puts off the chore, and does not interrupt the night."""
        try:
            await self.recover()
            details = await chore.run()
            report = {"chore": chore.name, "done": True, **details}
            self._alarms.set(chore.name, None)
            _log.info("Done: %s", chore.name)
        except (ChoreFailed, DeviceError) as error:
            self._not_before_tai_s[chore.name] = self._clock.now_tai_s() + _RETRY_S
            report = {"chore": chore.name, "done": False, "reason": str(error)}
            if isinstance(error, DeviceError):
                self._alarms.set(chore.name, f"{chore.name} failed: {error}")
            else:
                _log.warning("Put off: %s, as %s", chore.name, error)
        await self._store.write(lambda session: session.announce("calibration", report))

    async def recover(self) -> None:
        """Have every chore undo its unfinished work. One that cannot only raises an alarm."""
        for chore in self.chores:
            try:
                await chore.recover()
            except DeviceError as error:
                self._alarms.set(chore.name, f"{chore.name} was left unfinished: {error}")
