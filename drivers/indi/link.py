"""One device on an INDI server, over a connection of its own, so that no image delays a roof's message."""

import asyncio
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from indipyclient import getfloat

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError, DeviceTimeout, DeviceUnreachable
from drivers.indi.client import IMAGE_VECTOR, MAX_MESSAGE_BYTES, BoundedClient, list_devices
from drivers.indi.messages import DriverMessages
from drivers.timed import within

_CONNECTION = "CONNECTION"  # the one vector that every device has
_CONNECT_TIMEOUT_S = 25.0  # opening a serial port or a camera takes much longer than an ordinary answer
LISTING_WAIT_S = 1.5  # for a server to define all its devices
# A driver whose reading fails says so again at each attempt. One that has stopped saying so is given another chance.
_ALERT_LASTS_S = 60.0


class IndiLink:
    """The vectors of one INDI device, and the commands to it.

    The server pushes the vectors, so reading one costs nothing, but only `ping` shows that it is current. Throughout,
    `vector` and `member` are INDI names, such as "TELESCOPE_PARK" and "PARK". Any method raises `DeviceUnreachable`
    while the link is down, and `DeviceError` if it needs a vector or a member that the device does not have.

    Args:
        clock: The clock that times the answers and stamps the updates.
        host, port: Where the server listens.
        device: The device's name on that server.
        timeout_s: How long to wait for one answer.
        ignored_messages: Parts of the driver's warnings and errors that are no sign of a failure.

    Attributes:
        name: How error messages refer to the device.
        wants_images: Whether the server is to send BLOBs. It must be set before connecting.
        updated_tai_s: When each vector's values last arrived.
        on_image: If it is set, it is given each image's content and file suffix as that arrives, so that none is
            overwritten by the next.
    """

    def __init__(
        self, clock: Clock, host: str, port: int, device: str, timeout_s: float, ignored_messages: Sequence[str] = ()
    ) -> None:
        self.clock = clock
        self._host = host
        self._port = port
        self._device = device
        self._timeout_s = timeout_s
        self.name = f'INDI device "{device}" at {host}:{port}'
        self.wants_images = False
        self.on_image: Callable[[bytes, str], None] | None = None
        self.updated_tai_s: dict[str, float] = {}
        self._client: BoundedClient | None = None
        self._running: asyncio.Task[None] | None = None
        self._updated = asyncio.Event()
        # Each vector's state is kept here, so that it can be marked Busy as soon as a command is sent.
        self._states: dict[str, str] = {}
        self._is_lost = True
        self._pings_sent = 0
        self._pings_answered = 0
        self._messages = DriverMessages(ignored_messages)
        # For the vectors that commands were sent to: those that the driver has not sent back yet, and its count of
        # complaints at the time.
        self._unanswered: set[str] = set()
        self._complaints_before: dict[str, int] = {}
        # When each vector last went into Alert other than in answer to a command.
        self._alerted_tai_s: dict[str, float] = {}
        self._held_until_tai_s = -math.inf

    async def connect(self) -> bool:
        """Connect to the server, and return whether the driver then had to be told to connect to its hardware."""
        if self._is_lost or self._client is None or self._client.overflow or not self.has(_CONNECTION):
            await self._open()
        await self.ping(needs_hardware=False)

        was_disconnected = not self.is_on(_CONNECTION, "CONNECT")
        if was_disconnected:
            await self.post(_CONNECTION, {"CONNECT": "On"})
            await self._wait_within(_CONNECT_TIMEOUT_S, lambda: self.state(_CONNECTION) != "Busy")
            if not self.is_on(_CONNECTION, "CONNECT"):
                note = self._messages.note
                raise DeviceUnreachable(f"{self.name} cannot reach its hardware{note}; check its power and port")

        # A driver handles messages in order, so all its properties are defined by the time it answers. It may first
        # have many questions for its hardware.
        if was_disconnected:
            with self.held_up(_CONNECT_TIMEOUT_S):
                await self.ping()
        await self.ping()
        return was_disconnected

    async def release(self) -> None:
        """Close the connection to the server. The driver stays connected to its hardware."""
        running = self._running
        self._running = None
        self._is_lost = True
        self._notify_waiters()
        if self._client and running:
            self._client.shutdown()
            running.cancel()
            await asyncio.wait([running])

    async def ping(self, needs_hardware: bool = True) -> None:
        """Return once the driver has dealt with everything that was sent before.

        INDI has no ping, so this asks for the CONNECTION vector again and waits for it.

        Args:
            needs_hardware: Whether it is an error if the driver is not connected to its hardware.
        """
        self._pings_sent += 1
        number = self._pings_sent
        await self._live_client.send_getProperties(self._device, _CONNECTION)
        await self._wait_within(self._timeout_s, lambda: self._pings_answered >= number)
        if needs_hardware:
            self._require_hardware()

    async def post(self, vector: str, members: Mapping[str, str | float]) -> None:
        """Send new values for some `members` of a `vector`, without waiting for the driver to accept them."""
        for member in members:
            self._member(vector, member)  # raises if there is none
        self._states[vector] = "Busy"
        self._unanswered.add(vector)
        self._complaints_before[vector] = self._messages.complaints
        self._alerted_tai_s.pop(vector, None)
        self._messages.last = ""
        values = {name: value if isinstance(value, str) else repr(float(value)) for name, value in members.items()}
        await self._live_client.send_newVector(self._device, vector, members=values)

    async def send(self, vector: str, members: Mapping[str, str | float]) -> None:
        """Set `members` of a `vector`, and return once the driver has done so without an Alert, error or warning."""
        await self.post(vector, members)
        await self.ping()
        self.raise_if_alert(vector)
        self._raise_if_complained(vector)

    async def start(self, vector: str, members: Mapping[str, str | float]) -> None:
        """Begin a motion as `send` would. A warning is no failure if the motion is under way, as its end will tell."""
        await self.post(vector, members)
        await self.ping()
        self.raise_if_alert(vector)
        if not self._is_under_way(vector):
            self._raise_if_complained(vector)

    @contextmanager
    def held_up(self, at_most_s: float) -> Iterator[None]:
        """Allow the driver to answer nothing while this block runs a slow command, for `at_most_s`."""
        self._held_until_tai_s = self.clock.now_tai_s() + at_most_s
        try:
            yield
        finally:
            self._held_until_tai_s = self.held_up_tai_s

    @property
    def held_up_tai_s(self) -> float:
        """The last time at which a slow command may have kept the driver from answering."""
        return min(self._held_until_tai_s, self.clock.now_tai_s())

    async def switch(self, vector: str, member: str) -> None:
        """Turn on the switch `member` of a `vector`, and return once the driver has accepted that."""
        await self.send(vector, {member: "On"})

    async def ensure_on(self, vector: str, member: str) -> None:
        """Turn on the switch `member` of a `vector`, if the device has it and it is off."""
        if self.has(vector, member) and not self.is_on(vector, member):
            await self.switch(vector, member)

    async def wait_until(self, is_done: Callable[[], bool], vector: str) -> None:
        """Wait until `is_done` returns true, for as long as it takes, or raise if the command to `vector` fails."""
        while True:
            self.raise_if_alert(vector)
            if is_done():
                return
            if not self._is_under_way(vector):
                self._raise_if_complained(vector)
            await self.wait_for_update()

    async def wait_for_update(self) -> None:
        """Return at the next message from the server, or once the link is lost."""
        await self._updated.wait()

    async def wait_until_finished(self, vector: str) -> None:
        """Wait until `vector` is no longer Busy, or raise if it goes into Alert."""
        await self.wait_until(lambda: self.state(vector) != "Busy", vector)

    def raise_if_alert(self, vector: str) -> None:
        """Raise `DeviceError`, with the driver's message, if `vector` is in Alert."""
        if self.state(vector) == "Alert":
            raise DeviceError(f"{self.name} reports a failure of {vector}{self._messages.note}")

    def raise_if_failing(self, vector: str) -> None:
        """Raise `DeviceError` if the device has a `vector` that has lately gone into Alert by itself.

        That is how a driver shows a reading that has failed. An Alert that answered a command stays until the next
        one, and says nothing of the device's health.
        """
        alert_age_s = self.clock.now_tai_s() - self._alerted_tai_s.get(vector, -math.inf)
        if alert_age_s < _ALERT_LASTS_S and self.has(vector):
            self.raise_if_alert(vector)

    def allow_images_of(self, size_bytes: int) -> None:
        """Let the server send a message of `size_bytes` on top of the usual limit, until the next connection."""
        self._live_client.max_message_bytes = MAX_MESSAGE_BYTES + size_bytes

    @property
    def note(self) -> str:
        """The driver's latest warning or error in brackets, to follow the text of an error, or nothing."""
        return self._messages.note

    @property
    def program(self) -> str:
        """The name of the driver's program, such as "indi_eqmod_telescope", or "" if it does not say."""
        return self.members("DRIVER_INFO").get("DRIVER_EXEC", "") if self.has("DRIVER_INFO") else ""

    def require(self, *vectors: str) -> None:
        """Raise `DeviceError` unless the device has one of these `vectors`, which tell what kind of device it is."""
        if not any(map(self.has, vectors)):
            raise DeviceError(f"{self.name} has no {' or '.join(vectors)}; check that it is the right device")

    def has(self, vector: str, member: str | None = None) -> bool:
        """Return whether the device now has this `vector`, with this `member` if one is given."""
        found = self._live_client.get(self._device, {}).get(vector)
        return found is not None and found.enable and (member is None or member in found)

    def is_writable(self, vector: str) -> bool:
        """Return whether the device has this `vector` and lets clients set it."""
        return self.has(vector) and self._vector(vector).perm != "ro"

    def state(self, vector: str) -> str:
        """Return the state of a `vector`: "Idle", "Ok", "Busy" or "Alert"."""
        self._vector(vector)  # raises if there is none
        return self._states[vector]

    def members(self, vector: str) -> dict[str, str]:
        """Return the values of a `vector` as text, by member."""
        return dict(self._vector(vector))

    def label(self, vector: str, member: str) -> str:
        """Return the name under which a `member` of a `vector` is shown to people."""
        return str(self._member(vector, member).label)

    def is_on(self, vector: str, member: str) -> bool:
        """Return whether the switch `member` of a `vector` exists and is on."""
        return self.has(vector, member) and self._member(vector, member).membervalue == "On"

    def number(self, vector: str, member: str) -> float:
        """Return the value of a numeric `member` of a `vector`, which may have been sent in sexagesimal."""
        return self._parse_float(self._member(vector, member).membervalue, member)

    def bounds(self, vector: str, member: str) -> tuple[float, float]:
        """Return the minimum and the maximum of a numeric `member` of a `vector`."""
        found = self._member(vector, member)
        return self._parse_float(found.min, member), self._parse_float(found.max, member)

    def take_blob(self, vector: str) -> tuple[bytes, str] | None:
        """Return the content and file suffix of a BLOB that has come in `vector` since the last was taken, if any."""
        for member in self._vector(vector).members().values():
            if content := member.membervalue:
                member._membervalue = None  # the library has no way to forget one
                return content, str(member.blobformat)
        return None

    @property
    def _live_client(self) -> BoundedClient:
        if self._client is not None and self._client.overflow:
            raise DeviceUnreachable(f"{self.name} sends {self._client.overflow}; check the port and its server")
        if self._client is None or self._is_lost:
            raise DeviceUnreachable(f"{self.name} cannot be reached; check that indiserver runs there")
        return self._client

    def _is_under_way(self, vector: str) -> bool:
        return self.state(vector) == "Busy" and vector not in self._unanswered

    def _raise_if_complained(self, vector: str) -> None:
        """Raise `DeviceError`, once, if the driver has given an error or a warning since the command to `vector`."""
        complaints = self._messages.complaints
        if complaints > self._complaints_before.get(vector, complaints):
            del self._complaints_before[vector]
            if vector in self._unanswered:
                self._states[vector] = "Idle"
                self._unanswered.discard(vector)
            raise DeviceError(f"{self.name} refuses {vector}{self._messages.note}")

    def _require_hardware(self) -> None:
        if not self.is_on(_CONNECTION, "CONNECT"):
            raise DeviceUnreachable(
                f"{self.name} has lost its hardware{self._messages.note}; check its power and cable"
            )

    def _parse_float(self, text: str, member: str) -> float:
        with suppress(TypeError):
            number = float(getfloat(text))
            if math.isfinite(number):
                return number
        raise DeviceError(f"{self.name} gives {text!r:.40} for {member}, which is not a number")

    def _vector(self, vector: str) -> Any:
        if not self.has(vector):
            self._require_hardware()
            raise DeviceError(f"{self.name} has no {vector}")
        return self._live_client[self._device][vector]

    def _member(self, vector: str, member: str) -> Any:
        if member not in self._vector(vector):
            raise DeviceError(f"{self.name} has no {vector}.{member}")
        return self._vector(vector).member(member)

    async def _open(self) -> None:
        """Make a new connection to the server, and wait until it has defined the device."""
        await self.release()

        def on_event(event: Any) -> None:
            # An earlier client may report the end of its connection only after this one has been made.
            if self._client is client:
                self._on_event(event)

        client = BoundedClient(self._host, self._port, self._device, on_event)
        self._client = client
        client.enableBLOBdefault = "Also" if self.wants_images else "Never"
        self._is_lost = False
        self._pings_sent = 0
        self._pings_answered = 0
        self._unanswered.clear()
        self._complaints_before.clear()
        self._running = asyncio.create_task(client.asyncrun())
        try:
            await self._wait_within(self._timeout_s, lambda: self.has(_CONNECTION))
        except DeviceTimeout:
            if not client.connected:
                raise
            # A connection that has asked for one device sees no others.
            devices = await list_devices(self._host, self._port, self.clock.sleep(LISTING_WAIT_S))
            names = ", ".join(f'"{name}"' for name in sorted(devices or ())) or "nothing"
            raise DeviceUnreachable(f"{self.name} is not there; the server offers {names}") from None

    async def _wait_within(self, limit_s: float, is_done: Callable[[], bool]) -> None:
        async def wait() -> None:
            # Reading `_live_client` raises as soon as the link is lost.
            while self._live_client is not None and not is_done():
                await self._updated.wait()

        try:
            await within(self.clock, limit_s, wait(), lambda: self.held_up_tai_s)
        except TimeoutError:
            self._is_lost = True  # the library takes a dead connection for a quiet one, so it is made anew
            self._notify_waiters()
            raise DeviceTimeout(f"{self.name} does not answer within {limit_s:g} s{self._messages.note}") from None

    def _on_event(self, event: Any) -> None:
        """Take note of an event from the library, and wake every task that is waiting for one."""
        kind = event.eventtype
        vector = getattr(event, "vectorname", None)
        message = getattr(event, "message", "")
        if getattr(event, "devicename", None) == self._device:
            if message:
                self._messages.add(message)
            if vector and kind.startswith(("Define", "Set")):
                self._on_vector(vector, event.state, is_news=kind.startswith("Set"))
            if self.on_image and kind == "SetBLOB" and not self._is_lost and (blob := self.take_blob(IMAGE_VECTOR)):
                self.on_image(*blob)
        elif kind == "ConnectionLost" or message.startswith("Connection failed"):
            self._is_lost = True
        self._notify_waiters()

    def _on_vector(self, vector: str, state: str | None, is_news: bool) -> None:
        """Take note of a vector. A definition is repeated whenever any client asks, so it is not `is_news`."""
        now_tai_s = self.clock.now_tai_s()
        if is_news or vector not in self._unanswered:
            self._states[vector] = state or self._states.get(vector, "Idle")
        if is_news or vector not in self.updated_tai_s:
            self.updated_tai_s[vector] = now_tai_s
        if is_news and state == "Alert" and vector not in self._unanswered:
            self._alerted_tai_s[vector] = now_tai_s
        if is_news:
            self._unanswered.discard(vector)
        if vector == _CONNECTION:
            self._pings_answered = min(self._pings_answered + 1, self._pings_sent)

    def _notify_waiters(self) -> None:
        # Each event is used once, so that nobody has to clear it.
        updated = self._updated
        self._updated = asyncio.Event()
        updated.set()


class IndiDevice:
    """The base of the INDI devices, each of which works through its own `link`."""

    def __init__(self, link: IndiLink) -> None:
        self._link = link
        self._clock = link.clock

    @property
    def held_up_tai_s(self) -> float:
        """As `drivers.timed` describes it."""
        return self._link.held_up_tai_s

    async def release(self) -> None:
        await self._link.release()
