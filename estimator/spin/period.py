"""The period at which one unbroken light curve repeats."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Legendre
from scipy.ndimage import median_filter
from scipy.optimize import minimize_scalar
from scipy.special import fdtrc

from estimator.spin.harmonics import WindowedSeries
from skymodel.arrays import Array

MIN_POINTS = 20
_MIN_CYCLES = 3.0
_PEAKS_TRIED = 3
_LARGEST_MULTIPLE = 6
_FASTEST_PER_FRAME = 1.9
_FAST_PEAK_GAIN = 1.1
_ALIASED_WITHIN_FRAMES = 20
_FALSE_ALARM = 1e-6
_MIN_EXPLAINED = 0.5
_FEW_CYCLES_SHARE = 0.4
_SMOOTH_CURVE_GAIN = 1.5
_SMOOTHED_POINTS = 7
# A longer period must cut the prediction error to this share: an evolving shape gives any multiple a little.
_LONGER_PERIOD_GAIN = 0.75


@dataclass(frozen=True)
class Rival:
    """Another period: `half`, `double` or `triple` the one found, or an `alias` of it by the cadence.

    `misfit` is its error in predicting the curve, over that of the one found.
    """

    period_s: float
    kind: str
    misfit: float
    ruled_out: bool


@dataclass(frozen=True)
class Period:
    """The apparent (synodic) period. A symmetric body looks alike twice a turn, so may spin at twice it."""

    period_s: float
    sigma_s: float
    amplitude_magnitude: float
    rivals: tuple[Rival, ...] = ()


@dataclass(frozen=True)
class _Candidate:
    period_s: float
    harmonics: int
    prediction_error: float
    series: WindowedSeries


def find_period(tai_s: Array, magnitudes: Array) -> Period | None:
    """The shortest period at which the whole shape repeats, or None. `tai_s` must rise strictly.

    The periodogram's peak is usually a harmonic, as each face of a body flashes once a turn. So multiples
    of the peak's period are tried, and one is taken only if it predicts the curve clearly better.
    """
    if len(tai_s) < MIN_POINTS:
        return None
    elapsed_s = tai_s - tai_s[0]
    detrended = magnitudes - Legendre.fit(elapsed_s, magnitudes, min(3, len(tai_s) // 15))(elapsed_s)
    # A few glints must not outweigh the rest of the curve.
    low, high = np.percentile(detrended, [5, 95])
    wiggles = np.clip(detrended, low - (high - low) / 4, high + (high - low) / 4)
    if np.ptp(wiggles) < 1e-6:
        return None
    candidates = [_tuned(elapsed_s, wiggles, trial_s) for trial_s in _trial_periods_s(elapsed_s, wiggles)]
    # What a polynomial leaves of a large, kinked trend is a few small waves.
    if np.std(wiggles) < _FEW_CYCLES_SHARE * np.std(magnitudes):
        candidates = [candidate for candidate in candidates if candidate.series.cycles >= 2 * _MIN_CYCLES]
    best = None
    for candidate in candidates:
        is_better = best is None or candidate.prediction_error < _LONGER_PERIOD_GAIN * best.prediction_error
        # Two cycles cannot show that a curve repeats, but can show that it does so at twice a period found.
        is_double = best is not None and abs(candidate.period_s / best.period_s - 2) < 0.05
        has_cycles = candidate.series.cycles >= _MIN_CYCLES
        if is_better and (is_double or (has_cycles and _repeats(candidate) and _swings(candidate, wiggles))):
            best = candidate
    return Period(best.period_s, _sigma_s(best), float(high - low), _rivals(best, elapsed_s)) if best else None


def _rivals(best: _Candidate, elapsed_s: Array) -> tuple[Rival, ...]:
    """A multiple can always draw the same curve, so only a shorter period or an alias can be ruled out."""
    rivals = []
    for kind, factor in (("half", 0.5), ("double", 2), ("triple", 3)):
        if factor * best.period_s < elapsed_s[-1]:
            misfit = best.series.best_harmonics(factor * best.period_s)[1] / best.prediction_error
            rivals.append(Rival(factor * best.period_s, kind, misfit, factor < 1 and misfit * _LONGER_PERIOD_GAIN > 1))
    steps_s = np.diff(elapsed_s)
    frames_hz = float(np.rint(steps_s / np.median(steps_s)).sum() / elapsed_s[-1])
    own = best.series.fit(best.period_s, best.harmonics).squares
    for alias_hz in (abs(frames_hz - 1 / best.period_s), frames_hz + 1 / best.period_s):
        # A slow curve would be an alias only of a spin that happened to match the frame rate.
        if alias_hz * elapsed_s[-1] > 1 and best.period_s * frames_hz < _ALIASED_WITHIN_FRAMES:
            misfit = best.series.fit(1 / alias_hz, best.harmonics).squares / max(own, 1e-300)
            rivals.append(Rival(1 / alias_hz, "alias", misfit, misfit * _LONGER_PERIOD_GAIN > 1))
    return tuple(rivals)


def _trial_periods_s(elapsed_s: Array, wiggles: Array) -> list[float]:
    """Shortest first. Where two peaks lead to the same period, the stronger one's value is kept."""
    trials_s: list[float] = []
    for peak_hz in _peaks_hz(elapsed_s, wiggles):
        for trial_s in np.arange(1, _LARGEST_MULTIPLE + 1) / peak_hz:
            is_new = all(abs(trial_s / known_s - 1) > 0.02 for known_s in trials_s)
            if is_new and 2 * trial_s <= elapsed_s[-1]:
                trials_s.append(float(trial_s))
    return sorted(trials_s)


