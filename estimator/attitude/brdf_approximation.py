"""A model's facets in the form that the particles use: a Lambertian part and one Beckmann lobe each.

At one phase angle that form follows any of the reflectance laws closely, and it is fitted afresh for each point. The
particle kernels then need only one law, which has no branch that would stop them from being vectorised.
"""

import math
from typing import Protocol

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.targets.bodies import AREA, DIFFUSE, GRAIN, HINGED, SURFACE, Bodies
from skymodel.targets.laws import brdf, surface_of
from skymodel.targets.model import TargetModel

# The columns of an approximated facet, after the three of its normal or hinge.
_IS_HINGED = 3
_DIFFUSE_FLUX = 4
_LOBE_PEAK = 5
_LOBE_SHARPNESS = 6
_COLUMNS = 7

# A sharper glint would fall between the particles. It is widened to this rms slope, and keeps its total flux.
_MIN_RMS_SLOPE = 0.06
# The width is read where the lobe has fallen to this fraction of its peak, which is about one e-folding.
_FADED_FRACTION = 0.4
# The tilts at which the lobe is sampled grow geometrically, so that narrow and wide lobes both take few samples.
_FIRST_TILT_RAD = 1e-3
_TILT_FACTOR = 1.5
_MAX_TILT_RAD = 1.2
# Just short of a right angle, where the facet would be lit and seen edge-on.
_MAX_HALF_PHASE_RAD = 1.55
# The diffuse part is matched at this fraction of the largest cosines, since most facets are lit and seen at a slant.
_TYPICAL_COSINE = 0.75


class Surfaces(Protocol):
    """What the particle filter needs of a body.

    Attributes:
        stray_m2: The area, at a BRDF of 1 per steradian, whose light comes back in any attitude.
    """

    stray_m2: float

    def rows(self, cos_phase: float, flux_per_m2: float, /) -> Array:
        """Return the facets at one phase angle. The arguments and the result are those of `approximate_facets`."""


class ModelSurfaces:
    """The surfaces of a target model.

    Args:
        model: The source of the facets.
        stray_light: The fraction of its face-on flux that comes back in any attitude.
    """

    def __init__(self, model: TargetModel, stray_light: float) -> None:
        self._facets = Bodies.of([model]).facets[0]
        # A convex body shows a quarter of its area on average, and a Lambertian BRDF is the albedo over pi.
        self.stray_m2 = stray_light * float(self._facets[:, AREA] @ self._facets[:, DIFFUSE]) / (4 * np.pi)

    def rows(self, cos_phase: float, flux_per_m2: float) -> Array:
        """Return the model's facets, approximated at one phase angle."""
        return approximate_facets(self._facets, cos_phase, flux_per_m2)


@kernel
def approximate_facets(facets: Array, cos_phase: float, flux_per_m2: float) -> Array:
    """Fit a Lambertian part and a Beckmann lobe to each facet's BRDF, at one phase angle.

    Args:
        facets: One body's facets, packed as in `Bodies`.
        cos_phase: The cosine of the phase angle.
        flux_per_m2: The flux of a square metre with a BRDF of 1 per steradian, in the units wanted for the result.

    Returns:
        A row for each facet, shape (facets, 7): its normal or hinge in the body frame, whether it is hinged, its
        diffuse flux, its lobe's peak flux, and the lobe's sharpness, which is one over the mean square slope.
    """
    rows = np.zeros((len(facets), _COLUMNS), np.float32)
    half_phase_rad = min(math.acos(min(max(cos_phase, -1.0), 1.0)) / 2, _MAX_HALF_PHASE_RAD)
    cos_half_phase = math.cos(half_phase_rad)
    cos_phase = math.cos(2 * half_phase_rad)
    for index in range(len(facets)):
        surface = surface_of(facets[index], SURFACE)
        law, albedo, specular_weight, first, second, third = surface
        matt = (law, albedo, 0.0, first, second, third)

        # The facet starts normal to the bisector, and is tilted out of the plane of Sun and site until its lobe has
        # faded. Beckmann's lobe falls as exp(-tan^2(tilt) / m^2) / cos^4(tilt), which gives the mean square slope m^2.
        peak = 0.0
        slope2 = 1.0
        tilt_rad = _FIRST_TILT_RAD if specular_weight else _MAX_TILT_RAD
        while tilt_rad < _MAX_TILT_RAD:
            cosine = cos_half_phase * math.cos(tilt_rad)
            lobe = brdf(surface, cosine, cosine, cos_phase, 0.5) - brdf(matt, cosine, cosine, cos_phase, 0.5)
            lobe *= cosine**2 * math.cos(tilt_rad) ** 4
            if peak == 0:
                peak = max(lobe, 1e-30)
            elif lobe < _FADED_FRACTION * peak:
                slope2 = math.tan(tilt_rad) ** 2 / math.log(peak / max(lobe, 1e-6 * peak))
                break
            tilt_rad *= _TILT_FACTOR

        facet_flux = flux_per_m2 * facets[index, AREA]
        typical_cosine = _TYPICAL_COSINE * cos_half_phase
        for axis in range(3):
            rows[index, axis] = facets[index, axis + (GRAIN if facets[index, HINGED] else 0)]
        rows[index, _IS_HINGED] = facets[index, HINGED]
        rows[index, _DIFFUSE_FLUX] = facet_flux * brdf(matt, typical_cosine, typical_cosine, cos_phase, 0.5)
        rows[index, _LOBE_PEAK] = facet_flux * peak * min(slope2 / _MIN_RMS_SLOPE**2, 1.0)
        rows[index, _LOBE_SHARPNESS] = 1 / max(slope2, _MIN_RMS_SLOPE**2)
    return rows
