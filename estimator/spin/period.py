"""The period at which one unbroken light curve repeats.

A periodogram's highest peak is usually a harmonic, since each face of a body flashes once a turn. So the peaks only
propose periods. Each, and each of its multiples, is fitted with a Fourier series (`harmonics`), and is judged by how
well that would predict unseen points.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Legendre
from scipy.ndimage import median_filter
from scipy.optimize import minimize_scalar
from scipy.special import fdtrc

from estimator.spin.flashes import broadened_flashes, cycles_in_pattern
from estimator.spin.harmonics import WindowedSeries
from skymodel.arrays import Array

# With fewer points or cycles than these, a trend and a few harmonics would fit anything.
MIN_POINTS = 20
_MIN_CYCLES = 3.0

# Detrending, by at most a cubic, which cannot follow three cycles.
_MAX_TREND_DEGREE = 3
_POINTS_PER_TREND_DEGREE = 15
_FLAT_MAGNITUDE = 1e-6  # a curve that varies less is rounding error
# What a polynomial leaves of a large, kinked trend is a few small waves. So where less than this fraction of the
# standard deviation survives detrending, twice as many cycles are needed.
_MIN_DETRENDED_FRACTION = 0.4

# The periodogram. Its grid of times is fine enough to keep an uneven cadence, within a bound on the memory.
_SLOTS_PER_FRAME = 16
_MAX_SLOTS = 2**18
_OVERSAMPLING = 8
_MAX_CYCLES_PER_FRAME = 1.9  # just short of a period of half a frame
_SUPER_NYQUIST_GAIN = 1.1  # how much more power a peak above the Nyquist frequency needs than any below it
_PEAKS_TRIED = 3
_MIN_PEAK_SEPARATION = 0.05  # relative: nearer peaks are taken for sidelobes
_MAX_MULTIPLE = 6  # as for a body with six like faces
_MIN_TRIAL_SEPARATION = 0.02  # relative: nearer trials are taken for the same period

# The tests of a candidate. A longer period must cut the prediction error to this fraction, as an evolving shape gives
# any multiple a little.
_LONGER_PERIOD_ERROR_RATIO = 0.75
_DOUBLE_TOLERANCE = 0.05  # on the ratio of two periods
_MIN_EXPLAINED_VARIANCE = 0.5
_FALSE_ALARM = 1e-6  # small, since every arc of every object is searched again as it grows
_WANDERING_MATCH = 1e-3  # the bound on correlated residual variance for two cycles; it eases with each further one
_RUNNING_MEDIAN_GAIN = 1.5  # how much more variance a running median must leave than the period does
_MIN_RUNNING_MEDIAN_POINTS = 7

# A slower curve would be an alias only of a spin that happened to match the frame rate.
_MAX_ALIASED_FRAMES = 20

# Changes of period, as the drift of phase that they cause over one window, in cycles.
_REFINEMENT_CYCLES = 0.1
_DIFFERENCE_STEP_CYCLES = 0.005


@dataclass(frozen=True)
class RivalPeriod:
    """Another period that might be the true one.

    Attributes:
        period_s: The period.
        kind: `half`, `double` or `triple` the one found, or an `alias` of it by the cadence.
        misfit: Its squared error in predicting the curve, over that of the one found.
        ruled_out: Whether it is clearly worse. A multiple never is, since it can always draw the same curve.
    """

    period_s: float
    kind: str
    misfit: float
    ruled_out: bool


@dataclass(frozen=True)
class Period:
    """The apparent (synodic) period of a light curve.

    A symmetric body looks alike twice in a turn, so its true period may be twice this.

    Attributes:
        period_s: The period.
        sigma_s: Its standard deviation, which covers both the noise and any drift of the period.
        amplitude_magnitude: The range of the detrended curve, from its 5th to its 95th percentile, or to the top of
            brief flashes.
        rivals: The other periods that were considered.
    """

    period_s: float
    sigma_s: float
    amplitude_magnitude: float
    rivals: tuple[RivalPeriod, ...] = ()


@dataclass(frozen=True)
class _Candidate:
    """A refined trial period, with its best number of harmonics and their cross-validated mean squared error."""

    period_s: float
    harmonics: int
    prediction_error: float
    series: WindowedSeries


def find_period(tai_s: Array, magnitudes: Array) -> Period | None:
    """Find the shortest period at which the whole shape of a light curve repeats.

    A longer period is taken only if it predicts the curve clearly better. The level and the shape may change slowly.

    Args:
        tai_s: The times in seconds, from any origin, shape (n,). They must rise strictly, and should have no long gap.
            Uneven times allow periods down to about half the cadence.
        magnitudes: The magnitudes at those times, all finite, shape (n,).

    Returns:
        The period, or None if the curve does not clearly repeat. That takes twenty points and three cycles.
    """
    if len(tai_s) < MIN_POINTS:
        return None
    elapsed_s = tai_s - tai_s[0]
    return _flash_period(elapsed_s, magnitudes) or _search(elapsed_s, magnitudes)


def _flash_period(elapsed_s: Array, magnitudes: Array) -> Period | None:
    """The period of a curve of brief flashes, or None if it is not one."""
    broadened = broadened_flashes(elapsed_s, magnitudes)
    if broadened is None:
        return None
    times_s, smooth, lag_s = broadened
    period = _search(times_s - times_s[0], smooth, lag_s) if len(times_s) >= MIN_POINTS else None
    if period is None:
        return None

    # The aliases of the thinned curve are not the camera's, and its rivals are not those of a longer pattern.
    cycles = cycles_in_pattern(elapsed_s, magnitudes, period.period_s)
    rivals = tuple(rival for rival in period.rivals if rival.kind != "alias" and cycles == 1)
    amplitude = float(np.ptp(np.percentile(magnitudes, [0.5, 95])))
    return Period(cycles * period.period_s, cycles * period.sigma_s, amplitude, rivals)


def _search(elapsed_s: Array, magnitudes: Array, lag_s: float | None = None) -> Period | None:
    """Search a curve. If its flashes repeat after `lag_s`, only that is tried."""
    trend = Legendre.fit(elapsed_s, magnitudes, min(_MAX_TREND_DEGREE, len(elapsed_s) // _POINTS_PER_TREND_DEGREE))
    detrended = magnitudes - trend(elapsed_s)

    # A few glints must not outweigh the rest of the curve.
    low, high = np.percentile(detrended, [5, 95])
    amplitude = high - low
    detrended = np.clip(detrended, low - amplitude / 4, high + amplitude / 4)
    if np.ptp(detrended) < _FLAT_MAGNITUDE:
        return None

    trials_s = [lag_s] if lag_s else _trial_periods_s(elapsed_s, detrended)
    candidates = [_refine(elapsed_s, detrended, trial_s) for trial_s in trials_s]
    if np.std(detrended) < _MIN_DETRENDED_FRACTION * np.std(magnitudes):
        candidates = [candidate for candidate in candidates if candidate.series.cycles >= 2 * _MIN_CYCLES]
    best = _choose(candidates, detrended)
    if best is None:
        return None
    return Period(best.period_s, _sigma_s(best), float(amplitude), _rivals(best, elapsed_s))


def _choose(candidates: list[_Candidate], detrended: Array) -> _Candidate | None:
    """The shortest candidate that repeats, unless a longer one is clearly better. They come shortest first."""
    best = None
    for candidate in candidates:
        is_better = best is None or candidate.prediction_error < _LONGER_PERIOD_ERROR_RATIO * best.prediction_error
        if not is_better:
            continue
        # Two cycles cannot show that a curve repeats, but can show that it does so at twice a period found.
        is_double = best is not None and abs(candidate.period_s / best.period_s - 2) < _DOUBLE_TOLERANCE
        has_cycles = candidate.series.cycles >= _MIN_CYCLES
        if is_double or (has_cycles and _is_significant(candidate) and _beats_running_median(candidate, detrended)):
            best = candidate
    return best


def _rivals(best: _Candidate, elapsed_s: Array) -> tuple[RivalPeriod, ...]:
    """The half, the multiples and the aliases of the best period, each with how much worse it fits."""
    span_s = elapsed_s[-1]
    rivals = []
    for kind, factor in (("half", 0.5), ("double", 2), ("triple", 3)):
        period_s = factor * best.period_s
        if period_s < span_s:
            _, prediction_error = best.series.best_harmonics(period_s)
            misfit = prediction_error / best.prediction_error
            is_ruled_out = factor < 1 and misfit * _LONGER_PERIOD_ERROR_RATIO > 1
            rivals.append(RivalPeriod(period_s, kind, misfit, is_ruled_out))

    # The frame rate counts the frames that were dropped too.
    steps_s = np.diff(elapsed_s)
    frame_rate_hz = float(np.rint(steps_s / np.median(steps_s)).sum() / span_s)
    best_sum_of_squares = best.series.fit(best.period_s, best.harmonics).sum_of_squares
    for alias_hz in (abs(frame_rate_hz - 1 / best.period_s), frame_rate_hz + 1 / best.period_s):
        if alias_hz * span_s > 1 and best.period_s * frame_rate_hz < _MAX_ALIASED_FRAMES:
            misfit = best.series.fit(1 / alias_hz, best.harmonics).sum_of_squares / max(best_sum_of_squares, 1e-300)
            rivals.append(RivalPeriod(1 / alias_hz, "alias", misfit, misfit * _LONGER_PERIOD_ERROR_RATIO > 1))
    return tuple(rivals)


def _trial_periods_s(elapsed_s: Array, detrended: Array) -> list[float]:
    """The multiples of the peaks' periods that fit twice into the curve, shortest first.

    Where two peaks lead to the same period, the stronger one's value is kept.
    """
    trials_s: list[float] = []
    for peak_hz in _peaks_hz(elapsed_s, detrended):
        for trial_s in np.arange(1, _MAX_MULTIPLE + 1) / peak_hz:
            is_new = all(abs(trial_s / known_s - 1) > _MIN_TRIAL_SEPARATION for known_s in trials_s)
            if is_new and 2 * trial_s <= elapsed_s[-1]:
                trials_s.append(float(trial_s))
    return sorted(trials_s)


def _periodogram(elapsed_s: Array, detrended: Array, cadence_s: float) -> tuple[Array, Array]:
    """Frequencies in Hz and their power, from a Fourier transform of the points laid on a fine regular grid.

    This is the classical periodogram, not Lomb and Scargle's. Theirs scales each frequency by how well the times sample
    it, which is singular at the Nyquist frequency of an even cadence, and the search here goes past that.
    """
    slot_s = max(cadence_s / _SLOTS_PER_FRAME, elapsed_s[-1] / _MAX_SLOTS)
    slots = np.rint(elapsed_s / slot_s).astype(int)
    size = 2 ** int(np.ceil(np.log2(_OVERSAMPLING * (slots[-1] + 1))))
    power = np.abs(np.fft.rfft(np.bincount(slots, detrended - detrended.mean()), size)) ** 2
    return np.fft.rfftfreq(size, slot_s), power


def _peaks_hz(elapsed_s: Array, detrended: Array) -> Array:
    """The frequencies of the periodogram's highest distinct peaks, strongest first."""
    span_s = elapsed_s[-1]
    cadence_s = float(np.median(np.diff(elapsed_s)))
    frequencies_hz, power = _periodogram(elapsed_s, detrended, cadence_s)

    is_below_nyquist = frequencies_hz <= 0.5 / cadence_s
    is_usable = (frequencies_hz >= _MIN_CYCLES / span_s) & is_below_nyquist
    # Uneven times tell a period shorter than two frames from its aliases; even ones give them all the same power.
    is_fast = ~is_below_nyquist & (frequencies_hz <= _MAX_CYCLES_PER_FRAME / cadence_s)
    if power[is_fast].max(initial=0) > _SUPER_NYQUIST_GAIN * power[is_below_nyquist].max():
        is_usable |= is_fast

    maxima = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]) & is_usable[1:-1])
    peaks_hz: list[float] = []
    for index in maxima[np.argsort(-power[maxima])]:
        peak_hz = frequencies_hz[index]
        if all(abs(peak_hz - known_hz) > max(2 / span_s, _MIN_PEAK_SEPARATION * known_hz) for known_hz in peaks_hz):
            peaks_hz.append(peak_hz)
            if len(peaks_hz) == _PEAKS_TRIED:
                break
    return np.array(peaks_hz)