def _peaks_hz(elapsed_s: Array, wiggles: Array) -> Array:
    """The strongest frequencies, from a Fourier transform of the points laid on a fine regular grid."""
    span_s = elapsed_s[-1]
    cadence_s = float(np.median(np.diff(elapsed_s)))
    slot_s = max(cadence_s / 16, span_s / 2**18)
    slots = np.rint(elapsed_s / slot_s).astype(int)
    size = 2 ** int(np.ceil(np.log2(8 * (slots[-1] + 1))))
    power = np.abs(np.fft.rfft(np.bincount(slots, wiggles - wiggles.mean()), size)) ** 2
    frequencies_hz = np.fft.rfftfreq(size, slot_s)
    usable = (frequencies_hz >= _MIN_CYCLES / span_s) & (frequencies_hz <= 0.5 / cadence_s)
    # Uneven times tell a period shorter than two frames from its aliases; even ones give all the same power.
    is_fast = (frequencies_hz > 0.5 / cadence_s) & (frequencies_hz <= _FASTEST_PER_FRAME / cadence_s)
    if power[is_fast].max(initial=0) > _FAST_PEAK_GAIN * power[frequencies_hz <= 0.5 / cadence_s].max():
        usable |= is_fast
    peaks_hz: list[float] = []
    tops = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]) & usable[1:-1])
    for top in tops[np.argsort(-power[tops])]:
        if all(abs(frequencies_hz[top] - known_hz) > max(2 / span_s, 0.05 * known_hz) for known_hz in peaks_hz):
            peaks_hz.append(frequencies_hz[top])
            if len(peaks_hz) == _PEAKS_TRIED:
                break
    return np.array(peaks_hz)


def _tuned(elapsed_s: Array, wiggles: Array, trial_s: float) -> _Candidate:
    series = WindowedSeries(elapsed_s, wiggles, trial_s)
    harmonics, _ = series.best_harmonics(trial_s)
    reach_s = 0.1 * trial_s**2 / series.window_s
    period_s = minimize_scalar(
        lambda near_s: series.fit(near_s, harmonics).squares,
        bounds=(trial_s - reach_s, trial_s + reach_s),
        options={"xatol": reach_s / 200},
    ).x
    return _Candidate(float(period_s), *series.best_harmonics(period_s), series)


def _repeats(candidate: _Candidate) -> bool:
    """Whether the period explains most of the variation, and more than noise with memory would by chance."""
    series = candidate.series
    period_s = candidate.period_s
    harmonics = candidate.harmonics
    trend_only = series.fit(period_s, 0)
    periodic = series.fit(period_s, harmonics)
    left_over = periodic.variance / trend_only.variance
    # Any wandering curve looks somewhat like itself three or four times, so few cycles must match closely.
    if left_over > 1 - _MIN_EXPLAINED or left_over * periodic.memory > 1e-3 ** (1 / (series.cycles - 1)):
        return False
    noise = series.fit(period_s, 0, trend_only.memory)
    signal = series.fit(period_s, harmonics, periodic.memory)
    extra = signal.parameters - noise.parameters
    spare = len(signal.residuals) - signal.parameters
    chance = fdtrc(extra, spare, max(noise.squares - signal.squares, 0) / extra / signal.variance)
    return bool(chance * len(signal.residuals) < _FALSE_ALARM)


def _swings(candidate: _Candidate, wiggles: Array) -> bool:
    """Whether the period fits better than a running median over one cycle, which follows any slower change.

    At an even cadence, some harmonic of almost any period aliases to a slow wave, and so can draw a smooth curve.
    """
    points = max(round(len(wiggles) / candidate.series.cycles), _SMOOTHED_POINTS) | 1
    about_median = wiggles - median_filter(wiggles, points, mode="nearest")
    periodic = candidate.series.fit(candidate.period_s, candidate.harmonics)
    return bool(np.mean(about_median**2) > _SMOOTH_CURVE_GAIN * periodic.variance)


def _sigma_s(candidate: _Candidate) -> float:
    """An error that covers both the noise and the drift from window to window."""
    series = candidate.series
    period_s = candidate.period_s
    harmonics = candidate.harmonics
    step_s = 0.005 * period_s**2 / series.window_s
    below, at, above = (
        np.array([fit.squares for fit in series.fit_windows(period_s + steps * step_s, harmonics)])
        for steps in (-1, 0, 1)
    )
    curvature = max(float((below - 2 * at + above).sum()) / step_s**2, 1e-300)
    memory = series.fit(period_s, harmonics).memory
    from_noise_s = np.sqrt(2 * candidate.prediction_error / curvature * (1 + memory) / (1 - memory))
    from_drift_s = np.linalg.norm((above - below) / (2 * step_s)) / curvature
    return float(min(max(from_noise_s, from_drift_s), period_s))
