"""A model's facets in the form that the particles use: a matt part and one Beckmann lobe each.

At one phase angle that form follows any of the reflectance laws closely, and it is fitted afresh for each point.
"""

import math
from typing import Protocol

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.targets.bodies import AREA, DIFFUSE, GRAIN, HINGED, SURFACE, Bodies
from skymodel.targets.laws import brdf, surface_of
from skymodel.targets.model import TargetModel

_NARROWEST_SLOPE = 0.06  # a sharper glint would fall between the particles; it is spread, and keeps its light
_FADED_SHARE = 0.4


class Surfaces(Protocol):
    """What the particle filter needs of a body. `stray_m2` is the area that returns 1 per steradian in any view."""

    stray_m2: float

    def rows(self, cos_phase: float, per_m2: float) -> Array:
        """As `glowing_facets` gives them."""


class ModelSurfaces:
    """A model's, of whose face-on light the share `stray_light` comes back in any view."""

    def __init__(self, model: TargetModel, stray_light: float) -> None:
        self._facets = Bodies.of([model]).facets[0]
        self.stray_m2 = stray_light * float(self._facets[:, AREA] @ self._facets[:, DIFFUSE]) / (4 * np.pi)

    def rows(self, cos_phase: float, per_m2: float) -> Array:
        return glowing_facets(self._facets, cos_phase, per_m2)


@kernel
def glowing_facets(facets: Array, cos_phase: float, per_m2: float) -> Array:
    """From one body's packed facets. `per_m2` is the flux of a square metre that returns 1 per steradian."""
    rows = np.zeros((len(facets), 7), np.float32)
    half_rad = min(math.acos(min(max(cos_phase, -1.0), 1.0)) / 2, 1.55)
    cos_half = math.cos(half_rad)
    cos_phase = math.cos(2 * half_rad)
    for index in range(len(facets)):
        law, albedo, weight, first, second, third = surface = surface_of(facets[index], SURFACE)
        matt = (law, albedo, 0.0, first, second, third)
        strength = per_m2 * facets[index, AREA]
        peak = 0.0
        slope2 = 1.0
        # The facet is tilted out of the plane of Sun and site until its lobe has faded.
        tilt_rad = 1e-3 if weight else 2.0
        while tilt_rad < 1.2:
            cosine = cos_half * math.cos(tilt_rad)
            lobe = brdf(surface, cosine, cosine, cos_phase, 0.5) - brdf(matt, cosine, cosine, cos_phase, 0.5)
            lobe *= cosine**2 * math.cos(tilt_rad) ** 4
            if peak == 0:
                peak = max(lobe, 1e-30)
            elif lobe < _FADED_SHARE * peak:
                slope2 = math.tan(tilt_rad) ** 2 / math.log(peak / max(lobe, 1e-6 * peak))
                break
            tilt_rad *= 1.5
        for axis in range(3):
            rows[index, axis] = facets[index, axis + (GRAIN if facets[index, HINGED] else 0)]
        rows[index, 3] = facets[index, HINGED]
        rows[index, 4] = strength * brdf(matt, 0.75 * cos_half, 0.75 * cos_half, cos_phase, 0.5)
        rows[index, 5] = strength * peak * min(slope2 / _NARROWEST_SLOPE**2, 1.0)
        rows[index, 6] = 1 / max(slope2, _NARROWEST_SLOPE**2)
    return rows
