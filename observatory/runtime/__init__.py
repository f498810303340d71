"""The small tools that every service runs on. None of them knows about telescopes or orbits.

`bus` passes events within a process, `race` waits for several coroutines at once, `log` stamps the log with the
observatory's clock, `durable` writes files atomically, and `cluster` spreads batch work over Dask.
"""
