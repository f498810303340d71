"""What the drivers of real mounts share: learning how a mount answers a rate, and following by what was learned.

An accepted command proves nothing, so a mount is believed by its motion. Start with `mount`, the base class of those
drivers. `response` holds what is known of one kind of rate command, `calibration` measures that, `knowledge` keeps it
from one run to the next, and `pulses` makes a rate out of guide pulses.
"""
