"""The experiments on a body's size, material and attitude."""

import time
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from pydantic import Field

from estimator.body.experts import LAW, BodyMethod, model_under
from estimator.body.inference import BodyBank, BodyInference
from estimator.body.motion import Motion
from estimator.body.observability import observability
from estimator.body.sizes import SizeMethod, estimate_sizes
from estimator.experiments.flight import Errors, Flight, fly
from estimator.experiments.outcome import Kind, Measures, Trace, settled_at, settled_minutes
from estimator.filters import sigma_kernels
from estimator.filters.banks import Hierarchy, Layer
from skymodel.arrays import Array
from skymodel.errors import InputError
from skymodel.targets.bodies import ATTITUDE
from skymodel.targets.model import TargetModel

_STATE_PANELS = (("attitude (deg)", np.degrees(1)), ("rate (deg/h)", np.degrees(3600)), ("position (km)", 1))
_LAST_SHARE = 0.1  # of the run, over which an attitude must be right


class BankFlight(Flight):
    """`answer` numbers the right choice in each of the bank's lists, from 1."""

    answer: dict[str, int] = Field(default={})


class AttitudeFlight(Flight):
    converged_deg: float = Field(10.0, gt=0)


def _state_errors(state: Array, true_state: Array, sigmas: Array) -> dict[str, tuple[Array, Array]]:
    errors = sigma_kernels.differences(state[None, None, :13].copy(), true_state[None], 12)[0, 0]
    return {
        name: (unit * errors[3 * n : 3 * n + 3], unit * sigmas[3 * n : 3 * n + 3])
        for n, (name, unit) in enumerate(_STATE_PANELS)
    }


def _leader_errors(bank: BodyBank, true_state: Array) -> dict[str, tuple[Array, Array]]:
    state = bank.experts.filters.means[bank.bank.leader]
    covariance = bank.experts.filters.covariances[bank.bank.leader]
    sigmas = np.sqrt(np.diag(covariance))
    if len(sigmas) == len(state):
        sigmas = np.r_[[2 * np.sqrt((sigmas[:4] ** 2).sum() / 3)] * 3, sigmas[4:]]
    return _state_errors(state, true_state, sigmas)


def _answers(flight: BankFlight, layers: list[Layer]) -> dict[Layer, int]:
    if not layers:
        raise InputError("setup.model: has no [bank] to run; list sizes, materials or laws in it")
    by_trait = {layer.trait: layer for layer in layers}
    for trait, number in flight.answer.items():
        if trait not in by_trait or not 1 <= number <= len(by_trait[trait].values):
            raise InputError(f"setup.answer.{trait}: the model's bank has no such choice; mend one or the other")
    return {by_trait[trait]: number - 1 for trait, number in flight.answer.items()}


