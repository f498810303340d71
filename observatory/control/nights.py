"""The times at which the Sun is below a given elevation, cached so that they can be asked for every second."""

from drivers.clock.protocol import Clock
from skymodel.constants import DAY_S
from skymodel.earth.site import Site
from skymodel.time.interval import Interval
from skymodel.visibility.darkness import dark_intervals


class Nights:
    """The nights around the present.

    Args:
        clock: Gives the present.
        site: Where the Sun is seen from.
        max_sun_elevation_deg: It is night while the Sun is below this.
    """

    def __init__(self, clock: Clock, site: Site, max_sun_elevation_deg: float) -> None:
        self._clock = clock
        self._site = site
        self._max_sun_elevation_deg = max_sun_elevation_deg
        self._nights: list[Interval] = []
        self._cache_validity = Interval(0.0, 0.0)

    def current(self) -> Interval | None:
        """The night in progress or the next one; None through a polar summer."""
        now_tai_s = self._clock.now_tai_s()
        if not self._cache_validity.holds(now_tai_s):
            self._cache_validity = Interval(now_tai_s, now_tai_s + DAY_S / 2)
            # The span reaches back to the last dusk, and well past the next dawn.
            span = Interval(now_tai_s - DAY_S, now_tai_s + 2 * DAY_S)
            self._nights = dark_intervals(self._site, span, self._max_sun_elevation_deg)
        return next((night for night in self._nights if night.end_tai_s > now_tai_s), None)

    def is_dark(self) -> bool:
        """Whether it is night now."""
        night = self.current()
        return night is not None and night.holds(self._clock.now_tai_s())
