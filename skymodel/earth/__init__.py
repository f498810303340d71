"""The rotating Earth, sites on it, and where the Sun and Moon are.

Start at `site.Site`. `frames` rotates between the reference frames, with the Earth orientation parameters from
`orientation`. `sun_moon` is the ephemeris, `shadow` the eclipse model, and `magnetism` the geomagnetic dipole. The
astronomy is ERFA's, and nothing is downloaded.
"""
