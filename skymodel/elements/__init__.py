"""SGP4 element sets: their file formats and their propagation.

Start with `catalog`, which reads any supported file into `ElementSet` records, and `propagation`, which turns one
into positions and velocities. `tle` and `omm` are the two readers, and `writing` holds the writers.
"""
