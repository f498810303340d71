"""Weightings under which the true hypothesis may change. Equation numbers are Hess's (2016).

Under Bayes' rule alone, an expert that has been wrong for long is locked out even once it is right. `MarkovChain` mends
that with a probability of switching, and is the default. `SwitchingBank` also offers the three weightings that Hess
compares: the adaptive likelihood mixture, Soken's likelihood, and their hybrid.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, TypeVar

import numpy as np
from pydantic import AliasChoices, Field

from estimator.filters.banks import Experts, FlatBank, Layer
from estimator.filters.gates import normalised_log_weights
from estimator.filters.unscented import UnscentedKalmanFilter, UpdateResult
from skymodel.arrays import Array
from skymodel.files.toml import Schema

_Measurement_contra = TypeVar("_Measurement_contra", contravariant=True)
_Measurement = TypeVar("_Measurement")

Weighting = Literal["markov", "alm", "soken", "hybrid"]
# Hess's weightings waver from step to step, so a switch counts only once the new leader has led for this many.
_CONFIRMING_STEPS = 10
# An expert that has just restarted is uncertain, so it predicts poorly and would be restarted again at once. For so
# many steps it is spared that, unless the log-weight that would flow in exceeds its own by the margin.
_GRACE_STEPS = 6
_GRACE_LOG_MARGIN = 9.0
_FAILED_INNOVATION = 1e6  # stands in for the NaN of a failed filter, and takes away all its weight


@dataclass(frozen=True, eq=False)
class Switch:
    """A change of the true hypothesis between two measurements, as a link in a list of them.

    Attributes:
        not_before_s: The time of the last measurement before the change.
        time_s: The time of the first one after it.
        left: The index of the hypothesis before.
        entered: The index of the hypothesis after.
        earlier: The switch before this one, if any.
    """

    not_before_s: float
    time_s: float
    left: int
    entered: int
    earlier: "Switch | None"


def _oldest_first(latest: Switch | None) -> list[Switch]:
    switches = []
    while latest:
        switches.append(latest)
        latest = latest.earlier
    return switches[::-1]


class MarkovChain:
    """Bayes' rule for a hypothesis that switches at random times, so that a little weight always flows to every expert.

    Each expert remembers the switches on its likeliest path, as in the Viterbi algorithm. A change is thus dated from
    when the evidence for it began, not from when it sufficed.

    Args:
        log_priors: The log-probability of each expert at the start and after any switch, shape (experts,).
        hypothesis_indices: The hypothesis that each expert stands for, shape (experts,). A move between two experts
            of one hypothesis is not recorded as a switch.

    Attributes:
        log_weights: The log-probability of each expert now.
    """

    def __init__(self, log_priors: Array, hypothesis_indices: Array) -> None:
        self._log_priors = log_priors
        self._hypothesis_of = hypothesis_indices
        self.log_weights = log_priors.copy()
        self._latest_switches = np.full(len(hypothesis_indices), None, object)
        self._steps_since_restart = np.full(len(hypothesis_indices), _GRACE_STEPS)

    @property
    def leader(self) -> int:
        """The index of the likeliest expert."""
        return int(self.log_weights.argmax())

    @property
    def switches(self) -> list[Switch]:
        """The switches on the path to the likeliest expert, oldest first."""
        return _oldest_first(self._latest_switches[self.leader])

    @property
    def latest_switch(self) -> Switch | None:
        """The last switch on the path to the likeliest expert."""
        latest: Switch | None = self._latest_switches[self.leader]
        return latest

    def switch_probability(self, since_s: float) -> float:
        """The probability that there has been a switch at or after a time."""
        has_switched = [bool(switch and switch.time_s >= since_s) for switch in self._latest_switches]
        return float(np.exp(self.log_weights)[has_switched].sum())

    def pass_time(self, last_s: float, now_s: float, switches_per_s: Array | float) -> Array:
        """The time update: some weight leaves each expert, and is shared out by the priors.

        Args:
            last_s: The time of the last measurement.
            now_s: The time of the next.
            switches_per_s: The rate at which weight leaves, for all the experts or for each.

        Returns:
            The indices of the experts that now owe most of their weight to a switch. They take over the path of the
            expert that gave most, and the caller should restart their filters.
        """
        if now_s <= last_s:
            return np.zeros(0, int)

        # Switches are a Poisson process, so the probability of none is exp(-expected_switches).
        expected_switches = np.multiply(switches_per_s, now_s - last_s)
        log_staying = self.log_weights - expected_switches
        log_leaving = self.log_weights + np.log(-np.expm1(-expected_switches))
        log_arriving = np.logaddexp.reduce(log_leaving) + self._log_priors

        self._steps_since_restart += 1
        is_spared = (self._steps_since_restart < _GRACE_STEPS) & (log_arriving < log_staying + _GRACE_LOG_MARGIN)
        log_arriving[is_spared] = -np.inf
        restarted = np.flatnonzero(log_arriving > log_staying)

        paths = self._paths_from(int(log_leaving.argmax()), last_s, now_s)
        self._latest_switches[restarted] = paths[self._hypothesis_of[restarted]]
        self._steps_since_restart[restarted] = 0
        self.log_weights = normalised_log_weights(np.logaddexp(log_staying, log_arriving))
        return restarted

    def weigh(self, log_likelihoods: Array) -> float:
        """The measurement update, by Bayes' rule.

        Args:
            log_likelihoods: The measurement's log-likelihood under each expert, shape (experts,).

        Returns:
            Its log-likelihood under the whole mixture.
        """
        log_joint = self.log_weights + log_likelihoods
        self.log_weights = normalised_log_weights(log_joint)
        return float(log_joint.max() - self.log_weights.max())

    def _paths_from(self, source: int, last_s: float, now_s: float) -> Array:
        """For each hypothesis, the latest switch of a path that comes to it now from the expert `source`."""
        left = int(self._hypothesis_of[source])
        earlier = self._latest_switches[source]
        paths = [
            earlier if entered == left else Switch(last_s, now_s, left, entered, earlier)
            for entered in range(self._hypothesis_of.max() + 1)
        ]
        return np.array(paths, object)


class SokenTuning(Schema):
    """The tuning of Soken's likelihood. The defaults are those of figure 3.11.

    Attributes:
        steady_state_weight: The largest penalty for steady-state error, a in Eq 3.27.
        steady_state_smoothing: The coefficient of that error's low-pass filter, lambda_1 in Eq 3.26.
        innovation_smoothing: The coefficient of the innovations' low-pass filter, lambda_2 in Eq 3.30.
        innovation_scale: The filtered innovation that costs one unit of log-weight, beta in Eq 3.31.
        window_steps: The length of the parameter estimate's moving average, mu in Eq 3.24.
    """

    steady_state_weight: float = Field(
        default=1.0, ge=0, validation_alias=AliasChoices("steady_state_weight", "steadiness")
    )
    steady_state_smoothing: float = Field(
        default=0.997, ge=0, lt=1, validation_alias=AliasChoices("steady_state_smoothing", "steady_memory")
    )
    innovation_smoothing: float = Field(
        default=0.95, ge=0, lt=1, validation_alias=AliasChoices("innovation_smoothing", "agile_memory")
    )
    innovation_scale: float = Field(
        default=0.05, gt=0, validation_alias=AliasChoices("innovation_scale", "agile_scale")
    )
    window_steps: int = Field(default=100, ge=1)


class _SokenLikelihood:
    """Soken's likelihood: an expert loses by lying far from the recent estimate, and by a bias in its innovations."""

    def __init__(self, tuning: SokenTuning, parameter_vectors: Array) -> None:
        self._tuning = tuning
        self._parameter_vectors = parameter_vectors
        self._recent_estimates: deque[Array] = deque(maxlen=tuning.window_steps)
        self._smoothed_errors = np.zeros(len(parameter_vectors))
        self._smoothed_innovations = np.zeros(len(parameter_vectors))

    def log_weights(self, result: UpdateResult, weights: Array) -> Array:
        """The experts' new log-weights, from their latest update and their weights before it."""
        tuning = self._tuning

        # The steady-state term, q_1.
        self._recent_estimates.append(weights @ self._parameter_vectors)
        mean_estimate = np.mean(self._recent_estimates, axis=0)  # Eq 3.24
        errors = ((mean_estimate - self._parameter_vectors) ** 2).sum(axis=1)  # Eq 3.25
        self._smoothed_errors += (1 - tuning.steady_state_smoothing) * (errors - self._smoothed_errors)  # Eq 3.26
        error_range = max(np.ptp(self._smoothed_errors), 1e-300)
        relative_errors = (self._smoothed_errors - self._smoothed_errors.min()) / error_range
        steady_state_penalties = tuning.steady_state_weight * relative_errors  # Eq 3.27

        # The agility term, q_2.
        sums = np.nan_to_num(result.whitened_innovations.sum(axis=1), nan=_FAILED_INNOVATION)
        metrics = sums / np.sqrt(len(weights))  # Eq 3.29
        self._smoothed_innovations += (1 - tuning.innovation_smoothing) * (metrics - self._smoothed_innovations)
        agility_penalties = np.abs(self._smoothed_innovations) / tuning.innovation_scale  # Eqs 3.30 and 3.31

        return normalised_log_weights(-steady_state_penalties - agility_penalties)  # Eq 3.23


