"""Frames onto disk, as FITS that other programs read too."""

import os
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from astropy.io import fits

from drivers.protocols import Exposure, Sensor
from observatory.config import TelescopeConfig
from observatory.planning.task import Task
from observatory.store.frames import add_frames
from observatory.store.session import Session
from skymodel.earth.site import Site
from skymodel.sky.directions import Direction, SkyRate
from skymodel.time.utc import format_utc

_SOFTWARE = f"Ravenwatch {version('ravenwatch')}"


@dataclass(frozen=True)
class Archive:
    data_dir: Path
    site: Site
    telescope: TelescopeConfig
    sensor: Sensor

    def save(self, session: Session, task: Task, exposure: Exposure, pointing: Direction, rate: SkyRate) -> None:
        """The frame is registered in a transaction that commits only once the file is safely on disk."""
        stamp = format_utc(exposure.start_tai_s)
        name = f"frames/{stamp[:10]}/{task.request.norad_id}_{stamp.replace('-', '').replace(':', '')}.fits"
        image = fits.PrimaryHDU(exposure.pixels)
        image.header.extend(self._cards(task, exposure, pointing, rate))
        _write_durably(image, self.data_dir / name)
        add_frames(session, [name], task.id)

    def _cards(
        self, task: Task, exposure: Exposure, pointing: Direction, rate: SkyRate
    ) -> list[tuple[str, object, str]]:
        middle_tai_s = exposure.start_tai_s + exposure.duration_s / 2
        return [
            ("IMAGETYP", "Light Frame", ""),
            ("OBJECT", _printable(task.name or str(task.request.norad_id)), ""),
            ("NORAD", task.request.norad_id, "catalogue number of the target"),
            ("TASK", task.id, ""),
            ("TIMESYS", "UTC", ""),
            ("DATE-OBS", format_utc(exposure.start_tai_s, 6)[:-1], "start of the exposure"),
            ("DATE-AVG", format_utc(middle_tai_s, 6)[:-1], "middle of the exposure"),
            ("EXPTIME", exposure.duration_s, "[s]"),
            ("RADESYS", "ICRS", ""),
            ("RA", pointing.ra_deg, "[deg] mount pointing at mid-exposure"),
            ("DEC", pointing.dec_deg, "[deg] mount pointing at mid-exposure"),
            ("RATE-E", rate.east_arcsec_s, "[arcsec/s] eastward, relative to the stars"),
            ("RATE-N", rate.north_arcsec_s, "[arcsec/s] northward, relative to the stars"),
            ("OBSGEO-B", self.site.latitude_deg, "[deg] WGS84 latitude"),
            ("OBSGEO-L", self.site.longitude_deg, "[deg] WGS84 longitude, east positive"),
            ("OBSGEO-H", self.site.height_m, "[m]"),
            ("FOCALLEN", self.telescope.focal_length_mm, "[mm]"),
            ("APTDIA", 1000 * self.telescope.aperture_m, "[mm]"),
            ("INSTRUME", _printable(self.sensor.name), ""),
            ("XPIXSZ", self.sensor.pixel_um, "[um] after binning"),
            ("YPIXSZ", self.sensor.pixel_um, "[um] after binning"),
            ("EGAIN", self.sensor.gain_e_adu, "[e-/ADU]"),
            ("SATURATE", self.sensor.saturation_adu, "[ADU]"),
            ("SWCREATE", _SOFTWARE, ""),
        ]


def _printable(text: str) -> str:
    """A FITS string is printable ASCII, on one card."""
    return "".join(character if " " <= character <= "~" else "?" for character in text)[:48]


def _write_durably(image: fits.PrimaryHDU, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.part")
    with partial.open("wb") as file:
        image.writeto(file)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
