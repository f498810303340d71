"""Rotation from light curves, with no shape model.

Start with `period.find_period`, which takes trial periods from a periodogram and chooses among them by the windowed
Fourier fits of `harmonics`, once `flashes` has broadened any that are too brief for those.
`rotation` cuts a light curve into arcs, and calls each steady or rotating.
"""
