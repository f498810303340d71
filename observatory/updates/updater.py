"""The service that keeps a running observatory's element sets fresh. Nothing else waits for it."""

import asyncio
import logging
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from threading import Thread

from drivers.clock.protocol import Clock
from drivers.clock.system import SystemClock
from observatory.config.updates import UpdatesConfig
from observatory.control.alarms import Alarms
from observatory.store.intake import store_element_sets
from observatory.store.store import Store
from observatory.updates.fetching import FetchOutcome, fetch_updates, kept_files
from skymodel.elements.catalog import read_catalog
from skymodel.errors import InputError

# A check costs no request unless one is due, so it can be frequent.
_CHECK_S = 120.0
_log = logging.getLogger(__name__)


class Updater:
    """Fetches element sets when they are due, and loads them from the download cache into the store.

    Args:
        config: The `[updates]` table.
        clock: Paces the checks.
        store: Where the element sets go.
        alarms: Where a failure is raised, as "updates/" and the service's name.
    """

    def __init__(self, config: UpdatesConfig, clock: Clock, store: Store, alarms: Alarms) -> None:
        self._config = config
        self._clock = clock
        self._store = store
        self._alarms = alarms
        self._data_dir = store.database.data_dir
        self._loaded_mtimes_ns: dict[Path, int] = {}

    async def run(self) -> None:
        """Run until cancelled. What is cached is loaded before each round too, since a download may be slow."""
        while True:
            await self._load()
            outcomes = await self._fetch()
            for service in {outcome.service for outcome in outcomes}:
                faults = [
                    outcome.detail
                    for outcome in outcomes
                    if outcome.service == service and outcome.result in ("failed", "refused")
                ]
                self._alarms.set(f"updates/{service}", f"no elements from {service}: {faults[0]}" if faults else None)
            await self._load()
            await self._clock.sleep(_CHECK_S)

    async def _fetch(self) -> list[FetchOutcome]:
        """Make one round of updates on a daemon thread, which neither the clock nor the process's exit waits for.

        It goes by the system's clock, as the services' limits are in real time however fast a simulated night runs.
        """
        done: Future[list[FetchOutcome]] = Future()
        # A running future cannot be cancelled, so the thread can always set its result.
        done.set_running_or_notify_cancel()

        def work() -> None:
            try:
                every_s = 3600 * self._config.every_h
                done.set_result(fetch_updates(self._config, self._data_dir, SystemClock().now_tai_s, every_s))
            except Exception as error:
                done.set_exception(error)

        Thread(target=work, name="updates", daemon=True).start()
        return await asyncio.wrap_future(done)

    async def _load(self) -> None:
        """Store the cached files that have changed, including any that `ravenwatch fetch` has downloaded."""
        for path in kept_files(self._config, self._data_dir):
            mtime_ns = path.stat().st_mtime_ns
            if mtime_ns == self._loaded_mtimes_ns.get(path):
                continue
            try:
                element_sets = (await self._clock.offload(partial(read_catalog, path))).element_sets
            except InputError as error:
                _log.warning("%s", error)
                element_sets = []
            await store_element_sets(self._store, element_sets)
            self._loaded_mtimes_ns[path] = mtime_ns