class FilterExperts(Experts[_Measurement_contra], Protocol[_Measurement_contra]):
    """Experts whose batch of filters a bank may read and replace, so as to restart some from others."""

    filters: UnscentedKalmanFilter


class SwitchingBank(FlatBank[_Measurement]):
    """A flat bank that follows changes of the true hypothesis.

    Args:
        experts: The filters, which the bank initialises.
        layers: The candidate values.
        weighting: `markov` is Bayes' rule with a `MarkovChain`. `alm`, the adaptive likelihood mixture, weighs by the
            latest measurement alone (Eq 3.21) and restarts every filter from the mixture's moments (Eq 3.20). `soken`
            weighs by Soken's likelihood (Eq 3.23), and `hybrid` does that and restarts the filters as `alm` does.
        switches_per_s: The prior rate of switches, for `markov`.
        soken: The tuning of `soken` and `hybrid`.
        parameter_vectors: Each hypothesis as a row of numbers, for the distances of Eq 3.25. Without it, all the
            hypotheses are equally far apart.
    """

    def __init__(
        self,
        experts: FilterExperts[_Measurement],
        layers: Sequence[Layer],
        weighting: Weighting,
        switches_per_s: float,
        soken: SokenTuning,
        parameter_vectors: Array | None = None,
    ) -> None:
        super().__init__(experts, layers)
        count = len(self.hypotheses)
        self._weighting = weighting
        self._filter_experts = experts
        self._chain = MarkovChain(self._gate.log_weights, np.arange(count))
        self._switches_per_s = switches_per_s
        self._soken = _SokenLikelihood(soken, np.eye(count) if parameter_vectors is None else parameter_vectors)
        self._recent_times_s: deque[float] = deque(maxlen=_CONFIRMING_STEPS + 1)
        self._recent_leaders: deque[int] = deque(maxlen=_CONFIRMING_STEPS + 1)
        self._confirmed_leader: int | None = None
        self._latest_switch: Switch | None = None
        self._now_s: float | None = None

    @property
    def switches(self) -> list[Switch]:
        """The switches so far, oldest first, timed from the first measurement.

        Except under `markov`, a switch counts once its expert has led for ten steps.
        """
        return self._chain.switches if self._weighting == "markov" else _oldest_first(self._latest_switch)

    def update(self, measurement: _Measurement) -> None:
        """Step every expert, weigh them, and restart those that the weighting calls for. None is pruned."""
        result, elapsed_s = self._step(measurement)
        if self._now_s is None:
            last_s = 0.0
            self._now_s = 0.0
        else:
            last_s = self._now_s
            self._now_s += elapsed_s

        if self._weighting == "markov":
            self._update_chain(result, last_s, self._now_s)
            return

        if self._weighting == "alm":
            self.reweigh(result.log_likelihoods)
        else:
            self.reweigh(self._soken.log_weights(result, self.weights))
        if self._weighting != "soken":
            mixture = self._filter_experts.filters.merged(self.weights)
            self._filter_experts.filters = mixture[[0] * len(self.hypotheses)]
        self._confirm_leader(self._now_s)

    def _update_chain(self, result: UpdateResult, last_s: float, now_s: float) -> None:
        self._chain.weigh(result.log_likelihoods)
        # The chain runs one step ahead, since restarted filters must have their new states before they are predicted.
        next_s = 2 * now_s - last_s
        parents = np.arange(len(self.hypotheses))
        leader = self._chain.leader
        restarted = self._chain.pass_time(now_s, next_s, self._switches_per_s)
        parents[restarted] = leader
        self._filter_experts.filters = self._filter_experts.filters[parents]
        self.reweigh(self._chain.log_weights)

    def _confirm_leader(self, now_s: float) -> None:
        """Record a switch once a new leader has led for long enough, dated from when it took the lead."""
        leader = self.leader
        self._recent_times_s.append(now_s)
        self._recent_leaders.append(leader)
        steps_led = list(self._recent_leaders)[1:].count(leader)
        if leader == self._confirmed_leader or steps_led != _CONFIRMING_STEPS:
            return
        if self._confirmed_leader is not None:
            self._latest_switch = Switch(
                self._recent_times_s[0], self._recent_times_s[1], self._confirmed_leader, leader, self._latest_switch
            )
        self._confirmed_leader = leader
