"""A mixture of experts over a model's pointing modes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from estimator.mode.experts import PointingExperts
from estimator.mode.shapeless import ShapelessExperts
from skymodel.arrays import Array, angle_between_rad
from skymodel.elements.propagation import Propagator
from skymodel.targets.model import TargetModel
from skymodel.visibility.view import View

UNEXPLAINED = "unexplained"
_UNEXPLAINED_PRIOR = 0.2
_SWITCHES_PER_S = 1e-7
_ERROR_FLOOR_MAGNITUDE = 0.02


@dataclass(frozen=True)
class ModeChange:
    tai_s: float
    to: str


class ModeMixture:
    """Weighs the experts by how well each predicted the magnitudes so far.

    The gate is Bayes' rule on logarithmic weights (LaPointe 2016, section 3.2, without the underflow). A
    trickle of weight flows to every expert as time passes, so that none is ever locked out.
    """

    def __init__(self, model: TargetModel, others: Mapping[int, Propagator] | None = None) -> None:
        self._names = [*(mode.name for mode in model.modes), UNEXPLAINED]
        self._pointing, self._shapeless = PointingExperts(model, others or {}), ShapelessExperts()
        self._owner = np.concatenate([self._pointing.mode_index, [len(model.modes)] * len(self._shapeless)])
        priors = np.array([(1 - _UNEXPLAINED_PRIOR) / len(model.modes)] * len(model.modes) + [_UNEXPLAINED_PRIOR])
        self._log_priors = np.log(priors / np.bincount(self._owner))[self._owner]
        self._log_weights = self._log_priors.copy()
        self._histories: list[tuple[ModeChange, ...]] = [()] * len(self._owner)
        self._last: tuple[float, Array] | None = None
        self.count = 0

    def update(self, view: View, magnitudes: Array, sigmas: Array) -> None:
        """Take in magnitudes from one site, in time order."""
        predicted, range_km = self._pointing.predict(view), view.range_km
        geometry = np.stack([view.offset_gcrs_km, view.position_gcrs_km], axis=1)
        for index, tai_s in enumerate(view.tai_s):
            last_tai_s, last_geometry = self._last or (tai_s, geometry[index])
            elapsed_s = float(tai_s - last_tai_s)
            turn_rad = float(angle_between_rad(geometry[index], last_geometry).max())
            self._last = tai_s, geometry[index]
            if elapsed_s > 0:
                self._allow_switch(float(tai_s), elapsed_s)
            sigma = float(np.hypot(sigmas[index], _ERROR_FLOOR_MAGNITUDE))
            point = (float(magnitudes[index]), sigma, elapsed_s, turn_rad)
            likelihoods = np.concatenate(
                [self._pointing.step(predicted, index, *point), self._shapeless.step(float(range_km[index]), *point)]
            )
            self._log_weights += np.where(np.isfinite(likelihoods), likelihoods, -50.0)
            self._log_weights -= np.logaddexp.reduce(self._log_weights)
        self.count += len(magnitudes)

    @property
    def probabilities(self) -> dict[str, float]:
        return dict(zip(self._names, self._mode_weights().tolist(), strict=True))

    @property
    def changes(self) -> tuple[ModeChange, ...]:
        """The switches on the way to the leading expert."""
        return self._histories[int(self._log_weights.argmax())]

    @property
    def best_pointing(self) -> tuple[int, float]:
        """The likeliest of the model's modes, by its place in the model, and the likeliest roll in it."""
        mode = int(
            np.argmax([np.logaddexp.reduce(self._log_weights[self._owner == n]) for n in range(len(self._names) - 1)])
        )
        return mode, float(self._pointing.rolls_rad[np.where(self._owner == mode, self._log_weights, -np.inf).argmax()])

    def _mode_weights(self) -> Array:
        return np.minimum(np.bincount(self._owner, np.exp(self._log_weights)), 1.0)

    def _allow_switch(self, tai_s: float, elapsed_s: float) -> None:
        """An expert that owes most of its weight to the trickle takes over the leader's past."""
        chance = min(-np.expm1(-_SWITCHES_PER_S * elapsed_s), 0.5)
        staying, arriving = np.log1p(-chance) + self._log_weights, np.log(chance) + self._log_priors
        leader = int(self._log_weights.argmax())
        heirs = np.flatnonzero(arriving > staying)
        self._log_weights = np.logaddexp(staying, arriving)
        past = self._histories[leader]
        for owner in np.unique(self._owner[heirs]):
            history = past if owner == self._owner[leader] else (*past, ModeChange(tai_s, self._names[owner]))
            for heir in heirs[self._owner[heirs] == owner]:
                self._histories[heir] = history
        pointing_count = len(self._pointing.mode_index)
        if leader < pointing_count:
            self._pointing.inherit(heirs[heirs < pointing_count], leader)
