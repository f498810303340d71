"""Closed-loop exposure control during a visit.

While the mount follows an object, the stars trail. The nominal exposure trails them by the configured `star_trail_px`,
and it is then scaled by how bright the object and the sky turn out to be. `performance` plans by the same limits.
"""

import math

from observatory.config.file import ObservingConfig

# The time between the frames of a light curve, unless the task or a known spin asks for another.
DEFAULT_CADENCE_S = 1.5
# An object taken as a streak is exposed for this many nominal star trails, so that it is plainly a streak.
STREAK_TRAILS = 2.0
# No exposure is shorter, however fast or bright the object.
MIN_EXPOSURE_S = 0.01
# Longer exposures would gain signal, but would smear the stars that the frame is solved by.
MAX_EXPOSURE_FACTOR = 3.0
# Twice the SNR at which the pipeline finds half of all point sources. A fainter object is given longer exposures.
TARGET_SNR = 10.0
# The fraction of full well that the sky may fill, which leaves the rest for the stars and the object.
MAX_SKY_FILL = 0.5
# With star trails any shorter, in widths of the PSF, the object can no longer be told from the stars.
MIN_TRAIL_FWHMS = 3.5

# Above this a lengthened exposure is shortened again. The gap down to `TARGET_SNR` keeps the control from hunting.
_AMPLE_SNR = 30.0
# The factor of one adjustment, which is modest because each frame is measured some frames late.
_STEP = 1.5
# A saturated frame does not say by how much, so the exposure is at most halved.
_SATURATION_STEP = 0.5


class ExposureControl:
    """Chooses the exposure of each frame of one visit.

    Attributes:
        share: The exposure now wanted, as a multiple of the nominal one.
    """

    def __init__(
        self,
        observing: ObservingConfig,
        share: float = 1.0,
        max_exposure_s: float = math.inf,
        saturating_snr: float = math.inf,
    ) -> None:
        """Start from what the planner expects of the object.

        Args:
            observing: The configured star trail and longest exposure.
            share: The first exposure, as a multiple of the nominal one.
            max_exposure_s: A further limit, such as a fraction of the spin period.
            saturating_snr: The SNR at which the object is expected to saturate.
        """
        self._observing = observing
        self._max_exposure_s = min(max_exposure_s, observing.max_exposure_s)
        self.share = share
        self._saturating_snr = saturating_snr
        self._sky_limit_s = math.inf

    def duration_s(self, speed_px_s: float) -> float:
        """Return the next exposure, to the millisecond, for an object that moves at `speed_px_s` among the stars."""
        nominal_s = min(self._observing.star_trail_px / max(speed_px_s, 1e-6), self._observing.max_exposure_s)
        wanted_s = min(self.share * nominal_s, self._max_exposure_s, self._sky_limit_s)
        return round(max(wanted_s, MIN_EXPOSURE_S), 3)

    def saw_sky(self, duration_s: float, sky_fill: float) -> None:
        """Limit the exposure by the sky, since twilight or the Moon can fill the pixels before the stars have trailed.

        Args:
            duration_s: The exposure of the last frame.
            sky_fill: The fraction of full well that its background reached.
        """
        if sky_fill > MAX_SKY_FILL / 2:
            self._sky_limit_s = duration_s * MAX_SKY_FILL / sky_fill
        else:
            self._sky_limit_s = math.inf

    def saw(self, frame_factor: float, snr: float, is_saturated: bool, trail_fwhms: float) -> None:
        """Adjust the exposure after a frame in which the object was detected, which may be several frames back.

        Args:
            frame_factor: That frame's exposure, as a multiple of the nominal one.
            snr: The object's signal-to-noise ratio in it.
            is_saturated: Whether the object saturated.
            trail_fwhms: The length of its star trails, in widths of the PSF.
        """
        if is_saturated:
            self._saturating_snr = min(self._saturating_snr, snr)
            to_shortest_trail = MIN_TRAIL_FWHMS / max(trail_fwhms, 1e-6)
            self.share = frame_factor * min(max(_SATURATION_STEP, to_shortest_trail), 1.0)
        elif snr < TARGET_SNR:
            self.share = min(frame_factor * _STEP, MAX_EXPOSURE_FACTOR)
        elif frame_factor > 1 and snr > _AMPLE_SNR:
            self.share = max(frame_factor / _STEP, 1.0)
        elif frame_factor < 1 and snr < self._saturating_snr / _STEP**2:  # a step up leaves another in hand
            self.share = min(frame_factor * _STEP, 1.0)

    def missed(self) -> None:
        """Lengthen the exposure after a frame in which the object was not detected."""
        self.share = min(self.share * _STEP, MAX_EXPOSURE_FACTOR)
