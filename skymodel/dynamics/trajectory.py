"""An orbit known at some instants, and carried to any other."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array, rotate_back
from skymodel.dynamics.orbit import propagate_states
from skymodel.earth.frames import gcrs_from_teme

_ANCHOR_SPACING_S = 600.0


@dataclass(frozen=True)
class Trajectory:
    """Each state holds from its time until the next, so one taken just after a burn carries that burn."""

    tai_s: Array
    states: Array

    def reaching(self, first_tai_s: float, last_tai_s: float) -> "Trajectory":
        """The same orbit with states added at both ends, which makes far times quick to ask for."""
        times_tai_s = self.tai_s.tolist()
        states = list(self.states)
        while times_tai_s[0] > first_tai_s:
            states.insert(0, propagate_states(states[0], times_tai_s[0], times_tai_s[0] - _ANCHOR_SPACING_S))
            times_tai_s.insert(0, times_tai_s[0] - _ANCHOR_SPACING_S)
        while times_tai_s[-1] + _ANCHOR_SPACING_S < last_tai_s:
            states.append(propagate_states(states[-1], times_tai_s[-1], times_tai_s[-1] + _ANCHOR_SPACING_S))
            times_tai_s.append(times_tai_s[-1] + _ANCHOR_SPACING_S)
        return Trajectory(np.array(times_tai_s), np.array(states))

    def states_at(self, tai_s: ArrayLike) -> Array:
        anchors = np.maximum(np.searchsorted(self.tai_s, np.asarray(tai_s, float), side="right") - 1, 0)
        return propagate_states(self.states[anchors], self.tai_s[anchors], tai_s)

    def state_gcrs(self, tai_s: ArrayLike) -> tuple[Array, Array]:
        states = self.states_at(tai_s)
        return states[..., :3], states[..., 3:6]

    def state_teme(self, tai_s: ArrayLike) -> tuple[Array, Array]:
        rotation = gcrs_from_teme(tai_s)
        position_km, velocity_km_s = self.state_gcrs(tai_s)
        return rotate_back(rotation, position_km), rotate_back(rotation, velocity_km_s)
