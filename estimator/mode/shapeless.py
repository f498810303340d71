"""The experts that stand for "none of the model's modes"."""

import numpy as np

from estimator.filters.kalman_bank import KalmanBank
from estimator.mode.point import PhotometricPoint
from skymodel.arrays import Array
from skymodel.targets.brightness import magnitude_at_1000_km

# A row for each expert, in magnitudes: its random walk per root radian of the view's turning, its random walk per
# root second, and its white scatter. Neighbours differ by about a factor of three, so one of them suits any curve.
_WALK_PER_ROOT_RAD, _WALK_PER_ROOT_S, _SCATTER = np.transpose(
    [
        # Curves that change with the geometry.
        (0.2, 0.0, 0.0),
        (0.6, 0.0, 0.0),
        (2.0, 0.0, 0.0),
        (6.0, 0.0, 0.0),
        # Curves that change with time too.
        (0.6, 0.02, 0.0),
        (0.6, 0.08, 0.0),
        (0.6, 0.3, 0.0),
        # Curves that change faster than they are sampled.
        (0.6, 0.0, 0.1),
        (0.6, 0.0, 0.3),
        (0.6, 0.0, 0.9),
        # Slews.
        (0.6, 0.06, 0.0),
        (0.6, 0.3, 0.0),
    ]
)
_SLEW_EXPERTS = 2
# The prior on the level, about the first magnitude. It also caps the process noise of a long gap.
_LEVEL_SIGMA_MAGNITUDE = 2.0


class ShapelessExperts:
    """Experts that know no shape and follow any curve, from a slow drift to sheer scatter.

    Each is a Kalman filter on one state, the magnitude at 1,000 km, as a random walk. A pointing mode has to predict
    the light curve better than these do, or the curve is unexplained.

    Attributes:
        IS_SLEW: Which of the experts stand for a slew, which soon ends in some mode.
    """

    IS_SLEW = np.arange(len(_SCATTER)) >= len(_SCATTER) - _SLEW_EXPERTS

    def __init__(self) -> None:
        self._bank = KalmanBank(np.full((len(self), 1), _LEVEL_SIGMA_MAGNITUDE**2))
        self._first_magnitude: float | None = None

    def __len__(self) -> int:
        return len(_SCATTER)

    def step(self, range_km: float, point: PhotometricPoint) -> Array:
        """Take in a point that was measured at `range_km`, and return each expert's log-likelihood of it."""
        level = float(magnitude_at_1000_km(np.array(point.magnitude), np.array(range_km)))
        if self._first_magnitude is None:
            self._first_magnitude = level

        process_noise = _WALK_PER_ROOT_RAD**2 * point.turn_rad + _WALK_PER_ROOT_S**2 * point.elapsed_s
        self._bank.fade(np.ones(1), np.minimum(process_noise, _LEVEL_SIGMA_MAGNITUDE**2)[:, None])

        residuals = np.full(len(self), level - self._first_magnitude)
        return self._bank.update(np.ones((len(self), 1)), residuals, point.variance + _SCATTER**2, point.is_limit)
