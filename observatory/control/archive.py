"""The frame archive: FITS files with the usual keywords, so that other programs can read them too.

A light frame is written to `frames/DATE/` in the data folder and then registered in the store, which queues it for
reduction. Video is kept in the same way, as clips: tile-compressed FITS cubes with a table of the frames' times.
"""

import io
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
from astropy.io import fits

from drivers.protocols import Exposure
from observatory.config.file import TelescopeConfig
from observatory.control.imaging import Imaging
from observatory.control.pointing import Pose
from observatory.records.task import Task
from observatory.runtime.durable import UNFINISHED_FILES, replacing
from observatory.store.frames import CLIP_SUFFIX, add_frames, paths_under
from observatory.store.session import Session
from observatory.store.tasks import task_by_id
from skymodel.earth.site import Site
from skymodel.time.utc import format_utc

_SOFTWARE = f"Ravenwatch {version('ravenwatch')}"
# A longer string would leave no room for a comment on its 80-character card.
_MAX_STRING_CHARACTERS = 48
# Folders are named by UTC date, and a night may span two of them.
_RECENT_FOLDERS = 2

# A FITS keyword, its value and its comment. A card whose value is None is left out.
_Card = tuple[str, object, str]


@dataclass(frozen=True)
class Archive:
    """Writes the observatory's own frames. Its methods block, so they are called within a write to the store.

    Attributes:
        data_dir: The data folder.
        site: The observatory's position, for the header.
        telescope: The aperture and the focal length, for the header.
        imaging: The sensor, its temperature and the filter, for the header.
    """

    data_dir: Path
    site: Site
    telescope: TelescopeConfig
    imaging: Imaging

    def name(self, task: Task, exposure: Exposure) -> str:
        """The frame's path within the data folder, which is also its name in the store and in events."""
        start_utc = format_utc(exposure.start_tai_s)
        date, _, _ = start_utc.partition("T")
        stamp = start_utc.replace("-", "").replace(":", "")
        label = "belt" if task.request.norad_id is None else task.request.norad_id
        return f"frames/{date}/{label}_{stamp}.fits"

    def save(self, session: Session, task: Task, exposure: Exposure, pose: Pose) -> None:
        """Write a light frame, and register it.

        Args:
            session: The transaction, which commits only after the file is safely on disk.
            task: What the frame was taken for.
            exposure: The pixels and their time.
            pose: The best estimate of the field's centre, and the mount's rate, at mid-exposure.
        """
        name = self.name(task, exposure)
        self.write(self.data_dir / name, "Light", exposure, *self._light_cards(task, pose))
        add_frames(session, [name], task.id)

    def clip_name(self, task: Task, frames: Sequence[Exposure]) -> str:
        """The path of a clip of `frames` within the data folder, as `name` gives a frame's."""
        return self.name(task, frames[0]).removesuffix(".fits") + CLIP_SUFFIX

    def encode_clip(self, task: Task, frames: Sequence[Exposure], pose: Pose, corner_px: tuple[int, int]) -> bytes:
        """Return the file of a clip, compressed without loss.

        Args:
            task: What it was taken for.
            frames: Its frames, all of one size.
            pose: The best estimate of the whole field's centre, and the mount's rate, in the middle of the clip.
            corner_px: The x and y of its first pixel in a whole frame.
        """
        first = replace(frames[0], sigma_time_s=max(frame.sigma_time_s for frame in frames))
        sensor = self.imaging.sensor
        primary = fits.PrimaryHDU()
        window_cards: list[_Card] = [
            ("XORGSUBF", corner_px[0], "[px] first column in the whole frame"),
            ("YORGSUBF", corner_px[1], "[px] first row in the whole frame"),
            ("FULLW", sensor.width_px, "[px] width of the whole frame"),
            ("FULLH", sensor.height_px, "[px] height of the whole frame"),
        ]
        _add_cards(primary, "Light", [*self._light_cards(task, pose), *window_cards, *self._common_cards(first)])

        pixels = np.stack([frame.pixels for frame in frames])
        is_counts = pixels.dtype.kind in "ui"
        # Floating-point values are kept exact by leaving them unquantised, which Rice's method cannot do.
        cube = fits.CompImageHDU(
            pixels,
            compression_type="RICE_1" if is_counts else "GZIP_2",
            tile_shape=(1, *pixels.shape[1:]),
            quantize_level=0,
        )
        cube.header["CTYPE3"] = "TIME"
        after_first_s = [frame.start_tai_s - first.start_tai_s for frame in frames]
        times = fits.BinTableHDU.from_columns([fits.Column("TIME", "D", "s", array=after_first_s)], name="TIMES")
        content = io.BytesIO()
        fits.HDUList([primary, cube, times]).writeto(content)
        return content.getvalue()

    def save_clip(self, session: Session, task: Task, name: str, content: bytes) -> None:
        """Write the `content` of a `task`'s clip under its `name`, and register it in the `session`."""
        with replacing(self.data_dir / name) as file:
            file.write(content)
        add_frames(session, [name], task.id)

    def _light_cards(self, task: Task, pose: Pose) -> list[_Card]:
        return [
            ("OBJECT", _printable(task.name or str(task.request.norad_id)), ""),
            ("NORAD", task.request.norad_id, "catalogue number of the target"),
            ("TASK", task.id, ""),
            ("RADESYS", "ICRS", ""),
            ("RA", pose.direction.ra_deg, "[deg] pointing at mid-exposure"),
            ("DEC", pose.direction.dec_deg, "[deg] pointing at mid-exposure"),
            ("RATE-E", pose.rate.east_arcsec_s, "[arcsec/s] eastward, relative to the stars"),
            ("RATE-N", pose.rate.north_arcsec_s, "[arcsec/s] northward, relative to the stars"),
        ]

    def write(self, path: Path, kind: str, exposure: Exposure, *cards: _Card) -> None:
        """Write a FITS file atomically, without registering it.

        Args:
            path: Where it goes.
            kind: "Light", "Bias", "Dark" or "Flat".
            exposure: The pixels and their time.
            *cards: Cards to put before those that every frame has.
        """
        image = fits.PrimaryHDU(exposure.pixels)
        _add_cards(image, kind, [*cards, *self._common_cards(exposure)])
        with replacing(path) as file:
            image.writeto(file)

    def register_orphans(self, session: Session) -> None:
        """Register the frames that reached the disk just before a kill, or before the database ran out of room."""
        for folder in sorted(self.data_dir.glob("frames/????-??-??"))[-_RECENT_FOLDERS:]:
            for partial in folder.glob(UNFINISHED_FILES):
                partial.unlink()
            registered = paths_under(session, f"frames/{folder.name}/")
            for path in sorted(folder.glob("*.fits")):
                name = f"frames/{folder.name}/{path.name}"
                if name in registered:
                    continue
                # A file with no readable task number is not one of the observatory's.
                with suppress(OSError, KeyError, ValueError):
                    task_id = int(fits.getheader(path)["TASK"])
                    add_frames(session, [name] if task_by_id(session, task_id) else [], task_id)

    def _common_cards(self, exposure: Exposure) -> list[_Card]:
        sensor = self.imaging.sensor
        filter_name = self.imaging.filter_name
        middle_tai_s = exposure.start_tai_s + exposure.duration_s / 2
        return [
            ("TIMESYS", "UTC", ""),
            ("DATE-OBS", _fits_time(exposure.start_tai_s), "start of the exposure"),
            ("DATE-AVG", _fits_time(middle_tai_s), "middle of the exposure"),
            ("EXPTIME", exposure.duration_s, "[s]"),
            ("TIMRDER", round(exposure.sigma_time_s, 7), "[s] error of the time"),
            ("ROWDELAY", exposure.row_delay_s or None, "[s] from each row's exposure to the next's"),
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


def _add_cards(unit: fits.PrimaryHDU, kind: str, cards: list[_Card]) -> None:
    all_cards = [("IMAGETYP", f"{kind} Frame", ""), *cards]
    unit.header.extend([(keyword, value, comment) for keyword, value, comment in all_cards if value is not None])


def _fits_time(tai_s: float) -> str:
    """UTC to the microsecond, without the zone letter, which FITS does not allow."""
    return format_utc(tai_s, 6).removesuffix("Z")


def _printable(text: str) -> str:
    """The text as a FITS string, which must be printable ASCII and fit on one card."""
    return "".join(character if " " <= character <= "~" else "?" for character in text)[:_MAX_STRING_CHARACTERS]
