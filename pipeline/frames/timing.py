"""The time of mid-exposure, from a header. A millisecond of error is an arcsecond and a half on a low orbit."""

import math
import re
from dataclasses import dataclass
from typing import Literal

from pipeline.frames.cards import Cards
from skymodel.errors import InputError
from skymodel.files.gps_stamps import GPS_SIGMA_S, has_gps_cards, stamp_from_cards
from skymodel.time.scales import posix_from_tai, tai_from_utc_jd, tai_from_utc_mjd
from skymodel.time.utc import parse_utc

TimeMark = Literal["auto", "start", "middle", "end"]

# This is how far the middle of the exposure is after each mark, in exposure times.
EXPOSURES_TO_MIDDLE = {"start": 0.5, "middle": 0.0, "end": -0.5}
# These offsets are fixed by the definitions of the time scales.
_TAI_MINUS_SCALE_S = {"TAI": 0.0, "TT": -32.184, "GPS": 19.0}
# A Julian date is told from a modified one by being above this. Either is believed only from 1957 to 2187.
_JD_THRESHOLD = 2400000
_MIN_MJD = 36000
_MAX_MJD = 120000
# This is how well a computer usually knows when a camera began, apart from a constant latency.
COMPUTER_SIGMA_S = 5e-4
# A GPS stamp that is further than this from the computer's time is taken to be damaged.
_MAX_GPS_DISAGREEMENT_S = 86400.0


@dataclass(frozen=True)
class Timing:
    """How to interpret the time in a frame's header.

    Attributes:
        mark: Which instant of the exposure it is: `start`, `middle` or `end`. With `auto`, the header's keywords and
            comments decide.
        latency_s: How long after the header's time the shutter really acts. It is added to that time, but not to a
            GPS receiver's.
        row_delay_s: With a rolling shutter, how much later each stored row is exposed than the one before. It is
            negative if the rows are stored from the last one read. The header's time is then that of row 0.
        sigma_s: The one-sigma error of a time by the computer's clock, in place of what the header implies.
    """

    mark: TimeMark = "auto"
    latency_s: float = 0.0
    row_delay_s: float = 0.0
    sigma_s: float | None = None


@dataclass(frozen=True)
class FrameTime:
    """When a frame was exposed.

    Attributes:
        tai_s: The middle of the exposure of its row 0.
        sigma_s: The one-sigma error of that, apart from any constant offset of the clock.
        row_delay_s: How much later each row was exposed than the one before.
        note: For the user, why a GPS time in the header is not used.
    """

    tai_s: float
    sigma_s: float
    row_delay_s: float
    note: str | None = None


def exposure_s(cards: Cards) -> float | None:
    """Read the exposure time, which is in milliseconds if its comment says so. None if it is missing or negative."""
    keywords = ("EXPTIME", "EXPOSURE", "EXP", "EXP_TIME")
    keyword = next((keyword for keyword in keywords if cards.number(keyword) is not None), "")
    value = cards.number(keyword)
    if value is None or value < 0:
        return None
    is_in_milliseconds = re.search(r"\b(ms|msec|millisec\w*)\b", cards.comment(keyword))
    return value / 1000 if is_in_milliseconds else value


def frame_time(cards: Cards, timing: Timing) -> FrameTime:
    """Work out when a frame was exposed, by its camera's GPS receiver if that had the time, or else by the computer.

    The arguments and the errors are those of `mid_exposure_tai_s`.
    """
    row_delay_s = timing.row_delay_s or cards.number("ROWDELAY") or 0.0
    stamp = stamp_from_cards(cards.text, exposure_s(cards))
    try:
        by_computer_tai_s = mid_exposure_tai_s(cards, timing)
    except InputError:
        if stamp is None:
            raise
        by_computer_tai_s = stamp.start_tai_s

    if stamp and abs(stamp.start_tai_s - by_computer_tai_s) < _MAX_GPS_DISAGREEMENT_S:
        return FrameTime(stamp.start_tai_s + stamp.duration_s / 2, GPS_SIGMA_S, row_delay_s or stamp.row_delay_s)
    note = "the camera's GPS had no valid time, so the computer's is used" if has_gps_cards(cards.text) else None
    return FrameTime(by_computer_tai_s, timing.sigma_s or _stated_sigma_s(cards), row_delay_s, note)


