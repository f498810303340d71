"""The one source of time. Nothing else reads the time or sleeps.

`protocol` defines a clock. `system` keeps real time, and `virtual` runs a night as a discrete-event simulation.
`time_server` and `kernel` tell whether the real time can be trusted.
"""
