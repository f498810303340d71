"""LaPointe (2016), figure 4.3: two gates pick a satellite's size out of ten, from its light curve and its angles.

This draws the first run of the `size-bank` experiment. Run `python lapointe_sizes.py figure.png`.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import ravenwatch as rw

TRUE_MODEL = "5"
TITLES = {"mmae": "Multiple-model adaptive estimation", "mixture": "Mixture of experts"}

results = rw.run_experiment("size-bank", runs=1, seed=1)

figure, panels = plt.subplots(len(TITLES), sharex=True, figsize=(8, 6), layout="constrained")
for panel, (method, title) in zip(panels, TITLES.items(), strict=True):
    trace = results.traces["", method]
    steps = trace.curves["weights: size_m"]
    minutes = np.array(trace.elapsed_s) / 60
    for model in steps[0]:
        weights = [step[model] for step in steps]
        panel.plot(minutes, weights, label=model, linewidth=2.5 if model == TRUE_MODEL else 1)
    panel.set(title=title, ylabel="Weight", xlim=(0, 20))

    leader = max(steps[-1], key=steps[-1].get)
    print(f"{title}: model {leader} ends with weight {steps[-1][leader]:.3f}.")

panels[0].legend(title=f"Model ({TRUE_MODEL} is true)", ncols=5, loc="center right")
panels[-1].set(xlabel="Time (min)")
figure.suptitle("After LaPointe (2016), figure 4.3")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "lapointe_sizes.png")
