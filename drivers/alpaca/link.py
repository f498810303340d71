"""One device's Alpaca endpoint. Errors arrive with HTTP 200, as a number in the body.

The requests are made with httpx, because ASCOM's own client library blocks, and a call here must be cancellable.
"""

import asyncio
import itertools
import json
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

import httpx

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError, DeviceTimeout, DeviceUnreachable

_Value = TypeVar("_Value", bool, int, float, str, list[Any])

# ASCOM's error numbers.
NOT_IMPLEMENTED = 0x400
INVALID_VALUE = 0x401
VALUE_NOT_SET = 0x402
_NOT_CONNECTED = 0x407

MAX_ANSWER_BYTES = 4 * 2**20  # far more than any answer but an image; it guards against a server that never stops
_CLIENT_ID = 7283  # any number will do: it tells this client's requests apart in a server's log
_POLL_S = 0.1  # trades the delay in noticing the end of a motion against the load on the server


class AlpacaErrorResponse(DeviceError):
    """A server's answer that a request has failed.

    Args:
        number: ASCOM's error number, or the HTTP status. It is kept as an attribute.
        message: The text for the user.
    """

    def __init__(self, number: int, message: str) -> None:
        super().__init__(message)
        self.number = number


class AlpacaLink:
    """Reads and writes the members of one Alpaca device, which are named in lower case as in their URLs.

    Args:
        clock: The clock in whose time it polls.
        address: The server, as HOST:PORT.
        device_type: Alpaca's name for the kind of device, such as "telescope" or "dome".
        number: Which of the server's devices of that type, from 0.
        timeout_s: How long to wait for one answer.

    Attributes:
        name: How error messages refer to the device.
    """

    def __init__(self, clock: Clock, address: str, device_type: str, number: int, timeout_s: float) -> None:
        self.clock = clock
        self._address = address
        self._device_type = device_type
        self._timeout_s = timeout_s
        self.name = f"Alpaca {device_type} {number} at {address}"
        self._url = f"http://{address}/api/v1/{device_type}/{number}"
        self._transactions = itertools.count(1)
        self._client: httpx.AsyncClient | None = None

    async def connect(self) -> None:
        """Have the server connect to its hardware, unless it has already."""
        try:
            is_connected = await self.get("connected", bool)
        except AlpacaErrorResponse as error:
            raise DeviceError(f"{error}{await self._device_number_hint()}") from None
        if not is_connected:
            await self.put("connected", Connected=True)

    async def release(self) -> None:
        """Close the HTTP connections. The server stays connected to its hardware, for other clients."""
        client = self._client
        self._client = None
        if client:
            await client.aclose()

    async def get(self, member: str, kind: type[_Value], **parameters: object) -> _Value:
        """Read a property.

        Args:
            member: Its name.
            kind: The type that its value must have. An integer passes for a float, and a float must be finite.
            parameters: Any arguments that it takes, spelt as in the specification.
        """
        response = await self.request("GET", member, parameters)
        value = self.parse_answer(member, response.content).get("Value")
        if kind is float and type(value) is int:
            value = float(value)
        # A string such as "False" must never pass for true.
        if not isinstance(value, kind) or (isinstance(value, float) and not math.isfinite(value)):
            raise DeviceError(f"{self.name} gives {value!r:.40} for {member}, which is not a {kind.__name__}")
        return value

    async def get_optional(self, member: str, kind: type[_Value], **parameters: object) -> _Value | None:
        """Read a `member` of this `kind` as `get` does, but return None if it is not implemented or not yet set."""
        try:
            return await self.get(member, kind, **parameters)
        except AlpacaErrorResponse as error:
            if error.number in (NOT_IMPLEMENTED, VALUE_NOT_SET):
                return None
            raise

    async def put(self, member: str, **parameters: object) -> None:
        """Set the property or call the method `member`, with `parameters` spelt as in the specification."""
        response = await self.request("PUT", member, parameters)
        self.parse_answer(member, response.content)

    async def put_optional(self, member: str, **parameters: object) -> None:
        """Write to a `member` as `put` does, but carry on if the device does not implement it."""
        try:
            await self.put(member, **parameters)
        except AlpacaErrorResponse as error:
            if error.number != NOT_IMPLEMENTED:
                raise

    async def wait_until(self, is_done: Callable[[], Awaitable[bool]]) -> None:
        """Poll until `is_done` returns true, for as long as it takes."""
        while not await is_done():
            await self.clock.sleep(_POLL_S)

    async def wait_while(self, member: str) -> None:
        """Poll until the boolean property `member` is false, for as long as it takes."""
        while await self.get(member, bool):
            await self.clock.sleep(_POLL_S)

    async def request(
        self,
        method: str,
        member: str,
        parameters: dict[str, object],
        accept: str = "application/json",
        max_bytes: int = MAX_ANSWER_BYTES,
    ) -> httpx.Response:
        """Make one request, and check its HTTP status but not its body.

        Args:
            method: "GET" or "PUT".
            member: The property or method.
            parameters: Its arguments, which go in the query of a GET and in the form of a PUT.
            accept: The media types that the answer may have.
            max_bytes: The largest answer to take.
        """
        fields = {name: _format_parameter(value) for name, value in parameters.items()}
        fields["ClientID"] = str(_CLIENT_ID)
        fields["ClientTransactionID"] = str(next(self._transactions) % 2**31)
        payload = {"params": fields} if method == "GET" else {"data": fields}
        # A server may take long to pack an image; the exposure's own limit covers that.
        read_timeout_s = None if member == "imagearray" else self._timeout_s
        response = await self._send(
            method,
            f"{self._url}/{member}",
            max_bytes,
            headers={"Accept": accept},
            timeout=httpx.Timeout(self._timeout_s, read=read_timeout_s),
            **payload,
        )
        if response.status_code != 200:
            # Older servers answer 400 or 404 for a member that came after their time.
            number = NOT_IMPLEMENTED if response.status_code in (400, 404) else response.status_code
            message = f"{self.name}: {member}: HTTP {response.status_code} {response.text[:120]}"
            raise AlpacaErrorResponse(number, message)
        return response

    def parse_answer(self, member: str, content: bytes) -> dict[str, Any]:
        """Return the JSON object in the `content` of an answer about `member`, or raise the error that it reports."""
        try:
            body = json.loads(content)
            number = int(body.get("ErrorNumber") or 0)
        except (ValueError, TypeError, AttributeError, OverflowError, RecursionError):
            raise DeviceError(f"{self.name} does not answer in Alpaca's JSON; check the port") from None
        self.raise_for_error(member, number, str(body.get("ErrorMessage")))
        return dict(body)

    def raise_for_error(self, member: str, number: int, message: str) -> None:
        """Raise the exception for an ASCOM error `number` and `message` about `member`. Number 0 is success."""
        if number == _NOT_CONNECTED:
            raise DeviceUnreachable(f"{self.name} has lost its hardware ({message}); check its power and cable")
        if number:
            raise AlpacaErrorResponse(number, f"{self.name} refuses {member}: {message} ({number:#x})")

    async def _send(self, method: str, url: str, max_bytes: int, **request: Any) -> httpx.Response:
        # The address is plain HTTP on the owner's own network: no proxy applies, and no certificates need loading.
        self._client = self._client or httpx.AsyncClient(trust_env=False, verify=False)
        try:
            async with self._client.stream(method, url, **request) as response:
                return await self._read_bounded(response, max_bytes)
        except httpx.TimeoutException:
            raise DeviceTimeout(f"{self.name} does not answer within {self._timeout_s:g} s") from None
        except httpx.HTTPError as error:
            cause = str(error) or type(error).__name__
            raise DeviceUnreachable(f"{self.name} cannot be reached ({cause}); check that its server runs") from None

    async def _read_bounded(self, response: httpx.Response, max_bytes: int) -> httpx.Response:
        """Read a streamed answer whole. It is counted as it is unpacked, since a server may send it compressed."""
        too_large = f"{self.name} sends more than the limit of {max_bytes >> 20} MiB; check the port and its server"
        declared_bytes = response.headers.get("content-length", "")
        if declared_bytes.isdecimal() and int(declared_bytes) > max_bytes:
            raise DeviceError(too_large)

        parts = []
        size_bytes = 0
        async for part in response.aiter_bytes():
            parts.append(part)
            size_bytes += len(part)
            if size_bytes > max_bytes:
                raise DeviceError(too_large)
        headers = {"content-type": response.headers.get("content-type", "")}
        return httpx.Response(response.status_code, headers=headers, content=b"".join(parts))

    async def _device_number_hint(self) -> str:
        """Return the end of an error message, with the devices that the management API lists, where there is one."""
        with suppress(DeviceError, KeyError, TypeError):
            url = f"http://{self._address}/management/v1/configureddevices"
            response = await self._send("GET", url, MAX_ANSWER_BYTES, timeout=self._timeout_s)
            devices = self.parse_answer("configureddevices", response.content)["Value"]
            labels = [
                f"{device['DeviceNumber']} ({device['DeviceName']})"
                for device in devices
                if device["DeviceType"].lower() == self._device_type
            ]
            return f"; the server's {self._device_type} numbers are: {', '.join(labels) or 'none'}"
        return "; check the device number"


async def gather_all(*calls: Awaitable[Any]) -> list[Any]:
    """Run `calls` that belong to one instant concurrently, and return their results in order.

    Unlike `asyncio.gather`, it lets all of them end before it raises the first error.
    """
    results = await asyncio.gather(*calls, return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results


def _format_parameter(value: object) -> str:
    """Write a value as text, and a float in fixed point, since not every server reads an exponent."""
    return f"{value:.10f}".rstrip("0").rstrip(".") if isinstance(value, float) else str(value)


class AlpacaDevice:
    """The base of the Alpaca devices, each of which works through its own `link`."""

    def __init__(self, link: AlpacaLink) -> None:
        self._link = link
        self._clock = link.clock

    async def connect(self) -> None:
        await self._link.connect()

    async def release(self) -> None:
        await self._link.release()
