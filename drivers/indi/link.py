"""One device on an INDI server, over a connection of its own, so that no image delays a word about the roof."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from typing import Any

from indipyclient import IPyClient, getfloat

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError, DeviceTimeout, DeviceUnreachable

_CONNECTION = "CONNECTION"
_CONNECTING_S = 25.0
_LISTING_S = 1.5

# It logs every attempt to connect; what matters is raised as an error here.
logging.getLogger("indipyclient").setLevel(logging.CRITICAL)


class _Client(IPyClient):  # type: ignore[misc]
    def __init__(self, host: str, port: int, device: str, on_event: Callable[[Any], None]) -> None:
        super().__init__(indihost=host, indiport=port)
        self._device = device
        self._on_event = on_event
        self.timeout_enable = self.enable_reports = False

    async def send_getProperties(self, devicename: str | None = None, vectorname: str | None = None) -> None:  # noqa: N802
        """Asking for one device spares this connection the traffic of the others."""
        await super().send_getProperties(self._device if devicename is None else devicename, vectorname)

    async def rxevent(self, event: Any) -> None:
        self._on_event(event)


class IndiLink:
    """The server pushes its properties; reading one costs nothing, but only `ping` shows that it is current."""

    def __init__(self, clock: Clock, host: str, port: int, device: str, timeout_s: float) -> None:
        self.clock = clock
        self._host = host
        self._port = port
        self._device = device
        self._timeout_s = timeout_s
        self.name = f'INDI device "{device}" at {host}:{port}'
        self.wants_images = False
        self.updated_tai_s: dict[str, float] = {}
        self._client: _Client | None = None
        self._running: asyncio.Task[None] | None = None
        self._news = asyncio.Event()
        self._states: dict[str, str] = {}
        self._is_lost = True
        self._pings = self._answers = 0
        self._message = ""

    async def connect(self) -> bool:
        """Whether the driver had to be told to take up its hardware."""
        if self._is_lost or not self.has(_CONNECTION):
            await self._open()
        await self.ping(needs_hardware=False)
        if was_idle := not self.is_on(_CONNECTION, "CONNECT"):
            await self._link_client.send_newVector(self._device, _CONNECTION, members={"CONNECT": "On"})
            self._states[_CONNECTION] = "Busy"
            await self._within(_CONNECTING_S, lambda: self.state(_CONNECTION) != "Busy")
            if not self.is_on(_CONNECTION, "CONNECT"):
                raise DeviceUnreachable(f"{self.name} cannot reach its hardware{self._said}; check its power and port")
        # A driver handles messages in order, so all its properties are defined by the time it answers.
        await self.ping()
        return was_idle

    async def release(self) -> None:
        running = self._running
        self._running = None
        self._is_lost = True
        self._wake()
        if self._client and running:
            self._client.shutdown()
            running.cancel()
            await asyncio.wait([running])

    async def ping(self, needs_hardware: bool = True) -> None:
        """Return once the driver has dealt with everything that was sent before."""
        self._pings += 1
        number = self._pings
        await self._link_client.send_getProperties(self._device, _CONNECTION)
        await self._within(self._timeout_s, lambda: self._answers >= number)
        if needs_hardware:
            self._require_hardware()

    async def post(self, vector: str, members: Mapping[str, str | float]) -> None:
        """Send a command, without waiting for the driver to take it up."""
        for member in members:
            self._member(vector, member)
        self._states[vector] = "Busy"
        self._message = ""
        values = {name: value if isinstance(value, str) else repr(float(value)) for name, value in members.items()}
        await self._link_client.send_newVector(self._device, vector, members=values)

    async def send(self, vector: str, members: Mapping[str, str | float]) -> None:
        """Return once the driver has accepted a command, which may then take time to carry out."""
        await self.post(vector, members)
        await self.ping()
        self.require_sound(vector)

    async def switch(self, vector: str, member: str) -> None:
        await self.send(vector, {member: "On"})

    async def ensure(self, vector: str, member: str) -> None:
        """Turn a switch on, if the device has it and it is off."""
        if self.has(vector, member) and not self.is_on(vector, member):
            await self.switch(vector, member)

    async def until(self, is_done: Callable[[], bool], vector: str) -> None:
        """For as long as it takes, unless `vector` goes into alert."""
        while True:
            self.require_sound(vector)
            if is_done():
                return
            await self.news()

    async def news(self) -> None:
        """Return at the next word from the server, or once the link is lost."""
        await self._news.wait()

    async def finished(self, vector: str) -> None:
        await self.until(lambda: self.state(vector) != "Busy", vector)

    def require_sound(self, vector: str) -> None:
        if self.state(vector) == "Alert":
            raise DeviceError(f"{self.name} reports a failure of {vector}{self._said}")

    def require(self, *vectors: str) -> None:
        """One of these, which tell what kind of device it is."""
        if not any(map(self.has, vectors)):
            raise DeviceError(f"{self.name} has no {' or '.join(vectors)}; check that it is the right device")

    def has(self, vector: str, member: str | None = None) -> bool:
        found = self._link_client.get(self._device, {}).get(vector)
        return found is not None and found.enable and (member is None or member in found)

    def is_writable(self, vector: str) -> bool:
        return self.has(vector) and self._vector(vector).perm != "ro"

    def state(self, vector: str) -> str:
        self._vector(vector)
        return self._states[vector]

    def members(self, vector: str) -> dict[str, str]:
        return dict(self._vector(vector))

    def label(self, vector: str, member: str) -> str:
        return str(self._member(vector, member).label)

    def is_on(self, vector: str, member: str) -> bool:
        return self.has(vector, member) and self._member(vector, member).membervalue == "On"

    def number(self, vector: str, member: str) -> float:
        return self._float(self._member(vector, member).membervalue, member)

    def bounds(self, vector: str, member: str) -> tuple[float, float]:
        found = self._member(vector, member)
        return self._float(found.min, member), self._float(found.max, member)

    def take_blob(self, vector: str) -> tuple[bytes, str] | None:
        """The content and format of one that has come since the last was taken."""
        for member in self._vector(vector).members().values():
            if content := member.membervalue:
                member._membervalue = None  # the library has no way to forget one
                return content, str(member.blobformat)
        return None

    @property
    def _link_client(self) -> _Client:
        if self._client is None or self._is_lost:
            raise DeviceUnreachable(f"{self.name} cannot be reached; check that indiserver runs there")
        return self._client

    @property
    def _said(self) -> str:
        return f" ({self._message})" if self._message else ""

    def _require_hardware(self) -> None:
        if not self.is_on(_CONNECTION, "CONNECT"):
            raise DeviceUnreachable(f"{self.name} has lost its hardware{self._said}; check its power and cable")

    def _float(self, text: str, member: str) -> float:
        try:
            return float(getfloat(text))
        except TypeError:
            raise DeviceError(f"{self.name} gives {text!r:.40} for {member}, which is not a number") from None

    def _vector(self, vector: str) -> Any:
        if not self.has(vector):
            self._require_hardware()
            raise DeviceError(f"{self.name} has no {vector}")
        return self._link_client[self._device][vector]

    def _member(self, vector: str, member: str) -> Any:
        if member not in self._vector(vector):
            raise DeviceError(f"{self.name} has no {vector}.{member}")
        return self._vector(vector).member(member)

    async def _open(self) -> None:
        await self.release()
        self._client = client = _Client(self._host, self._port, self._device, self._on_event)
        client.enableBLOBdefault = "Also" if self.wants_images else "Never"
        self._is_lost = False
        self._pings = 0
        self._answers = 0
        self._running = asyncio.create_task(client.asyncrun())
        try:
            await self._within(self._timeout_s, lambda: self.has(_CONNECTION))
        except DeviceTimeout:
            if not client.connected:
                raise
            raise DeviceUnreachable(f"{self.name} is not there; the server offers {await self._on_offer()}") from None

    async def _on_offer(self) -> str:
        """On another connection: the server tells one that has asked for a device of no others."""
        client = _Client(self._host, self._port, "", lambda _: None)
        running = asyncio.create_task(client.asyncrun())
        try:
            await self.clock.sleep(_LISTING_S)
            return ", ".join(f'"{name}"' for name in sorted(client)) or "nothing"
        finally:
            running.cancel()
            await asyncio.wait([running])

    async def _within(self, limit_s: float, is_done: Callable[[], bool]) -> None:
        try:
            async with self.clock.timeout(limit_s):
                while self._link_client is not None and not is_done():
                    await self._news.wait()
        except TimeoutError:
            self._is_lost = True  # the library takes a dead connection for a quiet one, so it is made anew
            self._wake()
            raise DeviceTimeout(f"{self.name} does not answer within {limit_s:g} s") from None

    def _on_event(self, event: Any) -> None:
        kind = event.eventtype
        vector = getattr(event, "vectorname", None)
        message = getattr(event, "message", "")
        if getattr(event, "devicename", None) == self._device:
            self._message = self._message if not message or message.startswith("[INFO]") else message
            if vector and kind.startswith(("Define", "Set")):
                self._states[vector] = event.state or self._states.get(vector, "Idle")
                # A definition is repeated whenever any client asks, so it says nothing of a value's age.
                if kind.startswith("Set") or vector not in self.updated_tai_s:
                    self.updated_tai_s[vector] = self.clock.now_tai_s()
                self._answers = min(self._answers + (vector == _CONNECTION), self._pings)
        elif kind == "ConnectionLost" or message.startswith("Connection failed"):
            self._is_lost = True
        self._wake()

    def _wake(self) -> None:
        news = self._news
        self._news = asyncio.Event()
        news.set()


class IndiDevice:
    def __init__(self, link: IndiLink) -> None:
        self._link = link
        self._clock = link.clock

    async def release(self) -> None:
        await self._link.release()
