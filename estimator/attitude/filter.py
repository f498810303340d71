"""The Rao-Blackwellized particle filter of Coder (2016, chapters 5 and 7).

Each particle is an attitude, with Kalman filters over its rate, its acceleration and the model's brightness.
"""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from pydantic import Field
from scipy.spatial.transform import Rotation

from estimator.attitude import particle_kernels as kernels
from estimator.attitude.brdf_approximation import ModelSurfaces, Surfaces
from estimator.attitude.cloud import Cloud
from estimator.attitude.dynamics import Agility
from estimator.attitude.particle_kernels import BLOCK, GAIN, GAIN_VARIANCE, LANES, LOG_WEIGHT, RATE
from estimator.filters.particles import systematic
from skymodel.arrays import Array, unit
from skymodel.constants import MAGNITUDES_PER_E_FOLD, SUN_MAGNITUDE
from skymodel.files.toml import Schema
from skymodel.targets.model import TargetModel
from skymodel.visibility.view import View

_Result = TypeVar("_Result")
_LONGEST_TURN_RAD = 1.5
_FORGOTTEN_RAD = 3.0
_HALVINGS = 6
_LOST_AFTER = 3  # points running that no particle explains; then the attitude is uniform again
# of the measured one: what single precision can square
_LEAST_FLUX = 1e-12
_MOST_FLUX = 1e12


class ParticleMethod(Schema):
    """The model may be off by `offset_magnitude` overall, by `scatter_magnitude` at each point, and by an error that
    wanders `wander_magnitude` in a minute. `wild_share` of the points are glints and the like.

    `facet_error` is Coder's allowance for each facet (Eq 136). It treats a lasting error as fresh at every point,
    which draws the particles toward attitudes that show many facets alike; so by default it is not used.

    A point that would leave under `least_survivors` of the particles due for resampling is tempered, and the
    survivors are shaken by `shake_deg`. With that at zero, the filter is Coder's.
    """

    particles: int = Field(default=16384, ge=LANES, le=4_000_000)
    agility: Agility = Agility()
    offset_magnitude: float = Field(default=0.75, ge=0, le=3)
    facet_error: float = Field(default=0.0, ge=0, le=1)
    scatter_magnitude: float = Field(default=0.02, ge=0, le=1)
    wander_magnitude: float = Field(default=0.04, ge=0, le=1)
    stray_light: float = Field(default=2e-3, ge=0, le=1)
    wild_share: float = Field(default=0.02, ge=1e-12, lt=1)
    least_survivors: float = Field(default=0.1, ge=0, lt=0.9)
    shake_deg: float = Field(default=1.0, ge=0, le=30)
    resampled_below: float = Field(default=0.5, gt=0, le=1)


@dataclass(frozen=True)
class Brightness:
    """One point of a light curve, with unit vectors from the object in GCRS.

    The three variances are the noise at this flux, as shares of its square: from sky and sensor, from the object's
    own photons, and from scintillation. Each scales in its own way for a particle that is brighter or fainter (Eq 66).
    """

    tai_s: float
    magnitude: float
    variances: list[float]
    to_sun: Array
    to_site: Array
    range_km: float
    is_limit: bool = False


def brightness_points(
    view: View, magnitudes: Array, variances: Array, is_limit: Array | None = None
) -> list[Brightness]:
    """`variances` has a row of three for each point."""
    to_sun = unit(view.sun_gcrs_km - view.position_gcrs_km)
    to_site = unit(-view.offset_gcrs_km)
    limits = [False] * len(magnitudes) if is_limit is None else is_limit.tolist()
    columns = (
        view.tai_s.tolist(),
        magnitudes.tolist(),
        variances.tolist(),
        to_sun,
        to_site,
        view.range_km.tolist(),
        limits,
    )
    return [Brightness(*row) for row in zip(*columns, strict=True)]


def variances_of(sigmas_magnitude: Array, is_limit: Array) -> Array:
    """For measurements that give their errors but not the causes. A limit's noise is the sky's."""
    shares = np.where(is_limit[:, None], [1.0, 0.0, 0.0], 1 / 3)
    return np.asarray(shares * (sigmas_magnitude[:, None] / MAGNITUDES_PER_E_FOLD) ** 2)


