"""An object's light curve over its recent passes, and what it shows with no model."""

from collections import deque

import numpy as np

from estimator.curve.departures import Arc, Departure, departures, levels_by_phase
from estimator.curve.phase import PhaseCurve, phase_curve, standard_magnitudes
from estimator.spin.rotation import Rotation, judge_arc, latest_rotation, unbroken_arcs
from skymodel.arrays import Array

_POINTS = 20000
_ARCS = 16
_BETWEEN_REVIEWS_S = 15.0


class CurveRecord:
    def __init__(self) -> None:
        self._rows: deque[list[float]] = deque(maxlen=_POINTS)
        self._arcs: dict[tuple[float, int], Arc] = {}
        self._unreviewed = 0
        self.rotation = Rotation("undetermined")
        self.phase_curve: PhaseCurve | None = None
        self.departures: list[Departure] = []

    def extend(self, tai_s: Array, magnitudes: Array, sigmas: Array, signed_phase_angles_deg: Array) -> None:
        """In time order. Where the phase angle is known, the magnitude is at 1,000 km; elsewhere the angle is NaN."""
        self._rows.extend(np.column_stack([tai_s, magnitudes, sigmas, signed_phase_angles_deg]).tolist())
        self._unreviewed += len(tai_s)

    def review(self, thorough: bool, band: str | None) -> None:
        """Unless `thorough`, it waits until the curve has grown by a tenth, and by some seconds or by half."""
        if self._unreviewed <= (0 if thorough else min(len(self._rows), 1000) // 10):
            return
        is_small_step = not thorough and self._unreviewed < len(self._rows) / 2
        if is_small_step and self._rows[-1][0] - self._rows[-1 - self._unreviewed][0] < _BETWEEN_REVIEWS_S:
            return
        rows = np.array(self._rows)
        self._unreviewed = 0
        placed = rows[np.isfinite(rows[:, 3])]
        self.phase_curve = phase_curve(placed[:, 1], np.abs(placed[:, 3]), band)
        rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
        spans = {(rows[span[0], 0], len(span)): span for span in unbroken_arcs(rows[:, 0])[-_ARCS:]}
        self._arcs = {key: self._arcs.get(key) or _arc(rows[span]) for key, span in spans.items()}
        arcs = list(self._arcs.values())
        self.rotation = latest_rotation([(arc.duration_s, arc.rotation) for arc in arcs])
        self.departures = departures(arcs[:-1], arcs[-1]) if arcs else []


def _arc(rows: Array) -> Arc:
    tai_s, magnitudes, sigmas, phase_angles_deg = rows.T
    levels = levels_by_phase(standard_magnitudes(magnitudes, phase_angles_deg), phase_angles_deg)
    return Arc(float(tai_s[0]), float(np.ptp(tai_s)), judge_arc(tai_s, magnitudes, sigmas), levels)
