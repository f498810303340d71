"""How far the telescope points from where its mount believes, learnt from plate solutions.

The terms are the usual ones, written for vectors so that no place on the sky is singular in them but the mount's
pole: three turns of the whole mount (which hold the primary index and the polar axis's errors), the secondary
index, collimation, the axes' skew, and the tube's sag.
"""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from drivers.axes import Axes
from skymodel.arrays import Array, length, unit
from skymodel.constants import ARCSEC_PER_RAD

TERMS = ("turn_east", "turn_north", "turn_up", "index", "collimation", "skew", "sag")
_PRIOR_ARCSEC = np.array([1800.0, 1800.0, 1800.0, 600.0, 600.0, 200.0, 120.0])
_UNMODELLED_ARCSEC = 8.0
_TIMING_S = 0.02
_KEPT = 120
_OUTLIER_SIGMAS = 4.0
_LOST_ARCSEC = 300.0
_LOST_IN_A_ROW = 3


def slopes(axes: Axes, local: Array, side: int) -> Array:
    """How a unit of each term moves the telescope at `local`: shape (3, terms)."""
    east, north, up = local
    turns = np.array([[0, -up, north], [up, 0, -east], [-north, east, 0]])
    around = axes.pole @ turns
    around = around / max(float(length(around)), 1e-3)
    index = side * (around @ turns)
    collimation = side * around
    skew = side * (local @ axes.pole) * around
    return np.array([*turns, index, collimation, skew, up * local - (0, 0, 1)]).T


@dataclass(frozen=True)
class Sample:
    """Local vectors of one instant: from the plate solution, and from the mount."""

    true: Array
    believed: Array
    side: int
    speed_arcsec_s: float = 0.0

    @property
    def miss_arcsec(self) -> Array:
        miss = self.true - self.believed
        return np.asarray((miss - (miss @ self.true) * self.true) * ARCSEC_PER_RAD)

    @property
    def sigma_arcsec(self) -> float:
        return float(np.hypot(_UNMODELLED_ARCSEC, _TIMING_S * self.speed_arcsec_s))


@dataclass(frozen=True)
class Fit:
    terms_arcsec: Array
    covariance_arcsec2: Array
    rms_arcsec: float | None


class PointingModel:
    def __init__(self, document: dict[str, Any]) -> None:
        self.samples = [Sample(np.array(a), np.array(b), *rest) for a, b, *rest in document.get("samples", ())]
        self._strays: list[Sample] = []
        self._fit: tuple[Axes, Fit] | None = None

    def to_document(self) -> dict[str, Any]:
        return {"samples": [[a.tolist(), b.tolist(), *rest] for a, b, *rest in map(astuple, self.samples)]}

    def add(self, axes: Axes, sample: Sample) -> None:
        """When several in a row are far from all that came before, the mount has been moved or synced: start over."""
        fit = self.fit(axes)
        rows = slopes(axes, sample.true, sample.side)
        doubt_arcsec = np.sqrt(np.trace(rows @ fit.covariance_arcsec2 @ rows.T) + sample.sigma_arcsec**2)
        miss_arcsec = length(sample.miss_arcsec - rows @ fit.terms_arcsec)
        if miss_arcsec < max(_LOST_ARCSEC, _OUTLIER_SIGMAS * doubt_arcsec):
            self.samples = [*self.samples[1 - _KEPT :], sample]
            self._strays = []
        else:
            self._strays.append(sample)
            if len(self._strays) == _LOST_IN_A_ROW:
                self.samples = self._strays
                self._strays = []
        self._fit = None

    def fit(self, axes: Axes) -> Fit:
        if self._fit is None or self._fit[0] != axes:
            self._fit = axes, _fitted(axes, self.samples)
        return self._fit[1]

    def believed(self, axes: Axes, true: Array) -> Array:
        """Where to send the mount."""
        return unit(true - slopes(axes, true, axes.side(true)) @ self.fit(axes).terms_arcsec / ARCSEC_PER_RAD)

    def to_json(self, axes: Axes) -> dict[str, Any]:
        fit = self.fit(axes)
        terms = dict(zip(TERMS, fit.terms_arcsec.tolist(), strict=True))
        return {"samples": len(self.samples), "rms_arcsec": fit.rms_arcsec, "terms_arcsec": terms}


def _fitted(axes: Axes, samples: list[Sample]) -> Fit:
    """Least squares with a prior, so that it means something from the first sample; outliers lose their weight."""
    if not samples:
        return Fit(np.zeros(len(TERMS)), np.diag(_PRIOR_ARCSEC**2), None)
    rows = np.array([slopes(axes, sample.true, sample.side) for sample in samples])
    misses = np.array([sample.miss_arcsec for sample in samples])
    sigmas = trusted = np.array([sample.sigma_arcsec for sample in samples])
    for _ in range(6):
        weighted = rows / trusted[:, None, None] ** 2
        covariance = np.linalg.inv(np.einsum("sij,sik->jk", weighted, rows) + np.diag(_PRIOR_ARCSEC**-2))
        terms = covariance @ np.einsum("sij,si->j", weighted, misses)
        residuals = length(misses - rows @ terms)
        scatter = max(float(np.median(residuals / sigmas)), 1.0)
        trusted = np.hypot(sigmas * scatter, residuals**2 / (_OUTLIER_SIGMAS * sigmas * scatter))
    return Fit(terms, covariance, float(np.sqrt(np.mean(residuals**2))))
