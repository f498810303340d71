"""An MQTT broker, by aiomqtt. Everything is sent and taken at QoS 1."""

import asyncio
import logging
import os
import socket
import ssl
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager

import aiomqtt

from drivers.clock.protocol import Clock
from drivers.clock.system import SystemClock
from observatory.config.network import PASSWORD_VARIABLE, NetworkConfig
from observatory.network.broker import Connection, LinkDown, Message
from skymodel.errors import InputError
from skymodel.files.text import read_secret

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_QOS = 1  # at least once
# A dead connection is noticed within a small multiple of this.
_KEEPALIVE_S = 20
# Sending is allowed long enough for a large report on a slow link; leaving must not hold up a shutdown.
_CONNECT_TIMEOUT_S = 10.0
_SEND_TIMEOUT_S = 60.0
_DISCONNECT_TIMEOUT_S = 2.0
# These bound the memory that a flood can take, and the size of one subscription packet.
_QUEUED_MESSAGES = 10_000
_FILTERS_AT_A_TIME = 100
# The library logs what it also raises.
_muted_log = logging.getLogger("ravenwatch.mqtt")
_muted_log.setLevel(logging.CRITICAL)


class MqttBroker:
    """The `Broker` that `config` names. Raises `InputError` if its certificates are unusable."""

    def __init__(self, config: NetworkConfig) -> None:
        assert config.broker
        self.clock: Clock = SystemClock()
        self._host = str(config.broker.host).strip("[]")
        self._port = config.broker.port or _PORTS[config.broker.scheme]
        file = config.password_file
        self._password = read_secret(file) if file else os.environ.get(PASSWORD_VARIABLE)
        self._username = config.username or (config.name if config.role == "site" else config.role)
        self._tls = _tls_context(config) if config.broker.scheme == "mqtts" else None

    @asynccontextmanager
    async def connect(self, client_id: str, is_durable: bool = False) -> AsyncIterator[Connection]:
        """Connect as `client_id`, with a persistent session if it `is_durable`. MQTT's errors become `LinkDown`."""
        client = aiomqtt.Client(
            self._host,
            self._port,
            username=self._username,
            password=self._password,
            logger=_muted_log,
            identifier=f"ravenwatch-{client_id}",
            clean_session=not is_durable,
            timeout=_CONNECT_TIMEOUT_S,
            keepalive=_KEEPALIVE_S,
            max_queued_incoming_messages=_QUEUED_MESSAGES,
            tls_context=self._tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        try:
            with _cancellable():
                async with AsyncExitStack() as stack:
                    entering = asyncio.ensure_future(stack.enter_async_context(client))
                    try:
                        await asyncio.shield(entering)
                    except asyncio.CancelledError:
                        # Cancelled half way, the client would leave its socket open.
                        await asyncio.gather(entering, return_exceptions=True)
                        raise
                    finally:
                        client.timeout = _DISCONNECT_TIMEOUT_S
                    yield _MqttConnection(client)
        except aiomqtt.MqttError as error:
            raise LinkDown(f"{self._host}:{self._port}: {_cause(error)}") from None


def _cause(error: aiomqtt.MqttError) -> str:
    """Put the library's error in words that say what to check."""
    text = str(error)
    if "authorized" in text or "user name or password" in text:
        return f"it refuses the user name or the password; check username, and password_file or {PASSWORD_VARIABLE}"
    if "CERTIFICATE_VERIFY_FAILED" in text:
        return f"its certificate is not trusted; check network.ca_file, and the name in network.broker ({text})"
    return "the connection was lost" if "Disconnected" in text or "Could not" in text else text


class _TlsSocket(ssl.SSLSocket):
    def do_handshake(self, block: bool = False) -> None:
        """Close the socket if its handshake fails, which the library would leave open."""
        try:
            super().do_handshake(block)
        except OSError:
            self.close()
            raise


def _tls_context(config: NetworkConfig) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
        if config.certificate:
            context.load_cert_chain(config.certificate, config.key, lambda: "")  # never prompt for a passphrase
    except OSError as error:
        raise InputError(f"network: no usable certificate ({error}); check ca_file, certificate and key") from None
    context.sslsocket_class = _TlsSocket
    return context


@contextmanager
def _cancellable() -> Iterator[None]:
    """Raise a cancellation that the library has swallowed, as `asyncio.wait_for` can before Python 3.12."""
    try:
        yield
    finally:
        task = asyncio.current_task()
        if task and task.cancelling():
            raise asyncio.CancelledError


class _MqttConnection:
    def __init__(self, client: aiomqtt.Client) -> None:
        self._client = client

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        with _cancellable():
            await self._client.publish(topic, payload, _QOS, retain, timeout=_SEND_TIMEOUT_S)

    async def subscribe(self, filters: Sequence[str]) -> None:
        for first in range(0, len(filters), _FILTERS_AT_A_TIME):
            part = filters[first : first + _FILTERS_AT_A_TIME]
            with _cancellable():
                answers = await self._client.subscribe(
                    [(topic_filter, _QOS) for topic_filter in part], timeout=_SEND_TIMEOUT_S
                )
            for topic_filter, answer in zip(part, answers, strict=False):
                if getattr(answer, "is_failure", False):
                    raise LinkDown(f"the broker does not let this user read {topic_filter}; check its access rules")

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        if filters:
            with _cancellable():
                await self._client.unsubscribe(list(filters), timeout=_SEND_TIMEOUT_S)

    async def receive(self) -> Message:
        message = await anext(self._client.messages)
        return Message(message.topic.value, message.payload)
