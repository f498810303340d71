"""What a light curve says over many passes, with no shape model.

Measurements are prepared first. `pass_orbits` chooses each pass's element set, `foreign_tracks` finds points of another
object, `photometry` keeps the reliable magnitudes and adds their geometry, `colours` brings them into one band, and
`leading_site` keeps to one camera at a time.

`record.CurveRecord` then holds the curve, and is the place to start. It gives the rotation, the `phase` curve, and the
latest arc's `departures` from the earlier ones.
"""
