"""A bank of orbit filters over the burns and ballistic coefficients that a model file declares.

These are the manoeuvre bank of LaPointe (2016, section 4.7) and the ballistic bank of Hess (2016, appendix C). Burns
that nobody has declared are found by `burns` instead.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from estimator.filters.banks import FlatBank, HierarchicalBank, Hypothesis, Layer, Promotion
from estimator.filters.gates import LearningRate
from estimator.filters.unscented import SigmaPointRule, UnscentedKalmanFilter, UpdateResult
from estimator.filters.weights import fits_flat_bank, layer_summaries
from estimator.observations.observation import Observation
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.filter import ITERATED, OrbitFilter
from estimator.orbit.noise_model import OrbitNoiseModel
from estimator.orbit.state import VELOCITY
from skymodel.dynamics.orbit import BALLISTIC, velocity_normal_binormal_axes
from skymodel.targets.alternatives import Alternatives
from skymodel.time.utc import parse_utc

# The two parameters that a hypothesis may set.
MANOEUVRE = "manoeuvre"
DRAG = "ballistic_m2_kg"


class DeclaredBurn(NamedTuple):
    """A burn that a model file proposes.

    Attributes:
        time: When it happens, as UTC text.
        delta_v_m_s: The change along the velocity, along r x v, and outward.
    """

    time: str
    delta_v_m_s: tuple[float, float, float]


def declared_layers(alternatives: Alternatives) -> list[Layer]:
    """The layers for a model's `[bank]` table: one for each time of a burn, and one for the ballistic coefficients.

    The first value of each burn's layer is None, for no burn at all.
    """
    layers = []
    for manoeuvre in alternatives.manoeuvre:
        changes_m_s = [change for change in dict.fromkeys(manoeuvre.delta_v_m_s) if any(change)]
        burns = [DeclaredBurn(manoeuvre.time, change) for change in changes_m_s]
        layers.append(Layer(f"{MANOEUVRE} at {manoeuvre.time}", MANOEUVRE, (None, *burns)))
    coefficients_m2_kg = tuple(dict.fromkeys(alternatives.ballistic_m2_kg))
    if coefficients_m2_kg:
        layers.append(Layer(DRAG, DRAG, coefficients_m2_kg))
    return layers


class OrbitExperts:
    """The `Experts` for declared burns and ballistic coefficients: a batch of orbit filters that takes observations.

    A burn declared for before the first angle is ignored, as it cannot be told from the error of the a priori state.

    Args:
        a_priori: Where every filter starts.
        noise_model: The process and measurement noise.
        rule: The sigma-point rule.
    """

    def __init__(self, a_priori: APrioriState, noise_model: OrbitNoiseModel, rule: SigmaPointRule) -> None:
        self._new_filter = partial(OrbitFilter, a_priori, noise_model, rule)

    @property
    def filters(self) -> UnscentedKalmanFilter:
        """The batch, with a row for each hypothesis."""
        return self.orbit.filters

    @filters.setter
    def filters(self, filters: UnscentedKalmanFilter) -> None:
        self.orbit.filters = filters

    def initialise(self, hypotheses: Sequence[Hypothesis]) -> None:
        """Start every expert from the a priori state."""
        self.orbit = self._new_filter()
        self.branch(hypotheses, [0] * len(hypotheses))

    def branch(self, hypotheses: Sequence[Hypothesis], parents: Sequence[int], resets_covariance: bool = False) -> None:
        """Give the new experts their parents' states. The covariances are never reset."""
        self.orbit.filters = self.orbit.filters[list(parents)]
        burns = [cast(DeclaredBurn | None, hypothesis.get(MANOEUVRE)) for hypothesis in hypotheses]
        self._burns_tai_s = np.array([parse_utc(burn.time) if burn else np.inf for burn in burns])
        self._changes_km_s = np.array([burn.delta_v_m_s if burn else (0, 0, 0) for burn in burns]) / 1000
        self._ballistic_m2_kg = np.array([hypothesis.get(DRAG, np.nan) for hypothesis in hypotheses], float)

    def step(self, observation: Observation) -> tuple[UpdateResult, float]:
        """Predict to the observation, applying each expert's burn on the way, and update."""
        orbit = self.orbit
        elapsed_s = observation.tai_s - orbit.tai_s

        # A declared ballistic coefficient is held fixed, not estimated.
        is_fixed = np.isfinite(self._ballistic_m2_kg)
        orbit.filters.means[is_fixed, BALLISTIC] = self._ballistic_m2_kg[is_fixed]
        orbit.filters.covariances[is_fixed, BALLISTIC, :] = 0
        orbit.filters.covariances[is_fixed, :, BALLISTIC] = 0

        is_due = (orbit.tai_s < self._burns_tai_s) & (self._burns_tai_s <= observation.tai_s)
        for burn_tai_s in np.unique(self._burns_tai_s[is_due]):
            orbit.coast(float(burn_tai_s))
            changes_km_s = self._changes_km_s * (self._burns_tai_s == burn_tai_s)[:, None]
            local_axes = velocity_normal_binormal_axes(orbit.filters.means)
            orbit.filters.means[:, VELOCITY] += (changes_km_s[:, None] @ local_axes)[:, 0]
        return orbit.update(observation), elapsed_s


class DeclaredOrbits:
    """The HME over a model's burns and ballistic coefficients, and a flat bank beside it if that is small.

    Args:
        a_priori: Where every filter starts.
        layers: The candidates, from `declared_layers`.
    """

    def __init__(self, a_priori: APrioriState, layers: list[Layer]) -> None:
        # With one parameter there is nothing for the other layers to take over from the winner.
        has_several_parameters = len({layer.parameter for layer in layers}) > 1
        promotion = Promotion(restart="replay" if has_several_parameters else "nothing")
        new_experts = partial(OrbitExperts, a_priori, OrbitNoiseModel(), ITERATED)
        self._hierarchy = HierarchicalBank(new_experts(), layers, LearningRate(decay_per_s=0), promotion)
        self._flat = FlatBank(new_experts(), layers) if fits_flat_bank(layers) else None

    def update(self, observation: Observation) -> None:
        """Give the next observation to both banks."""
        self._hierarchy.update(observation)
        if self._flat:
            self._flat.update(observation)

    @property
    def layers(self) -> list[dict[str, Any]]:
        """The weights in each layer, as entries of `banks[]`."""
        return layer_summaries(self._hierarchy, self._flat)
