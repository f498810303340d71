"""Propagation of element sets by the `sgp4` library, with the checks for decay that it leaves out.

`Propagator` serves one object at many times. `sample_teme` and `BatchPropagator` serve many objects at once.
"""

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

_SGP4_EPOCH_JD = 2433281.5  # 1949 December 31, 0 h, from which the library counts an epoch's days
_IMPROVED_MODE = "i"  # the library's usual mode of operation, as against "a" for AFSPC compatibility
_MINUTES_PER_DAY = 1440.0
# Perturbations do not raise an orbit this far above its apogee, so such a position means that SGP4 has diverged.
_MAX_RADIUS_PER_APOGEE = 1.25
# Where a decay is looked for between the epoch and a requested time. More samples would catch a briefer failure, at
# the cost of more SGP4 calls.
_DECAY_CHECK_FRACTIONS = np.linspace(0, 1, 25)[1:]


class Propagator:
    """The SGP4 orbit of one object, from one element set.

    Time since the epoch is a difference of UTC labels, as in other SGP4 software, so a leap second between
    the epoch and the time asked for is not counted.

    Attributes:
        elements: The element set that it was made from.
        satrec: The library's record of it, with the WGS72 constants that element sets are fitted with.
    """

    def __init__(self, elements: ElementSet) -> None:
        self.elements = elements
        self._epoch_posix_s = float(posix_from_tai(elements.epoch_tai_s))
        # The span around the epoch in which the object is known not to have decayed.
        self._verified_posix_s = (self._epoch_posix_s, self._epoch_posix_s)

        rad_min_per_rev_day = 2 * math.pi / _MINUTES_PER_DAY
        self.satrec = Satrec()
        self.satrec.sgp4init(
            WGS72,
            _IMPROVED_MODE,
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
        self._max_radius_km = _MAX_RADIUS_PER_APOGEE * semi_major_axis_km * (1 + elements.eccentricity)

    def state_teme(self, tai_s: ArrayLike) -> tuple[Array, Array]:
        """Propagate to one time or many, in SGP4's frame of the true equator and mean equinox.

        Args:
            tai_s: Times of any shape (...).

        Returns:
            The position in km and the velocity in km/s, each of shape (..., 3).

        Raises:
            PropagationError: If the object decays, or SGP4 fails, between the epoch and any of the times.
        """
        posix_s = posix_from_tai(tai_s)
        position_km, velocity_km_s = self._propagate(posix_s.ravel())
        if posix_s.size:
            self._check_for_decay(float(posix_s.min()), float(posix_s.max()))
        return position_km.reshape(*posix_s.shape, 3), velocity_km_s.reshape(*posix_s.shape, 3)

    def state_gcrs(self, tai_s: ArrayLike) -> tuple[Array, Array]:
        """Return the position (km) and velocity (km/s) at `tai_s`, as `state_teme` does but in GCRS."""
        position_km, velocity_km_s = self.state_teme(tai_s)
        rotation = gcrs_from_teme(tai_s)
        return rotate(rotation, position_km), rotate(rotation, velocity_km_s)

    def mean_axis_km(self, tai_s: float) -> float:
        """Return the mean semi-major axis at `tai_s`, with SGP4's secular changes and none of its periodic ones."""
        # The library leaves the mean elements of its last call in the record, with `am` in Earth radii.
        self._propagate(posix_from_tai([tai_s]))
        return float(self.satrec.am * self.satrec.radiusearthkm)

    def _check_for_decay(self, earliest_posix_s: float, latest_posix_s: float) -> None:
        """Sample the orbit from the span that is already verified out to the given times.

        After a decay SGP4's orbit shrinks through zero and grows again, for a while with no error. So a plausible
        position at the requested time does not show that the object is still there.
        """
        verified_first_s, verified_last_s = self._verified_posix_s
        first_s = min(verified_first_s, earliest_posix_s)
        last_s = max(verified_last_s, latest_posix_s)
        for verified_s, wanted_s in ((verified_first_s, first_s), (verified_last_s, last_s)):
            if wanted_s != verified_s:
                self._propagate(verified_s + (wanted_s - verified_s) * _DECAY_CHECK_FRACTIONS)
        self._verified_posix_s = (first_s, last_s)

    def _propagate(self, posix_s: Array) -> tuple[Array, Array]:
        """Run SGP4 for times of shape (n,), and raise `PropagationError` if it fails at any of them."""
        error_codes, position_km, velocity_km_s = self.satrec.sgp4_array(*julian_date(posix_s))
        # The comparison is negated so that NaN fails too.
        failed = (error_codes != 0) | ~(length(position_km) < self._max_radius_km)
        if failed.any():
            first = int(failed.argmax())
            cause = SGP4_ERRORS.get(int(error_codes[first]), "the position is far outside the orbit")
            raise PropagationError(
                f"object {self.elements.norad_id} has decayed, or its elements of "
                f"{format_utc(self.elements.epoch_tai_s)[:10]} no longer hold, "
                f"{(posix_s[first] - self._epoch_posix_s) / DAY_S:.1f} days from their epoch ({cause}); "
                "use elements closer to the time"
            )
        return position_km, velocity_km_s


def sample_teme(propagators: Sequence[Propagator], counts: Array, tai_s: Array) -> tuple[Array, Array]:
    """Propagate many objects, each to its own times, and flag failures in place of raising.

    Decay between the epoch and those times is not checked. To check it, sample `life_checks_tai_s` too.

    Args:
        propagators: The objects.
        counts: How many of the times belong to each object, shape (objects,).
        tai_s: The first object's times, then the second's, and so on, shape (n,).

    Returns:
        The TEME position in km and velocity in km/s, shape (n, 6), and whether each state is invalid, shape (n,).
    """
    days, fractions = julian_date(posix_from_tai(tai_s))
    error_codes = np.empty(len(tai_s), np.uint8)
    positions_km, velocities_km_s = np.empty((2, len(tai_s), 3))
    start = 0
    for propagator, end in zip(propagators, np.cumsum(counts).tolist(), strict=True):
        if end > start:
            rows = slice(start, end)
            result = propagator.satrec.sgp4_array(days[rows], fractions[rows])
            error_codes[rows], positions_km[rows], velocities_km_s[rows] = result
        start = end

    max_radius_km = np.repeat([propagator._max_radius_km for propagator in propagators], counts)
    is_within_orbit = np.einsum("ij,ij->i", positions_km, positions_km) < max_radius_km**2
    return np.hstack([positions_km, velocities_km_s]), (error_codes != 0) | ~is_within_orbit


def life_checks_tai_s(propagators: Sequence[Propagator], first_tai_s: float, last_tai_s: float) -> Array:
    """Return the times at which to sample each object to see whether it decays between its epoch and a span.

    Args:
        propagators: The objects.
        first_tai_s, last_tai_s: The ends of the span.

    Returns:
        Evenly spaced times from each epoch to the nearer end of the span, shape (objects, samples).
    """
    epochs_tai_s = np.array([[propagator.elements.epoch_tai_s] for propagator in propagators])
    to_span_s = epochs_tai_s.clip(first_tai_s, last_tai_s) - epochs_tai_s
    return np.asarray(epochs_tai_s + to_span_s * _DECAY_CHECK_FRACTIONS)


class BatchPropagator:
    """Propagates many `element_sets` to one instant in a single call, to screen which of them could matter.

    Attributes:
        propagators: One for each element set, in the same order.
    """

    def __init__(self, element_sets: Sequence[ElementSet]) -> None:
        self.propagators = [Propagator(elements) for elements in element_sets]
        self._satrecs = SatrecArray([propagator.satrec for propagator in self.propagators])

    def state_teme(self, tai_s: float) -> tuple[Array, Array]:
        """Return the TEME positions (km) and velocities (km/s) at `tai_s`, each of shape (objects, 3).

        They are NaN where SGP4 fails. Decay is not checked: each `Propagator` does that.
        """
        _, position_km, velocity_km_s = self._satrecs.sgp4(*julian_date(posix_from_tai([tai_s])))
        return position_km[:, 0], velocity_km_s[:, 0]
