"""When the Sun is below a given elevation, kept at hand."""

from drivers.clock.protocol import Clock
from skymodel.constants import DAY_S
from skymodel.earth.site import Site
from skymodel.time.interval import Interval
from skymodel.visibility.darkness import dark_intervals


class Nights:
    def __init__(self, clock: Clock, site: Site, max_sun_elevation_deg: float) -> None:
        self._clock = clock
        self._site = site
        self._max_sun_elevation_deg = max_sun_elevation_deg
        self._nights: list[Interval] = []
        self._known = Interval(0.0, 0.0)

    def current(self) -> Interval | None:
        """The night in progress or the next one; None through a polar summer."""
        now_tai_s = self._clock.now_tai_s()
        if not self._known.holds(now_tai_s):
            self._known = Interval(now_tai_s, now_tai_s + DAY_S / 2)
            span = Interval(now_tai_s - DAY_S, now_tai_s + 2 * DAY_S)
            self._nights = dark_intervals(self._site, span, self._max_sun_elevation_deg)
        return next((night for night in self._nights if night.end_tai_s > now_tai_s), None)

    def is_dark(self) -> bool:
        return (night := self.current()) is not None and night.holds(self._clock.now_tai_s())
