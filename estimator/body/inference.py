"""A bank over a body's hypotheses, with a test of whether any of them fits, and a search for sizes if none does."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.body.batch import can_refit, refit
from estimator.body.experts import SIZE, APrioriBodyState, BodyExperts, BodyMethod, declared_layers
from estimator.body.layout import ATTITUDE_ERROR
from estimator.body.motion import Motion
from estimator.filters.banks import FlatBank, HierarchicalBank, Hypothesis, Layer
from estimator.observations.observation import Observation
from skymodel.arrays import Array
from skymodel.targets.bodies import ATTITUDE, RATE, symmetries
from skymodel.targets.model import TargetModel
from skymodel.time.utc import format_utc

# A search replays every point through many experts, so it is made only on curves up to this long.
_MAX_REMEMBERED_POINTS = 2000
# Refits and searches come at geometric intervals, so that their total cost stays in proportion to the curve's length.
# Refits begin once there are more points than states, and end once the filters' own linearisation is good.
_FIRST_REFIT_POINTS = 20
_LAST_REFIT_POINTS = 400
_GROWTH_BETWEEN_REFITS = 1.2
_GROWTH_BETWEEN_SEARCHES = 1.5
# A refit costs a pass through the curve for each state of each expert, so it is limited to this many experts.
_MAX_REFITTED_EXPERTS = 150
_MAX_REPLAYED_EXPERTS = 12
# An expert is dropped when its log-evidence is this far behind the best. A short curve leaves many local minima, and
# an expert may need several tries to find the best, so there the margin is far wider.
_PRUNED_NATS = 30.0
_SHORT_CURVE_POINTS = 50
_SHORT_CURVE_PRUNED_NATS = 3000.0
# An attitude with a wider sigma than this, rival solutions included, is not reported as converged.
_CONVERGED_DEG = 5.0
# The sides that a search may try, from a millimetre to more than any spacecraft has.
_SEARCHED_SIZES_M = (1e-3, 300)


class _SearchRound(NamedTuple):
    """One round of the search for sizes.

    Attributes:
        count_kept: How many of the best sizes so far it starts from.
        tolerances: The relative sigmas by which they may move.
        scatter_magnitude: Noise that is added to each point, which smooths the cost while the sizes are far off.
    """

    count_kept: int
    tolerances: tuple[float, ...]
    scatter_magnitude: float


# From coarse to fine, as in annealing.
_SEARCH_ROUNDS = (
    _SearchRound(30, (0.7, 0.2), 0.05),
    _SearchRound(4, (0.3, 0.1), 0.015),
    _SearchRound(2, (0.1,), 0.004),
    _SearchRound(1, (0.05,), 0.0),
)


@dataclass(frozen=True)
class AttitudeEstimate:
    """The attitude of a bank's leading expert.

    Attributes:
        tai_s: The time at which it holds.
        quaternion: From the body to GCRS with the scalar last, shape (4,).
        rate_rad_s: The angular rate about the body's axes, shape (3,).
        sigma_deg: The rms error in angle, which takes in rival solutions but not the `twins`.
        twins: The body's symmetries, which no light curve can tell apart, as rotation matrices with the identity among
            them, shape (n, 3, 3).
        is_converged: Whether that error is small and the leading expert fits the data.
    """

    tai_s: float
    quaternion: Array
    rate_rad_s: Array
    sigma_deg: float
    twins: Array
    is_converged: bool

    def error_deg(self, quaternions: Array) -> Array:
        """Return the angle from each of some attitudes to the nearest twin of this one.

        Args:
            quaternions: From the body to GCRS with the scalar last, shape (4,) or (n, 4).
        """
        differences = (Rotation.from_quat(self.quaternion).inv() * Rotation.from_quat(quaternions)).as_matrix()
        traces = np.einsum("...ij,kij->...k", differences, self.twins).max(axis=-1)
        return np.asarray(np.degrees(np.arccos(np.clip((traces - 1) / 2, -1, 1))))

    def to_json(self) -> dict[str, Any]:
        """Return the estimate as JSON, where `twins` counts the other attitudes that look the same."""
        return {
            "time": format_utc(self.tai_s),
            "quaternion": self.quaternion.tolist(),
            "rate_deg_s": np.degrees(self.rate_rad_s).tolist(),
            "sigma_deg": self.sigma_deg,
            "twins": len(self.twins) - 1,
            "converged": self.is_converged,
        }


class BodyBank:
    """A bank of filters over a body's hypotheses, which refits its experts as the curve grows.

    Args:
        model: The body, and the hypotheses that it declares.
        start: The a priori state.
        motion: Whether the orbit is known, and whether a pointing mode is held.
        method: The gate and the filters' settings.
        layers: Hypotheses to take the place of those that the model declares.
    """

    def __init__(
        self,
        model: TargetModel,
        start: APrioriBodyState,
        motion: Motion,
        method: BodyMethod,
        layers: list[Layer] | None = None,
    ) -> None:
        self.experts = BodyExperts(model, start, motion, method)
        self.layers = layers or declared_layers(model)
        given = {layer.parameter for layer in self.layers}
        hidden = [
            layer for layer in self.experts.hidden_layers if method.gate == "mmae" and layer.parameter not in given
        ]
        self.bank: FlatBank[Observation] | HierarchicalBank[Observation] = method.bank(
            self.experts, [*self.layers, *hidden]
        )
        self._observations: list[Observation] = []
        self._refit_due = _FIRST_REFIT_POINTS if method.refits and method.gate == "mmae" else np.inf
        self._was_near: Array | bool = True

    def update(self, observation: Observation) -> None:
        """Take in the next observation, and refit the experts if that is due."""
        self.bank.update(observation)
        if self._refit_due > _LAST_REFIT_POINTS:
            self._observations.clear()
            return
        self._observations.append(observation)
        if len(self._observations) >= self._refit_due and isinstance(self.bank, FlatBank):
            self._refit_due = len(self._observations) * _GROWTH_BETWEEN_REFITS if can_refit(self.experts) else np.inf
            if can_refit(self.experts) and len(self.bank.hypotheses) <= _MAX_REFITTED_EXPERTS:
                self._refit(self.bank)

    def replay(self, observations: Sequence[Observation]) -> None:
        """Take in a whole curve, and fit the survivors to it once, at the end."""
        for observation in observations:
            self.bank.update(observation)
        self._observations = list(observations)
        self._refit_due = np.inf
        if isinstance(self.bank, FlatBank) and can_refit(self.experts):
            self.bank.keep(self.bank.ranking[:_MAX_REPLAYED_EXPERTS])
            self._refit(self.bank)

    def _refit(self, bank: FlatBank[Observation]) -> None:
        """Refit the experts, and weigh them by their evidence.

        From now on an expert is dropped only if two fits in a row leave it far behind, and not by its filter.
        """
        log_evidences = refit(self.experts, self._observations)
        is_near = log_evidences > log_evidences.max() - _PRUNED_NATS
        is_short = len(self._observations) < _SHORT_CURVE_POINTS
        is_spared = is_short & (log_evidences > log_evidences.max() - _SHORT_CURVE_PRUNED_NATS)
        kept = np.flatnonzero(is_near | self._was_near | is_spared)

        # One that fell behind may only be in a local minimum, so it tries next from the best of its kind.
        kinds = [self._kind_of(hypothesis) for hypothesis in bank.hypotheses]
        best_of_kind = {kinds[index]: index for index in np.argsort(log_evidences) if is_near[index]}
        for index in kept[~is_near[kept]]:
            self.experts.borrow_motion(index, best_of_kind.get(kinds[index], log_evidences.argmax()))

        bank.reweigh(log_evidences)
        bank.keep(kept.tolist())
        bank.pruning_threshold = np.inf
        self._was_near = is_near[kept]

    def _kind_of(self, hypothesis: Hypothesis) -> tuple[Hashable, ...]:
        """Return a hypothesis's values without the hidden parameters."""
        return tuple(hypothesis[layer.parameter] for layer in self.layers)

    @property
    def is_explained(self) -> bool:
        """Whether any expert fits the data without having left its hypothesis's size."""
        return bool((self.bank.fits & self.experts.is_near_nominal_size).any())

    @property
    def weights(self) -> Array:
        """The experts' weights. A hierarchy gives all of it to its nominal expert, which is the first."""
        return self.bank.weights if isinstance(self.bank, FlatBank) else np.eye(len(self.bank.hypotheses))[0]

    @property
    def sizes_m(self) -> tuple[Array, Array]:
        """The sizes' mean and standard deviation, over the mixture of all the experts."""
        sizes_m, sigmas_m = self.experts.sizes_m
        mean_m = self.weights @ sizes_m
        return mean_m, np.sqrt(self.weights @ (sigmas_m**2 + (sizes_m - mean_m) ** 2))

    @property
    def attitude(self) -> AttitudeEstimate:
        """The leading expert's attitude, with an error that covers all the experts."""
        filters = self.experts.filters
        leader = self.bank.leader
        state = filters.means[leader]
        twins = symmetries(self.experts.models[leader])
        best = AttitudeEstimate(self.experts.tai_s, state[ATTITUDE], state[RATE], 0.0, twins, False)

        variances = np.diagonal(filters.covariances, axis1=1, axis2=2)
        is_norm_constrained = variances.shape[1] == len(state)
        if is_norm_constrained:
            within_rad2 = 4 * variances[:, ATTITUDE].sum(axis=1)  # a quaternion moves by half the angle
        else:
            within_rad2 = variances[:, ATTITUDE_ERROR].sum(axis=1)
        between_deg = best.error_deg(filters.means[:, ATTITUDE])
        sigma_deg = float(np.sqrt(self.weights @ (np.degrees(1) ** 2 * within_rad2 + between_deg**2)))
        is_converged = sigma_deg < _CONVERGED_DEG and bool(self.bank.fits[leader])
        return replace(best, sigma_deg=sigma_deg, is_converged=is_converged)


