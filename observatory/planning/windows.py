"""Visibility windows: the parts of a pass that can be observed, and the reason if there are none.

A pass is a stretch in which the object is sunlit and high enough while the site is dark. `windows_in` cuts from it what
the skyline, the task's constraints, the mount's tracking rate and a German mount's meridian limit rule out.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from drivers.axes import Axes, azimuth_elevation_deg
from drivers.protocols import MountLimits
from drivers.ways import RequiredRates
from observatory.config.file import ObservingConfig
from observatory.planning.tracks import Tracks, angle_apart_deg, sun_and_moon
from observatory.records.task import Request
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.time.interval import Interval
from skymodel.visibility.passes import Pass, find_passes

# A shorter window would give too few frames to repay the slew, unless the task asks for no more.
SHORTEST_S = 20.0
# The fraction of the mount's top tracking rate that is planned for. The rest is for catching up between frames.
_USABLE_RATE_FRACTION = 0.9
# Margins inside the mount's own limits, so that a pointing correction does not carry it over them.
_MERIDIAN_MARGIN_DEG = 1.0
_ELEVATION_MARGIN_DEG = 1
# This near the meridian, there is no telling which side of the pier a mount will choose.
_AMBIGUOUS_SIDE_DEG = 3.0
# Below this the Moon's upper limb has set, even with refraction.
_MOON_SET_DEG = -1.0
# A pass begins and ends on the elevation limit, so its end samples need some tolerance.
_SKYLINE_TOLERANCE_DEG = 0.1
# Added to the longest slew, for the last frame's read-out and the start of tracking.
_CHANGEOVER_MARGIN_S = 8
# Steps for sampling a low pass. The fine one is needed where an axis near its pole, or a tree, is over in seconds.
_FINE_STEP_S = 1.5
_COARSE_STEP_S = 5.0

_UP = 2  # in a local vector
_OUT_OF_REACH = "too short, behind the horizon, or beyond the mount's limits"


@dataclass(frozen=True)
class Window:
    """A stretch of one pass that can be observed without a break.

    Attributes:
        span: When it opens and closes.
        culmination_tai_s: When the pass is highest, which may be outside the window.
        waits_ahead: Whether the mount cannot follow the object, and must wait ahead of it for a streak.
    """

    span: Interval
    culmination_tai_s: float
    waits_ahead: bool = False


@dataclass(frozen=True)
class TaskConstraints:
    """A task's own constraints on time and geometry. The defaults rule nothing out.

    Attributes:
        span: When it may be observed. Either end may be infinite.
        min_elevation_deg, max_phase_angle_deg: Limits on the object's elevation and solar phase angle.
        min_moon_distance_deg: The least angle from the Moon, which counts only while the Moon is up.
    """

    span: Interval
    min_elevation_deg: float = 0.0
    max_phase_angle_deg: float = 180.0
    min_moon_distance_deg: float = 0.0

    @classmethod
    def of(cls, request: Request) -> "TaskConstraints":
        """Return the constraints that `request` sets."""
        return cls(
            span=Interval(request.not_before_tai_s or -math.inf, request.not_after_tai_s or math.inf),
            min_elevation_deg=request.min_elevation_deg or 0,
            max_phase_angle_deg=request.max_phase_angle_deg or 180,
            min_moon_distance_deg=request.min_moon_distance_deg or 0,
        )


@dataclass(frozen=True)
class SiteConstraints:
    """The constraints that hold for every task at one telescope.

    Attributes:
        site: Where it stands.
        observing: The configured skyline, darkness and exposure limits.
        mount: The mount's rates, geometry and limits of travel.
    """

    site: Site
    observing: ObservingConfig
    mount: MountLimits

    @property
    def min_elevation_deg(self) -> float:
        """The lowest elevation that both the configuration and the mount allow."""
        return max(self.observing.min_elevation_deg, self.mount.min_elevation_deg + _ELEVATION_MARGIN_DEG)

    @property
    def changeover_s(self) -> float:
        """A time between visits that is enough for any slew, and for the last frame's read-out."""
        return self.mount.slew_s(180.0) + _CHANGEOVER_MARGIN_S

    @property
    def fast_step_s(self) -> float:
        """The step at which a low pass is sampled."""
        return _FINE_STEP_S if self.mount.geometry or self.observing.horizon_deg else _COARSE_STEP_S


