"""Joint estimates of size, attitude and orbit by Henderson's (2014) four methods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from estimator.body.batch import can_refit, refit
from estimator.body.experts import BodyExperts, BodyMethod, Start
from estimator.body.motion import Motion
from estimator.filters import sigma_kernels
from estimator.filters.gates import normalised
from estimator.filters.particles import effective_count, resample
from estimator.filters.unscented import Filters
from estimator.observations.observation import DEFAULT_SIGMA_ARCSEC, DEFAULT_SIGMA_MAGNITUDE, Observation
from skymodel.arrays import Array, dot
from skymodel.targets.model import TargetModel

Solver = Literal["ukf", "gauss-newton", "levenberg-marquardt", "particles"]
_BATCH_ITERATIONS = 30
_NUDGE = 1e-5
_FIRST_DAMPING = 100.0
_DAMPING_FACTOR = 2.0
_STEP_SCALE = 0.5


class SizeMethod(BodyMethod):
    """`roughening` is the share of the cloud's spread by which resampled particles are shaken.

    With none, particles are resampled at every step, as in the paper. `size_slack` widens the first guess of
    the sizes for the last fit to the whole curve, which trades bias for scatter.
    """

    solver: Solver = "ukf"
    size_slack: float = Field(1.0, ge=1)
    batch_points: int = Field(60, ge=3)
    particles: int = Field(4000, ge=10, le=1_000_000)
    roughening: float = Field(0.3, ge=0, lt=1)


@dataclass(frozen=True)
class JointEstimate:
    """`sigmas` are of attitude (rad), rate, position and velocity."""

    tai_s: float
    state: Array
    sigmas: Array
    size_m: Array
    sigma_size_m: Array


def estimate_sizes(
    model: TargetModel,
    start: Start,
    motion: Motion,
    method: SizeMethod,
    observations: Sequence[Observation],
    rng: np.random.Generator,
) -> Iterator[JointEstimate]:
    """The estimate after each look. `start` must give `size_sigmas_m`."""
    experts = BodyExperts(model, start, motion, method)
    experts.begin([{}])
    if method.solver == "particles":
        yield from _bootstrap(experts, method, observations, rng)
        return
    batch: list[tuple[Observation, Array]] = []
    before = experts.filters[[0]]
    for observation in observations:
        evidence, _ = experts.step(observation)
        if method.solver != "ukf" and observation.measurement.magnitude is not None and evidence.accepted[0]:
            batch.append((observation, experts.filters.means[0].copy()))
            if len(batch) == method.batch_points or observation is observations[-1]:
                experts.filters.means[0, experts.motion.sizes] = _refined_sizes(experts, before, batch, method.solver)
                batch = []
                before = experts.filters[[0]]
        if method.solver == "ukf" and method.refits and observation is observations[-1] and can_refit(experts):
            sizes = np.arange(experts.motion.sizes.start, experts.motion.sizes.stop) - 1
            experts.first_filters.covariances[0, sizes, sizes] *= method.size_slack**2
            refit(experts, observations)
        yield _estimate(experts)


def _estimate(experts: BodyExperts) -> JointEstimate:
    sizes_m, sigmas_m = experts.sizes_m
    sigmas = np.sqrt(np.diag(experts.filters.covariances[0]))[:12]
    return JointEstimate(experts.tai_s, experts.filters.means[0, :13].copy(), sigmas, sizes_m[0], sigmas_m[0])


def _refined_sizes(
    experts: BodyExperts, before: Filters, batch: list[tuple[Observation, Array]], solver: Solver
) -> Array:
    """Least squares over the sizes alone, with each attitude held as the filter had it (Eqs 8.1 to 8.7).

    What was known `before` the batch counts as one more measurement, or a side barely seen would run away.
    """
    sizes = experts.motion.sizes
    scatter_magnitude = experts.motion.doubt.scatter_magnitude
    rows = slice(sizes.start - 1, sizes.stop - 1)
    firmness = np.linalg.inv(before.covariances[0, rows, rows])
    sigmas = np.hypot(
        [[observation.measurement.sigma_magnitude or DEFAULT_SIGMA_MAGNITUDE] for observation, _ in batch],
        scatter_magnitude,
    )
    values = experts.filters.means[0, sizes].copy()
    damping = _FIRST_DAMPING if solver == "levenberg-marquardt" else 0
    star = np.vstack([np.zeros(len(values)), _NUDGE * np.eye(len(values))])
    states = np.array([[state] * len(star) for _, state in batch])
    for _ in range(_BATCH_ITERATIONS):
        states[..., sizes] = values + star
        misses = np.array(
            [
                experts.motion.magnitude_misses(own[None], experts.bodies, observation)[0, :, 0]
                for own, (observation, _) in zip(states, batch, strict=True)
            ]
        )
        misses = misses / sigmas
        slopes = (misses[:, 1:] - misses[:, :1]) / _NUDGE
        curvature = slopes.T @ slopes + firmness
        curvature += damping * np.diag(np.diag(curvature))
        step = np.linalg.solve(curvature, slopes.T @ misses[:, 0] + firmness @ (values - before.means[0, sizes]))
        values = values - _STEP_SCALE * np.clip(step, -0.5, 0.5)
        damping = damping / _DAMPING_FACTOR
        if damping < 0.1 and np.abs(step).max() < 1e-4:
            break
    return np.asarray(values)


def _bootstrap(
    experts: BodyExperts, method: SizeMethod, observations: Sequence[Observation], rng: np.random.Generator
) -> Iterator[JointEstimate]:
    """The bootstrap particle filter (chapter 9). The cloud's moments are left in the experts' one filter."""
    motion = experts.motion
    filters = experts.filters
    size = experts.filters.covariances.shape[1]

    def draws(covariances: Array) -> Array:
        return np.asarray(rng.normal(size=(1, method.particles, size)) @ sigma_kernels.square_roots(covariances))

    states = sigma_kernels.displace(filters.means, draws(filters.covariances), True)
    log_weights = np.zeros(method.particles)
    for observation in observations:
        point = observation.measurement
        noise = motion.noise(size, observation.tai_s - experts.tai_s)
        states = motion.move(states, experts.bodies, experts.tai_s, observation.tai_s)
        experts.tai_s = observation.tai_s
        if noise.any():
            states[..., 1:] += draws(noise[None])
        if point.ra_deg is not None and motion.orbit is None:
            misses = motion.angle_misses(states, observation)[0] / (point.sigma_arcsec or DEFAULT_SIGMA_ARCSEC)
            log_weights -= dot(misses, misses) / 2
        if point.magnitude is not None:
            sigma = np.hypot(point.sigma_magnitude or DEFAULT_SIGMA_MAGNITUDE, motion.doubt.scatter_magnitude)
            distances2 = (motion.magnitude_misses(states, experts.bodies, observation)[0, :, 0] / sigma) ** 2
            log_weights += np.logaddexp(-distances2 / 2, -8.0 if method.robust else -np.inf)
        log_weights = normalised(np.nan_to_num(log_weights, nan=-1e30))
        weights = np.exp(log_weights)
        origin = states[:, log_weights.argmax()].copy()
        offsets = sigma_kernels.differences(states, origin, size)[0]
        centre = weights @ offsets
        filters.means = sigma_kernels.displace(origin, centre[None, None], True)[:, 0]
        filters.covariances = ((offsets - centre).T * weights @ (offsets - centre))[None]
        yield _estimate(experts)
        if not method.roughening or effective_count(log_weights) < method.particles / 2:
            # Drawn toward the centre by as much as they are shaken, so the cloud keeps its size (Liu and West 2001).
            kept = centre + np.sqrt(1 - method.roughening**2) * (offsets[resample(log_weights, rng)] - centre)
            states = sigma_kernels.displace(origin, kept + method.roughening * draws(filters.covariances), True)
            log_weights = np.zeros(method.particles)
