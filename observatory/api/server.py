"""The port, and the server that runs the application inside the observatory's own event loop."""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import uvicorn

from observatory.api.app import create_app, create_monitor
from observatory.api.tokens import Tokens
from observatory.config.file import ServiceConfig
from observatory.service.roles import Process, Served
from skymodel.errors import InputError


def needs_tokens(service: ServiceConfig) -> bool:
    """Return whether the `service` table puts the API where a token is needed."""
    return service.require_token or not service.host.is_loopback


def listen(service: ServiceConfig, port: int) -> socket.socket:
    """Open the listening socket, after checking that it would be safe to serve on.

    Args:
        service: The `[service]` table, with the host and any certificate.
        port: The port. With 0, any free one is taken.
    """
    if needs_tokens(service) and not Tokens(service.data_dir).all():
        raise InputError(
            f"will not listen on {service.host} with no token, since anyone could then command the telescope; "
            "make one with `ravenwatch token add NAME`"
        )
    if service.tls_certificate:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(
                service.tls_certificate, service.tls_key, lambda: ""
            )
        except OSError as error:
            raise InputError(
                f"{service.tls_certificate}: is no usable certificate ({error}); check it and tls_key"
            ) from None
    try:
        family = socket.AF_INET6 if service.host.version == 6 else socket.AF_INET
        return socket.create_server((str(service.host), port), family=family)
    except OSError as error:
        raise InputError(
            f"cannot listen on port {port} of {service.host} ({error.strerror}); choose another with --port or --host"
        ) from None


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave the signals to the observatory, which has a roof to close first."""
        yield


@asynccontextmanager
async def serving(process: Process, listener: socket.socket) -> AsyncIterator[None]:
    """Serve the API of `process` on the socket `listener` for as long as the block lasts."""
    service = process.config.service
    tokens = Tokens(service.data_dir) if needs_tokens(service) else None
    config = uvicorn.Config(
        create_app(process, tokens) if isinstance(process, Served) else create_monitor(process, tokens),
        log_config=None,
        access_log=False,
        lifespan="off",
        timeout_graceful_shutdown=2,
        ssl_certfile=service.tls_certificate,
        ssl_keyfile=service.tls_key,
    )
    server = _Server(config)
    running = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await running
