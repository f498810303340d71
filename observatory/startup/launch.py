"""Starting and stopping the process: the clock, the data folder, the port and the signals."""

import asyncio
import logging
import math
import re
import secrets
import signal
import socket
import tempfile
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import AsyncExitStack, ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from drivers.clock.protocol import Clock
from drivers.clock.system import SystemClock
from drivers.clock.virtual import VirtualClock
from observatory.api.server import listen, serving
from observatory.config.file import Config, ServiceConfig
from observatory.network.mqtt import MqttBroker
from observatory.runtime.log import logging_by
from observatory.service.hub import Hub
from observatory.service.roles import Process
from observatory.service.worker import Worker
from observatory.simulation.demo import DemoNight
from observatory.simulation.network import DemoNetwork
from observatory.simulation.population import populate
from observatory.simulation.rig import simulated_observatory
from observatory.startup.failed_start import make_safe_without_starting
from observatory.startup.locating import located
from observatory.store.backends import DATABASE_NAME, FolderInUse
from observatory.store.database import Database
from observatory.store.elements import add_element_sets
from observatory.store.session import Session
from skymodel.elements.element_set import ElementSet
from skymodel.errors import InputError, RavenwatchError

_log = logging.getLogger(__name__)


def run_observatory(
    config: Config, read_elements: Callable[[], Sequence[ElementSet]], port: int, on_listening: Callable[[str], None]
) -> None:
    with ExitStack() as stack:
        try:
            database = stack.enter_context(closing(Database(config.service.data_dir, config.service.database_url)))
            element_sets = read_elements()
            listener = stack.enter_context(listen(config.service, port))
            clock = clock_for(config, database)
            with logging_by(clock):
                config = clock.run(located(config, clock))
            database.write(lambda session: add_element_sets(session, element_sets), clock.now_tai_s())
            broker = MqttBroker(config.network) if config.network.role == "site" else None
            observatory, sky = simulated_observatory(config, database, clock, broker)
        except RavenwatchError as error:
            # This may be the start after a power cut, with the roof open.
            if config.has_real_devices and not isinstance(error, FolderInUse):
                with logging_by(clock := SystemClock()):
                    clock.run(make_safe_without_starting(config, clock, error))
            raise
        on_listening(_address(config, listener))
        run_until_signalled(
            observatory, listener, *([] if config.camera.is_real else [lambda: populate(observatory, sky)])
        )


def run_hub(
    config: Config, read_elements: Callable[[], Sequence[ElementSet]], port: int, on_listening: Callable[[str], None]
) -> None:
    service = config.service
    broker = MqttBroker(config.network)
    with closing(Database(service.data_dir, service.database_url)) as database, listen(service, port) as listener:
        element_sets = read_elements()
        clock = clock_for(config, database)
        database.write(lambda session: add_element_sets(session, element_sets), clock.now_tai_s())
        hub = Hub(config, database, clock, broker)
        on_listening(_address(config, listener))
        run_until_signalled(hub, listener)


def run_worker(config: Config, port: int | None, on_listening: Callable[[str | None], None]) -> None:
    """It listens only if given a port, since several may share a computer and a configuration."""
    service = config.service
    broker = MqttBroker(config.network)
    name = f"{config.network.name or re.sub(r'[^A-Za-z0-9.-]', '', socket.gethostname())[:40]}-{secrets.token_hex(3)}"
    with ExitStack() as stack:
        database = stack.enter_context(closing(Database(service.data_dir, service.database_url, is_guest=True)))
        listener = None if port is None else stack.enter_context(listen(service, port))
        worker = Worker(config, database, clock_for(config, database), broker, name)
        on_listening(_address(config, listener) if listener else None)
        run_until_signalled(worker, listener)


def run_demo(
    night: DemoNight | DemoNetwork,
    data_dir: Path | None,
    speed: float | None,
    headless: bool,
    port: int | None,
    on_listening: Callable[[str], None],
    on_score: Callable[[dict[str, Any]], None],
) -> None:
    if data_dir and (data_dir / DATABASE_NAME).exists():
        raise InputError(f"--data {data_dir}: holds a database already, which is left as it is; give a new folder")
    with ExitStack() as stack:
        listener = None if headless else stack.enter_context(_demo_listener(night.config.service, port))
        folder = data_dir or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ravenwatch-demo-")))
        clock = VirtualClock(night.span.start_tai_s)
        served, perform = night.stage(folder.resolve(), clock, stack)

        async def conclude(score: dict[str, Any]) -> None:
            on_score(score)
            if listener:
                clock.speed = 1.0
                _log.info(
                    "The night is over. The dashboard stays up at %s until Ctrl-C.", _address(night.config, listener)
                )
                await served.stopping.wait()

        if listener:
            on_listening(_address(night.config, listener))
        run_until_signalled(served, listener, lambda: perform(speed, conclude))


def run_until_signalled(
    observatory: Process, listener: socket.socket | None, *companions: Callable[[], Coroutine[Any, Any, None]]
) -> None:
    clock = observatory.clock

    async def main() -> None:
        loop = asyncio.get_running_loop()

        def stop() -> None:
            observatory.stopping.set()
            if isinstance(clock, VirtualClock):
                clock.speed = math.inf  # nobody should wait for a simulated roof

        async with AsyncExitStack() as stack:
            stack.enter_context(_on_signals(lambda: loop.call_soon_threadsafe(stop)))
            if listener:
                await stack.enter_async_context(serving(observatory, listener))
            try:
                await observatory.run(*(companion() for companion in companions))
            finally:
                stop()

    with closing(observatory.store), logging_by(clock):
        clock.run(main())


def clock_for(config: Config, database: Database | None) -> Clock:
    """A simulated clock resumes where it stopped, so that time never runs backward in the store."""
    simulation = config.simulation
    if simulation.start is None and simulation.speed == 1:
        return SystemClock()
    last = database.read(Session.last_event) if database else None
    return VirtualClock(
        max(simulation.start or SystemClock().now_tai_s(), last.tai_s if last else 0.0), simulation.speed
    )


def _demo_listener(service: ServiceConfig, port: int | None) -> socket.socket:
    try:
        return listen(service, service.port if port is None else port)
    except InputError:
        if port is not None:
            raise
        return listen(service, 0)


def _address(config: Config, listener: socket.socket) -> str:
    return config.service.url(listener.getsockname()[1])


@contextmanager
def _on_signals(action: Callable[[], object]) -> Iterator[None]:
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # Under nohup a hang-up is ignored, and must stay so.
    numbers = [n for n in numbers if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN]
    before = [signal.signal(number, lambda *_: action()) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
