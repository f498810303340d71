"""How a body's state moves and what it looks like: the model behind the filters over attitude and size.

After a body's own 13 numbers, a state may hold the logarithms of its sizes over the model's, and then the
model's errors: a share of gloss, a constant error in magnitude, and one that wanders.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.observations.observation import SITE, SUN, Observation, angle_misses_arcsec
from skymodel.arrays import Array
from skymodel.constants import SUN_MAGNITUDE
from skymodel.earth.site import Site
from skymodel.elements.propagation import Propagator
from skymodel.targets.bodies import ATTITUDE, ORBIT, STATE_SIZE, UNSTRETCHED, Bodies
from skymodel.targets.brightness import magnitude_of
from skymodel.targets.model import Mode
from skymodel.targets.pointing import body_from_gcrs
from skymodel.targets.rigid_body import propagate_bodies
from skymodel.visibility.view import View, view_from

_DARKEST_MISS_MAGNITUDE = 3.0  # a dark side predicts no light at all, which has no magnitude
_ANY_SITE = Site(0, 0)


@dataclass(frozen=True)
class BodyUncertainty:
    """What the model may have wrong, as standard deviations; `spin_rad2_s3` stands for torques that it leaves out."""

    offset_magnitude: float = 0.0
    wander_magnitude: float = 0.0
    wander_s: float = 300.0
    scatter_magnitude: float = 0.0
    spin_rad2_s3: float = 0.0
    gloss: float = 0.0


@dataclass(frozen=True)
class Motion:
    """With an `orbit`, position and velocity are read from it. With a `mode` too, the body holds that pointing
    mode, at whatever fixed turn from it the state has; otherwise it turns freely.

    `stretches` is the shape's, if sizes are part of the state.
    """

    doubt: BodyUncertainty = BodyUncertainty()
    stretches: Array | None = None
    orbit: Propagator | None = None
    mode: Mode | None = None
    others: Mapping[int, Propagator] = field(default_factory=dict)

    @property
    def sizes(self) -> slice:
        return slice(STATE_SIZE, STATE_SIZE + (0 if self.stretches is None else self.stretches.shape[1]))

    @property
    def error_sigmas(self) -> list[float]:
        sigmas = [self.doubt.gloss, self.doubt.offset_magnitude, self.doubt.wander_magnitude]
        return sigmas if any(sigmas) else []

    def move(self, states: Array, bodies: Bodies, start_tai_s: float, end_tai_s: float) -> Array:
        """In place, for states of shape (bodies, points, size)."""
        view = view_from(_ANY_SITE, self.orbit, [start_tai_s, end_tai_s]) if self.orbit else None
        if view and self.mode:
            before, after = self.commanded(view)
            turn = Rotation.from_matrix(after.T @ before).as_quat()
            states[..., ATTITUDE] = states[..., ATTITUDE] @ _left_product(turn).T
        else:
            propagate_bodies(states, bodies, start_tai_s, end_tai_s, self._stretch(states))
        if view:
            states[..., ORBIT] = np.concatenate([view.position_gcrs_km[1], view.velocity_gcrs_km_s[1]])
        if self.error_sigmas:
            states[..., -1] *= self._wander_kept(end_tai_s - start_tai_s)
        return states

    def commanded(self, view: View) -> Array:
        """Matrices from GCRS to the body's axes."""
        assert self.mode
        return np.asarray(body_from_gcrs(self.mode, view, self.others, np.zeros(1))[0])

    def noise(self, size: int, elapsed_s: float) -> Array:
        """The process noise, for a covariance of `size` rows."""
        variances = np.zeros(size)
        after_rate = size - (self.sizes.stop - ORBIT.start) - len(self.error_sigmas)
        variances[after_rate - 3 : after_rate] = self.doubt.spin_rad2_s3 * abs(elapsed_s)
        if self.error_sigmas:
            variances[-1] = self.doubt.wander_magnitude**2 * (1 - self._wander_kept(elapsed_s) ** 2)
        return np.diag(variances)

    def magnitude_misses(self, states: Array, bodies: Bodies, observation: Observation) -> Array:
        """Predicted less measured, of shape (bodies, points, 1)."""
        assert observation.measurement.magnitude is not None
        faintest = 10 ** (0.4 * (SUN_MAGNITUDE - observation.measurement.magnitude - _DARKEST_MISS_MAGNITUDE))
        lighting = observation.geometry[SITE], observation.geometry[SUN], self._stretch(states)
        fluxes = bodies.fluxes(states, *lighting)
        if self.doubt.gloss:
            # Gloss is more often more than the model says than less. It can outshine all else at a wide phase angle.
            sheen = (self.doubt.gloss / 2 + states[..., -3]) * bodies.glossy.fluxes(states, *lighting)
            fluxes = np.maximum(fluxes + sheen, fluxes / 2)
        misses = magnitude_of(np.maximum(fluxes, faintest)) - observation.measurement.magnitude
        return np.asarray(misses + states[..., self.sizes.stop + 1 :].sum(axis=-1))[..., None]

    def angle_misses(self, states: Array, observation: Observation) -> Array:
        return angle_misses_arcsec(states, observation.geometry, ORBIT.start)

    def _stretch(self, states: Array) -> Array:
        return UNSTRETCHED if self.stretches is None else np.exp(states[..., self.sizes] @ self.stretches.T)

    def _wander_kept(self, elapsed_s: float) -> float:
        return float(np.exp(-abs(elapsed_s) / self.doubt.wander_s))


def _left_product(quaternion: Array) -> Array:
    x, y, z, w = quaternion
    return np.array([[w, -z, y, x], [z, w, -x, y], [-y, x, w, z], [-x, -y, -z, w]])
