"""Unscented filters over a body's attitude, orbit and size, one for each hypothesis about it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal, cast

import numpy as np
from pydantic import AliasChoices, Field, TypeAdapter
from scipy.spatial.transform import Rotation
from scipy.stats import norm, qmc

from estimator.body.layout import ATTITUDE_ERROR, ERROR_SIZE, RATE_ERROR
from estimator.body.motion import BodyUncertainty, Motion
from estimator.filters.banks import Hypothesis, Layer
from estimator.filters.method import BankMethod
from estimator.filters.unscented import OutlierModel, UnscentedKalmanFilter, UpdateResult
from estimator.observations.observation import DEFAULT_SIGMA_ARCSEC, DEFAULT_SIGMA_MAGNITUDE, Observation
from skymodel.arrays import Array
from skymodel.targets.bodies import ATTITUDE, ORBIT, STATE_SIZE, Bodies
from skymodel.targets.model import TargetModel
from skymodel.targets.reflectance import Material

# The parameters of a hypothesis. A model may declare the first three; the others are summed over.
SIZE = "size_m"
MATERIAL = "material"
LAW = "law"
TOLERANCE = "tolerance"
START = "start"
_DECLARED_PARAMETERS = (SIZE, MATERIAL, LAW)

# One point in a hundred is taken for an outlier: a glint of about a magnitude, or angles about 100 arcseconds off.
_MAGNITUDE_OUTLIERS = OutlierModel(0.01, 1.0)
_ANGLE_OUTLIERS = OutlierModel(0.01, 100.0)
# An expert whose size has moved further than this many prior sigmas no longer stands for its hypothesis.
_MAX_SIZE_SIGMAS = 4.5
# Over a wider attitude than this the light curve is too nonlinear for one Gaussian, so the prior is split into a sum
# of them. Their number is limited, since each is a whole filter.
_MAX_COMPONENT_SIGMA_RAD = 0.2
_MAX_COMPONENTS = 512

_MATERIALS: TypeAdapter[Material] = TypeAdapter(Material)


class BodyMethod(BankMethod):
    """The settings of a bank over a body's hypotheses, beyond those of any bank.

    Attributes:
        attitude_update: How the quaternion is kept to unit length: by a `multiplicative` error state, or by Chee and
            Forbes's `norm-constrained` gain.
        size_tolerances: Rival values for the relative sigma by which each side may differ from its hypothesis.
        iterations: As for any bank, but by default the update is not iterated.
        underweighting: As for any bank, but by default higher, since a light curve is far from linear in the attitude.
        splits: Whether a first attitude too vague for one Gaussian is divided among many experts.
        refits: Whether the leading experts are now and then fitted to the whole curve.
        refines: Whether sizes are sought afresh when no expert fits.
        uncertainty: The model's errors.
    """

    attitude_update: Literal["multiplicative", "norm-constrained"] = "multiplicative"
    size_tolerances: tuple[float, ...] = Field((0.0, 0.04), min_length=1)
    iterations: int = Field(1, ge=1, le=20)
    underweighting: float = Field(10.0, ge=0, validation_alias=AliasChoices("underweighting", "caution"))
    splits: bool = True
    refits: bool = True
    refines: bool = True
    uncertainty: BodyUncertainty = Field(
        default=BodyUncertainty(), validation_alias=AliasChoices("uncertainty", "doubt")
    )


@dataclass(frozen=True)
class APrioriBodyState:
    """What is known of a body before the first observation.

    Attributes:
        tai_s: The epoch of the state.
        state: The quaternion, body rate (rad/s), and GCRS position (km) and velocity (km/s), shape (13,).
        sigmas: The standard deviations of attitude (rad), rate, position and velocity, three of each, shape (12,).
        size_sigmas_m: If given, those of the sizes, in place of the method's tolerances.
    """

    tai_s: float
    state: Array
    sigmas: Array
    size_sigmas_m: Array | None = None


def declared_layers(model: TargetModel) -> list[Layer]:
    """Return a layer for each list of sizes, materials or laws in the model's bank, without repeats."""
    declared = {
        parameter: tuple(dict.fromkeys(getattr(model.bank, parameter, ()))) for parameter in _DECLARED_PARAMETERS
    }
    return [Layer(parameter, parameter, values) for parameter, values in declared.items() if values]


