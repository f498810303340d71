"""Plate solving: the astrometric solution that maps a frame's pixels to the sky.

Start at `solver`, which tries the methods in order of cost. Each method gives a rough plate, which `refine` matches to
the star catalogue, fits, and accepts only if a chance match is very improbable.

- `plate` is the model: a complex polynomial from pixels to the tangent plane, also made from a header's WCS.
- `offsets` finds the shift between two lists of points, which is enough to reuse the last frame's plate.
- `search` matches pairs of stars near a pointing hint, at any rotation and parity.
- `blind` calls astrometry.net, which needs no hint.
"""