class BodyInference:
    """The bank that a model declares, and a search for other sizes if none of its hypotheses fits.

    The arguments are those of `BodyBank`.

    Attributes:
        declared: The bank over the model's own hypotheses.
        refined: The bank that the latest search ended with, if there has been one.
    """

    def __init__(self, model: TargetModel, start: APrioriBodyState, motion: Motion, method: BodyMethod) -> None:
        self.declared = BodyBank(model, start, motion, method)
        self.refined: BodyBank | None = None
        self._observations: list[Observation] = []
        self._searched_count = 0

    @property
    def best(self) -> BodyBank:
        """The declared bank, unless it fits nothing and there is a refined one."""
        if self.refined and not self.declared.is_explained:
            return self.refined
        return self.declared

    def update(self, observation: Observation) -> None:
        """Give the next observation to both banks."""
        self.declared.update(observation)
        if self.refined:
            self.refined.update(observation)
        if len(self._observations) < _MAX_REMEMBERED_POINTS:
            self._observations.append(observation)

    def review(self, thorough: bool = True) -> None:
        """Search if nothing fits; unless `thorough`, only once the curve has grown by half since the last time."""
        experts = self.declared.experts
        is_due = len(self._observations) > self._searched_count * (1 if thorough else _GROWTH_BETWEEN_SEARCHES)
        has_whole_curve = bool(self._observations) and self._observations[-1].tai_s == experts.tai_s
        can_search = experts.method.refines and experts.model.shape and has_whole_curve
        if can_search and is_due and not self.best.is_explained:
            self._searched_count = len(self._observations)
            self._search_sizes()

    def _search_sizes(self) -> None:
        """Replay the curve through banks over sizes, each centred on the best estimates of the one before."""
        experts = self.declared.experts
        assert experts.model.shape
        other_layers = [layer for layer in self.declared.layers if layer.parameter != SIZE]
        stated_m: list[Any] = [experts.model.shape.size_m]
        for layer in self.declared.layers:
            if layer.parameter == SIZE:
                stated_m += layer.values
        estimated_m, _ = experts.sizes_m
        sizes_m = np.vstack([estimated_m[self.declared.bank.leader], np.array(stated_m)])

        for count_kept, tolerances, added_scatter_magnitude in _SEARCH_ROUNDS:
            # Sizes within about a tenth of each other count as one, and the best of them stands for it.
            _, distinct = np.unique(np.log(sizes_m).round(1), axis=0, return_index=True)
            kept_m = np.clip(sizes_m[np.sort(distinct)[:count_kept]], *_SEARCHED_SIZES_M)
            size_layer = Layer(SIZE, SIZE, tuple(map(tuple, kept_m.tolist())))

            scatter_magnitude = float(np.hypot(experts.method.uncertainty.scatter_magnitude, added_scatter_magnitude))
            uncertainty = replace(experts.method.uncertainty, scatter_magnitude=scatter_magnitude)
            method = experts.method.model_copy(
                update={"gate": "mmae", "uncertainty": uncertainty, "size_tolerances": tolerances}
            )

            self.refined = BodyBank(experts.model, experts.start, experts.motion, method, [size_layer, *other_layers])
            self.refined.replay(self._observations)
            assert isinstance(self.refined.bank, FlatBank)
            estimated_m, _ = self.refined.experts.sizes_m
            sizes_m = estimated_m[self.refined.bank.ranking]
