"""Light curves, with their folds, phase curves mode probabilities and signatures."""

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

_MOST_CURVES = 12
_MOST_MODES = 6
_GAP_S = 300.0
_DRAWN_GAP_SHARE = 0.02


def plot_light_curves(curves: Sequence[LightCurve], path: Path) -> None:
    shown = curves[:_MOST_CURVES]
    rows: list[tuple[float, Callable[[SubFigure], None]]] = []
    for curve in shown:
        rows.append((6.0 if curve.moments else 3.6, partial(_draw, curve)))
        if (display := curve.assessor.grounds().signature) and (signature := curve.assessment.signature):
            rows.append((4.2, partial(draw_signature, document=display.document, verdict=signature["verdict"])))
    heights = [height for height, _ in rows]
    figure = Figure((13, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(rows), squeeze=False, height_ratios=heights)
    for (_, draw), (part,) in zip(rows, parts, strict=True):
        draw(part)
    save(figure, path)


def _draw(curve: LightCurve, part: SubFigure) -> None:
    verdict = curve.assessment
    tai_s = np.array([point.tai_s for point in curve.points])
    sides = ["fold"] * bool(verdict.period) + ["phase"] * bool(verdict.phase_curve and verdict.phase_curve.bins)
    layout = [["curve", *sides], *[["modes", *sides]] * bool(curve.moments)]
    axes = part.subplot_mosaic(layout, width_ratios=[2.2, *[1] * len(sides)])  # type: ignore[arg-type]
    magnitudes, is_limit = (np.array([getattr(p, name) for p in curve.points]) for name in ("magnitude", "is_limit"))
    places_s, label = _closed_up(tai_s, axes["modes" if curve.moments else "curve"])
    axes["curve"].plot(
        places_s[~is_limit], magnitudes[~is_limit], "k.-", markersize=2.5, linewidth=0.3 * bool(verdict.period)
    )
    axes["curve"].plot(places_s[is_limit], magnitudes[is_limit], "v", color="grey", markersize=4)
    title = " ".join(str(own) for own in (curve.name, verdict.norad_id) if own) or "Unknown object"
    axes["curve"].set(title=plain(f"{title}: {verdict.mode}"), ylabel="Magnitude", ylim=axes["curve"].get_ylim()[::-1])
    axes["modes" if curve.moments else "curve"].set(xlabel=label)
    if curve.moments:
        _draw_modes(curve, axes["curve"], axes["modes"], tai_s, places_s)
    if verdict.period:
        _draw_fold(axes["fold"], tai_s[~is_limit] - tai_s[0], magnitudes[~is_limit], verdict.period.period_s)
    if verdict.phase_curve and verdict.phase_curve.bins:
        columns = [(own.phase_angle_deg, own.magnitude, own.scatter_magnitude) for own in verdict.phase_curve.bins]
        angles_deg, levels, scatters = np.transpose(columns)
        axes["phase"].errorbar(angles_deg, levels, scatters, fmt="o-")
        heading = f"Standard magnitude {verdict.phase_curve.standard_magnitude:.2f}"
        axes["phase"].set(title=heading, xlabel="Phase angle (deg)", ylabel="Magnitude at 1,000 km")
        axes["phase"].invert_yaxis()


def _closed_up(tai_s: Array, axes: Axes) -> tuple[Array, str]:
    """Places along the time axis, with the long gaps between passes drawn short and each pass labelled."""
    steps_s = np.diff(tai_s, prepend=tai_s[0])
    if not (is_gap := steps_s > _GAP_S).any():
        return tai_s - tai_s[0], f"Seconds after {format_utc(tai_s[0], 0)}"
    places_s = np.where(is_gap, max(_DRAWN_GAP_SHARE * steps_s[~is_gap].sum(), 1), steps_s).cumsum()
    starts = np.r_[0, np.flatnonzero(is_gap)][:: int(is_gap.sum()) // 8 + 1]
    axes.set_xticks(places_s[starts], [format_utc(start, 0)[5:16].replace("T", "\n") for start in tai_s[starts]])
    return places_s, "UTC, with the gaps closed up"


def _draw_modes(curve: LightCurve, above: Axes, below: Axes, tai_s: Array, places_s: Array) -> None:
    moments_s = np.interp([moment.tai_s for moment in curve.moments], tai_s, places_s)
    chances = np.array([moment.probabilities for moment in curve.moments])
    expected = np.array([[*moment.expected_magnitudes, np.nan] for moment in curve.moments])
    names = list(curve.assessment.probabilities)
    for colour, mode in enumerate(sorted(np.argsort(-chances.mean(axis=0))[:_MOST_MODES])):
        below.plot(moments_s, chances[:, mode], color=f"C{colour}", label=plain(names[mode]))
        above.plot(moments_s, np.where(chances[:, mode] > 0.05, expected[:, mode], np.nan), color=f"C{colour}", lw=1)
    for change in curve.assessment.changes:
        for axes in (above, below):
            axes.axvline(float(np.interp(change.tai_s, tai_s, places_s)), color="grey", linestyle="--")
    above.sharex(below)
    below.set(ylabel="Probability", ylim=(-0.03, 1.03))
    below.legend(fontsize="small")


def _draw_fold(axes: Axes, elapsed_s: Array, magnitudes: Array, period_s: float) -> None:
    """The latest pass alone, since the period is not good enough to join two."""
    first = np.flatnonzero(np.diff(elapsed_s, prepend=-np.inf) > max(_GAP_S, 3 * period_s))[-1]
    elapsed_s = elapsed_s[first:]
    magnitudes = magnitudes[first:]
    cycles, phase = np.divmod(elapsed_s / period_s, 1)
    _, cycle_of = np.unique(cycles, return_inverse=True)
    cycle_means = np.bincount(cycle_of, magnitudes) / np.bincount(cycle_of)
    dots = axes.scatter(phase, magnitudes - cycle_means[cycle_of], c=elapsed_s, s=4)
    axes.set(title=f"Folded at {period_s:.3f} s", xlabel="Phase", ylabel="From each cycle's mean")
    axes.invert_yaxis()
    axes.figure.colorbar(dots, label="Seconds")
