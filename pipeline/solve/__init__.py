"""Plate solutions: from pixels to the sky."""
