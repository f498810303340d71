"""Banks of filters that choose among hypotheses. Equations, tables and sections are LaPointe's (2016).

An expert is a filter that assumes one hypothesis, such as a size and a material. The caller supplies the filters as an
`Experts`, and the candidate values of each parameter as a `Layer`. `FlatBank` then runs every combination of the
values. `HierarchicalBank`, the hierarchical mixture of experts (HME), varies one parameter at a time.
"""

from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Generic, Literal, Protocol, TypeVar

import numpy as np
from scipy.stats import chi2

from estimator.filters.gates import BayesGate, Gate, LearningRate, normalised_log_weights
from estimator.filters.unscented import UpdateResult
from skymodel.arrays import Array

Hypothesis = Mapping[str, Hashable]
"""A value for each parameter that is in question, by name. A parameter left out keeps the model's own value."""
Restart = Literal["replay", "state", "nothing"]
_Measurement_contra = TypeVar("_Measurement_contra", contravariant=True)
_Measurement = TypeVar("_Measurement")

NOMINAL = "nominal"

# The chi-square test of consistency. Its window is short enough to forget a filter's first, unconverged steps.
_CONSISTENCY_WINDOW = 40
_MIN_CONSISTENCY_POINTS = 10
_MAX_SQUARED_INNOVATION = 9.0  # three sigma for each component, so that one outlier cannot fail the test
_CONSISTENCY_FALSE_ALARM = 1e-5  # small, as the test is made again at every measurement

# Pruning always leaves a few runners-up, and waits until it can drop a fifth of the bank, as it copies every filter.
_MIN_KEPT_EXPERTS = 6
_MAX_KEPT_FRACTION = 0.8

# These bound the memory and the time that replays take. Beyond either, a promotion restarts from the winner's state.
_MAX_REPLAYED_MEASUREMENTS = 2000
_MAX_REPLAYS = 30


class Experts(Protocol[_Measurement_contra]):
    """One filter for each hypothesis: what a bank needs from a model.

    An implementation usually holds an `UnscentedKalmanFilter` with a row for each hypothesis. A measurement may be
    any object, since the bank only passes it on.
    """

    def initialise(self, hypotheses: Sequence[Hypothesis]) -> None:
        """Start a filter for each hypothesis from the a priori state, forgetting all measurements so far.

        Args:
            hypotheses: For each expert, the values that it assumes, by the parameter's name.
        """

    def branch(self, hypotheses: Sequence[Hypothesis], parents: Sequence[int], resets_covariance: bool = False) -> None:
        """Replace the experts with new ones, each of which carries on from the state of a present one.

        Args:
            hypotheses: For each new expert, the values that it assumes.
            parents: For each new expert, the index of the present one whose state it takes.
            resets_covariance: Whether the new experts take the a priori covariance in place of their parents'.
        """

    def step(self, measurement: _Measurement_contra) -> tuple[UpdateResult, float]:
        """Predict every filter to a measurement's time, and update it.

        Args:
            measurement: Whatever was given to the bank's `update`.

        Returns:
            The result of the update, and the seconds since the step before.
        """


@dataclass(frozen=True)
class Layer:
    """The candidate values of one parameter, which LaPointe calls a macromode.

    Attributes:
        name: The layer's name in reports. Several layers may vary one parameter, but their names must differ.
        parameter: The key under which a hypothesis holds the value.
        values: The candidates.
    """

    name: str
    parameter: str
    values: tuple[Hashable, ...]


