"""The entry points of `serve` and `demo`.

Each opens the store and the port, chooses a clock, builds its `Process`, and runs that until a signal stops it.
"""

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
from observatory.startup.locating import with_gps_site
from observatory.store.backends import DATABASE_NAME, FolderInUse
from observatory.store.database import Database
from observatory.store.elements import add_element_sets
from observatory.store.session import Session
from skymodel.elements.element_set import ElementSet
from skymodel.errors import InputError, RavenwatchError

# A worker's name is its host's, cut short enough to leave room for a random suffix.
_MAX_HOST_NAME_CHARACTERS = 40
_log = logging.getLogger(__name__)


def run_observatory(
    config: Config, read_elements: Callable[[], Sequence[ElementSet]], port: int, on_listening: Callable[[str], None]
) -> None:
    """Run a telescope, alone or as a site of a network, until a signal stops it.

    Args:
        config: Its configuration.
        read_elements: Reads the element sets to start with. It is called here, so that a file that cannot be read is
            a failed start like any other.
        port: The port of the API and the dashboard; 0 takes any that is free.
        on_listening: Called with the dashboard's URL, once the process is built.

    Raises:
        RavenwatchError: It could not start, in which case real devices have first been made safe if possible; or it
            could not park and close at the end.
    """
    with ExitStack() as stack:
        try:
            database = stack.enter_context(closing(Database(config.service.data_dir, config.service.database_url)))
            element_sets = read_elements()
            listener = stack.enter_context(listen(config.service, port))
            clock = clock_for(config, database)
            with logging_by(clock):
                config = clock.run(with_gps_site(config, clock))
            database.write(lambda session: add_element_sets(session, element_sets), clock.now_tai_s())
            broker = MqttBroker(config.network) if config.network.role == "site" else None
            observatory, sky = simulated_observatory(config, database, clock, broker)
        except RavenwatchError as error:
            # This may be the start after a power cut, with the roof open. But if the folder is in use, then another
            # process is driving the devices.
            if config.has_real_devices and not isinstance(error, FolderInUse):
                clock = SystemClock()
                with logging_by(clock):
                    clock.run(make_safe_without_starting(config, clock, error))
            raise

        on_listening(_address(config, listener))
        if config.camera.is_real:
            run_until_signalled(observatory, listener)
        else:
            # A simulated camera needs each object that is tasked to be put into its sky.
            run_until_signalled(observatory, listener, lambda: populate(observatory, sky))


def run_hub(
    config: Config, read_elements: Callable[[], Sequence[ElementSet]], port: int, on_listening: Callable[[str], None]
) -> None:
    """Run a network's `api` role until a signal stops it. The arguments are those of `run_observatory`."""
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
    """Run a network's `estimator` role until a signal stops it.

    Args:
        config: Its configuration.
        port: The port for monitoring it. With None it does not listen, since several workers may share a computer and
            a configuration.
        on_listening: Called with its URL, or with None if it has no port.
    """
    service = config.service
    broker = MqttBroker(config.network)
    base_name = config.network.name or re.sub(r"[^A-Za-z0-9.-]", "", socket.gethostname())[:_MAX_HOST_NAME_CHARACTERS]
    name = f"{base_name}-{secrets.token_hex(3)}"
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
    """Run a simulated night on a virtual clock.

    Args:
        night: The scenario, for one site or for a network.
        data_dir: A new folder in which to keep the frames and the database. With None, a temporary one is used.
        speed: The multiple of real time. With None, the waits are hurried more than the observations.
        headless: Whether to serve nothing and return at the end. Otherwise the dashboard stays up until a signal.
        port: The dashboard's port. With None it is the usual one or, if that is taken, any that is free.
        on_listening: Called with the dashboard's URL.
        on_score: Called at the end of the night with the conclusions and the truth.

    Raises:
        InputError: `data_dir` holds a database already, or `port` cannot be used.
    """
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
                url = _address(night.config, listener)
                _log.info("The night is over. The dashboard stays up at %s until Ctrl-C.", url)
                await served.stopping.wait()

        if listener:
            on_listening(_address(night.config, listener))
        run_until_signalled(served, listener, lambda: perform(speed, conclude))


def run_until_signalled(
    process: Process, listener: socket.socket | None, *companions: Callable[[], Coroutine[Any, Any, None]]
) -> None:
    """Run a process on its clock until SIGINT, SIGTERM or SIGHUP, or until it ends by itself, and close its store.

    Args:
        process: What to run.
        listener: The socket on which to serve its API, if any.
        *companions: Coroutine functions to run alongside. When any of them ends, so does the process.
    """
    clock = process.clock

    async def main() -> None:
        loop = asyncio.get_running_loop()

        def stop() -> None:
            process.stopping.set()
            if isinstance(clock, VirtualClock):
                # Nobody should have to wait for a simulated roof to close.
                clock.speed = math.inf

        async with AsyncExitStack() as stack:
            stack.enter_context(_on_signals(lambda: loop.call_soon_threadsafe(stop)))
            if listener:
                await stack.enter_async_context(serving(process, listener))
            try:
                await process.run(*(companion() for companion in companions))
            finally:
                stop()

    with closing(process.store), logging_by(clock):
        clock.run(main())


def clock_for(config: Config, database: Database | None) -> Clock:
    """The system's clock, or a virtual one if `[simulation]` sets a start or a speed.

    A virtual clock resumes from the last event in `database`, so that time never runs backward in the store.
    """
    simulation = config.simulation
    if simulation.start is None and simulation.speed == 1:
        return SystemClock()
    last_event = database.read(Session.last_event) if database else None
    last_event_tai_s = last_event.tai_s if last_event else 0.0
    start_tai_s = simulation.start or SystemClock().now_tai_s()
    return VirtualClock(max(start_tai_s, last_event_tai_s), simulation.speed)


def _demo_listener(service: ServiceConfig, port: int | None) -> socket.socket:
    try:
        return listen(service, service.port if port is None else port)
    except InputError:
        if port is not None:
            raise
        return listen(service, 0)


def _address(config: Config, listener: socket.socket) -> str:
    _, port, *_ = listener.getsockname()
    return config.service.url(port)


@contextmanager
def _on_signals(action: Callable[[], object]) -> Iterator[None]:
    """Within the block, have the signals that would end the process call `action` instead."""
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # Under nohup a hang-up is ignored, and must stay so.
    numbers = [number for number in numbers if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN]
    previous_handlers = [signal.signal(number, lambda *_: action()) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, previous_handlers, strict=True):
            signal.signal(number, handler)
