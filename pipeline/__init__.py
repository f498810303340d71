"""Frames in, measurements out. The names in `__all__` are the supported interface."""

from pipeline.measure.batch import Measured, measure_files
from pipeline.measure.sighting import Sighting
from pipeline.reduce.settings import Settings

__all__ = ["Measured", "Settings", "Sighting", "measure_files"]
