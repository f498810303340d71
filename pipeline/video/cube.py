"""FITS cubes: one image of three axes, the last of which is time, and perhaps a table of the frames' times."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.frames.cards import Cards
from pipeline.frames.read import frame_info, physical_pixels
from pipeline.frames.timing import Timing
from pipeline.video.source import Stamps, check_frame_size, frames_present
from skymodel.arrays import Array
from skymodel.constants import DAY_S
from skymodel.errors import InputError
from skymodel.files.fits import Hdu, decompressed_if_packed, fits_hdus
from skymodel.files.packed import skip
from skymodel.files.text import opened
from skymodel.time.scales import POSIX_EPOCH_JD, POSIX_EPOCH_MJD, tai_from_posix
from skymodel.time.utc import parse_utc

_TIME_AXES = ("TIME", "UTC", "TAI", "TT", "MJD")
# The keywords for the seconds from one frame to the next, of which the first three are Andor's, and for their inverse.
_INTERVAL_KEYWORDS = ("KCT", "KINCYCTM", "ACT", "CYCLETIM", "FRAMETIM", "FRMTIME", "CADENCE", "DELTAT", "TIMEDEL")
_RATE_KEYWORDS = ("FPS", "FRAMERAT", "FRMRATE", "FRATE")
_MIDDLE_COLUMNS = ("DATE-AVG", "DATE_AVG", "MJD-AVG", "MJD_AVG", "MJD_MID", "JD_MID", "TMID")
_START_COLUMNS = ("DATE-OBS", "DATE_OBS", "MJD-OBS", "MJD_OBS", "MJD", "JD", "UTC", "TIMESTAMP", "TIME")
# Numbers are told apart by their size: a modified Julian date, a Julian date, or POSIX seconds.
_MJD_RANGE = (36e3, 120e3)
_JD_RANGE = (2.436e6, 2.52e6)
_MIN_POSIX_S = 6e8


def is_cube(path: Path) -> bool:
    """Say whether the first image of the FITS file at `path` is a video. Three planes are colours unless it says."""
    with suppress(InputError), opened(path) as file, fits_hdus(file, passes_any_size=True) as units:
        image = next((unit for unit in units if len(unit.shape) >= 2), None)
        if image is not None:
            has_time_axis = len(image.shape) == 3 and Cards(image.header).text("CTYPE3").upper() in _TIME_AXES
            return has_time_axis or math.prod(image.shape[:-2]) not in (1, 3)
    return False


class CubeVideo:
    """A `Video` in a FITS cube. A tile-compressed one is read whole, and any other a few frames at a time.

    Args:
        path: The file.
        timing: How to interpret the header's time.

    Attributes:
        cards: Its header, with the primary header's cards too.

    Raises:
        InputError: If the header is damaged, or does not describe the file.
    """

    def __init__(self, path: Path, timing: Timing) -> None:
        self._path = path
        self._whole: Array | None = None
        self._column: tuple[str, Array] | None = None
        with opened(path) as file, fits_hdus(file, passes_any_size=True) as units:
            primary = next(units)
            image = primary if len(primary.shape) >= 2 else next(unit for unit in units if len(unit.shape) >= 2)
            self.header = image.header
            height_px, width_px = image.shape[-2:]
            check_frame_size(width_px, height_px)
            claimed = math.prod(image.shape[:-2])
            if image.is_tiled:
                self._whole, self.header = image.stored_pixels()
            # A file that is cut short has lost its table, and is measured without it.
            with suppress(InputError):
                self._column = next(filter(None, (_time_column(unit, claimed) for unit in units)), None)

        self.cards = Cards(primary.header, self.header)
        self._offset = image.data_offset
        self._type = image.pixel_type
        self.frame_count, warnings = (claimed, ()) if image.is_tiled else self._count_frames(claimed, image)

        # The latency is added later, as it is to the times of any video.
        info = frame_info(path, (height_px, width_px), self.cards, replace(timing, latency_s=0.0))
        notes = [note for note in info.notes if info.tai_s or "site" in note]
        self.info = replace(info, notes=(*notes, *warnings))

    def blocks(self, length: int) -> Iterator[Array]:
        shape = (self.info.height_px, self.info.width_px)
        if self._whole is not None:
            for first in range(0, self.frame_count, length):
                yield self._physical(self._whole.reshape(-1, *shape)[first : first + length])
            return
        with opened(self._path) as file:
            stream = decompressed_if_packed(file)
            skip(stream, self._offset)
            for first in range(0, self.frame_count, length):
                count = min(length, self.frame_count - first)
                content = stream.read(count * math.prod(shape) * self._type.itemsize)
                yield self._physical(np.frombuffer(content, self._type).reshape(count, *shape))

    def stamps(self) -> Stamps:
        first_tai_s = self.info.tai_s
        sigma_s = self.info.sigma_time_s
        is_nominal = self._column is None
        if self._column is None:
            times_s = self._interval_s() * np.arange(self.frame_count)
        else:
            name, values = self._column
            times_s, is_dated = _column_seconds(name, values[: self.frame_count])
            if is_dated:
                return Stamps(times_s, is_dated=True, mark="middle" if name in _MIDDLE_COLUMNS else "start")
            times_s = times_s - times_s[0]
        if first_tai_s is None:
            return Stamps(times_s, are_nominal=is_nominal)
        return Stamps(first_tai_s + times_s, True, "middle", sigma_s, is_nominal, first_tai_s)

    def _count_frames(self, claimed: int, image: Hdu) -> tuple[int, tuple[str, ...]]:
        frame_bytes = math.prod(image.shape[-2:]) * self._type.itemsize
        available_bytes = self._path.stat().st_size - self._offset
        with opened(self._path) as file:
            stream = decompressed_if_packed(file)
            if stream is not file:
                # Only unpacking shows how much a packed file holds.
                available_bytes = -self._offset
                with suppress(InputError):
                    while available_bytes < image.size_bytes and (step := skip(stream, frame_bytes)):
                        available_bytes += step
        return frames_present(claimed, frame_bytes, max(available_bytes, 0))

    def _physical(self, stored: Array) -> Array:
        """Scale a block of stored frames. Missing pixels take the level of the sky."""
        cards = self.cards
        is_plain = cards.number("BSCALE") in (None, 1) and cards.number("BLANK") is None
        if is_plain and stored.dtype.itemsize == 2 and cards.number("BZERO") == 2**15:
            # Adding 32768 to a signed 16-bit value only turns over its top bit.
            return np.asarray(stored.astype(np.int16).view(np.uint16) ^ np.uint16(2**15))
        block = np.empty(stored.shape, np.float32)
        for frame, plane in zip(block, stored, strict=True):
            frame[:] = physical_pixels(plane, cards)
            is_missing = ~np.isfinite(frame)
            if is_missing.any():
                frame[is_missing] = 0 if is_missing.all() else np.median(frame[~is_missing])
        return block

    def _interval_s(self) -> float:
        """The time from one frame to the next by the header, or NaN. The exposure time is the last resort."""
        cards = self.cards
        unit_s = {"s": 1.0, "ms": 1e-3, "d": DAY_S}.get(cards.text("CUNIT3").lower())
        if (step := cards.positive("CDELT3", "CD3_3")) and (unit_s or cards.text("CTYPE3").upper() in _TIME_AXES):
            return step * (unit_s or 1.0)
        if rate_hz := cards.positive(*_RATE_KEYWORDS):
            return 1 / rate_hz
        return cards.positive(*_INTERVAL_KEYWORDS) or self.info.exposure_s or math.nan


def _time_column(unit: Hdu, frame_count: int) -> tuple[str, Array] | None:
    """Return the name and the values of a table's column of times, if it has one with a row for each frame."""
    if not unit.is_table or unit.header.get("NAXIS2") != frame_count:
        return None
    table: Any = unit.parsed().data
    names = {name.upper(): name for name in table.names}
    name = next((name for name in (*_MIDDLE_COLUMNS, *_START_COLUMNS) if name in names), None)
    if name is None or table[names[name]].ndim != 1:
        return None
    return name, np.array(table[names[name]])


def _column_seconds(name: str, values: Array) -> tuple[Array, bool]:
    """Convert a column of times to seconds, and say whether those are TAI since 1970 or count from some other zero."""
    if values.dtype.kind in "SU":
        times_tai_s = np.full(len(values), np.nan)
        for row, text in enumerate(values.astype(str)):
            with suppress(InputError):
                times_tai_s[row] = parse_utc(text)
        return times_tai_s, True

    numbers = values.astype(float)
    # Seconds of the day are as large as a modified Julian date, but span more than a fraction of one.
    may_be_days = "JD" in name or np.ptp(numbers) < 0.1
    for (low, high), epoch in ((_MJD_RANGE, POSIX_EPOCH_MJD), (_JD_RANGE, POSIX_EPOCH_JD)):
        if may_be_days and low < numbers[0] < high:
            return tai_from_posix((numbers - epoch) * DAY_S), True
    return (tai_from_posix(numbers), True) if numbers[0] > _MIN_POSIX_S else (numbers, False)
