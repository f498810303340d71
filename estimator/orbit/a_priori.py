"""Where an orbit estimate starts, and how far an element set can be trusted."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from estimator.orbit.assumptions import MOTION, STATE_SIZE
from skymodel.arrays import Array, length
from skymodel.constants import DAY_S, EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.dynamics.orbit import BALLISTIC, RADIATION, propagate_states, radial_along_cross_axes
from skymodel.elements.propagation import Propagator
from skymodel.errors import PropagationError

_TYPICAL_RATIO_M2_KG = 0.02
_BALLISTIC_PER_BSTAR = 12.741621
_NUDGES = np.diag([1e-2] * 3 + [1e-5] * 3)
_MATCHED_POINTS = 8


@dataclass(frozen=True)
class APrioriState:
    """A first state, with its covariance. One that `is_vague` already allows for all that is possible."""

    tai_s: float
    state: Array
    covariance: Array
    is_vague: bool = False

    @classmethod
    def of(
        cls, tai_s: float, orbit: Array, covariance: Array, ballistic_m2_kg: float = _TYPICAL_RATIO_M2_KG
    ) -> "APrioriState":
        """From position and velocity alone."""
        state = np.zeros(STATE_SIZE)
        spread = np.eye(STATE_SIZE)
        state[:6], state[RADIATION], state[BALLISTIC] = orbit, _TYPICAL_RATIO_M2_KG, ballistic_m2_kg
        spread[:6, :6], spread[RADIATION, RADIATION] = covariance, _TYPICAL_RATIO_M2_KG**2
        spread[BALLISTIC, BALLISTIC] = ballistic_m2_kg**2 + _TYPICAL_RATIO_M2_KG**2
        return cls(tai_s, state, spread)

    @classmethod
    def from_elements(cls, propagator: Propagator, tai_s: float) -> "APrioriState":
        """Element sets err mostly in phase, less in the orbit's shape and plane, and least in its energy."""
        orbit = np.concatenate(propagator.state_gcrs(tai_s))
        elements = propagator.elements
        radius_km = float(length(orbit[:3]))
        speed_km_s = float(length(orbit[3:]))
        age_days = abs(elements.age_days(tai_s))
        height = radius_km / EARTH_RADIUS_KM
        across_km = (0.5 + 0.05 * age_days) * height
        along_km = (2 + 2 * age_days) * np.sqrt(height)
        axis_km = (0.1 + 0.02 * age_days) * np.sqrt(height)
        gravity_km_s2 = -EARTH_GM_KM3_S2 * orbit[:3] / radius_km**3
        phase_error = along_km / speed_km_s * np.concatenate([orbit[3:], gravity_km_s2])
        scatter = np.diag(np.repeat([across_km, across_km * speed_km_s / radius_km], 3) ** 2)
        by_energy = np.concatenate([-gravity_km_s2, orbit[3:]])
        shared = scatter @ by_energy
        energy_variance = by_energy @ shared
        kept = min((axis_km * EARTH_GM_KM3_S2 / (2 * radius_km**2)) ** 2 / energy_variance, 1)
        scatter -= (1 - kept) * np.outer(shared, shared) / energy_variance
        ballistic_m2_kg = float(np.clip(_BALLISTIC_PER_BSTAR * elements.bstar_per_earth_radius, 0, 1))
        guess = cls.of(tai_s, orbit, scatter + np.outer(phase_error, phase_error), ballistic_m2_kg)
        with suppress(PropagationError):
            mismatch = _mismatch(propagator, tai_s, guess.state[MOTION])
            guess.state[:6] += mismatch
            # Elements fitted to a single night's angles have taken that night's tides in already.
            guess.covariance[:6, :6] += np.outer(mismatch, mismatch) / 2
        return guess

    def widened(self, in_plane: float, across_plane: float) -> "APrioriState":
        """A burn since the elements were made usually changes the orbit within its plane or turns it, not both."""
        if self.is_vague:
            return self
        axes = radial_along_cross_axes(self.state)
        scale = np.eye(STATE_SIZE)
        scale[:3, :3] = scale[3:6, 3:6] = axes.T * [in_plane, in_plane, across_plane] @ axes
        return APrioriState(self.tai_s, self.state, scale @ self.covariance @ scale.T)


def _mismatch(propagator: Propagator, tai_s: float, state: Array) -> Array:
    """What to add to SGP4's state for the integrated orbit to stay nearest to SGP4's, one revolution each way.

    SGP4 leaves out the tides within a revolution, so high up its state has the wrong energy by a kilometre or two
    of semi-major axis, though its mean motion is right.
    """
    period_s = min(DAY_S / propagator.elements.mean_motion_rev_day, 5 * DAY_S)
    points = np.tile(state, (2, 7, 1))
    points[:, 1:, :6] += _NUDGES
    times_tai_s = tai_s + np.multiply.outer(np.linspace(0, period_s, _MATCHED_POINTS + 1), [1, -1])
    slopes = []
    misses_km = []
    for before_tai_s, after_tai_s, wanted_km in zip(
        times_tai_s, times_tai_s[1:], propagator.state_gcrs(times_tai_s[1:])[0], strict=False
    ):
        points = propagate_states(points, before_tai_s[:, None], after_tai_s[:, None])
        slopes.append((points[:, 1:, :3] - points[:, :1, :3]).swapaxes(1, 2).reshape(6, 6))
        misses_km.append((wanted_km - points[:, 0, :3]).ravel())
    return np.asarray(_NUDGES @ np.linalg.lstsq(np.vstack(slopes), np.concatenate(misses_km))[0])
