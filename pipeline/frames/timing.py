"""When a frame was taken. A millisecond is an arcsecond and a half on a low orbit."""

import re
from dataclasses import dataclass
from typing import Literal

from pipeline.frames.cards import Cards
from skymodel.errors import InputError
from skymodel.time.scales import posix_from_tai, tai_from_utc_jd, tai_from_utc_mjd
from skymodel.time.utc import parse_utc

TimeMark = Literal["auto", "start", "middle", "end"]
_TO_MIDDLE = {"start": 0.5, "middle": 0.0, "end": -0.5}
_TAI_MINUS_SCALE_S = {"TAI": 0.0, "TT": -32.184, "GPS": 19.0}


@dataclass(frozen=True)
class Timing:
    """`mark` is what the header's time marks. `latency_s` is added: the shutter acts that much after it."""

    mark: TimeMark = "auto"
    latency_s: float = 0.0


def exposure_s(cards: Cards) -> float | None:
    keyword = next((key for key in ("EXPTIME", "EXPOSURE", "EXP", "EXP_TIME") if cards.number(key) is not None), "")
    value = cards.number(keyword)
    if value is None or value < 0:
        return None
    return value / 1000 if re.search(r"\b(ms|msec|millisec\w*)\b", cards.comment(keyword)) else value


def mid_exposure_tai_s(cards: Cards, timing: Timing) -> float:
    """Raises `InputError`, naming the card, rather than guess."""
    middle = cards.first("DATE-AVG", "DATE-MID", "MJD-AVG")
    stamp = cards.first("DATE-OBS", "DATE-BEG", "DATE_OBS", "MJD-OBS", "JD", "DATE-END")
    keyword = middle if middle and (timing.mark == "auto" or not stamp) else stamp
    if keyword is None:
        raise InputError("the header has no DATE-OBS, DATE-AVG or MJD-OBS, so the time is unknown")
    tai_s = _on_tai(cards, _read(cards, keyword)) + timing.latency_s
    mark = "middle" if keyword == middle else _marks(cards, keyword) if timing.mark == "auto" else timing.mark
    if mark == "middle":
        return tai_s
    if (duration_s := exposure_s(cards)) is None:
        raise InputError("the header has no EXPTIME or EXPOSURE, so the middle of the exposure is unknown")
    return tai_s + _TO_MIDDLE[mark] * duration_s


def _read(cards: Cards, keyword: str) -> float:
    text = cards.text(keyword)
    if "JD" in keyword:
        days = cards.number(keyword) or 0.0
        if not 36000 < days % 2400000 < 120000:
            raise InputError(f"{keyword} = {text!r} is not a date")
        return tai_from_utc_jd(days) if days > 2400000 else tai_from_utc_mjd(days)
    if ":" not in text:
        time_of_day = cards.text("TIME-OBS", "UT", "UTC-OBS", "UTSTART", "UT-START", "UTC")
        if ":" not in time_of_day:
            raise InputError(f"{keyword} = {text!r} has no time of day, and no TIME-OBS card gives one")
        text = f"{text} {time_of_day}"
    try:
        return parse_utc(text)
    except InputError as error:
        raise InputError(f"{keyword}: {error}") from None


def _on_tai(cards: Cards, read_as_utc_tai_s: float) -> float:
    scale = cards.text("TIMESYS").upper() or "UTC"
    if scale in ("UTC", "UT", "GMT"):
        return read_as_utc_tai_s
    if scale not in _TAI_MINUS_SCALE_S:
        raise InputError(f"TIMESYS = {scale!r} is none of UTC, TAI, TT and GPS")
    return float(posix_from_tai(read_as_utc_tai_s)) + _TAI_MINUS_SCALE_S[scale]


def _marks(cards: Cards, keyword: str) -> str:
    """The standard says the start, but some programs say otherwise in the card's comment."""
    comment = cards.comment(keyword)
    if re.search(r"start|begin", comment):
        return "start"
    if re.search(r"\bmid", comment):
        return "middle"
    is_sharpcap = keyword == "DATE-OBS" and "sharpcap" in cards.text("SWCREATE").lower()
    return "end" if is_sharpcap or keyword == "DATE-END" or re.search(r"grabbed|received|\bend\b", comment) else "start"
