"""Fits of a repeating shape to a light curve whose shape also changes slowly."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from skymodel.arrays import Array

_MAX_HARMONICS = 24
_CYCLES_PER_WINDOW = 5
_POINTS_PER_WINDOW = 80
_POINTS_PER_HARMONIC = 5
_DAMPING = 2e-3
_ALIAS_COST = 1.6
_PARAMETER_COST = 1.4  # plain generalised cross-validation, at 1, overfits


@dataclass(frozen=True)
class Fit:
    residuals: Array
    parameters: int

    @property
    def squares(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def variance(self) -> float:
        return max(self.squares / max(len(self.residuals) - self.parameters, 1), 1e-12)

    @property
    def memory(self) -> float:
        """The residuals' correlation with their predecessors."""
        return float(np.clip(self.residuals[1:] @ self.residuals[:-1] / max(self.squares, 1e-12), 0, 0.999))


class WindowedSeries:
    """A Fourier series plus a trend, fitted afresh every few cycles.

    Over a pass the viewing geometry changes the curve's shape, so one fold of all of it would blur.
    """

    def __init__(self, elapsed_s: Array, magnitudes: Array, period_s: float) -> None:
        """`period_s` only sizes the windows."""
        self.cycles = float(np.ptp(elapsed_s) / period_s)
        count = max(1, int(min(self.cycles / _CYCLES_PER_WINDOW, len(elapsed_s) / _POINTS_PER_WINDOW)))
        self.window_s = float(np.ptp(elapsed_s) / count)
        self._cadence_s = float(np.percentile(np.diff(elapsed_s), 25))
        rows = np.array_split(np.arange(len(elapsed_s)), count)
        degree = int(np.clip(self.cycles / count / 2, 1, min(4, len(rows[-1]) // 10)))
        self._offsets_s = [elapsed_s[window] - elapsed_s[window].mean() for window in rows]
        self._trends = [legvander(offset_s / np.abs(offset_s).max(), degree) for offset_s in self._offsets_s]
        self._values = [magnitudes[window] for window in rows]
        self._most_harmonics = int(np.clip(len(rows[-1]) // _POINTS_PER_HARMONIC, 1, _MAX_HARMONICS))

    def fit(self, period_s: float, harmonics: int, memory: float | None = None) -> Fit:
        """With `memory`, the noise is taken to keep that share of its last value (first-order autoregression)."""
        fits = self.fit_windows(period_s, harmonics, memory)
        return Fit(np.concatenate([fit.residuals for fit in fits]), sum(fit.parameters for fit in fits))

    def fit_windows(self, period_s: float, harmonics: int, memory: float | None = None) -> list[Fit]:
        fits = []
        for table in self._tables(period_s, harmonics):
            whitened = table if memory is None else table[1:] - memory * table[:-1]
            design = whitened[:, :-1]
            values = whitened[:, -1]
            solution = np.linalg.solve(_damped_normal(design), design.T @ values)
            fits.append(Fit(values - design @ solution, design.shape[1]))
        return fits

    def best_harmonics(self, period_s: float) -> tuple[int, float]:
        """The number of harmonics that would best predict unseen points, and its mean squared error."""
        # The last row of a Cholesky factor gives the misfit of every nested fit at once.
        tables = self._tables(period_s, self._most_harmonics)
        damping = _DAMPING * len(tables[0]) * np.diag(np.arange(tables[0].shape[1]) < tables[0].shape[1] - 1)
        factors = np.array([np.linalg.cholesky(_damped_normal(table) + damping) for table in tables])
        squares = np.cumsum((factors[:, -1] ** 2).sum(axis=0)[::-1])[::-1]
        # A harmonic that the cadence aliases onto an earlier one adds no freedom, and is not charged for.
        pivots = np.diagonal(factors, axis1=1, axis2=2) ** 2
        freedoms = np.maximum(1 - 2 * np.diag(damping) / pivots, 0).sum(axis=0)
        columns = self._trends[0].shape[1] + 2 * np.arange(1, self._most_harmonics + 1)
        # Those faster than the cadence can mimic any other period's, so they are charged extra.
        freedoms[self._trends[0].shape[1] + 2 * int(period_s / (2 * self._cadence_s)) :] *= _ALIAS_COST
        points = sum(len(table) for table in tables)
        spare = np.maximum(1 - _PARAMETER_COST * np.cumsum(freedoms)[columns - 1] / points, 1e-3)
        errors = squares[columns] / points / spare**2
        return int(errors.argmin()) + 1, float(errors.min())

    def _tables(self, period_s: float, harmonics: int) -> list[Array]:
        """For each window: the trend's columns, a cosine and a sine per harmonic, and the magnitudes."""
        tables = []
        for offset_s, trend, values in zip(self._offsets_s, self._trends, self._values, strict=True):
            turns = np.repeat(np.exp(2j * np.pi * offset_s / period_s)[:, None], harmonics, axis=1)
            tables.append(np.column_stack([trend, np.cumprod(turns, axis=1).view(float), values]))
        return tables


def _damped_normal(design: Array) -> Array:
    """Harmonics can alias onto each other; a touch of damping keeps the solution finite."""
    return np.asarray(design.T @ design + 1e-7 * np.eye(design.shape[1]))
