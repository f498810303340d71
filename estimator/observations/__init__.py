"""Measurements in the form that the filters take.

`observation` gives each measurement the geometry of its site, the Sun and the Earth, and holds the measurement model
for a pair of angles. `channels` decides which states of a filter carry each site's time-correlated errors.
"""
