"""A time limit on every call to a device."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from drivers.clock.protocol import Clock
from drivers.errors import DeviceTimeout
from drivers.protocols import Device

_Device = TypeVar("_Device", bound=Device)
Allowance = Callable[[str, tuple[Any, ...]], float]


def timed(device: _Device, name: str, clock: Clock, allowance_s: Allowance) -> _Device:
    """The same device, but a call raises `DeviceTimeout` after `allowance_s(method, arguments)`."""
    return cast(_Device, _Timed(device, name, clock, allowance_s))


class _Timed:
    def __init__(self, device: Device, name: str, clock: Clock, allowance_s: Allowance) -> None:
        self._device = device
        self._name = name
        self._clock = clock
        self._allowance_s = allowance_s

    def __getattr__(self, method: str) -> Any:
        attribute = getattr(self._device, method)
        if not inspect.isroutine(attribute):
            return attribute

        async def call(*arguments: Any, **options: Any) -> Any:
            limit_s = self._allowance_s(method, arguments)
            try:
                async with self._clock.timeout(limit_s):
                    return await attribute(*arguments, **options)
            except TimeoutError:
                raise DeviceTimeout(f"the {self._name} did not finish `{method}` within {limit_s:.0f} s") from None

        return call
