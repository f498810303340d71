"""The experts that predict a magnitude from a model and one of its pointing modes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.filters.kalman_bank import KalmanBank
from skymodel.arrays import Array
from skymodel.constants import MAGNITUDES_PER_E_FOLD
from skymodel.elements.propagation import Propagator
from skymodel.targets.brightness import Lighting, magnitude_of
from skymodel.targets.model import TargetModel
from skymodel.targets.pointing import body_from_gcrs
from skymodel.visibility.view import View

_ROLLS = 90
_OFFSET_SIGMA_MAGNITUDE = 0.75
_FACET_SIGMA = 0.05
_FACETS_WITH_OWN_ERROR = 8
_TILT_SIGMA_RAD = 0.01
_GLOSS_EXPONENTS = (5.0, 15.0, 60.0)
_GLOSS_MEAN, _GLOSS_SIGMA = 0.01, 0.04
_STRAY_LIGHT = 2e-3  # of a face-on view: real objects have edges and fittings, and are never black
# What is still wrong changes as the object turns relative to the Sun and the site, and slowly anyway.
_DRIFT_SIGMAS_MAGNITUDE = np.array([0.025, 0.12])
_DRIFT_ANGLE_RAD = 0.7
_DRIFT_TIME_S = 6 * 3600.0
_DRIFTING_STATES = slice(1, 5)  # the drift itself and the three tilts


@dataclass(frozen=True)
class Prediction:
    """For each time and expert: the magnitude, and its slope by each state."""

    magnitudes: Array
    slopes: Array


class PointingExperts:
    """An expert for each mode, each roll if the mode leaves that open, and each level of trust in the model.

    An expert's state is what the model may have wrong: its overall brightness, a wandering error, a small
    tilt, some gloss, and the strength of each facet. Its likelihood is therefore marginal over all of them.
    """

    def __init__(self, model: TargetModel, others: Mapping[int, Propagator]) -> None:
        self._model, self._others = model, others
        open_roll_rad = np.linspace(0, 2 * np.pi, _ROLLS, endpoint=False)
        self._rolls_rad = [np.zeros(1) if mode.roll else open_roll_rad for mode in model.modes]
        mode_of_attitude = np.repeat(np.arange(len(model.modes)), [len(rolls) for rolls in self._rolls_rad])
        self.mode_index = np.tile(mode_of_attitude, len(_DRIFT_SIGMAS_MAGNITUDE))
        self.rolls_rad = np.tile(np.concatenate(self._rolls_rad), len(_DRIFT_SIGMAS_MAGNITUDE))
        self._albedos = np.array([facet.material.albedo for facet in model.facets])
        strengths_m2 = self._albedos / np.pi * [facet.area_m2 for facet in model.facets]
        self._stray_m2 = _STRAY_LIGHT * float(strengths_m2.sum()) / 4
        self._strongest = np.argsort(-strengths_m2)[:_FACETS_WITH_OWN_ERROR]
        # States are in units of their own prior sigma, but for the drift, whose sigma differs by expert.
        self._prior_variances = np.ones((len(self.mode_index), 5 + len(_GLOSS_EXPONENTS) + len(self._strongest)))
        self._prior_variances[:, 1] = np.repeat(_DRIFT_SIGMAS_MAGNITUDE, len(mode_of_attitude)) ** 2
        self._bank = KalmanBank(self._prior_variances)

    def predict(self, view: View) -> Prediction:
        modes = zip(self._model.modes, self._rolls_rad, strict=True)
        attitudes = np.concatenate([body_from_gcrs(mode, view, self._others, rolls_rad) for mode, rolls_rad in modes])
        lighting = Lighting(self._model.facets, attitudes, view)
        fluxes, glosses = lighting.fluxes(), self._glosses(lighting)
        background = _GLOSS_MEAN * glosses.sum(axis=-1) + self._stray_m2 / (view.range_km * 1000) ** 2
        total = fluxes.sum(axis=-1) + background
        tilts = Rotation.from_rotvec(_TILT_SIGMA_RAD * np.vstack([np.eye(3), -np.eye(3)])).as_matrix()
        changes = np.array([Lighting(self._model.facets, tilt @ attitudes, view).fluxes() - fluxes for tilt in tilts])
        by_tilt = np.moveaxis(changes[:3] - changes[3:], 0, -1).sum(axis=-2) / 2
        # A facet may be askew by itself, which matters most where it is edge-on to the Sun or the site.
        by_facet = np.hypot(_FACET_SIGMA * fluxes, np.abs(changes).max(axis=0))[..., self._strongest]
        shares = np.concatenate([by_tilt, _GLOSS_SIGMA * glosses, by_facet], axis=-1)
        slopes = [
            np.broadcast_to([_OFFSET_SIGMA_MAGNITUDE, 1.0], (*total.shape, 2)),
            -MAGNITUDES_PER_E_FOLD * shares / total[..., None],
        ]
        by_attitude = (magnitude_of(total), np.concatenate(slopes, axis=-1))
        return Prediction(
            *(np.concatenate([part] * len(_DRIFT_SIGMAS_MAGNITUDE)).swapaxes(0, 1) for part in by_attitude)
        )

    def step(
        self, predicted: Prediction, index: int, magnitude: float, sigma: float, elapsed_s: float, turn_rad: float
    ) -> Array:
        """Each expert's log-likelihood of `magnitude`, at the prediction's time number `index`."""
        kept = np.ones(self._prior_variances.shape[1])
        kept[_DRIFTING_STATES] = np.exp(-turn_rad / _DRIFT_ANGLE_RAD - elapsed_s / _DRIFT_TIME_S)
        self._bank.fade(kept, (1 - kept**2) * self._prior_variances)
        residuals = magnitude - predicted.magnitudes[index]
        return self._bank.correct(predicted.slopes[index], residuals, sigma**2)

    def inherit(self, heirs: Array, donor: int) -> None:
        """An object that changes mode keeps its surfaces, so the new mode starts from what is known of them."""
        self._bank.means[heirs] = self._bank.means[donor]
        self._bank.covariances[heirs] = self._bank.covariances[donor]

    def _glosses(self, lighting: Lighting) -> Array:
        """The flux if every facet were wholly glossy, for a few widths of Ashikhmin and Shirley's (2000) lobe."""
        cos_half_phase = np.sqrt(np.maximum((1 + lighting.cos_phase) / 2, 1e-6))[:, None]
        cos_tilt = np.minimum((lighting.cos_incidence + lighting.cos_emission) / (2 * cos_half_phase), 1)
        fresnel = self._albedos + (1 - self._albedos) * (1 - cos_half_phase) ** 5
        steepest = np.maximum(np.maximum(lighting.cos_incidence, lighting.cos_emission), 1e-6)
        common = fresnel / (8 * np.pi * cos_half_phase * steepest)
        return np.stack(
            [lighting.fluxes((n + 1) * cos_tilt**n * common).sum(axis=-1) for n in _GLOSS_EXPONENTS], axis=-1
        )
