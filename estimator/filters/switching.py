"""Weightings under which the true hypothesis may change, and none is locked out. Equations are Hess's (2016)."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, TypeVar

import numpy as np
from pydantic import Field

from estimator.filters.banks import Experts, FlatBank, Layer
from estimator.filters.gates import normalised
from estimator.filters.unscented import Evidence, Filters
from skymodel.arrays import Array
from skymodel.files.toml import Schema

_Datum_contra = TypeVar("_Datum_contra", contravariant=True)
_Datum = TypeVar("_Datum")

Weighting = Literal["markov", "alm", "soken", "hybrid"]
_HELD_STEPS = 10
# An heir starts unsure, so it predicts poorly at first. Without some grace, each would give way to the next.
_GRACE_STEPS = 6
_GRACE_LOG_WEIGHT = 9.0


@dataclass(frozen=True, eq=False)
class Switch:
    """From one owner to another, between the measurements at `not_before_s` and `time_s`."""

    not_before_s: float
    time_s: float
    left: int
    entered: int
    earlier: "Switch | None"


def in_order(latest: Switch | None) -> list[Switch]:
    switches = []
    while latest:
        switches.append(latest)
        latest = latest.earlier
    return switches[::-1]


class MarkovChain:
    """Bayes' rule, with a trickle of weight to every expert as time passes.

    Each expert remembers the switches on its likeliest path, so a change is dated from when the evidence for it
    began, not from when it sufficed. Experts with one owner stand for one hypothesis.
    """

    def __init__(self, log_priors: Array, owners: Array) -> None:
        self._log_priors = log_priors
        self._owners = owners
        self.log_weights = log_priors.copy()
        self._pasts = np.full(len(owners), None, object)
        self._ages = np.full(len(owners), _GRACE_STEPS)

    @property
    def leader(self) -> int:
        return int(self.log_weights.argmax())

    @property
    def switches(self) -> list[Switch]:
        return in_order(self._pasts[self.leader])

    @property
    def latest_switch(self) -> Switch | None:
        """On the way to the leading expert."""
        latest: Switch | None = self._pasts[self.leader]
        return latest

    def chance_of_switch(self, since_s: float) -> float:
        return float(np.exp(self.log_weights)[[bool(past and past.time_s >= since_s) for past in self._pasts]].sum())

    def pass_time(self, last_s: float, now_s: float, leaving_per_s: Array | float) -> Array:
        """The priors share out what leaves.

        Returns the heirs: those that owe most of their weight to the trickle, and take its main source's past.
        """
        if now_s <= last_s:
            return np.zeros(0, int)
        exposures = np.multiply(leaving_per_s, now_s - last_s)
        staying = self.log_weights - exposures
        leaving = self.log_weights + np.log(-np.expm1(-exposures))
        arriving = np.logaddexp.reduce(leaving) + self._log_priors
        source = int(leaving.argmax())
        self._ages += 1
        arriving[(self._ages < _GRACE_STEPS) & (arriving < staying + _GRACE_LOG_WEIGHT)] = -np.inf
        heirs = np.flatnonzero(arriving > staying)
        left = int(self._owners[source])
        past = self._pasts[source]
        owners = range(self._owners.max() + 1)
        pasts = np.array([past if own == left else Switch(last_s, now_s, left, own, past) for own in owners], object)
        self._pasts[heirs], self.log_weights = pasts[self._owners[heirs]], normalised(np.logaddexp(staying, arriving))
        self._ages[heirs] = 0
        return heirs

    def weigh(self, log_likelihoods: Array) -> float:
        """Returns the measurement's log-likelihood under the whole mixture."""
        joint = self.log_weights + log_likelihoods
        self.log_weights = normalised(joint)
        return float(joint.max() - self.log_weights.max())


class Soken(Schema):
    """His a, lambda 1, lambda 2, beta and mu, as in figure 3.11."""

    steadiness: float = Field(default=1.0, ge=0)
    steady_memory: float = Field(default=0.997, ge=0, lt=1)
    agile_memory: float = Field(default=0.95, ge=0, lt=1)
    agile_scale: float = Field(default=0.05, gt=0)
    window_steps: int = Field(default=100, ge=1)


