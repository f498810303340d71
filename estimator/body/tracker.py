"""A modelled object's size, material and attitude as its magnitudes stream in."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator.body.experts import declared_layers
from estimator.body.inference import AttitudeEstimate, BodyBank, BodyInference
from estimator.body.initial_conditions import InitialConditions, operational_method
from estimator.body.layout import RATE_ERROR
from estimator.filters.banks import FlatBank, HierarchicalBank
from estimator.filters.weights import fits_flat_bank, layer_summaries
from estimator.observations.observation import Observation
from skymodel.arrays import Array, length
from skymodel.earth.site import Site
from skymodel.targets.model import TargetModel

_TUMBLING_RAD_S = np.radians(0.2)  # three times as fast as any orbit turns the nadir


@dataclass(frozen=True)
class ShapeEstimate:
    """What the banks conclude of a body's size and attitude.

    Attributes:
        fit: `explained`, `refined` if only sizes outside the model's bank fit, or `unexplained` if nothing does.
        initial_conditions: Where the attitude started from: a pointing mode, or the model's first attitude.
        first_tai_s: The time of the first point that was used.
        used: The number of points that were used.
        size_m: The sizes, in the order of the shape's own.
        sigma_size_m: Their standard deviations.
        attitude: The attitude at the last point that was used.
        is_attitude_lost: Whether a gap was too long to carry the attitude across, so that later points were not used.
    """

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
        """Whether it tumbles, by the filters' own rate, which can tell of a tumble that never repeats."""
        is_free = self.initial_conditions.motion.mode is None
        is_followed = is_free and self.attitude.is_converged and not self.is_attitude_lost
        return is_followed and self.fit != "unexplained" and bool(length(self.attitude.rate_rad_s) > _TUMBLING_RAD_S)

    @property
    def footing(self) -> InitialConditions:
        """Another name for `initial_conditions`."""
        return self.initial_conditions

    def to_json(self) -> dict[str, Any]:
        """Return the estimate as JSON. If nothing fits, the size and the attitude are null."""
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
    """Runs the HME and, if the combinations are few enough, a flat bank beside it for their probabilities.

    Args:
        model: The body, which must have a shape, and the hypotheses that it declares.
        initial_conditions: The a priori state, and whether a pointing mode is held.
    """

    def __init__(self, model: TargetModel, initial_conditions: InitialConditions) -> None:
        self.initial_conditions = initial_conditions
        start = initial_conditions.start
        motion = initial_conditions.motion
        flat_method = operational_method(model, initial_conditions)
        hme_method = flat_method.model_copy(update={"gate": "hme"})
        has_flat_bank = fits_flat_bank(declared_layers(model))
        # The estimates come from the flat bank if there is one, and then the HME runs only for its weights.
        self._inference = BodyInference(model, start, motion, flat_method if has_flat_bank else hme_method)
        self._hme = BodyBank(model, start, motion, hme_method) if has_flat_bank else None

        self._used = 0
        self._is_lost = False
        self._first_tai_s = np.inf
        self._last_used_tai_s: dict[Site | None, float] = {}

    def update(self, observation: Observation) -> None:
        """Take in the next observation, unless the attitude is lost or it follows its site's last too closely."""
        body = self._inference.best
        gap_s = observation.tai_s - body.experts.tai_s
        variances = body.experts.filters.covariances[body.bank.leader].diagonal()
        sigma_rate_rad_s = float(np.sqrt(variances[RATE_ERROR].max()))
        self._is_lost = self._is_lost or not self.initial_conditions.can_bridge(gap_s, sigma_rate_rad_s)

        # Another site's point at the same moment is a view of its own.
        site = observation.measurement.site
        spacing_s = observation.tai_s - self._last_used_tai_s.get(site, -np.inf)
        if self._is_lost or 0 < spacing_s < self.initial_conditions.min_spacing_s:
            return

        self._last_used_tai_s[site] = observation.tai_s
        self._used += 1
        self._first_tai_s = min(self._first_tai_s, observation.tai_s)
        self._inference.update(observation)
        if self._hme:
            self._hme.update(observation)

    def review(self, thorough: bool = True) -> None:
        """Search for other sizes if nothing fits, as `BodyInference.review` does."""
        self._inference.review(thorough)

    @property
    def layers(self) -> list[dict[str, Any]]:
        """The weights and probabilities of each layer's hypotheses, as JSON."""
        flat = self._inference.declared.bank
        hierarchy = (self._hme or self._inference.declared).bank
        assert isinstance(hierarchy, HierarchicalBank)
        return layer_summaries(hierarchy, flat if isinstance(flat, FlatBank) else None)

    @property
    def estimate(self) -> ShapeEstimate:
        """The size and the attitude by the best bank."""
        best = self._inference.best
        if not best.is_explained:
            fit = "unexplained"
        elif best is self._inference.declared:
            fit = "explained"
        else:
            fit = "refined"
        size_m, sigma_size_m = best.sizes_m
        return ShapeEstimate(
            fit=fit,
            initial_conditions=self.initial_conditions,
            first_tai_s=self._first_tai_s,
            used=self._used,
            size_m=size_m,
            sigma_size_m=sigma_size_m,
            attitude=best.attitude,
            is_attitude_lost=self._is_lost,
        )
