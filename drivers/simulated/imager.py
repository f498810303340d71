"""Turns point sources into pixels: the projection of the optics, the PSF, trailing, and the sensor's noise."""

import math
from dataclasses import dataclass

import numpy as np

from drivers.protocols import Sensor
from skymodel.arrays import Array, kernel
from skymodel.constants import ARCSEC_PER_RAD, FWHM_PER_SIGMA
from skymodel.radiometry import plate_scale_arcsec_px
from skymodel.sky.directions import Direction

# Few and large pixels keep a simulated night quick to render and to measure.
DEFAULT_SENSOR = Sensor(
    name="Simulated camera",
    width_px=720,
    height_px=540,
    pixel_um=19.0,
    gain_e_adu=2.0,
    saturation_adu=65535,
    readout_s=0.6,
)

# A real PSF has wings, so this one is the sum of two Gaussians: a tenth of the flux is in a halo twice as wide as
# the core.
_HALO_FLUX_FRACTION = 0.1
_HALO_WIDTH_RATIO = 2.0
_PSF_RADIUS_SIGMAS = 5  # about a millionth of a Gaussian's flux falls outside this square

# The axes of a pixel position.
_X = 0
_Y = 1


@dataclass(frozen=True)
class Imager:
    """A telescope and its sensor.

    By default it is a 20 cm f/2 astrograph with a binned sensor: 2.0 by 1.5 degrees at 9.8 arcseconds a pixel.

    Attributes:
        sensor: The sensor's size, pitch, gain and saturation.
        aperture_m: The diameter of the aperture.
        focal_length_mm: The effective focal length.
        efficiency: The fraction of the photons entering the aperture that become electrons.
        blur_px: The FWHM of the optics' PSF, without seeing.
        rotation_deg: The rotation of the image from north along +y and east along -x.
        corner_distortion_px: The outward radial distortion at a corner. It grows as the cube of the radius.
        read_noise_e: The standard deviation of the read noise.
        bias_adu: The count of a pixel that has collected nothing.
        corner_vignetting: The fraction of the light that is lost at a corner. It grows as the square of the radius.
        latency_s: How long after the command the first row begins to expose.
        row_delay_s: How much later each row begins than the one before, as with a rolling shutter.
    """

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
    latency_s: float = 0.0
    row_delay_s: float = 0.0

    @property
    def scale_arcsec_px(self) -> float:
        """The plate scale at the centre of the field."""
        return plate_scale_arcsec_px(self.sensor.pixel_um, self.focal_length_mm)

    @property
    def radius_deg(self) -> float:
        """The angle from the centre of the field to a corner."""
        return self._corner_radius_px * self.scale_arcsec_px / 3600

    @property
    def _corner_radius_px(self) -> float:
        return math.hypot(self.sensor.width_px, self.sensor.height_px) / 2

    def project(self, vectors: Array, boresights: Array) -> Array:
        """Project directions onto the sensor, by a gnomonic projection with radial distortion.

        Args:
            vectors: ICRS unit vectors to the sources, shape (sources, 1 or instants, 3).
            boresights: ICRS unit vectors along the optical axis, shape (instants, 3).

        Returns:
            The positions (x, y) in pixels from 0, shape (sources, instants, 2).
        """
        # The camera is carried along the track without turning about the line of sight.
        _, north, _ = Direction.of(boresights[len(boresights) // 2]).axes
        east = np.cross(north, boresights)
        east /= np.linalg.norm(east, axis=1, keepdims=True)
        camera_from_icrs = np.stack([east, np.cross(boresights, east), boresights], axis=1)
        in_camera = (camera_from_icrs @ vectors[..., None])[..., 0]
        eastward, northward, forward = np.moveaxis(in_camera, -1, 0)

        # An offset from the centre is held as x + iy, so that distortion and rotation are each one product.
        offset_px = (-eastward + 1j * northward) / forward * ARCSEC_PER_RAD / self.scale_arcsec_px
        offset_px *= 1 + self.corner_distortion_px * np.abs(offset_px) ** 2 / self._corner_radius_px**3
        offset_px *= np.exp(1j * np.radians(self.rotation_deg))

        centre_px = np.array([self.sensor.width_px - 1, self.sensor.height_px - 1]) / 2
        return np.asarray(np.stack([offset_px.real, offset_px.imag], axis=-1) + centre_px)

    def render(
        self,
        paths_px: Array,
        electrons: Array,
        seeing_arcsec: float,
        window_px: tuple[int, int, int, int] | None = None,
    ) -> Array:
        """Spread the flux of moving point sources over the pixels.

        Args:
            paths_px: The position (x, y) of each source at each instant, shape (sources, instants, 2).
            electrons: What each source yields at each instant, broadcastable to (sources, instants).
            seeing_arcsec: The FWHM of all blur but that of the optics, to which it is added in quadrature.
            window_px: The x, y, width and height of the part of the sensor to render, by default all of it.

        Returns:
            The expected electrons in each pixel, indexed [row, column], with no sky background and no noise.
        """
        sigma_px = math.hypot(self.blur_px, seeing_arcsec / self.scale_arcsec_px) / FWHM_PER_SIGMA
        x, y, width, height = window_px or (0, 0, self.sensor.width_px, self.sensor.height_px)
        image = np.zeros((height, width))
        points_px = paths_px.reshape(-1, 2) - (x, y)
        point_electrons = np.broadcast_to(electrons, paths_px.shape[:2]).ravel()
        _add_gaussians(image, points_px, point_electrons * (1 - _HALO_FLUX_FRACTION), sigma_px)
        _add_gaussians(image, points_px, point_electrons * _HALO_FLUX_FRACTION, sigma_px * _HALO_WIDTH_RATIO)
        return image

    def vignetted(self, image: Array) -> Array:
        """Return an `image` of the whole sensor, dimmed toward its corners."""
        if not self.corner_vignetting:
            return image
        y_px, x_px = (np.arange(size) - (size - 1) / 2 for size in image.shape)
        radius_squared_px2 = y_px[:, None] ** 2 + x_px**2
        return np.asarray(image * (1 - self.corner_vignetting * radius_squared_px2 / radius_squared_px2.max()))

    def read_out(self, expected_electrons: Array, rng: np.random.Generator) -> Array:
        """Digitise an image, with shot noise, read noise, gain, bias and saturation.

        Args:
            expected_electrons: The mean signal in each pixel, including the sky background.
            rng: Draws the noise.

        Returns:
            The counts in ADU, as 16-bit integers of the same shape.
        """
        # With the read noise added, the sky's counts are as good as Gaussian, which is far quicker to draw.
        sky_e = float(expected_electrons.min())
        background_sigma_e = math.sqrt(sky_e + self.read_noise_e**2)
        electrons = sky_e + background_sigma_e * rng.standard_normal(expected_electrons.shape, np.float32)

        # What lies above the sky is Poisson. Its mean is capped well past saturation, where more changes nothing.
        max_signal_e = 2 * self.sensor.saturation_adu * self.sensor.gain_e_adu
        is_lit = expected_electrons > sky_e
        electrons[is_lit] += rng.poisson(np.minimum(expected_electrons[is_lit] - sky_e, max_signal_e))

        counts = np.rint(electrons / self.sensor.gain_e_adu + self.bias_adu)
        return np.asarray(np.clip(counts, 0, self.sensor.saturation_adu).astype(np.uint16))


@kernel
def _add_gaussians(image: Array, points_px: Array, electrons: Array, sigma_px: float) -> None:
    """Add a circular Gaussian, integrated over each pixel, at every point.

    It is a compiled kernel because a trailed frame has a point for every star at every instant.

    Args:
        image: The image to add to, indexed [row, column].
        points_px: The centres (x, y), shape (n, 2).
        electrons: The total of each Gaussian, shape (n,).
        sigma_px: Their common standard deviation.
    """
    radius_px = int(_PSF_RADIUS_SIGMAS * sigma_px) + 1
    size_px = 2 * radius_px + 1
    fractions = np.empty((2, size_px))
    for index in range(len(electrons)):
        x = points_px[index, _X]
        y = points_px[index, _Y]
        if not (-radius_px < x < image.shape[1] + radius_px and -radius_px < y < image.shape[0] + radius_px):
            continue
        left = round(x) - radius_px
        top = round(y) - radius_px

        # The Gaussian is separable. Along each axis, a pixel's fraction is a difference of error functions.
        for axis in range(2):
            first_edge_px = (left - x if axis == _X else top - y) - 0.5
            erf_below = math.erf(first_edge_px / (sigma_px * math.sqrt(2)))
            for step in range(size_px):
                erf_above = math.erf((first_edge_px + step + 1) / (sigma_px * math.sqrt(2)))
                fractions[axis, step] = (erf_above - erf_below) / 2
                erf_below = erf_above

        for row in range(max(top, 0), min(top + size_px, image.shape[0])):
            for column in range(max(left, 0), min(left + size_px, image.shape[1])):
                image[row, column] += electrons[index] * fractions[_Y, row - top] * fractions[_X, column - left]
