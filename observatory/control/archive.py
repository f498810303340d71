"""Frames onto disk, as FITS that other programs read too."""

from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from astropy.io import fits

from drivers.protocols import Exposure
from observatory.config.file import TelescopeConfig
from observatory.control.imaging import Imaging
from observatory.control.pointing import Pose
from observatory.records.task import Task
from observatory.runtime.durable import UNFINISHED_FILES, replacing
from observatory.store.frames import add_frames, paths_under
from observatory.store.session import Session
from observatory.store.tasks import task_by_id
from skymodel.earth.site import Site
from skymodel.time.utc import format_utc

_SOFTWARE = f"Ravenwatch {version('ravenwatch')}"
_Card = tuple[str, object, str]


@dataclass(frozen=True)
class Archive:
    data_dir: Path
    site: Site
    telescope: TelescopeConfig
    imaging: Imaging

    def name(self, task: Task, exposure: Exposure) -> str:
        stamp = format_utc(exposure.start_tai_s)
        label = "belt" if task.request.norad_id is None else task.request.norad_id
        return f"frames/{stamp[:10]}/{label}_{stamp.replace('-', '').replace(':', '')}.fits"

    def save(self, session: Session, task: Task, exposure: Exposure, pose: Pose) -> None:
        """The frame is registered in a transaction that commits only once the file is safely on disk."""
        name = self.name(task, exposure)
        self.write(
            self.data_dir / name,
            "Light",
            exposure,
            ("OBJECT", _printable(task.name or str(task.request.norad_id)), ""),
            ("NORAD", task.request.norad_id, "catalogue number of the target"),
            ("TASK", task.id, ""),
            ("RADESYS", "ICRS", ""),
            ("RA", pose.direction.ra_deg, "[deg] pointing at mid-exposure"),
            ("DEC", pose.direction.dec_deg, "[deg] pointing at mid-exposure"),
            ("RATE-E", pose.rate.east_arcsec_s, "[arcsec/s] eastward, relative to the stars"),
            ("RATE-N", pose.rate.north_arcsec_s, "[arcsec/s] northward, relative to the stars"),
        )
        add_frames(session, [name], task.id)

    def write(self, path: Path, kind: str, exposure: Exposure, *cards: _Card) -> None:
        image = fits.PrimaryHDU(exposure.pixels)
        known = [card for card in (*cards, *self._cards(exposure)) if card[1] is not None]
        image.header.extend([("IMAGETYP", f"{kind} Frame", ""), *known])
        with replacing(path) as file:
            image.writeto(file)

    def adopt_strays(self, session: Session) -> None:
        """Register the frames that reached the disk just before a kill, or before the database ran out of room."""
        for folder in sorted(self.data_dir.glob("frames/????-??-??"))[-2:]:
            for partial in folder.glob(UNFINISHED_FILES):
                partial.unlink()
            known = paths_under(session, f"frames/{folder.name}/")
            for path in sorted(folder.glob("*.fits")):
                if (name := f"frames/{folder.name}/{path.name}") not in known:
                    with suppress(OSError, KeyError, ValueError):  # then it is not one of the observatory's
                        task_id = int(fits.getheader(path)["TASK"])
                        add_frames(session, [name] if task_by_id(session, task_id) else [], task_id)

    def _cards(self, exposure: Exposure) -> list[_Card]:
        sensor = self.imaging.sensor
        filter_name = self.imaging.filter_name
        middle_tai_s = exposure.start_tai_s + exposure.duration_s / 2
        return [
            ("TIMESYS", "UTC", ""),
            ("DATE-OBS", format_utc(exposure.start_tai_s, 6)[:-1], "start of the exposure"),
            ("DATE-AVG", format_utc(middle_tai_s, 6)[:-1], "middle of the exposure"),
            ("EXPTIME", exposure.duration_s, "[s]"),
            ("OBSGEO-B", self.site.latitude_deg, "[deg] WGS84 latitude"),
            ("OBSGEO-L", self.site.longitude_deg, "[deg] WGS84 longitude, east positive"),
            ("OBSGEO-H", self.site.height_m, "[m]"),
            ("FOCALLEN", self.telescope.focal_length_mm, "[mm]"),
            ("APTDIA", 1000 * self.telescope.aperture_m, "[mm]"),
            ("INSTRUME", _printable(sensor.name), ""),
            ("XPIXSZ", sensor.pixel_um, "[um] after binning"),
            ("YPIXSZ", sensor.pixel_um, "[um] after binning"),
            ("EGAIN", sensor.gain_e_adu or None, "[e-/ADU]"),
            ("SATURATE", sensor.saturation_adu, "[ADU]"),
            ("BAYERPAT", sensor.bayer_pattern and _printable(sensor.bayer_pattern), ""),
            ("CCD-TEMP", self.imaging.temperature_c, "[C]"),
            ("FILTER", filter_name and _printable(filter_name), ""),
            ("SWCREATE", _SOFTWARE, ""),
        ]


def _printable(text: str) -> str:
    """A FITS string is printable ASCII, on one card."""
    return "".join(character if " " <= character <= "~" else "?" for character in text)[:48]
