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

from drivers.alpaca.motions import ServerMotions
from drivers.clock.protocol import Clock
from drivers.errors import DeviceError, DeviceTimeout, DeviceUnreachable
from drivers.timed import within
from drivers.web import MAX_ANSWER_BYTES, fetch, new_client

_Value = TypeVar("_Value", bool, int, float, str, list[Any])

# ASCOM's error numbers.
NOT_IMPLEMENTED = 0x400
INVALID_VALUE = 0x401
VALUE_NOT_SET = 0x402
_NOT_CONNECTED = 0x407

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
        timeout_s: How long to wait for one answer, not counting the time of any motion that holds up the server.
        motions: The record that all the links to this server share. It is kept as an attribute.

    Attributes:
        name: How error messages refer to the device.
    """

    def __init__(
        self,
        clock: Clock,
        address: str,
        device_type: str,
        number: int,
        timeout_s: float,
        motions: ServerMotions | None = None,
    ) -> None:
        self.clock = clock
        self.motions = motions or ServerMotions(clock)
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
        await self.motions.abandon()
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

    async def move(self, member: str, **parameters: object) -> None:
        """Call a `member` that starts a motion, as `put` does. The server may answer at once, or only on arrival."""

        async def command() -> None:
            response = await self.request("PUT", member, parameters, is_timed=False)
            self.parse_answer(member, response.content)

        await self.motions.run((self._url, member, *parameters.items()), f"{self.name}: {member}", command)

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
        is_timed: bool = True,
    ) -> httpx.Response:
        """Make one request, and check its HTTP status but not its body.

        Args:
            method: "GET" or "PUT".
            member: The property or method.
            parameters: Its arguments, which go in the query of a GET and in the form of a PUT.
            accept: The media types that the answer may have.
            max_bytes: The largest answer to take.
            is_timed: Whether the link's timeout applies. If not, the caller must see to a limit.
        """
        fields = {name: _format_parameter(value) for name, value in parameters.items()}
        fields["ClientID"] = str(_CLIENT_ID)
        fields["ClientTransactionID"] = str(next(self._transactions) % 2**31)
        payload = {"params": fields} if method == "GET" else {"data": fields}
        url = f"{self._url}/{member}"
        response = await self._send(method, url, is_timed, max_bytes=max_bytes, headers={"Accept": accept}, **payload)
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

    async def _send(self, method: str, url: str, is_timed: bool, **request: Any) -> httpx.Response:
        self._client = self._client or new_client()
        fetching = fetch(self._client, self.name, method, url, **request)
        if not is_timed:
            return await fetching
        asked_tai_s = self.clock.now_tai_s()
        try:
            return await within(self.clock, self._timeout_s, fetching, lambda: self.motions.held_up_tai_s(asked_tai_s))
        except TimeoutError:
            raise DeviceTimeout(f"{self.name} does not answer within {self._timeout_s:g} s") from None

    async def configured_devices(self) -> list[tuple[str, int, str]]:
        """Return the type in lower case, the number and the name of each device that the management API lists."""
        url = f"http://{self._address}/management/v1/configureddevices"
        response = await self._send("GET", url, is_timed=True)
        try:
            listed = self.parse_answer("configureddevices", response.content)["Value"]
            numbered = [device for device in listed if "DeviceNumber" in device]
            return [(own["DeviceType"].lower(), int(own["DeviceNumber"]), str(own["DeviceName"])) for own in numbered]
        except (KeyError, TypeError, ValueError, AttributeError):
            raise DeviceError(f"the Alpaca server at {self._address} does not list its devices") from None

    async def _device_number_hint(self) -> str:
        """Return the end of an error message, with the devices that the management API lists, where there is one."""
        with suppress(DeviceError):
            devices = await self.configured_devices()
            labels = [f"{number} ({name})" for kind, number, name in devices if kind == self._device_type]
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

    @property
    def held_up_tai_s(self) -> float:
        """As `drivers.timed` describes it."""
        return self._link.motions.held_up_tai_s()

    async def connect(self) -> None:
        await self._link.connect()

    async def release(self) -> None:
        await self._link.release()
