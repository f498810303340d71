"""Light curves, with their folds, phase curves, mode probabilities and signatures."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from estimator.assess.light_curves import LightCurve
from observatory.plots.figure import plain, save
from observatory.plots.signatures import draw_signature
from skymodel.arrays import Array
from skymodel.time.utc import format_utc

# More than these would not be legible.
_MAX_CURVES = 12
_MAX_MODES = 6
_MAX_TIME_LABELS = 8
# A pause of more than this divides two passes, and is drawn as a small share of the time that was observed.
_GAP_S = 300.0
_DRAWN_GAP_SHARE = 0.02
_MAX_FOLDED_GAP_PERIODS = 3  # a slow curve may pause for longer, and still be folded as one
_MIN_DRAWN_PROBABILITY = 0.05  # a mode's predicted curve is drawn only while the mode has more than this
_MONTH_TO_MINUTE = slice(5, 16)  # of a time in ISO 8601


def plot_light_curves(curves: Sequence[LightCurve], path: Path) -> None:
    """Plot a row for each of the first dozen objects, and under it a row for its signature if it has one."""
    heights_in = []
    painters: list[Callable[[SubFigure], None]] = []
    for curve in curves[:_MAX_CURVES]:
        heights_in.append(6.0 if curve.moments else 3.6)
        painters.append(partial(_draw_object, curve=curve))
        signature_plots = curve.assessor.diagnostics().signature
        summary = curve.assessment.signature
        if signature_plots and summary:
            heights_in.append(4.2)
            painters.append(partial(draw_signature, document=signature_plots.document, verdict=summary["verdict"]))

    figure = Figure((13, sum(heights_in)), layout="constrained")
    rows = figure.subfigures(len(painters), squeeze=False, height_ratios=heights_in)
    for paint, (subfigure,) in zip(painters, rows, strict=True):
        paint(subfigure)
    save(figure, path)


def _draw_object(subfigure: SubFigure, curve: LightCurve) -> None:
    """Draw the curve with any mode probabilities beneath it, and any fold and phase curve beside it."""
    assessment = curve.assessment
    side_panels = []
    if assessment.period:
        side_panels.append("fold")
    if assessment.phase_curve and assessment.phase_curve.bins:
        side_panels.append("phase")
    layout = [["curve", *side_panels]]
    if curve.moments:
        layout.append(["modes", *side_panels])
    panels = subfigure.subplot_mosaic(layout, width_ratios=[2.2, *[1] * len(side_panels)])  # type: ignore[arg-type]
    curve_axes = panels["curve"]
    time_axes = panels["modes"] if curve.moments else curve_axes

    tai_s = np.array([point.tai_s for point in curve.points])
    magnitudes = np.array([point.magnitude for point in curve.points])
    is_limit = np.array([point.is_limit for point in curve.points])
    places_s = _set_up_time_axis(time_axes, tai_s)
    # Points are joined only if the curve repeats, where a line helps the eye to follow it.
    linewidth = 0.3 if assessment.period else 0.0
    curve_axes.plot(places_s[~is_limit], magnitudes[~is_limit], "k.-", markersize=2.5, linewidth=linewidth)
    curve_axes.plot(places_s[is_limit], magnitudes[is_limit], "v", color="grey", markersize=4)
    name = " ".join(str(part) for part in (curve.name, assessment.norad_id) if part) or "Unknown object"
    curve_axes.set(title=plain(f"{name}: {assessment.mode}"), ylabel="Magnitude", ylim=curve_axes.get_ylim()[::-1])

    if curve.moments:
        _draw_modes(curve_axes, panels["modes"], curve, tai_s, places_s)
    if assessment.period:
        _draw_fold(panels["fold"], tai_s[~is_limit] - tai_s[0], magnitudes[~is_limit], assessment.period.period_s)
    if "phase" in side_panels:
        _draw_phase_curve(panels["phase"], curve)


def _set_up_time_axis(axes: Axes, tai_s: Array) -> Array:
    """Label the time axis, and return each time's place on it. The long gaps between passes are drawn short."""
    steps_s = np.diff(tai_s, prepend=tai_s[0])
    is_gap = steps_s > _GAP_S
    if not is_gap.any():
        axes.set(xlabel=f"Seconds after {format_utc(tai_s[0], 0)}")
        return np.asarray(tai_s - tai_s[0])

    drawn_gap_s = max(_DRAWN_GAP_SHARE * steps_s[~is_gap].sum(), 1)
    places_s = np.where(is_gap, drawn_gap_s, steps_s).cumsum()
    pass_starts = np.r_[0, np.flatnonzero(is_gap)]
    labelled = pass_starts[:: int(is_gap.sum()) // _MAX_TIME_LABELS + 1]
    labels = [format_utc(start_tai_s, 0)[_MONTH_TO_MINUTE].replace("T", "\n") for start_tai_s in tai_s[labelled]]
    axes.set_xticks(places_s[labelled], labels)
    axes.set(xlabel="UTC, with the gaps closed up")
    return np.asarray(places_s)


def _draw_modes(curve_axes: Axes, mode_axes: Axes, curve: LightCurve, tai_s: Array, places_s: Array) -> None:
    """Draw the likeliest modes' probabilities, their predicted curves over the measured one, and the changes."""
    moment_places_s = np.interp([moment.tai_s for moment in curve.moments], tai_s, places_s)
    probabilities = np.array([moment.probabilities for moment in curve.moments])
    # The last column is for `unexplained`, which predicts nothing.
    predicted = np.array([[*moment.expected_magnitudes, np.nan] for moment in curve.moments])
    names = list(curve.assessment.probabilities)
    likeliest = np.argsort(-probabilities.mean(axis=0))[:_MAX_MODES]
    for number, mode in enumerate(sorted(likeliest)):
        colour = f"C{number}"
        mode_axes.plot(moment_places_s, probabilities[:, mode], color=colour, label=plain(names[mode]))
        is_likely = probabilities[:, mode] > _MIN_DRAWN_PROBABILITY
        curve_axes.plot(moment_places_s, np.where(is_likely, predicted[:, mode], np.nan), color=colour, lw=1)

    for change in curve.assessment.changes:
        for axes in (curve_axes, mode_axes):
            axes.axvline(float(np.interp(change.tai_s, tai_s, places_s)), color="grey", linestyle="--")
    curve_axes.sharex(mode_axes)
    mode_axes.set(ylabel="Probability", ylim=(-0.03, 1.03))
    mode_axes.legend(fontsize="small")


def _draw_fold(axes: Axes, elapsed_s: Array, magnitudes: Array, period_s: float) -> None:
    """Fold the latest pass alone, since the period is not good enough to join two."""
    starts_pass = np.diff(elapsed_s, prepend=-np.inf) > max(_GAP_S, _MAX_FOLDED_GAP_PERIODS * period_s)
    latest_start = np.flatnonzero(starts_pass)[-1]
    elapsed_s = elapsed_s[latest_start:]
    magnitudes = magnitudes[latest_start:]

    # Each cycle's mean is taken out, or the slow change of range and phase angle would smear the fold.
    cycles, phases = np.divmod(elapsed_s / period_s, 1)
    _, cycle_numbers = np.unique(cycles, return_inverse=True)
    cycle_means = np.bincount(cycle_numbers, magnitudes) / np.bincount(cycle_numbers)
    dots = axes.scatter(phases, magnitudes - cycle_means[cycle_numbers], c=elapsed_s, s=4)
    axes.set(title=f"Folded at {period_s:.3f} s", xlabel="Phase", ylabel="From each cycle's mean")
    axes.invert_yaxis()
    axes.figure.colorbar(dots, label="Seconds")


def _draw_phase_curve(axes: Axes, curve: LightCurve) -> None:
    phase_curve = curve.assessment.phase_curve
    assert phase_curve
    angles_deg = [phase_bin.phase_angle_deg for phase_bin in phase_curve.bins]
    magnitudes = [phase_bin.magnitude for phase_bin in phase_curve.bins]
    scatters = [phase_bin.scatter_magnitude for phase_bin in phase_curve.bins]
    axes.errorbar(angles_deg, magnitudes, scatters, fmt="o-")
    title = f"Standard magnitude {phase_curve.standard_magnitude:.2f}"
    axes.set(title=title, xlabel="Phase angle (deg)", ylabel="Magnitude at 1,000 km")
    axes.invert_yaxis()
