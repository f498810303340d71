"""Measurements in, estimates out. The names in `__all__` are the supported interface."""

from estimator.assessment import Assessment, Assessor

__all__ = ["Assessment", "Assessor"]
