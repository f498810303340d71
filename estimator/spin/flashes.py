"""Light curves that are dark but for brief flashes, as a tumbling mirror gives at video rates.

A flash has power in dozens of harmonics, so a periodogram peaks at any of them, and a Fourier series cannot draw it.
The autocorrelation shows how often the flashes repeat, and so how far they may be broadened for the usual search.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.signal import correlate
from scipy.stats import f_oneway

from skymodel.arrays import Array, robust_sigma

# A flash stands this far above the level around it, and this many times the noise.
_MIN_FLASH_MAGNITUDE = 0.4
_MIN_FLASH_SIGMAS = 4.0
# That level is a running median over this part of the curve.
_LEVEL_FRACTION = 1 / 4
# With fewer flashes, equal gaps may be chance. If they fill more of the time, the usual search draws them well enough.
_MIN_FLASHES = 4
_MAX_DUTY = 0.4
# The curve must match itself this well. The first lag that comes near to the best match is taken.
_MIN_CORRELATION = 0.5
_NEARLY_BEST = 0.7
_MIN_CYCLES = 3
# Flashes are broadened to a Gaussian of this part of that lag, which a series of two dozen harmonics can draw.
_WIDTH_PER_LAG = 1 / 36
_MIN_LAG_FRAMES = 12
_MAX_LAG_MULTIPLE = 32
_MAX_SLOTS = 2**20
# Where a flash falls within its frame changes its shape, which this much smoothing hides.
_MIN_WIDTH_FRAMES = 1.5
# Flashes that take turns at being brighter lengthen the period, if chance cannot explain it and an eye would see it.
_MAX_TURNS = 6
_TURNS_FALSE_ALARM = 1e-3
_MIN_TURNS_MAGNITUDE = 0.15
_MIN_CYCLES_FOR_BEAT = 15


def broadened_flashes(elapsed_s: Array, magnitudes: Array) -> tuple[Array, Array, float] | None:
    """Smooth a curve of brief, repeating flashes.

    Args:
        elapsed_s: The times from the first, rising, shape (n,).
        magnitudes: The magnitudes, with the limit in place of any that was not seen.

    Returns:
        The times and the values of a smoother and sparser curve, and the lag in seconds at which it repeats. None
        if the curve is not of that kind.
    """
    level = median_filter(magnitudes, int(_LEVEL_FRACTION * len(magnitudes)) | 1, mode="reflect")
    excess = level - magnitudes
    is_flashing = excess > max(_MIN_FLASH_MAGNITUDE, _MIN_FLASH_SIGMAS * robust_sigma(excess))
    flashes = np.sum(np.diff(is_flashing.astype(int), prepend=0) > 0)
    cadence_s = float(np.median(np.diff(elapsed_s)))
    if flashes < _MIN_FLASHES or is_flashing.mean() > _MAX_DUTY or elapsed_s[-1] > _MAX_SLOTS * cadence_s:
        return None

    # The points are laid on a regular grid, in which a gap has no weight.
    slots = np.rint(elapsed_s / cadence_s).astype(int)
    weights = np.bincount(slots).astype(float)
    # Smoothing is done in flux, since a flash gives the same light however the frames divide it.
    flash_fluxes = np.bincount(slots, (10 ** (0.4 * excess) - 1) * is_flashing)
    lag = _repeat_lag(np.sqrt(gaussian_filter1d(flash_fluxes, _MIN_WIDTH_FRAMES)), weights)
    if lag is None:
        return None

    width = max(_WIDTH_PER_LAG * lag, _MIN_WIDTH_FRAMES)
    fluxes = 10 ** (0.4 * (np.median(magnitudes) - magnitudes))
    sums, times_s, counts = (
        gaussian_filter1d(np.bincount(slots, values), width, mode="constant")
        for values in (fluxes, elapsed_s, np.ones(len(slots)))
    )
    kept = np.arange(0, len(counts), int(1.5 * width))
    kept = kept[(counts[kept] > 0.7) & (weights[kept] > 0)]

    # The logarithm would give a bright flash steep sides again, which a square root does not.
    return times_s[kept] / counts[kept], -np.sqrt(sums[kept] / counts[kept]), lag * cadence_s


def cycles_in_pattern(elapsed_s: Array, magnitudes: Array, period_s: float) -> int:
    """Count the cycles after which the brightness of evenly spaced flashes repeats, as for faces of unlike size.

    Args:
        elapsed_s: The times from the first, rising, shape (n,).
        magnitudes: The magnitudes, with the limit in place of any that was not seen.
        period_s: The period at which the flashes come.
    """
    fluxes = 10 ** (0.4 * (np.median(magnitudes) - magnitudes))
    # Cycles begin half way between the brightest flashes. One with frames missing is left out.
    cycles = np.rint((elapsed_s - elapsed_s[np.argmax(fluxes)]) / period_s).astype(int)
    cycles -= cycles[0]
    frames = np.bincount(cycles)
    whole = np.flatnonzero(frames >= np.median(frames) - 1)
    fluences = np.bincount(cycles, np.maximum(fluxes - 1, 0))[whole]
    cycle_magnitudes = -2.5 * np.log10(np.maximum(fluences, fluences.max() / 1000))

    # A flash that saturates, or falls between exposures, loses light by where it falls in its frame. That beat with the
    # frame rate is no pattern of the object's, so its first two harmonics are taken out.
    steps_s = np.diff(elapsed_s)
    cadence_s = elapsed_s[-1] / np.rint(steps_s / np.median(steps_s)).sum()
    phases_rad = 2 * np.pi * whole[:, None] * period_s / cadence_s * [0, 1, 2]
    beat = np.hstack([np.cos(phases_rad), np.sin(phases_rad)])
    if len(whole) > _MIN_CYCLES_FOR_BEAT:
        cycle_magnitudes -= beat @ np.linalg.lstsq(beat, cycle_magnitudes)[0]

    # Each count of turns is tested by an analysis of variance, on what the counts taken so far leave.
    count = 1
    for turns in range(2, _MAX_TURNS + 1):
        groups = [cycle_magnitudes[whole % turns == turn] for turn in range(turns)]
        if turns % count or min(map(len, groups)) < 2:
            continue
        means = np.array([group.mean() for group in groups])
        if np.ptp(means) > _MIN_TURNS_MAGNITUDE and f_oneway(*groups).pvalue < _TURNS_FALSE_ALARM:
            cycle_magnitudes -= means[whole % turns]
            count = turns
    return count


def _repeat_lag(sums: Array, weights: Array) -> float | None:
    """Return the first lag, in slots, at which gridded flashes match themselves, or None if there is none."""
    flashes = sums - weights * sums.sum() / weights.sum()
    lags = slice(len(sums) - 1, len(sums) - 1 + len(sums) // _MIN_CYCLES)
    pairs = correlate(weights, weights, method="fft")[lags]
    covariances = correlate(flashes, flashes, method="fft")[lags] / np.maximum(pairs, pairs[0] / 4)
    correlations = covariances / covariances[0]

    # The peak at no lag is the width of one flash.
    correlations[: np.argmax(correlations < 0)] = 0
    if correlations[1:].max(initial=0) < _MIN_CORRELATION or correlations[0] > 0:
        return None
    lag = int(np.argmax(correlations > _NEARLY_BEST * correlations.max()))
    while lag + 1 < len(correlations) and correlations[lag + 1] > correlations[lag]:
        lag += 1
    if lag < _MIN_LAG_FRAMES:
        return None

    # The peaks at its multiples give the lag to a small part of a frame.
    fine_lag = float(lag)
    multiple = 2
    while multiple <= _MAX_LAG_MULTIPLE and multiple * fine_lag + 3 < len(correlations):
        near = round(multiple * fine_lag) + np.arange(-2, 3)
        fine_lag = float(near[np.argmax(correlations[near])]) / multiple
        multiple *= 2
    return fine_lag
