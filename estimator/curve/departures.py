"""Change detection: whether an object's latest arc departs from its earlier ones, in brightness or in rotation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from estimator.spin.rotation import Rotation
from skymodel.arrays import Array
from skymodel.time.utc import format_utc

# Arcs are compared within bins of signed phase angle, from -180 to 180 degrees inclusive.
_BIN_DEG = 10.0
_BINS = 37
_MIN_POINTS_PER_BIN = 3  # the fewest whose median passes over a glint

# A change of brightness.
_MIN_EARLIER_ARCS = 4  # fewer say too little of the usual scatter
_FALSE_ALARM = 2e-3  # for each arc, brighter or fainter
_MIN_SCATTER_MAGNITUDE = 0.05  # a few arcs may agree more closely than this by accident
_MIN_CHANGE_MAGNITUDE = 0.4  # however significant, a smaller change could be haze or another view

# A change of rotation.
_ARCS_THAT_AGREE = 2  # so many earlier verdicts must be alike before a different one counts
_PERIOD_TOLERANCE = 0.02  # relative
_SYNODIC_RAD_S = 0.02  # how fast the view of a low orbit can turn, which adds to the spin
_MAX_SYNODIC_TOLERANCE = 0.1  # or else all long periods would seem the same
_PERIOD_MULTIPLES = (1, 2, 3, 4)  # one pass may show a half, a third or a quarter of the period that another shows


@dataclass(frozen=True)
class ArcSummary:
    """What is kept of one unbroken arc of a light curve.

    Attributes:
        start_tai_s: The time of its first point.
        duration_s: The time from that to its last.
        rotation: The verdict on this arc alone.
        binned_magnitudes: Its median standard magnitude in each bin of signed phase angle; NaN where it has none.
    """

    start_tai_s: float
    duration_s: float
    rotation: Rotation
    binned_magnitudes: Array


@dataclass(frozen=True)
class Departure:
    """A way in which an object has stopped behaving as it did.

    Attributes:
        tai_s: The start of the arc that shows it.
        kind: `brighter`, `fainter`, `began-rotating`, `stopped-rotating` or `period`; or `signature`, for a pass that
            is unlike its forecast.
        text: A description for the user.
    """

    tai_s: float
    kind: str
    text: str

    def to_json(self) -> dict[str, Any]:
        """The departure as an entry of `departures[]`."""
        return {"time": format_utc(self.tai_s), "kind": self.kind, "text": self.text}


def bin_by_phase(standard_magnitudes: Array, signed_phase_angles_deg: Array) -> Array:
    """The median magnitude in each bin of signed phase angle, or NaN. Points whose angle is NaN are left out."""
    is_known = np.isfinite(signed_phase_angles_deg)
    magnitudes = standard_magnitudes[is_known]
    bins = ((signed_phase_angles_deg[is_known] + 180) // _BIN_DEG).astype(int)
    medians = np.full(_BINS, np.nan)
    for index in np.flatnonzero(np.bincount(bins) >= _MIN_POINTS_PER_BIN):
        medians[index] = np.median(magnitudes[bins == index])
    return medians


def departures(earlier: Sequence[ArcSummary], latest: ArcSummary) -> list[Departure]:
    """How the latest arc departs from the earlier ones, which come oldest first. The list is usually empty."""
    findings = (_brightness_change(earlier, latest), _rotation_change(earlier, latest))
    return [Departure(latest.start_tai_s, kind, text) for kind, text in filter(None, findings)]


def _offset_magnitude(arc: ArcSummary, others: Sequence[ArcSummary]) -> float:
    """How much fainter an arc is than the others at the same phase angles; NaN if they share none."""
    table = np.array([other.binned_magnitudes for other in others])
    is_shared = np.isfinite(arc.binned_magnitudes) & np.isfinite(table).any(axis=0)
    if not is_shared.any():
        return np.nan
    return float(np.median(arc.binned_magnitudes[is_shared] - np.nanmedian(table[:, is_shared], axis=0)))


def _brightness_change(earlier: Sequence[ArcSummary], latest: ArcSummary) -> tuple[str, str] | None:
    """The kind and the text of a change of brightness, if there is one.

    It is judged by Student's t, against how well each earlier arc is predicted by the rest.
    """
    if len(earlier) < _MIN_EARLIER_ARCS:
        return None
    leave_one_out = []
    for arc in earlier:
        others = [other for other in earlier if other is not arc]
        leave_one_out.append(_offset_magnitude(arc, others))
    usual = np.array(leave_one_out)
    usual = usual[np.isfinite(usual)]
    if len(usual) < _MIN_EARLIER_ARCS:
        return None

    offset = _offset_magnitude(latest, earlier)
    scatter = max(float(np.sqrt(np.mean(usual**2))), _MIN_SCATTER_MAGNITUDE)
    critical_t = -stdtrit(len(usual) - 1, _FALSE_ALARM / 2)
    is_changed = abs(offset) > max(critical_t * scatter, _MIN_CHANGE_MAGNITUDE)
    if not is_changed:
        return None
    kind = "fainter" if offset > 0 else "brighter"
    return kind, f"{abs(offset):.1f} mag {kind} than on {len(usual)} earlier arcs, which agree to {scatter:.2f} mag"


def _rotation_change(earlier: Sequence[ArcSummary], latest: ArcSummary) -> tuple[str, str] | None:
    """The kind and the text of a change of rotation, if there is one.

    A steady arc counts only if it was long enough to have shown the period in question.
    """
    judged = [arc for arc in earlier if arc.rotation.state != "undetermined"][-_ARCS_THAT_AGREE:]
    if len(judged) < _ARCS_THAT_AGREE:
        return None
    periods_s = [arc.rotation.period.period_s for arc in judged if arc.rotation.period]
    period = latest.rotation.period
    if period and not periods_s and all(arc.duration_s > period.period_s for arc in judged):
        return "began-rotating", f"was steady, and now repeats every {period.period_s:.4g} s"

    had_one_spin = len(periods_s) == len(judged) and _is_same_spin(*periods_s)
    if not had_one_spin:
        return None
    if latest.rotation.state == "steady" and latest.duration_s > 2 * max(periods_s):
        return "stopped-rotating", f"repeated every {periods_s[-1]:.4g} s, and is now steady"
    if period and not any(_is_same_spin(period.period_s, known_s) for known_s in periods_s):
        return "period", f"repeated every {periods_s[-1]:.4g} s, and now does every {period.period_s:.4g} s"
    return None


def _is_same_spin(first_s: float, second_s: float) -> bool:
    """Whether two apparent periods could come from one rate of spin."""
    short_s, long_s = sorted((first_s, second_s))
    tolerance = _PERIOD_TOLERANCE + min(_SYNODIC_RAD_S * long_s / (2 * np.pi), _MAX_SYNODIC_TOLERANCE)
    return any(abs(long_s / (multiple * short_s) - 1) < tolerance for multiple in _PERIOD_MULTIPLES)