class _Bank(Generic[_Measurement]):
    """What all banks share: the experts, their hypotheses, and a record of their latest innovations."""

    def __init__(self, experts: Experts[_Measurement], layers: Sequence[Layer], hypotheses: list[Hypothesis]) -> None:
        self.layers = layers
        self.hypotheses = hypotheses
        self._experts = experts
        self._recent_mahalanobis_squared: deque[Array] = deque(maxlen=_CONSISTENCY_WINDOW)
        self._measurement_size = 1
        experts.initialise(hypotheses)

    @property
    def fits(self) -> Array:
        """Whether each expert's latest innovations pass a chi-square test, shape (experts,).

        The weights say only which expert is best; this says whether it is any good. No one measurement counts for
        much, and every expert passes until there have been ten.
        """
        recent = self._recent_mahalanobis_squared
        if len(recent) < _MIN_CONSISTENCY_POINTS:
            return np.ones(len(self.hypotheses), bool)
        chi_squares = np.fmin(recent, _MAX_SQUARED_INNOVATION * self._measurement_size).sum(axis=0)
        degrees_of_freedom = len(recent) * self._measurement_size
        return np.asarray(chi_squares < chi2.isf(_CONSISTENCY_FALSE_ALARM, degrees_of_freedom))

    @property
    def latest_mahalanobis_squared(self) -> Array:
        """The squared Mahalanobis distance of each expert's latest innovation, shape (experts,)."""
        return self._recent_mahalanobis_squared[-1]

    def _step(self, measurement: _Measurement) -> tuple[UpdateResult, float]:
        result, elapsed_s = self._experts.step(measurement)
        self._recent_mahalanobis_squared.append(result.mahalanobis_squared)
        self._measurement_size = result.innovations.shape[1]
        return result, elapsed_s

    def _replace_experts(
        self, hypotheses: list[Hypothesis], parents: list[int], resets_covariance: bool = False
    ) -> None:
        self._experts.branch(hypotheses, parents, resets_covariance)
        self.hypotheses = hypotheses
        inherited = (row[parents] for row in self._recent_mahalanobis_squared)
        self._recent_mahalanobis_squared = deque(inherited, _CONSISTENCY_WINDOW)


class FlatBank(_Bank[_Measurement]):
    """A bank with an expert for every combination of the parameters' values, under one gate.

    By default this is multiple-model adaptive estimation (MMAE, section 3.2.1), and the weights are probabilities.

    Args:
        experts: The filters, which the bank initialises.
        layers: The candidate values. Layers that vary the same parameter pool theirs.
        learning_rate: With this, the gate is that of a mixture of experts (section 3.2.2) in place of Bayes' rule.
        pruning_threshold: How far an expert's log-weight may fall behind the leader's before it is dropped. The best
            six always stay, and a mixture of experts drops none.

    Attributes:
        hypotheses: The hypothesis of each expert that remains, in the order of `weights`.
    """

    def __init__(
        self,
        experts: Experts[_Measurement],
        layers: Sequence[Layer],
        learning_rate: LearningRate | None = None,
        pruning_threshold: float = np.inf,
    ) -> None:
        super().__init__(experts, layers, _every_combination(layers))
        expert_count = len(self.hypotheses)
        self._gate: Gate = learning_rate.gate(expert_count) if learning_rate else BayesGate(expert_count)
        self.pruning_threshold = np.inf if learning_rate else pruning_threshold

    @property
    def weights(self) -> Array:
        """The weight of each expert, shape (experts,), summing to 1."""
        return np.asarray(np.exp(self._gate.log_weights))

    @property
    def ranking(self) -> list[int]:
        """The experts' indices, heaviest first."""
        return list(np.argsort(-self._gate.log_weights, kind="stable").tolist())

    @property
    def leader(self) -> int:
        """The index of the heaviest expert."""
        return int(self._gate.log_weights.argmax())

    def layer_weights(self, layer: Layer) -> Array:
        """The marginal weight of each of a layer's values, in their order.

        Args:
            layer: One of the bank's layers. If others vary its parameter too, its weights sum to less than 1.
        """
        index_of = {value: index for index, value in enumerate(layer.values)}
        elsewhere = len(layer.values)  # a last bin, for the values of other layers
        bins = [index_of.get(hypothesis[layer.parameter], elsewhere) for hypothesis in self.hypotheses]
        return np.bincount(bins, self.weights, elsewhere + 1)[:-1]

    def update(self, measurement: _Measurement) -> None:
        """Step every expert, revise the weights, and prune the experts that are far behind.

        Args:
            measurement: The next measurement, in the form that the experts' `step` takes.
        """
        result, elapsed_s = self._step(measurement)
        self._gate.update(result.log_likelihoods, elapsed_s)

        log_weights = self._gate.log_weights
        contender_count = int((log_weights > log_weights.max() - self.pruning_threshold).sum())
        kept_count = max(contender_count, _MIN_KEPT_EXPERTS)
        if kept_count < _MAX_KEPT_FRACTION * len(self.hypotheses):
            self.keep(self.ranking[:kept_count])

    def keep(self, indices: list[int]) -> None:
        """Drop all the experts but some.

        Args:
            indices: The experts that stay, in their new order.
        """
        self._replace_experts([self.hypotheses[index] for index in indices], indices)
        self.reweigh(self._gate.log_weights[indices])

    def reweigh(self, log_weights: Array) -> None:
        """Replace the weights.

        Args:
            log_weights: The new weights' logarithms, shape (experts,). They need not be normalised.
        """
        self._gate.log_weights = normalised_log_weights(log_weights)