def _refine(elapsed_s: Array, detrended: Array, trial_s: float) -> _Candidate:
    """The period of least squares near a trial period."""
    series = WindowedSeries(elapsed_s, detrended, trial_s)
    harmonics, _ = series.best_harmonics(trial_s)
    half_width_s = _REFINEMENT_CYCLES * trial_s**2 / series.window_s
    period_s = minimize_scalar(
        lambda near_s: series.fit(near_s, harmonics).sum_of_squares,
        bounds=(trial_s - half_width_s, trial_s + half_width_s),
        options={"xatol": half_width_s / 200},
    ).x
    return _Candidate(float(period_s), *series.best_harmonics(period_s), series)


def _is_significant(candidate: _Candidate) -> bool:
    """Whether the period explains most of the variance, and more than it would of autoregressive noise."""
    series = candidate.series
    trend_only = series.fit(candidate.period_s, 0)
    periodic = series.fit(candidate.period_s, candidate.harmonics)
    unexplained = periodic.variance / trend_only.variance
    if unexplained > 1 - _MIN_EXPLAINED_VARIANCE:
        return False
    # Any wandering curve looks somewhat like itself three or four times, so few cycles must match closely.
    if unexplained * periodic.autocorrelation > _WANDERING_MATCH ** (1 / (series.cycles - 1)):
        return False

    # An F-test of the harmonics, with each model's residuals whitened by their own autocorrelation.
    null = series.fit(candidate.period_s, 0, trend_only.autocorrelation)
    alternative = series.fit(candidate.period_s, candidate.harmonics, periodic.autocorrelation)
    added_parameters = alternative.parameter_count - null.parameter_count
    degrees_of_freedom = len(alternative.residuals) - alternative.parameter_count
    f_statistic = max(null.sum_of_squares - alternative.sum_of_squares, 0) / added_parameters / alternative.variance
    p_value = fdtrc(added_parameters, degrees_of_freedom, f_statistic)
    # About as many independent frequencies have been searched as there are points.
    return bool(p_value * len(alternative.residuals) < _FALSE_ALARM)


