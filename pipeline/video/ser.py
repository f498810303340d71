"""SER files, version 3 (Wilkens and Hahn 2014): a header, raw frames, and perhaps a trailer of times."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from astropy.io import fits

from pipeline.frames.frame import FrameInfo
from pipeline.video.source import Stamps, check_frame_size, frames_present, size_mismatch
from skymodel.arrays import Array
from skymodel.errors import InputError
from skymodel.files.gps_stamps import STAMP_BYTES, holds_stamp, stamp_from_pixels
from skymodel.files.text import opened
from skymodel.time.scales import tai_from_posix

# The format names only the first of these, and INDI's recorder writes the second.
SIGNATURES = (b"LUCAM-RECORDER", b"INDI-RECORDER")
_LAYOUT = struct.Struct("<14s7i40s40s40s2q")
_MONO = 0
_MOSAICS = (8, 9, 10, 11, 16, 17, 18, 19)
_THREE_COLOURS = (100, 101)

# Times count ticks of 100 ns from the year 1. One outside 1990 to 2200 is taken for no time.
_TICK_BYTES = 8
_TICKS_PER_S = 10**7
_POSIX_EPOCH_TICKS = 621_355_968_000_000_000
_PLAUSIBLE_POSIX_S = (631e6, 7.3e9)
# Two times that differ by this much are in different time zones.
_MIN_ZONE_OFFSET_S = 1700.0
# The byte order is judged from this many pixels in the middle of the first frame.
_BYTE_ORDER_SAMPLE = 20_000


class _Header(NamedTuple):
    signature: bytes
    camera_id: int
    colour_id: int
    byte_order_flag: int
    width_px: int
    height_px: int
    bits: int
    frame_count: int
    observer: bytes
    instrument: bytes
    telescope: bytes
    start_local_ticks: int
    start_utc_ticks: int


class SerVideo:
    """A `Video` in a SER file, at `path`.

    Raises:
        InputError: If the header is damaged, or does not describe the file.
    """

    header: fits.Header | None = None

    def __init__(self, path: Path) -> None:
        self._path = path
        with opened(path) as file:
            header = _read_header(file)
            self._header = header
            self._planes = 3 if header.colour_id in _THREE_COLOURS else 1
            self._type = np.dtype(np.uint8 if header.bits <= 8 else np.uint16)
            self._frame_bytes = header.width_px * header.height_px * self._planes * self._type.itemsize
            self.frame_count, notes = self._count_frames(file)

            file.seek(_LAYOUT.size)
            first_frame = file.read(self._frame_bytes)
            self._has_gps = holds_stamp(first_frame, header.width_px, header.height_px)
            gps_tai_s, exposure_s = self._read_gps(file) if self._has_gps else (None, None)
            self._gps_tai_s: Array | None = gps_tai_s
            self._trailer_tai_s = self._read_trailer(file)

        pixels = np.frombuffer(first_frame, self._type)[STAMP_BYTES:]
        self._is_swapped = self._type.itemsize == 2 and _is_smoother_swapped(pixels, 2 * self._planes)
        # Programs put values of under 16 bits at either end of their two bytes, and those under 8 at the top of theirs.
        full_scale = 256**self._type.itemsize - 1
        counts = pixels.byteswap() if self._is_swapped else pixels
        uses_lowest_bit = bool((counts & 1).any())
        is_right_aligned = header.bits > 8 and uses_lowest_bit and int(counts.max()) < 2**header.bits
        self.info = FrameInfo(
            name=str(path),
            width_px=header.width_px,
            height_px=header.height_px,
            exposure_s=exposure_s,
            saturation_adu=2**header.bits - 1 if is_right_aligned else full_scale,
            is_bayer=header.colour_id in _MOSAICS,
            notes=notes,
        )

    def blocks(self, length: int) -> Iterator[Array]:
        shape = (self.info.height_px, self.info.width_px)
        buffer = np.empty((min(length, self.frame_count), *shape, self._planes), self._type)
        with opened(self._path) as file:
            file.seek(_LAYOUT.size)
            for first in range(0, self.frame_count, length):
                block = buffer[: self.frame_count - first]
                if file.readinto(block.data.cast("B")) < block.nbytes:  # type: ignore[attr-defined]
                    raise InputError("the file has shrunk while it was read; measure it once it is finished")
                if self._is_swapped:
                    block.byteswap(inplace=True)
                if self._has_gps:
                    # The stamp's bytes are no light, so the row of the same colours takes their place.
                    block[:, 0, :STAMP_BYTES] = block[:, 2, :STAMP_BYTES]
                yield block[..., 0] if self._planes == 1 else block.mean(axis=-1, dtype=np.float32)

    def stamps(self) -> Stamps:
        start_tai_s = float(_tai_s(np.array([self._header.start_utc_ticks]))[0])
        return Stamps(
            self._trailer_tai_s,
            is_dated=True,
            start_tai_s=start_tai_s if np.isfinite(start_tai_s) else None,
            gps_tai_s=self._gps_tai_s,
        )

    def _count_frames(self, file: IO[bytes]) -> tuple[int, tuple[str, ...]]:
        """Return how many frames can be read, with a warning if the header says otherwise."""
        claimed = self._header.frame_count
        available_bytes = file.seek(0, io.SEEK_END) - _LAYOUT.size
        if claimed == 0 and available_bytes >= self._frame_bytes and not self._ends_in_times(file):
            present = available_bytes // self._frame_bytes
            return present, (f"the recording was never finished; the {present:,} frames in the file are measured",)

        # A file that ends in its trailer is whole, so it must be just as long as the header says.
        excess_bytes = available_bytes - claimed * (self._frame_bytes + _TICK_BYTES)
        lacks_frames = available_bytes < claimed * self._frame_bytes
        if excess_bytes >= self._frame_bytes or (lacks_frames and self._ends_in_times(file)):
            raise size_mismatch(claimed, self._frame_bytes, available_bytes)
        return frames_present(claimed, self._frame_bytes, available_bytes)

    def _ends_in_times(self, file: IO[bytes]) -> bool:
        file.seek(-2 * _TICK_BYTES, io.SEEK_END)
        previous_tai_s, last_tai_s = _tai_s(np.frombuffer(file.read(), "<i8"))
        return bool(0 < last_tai_s - previous_tai_s < 60)

    def _read_trailer(self, file: IO[bytes]) -> Array:
        """Read each frame's time, with NaN for those that the trailer lacks."""
        header = self._header
        times_tai_s = np.full(self.frame_count, np.nan)
        if self.frame_count != header.frame_count:
            return times_tai_s
        file.seek(_LAYOUT.size + self.frame_count * self._frame_bytes)
        content = file.read(self.frame_count * _TICK_BYTES)
        ticks = np.frombuffer(content, "<i8", len(content) // _TICK_BYTES)
        times_tai_s[: len(ticks)] = _tai_s(ticks)

        # The trailer should be in UTC. Some programs write local time, which the header's two starts give away.
        local_tai_s, utc_tai_s = _tai_s(np.array([header.start_local_ticks, header.start_utc_ticks]))
        zone_s = local_tai_s - utc_tai_s
        if abs(zone_s) > _MIN_ZONE_OFFSET_S and abs(times_tai_s[0] - local_tai_s) < _MIN_ZONE_OFFSET_S / 2:
            times_tai_s -= 60 * round(zone_s / 60)
        return times_tai_s

    def _read_gps(self, file: IO[bytes]) -> tuple[Array, float | None]:
        """Read the middle of each exposure from its frame's first pixels, and the exposure time."""
        middles_tai_s = np.full(self.frame_count, np.nan)
        durations_s = []
        for number in range(self.frame_count):
            file.seek(_LAYOUT.size + number * self._frame_bytes)
            if stamp := stamp_from_pixels(file.read(STAMP_BYTES)):
                middles_tai_s[number] = stamp.start_tai_s + stamp.duration_s / 2
                durations_s.append(stamp.duration_s)
        return middles_tai_s, float(np.median(durations_s)) if durations_s else None


def _read_header(file: IO[bytes]) -> _Header:
    content = file.read(_LAYOUT.size)
    if len(content) < _LAYOUT.size:
        raise InputError("the SER file ends inside its header; copy it again")
    header = _Header(*_LAYOUT.unpack(content))
    check_frame_size(header.width_px, header.height_px)
    if not 1 <= header.bits <= 16:
        raise InputError(f"the SER header gives {header.bits} bits a pixel, and 1 to 16 are possible; copy it again")
    if header.colour_id not in (_MONO, *_MOSAICS, *_THREE_COLOURS):
        raise InputError(
            f"the SER header's colour code, {header.colour_id}, is none that the format has; copy it again"
        )
    return header


def _is_smoother_swapped(pixels: Array, step: int) -> bool:
    """Say whether 16-bit `pixels` must have their bytes swapped, by comparing those `step` apart.

    The header's flag is no help: the first programs wrote it the wrong way round, most have copied them, and some
    follow the text. Read in the wrong order, the noise is in the high byte and is hundreds of times larger.
    """
    middle = max(len(pixels) - _BYTE_ORDER_SAMPLE, 0) // 2
    sample = pixels[middle : middle + _BYTE_ORDER_SAMPLE]
    as_read, swapped = (
        np.abs(order[step:] - order[:-step].astype(float)).mean() for order in (sample, sample.byteswap())
    )
    return bool(swapped < as_read)


def _tai_s(ticks: Array) -> Array:
    """Convert times in ticks of UTC to TAI seconds, with NaN for those that cannot be times."""
    # The top two bits say what kind of time it is, as .NET stores them.
    seconds, rest = np.divmod((ticks & (2**62 - 1)) - _POSIX_EPOCH_TICKS, _TICKS_PER_S)
    earliest_s, latest_s = _PLAUSIBLE_POSIX_S
    is_plausible = (seconds > earliest_s) & (seconds < latest_s)
    return np.where(is_plausible, tai_from_posix(seconds) + rest / _TICKS_PER_S, np.nan)
