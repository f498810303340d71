"""A proxy that puts a time limit on every call to a device, so that no driver needs to do so itself."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from drivers.clock.protocol import Clock
from drivers.errors import DeviceTimeout
from drivers.protocols import Device

_Device = TypeVar("_Device", bound=Device)
TimeLimit = Callable[[str, tuple[Any, ...]], float]


def timed(device: _Device, name: str, clock: Clock, time_limit_s: TimeLimit) -> _Device:
    """Wrap a device so that a call that overruns its limit is cancelled and raises `DeviceTimeout`.

    Args:
        device: Any device. Its attributes other than methods are passed through.
        name: What to call it in the error.
        clock: The clock in whose time the limits run.
        time_limit_s: Gives the limit of one call from the method's name and its positional arguments.
    """
    return cast(_Device, _TimedDevice(device, name, clock, time_limit_s))


class _TimedDevice:
    def __init__(self, device: Device, name: str, clock: Clock, time_limit_s: TimeLimit) -> None:
        self._device = device
        self._name = name
        self._clock = clock
        self._time_limit_s = time_limit_s

    def __getattr__(self, method: str) -> Any:
        attribute = getattr(self._device, method)
        if not inspect.isroutine(attribute):
            return attribute

        async def call(*arguments: Any, **options: Any) -> Any:
            limit_s = self._time_limit_s(method, arguments)
            try:
                async with self._clock.timeout(limit_s):
                    return await attribute(*arguments, **options)
            except TimeoutError:
                raise DeviceTimeout(f"the {self._name} did not finish `{method}` within {limit_s:.0f} s") from None

        return call
