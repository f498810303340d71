"""The manoeuvre bank: an expert for a burn of each of several sizes at every node of an arc.

A burn is a shock to the velocity, so one pass of the smoother gives every expert's evidence and its estimate of the
burn (de Jong and Penzer 1998). No filter is run for each, and the bank can be as fine in time as the angles call for.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator.filters.gates import normalised_log_weights
from estimator.filters.smoother import Smoothed, smooth
from estimator.orbit.arc import Arc, FitHypothesis, ImpulseNoise
from estimator.orbit.noise_model import time_to_sweep_s
from estimator.orbit.state import POSITION, VELOCITY
from skymodel.arrays import Array, dot, length, rotate
from skymodel.dynamics.orbit import velocity_normal_binormal_axes
from skymodel.time.utc import format_utc

_AXES = ("along_track", "cross_track", "radial")
# Each expert's prior sigma on every axis of the burn. A decade apart, they cover 1 cm/s to 10 m/s about evenly.
_PRIOR_SIGMAS_KM_S = np.array([0.01, 0.1, 1.0, 10.0]) / 1000
# A burn's three components could absorb the error of fewer points, whatever its cause.
_MIN_POINTS_AFTER = 3
_TIME_QUANTILES = (0.005, 0.995)

# A burn's time is resolved by adding nodes around any that holds more than this probability, down to a second.
# Each round makes the spacing there about eight times finer.
_MAX_NODE_PROBABILITY = 0.25
_MIN_REFINED_SPAN_S = 1
_NODES_PER_REFINEMENT = 16
_MAX_REFINEMENTS = 5
# An error in a burn's time moves the object along a straight line only for a small part of the orbit.
_MAX_TIMING_ERROR_RAD = 0.5


@dataclass(frozen=True)
class Burn:
    """An impulsive manoeuvre.

    Attributes:
        tai_s: Its likeliest time.
        sigma_s: The standard deviation of that time.
        earliest_tai_s: The start of the span that holds 99 % of the probability.
        latest_tai_s: The end of that span.
        size_m_s: The size of the change of velocity, delta-v.
        sigma_size_m_s: Its standard deviation.
        change_m_s: The change along the velocity, along r x v, and outward at right angles to both, shape (3,).
            This and the fields after it are None for a burn found in an element history.
        sigma_change_m_s: The standard deviation of each component.
        log_odds: The natural logarithm of the Bayes factor for this burn against none.
    """

    tai_s: float
    sigma_s: float
    earliest_tai_s: float
    latest_tai_s: float
    size_m_s: float
    sigma_size_m_s: float
    change_m_s: Array | None = None
    sigma_change_m_s: Array | None = None
    log_odds: float | None = None

    def to_json(self) -> dict[str, Any]:
        """The burn as an entry of `manoeuvres[]`."""

        def by_axis(vector: Array | None) -> dict[str, float] | None:
            return None if vector is None else dict(zip(_AXES, vector.tolist(), strict=True))

        return {
            "time": format_utc(self.tai_s, 0),
            "sigma_time_s": self.sigma_s,
            "earliest": format_utc(self.earliest_tai_s, 0),
            "latest": format_utc(self.latest_tai_s, 0),
            "delta_v_m_s": self.size_m_s,
            "sigma_delta_v_m_s": self.sigma_size_m_s,
            "components_m_s": by_axis(self.change_m_s),
            "sigma_components_m_s": by_axis(self.sigma_change_m_s),
            "log_odds": self.log_odds,
        }


class BurnBank:
    """The posterior of one more burn in an arc, over its time, its prior size and its change of velocity.

    Args:
        arc: The arc, with a node at each time to try.
        smoothed: The smoother's result for the arc without that burn.

    Attributes:
        log_odds: The log of the Bayes factor for such a burn anywhere in the arc, against none. It is -inf if no node
            has enough points after it.
    """

    def __init__(self, arc: Arc, smoothed: Smoothed) -> None:
        self._tai_s = arc.tai_s
        self._states = arc.states

        # In the principal axes of each node's information N, a burn's three components are independent.
        informations, self._principal_axes = np.linalg.eigh(smoothed.informations[:, VELOCITY, VELOCITY])
        scores = rotate(self._principal_axes.swapaxes(1, 2), smoothed.scores[:, VELOCITY])

        # With prior variance p and score r, a component's posterior has variance v = p / (1 + p N) and mean v r,
        # and its log Bayes factor is (v r^2 + log(v / p)) / 2. These arrays have shape (sizes, nodes, 3).
        prior_variances = _PRIOR_SIGMAS_KM_S[:, None, None] ** 2
        self._variances_km2_s2 = prior_variances / (1 + prior_variances * np.maximum(informations, 0))
        self._changes_km_s = self._variances_km2_s2 * scores
        log_variance_ratios = np.log(self._variances_km2_s2 / prior_variances)
        log_bayes_factors = (self._changes_km_s * scores + log_variance_ratios).sum(axis=-1) / 2

        # The prior is uniform over the sizes and over time, and each node stands for the times nearest to it.
        self._edges_tai_s = np.concatenate([arc.tai_s[:1], (arc.tai_s[1:] + arc.tai_s[:-1]) / 2, arc.tai_s[-1:]])
        widths_s = np.diff(self._edges_tai_s)
        used_nodes = arc.node_of[arc.is_used]
        points_after = len(used_nodes) - np.searchsorted(used_nodes, np.arange(len(widths_s)))
        is_candidate = (widths_s > 0) & (points_after >= _MIN_POINTS_AFTER)
        is_candidate[0] = False  # a burn there cannot be told from the error of the a priori state

        self.log_odds = -np.inf
        self._weights = np.zeros(log_bayes_factors.shape)
        if is_candidate.any():
            log_priors = np.log(widths_s[is_candidate] / widths_s.sum() / len(_PRIOR_SIGMAS_KM_S))
            log_joint = log_bayes_factors[:, is_candidate] + log_priors
            self.log_odds = float(np.logaddexp.reduce(log_joint.ravel()))
            self._weights[:, is_candidate] = np.exp(normalised_log_weights(log_joint.ravel())).reshape(log_joint.shape)
        self._node_probabilities = self._weights.sum(axis=0)
        self._likeliest_node = int((self._node_probabilities / np.maximum(widths_s, 1e-9)).argmax())

    def finer_nodes_tai_s(self) -> Array:
        """The times of new nodes around the most probable one; empty once no node holds much of the probability."""
        heaviest = int(self._node_probabilities.argmax())
        first_tai_s, last_tai_s = self._tai_s[np.clip([heaviest - 1, heaviest + 1], 0, len(self._tai_s) - 1)]
        is_heavy = self._node_probabilities[heaviest] > _MAX_NODE_PROBABILITY
        if is_heavy and last_tai_s - first_tai_s > _MIN_REFINED_SPAN_S:
            return np.linspace(first_tai_s, last_tai_s, _NODES_PER_REFINEMENT)[1:-1]
        return np.empty(0)

    def burn(self) -> Burn:
        """The burn's time and size, as moments of the mixture of all the experts."""
        to_local = velocity_normal_binormal_axes(self._states) @ self._principal_axes
        changes_m_s = 1000 * rotate(to_local, self._changes_km_s)
        variances_m2_s2 = 1e6 * rotate(to_local**2, self._variances_km2_s2)
        change_m_s = np.tensordot(self._weights, changes_m_s, 2)
        variance_m2_s2 = np.tensordot(self._weights, variances_m2_s2 + (changes_m_s - change_m_s) ** 2, 2)

        # Each expert's size is uncertain by its variance in the direction of its own change.
        sizes_m_s = length(changes_m_s)
        size_m_s = float((self._weights * sizes_m_s).sum())
        squared_sizes_km2_s2 = np.maximum(dot(self._changes_km_s, self._changes_km_s), 1e-60)
        size_variances_m2_s2 = 1e6 * dot(self._variances_km2_s2, self._changes_km_s**2) / squared_sizes_km2_s2
        size_variance_m2_s2 = (self._weights * (size_variances_m2_s2 + (sizes_m_s - size_m_s) ** 2)).sum()

        # The time is uniform within each node's interval, which adds a twelfth of the squared width.
        tai_s = float(self._tai_s[self._likeliest_node])
        squared_errors_s2 = (self._tai_s - tai_s) ** 2 + np.diff(self._edges_tai_s) ** 2 / 12
        cumulative = np.concatenate([[0], np.cumsum(self._node_probabilities)])
        first, last = np.searchsorted(cumulative, _TIME_QUANTILES)
        return Burn(
            tai_s=tai_s,
            sigma_s=float(np.sqrt(self._node_probabilities @ squared_errors_s2)),
            earliest_tai_s=min(float(self._edges_tai_s[first - 1]), tai_s),
            latest_tai_s=max(float(self._edges_tai_s[last]), tai_s),
            size_m_s=size_m_s,
            sigma_size_m_s=float(np.sqrt(size_variance_m2_s2)),
            change_m_s=change_m_s,
            sigma_change_m_s=np.sqrt(variance_m2_s2),
            log_odds=self.log_odds,
        )

    def impulse(self) -> ImpulseNoise:
        """The process noise that makes room for the likeliest burn."""
        node = self._likeliest_node
        size = int(self._weights[:, node].argmax())
        covariance = np.diag([0.0] * 3 + [_PRIOR_SIGMAS_KM_S[size] ** 2] * 3)

        # A burn that comes a little late leaves the object short of where it would be, by delta-v times the delay.
        change_km_s = self._principal_axes[node] @ self._changes_km_s[size, node]
        timing_error_s = min(3 * self.burn().sigma_s, time_to_sweep_s(self._states[node], _MAX_TIMING_ERROR_RAD))
        covariance[POSITION, POSITION] = timing_error_s**2 * np.outer(change_km_s, change_km_s)
        return ImpulseNoise(float(self._tai_s[node]), covariance)


