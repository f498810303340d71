"""The checks that need no device: the clock, the disk, the element sets, the star catalogue and the webhook."""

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
from pipeline.solve.catalogs import default_catalogs
from skymodel.elements.catalog import Catalog
from skymodel.radiometry import plate_scale_arcsec_px
from skymodel.sky.directions import Direction
from skymodel.time.utc import format_utc

# Room for fewer frames than a busy night takes is a warning. With room for only a few, the roof would not open.
_FRAMES_IN_A_NIGHT = 2000
_MIN_FRAMES = 10
# A 16-bit pixel.
_GB_PER_PIXEL = 2e-9

# This many sample fields give the solvable fraction of the sky to a few percent.
_SAMPLE_FIELDS = 300
# Steps of the golden angle spread them evenly in right ascension.
_GOLDEN_ANGLE_DEG = 137.508
# A wider field has stars enough anyway, and would be slow to count.
_MAX_FIELD_RADIUS_DEG = 3.0
# A field counts as solvable with this many catalogue stars.
_MIN_STARS_TO_SOLVE = 8
# Below the first fraction of solvable fields there is a warning, and below the second a fault.
_GOOD_SKY_FRACTION = 0.9
_POOR_SKY_FRACTION = 0.5


def check_clock(now_tai_s: float) -> Finding:
    """Check that a time daemon keeps the system's clock, which now reads `now_tai_s`."""
    detail = f"it is {format_utc(now_tai_s, 0)}"
    is_disciplined = is_synchronised()
    if is_disciplined:
        return Finding("clock", "ok", f"{detail}, and a time daemon keeps it")
    cause = "the system does not say whether it is kept right" if is_disciplined is None else "nothing keeps it right"
    return Finding("clock", "warning", f"{detail}, but {cause}", 'run chrony or the like: 1 ms is 1.5" on a low orbit')


def check_disk(config: Config, sensor: Sensor) -> Finding:
    """Check that the data folder can be written, and has room for a night of frames from `sensor`."""
    # The data folder is not created here, so its nearest existing parent may stand in for it.
    folder = next(path for path in (config.service.data_dir, *config.service.data_dir.parents) if path.exists())
    try:
        with tempfile.TemporaryFile(dir=folder):
            free_gb = shutil.disk_usage(folder).free / 1e9
    except OSError as error:
        return Finding("disk", "fault", f"{folder} cannot be written ({error.strerror})", "change service.data_dir")

    spare_gb = free_gb - config.safety.min_free_gb
    frame_gb = _GB_PER_PIXEL * sensor.width_px * sensor.height_px
    detail = f"{free_gb:.1f} GB free in {folder}"
    if frame_gb:
        detail += f", room for {max(spare_gb, 0) / frame_gb:.0f} frames"
    if spare_gb > _FRAMES_IN_A_NIGHT * frame_gb:
        return Finding("disk", "ok", detail)
    fix = "free some space, or change service.data_dir; the roof closes at safety.min_free_gb"
    return Finding("disk", "warning" if spare_gb > _MIN_FRAMES * frame_gb else "fault", detail, fix)


def check_elements(catalog: Catalog, now_tai_s: float) -> Finding:
    """Check that the catalogue has element sets, and that at most a tenth of its objects are stale at `now_tai_s`."""
    fix = "name a fresh element file in service.catalogs, or POST one to /api/v1/catalog"
    element_sets = catalog.all_nearest(now_tai_s)
    if not element_sets:
        return Finding("elements", "warning", "there are no element sets yet", fix)
    stale = sum(elements.is_stale(now_tai_s) for elements in element_sets)
    age_days = np.median([abs(elements.age_days(now_tai_s)) for elements in element_sets])
    detail = f"{len(element_sets)} objects, a median {age_days:.1f} days from now; {stale} stale"
    if stale > len(element_sets) / 10:
        return Finding("elements", "warning", detail, fix)
    return Finding("elements", "ok", detail)


def check_stars(config: Config, settings: Settings, sensor: Sensor) -> Finding:
    """Check that the star catalogue is deep enough for plate solving over most of the sky that the site can see.

    Args:
        config: Gives the focal length, the site and the elevation limit.
        settings: Gives the star catalogue.
        sensor: Gives the size of the field.
    """
    scale_deg_px = plate_scale_arcsec_px(sensor.pixel_um, config.telescope.focal_length_mm) / 3600
    width_deg = sensor.width_px * scale_deg_px
    height_deg = sensor.height_px * scale_deg_px
    field = f"a field of {width_deg:.2f} x {height_deg:.2f} degrees"
    if config.pipeline.gaia:
        return Finding("stars", "ok", f"{field}; Gaia tiles are fetched as they are needed, which takes the network")

    catalog = settings.stars or next(default_catalogs(width_deg * height_deg, Direction(0, config.site.latitude_deg)))
    # Stars are counted in a circle with the area of the field.
    radius_deg = min(float(np.sqrt(width_deg * height_deg / np.pi)), _MAX_FIELD_RADIUS_DEG)
    counts = np.array([len(catalog.around(centre, radius_deg)) for centre in _sample_fields(config)])
    solvable = float(np.mean(counts >= _MIN_STARS_TO_SOLVE))
    detail = f"{catalog.name} has a median {np.median(counts):.0f} in {field}; enough in {solvable:.0%} of the sky"
    if solvable >= _GOOD_SKY_FRACTION:
        return Finding("stars", "ok", detail)
    fix = "check telescope.focal_length_mm; then install a Tycho-2 index, or run `ravenwatch stars fetch`"
    return Finding("stars", "warning" if solvable >= _POOR_SKY_FRACTION else "fault", detail, fix)


def _sample_fields(config: Config) -> list[Direction]:
    """A Fibonacci lattice, even in area, over the declinations that rise above the elevation limit."""
    max_zenith_deg = 90 - config.observing.min_elevation_deg
    dec_range_deg = np.clip(config.site.latitude_deg + np.array([-max_zenith_deg, max_zenith_deg]), -90, 90)
    min_sine, max_sine = np.sin(np.radians(dec_range_deg))
    ras_deg = np.arange(_SAMPLE_FIELDS) * _GOLDEN_ANGLE_DEG % 360
    decs_deg = np.degrees(np.arcsin(np.linspace(min_sine, max_sine, _SAMPLE_FIELDS)))
    return [Direction(ra_deg, dec_deg) for ra_deg, dec_deg in zip(ras_deg, decs_deg, strict=True)]


def check_webhook(config: Config, now_tai_s: float) -> Iterator[Finding]:
    """Post a test message stamped `now_tai_s` to the webhook, or warn if real devices have none."""
    if config.safety.webhook is None:
        if config.has_real_devices:
            yield Finding("alarms", "warning", "they go only to the log and the dashboard", "set safety.webhook")
        return
    notice = {"name": "test", "message": "a test from doctor", "since": format_utc(now_tai_s), "standing": False}
    fault = post_alarm(str(config.safety.webhook), notice)
    if fault:
        yield Finding("alarms", "fault", f"the webhook {fault}", "check safety.webhook")
    else:
        yield Finding("alarms", "ok", "a test message was posted to the webhook")


def check_watched_folder(folder: Path | None) -> Iterator[Finding]:
    """Report a fault if `pipeline.watch` names something that is not a folder."""
    if folder and not folder.is_dir():
        yield Finding("pipeline", "fault", f"{folder} is not a folder", "create it, or correct pipeline.watch")
