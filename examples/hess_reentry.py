"""Hess (2016), figure C.2: a bank of filters finds the ballistic coefficient of a falling body from radar.

This builds an estimator from `ravenwatch.filters` and a model of its own. Run `python hess_reentry.py figure.png`.
The paper gives no radar noise and no atmosphere, so those here are chosen. With them the bank settles in seconds,
where the paper's takes two minutes.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

from ravenwatch.filters import FlatBank, Layer, UnscentedKalmanFilter

# The state is in metres and metres a second from the radar, on a flat Earth with y up.
POSITION = slice(0, 3)
VELOCITY = slice(3, 6)
HEIGHT = 1

TRUE_STATE = np.array([13550.0, 30480, 300, 430, -80, 100])
TRUE_BALLISTIC_M2_KG = 0.05
CANDIDATES_M2_KG = tuple(np.arange(1, 11) / 100)  # table C.1
A_PRIORI_VARIANCES = np.repeat([1.524, 0.305], 3)
PROCESS_NOISE = np.diag(np.repeat([3.048, 6.096], 3))  # Eq C.11
RADAR_SIGMAS = np.array([30, 3, np.radians(0.1), np.radians(0.1)])
STEP_S = 1.0
DURATION_S = 180.0


def derivatives(states, ballistic_m2_kg):
    """Return the states' rates of change under uniform gravity and the drag of an exponential atmosphere."""
    velocities = states[..., VELOCITY]
    density_kg_m3 = 1.225 * np.exp(-states[..., HEIGHT] / 7200)
    drag_per_s = density_kg_m3 * np.linalg.norm(velocities, axis=-1) * ballistic_m2_kg / 2
    accelerations = -drag_per_s[..., None] * velocities - [0, 9.81, 0]
    return np.concatenate([velocities, accelerations], axis=-1)


def radar(states):
    """Return the range, range rate, azimuth and elevation of each state."""
    positions = states[..., POSITION]
    ranges = np.linalg.norm(positions, axis=-1)
    range_rates = (positions * states[..., VELOCITY]).sum(axis=-1) / ranges
    azimuths = np.arctan2(positions[..., 2], positions[..., 0])
    elevations = np.arcsin(positions[..., HEIGHT] / ranges)
    return np.stack([ranges, range_rates, azimuths, elevations], axis=-1)


class BallisticExperts:
    """One unscented filter for each coefficient. A bank needs only the three public methods."""

    def __init__(self, a_priori_state):
        self.a_priori = UnscentedKalmanFilter(a_priori_state[None], np.diag(A_PRIORI_VARIANCES)[None])

    def initialise(self, hypotheses):
        self.filters = self.a_priori
        self.branch(hypotheses, [0] * len(hypotheses))

    def branch(self, hypotheses, parents, resets_covariance=False):
        self.filters = self.filters[list(parents)]
        # A column, so that it broadcasts over each filter's sigma points.
        self.ballistic_m2_kg = np.array([[hypothesis["ballistic"]] for hypothesis in hypotheses])

    def step(self, measured):
        self.filters.predict(self._midpoint_step, PROCESS_NOISE)
        result = self.filters.update(lambda states: radar(states) - measured, np.diag(RADAR_SIGMAS**2))
        return result, STEP_S

    def _midpoint_step(self, states):
        halfway = states + STEP_S / 2 * derivatives(states, self.ballistic_m2_kg)
        return states + STEP_S * derivatives(halfway, self.ballistic_m2_kg)


rng = np.random.default_rng(1)
times_s = np.arange(STEP_S, DURATION_S + STEP_S, STEP_S)
truth = solve_ivp(
    lambda _, state: derivatives(state, TRUE_BALLISTIC_M2_KG), (0, DURATION_S), TRUE_STATE, t_eval=times_s, rtol=1e-8
)
measurements = radar(truth.y.T) + rng.normal(0, RADAR_SIGMAS, (len(times_s), 4))

layer = Layer(name="ballistic coefficient", parameter="ballistic", values=CANDIDATES_M2_KG)
experts = BallisticExperts(TRUE_STATE + rng.normal(0, np.sqrt(A_PRIORI_VARIANCES)))
bank = FlatBank(experts, [layer])
history = []
for measured in measurements:
    bank.update(measured)
    history.append(bank.layer_weights(layer))
weights = np.array(history)

figure, (above, below) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
above.plot(times_s, weights, label=[f"{value:.2f}" for value in CANDIDATES_M2_KG])
above.set(title="After Hess (2016), figure C.2", ylabel="Probability")
above.legend(title="Model (m²/kg)", ncols=2, loc="center right")
below.plot(times_s, weights @ CANDIDATES_M2_KG, label="Weighted estimate")
below.axhline(TRUE_BALLISTIC_M2_KG, color="black", linestyle=":", label="Truth")
below.set(xlabel="Time (s)", ylabel="Ballistic coefficient (m²/kg)")
below.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "hess_reentry.png")

at_two_minutes = weights[times_s == 120][0]
print(f"After two minutes, {CANDIDATES_M2_KG[at_two_minutes.argmax()]:.2f} has probability {at_two_minutes.max():.3f}.")
