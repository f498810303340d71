"""A bank over a body's hypotheses, with a test of whether any of them fits, and a search for sizes if none does."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.body.batch import can_refit, refit
from estimator.body.experts import SIZE, BodyExperts, BodyMethod, Start, declared_layers
from estimator.body.motion import Motion
from estimator.filters.banks import FlatBank, Hierarchy, Layer
from estimator.observations.observation import Observation
from skymodel.arrays import Array
from skymodel.targets.bodies import ATTITUDE, RATE, symmetries
from skymodel.targets.model import TargetModel
from skymodel.time.utc import format_utc

_REMEMBERED_POINTS = 2000
_FIRST_REFIT = 20
_LAST_REFIT = 400
_GROWTH_BETWEEN_REFITS = 1.2
_MOST_REFITTED = 150
_MOST_REPLAYED = 12
_FAR_BEHIND = 30.0
_PATIENT_POINTS = 50
_HOPELESS = 3000.0
_CONVERGED_DEG = 5.0
_GROWTH_BETWEEN_SEARCHES = 1.5
# Each round of the search: how many of the best sizes go on, how far they may stray, and the scatter allowed.
_ROUNDS = ((30, (0.7, 0.2), 0.05), (4, (0.3, 0.1), 0.015), (2, (0.1,), 0.004), (1, (0.05,), 0.0))


@dataclass(frozen=True)
class AttitudeEstimate:
    """`sigma_deg` takes in rival solutions, but not the `twins`: turns of the body that nothing can tell apart."""

    tai_s: float
    quaternion: Array
    rate_rad_s: Array
    sigma_deg: float
    twins: Array
    is_converged: bool

    def error_deg(self, quaternions: Array) -> Array:
        """To the nearest twin."""
        turns = (Rotation.from_quat(self.quaternion).inv() * Rotation.from_quat(quaternions)).as_matrix()
        traces = np.einsum("...ij,kij->...k", turns, self.twins).max(axis=-1)
        return np.asarray(np.degrees(np.arccos(np.clip((traces - 1) / 2, -1, 1))))

    def to_json(self) -> dict[str, Any]:
        return {
            "time": format_utc(self.tai_s),
            "quaternion": self.quaternion.tolist(),
            "rate_deg_s": np.degrees(self.rate_rad_s).tolist(),
            "sigma_deg": self.sigma_deg,
            "twins": len(self.twins) - 1,
            "converged": self.is_converged,
        }


class BodyBank:
    """`layers` take the place of those that the model declares."""

    def __init__(
        self, model: TargetModel, start: Start, motion: Motion, method: BodyMethod, layers: list[Layer] | None = None
    ) -> None:
        self.experts = BodyExperts(model, start, motion, method)
        self.layers = layers or declared_layers(model)
        given = {layer.trait for layer in self.layers}
        hidden = [layer for layer in self.experts.hidden_layers if method.gate == "mmae" and layer.trait not in given]
        self.bank: FlatBank[Observation] | Hierarchy[Observation] = method.bank(self.experts, [*self.layers, *hidden])
        self._looks: list[Observation] = []
        self._refit_due = _FIRST_REFIT if method.refits and method.gate == "mmae" else np.inf
        self._was_near: Array | bool = True

    def update(self, observation: Observation) -> None:
        self.bank.update(observation)
        if self._refit_due > _LAST_REFIT:
            self._looks.clear()
            return
        self._looks.append(observation)
        if len(self._looks) >= self._refit_due and isinstance(self.bank, FlatBank):
            self._refit_due = len(self._looks) * _GROWTH_BETWEEN_REFITS if can_refit(self.experts) else np.inf
            if can_refit(self.experts) and len(self.bank.hypotheses) <= _MOST_REFITTED:
                self._refit(self.bank)

    def replay(self, observations: Sequence[Observation]) -> None:
        """Take in a whole curve, and fit the survivors to it once, at the end."""
        for observation in observations:
            self.bank.update(observation)
        self._looks = list(observations)
        self._refit_due = np.inf
        if isinstance(self.bank, FlatBank) and can_refit(self.experts):
            self.bank.keep(self.bank.ranking[:_MOST_REPLAYED])
            self._refit(self.bank)

    def _refit(self, bank: FlatBank[Observation]) -> None:
        """From now on an expert is dropped only if two fits running leave it far behind, not on its filter's word."""
        log_evidences = refit(self.experts, self._looks)
        is_near = log_evidences > log_evidences.max() - _FAR_BEHIND
        # A short curve leaves many valleys, and an expert may need several tries to find the best.
        is_hopeful = (len(self._looks) < _PATIENT_POINTS) & (log_evidences > log_evidences.max() - _HOPELESS)
        kept = np.flatnonzero(is_near | self._was_near | is_hopeful)
        # One that fell behind may only be in the wrong valley, so it tries next from the best of its kind.
        kinds = [tuple(hypothesis[layer.trait] for layer in self.layers) for hypothesis in bank.hypotheses]
        best_of_kind = {kinds[index]: index for index in np.argsort(log_evidences) if is_near[index]}
        for index in kept[~is_near[kept]]:
            self.experts.borrow_motion(index, best_of_kind.get(kinds[index], log_evidences.argmax()))
        bank.reweigh(log_evidences)
        bank.keep(kept.tolist())
        bank.pruned_at = np.inf
        self._was_near = is_near[kept]

    @property
    def is_explained(self) -> bool:
        return bool((self.bank.fits & self.experts.keeps_to_size).any())

    @property
    def weights(self) -> Array:
        """A hierarchy stands by its nominal expert."""
        return self.bank.weights if isinstance(self.bank, FlatBank) else np.eye(len(self.bank.hypotheses))[0]

    @property
    def sizes_m(self) -> tuple[Array, Array]:
        """The weighted mean and its deviation."""
        sizes_m, sigmas_m = self.experts.sizes_m
        mean_m = self.weights @ sizes_m
        return mean_m, np.sqrt(self.weights @ (sigmas_m**2 + (sizes_m - mean_m) ** 2))

    @property
    def attitude(self) -> AttitudeEstimate:
        filters = self.experts.filters
        leader = self.bank.leader
        state = filters.means[leader]
        twins = symmetries(self.experts.models[leader])
        best = AttitudeEstimate(self.experts.tai_s, state[ATTITUDE], state[RATE], 0.0, twins, False)
        variances = np.diagonal(filters.covariances, axis1=1, axis2=2)
        is_constrained = variances.shape[1] == len(state)
        own_rad2 = 4 * variances[:, :4].sum(axis=1) if is_constrained else variances[:, :3].sum(axis=1)
        sigma_deg = float(
            np.sqrt(self.weights @ (np.degrees(1) ** 2 * own_rad2 + best.error_deg(filters.means[:, :4]) ** 2))
        )
        return replace(
            best, sigma_deg=sigma_deg, is_converged=sigma_deg < _CONVERGED_DEG and bool(self.bank.fits[leader])
        )


