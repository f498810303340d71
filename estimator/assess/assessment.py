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
    """What is concluded about one object. A part that the inputs do not allow is None or empty.

    Attributes:
        norad_id: The object's catalogue number, from its elements or its measurements.
        tai_s: The time of the latest measurement.
        measurements: The number of measurements that were given.
        mode: The verdict: the name of one of the model's pointing modes, or `steady`, `rotating`, `unexplained` or
            `undetermined`.
        probabilities: The probability of each of the model's pointing modes and of `unexplained`, by name.
        period: The apparent period of the light curve, if it repeats.
        changes: The changes of pointing mode, oldest first.
        orbit: The orbit and any manoeuvres, estimated from the angles.
        shape: The size and the attitude, if the model has a shape.
        shape_note: Why there is no `shape`, although the model has one.
        banks: The weights of the hypotheses in each layer of the model's banks, as JSON.
        attitude: The particle filter's attitude solutions, as JSON.
        mode_measures: Coder's measures of each pointing mode by its name, as JSON.
        phase_curve: The brightness at 1,000 km against the phase angle.
        departures: The ways in which the object has behaved unlike its own past.
        law_probabilities: The probability of each attitude law, by name. They need elements and a site, but no model.
        signature: What those were learned from, with the `verdict` as a sentence, as JSON.
        unresolved_magnitude: The rms of a flicker that is faster than the latest arc was sampled, if there is one.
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
    unresolved_magnitude: float | None = None

    @property
    def attitude_law(self) -> str:
        """`earth`, `sun`, `inertial` or `spinning` at a probability of 0.9 or more, and else `undetermined`."""
        return verdict_of(self.law_probabilities, CONFIDENT)

    def to_json(self) -> dict[str, Any]:
        """Return the assessment as the commands and the API give it, with the likeliest mode first."""
        ranked = sorted(self.probabilities.items(), key=lambda item: -item[1])
        modes = [
            {"name": name, "probability": probability, **self.mode_measures.get(name, {})}
            for name, probability in ranked
        ]
        period = self.period
        return {
            "norad_id": self.norad_id,
            "time": None if self.tai_s is None else format_utc(self.tai_s),
            "measurements": self.measurements,
            "mode": self.mode,
            "modes": modes,
            "attitude_law": self.attitude_law,
            "attitude_laws": ranked_laws(self.law_probabilities),
            "signature": self.signature,
            "period_s": period.period_s if period else None,
            "sigma_period_s": period.sigma_s if period else None,
            "amplitude_magnitude": period.amplitude_magnitude if period else None,
            "changes": [change.to_json() for change in self.changes],
            "unresolved_magnitude": self.unresolved_magnitude,
            "rival_periods": [asdict(rival) for rival in period.rivals] if period else [],
            "standard_magnitude": self.phase_curve.standard_magnitude if self.phase_curve else None,
            "phase_curve": asdict(self.phase_curve) if self.phase_curve else None,
            "departures": [departure.to_json() for departure in self.departures],
            "attitude": self.attitude,
            "orbit": self.orbit.to_json() if self.orbit else None,
            "shape": self.shape.to_json() if self.shape else None,
            "shape_note": self.shape_note,
            "banks": self.banks,
        }
