"""When one task could be observed, and why not if never."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from drivers.axes import Axes, azimuth_elevation_deg, local_from_gcrs
from drivers.protocols import MountLimits
from observatory.config import ObservingConfig
from observatory.planning.task import Request
from skymodel.arrays import Array, angle_between_rad, rotate
from skymodel.constants import DAY_S
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.time.interval import Interval
from skymodel.visibility.darkness import dark_intervals
from skymodel.visibility.passes import Pass, find_passes
from skymodel.visibility.view import view_from

_RATE_HEADROOM = 0.9  # the rest is for catching up between frames
SHORTEST_S = 20.0
_MERIDIAN_MARGIN_DEG = 1.0
_SIDE_DOUBT_DEG = 3.0  # this near the meridian, there is no telling which side of the pier a mount will choose
_SLOW_ORBIT_REV_DAY = 14.0  # above about 900 km nothing crosses the sky at half a degree a second


@dataclass(frozen=True)
class Window:
    span: Interval
    culmination_tai_s: float
    waits_ahead: bool = False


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


def horizon_deg(observing: ObservingConfig, azimuth_deg: ArrayLike) -> Array:
    """The lowest elevation that may be observed."""
    azimuths_deg, elevations_deg = np.transpose(observing.horizon_deg or [(0.0, 0.0)])
    skyline_deg = np.interp(np.asarray(azimuth_deg, float), azimuths_deg, elevations_deg, period=360)
    return np.asarray(np.maximum(skyline_deg, observing.min_elevation_deg))


def observable_passes(
    element_sets: list[ElementSet], span: Interval, limits: Limits
) -> tuple[list[Pass], dict[int, str]]:
    # The search cannot take a night of no length, which is what is left of one when `span` begins at its dawn.
    for night in dark_intervals(limits.site, span, limits.observing.max_sun_elevation_deg):
        if night.duration_s < 0.01 < span.duration_s / 4:
            is_first = night.start_tai_s < span.start_tai_s + 0.01
            span = Interval(span.start_tai_s + 0.02 * is_first, span.end_tai_s - 0.02 * (not is_first))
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
    """The pass, without what is behind the horizon or too fast for the mount, and split at a meridian limit.

    If the mount can follow none of it, it can still wait ahead of the object.
    """
    mount, observing = limits.mount, limits.observing
    is_slow = elements.mean_motion_rev_day < _SLOW_ORBIT_REV_DAY and elements.eccentricity < 0.02
    if is_slow and mount.max_tracking_rate_deg_s > 0.6 and not (mount.geometry or observing.horizon_deg):
        return [Window(visible.interval, visible.culmination_tai_s, mount.tracking == "wait")]
    count = int(np.clip(visible.interval.duration_s, 2, 900))
    tai_s = np.linspace(visible.start_tai_s, visible.end_tai_s, count)
    directions = view_from(limits.site, elements, tai_s).astrometric_direction
    local, axes = (
        rotate(local_from_gcrs(limits.site, tai_s), directions),
        Axes(limits.site.latitude_deg, mount.geometry),
    )
    azimuth_deg, elevation_deg = azimuth_elevation_deg(local)
    is_clear = elevation_deg > horizon_deg(observing, azimuth_deg) - 0.1  # a pass begins on the limit itself
    if mount.tracking != "wait":
        if mount.geometry:
            rates_deg_s = np.abs(axes.rates_deg_s(local, tai_s)).max(axis=1)
        else:
            rates_deg_s = np.degrees(angle_between_rad(directions[1:], directions[:-1])) / np.diff(tai_s)
        rates_deg_s = np.maximum(np.append(rates_deg_s, 0), np.insert(rates_deg_s, 0, 0))
        can_follow = is_clear & (rates_deg_s < _RATE_HEADROOM * mount.max_tracking_rate_deg_s)
        spans = [span for run in _runs(can_follow) for span in _on_one_side(tai_s[run], local[run], axes, mount)]
        if any(span.duration_s >= SHORTEST_S for span in spans):
            return [Window(span, visible.culmination_tai_s) for span in sorted(spans)]
    return [Window(_span(tai_s[run]), visible.culmination_tai_s, waits_ahead=True) for run in _runs(is_clear)]


def _on_one_side(tai_s: Array, local: Array, axes: Axes, mount: MountLimits) -> Iterator[Interval]:
    """Spans that a German mount can follow without a flip, wherever in them it joins in."""
    if mount.geometry != "german":
        yield _span(tai_s)
        return
    allowed_deg = mount.past_meridian_deg - _MERIDIAN_MARGIN_DEG
    past_deg = [axes.past_meridian_deg(local, side) for side in (1, -1)]
    if all(own.max() < allowed_deg for own in past_deg):
        yield _span(tai_s)
        return
    for own, other in (past_deg, past_deg[::-1]):
        for run in _runs(own < allowed_deg):
            # It may begin in doubt only if the other side would serve just as well.
            can_begin = (own[run] < -min(_SIDE_DOUBT_DEG, allowed_deg)) | (other[run].max() < allowed_deg)
            if can_begin.any() and own[run].min() < 0:
                yield _span(tai_s[run][can_begin.argmax() :])


def _runs(is_true: Array) -> list[slice]:
    return [slice(*edges) for edges in np.flatnonzero(np.diff(is_true, prepend=False, append=False)).reshape(-1, 2)]


def _span(tai_s: Array) -> Interval:
    return Interval(float(tai_s[0]), float(tai_s[-1]))


def why_unobservable(elements: ElementSet, span: Interval, limits: Limits) -> str:
    within = "in the next 24 h" if span.duration_s > DAY_S - 1 else "in the time asked for, as far as 24 h ahead"
    above = find_passes([elements], limits.site, span, min_elevation_deg=limits.min_elevation_deg, geometric=True)
    if not above.passes:
        return f"it does not rise above {limits.min_elevation_deg:g} degrees {within}"
    if not observable_passes([elements], span, limits)[0]:
        return f"its passes {within} are all in daylight, twilight or the Earth's shadow"
    return f"its passes {within} are too short, behind the horizon, or beyond the mount's limits"
