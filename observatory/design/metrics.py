"""A design's figures of merit. The equation numbers are those of Coder (2016), chapter 4 and appendix A."""

import math
from dataclasses import dataclass

import numpy as np

from observatory.design.conditions import Conditions
from skymodel.arrays import Array
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.radiometry import detection_probability, electrons_per_s, noise_floor_e2

_WAVELENGTH_M = 625e-9  # the weighted average that he uses in Eq 7
_AIRY_DIAMETER_RAD_M = 2.44 * _WAVELENGTH_M  # the Airy disk's angle times the aperture (Eq 31)
# The best exposure is sought among these multiples of the time to detect, which are about one per cent apart.
_EXPOSURE_MULTIPLES = np.geomspace(1, 100, 400)


@dataclass(frozen=True)
class Design:
    """A telescope and the size of its camera's pixels.

    Attributes:
        aperture_m: The diameter of the aperture.
        f_number: The focal length over that diameter.
        pixel_um: The side of a square pixel.
        conditions: The site, the rest of the camera, and the target.
    """

    aperture_m: float
    f_number: float
    pixel_um: float
    conditions: Conditions

    @property
    def ifov_rad(self) -> float:
        """The instantaneous field of view, which is the angle that one pixel sees (Eq 11)."""
        return 2 * math.atan(self.pixel_um * 1e-6 / (2 * self.f_number * self.aperture_m))

    @property
    def information(self) -> float:
        """The base-10 logarithm of the trace of one measurement's Fisher information, in rad^-2 (Eq 45)."""
        # Each of two angles is measured with a sigma of half a pixel.
        return math.log10(8 / self.ifov_rad**2)

    @property
    def field_deg2(self) -> float:
        """The area of sky that the whole sensor sees."""
        half_side_m = self.conditions.sensor_px * self.pixel_um * 1e-6 / 2
        return math.degrees(2 * math.atan(half_side_m / (self.f_number * self.aperture_m))) ** 2

    @property
    def psf_area_px(self) -> float:
        """The pixels that a point covers, by seeing or by diffraction, and at least one (Eqs 31 to 33)."""
        seeing_rad = self.conditions.seeing_arcsec / ARCSEC_PER_RAD
        airy_rad = _AIRY_DIAMETER_RAD_M / self.aperture_m
        diameter_px = max(seeing_rad, airy_rad) / self.ifov_rad
        return max(math.pi / 4 * diameter_px**2, 1.0)

    @property
    def streak_growth_px_s(self) -> float:
        """The pixels that a streak adds to its area in a second (Eq 34)."""
        return math.sqrt(self.psf_area_px) * self.conditions.rate_arcsec_s / ARCSEC_PER_RAD / self.ifov_rad

    @property
    def background_e_px_s(self) -> float:
        """The electrons that a pixel gathers from the sky (Eqs 9 and 16) and from the dark current."""
        conditions = self.conditions
        sky_e_arcsec2_s = self._electrons_per_s(conditions.sky_magnitude_arcsec2, conditions.secondary_transmittance)
        # The quarter comes from the 1 + 4 N^2 of Eq 16, and matters only in very fast optics.
        pixel_arcsec2 = (self.pixel_um * 1e-6 / self.aperture_m * ARCSEC_PER_RAD) ** 2 / (self.f_number**2 + 0.25)
        return sky_e_arcsec2_s * pixel_arcsec2 + conditions.dark_e_px_s

    @property
    def signal_e_s(self) -> float:
        """The electrons from the object, by Eq 8, which leaves out the secondary mirror."""
        return self._electrons_per_s(self.conditions.magnitude, self.conditions.air_transmittance)

    @property
    def limiting_magnitude(self) -> float:
        """The magnitude of the faintest streak that any length of exposure shows (Eq 52)."""
        # A streak's area grows with the exposure, so its noise grows as fast as its signal and the ratio levels off.
        needed_e_s = self.conditions.needed_snr * math.sqrt(self.streak_growth_px_s * self.background_e_px_s)
        zero_magnitude_e_s = self._electrons_per_s(0.0, self.conditions.air_transmittance)
        return 2.5 * math.log10(zero_magnitude_e_s / needed_e_s)

    def snr(self, exposure_s: float, is_tracked: bool) -> float:
        """Return the signal-to-noise ratio by the CCD equation (Eq 30), with the background well measured.

        Args:
            exposure_s: The length of the exposure.
            is_tracked: Whether the telescope follows the object, so that it is a point and not a streak.
        """
        area_px = self.psf_area_px + (0.0 if is_tracked else self.streak_growth_px_s * exposure_s)
        signal_e = self.signal_e_s * exposure_s
        floor_e2 = noise_floor_e2(area_px, self.background_e_px_s * exposure_s, self.conditions.read_noise_e, math.inf)
        return signal_e / math.sqrt(signal_e + floor_e2)

    def time_to_detect_s(self, is_tracked: bool) -> float | None:
        """Return the exposure that reaches the needed SNR, or None for a streak fainter than the limiting magnitude.

        This follows appendix A.1, with each pixel's read noise added.
        """
        growth_px_s = 0.0 if is_tracked else self.streak_growth_px_s
        read_e2 = self.conditions.read_noise_e**2
        # The square of the CCD equation is: quadratic * t^2 - linear * t - psf_area_px * read_e2 = 0.
        quadratic = (self.signal_e_s / self.conditions.needed_snr) ** 2 - growth_px_s * self.background_e_px_s
        linear = self.signal_e_s + self.psf_area_px * self.background_e_px_s + growth_px_s * read_e2
        if quadratic <= 0:
            return None
        return (linear + math.sqrt(linear**2 + 4 * quadratic * self.psf_area_px * read_e2)) / (2 * quadratic)

    def information_rates_per_s(self, exposures_s: Array) -> Array:
        """Return the information gained in a second on tracked objects (Eq 55), for exposures of shape (n,)."""
        snrs = [self.snr(exposure_s, is_tracked=True) for exposure_s in exposures_s.tolist()]
        per_frame = self.conditions.objects_per_deg2 * self.field_deg2 * self.information
        return np.asarray(per_frame * detection_probability(snrs, self.conditions.needed_snr) / exposures_s)

    @property
    def best_exposure_s(self) -> float:
        """The exposure with the highest information rate, among those that are more likely to detect than not.

        Shorter ones are left out because, as the exposure vanishes, Eq 55 counts noise peaks without bound.
        """
        exposures_s = (self.time_to_detect_s(is_tracked=True) or 0.0) * _EXPOSURE_MULTIPLES
        return float(exposures_s[self.information_rates_per_s(exposures_s).argmax()])

    def information_rate_per_s(self, exposure_s: float | None = None) -> float:
        """Return the information rate at one exposure, by default the best."""
        return float(self.information_rates_per_s(np.array([exposure_s or self.best_exposure_s]))[0])

    def to_json(self, exposure_s: float | None = None) -> dict[str, float | None]:
        """Return the design and all its figures at one exposure, by default the best."""
        exposure_s = exposure_s or self.best_exposure_s
        ifov_arcsec = self.ifov_rad * ARCSEC_PER_RAD
        snr = self.snr(exposure_s, is_tracked=True)
        return {
            "aperture_m": self.aperture_m,
            "f_number": self.f_number,
            "pixel_um": self.pixel_um,
            "limiting_magnitude": self.limiting_magnitude,
            "information": self.information,
            "ifov_arcsec": ifov_arcsec,
            "ifor_arcmin2": (ifov_arcsec / 60) ** 2,
            "field_deg2": self.field_deg2,
            "object_magnitude": self.conditions.magnitude,
            "time_to_detect_s": self.time_to_detect_s(is_tracked=False),
            "time_to_detect_tracked_s": self.time_to_detect_s(is_tracked=True),
            "exposure_s": exposure_s,
            "snr": snr,
            "detection_probability": float(detection_probability(snr, self.conditions.needed_snr)),
            "information_rate_per_s": self.information_rate_per_s(exposure_s),
        }

    def _electrons_per_s(self, magnitude: float, transmittance: float) -> float:
        """Return the rate from a source, through the optics and one further loss."""
        conditions = self.conditions
        efficiency = transmittance * conditions.optics_transmittance * conditions.quantum_efficiency
        return float(electrons_per_s(magnitude, self.aperture_m, efficiency, conditions.zero_magnitude_photons_m2_s))
