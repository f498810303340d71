"""Whether an object with no shape model is steady or rotating, judged arc by arc of its light curve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimator.spin.period import MIN_POINTS, Period, find_period
from skymodel.arrays import Array, robust_sigma

_MAX_POINTS = 6000  # in one search for a period, which bounds its time
_RECENT_ARCS = 4  # older ones no longer speak for the present state
# An arc ends at a pause that is longer than both this time and this many of its usual steps.
_MIN_BREAK_S = 120.0
_MIN_BREAK_STEPS = 15

# A steady arc. Its changing view alone may make it rise and fall, but slowly, and only a few times.
_MIN_STEADY_SPAN_S = 60.0
_MAX_FLICKER_MAGNITUDE = 0.1  # from point to point, beyond the noise
_NOISE_MARGIN = 1.5  # stated errors are often too small
_MIN_SWING_MAGNITUDE = 0.3  # a turn counts as a reversal if it exceeds both this and so many times the flicker
_MIN_SWING_FLICKERS = 4
_MAX_REVERSALS = 3
# Reversals are counted in the medians of bins, so that a glint makes none.
_MIN_POINTS_PER_BIN = 3
_MAX_BINS = 60

# Unresolved flicker has this rms or more, and is in more of the points than a few glints are.
_MIN_UNRESOLVED_MAGNITUDE = 0.25
_MIN_JUMP_FRACTION = 0.15
_MAX_STEP_CORRELATION = -0.25


@dataclass(frozen=True)
class Rotation:
    """A verdict on an object's rotation.

    Attributes:
        state: `steady`, `rotating` or `undetermined`. Steady means no rotation within the arcs seen.
        period: The period, if it is rotating.
        unresolved_magnitude: If it is undetermined and flickers faster than it was sampled, the rms of that flicker.
    """

    state: str
    period: Period | None = None
    unresolved_magnitude: float | None = None


def judge_arc(tai_s: Array, magnitudes: Array, sigmas: Array) -> Rotation:
    """The verdict on one unbroken arc.

    Args:
        tai_s: The times, rising strictly, shape (n,).
        magnitudes: The magnitudes, corrected for range.
        sigmas: Their errors, in magnitudes.
    """
    period = find_period(tai_s[-_MAX_POINTS:], magnitudes[-_MAX_POINTS:])
    if period is None and len(tai_s) > _MAX_POINTS:
        # The latest points of a video span only a minute or two. A slower spin shows in the whole arc, averaged.
        size = -(-len(tai_s) // _MAX_POINTS)
        kept = len(tai_s) // size * size
        tai_s, magnitudes, sigmas = (own[-kept:].reshape(-1, size).mean(axis=1) for own in (tai_s, magnitudes, sigmas))
        period = find_period(tai_s, magnitudes)
    if period:
        return Rotation("rotating", period)
    if _is_steady(tai_s, magnitudes, sigmas):
        return Rotation("steady")
    return Rotation("undetermined", unresolved_magnitude=_unresolved_magnitude(magnitudes, sigmas))


def _unresolved_magnitude(magnitudes: Array, sigmas: Array) -> float | None:
    """The scatter from each point to the next beyond the noise, if it shows changes faster than the sampling."""
    # The mean square is used, and not a robust one, since a flash in one frame of five is just what is looked for.
    steps = np.diff(magnitudes)
    excess_variance = np.mean(steps**2) / 2 - (_NOISE_MARGIN * float(np.median(sigmas))) ** 2
    jumps = np.mean(np.abs(steps) > _MIN_UNRESOLVED_MAGNITUDE)
    # Between independent values, each step tends to undo the last, and their correlation is -1/2.
    is_white = np.mean(steps[1:] * steps[:-1]) < _MAX_STEP_CORRELATION * np.mean(steps**2)
    if is_white and excess_variance > _MIN_UNRESOLVED_MAGNITUDE**2 and jumps > _MIN_JUMP_FRACTION:
        return float(np.sqrt(excess_variance))
    return None


def latest_rotation(arcs: Sequence[tuple[float, Rotation]]) -> Rotation:
    """The present state of rotation, from the last few arcs.

    Args:
        arcs: Each arc's length in seconds and its own verdict, oldest first.
    """
    longest_steady_s = 0.0
    for span_s, rotation in reversed(arcs[-_RECENT_ARCS:]):
        if rotation.period:
            # A later arc overrules it only if it was long enough to have shown this period.
            return Rotation("steady") if longest_steady_s > rotation.period.period_s else rotation
        if rotation.state == "steady":
            longest_steady_s = max(longest_steady_s, span_s)
        elif span_s >= _MIN_STEADY_SPAN_S and not longest_steady_s:
            longest_steady_s = -np.inf
    if longest_steady_s > 0:
        return Rotation("steady")
    return Rotation("undetermined", unresolved_magnitude=arcs[-1][1].unresolved_magnitude if arcs else None)


def unbroken_arcs(tai_s: Array) -> list[Array]:
    """Cut rising times at their long pauses, and give the indices of each arc that has points enough for a period."""
    if len(tai_s) < MIN_POINTS:
        return []
    steps_s = np.diff(tai_s)
    breaks = 1 + np.flatnonzero(steps_s > max(_MIN_BREAK_S, _MIN_BREAK_STEPS * float(np.median(steps_s))))
    return [arc for arc in np.split(np.arange(len(tai_s)), breaks) if len(arc) >= MIN_POINTS]


def _is_steady(tai_s: Array, magnitudes: Array, sigmas: Array) -> bool:
    """Whether an arc is long enough, with no flicker beyond the noise, and no more reversals than the view explains."""
    if np.ptp(tai_s) < _MIN_STEADY_SPAN_S:
        return False
    # Second differences take out the trend, and have six times the variance of white noise.
    flicker = robust_sigma(np.diff(magnitudes, 2)) / np.sqrt(6)
    if flicker > np.hypot(_MAX_FLICKER_MAGNITUDE, _NOISE_MARGIN * float(np.median(sigmas))):
        return False
    bins = np.array_split(magnitudes, min(len(magnitudes) // _MIN_POINTS_PER_BIN, _MAX_BINS))
    levels = np.array([np.median(part) for part in bins])
    return count_reversals(levels, max(_MIN_SWING_MAGNITUDE, _MIN_SWING_FLICKERS * flicker)) <= _MAX_REVERSALS


def count_reversals(levels: Array, swing: float) -> int:
    """How often a series turns back by more than `swing`, which is in the unit of its `levels`."""
    count = 0
    direction = 0  # 1 while rising and -1 while falling; 0 until the first swing
    low = high = levels[0]
    for level in levels:
        low = min(low, level)
        high = max(high, level)
        if level - low > swing and direction <= 0:
            new_direction = 1
        elif high - level > swing and direction >= 0:
            new_direction = -1
        else:
            continue
        if direction:
            count += 1
        direction = new_direction
        low = high = level
    return count
