"""The telescope and camera as the planner reckons with them: as configured, and then as their frames show them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drivers.axes import local_from_gcrs
from drivers.protocols import Sensor
from observatory.config.file import Config
from observatory.planning.tracks import apart_deg, elevation_deg, sun_and_moon
from skymodel.arrays import Array, rotate
from skymodel.earth.site import Site
from skymodel.radiometry import Photometer, moonlight_magnitude_arcsec2, plate_scale_arcsec_px, sky_magnitude_arcsec2
from skymodel.sky.directions import unit_vectors
from skymodel.time.utc import parse_utc

_FEWEST_FRAMES = 5
_LIMIT_SNR = 5.0  # at which a frame's report gives its limiting magnitude
_MEASURED = ("time", "ra_deg", "dec_deg", "exposure_s", "fwhm_px", "zero_point_magnitude", "limiting_magnitude")


@dataclass(frozen=True)
class Instrument:
    """`noise_excess` is how much noisier its frames have been than `photometer` and the sky account for."""

    photometer: Photometer
    sensor: Sensor
    dark_sky_magnitude_arcsec2: float
    noise_excess: float = 1.0
    frames: int = 0

    @classmethod
    def of(cls, config: Config, sensor: Sensor) -> "Instrument":
        own = config.radiometry
        telescope = config.telescope
        photometer = Photometer(
            telescope.aperture_m,
            plate_scale_arcsec_px(sensor.pixel_um, telescope.focal_length_mm),
            own.efficiency,
            own.blur_px,
            own.seeing_arcsec,
            own.read_noise_e,
            own.dark_e_px_s,
            config.pipeline.extinction_magnitude,
        )
        return cls(photometer, sensor, own.sky_magnitude_arcsec2)

    @property
    def field_deg(self) -> float:
        """The shorter side."""
        return min(self.sensor.width_px, self.sensor.height_px) * self.photometer.scale_arcsec_px / 3600

    @property
    def full_e(self) -> float:
        return self.sensor.saturation_adu * (self.sensor.gain_e_adu or 1.0)

    def sky_magnitudes_arcsec2(self, scene: Array | Mapping[str, Array]) -> Array:
        """`scene` has the elevations, and the Moon's distance and phase, as a chance does."""
        moonlight = moonlight_magnitude_arcsec2(
            scene["moon_phase_angle_deg"],
            scene["moon_elevation_deg"],
            scene["moon_distance_deg"],
            scene["elevation_deg"],
            self.photometer.extinction_magnitude,
        )
        return sky_magnitude_arcsec2(
            self.dark_sky_magnitude_arcsec2, scene["sun_elevation_deg"], scene["elevation_deg"], moonlight
        )

    def calibrated(self, site: Site, reports: Sequence[Mapping[str, Any]]) -> "Instrument":
        """By the stars' widths, the zero points and the limiting magnitudes of frames without cloud."""
        clear = [own for own in reports if all(own.get(name) for name in _MEASURED) and "cloud" not in own["flags"]]
        if len(clear) < _FEWEST_FRAMES:
            return self
        tai_s = np.array([parse_utc(own["time"]) for own in clear])
        ra_deg, dec_deg, exposure_s, fwhm_px, zero_point, limit = (
            [own[name] for own in clear] for name in _MEASURED[1:]
        )
        local = rotate(local_from_gcrs(site, tai_s), unit_vectors(ra_deg, dec_deg))
        sun, moon = sun_and_moon(site, tai_s)
        height_deg = elevation_deg(local)
        own = self.photometer
        count_e = own.signal_e_s(zero_point, height_deg) * exposure_s
        blur2_px2 = float(np.median(np.square(fwhm_px) - own.fwhm_px(height_deg) ** 2)) + own.blur_px**2
        efficiency = own.efficiency * float(np.median((self.sensor.gain_e_adu or 1.0) / count_e))
        own = replace(own, efficiency=efficiency, blur_px=max(blur2_px2, 0.0) ** 0.5)
        scene = {
            "elevation_deg": height_deg,
            "sun_elevation_deg": elevation_deg(sun),
            "moon_elevation_deg": elevation_deg(moon),
            "moon_distance_deg": apart_deg(moon, local),
            "moon_phase_angle_deg": apart_deg(sun, -moon),
        }
        background_e_px = own.background_e_px_s(self.sky_magnitudes_arcsec2(scene)) * exposure_s
        snr = own.snr(own.signal_e_s(limit, height_deg) * exposure_s, background_e_px, own.fwhm_px(height_deg))
        return replace(self, photometer=own, noise_excess=float(np.median(snr)) / _LIMIT_SNR, frames=len(clear))
