"""How long to expose: by the object's rate, and then by how bright it and the sky turn out to be."""

import math

from observatory.config.file import ObservingConfig

DEFAULT_CADENCE_S = 1.5
STREAK_TRAILS = 2.0
SHORTEST_S = 0.01
LONGEST_SHARE = 3.0
FAINT_SNR = 10.0
_AMPLE_SNR = 30.0
_STEP = 1.5
FULLEST_SKY = 0.5
SHORTEST_TRAIL_FWHMS = 3.5  # any shorter, and the object can no longer be told from the stars


class ExposureControl:
    """`share` is of the exposure that trails the stars by `star_trail_px`."""

    def __init__(
        self,
        observing: ObservingConfig,
        share: float = 1.0,
        longest_s: float = math.inf,
        saturating_snr: float = math.inf,
    ) -> None:
        """The last three are what the planner expects of the object."""
        self._observing = observing
        self._longest_s = min(longest_s, observing.max_exposure_s)
        self.share = share
        self._saturating_snr = saturating_snr
        self._sky_limit_s = math.inf

    def duration_s(self, speed_px_s: float) -> float:
        nominal_s = min(self._observing.star_trail_px / max(speed_px_s, 1e-6), self._observing.max_exposure_s)
        return round(max(min(self.share * nominal_s, self._longest_s, self._sky_limit_s), SHORTEST_S), 3)

    def saw_sky(self, duration_s: float, share_of_full: float) -> None:
        """Twilight or the Moon can fill the pixels long before the stars have trailed."""
        self._sky_limit_s = duration_s * FULLEST_SKY / share_of_full if share_of_full > FULLEST_SKY / 2 else math.inf

    def saw(self, share: float, snr: float, is_saturated: bool, trail_fwhms: float) -> None:
        """From a frame taken at `share`, which may be several frames back."""
        if is_saturated:
            self._saturating_snr = min(self._saturating_snr, snr)
            self.share = share * min(max(0.5, SHORTEST_TRAIL_FWHMS / max(trail_fwhms, 1e-6)), 1.0)
        elif snr < FAINT_SNR:
            self.share = min(share * _STEP, LONGEST_SHARE)
        elif share > 1 and snr > _AMPLE_SNR:
            self.share = max(share / _STEP, 1.0)
        elif share < 1 and snr < self._saturating_snr / _STEP**2:
            self.share = min(share * _STEP, 1.0)

    def missed(self) -> None:
        self.share = min(self.share * _STEP, LONGEST_SHARE)
