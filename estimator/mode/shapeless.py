"""The experts that stand for "none of the model's modes"."""

import numpy as np

from estimator.filters.kalman_bank import KalmanBank
from estimator.mode.point import Point
from skymodel.arrays import Array
from skymodel.targets.brightness import magnitude_at_1000_km


class ShapelessExperts:
    """Experts that know no shape and follow any curve, from a slow drift to sheer scatter.

    A pointing mode has to predict the light curve better than these do, or the curve is unexplained.
    The last two stand for a slew, which soon ends in some mode.
    """

    _WANDER_PER_RAD = np.array([0.2, 0.6, 2.0, 6.0, 0.6, 0.6, 0.6, 0.6, 0.6, 0.6, 0.6, 0.6])
    _WANDER_PER_ROOT_S = np.array([0.0, 0.0, 0.0, 0.0, 0.02, 0.08, 0.3, 0.0, 0.0, 0.0, 0.06, 0.3])
    _SCATTER = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.1, 0.3, 0.9, 0.0, 0.0])
    IS_SLEW = np.arange(12) >= 10
    _LEVEL_SIGMA = 2.0

    def __init__(self) -> None:
        self._bank = KalmanBank(np.full((len(self), 1), self._LEVEL_SIGMA**2))
        self._first_magnitude: float | None = None

    def __len__(self) -> int:
        return len(self._SCATTER)

    def step(self, range_km: float, point: Point) -> Array:
        level = float(magnitude_at_1000_km(np.array(point.magnitude), np.array(range_km)))
        if self._first_magnitude is None:
            self._first_magnitude = level
        wander = self._WANDER_PER_RAD**2 * point.turn_rad + self._WANDER_PER_ROOT_S**2 * point.elapsed_s
        self._bank.fade(np.ones(1), np.minimum(wander, self._LEVEL_SIGMA**2)[:, None])
        residuals = np.full(len(self), level - self._first_magnitude)
        return self._bank.correct(np.ones((len(self), 1)), residuals, point.variance + self._SCATTER**2, point.is_limit)
