"""How bright a faceted body is."""

from collections.abc import Sequence

import numpy as np

from skymodel.arrays import Array, dot, rotate, unit
from skymodel.constants import SUN_MAGNITUDE
from skymodel.targets.facet import Facet
from skymodel.visibility.view import View


class Lighting:
    """How the Sun and the site stand to each facet, in any number of attitudes. Facets are the last axis."""

    def __init__(self, facets: Sequence[Facet], body_from_gcrs: Array, view: View) -> None:
        self._facets = facets
        to_sun = unit(view.sun_gcrs_km - view.position_gcrs_km)
        to_site = unit(-view.offset_gcrs_km)
        sun_in_body = rotate(body_from_gcrs, to_sun)
        site_in_body = rotate(body_from_gcrs, to_site)
        normals = np.array([facet.normal for facet in facets])
        grains = np.array([facet.grain for facet in facets])
        cos_incidence = sun_in_body @ normals.T
        cos_emission = site_in_body @ normals.T
        sun_along = sun_in_body @ grains.T
        site_along = site_in_body @ grains.T
        if (is_hinged := np.array([facet.hinge is not None for facet in facets])).any():
            facing = np.sqrt(np.maximum(1 - sun_along**2, 1e-18))
            seen = (dot(to_sun, to_site)[..., None] - sun_along * site_along) / facing
            cos_incidence = np.where(is_hinged, facing, cos_incidence)
            cos_emission = np.where(is_hinged, seen, cos_emission)
        self.cos_incidence = np.maximum(cos_incidence, 0)
        self.cos_emission = np.maximum(cos_emission, 0)
        in_plane2 = 2 + 2 * dot(to_sun, to_site)[..., None] - (cos_incidence + cos_emission) ** 2
        self._along2 = np.minimum((sun_along + site_along) ** 2 / np.maximum(in_plane2, 1e-18), 1)
        self.cos_phase = dot(to_sun, to_site)
        self._dilution_per_m2 = view.sunlit_fraction / (view.range_km * 1000) ** 2

    def fluxes(self, brdf: Array | None = None) -> Array:
        """Each facet's flux at the site, as a fraction of the Sun's; by default with its own material."""
        if brdf is None:
            cosines = (
                (self.cos_incidence[..., i], self.cos_emission[..., i], self.cos_phase, self._along2[..., i])
                for i in range(len(self._facets))
            )
            brdf = np.stack(
                [facet.material.brdf(*own) for facet, own in zip(self._facets, cosines, strict=True)], axis=-1
            )
        areas_m2 = np.array([facet.area_m2 for facet in self._facets])
        return np.asarray(brdf * areas_m2 * self.cos_incidence * self.cos_emission * self._dilution_per_m2[..., None])


def magnitude_of(solar_flux_fraction: Array) -> Array:
    """Infinite where there is no light."""
    with np.errstate(divide="ignore"):
        return np.asarray(SUN_MAGNITUDE - 2.5 * np.log10(solar_flux_fraction))


def magnitude_at_1000_km(magnitude: Array, range_km: Array) -> Array:
    return np.asarray(magnitude - 5 * np.log10(range_km / 1000))
