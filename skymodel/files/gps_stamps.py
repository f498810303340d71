"""The times that a camera's own GPS receiver puts on an exposure.

QHY's cameras write them into the first 44 bytes of the pixels. Capture programs copy them into FITS cards, each under
its own keywords: INDI and SharpCap use `GPS_ST` and its like, and N.I.N.A. uses `GPS_SUTC`.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from skymodel.errors import InputError
from skymodel.time.scales import tai_from_posix, tai_from_utc_jd
from skymodel.time.utc import parse_utc

# The receiver itself is good to a microsecond. This allows for a camera whose shutter signal has not been calibrated.
GPS_SIGMA_S = 1e-4
STAMP_BYTES = 44

# QHY counts seconds of UTC, with no leap seconds, from the Julian date 2450000.5.
_EPOCH_POSIX_S = 813283200
_TICKS_PER_S = 1e7
# A receiver's state is 0 when just switched on, 1 while searching, 2 when it has the time, and 3 when it is locked.
_MIN_STATE_WITH_TIME = 2
# A receiver that has never had the time counts from its epoch. None of these cameras was made before this date.
_EARLIEST_JD = 2457000.5
_MAX_EXPOSURE_S = 3600.0
# For each end of the exposure, the keywords of its time as text, its whole seconds and its microseconds.
_START_KEYWORDS = (("GPS_ST", "GPS_SUTC"), ("GPS_SS", "GPS_SSEC"), ("GPS_SU", "GPS_SUS"))
_END_KEYWORDS = (("GPS_ET", "GPS_EUTC"), ("GPS_ES", "GPS_ESEC"), ("GPS_EU", "GPS_EUS"))
_NO_TIME_WORDS = ("bad", "nolock", "no lock", "unlocked", "partial", "search", "power")

# Gives the text of the first of some keywords that a header has, or an empty string.
CardText = Callable[..., str]


@dataclass(frozen=True)
class GpsStamp:
    """An exposure as a GPS receiver timed it.

    Attributes:
        start_tai_s: When the first row of the sensor began to expose.
        duration_s: For how long it did.
        row_delay_s: How much later each row of the frame began than the one before, which is 0 for a global shutter.
    """

    start_tai_s: float
    duration_s: float
    row_delay_s: float = 0.0


def has_gps_cards(text: CardText) -> bool:
    """Say whether a header, whose cards `text` reads, has a GPS time, be it valid or not."""
    return bool(text(*_START_KEYWORDS[0], *_START_KEYWORDS[1], *_END_KEYWORDS[0], *_END_KEYWORDS[1]))


def stamp_from_cards(text: CardText, exposure_s: float | None) -> GpsStamp | None:
    """Read the GPS cards of a header, or return None if there are none or the receiver did not have the time.

    Args:
        text: Reads the header's cards.
        exposure_s: The exposure time by the header, which stands in for a missing end or start.
    """
    if not _has_time(text):
        return None
    start_tai_s = _instant_tai_s(text, *_START_KEYWORDS)
    end_tai_s = _instant_tai_s(text, *_END_KEYWORDS)

    # With a rolling shutter, QHY times only the start of the readout. Row 0 ends its exposure a stated time after that.
    end_offset_us = _number(text("QHY_OFF0"))
    line_period_ns = _number(text("QHY_LP"))
    if end_offset_us is not None and line_period_ns and end_tai_s and exposure_s:
        row_delay_s = 1e-9 * line_period_ns * (_number(text("YBINNING")) or 1)
        return GpsStamp(end_tai_s + 1e-6 * end_offset_us - exposure_s, exposure_s, row_delay_s)

    if start_tai_s and end_tai_s and 0 < end_tai_s - start_tai_s < _MAX_EXPOSURE_S:
        return GpsStamp(start_tai_s, end_tai_s - start_tai_s)
    if start_tai_s and exposure_s is not None:
        return GpsStamp(start_tai_s, exposure_s)
    return None


def holds_stamp(content: bytes, width_px: int, height_px: int) -> bool:
    """Say whether a frame's `content` begins with QHY's stamp, which repeats the frame's `width_px` and `height_px`."""
    return content[5:9] == width_px.to_bytes(4)[2:] + height_px.to_bytes(4)[2:] and len(content) >= STAMP_BYTES


def stamp_from_pixels(content: bytes) -> GpsStamp | None:
    """Decode the stamp at the start of a frame's `content`, or return None if the receiver did not have the time."""
    times_tai_s = []
    # The start and the end each have a byte of flags, four of seconds and three of ticks, all big-endian.
    for offset in (17, 25):
        seconds = int.from_bytes(content[offset + 1 : offset + 5])
        ticks = int.from_bytes(content[offset + 5 : offset + 8])
        tai_s = float(tai_from_posix(_EPOCH_POSIX_S + seconds)) + ticks / _TICKS_PER_S
        if _state(content[offset] >> 4) < _MIN_STATE_WITH_TIME or tai_s < tai_from_utc_jd(_EARLIEST_JD):
            return None
        times_tai_s.append(tai_s)
    start_tai_s, end_tai_s = times_tai_s
    return GpsStamp(start_tai_s, end_tai_s - start_tai_s) if 0 < end_tai_s - start_tai_s < _MAX_EXPOSURE_S else None


def _state(flags: int) -> int:
    """Extract the receiver's state. INDI and SharpCap write the whole byte of flags, and N.I.N.A. its upper half."""
    return (flags >> 4 if flags > 15 else flags) % 4


def _has_time(text: CardText) -> bool:
    status = text("GPS_STAT").lower()
    if any(word in status for word in _NO_TIME_WORDS):
        return False
    flags = _number(text("GPS_SFLG", "GPS_EFLG", "GPS_NFLG"))
    return flags is None or _state(int(flags)) >= _MIN_STATE_WITH_TIME


def _instant_tai_s(
    text: CardText, as_text: tuple[str, ...], as_seconds: tuple[str, ...], as_microseconds: tuple[str, ...]
) -> float | None:
    """Read one end of the exposure. The text is often cut to the millisecond, so the counts are preferred."""
    seconds = _number(text(*as_seconds))
    microseconds = _number(text(*as_microseconds))
    tai_s = 0.0
    if seconds is not None and microseconds is not None:
        tai_s = float(tai_from_posix(_EPOCH_POSIX_S + seconds)) + 1e-6 * microseconds
    else:
        with suppress(InputError):
            tai_s = parse_utc(text(*as_text))
            if microseconds is not None:
                # The text may be cut to the second, or rounded to the millisecond.
                tai_s = math.ceil(tai_s - 1e-6 * microseconds - 1e-3) + 1e-6 * microseconds
    return tai_s if tai_s > tai_from_utc_jd(_EARLIEST_JD) else None


def _number(text: str) -> float | None:
    with suppress(ValueError):
        number = float(text.replace(",", "."))
        return number if math.isfinite(number) and abs(number) < 2**32 else None
    return None