def model_under(model: TargetModel, hypothesis: Hypothesis) -> TargetModel:
    """Return the model with the size, material and law that a hypothesis gives it, and with no bank."""
    return _varied(model.model_copy(update={"bank": None}), *_declared_values(hypothesis))


def _declared_values(hypothesis: Hypothesis) -> tuple[Any, ...]:
    return tuple(hypothesis.get(parameter) for parameter in _DECLARED_PARAMETERS)


@lru_cache(maxsize=4096)
def _varied(model: TargetModel, size_m: Any, material: Any, law: str | None) -> TargetModel:
    if model.shape is None:
        return model
    material = material or model.shape.material
    if law:
        material = _MATERIALS.validate_python({"name": material.name, "law": law})
    shape = model.shape.model_copy(update={"size_m": size_m or model.shape.size_m, "material": material})
    return model.model_copy(update={"shape": shape})


def _split_attitude_prior(sigmas_rad: Array) -> tuple[Array, Array]:
    """Split a Gaussian in attitude into equally weighted, narrower ones that together have its covariance.

    Returns:
        The components' means as rotation vectors, shape (components, 3), and their common sigmas, shape (3,). A prior
        that is narrow enough is its own single component.
    """
    # How many components fit across each axis. Beyond a radian, a wider prior covers few new attitudes.
    per_axis = np.maximum(np.minimum(sigmas_rad, 1) / _MAX_COMPONENT_SIGMA_RAD, 1)
    if not per_axis.prod() > 2:
        return np.zeros((1, 3)), sigmas_rad
    # Sobol's points are evenly spread when their number is a power of two.
    count = min(2 ** int(np.ceil(np.log2(4 * per_axis.prod()))), _MAX_COMPONENTS)
    component_sigmas_rad = np.minimum(sigmas_rad, _MAX_COMPONENT_SIGMA_RAD)
    between_rad = np.sqrt(sigmas_rad**2 - component_sigmas_rad**2)
    return between_rad * norm.ppf(qmc.Sobol(3, seed=0).random(count)), component_sigmas_rad


