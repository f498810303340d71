"""The observatory: its services, wired together and run until told to stop."""

import asyncio
import logging
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import replace
from typing import Any

from drivers.clock.protocol import Clock
from drivers.protocols import Devices
from estimator.assess.diagnostics import Diagnostics
from observatory.config.file import Config
from observatory.control.alarms import Alarms
from observatory.control.archive import Archive
from observatory.control.chores.calibration_frames import CalibrationFolder, Darks, Flats
from observatory.control.chores.focus import Autofocus
from observatory.control.chores.pointing_run import PointingRun
from observatory.control.chores.roster import Roster
from observatory.control.equipment import Equipment
from observatory.control.imaging import Imaging
from observatory.control.nights import Nights
from observatory.control.pointing import Pointing
from observatory.control.safety import Safety
from observatory.control.sequencer import PARK_SUBJECT, Sequencer
from observatory.control.shelter import LAST_TRIES, Shelter
from observatory.control.telescope import Telescope
from observatory.control.tracking import Tracking
from observatory.network.broker import Broker
from observatory.network.uplink import Uplink
from observatory.planning.planner import Planner, Readings
from observatory.planning.windows import Limits
from observatory.processing.estimation import Estimation
from observatory.processing.pipeline_settings import pipeline_settings, with_frames_from
from observatory.processing.reducer import Reducer
from observatory.processing.watcher import FolderWatcher
from observatory.records.task import Task
from observatory.runtime.bus import Bus
from observatory.runtime.race import race
from observatory.service.roles import Service, tending
from observatory.service.status import device_status
from observatory.store.backends import DiskError
from observatory.store.database import Database
from observatory.store.frames import count_frames
from observatory.store.state import recall
from observatory.store.store import Store
from pipeline.frames.timing import Timing
from pipeline.reduce.settings import Settings
from skymodel.errors import InputError
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc
from skymodel.visibility.darkness import sun_elevation_deg

_RESTART_S = 10.0
_COOLING_SUN_DEG = 5.0


