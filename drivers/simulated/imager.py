"""Turns points of light into pixels: optics, seeing, trailing and noise."""

import math
from dataclasses import dataclass

import numpy as np

from drivers.protocols import Sensor
from skymodel.arrays import Array, kernel
from skymodel.constants import ARCSEC_PER_RAD, FWHM_PER_SIGMA
from skymodel.radiometry import plate_scale_arcsec_px
from skymodel.sky.directions import Direction

DEFAULT_SENSOR = Sensor(
    name="Simulated camera",
    width_px=720,
    height_px=540,
    pixel_um=19.0,
    gain_e_adu=2.0,
    saturation_adu=65535,
    readout_s=0.6,
)
# Real images have wings: a tenth of the light is in a halo twice as wide as the core.
_HALO_SHARE = 0.1
_HALO_WIDTH = 2.0


@dataclass(frozen=True)
class Imager:
    """By default a 20 cm f/2 astrograph with a binned sensor: 2.0 by 1.5 degrees at 9.8 arcseconds a pixel."""

    sensor: Sensor = DEFAULT_SENSOR
    aperture_m: float = 0.2
    focal_length_mm: float = 400.0
    efficiency: float = 0.3
    blur_px: float = 2.1
    rotation_deg: float = 12.0
    corner_distortion_px: float = 0.3
    read_noise_e: float = 4.0
    bias_adu: float = 500.0
    corner_vignetting: float = 0.0

    @property
    def scale_arcsec_px(self) -> float:
        return plate_scale_arcsec_px(self.sensor.pixel_um, self.focal_length_mm)

    @property
    def radius_deg(self) -> float:
        return math.hypot(self.sensor.width_px, self.sensor.height_px) / 2 * self.scale_arcsec_px / 3600

    def pixels_of(self, vectors: Array, boresights: Array) -> Array:
        """(x, y) of shape (sources, instants, 2), for vectors of shape (sources, 1 or instants, 3)."""
        # The camera is carried along the track without turning about the line of sight.
        north = Direction.of(boresights[len(boresights) // 2]).axes[1]
        east = np.cross(north, boresights)
        east /= np.linalg.norm(east, axis=1, keepdims=True)
        axes = np.stack([east, np.cross(boresights, east), boresights], axis=1)
        local = (axes @ vectors[..., None])[..., 0]
        offset_px = (-local[..., 0] + 1j * local[..., 1]) / local[..., 2] * ARCSEC_PER_RAD / self.scale_arcsec_px
        corner_px = math.hypot(self.sensor.width_px, self.sensor.height_px) / 2
        offset_px *= 1 + self.corner_distortion_px * np.abs(offset_px) ** 2 / corner_px**3
        offset_px *= np.exp(1j * np.radians(self.rotation_deg))
        centre_px = np.array([self.sensor.width_px - 1, self.sensor.height_px - 1]) / 2
        return np.asarray(np.stack([offset_px.real, offset_px.imag], axis=-1) + centre_px)

    def light(self, paths_px: Array, electrons: Array, seeing_arcsec: float) -> Array:
        """The expected electrons per pixel, given each source's position and electrons at each instant."""
        sigma_px = math.hypot(self.blur_px, seeing_arcsec / self.scale_arcsec_px) / FWHM_PER_SIGMA
        image = np.zeros((self.sensor.height_px, self.sensor.width_px))
        points = paths_px.reshape(-1, 2).copy()
        amounts = np.broadcast_to(electrons, paths_px.shape[:2]).ravel()
        _deposit(image, points, amounts * (1 - _HALO_SHARE), sigma_px)
        _deposit(image, points, amounts * _HALO_SHARE, sigma_px * _HALO_WIDTH)
        return image

    def vignetted(self, image: Array) -> Array:
        if not self.corner_vignetting:
            return image
        y_px, x_px = (np.arange(size) - (size - 1) / 2 for size in image.shape)
        radius2_px2 = y_px[:, None] ** 2 + x_px**2
        return np.asarray(image * (1 - self.corner_vignetting * radius2_px2 / radius2_px2.max()))

    def read_out(self, expected_electrons: Array, rng: np.random.Generator) -> Array:
        """Shot noise, read noise, gain, bias and the converter's ceiling."""
        ceiling_e = 2 * self.sensor.saturation_adu * self.sensor.gain_e_adu
        # With the read noise added, the sky's counts are as good as Gaussian, which is far quicker to draw.
        sky_e = float(expected_electrons.min())
        electrons = sky_e + math.sqrt(sky_e + self.read_noise_e**2) * rng.standard_normal(
            expected_electrons.shape, np.float32
        )
        is_lit = expected_electrons > sky_e
        electrons[is_lit] += rng.poisson(np.minimum(expected_electrons[is_lit] - sky_e, ceiling_e))
        counts = np.rint(electrons / self.sensor.gain_e_adu + self.bias_adu)
        return np.asarray(np.clip(counts, 0, self.sensor.saturation_adu).astype(np.uint16))


@kernel
def _deposit(image: Array, points_px: Array, electrons: Array, sigma_px: float) -> None:
    """Add a Gaussian, integrated over each pixel, at every point."""
    reach = int(5 * sigma_px) + 1
    shares = np.empty((2, 2 * reach + 1))
    for index in range(len(electrons)):
        x = points_px[index, 0]
        y = points_px[index, 1]
        if not (-reach < x < image.shape[1] + reach and -reach < y < image.shape[0] + reach):
            continue
        left = round(x) - reach
        top = round(y) - reach
        for axis in range(2):
            edge = (left - x if axis == 0 else top - y) - 0.5
            below = math.erf(edge / (sigma_px * math.sqrt(2)))
            for step in range(2 * reach + 1):
                above = math.erf((edge + step + 1) / (sigma_px * math.sqrt(2)))
                shares[axis, step], below = (above - below) / 2, above
        for row in range(max(top, 0), min(top + 2 * reach + 1, image.shape[0])):
            for column in range(max(left, 0), min(left + 2 * reach + 1, image.shape[1])):
                image[row, column] += electrons[index] * shares[1, row - top] * shares[0, column - left]
