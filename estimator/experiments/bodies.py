"""The experiments on a body's size, material and attitude (LaPointe 2016; Chee and Forbes; Henderson 2014)."""

import time
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from pydantic import Field

from estimator.body.experts import LAW, BodyMethod, model_under
from estimator.body.inference import BodyBank, BodyInference
from estimator.body.layout import ATTITUDE_ERROR, ERROR_SIZE, POSITION_ERROR, RATE_ERROR, ROTATION_ERROR
from estimator.body.motion import Motion
from estimator.body.observability import observability
from estimator.body.sizes import SizeMethod, estimate_sizes
from estimator.experiments.body_simulation import BodyScenario, StateErrors, simulate
from estimator.experiments.outcome import ExperimentKind, Measures, Trace, settled_at, settled_minutes
from estimator.filters import sigma_kernels
from estimator.filters.banks import HierarchicalBank, Layer
from skymodel.arrays import Array
from skymodel.errors import InputError
from skymodel.targets.bodies import ATTITUDE, RATE, STATE_SIZE
from skymodel.targets.model import TargetModel

# The title of each panel of errors, its part of the error state, and the factor to its unit.
_STATE_PANELS = (
    ("attitude (deg)", ATTITUDE_ERROR, np.degrees(1)),
    ("rate (deg/h)", RATE_ERROR, np.degrees(3600)),
    ("position (km)", POSITION_ERROR, 1),
)
_FINAL_FRACTION = 0.1  # of the run, over which an attitude must be right


class BankScenario(BodyScenario):
    """A scenario whose model has a bank.

    Attributes:
        answer: By the name of each of the bank's lists, the number of the true hypothesis in it, from 1.
    """

    answer: dict[str, int] = Field(default={})


class AttitudeScenario(BodyScenario):
    """A scenario whose attitude is to be found.

    Attributes:
        converged_deg: The error within which the attitude must stay, over the last tenth of the run, to be right.
    """

    converged_deg: float = Field(10.0, gt=0)


def _error_state(state: Array, true_state: Array) -> Array:
    """Return the error of an estimate's attitude, rate, position and velocity, shape (12,)."""
    estimate = state[None, None, :STATE_SIZE].copy()
    return np.asarray(sigma_kernels.differences(estimate, true_state[None], ERROR_SIZE)[0, 0])


def _state_errors(state: Array, true_state: Array, sigmas: Array) -> dict[str, tuple[Array, Array]]:
    """Return the panels of errors for a trace."""
    errors = _error_state(state, true_state)
    return {title: (factor * errors[part], factor * sigmas[part]) for title, part, factor in _STATE_PANELS}


def _leader_errors(bank: BodyBank, true_state: Array) -> dict[str, tuple[Array, Array]]:
    """Return the panels of errors of a bank's leading expert."""
    state = bank.experts.filters.means[bank.bank.leader]
    covariance = bank.experts.filters.covariances[bank.bank.leader]
    sigmas = np.sqrt(np.diag(covariance))
    if len(sigmas) == len(state):
        # A norm-constrained filter has sigmas for the quaternion, which moves by half the angle.
        sigma_per_axis_rad = 2 * np.sqrt((sigmas[ATTITUDE] ** 2).sum() / 3)
        sigmas = np.r_[[sigma_per_axis_rad] * 3, sigmas[RATE.start :]]
    return _state_errors(state, true_state, sigmas)


def _answers(setup: BankScenario, layers: list[Layer]) -> dict[Layer, int]:
    """Return the index of the true hypothesis in each layer that the setup has an answer for."""
    if not layers:
        raise InputError("setup.model: has no [bank] to run; list sizes, materials or laws in it")
    by_parameter = {layer.parameter: layer for layer in layers}
    for parameter, number in setup.answer.items():
        if parameter not in by_parameter or not 1 <= number <= len(by_parameter[parameter].values):
            raise InputError(f"setup.answer.{parameter}: the model's bank has no such choice; mend one or the other")
    return {by_parameter[parameter]: number - 1 for parameter, number in setup.answer.items()}


