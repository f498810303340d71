"""One round of updates: whatever is due and allowed is asked for, once."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import httpx

from observatory.config.updates import UpdatesConfig
from observatory.updates.download_cache import DownloadCache
from observatory.updates.services import Query, Refused, excerpt, queries_of
from skymodel.elements.catalog import parse_catalog
from skymodel.errors import InputError
from skymodel.files.text import decode_text
from skymodel.time.scales import posix_from_tai
from skymodel.time.utc import format_utc, parse_utc

_RUSH_S = 300.0
_HALF_HOUR_S = 1800.0


@dataclass(frozen=True)
class Fetched:
    """`refused` stands until a person lifts it; what `failed` is tried again when next allowed."""

    service: str
    query: str
    result: Literal["updated", "not due", "failed", "refused"]
    detail: str
    next_tai_s: float | None = None


def kept_files(config: UpdatesConfig, data_dir: Path) -> list[Path]:
    return [path for query in queries_of(config) if (path := DownloadCache(data_dir).path(query.name)).exists()]


def lift_refusals(data_dir: Path) -> None:
    with DownloadCache(data_dir).ledger() as ledger:
        ledger["refused"].clear()


def fetch_updates(
    config: UpdatesConfig, data_dir: Path, now_tai_s: Callable[[], float], every_s: float
) -> list[Fetched]:
    """An answer is kept for `every_s`, and never for less time than its service demands."""
    return [_fetch(query, DownloadCache(data_dir), now_tai_s(), every_s) for query in queries_of(config)]


def _fetch(query: Query, cache: DownloadCache, now_tai_s: float, every_s: float) -> Fetched:
    def outcome(result: Literal["updated", "not due", "failed"], detail: str, next_tai_s: float) -> Fetched:
        return Fetched(query.service, query.name, result, detail, _clear_of_rush(query, next_tai_s))

    def refusal(why: str) -> Fetched:
        advice = "the last good elements stay in use, and it is not asked again until `ravenwatch fetch --resume`"
        return Fetched(query.service, query.name, "refused", f"{why}; {advice}")

    # The turn is on disk before it is used, so that no crash or restart can ask twice.
    with cache.ledger() as ledger:
        if why := ledger["refused"].get(query.service):
            return refusal(why)
        due_tai_s = now_tai_s
        last = ledger["asked"].get(query.name)
        if last:
            if parse_utc(last["time"]) > now_tai_s + 1:  # the clock was set back, so count from now
                last["time"] = format_utc(now_tai_s)
            due_tai_s = max(
                due_tai_s, parse_utc(last["time"]) + max(query.least_gap_s, 0 if last["fault"] else every_s)
            )
        if _clear_of_rush(query, due_tai_s) > now_tai_s:
            if last and last["fault"]:
                return outcome("failed", last["fault"], due_tai_s)
            why = f"it was last asked at {last['time'][:19]}Z" if last else "it is busy around the hour and half hour"
            return outcome("not due", why, due_tai_s)
        try:
            ask = query.prepare()
        except InputError as error:
            return outcome("failed", str(error), now_tai_s + query.least_gap_s)
        ledger["asked"][query.name] = {"time": format_utc(now_tai_s), "fault": "its answer has not come"}

    fault = None
    count = 0
    try:
        count = _keep(cache, query.name, ask())
    except Refused as error:
        with cache.ledger() as ledger:
            ledger["refused"][query.service] = ledger["asked"][query.name]["fault"] = str(error)
        return refusal(str(error))
    except httpx.HTTPError as error:
        fault = f"it cannot be reached ({type(error).__name__}); the last good elements stay in use"
    except InputError as error:
        fault = f"{error}; the last good elements stay in use"
    with cache.ledger() as ledger:
        ledger["asked"][query.name]["fault"] = fault
    if fault:
        return outcome("failed", fault, now_tai_s + query.least_gap_s)
    return outcome("updated", f"{count} objects", now_tai_s + max(query.least_gap_s, every_s))


def _keep(cache: DownloadCache, name: str, answer: bytes) -> int:
    try:
        count = len(parse_catalog(decode_text(answer, name), name))
    except InputError:
        raise InputError(f"its answer holds no element sets: {excerpt(answer)}") from None
    cache.keep(name, answer)
    return count


def _clear_of_rush(query: Query, tai_s: float) -> float:
    into_rush_s = (float(posix_from_tai(tai_s)) + _RUSH_S) % _HALF_HOUR_S
    return tai_s + 2 * _RUSH_S - into_rush_s if query.avoids_rush and into_rush_s < 2 * _RUSH_S else tai_s