def _beats_running_median(candidate: _Candidate, detrended: Array) -> bool:
    """Whether the period fits better than a running median over one cycle, which follows any slower change.

    At an even cadence, some harmonic of almost any period aliases to a slow wave, and so can draw a smooth curve.
    """
    points_per_cycle = round(len(detrended) / candidate.series.cycles)
    odd_width = max(points_per_cycle, _MIN_RUNNING_MEDIAN_POINTS) | 1
    about_median = detrended - median_filter(detrended, odd_width, mode="nearest")
    periodic = candidate.series.fit(candidate.period_s, candidate.harmonics)
    return bool(np.mean(about_median**2) > _RUNNING_MEDIAN_GAIN * periodic.variance)


def _sigma_s(candidate: _Candidate) -> float:
    """The period's standard deviation: the larger of that from the noise and that from its drift between windows."""
    series = candidate.series
    period_s = candidate.period_s
    step_s = _DIFFERENCE_STEP_CYCLES * period_s**2 / series.window_s

    def sums_of_squares(trial_s: float) -> Array:
        return np.array([fit.sum_of_squares for fit in series.fit_windows(trial_s, candidate.harmonics)])

    below = sums_of_squares(period_s - step_s)
    at = sums_of_squares(period_s)
    above = sums_of_squares(period_s + step_s)
    curvature = max(float((below - 2 * at + above).sum()) / step_s**2, 1e-300)

    # The least-squares variance, raised by (1 + rho) / (1 - rho) for correlated residuals.
    rho = series.fit(period_s, candidate.harmonics).autocorrelation
    from_noise_s = np.sqrt(2 * candidate.prediction_error / curvature * (1 + rho) / (1 - rho))
    # The sandwich estimate, from each window's own gradient, shows how far the windows disagree.
    from_drift_s = np.linalg.norm((above - below) / (2 * step_s)) / curvature
    return float(min(max(from_noise_s, from_drift_s), period_s))
