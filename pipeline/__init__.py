"""Frames in, measurements out. The names in `__all__` are the supported interface."""

from pipeline.batch import Measured, measure_files
from pipeline.settings import Settings
from pipeline.sighting import Sighting

__all__ = ["Measured", "Settings", "Sighting", "measure_files"]
