"""Photometry: from counts in a frame to magnitudes above the atmosphere.

Each frame is calibrated against the catalogue stars in it, with no colour term. `zero_point` fits that calibration,
`target` measures a satellite's flux, and both use the apertures in `apertures`. `transparency` follows the zero points
through a night, to flag cloud and to fit the extinction.
"""