def horizon_deg(observing: ObservingConfig, azimuth_deg: ArrayLike) -> Array:
    """Return the lowest elevation that `observing` allows at each `azimuth_deg`, by its skyline and its flat limit."""
    azimuths_deg, elevations_deg = np.transpose(observing.horizon_deg or [(0.0, 0.0)])
    skyline_deg = np.interp(np.asarray(azimuth_deg, float), azimuths_deg, elevations_deg, period=360)
    return np.asarray(np.maximum(skyline_deg, observing.min_elevation_deg))


def observable_passes(
    element_sets: list[ElementSet], span: Interval, limits: SiteConstraints
) -> tuple[list[Pass], dict[int, str]]:
    """Find the passes of `element_sets` within `span` that are sunlit, and as high and as dark as `limits` require.

    Returns:
        The passes, and by catalogue number the reason for each object that could not be propagated.
    """
    search = find_passes(
        element_sets,
        limits.site,
        span,
        min_elevation_deg=limits.min_elevation_deg,
        max_sun_elevation_deg=limits.observing.max_sun_elevation_deg,
    )
    return search.passes, search.propagation_errors


def windows_in(
    tracks: Tracks, constraints: Sequence[TaskConstraints], limits: SiteConstraints
) -> tuple[list[list[Window]], list[str | None]]:
    """Cut each pass into the windows in which it can be observed.

    If the mount can follow none of a pass, it can still wait ahead of the object.

    Args:
        tracks: The sampled passes.
        constraints: For each pass, those of its task.
        limits: Those of the site and the mount.

    Returns:
        For each pass, its windows in order of time; and the constraint that rules all of it out, in words, or None.
    """
    mount = limits.mount
    axes = Axes(limits.site.latitude_deg, mount.geometry)
    is_clear, obstacles = _clear_samples(tracks, constraints, limits)
    can_follow = is_clear & _can_follow(tracks, axes, mount)

    windows = []
    for visible, allowed, first, end in zip(
        tracks.passes, constraints, tracks.offsets, tracks.offsets[1:], strict=False
    ):
        tai_s = tracks.tai_s[first:end]
        local = tracks.local[first:end]
        spans: list[Interval] = []
        for run in _runs(can_follow[first:end]):
            spans += _spans_without_flip(tai_s[run], local[run], axes, mount)
        min_span_s = min(SHORTEST_S, visible.interval.duration_s)
        waits_ahead = not any(span.duration_s >= min_span_s for span in spans)
        if waits_ahead:
            spans = [_span(tai_s[run]) for run in _runs(is_clear[first:end])]
        else:
            spans.sort()
        parts = (span.overlap(allowed.span) for span in spans)
        windows.append([Window(part, visible.culmination_tai_s, waits_ahead) for part in parts if part])
    return windows, obstacles


def _clear_samples(
    tracks: Tracks, constraints: Sequence[TaskConstraints], limits: SiteConstraints
) -> tuple[Array, list[str | None]]:
    """Return which samples meet the skyline and their task's constraints, and what leaves each pass with none."""
    passes = tracks.pass_indices
    local = tracks.local
    azimuth_deg, elevation_deg = azimuth_elevation_deg(local)
    min_elevation_deg = np.array([entry.min_elevation_deg for entry in constraints])
    max_phase_deg = np.array([entry.max_phase_angle_deg for entry in constraints])
    min_moon_deg = np.array([entry.min_moon_distance_deg for entry in constraints])
    tests = {
        _OUT_OF_REACH: elevation_deg > horizon_deg(limits.observing, azimuth_deg) - _SKYLINE_TOLERANCE_DEG,
        "below the task's min_elevation_deg": elevation_deg >= min_elevation_deg[passes] - 1e-3,
    }
    if (max_phase_deg != 180).any() or (min_moon_deg != 0).any():
        sun, moon = sun_and_moon(limits.site, tracks.tai_s)
        has_moon_set = moon[:, _UP] < math.sin(math.radians(_MOON_SET_DEG))
        is_far_from_moon = angle_apart_deg(moon, local) >= min_moon_deg[passes]
        tests["beyond the task's max_phase_angle_deg"] = angle_apart_deg(sun, -local) <= max_phase_deg[passes]
        tests["within the task's min_moon_distance_deg"] = has_moon_set | is_far_from_moon

    # The test that is blamed is the one that takes a pass's last clear sample.
    is_clear = np.ones(len(tracks.tai_s), bool)
    obstacles: list[str | None] = [None] * len(constraints)
    for obstacle, is_met in tests.items():
        is_clear &= is_met
        has_clear_sample = np.logical_or.reduceat(is_clear, tracks.offsets[:-1])
        for index in np.flatnonzero(~has_clear_sample):
            obstacles[index] = obstacles[index] or obstacle
    return is_clear, obstacles


