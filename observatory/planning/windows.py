"""When one task could be observed, and why not if never."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from drivers.axes import Axes, azimuth_elevation_deg
from drivers.protocols import MountLimits
from observatory.config.file import ObservingConfig
from observatory.planning.tracks import Tracks, apart_deg, sun_and_moon
from observatory.records.task import Request
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.time.interval import Interval
from skymodel.visibility.passes import Pass, find_passes

_RATE_HEADROOM = 0.9  # the rest is for catching up between frames
SHORTEST_S = 20.0
_MERIDIAN_MARGIN_DEG = 1.0
_SIDE_DOUBT_DEG = 3.0  # this near the meridian, there is no telling which side of the pier a mount will choose
_MOON_SET_DEG = -1.0
_OUT_OF_REACH = "too short, behind the horizon, or beyond the mount's limits"


@dataclass(frozen=True)
class Window:
    span: Interval
    culmination_tai_s: float
    waits_ahead: bool = False


@dataclass(frozen=True)
class Bounds:
    """A task's own limits."""

    span: Interval
    min_elevation_deg: float = 0.0
    max_phase_angle_deg: float = 180.0
    min_moon_distance_deg: float = 0.0

    @classmethod
    def of(cls, request: Request) -> "Bounds":
        span = Interval(request.not_before_tai_s or -math.inf, request.not_after_tai_s or math.inf)
        return cls(
            span, request.min_elevation_deg or 0, request.max_phase_angle_deg or 180, request.min_moon_distance_deg or 0
        )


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

    @property
    def fast_step_s(self) -> float:
        """How closely a low pass is sampled: an axis near its pole, or a tree, is over in seconds."""
        return 1.5 if self.mount.geometry or self.observing.horizon_deg else 5.0


def horizon_deg(observing: ObservingConfig, azimuth_deg: ArrayLike) -> Array:
    """The lowest elevation that may be observed."""
    azimuths_deg, elevations_deg = np.transpose(observing.horizon_deg or [(0.0, 0.0)])
    skyline_deg = np.interp(np.asarray(azimuth_deg, float), azimuths_deg, elevations_deg, period=360)
    return np.asarray(np.maximum(skyline_deg, observing.min_elevation_deg))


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


def windows_in(tracks: Tracks, bounds: Sequence[Bounds], limits: Limits) -> tuple[list[list[Window]], list[str | None]]:
    """Each pass, without what is out of bounds, behind the horizon or too fast, and split at a meridian limit.

    If the mount can follow none of a pass, it can still wait ahead of the object. Also, for each pass, the bound
    that rules all of it out.
    """
    mount = limits.mount
    tai_s = tracks.tai_s
    local = tracks.local
    axes = Axes(limits.site.latitude_deg, mount.geometry)
    owners = tracks.owners
    azimuth_deg, elevation_deg = azimuth_elevation_deg(local)
    own_deg = np.array([(b.min_elevation_deg, b.max_phase_angle_deg, b.min_moon_distance_deg) for b in bounds])
    tests = {
        _OUT_OF_REACH: elevation_deg > horizon_deg(limits.observing, azimuth_deg) - 0.1,  # a pass begins on the limit
        "below the task's min_elevation_deg": elevation_deg >= own_deg[owners, 0] - 1e-3,
    }
    if (own_deg[:, 1:] != (180, 0)).any():
        sun, moon = sun_and_moon(limits.site, tai_s)
        has_set = moon[:, 2] < math.sin(math.radians(_MOON_SET_DEG))
        tests["beyond the task's max_phase_angle_deg"] = apart_deg(sun, -local) <= own_deg[owners, 1]
        tests["within the task's min_moon_distance_deg"] = has_set | (apart_deg(moon, local) >= own_deg[owners, 2])
    is_clear = np.ones(len(tai_s), bool)
    obstacles = list[str | None]([None] * len(bounds))
    for obstacle, is_met in tests.items():
        is_clear &= is_met
        for number in np.flatnonzero(~np.logical_or.reduceat(is_clear, tracks.firsts[:-1])):
            obstacles[number] = obstacles[number] or obstacle

    with np.errstate(divide="ignore", invalid="ignore"):
        if mount.geometry:
            rates_deg_s = np.abs(axes.rates_deg_s(local, tai_s)).max(axis=1)
        else:
            rates_deg_s = apart_deg(tracks.toward_teme[1:], tracks.toward_teme[:-1]) / np.diff(tai_s)
    rates_deg_s[tracks.firsts[1:-1] - 1] = 0
    rates_deg_s = np.maximum(np.append(rates_deg_s, 0), np.insert(rates_deg_s, 0, 0))
    can_follow = is_clear & (rates_deg_s < _RATE_HEADROOM * mount.max_tracking_rate_deg_s) & (mount.tracking != "wait")
    windows = []
    for visible, own, first, last in zip(tracks.passes, bounds, tracks.firsts, tracks.firsts[1:], strict=False):
        times_tai_s = tai_s[first:last]
        places = local[first:last]
        runs = _runs(can_follow[first:last])
        spans = [span for run in runs for span in _on_one_side(times_tai_s[run], places[run], axes, mount)]
        waits = not any(span.duration_s >= min(SHORTEST_S, visible.interval.duration_s) for span in spans)
        spans = [_span(times_tai_s[run]) for run in _runs(is_clear[first:last])] if waits else sorted(spans)
        windows.append(
            [Window(part, visible.culmination_tai_s, waits) for span in spans if (part := span.overlap(own.span))]
        )
    return windows, obstacles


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
    if is_true.all():
        return [slice(None)]
    return [slice(*edges) for edges in np.flatnonzero(np.diff(is_true, prepend=False, append=False)).reshape(-1, 2)]


def _span(tai_s: Array) -> Interval:
    return Interval(float(tai_s[0]), float(tai_s[-1]))


def why_unobservable(elements: ElementSet, span: Interval, limits: Limits) -> str:
    above = find_passes([elements], limits.site, span, min_elevation_deg=limits.min_elevation_deg, geometric=True)
    return why_no_window(
        bool(above.passes), bool(observable_passes([elements], span, limits)[0]), None, True, span, limits
    )


def why_no_window(
    rises: bool, has_pass: bool, obstacle: str | None, is_whole: bool, horizon: Interval, limits: Limits
) -> str:
    """`is_whole` is whether the task would take any time in `horizon`."""
    hours = f"{horizon.duration_s / 3600:.3g} h"
    within = f"in the next {hours}" if is_whole else f"in the time asked for, as far as {hours} ahead"
    if not rises:
        return f"it does not rise above {limits.min_elevation_deg:g} degrees {within}"
    if not has_pass:
        return f"its passes {within} are all in daylight, twilight or the Earth's shadow"
    return f"its passes {within} are {obstacle or _OUT_OF_REACH}"
