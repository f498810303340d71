"""Directions on the sky, and the stars.

`directions` has the spherical geometry and the tangent plane. `stars` defines what a star catalogue does, which is a
cone search, and holds the bundled one. `star_files` reads a user's catalogue, and `gaia_tiles` fetches a deeper one
from the Gaia archive.
"""
