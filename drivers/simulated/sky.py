"""What shines on the simulated telescope: catalogue stars, satellites and the sky background.

Magnitudes above the atmosphere are dimmed by extinction and cloud, turned into electrons, and given scintillation.
The `Imager` then spreads them over the pixels.
"""

from collections.abc import Iterator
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

_SATELLITE_SEARCH_MARGIN_DEG = 5.0  # a satellite outside the field at mid-exposure may cross it before or after
_STAR_SEARCH_FACTOR = 1.05  # takes in stars just outside the corners, whose wings fall inside
_MAX_STAR_SEARCH_DEG = 20.0  # bounds the cost of a frame that is exposed during a slew
_SEEING_AIRMASS_EXPONENT = 0.6  # the 3/5 power of Kolmogorov turbulence


@dataclass(frozen=True)
class ExposureConditions:
    """The pointing, weather and focus of one exposure, which is divided into n equal sub-exposures.

    Attributes:
        tai_s: The middle of each sub-exposure, shape (n,).
        boresights: Where the optics pointed at those times, as ICRS unit vectors of shape (n, 3).
        duration_s: The length of the whole exposure.
        dimming_magnitude: The extinction by haze and cloud, on top of that of clear air.
        seeing_factor: The seeing relative to the site's usual.
        defocus_px: The FWHM that defocus adds, in quadrature.
    """

    tai_s: Array
    boresights: Array
    duration_s: float
    dimming_magnitude: float = 0.0
    seeing_factor: float = 1.0
    defocus_px: float = 0.0


@dataclass
class SimulatedSky:
    """The true sky over a site.

    Attributes:
        site: Where it is seen from.
        stars: The stars in it.
        seeing_arcsec: The usual FWHM of the seeing at the zenith.
        dark_magnitude_arcsec2: The surface brightness of the night sky at the zenith.
        satellites: The objects in it, by catalogue number. They may be added while the observatory runs.
    """

    site: Site
    stars: StarCatalog
    seeing_arcsec: float = 2.5
    dark_magnitude_arcsec2: float = 21.0
    satellites: dict[int, SimulatedSatellite] = field(default_factory=dict)

    def expected_electrons(self, imager: Imager, exposure: ExposureConditions, rng: np.random.Generator) -> Array:
        """Return the mean signal in each unbinned pixel, indexed [row, column], before shot noise and read noise.

        Args:
            imager: The telescope and its sensor.
            exposure: The times, pointing and conditions.
            rng: Draws the scintillation.
        """
        (image,) = self.expected_frames(imager, exposure, 1, None, rng)
        return imager.vignetted(image)

    def expected_frames(
        self,
        imager: Imager,
        exposure: ExposureConditions,
        count: int,
        window_px: tuple[int, int, int, int] | None,
        rng: np.random.Generator,
    ) -> Iterator[Array]:
        """Yield the mean signal of each of several frames that are close in time, with no vignetting.

        Args:
            imager, rng: As for `expected_electrons`.
            exposure: The sub-exposures of all the frames in turn, as many for each. Its duration is one frame's.
            count: How many frames there are.
            window_px: The x, y, width and height of the part of the sensor to render, or None for all of it.
        """
        middle = len(exposure.tai_s) // 2
        centre = Direction.of(exposure.boresights[middle])
        tai_s = float(exposure.tai_s[middle])
        vectors, magnitudes = self._sources(imager, exposure, centre, tai_s)
        samples = len(exposure.tai_s) // count

        # Each source is seen through its own airmass, and scintillates by one factor for a whole frame.
        elevation_deg = float(self.site.azimuth_elevation_deg(centre.vector, tai_s)[1])
        _, source_elevations_deg = self.site.azimuth_elevation_deg(vectors[:, middle], tai_s)
        extinction_magnitude = TYPICAL_EXTINCTION_MAGNITUDE * airmass(source_elevations_deg)[:, None]
        ground_magnitudes = magnitudes + extinction_magnitude + exposure.dimming_magnitude
        scintillation = scintillation_sigma(imager.aperture_m, elevation_deg, self.site.height_m, exposure.duration_s)
        electrons = electrons_per_s(ground_magnitudes, imager.aperture_m, imager.efficiency) * exposure.duration_s
        electrons *= np.repeat(rng.lognormal(0, scintillation, (len(electrons), count)), samples, axis=1) / samples

        zenith_seeing_arcsec = self.seeing_arcsec * exposure.seeing_factor
        seeing_arcsec = zenith_seeing_arcsec * float(airmass(elevation_deg)) ** _SEEING_AIRMASS_EXPONENT
        blur_arcsec = float(np.hypot(seeing_arcsec, exposure.defocus_px * imager.scale_arcsec_px))
        paths_px = imager.project(vectors, exposure.boresights)
        if imager.row_delay_s:
            # By the time that a source's row is exposed, it has moved on.
            velocities_px_s = np.gradient(paths_px, exposure.tai_s - tai_s, axis=1)
            paths_px = paths_px + velocities_px_s * imager.row_delay_s * paths_px[..., 1:]

        sun_deg = float(sun_elevation_deg(self.site, tai_s))
        sky_magnitude = sky_magnitude_arcsec2(self.dark_magnitude_arcsec2, sun_deg, elevation_deg)
        sky_e_per_arcsec2_s = electrons_per_s(sky_magnitude, imager.aperture_m, imager.efficiency)
        for first in range(0, count * samples, samples):
            own = np.s_[:, first : first + samples]
            image = imager.render(paths_px[own], electrons[own], blur_arcsec, window_px)
            image += sky_e_per_arcsec2_s * imager.scale_arcsec_px**2 * exposure.duration_s
            yield image

    def _sources(
        self, imager: Imager, exposure: ExposureConditions, centre: Direction, tai_s: float
    ) -> tuple[Array, Array]:
        """Find the stars and satellites that may be in a field whose centre at mid-exposure, `tai_s`, is `centre`.

        Returns:
            Their ICRS unit vectors, shape (sources, n, 3), and their magnitudes above the atmosphere, (sources, n).
        """
        sweep_deg = float(np.degrees(angle_between_rad(exposure.boresights[0], exposure.boresights[-1])))
        search_deg = min(_STAR_SEARCH_FACTOR * imager.radius_deg + sweep_deg / 2, _MAX_STAR_SEARCH_DEG)
        stars = self.stars.around(centre, search_deg, tai_s)
        vectors = [np.repeat(stars.vectors[:, None], len(exposure.tai_s), axis=1)]
        magnitudes = [np.repeat(stars.magnitudes[:, None], len(exposure.tai_s), axis=1)]

        for satellite in self._satellites_near(centre, imager.radius_deg + _SATELLITE_SEARCH_MARGIN_DEG, tai_s):
            view = view_from(self.site, satellite.orbit, exposure.tai_s)
            vectors.append(view.astrometric_direction[None])
            magnitudes.append(satellite.magnitudes(view)[None])
        return np.concatenate(vectors), np.concatenate(magnitudes)

    def _satellites_near(self, centre: Direction, radius_deg: float, tai_s: float) -> list[SimulatedSatellite]:
        rotation = gcrs_from_teme(tai_s)
        site_km = self.site.position_gcrs_km(tai_s)
        near = []
        for satellite in list(self.satellites.values()):  # a copy, since another thread may add one meanwhile
            try:
                position_teme_km, _ = satellite.orbit.state_teme(tai_s)
            except PropagationError:
                continue
            offset_km = rotate(rotation, position_teme_km) - site_km
            if unit(offset_km) @ centre.vector > np.cos(np.radians(radius_deg)):
                near.append(satellite)
        return near
