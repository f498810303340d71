"""Sample frames, with the headers that an ordinary capture program would write."""

import numpy as np
from astropy.io import fits

from drivers.simulated.imager import Imager
from drivers.simulated.satellite import SimulatedSatellite
from drivers.simulated.sky import ExposureConditions, SimulatedSky
from skymodel import Site, format_utc, view_from
from skymodel.sky.directions import Direction
from skymodel.sky.stars import bundled_stars

_FRAME_COUNT = 6
_EXPOSURE_S = 10.0  # trails the stars by 15 pixels behind a geostationary object
_CADENCE_S = 15.0
_INSTANTS_PER_EXPOSURE = 41  # enough that a trail is smooth


def tracked_frames(
    satellite: SimulatedSatellite, site: Site, start_tai_s: float, rng: np.random.Generator
) -> list[fits.PrimaryHDU]:
    """Return a short series in which the telescope follows a satellite, so that the stars are trailed.

    Args:
        satellite: What is followed. It must be sunlit and above the horizon.
        site: Where the telescope stands.
        start_tai_s: When the first exposure begins.
        rng: The source of the noise.
    """
    imager = Imager()
    sky = SimulatedSky(site, bundled_stars(), satellites={0: satellite})
    frames = []
    for number in range(_FRAME_COUNT):
        opened_tai_s = start_tai_s + number * _CADENCE_S
        instants_tai_s = opened_tai_s + _EXPOSURE_S * (np.arange(_INSTANTS_PER_EXPOSURE) + 0.5) / _INSTANTS_PER_EXPOSURE
        boresights = view_from(site, satellite.orbit, instants_tai_s).astrometric_direction
        electrons = sky.expected_electrons(imager, ExposureConditions(instants_tai_s, boresights, _EXPOSURE_S), rng)
        frame = fits.PrimaryHDU(imager.read_out(electrons, rng))
        pointing = Direction.of(boresights[_INSTANTS_PER_EXPOSURE // 2])
        frame.header.update(
            {
                "DATE-OBS": format_utc(opened_tai_s).removesuffix("Z"),
                "EXPTIME": _EXPOSURE_S,
                "RA": round(pointing.ra_deg, 2),
                "DEC": round(pointing.dec_deg, 2),
                "XPIXSZ": imager.sensor.pixel_um,
                "FOCALLEN": imager.focal_length_mm,
                "EGAIN": imager.sensor.gain_e_adu,
                "SITELAT": site.latitude_deg,
                "SITELONG": site.longitude_deg,
                "SITEELEV": site.height_m,
            }
        )
        frames.append(frame)
    return frames
