"""All that a design is judged under, besides its aperture, focal ratio and pixel."""

import math
from dataclasses import dataclass

from skymodel.constants import ARCSEC_PER_RAD, EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.radiometry import TYPICAL_ALBEDO, sphere_magnitude


@dataclass(frozen=True)
class Conditions:
    """A site, a camera and a target. The telescope stands still while a sphere in a circular orbit crosses its field.

    The defaults are those that Coder's (2016) Table 3 has at every site; he gives none after `diameter_m`. The fields'
    names are also the keys of `conditions` in the output of `ravenwatch design`.

    Attributes:
        sky_magnitude_arcsec2: The sky's surface brightness.
        seeing_arcsec: The full width at half maximum of the atmosphere's PSF.
        air_transmittance: The share of the object's light that passes the atmosphere.
        secondary_transmittance: The share of the aperture that the secondary mirror leaves clear.
        optics_transmittance: The share of the light that passes the optics.
        quantum_efficiency: Electrons for each photon that reaches the sensor.
        dark_e_px_s: The dark current.
        needed_snr: The signal-to-noise ratio at which an object counts as detected.
        zero_magnitude_photons_m2_s: The photon flux of magnitude 0, above the atmosphere.
        altitude_km: The height of the object's orbit.
        elevation_deg: The object's elevation, which sets its range.
        albedo: The sphere's.
        diameter_m: The sphere's.
        phase_angle_deg: The angle between the Sun and the site, as seen from the object.
        read_noise_e: The rms for each pixel.
        sensor_px: The side of the square sensor.
        objects_per_deg2: How many objects there are to find, for the information rate.
        given_rate_arcsec_s: The object's angular rate, in place of the one that its altitude gives.
        given_magnitude: The object's magnitude, in place of the sphere's.
    """

    sky_magnitude_arcsec2: float
    seeing_arcsec: float
    air_transmittance: float
    secondary_transmittance: float = 0.84
    optics_transmittance: float = 0.9
    quantum_efficiency: float = 0.6
    dark_e_px_s: float = 0.5
    needed_snr: float = 4.0
    zero_magnitude_photons_m2_s: float = 5.6e10
    altitude_km: float = 1000.0
    elevation_deg: float = 30.0
    albedo: float = TYPICAL_ALBEDO
    diameter_m: float = 1.0
    phase_angle_deg: float = 90.0
    read_noise_e: float = 5.0
    sensor_px: float = 2048.0
    objects_per_deg2: float = 0.05
    given_rate_arcsec_s: float | None = None
    given_magnitude: float | None = None

    @property
    def rate_arcsec_s(self) -> float:
        """The object's rate across the sensor. Unless it is given, it is the orbital speed over the altitude."""
        speed_km_s = math.sqrt(EARTH_GM_KM3_S2 / (EARTH_RADIUS_KM + self.altitude_km))
        return self.given_rate_arcsec_s or speed_km_s / self.altitude_km * ARCSEC_PER_RAD

    @property
    def magnitude(self) -> float:
        """The object's apparent magnitude above the atmosphere. Unless it is given, it is the sphere's."""
        if self.given_magnitude is not None:
            return self.given_magnitude
        # The slant range, by the law of cosines on a spherical Earth.
        along_km = EARTH_RADIUS_KM * math.sin(math.radians(self.elevation_deg))
        range_km = math.sqrt(along_km**2 + self.altitude_km * (self.altitude_km + 2 * EARTH_RADIUS_KM)) - along_km
        return float(sphere_magnitude(self.diameter_m, range_km, self.phase_angle_deg, self.albedo))


# Coder's three cases: a city, a very dark site, and a telescope in orbit.
PRESETS = {
    "atlanta": Conditions(sky_magnitude_arcsec2=15.0, seeing_arcsec=4.0, air_transmittance=0.5),
    "antarctic": Conditions(sky_magnitude_arcsec2=22.0, seeing_arcsec=1.5, air_transmittance=0.7),
    "reconso": Conditions(
        sky_magnitude_arcsec2=30.0, seeing_arcsec=0.5, air_transmittance=1.0, secondary_transmittance=1.0
    ),
}
