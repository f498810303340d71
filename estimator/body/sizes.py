"""Joint estimates of size, attitude and orbit by Henderson's (2014) four methods.

They are the unscented filter alone; the same with its sizes refined in batches, by Gauss-Newton or by
Levenberg-Marquardt (chapter 8); and the bootstrap particle filter (chapter 9).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import AliasChoices, Field

from estimator.body.batch import can_refit, refit
from estimator.body.experts import APrioriBodyState, BodyExperts, BodyMethod
from estimator.body.layout import ERROR_SIZE
from estimator.body.motion import Motion
from estimator.filters import sigma_kernels
from estimator.filters.gates import normalised_log_weights
from estimator.filters.particles import effective_sample_size, resample
from estimator.filters.unscented import UnscentedKalmanFilter
from estimator.observations.observation import DEFAULT_SIGMA_ARCSEC, DEFAULT_SIGMA_MAGNITUDE, Observation
from skymodel.arrays import Array, dot
from skymodel.targets.bodies import STATE_SIZE
from skymodel.targets.model import TargetModel

Solver = Literal["ukf", "gauss-newton", "levenberg-marquardt", "particles"]

_MAX_BATCH_ITERATIONS = 30  # enough for the damping to die away, and for half steps to converge after that
_DIFFERENCE_STEP = 1e-5  # in the logarithm of a size
# Levenberg-Marquardt's damping starts high and falls at each iteration. The fit does not stop while it still matters.
_FIRST_DAMPING = 100.0
_DAMPING_FACTOR = 2.0
_NEGLIGIBLE_DAMPING = 0.1
# Each step in the logarithm of a size is clipped and then halved, so that it cannot overshoot far.
_MAX_STEP = 0.5
_STEP_SCALE = 0.5
_STEP_TOLERANCE = 1e-4
# A robust particle filter counts no magnitude as less likely than one that is four sigmas off.
_OUTLIER_LOG_LIKELIHOOD = -8.0


class SizeMethod(BodyMethod):
    """The settings of a joint estimate of size, beyond those of a body's filter.

    Attributes:
        solver: Which of the four methods to use.
        size_prior_inflation: The factor by which the sizes' a priori sigmas are widened for the last fit to the whole
            curve, which trades bias for scatter.
        batch_points: The number of magnitudes in each batch refinement.
        particles: The number of particles of the bootstrap filter.
        roughening: The fraction of the particles' spread by which they are jittered after resampling. With none, they
            are resampled at every step, as in the paper.
    """

    solver: Solver = "ukf"
    size_prior_inflation: float = Field(1.0, ge=1, validation_alias=AliasChoices("size_prior_inflation", "size_slack"))
    batch_points: int = Field(60, ge=3)
    particles: int = Field(4000, ge=10, le=1_000_000)
    roughening: float = Field(0.3, ge=0, lt=1)


@dataclass(frozen=True)
class JointEstimate:
    """A body's state and size at one time.

    Attributes:
        tai_s: The time at which it holds.
        state: The quaternion, body rate (rad/s), and GCRS position (km) and velocity (km/s), shape (13,).
        sigmas: The standard deviations of attitude (rad), rate, position and velocity, shape (12,).
        size_m: The sizes, in the order of the shape's own.
        sigma_size_m: Their standard deviations.
    """

    tai_s: float
    state: Array
    sigmas: Array
    size_m: Array
    sigma_size_m: Array


def estimate_sizes(
    model: TargetModel,
    start: APrioriBodyState,
    motion: Motion,
    method: SizeMethod,
    observations: Sequence[Observation],
    rng: np.random.Generator,
) -> Iterator[JointEstimate]:
    """Yield the joint estimate after each observation.

    Args:
        model: The body, with the a priori sizes.
        start: The a priori state, which must give `size_sigmas_m`.
        motion: Whether the orbit is known, and whether a pointing mode is held.
        method: The solver and its settings.
        observations: In time order.
        rng: The source of the particle filter's draws.
    """
    experts = BodyExperts(model, start, motion, method)
    experts.initialise([{}])
    if method.solver == "particles":
        yield from _bootstrap_filter(experts, method, observations, rng)
    elif method.solver == "ukf":
        yield from _unscented_filter(experts, method, observations)
    else:
        yield from _filter_with_batches(experts, method, observations)


def _estimate(experts: BodyExperts) -> JointEstimate:
    sizes_m, sigmas_m = experts.sizes_m
    state = experts.filters.means[0, :STATE_SIZE].copy()
    sigmas = np.sqrt(np.diag(experts.filters.covariances[0]))[:ERROR_SIZE]
    return JointEstimate(experts.tai_s, state, sigmas, sizes_m[0], sigmas_m[0])


def _unscented_filter(
    experts: BodyExperts, method: SizeMethod, observations: Sequence[Observation]
) -> Iterator[JointEstimate]:
    """Run the filter alone, and fit it to the whole curve at the end if the method allows."""
    for observation in observations:
        experts.step(observation)
        if method.refits and observation is observations[-1] and can_refit(experts):
            rows = np.r_[experts.motion.size_errors]
            experts.a_priori_filters.covariances[0, rows, rows] *= method.size_prior_inflation**2
            refit(experts, observations)
        yield _estimate(experts)


def _filter_with_batches(
    experts: BodyExperts, method: SizeMethod, observations: Sequence[Observation]
) -> Iterator[JointEstimate]:
    """Run the filter, and replace its sizes by a least-squares fit after each batch of accepted magnitudes."""
    batch: list[tuple[Observation, Array]] = []
    before = experts.filters[[0]]
    for observation in observations:
        evidence, _ = experts.step(observation)
        if observation.measurement.magnitude is not None and evidence.accepted[0]:
            batch.append((observation, experts.filters.means[0].copy()))
            if len(batch) == method.batch_points or observation is observations[-1]:
                experts.filters.means[0, experts.motion.sizes] = _refined_sizes(experts, before, batch, method.solver)
                batch = []
                before = experts.filters[[0]]
        yield _estimate(experts)


def _refined_sizes(
    experts: BodyExperts, before: UnscentedKalmanFilter, batch: list[tuple[Observation, Array]], solver: Solver
) -> Array:
    """Fit the logarithms of the sizes alone, with each attitude held as the filter had it (Eqs 8.1 to 8.7).

    What was known `before` the batch counts as one more measurement, or a side barely seen would run away.
    """
    motion = experts.motion
    prior_log_sizes = before.means[0, motion.sizes]
    prior_information = np.linalg.inv(before.covariances[0, motion.size_errors, motion.size_errors])
    observations = [observation for observation, _ in batch]
    stated = [[observation.measurement.sigma_magnitude or DEFAULT_SIGMA_MAGNITUDE] for observation in observations]
    sigmas_magnitude = np.hypot(stated, motion.uncertainty.scatter_magnitude)

    # Each point is predicted at the present sizes, and with each size stepped in turn for the Jacobian.
    log_sizes = experts.filters.means[0, motion.sizes].copy()
    perturbations = np.vstack([np.zeros(len(log_sizes)), _DIFFERENCE_STEP * np.eye(len(log_sizes))])
    states = np.array([[state] * len(perturbations) for _, state in batch])

    damping = _FIRST_DAMPING if solver == "levenberg-marquardt" else 0
    for _ in range(_MAX_BATCH_ITERATIONS):
        states[..., motion.sizes] = log_sizes + perturbations
        rows = [
            motion.magnitude_residuals(perturbed[None], experts.bodies, observation)[0, :, 0]
            for perturbed, observation in zip(states, observations, strict=True)
        ]
        residuals = np.array(rows) / sigmas_magnitude
        jacobian = (residuals[:, 1:] - residuals[:, :1]) / _DIFFERENCE_STEP

        normal_matrix = jacobian.T @ jacobian + prior_information
        normal_matrix += damping * np.diag(np.diag(normal_matrix))
        gradient = jacobian.T @ residuals[:, 0] + prior_information @ (log_sizes - prior_log_sizes)
        step = np.linalg.solve(normal_matrix, gradient)

        log_sizes = log_sizes - _STEP_SCALE * np.clip(step, -_MAX_STEP, _MAX_STEP)
        damping = damping / _DAMPING_FACTOR
        if damping < _NEGLIGIBLE_DAMPING and np.abs(step).max() < _STEP_TOLERANCE:
            break
    return np.asarray(log_sizes)


def _bootstrap_filter(
    experts: BodyExperts, method: SizeMethod, observations: Sequence[Observation], rng: np.random.Generator
) -> Iterator[JointEstimate]:
    """Run the bootstrap particle filter (chapter 9). Its mean and covariance are left in the experts' one filter."""
    motion = experts.motion
    filters = experts.filters
    size = experts.filters.covariances.shape[1]

    def draws(covariances: Array) -> Array:
        return np.asarray(rng.normal(size=(1, method.particles, size)) @ sigma_kernels.square_roots(covariances))

    states = sigma_kernels.displace(filters.means, draws(filters.covariances), True)
    log_weights = np.zeros(method.particles)
    for observation in observations:
        # Propagate. The noise has no part in the attitude, so it can be added to the state one place along.
        noise = motion.process_noise(size, observation.tai_s - experts.tai_s)
        states = motion.move(states, experts.bodies, experts.tai_s, observation.tai_s)
        experts.tai_s = observation.tai_s
        if noise.any():
            states[..., 1:] += draws(noise[None])

        # Weight.
        point = observation.measurement
        if point.ra_deg is not None and motion.orbit is None:
            residuals = motion.angle_residuals(states, observation)[0] / (point.sigma_arcsec or DEFAULT_SIGMA_ARCSEC)
            log_weights -= dot(residuals, residuals) / 2
        if point.magnitude is not None:
            sigma = np.hypot(point.sigma_magnitude or DEFAULT_SIGMA_MAGNITUDE, motion.uncertainty.scatter_magnitude)
            residuals = motion.magnitude_residuals(states, experts.bodies, observation)[0, :, 0] / sigma
            log_weights += np.logaddexp(-(residuals**2) / 2, _OUTLIER_LOG_LIKELIHOOD if method.robust else -np.inf)
        log_weights = normalised_log_weights(np.nan_to_num(log_weights, nan=-1e30))
        weights = np.exp(log_weights)

        # Take the mean and covariance in the error state about the heaviest particle, as quaternions do not average.
        origin = states[:, log_weights.argmax()].copy()
        offsets = sigma_kernels.differences(states, origin, size)[0]
        centre = weights @ offsets
        filters.means = sigma_kernels.displace(origin, centre[None, None], True)[:, 0]
        filters.covariances = ((offsets - centre).T * weights @ (offsets - centre))[None]
        yield _estimate(experts)

        if not method.roughening or effective_sample_size(log_weights) < method.particles / 2:
            # Shrunk toward the centre by as much as they are jittered, so they keep their spread (Liu and West 2001).
            shrunk = centre + np.sqrt(1 - method.roughening**2) * (offsets[resample(log_weights, rng)] - centre)
            states = sigma_kernels.displace(origin, shrunk + method.roughening * draws(filters.covariances), True)
            log_weights = np.zeros(method.particles)
