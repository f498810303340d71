"""The dynamics and the measurement models behind the filters over a body's attitude and size.

States have the shape (bodies, points, size), where the points are sigma points or particles. `layout` names the parts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from pydantic import AliasChoices, Field
from scipy.spatial.transform import Rotation

from estimator.body.layout import DRIFT, GLOSS
from estimator.observations.observation import SITE, SUN, Observation, angle_residuals_arcsec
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

_MAX_RESIDUAL_MAGNITUDE = 3.0  # a dark side predicts no light at all, which has no magnitude
_ANY_SITE = Site(0, 0)  # neither the orbit nor a pointing mode depends on where it is seen from


@dataclass(frozen=True)
class BodyUncertainty:
    """What the model may have wrong. Errors are standard deviations.

    Attributes:
        offset_magnitude: A constant error in the brightness.
        drift_magnitude: A first-order Gauss-Markov error in the brightness.
        drift_time_s: The correlation time of that error.
        scatter_magnitude: A white error, which is added to each point's own.
        spin_rad2_s3: The spectral density of the rate's process noise, which stands for torques that are left out.
        gloss: The fraction of the albedo that may be a broad specular lobe.
    """

    offset_magnitude: float = 0.0
    drift_magnitude: Annotated[float, Field(validation_alias=AliasChoices("drift_magnitude", "wander_magnitude"))] = 0.0
    drift_time_s: Annotated[float, Field(validation_alias=AliasChoices("drift_time_s", "wander_s"))] = 300.0
    scatter_magnitude: float = 0.0
    spin_rad2_s3: float = 0.0
    gloss: float = 0.0


@dataclass(frozen=True)
class Motion:
    """How a body's state moves, and what a telescope would measure of it.

    Attributes:
        uncertainty: The model's errors, which set the process noise and whether the state has error terms.
        stretches: If sizes are part of the state, how each stretches the body's axes, shape (3, sizes).
        orbit: If given, position and velocity are read from it and are not estimated.
        mode: If given with an orbit, the body holds this pointing mode, at whatever fixed rotation from it the state
            has. Otherwise it turns freely.
        others: The orbits of any objects that the mode points at, by NORAD number.
    """

    uncertainty: BodyUncertainty = BodyUncertainty()
    stretches: Array | None = None
    orbit: Propagator | None = None
    mode: Mode | None = None
    others: Mapping[int, Propagator] = field(default_factory=dict)

    @property
    def sizes(self) -> slice:
        """Where the logarithms of the sizes are in the state. It is empty if they are not estimated."""
        count = 0 if self.stretches is None else self.stretches.shape[1]
        return slice(STATE_SIZE, STATE_SIZE + count)

    @property
    def size_errors(self) -> slice:
        """Where the sizes are in the error state of a multiplicative filter."""
        return slice(self.sizes.start - 1, self.sizes.stop - 1)

    @property
    def error_sigmas(self) -> list[float]:
        """The prior sigmas of gloss, offset and drift. If all are zero it is empty, and the state leaves them out."""
        sigmas = [self.uncertainty.gloss, self.uncertainty.offset_magnitude, self.uncertainty.drift_magnitude]
        return sigmas if any(sigmas) else []

    def move(self, states: Array, bodies: Bodies, start_tai_s: float, end_tai_s: float) -> Array:
        """Propagate states in place from one time to another, forward or back, and return them."""
        view = view_from(_ANY_SITE, self.orbit, [start_tai_s, end_tai_s]) if self.orbit else None
        if view and self.mode:
            before, after = self.commanded(view)
            rotation_gcrs = Rotation.from_matrix(after.T @ before).as_quat()
            states[..., ATTITUDE] = states[..., ATTITUDE] @ _left_product(rotation_gcrs).T
        else:
            propagate_bodies(states, bodies, start_tai_s, end_tai_s, self._stretch(states))
        if view:
            states[..., ORBIT] = np.concatenate([view.position_gcrs_km[1], view.velocity_gcrs_km_s[1]])
        if self.error_sigmas:
            states[..., DRIFT] *= self._drift_correlation(end_tai_s - start_tai_s)
        return states

    def commanded(self, view: View) -> Array:
        """Return the mode's matrices from GCRS to the body's axes at the view's times, shape (times, 3, 3)."""
        assert self.mode
        return np.asarray(body_from_gcrs(self.mode, view, self.others, np.zeros(1))[0])

    def process_noise(self, size: int, elapsed_s: float) -> Array:
        """Return the process noise over a step, for a covariance of `size` rows."""
        variances = np.zeros(size)
        # Counted from the end, since the attitude has three rows or four.
        rate_stop = size - (self.sizes.stop - ORBIT.start) - len(self.error_sigmas)
        variances[rate_stop - 3 : rate_stop] = self.uncertainty.spin_rad2_s3 * abs(elapsed_s)
        if self.error_sigmas:
            variances[DRIFT] = self.uncertainty.drift_magnitude**2 * (1 - self._drift_correlation(elapsed_s) ** 2)
        return np.diag(variances)

    def magnitude_residuals(self, states: Array, bodies: Bodies, observation: Observation) -> Array:
        """Return the residuals in magnitude, predicted less measured, shape (bodies, points, 1)."""
        measured = observation.measurement.magnitude
        assert measured is not None
        lighting = (observation.geometry[SITE], observation.geometry[SUN], self._stretch(states))
        fluxes = bodies.fluxes(states, *lighting)
        if self.uncertainty.gloss:
            # Gloss is more often more than the model says than less. It can outshine all else at a wide phase angle.
            specular = (self.uncertainty.gloss / 2 + states[..., GLOSS]) * bodies.glossy.fluxes(states, *lighting)
            fluxes = np.maximum(fluxes + specular, fluxes / 2)

        min_flux = 10 ** (0.4 * (SUN_MAGNITUDE - measured - _MAX_RESIDUAL_MAGNITUDE))
        residuals = magnitude_of(np.maximum(fluxes, min_flux)) - measured
        offset_and_drift = states[..., self.sizes.stop + 1 :]  # empty if the state has no error terms
        return np.asarray(residuals + offset_and_drift.sum(axis=-1))[..., None]

    def angle_residuals(self, states: Array, observation: Observation) -> Array:
        """Return the residuals east and north in arcseconds, predicted less measured, shape (bodies, points, 2)."""
        return angle_residuals_arcsec(states, observation.geometry, ORBIT.start)

    def _stretch(self, states: Array) -> Array:
        return UNSTRETCHED if self.stretches is None else np.exp(states[..., self.sizes] @ self.stretches.T)

    def _drift_correlation(self, elapsed_s: float) -> float:
        return float(np.exp(-abs(elapsed_s) / self.uncertainty.drift_time_s))


def _left_product(quaternion: Array) -> Array:
    """Return the matrix that multiplies another quaternion by this one on the left.

    Unlike SciPy's `Rotation`, it leaves the other's norm alone, which a norm-constrained filter's sigma points need.
    """
    x, y, z, w = quaternion
    return np.array([[w, -z, y, x], [z, w, -x, y], [-y, x, w, z], [-x, -y, -z, w]])
