"""What shines on the simulated telescope: catalogue stars, satellites and the sky itself."""

from dataclasses import dataclass, field

import numpy as np

from drivers.simulated.imager import Imager
from drivers.simulated.satellite import SimulatedSatellite
from skymodel.arrays import Array, angle_between_rad, rotate, unit
from skymodel.earth.frames import gcrs_from_teme
from skymodel.earth.site import Site
from skymodel.errors import PropagationError
from skymodel.radiometry import (
    TYPICAL_EXTINCTION_MAGNITUDE,
    airmass,
    electrons_per_s,
    scintillation_sigma,
    sky_magnitude_arcsec2,
)
from skymodel.sky.directions import Direction
from skymodel.sky.stars import StarCatalog
from skymodel.visibility.darkness import sun_elevation_deg
from skymodel.visibility.view import view_from

_SATELLITE_SEARCH_DEG = 5.0


@dataclass(frozen=True)
class Shot:
    """One exposure, cut into equal instants, with where the optics pointed at each."""

    tai_s: Array
    boresights: Array
    duration_s: float
    dimming_magnitude: float = 0.0
    seeing_factor: float = 1.0
    defocus_px: float = 0.0


@dataclass
class SimulatedSky:
    site: Site
    stars: StarCatalog
    seeing_arcsec: float = 2.5
    dark_magnitude_arcsec2: float = 21.0
    satellites: dict[int, SimulatedSatellite] = field(default_factory=dict)

    def light(self, imager: Imager, shot: Shot, rng: np.random.Generator) -> Array:
        """The expected electrons in each pixel."""
        middle = len(shot.tai_s) // 2
        centre = Direction.of(shot.boresights[middle])
        tai_s = float(shot.tai_s[middle])
        sweep_deg = float(np.degrees(angle_between_rad(shot.boresights[0], shot.boresights[-1])))
        stars = self.stars.around(centre, min(1.05 * imager.radius_deg + sweep_deg / 2, 20.0), tai_s)
        vectors = [np.repeat(stars.vectors[:, None], len(shot.tai_s), axis=1)]
        magnitudes = [np.repeat(stars.magnitudes[:, None], len(shot.tai_s), axis=1)]
        for satellite in self._satellites_near(centre, imager.radius_deg + _SATELLITE_SEARCH_DEG, tai_s):
            view = view_from(self.site, satellite.orbit, shot.tai_s)
            vectors.append(view.astrometric_direction[None])
            magnitudes.append(satellite.magnitudes(view)[None])
        all_vectors = np.concatenate(vectors)
        above_air = np.concatenate(magnitudes)

        elevation_deg = float(self.site.azimuth_elevation_deg(centre.vector, tai_s)[1])
        airmasses = airmass(self.site.azimuth_elevation_deg(all_vectors[:, middle], tai_s)[1])
        at_ground = above_air + TYPICAL_EXTINCTION_MAGNITUDE * airmasses[:, None] + shot.dimming_magnitude
        twinkle = scintillation_sigma(imager.aperture_m, elevation_deg, self.site.height_m, shot.duration_s)
        electrons = electrons_per_s(at_ground, imager.aperture_m, imager.efficiency) * shot.duration_s
        electrons *= rng.lognormal(0, twinkle, (len(electrons), 1)) / len(shot.tai_s)
        seeing_arcsec = self.seeing_arcsec * shot.seeing_factor * float(airmass(elevation_deg)) ** 0.6
        blur_arcsec = float(np.hypot(seeing_arcsec, shot.defocus_px * imager.scale_arcsec_px))
        image = imager.light(imager.pixels_of(all_vectors, shot.boresights), electrons, blur_arcsec)

        sun_deg = float(sun_elevation_deg(self.site, tai_s))
        sky_magnitude = sky_magnitude_arcsec2(self.dark_magnitude_arcsec2, sun_deg, elevation_deg)
        sky_per_arcsec2_s = electrons_per_s(sky_magnitude, imager.aperture_m, imager.efficiency)
        image += sky_per_arcsec2_s * imager.scale_arcsec_px**2 * shot.duration_s
        return imager.vignetted(image)

    def _satellites_near(self, centre: Direction, radius_deg: float, tai_s: float) -> list[SimulatedSatellite]:
        rotation = gcrs_from_teme(tai_s)
        site_km = self.site.position_gcrs_km(tai_s)
        near = []
        for satellite in list(self.satellites.values()):
            try:
                offset_km = rotate(rotation, satellite.orbit.state_teme(tai_s)[0]) - site_km
            except PropagationError:
                continue
            if unit(offset_km) @ centre.vector > np.cos(np.radians(radius_deg)):
                near.append(satellite)
        return near
