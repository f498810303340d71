"""The experts that compete to predict the next magnitude."""

from collections.abc import Mapping

import numpy as np

from estimator.filters.kalman_bank import KalmanBank
from skymodel.arrays import Array
from skymodel.constants import MAGNITUDES_PER_E_FOLD
from skymodel.elements.propagation import Propagator
from skymodel.targets.brightness import facet_fluxes, magnitude_at_1000_km, magnitude_of
from skymodel.targets.model import TargetModel
from skymodel.targets.pointing import body_from_gcrs
from skymodel.visibility.view import View

_ROLLS = 120
_OFFSET_SIGMA_MAGNITUDE = 1.0
_FACET_SIGMA = 0.05
_FACETS_WITH_OWN_ERROR = 12
# What the model gets wrong changes as the object turns relative to the Sun and the site, and slowly anyway.
_DRIFT_SIGMA_MAGNITUDE = 0.06
_DRIFT_ANGLE_RAD = 0.35
_DRIFT_TIME_S = 4 * 3600.0
_ATTITUDE_SIGMA_RAD = 0.015
_STRAY_LIGHT = 2e-3  # of a face-on view: real objects have edges and fittings, and are never black


class PointingExperts:
    """One expert for each mode, or for each roll of a mode that leaves the roll open.

    An expert's state is what the model may have wrong: its overall brightness, a slowly wandering error,
    and the strength of each facet. Its likelihood is therefore marginal over all of them.
    """

    def __init__(self, model: TargetModel, others: Mapping[int, Propagator]) -> None:
        self._model, self._others = model, others
        open_roll_rad = np.linspace(0, 2 * np.pi, _ROLLS, endpoint=False)
        self._rolls_rad = [np.zeros(1) if mode.roll else open_roll_rad for mode in model.modes]
        self.mode_index = np.repeat(np.arange(len(model.modes)), [len(rolls) for rolls in self._rolls_rad])
        strengths_m2 = np.array([facet.area_m2 * facet.material.albedo / np.pi for facet in model.facets])
        self._typical_m2 = float(strengths_m2.sum() / 6)
        self._strongest = np.argsort(-strengths_m2)[:_FACETS_WITH_OWN_ERROR]
        sigmas = [_OFFSET_SIGMA_MAGNITUDE, _DRIFT_SIGMA_MAGNITUDE] + [_FACET_SIGMA] * len(self._strongest)
        self._bank = KalmanBank(np.tile(np.square(sigmas), (len(self.mode_index), 1)))

    def fluxes(self, view: View) -> Array:
        """Shape (times, experts, facets)."""
        attitudes = [
            body_from_gcrs(mode, view, self._others, rolls_rad)
            for mode, rolls_rad in zip(self._model.modes, self._rolls_rad, strict=True)
        ]
        return np.swapaxes(facet_fluxes(self._model.facets, np.concatenate(attitudes), view), 0, 1)

    def step(
        self,
        fluxes: Array,
        range_km: float,
        magnitude: float,
        sigma: float,
        elapsed_s: float,
        turn_rad: float,
    ) -> Array:
        """Each expert's log-likelihood of `magnitude`."""
        kept = np.ones(self._bank.means.shape[1])
        kept[1] = np.exp(-turn_rad / _DRIFT_ANGLE_RAD - elapsed_s / _DRIFT_TIME_S)
        self._bank.predict(np.diag(kept), np.diag((1 - kept**2) * _DRIFT_SIGMA_MAGNITUDE**2))
        face_on = self._typical_m2 / (range_km * 1000) ** 2
        total = fluxes.sum(axis=1) + _STRAY_LIGHT * face_on
        shares = fluxes[:, self._strongest] / total[:, None]
        sensitivity = np.column_stack([np.ones((len(total), 2)), -MAGNITUDES_PER_E_FOLD * shares])
        # Near grazing light, a small tilt changes the brightness a great deal.
        grazing_variance = np.minimum(_ATTITUDE_SIGMA_RAD**2 * face_on / total, 1.0)
        return self._bank.correct(sensitivity, magnitude - magnitude_of(total), sigma**2 + grazing_variance)

    def inherit(self, heirs: Array, donor: int) -> None:
        """An object that changes mode keeps its surfaces, so the new mode starts from what is known of them."""
        self._bank.means[heirs] = self._bank.means[donor]
        self._bank.covariances[heirs] = self._bank.covariances[donor]


class ShapelessExperts:
    """Experts that know no shape and follow any curve, from a slow drift to sheer scatter.

    A pointing mode has to predict the light curve better than these do, or the curve is unexplained.
    """

    _WANDER_PER_RAD = np.array([0.2, 0.6, 2.0, 6.0, 0.6, 0.6, 0.6, 0.6, 0.6, 0.6])
    _WANDER_PER_ROOT_S = np.array([0.0, 0.0, 0.0, 0.0, 0.02, 0.08, 0.3, 0.0, 0.0, 0.0])
    _SCATTER = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.1, 0.3, 0.9])
    _LEVEL_SIGMA = 2.0

    def __init__(self) -> None:
        self._bank = KalmanBank(np.full((len(self), 1), self._LEVEL_SIGMA**2))
        self._first_magnitude: float | None = None

    def __len__(self) -> int:
        return len(self._SCATTER)

    def step(
        self, range_km: float, magnitude: float, sigma: float, elapsed_s: float, turn_rad: float
    ) -> Array:
        level = float(magnitude_at_1000_km(np.array(magnitude), np.array(range_km)))
        if self._first_magnitude is None:
            self._first_magnitude = level
        wander = self._WANDER_PER_RAD**2 * turn_rad + self._WANDER_PER_ROOT_S**2 * elapsed_s
        self._bank.predict(np.eye(1), np.minimum(wander, self._LEVEL_SIGMA**2)[:, None, None])
        residual = np.full(len(self), level - self._first_magnitude)
        return self._bank.correct(np.ones((len(self), 1)), residual, sigma**2 + self._SCATTER**2)
