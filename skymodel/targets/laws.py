"""What a compiled kernel needs to evaluate a packed surface. The laws themselves are in `skymodel.targets.brdf`."""

from skymodel.targets.brdf.evaluation import brdf
from skymodel.targets.brdf.optics import Surface, surface_of

__all__ = ["Surface", "brdf", "surface_of"]
