"""Steady or rotating, for an object with no shape model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimator.spin.period import MIN_POINTS, Period, find_period
from skymodel.arrays import Array, robust_sigma

_MAX_POINTS = 6000
_ARCS_TRIED = 4
_STEADY_SPAN_S = 60.0
_STEADY_FLICKER_MAGNITUDE = 0.1
_STEADY_SWING_MAGNITUDE = 0.3


@dataclass(frozen=True)
class Rotation:
    """`state` is `steady`, `rotating` or `undetermined`. Steady means no rotation within the arcs seen."""

    state: str
    period: Period | None = None


def judge_arc(tai_s: Array, magnitudes: Array, sigmas: Array) -> Rotation:
    tai_s = tai_s[-_MAX_POINTS:]
    magnitudes = magnitudes[-_MAX_POINTS:]
    sigmas = sigmas[-_MAX_POINTS:]
    if period := find_period(tai_s, magnitudes):
        return Rotation("rotating", period)
    return Rotation("steady" if _is_steady(tai_s, magnitudes, sigmas) else "undetermined")


def latest_rotation(arcs: Sequence[tuple[float, Rotation]]) -> Rotation:
    """From each arc's length in seconds and its own verdict, oldest first."""
    steady_span_s = 0.0
    for span_s, rotation in arcs[::-1][:_ARCS_TRIED]:
        if rotation.period:
            # A later arc overrules it only if it was long enough to have shown this period.
            return Rotation("steady") if steady_span_s > rotation.period.period_s else rotation
        if rotation.state == "steady":
            steady_span_s = max(steady_span_s, span_s)
        elif span_s >= _STEADY_SPAN_S and not steady_span_s:
            steady_span_s = -np.inf
    return Rotation("steady" if steady_span_s > 0 else "undetermined")


def unbroken_arcs(tai_s: Array) -> list[Array]:
    """The indices of each that has points enough."""
    if len(tai_s) < MIN_POINTS:
        return []
    steps_s = np.diff(tai_s)
    breaks = 1 + np.flatnonzero(steps_s > max(120.0, 15 * float(np.median(steps_s))))
    return [arc for arc in np.split(np.arange(len(tai_s)), breaks) if len(arc) >= MIN_POINTS]


def _is_steady(tai_s: Array, magnitudes: Array, sigmas: Array) -> bool:
    """Long enough, no flicker beyond the noise, and no more ups and downs than the changing view explains."""
    if np.ptp(tai_s) < _STEADY_SPAN_S:
        return False
    noise = float(np.median(sigmas))
    flicker = robust_sigma(np.diff(magnitudes, 2)) / np.sqrt(6)
    if flicker > np.hypot(_STEADY_FLICKER_MAGNITUDE, 1.5 * noise):
        return False
    parts = np.array_split(magnitudes, min(len(magnitudes) // 3, 60))
    swing = max(_STEADY_SWING_MAGNITUDE, 4 * flicker)
    return count_reversals(np.array([np.median(part) for part in parts]), swing) <= 3


def count_reversals(levels: Array, swing: float) -> int:
    """How often the curve turns back by more than `swing`."""
    count = 0
    heading = 0
    low = levels[0]
    high = levels[0]
    for level in levels:
        low = min(low, level)
        high = max(high, level)
        turned_to = 1 if level - low > swing and heading <= 0 else -1 if high - level > swing and heading >= 0 else 0
        if turned_to:
            count = count + abs(heading)
            heading = turned_to
            low = level
            high = level
    return count
