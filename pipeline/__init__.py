"""The image pipeline: FITS frames and videos in, astrometry and photometry of satellites out.

The names in `__all__` are the supported interface, and `measure_files` is its entry point. A frame passes through the
subpackages in this order, and each imports only from those before it:

1. `frames` reads the pixels, and the time, pointing and site in the header.
2. `calibrate` applies bias, dark and flat masters.
3. `detect` subtracts the sky, and finds stars, point sources and streaks.
4. `solve` fits the plate solution to a star catalogue.
5. `photometry` fits the zero point and measures fluxes.
6. `reduce` runs the four steps above on one frame.
7. `associate` links detections between frames, and identifies them with element sets.
8. `video` finds and measures objects at video rates, and reduces a stack of frames only now and then.
9. `measure` runs all of this over many frames, and writes the sightings.

Inside the pipeline, a position or vector in a frame is a complex number, x + iy, in pixels.
"""

from pipeline.measure.batch import Measured, measure_files
from pipeline.measure.sighting import Sighting
from pipeline.reduce.settings import Settings, VideoSettings

__all__ = ["Measured", "Settings", "Sighting", "VideoSettings", "measure_files"]
