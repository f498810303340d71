"""A proxy that puts a time limit on every call to a device, so that no driver needs to do so itself.

Some servers answer nothing while they carry out a slow command. A driver that knows of this has a property
`held_up_tai_s`, the last time at which its server was so held up, and a call's time is counted from then.
"""

import asyncio
import inspect
import math
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar, cast

from drivers.clock.protocol import Clock
from drivers.errors import DeviceTimeout
from drivers.protocols import Device

_Device = TypeVar("_Device", bound=Device)
_Result = TypeVar("_Result")
TimeLimit = Callable[[str, tuple[Any, ...]], float]

# These are the slow commands themselves, so that their limits must not be put off by them.
_MOTIONS = ("slew", "park", "unpark", "open", "close", "face", "move", "select", "expose")


def timed(device: _Device, name: str, clock: Clock, time_limit_s: TimeLimit) -> _Device:
    """Wrap a device so that a call that overruns its limit is cancelled and raises `DeviceTimeout`.

    Args:
        device: Any device. Its attributes other than methods are passed through.
        name: What to call it in the error.
        clock: The clock in whose time the limits run.
        time_limit_s: Gives the limit of one call from the method's name and its positional arguments.
    """
    return cast(_Device, _TimedDevice(device, name, clock, time_limit_s))


def last_hold_up_tai_s(device: Device) -> float:
    """Return the last time at which a slow command held up the `device`'s server, or minus infinity if none has."""
    return getattr(device, "held_up_tai_s", -math.inf)


async def within(
    clock: Clock, limit_s: float, work: Coroutine[Any, Any, _Result], held_up_tai_s: Callable[[], float]
) -> _Result:
    """Return the result of `work`, or cancel it and raise `TimeoutError` if it overruns.

    Args:
        clock: The clock in whose time the limit runs.
        limit_s: The time allowed, from now or from the end of the last hold-up, whichever is later.
        work: What is waited for.
        held_up_tai_s: Gives the last time at which the server was held up, which is the present while it is.
    """
    working = asyncio.create_task(work)
    try:
        left_s = limit_s
        while left_s > 0:
            with suppress(TimeoutError):
                async with clock.timeout(left_s):
                    await asyncio.wait([working])
            if working.done():
                return working.result()
            left_s = held_up_tai_s() + limit_s - clock.now_tai_s()
        raise TimeoutError
    finally:
        working.cancel()
        await asyncio.gather(working, return_exceptions=True)


class _TimedDevice:
    def __init__(self, device: Device, name: str, clock: Clock, time_limit_s: TimeLimit) -> None:
        self._device = device
        self._name = name
        self._clock = clock
        self._time_limit_s = time_limit_s
        self._can_be_held_up = hasattr(device, "held_up_tai_s")

    def __getattr__(self, method: str) -> Any:
        attribute = getattr(self._device, method)
        if not inspect.isroutine(attribute):
            return attribute

        async def call(*arguments: Any, **options: Any) -> Any:
            limit_s = self._time_limit_s(method, arguments)
            try:
                if self._can_be_held_up and method not in _MOTIONS:
                    work = attribute(*arguments, **options)
                    return await within(self._clock, limit_s, work, lambda: last_hold_up_tai_s(self._device))
                async with self._clock.timeout(limit_s):
                    return await attribute(*arguments, **options)
            except TimeoutError:
                raise DeviceTimeout(f"the {self._name} did not finish `{method}` within {limit_s:.0f} s") from None

        return call
