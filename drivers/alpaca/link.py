"""One device's Alpaca endpoint. Errors arrive with HTTP 200, as a number in the body."""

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
NOT_IMPLEMENTED = 0x400
INVALID_VALUE = 0x401
VALUE_NOT_SET = 0x402
_NOT_CONNECTED = 0x407
MAX_ANSWER_BYTES = 4 * 2**20
_CLIENT_ID = 7283
_POLL_S = 0.1


class AlpacaRefusal(DeviceError):
    def __init__(self, number: int, message: str) -> None:
        super().__init__(message)
        self.number = number


class AlpacaLink:
    def __init__(self, clock: Clock, address: str, kind: str, number: int, timeout_s: float) -> None:
        self.clock = clock
        self._address = address
        self._kind = kind
        self._timeout_s = timeout_s
        self.name = f"Alpaca {kind} {number} at {address}"
        self._url = f"http://{address}/api/v1/{kind}/{number}"
        self._transactions = itertools.count(1)
        self._client: httpx.AsyncClient | None = None

    async def connect(self) -> None:
        try:
            is_connected = await self.get("connected", bool)
        except AlpacaRefusal as refusal:
            raise DeviceError(f"{refusal}{await self._on_offer()}") from None
        if not is_connected:
            await self.put("connected", Connected=True)

    async def release(self) -> None:
        client = self._client
        self._client = None
        if client:
            await client.aclose()

    async def get(self, member: str, kind: type[_Value], **parameters: object) -> _Value:
        value = self.checked(member, (await self.request("GET", member, parameters)).content).get("Value")
        if kind is float and type(value) is int:
            value = float(value)
        # A string such as "False" must never pass for true.
        if not isinstance(value, kind) or (isinstance(value, float) and not math.isfinite(value)):
            raise DeviceError(f"{self.name} gives {value!r:.40} for {member}, which is not a {kind.__name__}")
        return value

    async def optional(self, member: str, kind: type[_Value], **parameters: object) -> _Value | None:
        """None if the device does not have it."""
        try:
            return await self.get(member, kind, **parameters)
        except AlpacaRefusal as refusal:
            if refusal.number in (NOT_IMPLEMENTED, VALUE_NOT_SET):
                return None
            raise

    async def put(self, member: str, **parameters: object) -> None:
        self.checked(member, (await self.request("PUT", member, parameters)).content)

    async def offer(self, member: str, **parameters: object) -> None:
        """A command that a device may do without."""
        try:
            await self.put(member, **parameters)
        except AlpacaRefusal as refusal:
            if refusal.number != NOT_IMPLEMENTED:
                raise

    async def until(self, is_done: Callable[[], Awaitable[bool]]) -> None:
        while not await is_done():
            await self.clock.sleep(_POLL_S)

    async def while_true(self, member: str) -> None:
        while await self.get(member, bool):
            await self.clock.sleep(_POLL_S)

    async def request(
        self,
        method: str,
        member: str,
        parameters: dict[str, object],
        accept: str = "application/json",
        most_bytes: int = MAX_ANSWER_BYTES,
    ) -> httpx.Response:
        fields = {name: _text(value) for name, value in parameters.items()}
        fields |= {"ClientID": str(_CLIENT_ID), "ClientTransactionID": str(next(self._transactions) % 2**31)}
        response = await self._send(
            method,
            f"{self._url}/{member}",
            most_bytes,
            headers={"Accept": accept},
            # A server may take long to pack an image; the exposure's own limit covers that.
            timeout=httpx.Timeout(self._timeout_s, read=None if member == "imagearray" else self._timeout_s),
            **{"params" if method == "GET" else "data": fields},
        )
        if response.status_code != 200:
            # Older servers answer 400 or 404 for a member that came after their time.
            number = NOT_IMPLEMENTED if response.status_code in (400, 404) else response.status_code
            raise AlpacaRefusal(number, f"{self.name}: {member}: HTTP {response.status_code} {response.text[:120]}")
        return response

    def checked(self, member: str, content: bytes) -> dict[str, Any]:
        try:
            body = json.loads(content)
            number = int(body.get("ErrorNumber") or 0)
        except (ValueError, TypeError, AttributeError, OverflowError, RecursionError):
            raise DeviceError(f"{self.name} does not answer in Alpaca's JSON; check the port") from None
        self.raise_for(member, number, str(body.get("ErrorMessage")))
        return dict(body)

    def raise_for(self, member: str, number: int, message: str) -> None:
        if number == _NOT_CONNECTED:
            raise DeviceUnreachable(f"{self.name} has lost its hardware ({message}); check its power and cable")
        if number:
            raise AlpacaRefusal(number, f"{self.name} refuses {member}: {message} ({number:#x})")

    async def _send(self, method: str, url: str, most_bytes: int, **request: Any) -> httpx.Response:
        # The address is plain HTTP on the owner's own network: no proxy applies, and no certificates need loading.
        self._client = self._client or httpx.AsyncClient(trust_env=False, verify=False)
        try:
            async with self._client.stream(method, url, **request) as response:
                return await self._received(response, most_bytes)
        except httpx.TimeoutException:
            raise DeviceTimeout(f"{self.name} does not answer within {self._timeout_s:g} s") from None
        except httpx.HTTPError as error:
            cause = str(error) or type(error).__name__
            raise DeviceUnreachable(f"{self.name} cannot be reached ({cause}); check that its server runs") from None

    async def _received(self, response: httpx.Response, most_bytes: int) -> httpx.Response:
        """Counted as it is unpacked, since a server may send it compressed."""
        too_large = f"{self.name} sends more than the limit of {most_bytes >> 20} MiB; check the port and its server"
        if (declared := response.headers.get("content-length", "")).isdecimal() and int(declared) > most_bytes:
            raise DeviceError(too_large)
        parts = []
        size_bytes = 0
        async for part in response.aiter_bytes():
            parts.append(part)
            if (size_bytes := size_bytes + len(part)) > most_bytes:
                raise DeviceError(too_large)
        kind = {"content-type": response.headers.get("content-type", "")}
        return httpx.Response(response.status_code, headers=kind, content=b"".join(parts))

    async def _on_offer(self) -> str:
        """What the management API lists, where there is one."""
        with suppress(DeviceError, KeyError, TypeError):
            url = f"http://{self._address}/management/v1/configureddevices"
            response = await self._send("GET", url, MAX_ANSWER_BYTES, timeout=self._timeout_s)
            listed = self.checked("configureddevices", response.content)["Value"]
            own = [f"{d['DeviceNumber']} ({d['DeviceName']})" for d in listed if d["DeviceType"].lower() == self._kind]
            return f"; the server's {self._kind} numbers are: {', '.join(own) or 'none'}"
        return "; check the device number"


async def together(*calls: Awaitable[Any]) -> list[Any]:
    """At once, as they belong to one instant. All have ended before the first error is raised."""
    results = await asyncio.gather(*calls, return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results


def _text(value: object) -> str:
    """Not every server reads an exponent."""
    return f"{value:.10f}".rstrip("0").rstrip(".") if isinstance(value, float) else str(value)


class AlpacaDevice:
    def __init__(self, link: AlpacaLink) -> None:
        self._link = link
        self._clock = link.clock

    async def connect(self) -> None:
        await self._link.connect()

    async def release(self) -> None:
        await self._link.release()
