"""SGP4, with the checks that the library leaves out."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from sgp4.api import SGP4_ERRORS, WGS72, Satrec, SatrecArray

from skymodel.arrays import Array, length, rotate
from skymodel.constants import DAY_S, EARTH_GM_KM3_S2
from skymodel.earth.frames import gcrs_from_teme
from skymodel.elements.element_set import ElementSet
from skymodel.errors import PropagationError
from skymodel.time.scales import POSIX_EPOCH_JD, julian_date, posix_from_tai
from skymodel.time.utc import format_utc

_SGP4_EPOCH_JD = 2433281.5
_MINUTES_PER_DAY = 1440.0
_LIFE_CHECK_FRACTIONS = np.linspace(0, 1, 25)[1:]


class Propagator:
    """Positions of one object from one element set.

    Time since the epoch is a difference of UTC labels, as in other SGP4 software, so a leap second between
    the epoch and the time asked for is not counted.
    """

    def __init__(self, elements: ElementSet) -> None:
        self.elements = elements
        self._epoch_posix_s = float(posix_from_tai(elements.epoch_tai_s))
        self._alive_posix_s = [self._epoch_posix_s, self._epoch_posix_s]
        rad_min_per_rev_day = 2 * math.pi / _MINUTES_PER_DAY
        self.satrec = Satrec()
        self.satrec.sgp4init(
            WGS72,
            "i",
            0,  # the library cannot hold long catalogue numbers, and has no use for them
            self._epoch_posix_s / DAY_S + (POSIX_EPOCH_JD - _SGP4_EPOCH_JD),
            elements.bstar_per_earth_radius,
            elements.mean_motion_dot_rev_day2 * rad_min_per_rev_day / _MINUTES_PER_DAY,
            elements.mean_motion_ddot_rev_day3 * rad_min_per_rev_day / _MINUTES_PER_DAY**2,
            elements.eccentricity,
            math.radians(elements.argument_of_perigee_deg),
            math.radians(elements.inclination_deg),
            math.radians(elements.mean_anomaly_deg),
            elements.mean_motion_rev_day * rad_min_per_rev_day,
            math.radians(elements.ascending_node_deg),
        )
        mean_motion_rad_s = elements.mean_motion_rev_day * 2 * math.pi / DAY_S
        semi_major_axis_km = (EARTH_GM_KM3_S2 / mean_motion_rad_s**2) ** (1 / 3)
        self._farthest_km = 1.25 * semi_major_axis_km * (1 + elements.eccentricity)

    def state_teme(self, tai_s: ArrayLike) -> tuple[Array, Array]:
        """Position (km) and velocity (km/s), shape (..., 3). Raises `PropagationError` once decayed."""
        posix_s = posix_from_tai(tai_s)
        position_km, velocity_km_s = self._checked(posix_s.ravel())
        if posix_s.size:
            self._check_survives_until(float(posix_s.min()), float(posix_s.max()))
        return position_km.reshape(*posix_s.shape, 3), velocity_km_s.reshape(*posix_s.shape, 3)

    def state_gcrs(self, tai_s: ArrayLike) -> tuple[Array, Array]:
        position_km, velocity_km_s = self.state_teme(tai_s)
        rotation = gcrs_from_teme(tai_s)
        return rotate(rotation, position_km), rotate(rotation, velocity_km_s)

    def mean_axis_km(self, tai_s: float) -> float:
        """The semi-major axis, with SGP4's slow changes and none of its periodic ones."""
        self._checked(posix_from_tai([tai_s]))
        return float(self.satrec.am * self.satrec.radiusearthkm)

    def _check_survives_until(self, earliest_posix_s: float, latest_posix_s: float) -> None:
        """After a decay SGP4's orbit shrinks through zero and grows again, for a while with no error."""
        first, last = self._alive_posix_s
        for known_s, wanted_s in ((first, min(first, earliest_posix_s)), (last, max(last, latest_posix_s))):
            if wanted_s != known_s:
                self._checked(known_s + (wanted_s - known_s) * _LIFE_CHECK_FRACTIONS)
        self._alive_posix_s = [min(first, earliest_posix_s), max(last, latest_posix_s)]

    def _checked(self, posix_s: Array) -> tuple[Array, Array]:
        codes, position_km, velocity_km_s = self.satrec.sgp4_array(*julian_date(posix_s))
        failed = (codes != 0) | ~(length(position_km) < self._farthest_km)
        if failed.any():
            first = int(failed.argmax())
            cause = SGP4_ERRORS.get(int(codes[first]), "the position is far outside the orbit")
            raise PropagationError(
                f"object {self.elements.norad_id} has decayed, or its elements of "
                f"{format_utc(self.elements.epoch_tai_s)[:10]} no longer hold, "
                f"{(posix_s[first] - self._epoch_posix_s) / DAY_S:.1f} days from their epoch ({cause}); "
                "use elements closer to the time"
            )
        return position_km, velocity_km_s


def sample_teme(propagators: Sequence[Propagator], counts: Array, tai_s: Array) -> tuple[Array, Array]:
    """States (rows, 6) for the objects in turn, each at its `counts` of the times; and where they are not believable.

    Survival from the epoch is not checked: ask for `life_checks_tai_s` too.
    """
    days, fractions = julian_date(posix_from_tai(tai_s))
    codes = np.empty(len(tai_s), np.uint8)
    states = np.empty((2, len(tai_s), 3))
    first = 0
    for propagator, last in zip(propagators, np.cumsum(counts).tolist(), strict=True):
        if last > first:
            found = propagator.satrec.sgp4_array(days[first:last], fractions[first:last])
            codes[first:last], states[0, first:last], states[1, first:last] = found
        first = last
    farthest_km = np.repeat([propagator._farthest_km for propagator in propagators], counts)
    return np.hstack([*states]), (codes != 0) | ~(np.einsum("ij,ij->i", states[0], states[0]) < farthest_km**2)


def life_checks_tai_s(propagators: Sequence[Propagator], first_tai_s: float, last_tai_s: float) -> Array:
    """For each object, times from its epoch to the nearer end of a span, at which a decay would show."""
    epochs_tai_s = np.array([[propagator.elements.epoch_tai_s] for propagator in propagators])
    return np.asarray(
        epochs_tai_s + (epochs_tai_s.clip(first_tai_s, last_tai_s) - epochs_tai_s) * _LIFE_CHECK_FRACTIONS
    )


class Swarm:
    """Many objects at one instant, for a first look at which of them could matter."""

    def __init__(self, element_sets: Sequence[ElementSet]) -> None:
        self.propagators = [Propagator(elements) for elements in element_sets]
        self._satrecs = SatrecArray([propagator.satrec for propagator in self.propagators])

    def state_teme(self, tai_s: float) -> tuple[Array, Array]:
        """Shape (objects, 3), NaN where SGP4 fails. Decay is not checked: each `Propagator` does that."""
        _, position_km, velocity_km_s = self._satrecs.sgp4(*julian_date(posix_from_tai([tai_s])))
        return position_km[:, 0], velocity_km_s[:, 0]
