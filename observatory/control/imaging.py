"""The camera on the telescope: its plate scale and field of view, and exposures with corrected times."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from typing import cast

import numpy as np

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.protocols import Exposure, Sensor, VideoCamera, VideoRequest
from drivers.video import BackToBack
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
# A video's window leaves room for the errors of following, and for some stars. Many cameras need sides in eights.
_MIN_WINDOW_PX = 128
_MAX_WINDOW_PX = 512
_WINDOW_ARCSEC = 240.0
_WINDOW_STEP_PX = 8


class Imaging:
    """The camera, together with the optics in front of it.

    Args:
        config: Gives the focal length and the `[camera]` table.
        equipment: Gives the camera and the filter wheel.

    Attributes:
        latency_s: The delay from the command to the opening of the shutter, in row 0.
        sigma_latency_s: Its error, if it has been measured, and otherwise 0.
        row_delay_s: How much later each row is exposed than the one before.
    """

    def __init__(self, config: Config, equipment: Equipment) -> None:
        self._config = config
        self._equipment = equipment
        self.latency_s = config.camera.latency_s
        self.sigma_latency_s = 0.0
        self.row_delay_s = config.camera.row_delay_s
        self._stopping: asyncio.Task[None] | None = None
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
        await self._make_ready()
        exposure = await self._equipment.camera.device.expose(duration_s, is_dark)
        self._require_new(exposure)
        return self._corrected(exposure, 0)

    @property
    def video_window_px(self) -> tuple[int, int, int, int]:
        """The x, y, width and height of the middle of the frame, which is what a video shows."""
        usual_px = np.clip(_WINDOW_ARCSEC / self.scale_arcsec_px, _MIN_WINDOW_PX, _MAX_WINDOW_PX)
        sensor = self.sensor
        side_px = int(min(self._config.camera.video_window_px or usual_px, sensor.width_px, sensor.height_px))
        side_px -= side_px % _WINDOW_STEP_PX
        # An even corner keeps a mosaic's pattern.
        return (sensor.width_px - side_px) // 4 * 2, (sensor.height_px - side_px) // 4 * 2, side_px, side_px

    @asynccontextmanager
    async def video(
        self, clock: Clock, request: VideoRequest
    ) -> AsyncIterator[Callable[[], Awaitable[list[Exposure]]]]:
        """Run the camera continuously during a block, which is given a function that returns the next frames.

        Args:
            clock: Paces a camera that has no video of its own.
            request: The exposure, the interval and the window.

        Raises:
            DeviceError: The camera failed, or sent a frame again.
        """
        await self._make_ready()
        device = self._equipment.camera.device
        x, y, width, height = request.window_px
        take: Callable[[], Awaitable[list[Exposure]]]
        stop: Callable[[], Awaitable[None]]

        async def expose_and_crop() -> Exposure:
            whole = await device.expose(request.exposure_s)
            start_tai_s = whole.start_tai_s + y * whole.row_delay_s
            return replace(whole, pixels=whole.pixels[y : y + height, x : x + width].copy(), start_tai_s=start_tai_s)

        async def next_frames() -> list[Exposure]:
            frames = await take()
            self._require_new(frames[-1])
            return [self._corrected(frame, y) for frame in frames if frame.pixels.shape == (height, width)]

        async def stop_quietly() -> None:
            with suppress(DeviceError):
                await stop()

        has_video = hasattr(device, "start_video")
        if has_video:
            camera = cast(VideoCamera, device)
            take, stop = camera.next_frames, camera.stop_video
        else:
            exposures = BackToBack(clock, request, expose_and_crop)
            take, stop = exposures.take, exposures.stop
        try:
            if has_video:
                await camera.start_video(request)
            yield next_frames
        finally:
            # Closing the roof must not wait for a camera, so only the next exposure waits for this.
            self._stopping = asyncio.create_task(stop_quietly())

    async def _make_ready(self) -> None:
        if self._stopping:
            await asyncio.wait([self._stopping])
            self._stopping = None
        if self._equipment.camera.fault:
            # Reading reconnects, which gives the camera its settings again.
            await self._equipment.camera.read()

    def _corrected(self, exposure: Exposure, first_row: int) -> Exposure:
        """Apply the latency and the rolling shutter to an exposure whose row 0 is `first_row` of a whole frame."""
        row_delay_s = exposure.row_delay_s or self.row_delay_s
        if exposure.is_gps_timed:
            return replace(exposure, row_delay_s=row_delay_s)
        return replace(
            exposure,
            start_tai_s=exposure.start_tai_s + self.latency_s + first_row * self.row_delay_s,
            sigma_time_s=math.hypot(exposure.sigma_time_s, self.sigma_latency_s),
            row_delay_s=row_delay_s,
        )

    def _require_new(self, exposure: Exposure) -> None:
        """Noise never repeats, so a frame that equals the last one is an old one, unless it is saturated or blank."""
        sample_adu = exposure.pixels[::_BACKGROUND_STRIDE_PX, ::_BACKGROUND_STRIDE_PX].copy()
        is_repeated = np.array_equal(sample_adu, self._last_sample_adu)
        self._last_sample_adu = sample_adu
        if is_repeated and (sample_adu != np.median(sample_adu)).mean() > _MIN_NOISY_FRACTION:
            raise DeviceError("the camera has sent the same frame twice; restart it and its driver")
