"""Banks of filters: a flat one, and LaPointe's (2016) two-layer hierarchical mixture of experts."""

from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Generic, Literal, Protocol, TypeVar

import numpy as np
from scipy.stats import chi2

from estimator.filters.gates import BayesGate, Gate, Learning, normalised
from estimator.filters.unscented import Evidence
from skymodel.arrays import Array

# A value for each trait that is in question. A trait left out is as the model has it.
Hypothesis = Mapping[str, Hashable]
_Datum_contra = TypeVar("_Datum_contra", contravariant=True)
_Datum = TypeVar("_Datum")

Restart = Literal["replay", "state", "nothing"]
NOMINAL = "nominal"
_FIT_POINTS = 40
_LEAST_FIT_POINTS = 10
_WILD_DISTANCE2 = 9.0
_FALSE_MISFITS = 1e-5


class Experts(Protocol[_Datum_contra]):
    """One filter for each hypothesis."""

    def begin(self, hypotheses: Sequence[Hypothesis]) -> None: ...

    def become(self, hypotheses: Sequence[Hypothesis], donors: Sequence[int], resets_covariance: bool = False) -> None:
        """Each new expert carries on from the state of an old one; if `resets_covariance`, with the a priori one."""

    def step(self, datum: _Datum_contra) -> tuple[Evidence, float]:
        """Returns the evidence, and the seconds since the step before."""


@dataclass(frozen=True)
class Layer:
    """Rival values of one trait."""

    name: str
    trait: str
    values: tuple[Hashable, ...]


class _Bank(Generic[_Datum]):
    def __init__(self, experts: Experts[_Datum], layers: Sequence[Layer], hypotheses: list[Hypothesis]) -> None:
        self.layers = layers
        self.hypotheses = hypotheses
        self._experts = experts
        self._distances2: deque[Array] = deque(maxlen=_FIT_POINTS)
        self._width = 1
        experts.begin(hypotheses)

    @property
    def fits(self) -> Array:
        """Whether each expert's latest innovations pass a chi-square test, in which no one point counts for much."""
        if len(self._distances2) < _LEAST_FIT_POINTS:
            return np.ones(len(self.hypotheses), bool)
        totals = np.fmin(self._distances2, _WILD_DISTANCE2 * self._width).sum(axis=0)
        return np.asarray(totals < chi2.isf(_FALSE_MISFITS, len(self._distances2) * self._width))

    @property
    def latest_distances2(self) -> Array:
        return self._distances2[-1]

    def _step(self, datum: _Datum) -> tuple[Evidence, float]:
        evidence, elapsed_s = self._experts.step(datum)
        self._distances2.append(evidence.distances2)
        self._width = evidence.innovations.shape[1]
        return evidence, elapsed_s

    def _become(self, hypotheses: list[Hypothesis], donors: list[int], resets_covariance: bool = False) -> None:
        self._experts.become(hypotheses, donors, resets_covariance)
        self.hypotheses = hypotheses
        self._distances2 = deque((row[donors] for row in self._distances2), _FIT_POINTS)


class FlatBank(_Bank[_Datum]):
    """An expert for every combination of the traits' values, under Bayes' rule or, given `learning`, that gate.

    Experts that fall `pruned_at` behind the leader in log-weight are dropped, all but the best few.
    """

    _LEAST_KEPT = 6

    def __init__(
        self,
        experts: Experts[_Datum],
        layers: Sequence[Layer],
        learning: Learning | None = None,
        pruned_at: float = np.inf,
    ) -> None:
        traits: dict[str, dict[Hashable, None]] = {}
        for layer in layers:
            traits.setdefault(layer.trait, {}).update(dict.fromkeys(layer.values))
        super().__init__(experts, layers, [dict(zip(traits, row, strict=True)) for row in product(*traits.values())])
        self._gate: Gate = learning.gate(len(self.hypotheses)) if learning else BayesGate(len(self.hypotheses))
        self.pruned_at = np.inf if learning else pruned_at

    @property
    def weights(self) -> Array:
        return np.asarray(np.exp(self._gate.log_weights))

    @property
    def ranking(self) -> list[int]:
        return list(np.argsort(-self._gate.log_weights, kind="stable").tolist())

    @property
    def leader(self) -> int:
        return int(self._gate.log_weights.argmax())

    def layer_weights(self, layer: Layer) -> Array:
        places = {value: place for place, value in enumerate(layer.values)}
        held = [places.get(hypothesis[layer.trait], len(layer.values)) for hypothesis in self.hypotheses]
        return np.bincount(held, self.weights, len(layer.values) + 1)[:-1]

    def update(self, datum: _Datum) -> None:
        evidence, elapsed_s = self._step(datum)
        self._gate.update(evidence.log_likelihoods, elapsed_s)
        alive = int((self._gate.log_weights > self._gate.log_weights.max() - self.pruned_at).sum())
        if max(alive, self._LEAST_KEPT) < 0.8 * len(self.hypotheses):
            self.keep(self.ranking[: max(alive, self._LEAST_KEPT)])

    def keep(self, kept: list[int]) -> None:
        self._become([self.hypotheses[index] for index in kept], kept)
        self.reweigh(self._gate.log_weights[kept])

    def reweigh(self, log_weights: Array) -> None:
        self._gate.log_weights = normalised(log_weights)


