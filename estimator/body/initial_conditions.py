"""Where a real object's attitude starts from: a pointing mode, or the first attitude in its model."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.body.experts import BodyMethod, Start
from estimator.body.motion import BodyUncertainty, Motion
from estimator.observations.observation import Observation
from skymodel.arrays import length, unit
from skymodel.elements.propagation import Propagator
from skymodel.errors import InputError
from skymodel.targets.alternatives import Alternatives
from skymodel.targets.model import Mode, TargetModel
from skymodel.targets.pointing import body_from_gcrs
from skymodel.time.utc import parse_utc
from skymodel.visibility.view import view_from

_POINTING_SIGMA_DEG = 1.0
_OPEN_ROLL_SIGMA_DEG = 3.0
_SIZE_TOLERANCE = 0.04
_STRAY_SPIN_RAD2_S3 = 1e-12
_LOST_RAD = 2.0
_LONGEST_TURN_RAD = 2e4
_LEAST_GAP_S = 1.0
_LEAST_TURN_RAD = 0.1


@dataclass(frozen=True)
class InitialConditions:
    """`name` is the mode's, or `free`."""

    name: str
    start: Start
    motion: Motion

    @classmethod
    def held(
        cls, mode: Mode, roll_rad: float, orbit: Propagator, others: Mapping[int, Propagator], first: Observation
    ) -> "InitialConditions":
        assert first.measurement.site
        view = view_from(first.measurement.site, orbit, first.tai_s)
        attitude = Rotation.from_matrix(body_from_gcrs(mode, view, others, np.array([roll_rad]))[0].T).as_quat()
        state = np.r_[attitude, np.zeros(3), view.position_gcrs_km, view.velocity_gcrs_km_s]
        sigmas = np.repeat([np.radians(_POINTING_SIGMA_DEG if mode.roll else _OPEN_ROLL_SIGMA_DEG), 0, 0, 0], 3)
        return cls(mode.name, Start(first.tai_s, state, sigmas), Motion(orbit=orbit, mode=mode, others=others))

    @classmethod
    def free(cls, model: TargetModel, orbit: Propagator, first: Observation) -> "InitialConditions":
        assert model.attitude
        given = model.attitude
        tai_s = parse_utc(model.attitude.time)
        state = np.r_[unit(np.array(given.quaternion)), np.radians(given.rate_deg_s), *orbit.state_gcrs(tai_s)]
        sigmas = np.repeat(np.radians([given.sigma_deg, given.sigma_rate_deg_s, 0, 0]), 3)
        initial_conditions = cls("free", Start(tai_s, state, sigmas), Motion(orbit=orbit))
        if not initial_conditions.can_bridge(first.tai_s - tai_s, float(sigmas[3])):
            raise InputError(f"the model's attitude of {given.time} is lost by the first magnitude; give a later one")
        return initial_conditions

    def can_bridge(self, gap_s: float, sigma_rate_rad_s: float) -> bool:
        """Whether anything is still known of the attitude after a gap."""
        drift_rad = np.hypot(sigma_rate_rad_s * gap_s, np.sqrt(_STRAY_SPIN_RAD2_S3 * abs(gap_s) ** 3 / 3))
        return bool(self.motion.mode or (drift_rad < _LOST_RAD and self._rate_rad_s * abs(gap_s) < _LONGEST_TURN_RAD))

    @property
    def least_gap_s(self) -> float:
        """Points closer than this share their errors, and add only to the cost."""
        return min(_LEAST_GAP_S, _LEAST_TURN_RAD / max(self._rate_rad_s, 1e-9))

    @property
    def _rate_rad_s(self) -> float:
        return float(length(self.start.state[4:7]))


def real_method(model: TargetModel, initial_conditions: InitialConditions) -> BodyMethod:
    """For a real object, whose model is always somewhat wrong.

    A held attitude keeps the same facets edge-on for hours. Their curvature, counted as noise at every point, would
    punish whichever hypothesis has most of it; so there it is not counted.
    """
    offset_magnitude = (model.bank or Alternatives.model_validate({})).sigma_brightness_magnitude
    doubt = BodyUncertainty(offset_magnitude, 0.1, 300.0, 0.03, _STRAY_SPIN_RAD2_S3, gloss=0.04)
    caution = 0.0 if initial_conditions.motion.mode else 3.0
    return BodyMethod.model_validate({"doubt": doubt, "size_tolerances": (_SIZE_TOLERANCE,), "caution": caution})
