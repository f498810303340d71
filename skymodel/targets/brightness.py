"""How bright a faceted body is."""

from collections.abc import Sequence

import numpy as np

from skymodel.arrays import Array, dot, rotate, unit
from skymodel.constants import SUN_MAGNITUDE
from skymodel.targets.model import Facet
from skymodel.visibility.view import View


def facet_fluxes(facets: Sequence[Facet], body_from_gcrs: Array, view: View) -> Array:
    """Each facet's flux at the site, as a fraction of the Sun's, along a new last axis."""
    to_sun, to_site = unit(view.sun_gcrs_km - view.position_gcrs_km), unit(-view.offset_gcrs_km)
    normals = np.array([facet.normal for facet in facets])
    cos_incidence = np.maximum(rotate(body_from_gcrs, to_sun) @ normals.T, 0)
    cos_emission = np.maximum(rotate(body_from_gcrs, to_site) @ normals.T, 0)
    cos_phase = dot(to_sun, to_site)
    reflecting_m2 = np.stack(
        [
            facet.area_m2
            * facet.material.brdf(cos_incidence[..., index], cos_emission[..., index], cos_phase)
            for index, facet in enumerate(facets)
        ],
        axis=-1,
    )
    dilution_per_m2 = view.sunlit_fraction / (view.range_km * 1000) ** 2
    return np.asarray(reflecting_m2 * cos_incidence * cos_emission * dilution_per_m2[..., None])


def magnitude_of(solar_flux_fraction: Array) -> Array:
    """Infinite where there is no light."""
    with np.errstate(divide="ignore"):
        return np.asarray(SUN_MAGNITUDE - 2.5 * np.log10(solar_flux_fraction))


def magnitude_at_1000_km(magnitude: Array, range_km: Array) -> Array:
    return np.asarray(magnitude - 5 * np.log10(range_km / 1000))
