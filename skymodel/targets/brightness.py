"""The brightness of a convex faceted body, in NumPy, for any number of attitudes and times at once.

Each facet adds BRDF x area x cos(incidence) x cos(emission) / range^2 of the Sun's flux. `bodies` has the compiled
form of the same sum.
"""

from collections.abc import Sequence

import numpy as np

from skymodel.arrays import Array, dot, rotate, unit
from skymodel.constants import SUN_MAGNITUDE
from skymodel.targets.facet import Facet
from skymodel.visibility.view import View

_MIN_SQUARE = 1e-18  # keeps a divisor above zero where a direction in the facet is undefined


class Lighting:
    """The illumination and viewing geometry of each facet of a body.

    Args:
        facets: The body's facets.
        body_from_gcrs: Attitude matrices, shape (..., 3, 3), whose leading axes broadcast against the view's times.
        view: The object as seen from the site.

    Attributes:
        cos_incidence: Between each normal and the Sun, or zero if the facet is unlit. Shape (..., facets).
        cos_emission: Between each normal and the site, or zero if the facet is unseen. Shape (..., facets).
        cos_phase: Between the Sun and the site, in the shape of the view's times.
    """

    def __init__(self, facets: Sequence[Facet], body_from_gcrs: Array, view: View) -> None:
        self._facets = facets
        to_sun_gcrs = unit(view.sun_gcrs_km - view.position_gcrs_km)
        to_site_gcrs = unit(-view.offset_gcrs_km)
        self.cos_phase = dot(to_sun_gcrs, to_site_gcrs)

        to_sun_body = rotate(body_from_gcrs, to_sun_gcrs)
        to_site_body = rotate(body_from_gcrs, to_site_gcrs)
        normals = np.array([facet.normal for facet in facets])
        grains = np.array([facet.grain for facet in facets])
        cos_incidence = to_sun_body @ normals.T
        cos_emission = to_site_body @ normals.T
        sun_along_grain = to_sun_body @ grains.T
        site_along_grain = to_site_body @ grains.T

        # A hinged facet's grain is its hinge, and its normal is the Sun's direction less the part along that.
        is_hinged = np.array([facet.hinge is not None for facet in facets])
        if is_hinged.any():
            hinged_incidence = np.sqrt(np.maximum(1 - sun_along_grain**2, _MIN_SQUARE))
            hinged_emission = (self.cos_phase[..., None] - sun_along_grain * site_along_grain) / hinged_incidence
            cos_incidence = np.where(is_hinged, hinged_incidence, cos_incidence)
            cos_emission = np.where(is_hinged, hinged_emission, cos_emission)
        self.cos_incidence = np.maximum(cos_incidence, 0)
        self.cos_emission = np.maximum(cos_emission, 0)

        # The half vector is along to_sun + to_site. Its part in the facet's plane gives its azimuth from the grain.
        in_plane2 = 2 + 2 * self.cos_phase[..., None] - (cos_incidence + cos_emission) ** 2
        self._cos2_azimuth = np.minimum(
            (sun_along_grain + site_along_grain) ** 2 / np.maximum(in_plane2, _MIN_SQUARE), 1
        )
        self._dilution_per_m2 = view.sunlit_fraction / (view.range_km * 1000) ** 2

    def fluxes(self, brdf: Array | None = None) -> Array:
        """Each facet's flux at the site, as a fraction of the Sun's, shape (..., facets).

        Args:
            brdf: Values per steradian that broadcast to that shape. By default each facet's material gives them.
        """
        if brdf is None:
            brdf = np.stack([self._material_brdf(index) for index in range(len(self._facets))], axis=-1)
        areas_m2 = np.array([facet.area_m2 for facet in self._facets])
        return np.asarray(brdf * areas_m2 * self.cos_incidence * self.cos_emission * self._dilution_per_m2[..., None])

    def _material_brdf(self, index: int) -> Array:
        return self._facets[index].material.brdf(
            self.cos_incidence[..., index],
            self.cos_emission[..., index],
            self.cos_phase,
            self._cos2_azimuth[..., index],
        )


def magnitude_of(solar_flux_fraction: Array) -> Array:
    """The apparent magnitude of a source with `solar_flux_fraction` of the Sun's flux. No light gives infinity."""
    with np.errstate(divide="ignore"):
        return np.asarray(SUN_MAGNITUDE - 2.5 * np.log10(solar_flux_fraction))


def magnitude_at_1000_km(magnitude: Array, range_km: Array) -> Array:
    """An apparent `magnitude` seen from `range_km`, reduced to a range of 1000 km. The phase is not corrected."""
    return np.asarray(magnitude - 5 * np.log10(range_km / 1000))
