"""Orbit filters, one for each burn and each ballistic coefficient that a model file declares."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from estimator.filters.banks import FlatBank, Hierarchy, Hypothesis, Layer, Promotion
from estimator.filters.gates import Learning
from estimator.filters.unscented import Evidence, Filters, Rule
from estimator.filters.weights import is_small, standings
from estimator.observations.observation import Observation
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.assumptions import Assumptions
from estimator.orbit.filter import ITERATED, OrbitFilter
from skymodel.dynamics.orbit import BALLISTIC, velocity_normal_binormal_axes
from skymodel.targets.alternatives import Alternatives
from skymodel.time.utc import parse_utc

MANOEUVRE = "manoeuvre"
DRAG = "ballistic_m2_kg"


class DeclaredBurn(NamedTuple):
    time: str
    delta_v_m_s: tuple[float, float, float]


def declared_layers(alternatives: Alternatives) -> list[Layer]:
    """Each time's layer begins with no burn at all."""
    layers = [
        Layer(
            f"{MANOEUVRE} at {burns.time}",
            MANOEUVRE,
            (None, *(DeclaredBurn(burns.time, change) for change in dict.fromkeys(burns.delta_v_m_s) if any(change))),
        )
        for burns in alternatives.manoeuvre
    ]
    drags = tuple(dict.fromkeys(alternatives.ballistic_m2_kg))
    return [*layers, *([Layer(DRAG, DRAG, drags)] if drags else [])]


class OrbitExperts:
    """A burn declared for before the first angle cannot be told from the error of the first guess."""

    def __init__(self, guess: APrioriState, assumptions: Assumptions, rule: Rule) -> None:
        self._first = partial(OrbitFilter, guess, assumptions, rule)

    @property
    def filters(self) -> Filters:
        return self.orbit.filters

    @filters.setter
    def filters(self, filters: Filters) -> None:
        self.orbit.filters = filters

    def begin(self, hypotheses: Sequence[Hypothesis]) -> None:
        self.orbit = self._first()
        self.become(hypotheses, [0] * len(hypotheses))

    def become(self, hypotheses: Sequence[Hypothesis], donors: Sequence[int], resets_covariance: bool = False) -> None:
        self.orbit.filters = self.orbit.filters[list(donors)]
        burns = [cast(DeclaredBurn | None, hypothesis.get(MANOEUVRE)) for hypothesis in hypotheses]
        self._burns_tai_s = np.array([parse_utc(burn.time) if burn else np.inf for burn in burns])
        self._changes_km_s = np.array([burn.delta_v_m_s if burn else (0, 0, 0) for burn in burns]) / 1000
        self._drags_m2_kg = np.array([hypothesis.get(DRAG, np.nan) for hypothesis in hypotheses], float)

    def step(self, observation: Observation) -> tuple[Evidence, float]:
        orbit = self.orbit
        elapsed_s = observation.tai_s - self.orbit.tai_s
        is_held = np.isfinite(self._drags_m2_kg)
        orbit.filters.means[is_held, BALLISTIC] = self._drags_m2_kg[is_held]
        orbit.filters.covariances[is_held, BALLISTIC] = orbit.filters.covariances[is_held, :, BALLISTIC] = 0
        for tai_s in np.unique(
            self._burns_tai_s[(orbit.tai_s < self._burns_tai_s) & (self._burns_tai_s <= observation.tai_s)]
        ):
            orbit.coast(float(tai_s))
            changes_km_s = self._changes_km_s * (self._burns_tai_s == tai_s)[:, None]
            orbit.filters.means[:, 3:6] += (changes_km_s[:, None] @ velocity_normal_binormal_axes(orbit.filters.means))[
                :, 0
            ]
        return orbit.update(observation), elapsed_s


class DeclaredOrbits:
    """The HME over a model's burns and ballistic coefficients, and a flat bank beside it if that is small."""

    def __init__(self, guess: APrioriState, layers: list[Layer]) -> None:
        # With one trait there is nothing for the other layers to take over from the winner.
        promotion = Promotion(restart="replay" if len({layer.trait for layer in layers}) > 1 else "nothing")
        self._hierarchy = Hierarchy(
            OrbitExperts(guess, Assumptions(), ITERATED), layers, Learning(decay_per_s=0), promotion
        )
        self._flat = FlatBank(OrbitExperts(guess, Assumptions(), ITERATED), layers) if is_small(layers) else None

    def update(self, observation: Observation) -> None:
        self._hierarchy.update(observation)
        if self._flat:
            self._flat.update(observation)

    @property
    def layers(self) -> list[dict[str, Any]]:
        return standings(self._hierarchy, self._flat)
