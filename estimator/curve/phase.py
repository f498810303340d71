"""The phase curve: brightness against phase angle, and the standard magnitude that sums it up."""

from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array, robust_sigma

_BIN_DEG = 10.0
_MIN_POINTS = 3  # the fewest whose median passes over a glint
_MIN_SLOPE_SPAN_DEG = 20.0  # over less, a slope would be mostly noise
_MIN_LIT_FACTOR = 1e-3  # keeps the logarithm finite at a phase angle of 180 degrees


@dataclass(frozen=True)
class PhaseBin:
    """The points within ten degrees of phase angle.

    Attributes:
        phase_angle_deg: Their median phase angle.
        magnitude: Their median magnitude at a range of 1,000 km.
        scatter_magnitude: A robust standard deviation about that.
        points: How many there are.
    """

    phase_angle_deg: float
    magnitude: float
    scatter_magnitude: float
    points: int


@dataclass(frozen=True)
class PhaseCurve:
    """An object's brightness against phase angle.

    Attributes:
        band: The band of the magnitudes, if it is known.
        standard_magnitude: The median magnitude at 1,000 km and half lit, taking the light to follow the lit fraction
            of a disc. That is the convention of Molczan's and the Mini-MegaTORTORA's catalogues.
        scatter_magnitude: A robust standard deviation of the points about that.
        slope_magnitude_per_deg: The slope of a line through the bins, or None if they span less than 20 degrees.
        bins: The bins that have enough points, by rising phase angle.
    """

    band: str | None
    standard_magnitude: float
    scatter_magnitude: float
    slope_magnitude_per_deg: float | None
    bins: list[PhaseBin]


def standard_magnitudes(magnitudes_at_1000_km: Array, phase_angles_deg: Array) -> Array:
    """Magnitudes reduced to a phase angle of 90 degrees, as if the light followed the lit fraction of a disc."""
    # That fraction is (1 + cos(phase angle)) / 2, so this is its ratio to a half.
    lit_factors = np.maximum(1 + np.cos(np.radians(phase_angles_deg)), _MIN_LIT_FACTOR)
    return np.asarray(magnitudes_at_1000_km + 2.5 * np.log10(lit_factors))


def phase_curve(magnitudes_at_1000_km: Array, phase_angles_deg: Array, band: str | None) -> PhaseCurve | None:
    """The phase curve of some points, or None if they are too few.

    Args:
        magnitudes_at_1000_km: The magnitudes, corrected for range, shape (n,).
        phase_angles_deg: Their phase angles, from 0 to 180.
        band: The name of their band.
    """
    if len(phase_angles_deg) < _MIN_POINTS:
        return None
    bin_of = (phase_angles_deg // _BIN_DEG).astype(int)
    bins = []
    for index in np.flatnonzero(np.bincount(bin_of) >= _MIN_POINTS):
        angle_deg = float(np.median(phase_angles_deg[bin_of == index]))
        magnitudes = magnitudes_at_1000_km[bin_of == index]
        bins.append(PhaseBin(angle_deg, float(np.median(magnitudes)), robust_sigma(magnitudes), len(magnitudes)))

    centres_deg = [phase_bin.phase_angle_deg for phase_bin in bins]
    slope = None
    if bins and np.ptp(centres_deg) >= _MIN_SLOPE_SPAN_DEG:
        slope = float(np.polyfit(centres_deg, [phase_bin.magnitude for phase_bin in bins], 1)[0])

    standard = standard_magnitudes(magnitudes_at_1000_km, phase_angles_deg)
    return PhaseCurve(band, float(np.median(standard)), robust_sigma(standard), slope, bins)
