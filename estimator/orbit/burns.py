"""The manoeuvre bank: an expert for a burn of each of several sizes at every node of an arc.

One pass of the smoother gives every expert's evidence and its estimate of the burn, so the bank can be as fine
in time as the angles call for.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimator.filters.gates import normalised
from estimator.filters.smoother import Smoothed, smooth
from estimator.orbit.arc import Arc, FitHypothesis, Kick
from estimator.orbit.assumptions import leg_s
from skymodel.arrays import Array, dot, length, rotate
from skymodel.dynamics.orbit import velocity_normal_binormal_axes
from skymodel.time.utc import format_utc

_SIZES_KM_S = np.array([0.01, 0.1, 1.0, 10.0]) / 1000
_LEAST_POINTS_AFTER = 3
_ZOOMS = 5
_NODES_PER_ZOOM = 16
_RESOLVED_WEIGHT = 0.25
AXES = ("along_track", "cross_track", "radial")


@dataclass(frozen=True)
class Burn:
    """The likeliest time, and the span that holds 99 % of the probability.

    The change of velocity is along the velocity, along r x v, and outward at right angles to both.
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
        def by_axis(vector: Array | None) -> dict[str, float] | None:
            return None if vector is None else dict(zip(AXES, vector.tolist(), strict=True))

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
    """`log_odds` is the evidence for one more burn somewhere in the arc, against none."""

    def __init__(self, arc: Arc, smoothed: Smoothed) -> None:
        self._tai_s = arc.tai_s
        self._states = arc.states
        precisions, axes = np.linalg.eigh(smoothed.informations[:, 3:6, 3:6])
        scores = rotate(axes.swapaxes(1, 2), smoothed.scores[:, 3:6])
        # Sizes, then nodes, then the axes in which each node's information is diagonal.
        priors = _SIZES_KM_S[:, None, None] ** 2
        self._variances = priors / (1 + priors * np.maximum(precisions, 0))
        self._changes = self._variances * scores
        self._axes = axes
        log_factors = (self._changes * scores + np.log(self._variances / priors)).sum(axis=-1) / 2
        edges_tai_s = np.concatenate([arc.tai_s[:1], (arc.tai_s[1:] + arc.tai_s[:-1]) / 2, arc.tai_s[-1:]])
        self._edges_tai_s = edges_tai_s
        widths_s = np.diff(edges_tai_s)
        used_nodes = arc.node_of[arc.is_used]
        nodes = np.arange(len(widths_s))
        is_open = (widths_s > 0) & (len(used_nodes) - np.searchsorted(used_nodes, nodes) > _LEAST_POINTS_AFTER - 1)
        is_open[0] = False
        self.log_odds = -np.inf
        self._weights = np.zeros(log_factors.shape)
        if is_open.any():
            log_joint = log_factors[:, is_open] + np.log(widths_s[is_open] / widths_s.sum() / len(_SIZES_KM_S))
            self.log_odds = float(np.logaddexp.reduce(log_joint.ravel()))
            self._weights[:, is_open] = np.exp(normalised(log_joint.ravel())).reshape(log_joint.shape)
        self._by_node = self._weights.sum(axis=0)
        self._best = int((self._by_node / np.maximum(widths_s, 1e-9)).argmax())

    def finer_nodes_tai_s(self) -> Array:
        """None, once no single node holds much of the probability."""
        heaviest = int(self._by_node.argmax())
        first_tai_s, last_tai_s = self._tai_s[np.clip([heaviest - 1, heaviest + 1], 0, len(self._tai_s) - 1)]
        is_coarse = self._by_node[heaviest] > _RESOLVED_WEIGHT and last_tai_s - first_tai_s > 1
        return np.linspace(first_tai_s, last_tai_s, _NODES_PER_ZOOM)[1:-1] if is_coarse else np.empty(0)

    def burn(self) -> Burn:
        to_local = velocity_normal_binormal_axes(self._states) @ self._axes
        changes_m_s = 1000 * rotate(to_local, self._changes)
        variances_m2_s2 = 1e6 * rotate(to_local**2, self._variances)
        change_m_s = np.tensordot(self._weights, changes_m_s, 2)
        variance_m2_s2 = np.tensordot(self._weights, variances_m2_s2 + (changes_m_s - change_m_s) ** 2, 2)
        sizes_m_s = length(changes_m_s)
        size_m_s = float((self._weights * sizes_m_s).sum())
        lengthwise = 1e6 * dot(self._variances, self._changes**2) / np.maximum(dot(self._changes, self._changes), 1e-60)
        tai_s = float(self._tai_s[self._best])
        reached = np.concatenate([[0], np.cumsum(self._by_node)])
        first, last = np.searchsorted(reached, [0.005, 0.995])
        return Burn(
            tai_s,
            float(np.sqrt(self._by_node @ ((self._tai_s - tai_s) ** 2 + np.diff(self._edges_tai_s) ** 2 / 12))),
            min(float(self._edges_tai_s[first - 1]), tai_s),
            max(float(self._edges_tai_s[last]), tai_s),
            size_m_s,
            float(np.sqrt((self._weights * (lengthwise + (sizes_m_s - size_m_s) ** 2)).sum())),
            change_m_s,
            np.sqrt(variance_m2_s2),
            self.log_odds,
        )

    def kick(self) -> Kick:
        """Room for the likeliest burn. One that comes a little late leaves the object short of where it would be."""
        size = int(self._weights[:, self._best].argmax())
        change_km_s = self._axes[self._best] @ self._changes[size, self._best]
        slip_s = min(3 * self.burn().sigma_s, leg_s(self._states[self._best], 0.5))
        covariance = np.diag([0.0] * 3 + [_SIZES_KM_S[size] ** 2] * 3)
        covariance[:3, :3] = slip_s**2 * np.outer(change_km_s, change_km_s)
        return Kick(float(self._tai_s[self._best]), covariance)


def locate_burn(arc: Arc, story: FitHypothesis) -> BurnBank:
    """The bank for one burn beyond those in the story, refined in time and with the arc bent to the best of it."""
    bank = BurnBank(arc, smooth(arc.system(story)))
    for zoom in range(_ZOOMS):
        finer_tai_s = bank.finer_nodes_tai_s()
        if not np.isfinite(bank.log_odds) or (zoom and not len(finer_tai_s)):
            break
        arc.settle(replace(story, kicks=(*story.kicks, bank.kick())))
        arc.add_nodes(finer_tai_s)
        bank = BurnBank(arc, smooth(arc.system(story)))
    return bank


def refine_nodes(arc: Arc, story: FitHypothesis) -> None:
    """Add nodes where a burn is suspected. A large one fits only at its very time, and would lose between nodes."""
    for _ in range(_ZOOMS):
        bank = BurnBank(arc, smooth(arc.system(story)))
        if bank.log_odds < 0 or not len(finer_tai_s := bank.finer_nodes_tai_s()):
            return
        arc.add_nodes(finer_tai_s)
