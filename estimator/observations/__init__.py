"""Measurements in the form that the filters take, with their geometry and measurement models."""
