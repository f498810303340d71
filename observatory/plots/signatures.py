"""A signature: the latest pass against its forecast, the laws pass by pass, and the geometries seen."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from estimator.signature.display import signature_columns
from estimator.signature.learning import Lesson
from observatory.plots.figure import plain, save
from skymodel.time.utc import parse_utc

_TITLE_WIDTH = 150


def plot_signature(lesson: Lesson, path: Path) -> None:
    """What `learn` found, with each pass's normal points against their forecast from the other passes."""
    figure = Figure((13, 4.6), layout="constrained")
    figure.suptitle(plain(textwrap.fill(lesson.to_json()["verdict"], _TITLE_WIDTH)), fontsize="medium")
    left_out, laws, geometries = figure.subplots(1, 3)
    mixture = lesson.findings.mixture
    parts = mixture.leader.left_out
    forecasts = np.concatenate([part.magnitudes for part in parts])
    sigmas = np.concatenate([np.sqrt(np.diag(part.covariance)) for part in parts])
    left_out.errorbar(forecasts, mixture.points.magnitudes, xerr=sigmas, fmt="k.", markersize=3, ecolor="0.8")
    left_out.axline((forecasts[0], forecasts[0]), slope=1, color="C0", linewidth=1)
    left_out.set(title="Each pass, forecast from the others", xlabel="Forecast at 1,000 km", ylabel="Measured")
    left_out.invert_xaxis()
    left_out.invert_yaxis()
    columns = signature_columns(lesson.findings)
    _draw_laws(laws, columns["passes"])
    _draw_geometries(figure, geometries, columns["geometries"])
    save(figure, path)


def draw_signature(part: SubFigure, document: Mapping[str, Any], verdict: str) -> None:
    """From a `Display`'s document."""
    part.suptitle(plain(textwrap.fill(verdict, _TITLE_WIDTH)), fontsize="medium")
    latest, laws, geometries = part.subplots(1, 3)
    _draw_latest_pass(latest, document["latest_pass"])
    _draw_laws(laws, document["passes"])
    _draw_geometries(part, geometries, document["geometries"])


def _draw_latest_pass(axes: Axes, latest: Mapping[str, Any]) -> None:
    start_tai_s = parse_utc(latest["time"][0])
    axes.plot([parse_utc(time) - start_tai_s for time in latest["time"]], latest["magnitude"], "k.", markersize=3)
    if forecast := latest["forecast"]:
        elapsed_s = [parse_utc(time) - start_tai_s for time in forecast["time"]]
        middle = np.array(forecast["magnitude"])
        sigma = np.array(forecast["sigma_magnitude"])
        for width in (2, 1):
            axes.fill_between(elapsed_s, middle - width * sigma, middle + width * sigma, color="C0", alpha=0.18, lw=0)
        axes.plot(elapsed_s, middle, color="C0", linewidth=1)
    title = "Latest pass, and its forecast to 1 and 2 sigma" if forecast else "Its only pass, so with no forecast"
    axes.set(title=title, xlabel=f"Seconds after {latest['time'][0][:19]}Z", ylabel="Magnitude")
    axes.invert_yaxis()


def _draw_laws(axes: Axes, passes: Mapping[str, Any]) -> None:
    numbers = np.arange(len(passes["time"])) + 1
    for law in passes["laws"]:
        axes.plot(numbers, law["probability"], ".-", label=law["name"])
    axes.set(title="Attitude laws", xlabel="Passes learned from", ylabel="Probability", ylim=(-0.03, 1.03))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.legend(fontsize="small")


def _draw_geometries(figure: Figure | SubFigure, axes: Axes, seen: Mapping[str, Any]) -> None:
    dots = axes.scatter(seen["longitude_deg"], seen["latitude_deg"], c=seen["phase_angle_deg"], s=10, vmin=0, vmax=150)
    axes.set(title=plain(f"Geometries seen, in the {seen['frame']} frame"), xlim=(0, 360), ylim=(-90, 90))
    axes.set(xlabel="Longitude of the Sun-site bisector (deg)", ylabel="Latitude (deg)")
    figure.colorbar(dots, ax=axes, label="Phase angle (deg)")
