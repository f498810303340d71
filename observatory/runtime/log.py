"""The observatory's log, on standard error, stamped with its own clock's time."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from drivers.clock.protocol import Clock
from skymodel.time.utc import format_utc

speaker: ContextVar[str] = ContextVar("speaker", default="")  # which site, where several share the process


@contextmanager
def logging_by(clock: Clock) -> Iterator[None]:
    class Stamped(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            return "  ".join(filter(None, (format_utc(clock.now_tai_s(), 0), speaker.get(), super().format(record))))

    logger = logging.getLogger("observatory")
    handler = logging.StreamHandler()
    handler.setFormatter(Stamped())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = True
