"""The Rao-Blackwellized particle filter of Coder (2016, chapters 5 and 7), whose equation numbers these are.

The state is split as in Eq 84. The attitude enters the measurement nonlinearly, so it is sampled by particles. The
angular rate and acceleration are linear given the attitudes, so each particle estimates them by a Kalman filter.

`AttitudeParticleFilter.update` is one pass through Coder's Algorithm 1, with the time update first:

    step of Algorithm 1         Eqs         method                  its arithmetic
    1  initialise particles                 _initialise
    5  PF time update           78, 85      _time_update            particle_kernels.advance
    6  KF time update           92 to 98    _time_update            Agility.step, particle_kernels.advance
    2  PF measurement update    66, 89, 90  _measurement_update     particle_kernels.measurement_update
    3  evaluate the weights     91          _update_weights         particle_kernels.trial_weights
    4  resample                             _resample               filters.particles

It departs from the paper in these ways:

- Attitudes are quaternions, as Euler angles are singular. Resampling is systematic, and happens only when the
  effective sample size is low.
- Each particle has one more Kalman filter, for the flux scale: the factor by which the model's brightness is off.
- The likelihood has a floor for outliers, and a form for upper limits.
- A point that would leave few particles is tempered, and the particles are then roughened.
- After a long gap, or several points that no particle explains, the attitude is uniform again.
"""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TypeVar

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.attitude import particle_kernels as kernels
from estimator.attitude.brdf_approximation import ModelSurfaces, Surfaces
from estimator.attitude.cloud import ParticleCloud
from estimator.attitude.dynamics import (
    ANGLE,
    LINEAR_STATES,
    STEP_ANGLE_OFFSET,
    random_rotation_step,
    rate_variances_of,
)
from estimator.attitude.light_curve import LightCurvePoint
from estimator.attitude.light_curve import light_curve_points as light_curve_points
from estimator.attitude.light_curve import relative_flux_variances as relative_flux_variances
from estimator.attitude.particle_kernels import BLOCK, FLUX_SCALE, FLUX_SCALE_VARIANCE, LANES, LOG_WEIGHT, QX, RATE
from estimator.attitude.settings import ParticleFilterSettings as ParticleFilterSettings
from estimator.filters.particles import systematic_indices
from skymodel.arrays import Array
from skymodel.constants import MAGNITUDES_PER_E_FOLD, SUN_MAGNITUDE
from skymodel.targets.model import TargetModel

_Result = TypeVar("_Result")

# A longer rotation is made in several steps, since the kernel's quaternion is accurate only to two radians.
_MAX_STEP_RAD = 1.5
# An attitude error of about half a turn says no more than a uniform attitude does.
_MAX_UNCERTAINTY_RAD = 3.0
# A few blocks are sample enough for the rms rate, which only sets the number of steps and tests for a long gap.
_RATE_SAMPLE_BLOCKS = 4
# One or two points that no particle explains may be glints. This many in a row mean that the attitude is lost.
_MAX_CONSECUTIVE_OUTLIERS = 3
# Tempering stops at a power of 1/64, which bounds the work on one point and leaves it some weight.
_MAX_HALVINGS = 6
# Fluxes are in units of the measured one, and are kept within what single precision can square.
_MIN_FLUX = 1e-12
_MAX_FLUX = 1e12
# The flux scale's random walk stops growing after this long, so a gap does not erase what is known of it.
_MAX_RANDOM_WALK_MINUTES = 25
# The density of an outlier, per unit of the measured flux, as if it were uniform over four times that flux.
_OUTLIER_DENSITY = 0.25


