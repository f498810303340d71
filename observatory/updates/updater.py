"""Keeps the running observatory's elements fresh. Nothing waits for it."""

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
from observatory.updates.fetching import Fetched, fetch_updates, kept_files
from skymodel.elements.catalog import read_catalog
from skymodel.errors import InputError

_LOOK_S = 120.0
_log = logging.getLogger(__name__)


class Updater:
    def __init__(self, config: UpdatesConfig, clock: Clock, store: Store, alarms: Alarms) -> None:
        self._config = config
        self._clock = clock
        self._store = store
        self._alarms = alarms
        self._data_dir = store.database.data_dir
        self._loaded_ns: dict[Path, int] = {}

    async def run(self) -> None:
        while True:
            await self._load()
            outcomes = await self._fetch()
            for service in {outcome.service for outcome in outcomes}:
                faults = [o.detail for o in outcomes if o.service == service and o.result in ("failed", "refused")]
                self._alarms.set(f"updates/{service}", f"no elements from {service}: {faults[0]}" if faults else None)
            await self._load()
            await self._clock.sleep(_LOOK_S)

    async def _fetch(self) -> list[Fetched]:
        """The services' limits are in real time, however fast a simulated night runs.

        The thread is one that neither the clock nor the process's exit waits for.
        """
        done: Future[list[Fetched]] = Future()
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
        """Also what `ravenwatch fetch` has brought meanwhile."""
        for path in kept_files(self._config, self._data_dir):
            if (written_ns := path.stat().st_mtime_ns) == self._loaded_ns.get(path):
                continue
            try:
                sets = (await self._clock.offload(partial(read_catalog, path))).element_sets
            except InputError as error:
                _log.warning("%s", error)
                sets = []
            await store_element_sets(self._store, sets)
            self._loaded_ns[path] = written_ns
