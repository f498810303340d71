"""A rate history with its fit, and a bank's weights."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from estimator.inertia.study import InertiaStudy
from observatory.plots.figure import plain, save


def plot_inertia(study: InertiaStudy, path: Path) -> None:
    telemetry = study.telemetry
    followed = study.followed
    elapsed_s = telemetry.times_s - telemetry.times_s[0]
    rates_deg_s = np.degrees(telemetry.rates_rad_s)
    figure = Figure((11, 8 if followed else 6), layout="constrained")
    rates, residuals, *others = figure.subplots(3 if followed else 2, sharex=True)
    for axis, name in enumerate("xyz"):
        rates.plot(elapsed_s, rates_deg_s[:, axis], ".", markersize=2, color=f"C{axis}", label=name)
        for rows, fit in study.stretches:
            misses_deg_s = rates_deg_s[rows, axis] - np.degrees(fit.fitted_rad_s[:, axis])
            residuals.plot(elapsed_s[rows], misses_deg_s, ".", markersize=2, color=f"C{axis}")
    rates.set(ylabel="Rate (deg/s)")
    rates.legend(markerscale=5, loc="upper right")
    residuals.set(ylabel="Less a rigid body's (deg/s)")
    if followed:
        others[0].plot(elapsed_s, followed.weights, label=list(map(plain, followed.names)))
        others[0].set(ylabel="Probability")
        others[0].legend(loc="center right")
    figure.axes[-1].set(xlabel=f"Seconds after {telemetry.time_text(telemetry.times_s[0])}")
    save(figure, path)
