"""Devices behind small async protocols, and the clock that they and the service share.

Start with `protocols`, which says what the observatory needs of each kind of device. `indi`, `alpaca` and `simulated`
implement those protocols, and `clock` is the one source of time. `axes` and `mount_frame` hold the geometry and the
coordinate conversions that the mounts have in common.
"""