class Observatory:
    def __init__(
        self, config: Config, database: Database, clock: Clock, devices: Devices, broker: Broker | None = None
    ) -> None:
        """With a `broker` it is a site of a network, which makes its estimates for it."""
        self.config = config
        self.clock = clock
        self.devices = devices
        self.site = config.location
        self.bus = bus = Bus()
        self.store = store = Store(database, clock, bus)
        self.alarms = Alarms(clock, store, str(config.safety.webhook or ""))
        self.equipment = equipment = Equipment(config, clock, devices)
        equipment.wants_cooling = Nights(clock, self.site, _COOLING_SUN_DEG).is_dark
        park_deg = database.read(lambda session: recall(session, PARK_SUBJECT)).get("park_deg")
        telescope = Telescope(config, clock, equipment.mount, park_deg and tuple(park_deg))
        self.safety = Safety(config, clock, store, equipment, telescope, self.alarms)
        readings = Readings(
            lambda: Limits(self.site, config.observing, telescope.limits),
            lambda: equipment.camera.device.sensor,
            self.safety.ready_tai_s,
            lambda: telescope.stance() if self.sequencer.state in ("idle", "observing") else None,
        )
        self.planner = Planner(config, clock, store, bus, readings)
        imaging = Imaging(config, equipment)
        pointing = Pointing(store, bus, telescope)
        archive = Archive(database.data_dir, self.site, config.telescope, imaging)
        self.tracking = Tracking(clock, store, bus, telescope, imaging, pointing, archive, config.observing)
        watched = pipeline_settings(config.pipeline, self.site)
        # The observatory's own headers are right as they stand, and a blind solve would hold up the queue.
        self.settings = replace(watched, scale_arcsec_px=None, timing=Timing(), blind=False)
        self.roster = self._roster()
        shelter = Shelter(config, clock, equipment, telescope, self.alarms)
        self.sequencer: Sequencer = Sequencer(
            self.tracking, equipment, shelter, self.planner, self.safety, self.alarms, self.roster
        )
        self._reducer = Reducer(clock, store, bus, self._calibrated_settings, watched)
        self.estimation = Estimation(clock, store, bus)
        self._watcher = FolderWatcher(clock, store, config.pipeline.watch) if config.pipeline.watch else None
        self._uplink = Uplink(self, broker) if broker else None
        self.stopping = asyncio.Event()

    async def run(self, *companions: Coroutine[Any, Any, Any]) -> None:
        """Until `stopping` is set, a companion ends or a service fails. Whichever it is, it parks and closes."""
        services: list[Service] = [self.equipment.run, self.safety.run, self.alarms.run, self.planner.run]
        services += [self.tracking.pointing.run, self._reducer.run, (self._uplink or self.estimation).run]
        services += [self._watcher.run] if self._watcher else []
        services += tending(self.config, self.clock, self.store, self.bus, self.alarms, self.planner.replan)
        # They outlive the sequencer: closing needs the links kept up, and must not wait for a frame to be reduced.
        running = [asyncio.create_task(self.store.through_faults(service, _RESTART_S)) for service in services]
        try:
            first_failure = asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
            await race(self.stopping.wait(), *companions, self.sequencer.run(), first_failure)
            for task in running:
                if task.done():
                    task.result()
        finally:
            self.stopping.set()
            try:
                if self.sequencer.state != "closed":
                    logging.getLogger(__name__).info("Parking and closing")
                with suppress(DiskError):
                    await self.sequencer.shut(LAST_TRIES)
            finally:
                for task in running:
                    task.cancel()
                await asyncio.gather(*running, return_exceptions=True)
                await self.alarms.flush()
                await self.equipment.release()

    @property
    def night(self) -> Interval | None:
        return self.safety.night

    @property
    def limits(self) -> dict[str | None, Limits]:
        return {None: self.planner.limits}

    def grounds(self, norad_id: int) -> Diagnostics | None:
        return self.estimation.grounds(norad_id)

    async def coming_visits(self) -> list[Task]:
        return [slot.visit for slot in self.planner.slots if slot.task.is_series]

    async def set_stop(self, reason: str | None) -> dict[str, Any]:
        await self.safety.set_stop(reason)
        return self.safety.to_json()

    async def status(self) -> dict[str, Any]:
        """From what the devices last said, so that it answers whatever state they are in."""
        now_tai_s = self.clock.now_tai_s()
        night = self.safety.night
        telescope = self.tracking.telescope
        pending = 0
        with suppress(DiskError):
            pending = await self.store.browse(lambda session: count_frames(session, only_pending=True))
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
            "alarms": list(self.alarms.standing.values()),
            "devices": device_status(self.config, self.equipment),
            "pointing": self.tracking.pointing.model.to_json(telescope.axes),
            "backlog": {"frames": pending, "objects": self.estimation.backlog},
            "network": self._uplink and self._uplink.to_json(),
        }

    def _roster(self) -> Roster:
        config = self.config
        rig = self.tracking
        roster = Roster(self.clock, self.store, self.alarms, [])
        nights = Nights(self.clock, self.site, config.observing.max_sun_elevation_deg)
        if config.calibration.darks:
            roster.chores.append(Darks(config, rig))
        if config.calibration.flats:
            roster.chores.append(flats := Flats(config, rig))
            self.safety.wants_twilight = lambda: roster.is_due(flats)
        if self.equipment.focuser:
            roster.chores.append(Autofocus(config.focuser, rig, self.equipment.focuser, nights))
        if config.calibration.pointing_fields:
            roster.chores.append(PointingRun(config.calibration.pointing_fields, rig, self.settings, nights))
        return roster

    def _calibrated_settings(self) -> Settings:
        """With the observatory's own newest calibration frames, once it has darks; until then, the owner's."""
        darks, flats = (
            CalibrationFolder(self.config, self.store.database.data_dir, kind).newest() for kind in ("darks", "flats")
        )
        try:
            return with_frames_from(self.settings, [darks, *([flats] if flats else [])]) if darks else self.settings
        except InputError as error:
            logging.getLogger(__name__).warning("The observatory's own calibration frames are not used: %s", error)
            return self.settings