def _stated_sigma_s(cards: Cards) -> float:
    """The error by the standard's cards for it, or else by the last digit of the time and a computer's jitter."""
    stated_s = math.hypot(cards.positive("TIMRDER") or 0, cards.positive("TIMSYER") or 0)
    if stated_s:
        return min(stated_s, _MAX_GPS_DISAGREEMENT_S)
    stamps = [cards.text(keyword) for keyword in ("DATE-AVG", "DATE-MID", "DATE-OBS", "DATE-BEG", "TIME-OBS", "UT")]
    seconds = re.search(r"\d:\d\d:\d\d[.,]?(\d*)", " ".join(stamps))
    step_s = 10.0 ** -len(seconds[1]) if seconds else 0.0
    # A time that is rounded is off by an amount that is uniform over the step of its last digit.
    return max(COMPUTER_SIGMA_S, step_s / math.sqrt(12))


def mid_exposure_tai_s(cards: Cards, timing: Timing) -> float:
    """Work out the middle of the exposure by the computer's clock, in TAI seconds since 1970.

    Args:
        cards: The header. A card for the middle, such as DATE-AVG, is preferred unless `timing` names a mark.
        timing: What the header's time marks, and the camera's latency.

    Raises:
        InputError: If the time is missing, incomplete or unreadable. The message names the card.
    """
    middle_keyword = cards.first("DATE-AVG", "DATE-MID", "MJD-AVG")
    stamp_keyword = cards.first("DATE-OBS", "DATE-BEG", "DATE_OBS", "MJD-OBS", "JD", "DATE-END")
    if middle_keyword and (timing.mark == "auto" or not stamp_keyword):
        keyword = middle_keyword
        mark = "middle"
    elif stamp_keyword:
        keyword = stamp_keyword
        mark = _inferred_mark(cards, keyword) if timing.mark == "auto" else timing.mark
    else:
        raise InputError("the header has no DATE-OBS, DATE-AVG or MJD-OBS, so the time is unknown")

    tai_s = _corrected_for_time_scale(cards, _read_as_utc(cards, keyword)) + timing.latency_s
    if mark == "middle":
        return tai_s
    duration_s = exposure_s(cards)
    if duration_s is None:
        raise InputError("the header has no EXPTIME or EXPOSURE, so the middle of the exposure is unknown")
    return tai_s + EXPOSURES_TO_MIDDLE[mark] * duration_s


def _read_as_utc(cards: Cards, keyword: str) -> float:
    """Convert a card's date to TAI seconds, taking it for UTC whatever TIMESYS says."""
    text = cards.text(keyword)
    if "JD" in keyword:
        days = cards.number(keyword) or 0.0
        if not _MIN_MJD < days % _JD_THRESHOLD < _MAX_MJD:
            raise InputError(f"{keyword} = {text!r} is not a date")
        return tai_from_utc_jd(days) if days > _JD_THRESHOLD else tai_from_utc_mjd(days)

    if ":" not in text:
        time_of_day = cards.text("TIME-OBS", "UT", "UTC-OBS", "UTSTART", "UT-START", "UTC")
        if ":" not in time_of_day:
            raise InputError(f"{keyword} = {text!r} has no time of day, and no TIME-OBS card gives one")
        text = f"{text} {time_of_day}"
    try:
        return parse_utc(text)
    except InputError as error:
        raise InputError(f"{keyword}: {error}") from None


def _corrected_for_time_scale(cards: Cards, read_as_utc_tai_s: float) -> float:
    """Undo the leap seconds that were added if TIMESYS is not UTC, and apply that scale's own offset."""
    scale = cards.text("TIMESYS").upper() or "UTC"
    if scale in ("UTC", "UT", "GMT"):
        return read_as_utc_tai_s
    if scale not in _TAI_MINUS_SCALE_S:
        raise InputError(f"TIMESYS = {scale!r} is none of UTC, TAI, TT and GPS")
    return float(posix_from_tai(read_as_utc_tai_s)) + _TAI_MINUS_SCALE_S[scale]


def _inferred_mark(cards: Cards, keyword: str) -> str:
    """Infer which instant a card marks. The standard says the start, but some programs say otherwise in a comment."""
    comment = cards.comment(keyword)
    if re.search(r"start|begin", comment):
        return "start"
    if re.search(r"\bmid", comment):
        return "middle"
    is_from_sharpcap = keyword == "DATE-OBS" and "sharpcap" in cards.text("SWCREATE").lower()
    if is_from_sharpcap or keyword == "DATE-END" or re.search(r"grabbed|received|\bend\b", comment):
        return "end"
    return "start"
