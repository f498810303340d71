"""What is concluded about one object, and its form as JSON."""

from dataclasses import asdict, dataclass, field
from typing import Any

from estimator.body.tracker import ShapeEstimate
from estimator.curve.departures import Departure
from estimator.curve.phase import PhaseCurve
from estimator.mode.mixture import CONFIDENT, ModeChange
from estimator.orbit.tracker import OrbitEstimate
from estimator.signature.laws import ranked_laws, verdict_of
from estimator.spin.period import Period
from skymodel.time.utc import format_utc


@dataclass(frozen=True)
class Assessment:
    """`mode` is a name from the model, or `steady`, `rotating`, `unexplained` or `undetermined`.

    `law_probabilities` are of the attitude laws, which need elements and a site but no model. `signature` says what
    they were learned from, and has the `verdict` as a sentence.
    """

    norad_id: int | None
    tai_s: float | None
    measurements: int
    mode: str
    probabilities: dict[str, float]
    period: Period | None
    changes: tuple[ModeChange, ...]
    orbit: OrbitEstimate | None
    shape: ShapeEstimate | None = None
    shape_note: str | None = None
    banks: list[dict[str, Any]] = field(default_factory=list)
    attitude: dict[str, Any] | None = None
    mode_measures: dict[str, dict[str, Any]] = field(default_factory=dict)
    phase_curve: PhaseCurve | None = None
    departures: tuple[Departure, ...] = ()
    law_probabilities: dict[str, float] = field(default_factory=dict)
    signature: dict[str, Any] | None = None

    @property
    def attitude_law(self) -> str:
        """`earth`, `sun`, `inertial` or `spinning` at a probability of 0.9 or more, and else `undetermined`."""
        return verdict_of(self.law_probabilities, CONFIDENT)

    def to_json(self) -> dict[str, Any]:
        ranked = sorted(self.probabilities.items(), key=lambda item: -item[1])
        return {
            "norad_id": self.norad_id,
            "time": None if self.tai_s is None else format_utc(self.tai_s),
            "measurements": self.measurements,
            "mode": self.mode,
            "modes": [{"name": name, "probability": p, **self.mode_measures.get(name, {})} for name, p in ranked],
            "attitude_law": self.attitude_law,
            "attitude_laws": ranked_laws(self.law_probabilities),
            "signature": self.signature,
            "period_s": self.period and self.period.period_s,
            "sigma_period_s": self.period and self.period.sigma_s,
            "amplitude_magnitude": self.period and self.period.amplitude_magnitude,
            "changes": [change.to_json() for change in self.changes],
            "rival_periods": [asdict(rival) for rival in self.period.rivals] if self.period else [],
            "standard_magnitude": self.phase_curve and self.phase_curve.standard_magnitude,
            "phase_curve": self.phase_curve and asdict(self.phase_curve),
            "departures": [departure.to_json() for departure in self.departures],
            "attitude": self.attitude,
            "orbit": self.orbit and self.orbit.to_json(),
            "shape": self.shape and self.shape.to_json(),
            "shape_note": self.shape_note,
            "banks": self.banks,
        }
