"""The a priori state of an orbit estimate, and how far an element set can be trusted to give one."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from estimator.orbit.state import DYNAMIC, POSITION, POSITION_VELOCITY, STATE_SIZE, VELOCITY
from skymodel.arrays import Array, length
from skymodel.constants import DAY_S, EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.dynamics.orbit import BALLISTIC, RADIATION, propagate_states, radial_along_cross_axes
from skymodel.elements.propagation import Propagator
from skymodel.errors import PropagationError

# The force coefficient of a compact object. It serves as its own standard deviation, so the angles soon decide.
_TYPICAL_COEFFICIENT_M2_KG = 0.02
# From SGP4's B* to drag coefficient times area over mass: 2 over SGP4's reference density.
_BALLISTIC_PER_BSTAR = 12.741621
# The finite-difference steps in position (km) and velocity (km/s) with which the orbit is matched to SGP4's.
_DIFFERENCE_STEPS = np.diag([1e-2] * 3 + [1e-5] * 3)
_MATCHED_POINTS = 8  # in each direction: four to a cycle of the tides, which come twice a revolution
_MAX_MATCHED_S = 5 * DAY_S  # bounds the integration for a very high orbit


@dataclass(frozen=True)
class APrioriState:
    """A state and its covariance at one time, from which a filter or a fit starts.

    Attributes:
        tai_s: The epoch.
        state: Position (km) and velocity (km/s) in GCRS, the radiation and ballistic coefficients (m^2/kg), and the
            angles' two correlated errors, shape (10,).
        covariance: Shape (10, 10).
        is_diffuse: Whether the covariance already allows for all that is possible, so that it is never inflated.
    """

    tai_s: float
    state: Array
    covariance: Array
    is_diffuse: bool = False

    @classmethod
    def of(
        cls,
        tai_s: float,
        state_gcrs: Array,
        covariance_gcrs: Array,
        ballistic_m2_kg: float = _TYPICAL_COEFFICIENT_M2_KG,
    ) -> "APrioriState":
        """An a priori state with typical values for all but the position and the velocity.

        Args:
            tai_s: The epoch.
            state_gcrs: Position (km) and velocity (km/s), shape (6,).
            covariance_gcrs: Their covariance, shape (6, 6).
            ballistic_m2_kg: Drag coefficient times area over mass. It is taken to be uncertain by all of itself.
        """
        state = np.zeros(STATE_SIZE)
        state[POSITION_VELOCITY] = state_gcrs
        state[RADIATION] = _TYPICAL_COEFFICIENT_M2_KG
        state[BALLISTIC] = ballistic_m2_kg
        covariance = np.eye(STATE_SIZE)
        covariance[POSITION_VELOCITY, POSITION_VELOCITY] = covariance_gcrs
        covariance[RADIATION, RADIATION] = _TYPICAL_COEFFICIENT_M2_KG**2
        covariance[BALLISTIC, BALLISTIC] = ballistic_m2_kg**2 + _TYPICAL_COEFFICIENT_M2_KG**2
        return cls(tai_s, state, covariance)

    @classmethod
    def from_elements(cls, propagator: Propagator, tai_s: float) -> "APrioriState":
        """The a priori state that an element set gives, with errors that grow with its age and its height.

        Args:
            propagator: The element set's SGP4 propagator.
            tai_s: The epoch wanted, usually the time of the first angle.

        Raises:
            PropagationError: If SGP4 fails at that time.
        """
        state_gcrs = np.concatenate(propagator.state_gcrs(tai_s))
        elements = propagator.elements
        covariance_gcrs = _element_set_covariance(state_gcrs, abs(elements.age_days(tai_s)))
        ballistic_m2_kg = float(np.clip(_BALLISTIC_PER_BSTAR * elements.bstar_per_earth_radius, 0, 1))
        a_priori = cls.of(tai_s, state_gcrs, covariance_gcrs, ballistic_m2_kg)
        with suppress(PropagationError):
            correction = _correction_to_sgp4(propagator, tai_s, a_priori.state[DYNAMIC])
            a_priori.state[POSITION_VELOCITY] += correction
            # The correction is itself uncertain: elements fitted to one night's angles hold that night's tides already.
            a_priori.covariance[POSITION_VELOCITY, POSITION_VELOCITY] += np.outer(correction, correction) / 2
        return a_priori

    def widened(self, in_plane_scale: float, cross_track_scale: float) -> "APrioriState":
        """The same state with larger errors of position and velocity, to allow for a burn since the elements' epoch.

        A burn usually changes the orbit within its plane or turns the plane, not both.

        Args:
            in_plane_scale: The factor on the radial and along-track standard deviations.
            cross_track_scale: The factor on the cross-track ones.
        """
        if self.is_diffuse:
            return self
        axes = radial_along_cross_axes(self.state)
        stretch = axes.T * [in_plane_scale, in_plane_scale, cross_track_scale] @ axes
        scale = np.eye(STATE_SIZE)
        scale[POSITION, POSITION] = stretch
        scale[VELOCITY, VELOCITY] = stretch
        return APrioriState(self.tai_s, self.state, scale @ self.covariance @ scale.T)


def _element_set_covariance(state_gcrs: Array, age_days: float) -> Array:
    """The covariance of SGP4's position and velocity, shape (6, 6).

    Element sets err mostly in phase, less in the orbit's shape and plane, and least in its energy.
    """
    position_km, velocity_km_s = state_gcrs[POSITION], state_gcrs[VELOCITY]
    radius_km = float(length(position_km))
    speed_km_s = float(length(velocity_km_s))
    gravity_km_s2 = -EARTH_GM_KM3_S2 * position_km / radius_km**3

    # Each sigma is its size at the epoch plus its growth in a day, for a low orbit, scaled up with the distance.
    earth_radii = radius_km / EARTH_RADIUS_KM
    sigma_isotropic_km = (0.5 + 0.05 * age_days) * earth_radii
    sigma_along_track_km = (2 + 2 * age_days) * np.sqrt(earth_radii)
    sigma_semi_major_axis_km = (0.1 + 0.02 * age_days) * np.sqrt(earth_radii)

    # Shape and plane: the same error on every axis, and in velocity that times the angular rate.
    covariance = np.diag(np.repeat([sigma_isotropic_km, sigma_isotropic_km * speed_km_s / radius_km], 3) ** 2)

    # Energy: its variance is cut down to what the semi-major axis allows, as a measurement of it would do.
    energy_gradient = np.concatenate([-gravity_km_s2, velocity_km_s])
    cross_covariance = covariance @ energy_gradient
    energy_variance = energy_gradient @ cross_covariance
    sigma_energy_km2_s2 = sigma_semi_major_axis_km * EARTH_GM_KM3_S2 / (2 * radius_km**2)
    kept_fraction = min(sigma_energy_km2_s2**2 / energy_variance, 1)
    covariance -= (1 - kept_fraction) * np.outer(cross_covariance, cross_covariance) / energy_variance

    # Phase: the object is early or late on the same orbit.
    phase_error = sigma_along_track_km / speed_km_s * np.concatenate([velocity_km_s, gravity_km_s2])
    return np.asarray(covariance + np.outer(phase_error, phase_error))


def _correction_to_sgp4(propagator: Propagator, tai_s: float, state: Array) -> Array:
    """What to add to SGP4's state for the integrated orbit to stay nearest to SGP4's, for one revolution each way.

    SGP4 leaves out the tides within a revolution, so high up its state has the wrong energy by a kilometre or two
    of semi-major axis, though its mean motion is right. This is one step of differential correction.
    """
    period_s = min(DAY_S / propagator.elements.mean_motion_rev_day, _MAX_MATCHED_S)
    times_tai_s = tai_s + np.multiply.outer(np.linspace(0, period_s, _MATCHED_POINTS + 1), [1, -1])
    sgp4_positions_km = propagator.state_gcrs(times_tai_s[1:])[0]

    # For each direction of time, the state itself and then the state with each difference step.
    points = np.tile(state, (2, 1 + len(_DIFFERENCE_STEPS), 1))
    points[:, 1:, POSITION_VELOCITY] += _DIFFERENCE_STEPS
    jacobians = []  # of the positions, for each difference step as the unit
    residuals_km = []
    for from_tai_s, to_tai_s, sgp4_km in zip(times_tai_s, times_tai_s[1:], sgp4_positions_km, strict=False):
        points = propagate_states(points, from_tai_s[:, None], to_tai_s[:, None])
        jacobians.append((points[:, 1:, POSITION] - points[:, :1, POSITION]).swapaxes(1, 2).reshape(6, 6))
        residuals_km.append((sgp4_km - points[:, 0, POSITION]).ravel())
    return np.asarray(_DIFFERENCE_STEPS @ np.linalg.lstsq(np.vstack(jacobians), np.concatenate(residuals_km))[0])
