"""The particle filter against vectorised NumPy doing the same sums, in one run; its scaling; and its memory."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import resource
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.numpy_particles import NumpyFilter
from estimator.attitude.filter import AttitudeParticleFilter, ParticleFilterSettings
from estimator.experiments.passes import observe
from estimator.experiments.scenario import read_scenario, scenario_path

# What the NumPy filter does: no tempering, no shaking, and resampling at every step.
PLAIN = {
    "offset_magnitude": 0,
    "stray_light": 0,
    "scatter_magnitude": 0,
    "tempering_threshold": 0,
    "roughening_deg": 0,
    "resampling_threshold": 1,
}


def light_curve(cadence_s, count):
    setup = read_scenario(scenario_path("agile-attitude")).setups[""]
    setup = setup.model_copy(update={"cadence_s": cadence_s, "duration_s": count * cadence_s})
    rng = np.random.default_rng(0)
    return setup.model, observe(setup, setup.view, setup.attitudes(setup.model.modes[0], setup.view, rng), rng).points


def steps(filters, points, turn=10):
    """For each filter, the median seconds of a step and the log-evidence. They take turns of several steps, since
    each clears the other out of the processor's cache."""
    seconds = np.zeros((len(points), len(filters)))
    evidence = np.zeros(len(filters))
    for first in range(0, len(points), turn):
        for column, own in enumerate(filters):
            for row, point in enumerate(points[first : first + turn], first):
                start = time.perf_counter()
                evidence[column] += own.update(point)
                seconds[row, column] = time.perf_counter() - start
    return np.median(seconds[2:], axis=0), evidence


def pair(model, count):
    method = ParticleFilterSettings(particles=count, **PLAIN)
    quaternions = np.random.default_rng(1).normal(size=(count, 4))
    return AttitudeParticleFilter(model, method), NumpyFilter(
        model, method, quaternions / np.linalg.norm(quaternions, axis=1)[:, None]
    )


def main():
    model, points = light_curve(0.04, 100)
    for count in (10_000, 100_000, 1_000_000):
        (step_s,), _ = steps(
            [AttitudeParticleFilter(model, ParticleFilterSettings(particles=count, **PLAIN))], points[:30]
        )
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"{count:9} particles: {1000 * step_s:6.2f} ms a step, {1e9 * step_s / count:.0f} ns each; {peak_mb:.0f} MB"
        )
    (ours_s, peer_s), evidence = steps(pair(model, 100_000), points[:40])
    print(
        f"100,000 particles on one core: {1000 * ours_s:.2f} ms; NumPy {1000 * peer_s:.1f} ms, {peer_s / ours_s:.1f} "
        f"times as long; log-evidence {evidence[0]:.2f} and {evidence[1]:.2f}"
    )
    with ThreadPoolExecutor(1) as pool:
        method = ParticleFilterSettings(particles=100_000, resampling_threshold=1)
        (step_s,), _ = steps([AttitudeParticleFilter(model, method, pool=pool)], points)
    print(f"the full filter on two cores: {1000 * step_s:.2f} ms a step, or {1 / step_s:.0f} Hz")


if __name__ == "__main__":
    main()
