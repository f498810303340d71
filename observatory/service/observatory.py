"""The process that has a telescope: its services, wired together and run until it is told to stop.

`Observatory.__init__` shows what depends on what, and `Observatory.run` the order in which everything ends.
"""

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
from observatory.control.chores.mount_rates import MountRates
from observatory.control.chores.pointing_run import PointingRun
from observatory.control.chores.scheduler import ChoreScheduler
from observatory.control.chores.timing_run import TimingRun
from observatory.control.equipment import Equipment
from observatory.control.following.choice import WayChoice
from observatory.control.imaging import Imaging
from observatory.control.interlock import SHUTDOWN_ATTEMPTS, RoofInterlock
from observatory.control.nights import Nights
from observatory.control.pointing import Pointing
from observatory.control.safety import Safety
from observatory.control.sequencer import PARK_STATE_KEY, Sequencer
from observatory.control.telescope import Telescope
from observatory.control.tracking import Tracking
from observatory.network.broker import Broker
from observatory.network.uplink import Uplink
from observatory.planning.planner import Planner, Readings
from observatory.planning.windows import SiteConstraints
from observatory.processing.estimation import Estimation
from observatory.processing.pipeline_settings import pipeline_settings, with_frames_from
from observatory.processing.reducer import Reducer
from observatory.processing.watcher import FolderWatcher
from observatory.records.task import Task
from observatory.runtime.bus import Bus
from observatory.runtime.race import race
from observatory.service.roles import Service, optional_services
from observatory.service.status import device_status
from observatory.store.backends import DiskError
from observatory.store.database import Database
from observatory.store.frames import count_frames
from observatory.store.state import get_state
from observatory.store.store import Store
from pipeline.frames.timing import Timing
from pipeline.reduce.settings import Settings
from skymodel.errors import InputError
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc
from skymodel.visibility.darkness import sun_elevation_deg

# The pause before a service that met a disk fault starts again, so that a full disk is not tried without rest.
_RESTART_S = 10.0
# The camera is cooled while the Sun is below this, so that it is cold in time for the darks and flats at dusk.
_COOLING_SUN_DEG = 5.0
_log = logging.getLogger(__name__)


