"""An INDI camera."""

from contextlib import suppress
from dataclasses import replace

from drivers.errors import DeviceError
from drivers.indi.client import IMAGE_VECTOR
from drivers.indi.images import decode_blob, timed_by_gps
from drivers.indi.link import IndiDevice, IndiLink
from drivers.indi.video import EXPOSURE, IndiVideo
from drivers.protocols import UNKNOWN_SENSOR, Exposure, Readout, Sensor, VideoRequest
from drivers.readout import binned_window_px
from skymodel.errors import InputError
from skymodel.time.utc import parse_utc

_TEMPERATURE = "CCD_TEMPERATURE"
# The bulkiest image has three planes of 16 bits, or one of 32 with overscan, and base64 adds a third and line breaks.
_MESSAGE_BYTES_PER_PIXEL = 9


class IndiCamera(IndiDevice):
    """A `Camera` and a `VideoCamera` over INDI, whose frames arrive as FITS files in a BLOB.

    Args:
        link: The link to a CCD driver.
        stamps_frames: Whether a frame's time is its DATE-OBS, and not that of the command. A valid time
            from the camera's own GPS receiver is used in any case.
        video: How video is taken, as `IndiVideo` takes it.

    Attributes:
        video: What runs it continuously.
    """

    def __init__(self, link: IndiLink, stamps_frames: bool = False, video: str = "auto") -> None:
        super().__init__(link)
        link.wants_images = True
        self._stamps_frames = stamps_frames
        self.sensor = UNKNOWN_SENSOR
        self._full_sensor = UNKNOWN_SENSOR  # before binning and cropping
        self._is_exposing = False
        self._window_px = (0, 0, 0, 0)  # of a whole frame, in binned pixels
        self._binning = 1
        self.video = IndiVideo(link, stamps_frames, video)

    async def connect(self) -> None:
        link = self._link
        await link.connect()
        link.require(EXPOSURE)
        self._full_sensor = Sensor(
            name=link.members("DRIVER_INFO").get("DRIVER_NAME", "") if link.has("DRIVER_INFO") else "",
            width_px=round(link.number("CCD_INFO", "CCD_MAX_X")),
            height_px=round(link.number("CCD_INFO", "CCD_MAX_Y")),
            pixel_um=round(link.number("CCD_INFO", "CCD_PIXEL_SIZE"), 4),
            gain_e_adu=0.0,
            saturation_adu=2 ** round(link.number("CCD_INFO", "CCD_BITSPERPIXEL")) - 1,
            can_cool=link.is_writable(_TEMPERATURE),
        )
        if not (self._full_sensor.width_px and self._full_sensor.pixel_um):
            raise DeviceError(f"{link.name} does not know its sensor; fill in CCD_INFO in an INDI client and save it")
        link.allow_images_of(_MESSAGE_BYTES_PER_PIXEL * self._full_sensor.width_px * self._full_sensor.height_px)
        if self.sensor is UNKNOWN_SENSOR:
            self.sensor = self._full_sensor
            self._window_px = (0, 0, self.sensor.width_px, self.sensor.height_px)

    async def release(self) -> None:
        with suppress(DeviceError):
            await self.video.restore()
        await super().release()

    async def configure(self, readout: Readout) -> None:
        link = self._link
        full_sensor = self._full_sensor
        binning = readout.binning
        max_binning = round(link.bounds("CCD_BINNING", "HOR_BIN")[1]) if link.has("CCD_BINNING") else 1
        window_px = binned_window_px(readout, full_sensor.width_px, full_sensor.height_px, max_binning)
        await self.video.stop()
        await self._abort_abandoned_exposure()
        self._window_px = window_px
        self._binning = binning

        # Frames must come to this client, as FITS, and one for each command.
        await link.ensure_on("UPLOAD_MODE", "UPLOAD_CLIENT")
        await link.ensure_on("CCD_TRANSFER_FORMAT", "FORMAT_FITS")
        await link.ensure_on("CCD_FAST_TOGGLE", "INDI_DISABLED")
        if link.is_on("CCD_VIDEO_STREAM", "STREAM_ON"):
            await link.switch("CCD_VIDEO_STREAM", "STREAM_OFF")

        if link.has("CCD_BINNING"):
            await link.send("CCD_BINNING", {"HOR_BIN": binning, "VER_BIN": binning})
        if link.is_writable("CCD_FRAME") or readout.subframe_px:
            # INDI takes the subframe in unbinned pixels.
            sides = zip(("X", "Y", "WIDTH", "HEIGHT"), window_px, strict=True)
            await link.send("CCD_FRAME", {name: binned_px * binning for name, binned_px in sides})
        await self._set_level("Gain", readout.gain)
        await self._set_level("Offset", readout.offset)

        _, _, width_px, height_px = window_px
        pattern = link.members("CCD_CFA").get("CFA_TYPE") if binning == 1 and link.has("CCD_CFA") else None
        self.sensor = replace(
            full_sensor,
            width_px=width_px,
            height_px=height_px,
            pixel_um=full_sensor.pixel_um * binning,
            bayer_pattern=pattern or None,
        )

    async def cool(self, to_c: float | None) -> None:
        if to_c is None:
            await self._link.ensure_on("CCD_COOLER", "COOLER_OFF")
        else:
            await self._link.ensure_on("CCD_COOLER", "COOLER_ON")
            await self._link.start(_TEMPERATURE, {"CCD_TEMPERATURE_VALUE": to_c})

    async def temperature_c(self) -> float | None:
        # The answer to a ping would queue behind an image on its way.
        if not self._is_exposing:
            await self._link.ping()
        self._link.raise_if_failing(_TEMPERATURE)
        return self._link.number(_TEMPERATURE, "CCD_TEMPERATURE_VALUE") if self._link.has(_TEMPERATURE) else None

    async def expose(self, duration_s: float, is_dark: bool = False) -> Exposure:
        link = self._link
        min_exposure_s, _ = link.bounds(EXPOSURE, "CCD_EXPOSURE_VALUE")
        duration_s = max(duration_s, min_exposure_s)
        await self.video.stop()
        await self._abort_abandoned_exposure()
        await link.ensure_on("CCD_FRAME_TYPE", "FRAME_DARK" if is_dark else "FRAME_LIGHT")
        link.take_blob(IMAGE_VECTOR)  # discards the image of any earlier exposure

        start_tai_s = self._clock.now_tai_s()
        self._is_exposing = True
        try:
            await link.post(EXPOSURE, {"CCD_EXPOSURE_VALUE": duration_s})
            while (blob := link.take_blob(IMAGE_VECTOR)) is None:
                link.raise_if_alert(EXPOSURE)
                await link.wait_for_update()
        finally:
            self._is_exposing = False

        pixels, text = await self._clock.offload(lambda: decode_blob(*blob))
        if self._stamps_frames:
            try:
                start_tai_s = parse_utc(text("DATE-OBS"))
            except InputError:
                raise DeviceError(f"{link.name} does not stamp its frames; unset camera.stamps_frames") from None
        return timed_by_gps(Exposure(pixels, start_tai_s, duration_s), text)

    async def start_video(self, request: VideoRequest) -> None:
        await self.video.stop()
        await self._abort_abandoned_exposure()
        await self.video.start(request, self._window_px, self._binning, self.sensor.saturation_adu)

    async def next_frames(self) -> list[Exposure]:
        return await self.video.next_frames()

    async def stop_video(self) -> None:
        await self.video.stop()

    async def _abort_abandoned_exposure(self) -> None:
        """End any exposure that this run or the last has left going."""
        link = self._link
        if link.state(EXPOSURE) == "Busy":
            await link.ping()  # the message that the last one has ended comes after its image
        if link.state(EXPOSURE) == "Busy" and link.has("CCD_ABORT_EXPOSURE"):
            await link.switch("CCD_ABORT_EXPOSURE", "ABORT")

    async def _set_level(self, name: str, value: float | None) -> None:
        """Set the "Gain" or the "Offset". Some drivers give each a vector, and others list them as controls."""
        if value is None:
            return None
        for vector, member in ((f"CCD_{name.upper()}", name.upper()), ("CCD_CONTROLS", name)):
            if self._link.has(vector, member):
                low, high = self._link.bounds(vector, member)
                if not low <= value <= high:
                    raise DeviceError(f"camera.{name.lower()} must be from {low:g} to {high:g} on {self._link.name}")
                return await self._link.send(vector, {member: value})
        raise DeviceError(f"{self._link.name} has no {name.lower()} to set; leave camera.{name.lower()} out")
