"""An object's light curve over its recent passes, and what it shows with no model."""

from collections import deque

import numpy as np

from estimator.curve.departures import ArcSummary, Departure, bin_by_phase, departures
from estimator.curve.phase import PhaseCurve, phase_curve, standard_magnitudes
from estimator.spin.rotation import Rotation, judge_arc, latest_rotation, unbroken_arcs
from skymodel.arrays import Array

# The columns of a row of the curve.
_TIME = 0
_MAGNITUDE = 1
_SIGMA = 2
_PHASE_ANGLE = 3

# These bound the memory that an object takes, and the time that a review of it does.
_MAX_POINTS = 20000
_MAX_ARCS = 16
# A review searches the growing arc for a period again, which is too slow to do at every point of a fast camera.
_MAX_POINTS_BETWEEN_REVIEWS = 100
_MIN_BETWEEN_REVIEWS_S = 15.0


class CurveRecord:
    """One object's recent light curve. Add points with `extend`, and bring the attributes up to date with `review`.

    Attributes:
        rotation: Whether the object is now steady or rotating.
        phase_curve: Its brightness against phase angle, once enough points have one.
        departures: How its latest arc differs from the earlier ones.
    """

    def __init__(self) -> None:
        self._rows: deque[list[float]] = deque(maxlen=_MAX_POINTS)
        self._summaries: dict[tuple[float, int], ArcSummary] = {}  # by the arc's first time and its number of points
        self._unreviewed = 0
        self.rotation = Rotation("undetermined")
        self.phase_curve: PhaseCurve | None = None
        self.departures: list[Departure] = []

    def extend(self, tai_s: Array, magnitudes: Array, sigmas: Array, signed_phase_angles_deg: Array) -> None:
        """Append points to the curve.

        Args:
            tai_s: Their times, shape (n,).
            magnitudes: Their magnitudes; at a range of 1,000 km wherever the phase angle is known.
            sigmas: The errors of those.
            signed_phase_angles_deg: As `Photometry.reduced` gives them, with NaN where unknown.
        """
        self._rows.extend(np.column_stack([tai_s, magnitudes, sigmas, signed_phase_angles_deg]).tolist())
        self._unreviewed += len(tai_s)

    def review(self, thorough: bool, band: str | None) -> None:
        """Work out the phase curve, the rotation and the departures again.

        Args:
            thorough: Whether one new point is reason enough. Otherwise this waits until the curve has grown by a tenth
                or by a hundred points, and then until the new points span some seconds or are half of it.
            band: The name of the magnitudes' band.
        """
        if not self._is_review_due(thorough):
            return
        rows = np.array(self._rows)
        self._unreviewed = 0

        with_geometry = rows[np.isfinite(rows[:, _PHASE_ANGLE])]
        self.phase_curve = phase_curve(with_geometry[:, _MAGNITUDE], np.abs(with_geometry[:, _PHASE_ANGLE]), band)

        # The period search needs times that rise strictly. An arc that has not changed is not searched again.
        _, first_at_each_time = np.unique(rows[:, _TIME], return_index=True)
        rows = rows[first_at_each_time]
        summaries = {}
        for indices in unbroken_arcs(rows[:, _TIME])[-_MAX_ARCS:]:
            key = (rows[indices[0], _TIME], len(indices))
            summaries[key] = self._summaries.get(key) or _summarise(rows[indices])
        self._summaries = summaries

        arcs = list(summaries.values())
        self.rotation = latest_rotation([(arc.duration_s, arc.rotation) for arc in arcs])
        self.departures = departures(arcs[:-1], arcs[-1]) if arcs else []

    def _is_review_due(self, thorough: bool) -> bool:
        if thorough:
            return self._unreviewed > 0
        if self._unreviewed <= min(len(self._rows) // 10, _MAX_POINTS_BETWEEN_REVIEWS):
            return False
        if self._unreviewed >= len(self._rows) / 2:
            return True
        last_reviewed = self._rows[-1 - self._unreviewed]
        return self._rows[-1][_TIME] - last_reviewed[_TIME] >= _MIN_BETWEEN_REVIEWS_S


def _summarise(rows: Array) -> ArcSummary:
    tai_s = rows[:, _TIME]
    magnitudes = rows[:, _MAGNITUDE]
    phase_angles_deg = rows[:, _PHASE_ANGLE]
    return ArcSummary(
        start_tai_s=float(tai_s[0]),
        duration_s=float(np.ptp(tai_s)),
        rotation=judge_arc(tai_s, magnitudes, rows[:, _SIGMA]),
        binned_magnitudes=bin_by_phase(standard_magnitudes(magnitudes, phase_angles_deg), phase_angles_deg),
    )
