"""All the checks, in order."""

import asyncio
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.protocols import UNKNOWN_SENSOR, Sensor
from observatory.config.file import Config
from observatory.config.wiring import build_devices
from observatory.control.equipment import Equipment
from observatory.control.safety import recalled_stop
from observatory.doctor.computer import (
    check_clock,
    check_disk,
    check_elements,
    check_stars,
    check_watched_folder,
    check_webhook,
)
from observatory.doctor.devices import DeviceChecks
from observatory.doctor.finding import Finding
from observatory.doctor.network import check_network
from observatory.doctor.trial import Trial
from observatory.processing.pipeline_settings import pipeline_settings
from observatory.simulation.rig import simulated_observatory
from observatory.startup.launch import clock_for, run_until_signalled
from observatory.startup.locating import located
from observatory.store.backends import DiskError, FolderInUse
from observatory.store.database import Database
from observatory.store.elements import newest_catalog
from observatory.store.reading import has_database
from observatory.updates.fetching import kept_files
from skymodel.elements.catalog import Catalog, read_catalog
from skymodel.errors import InputError


def examine(config: Config, may_move: bool) -> list[Finding]:
    findings = []
    database = None
    is_serving = False
    service = config.service
    with ExitStack() as stack:
        # Holding the data folder keeps `serve` from starting meanwhile.
        try:
            if may_move or has_database(service.data_dir, service.database_url):
                is_guest = config.network.role == "estimator"
                database = stack.enter_context(closing(Database(service.data_dir, service.database_url, is_guest)))
        except FolderInUse:
            is_serving = True
            detail = "the observatory is running, so its camera and its stored element sets are not tried"
            findings.append(Finding("data", "warning", detail, "stop it for a whole examination"))
        except (InputError, DiskError) as error:
            findings.append(_fault("data", error))
        findings += [asyncio.run(check_network(config))] if config.network.broker else []
        if config.network.role in ("api", "estimator"):
            return [*findings, *([Finding("data", "ok", f"{database.name} opens")] if database else [])]
        if database and database.read(recalled_stop) is not None:
            findings.append(Finding("safety", "fault", "the operator's stop is on", "POST to /api/v1/resume"))
        clock = clock_for(config, database)
        of_devices, sensor = clock.run(_try_devices(config, clock, may_expose=not is_serving))
        findings += [*of_devices, check_clock(clock.now_tai_s()), check_disk(config, sensor)]
        findings += _check_catalogues(config, database, sensor, clock.now_tai_s())
        findings += [*check_watched_folder(config.pipeline.watch), *check_webhook(config, clock.now_tai_s())]
        if may_move and (is_serving or any(finding.result == "fault" for finding in findings)):
            findings.append(Finding("move", "warning", "nothing was moved", "put right what is said above"))
        elif may_move:
            findings += _try_moving(config, clock)
    return findings


async def _try_devices(config: Config, clock: Clock, may_expose: bool) -> tuple[list[Finding], Sensor]:
    equipment = Equipment(config, clock, build_devices(config, clock))
    checks = DeviceChecks(config, clock, equipment, may_expose)
    try:
        # The roof's check needs the mount connected.
        findings = await checks.of(equipment.mount)
        for more in await asyncio.gather(*(checks.of(own) for own in equipment.watches if own.name != "mount")):
            findings += more
    finally:
        await equipment.release()
    return findings + checks.of_the_whole(), equipment.camera.device.sensor


def _check_catalogues(config: Config, database: Database | None, sensor: Sensor, now_tai_s: float) -> list[Finding]:
    findings = []
    try:
        stored = database.read(newest_catalog).element_sets if database else []
        listed = read_catalog(
            *config.service.catalogs, *kept_files(config.updates, config.service.data_dir)
        ).element_sets
        findings.append(check_elements(Catalog([*stored, *listed]), now_tai_s))
    except InputError as error:
        findings.append(_fault("elements", error))
    try:
        settings = pipeline_settings(config.pipeline, config.location)
        findings += [] if sensor is UNKNOWN_SENSOR else [check_stars(config, settings, sensor)]
    except InputError as error:
        findings.append(_fault("pipeline", error))
    return findings


def _try_moving(config: Config, clock: Clock) -> list[Finding]:
    """On a data folder of its own, so that no task is begun and nothing is left behind."""
    with tempfile.TemporaryDirectory(prefix="ravenwatch-") as folder, closing(Database(Path(folder))) as scratch:
        config = clock.run(located(config, clock))
        observatory, _ = simulated_observatory(config, scratch, clock)
        trial = Trial(observatory)
        try:
            run_until_signalled(observatory, None, trial.watch)
        except DeviceError as error:
            return [*trial.findings, Finding("move", "fault", str(error), "go and make the telescope safe")]
    return [*trial.findings, Finding("move", "ok", "it is parked and closed")]


def _fault(check: str, error: Exception) -> Finding:
    cause, _, remedy = str(error).rpartition("; ")
    return Finding(check, "fault", cause or remedy, remedy if cause else "correct the configuration")
