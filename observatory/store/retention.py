"""Deleting old frames and events, as far as the owner allows. Measurements, tasks and estimates are never deleted."""

import logging
from contextlib import suppress
from functools import partial
from pathlib import Path

from sqlalchemy import delete, select

from drivers.clock.protocol import Clock
from observatory.config.storage import RetentionConfig
from observatory.store.schema import events, frames
from observatory.store.session import Session
from observatory.store.state import begins_with
from observatory.store.store import Store
from skymodel.constants import DAY_S
from skymodel.time.utc import parse_utc

_EVERY_S = 3600.0
_EVENTS_PER_COMMIT = 5000  # so that the telescope's own writes never wait long
# What these say is in the tables too, but for each object's earlier estimates.
_BULKY_TOPICS = ("measurement", "estimate", "exposure", "frame")
_log = logging.getLogger(__name__)


async def keep_within(config: RetentionConfig, clock: Clock, store: Store) -> None:
    """Apply the limits in `config` to the `store` every hour by the `clock`, until cancelled."""
    database = store.database
    while True:
        if config.frames_days or config.frames_gb:
            pruning = partial(prune_frames, data_dir=database.data_dir, config=config)
            if count := await clock.offload(partial(database.read, pruning, clock.now_tai_s())):
                _log.info("Deleted %d old frames", count)
        while config.events_days and await store.write(partial(prune_events, days=config.events_days)):
            pass
        await clock.sleep(_EVERY_S)


def prune_frames(session: Session, data_dir: Path, config: RetentionConfig) -> int:
    """Delete the oldest frames beyond the limits, and return how many.

    Only frames that the observatory took and has measured are deleted, and so never another program's.

    Args:
        data_dir: The data folder.
        config: The limits on age and on total size.
    """
    folders = sorted(data_dir.glob("frames/????-??-??"))
    excess_bytes = 0.0
    count = 0
    if config.frames_gb:
        excess_bytes = sum(_size(path) for folder in folders for path in folder.glob("*.fits")) - config.frames_gb * 1e9
    for folder in folders:
        is_own = begins_with(frames.c.path, f"frames/{folder.name}/") & frames.c.task_id.is_not(None)
        query = select(frames.c.path, frames.c.report).where(is_own, frames.c.state != "pending").order_by(frames.c.id)
        for name, report in session.connection.execute(query).all():
            time = (report or {}).get("time")
            # A frame that could not be read has no time, so it is as old as the last that its folder could hold.
            age_s = session.now_tai_s - (parse_utc(time) if time else parse_utc(folder.name) + 2 * DAY_S)
            if excess_bytes <= 0 and age_s <= DAY_S * (config.frames_days or float("inf")):
                if time:
                    return count
            elif size_bytes := _size(data_dir / name):
                try:
                    (data_dir / name).unlink()
                    excess_bytes = excess_bytes - size_bytes
                    count = count + 1
                except OSError as error:
                    _log.warning("%s: cannot be deleted (%s)", name, error.strerror)
        with suppress(OSError):
            folder.rmdir()
    return count


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0


def prune_events(session: Session, days: float) -> int:
    """Delete some of the bulky events that are more than `days` old, and return how many.

    The last event always stays, or SQLite would use its number again.
    """
    columns = events.c
    last = session.last_event()
    below = min(session.first_event_id(session.now_tai_s - days * DAY_S), last.id if last else 0)
    old = select(columns.id).where(columns.topic.in_(_BULKY_TOPICS), columns.id < below).limit(_EVENTS_PER_COMMIT)
    return session.connection.execute(delete(events).where(columns.id.in_(old))).rowcount