def _bank(flight: BankFlight, method: BodyMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    flown = fly(flight, rng)
    is_sure = []
    seconds = 0.0
    inference = BodyInference(flight.told, flown.start, Motion(), method)
    bank = inference.declared.bank
    answers = _answers(flight, inference.declared.layers)
    is_first = False
    for observation, true_state, elapsed_s in zip(flown.observations, flown.states, flown.elapsed_s, strict=True):
        started_s = time.process_time()
        inference.update(observation)
        seconds += time.process_time() - started_s
        weights = {layer: bank.layer_weights(layer) for layer in inference.declared.layers}
        if isinstance(bank, Hierarchy):
            is_first = all(bank.chosen.get(layer.trait) == layer.values[right] for layer, right in answers.items())
            is_sure.append(is_first)
        else:
            is_first = all(weights[layer].argmax() == right for layer, right in answers.items())
            is_sure.append(all(weights[layer][right] > method.winning_weight for layer, right in answers.items()))
        if trace:
            curves = {f"weights: {layer.name}": _numbered(own) for layer, own in weights.items()}
            curves |= {"weights: top gate": bank.top_weights} if isinstance(bank, Hierarchy) else {}
            trace.add(elapsed_s, curves, _leader_errors(inference.declared, true_state))
    is_unexplained = not inference.declared.is_explained
    step = settled_at(is_sure)
    inference.review()
    assert flight.truth.shape
    side_error = float(np.abs(inference.best.sizes_m[0] / flight.truth.shape.size_m - 1).max())
    return {
        "settled_minutes": settled_minutes(is_sure, flown.elapsed_s),
        "settled_measurements": np.inf if step is None else step + 1,
        "right_at_end": is_first,
        "unexplained": is_unexplained,
        "worst_side_error": side_error,
        "sides_within_a_tenth": side_error < 0.1,
        "compute_s": seconds,
    }


def _numbered(weights: Array) -> dict[str, float]:
    return {str(number): weight for number, weight in enumerate(weights.tolist(), start=1)}


def _attitude(flight: AttitudeFlight, method: BodyMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    flown = fly(flight, rng)
    errors_deg = []
    distances2 = []
    body = BodyBank(flight.told, flown.start, Motion(), method)
    for number, (observation, true_state) in enumerate(zip(flown.observations, flown.states, strict=True)):
        body.update(observation)
        distances2.append(body.bank.latest_distances2[body.bank.leader])
        is_late = number >= (1 - _LAST_SHARE) * len(flown.observations) - 1
        if is_late or trace:
            attitude = body.attitude
            error_deg = attitude.error_deg(true_state[ATTITUDE])
            errors_deg += [float(error_deg)] if is_late else []
        if trace:
            errors = {
                **_leader_errors(body, true_state),
                "attitude (deg)": (error_deg[None], np.array([attitude.sigma_deg])),
            }
            trace.add(observation.tai_s - flown.start.tai_s, {"weights": {"leader": float(body.weights.max())}}, errors)
    is_right = max(errors_deg) < flight.converged_deg
    filters = body.experts.filters[[body.bank.leader]]
    measures: Measures = {
        "converged": is_right,
        "converged_or_says_not": is_right or not attitude.is_converged,
        "says_converged": attitude.is_converged,
        "error_deg": errors_deg[-1],
        "last_nis": distances2[-1],
    }
    if method.attitude_update == "multiplicative":
        error = sigma_kernels.differences(filters.means[:, None, :13].copy(), flown.states[-1:], 12)[0, 0]
        measures["attitude_nees"] = float(error[:6] @ np.linalg.solve(filters.covariances[0, :6, :6], error[:6]))
    return measures


def _resized(model: TargetModel, size_m: Array) -> TargetModel:
    assert model.shape
    return model.model_copy(update={"shape": model.shape.model_copy(update={"size_m": tuple(size_m.tolist())})})


def _sizes(flight: Flight, method: SizeMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    flown = fly(flight, rng)
    if not flight.prior.size_m:
        raise InputError("setup.prior.size_m: must be above zero for sizes to be estimated")
    assert flight.truth.shape
    true_m = np.array(flight.truth.shape.size_m)
    off_m = flight.first_error.size_m if flight.first_error else flight.prior.size_m * rng.normal(size=len(true_m))
    model = _resized(flight.told, np.maximum(true_m + off_m, 1e-3))
    estimates = estimate_sizes(model, flown.start, Motion(), method, flown.observations, rng)
    for estimate, true_state in zip(estimates, flown.states, strict=True):
        error_cm = 100 * (estimate.size_m - true_m)
        sigma_cm = 100 * estimate.sigma_size_m
        if trace:
            errors = {"size (cm)": (error_cm, sigma_cm), **_state_errors(estimate.state, true_state, estimate.sigmas)}
            trace.add(estimate.tai_s - flown.start.tai_s, errors=errors)
    return {"size_error_cm": error_cm, "within_3_sigma": bool((np.abs(error_cm) < 3 * sigma_cm).all())}


def _observability(flight: Flight, method: BodyMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """Under every law in the model's bank, or else its own."""
    flown = fly(flight.model_copy(update={"first_error": Errors()}), rng)
    start = replace(flown.start, size_sigmas_m=np.array(flight.prior.size_m or 0.1))
    laws: tuple[Hashable, ...] = (flight.told.bank and flight.told.bank.law) or (None,)
    counts: list[int] = []
    curves = {}
    for law in laws:
        model = model_under(flight.told, {LAW: law})
        sides = [
            f for f in observability(model, start, Motion(), method, flown.observations) if f.name.startswith("size")
        ]
        counts.append(sum(side.verdict == "unobservable" for side in sides))
        if trace:
            quiet = flight.model_copy(update={"truth": model, "sigma_magnitude": 1e-6})
            curves[str(law or "own law")] = [
                observation.measurement.magnitude or np.nan for observation in fly(quiet, rng).observations
            ]
    for number, elapsed_s in enumerate(flown.elapsed_s if trace else ()):
        assert trace
        trace.add(elapsed_s, {"magnitude": {law: curve[number] for law, curve in curves.items()}})
    return {"laws_with_a_side_unobservable": sum(map(bool, counts)), "laws_with_every_side_observable": counts.count(0)}


BANK = Kind(BankFlight, BodyMethod, _bank)
ATTITUDE_KIND = Kind(AttitudeFlight, BodyMethod, _attitude)
SIZES = Kind(Flight, SizeMethod, _sizes)
OBSERVABILITY = Kind(Flight, BodyMethod, _observability)