@dataclass(frozen=True)
class Promotion:
    """When an expert of the HME becomes the nominal one, and what follows (section 3.5.4; defaults from table 4.3).

    Attributes:
        min_weight: The weight in the top-level gate that the expert's layer must exceed.
        steps: For how many measurements running it must do so, with the same expert leading it.
        restart: With `"state"`, as in the paper, the gates begin afresh and every expert carries on from the winner's
            state, with the a priori covariance. That state was fitted under a wrong hypothesis, so it is safer to
            `"replay"` all the measurements from the start. With `"nothing"`, the winner is only recorded.
    """

    min_weight: float = 0.95
    steps: int = 4
    restart: Restart = "replay"


class HierarchicalBank(_Bank[_Measurement]):
    """LaPointe's two-level hierarchical mixture of experts (HME, sections 3.2.3 and 3.5.4).

    Expert 0 holds the nominal hypothesis and is a layer by itself. Each other layer varies one parameter of that
    hypothesis, so the number of experts is the sum of the layers' sizes, not their product. A gate in each layer weighs
    its experts, and a top-level gate weighs the layers. When one layer clearly wins, its leading expert is promoted to
    be the nominal one, and the search goes on around that.

    Args:
        experts: The filters, which the bank initialises.
        layers: The candidate values.
        learning_rate: The learning rate of every gate.
        promotion: When a layer has won, and how the experts then restart.
        original_gate: Whether the top-level gate judges a layer by its whole mixture, as the original HME does (table
            4.23). LaPointe's judges it by its leading expert (table 3.11).

    Attributes:
        hypotheses: The hypothesis of each expert: the nominal one, and then each layer's in turn.
        chosen: The hypothesis promoted last, which is the bank's answer. It is empty at first.
        leader: The index of the nominal expert, which is always 0.
    """

    leader = 0
    _layers_have_leaders: bool
    _winning_steps: int
    _winner: int

    def __init__(
        self,
        experts: Experts[_Measurement],
        layers: Sequence[Layer],
        learning_rate: LearningRate,
        promotion: Promotion,
        original_gate: bool = False,
    ) -> None:
        super().__init__(experts, layers, _variations_of({}, layers))
        self._learning_rate = learning_rate
        self._promotion = promotion
        self._has_original_gate = original_gate
        layer_sizes = [1, *(len(layer.values) for layer in layers)]
        edges = np.cumsum([0, *layer_sizes]).tolist()
        self._layer_slices = [slice(start, stop) for start, stop in pairwise(edges)]
        self.chosen: Hypothesis = {}
        self._measurements: list[_Measurement] = []
        self._replay_count = 0
        self._reset_gates()

    @property
    def top_weights(self) -> dict[str, float]:
        """The top-level gate's weight for `"nominal"` and for each layer, by name (Eq 3.77)."""
        names = [NOMINAL, *(layer.name for layer in self.layers)]
        return dict(zip(names, np.exp(self._top_gate.log_weights).tolist(), strict=True))

    def layer_weights(self, layer: Layer) -> Array:
        """The weight of each of a layer's values in that layer's own gate (Eq 3.66), in their order.

        Args:
            layer: One of the bank's layers.
        """
        gate = self._layer_gates[1 + self.layers.index(layer)]
        return np.asarray(np.exp(gate.log_weights))

    def update(self, measurement: _Measurement) -> None:
        """Step every expert, revise both levels of gates, and promote an expert that has won.

        Args:
            measurement: The next measurement, in the form that the experts' `step` takes.
        """
        can_replay = self._promotion.restart == "replay" and len(self._measurements) < _MAX_REPLAYED_MEASUREMENTS
        if can_replay:
            self._measurements.append(measurement)

        self._update_gates(measurement)
        if self._winning_steps < self._promotion.steps or self.hypotheses[self._winner] == self.chosen:
            return

        self.chosen = self.hypotheses[self._winner]
        if can_replay and self._replay_count < _MAX_REPLAYS:
            self._replay()
        elif self._promotion.restart != "nothing":
            self._restart_from_winner()

    def _update_gates(self, measurement: _Measurement) -> None:
        """Run table 3.10 within each layer, and table 3.11 (or 4.23) over the layers."""
        result, elapsed_s = self._step(measurement)

        layer_log_likelihoods = []
        for gate, members in zip(self._layer_gates, self._layer_slices, strict=True):
            log_likelihoods = result.log_likelihoods[members]
            if self._has_original_gate:
                # The likelihood of the layer's whole mixture: the inner sum of Eq 4.5.
                layer_log_likelihoods.append(np.logaddexp.reduce(log_likelihoods + gate.log_weights))
            else:
                # The likelihood of the expert that led the layer before this measurement (Eqs 3.78 and 3.79).
                layer_log_likelihoods.append(log_likelihoods[gate.log_weights.argmax()])
            gate.update(log_likelihoods, elapsed_s)

        # Until the layers' gates have seen a measurement, no layer has a leading expert.
        if self._has_original_gate or self._layers_have_leaders:
            self._top_gate.update(np.array(layer_log_likelihoods), elapsed_s)  # Eqs 3.80 to 3.82
        self._layers_have_leaders = True
        self._count_winning_steps()

    def _count_winning_steps(self) -> None:
        """Find the best expert of the best layer, and for how many steps running it has clearly led."""
        best_layer = int(self._top_gate.log_weights.argmax())
        winner = self._layer_slices[best_layer].start + int(self._layer_gates[best_layer].log_weights.argmax())
        is_clear = np.exp(self._top_gate.log_weights[best_layer]) > self._promotion.min_weight
        if not is_clear:
            self._winning_steps = 0
        elif winner == self._winner:
            self._winning_steps += 1
        else:
            self._winning_steps = 1
        self._winner = winner

    def _replay(self) -> None:
        """Start new experts around the nominal hypothesis, and give them every measurement so far."""
        self.hypotheses = _variations_of(self.chosen, self.layers)
        self._replay_count += 1
        self._experts.initialise(self.hypotheses)
        self._reset_gates()
        for measurement in self._measurements:
            self._update_gates(measurement)
        self._winning_steps = 0

    def _restart_from_winner(self) -> None:
        parents = [self._winner] * len(self.hypotheses)
        self._replace_experts(_variations_of(self.chosen, self.layers), parents, resets_covariance=True)
        self._reset_gates()

    def _reset_gates(self) -> None:
        self._layer_gates = [self._learning_rate.gate(members.stop - members.start) for members in self._layer_slices]
        self._top_gate = self._learning_rate.gate(len(self._layer_slices))
        self._layers_have_leaders = False
        self._winning_steps = 0
        self._winner = 0


def _every_combination(layers: Sequence[Layer]) -> list[Hypothesis]:
    # The inner dictionaries serve as sets that keep their order.
    candidates: dict[str, dict[Hashable, None]] = {}
    for layer in layers:
        candidates.setdefault(layer.parameter, {}).update(dict.fromkeys(layer.values))
    return [dict(zip(candidates, values, strict=True)) for values in product(*candidates.values())]


def _variations_of(nominal: Hypothesis, layers: Sequence[Layer]) -> list[Hypothesis]:
    """The nominal hypothesis, and then the same with each value of each layer put in."""
    hypotheses = [nominal]
    for layer in layers:
        hypotheses += [{**nominal, layer.parameter: value} for value in layer.values]
    return hypotheses