class AttitudeParticleFilter:
    """A Rao-Blackwellized particle filter for the attitude and angular rate of an object, from its light curve.

    Give it the points in time order with `update`, and read the posterior with `cloud`. Its `len` is the number of
    particles.

    Args:
        model: The object's shape and materials, or any other source of facets.
        settings: The number of particles, the process noise and the errors to allow for.
        seed: The seed of all the filter's random draws.
        a_priori_quaternion: The centre of the first attitudes, from the body to GCRS with the scalar last, shape
            (4,). By default they are uniform over all rotations.
        half_width_deg: The first attitudes are uniform within this angle of that centre, about each body axis.
        pool: An executor to take half the particles. A second thread halves the time for a hundred thousand
            particles or more, and changes no result.

    Attributes:
        tai_s: The time of the latest point, or None before the first.
    """

    def __init__(
        self,
        model: TargetModel | Surfaces,
        settings: ParticleFilterSettings,
        seed: int = 0,
        a_priori_quaternion: Array | None = None,
        half_width_deg: float = 0.0,
        pool: Executor | None = None,
    ) -> None:
        self._surfaces = ModelSurfaces(model, settings.stray_light) if isinstance(model, TargetModel) else model
        self._settings = settings
        self._pool = pool
        self._rng = np.random.default_rng(seed)

        block_count = math.ceil(settings.particles / LANES)
        # Resampling copies the particles into the spare blocks, and then the two change places.
        self._blocks, self._spare_blocks = np.zeros((2, block_count, BLOCK), np.float32)
        self._log_likelihoods, self._weights = np.ones((2, block_count, LANES), np.float32)

        self.tai_s: float | None = None
        self._consecutive_outliers = 0
        self._initialise(a_priori_quaternion, half_width_deg)

    def __len__(self) -> int:
        return int(self._weights.size)

    def update(self, point: LightCurvePoint, known_rotation_rad: Array | float = 0.0) -> float:
        """Propagate the particles to the time of a point, weight them by it, and resample them if need be.

        Args:
            point: The next point of the light curve.
            known_rotation_rad: A rotation vector in the body frame, shape (3,), through which the object is known
                to have turned since the last point. It is the mean motion of Coder's Eq 71.

        Returns:
            The logarithm of the predictive density of the magnitude, per magnitude. For an upper limit, it is the
            logarithm of the probability that the object was fainter.
        """
        elapsed_s = 0.0 if self.tai_s is None else point.tai_s - self.tai_s
        if elapsed_s > 0:
            self._time_update(elapsed_s, known_rotation_rad)
        self.tai_s = point.tai_s

        facets, lighting = self._measurement_model(point)
        if self._needs_flux_scale and not point.is_limit:
            log_normalisation = self._initialise_flux_scales(facets, lighting, point)
            return self._update_weights(log_normalisation)

        outlier_density = self._settings.outlier_probability * (1 if point.is_limit else _OUTLIER_DENSITY)
        self._measurement_update(facets, lighting, point, elapsed_s, outlier_density)

        # The likelihoods are densities in relative flux, and the result is one in magnitude.
        log_normalisation = 0.0 if point.is_limit else -math.log(MAGNITUDES_PER_E_FOLD)
        log_density = self._update_weights(log_normalisation)

        # Below twice the outliers' own density, the point is likelier an outlier than not.
        is_outlier = log_density < log_normalisation + math.log(2 * outlier_density)
        self._consecutive_outliers = self._consecutive_outliers + 1 if is_outlier else 0
        if self._consecutive_outliers >= _MAX_CONSECUTIVE_OUTLIERS and self._settings.tempering_threshold:
            self._initialise()
        return log_density

    def cloud(self, count: int = 1024) -> ParticleCloud:
        """Draw an equally weighted sample of the posterior (Coder's Eq 83), after at least one `update`.

        It uses no random numbers, so calling it does not change the filter's later results.

        Args:
            count: The size of the sample, which is at most the number of particles.

        Returns:
            The attitudes and rates at the time of the latest point.
        """
        assert self.tai_s is not None
        weights = np.exp(self._rows(LOG_WEIGHT, 1).ravel().astype(float))
        chosen = systematic_indices(weights, 0.5, min(count, len(self)))
        blocks, lanes = np.divmod(chosen, LANES)
        return ParticleCloud(
            tai_s=self.tai_s,
            quaternions=self._rows(QX, 4)[blocks, :, lanes].astype(float),
            rates_rad_s=self._rows(RATE, 3)[blocks, :, lanes].astype(float),
            rate_variances=rate_variances_of(self._covariances),
            prior_rate_variances=rate_variances_of(self._prior_covariances),
        )

    def _initialise(self, a_priori_quaternion: Array | None = None, half_width_deg: float = 0.0) -> None:
        """Step 1: draw the attitudes, with equal weights, no mean rate or acceleration, and a flux scale of one."""
        if a_priori_quaternion is None:
            # Four Gaussian numbers, once normalised, are uniform over the rotations.
            quaternions = self._rng.standard_normal((len(self), 4), np.float32)
        else:
            offsets_deg = self._rng.uniform(-half_width_deg, half_width_deg, (len(self), 3))
            offsets = Rotation.from_rotvec(offsets_deg, degrees=True)
            quaternions = (Rotation.from_quat(a_priori_quaternion) * offsets).as_quat()
        quaternions /= np.linalg.norm(quaternions, axis=1, keepdims=True)

        self._blocks[:] = 0
        self._rows(QX, 4)[:] = quaternions.reshape(-1, LANES, 4).swapaxes(1, 2)
        self._rows(FLUX_SCALE, 1)[:] = 1
        self._needs_flux_scale = self._settings.offset_magnitude > 0
        self._consecutive_outliers = 0

        # P of Eq 82, which all the particles share; and what it would be with nothing observed.
        self._covariances = self._settings.agility.first_covariances
        self._prior_covariances = self._covariances

    def _time_update(self, elapsed_s: float, known_rotation_rad: Array | float) -> None:
        """Steps 5 and 6: draw each particle's rotation (Eq 85), and update its Kalman filter with it (Eqs 92 to 98)."""
        agility = self._settings.agility
        rms_rate_rad_s = math.sqrt(float(np.mean(self._rows(RATE, 3)[:_RATE_SAMPLE_BLOCKS] ** 2)) * 3)
        sigma_angle_rad = math.sqrt(agility.joint_covariances(self._covariances, elapsed_s)[:, ANGLE, ANGLE].sum())
        # A rate is not trusted over a gap to better than a tenth of itself.
        if max(sigma_angle_rad, rms_rate_rad_s * elapsed_s / 10) > _MAX_UNCERTAINTY_RAD:
            self._initialise()
            return

        largest_angle_rad = 3 * sigma_angle_rad + 2 * rms_rate_rad_s * elapsed_s
        step_count = int(largest_angle_rad / _MAX_STEP_RAD) + 1
        for _ in range(step_count):
            coefficients, self._covariances = agility.step(self._covariances, elapsed_s / step_count)
            coefficients[:, STEP_ANGLE_OFFSET] = known_rotation_rad / step_count
            self._advance(coefficients)

        unconditioned = agility.joint_covariances(self._prior_covariances, elapsed_s)
        self._prior_covariances = unconditioned[:, LINEAR_STATES, LINEAR_STATES]

    def _measurement_model(self, point: LightCurvePoint) -> tuple[Array, Array]:
        """Return the facets and the lighting that give h of Eq 85, in units of the measured flux."""
        cos_phase = float(point.to_sun @ point.to_site)
        flux_per_m2 = 10 ** (0.4 * (point.magnitude - SUN_MAGNITUDE)) / (1000 * point.range_km) ** 2
        flux_per_m2 = min(max(flux_per_m2, _MIN_FLUX), _MAX_FLUX)
        facets = self._surfaces.rows(cos_phase, flux_per_m2)
        stray_flux = flux_per_m2 * self._surfaces.stray_m2
        return facets, np.array([*point.to_sun, *point.to_site, cos_phase, stray_flux], np.float32)

    def _measurement_update(
        self, facets: Array, lighting: Array, point: LightCurvePoint, elapsed_s: float, outlier_density: float
    ) -> None:
        """Step 2: find each particle's likelihood (Eqs 89 and 90), and update its flux scale."""
        settings = self._settings
        walk_minutes = min(elapsed_s / 60, _MAX_RANDOM_WALK_MINUTES)
        walk_variance = (settings.random_walk_magnitude / MAGNITUDES_PER_E_FOLD) ** 2 * walk_minutes
        noise = np.array(
            [*point.variances, settings.facet_error**2, walk_variance, outlier_density, point.is_limit], np.float32
        )
        # The model's scatter is in proportion to the flux, as scintillation is.
        noise[kernels.NOISE_SCINTILLATION] += (settings.scatter_magnitude / MAGNITUDES_PER_E_FOLD) ** 2

        def update_half(half: slice) -> None:
            kernels.measurement_update(self._blocks[half], facets, lighting, noise, self._log_likelihoods[half])

        self._in_halves(update_half)

    def _initialise_flux_scales(self, facets: Array, lighting: Array, point: LightCurvePoint) -> float:
        """Step 2 for the first detection, which sets each particle's flux scale.

        The prior on the scale is too wide to be Gaussian in flux, so this one Kalman update is made in magnitudes.
        A particle's likelihood is the prior density of the offset that it needs.

        Returns:
            The logarithm of the normalising constant that the likelihoods lack.
        """
        settings = self._settings
        fluxes = self._weights  # borrowed, since `_update_weights` writes them anew
        kernels.fluxes(self._blocks, facets, lighting, fluxes)
        innovations_magnitude = MAGNITUDES_PER_E_FOLD * np.log(1 / np.maximum(fluxes, _MIN_FLUX))

        prior_variance = settings.offset_magnitude**2
        relative_noise_variance = sum(point.variances) + settings.facet_error**2 + settings.scatter_magnitude**2
        innovation_variance = prior_variance + MAGNITUDES_PER_E_FOLD**2 * relative_noise_variance
        scales = np.exp(innovations_magnitude * prior_variance / innovation_variance / MAGNITUDES_PER_E_FOLD)
        scale_variances = scales**2 * relative_noise_variance * prior_variance / innovation_variance
        self._rows(FLUX_SCALE, 1)[:, 0] = scales
        self._rows(FLUX_SCALE_VARIANCE, 1)[:, 0] = scale_variances
        self._needs_flux_scale = False

        exponents = -(innovations_magnitude**2) / (2 * innovation_variance)
        self._log_likelihoods[:] = np.logaddexp(exponents, math.log(settings.outlier_probability))
        return -math.log(2 * np.pi * innovation_variance) / 2

    def _update_weights(self, log_normalisation: float) -> float:
        """Step 3: multiply the weights by the likelihoods, and normalise them (Eq 91), here to a mean of one.

        Args:
            log_normalisation: The logarithm of the constant factor that the likelihoods lack.

        Returns:
            The point's log predictive density: that of the weighted mean likelihood, before any tempering.
        """
        settings = self._settings
        log_peak = np.float32(self._log_likelihoods.max())  # taken out, so that the weights do not underflow
        total, effective_fraction = self._trial_weights(1.0, log_peak)
        log_density = log_normalisation + float(log_peak) + math.log(total / len(self))

        # Tempering: raise the likelihoods to a power below one, until enough particles keep some weight.
        power = 1.0
        min_effective_fraction = settings.tempering_threshold * settings.resampling_threshold
        for _ in range(_MAX_HALVINGS):
            if effective_fraction >= min_effective_fraction:
                break
            power /= 2
            total, effective_fraction = self._trial_weights(power, log_peak * power)

        if effective_fraction >= settings.resampling_threshold:
            log_mean_weight = np.float32(log_peak * power + math.log(total / len(self)))
            self._accept_weights(power, log_mean_weight)
        else:
            self._resample()
            if power < 1:
                self._roughen()
        return log_density

    def _resample(self) -> None:
        """Step 4: replace the particles by copies, in proportion to the latest trial weights."""
        parents = systematic_indices(self._weights.ravel(), self._rng.random(), len(self)).reshape(-1, LANES)
        self._in_halves(
            lambda half: kernels.copy_parents(self._spare_blocks[half], self._blocks.ravel(), parents[half])
        )
        self._blocks, self._spare_blocks = self._spare_blocks, self._blocks

    def _roughen(self) -> None:
        """Rotate each particle at random. Copies would otherwise part only as fast as their accelerations differ."""
        if self._settings.roughening_deg:
            self._advance(random_rotation_step(math.radians(self._settings.roughening_deg)))

    def _trial_weights(self, power: float, log_divisor: np.float32) -> tuple[float, float]:
        """Write to `_weights` what the likelihoods, raised to `power`, would make of the particles' weights.

        Returns:
            The sum of the weights, and the effective sample size as a fraction of the particles.
        """

        def sums(half: slice) -> tuple[float, float]:
            return kernels.trial_weights(
                self._blocks[half],
                self._log_likelihoods[half],
                np.float32(power),
                np.float32(log_divisor),
                self._weights[half],
            )

        (first_total, first_squares), (second_total, second_squares) = self._in_halves(sums)
        total = first_total + second_total
        squares = first_squares + second_squares
        return total, total**2 / max(squares, 1e-300) / len(self)

    def _accept_weights(self, power: float, log_divisor: np.float32) -> None:
        """Make the trial weights the particles' own, to be carried on to the next point."""

        def accept(half: slice) -> None:
            kernels.accept_weights(self._blocks[half], self._log_likelihoods[half], np.float32(power), log_divisor)

        self._in_halves(accept)

    def _advance(self, coefficients: Array) -> None:
        """Move every particle by one step, with fresh random draws."""
        key = int(self._rng.integers(2**32))
        self._in_halves(lambda half: kernels.advance(self._blocks[half], half.start, coefficients, key))

    def _rows(self, offset: int, count: int) -> Array:
        """Return a view of `count` rows of every block from `offset` on, shape (blocks, count, lanes)."""
        first = offset // LANES
        return self._blocks.reshape(len(self._blocks), -1, LANES)[:, first : first + count]

    def _in_halves(self, work: Callable[[slice], _Result]) -> list[_Result]:
        """Do some work on the blocks, always in the same two halves, so that sums do not depend on the threads."""
        middle = len(self._blocks) // 2
        first = slice(0, middle)
        second = slice(middle, len(self._blocks))
        if self._pool is None:
            return [work(first), work(second)]
        pending = self._pool.submit(work, second)
        return [work(first), pending.result()]
