"""A simulated camera, on the simulated mount or a real one.

An exposure is divided into equal sub-exposures. Each is rendered at the pointing of its own instant, and their sum
shows the trails.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.protocols import Exposure, Mount, Readout, Roof, VideoRequest
from drivers.readout import binned_window_px
from drivers.simulated.accessories import SimulatedFocuser
from drivers.simulated.device import SimulatedDevice
from drivers.simulated.imager import Imager
from drivers.simulated.mount import SimulatedMount
from drivers.simulated.sky import ExposureConditions, SimulatedSky
from drivers.simulated.weather import SimulatedWeather
from skymodel.arrays import Array, angle_between_rad, unit
from skymodel.constants import ARCSEC_PER_RAD

_CLOCK_OFFSET_SIGMA_S = 3e-4  # each camera has a constant timing bias of which the observatory is not told
_MAX_BINNING = 4
_AMBIENT_C = 10.0
_MIN_EXPOSURE_S = 1e-3

# Sub-exposures lie closer together than the PSF is wide, so that a star trail is smooth. The minimum samples an
# object that moves or flickers while the stars stand still, and the maximum bounds the cost of a frame.
_SAMPLES_PER_TRAIL_PX = 1.5
_MIN_SAMPLES = 15
_MAX_SAMPLES = 2001

# A video is read out while the next frame is exposed, up to this rate. It is rendered a batch at a time.
_MAX_VIDEO_RATE_HZ = 200.0
_VIDEO_BATCH_S = 0.5
_MAX_BATCH_FRAMES = 200
_MIN_VIDEO_SAMPLES = 3
_MAX_VIDEO_SAMPLES = 31

# A real mount is asked for its position throughout an exposure, and for at least this long. A curve through its reports
# then smooths away the jitter of their times.
_REPORT_SPACING_S = 0.1
_MIN_REPORTING_S = 0.7
_MIN_REPORTS_FOR_PARABOLA = 8


@dataclass
class SimulatedCamera(SimulatedDevice):
    """A `Camera` and a `VideoCamera` that renders its frames. A readout's `gain` is in decibels above the imager's.

    Attributes:
        clock: The clock in whose time it exposes and reads out.
        imager: The optics and the unbinned sensor.
        sky: The stars and satellites that it can see.
        mount: What points it.
        roof: The roof, if any, which must be open for light to arrive.
        weather: The source of the transparency and the seeing.
        rng: Draws the timing bias, and seeds each frame's noise.
        focuser: The source of defocus. If None, the camera is always in focus.
    """

    clock: Clock
    imager: Imager
    sky: SimulatedSky
    mount: Mount
    roof: Roof | None
    weather: SimulatedWeather
    rng: np.random.Generator
    focuser: SimulatedFocuser | None = None

    def __post_init__(self) -> None:
        self.sensor = replace(self.imager.sensor, can_cool=True)
        self._clock_offset_s = self.rng.normal(0, _CLOCK_OFFSET_SIGMA_S)
        self._readout = Readout()
        self._temperature_c = _AMBIENT_C
        self._video: VideoRequest | None = None
        self._next_frame_tai_s = 0.0

    async def configure(self, readout: Readout) -> None:
        unbinned = self.imager.sensor
        _, _, width_px, height_px = binned_window_px(readout, unbinned.width_px, unbinned.height_px, _MAX_BINNING)
        amplification = 10 ** ((readout.gain or 0) / 20)
        self._readout = readout
        self.sensor = replace(
            self.sensor,
            width_px=width_px,
            height_px=height_px,
            pixel_um=unbinned.pixel_um * readout.binning,
            gain_e_adu=unbinned.gain_e_adu / amplification,
        )

    async def cool(self, to_c: float | None) -> None:
        self._temperature_c = _AMBIENT_C if to_c is None else to_c

    async def temperature_c(self) -> float | None:
        return self._temperature_c

    async def expose(self, duration_s: float, is_dark: bool = False) -> Exposure:
        if not duration_s >= 0:
            raise DeviceError(f"the camera cannot expose for {duration_s} s")
        start_tai_s = self.clock.now_tai_s()
        duration_s = max(duration_s, _MIN_EXPOSURE_S)
        self._video = None
        boresights_at: Callable[[Array], Array] | None = None
        if isinstance(self.mount, SimulatedMount):
            boresights_at = self.mount.true_boresights
        elif not is_dark:
            boresights_at = await self._reported_motion(duration_s)
        await self.clock.sleep(self.imager.latency_s + duration_s - (self.clock.now_tai_s() - start_tai_s))

        is_lit = not is_dark and (self.roof is None or await self.roof.state() == "open")
        conditions = None
        if is_lit and boresights_at:
            conditions = self._conditions(
                boresights_at, np.array([start_tai_s]), duration_s, _MIN_SAMPLES, _MAX_SAMPLES
            )
        # Rendering runs on another thread, so it gets a generator that nothing else draws from.
        rng = self.rng.spawn(1)[0]
        pixels = await self.clock.offload(lambda: self._render(conditions, rng), nominal_s=self.sensor.readout_s)
        return Exposure(pixels, start_tai_s + self._clock_offset_s, duration_s)

    async def start_video(self, request: VideoRequest) -> None:
        exposure_s = max(request.exposure_s, _MIN_EXPOSURE_S)
        interval_s = max(request.interval_s, exposure_s, 1 / _MAX_VIDEO_RATE_HZ)
        self._video = replace(request, exposure_s=exposure_s, interval_s=interval_s)
        self._next_frame_tai_s = self.clock.now_tai_s()

    async def next_frames(self) -> list[Exposure]:
        request = self._video
        if request is None:
            raise DeviceError("the camera is taking no video")
        first_tai_s = self._next_frame_tai_s
        wait_s = first_tai_s + max(_VIDEO_BATCH_S, request.interval_s) + self.imager.latency_s - self.clock.now_tai_s()
        if isinstance(self.mount, SimulatedMount):
            boresights_at: Callable[[Array], Array] = self.mount.true_boresights
            await self.clock.sleep(wait_s)
        else:
            boresights_at = await self._reported_motion(wait_s)

        # Like a real camera, it has room for only so many frames, and loses the older ones if they are not collected.
        count = max(int((self.clock.now_tai_s() - self.imager.latency_s - first_tai_s) / request.interval_s + 1e-3), 1)
        self._next_frame_tai_s = first_tai_s + count * request.interval_s
        starts_tai_s = first_tai_s + request.interval_s * np.arange(max(count - _MAX_BATCH_FRAMES, 0), count)
        conditions = None
        if self.roof is None or await self.roof.state() == "open":
            conditions = self._conditions(
                boresights_at, starts_tai_s, request.exposure_s, _MIN_VIDEO_SAMPLES, _MAX_VIDEO_SAMPLES
            )
        rng = self.rng.spawn(1)[0]
        frames = await self.clock.offload(lambda: self._render_video(request, conditions, len(starts_tai_s), rng))
        stamps_tai_s = (starts_tai_s + self._clock_offset_s).tolist()
        return [Exposure(pixels, stamp, request.exposure_s) for pixels, stamp in zip(frames, stamps_tai_s, strict=True)]

    async def stop_video(self) -> None:
        self._video = None

    def _render_video(
        self, request: VideoRequest, conditions: ExposureConditions | None, count: int, rng: np.random.Generator
    ) -> list[Array]:
        binning = self._readout.binning
        left, top, _, _ = self._binned_window_px
        x, y, width, height = request.window_px
        window_px = ((left + x) * binning, (top + y) * binning, width * binning, height * binning)
        if conditions is None:
            return [self._read_out(np.zeros((height * binning, width * binning)), rng) for _ in range(count)]
        frames = self.sky.expected_frames(self.imager, conditions, count, window_px, rng)
        return [self._read_out(electrons, rng) for electrons in frames]

    def _conditions(
        self,
        boresights_at: Callable[[Array], Array],
        commanded_tai_s: Array,
        duration_s: float,
        min_samples: int,
        max_samples: int,
    ) -> ExposureConditions:
        """Gather the pointing, the weather and the focus of exposures that have just ended."""
        starts_tai_s = commanded_tai_s + self.imager.latency_s
        start_tai_s = float(starts_tai_s[0])
        first, last = boresights_at(start_tai_s + np.array([0, duration_s]))
        trail_px = angle_between_rad(first, last) * ARCSEC_PER_RAD / self.imager.scale_arcsec_px
        # The count is made odd, so that one sample falls at mid-exposure.
        count = int(np.clip(_SAMPLES_PER_TRAIL_PX * trail_px, min_samples, max_samples)) | 1
        tai_s = (starts_tai_s[:, None] + (np.arange(count) + 0.5) / count * duration_s).ravel()
        return ExposureConditions(
            tai_s,
            boresights_at(tai_s),
            duration_s,
            self.weather.dimming_magnitude(start_tai_s),
            self.weather.seeing_factor(start_tai_s),
            self.focuser.blur_px if self.focuser else 0.0,
        )

    async def _reported_motion(self, duration_s: float) -> Callable[[Array], Array]:
        """Watch a real mount for `duration_s`, and return a function from times to its ICRS unit vectors."""
        start_tai_s = self.clock.now_tai_s()
        vectors_by_time = {}
        while self.clock.now_tai_s() < start_tai_s + max(duration_s, _MIN_REPORTING_S):
            await self.clock.sleep(_REPORT_SPACING_S)
            status = await self.mount.status()
            vectors_by_time[status.tai_s - start_tai_s] = status.direction.vector
        # A report from before the exposure may be from before the last correction.
        since_start = {elapsed_s: vector for elapsed_s, vector in vectors_by_time.items() if elapsed_s >= 0}
        reports = since_start if len(since_start) > 1 else vectors_by_time
        degree = 2 if len(reports) >= _MIN_REPORTS_FOR_PARABOLA else min(len(reports) - 1, 1)
        coefficients = polynomial.polyfit(list(reports), list(reports.values()), degree)
        return lambda tai_s: unit(polynomial.polyval(tai_s - start_tai_s, coefficients).T)

    def _render(self, conditions: ExposureConditions | None, rng: np.random.Generator) -> Array:
        """Return a cropped and binned frame in ADU. With no `conditions`, no light reached the sensor."""
        unbinned = self.imager.sensor
        if conditions is None:
            electrons = np.zeros((unbinned.height_px, unbinned.width_px))
        else:
            electrons = self.sky.expected_electrons(self.imager, conditions, rng)

        binning = self._readout.binning
        x, y, width, height = self._binned_window_px
        return self._read_out(electrons[y * binning : (y + height) * binning, x * binning : (x + width) * binning], rng)

    @property
    def _binned_window_px(self) -> tuple[int, int, int, int]:
        unbinned = self.imager.sensor
        return binned_window_px(self._readout, unbinned.width_px, unbinned.height_px, _MAX_BINNING)

    def _read_out(self, electrons: Array, rng: np.random.Generator) -> Array:
        """Bin the expected electrons of some unbinned pixels, and digitise them."""
        binning = self._readout.binning
        if binning > 1:
            height, width = np.array(electrons.shape) // binning
            electrons = electrons.reshape(height, binning, width, binning).sum(axis=(1, 3))

        bias_adu = self.imager.bias_adu + (self._readout.offset or 0)
        return replace(self.imager, sensor=self.sensor, bias_adu=bias_adu).read_out(electrons, rng)
