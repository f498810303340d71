"""All that a design is judged under, besides its aperture, focal ratio and pixel."""

import math
from dataclasses import dataclass

from skymodel.constants import ARCSEC_PER_RAD, EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.radiometry import TYPICAL_ALBEDO, sphere_magnitude


@dataclass(frozen=True)
class Conditions:
    """The defaults are those that Coder's (2016) Table 3 has at every site; he gives none after `diameter_m`.

    The telescope stands still while the object, in a round orbit, crosses its field.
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
        """Across the sensor: by default the orbital speed over the altitude."""
        speed_km_s = math.sqrt(EARTH_GM_KM3_S2 / (EARTH_RADIUS_KM + self.altitude_km))
        return self.given_rate_arcsec_s or speed_km_s / self.altitude_km * ARCSEC_PER_RAD

    @property
    def magnitude(self) -> float:
        if self.given_magnitude is not None:
            return self.given_magnitude
        upward_km = EARTH_RADIUS_KM * math.sin(math.radians(self.elevation_deg))
        range_km = math.sqrt(upward_km**2 + self.altitude_km * (self.altitude_km + 2 * EARTH_RADIUS_KM)) - upward_km
        return float(sphere_magnitude(self.diameter_m, range_km, self.phase_angle_deg, self.albedo))


PRESETS = {
    "atlanta": Conditions(15.0, 4.0, 0.5),
    "antarctic": Conditions(22.0, 1.5, 0.7),
    "reconso": Conditions(30.0, 0.5, 1.0, secondary_transmittance=1.0),
}
