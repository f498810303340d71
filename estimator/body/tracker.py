"""A modelled object's size, material and attitude as its magnitudes stream in."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator.body.experts import declared_layers
from estimator.body.inference import AttitudeEstimate, BodyBank, BodyInference
from estimator.body.initial_conditions import InitialConditions, real_method
from estimator.filters.banks import FlatBank, Hierarchy
from estimator.filters.weights import is_small, standings
from estimator.observations.observation import Observation
from skymodel.arrays import Array, length
from skymodel.earth.site import Site
from skymodel.targets.model import TargetModel

_TUMBLING_RAD_S = np.radians(0.2)  # three times as fast as any orbit turns the nadir


@dataclass(frozen=True)
class ShapeEstimate:
    """`fit` is `explained`, `refined` (only sizes outside the bank fit) or `unexplained` (nothing does)."""

    fit: str
    initial_conditions: InitialConditions
    first_tai_s: float
    used: int
    size_m: Array
    sigma_size_m: Array
    attitude: AttitudeEstimate
    is_attitude_lost: bool

    @property
    def is_tumbling(self) -> bool:
        """By the filters' own rate, which can tell of a tumble that never repeats."""
        is_followed = (
            self.initial_conditions.motion.mode is None and self.attitude.is_converged and not self.is_attitude_lost
        )
        return is_followed and self.fit != "unexplained" and bool(length(self.attitude.rate_rad_s) > _TUMBLING_RAD_S)

    @property
    def footing(self) -> InitialConditions:
        """Another name for `initial_conditions`."""
        return self.initial_conditions

    def to_json(self) -> dict[str, Any]:
        is_known = self.fit != "unexplained"
        return {
            "fit": self.fit,
            "attitude_from": self.initial_conditions.name,
            "used": self.used,
            "size_m": self.size_m.tolist() if is_known else None,
            "sigma_size_m": self.sigma_size_m.tolist() if is_known else None,
            "attitude": self.attitude.to_json() if is_known else None,
            "attitude_lost": self.is_attitude_lost,
        }


class ShapeTracker:
    """Runs the HME and, if the combinations are few enough, a flat bank beside it for their probabilities."""

    def __init__(self, model: TargetModel, initial_conditions: InitialConditions) -> None:
        self.initial_conditions = initial_conditions
        method = real_method(model, initial_conditions)
        layered = method.model_copy(update={"gate": "hme"})
        is_flat = is_small(declared_layers(model))
        self._inference = BodyInference(
            model, initial_conditions.start, initial_conditions.motion, method if is_flat else layered
        )
        self._layered = (
            BodyBank(model, initial_conditions.start, initial_conditions.motion, layered) if is_flat else None
        )
        self._used = 0
        self._is_lost = False
        self._first_tai_s = np.inf
        self._used_tai_s: dict[Site | None, float] = {}

    def update(self, observation: Observation) -> None:
        body = self._inference.best
        gap_s = observation.tai_s - body.experts.tai_s
        sigma_rate_rad_s = float(np.sqrt(body.experts.filters.covariances[body.bank.leader].diagonal()[3:6].max()))
        self._is_lost = self._is_lost or not self.initial_conditions.can_bridge(gap_s, sigma_rate_rad_s)
        # Another site's point at the same moment is a view of its own.
        site = observation.measurement.site
        if (
            self._is_lost
            or 0 < observation.tai_s - self._used_tai_s.get(site, -np.inf) < self.initial_conditions.least_gap_s
        ):
            return
        self._used_tai_s[site] = observation.tai_s
        self._used, self._first_tai_s = self._used + 1, min(self._first_tai_s, observation.tai_s)
        self._inference.update(observation)
        if self._layered:
            self._layered.update(observation)

    def review(self, thorough: bool = True) -> None:
        self._inference.review(thorough)

    @property
    def layers(self) -> list[dict[str, Any]]:
        flat = self._inference.declared.bank
        hierarchy = (self._layered or self._inference.declared).bank
        assert isinstance(hierarchy, Hierarchy)
        return standings(hierarchy, flat if isinstance(flat, FlatBank) else None)

    @property
    def estimate(self) -> ShapeEstimate:
        best = self._inference.best
        fit = "unexplained" if not best.is_explained else "explained" if best is self._inference.declared else "refined"
        return ShapeEstimate(
            fit, self.initial_conditions, self._first_tai_s, self._used, *best.sizes_m, best.attitude, self._is_lost
        )
