"""The planner's model of the telescope and camera: as configured at first, and then calibrated by their frames."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drivers.axes import local_from_gcrs
from drivers.protocols import Sensor
from observatory.config.file import Config
from observatory.planning.tracks import angle_apart_deg, elevation_deg, sun_and_moon
from skymodel.arrays import Array, rotate
from skymodel.earth.site import Site
from skymodel.radiometry import Photometer, moonlight_magnitude_arcsec2, plate_scale_arcsec_px, sky_magnitude_arcsec2
from skymodel.sky.directions import unit_vectors
from skymodel.time.utc import parse_utc

# With fewer, a median could rest on one or two odd frames.
_MIN_FRAMES = 5
_LIMIT_SNR = 5.0  # at which a frame's report gives its limiting magnitude
_MEASURED = ("time", "ra_deg", "dec_deg", "exposure_s", "fwhm_px", "zero_point_magnitude", "limiting_magnitude")


@dataclass(frozen=True)
class Instrument:
    """A telescope and camera under a site's sky. A site sends it to its network, so its fields are part of a message.

    Attributes:
        photometer: The radiometric model of the optics, the air and the detector's noise.
        sensor: The camera's size, full well and read-out time.
        dark_sky_magnitude_arcsec2: The sky's brightness with no twilight or Moon.
        noise_excess: How many times noisier its frames have been than `photometer` and the sky account for.
        frames: How many frames it was calibrated by.
    """

    photometer: Photometer
    sensor: Sensor
    dark_sky_magnitude_arcsec2: float
    noise_excess: float = 1.0
    frames: int = 0

    @classmethod
    def of(cls, config: Config, sensor: Sensor) -> "Instrument":
        """Return the uncalibrated instrument that `config` describes, with this `sensor`."""
        radiometry = config.radiometry
        telescope = config.telescope
        photometer = Photometer(
            telescope.aperture_m,
            plate_scale_arcsec_px(sensor.pixel_um, telescope.focal_length_mm),
            radiometry.efficiency,
            radiometry.blur_px,
            radiometry.seeing_arcsec,
            radiometry.read_noise_e,
            radiometry.dark_e_px_s,
            config.pipeline.extinction_magnitude,
        )
        return cls(photometer, sensor, radiometry.sky_magnitude_arcsec2)

    @property
    def field_deg(self) -> float:
        """The shorter side of the field of view."""
        return min(self.sensor.width_px, self.sensor.height_px) * self.photometer.scale_arcsec_px / 3600

    @property
    def full_well_e(self) -> float:
        """The electrons at which a pixel saturates."""
        return self.sensor.saturation_adu * (self.sensor.gain_e_adu or 1.0)

    def sky_magnitudes_arcsec2(self, geometry: Array | Mapping[str, Array]) -> Array:
        """Return the sky's brightness, with twilight and moonlight.

        Args:
            geometry: The elevations of the object, the Sun and the Moon, and the Moon's distance and phase angle, under
                the names that an `OPPORTUNITY` record gives them.
        """
        moonlight = moonlight_magnitude_arcsec2(
            geometry["moon_phase_angle_deg"],
            geometry["moon_elevation_deg"],
            geometry["moon_distance_deg"],
            geometry["elevation_deg"],
            self.photometer.extinction_magnitude,
        )
        return sky_magnitude_arcsec2(
            self.dark_sky_magnitude_arcsec2, geometry["sun_elevation_deg"], geometry["elevation_deg"], moonlight
        )

    def calibrated(self, site: Site, reports: Sequence[Mapping[str, Any]]) -> "Instrument":
        """Return it with its blur, efficiency and noise corrected by the medians of frames without cloud.

        Args:
            site: Where the frames were taken.
            reports: The pipeline's reports of recent frames, for their star widths, zero points and limiting
                magnitudes. If too few are clear, nothing changes.
        """
        clear = [report for report in reports if _is_clear(report)]
        if len(clear) < _MIN_FRAMES:
            return self
        tai_s = np.array([parse_utc(report["time"]) for report in clear])
        ra_deg, dec_deg, exposure_s, fwhm_px, zero_point, limiting_magnitude = (
            [report[name] for report in clear] for name in _MEASURED[1:]
        )
        local = rotate(local_from_gcrs(site, tai_s), unit_vectors(ra_deg, dec_deg))
        sun, moon = sun_and_moon(site, tai_s)
        frame_elevation_deg = elevation_deg(local)

        # The zero point is the magnitude of one count, so its predicted electrons should equal the gain.
        photometer = self.photometer
        electrons_per_count = photometer.signal_e_s(zero_point, frame_elevation_deg) * exposure_s
        blur2_px2 = (
            float(np.median(np.square(fwhm_px) - photometer.fwhm_px(frame_elevation_deg) ** 2)) + photometer.blur_px**2
        )
        efficiency = photometer.efficiency * float(np.median((self.sensor.gain_e_adu or 1.0) / electrons_per_count))
        photometer = replace(photometer, efficiency=efficiency, blur_px=max(blur2_px2, 0.0) ** 0.5)

        # The SNR that the corrected model gives each limiting magnitude shows how much noise it leaves out.
        geometry = {
            "elevation_deg": frame_elevation_deg,
            "sun_elevation_deg": elevation_deg(sun),
            "moon_elevation_deg": elevation_deg(moon),
            "moon_distance_deg": angle_apart_deg(moon, local),
            "moon_phase_angle_deg": angle_apart_deg(sun, -moon),
        }
        background_e_px = photometer.background_e_px_s(self.sky_magnitudes_arcsec2(geometry)) * exposure_s
        snr = photometer.snr(
            photometer.signal_e_s(limiting_magnitude, frame_elevation_deg) * exposure_s,
            background_e_px,
            photometer.fwhm_px(frame_elevation_deg),
        )
        return replace(self, photometer=photometer, noise_excess=float(np.median(snr)) / _LIMIT_SNR, frames=len(clear))


def _is_clear(report: Mapping[str, Any]) -> bool:
    return all(report.get(name) for name in _MEASURED) and "cloud" not in report["flags"]
