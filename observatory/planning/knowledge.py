"""What the estimators have concluded about an object, as far as it bears on when to look again."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from estimator.signature.record import Signature
from skymodel.arrays import Array
from skymodel.constants import DAY_S
from skymodel.elements.element_set import ElementSet
from skymodel.targets.model import TargetModel
from skymodel.time.utc import parse_utc

_SIDEREAL_REV_DAY = 1.0027
_DAYS_BETWEEN_CHANGES = {"held on station": 7.0, "other": 30.0, "adrift": 300.0, "dead": 1000.0}
_REMEMBERED_S = 7 * DAY_S
_ONE_SOLUTION = 0.9
_DEAD_NAME = re.compile(r"\b(DEB|R/B|AKM)\b")


@dataclass(frozen=True, eq=False)
class KnownOrbit:
    """`state` is position, velocity, and perhaps the two ratios of area to mass; `covariance` is of the first six."""

    tai_s: float
    state: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class Knowledge:
    """The rows of `phase_curve` are phase angles, the magnitudes at 1,000 km there, and their scatter."""

    seen_tai_s: float | None = None
    orbit: KnownOrbit | None = None
    mode: str = "undetermined"
    probabilities: Mapping[str, float] = field(default_factory=dict)
    period_s: float | None = None
    phase_curve: Array | None = None
    changes_tai_s: tuple[float, ...] = ()
    model: TargetModel | None = None
    is_attitude_known: bool = False
    signature: Signature | None = None

    @classmethod
    def of(
        cls, estimate: Mapping[str, Any], model: TargetModel | None = None, signature: Signature | None = None
    ) -> "Knowledge":
        """From a stored estimate, which may be of an earlier release and lack some fields."""
        orbit = estimate.get("orbit") or {}
        bins = (estimate.get("phase_curve") or {}).get("bins")
        known_orbit = None
        if "covariance_gcrs" in orbit:
            ratios = [orbit[name] for name in ("radiation_m2_kg", "ballistic_m2_kg") if name in orbit]
            state = np.array([*orbit["position_gcrs_km"], *orbit["velocity_gcrs_km_s"], *ratios])
            known_orbit = KnownOrbit(parse_utc(orbit["time"]), state, np.array(orbit["covariance_gcrs"]))
        changes = (*orbit.get("manoeuvres", ()), *estimate.get("changes", ()), *estimate.get("departures", ()))
        columns = ("phase_angle_deg", "magnitude", "scatter_magnitude")
        fitted = (estimate.get("shape") or {}).get("attitude")
        clusters = (estimate.get("attitude") or {}).get("clusters")
        return cls(
            parse_utc(estimate["time"]) if estimate.get("time") else None,
            known_orbit,
            estimate.get("mode", "undetermined"),
            {entry["name"]: entry["probability"] for entry in estimate.get("modes", ())},
            estimate.get("period_s"),
            np.array([[part[name] for part in bins] for name in columns]) if bins else None,
            tuple(parse_utc(change["time"]) for change in changes),
            model,
            fitted["converged"] if fitted else any(own["weight"] > _ONE_SOLUTION for own in clusters or ()),
            signature,
        )

    @property
    def needs_more_views(self) -> bool:
        """Whether its attitude could be known, and one site's curve has not settled it or cannot be expected to."""
        if self.model is None or any(mode.name == self.mode for mode in self.model.modes):
            return False
        return not self.is_attitude_known and (self.seen_tai_s is not None or not self.model.modes)

    def changes_per_s(self, elements: ElementSet, tai_s: float) -> float:
        """How often it burns, or changes its attitude: as its kind does, and more if it lately has."""
        off_station_rev_day = abs(elements.mean_motion_rev_day - _SIDEREAL_REV_DAY)
        if self.mode == "rotating" or is_debris(elements):
            kind = "dead"
        else:
            kind = (
                "held on station" if off_station_rev_day < 5e-4 else "adrift" if off_station_rev_day < 0.1 else "other"
            )
        lately = sum(math.exp(-abs(tai_s - then_tai_s) / _REMEMBERED_S) for then_tai_s in self.changes_tai_s)
        return 1 / (_DAYS_BETWEEN_CHANGES[kind] * DAY_S) + lately / _REMEMBERED_S


def is_debris(elements: ElementSet) -> bool:
    """By its name, which in the public catalogues marks fragments and spent stages."""
    return bool(_DEAD_NAME.search(elements.name or ""))


NOTHING_KNOWN = Knowledge()
