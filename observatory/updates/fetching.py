"""One round of updates, in which each query that is due, and that its service allows, is made once."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import httpx

from observatory.config.updates import UpdatesConfig
from observatory.updates.download_cache import DownloadCache
from observatory.updates.services import Query, ServiceRefused, excerpt, queries_of
from skymodel.elements.catalog import parse_catalog
from skymodel.errors import InputError
from skymodel.files.text import decode_text
from skymodel.time.scales import posix_from_tai
from skymodel.time.utc import format_utc, parse_utc

# A service with busy periods is not asked within this time either side of the hour and the half hour.
_BUSY_HALF_WIDTH_S = 300.0
_HALF_HOUR_S = 1800.0
# The ledger's times are rounded, so only one that is further than this in the future shows that the clock was set back.
_CLOCK_TOLERANCE_S = 1


@dataclass(frozen=True)
class FetchOutcome:
    """What became of one query.

    Attributes:
        service: "CelesTrak" or "Space-Track".
        query: The query's name.
        result: A query that "failed" is tried again when next allowed, but "refused" stands until a person lifts it.
        detail: The number of objects, or the reason why there are none.
        next_tai_s: When it is next due, or None after a refusal.
    """

    service: str
    query: str
    result: Literal["updated", "not due", "failed", "refused"]
    detail: str
    next_tai_s: float | None = None


def kept_files(config: UpdatesConfig, data_dir: Path) -> list[Path]:
    """The element files in the data folder's download cache that answer the queries in `config`."""
    cache = DownloadCache(data_dir)
    paths = [cache.path(query.name) for query in queries_of(config)]
    return [path for path in paths if path.exists()]


def lift_refusals(data_dir: Path) -> None:
    """Allow the services that have refused this data folder's requests to be asked again."""
    with DownloadCache(data_dir).ledger() as ledger:
        ledger["refused"].clear()


def fetch_updates(
    config: UpdatesConfig, data_dir: Path, now_tai_s: Callable[[], float], every_s: float
) -> list[FetchOutcome]:
    """Make the queries that are due, and save their answers in the download cache. This blocks.

    Args:
        config: Says what to ask for.
        data_dir: The data folder.
        now_tai_s: Gives the real time, never a simulated one.
        every_s: The age at which an answer is renewed. The service's own minimum interval applies if that is longer.

    Returns:
        One outcome for each query.

    Raises:
        DiskError: The cache cannot be written.
    """
    return [_fetch(query, DownloadCache(data_dir), now_tai_s(), every_s) for query in queries_of(config)]


def _fetch(query: Query, cache: DownloadCache, now_tai_s: float, every_s: float) -> FetchOutcome:
    """Make one query, if the ledger allows it, and record the result there."""

    def outcome(result: Literal["updated", "not due", "failed"], detail: str, next_tai_s: float) -> FetchOutcome:
        return FetchOutcome(query.service, query.name, result, detail, _after_busy_period(query, next_tai_s))

    def refusal(why: str) -> FetchOutcome:
        advice = "the last good elements stay in use, and it is not asked again until `ravenwatch fetch --resume`"
        return FetchOutcome(query.service, query.name, "refused", f"{why}; {advice}")

    # The request is on disk before it is made, so that no crash or restart can lead to asking twice.
    with cache.ledger() as ledger:
        why = ledger["refused"].get(query.service)
        if why:
            return refusal(why)

        due_tai_s = now_tai_s
        last = ledger["asked"].get(query.name)
        if last:
            if parse_utc(last["time"]) > now_tai_s + _CLOCK_TOLERANCE_S:
                # The clock was set back, so the interval is counted from now.
                last["time"] = format_utc(now_tai_s)
            interval_s = query.min_interval_s if last["fault"] else max(query.min_interval_s, every_s)
            due_tai_s = max(due_tai_s, parse_utc(last["time"]) + interval_s)
        if _after_busy_period(query, due_tai_s) > now_tai_s:
            if last and last["fault"]:
                return outcome("failed", last["fault"], due_tai_s)
            why = f"it was last asked at {last['time'][:19]}Z" if last else "it is busy around the hour and half hour"
            return outcome("not due", why, due_tai_s)

        try:
            download = query.prepare()
        except InputError as error:
            return outcome("failed", str(error), now_tai_s + query.min_interval_s)
        ledger["asked"][query.name] = {"time": format_utc(now_tai_s), "fault": "its answer has not come"}

    fault = None
    count = 0
    try:
        count = _save_answer(cache, query.name, download())
    except ServiceRefused as error:
        with cache.ledger() as ledger:
            ledger["refused"][query.service] = str(error)
            ledger["asked"][query.name]["fault"] = str(error)
        return refusal(str(error))
    except httpx.HTTPError as error:
        fault = f"it cannot be reached ({type(error).__name__}); the last good elements stay in use"
    except InputError as error:
        fault = f"{error}; the last good elements stay in use"
    with cache.ledger() as ledger:
        ledger["asked"][query.name]["fault"] = fault
    if fault:
        return outcome("failed", fault, now_tai_s + query.min_interval_s)
    return outcome("updated", f"{count} objects", now_tai_s + max(query.min_interval_s, every_s))


def _save_answer(cache: DownloadCache, name: str, answer: bytes) -> int:
    """Save an answer, provided that it holds element sets, and return the number of objects in it."""
    try:
        count = len(parse_catalog(decode_text(answer, name), name))
    except InputError:
        raise InputError(f"its answer holds no element sets: {excerpt(answer)}") from None
    cache.save(name, answer)
    return count


def _after_busy_period(query: Query, tai_s: float) -> float:
    """`tai_s`, or the end of the service's busy period if it falls within one."""
    busy_s = 2 * _BUSY_HALF_WIDTH_S
    since_start_s = (float(posix_from_tai(tai_s)) + _BUSY_HALF_WIDTH_S) % _HALF_HOUR_S
    if query.has_busy_periods and since_start_s < busy_s:
        return tai_s + busy_s - since_start_s
    return tai_s