@dataclass(frozen=True)
class Promotion:
    """A layer wins once its weight has stood above `weight` for `steps` steps running (section 3.5.4).

    Then the gates begin afresh, and every expert carries on from the winner's `state`, with its first covariance.
    That state was bent to fit a wrong hypothesis, so it is safer to `replay` all the data. Or `nothing` changes.
    """

    weight: float = 0.95
    steps: int = 4
    restart: Restart = "replay"


class Hierarchy(_Bank[_Datum]):
    """Expert 0 is the nominal hypothesis; each layer varies one of its traits, so the cost is a sum, not a product.

    The improved top gate judges a layer by its leading expert (table 3.11); the `original` one judges it by its
    whole mixture (table 4.23).
    """

    leader = 0
    _MOST_REPLAYED = 2000
    _MOST_REPLAYS = 30
    _is_fresh: bool
    _streak: int
    _winner: int

    def __init__(
        self,
        experts: Experts[_Datum],
        layers: Sequence[Layer],
        learning: Learning,
        promotion: Promotion,
        original: bool = False,
    ) -> None:
        super().__init__(experts, layers, _around({}, layers))
        self._learning = learning
        self._promotion = promotion
        self._is_original = original
        ends = np.cumsum([1, *(len(layer.values) for layer in layers)]).tolist()
        self._spans = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
        self.chosen: Hypothesis = {}
        self._data: list[_Datum] = []
        self._replays = 0
        self._reset()

    @property
    def top_weights(self) -> dict[str, float]:
        names = [NOMINAL, *(layer.name for layer in self.layers)]
        return dict(zip(names, np.exp(self._top.log_weights).tolist(), strict=True))

    def layer_weights(self, layer: Layer) -> Array:
        return np.asarray(np.exp(self._gates[1 + self.layers.index(layer)].log_weights))

    def update(self, datum: _Datum) -> None:
        can_replay = self._promotion.restart == "replay" and len(self._data) < self._MOST_REPLAYED
        self._data += [datum] * can_replay
        self._weigh(datum)
        if self._streak < self._promotion.steps or self.hypotheses[self._winner] == self.chosen:
            return
        self.chosen = self.hypotheses[self._winner]
        if can_replay and self._replays < self._MOST_REPLAYS:
            self.hypotheses, self._replays = _around(self.chosen, self.layers), self._replays + 1
            self._experts.begin(self.hypotheses)
            self._reset()
            for earlier in self._data:
                self._weigh(earlier)
            self._streak = 0
        elif self._promotion.restart != "nothing":
            self._become(
                _around(self.chosen, self.layers), [self._winner] * len(self.hypotheses), resets_covariance=True
            )
            self._reset()

    def _weigh(self, datum: _Datum) -> None:
        evidence, elapsed_s = self._step(datum)
        by_layer = []
        for gate, span in zip(self._gates, self._spans, strict=True):
            own = evidence.log_likelihoods[span]
            by_layer.append(
                np.logaddexp.reduce(own + gate.log_weights) if self._is_original else own[gate.log_weights.argmax()]
            )
            gate.update(own, elapsed_s)
        # Until the layers' gates have seen a point, no layer has a leading expert.
        if self._is_original or not self._is_fresh:
            self._top.update(np.array(by_layer), elapsed_s)
        self._is_fresh, best = False, int(self._top.log_weights.argmax())
        winner = self._spans[best].start + int(self._gates[best].log_weights.argmax())
        is_clear = np.exp(self._top.log_weights[best]) > self._promotion.weight
        self._streak = (self._streak if winner == self._winner else 0) + 1 if is_clear else 0
        self._winner = winner

    def _reset(self) -> None:
        self._gates = [self._learning.gate(span.stop - span.start) for span in self._spans]
        self._top = self._learning.gate(len(self._spans))
        self._is_fresh = True
        self._streak = 0
        self._winner = 0


def _around(nominal: Hypothesis, layers: Sequence[Layer]) -> list[Hypothesis]:
    return [nominal, *({**nominal, layer.trait: value} for layer in layers for value in layer.values)]
