"""What the estimators have concluded about an object, as far as it bears on when to observe it again."""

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

# The range to which the estimator reduces the magnitudes of a phase curve.
PHASE_CURVE_RANGE_KM = 1000.0
# An object's drift from the geostationary rate says whether it is held on station (under 0.2 degrees a day), or adrift
# near the belt.
_SIDEREAL_REV_DAY = 1.0027
_ON_STATION_REV_DAY = 5e-4
_NEAR_BELT_REV_DAY = 0.1
# The prior mean time between manoeuvres or changes of attitude. Station-keeping is routine, whereas an object that is
# adrift or dead seldom does anything.
_DAYS_BETWEEN_CHANGES = {"held on station": 7.0, "other": 30.0, "adrift": 300.0, "dead": 1000.0}
# Each recent change adds one expected change in this time, and fades over this time.
_CHANGE_MEMORY_S = 7 * DAY_S
# An attitude counts as known once one cluster of particles holds this much of the weight.
_DOMINANT_WEIGHT = 0.9
_DEBRIS_NAME = re.compile(r"\b(DEB|R/B|AKM)\b")


@dataclass(frozen=True, eq=False)
class KnownOrbit:
    """The orbit filter's latest estimate.

    Attributes:
        tai_s: Its epoch.
        state: Position and velocity in GCRS, in km and km/s, and perhaps the two ratios of area to mass in m^2/kg.
        covariance: Of the position and velocity, shape (6, 6).
    """

    tai_s: float
    state: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class Knowledge:
    """The planner's prior about one object. The defaults say that nothing is known.

    Attributes:
        seen_tai_s: The time of its latest estimate.
        orbit: The filter's orbit, if it has one with a covariance.
        mode: The estimator's verdict on its attitude mode.
        probabilities: The probability of each mode, by name.
        period_s: Its spin period.
        phase_curve: Shape (3, bins). The rows are phase angles in degrees, the magnitudes there at
            `PHASE_CURVE_RANGE_KM`, and their scatter.
        changes_tai_s: When it manoeuvred, changed its mode, or departed from its signature.
        model: The target model that the user gave it.
        is_attitude_known: Whether an estimate of its attitude has settled on one solution.
        signature: What has been learned of its brightness.
        flickers_unresolved: Whether it flickered faster than its last visit sampled it.
    """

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
    flickers_unresolved: bool = False

    @classmethod
    def of(
        cls, estimate: Mapping[str, Any], model: TargetModel | None = None, signature: Signature | None = None
    ) -> "Knowledge":
        """Read a stored `estimate`, and add the object's `model` and `signature`.

        The estimate may be of an earlier release, and lack some fields.
        """
        orbit = estimate.get("orbit") or {}
        bins = (estimate.get("phase_curve") or {}).get("bins")
        known_orbit = None
        if "covariance_gcrs" in orbit:
            ratios = [orbit[name] for name in ("radiation_m2_kg", "ballistic_m2_kg") if name in orbit]
            state = np.array([*orbit["position_gcrs_km"], *orbit["velocity_gcrs_km_s"], *ratios])
            known_orbit = KnownOrbit(parse_utc(orbit["time"]), state, np.array(orbit["covariance_gcrs"]))
        changes = (*orbit.get("manoeuvres", ()), *estimate.get("changes", ()), *estimate.get("departures", ()))
        columns = ("phase_angle_deg", "magnitude", "scatter_magnitude")
        phase_curve = None
        if bins:
            phase_curve = np.array([[phase_bin[name] for phase_bin in bins] for name in columns])
        return cls(
            seen_tai_s=parse_utc(estimate["time"]) if estimate.get("time") else None,
            orbit=known_orbit,
            mode=estimate.get("mode", "undetermined"),
            probabilities={entry["name"]: entry["probability"] for entry in estimate.get("modes", ())},
            period_s=estimate.get("period_s"),
            phase_curve=phase_curve,
            changes_tai_s=tuple(parse_utc(change["time"]) for change in changes),
            model=model,
            is_attitude_known=_is_attitude_known(estimate),
            signature=signature,
            flickers_unresolved=bool(estimate.get("unresolved_magnitude")),
        )

    @property
    def needs_more_views(self) -> bool:
        """Whether its attitude could be known, and one site's curve has not settled it or cannot be expected to."""
        if self.model is None or any(mode.name == self.mode for mode in self.model.modes):
            return False
        return not self.is_attitude_known and (self.seen_tai_s is not None or not self.model.modes)

    def changes_per_s(self, elements: ElementSet, tai_s: float) -> float:
        """Return the expected rate of manoeuvres and changes of attitude at `tai_s`.

        It is the rate of the kind of object that `elements` and the mode show it to be, and more if it has lately
        changed.
        """
        off_station_rev_day = abs(elements.mean_motion_rev_day - _SIDEREAL_REV_DAY)
        if self.mode == "rotating" or is_debris(elements):
            kind = "dead"
        elif off_station_rev_day < _ON_STATION_REV_DAY:
            kind = "held on station"
        elif off_station_rev_day < _NEAR_BELT_REV_DAY:
            kind = "adrift"
        else:
            kind = "other"
        recent_changes = sum(math.exp(-abs(tai_s - then_tai_s) / _CHANGE_MEMORY_S) for then_tai_s in self.changes_tai_s)
        return 1 / (_DAYS_BETWEEN_CHANGES[kind] * DAY_S) + recent_changes / _CHANGE_MEMORY_S


def _is_attitude_known(estimate: Mapping[str, Any]) -> bool:
    """Judge by the fit of shape and attitude if there is one, and otherwise by the particle filter's clusters."""
    fitted = (estimate.get("shape") or {}).get("attitude")
    clusters = (estimate.get("attitude") or {}).get("clusters")
    if fitted:
        return bool(fitted["converged"])
    return any(cluster["weight"] > _DOMINANT_WEIGHT for cluster in clusters or ())


def is_debris(elements: ElementSet) -> bool:
    """Return whether the name in `elements` is one that the public catalogues give to fragments and spent stages."""
    return bool(_DEBRIS_NAME.search(elements.name or ""))


NOTHING_KNOWN = Knowledge()
