"""Video from an INDI camera, in whichever way the camera proves able to give it.

- `fast` is INDI's fast exposure: the driver starts each exposure as the last one ends. The frames are FITS files of the
  full depth, each with its own time. The driver gives up whenever one frame takes longer to send than to expose.
- `stream` is the video stream, which is the quickest on most CMOS cameras. Its frames have 8 bits and no times.
- `stream-cropped` is the same for a driver that streams only its whole sensor, which INDI then crops.
- `single` sends a command for each frame, and works on any camera.
"""

import logging
import math
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from drivers.errors import DeviceError, DeviceTimeout, DeviceUnreachable
from drivers.indi.images import decode_blob, decode_stream, timed_by_gps
from drivers.indi.link import IndiLink
from drivers.protocols import Exposure, VideoRequest
from drivers.video import frame_queue
from skymodel.errors import InputError
from skymodel.time.utc import parse_utc

VideoWay = Literal["fast", "stream", "stream-cropped", "single"]
EXPOSURE = "CCD_EXPOSURE"
_FAST = "CCD_FAST_TOGGLE"
_STREAM = "CCD_VIDEO_STREAM"

# Many drivers notice the end of an exposure only when they are polled, which by default is once a second.
_POLLING_PERIOD_MS = 10
# A way has failed if it gives no frame in this time beyond two exposures.
_FIRST_FRAME_S = 4.0
# A way is judged after this long. If it gives less than this part of the rate that is wanted, the next is tried. A
# stream has less depth and worse times, so it is kept only if it is this much quicker.
_JUDGED_AFTER_S = 5.0
_MIN_RATE_FRACTION = 0.6
_MIN_STREAM_GAIN = 1.5
# Frames are collected for this long before they are decoded, as each hand-over to a thread costs as much as a frame.
_BATCH_S = 0.1
# A frame that comes sooner than this part of the interval after the last is more than was asked for.
_MIN_SPACING_FRACTION = 0.6
# INDI stamps an exposure to the millisecond. A streamed frame is timed by its arrival, after a way of unknown length.
_STAMP_SIGMA_S = 1e-3
_ARRIVAL_SIGMA_S = 0.01
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Arrival:
    """An image as it came, with the time of the last command to expose, and whether it is the first since that."""

    content: bytes
    suffix: str
    tai_s: float
    commanded_tai_s: float
    is_first: bool


