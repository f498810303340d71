"""An Alpaca camera."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from drivers.alpaca.image import IMAGE_BYTES, decode_image
from drivers.alpaca.link import AlpacaDevice, AlpacaErrorResponse, AlpacaLink
from drivers.errors import DeviceError
from drivers.protocols import UNKNOWN_SENSOR, Exposure, Readout, Sensor, VideoRequest
from drivers.readout import binned_window_px
from drivers.video import BackToBack
from skymodel.errors import InputError
from skymodel.time.utc import parse_utc

# Two of ASCOM's CameraStates.
_IDLE = 0
_FAILED = 5
_RGGB = 2  # ASCOM's SensorType for any Bayer mosaic
# The pattern that is seen from an even or odd row, and then an even or odd column, of an RGGB mosaic.
_BAYER_PATTERNS = (("RGGB", "GRBG"), ("GBRG", "BGGR"))

# The limit on an image's answer allows for the bulkiest encoding, and leaves a small sensor ample room.
_MIN_IMAGE_LIMIT_BYTES = 64 * 2**20
_BYTES_PER_PIXEL = 100  # three colours, as indented JSON
# The shutter is taken to open halfway through the command's round trip. Some drivers answer only when the exposure
# is over, so no more than this much of the round trip counts.
_MAX_ROUND_TRIP_S = 0.1
_MIN_SIGMA_S = 5e-4
# How often the camera is asked whether an image is ready. In a video, any wait is time lost between frames.
_POLL_S = 0.1
_VIDEO_POLL_S = 0.002


class _Download(NamedTuple):
    """An image as the server sent it, with the fields of its `Exposure`."""

    content_type: str
    content: bytes
    start_tai_s: float
    duration_s: float
    sigma_s: float


class AlpacaCamera(AlpacaDevice):
    """A `Camera` and a `VideoCamera` over Alpaca.

    Args:
        link: The link to a device of type "camera".
        stamps_frames: Whether a frame's time is the one that the camera reports, and not that of the command.
    """

    def __init__(self, link: AlpacaLink, stamps_frames: bool = False) -> None:
        super().__init__(link)
        self._stamps_frames = stamps_frames
        self.sensor = UNKNOWN_SENSOR
        self._full_sensor = UNKNOWN_SENSOR  # before binning and cropping
        self._min_exposure_s = 0.0
        self._may_be_busy = True
        self._window_px = (0, 0, 0, 0)  # of a whole frame, in binned pixels
        self._is_cropped = False
        self._video: BackToBack[_Download] | None = None

    async def connect(self) -> None:
        await super().connect()
        link = self._link
        self._min_exposure_s = await link.get_optional("exposuremin", float) or 0.0
        self._full_sensor = Sensor(
            name=await link.get("name", str),
            width_px=await link.get("cameraxsize", int),
            height_px=await link.get("cameraysize", int),
            pixel_um=await link.get("pixelsizex", float),
            gain_e_adu=0.0,
            saturation_adu=await link.get("maxadu", int),
            can_cool=bool(await link.get_optional("cansetccdtemperature", bool)),
        )
        if self.sensor is UNKNOWN_SENSOR:
            self.sensor = self._full_sensor
            self._window_px = (0, 0, self.sensor.width_px, self.sensor.height_px)

    async def release(self) -> None:
        if self._video:
            await self._video.stop()
        await super().release()

    async def configure(self, readout: Readout) -> None:
        link = self._link
        full_sensor = self._full_sensor
        binning = readout.binning
        max_binning = await link.get("maxbinx", int)
        x, y, width, height = binned_window_px(readout, full_sensor.width_px, full_sensor.height_px, max_binning)

        await self.stop_video()
        await self._abort_abandoned_exposure()
        self._window_px = (x, y, width, height)
        window = {"BinX": binning, "BinY": binning, "StartX": x, "StartY": y, "NumX": width, "NumY": height}
        levels = {"Gain": readout.gain, "Offset": readout.offset}
        for name, value in (window | levels).items():
            if value is not None:
                await link.put(name.lower(), **{name: round(value)})

        pattern = None
        if binning == 1 and await link.get_optional("sensortype", int) == _RGGB:
            row = await link.get("bayeroffsety", int) + y
            column = await link.get("bayeroffsetx", int) + x
            pattern = _BAYER_PATTERNS[row % 2][column % 2]
        self.sensor = replace(
            full_sensor,
            width_px=width,
            height_px=height,
            pixel_um=full_sensor.pixel_um * binning,
            gain_e_adu=await link.get_optional("electronsperadu", float) or 0.0,
            saturation_adu=await link.get("maxadu", int),
            bayer_pattern=pattern,
        )

    async def cool(self, to_c: float | None) -> None:
        if to_c is not None:
            await self._link.put("setccdtemperature", SetCCDTemperature=to_c)
        await self._link.put_optional("cooleron", CoolerOn=to_c is not None)

    async def temperature_c(self) -> float | None:
        return await self._link.get_optional("ccdtemperature", float)

    async def expose(self, duration_s: float, is_dark: bool = False) -> Exposure:
        await self.stop_video()
        await self._abort_abandoned_exposure()
        download = await self._capture(duration_s, is_dark, _POLL_S)
        return await self._clock.offload(lambda: self._decoded(download))

    async def start_video(self, request: VideoRequest) -> None:
        """Take subframes back to back. Alpaca has no way to stream, and a camera holds one image at a time."""
        await self.stop_video()
        await self._abort_abandoned_exposure()
        left, top, width, height = request.window_px
        self._is_cropped = True
        await self._set_window(self._window_px[0] + left, self._window_px[1] + top, width, height)
        self._video = BackToBack(self._clock, request, lambda: self._capture(request.exposure_s, False, _VIDEO_POLL_S))

    async def next_frames(self) -> list[Exposure]:
        if self._video is None:
            raise DeviceError(f"{self._link.name} has been reset, and its video has ended")
        downloads = await self._video.take()
        return await self._clock.offload(lambda: [self._decoded(download) for download in downloads])

    async def stop_video(self) -> None:
        if video := self._video:
            self._video = None
            await video.stop()
        if self._is_cropped:
            await self._abort_abandoned_exposure()
            await self._set_window(*self._window_px)
            self._is_cropped = False

    async def _set_window(self, x: int, y: int, width: int, height: int) -> None:
        for name, value in {"StartX": x, "StartY": y, "NumX": width, "NumY": height}.items():
            await self._link.put(name.lower(), **{name: value})

    async def _capture(self, duration_s: float, is_dark: bool, poll_s: float) -> _Download:
        """Expose and fetch an image, asking every `poll_s` whether it is ready."""
        link = self._link
        duration_s = max(duration_s, self._min_exposure_s)
        self._may_be_busy = True
        sent_tai_s = self._clock.now_tai_s()
        await link.move("startexposure", Duration=duration_s, Light=not is_dark)
        round_trip_s = min(self._clock.now_tai_s() - sent_tai_s, _MAX_ROUND_TRIP_S)
        start_tai_s = sent_tai_s + round_trip_s / 2
        sigma_s = max(round_trip_s / math.sqrt(12), _MIN_SIGMA_S)
        await self._clock.sleep(start_tai_s + duration_s - self._clock.now_tai_s())
        while not await self._is_image_ready():
            await self._clock.sleep(poll_s)
        if self._stamps_frames:
            start_tai_s = await self._stamped_start_tai_s()
            sigma_s = _MIN_SIGMA_S

        # A server may take long to pack an image; the exposure's own limit covers that.
        accept = f"{IMAGE_BYTES}, application/json"
        response = await link.request("GET", "imagearray", {}, accept, self._max_image_bytes, is_timed=False)
        self._may_be_busy = False
        return _Download(response.headers.get("content-type", ""), response.content, start_tai_s, duration_s, sigma_s)

    def _decoded(self, download: _Download) -> Exposure:
        pixels = decode_image(self._link, download.content_type, download.content)
        return Exposure(pixels, download.start_tai_s, download.duration_s, download.sigma_s)

    @property
    def _max_image_bytes(self) -> int:
        return max(_MIN_IMAGE_LIMIT_BYTES, _BYTES_PER_PIXEL * self._full_sensor.width_px * self._full_sensor.height_px)

    async def _abort_abandoned_exposure(self) -> None:
        """End any exposure that this run or the last has left going."""
        if self._may_be_busy and await self._link.get("camerastate", int) != _IDLE:
            with suppress(AlpacaErrorResponse):
                await self._link.put("abortexposure")
            await self._link.wait_until(self._is_at_rest)

    async def _is_at_rest(self) -> bool:
        return await self._link.get("camerastate", int) in (_IDLE, _FAILED)

    async def _is_image_ready(self) -> bool:
        if await self._link.get("imageready", bool):
            return True
        if await self._link.get("camerastate", int) == _FAILED:
            raise DeviceError(f"{self._link.name} reports that the exposure failed; see its server's log")
        return False

    async def _stamped_start_tai_s(self) -> float:
        try:
            return parse_utc(await self._link.get_optional("lastexposurestarttime", str) or "")
        except InputError:
            raise DeviceError(f"{self._link.name} does not stamp its frames; unset camera.stamps_frames") from None
