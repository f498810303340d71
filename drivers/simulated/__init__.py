"""A simulated observatory. It hands over pixels and device readings, never its truth.

`devices` assembles it. A frame is made in three steps: `camera` samples the true pointing of the `mount` during the
exposure, `sky` works out the flux of each star and `satellite`, and `imager` renders them through the PSF and adds
the noise. The other modules are the simpler devices.
"""