def _bank(setup: BankScenario, method: BodyMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """Measure how soon a bank settles on the true hypothesis, and how well it finds sizes outside itself."""
    simulated = simulate(setup, rng)
    inference = BodyInference(setup.assumed_model, simulated.start, Motion(), method)
    bank = inference.declared.bank
    answers = _answers(setup, inference.declared.layers)

    is_confident = []
    is_ranked_first = False
    cpu_s = 0.0
    for observation, true_state, elapsed_s in zip(
        simulated.observations, simulated.states, simulated.elapsed_s, strict=True
    ):
        started_s = time.process_time()
        inference.update(observation)
        cpu_s += time.process_time() - started_s

        weights = {layer: bank.layer_weights(layer) for layer in inference.declared.layers}
        if isinstance(bank, HierarchicalBank):
            is_ranked_first = all(
                bank.chosen.get(layer.parameter) == layer.values[right] for layer, right in answers.items()
            )
            is_confident.append(is_ranked_first)
        else:
            is_ranked_first = all(weights[layer].argmax() == right for layer, right in answers.items())
            is_confident.append(all(weights[layer][right] > method.winning_weight for layer, right in answers.items()))
        if trace:
            curves = {f"weights: {layer.name}": _numbered_from_one(values) for layer, values in weights.items()}
            if isinstance(bank, HierarchicalBank):
                curves["weights: top gate"] = bank.top_weights
            trace.add(elapsed_s, curves, _leader_errors(inference.declared, true_state))

    is_unexplained = not inference.declared.is_explained
    step = settled_at(is_confident)
    inference.review()
    assert setup.truth.shape
    side_error = float(np.abs(inference.best.sizes_m[0] / setup.truth.shape.size_m - 1).max())
    return {
        "settled_minutes": settled_minutes(is_confident, simulated.elapsed_s),
        "settled_measurements": np.inf if step is None else step + 1,
        "right_at_end": is_ranked_first,
        "unexplained": is_unexplained,
        "worst_side_error": side_error,
        "sides_within_a_tenth": side_error < 0.1,
        "compute_s": cpu_s,
    }


def _numbered_from_one(weights: Array) -> dict[str, float]:
    return {str(number): weight for number, weight in enumerate(weights.tolist(), start=1)}


def _attitude(setup: AttitudeScenario, method: BodyMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """Measure whether the attitude converges, whether the filter knows if it has, and its consistency."""
    simulated = simulate(setup, rng)
    errors_deg = []
    nis = []
    body = BodyBank(setup.assumed_model, simulated.start, Motion(), method)
    for number, (observation, true_state) in enumerate(zip(simulated.observations, simulated.states, strict=True)):
        body.update(observation)
        nis.append(body.bank.latest_mahalanobis_squared[body.bank.leader])
        is_late = number >= (1 - _FINAL_FRACTION) * len(simulated.observations) - 1
        if is_late or trace:
            attitude = body.attitude
            error_deg = attitude.error_deg(true_state[ATTITUDE])
        if is_late:
            errors_deg.append(float(error_deg))
        if trace:
            errors = {
                **_leader_errors(body, true_state),
                "attitude (deg)": (error_deg[None], np.array([attitude.sigma_deg])),
            }
            trace.add(
                observation.tai_s - simulated.start.tai_s, {"weights": {"leader": float(body.weights.max())}}, errors
            )

    is_right = max(errors_deg) < setup.converged_deg
    filters = body.experts.filters[[body.bank.leader]]
    measures: Measures = {
        "converged": is_right,
        "converged_or_says_not": is_right or not attitude.is_converged,
        "says_converged": attitude.is_converged,
        "error_deg": errors_deg[-1],
        "last_nis": nis[-1],
    }
    if method.attitude_update == "multiplicative":
        error = _error_state(filters.means[0], simulated.states[-1])[ROTATION_ERROR]
        covariance = filters.covariances[0, ROTATION_ERROR, ROTATION_ERROR]
        measures["attitude_nees"] = float(error @ np.linalg.solve(covariance, error))
    return measures


def _resized(model: TargetModel, size_m: Array) -> TargetModel:
    assert model.shape
    return model.model_copy(update={"shape": model.shape.model_copy(update={"size_m": tuple(size_m.tolist())})})


def _sizes(setup: BodyScenario, method: SizeMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """Measure the final error of a joint estimate of the size, and whether its sigma covers that."""
    simulated = simulate(setup, rng)
    if not setup.prior.size_m:
        raise InputError("setup.prior.size_m: must be above zero for sizes to be estimated")
    assert setup.truth.shape
    true_m = np.array(setup.truth.shape.size_m)
    initial_error_m = (
        setup.initial_error.size_m if setup.initial_error else setup.prior.size_m * rng.normal(size=len(true_m))
    )
    model = _resized(setup.assumed_model, np.maximum(true_m + initial_error_m, 1e-3))

    estimates = estimate_sizes(model, simulated.start, Motion(), method, simulated.observations, rng)
    for estimate, true_state in zip(estimates, simulated.states, strict=True):
        error_cm = 100 * (estimate.size_m - true_m)
        sigma_cm = 100 * estimate.sigma_size_m
        if trace:
            errors = {"size (cm)": (error_cm, sigma_cm), **_state_errors(estimate.state, true_state, estimate.sigmas)}
            trace.add(estimate.tai_s - simulated.start.tai_s, errors=errors)
    return {"size_error_cm": error_cm, "within_3_sigma": bool((np.abs(error_cm) < 3 * sigma_cm).all())}


def _observability(setup: BodyScenario, method: BodyMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """Count the reflectance laws under which some side is unobservable: those in the model's bank, or else its own."""
    simulated = simulate(setup.model_copy(update={"initial_error": StateErrors()}), rng)
    start = replace(simulated.start, size_sigmas_m=np.array(setup.prior.size_m or 0.1))
    laws: tuple[Hashable, ...] = (None,)
    if setup.assumed_model.bank and setup.assumed_model.bank.law:
        laws = setup.assumed_model.bank.law

    counts: list[int] = []
    curves = {}
    for law in laws:
        model = model_under(setup.assumed_model, {LAW: law})
        findings = observability(model, start, Motion(), method, simulated.observations)
        sides = [finding for finding in findings if finding.name.startswith("size")]
        counts.append(sum(side.verdict == "unobservable" for side in sides))
        if trace:
            noiseless = setup.model_copy(update={"truth": model, "sigma_magnitude": 1e-6})
            curves[str(law or "own law")] = [
                observation.measurement.magnitude or np.nan for observation in simulate(noiseless, rng).observations
            ]

    if trace:
        for number, elapsed_s in enumerate(simulated.elapsed_s):
            trace.add(elapsed_s, {"magnitude": {law: curve[number] for law, curve in curves.items()}})
    return {"laws_with_a_side_unobservable": sum(map(bool, counts)), "laws_with_every_side_observable": counts.count(0)}


BANK = ExperimentKind(BankScenario, BodyMethod, _bank)
ATTITUDE_KIND = ExperimentKind(AttitudeScenario, BodyMethod, _attitude)
SIZES = ExperimentKind(BodyScenario, SizeMethod, _sizes)
OBSERVABILITY = ExperimentKind(BodyScenario, BodyMethod, _observability)