def locate_burn(arc: Arc, hypothesis: FitHypothesis) -> BurnBank:
    """The bank for one burn beyond those of a hypothesis, refined in time.

    The arc gains nodes, and its reference orbit is fitted with the likeliest burn so that the linearisation holds.
    """
    bank = _bank_for(arc, hypothesis)
    for refinement in range(_MAX_REFINEMENTS):
        finer_tai_s = bank.finer_nodes_tai_s()
        is_resolved = refinement > 0 and not len(finer_tai_s)
        if not np.isfinite(bank.log_odds) or is_resolved:
            break
        arc.converge(hypothesis.with_impulse(bank.impulse()))
        arc.add_nodes(finer_tai_s)
        bank = _bank_for(arc, hypothesis)
    return bank


def refine_nodes(arc: Arc, hypothesis: FitHypothesis) -> None:
    """Add nodes where a burn is suspected. A large one fits only at its very time, and would lose between nodes."""
    for _ in range(_MAX_REFINEMENTS):
        bank = _bank_for(arc, hypothesis)
        if bank.log_odds < 0:
            return
        finer_tai_s = bank.finer_nodes_tai_s()
        if not len(finer_tai_s):
            return
        arc.add_nodes(finer_tai_s)


def _bank_for(arc: Arc, hypothesis: FitHypothesis) -> BurnBank:
    return BurnBank(arc, smooth(arc.linear_system(hypothesis)))
