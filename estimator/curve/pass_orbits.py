"""Which of an object's element sets places each of its passes."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby

import numpy as np

from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.measurements.record import Measurement

PASS_GAP_S = 300.0  # a longer pause ends a pass: more than most cadences, and far less than any orbit
_MAX_HOLD_S = 6 * 3600.0  # a high object may be watched without a break for longer than its elements last


class PassOrbits:
    """An object's element sets, with one chosen for each pass.

    Each pass has the set whose epoch is nearest to its start, so that the geometry never jumps within a pass.

    Args:
        element_sets: At least one, all of the same object. Of two with the same epoch, the earlier in the list is used.
    """

    def __init__(self, element_sets: Iterable[ElementSet]) -> None:
        self._sets = list(element_sets)
        self._epochs_tai_s = np.array([elements.epoch_tai_s for elements in self._sets])
        self._propagator = lru_cache(maxsize=4)(lambda index: Propagator(self._sets[index]))
        self._start_tai_s = -np.inf
        self._last_tai_s = -np.inf

    def at(self, tai_s: float) -> Propagator:
        """The orbit for a pass that starts at this time."""
        return self._propagator(int(np.abs(self._epochs_tai_s - tai_s).argmin()))

    def runs(self, measurements: Sequence[Measurement]) -> Iterator[tuple[Propagator, list[Measurement]]]:
        """Cut measurements wherever the element set changes, and give each run with its orbit.

        Args:
            measurements: In time order. A pass may go on from the call before.
        """
        for orbit, run in groupby(measurements, self._orbit_of):
            yield orbit, list(run)

    def _orbit_of(self, measurement: Measurement) -> Propagator:
        is_same_pass = 0 <= measurement.tai_s - self._last_tai_s <= PASS_GAP_S
        if not is_same_pass or measurement.tai_s - self._start_tai_s > _MAX_HOLD_S:
            self._start_tai_s = measurement.tai_s
            self._orbit = self.at(measurement.tai_s)
        self._last_tai_s = measurement.tai_s
        return self._orbit
