"""A bank of unscented filters against FilterPy doing the same sums, in one run; its scaling; and its memory."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import resource

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from benchmarks.numpy_body import NumpyBody
from benchmarks.timing import timed
from estimator.body.experts import BodyExperts, BodyMethod
from estimator.body.motion import Motion
from estimator.experiments.body_simulation import StateErrors, simulate
from estimator.experiments.scenario import read_scenario, scenario_path
from estimator.filters import sigma_kernels
from estimator.filters.banks import FlatBank, Layer

METHOD = BodyMethod(robust=False, underweighting=1, size_tolerances=(0,), splits=False)
STEPS = 8


class CompiledBody:
    """Ravenwatch's kernels, called for one sigma point at a time."""

    def __init__(self, bodies):
        self.bodies = bodies
        self.motion = Motion()

    def displaced(self, reference, offset):
        return sigma_kernels.displace(reference[None], offset[None, None], True)[0, 0]

    def offset(self, reference, state):
        return sigma_kernels.differences(state[None, None], reference[None], 12)[0, 0]

    def move(self, state, start_tai_s, end_tai_s):
        return self.motion.move(state[None, None], self.bodies, start_tai_s, end_tai_s)[0, 0]

    def angle_residuals(self, state, observation):
        return self.motion.angle_residuals(state[None, None], observation)[0, 0]

    def magnitude_miss(self, state, observation):
        return self.motion.magnitude_residuals(state[None, None], self.bodies, observation)[0, 0]


class PeerExpert:
    """FilterPy's filter over the errors from a reference state, which takes them in after every step."""

    def __init__(self, body, start):
        self.body = body
        self.state = start.state.copy()
        self.tai_s = start.tai_s
        self.points = MerweScaledSigmaPoints(12, alpha=1, beta=2, kappa=-9)
        self.filter = UnscentedKalmanFilter(dim_x=12, dim_z=2, dt=1, hx=None, fx=None, points=self.points)
        self.filter.P = np.diag(start.sigmas**2)
        self.filter.Q = np.zeros((12, 12))

    def step(self, observation):
        body = self.body
        before = self.state
        point = observation.measurement
        self.state = body.move(before.copy(), self.tai_s, observation.tai_s)
        self.filter.predict(
            fx=lambda x, _: body.offset(self.state, body.move(body.displaced(before, x), self.tai_s, observation.tai_s))
        )
        self.tai_s = observation.tai_s
        log_likelihood = 0.0
        for miss, sigmas in (
            (body.angle_residuals, [point.sigma_arcsec] * 2),
            (body.magnitude_miss, [point.sigma_magnitude]),
        ):
            self._reset()
            self.filter.sigmas_f = self.points.sigma_points(self.filter.x, self.filter.P)
            noise = np.diag(np.square(sigmas))
            self.filter.update(
                np.zeros(len(sigmas)), noise, hx=lambda x, miss=miss: miss(body.displaced(self.state, x), observation)
            )
            y = self.filter.y
            spread = self.filter.S
            log_likelihood -= (y @ self.filter.SI @ y + np.log(np.linalg.det(2 * np.pi * spread))) / 2
        self._reset()
        return log_likelihood

    def _reset(self):
        self.state = self.body.displaced(self.state, self.filter.x)
        self.filter.x = np.zeros(12)


def flight(duration_s):
    setup = read_scenario(scenario_path("size-bank")).setups[""]
    prior = StateErrors(attitude_deg=2, rate_deg_h=24, position_km=3, velocity_km_s=1e-3)
    setup = setup.model_copy(update={"duration_s": duration_s, "prior": prior, "camera": None, "sigma_arcsec": 1.0})
    return setup.assumed_model, simulate(setup, np.random.default_rng(0))


def our_bank(model, start, count):
    sizes = tuple(
        map(tuple, (np.array([2.25, 1, 0.5]) * np.random.default_rng(1).uniform(0.8, 1.2, (count, 3))).tolist())
    )
    experts = BodyExperts(model, start, Motion(), METHOD)
    return FlatBank(experts, [Layer("size_m", "size_m", sizes)]), experts


def against_filterpy(model, flown, count=101, steps=STEPS):
    """Each side's median seconds for a step, and how far its weights and states end from ours."""
    bank, experts = our_bank(model, flown.start, count)
    peers = {
        name: [PeerExpert(kind(experts.bodies[[index]]), flown.start) for index in range(count)]
        for name, kind in (("NumPy models", NumpyBody), ("our compiled models", CompiledBody))
    }
    seconds = {name: [] for name in ("ours", *peers)}
    totals = dict.fromkeys(peers, 0.0)
    for observation in flown.observations[:steps]:
        seconds["ours"].append(timed(bank.update, observation)[0])
        for name, peer in peers.items():
            spent, log_likelihoods = timed(
                lambda peer=peer, observation=observation: np.array([expert.step(observation) for expert in peer])
            )
            seconds[name].append(spent)
            totals[name] += log_likelihoods
    sigmas = np.sqrt(np.diagonal(experts.filters.covariances, axis1=1, axis2=2))
    gaps = {
        name: (
            np.abs(np.exp(totals[name] - np.logaddexp.reduce(totals[name])) - bank.weights).max(),
            np.abs(experts.filters.errors_from(np.array([expert.state for expert in peer])) / sigmas).max(),
        )
        for name, peer in peers.items()
    }
    return {name: np.median(spent[1:]) for name, spent in seconds.items()}, gaps


def main():
    model, flown = flight(12 * 3600)
    seconds, gaps = against_filterpy(model, flown)
    print(f"101 experts: {1000 * seconds['ours']:.2f} ms a step")
    for name, (weight_gap, state_gap) in gaps.items():
        print(
            f"  FilterPy with {name}: {1000 * seconds[name]:.0f} ms, {seconds[name] / seconds['ours']:.0f} times as "
            f"long; weights agree to {weight_gap:.0e}, states to {state_gap:.0e} sigma"
        )
    for count in (10, 30, 100, 300, 1000):
        bank, _ = our_bank(model, flown.start, count)
        step_s = np.median([timed(bank.update, observation)[0] for observation in flown.observations[:40]])
        print(f"{count:5} experts: {1000 * step_s:6.2f} ms a step, {1e6 * step_s / count:.0f} us for each")
    bank, _ = our_bank(model, flown.start, 101)
    for number, observation in enumerate(flown.observations, start=1):
        bank.update(observation)
        if number in (len(flown.observations) // 12, len(flown.observations)):
            print(f"after {number} steps: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB at most")


if __name__ == "__main__":
    main()