class BodyInference:
    """`declared` weighs the model's own hypotheses. `refined` is the bank that was sought when none of them fitted."""

    def __init__(self, model: TargetModel, start: Start, motion: Motion, method: BodyMethod) -> None:
        self.declared = BodyBank(model, start, motion, method)
        self.refined: BodyBank | None = None
        self._looks: list[Observation] = []
        self._searched_count = 0

    @property
    def best(self) -> BodyBank:
        is_better = self.refined and not self.declared.is_explained
        return self.refined if self.refined and is_better else self.declared

    def update(self, observation: Observation) -> None:
        self.declared.update(observation)
        if self.refined:
            self.refined.update(observation)
        if len(self._looks) < _REMEMBERED_POINTS:
            self._looks.append(observation)

    def review(self, thorough: bool = True) -> None:
        """Search if nothing fits; unless `thorough`, only once the curve has grown by half since the last time."""
        experts = self.declared.experts
        is_due = len(self._looks) > self._searched_count * (1 if thorough else _GROWTH_BETWEEN_SEARCHES)
        is_whole = bool(self._looks) and self._looks[-1].tai_s == experts.tai_s
        if not (experts.method.refines and experts.model.shape and is_due and is_whole) or self.best.is_explained:
            return
        self._searched_count, others = (
            len(self._looks),
            [layer for layer in self.declared.layers if layer.trait != SIZE],
        )
        declared_m = [size_m for layer in self.declared.layers if layer.trait == SIZE for size_m in layer.values]
        sizes_m = np.vstack(
            [experts.sizes_m[0][self.declared.bank.leader], np.array([experts.model.shape.size_m, *declared_m])]
        )
        for count, tolerances, scatter_magnitude in _ROUNDS:
            _, firsts = np.unique(np.log(sizes_m).round(1), axis=0, return_index=True)
            centres = tuple(map(tuple, np.clip(sizes_m[np.sort(firsts)[:count]], 1e-3, 300).tolist()))
            doubt = experts.method.doubt
            doubt = replace(doubt, scatter_magnitude=float(np.hypot(doubt.scatter_magnitude, scatter_magnitude)))
            method = experts.method.model_copy(update={"gate": "mmae", "doubt": doubt, "size_tolerances": tolerances})
            self.refined = BodyBank(
                experts.model, experts.start, experts.motion, method, [Layer(SIZE, SIZE, centres), *others]
            )
            self.refined.replay(self._looks)
            assert isinstance(self.refined.bank, FlatBank)
            sizes_m = self.refined.experts.sizes_m[0][self.refined.bank.ranking]
