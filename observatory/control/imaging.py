"""The camera on the telescope: its plate scale and field of view, and exposures with corrected times."""

from dataclasses import replace

import numpy as np

from drivers.errors import DeviceError
from drivers.protocols import Exposure, Sensor
from observatory.config.file import Config
from observatory.control.equipment import Equipment
from skymodel.arrays import Array
from skymodel.radiometry import plate_scale_arcsec_px

# Dark current changes quickly with temperature, so darks are taken only this near the set point.
_SET_POINT_TOLERANCE_C = 1.5
# The background is estimated from a sparse grid of pixels, to be quick enough for the event loop. The stride is odd, so
# that it meets every colour of a Bayer mosaic.
_BACKGROUND_STRIDE_PX = 23
# A frame shows noise if more than this fraction of those pixels differ from their median.
_MIN_NOISY_FRACTION = 0.2


class Imaging:
    """The camera, together with the optics in front of it.

    Args:
        config: Gives the focal length and the `[camera]` table.
        equipment: Gives the camera and the filter wheel.

    Attributes:
        latency_s: The delay from the command to the opening of the shutter.
    """

    def __init__(self, config: Config, equipment: Equipment) -> None:
        self._config = config
        self._equipment = equipment
        self.latency_s = config.camera.latency_s
        self._last_sample_adu: Array = np.empty(0)

    @property
    def sensor(self) -> Sensor:
        """The sensor, after binning and cropping. It has no size until the camera has connected."""
        return self._equipment.camera.device.sensor

    @property
    def scale_arcsec_px(self) -> float:
        """The nominal plate scale, from the configured focal length."""
        return plate_scale_arcsec_px(self.sensor.pixel_um, self._config.telescope.focal_length_mm)

    @property
    def field_arcsec(self) -> float:
        """The shorter side of the field of view."""
        return min(self.sensor.width_px, self.sensor.height_px) * self.scale_arcsec_px

    @property
    def filter_name(self) -> str | None:
        """The filter that the wheel last reported, if there is a wheel."""
        wheel = self._equipment.filter_wheel
        return wheel.reading if wheel else None

    @property
    def temperature_c(self) -> float | None:
        """The sensor's last reported temperature."""
        return self._equipment.camera.reading

    @property
    def is_at_set_point(self) -> bool:
        """Whether the sensor has reached its configured temperature. It is true if none is configured."""
        set_point_c = self._config.camera.temperature_c
        if set_point_c is None:
            return True
        temperature_c = self.temperature_c
        return temperature_c is not None and abs(temperature_c - set_point_c) < _SET_POINT_TOLERANCE_C

    def background_fraction(self, exposure: Exposure) -> float:
        """The frame's median level, bias included, as a fraction of saturation."""
        sampled_adu = exposure.pixels[::_BACKGROUND_STRIDE_PX, ::_BACKGROUND_STRIDE_PX]
        return float(np.median(sampled_adu)) / self.sensor.saturation_adu

    async def expose(self, duration_s: float, is_dark: bool = False) -> Exposure:
        """Take a frame, with the shutter closed if `is_dark`, and add `latency_s` to its start time.

        Raises:
            DeviceError: The camera failed, or sent its last frame again.
        """
        if self._equipment.camera.fault:
            # Reading reconnects, which gives the camera its settings again.
            await self._equipment.camera.read()
        exposure = await self._equipment.camera.device.expose(duration_s, is_dark)
        self._require_new(exposure)
        return replace(exposure, start_tai_s=exposure.start_tai_s + self.latency_s)

    def _require_new(self, exposure: Exposure) -> None:
        """Noise never repeats, so a frame that equals the last one is an old one, unless it is saturated or blank."""
        sample_adu = exposure.pixels[::_BACKGROUND_STRIDE_PX, ::_BACKGROUND_STRIDE_PX].copy()
        is_repeated = np.array_equal(sample_adu, self._last_sample_adu)
        self._last_sample_adu = sample_adu
        if is_repeated and (sample_adu != np.median(sample_adu)).mean() > _MIN_NOISY_FRACTION:
            raise DeviceError("the camera has sent the same frame twice; restart it and its driver")
