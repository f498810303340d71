"""Filters over a body's attitude, orbit and size, one for each hypothesis about it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal, cast

import numpy as np
from pydantic import Field, TypeAdapter
from scipy.spatial.transform import Rotation
from scipy.stats import norm, qmc

from estimator.body.motion import BodyUncertainty, Motion
from estimator.filters.banks import Hypothesis, Layer
from estimator.filters.method import BankMethod
from estimator.filters.unscented import Evidence, Filters, Outliers
from estimator.observations.observation import DEFAULT_SIGMA_ARCSEC, DEFAULT_SIGMA_MAGNITUDE, Observation
from skymodel.arrays import Array
from skymodel.targets.bodies import ATTITUDE, ORBIT, STATE_SIZE, Bodies
from skymodel.targets.model import TargetModel
from skymodel.targets.reflectance import Material

SIZE = "size_m"
MATERIAL = "material"
LAW = "law"
TOLERANCE = "tolerance"
START = "start"
_GLINTS = Outliers(share=0.01, scale=1.0)
_WILD_ANGLES = Outliers(share=0.01, scale=100.0)
_STRAYED_SIGMAS = 4.5
_WIDEST_START_RAD = 0.2
_MOST_STARTS = 512
_MATERIALS: TypeAdapter[Material] = TypeAdapter(Material)


class BodyMethod(BankMethod):
    """`size_tolerances` are rival shares by which each side may differ from its hypothesis.

    With `splits`, a first attitude too vague for one Gaussian is shared out among many experts. With `refits`,
    the leading experts are now and then fitted to the whole curve. With `refines`, sizes are sought afresh
    when no expert fits.
    """

    attitude_update: Literal["multiplicative", "norm-constrained"] = "multiplicative"
    size_tolerances: tuple[float, ...] = Field((0.0, 0.04), min_length=1)
    iterations: int = Field(1, ge=1, le=20)
    caution: float = Field(10.0, ge=0)
    splits: bool = True
    refits: bool = True
    refines: bool = True
    doubt: BodyUncertainty = BodyUncertainty()


@dataclass(frozen=True)
class Start:
    """A body's 13 numbers, and the deviations of its attitude (rad), rate, position and velocity, three of each.

    `size_sigmas_m`, if given, takes the place of the method's tolerances.
    """

    tai_s: float
    state: Array
    sigmas: Array
    size_sigmas_m: Array | None = None


def declared_layers(model: TargetModel) -> list[Layer]:
    declared = {trait: tuple(dict.fromkeys(getattr(model.bank, trait, ()))) for trait in (SIZE, MATERIAL, LAW)}
    return [Layer(trait, trait, values) for trait, values in declared.items() if values]


def model_under(model: TargetModel, hypothesis: Hypothesis) -> TargetModel:
    return _varied(model.model_copy(update={"bank": None}), *(hypothesis.get(trait) for trait in (SIZE, MATERIAL, LAW)))


@lru_cache(maxsize=4096)
def _varied(model: TargetModel, size_m: Any, material: Any, law: str | None) -> TargetModel:
    if model.shape is None:
        return model
    material = material or model.shape.material
    if law:
        material = _MATERIALS.validate_python({"name": material.name, "law": law})
    shape = model.shape.model_copy(update={"size_m": size_m or model.shape.size_m, "material": material})
    return model.model_copy(update={"shape": shape})


class BodyExperts:
    """The evidence is the magnitude's, with the angles' added to its likelihood."""

    def __init__(self, model: TargetModel, start: Start, motion: Motion, method: BodyMethod) -> None:
        has_sizes = model.shape and (start.size_sigmas_m is not None or any(method.size_tolerances))
        stretches = model.shape.stretches if model.shape and has_sizes else None
        self.motion = replace(motion, doubt=method.doubt, stretches=stretches)
        self.model = model
        self.start = start
        self.method = method
        self.tai_s = start.tai_s
        self._turns_rad = np.zeros((1, 3))
        self._turn_sigmas_rad = start.sigmas[:3]
        if method.splits and (excess := np.maximum(np.minimum(start.sigmas[:3], 1) / _WIDEST_START_RAD, 1)).prod() > 2:
            count = min(2 ** int(np.ceil(np.log2(4 * excess.prod()))), _MOST_STARTS)
            self._turn_sigmas_rad = np.minimum(start.sigmas[:3], _WIDEST_START_RAD)
            spread = np.sqrt(start.sigmas[:3] ** 2 - self._turn_sigmas_rad**2)
            self._turns_rad = spread * norm.ppf(qmc.Sobol(3, seed=0).random(count))

    @property
    def hidden_layers(self) -> list[Layer]:
        """Traits that a flat bank should sum over."""
        tolerances = self.method.size_tolerances if self.start.size_sigmas_m is None else (0.0,)
        return [Layer(TOLERANCE, TOLERANCE, tolerances), Layer(START, START, tuple(range(len(self._turns_rad))))]

    def begin(self, hypotheses: Sequence[Hypothesis]) -> None:
        self._assign(hypotheses)
        sizes = self.motion.sizes
        errors = self.motion.error_sigmas
        means = np.zeros((len(hypotheses), sizes.stop + len(errors)))
        means[:, : sizes.start] = self.start.state
        starts = [cast(int, hypothesis.get(START, -1)) for hypothesis in hypotheses]
        turns_rad = np.vstack([self._turns_rad, np.zeros(3)])[starts]
        means[:, ATTITUDE] = (
            Rotation.from_quat(self.start.state[ATTITUDE]) * Rotation.from_rotvec(turns_rad)
        ).as_quat()
        sigmas = np.tile(np.r_[self.start.sigmas, np.zeros(sizes.stop - sizes.start), errors], (len(means), 1))
        sigmas[np.array(starts) >= 0, :3] = self._turn_sigmas_rad
        if self.motion.stretches is not None:
            tolerances = np.array([[h.get(TOLERANCE, max(self.method.size_tolerances))] for h in hypotheses], float)
            known = self.start.size_sigmas_m
            sigmas[:, sizes.start - 1 : sizes.stop - 1] = tolerances if known is None else known / self.nominal_sizes_m
        if self.method.attitude_update == "norm-constrained":
            sigmas = np.hstack([np.repeat(sigmas[:, :1] / 2, 4, axis=1), sigmas[:, 3:]])
        covariances = sigmas[:, :, None] ** 2 * np.eye(sigmas.shape[1])
        self.first_filters = Filters(means, covariances, self.method.rule, has_quaternion=True)
        self.filters, self.tai_s = self.first_filters[list(range(len(means)))], self.start.tai_s

    def become(self, hypotheses: Sequence[Hypothesis], donors: Sequence[int], resets_covariance: bool = False) -> None:
        self._assign(hypotheses)
        self.filters, self.first_filters = self.filters[list(donors)], self.first_filters[list(donors)]
        if resets_covariance:
            # The orbit rests on the angles, which no hypothesis bends.
            turning = self.filters.covariances.shape[1] - self.filters.means.shape[1] + ORBIT.start
            self.filters.covariances[:, :turning] = self.first_filters.covariances[:, :turning]
            self.filters.covariances[:, :, :turning] = self.first_filters.covariances[:, :, :turning]

    def borrow_motion(self, borrower: int, lender: int) -> None:
        """The borrower takes the lender's attitude and orbit, and goes back to its first guess of all else."""
        filters = self.filters
        first = self.first_filters
        filters.means[borrower], filters.covariances[borrower] = first.means[borrower], first.covariances[borrower]
        filters.means[borrower, :STATE_SIZE] = filters.means[lender, :STATE_SIZE]
        filters.covariances[borrower, :12, :12] = filters.covariances[lender, :12, :12]
        filters.failed[borrower] = False

    def step(self, observation: Observation) -> tuple[Evidence, float]:
        point = observation.measurement
        motion = self.motion
        elapsed_s = observation.tai_s - self.tai_s
        if elapsed_s:
            noise = motion.noise(self.filters.covariances.shape[1], elapsed_s)
            self.filters.predict(lambda states: motion.move(states, self.bodies, self.tai_s, observation.tai_s), noise)
            self.tai_s = observation.tai_s
        nothing = np.zeros(len(self.filters))
        evidence = Evidence(nothing, nothing, nothing[:, None], ~self.filters.failed)
        if point.ra_deg is not None and motion.orbit is None:
            noise = (point.sigma_arcsec or DEFAULT_SIGMA_ARCSEC) ** 2 * np.eye(2)
            outliers = _WILD_ANGLES if self.method.robust else None
            by_angles = self.filters.correct(lambda states: motion.angle_misses(states, observation), noise, outliers)
            evidence = replace(evidence, log_likelihoods=by_angles.log_likelihoods)
        if point.magnitude is not None and not point.is_limit:
            noise = np.array(
                [[(point.sigma_magnitude or DEFAULT_SIGMA_MAGNITUDE) ** 2 + motion.doubt.scatter_magnitude**2]]
            )
            outliers = _GLINTS if self.method.robust else None
            seen = self.filters.correct(
                lambda states: motion.magnitude_misses(states, self.bodies, observation), noise, outliers
            )
            evidence = replace(seen, log_likelihoods=seen.log_likelihoods + evidence.log_likelihoods)
        return evidence, elapsed_s

    @property
    def keeps_to_size(self) -> Array:
        """Whether each expert's sides are still within reach of its hypothesis."""
        rows = np.arange(self.motion.sizes.start, self.motion.sizes.stop)
        extra = self.filters.means.shape[1] - self.filters.covariances.shape[1]
        variances = self.first_filters.covariances[:, rows - extra, rows - extra]
        return np.asarray((self.filters.means[:, rows] ** 2 <= _STRAYED_SIGMAS**2 * variances + 1e-12).all(axis=1))

    @property
    def nominal_sizes_m(self) -> Array:
        return np.array([model.shape.size_m if model.shape else () for model in self.models])

    @property
    def sizes_m(self) -> tuple[Array, Array]:
        """Each expert's sizes, and their deviations."""
        if self.motion.stretches is None:
            return self.nominal_sizes_m, np.zeros(self.nominal_sizes_m.shape)
        sizes_m = self.nominal_sizes_m * np.exp(self.filters.means[:, self.motion.sizes])
        variances = np.diagonal(self.filters.covariances, axis1=1, axis2=2)
        first = variances.shape[1] - self.filters.means.shape[1] + self.motion.sizes.start
        return sizes_m, sizes_m * np.sqrt(variances[:, first : first + sizes_m.shape[1]])

    def _assign(self, hypotheses: Sequence[Hypothesis]) -> None:
        distinct = {tuple(h.get(trait) for trait in (SIZE, MATERIAL, LAW)): h for h in hypotheses}
        models = {key: model_under(self.model, hypothesis) for key, hypothesis in distinct.items()}
        places = {key: place for place, key in enumerate(models)}
        keys = [tuple(h.get(trait) for trait in (SIZE, MATERIAL, LAW)) for h in hypotheses]
        self.models = [models[key] for key in keys]
        self.bodies = Bodies.of(list(models.values()))[[places[key] for key in keys]]
