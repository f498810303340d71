"""The observatory's log, on standard error, stamped with its own clock's time."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from drivers.clock.protocol import Clock
from skymodel.time.utc import format_utc

# Put before each message, to say which site it comes from where several share the process.
speaker: ContextVar[str] = ContextVar("site_label", default="")


@contextmanager
def logging_by(clock: Clock) -> Iterator[None]:
    """Within the block, write the observatory's log to standard error, with the times that `clock` gives."""

    class ClockFormatter(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            parts = (format_utc(clock.now_tai_s(), 0), speaker.get(), super().format(record))
            return "  ".join(part for part in parts if part)

    logger = logging.getLogger("observatory")
    handler = logging.StreamHandler()
    handler.setFormatter(ClockFormatter())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = True