def _can_follow(tracks: Tracks, axes: Axes, mount: MountLimits) -> Array:
    """Return whether one of the mount's ways suits the steps on both sides of each sample."""
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = RequiredRates.along(axes, tracks.local, tracks.tai_s)
    is_suited = np.zeros(len(tracks.tai_s) - 1, bool)
    for way in mount.usable_ways:
        is_suited |= way.suits(rates, _USABLE_RATE_FRACTION)
    is_suited[tracks.offsets[1:-1] - 1] = True  # the step from one pass to the next is no motion
    return np.asarray(np.append(is_suited, True) & np.insert(is_suited, 0, True))


def _spans_without_flip(tai_s: Array, local: Array, axes: Axes, mount: MountLimits) -> Iterator[Interval]:
    """Yield the spans of a track that the mount can follow without a meridian flip, wherever in them it joins in."""
    if mount.geometry != "german":
        yield _span(tai_s)
        return
    allowed_deg = mount.past_meridian_deg - _MERIDIAN_MARGIN_DEG
    past_meridian_deg = [axes.past_meridian_deg(local, side) for side in (1, -1)]
    if all(past_deg.max() < allowed_deg for past_deg in past_meridian_deg):
        yield _span(tai_s)
        return
    for this_side_deg, other_side_deg in (past_meridian_deg, past_meridian_deg[::-1]):
        for run in _runs(this_side_deg < allowed_deg):
            # It may begin where the side is ambiguous only if the other side would serve just as well.
            is_side_certain = this_side_deg[run] < -min(_AMBIGUOUS_SIDE_DEG, allowed_deg)
            can_begin = is_side_certain | (other_side_deg[run].max() < allowed_deg)
            if can_begin.any() and this_side_deg[run].min() < 0:
                yield _span(tai_s[run][can_begin.argmax() :])


def _runs(is_true: Array) -> list[slice]:
    """Return a slice for each run of consecutive true values."""
    if is_true.all():
        return [slice(None)]
    edges = np.flatnonzero(np.diff(is_true, prepend=False, append=False))
    return [slice(first, end) for first, end in edges.reshape(-1, 2)]


def _span(tai_s: Array) -> Interval:
    return Interval(float(tai_s[0]), float(tai_s[-1]))


def why_unobservable(elements: ElementSet, span: Interval, limits: SiteConstraints) -> str:
    """Say why the object of `elements` cannot be observed within `limits` during `span`, given that it cannot."""
    above = find_passes([elements], limits.site, span, min_elevation_deg=limits.min_elevation_deg, geometric=True)
    passes, _ = observable_passes([elements], span, limits)
    return why_no_window(
        rises=bool(above.passes), has_pass=bool(passes), obstacle=None, is_whole=True, horizon=span, limits=limits
    )


def why_no_window(
    rises: bool, has_pass: bool, obstacle: str | None, is_whole: bool, horizon: Interval, limits: SiteConstraints
) -> str:
    """Say, for the user, why an object has no visibility window.

    Args:
        rises: Whether it is ever high enough, by day or night.
        has_pass: Whether it is ever high enough while it is sunlit and the site is dark.
        obstacle: The constraint that rules its passes out, if `windows_in` named one.
        is_whole: Whether the task would take any time in `horizon`.
        horizon: The interval that was searched.
        limits: For the elevation limit that the text quotes.
    """
    hours = f"{horizon.duration_s / 3600:.3g} h"
    within = f"in the next {hours}" if is_whole else f"in the time asked for, as far as {hours} ahead"
    if not rises:
        return f"it does not rise above {limits.min_elevation_deg:g} degrees {within}"
    if not has_pass:
        return f"its passes {within} are all in daylight, twilight or the Earth's shadow"
    return f"its passes {within} are {obstacle or _OUT_OF_REACH}"
