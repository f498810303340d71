"""Whether an object's latest arc departs from its earlier ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from estimator.spin.rotation import Rotation
from skymodel.arrays import Array
from skymodel.time.utc import format_utc

_BIN_DEG = 10.0
_BINS = 37
_LEAST_ARCS = 4
_LEAST_ALIKE = 2
_FALSE_ALARM = 2e-3
_LEAST_SCATTER_MAGNITUDE = 0.05
_LEAST_CHANGE_MAGNITUDE = 0.4
_SYNODIC_RAD_S = 0.02  # how fast the view of a low orbit can turn, which adds to the spin


@dataclass(frozen=True)
class Arc:
    """`levels` are its median standard magnitudes by phase angle, NaN where it has none."""

    start_tai_s: float
    duration_s: float
    rotation: Rotation
    levels: Array


@dataclass(frozen=True)
class Departure:
    """`kind` is `brighter`, `fainter`, `began-rotating`, `stopped-rotating` or `period`."""

    tai_s: float
    kind: str
    text: str

    def to_json(self) -> dict[str, Any]:
        return {"time": format_utc(self.tai_s), "kind": self.kind, "text": self.text}


def levels_by_phase(standard_magnitudes: Array, signed_phase_angles_deg: Array) -> Array:
    is_known = np.isfinite(signed_phase_angles_deg)
    levels = np.full(_BINS, np.nan)
    numbers = ((signed_phase_angles_deg[is_known] + 180) // _BIN_DEG).astype(int)
    for number in np.flatnonzero(np.bincount(numbers) >= 3):
        levels[number] = np.median(standard_magnitudes[is_known][numbers == number])
    return levels


def departures(earlier: Sequence[Arc], latest: Arc) -> list[Departure]:
    found = (_in_brightness(earlier, latest), _in_rotation(earlier, latest))
    return [Departure(latest.start_tai_s, *pair) for pair in found if pair]


def _offset(arc: Arc, others: Sequence[Arc]) -> float:
    """How much fainter it is than the others at the same phase angles; NaN if they share none."""
    table = np.array([other.levels for other in others])
    is_shared = np.isfinite(arc.levels) & np.isfinite(table).any(axis=0)
    return (
        float(np.median(arc.levels[is_shared] - np.nanmedian(table[:, is_shared], axis=0)))
        if is_shared.any()
        else np.nan
    )


def _in_brightness(earlier: Sequence[Arc], latest: Arc) -> tuple[str, str] | None:
    """Judged by Student's t against how well each earlier arc is foretold by the rest."""
    if len(earlier) < _LEAST_ARCS:
        return None
    usual = np.array([_offset(arc, [other for other in earlier if other is not arc]) for arc in earlier])
    usual = usual[np.isfinite(usual)]
    offset = _offset(latest, earlier)
    if len(usual) < _LEAST_ARCS:
        return None
    scatter = max(float(np.sqrt(np.mean(usual**2))), _LEAST_SCATTER_MAGNITUDE)
    if not abs(offset) > max(-stdtrit(len(usual) - 1, _FALSE_ALARM / 2) * scatter, _LEAST_CHANGE_MAGNITUDE):
        return None
    kind = "fainter" if offset > 0 else "brighter"
    return kind, f"{abs(offset):.1f} mag {kind} than on {len(usual)} earlier arcs, which agree to {scatter:.2f} mag"


def _in_rotation(earlier: Sequence[Arc], latest: Arc) -> tuple[str, str] | None:
    """A steady arc counts only if it was long enough to have shown the period in question."""
    judged = [arc for arc in earlier if arc.rotation.state != "undetermined"][-_LEAST_ALIKE:]
    periods_s = [arc.rotation.period.period_s for arc in judged if arc.rotation.period]
    period = latest.rotation.period
    if len(judged) < _LEAST_ALIKE:
        return None
    if period and not periods_s and all(arc.duration_s > period.period_s for arc in judged):
        return "began-rotating", f"was steady, and now repeats every {period.period_s:.4g} s"
    if len(periods_s) < len(judged) or not _is_same_spin(*periods_s):
        return None
    if latest.rotation.state == "steady" and latest.duration_s > 2 * max(periods_s):
        return "stopped-rotating", f"repeated every {periods_s[-1]:.4g} s, and is now steady"
    if period and not any(_is_same_spin(period.period_s, known_s) for known_s in periods_s):
        return "period", f"repeated every {periods_s[-1]:.4g} s, and now does every {period.period_s:.4g} s"
    return None


def _is_same_spin(first_s: float, second_s: float) -> bool:
    """One pass may show a half or a third of the period that another shows."""
    short_s, long_s = sorted((first_s, second_s))
    tolerance = 0.02 + min(_SYNODIC_RAD_S * long_s / (2 * np.pi), 0.1)
    return any(abs(long_s / (multiple * short_s) - 1) < tolerance for multiple in (1, 2, 3, 4))
