"""The observatory: its services, wired together and run until told to stop."""

import asyncio
import logging
from collections.abc import Coroutine
from dataclasses import replace
from typing import Any

from drivers.clock.protocol import Clock
from drivers.protocols import Devices
from observatory.bus import Bus
from observatory.config import Config
from observatory.control.archive import Archive
from observatory.control.safety import Safety
from observatory.control.sequencer import Sequencer
from observatory.control.tracking import Tracking
from observatory.planning.planner import Planner
from observatory.planning.windows import Limits
from observatory.processing.estimation import Estimation
from observatory.processing.pipeline_settings import pipeline_settings
from observatory.processing.reducer import Reducer
from observatory.processing.watcher import FolderWatcher
from observatory.race import race
from observatory.store.database import Database
from observatory.store.frames import count_frames
from observatory.store.store import Store
from pipeline.frames.timing import Timing
from skymodel.time.utc import format_utc
from skymodel.visibility.darkness import sun_elevation_deg


class Observatory:
    def __init__(self, config: Config, database: Database, clock: Clock, devices: Devices) -> None:
        self.config, self.clock, self.devices, self.site = config, clock, devices, config.location
        self.bus = Bus()
        self.store = Store(database, clock, self.bus)
        self.safety = Safety(clock, self.store, devices.weather, self.site, config.observing)
        limits = Limits(self.site, config.observing, devices.mount.limits)
        self.planner = Planner(clock, self.store, self.bus, limits, self.safety.ready_tai_s)
        archive = Archive(database.data_dir, self.site, config.telescope, devices.camera.sensor)
        tracking = Tracking(clock, self.store, devices, archive, config.observing)
        self.sequencer = Sequencer(tracking, self.bus, self.planner, self.safety)
        watched = pipeline_settings(config.pipeline, self.site)
        # The observatory's own headers are right as they stand, and a blind solve would hold up the queue.
        own = replace(watched, scale_arcsec_px=None, timing=Timing(), blind=False)
        self._reducer = Reducer(clock, self.store, self.bus, own, watched)
        self.estimation = Estimation(clock, self.store, self.bus)
        self._watcher = FolderWatcher(clock, self.store, config.pipeline.watch) if config.pipeline.watch else None
        self.stopping = asyncio.Event()

    async def run(self, *companions: Coroutine[Any, Any, Any]) -> None:
        """Until `stopping` is set, a companion ends or a service fails. Whichever it is, it parks and closes."""
        services = [self.safety.run, self.planner.run, self.sequencer.run, self._reducer.run, self.estimation.run]
        services += [self._watcher.run] if self._watcher else []
        try:
            await race(self.stopping.wait(), *companions, *(run() for run in services))
        finally:
            self.stopping.set()
            if self.sequencer.state != "closed":
                logging.getLogger(__name__).info("Parking and closing")
            await self.sequencer.shut()

    async def status(self) -> dict[str, Any]:
        now_tai_s, night, reading = self.clock.now_tai_s(), self.safety.night, self.safety.reading
        mount = await self.devices.mount.status()
        azimuth_deg, elevation_deg = self.site.azimuth_elevation_deg(mount.direction.vector, now_tai_s)
        return {
            "time": format_utc(now_tai_s),
            "site": self.config.site.model_dump(),
            "night": {
                **self.sequencer.to_json(),
                "dusk": night and format_utc(night.start_tai_s),
                "dawn": night and format_utc(night.end_tai_s),
                "sun_elevation_deg": float(sun_elevation_deg(self.site, now_tai_s)),
            },
            "safety": self.safety.to_json(),
            "devices": {
                "mount": {
                    "driver": self.config.mount.driver,
                    "state": mount.state,
                    "ra_deg": mount.direction.ra_deg,
                    "dec_deg": mount.direction.dec_deg,
                    "azimuth_deg": float(azimuth_deg),
                    "elevation_deg": float(elevation_deg),
                },
                "camera": {"driver": self.config.camera.driver, "name": self.devices.camera.sensor.name},
                "roof": {"driver": self.config.roof.driver, "state": await self.devices.roof.state()},
                "weather": {
                    "driver": self.config.weather.driver,
                    "time": reading and format_utc(reading.tai_s),
                    "hazard": reading and reading.hazard,
                },
            },
            "backlog": {
                "frames": await self.store.browse(lambda session: count_frames(session, only_pending=True)),
                "objects": self.estimation.backlog,
            },
        }