class BodyExperts:
    """The experts of a bank over a body's hypotheses. Their state is laid out as `layout` says.

    Args:
        model: The body, which each hypothesis varies.
        start: The a priori state.
        motion: Whether the orbit is known, and whether a pointing mode is held.
        method: The filters' settings.

    Attributes:
        tai_s: The time of the filters' states.
        filters: One filter for each hypothesis, once `initialise` has been called.
        a_priori_filters: The same filters as they were at the start.
        models: Each expert's own model.
        bodies: Those models, packed for the compiled kernels.
    """

    def __init__(self, model: TargetModel, start: APrioriBodyState, motion: Motion, method: BodyMethod) -> None:
        has_size_states = start.size_sigmas_m is not None or any(method.size_tolerances)
        stretches = model.shape.stretches if model.shape and has_size_states else None
        self.motion = replace(motion, uncertainty=method.uncertainty, stretches=stretches)
        self.model = model
        self.start = start
        self.method = method
        self.tai_s = start.tai_s

        self._component_offsets_rad = np.zeros((1, 3))
        self._component_sigmas_rad = start.sigmas[ATTITUDE_ERROR]
        if method.splits:
            self._component_offsets_rad, self._component_sigmas_rad = _split_attitude_prior(self._component_sigmas_rad)

    @property
    def hidden_layers(self) -> list[Layer]:
        """The parameters that a flat bank sums over: the size tolerance, and the first attitude's component."""
        tolerances = self.method.size_tolerances if self.start.size_sigmas_m is None else (0.0,)
        components = tuple(range(len(self._component_offsets_rad)))
        return [Layer(TOLERANCE, TOLERANCE, tolerances), Layer(START, START, components)]

    def initialise(self, hypotheses: Sequence[Hypothesis]) -> None:
        """Start one filter for each hypothesis at the a priori state."""
        self._assign_models(hypotheses)
        sizes = self.motion.sizes
        error_sigmas = self.motion.error_sigmas

        # A hypothesis that names no component takes the whole prior, whose offset is the row of zeros at the end.
        components = [cast(int, hypothesis.get(START, -1)) for hypothesis in hypotheses]
        offsets = Rotation.from_rotvec(np.vstack([self._component_offsets_rad, np.zeros(3)])[components])
        means = np.zeros((len(hypotheses), sizes.stop + len(error_sigmas)))
        means[:, :STATE_SIZE] = self.start.state
        means[:, ATTITUDE] = (Rotation.from_quat(self.start.state[ATTITUDE]) * offsets).as_quat()

        sigmas = np.tile(np.r_[self.start.sigmas, np.zeros(sizes.stop - sizes.start), error_sigmas], (len(means), 1))
        sigmas[np.array(components) >= 0, ATTITUDE_ERROR] = self._component_sigmas_rad
        if self.motion.stretches is not None:
            sigmas[:, self.motion.size_errors] = self._relative_size_sigmas(hypotheses)
        if self.method.attitude_update == "norm-constrained":
            # Each of the quaternion's four numbers is uncertain by half the angle.
            quaternion_sigmas = np.repeat(sigmas[:, :1] / 2, 4, axis=1)
            sigmas = np.hstack([quaternion_sigmas, sigmas[:, RATE_ERROR.start :]])

        covariances = sigmas[:, :, None] ** 2 * np.eye(sigmas.shape[1])
        self.a_priori_filters = UnscentedKalmanFilter(means, covariances, self.method.rule, has_quaternion=True)
        self.filters = self.a_priori_filters[list(range(len(means)))]  # a copy
        self.tai_s = self.start.tai_s

    def branch(self, hypotheses: Sequence[Hypothesis], parents: Sequence[int], resets_covariance: bool = False) -> None:
        """Take on new hypotheses, each with its donor's filter. A covariance reset is of the attitude and rate only."""
        self._assign_models(hypotheses)
        self.filters = self.filters[list(parents)]
        self.a_priori_filters = self.a_priori_filters[list(parents)]
        if resets_covariance:
            # The orbit rests on the angles, which no hypothesis biases.
            rotation = slice(ORBIT.start - self._covariance_shift)
            self.filters.covariances[:, rotation] = self.a_priori_filters.covariances[:, rotation]
            self.filters.covariances[:, :, rotation] = self.a_priori_filters.covariances[:, :, rotation]

    def borrow_motion(self, borrower: int, lender: int) -> None:
        """Give one expert another's attitude, rate and orbit, and return the rest of its state to the a priori."""
        filters = self.filters
        filters.means[borrower] = self.a_priori_filters.means[borrower]
        filters.covariances[borrower] = self.a_priori_filters.covariances[borrower]
        filters.means[borrower, :STATE_SIZE] = filters.means[lender, :STATE_SIZE]
        filters.covariances[borrower, :ERROR_SIZE, :ERROR_SIZE] = filters.covariances[lender, :ERROR_SIZE, :ERROR_SIZE]
        filters.failed[borrower] = False

    def step(self, observation: Observation) -> tuple[UpdateResult, float]:
        """Make the time update, and then the measurement updates by the angles and by the magnitude.

        Returns:
            The magnitude's evidence, with the angles' log-likelihoods added to its own, and the seconds elapsed.
        """
        point = observation.measurement
        motion = self.motion
        elapsed_s = observation.tai_s - self.tai_s
        if elapsed_s:
            noise = motion.process_noise(self.filters.covariances.shape[1], elapsed_s)
            self.filters.predict(lambda states: motion.move(states, self.bodies, self.tai_s, observation.tai_s), noise)
            self.tai_s = observation.tai_s

        zeros = np.zeros(len(self.filters))
        evidence = UpdateResult(zeros, zeros, zeros[:, None], ~self.filters.failed)

        if point.ra_deg is not None and motion.orbit is None:
            noise = (point.sigma_arcsec or DEFAULT_SIGMA_ARCSEC) ** 2 * np.eye(2)
            outliers = _ANGLE_OUTLIERS if self.method.robust else None
            by_angles = self.filters.update(lambda states: motion.angle_residuals(states, observation), noise, outliers)
            evidence = replace(evidence, log_likelihoods=by_angles.log_likelihoods)

        if point.magnitude is not None and not point.is_limit:
            sigma_magnitude = point.sigma_magnitude or DEFAULT_SIGMA_MAGNITUDE
            noise = np.array([[sigma_magnitude**2 + motion.uncertainty.scatter_magnitude**2]])
            outliers = _MAGNITUDE_OUTLIERS if self.method.robust else None
            by_magnitude = self.filters.update(
                lambda states: motion.magnitude_residuals(states, self.bodies, observation), noise, outliers
            )
            evidence = replace(by_magnitude, log_likelihoods=by_magnitude.log_likelihoods + evidence.log_likelihoods)
        return evidence, elapsed_s

    @property
    def is_near_nominal_size(self) -> Array:
        """Whether each expert's sides are still consistent with its hypothesis."""
        log_sizes = self.filters.means[:, self.motion.sizes]
        prior_variances = self._log_size_variances(self.a_priori_filters)
        return np.asarray((log_sizes**2 <= _MAX_SIZE_SIGMAS**2 * prior_variances + 1e-12).all(axis=1))

    @property
    def nominal_sizes_m(self) -> Array:
        """The sizes that each expert's hypothesis states, shape (experts, sizes)."""
        return np.array([model.shape.size_m if model.shape else () for model in self.models])

    @property
    def sizes_m(self) -> tuple[Array, Array]:
        """Each expert's estimated sizes, and their standard deviations, each of shape (experts, sizes)."""
        if self.motion.stretches is None:
            return self.nominal_sizes_m, np.zeros(self.nominal_sizes_m.shape)
        sizes_m = self.nominal_sizes_m * np.exp(self.filters.means[:, self.motion.sizes])
        return sizes_m, sizes_m * np.sqrt(self._log_size_variances(self.filters))

    @property
    def _covariance_shift(self) -> int:
        """How much earlier a state comes in the covariance: one place, or none in a norm-constrained filter."""
        return int(self.filters.means.shape[1] - self.filters.covariances.shape[1])

    def _log_size_variances(self, filters: UnscentedKalmanFilter) -> Array:
        sizes = self.motion.sizes
        variances = np.diagonal(filters.covariances, axis1=1, axis2=2)
        return variances[:, sizes.start - self._covariance_shift : sizes.stop - self._covariance_shift]

    def _relative_size_sigmas(self, hypotheses: Sequence[Hypothesis]) -> Array:
        if self.start.size_sigmas_m is not None:
            return np.asarray(self.start.size_sigmas_m / self.nominal_sizes_m)
        widest = max(self.method.size_tolerances)
        return np.array([[hypothesis.get(TOLERANCE, widest)] for hypothesis in hypotheses], float)

    def _assign_models(self, hypotheses: Sequence[Hypothesis]) -> None:
        """Set `models` and `bodies`. Many hypotheses share a model, so each distinct one is built once."""
        keys = [_declared_values(hypothesis) for hypothesis in hypotheses]
        distinct = dict(zip(keys, hypotheses, strict=True))
        models = {key: model_under(self.model, hypothesis) for key, hypothesis in distinct.items()}
        places = {key: place for place, key in enumerate(models)}
        self.models = [models[key] for key in keys]
        self.bodies = Bodies.of(list(models.values()))[[places[key] for key in keys]]
