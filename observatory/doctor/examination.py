"""The whole examination: the data folder, the network, the devices, the computer and, if asked, a motion test."""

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
from observatory.control.following.choice import MOUNT_STATE_KEY
from observatory.control.safety import stored_stop_reason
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
from observatory.doctor.rain import check_rain_delay
from observatory.doctor.timing import check_timing
from observatory.doctor.trial import MotionTrial
from observatory.processing.pipeline_settings import pipeline_settings
from observatory.simulation.rig import simulated_observatory
from observatory.startup.launch import clock_for, run_until_signalled
from observatory.startup.locating import with_gps_site
from observatory.store.backends import DiskError, FolderInUse
from observatory.store.database import Database
from observatory.store.elements import newest_catalog
from observatory.store.reading import has_database
from observatory.store.state import get_state, put_state
from observatory.updates.fetching import kept_files
from skymodel.elements.catalog import Catalog, read_catalog
from skymodel.errors import InputError


def examine(config: Config, may_move: bool) -> list[Finding]:
    """Run every check that applies to the configured role.

    Args:
        config: The observatory to examine.
        may_move: Whether to go on to open, slew, track, park and close. That is done only if no check has found a
            fault, and the observatory is not running.
    """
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

        if config.network.broker:
            findings.append(asyncio.run(check_network(config)))
        # These roles have no telescope.
        if config.network.role in ("api", "estimator"):
            if database:
                findings.append(Finding("data", "ok", f"{database.name} opens"))
            return findings

        if database and database.read(stored_stop_reason) is not None:
            findings.append(Finding("safety", "fault", "the operator's stop is on", "POST to /api/v1/resume"))
        clock = clock_for(config, database)
        device_findings, sensor = clock.run(_check_devices(config, clock, may_expose=not is_serving))
        findings += device_findings
        findings.append(check_clock(clock.now_tai_s()))
        findings.append(check_disk(config, sensor))
        findings += _check_catalogues(config, database, sensor, clock.now_tai_s())
        findings += check_timing(config, database, clock.now_tai_s())
        findings += check_watched_folder(config.pipeline.watch)
        findings += check_webhook(config, clock.now_tai_s())

        if may_move:
            if is_serving or any(finding.result == "fault" for finding in findings):
                findings.append(Finding("move", "warning", "nothing was moved", "put right what is said above"))
            else:
                findings += _try_moving(config, clock, database)
    return findings


async def _check_devices(config: Config, clock: Clock, may_expose: bool) -> tuple[list[Finding], Sensor]:
    """The findings of all the devices, and the camera's sensor, which is `UNKNOWN_SENSOR` if it did not connect."""
    equipment = Equipment(config, clock, build_devices(config, clock))
    checks = DeviceChecks(config, clock, equipment, may_expose)
    try:
        # The mount goes first, because the roof's check needs it connected.
        findings = await checks.check_device(equipment.mount)
        other_checks = [checks.check_device(poller) for poller in equipment.pollers if poller.name != "mount"]
        for device_findings in await asyncio.gather(*other_checks):
            findings += device_findings
        findings += await check_rain_delay(config, clock, equipment)
    finally:
        await equipment.release()
    return findings + checks.check_combination(), equipment.camera.device.sensor


def _check_catalogues(config: Config, database: Database | None, sensor: Sensor, now_tai_s: float) -> list[Finding]:
    findings = []
    try:
        stored = database.read(newest_catalog).element_sets if database else []
        downloaded_files = kept_files(config.updates, config.service.data_dir)
        listed = read_catalog(*config.service.catalogs, *downloaded_files).element_sets
        findings.append(check_elements(Catalog([*stored, *listed]), now_tai_s))
    except InputError as error:
        findings.append(_fault("elements", error))
    try:
        settings = pipeline_settings(config.pipeline, config.location)
        if sensor is not UNKNOWN_SENSOR:
            findings.append(check_stars(config, settings, sensor))
    except InputError as error:
        findings.append(_fault("pipeline", error))
    return findings


def _try_moving(config: Config, clock: Clock, database: Database | None) -> list[Finding]:
    """Run the motion test on a temporary data folder, so that no task is begun. Only the mount's rates are kept."""
    with tempfile.TemporaryDirectory(prefix="ravenwatch-") as folder, closing(Database(Path(folder))) as scratch:
        config = clock.run(with_gps_site(config, clock))
        observatory, _ = simulated_observatory(config, scratch, clock)
        trial = MotionTrial(observatory)
        try:
            run_until_signalled(observatory, None, trial.wait_for_outcome)
        except DeviceError as error:
            return [*trial.findings, Finding("move", "fault", str(error), "go and make the telescope safe")]
        learned = scratch.read(lambda session: get_state(session, MOUNT_STATE_KEY))
        if database and learned:
            database.write(lambda session: put_state(session, MOUNT_STATE_KEY, learned), clock.now_tai_s())
    return [*trial.findings, Finding("move", "ok", "it is parked and closed")]


def _fault(check: str, error: Exception) -> Finding:
    """An error as a finding. Its message gives the remedy, if it has one, after the last semicolon."""
    cause, _, ending = str(error).rpartition("; ")
    if cause:
        return Finding(check, "fault", cause, ending)
    return Finding(check, "fault", ending, "correct the configuration")
