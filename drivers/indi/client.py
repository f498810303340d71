"""The INDI client library, with a bound on what a server can make it hold.

The library parses a stream of XML and keeps every element until it is complete, and every vector that is ever defined.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import Any

from indipyclient import IPyClient

# Far more than any message but an image, and than all the definitions of a large observatory.
MAX_MESSAGE_BYTES = 2**20
_MAX_DEFINITIONS_BYTES = 16 * 2**20
IMAGE_VECTOR = "CCD1"

# The library logs every attempt to connect; what matters is raised as an error by its users.
logging.getLogger("indipyclient").setLevel(logging.CRITICAL)


class BoundedClient(IPyClient):  # type: ignore[misc]
    """The library's client, with its timeouts and reports off and its events passed on.

    Args:
        host, port: Where the server listens.
        device: The one device to take notice of, or "" for all.
        on_event: Is given each of the library's events.

    Attributes:
        max_message_bytes: The largest message to take. A larger one ends the connection.
        overflow: What the server sent too much of, in words, once it has.
    """

    def __init__(self, host: str, port: int, device: str, on_event: Callable[[Any], None]) -> None:
        super().__init__(indihost=host, indiport=port)
        self._device = device
        self._on_event = on_event
        self.timeout_enable = False
        self.enable_reports = False
        self.enableBLOBdefault = "Never"
        self.max_message_bytes = MAX_MESSAGE_BYTES
        self.overflow: str | None = None
        self._pending_bytes = 0
        self._definition_bytes: dict[tuple[str, str], int] = {}
        self._defined_bytes = 0

    async def send_getProperties(self, devicename: str | None = None, vectorname: str | None = None) -> None:  # noqa: N802
        """Ask for one device only, which spares this connection the traffic of the others."""
        await super().send_getProperties(self._device if devicename is None else devicename, vectorname)

    async def rxevent(self, event: Any) -> None:
        """Pass an `event` on."""
        self._on_event(event)

    async def _run_rx(self) -> None:
        self._reader: Any = _CountingReader(self._reader, self._count)
        await super()._run_rx()

    async def _rxhandler(self, xmldata: Any) -> None:
        """Take one complete element, unless it is another device's or an image that nobody wants."""
        self._pending_bytes = 0
        device = xmldata.get("device")
        vector = xmldata.get("name")
        if self._device and device not in (None, self._device):
            return
        if xmldata.tag == "setBLOBVector":
            if vector != IMAGE_VECTOR:
                return
            del xmldata[1:]
        else:
            size_bytes = sum(len(part.text or "") + len(str(part.attrib)) for part in xmldata.iter())
            if size_bytes > MAX_MESSAGE_BYTES:
                self._overflow(f"a message of more than {MAX_MESSAGE_BYTES >> 20} MiB")
            if xmldata.tag.startswith("def") or device in self:
                self._note_size((device, vector), size_bytes)
        await super()._rxhandler(xmldata)

    def _note_size(self, key: tuple[str, str], size_bytes: int) -> None:
        """Keep the sum of the largest size that each vector has had."""
        growth_bytes = max(size_bytes - self._definition_bytes.get(key, 0), 0)
        self._definition_bytes[key] = self._definition_bytes.get(key, 0) + growth_bytes
        self._defined_bytes += growth_bytes
        if self._defined_bytes > _MAX_DEFINITIONS_BYTES:
            self._overflow(f"more than {_MAX_DEFINITIONS_BYTES >> 20} MiB of properties")

    def _count(self, size_bytes: int) -> None:
        self._pending_bytes += size_bytes
        if self._pending_bytes > self.max_message_bytes:
            self._overflow(f"a message of more than {self.max_message_bytes >> 20} MiB")

    def _overflow(self, what: str) -> None:
        self.overflow = what
        self.shutdown()
        raise ConnectionAbortedError(what)


class _CountingReader:
    """A stream that reports how much is read from it, and its end, which the library would take for a pause."""

    def __init__(self, reader: asyncio.StreamReader, count: Callable[[int], None]) -> None:
        self._reader = reader
        self._count = count

    async def read(self, max_bytes: int) -> bytes:
        data = await self._reader.read(max_bytes)
        if not data:
            raise ConnectionResetError("the server has closed the connection")
        self._count(len(data))
        return data


async def list_devices(host: str, port: int, wait: Awaitable[None]) -> dict[str, Any] | None:
    """Return a server's devices by name, each a mapping of its vectors, or None if the server cannot be reached.

    Args:
        host, port: Where it listens.
        wait: What to wait for meanwhile, since a server does not say when it has listed all its devices.
    """
    client = BoundedClient(host, port, "", lambda _: None)
    running = asyncio.create_task(client.asyncrun())
    try:
        await wait
        return dict(client.items()) if client.connected else None
    finally:
        client.shutdown()
        running.cancel()
        await asyncio.wait([running])
