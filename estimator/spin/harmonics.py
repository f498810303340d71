"""Fourier fits of a repeating shape to a light curve whose shape also changes slowly."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from skymodel.arrays import Array

# A window must be short enough for the shape to hold, and yet have the cycles and the points to fix that shape.
_MIN_CYCLES_PER_WINDOW = 5
_MIN_POINTS_PER_WINDOW = 80
_POINTS_PER_HARMONIC = 5
_MAX_HARMONICS = 24  # enough to draw narrow flashes; the time to fit grows with its square
# The trend has one degree for every two cycles, so that it cannot follow the cycles themselves.
_CYCLES_PER_TREND_DEGREE = 2
_POINTS_PER_TREND_DEGREE = 10
_MAX_TREND_DEGREE = 4

# Harmonics can alias onto each other. The first ridge only keeps a solution finite. The second, for each point,
# shows which harmonics the times cannot tell apart.
_SOLVING_RIDGE = 1e-7
_SELECTION_RIDGE = 2e-3
# Factors on the degrees of freedom in cross-validation.
_ALIAS_PENALTY = 1.6  # harmonics faster than the cadence can mimic any other period's
_PARAMETER_PENALTY = 1.4  # plain generalised cross-validation, at 1, overfits


@dataclass(frozen=True)
class SeriesFit:
    """The residuals of a least-squares fit, in magnitudes and in time order, and how many parameters it had."""

    residuals: Array
    parameter_count: int

    @property
    def sum_of_squares(self) -> float:
        """The sum of the squared residuals."""
        return float(self.residuals @ self.residuals)

    @property
    def variance(self) -> float:
        """The sum of squares for each degree of freedom, kept above zero."""
        return max(self.sum_of_squares / max(len(self.residuals) - self.parameter_count, 1), 1e-12)

    @property
    def autocorrelation(self) -> float:
        """The correlation of each residual with the one before, kept from 0 to just under 1."""
        return float(np.clip(self.residuals[1:] @ self.residuals[:-1] / max(self.sum_of_squares, 1e-12), 0, 0.999))


class WindowedSeries:
    """A Fourier series plus a polynomial trend, fitted afresh every few cycles.

    Over a pass the viewing geometry changes the curve's shape, so one fold of all of it would blur.

    Args:
        elapsed_s: The times, rising, shape (n,).
        magnitudes: The light curve, shape (n,).
        period_s: A rough period, which only sizes the windows.

    Attributes:
        cycles: How many of that period the curve spans.
        window_s: The mean length of a window.
    """

    def __init__(self, elapsed_s: Array, magnitudes: Array, period_s: float) -> None:
        self.cycles = float(np.ptp(elapsed_s) / period_s)
        count = max(1, int(min(self.cycles / _MIN_CYCLES_PER_WINDOW, len(elapsed_s) / _MIN_POINTS_PER_WINDOW)))
        self.window_s = float(np.ptp(elapsed_s) / count)
        self._cadence_s = float(np.percentile(np.diff(elapsed_s), 25))

        windows = np.array_split(np.arange(len(elapsed_s)), count)
        min_points = len(windows[-1])
        max_degree = min(_MAX_TREND_DEGREE, min_points // _POINTS_PER_TREND_DEGREE)
        degree = int(np.clip(self.cycles / count / _CYCLES_PER_TREND_DEGREE, 1, max_degree))
        self._max_harmonics = int(np.clip(min_points // _POINTS_PER_HARMONIC, 1, _MAX_HARMONICS))
        self._offsets_s = [elapsed_s[window] - elapsed_s[window].mean() for window in windows]
        self._trends = [legvander(offset_s / np.abs(offset_s).max(), degree) for offset_s in self._offsets_s]
        self._magnitudes = [magnitudes[window] for window in windows]

    def fit(self, period_s: float, harmonics: int, autocorrelation: float | None = None) -> SeriesFit:
        """Fit every window, and join the results.

        Args:
            period_s: The fundamental period.
            harmonics: How many harmonics the series has. With none, only the trend is fitted.
            autocorrelation: With this, the noise is taken to be first-order autoregressive with that coefficient, and
                the residuals are whitened. Each window then loses its first point.
        """
        fits = self.fit_windows(period_s, harmonics, autocorrelation)
        return SeriesFit(np.concatenate([fit.residuals for fit in fits]), sum(fit.parameter_count for fit in fits))

    def fit_windows(self, period_s: float, harmonics: int, autocorrelation: float | None = None) -> list[SeriesFit]:
        """The fit of each window by itself. The arguments are those of `fit`."""
        fits = []
        for augmented in self._augmented_matrices(period_s, harmonics):
            whitened = augmented if autocorrelation is None else augmented[1:] - autocorrelation * augmented[:-1]
            design, magnitudes = whitened[:, :-1], whitened[:, -1]
            coefficients = np.linalg.solve(_normal_matrix(design), design.T @ magnitudes)
            fits.append(SeriesFit(magnitudes - design @ coefficients, design.shape[1]))
        return fits

    def best_harmonics(self, period_s: float) -> tuple[int, float]:
        """Choose the number of harmonics for a period, by generalised cross-validation.

        Returns:
            The number that would best predict unseen points, and its mean squared error in doing so.
        """
        matrices = self._augmented_matrices(period_s, self._max_harmonics)
        width = matrices[0].shape[1]
        is_design_column = np.arange(width) < width - 1
        ridge = _SELECTION_RIDGE * len(matrices[0]) * np.diag(is_design_column)
        factors = np.array([np.linalg.cholesky(_normal_matrix(matrix) + ridge) for matrix in matrices])

        # The last row of the Cholesky factor gives every nested fit at once: with the first k columns, the sum of
        # squares left is that of the row from k on.
        sums_of_squares = np.cumsum((factors[:, -1] ** 2).sum(axis=0)[::-1])[::-1]

        # A harmonic that the cadence aliases onto an earlier one has a pivot of little but the ridge. It adds no
        # degree of freedom, and is not charged for one.
        pivots = np.diagonal(factors, axis1=1, axis2=2) ** 2
        degrees_of_freedom = np.maximum(1 - 2 * np.diag(ridge) / pivots, 0).sum(axis=0)
        trend_columns = self._trends[0].shape[1]
        harmonics_below_nyquist = int(period_s / (2 * self._cadence_s))
        degrees_of_freedom[trend_columns + 2 * harmonics_below_nyquist :] *= _ALIAS_PENALTY

        # The score is the mean squared residual over (1 - degrees of freedom / points)^2.
        columns = trend_columns + 2 * np.arange(1, self._max_harmonics + 1)
        points = sum(len(matrix) for matrix in matrices)
        free_fractions = np.maximum(1 - _PARAMETER_PENALTY * np.cumsum(degrees_of_freedom)[columns - 1] / points, 1e-3)
        errors = sums_of_squares[columns] / points / free_fractions**2
        return int(errors.argmin()) + 1, float(errors.min())

    def _augmented_matrices(self, period_s: float, harmonics: int) -> list[Array]:
        """For each window: the trend's columns, a cosine and a sine for each harmonic, and last the magnitudes."""
        matrices = []
        for offset_s, trend, magnitudes in zip(self._offsets_s, self._trends, self._magnitudes, strict=True):
            # The powers of exp(i phase), viewed as real numbers, are the cosines and sines in turn.
            phasors = np.repeat(np.exp(2j * np.pi * offset_s / period_s)[:, None], harmonics, axis=1)
            matrices.append(np.column_stack([trend, np.cumprod(phasors, axis=1).view(float), magnitudes]))
        return matrices


def _normal_matrix(design: Array) -> Array:
    return np.asarray(design.T @ design + _SOLVING_RIDGE * np.eye(design.shape[1]))
