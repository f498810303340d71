"""Where a real object's attitude starts from: a pointing mode, or the first attitude in its model."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.body.experts import APrioriBodyState, BodyMethod
from estimator.body.layout import RATE_ERROR
from estimator.body.motion import BodyUncertainty, Motion
from estimator.observations.observation import Observation
from skymodel.arrays import length, unit
from skymodel.elements.propagation import Propagator
from skymodel.errors import InputError
from skymodel.targets.alternatives import Alternatives
from skymodel.targets.bodies import RATE
from skymodel.targets.model import Mode, TargetModel
from skymodel.targets.pointing import body_from_gcrs
from skymodel.time.utc import parse_utc
from skymodel.visibility.view import view_from

# How far a body may be from the attitude of its mode. An open roll is itself an estimate, so it is allowed more.
_POINTING_SIGMA_DEG = 1.0
_OPEN_ROLL_SIGMA_DEG = 3.0
_SIZE_TOLERANCE = 0.04  # the relative sigma of each side about its hypothesis
_SPIN_NOISE_RAD2_S3 = 1e-12  # stands for the torques that the model leaves out
# The attitude is lost in a gap if its sigma grows to most of a half turn, or if there are too many turns to integrate.
_MAX_ATTITUDE_SIGMA_RAD = 2.0
_MAX_PROPAGATED_RAD = 2e4
# A point is used once this long has passed since the last, or once the body has turned this far.
_MIN_SPACING_S = 1.0
_MIN_SPACING_RAD = 0.1
# The underweighting of the updates of a free attitude.
_FREE_UNDERWEIGHTING = 3.0


@dataclass(frozen=True)
class InitialConditions:
    """How a body's filters start, and how the body is taken to move from there.

    Attributes:
        name: The name of the pointing mode, or `free`.
        start: The a priori state.
        motion: The dynamics, with the known orbit and any mode.
    """

    name: str
    start: APrioriBodyState
    motion: Motion

    @classmethod
    def held(
        cls, mode: Mode, roll_rad: float, orbit: Propagator, others: Mapping[int, Propagator], first: Observation
    ) -> "InitialConditions":
        """Start in a pointing mode, at the time of the first observation.

        Args:
            mode: The mode that the body holds.
            roll_rad: The roll about its pointed axis, if the mode leaves that open.
            orbit: The object's orbit.
            others: The orbits of any objects that the mode points at, by NORAD number.
            first: The first observation, which must have a site.
        """
        assert first.measurement.site
        view = view_from(first.measurement.site, orbit, first.tai_s)
        attitude = Rotation.from_matrix(body_from_gcrs(mode, view, others, np.array([roll_rad]))[0].T).as_quat()
        state = np.r_[attitude, np.zeros(3), view.position_gcrs_km, view.velocity_gcrs_km_s]
        sigma_deg = _POINTING_SIGMA_DEG if mode.roll else _OPEN_ROLL_SIGMA_DEG
        sigmas = np.repeat([np.radians(sigma_deg), 0, 0, 0], 3)  # the mode and the orbit give the rest
        return cls(
            mode.name, APrioriBodyState(first.tai_s, state, sigmas), Motion(orbit=orbit, mode=mode, others=others)
        )

    @classmethod
    def free(cls, model: TargetModel, orbit: Propagator, first: Observation) -> "InitialConditions":
        """Start turning freely from the attitude that the model states, at its own time.

        Raises:
            InputError: That time is so far from the `first` observation that the attitude is lost by then.
        """
        assert model.attitude
        given = model.attitude
        tai_s = parse_utc(model.attitude.time)
        state = np.r_[unit(np.array(given.quaternion)), np.radians(given.rate_deg_s), *orbit.state_gcrs(tai_s)]
        sigmas = np.repeat(np.radians([given.sigma_deg, given.sigma_rate_deg_s, 0, 0]), 3)
        initial_conditions = cls("free", APrioriBodyState(tai_s, state, sigmas), Motion(orbit=orbit))
        if not initial_conditions.can_bridge(first.tai_s - tai_s, float(sigmas[RATE_ERROR.start])):
            raise InputError(f"the model's attitude of {given.time} is lost by the first magnitude; give a later one")
        return initial_conditions

    def can_bridge(self, gap_s: float, sigma_rate_rad_s: float) -> bool:
        """Return whether anything is still known of the attitude after a gap, given the rate's error before it."""
        if self.motion.mode:
            return True
        # The rate's error grows linearly, and its process noise as an integrated random walk.
        sigma_rad = np.hypot(sigma_rate_rad_s * gap_s, np.sqrt(_SPIN_NOISE_RAD2_S3 * abs(gap_s) ** 3 / 3))
        return bool(sigma_rad < _MAX_ATTITUDE_SIGMA_RAD and self._rate_rad_s * abs(gap_s) < _MAX_PROPAGATED_RAD)

    @property
    def min_spacing_s(self) -> float:
        """Points closer than this share their errors, and add only to the cost."""
        return min(_MIN_SPACING_S, _MIN_SPACING_RAD / max(self._rate_rad_s, 1e-9))

    @property
    def _rate_rad_s(self) -> float:
        return float(length(self.start.state[RATE]))


def operational_method(model: TargetModel, initial_conditions: InitialConditions) -> BodyMethod:
    """Return the filters' settings for a real object, whose model is always somewhat wrong.

    A held attitude keeps the same facets edge-on for hours. Their curvature, counted as noise at every point, would
    punish whichever hypothesis has most of it; so there it is not counted.
    """
    uncertainty = BodyUncertainty(
        offset_magnitude=(model.bank or Alternatives.model_validate({})).sigma_brightness_magnitude,
        drift_magnitude=0.1,
        drift_time_s=300.0,
        scatter_magnitude=0.03,
        spin_rad2_s3=_SPIN_NOISE_RAD2_S3,
        gloss=0.04,
    )
    curvature_factor = 0.0 if initial_conditions.motion.mode else _FREE_UNDERWEIGHTING
    return BodyMethod.model_validate(
        {"uncertainty": uncertainty, "size_tolerances": (_SIZE_TOLERANCE,), "underweighting": curvature_factor}
    )