class _SokenScore:
    """Eqs 3.23 to 3.31: an expert loses by standing far from the recent estimate, and by a bias in its innovations."""

    def __init__(self, tuning: Soken, parameters: Array) -> None:
        self._tuning = tuning
        self._parameters = parameters
        self._estimates: deque[Array] = deque(maxlen=tuning.window_steps)
        self._distances, self._biases = np.zeros((2, len(parameters)))

    def log_weights(self, evidence: Evidence, weights: Array) -> Array:
        tuning = self._tuning
        self._estimates.append(weights @ self._parameters)
        distances = ((np.mean(self._estimates, axis=0) - self._parameters) ** 2).sum(axis=1)
        self._distances += (1 - tuning.steady_memory) * (distances - self._distances)
        biases = np.nan_to_num(evidence.whitened.sum(axis=1), nan=1e6) / np.sqrt(len(weights))
        self._biases += (1 - tuning.agile_memory) * (biases - self._biases)
        unsteadiness = (self._distances - self._distances.min()) / max(np.ptp(self._distances), 1e-300)
        return normalised(-tuning.steadiness * unsteadiness - np.abs(self._biases) / tuning.agile_scale)


class FilterExperts(Experts[_Datum_contra], Protocol[_Datum_contra]):
    filters: Filters


class SwitchingBank(FlatBank[_Datum]):
    """`alm`, the adaptive likelihood mixture, weighs by the latest point alone and restarts every filter from their
    blend (Eq 3.21). `soken` weighs by his score, and `hybrid` does that and restarts them too.

    `parameters` has a row of numbers for each hypothesis; without it, all are equally far apart. Switches are timed
    from the first measurement. But for `markov`, one counts once its expert has led for ten steps.
    """

    def __init__(
        self,
        experts: FilterExperts[_Datum],
        layers: Sequence[Layer],
        weighting: Weighting,
        switches_per_s: float,
        soken: Soken,
        parameters: Array | None = None,
    ) -> None:
        super().__init__(experts, layers)
        count = len(self.hypotheses)
        self._weighting = weighting
        self._holder = experts
        self._chain = MarkovChain(self._gate.log_weights, np.arange(count))
        self._switches_per_s = switches_per_s
        self._score = _SokenScore(soken, np.eye(count) if parameters is None else parameters)
        self._leaders: deque[tuple[float, int]] = deque(maxlen=_HELD_STEPS + 1)
        self._held: int | None = None
        self._latest: Switch | None = None
        self._now_s: float | None = None

    @property
    def switches(self) -> list[Switch]:
        return self._chain.switches if self._weighting == "markov" else in_order(self._latest)

    def update(self, datum: _Datum) -> None:
        evidence, elapsed_s = self._step(datum)
        last_s, self._now_s = (0.0, 0.0) if self._now_s is None else (self._now_s, self._now_s + elapsed_s)
        if self._weighting == "markov":
            self._chain.weigh(evidence.log_likelihoods)
            donors = np.arange(len(self.hypotheses))
            # Looking one step ahead, since the filters must have their new states before they move.
            donors[self._chain.pass_time(self._now_s, 2 * self._now_s - last_s, self._switches_per_s)] = (
                self._chain.leader
            )
            self._holder.filters = self._holder.filters[donors]
            self.reweigh(self._chain.log_weights)
            return
        is_alm = self._weighting == "alm"
        self.reweigh(evidence.log_likelihoods if is_alm else self._score.log_weights(evidence, self.weights))
        if self._weighting != "soken":
            self._holder.filters = self._holder.filters.blended(self.weights)[[0] * len(self.hypotheses)]
        self._leaders.append((self._now_s, self.leader))
        recent = [leader for _, leader in self._leaders][1:]
        if self._held != self.leader and recent.count(self.leader) == _HELD_STEPS:
            if self._held is not None:
                self._latest = Switch(self._leaders[0][0], self._leaders[1][0], self._held, self.leader, self._latest)
            self._held = self.leader
