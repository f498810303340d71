"""The clock, the disk, the element sets, the stars and the webhook."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from drivers.clock.kernel import is_synchronised
from drivers.protocols import Sensor
from observatory.config.file import Config
from observatory.control.alarms import post_alarm
from observatory.doctor.finding import Finding
from pipeline.reduce.settings import Settings
from skymodel.elements.catalog import Catalog
from skymodel.radiometry import plate_scale_arcsec_px
from skymodel.sky.directions import Direction
from skymodel.sky.stars import bundled_stars
from skymodel.time.utc import format_utc

_FRAMES_IN_A_NIGHT = 2000
_FIELDS = 300
_STARS_TO_SOLVE = 8
_GOOD_SHARE = 0.9
_POOR_SHARE = 0.5


def check_clock(now_tai_s: float) -> Finding:
    detail = f"it is {format_utc(now_tai_s, 0)}"
    is_steered = is_synchronised()
    if is_steered:
        return Finding("clock", "ok", f"{detail}, and a time daemon keeps it")
    doubt = "the system does not say whether it is kept right" if is_steered is None else "nothing keeps it right"
    return Finding("clock", "warning", f"{detail}, but {doubt}", 'run chrony or the like: 1 ms is 1.5" on a low orbit')


def check_disk(config: Config, sensor: Sensor) -> Finding:
    folder = next(path for path in (config.service.data_dir, *config.service.data_dir.parents) if path.exists())
    try:
        with tempfile.TemporaryFile(dir=folder):
            free_gb = shutil.disk_usage(folder).free / 1e9
    except OSError as error:
        return Finding("disk", "fault", f"{folder} cannot be written ({error.strerror})", "change service.data_dir")
    spare_gb = free_gb - config.safety.min_free_gb
    frame_gb = 2e-9 * sensor.width_px * sensor.height_px
    detail = f"{free_gb:.1f} GB free in {folder}"
    detail += f", room for {max(spare_gb, 0) / frame_gb:.0f} frames" if frame_gb else ""
    if spare_gb > _FRAMES_IN_A_NIGHT * frame_gb:
        return Finding("disk", "ok", detail)
    fix = "free some space, or change service.data_dir; the roof closes at safety.min_free_gb"
    return Finding("disk", "warning" if spare_gb > 10 * frame_gb else "fault", detail, fix)


def check_elements(catalog: Catalog, now_tai_s: float) -> Finding:
    fix = "name a fresh element file in service.catalogs, or POST one to /api/v1/catalog"
    if not (sets := catalog.all_nearest(now_tai_s)):
        return Finding("elements", "warning", "there are no element sets yet", fix)
    stale = sum(elements.is_stale(now_tai_s) for elements in sets)
    age_days = np.median([abs(elements.age_days(now_tai_s)) for elements in sets])
    detail = f"{len(sets)} objects, a median {age_days:.1f} days from now; {stale} stale"
    return Finding("elements", "warning", detail, fix) if stale > len(sets) / 10 else Finding("elements", "ok", detail)


def check_stars(config: Config, settings: Settings, sensor: Sensor) -> Finding:
    """Over fields spread evenly across the sky that the site can see."""
    scale_deg = plate_scale_arcsec_px(sensor.pixel_um, config.telescope.focal_length_mm) / 3600
    width_deg = sensor.width_px * scale_deg
    height_deg = sensor.height_px * scale_deg
    field = f"a field of {width_deg:.2f} x {height_deg:.2f} degrees"
    if config.pipeline.gaia:
        return Finding("stars", "ok", f"{field}; Gaia tiles are fetched as they are needed, which takes the network")
    catalog = settings.stars or bundled_stars()
    reach_deg = 90 - config.observing.min_elevation_deg
    low, high = np.sin(np.radians(np.clip(config.site.latitude_deg + np.array([-reach_deg, reach_deg]), -90, 90)))
    centres = zip(
        np.arange(_FIELDS) * 137.508 % 360, np.degrees(np.arcsin(np.linspace(low, high, _FIELDS))), strict=True
    )
    radius_deg = min(float(np.sqrt(width_deg * height_deg / np.pi)), 3.0)
    counts = np.array([len(catalog.around(Direction(*centre), radius_deg)) for centre in centres])
    share = float(np.mean(counts >= _STARS_TO_SOLVE))
    detail = f"{catalog.name} has a median {np.median(counts):.0f} in {field}; enough in {share:.0%} of the sky"
    if share >= _GOOD_SHARE:
        return Finding("stars", "ok", detail)
    fix = "check telescope.focal_length_mm; then name a Tycho-2 index in pipeline.stars, or set pipeline.gaia = true"
    return Finding("stars", "warning" if share >= _POOR_SHARE else "fault", detail, fix)


def check_webhook(config: Config, now_tai_s: float) -> Iterator[Finding]:
    if config.safety.webhook is None:
        if config.has_real_devices:
            yield Finding("alarms", "warning", "they go only to the log and the dashboard", "set safety.webhook")
        return
    notice = {"name": "test", "message": "a test from doctor", "since": format_utc(now_tai_s), "standing": False}
    if fault := post_alarm(str(config.safety.webhook), notice):
        yield Finding("alarms", "fault", f"the webhook {fault}", "check safety.webhook")
    else:
        yield Finding("alarms", "ok", "a test message was posted to the webhook")


def check_watched_folder(folder: Path | None) -> Iterator[Finding]:
    if folder and not folder.is_dir():
        yield Finding("pipeline", "fault", f"{folder} is not a folder", "create it, or correct pipeline.watch")