class Observatory:
    """The `Served` process of one telescope.

    Args:
        config: Its configuration.
        database: Its own store.
        clock: The clock that its event loop keeps.
        devices: The drivers, real or simulated.
        broker: If one is given, it is a site of a network, and the network makes the estimates.

    Attributes:
        equipment: The devices' pollers.
        safety: The safety supervisor.
        planner: Turns the tasks into a schedule.
        sequencer: Carries the schedule out.
        tracking: The telescope, the camera, the pointing model and the archive.
        chore_scheduler: The calibrations that are made between tasks.
        settings: How its own frames are reduced, apart from its own calibration frames.
        estimation: Turns the measurements into estimates.
    """

    def __init__(
        self, config: Config, database: Database, clock: Clock, devices: Devices, broker: Broker | None = None
    ) -> None:
        self.config = config
        self.clock = clock
        self.devices = devices
        self.site = config.location
        bus = Bus()
        store = Store(database, clock, bus)
        self.bus = bus
        self.store = store
        self.alarms = Alarms(clock, store, str(config.safety.webhook or ""))

        equipment = Equipment(config, clock, devices)
        self.equipment = equipment
        equipment.wants_cooling = Nights(clock, self.site, _COOLING_SUN_DEG).is_dark
        park_deg = database.read(lambda session: get_state(session, PARK_STATE_KEY)).get("park_deg")
        telescope = Telescope(config, clock, equipment.mount, tuple(park_deg) if park_deg else None)
        self.safety = Safety(config, clock, store, equipment, telescope, self.alarms)

        # These are functions, since a driver learns its limits and its sensor only when it connects.
        readings = Readings(
            lambda: SiteConstraints(self.site, config.observing, telescope.limits),
            lambda: equipment.camera.device.sensor,
            self.safety.ready_tai_s,
            lambda: telescope.position_and_side() if self.sequencer.state in ("idle", "observing") else None,
        )
        self.planner = Planner(config, clock, store, bus, readings)

        imaging = Imaging(config, equipment)
        pointing = Pointing(store, bus, telescope)
        archive = Archive(database.data_dir, self.site, config.telescope, imaging)
        ways = WayChoice(config, clock, store, telescope, self.alarms)
        self.tracking = Tracking(clock, store, bus, telescope, imaging, pointing, archive, config.observing, ways)
        watched_folder_settings = pipeline_settings(config.pipeline, self.site)
        # The observatory's own headers are right as they stand, and a blind solve would hold up the queue.
        self.settings = replace(watched_folder_settings, scale_arcsec_px=None, timing=Timing(), blind=False)
        self.chore_scheduler = self._build_chore_scheduler()
        interlock = RoofInterlock(config, clock, equipment, telescope, self.alarms)
        self.sequencer: Sequencer = Sequencer(
            self.tracking, equipment, interlock, self.planner, self.safety, self.alarms, self.chore_scheduler
        )

        self._reducer = Reducer(clock, store, bus, self._calibrated_settings, watched_folder_settings)
        self.estimation = Estimation(clock, store, bus)
        self._watcher = FolderWatcher(clock, store, config.pipeline.watch) if config.pipeline.watch else None
        self._uplink = Uplink(self, broker) if broker else None
        self.stopping = asyncio.Event()

    async def run(self, *companions: Coroutine[Any, Any, Any]) -> None:
        """Run, with the `companions` alongside, until `stopping` is set, a companion ends or a service fails.

        Whichever it is, the telescope is then parked and the roof closed.

        Raises:
            DeviceError: That could not be done.
        """
        # The services outlive the sequencer. Closing needs the links kept up, and must not wait for a reduction.
        running = [asyncio.create_task(self.store.through_faults(service, _RESTART_S)) for service in self._services()]
        try:
            first_failure = asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
            await race(self.stopping.wait(), *companions, self.sequencer.run(), first_failure)
            # This raises the exception of a service that has failed.
            for task in running:
                if task.done():
                    task.result()
        finally:
            self.stopping.set()
            try:
                if self.sequencer.state != "closed":
                    _log.info("Parking and closing")
                with suppress(DiskError):
                    await self.sequencer.shut(SHUTDOWN_ATTEMPTS)
            finally:
                for task in running:
                    task.cancel()
                await asyncio.gather(*running, return_exceptions=True)
                await self.alarms.flush()
                await self.equipment.release()

    @property
    def night(self) -> Interval | None:
        """The night in progress or the next one; None through a polar summer."""
        return self.safety.night

    @property
    def limits(self) -> dict[str | None, SiteConstraints]:
        """The telescope's observing limits, under None, since it has no name as a site here."""
        return {None: self.planner.limits}

    def diagnostics(self, norad_id: int) -> Diagnostics | None:
        """The diagnostics behind an object's estimate, if they are in memory."""
        return self.estimation.diagnostics(norad_id)

    async def coming_visits(self) -> list[Task]:
        """The visits of the repeating tasks that are in the schedule."""
        return [slot.visit for slot in self.planner.slots if slot.task.is_series]

    async def set_stop(self, reason: str | None) -> dict[str, Any]:
        """Put the operator's stop on, or with None release it, and return the safety verdict."""
        await self.safety.set_stop(reason)
        return self.safety.to_json()

    async def status(self) -> dict[str, Any]:
        """The status, made from the devices' last readings, so that it answers whatever state they are in."""
        now_tai_s = self.clock.now_tai_s()
        night = self.safety.night
        telescope = self.tracking.telescope
        devices = device_status(self.config, self.equipment)
        devices["mount"] |= self.tracking.ways.to_json()
        pending = 0
        with suppress(DiskError):
            pending = await self.store.browse(lambda session: count_frames(session, only_pending=True))
        return {
            "time": format_utc(now_tai_s),
            "site": self.config.site.model_dump(),
            "night": {
                **self.sequencer.to_json(),
                "dusk": format_utc(night.start_tai_s) if night else None,
                "dawn": format_utc(night.end_tai_s) if night else None,
                "sun_elevation_deg": float(sun_elevation_deg(self.site, now_tai_s)),
            },
            "safety": self.safety.to_json(),
            "alarms": list(self.alarms.standing.values()),
            "devices": devices,
            "pointing": self.tracking.pointing.model.to_json(telescope.axes),
            "backlog": {"frames": pending, "objects": self.estimation.backlog},
            "network": self._uplink.to_json() if self._uplink else None,
        }

    def _services(self) -> list[Service]:
        """Everything that runs beside the sequencer, in the order in which it is started."""
        services: list[Service] = [
            self.equipment.run,
            self.safety.run,
            self.alarms.run,
            self.planner.run,
            self.tracking.pointing.run,
            self._reducer.run,
            self._uplink.run if self._uplink else self.estimation.run,
        ]
        if self._watcher:
            services.append(self._watcher.run)
        services += optional_services(self.config, self.clock, self.store, self.bus, self.alarms, self.planner.replan)
        return services

    def _build_chore_scheduler(self) -> ChoreScheduler:
        """The chores that the configuration asks for. Focusing comes before pointing, which needs sharp stars."""
        config = self.config
        rig = self.tracking
        scheduler = ChoreScheduler(self.clock, self.store, self.alarms, [])
        nights = Nights(self.clock, self.site, config.observing.max_sun_elevation_deg)
        if config.calibration.darks:
            scheduler.chores.append(Darks(config, rig))
        if config.calibration.flats:
            flats = Flats(config, rig)
            scheduler.chores.append(flats)
            self.safety.wants_twilight = lambda: scheduler.is_due(flats)
        scheduler.chores.append(MountRates(rig))
        if self.equipment.focuser:
            scheduler.chores.append(Autofocus(config.focuser, rig, self.equipment.focuser, nights))
        if config.calibration.pointing_fields:
            scheduler.chores.append(PointingRun(config.calibration.pointing_fields, rig, self.settings, nights))
        scheduler.chores.append(TimingRun(config, rig, self.settings, nights))
        return scheduler

    def _calibrated_settings(self) -> Settings:
        """`settings` with its own newest calibration frames or, until it has darks, with `pipeline.calibration`."""
        data_dir = self.store.database.data_dir
        darks = CalibrationFolder(self.config, data_dir, "darks").newest()
        flats = CalibrationFolder(self.config, data_dir, "flats").newest()
        if not darks:
            return self.settings
        try:
            return with_frames_from(self.settings, [darks, flats] if flats else [darks])
        except InputError as error:
            _log.warning("The observatory's own calibration frames are not used: %s", error)
            return self.settings
