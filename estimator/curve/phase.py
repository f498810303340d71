"""Brightness against phase angle."""

from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array, robust_sigma

_BIN_DEG = 10.0
_LEAST_POINTS = 3
_LEAST_SPAN_DEG = 20.0


@dataclass(frozen=True)
class PhaseBin:
    """The median magnitude at 1,000 km, and the scatter about it."""

    phase_angle_deg: float
    magnitude: float
    scatter_magnitude: float
    points: int


@dataclass(frozen=True)
class PhaseCurve:
    """The standard magnitude is at 1,000 km and half lit, taking the light to follow the lit share of a disc.

    That is the convention of Molczan's and the Mini-MegaTORTORA's catalogues. Its scatter is that of the points.
    """

    band: str | None
    standard_magnitude: float
    scatter_magnitude: float
    slope_magnitude_per_deg: float | None
    bins: list[PhaseBin]


def standard_magnitudes(magnitudes_at_1000_km: Array, phase_angles_deg: Array) -> Array:
    return np.asarray(
        magnitudes_at_1000_km + 2.5 * np.log10(np.maximum(1 + np.cos(np.radians(phase_angles_deg)), 1e-3))
    )


def phase_curve(magnitudes_at_1000_km: Array, phase_angles_deg: Array, band: str | None) -> PhaseCurve | None:
    if len(phase_angles_deg) < _LEAST_POINTS:
        return None
    numbers = (phase_angles_deg // _BIN_DEG).astype(int)
    bins = []
    for number in np.flatnonzero(np.bincount(numbers) >= _LEAST_POINTS):
        angles_deg = phase_angles_deg[numbers == number]
        own = magnitudes_at_1000_km[numbers == number]
        bins.append(PhaseBin(float(np.median(angles_deg)), float(np.median(own)), robust_sigma(own), len(own)))
    centres_deg = [part.phase_angle_deg for part in bins]
    is_wide = bins and np.ptp(centres_deg) >= _LEAST_SPAN_DEG
    slope = float(np.polyfit(centres_deg, [part.magnitude for part in bins], 1)[0]) if is_wide else None
    standard = standard_magnitudes(magnitudes_at_1000_km, phase_angles_deg)
    return PhaseCurve(band, float(np.median(standard)), robust_sigma(standard), slope, bins)