class AttitudeFilter:
    """It starts from a uniform attitude, or within `window_deg` about each axis of `near`.

    A `pool` of two threads halves the time for a hundred thousand particles or more, and changes no result.
    """

    def __init__(
        self,
        model: TargetModel | Surfaces,
        method: ParticleMethod,
        seed: int = 0,
        near: Array | None = None,
        window_deg: float = 0.0,
        pool: Executor | None = None,
    ) -> None:
        self._surfaces = ModelSurfaces(model, method.stray_light) if isinstance(model, TargetModel) else model
        self._method = method
        self._pool = pool
        self._rng = np.random.default_rng(seed)
        count = -(-method.particles // LANES)
        self._blocks, self._spare = np.zeros((2, count, BLOCK), np.float32)
        self._log_likelihoods, self._weights = np.ones((2, count, LANES), np.float32)
        self.tai_s: float | None = None
        self._wild_points = 0
        self._scatter(near, window_deg)

    def __len__(self) -> int:
        return int(self._weights.size)

    def update(self, point: Brightness, known_turn_rad: Array | float = 0.0) -> float:
        """Returns the log-density with which the magnitude was predicted; for a limit, the log-probability."""
        elapsed_s = 0.0 if self.tai_s is None else point.tai_s - self.tai_s
        if elapsed_s > 0:
            self._advance(elapsed_s, known_turn_rad)
        self.tai_s = point.tai_s
        cos_phase = float(point.to_sun @ point.to_site)
        per_m2 = 10 ** (0.4 * (point.magnitude - SUN_MAGNITUDE)) / (1000 * point.range_km) ** 2
        per_m2 = min(max(per_m2, _LEAST_FLUX), _MOST_FLUX)
        facets = self._surfaces.rows(cos_phase, per_m2)
        lighting = np.array([*point.to_sun, *point.to_site, cos_phase, per_m2 * self._surfaces.stray_m2], np.float32)
        if self._is_gain_open and not point.is_limit:
            return self._take(self._open_gains(facets, lighting, point))
        method = self._method
        wander = (method.wander_magnitude / MAGNITUDES_PER_E_FOLD) ** 2 * min(elapsed_s / 60, 25)
        wild = method.wild_share * (1 if point.is_limit else 0.25)
        noise = np.array([*point.variances, method.facet_error**2, wander, wild, point.is_limit], np.float32)
        noise[2] += (method.scatter_magnitude / MAGNITUDES_PER_E_FOLD) ** 2
        self._each(lambda part: kernels.weigh(self._blocks[part], facets, lighting, noise, self._log_likelihoods[part]))
        log_scale = 0.0 if point.is_limit else -math.log(MAGNITUDES_PER_E_FOLD)
        log_density = self._take(log_scale)
        self._wild_points = self._wild_points + 1 if log_density < log_scale + math.log(2 * wild) else 0
        if self._wild_points >= _LOST_AFTER and method.least_survivors:
            self._scatter()
        return log_density

    def cloud(self, count: int = 1024) -> Cloud:
        assert self.tai_s is not None
        weights = np.exp(self._rows(LOG_WEIGHT, 1).ravel().astype(float))
        blocks, lanes = np.divmod(systematic(weights, 0.5, min(count, len(self))), LANES)
        values = self._blocks.reshape(len(self._blocks), -1, LANES)[blocks, :7, lanes].astype(float)
        return Cloud(self.tai_s, values[:, :4], values[:, 4:], self._covariances[:, 0, 0], self._unobserved[:, 0, 0])

    def _rows(self, first: int, count: int) -> Array:
        """A view of shape (blocks, count, lanes)."""
        return self._blocks.reshape(len(self._blocks), -1, LANES)[:, first // LANES : first // LANES + count]

    def _each(self, work: Callable[[slice], _Result]) -> list[_Result]:
        """Always in the same two halves, so that sums do not depend on the threads."""
        first = slice(0, len(self._blocks) // 2)
        second = slice(len(self._blocks) // 2, len(self._blocks))
        if self._pool is None:
            return [work(first), work(second)]
        other = self._pool.submit(work, second)
        return [work(first), other.result()]

    def _scatter(self, near: Array | None = None, window_deg: float = 0.0) -> None:
        if near is None:
            quaternions = self._rng.standard_normal((len(self), 4), np.float32)
        else:
            turns = Rotation.from_rotvec(self._rng.uniform(-window_deg, window_deg, (len(self), 3)), degrees=True)
            quaternions = (Rotation.from_quat(near) * turns).as_quat()
        quaternions /= np.linalg.norm(quaternions, axis=1, keepdims=True)
        self._blocks[:] = 0
        self._rows(0, 4)[:] = quaternions.reshape(-1, LANES, 4).swapaxes(1, 2)
        self._rows(GAIN, 1)[:] = 1
        self._is_gain_open = self._method.offset_magnitude > 0
        self._wild_points = 0
        self._covariances = self._unobserved = self._method.agility.first_covariances

    def _advance(self, elapsed_s: float, known_turn_rad: Array | float) -> None:
        agility = self._method.agility
        rate_rad_s = math.sqrt(float(np.mean(self._rows(RATE, 3)[:4] ** 2)) * 3)
        spread_rad = math.sqrt(agility.unobserved(self._covariances, elapsed_s)[:, 0, 0].sum())
        if max(spread_rad, rate_rad_s * elapsed_s / 10) > _FORGOTTEN_RAD:
            self._scatter()
            return
        legs = int((3 * spread_rad + 2 * rate_rad_s * elapsed_s) / _LONGEST_TURN_RAD) + 1
        for _ in range(legs):
            steps, self._covariances = agility.step(self._covariances, elapsed_s / legs)
            steps[:, 2] = known_turn_rad / legs
            self._turn(steps)
        self._unobserved = agility.unobserved(self._unobserved, elapsed_s)[:, 1:, 1:]

    def _turn(self, steps: Array) -> None:
        key = int(self._rng.integers(2**32))
        self._each(lambda part: kernels.advance(self._blocks[part], part.start, steps, key))

    def _open_gains(self, facets: Array, lighting: Array, point: Brightness) -> float:
        """The first point sets each particle's gain, and the prior on that gain is its likelihood."""
        kernels.fluxes(self._blocks, facets, lighting, self._weights)
        gains = 1 / np.maximum(self._weights, _LEAST_FLUX)
        sigma = self._method.offset_magnitude
        variance = sum(point.variances) + self._method.facet_error**2 + self._method.scatter_magnitude**2
        spread2 = sigma**2 + MAGNITUDES_PER_E_FOLD**2 * variance
        offsets = MAGNITUDES_PER_E_FOLD * np.log(gains)
        gains = np.exp(offsets * sigma**2 / spread2 / MAGNITUDES_PER_E_FOLD)
        self._rows(GAIN, 1)[:, 0], self._rows(GAIN_VARIANCE, 1)[:, 0] = gains, gains**2 * variance * sigma**2 / spread2
        self._log_likelihoods[:] = np.logaddexp(-(offsets**2) / (2 * spread2), math.log(self._method.wild_share))
        self._is_gain_open = False
        return -math.log(2 * np.pi * spread2) / 2

    def _take(self, log_scale: float) -> float:
        """Weigh the particles by their likelihoods, and resample if they have grown few. The mean weight stays 1."""
        shift = np.float32(self._log_likelihoods.max())
        power = 1.0
        total, survivors = self._sums(1.0, shift)
        log_density = log_scale + float(shift) + math.log(total / len(self))
        least = self._method.least_survivors * self._method.resampled_below
        for _ in range(_HALVINGS):
            if survivors >= least:
                break
            power /= 2
            total, survivors = self._sums(power, shift * power)
        if survivors >= self._method.resampled_below:
            scale = np.float32(shift * power + math.log(total / len(self)))
            self._each(
                lambda part: kernels.reweigh(self._blocks[part], self._log_likelihoods[part], np.float32(power), scale)
            )
        else:
            parents = systematic(self._weights.ravel(), self._rng.random(), len(self)).reshape(-1, LANES)
            self._each(lambda part: kernels.inherit(self._spare[part], self._blocks.ravel(), parents[part]))
            self._blocks, self._spare = self._spare, self._blocks
            if power < 1:
                self._shake()
        return log_density

    def _sums(self, power: float, shift: np.float32) -> tuple[float, float]:
        """The total weight, and the effective share of the particles."""
        parts = self._each(
            lambda part: kernels.weight_sums(
                self._blocks[part],
                self._log_likelihoods[part],
                np.float32(power),
                np.float32(shift),
                self._weights[part],
            )
        )
        total = parts[0][0] + parts[1][0]
        squares = parts[0][1] + parts[1][1]
        return total, total**2 / max(squares, 1e-300) / len(self)

    def _shake(self) -> None:
        """Copies of one particle would otherwise part only as fast as their accelerations differ."""
        if self._method.shake_deg:
            steps = np.zeros((3, 9), np.float32)
            steps[:, 3] = math.radians(self._method.shake_deg)
            steps[:, [4, 7]] = 1
            self._turn(steps)