class IndiVideo:
    """Runs the camera of a `link` continuously, and remembers what each way has given.

    Args:
        link: The link to a CCD driver.
        stamps_frames: Whether a frame's DATE-OBS is right as it stands, and not only relative to the others.
        preference: `fast`, `stream` or `single` for that way alone, or `auto`.

    Attributes:
        way: The way that is in use, or was last.
    """

    def __init__(self, link: IndiLink, stamps_frames: bool, preference: str) -> None:
        self._link = link
        self._clock = link.clock
        self._stamps_frames = stamps_frames
        self._preference = preference
        self.way: VideoWay = "single"
        self._request: VideoRequest | None = None
        self._arrivals: deque[_Arrival] = deque()
        self._rates_hz: dict[VideoWay, float] = {}  # what each gave at the interval last asked for; 0 if it failed
        self._judged_interval_s = math.nan
        self._usual_polling_ms: float | None = None
        self._frame_px = (0, 0, 0, 0)
        self._binning = 1
        self._min_exposure_s = 0.0
        self._saturation_adu = 0
        self._commanded_tai_s = 0.0
        self._frames_since_command = 0
        self._stamp_offset_s = 0.0
        self._last_kept_tai_s = -math.inf
        self._began_tai_s = 0.0
        self._frames_since_beginning = 0

    async def start(
        self, request: VideoRequest, frame_px: tuple[int, int, int, int], binning: int, saturation_adu: int
    ) -> None:
        """Begin a video.

        Args:
            request: The exposure, the interval and the window.
            frame_px: The x, y, width and height of a whole frame on the sensor, in binned pixels.
            binning: The binning that is in force.
            saturation_adu: The largest count of an exposure.
        """
        link = self._link
        self._request = request
        self._frame_px = frame_px
        self._binning = binning
        self._min_exposure_s, _ = link.bounds(EXPOSURE, "CCD_EXPOSURE_VALUE")
        self._saturation_adu = saturation_adu
        if request.interval_s != self._judged_interval_s:
            self._rates_hz.clear()
            self._judged_interval_s = request.interval_s
        if link.is_writable("POLLING_PERIOD") and link.number("POLLING_PERIOD", "PERIOD_MS") > _POLLING_PERIOD_MS:
            self._usual_polling_ms = link.number("POLLING_PERIOD", "PERIOD_MS")
            least_ms, _ = link.bounds("POLLING_PERIOD", "PERIOD_MS")
            await self._put("POLLING_PERIOD", {"PERIOD_MS": max(least_ms, _POLLING_PERIOD_MS)})
        await self._begin_best_way(request)

    async def next_frames(self) -> list[Exposure]:
        """Return the frames that have come, once there is one. If a way fails or is too slow, the next is tried."""
        while True:
            request = self._request
            if request is None:
                raise DeviceError(f"{self._link.name} has been reset, and its video has ended")
            try:
                frames = await self._collect(request)
            except (DeviceUnreachable, DeviceTimeout):
                raise
            except DeviceError as error:
                self._give_up_way(error)
                await self._halt()
                await self._begin_best_way(request)
                continue
            elapsed_s = self._clock.now_tai_s() - self._began_tai_s
            if elapsed_s > _JUDGED_AFTER_S + 4 * request.interval_s and self.way not in self._rates_hz:
                self._rates_hz[self.way] = self._frames_since_beginning / elapsed_s
                if self._best_way(request) != self.way:
                    await self._halt()
                    await self._begin_best_way(request)
            if frames:
                return frames

    async def stop(self) -> None:
        """End any video, and go back to whole frames."""
        if self._request:
            await self._halt()
            await self._set_frame(self._frame_px)
            self._request = None

    async def restore(self) -> None:
        """Give the driver back its polling period. It stays short between videos, as a change is slow to act."""
        await self.stop()
        if self._usual_polling_ms:
            await self._put("POLLING_PERIOD", {"PERIOD_MS": self._usual_polling_ms})
            self._usual_polling_ms = None

    def _best_way(self, request: VideoRequest) -> VideoWay:
        """The first way that is untried or quick enough, or else the best that was tried."""
        link = self._link
        ways: list[VideoWay] = []
        if link.has(_FAST) and self._preference in ("auto", "fast"):
            ways.append("fast")
        if link.has(_STREAM) and link.has("STREAMING_EXPOSURE") and self._preference in ("auto", "stream"):
            ways.append("stream-cropped" if self._rates_hz.get("stream") == 0 else "stream")
        # A command for each frame is no quicker than fast exposures, if those work at all.
        if not self._rates_hz.get("fast"):
            ways.insert(len(ways) if "fast" in ways or self._preference == "stream" else 0, "single")
        for way in ways:
            if self._rates_hz.get(way, math.inf) * request.interval_s > _MIN_RATE_FRACTION:
                return way
        return max(ways, key=lambda way: self._rates_hz[way] / (_MIN_STREAM_GAIN if "stream" in way else 1))

    def _give_up_way(self, error: DeviceError) -> None:
        if self.way == "single":
            raise error
        _log.info("Video by %s is given up, as %s", self.way, error)
        self._rates_hz[self.way] = 0.0

    async def _begin_best_way(self, request: VideoRequest) -> None:
        while True:
            self.way = self._best_way(request)
            try:
                return await self._begin(request)
            except (DeviceUnreachable, DeviceTimeout):
                raise
            except DeviceError as error:
                self._give_up_way(error)
                await self._halt()

    async def _begin(self, request: VideoRequest) -> None:
        link = self._link
        left, top, width, height = request.window_px
        window_px = (self._frame_px[0] + left, self._frame_px[1] + top, width, height)
        width_px, height_px = (round(link.number("CCD_INFO", f"CCD_MAX_{axis}")) // self._binning for axis in "XY")
        await self._set_frame((0, 0, width_px, height_px) if self.way == "stream-cropped" else window_px)
        self._arrivals = frame_queue(request)
        link.on_image = self._on_image

        if self.way == "fast":
            await self._put(_FAST, {"INDI_ENABLED": "On"})
        if "stream" in self.way:
            await self._begin_stream(request, window_px)
        else:
            await link.ensure_on("CCD_FRAME_TYPE", "FRAME_LIGHT")
            await self._expose(request)
        self._began_tai_s = self._clock.now_tai_s()
        self._frames_since_beginning = 0

    async def _begin_stream(self, request: VideoRequest, window_px: tuple[int, int, int, int]) -> None:
        link = self._link
        await link.ensure_on("CCD_STREAM_ENCODER", "RAW")
        # What a client is sent is called the preview, and is limited to ten frames a second unless that is raised.
        if link.has("LIMITS", "LIMITS_PREVIEW_FPS"):
            _, max_rate_hz = link.bounds("LIMITS", "LIMITS_PREVIEW_FPS")
            await self._put("LIMITS", {**link.members("LIMITS"), "LIMITS_PREVIEW_FPS": max_rate_hz})
        await self._put(
            "STREAMING_EXPOSURE", {"STREAMING_EXPOSURE_VALUE": request.exposure_s, "STREAMING_DIVISOR_VALUE": 1}
        )
        if self.way == "stream-cropped":
            await self._put("CCD_STREAM_FRAME", dict(zip(("X", "Y", "WIDTH", "HEIGHT"), window_px, strict=True)))
        await self._put(_STREAM, {"STREAM_ON": "On"})

    async def _expose(self, request: VideoRequest) -> None:
        link = self._link
        if self.way == "fast":
            await link.post("CCD_FAST_COUNT", {"FRAMES": link.bounds("CCD_FAST_COUNT", "FRAMES")[1]})
        self._commanded_tai_s = self._clock.now_tai_s()
        self._frames_since_command = 0
        await link.post(EXPOSURE, {"CCD_EXPOSURE_VALUE": self._exposure_s(request)})

    async def _halt(self) -> None:
        link = self._link
        link.on_image = None
        if link.is_on(_STREAM, "STREAM_ON"):
            await link.post(_STREAM, {"STREAM_OFF": "On"})
        if link.is_on(_FAST, "INDI_ENABLED"):
            await link.post(_FAST, {"INDI_DISABLED": "On"})
        if "stream" not in self.way and link.has("CCD_ABORT_EXPOSURE"):
            await link.post("CCD_ABORT_EXPOSURE", {"ABORT": "On"})
        await link.ping()

    async def _put(self, vector: str, members: Mapping[str, str | float]) -> None:
        """Set a vector, and heed only an Alert. Drivers warn of much in a video, whose frames show if it works."""
        await self._link.post(vector, members)
        await self._link.ping()
        self._link.raise_if_alert(vector)

    async def _set_frame(self, binned_px: tuple[int, int, int, int]) -> None:
        sides = zip(("X", "Y", "WIDTH", "HEIGHT"), binned_px, strict=True)
        await self._put("CCD_FRAME", {name: side_px * self._binning for name, side_px in sides})

    def _on_image(self, content: bytes, suffix: str) -> None:
        # An image that the last way sent late is not this one's.
        if ("stream" in suffix) == ("stream" in self.way):
            is_first = self._frames_since_command == 0
            self._arrivals.append(_Arrival(content, suffix, self._clock.now_tai_s(), self._commanded_tai_s, is_first))
            self._frames_since_command += 1
            self._frames_since_beginning += 1

    async def _collect(self, request: VideoRequest) -> list[Exposure]:
        """Keep the camera going until some frames have come, and decode them."""
        link = self._link
        batch_end_tai_s = self._clock.now_tai_s() + _BATCH_S
        deadline_tai_s = self._clock.now_tai_s() + _FIRST_FRAME_S + 2 * request.interval_s
        while not (self._arrivals and self._clock.now_tai_s() > batch_end_tai_s):
            if self.way != "single" and self._clock.now_tai_s() > deadline_tai_s:
                await link.ping()
                if not self._arrivals:
                    raise DeviceError(f"{link.name} sends no frames{link.note}")
            await self._keep_going(request)
            with suppress(TimeoutError):
                async with self._clock.timeout(_BATCH_S):
                    await link.wait_for_update()
        await self._keep_going(request)

        arrivals = list(self._arrivals)
        self._arrivals.clear()
        bits = round(link.number("CCD_INFO", "CCD_BITSPERPIXEL"))
        return await self._clock.offload(lambda: self._decoded(arrivals, request, bits))

    async def _keep_going(self, request: VideoRequest) -> None:
        """Send the next command, if the driver is waiting for one."""
        link = self._link
        if self.way == "single":
            link.raise_if_alert(EXPOSURE)
            if self._frames_since_command:
                await self._clock.sleep(self._commanded_tai_s + request.interval_s - self._clock.now_tai_s())
                await self._expose(request)
        elif self.way == "fast" and link.state(EXPOSURE) == "Alert":
            # The image that was too slow still follows the Alert, and must not be taken for the new command's.
            await link.ping()
            if not self._frames_since_command:
                link.raise_if_alert(EXPOSURE)
            await self._expose(request)

    def _decoded(self, arrivals: list[_Arrival], request: VideoRequest, bits: int) -> list[Exposure]:
        _, _, width_px, height_px = request.window_px
        exposure_s = self._exposure_s(request)
        frames = []
        for arrival in arrivals:
            if "stream" in arrival.suffix:
                shape = (height_px, width_px)
                pixels = decode_stream(arrival.content, arrival.suffix, shape, bits, self._saturation_adu)
                frame = Exposure(pixels, arrival.tai_s - exposure_s, exposure_s, _ARRIVAL_SIGMA_S)
            else:
                frame = self._exposure_of(arrival, exposure_s)
            is_surplus = frame.start_tai_s - self._last_kept_tai_s < _MIN_SPACING_FRACTION * request.interval_s
            if not (is_surplus and exposure_s < _MIN_SPACING_FRACTION * request.interval_s):
                self._last_kept_tai_s = frame.start_tai_s
                frames.append(frame)
        return frames

    def _exposure_of(self, arrival: _Arrival, exposure_s: float) -> Exposure:
        """Time a FITS frame by its DATE-OBS. That is the server's clock, which the first frame ties to ours."""
        pixels, text = decode_blob(arrival.content, arrival.suffix)
        try:
            stamp_tai_s = parse_utc(text("DATE-OBS"))
        except InputError:
            start_tai_s = arrival.commanded_tai_s if arrival.is_first else arrival.tai_s - exposure_s
            return timed_by_gps(Exposure(pixels, start_tai_s, exposure_s, _ARRIVAL_SIGMA_S), text)
        if arrival.is_first and not self._stamps_frames:
            self._stamp_offset_s = arrival.commanded_tai_s - stamp_tai_s
        return timed_by_gps(Exposure(pixels, stamp_tai_s + self._stamp_offset_s, exposure_s, _STAMP_SIGMA_S), text)

    def _exposure_s(self, request: VideoRequest) -> float:
        return request.exposure_s if "stream" in self.way else max(request.exposure_s, self._min_exposure_s)
