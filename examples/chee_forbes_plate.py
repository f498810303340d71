"""Chee and Forbes, figures 5 to 7: a norm-constrained unscented filter finds the attitude of a tumbling plate.

This draws the first run of the `tumbling-plate` experiment. Run `python chee_forbes_plate.py figure.png`.
The paper's filter diverges in case 2 from one site. Here it converges, but is overconfident for some minutes.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import ravenwatch as rw

TITLES = {"1": "Case 1, one site", "2": "Case 2, one site", "2-three-sites": "Case 2, three sites"}

results = rw.run_experiment("tumbling-plate", runs=1, seed=1)

figure, panels = plt.subplots(len(TITLES), sharex=True, sharey=True, figsize=(8, 7), layout="constrained")
for panel, (case, title) in zip(panels, TITLES.items(), strict=True):
    trace = results.traces[case, "norm-constrained"]
    errors_deg, sigmas_deg = np.array(trace.errors["attitude (deg)"])[:, :, 0].T
    minutes = np.array(trace.elapsed_s) / 60
    panel.semilogy(minutes, errors_deg, label="Error")
    panel.semilogy(minutes, 3 * sigmas_deg, "--", label="Three sigma")
    panel.set(title=title, ylabel="Attitude (deg)")
    print(f"{title}: the error goes from {errors_deg[0]:.0f} to {errors_deg[-1]:.1f} degrees.")

panels[0].legend()
panels[-1].set(xlabel="Time (min)")
figure.suptitle("After Chee and Forbes, figures 5 to 7")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "chee_forbes_plate.png")
