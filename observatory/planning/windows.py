"""When one task could be observed, and why not if never."""

import math
from dataclasses import dataclass

import numpy as np

from drivers.protocols import MountLimits
from observatory.config import ObservingConfig
from observatory.planning.task import Request
from skymodel.arrays import angle_between_rad
from skymodel.constants import DAY_S
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.time.interval import Interval
from skymodel.visibility.passes import Pass, find_passes
from skymodel.visibility.view import view_from

_RATE_HEADROOM = 0.9  # the rest is for catching up between frames
_SLOW_ORBIT_REV_DAY = 14.0  # above about 900 km nothing crosses the sky at half a degree a second


@dataclass(frozen=True)
class Window:
    span: Interval
    culmination_tai_s: float


@dataclass(frozen=True)
class Limits:
    site: Site
    observing: ObservingConfig
    mount: MountLimits

    @property
    def min_elevation_deg(self) -> float:
        return max(self.observing.min_elevation_deg, self.mount.min_elevation_deg + 1)

    @property
    def changeover_s(self) -> float:
        """Enough for any slew, and for the last frame's read-out."""
        return self.mount.slew_s(180.0) + 8


def observable_passes(
    element_sets: list[ElementSet], span: Interval, limits: Limits
) -> tuple[list[Pass], dict[int, str]]:
    search = find_passes(
        element_sets,
        limits.site,
        span,
        min_elevation_deg=limits.min_elevation_deg,
        max_sun_elevation_deg=limits.observing.max_sun_elevation_deg,
    )
    return search.passes, search.refused


def requested_span(request: Request, horizon: Interval) -> Interval | None:
    return horizon.overlap(Interval(request.not_before_tai_s or -math.inf, request.not_after_tai_s or math.inf))


def trackable_windows(visible: Pass, elements: ElementSet, limits: Limits) -> list[Window]:
    """The pass, without any stretch that is too fast for the mount."""
    whole = [Window(visible.interval, visible.culmination_tai_s)]
    is_slow = elements.mean_motion_rev_day < _SLOW_ORBIT_REV_DAY and elements.eccentricity < 0.02
    if is_slow and limits.mount.max_tracking_rate_deg_s > 0.6:
        return whole
    count = int(np.clip(visible.interval.duration_s / 3, 2, 600))
    tai_s = np.linspace(visible.start_tai_s, visible.end_tai_s, count)
    directions = view_from(limits.site, elements, tai_s).astrometric_direction
    rates_deg_s = np.degrees(angle_between_rad(directions[1:], directions[:-1])) / np.diff(tai_s)
    can_follow = rates_deg_s < _RATE_HEADROOM * limits.mount.max_tracking_rate_deg_s
    edges_tai_s = tai_s[np.flatnonzero(np.diff(can_follow, prepend=False, append=False))].reshape(-1, 2).tolist()
    return [Window(Interval(*edges), visible.culmination_tai_s) for edges in edges_tai_s]


def why_unobservable(elements: ElementSet, span: Interval, limits: Limits) -> str:
    within = "in the next 24 h" if span.duration_s > DAY_S - 1 else "in the time asked for, as far as 24 h ahead"
    above = find_passes([elements], limits.site, span, min_elevation_deg=limits.min_elevation_deg, geometric=True)
    if not above.passes:
        return f"it does not rise above {limits.min_elevation_deg:g} degrees {within}"
    if not observable_passes([elements], span, limits)[0]:
        return f"its passes {within} are all in daylight, twilight or the Earth's shadow"
    return f"its passes {within} are too short, or too fast for the mount"
