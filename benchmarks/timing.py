"""Processor time, which other work on the machine disturbs less than it does the clock."""

import time


def timed(work, *arguments):
    """The seconds that it takes, and its result."""
    start_s = time.process_time()
    result = work(*arguments)
    return time.process_time() - start_s, result
