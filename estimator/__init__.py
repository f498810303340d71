"""Measurements in, estimates out. The names in `__all__` are the supported interface."""

from estimator.assess.assessor import Assessment, Assessor
from estimator.signature.file import read_signature

__all__ = ["Assessment", "Assessor", "read_signature"]
