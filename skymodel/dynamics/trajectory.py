"""An orbit known at some instants, and propagated numerically to any other."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array, rotate_back
from skymodel.dynamics.orbit import POSITION, VELOCITY, propagate_states
from skymodel.earth.frames import gcrs_from_teme

_ANCHOR_SPACING_S = 600.0  # trades the number of stored states against the propagation that each query needs


@dataclass(frozen=True)
class Trajectory:
    """An orbit given by anchor states. It can stand in for an SGP4 `Propagator`.

    Each anchor holds from its time until the next, so one taken just after a burn carries that burn. The first also
    holds for all earlier times.

    Attributes:
        tai_s: The anchors' times in increasing order, shape (n,).
        states: Their GCRS states in the layout of `dynamics.orbit`, shape (n, 6 or more).
    """

    tai_s: Array
    states: Array

    def reaching(self, first_tai_s: float, last_tai_s: float) -> "Trajectory":
        """The same orbit with anchors added out to `first_tai_s` and `last_tai_s`, which makes far times quick."""
        times_tai_s = self.tai_s.tolist()
        states = list(self.states)
        while times_tai_s[0] > first_tai_s:
            earlier_tai_s = times_tai_s[0] - _ANCHOR_SPACING_S
            states.insert(0, propagate_states(states[0], times_tai_s[0], earlier_tai_s))
            times_tai_s.insert(0, earlier_tai_s)
        while times_tai_s[-1] + _ANCHOR_SPACING_S < last_tai_s:
            later_tai_s = times_tai_s[-1] + _ANCHOR_SPACING_S
            states.append(propagate_states(states[-1], times_tai_s[-1], later_tai_s))
            times_tai_s.append(later_tai_s)
        return Trajectory(np.array(times_tai_s), np.array(states))

    def states_at(self, tai_s: ArrayLike) -> Array:
        """The whole states at `tai_s`, along a new last axis, each propagated from the anchor that holds then."""
        anchors = np.maximum(np.searchsorted(self.tai_s, np.asarray(tai_s, float), side="right") - 1, 0)
        return propagate_states(self.states[anchors], self.tai_s[anchors], tai_s)

    def state_gcrs(self, tai_s: ArrayLike) -> tuple[Array, Array]:
        """The GCRS position (km) and velocity (km/s) at `tai_s`, each of shape (..., 3)."""
        states = self.states_at(tai_s)
        return states[..., POSITION], states[..., VELOCITY]

    def state_teme(self, tai_s: ArrayLike) -> tuple[Array, Array]:
        """The position (km) and velocity (km/s) at `tai_s` in TEME, the frame of SGP4, each of shape (..., 3)."""
        rotation = gcrs_from_teme(tai_s)
        position_km, velocity_km_s = self.state_gcrs(tai_s)
        return rotate_back(rotation, position_km), rotate_back(rotation, velocity_km_s)
