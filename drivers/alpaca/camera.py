"""An Alpaca camera."""

from contextlib import suppress
from dataclasses import replace

from drivers.alpaca.image import IMAGE_BYTES, decode_image
from drivers.alpaca.link import AlpacaDevice, AlpacaLink, AlpacaRefusal
from drivers.errors import DeviceError
from drivers.protocols import UNKNOWN_SENSOR, Exposure, Readout, Sensor
from drivers.readout import binned_window_px
from skymodel.errors import InputError
from skymodel.time.utc import parse_utc

_IDLE = 0
_FAILED = 5
_RGGB = 2
_LEAST_IMAGE_LIMIT_BYTES = 64 * 2**20
_BYTES_PER_PIXEL = 100  # three colours, as indented JSON
_BAYER_PATTERNS = (("RGGB", "GRBG"), ("GBRG", "BGGR"))


class AlpacaCamera(AlpacaDevice):
    def __init__(self, link: AlpacaLink, stamps_frames: bool = False) -> None:
        """With `stamps_frames`, a frame's time is the camera's own, and otherwise that of the command."""
        super().__init__(link)
        self._stamps_frames = stamps_frames
        self.sensor = self._whole = UNKNOWN_SENSOR
        self._shortest_s = 0.0
        self._may_be_busy = True

    async def connect(self) -> None:
        await super().connect()
        link = self._link
        self._shortest_s = await link.optional("exposuremin", float) or 0.0
        self._whole = Sensor(
            name=await link.get("name", str),
            width_px=await link.get("cameraxsize", int),
            height_px=await link.get("cameraysize", int),
            pixel_um=await link.get("pixelsizex", float),
            gain_e_adu=0.0,
            saturation_adu=await link.get("maxadu", int),
            can_cool=bool(await link.optional("cansetccdtemperature", bool)),
        )
        if self.sensor is UNKNOWN_SENSOR:
            self.sensor = self._whole

    async def configure(self, readout: Readout) -> None:
        link = self._link
        whole = self._whole
        binning = readout.binning
        x, y, width, height = binned_window_px(readout, whole.width_px, whole.height_px, await link.get("maxbinx", int))
        await self._clear()
        window = {"BinX": binning, "BinY": binning, "StartX": x, "StartY": y, "NumX": width, "NumY": height}
        levels = {"Gain": readout.gain, "Offset": readout.offset}
        for name, value in (window | levels).items():
            if value is not None:
                await link.put(name.lower(), **{name: round(value)})
        pattern = None
        if binning == 1 and await link.optional("sensortype", int) == _RGGB:
            row, column = await link.get("bayeroffsety", int) + y, await link.get("bayeroffsetx", int) + x
            pattern = _BAYER_PATTERNS[row % 2][column % 2]
        self.sensor = replace(
            whole,
            width_px=width,
            height_px=height,
            pixel_um=whole.pixel_um * binning,
            gain_e_adu=await link.optional("electronsperadu", float) or 0.0,
            saturation_adu=await link.get("maxadu", int),
            bayer_pattern=pattern,
        )

    async def cool(self, to_c: float | None) -> None:
        if to_c is not None:
            await self._link.put("setccdtemperature", SetCCDTemperature=to_c)
        await self._link.offer("cooleron", CoolerOn=to_c is not None)

    async def temperature_c(self) -> float | None:
        return await self._link.optional("ccdtemperature", float)

    async def expose(self, duration_s: float, is_dark: bool = False) -> Exposure:
        link = self._link
        duration_s = max(duration_s, self._shortest_s)
        await self._clear()
        self._may_be_busy, sent_tai_s = True, self._clock.now_tai_s()
        await link.put("startexposure", Duration=duration_s, Light=not is_dark)
        # Some drivers answer only when the exposure is over, so no more than a short round trip is split.
        start_tai_s = sent_tai_s + min(self._clock.now_tai_s() - sent_tai_s, 0.1) / 2
        await self._clock.sleep(start_tai_s + duration_s - self._clock.now_tai_s())
        await link.until(self._is_ready)
        if self._stamps_frames:
            start_tai_s = await self._own_start_tai_s()
        response = await link.request(
            "GET", "imagearray", {}, f"{IMAGE_BYTES}, application/json", self._most_image_bytes
        )
        self._may_be_busy, content_type = False, response.headers.get("content-type", "")
        pixels = await self._clock.offload(lambda: decode_image(link, content_type, response.content))
        return Exposure(pixels, start_tai_s, duration_s)

    @property
    def _most_image_bytes(self) -> int:
        return max(_LEAST_IMAGE_LIMIT_BYTES, _BYTES_PER_PIXEL * self._whole.width_px * self._whole.height_px)

    async def _clear(self) -> None:
        """An exposure that was abandoned, by this run or the last, may still be going."""
        if self._may_be_busy and await self._link.get("camerastate", int) != _IDLE:
            with suppress(AlpacaRefusal):
                await self._link.put("abortexposure")
            await self._link.until(self._is_at_rest)

    async def _is_at_rest(self) -> bool:
        return await self._link.get("camerastate", int) in (_IDLE, _FAILED)

    async def _is_ready(self) -> bool:
        if await self._link.get("imageready", bool):
            return True
        if await self._link.get("camerastate", int) == _FAILED:
            raise DeviceError(f"{self._link.name} reports that the exposure failed; see its server's log")
        return False

    async def _own_start_tai_s(self) -> float:
        try:
            return parse_utc(await self._link.optional("lastexposurestarttime", str) or "")
        except InputError:
            raise DeviceError(f"{self._link.name} does not stamp its frames; unset camera.stamps_frames") from None
