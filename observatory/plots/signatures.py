"""A signature: passes against their forecasts, the laws' probabilities pass by pass, and the geometries seen."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from estimator.signature.display import signature_columns
from estimator.signature.learning import SignatureResult, findings_of
from estimator.signature.mixture import LawMixture
from observatory.plots.figure import plain, save
from skymodel.time.utc import parse_utc

_TITLE_CHARACTERS = 150  # as many as fit on a line across the figure
_TO_THE_SECOND = slice(19)  # of a time in ISO 8601


def plot_signature(result: SignatureResult, path: Path) -> None:
    """Plot what `learn` found, with each pass's normal points against their forecast from the other passes."""
    findings = findings_of(result)
    columns = signature_columns(findings)
    figure = Figure((13, 4.6), layout="constrained")
    _set_title(figure, result.verdict)
    forecast_axes, law_axes, geometry_axes = figure.subplots(1, 3)
    _draw_leave_one_out(forecast_axes, findings.mixture)
    _draw_laws(law_axes, columns["passes"])
    _draw_geometries(figure, geometry_axes, columns["geometries"])
    save(figure, path)


def draw_signature(subfigure: SubFigure, document: Mapping[str, Any], verdict: str) -> None:
    """Draw one object's signature into a row of a larger figure, with its latest pass against the forecast.

    Args:
        subfigure: The row.
        document: The `document` of a `SignatureDisplay`.
        verdict: The sentence to put above it.
    """
    _set_title(subfigure, verdict)
    forecast_axes, law_axes, geometry_axes = subfigure.subplots(1, 3)
    _draw_latest_pass(forecast_axes, document["latest_pass"])
    _draw_laws(law_axes, document["passes"])
    _draw_geometries(subfigure, geometry_axes, document["geometries"])


def _set_title(figure: Figure | SubFigure, verdict: str) -> None:
    figure.suptitle(plain(textwrap.fill(verdict, _TITLE_CHARACTERS)), fontsize="medium")


def _draw_leave_one_out(axes: Axes, mixture: LawMixture) -> None:
    """Draw the measured magnitudes against the likeliest expert's forecasts, with the line on which they agree."""
    fitted = mixture.likeliest
    forecasts = fitted.leave_one_out_magnitudes
    sigmas = np.concatenate([np.sqrt(np.diag(forecast.covariance)) for forecast in fitted.leave_one_out])
    axes.errorbar(forecasts, mixture.points.magnitudes, xerr=sigmas, fmt="k.", markersize=3, ecolor="0.8")
    axes.axline((forecasts[0], forecasts[0]), slope=1, color="C0", linewidth=1)
    axes.set(title="Each pass, forecast from the others", xlabel="Forecast at 1,000 km", ylabel="Measured")
    axes.invert_xaxis()
    axes.invert_yaxis()


def _draw_latest_pass(axes: Axes, latest: Mapping[str, Any]) -> None:
    start = latest["time"][0]
    start_tai_s = parse_utc(start)
    axes.plot([parse_utc(time) - start_tai_s for time in latest["time"]], latest["magnitude"], "k.", markersize=3)
    forecast = latest["forecast"]
    if forecast:
        elapsed_s = [parse_utc(time) - start_tai_s for time in forecast["time"]]
        mean = np.array(forecast["magnitude"])
        sigma = np.array(forecast["sigma_magnitude"])
        for width in (2, 1):
            axes.fill_between(elapsed_s, mean - width * sigma, mean + width * sigma, color="C0", alpha=0.18, lw=0)
        axes.plot(elapsed_s, mean, color="C0", linewidth=1)
    title = "Latest pass, and its forecast to 1 and 2 sigma" if forecast else "Its only pass, so with no forecast"
    axes.set(title=title, xlabel=f"Seconds after {start[_TO_THE_SECOND]}Z", ylabel="Magnitude")
    axes.invert_yaxis()


def _draw_laws(axes: Axes, passes: Mapping[str, Any]) -> None:
    pass_counts = np.arange(len(passes["time"])) + 1
    for law in passes["laws"]:
        axes.plot(pass_counts, law["probability"], ".-", label=law["name"])
    axes.set(title="Attitude laws", xlabel="Passes learned from", ylabel="Probability", ylim=(-0.03, 1.03))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.legend(fontsize="small")


def _draw_geometries(figure: Figure | SubFigure, axes: Axes, seen: Mapping[str, Any]) -> None:
    """Draw the phase-angle bisector of each normal point in the body frame, coloured by its phase angle."""
    dots = axes.scatter(seen["longitude_deg"], seen["latitude_deg"], c=seen["phase_angle_deg"], s=10, vmin=0, vmax=150)
    axes.set(title=plain(f"Geometries seen, in the {seen['frame']} frame"), xlim=(0, 360), ylim=(-90, 90))
    axes.set(xlabel="Longitude of the Sun-site bisector (deg)", ylabel="Latitude (deg)")
    figure.colorbar(dots, ax=axes, label="Phase angle (deg)")
