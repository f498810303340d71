"""A camera's latency and rolling shutter, from angles of satellites whose orbits are known precisely.

If a frame was really exposed a time dt after its stamp, the satellite is found ahead of its ephemeris by its angular
rate times dt. With a rolling shutter, dt = latency + row delay * row. A navigation satellite moves about 35 arcseconds
a second, so a millisecond is 0.035 arcseconds, and takes many frames of many star fields.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skymodel.arrays import Array, dot, length, robust_sigma, unit
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.dynamics.sp3 import PreciseEphemeris
from skymodel.measurements.record import Measurement
from skymodel.sky.directions import unit_vectors
from skymodel.visibility.view import View

# `late_s` is how far ahead along its path the satellite was found, and `across_s` how far aside, in the same measure.
# The row is NaN if it is not known.
TIMING_SAMPLE = np.dtype([(name, float) for name in ("tai_s", "late_s", "across_s", "sigma_s", "row")])

# An angle is of a satellite if it is this near to its path, in time along it and in angle across it.
_MAX_LATE_S = 30.0
_MAX_ACROSS_ARCSEC = 30.0
_DEFAULT_SIGMA_ARCSEC = 1.0
_RATE_STEP_S = 0.05
_MIN_SAMPLES = 3
_OUTLIER_SIGMAS = 4.0
# Samples within this time are of one star field, whose catalogue errors they share.
_FIELD_S = 15.0
# A rolling shutter is fitted only if the rows have at least this standard deviation, in at least this many fields.
_MIN_ROW_SPREAD = 40.0
_MIN_FIELDS_FOR_ROWS = 4


@dataclass(frozen=True)
class CameraTiming:
    """When a camera really exposes.

    Attributes:
        latency_s, sigma_latency_s: How long after its stamp a frame's row 0 is exposed, and the error of that.
        row_delay_s, sigma_row_delay_s: How much later each row is than the one before, and the error of that. They are
            None if the rows were too alike to tell, and the latency is then that of the rows that were seen.
        sigma_middle_s: The error of the time that the two give at the rows that were seen.
        samples: How many angles it rests on.
        rejected: How many more were outliers.
        fields: How many star fields those were in.
        scatter_s: The rms residual of one angle.
    """

    latency_s: float
    sigma_latency_s: float
    row_delay_s: float | None
    sigma_row_delay_s: float | None
    sigma_middle_s: float
    samples: int
    rejected: int
    fields: int
    scatter_s: float

    def to_json(self) -> dict[str, Any]:
        """Return the fields by their names."""
        return dict(vars(self))


def timing_samples(measurements: Sequence[Measurement], ephemerides: Sequence[PreciseEphemeris]) -> Array:
    """Compare angles with precise orbits.

    Args:
        measurements: Angles with their sites, and with their rows as `y` if those are known. They need no identity.
        ephemerides: The orbits. An angle that is on none of them is left out.

    Returns:
        A `TIMING_SAMPLE` record for each angle that is on one, in time order.
    """
    points = [point for point in measurements if point.ra_deg is not None and point.site]
    samples: list[tuple[float, ...]] = []
    for site in {point.site for point in points if point.site}:
        own = [point for point in points if point.site == site]
        tai_s = np.array([point.tai_s for point in own])
        seen = unit_vectors(*np.array([(point.ra_deg, point.dec_deg) for point in own], float).T)
        sigmas_arcsec = np.array([point.sigma_arcsec or _DEFAULT_SIGMA_ARCSEC for point in own])
        rows = np.array([point.y for point in own], float)
        for ephemeris in ephemerides:
            indices = np.flatnonzero(ephemeris.covers(tai_s))
            late_s = np.zeros(len(indices))
            # The second round is about the time that the first has found, where the path's curvature no longer matters.
            for _ in range(2):
                times_tai_s = tai_s[indices] + np.clip(late_s, -_MAX_LATE_S, _MAX_LATE_S)
                before, after = (
                    View(site, own_tai_s, *ephemeris.state_gcrs(own_tai_s)).astrometric_direction
                    for own_tai_s in (times_tai_s - _RATE_STEP_S, times_tai_s + _RATE_STEP_S)
                )
                rates_rad_s = length(after - before) / (2 * _RATE_STEP_S)
                expected = unit(before + after)
                forward = unit(after - before)
                late_s = times_tai_s - tai_s[indices] + dot(seen[indices] - expected, forward) / rates_rad_s
            across_rad = dot(seen[indices], np.cross(expected, forward))
            is_on_path = (np.abs(late_s) < _MAX_LATE_S) & (np.abs(across_rad) * ARCSEC_PER_RAD < _MAX_ACROSS_ARCSEC)
            is_on_path &= dot(seen[indices], expected) > 0
            sigmas_s = sigmas_arcsec[indices] / ARCSEC_PER_RAD / rates_rad_s
            columns = np.column_stack([tai_s[indices], late_s, across_rad / rates_rad_s, sigmas_s, rows[indices]])
            samples += map(tuple, columns[is_on_path])
    return np.sort(np.array(samples, TIMING_SAMPLE), order="tai_s")


def fit_timing(samples: Array) -> CameraTiming | None:
    """Fit a latency, and a rolling shutter if their rows allow it, to `TIMING_SAMPLE` records in time order.

    The angles of one star field share its errors, so each field counts as one measurement, however many it has.
    Returns None if there are fewer than three samples.
    """
    if len(samples) < _MIN_SAMPLES:
        return None
    fields = _field_numbers(samples["tai_s"])
    has_rows = np.isfinite(samples["row"]).all() and np.std(samples["row"]) > _MIN_ROW_SPREAD
    has_rows = has_rows and fields[-1] + 1 >= _MIN_FIELDS_FOR_ROWS
    design = np.column_stack([np.ones(len(samples)), samples["row"]] if has_rows else [np.ones(len(samples))])

    # Outliers are judged first against the median, and then against the fit.
    residuals_s = samples["late_s"] - np.median(samples["late_s"])
    for _ in range(3):
        scaled = residuals_s / samples["sigma_s"]
        is_kept = np.abs(scaled) <= _OUTLIER_SIGMAS * max(robust_sigma(scaled), 1)
        weights = is_kept / samples["sigma_s"] ** 2
        totals = np.bincount(fields, weights)
        is_used = totals > 0

        def field_means(values: Array, weights: Array = weights, totals: Array = totals) -> Array:
            return np.asarray(np.bincount(fields, weights * values)[totals > 0] / totals[totals > 0])

        # No timing error moves a satellite across its path, so the fields' errors that way show what they share.
        variances_s2 = 1 / totals[is_used]
        variances_s2 += max(np.mean(field_means(samples["across_s"]) ** 2 - variances_s2), 0)
        field_design = np.column_stack([field_means(column) for column in design.T])
        field_late_s = field_means(samples["late_s"])
        covariance = np.linalg.pinv(field_design.T @ (field_design / variances_s2[:, None]))
        solution = covariance @ field_design.T @ (field_late_s / variances_s2)
        residuals_s = samples["late_s"] - design @ solution

    # If the fields scatter by more than that, as when the latency itself varies, the errors grow to match.
    chi2 = float(np.sum((field_late_s - field_design @ solution) ** 2 / variances_s2))
    covariance = covariance * max(chi2 / max(len(field_late_s) - len(solution), 1), 1)
    middle = field_design.mean(axis=0)
    return CameraTiming(
        latency_s=float(solution[0]),
        sigma_latency_s=float(np.sqrt(covariance[0, 0])),
        row_delay_s=float(solution[1]) if has_rows else None,
        sigma_row_delay_s=float(np.sqrt(covariance[1, 1])) if has_rows else None,
        sigma_middle_s=float(np.sqrt(middle @ covariance @ middle)),
        samples=int(is_kept.sum()),
        rejected=int((~is_kept).sum()),
        fields=len(field_late_s),
        scatter_s=float(np.sqrt(np.mean(residuals_s[is_kept] ** 2))),
    )


def _field_numbers(tai_s: Array) -> Array:
    """Number the star fields of some rising times, from 0."""
    numbers = np.zeros(len(tai_s), int)
    began_tai_s = tai_s[0]
    for index in range(1, len(tai_s)):
        is_new = tai_s[index] - began_tai_s > _FIELD_S
        began_tai_s = tai_s[index] if is_new else began_tai_s
        numbers[index] = numbers[index - 1] + is_new
    return numbers
