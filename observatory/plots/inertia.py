"""A history of body rates with the residuals of its fit, and a bank's probabilities."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from estimator.inertia.study import InertiaStudy
from observatory.plots.figure import plain, save


def plot_inertia(study: InertiaStudy, path: Path) -> None:
    """Plot the measured rates, their residuals from a rigid body's and, if a bank was run, its probabilities."""
    telemetry = study.telemetry
    bank = study.followed
    elapsed_s = telemetry.times_s - telemetry.times_s[0]
    rates_deg_s = np.degrees(telemetry.rates_rad_s)
    figure = Figure((11, 8 if bank else 6), layout="constrained")
    panels = figure.subplots(3 if bank else 2, sharex=True)

    rate_axes, residual_axes = panels[:2]
    for component, name in enumerate("xyz"):
        colour = f"C{component}"
        rate_axes.plot(elapsed_s, rates_deg_s[:, component], ".", markersize=2, color=colour, label=name)
        for rows, fit in study.stretches:
            residuals_deg_s = rates_deg_s[rows, component] - np.degrees(fit.fitted_rad_s[:, component])
            residual_axes.plot(elapsed_s[rows], residuals_deg_s, ".", markersize=2, color=colour)
    rate_axes.set(ylabel="Rate (deg/s)")
    rate_axes.legend(markerscale=5, loc="upper right")
    residual_axes.set(ylabel="Less a rigid body's (deg/s)")

    bottom_axes = panels[-1]
    if bank:
        bottom_axes.plot(elapsed_s, bank.weights, label=[plain(name) for name in bank.names])
        bottom_axes.set(ylabel="Probability")
        bottom_axes.legend(loc="center right")
    bottom_axes.set(xlabel=f"Seconds after {telemetry.time_text(telemetry.times_s[0])}")
    save(figure, path)
