"""The reduction of one frame: calibration, detection, plate solution and photometry.

`reduction.reduce_frame` runs those steps, and is the best place to start reading the pipeline. It needs no other
frame, so frames can be reduced in parallel. `settings` holds the user's options.
"""
