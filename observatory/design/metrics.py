"""A design's figures of merit, after Coder (2016), chapter 4 and appendix A."""

import math
from dataclasses import dataclass

import numpy as np

from observatory.design.conditions import Conditions
from skymodel.arrays import Array
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.radiometry import detection_probability, electrons_per_s, noise_floor_e2

_AIRY_M = 2.44 * 625e-9
_LONGER = np.geomspace(1, 100, 400)


@dataclass(frozen=True)
class Design:
    aperture_m: float
    f_number: float
    pixel_um: float
    conditions: Conditions

    @property
    def ifov_rad(self) -> float:
        """What one pixel sees (Eq 11)."""
        return 2 * math.atan(self.pixel_um * 1e-6 / (2 * self.f_number * self.aperture_m))

    @property
    def information(self) -> float:
        """Eq 45: the logarithm of the trace of one measurement's information, in rad^-2."""
        return math.log10(8 / self.ifov_rad**2)

    @property
    def field_deg2(self) -> float:
        half_side_m = self.conditions.sensor_px * self.pixel_um * 1e-6 / 2
        return math.degrees(2 * math.atan(half_side_m / (self.f_number * self.aperture_m))) ** 2

    @property
    def still_px(self) -> float:
        """The pixels that a point covers (Eqs 31 to 33)."""
        width_px = max(self.conditions.seeing_arcsec / ARCSEC_PER_RAD, _AIRY_M / self.aperture_m) / self.ifov_rad
        return max(math.pi / 4 * width_px**2, 1.0)

    @property
    def trailing_px_s(self) -> float:
        """The pixels that a streak adds in a second (Eq 34)."""
        return math.sqrt(self.still_px) * self.conditions.rate_arcsec_s / ARCSEC_PER_RAD / self.ifov_rad

    @property
    def background_e_px_s(self) -> float:
        """Eqs 9 and 16, and the dark current."""
        own = self.conditions
        per_arcsec2 = self._electrons_per_s(own.sky_magnitude_arcsec2, own.secondary_transmittance)
        pixel_arcsec2 = (self.pixel_um * 1e-6 / self.aperture_m * ARCSEC_PER_RAD) ** 2 / (self.f_number**2 + 0.25)
        return per_arcsec2 * pixel_arcsec2 + own.dark_e_px_s

    @property
    def signal_e_s(self) -> float:
        """Eq 8, which leaves out the secondary mirror."""
        return self._electrons_per_s(self.conditions.magnitude, self.conditions.air_transmittance)

    @property
    def limiting_magnitude(self) -> float:
        """Eq 52: the faintest streak that any length of exposure shows."""
        needed_e_s = self.conditions.needed_snr * math.sqrt(self.trailing_px_s * self.background_e_px_s)
        return 2.5 * math.log10(self._electrons_per_s(0.0, self.conditions.air_transmittance) / needed_e_s)

    def snr(self, exposure_s: float, is_tracked: bool) -> float:
        """The CCD equation (Eq 30), with the background well measured."""
        pixels = self.still_px + (0.0 if is_tracked else self.trailing_px_s * exposure_s)
        floor_e2 = noise_floor_e2(pixels, self.background_e_px_s * exposure_s, self.conditions.read_noise_e, math.inf)
        return self.signal_e_s * exposure_s / math.sqrt(self.signal_e_s * exposure_s + floor_e2)

    def time_to_detect_s(self, is_tracked: bool) -> float | None:
        """Appendix A.1, with each pixel's read noise. None for a streak fainter than the limiting magnitude."""
        trailing_px_s = 0.0 if is_tracked else self.trailing_px_s
        read_e2 = self.conditions.read_noise_e**2
        gaining = (self.signal_e_s / self.conditions.needed_snr) ** 2 - trailing_px_s * self.background_e_px_s
        linear = self.signal_e_s + self.still_px * self.background_e_px_s + trailing_px_s * read_e2
        if gaining <= 0:
            return None
        return (linear + math.sqrt(linear**2 + 4 * gaining * self.still_px * read_e2)) / (2 * gaining)

    def information_rates_per_s(self, exposures_s: Array) -> Array:
        """Eq 55, for a tracked object."""
        snr = [self.snr(exposure_s, is_tracked=True) for exposure_s in exposures_s.tolist()]
        per_frame = self.conditions.objects_per_deg2 * self.field_deg2 * self.information
        return np.asarray(per_frame * detection_probability(snr, self.conditions.needed_snr) / exposures_s)

    @property
    def best_exposure_s(self) -> float:
        """Of those more likely to detect than not: as the exposure vanishes, Eq 55 counts noise peaks without bound."""
        exposures_s = (self.time_to_detect_s(is_tracked=True) or 0.0) * _LONGER
        return float(exposures_s[self.information_rates_per_s(exposures_s).argmax()])

    def information_rate_per_s(self, exposure_s: float | None = None) -> float:
        return float(self.information_rates_per_s(np.array([exposure_s or self.best_exposure_s]))[0])

    def to_json(self, exposure_s: float | None = None) -> dict[str, float | None]:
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
        own = self.conditions
        efficiency = transmittance * own.optics_transmittance * own.quantum_efficiency
        return float(electrons_per_s(magnitude, self.aperture_m, efficiency, own.zero_magnitude_photons_m2_s))
