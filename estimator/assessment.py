"""Everything that is inferred about one object, from a stream of its measurements."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

from estimator.attitude.cloud import Cloud
from estimator.attitude.course import attitude_history
from estimator.attitude.follower import Effort, FreeAttitude
from estimator.body.follower import Pointing, ShapeFollower
from estimator.body.tracker import ShapeEstimate
from estimator.curve.colours import Colours
from estimator.curve.departures import Departure
from estimator.curve.leading_site import LeadingSite
from estimator.curve.phase import PhaseCurve
from estimator.curve.photometry import Photometry, photometry_of
from estimator.curve.record import CurveRecord
from estimator.evidence import Grounds
from estimator.looks import looks_of
from estimator.mode.mixture import CONFIDENT, ModeChange, ModeMixture, Moment
from estimator.orbit.tracker import OrbitEstimate, OrbitTracker
from estimator.spin.period import Period
from skymodel.dynamics.aem import Attitudes
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.errors import InputError
from skymodel.measurements.record import Measurement
from skymodel.targets.model import Mode, TargetModel
from skymodel.time.utc import format_utc

_MIN_POINTS_FOR_A_MODE = 10
_REMEMBERED_POINTS = 20000
_BATCH = 64


@dataclass(frozen=True)
class Assessment:
    """`mode` is a name from the model, or `steady`, `rotating`, `unexplained` or `undetermined`."""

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

    def to_json(self) -> dict[str, Any]:
        ranked = sorted(self.probabilities.items(), key=lambda item: -item[1])
        return {
            "norad_id": self.norad_id,
            "time": None if self.tai_s is None else format_utc(self.tai_s),
            "measurements": self.measurements,
            "mode": self.mode,
            "modes": [{"name": name, "probability": p, **self.mode_measures.get(name, {})} for name, p in ranked],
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


class Assessor:
    """Runs the period search on any light curve, the orbit filter given elements, and the modes and banks of a model.

    `others` are the element sets of any objects that the model's modes point at.
    """

    def __init__(
        self,
        elements: ElementSet | None = None,
        model: TargetModel | None = None,
        others: Iterable[ElementSet] = (),
        effort: Effort | None = None,
    ) -> None:
        if model and model.modes and elements is None:
            raise InputError("pointing modes depend on the orbit; give the object's element set too")
        self._norad_id, self._model = elements.norad_id if elements else None, model
        self._propagator = Propagator(elements) if elements else None
        self._others = {other.norad_id: Propagator(other) for other in others}
        self._history: deque[Measurement] = deque(maxlen=_REMEMBERED_POINTS)
        self._effort, self._is_high = effort or Effort(), bool(elements and not elements.is_low_orbit)
        self._count = 0
        self.latest_tai_s: float | None = None
        self._begin()

    def _begin(self) -> None:
        model, orbit = self._model, self._propagator
        self._orbit = OrbitTracker(orbit, model.bank if model else None) if orbit else None
        self._mixture = ModeMixture(model, self._others, has_rival=True) if model and model.modes else None
        self._free = FreeAttitude(model, orbit, self._others, self._effort) if model and orbit else None
        self._shape = ShapeFollower(model, orbit, self._others) if model and model.shape and orbit else None
        self._curve, self._colours, self._lead = CurveRecord(), Colours(), LeadingSite()

    def add(self, measurements: Iterable[Measurement]) -> None:
        """In any order. One that comes late makes the estimators go through the last 20,000 again."""
        ordered = sorted(measurements, key=lambda measurement: measurement.tai_s)
        self._count += len(ordered)
        if ordered and self.latest_tai_s is not None and ordered[0].tai_s < self.latest_tai_s:
            ordered = sorted([*self._history, *ordered], key=lambda measurement: measurement.tai_s)
            self._history.clear()
            self._begin()
        for _, run in groupby(ordered, key=lambda measurement: measurement.site is None):
            batch = list(run)
            for first in range(0, len(batch), _BATCH):
                if photometry := photometry_of(batch[first : first + _BATCH], self._propagator, self._colours):
                    self._add_brightness(photometry)
        if self._orbit:
            for look in looks_of([point for point in ordered if point.site and point.ra_deg is not None]):
                self._orbit.update(look)
        for measurement in ordered:
            if measurement.norad_id is not None:
                self._norad_id = measurement.norad_id
            self._history.append(measurement)
            self.latest_tai_s = measurement.tai_s

    def assess(self, thorough: bool = True) -> Assessment:
        self.review(thorough)
        return self.standing()

    def review(self, thorough: bool) -> None:
        """Unless `thorough`, the searches for periods, burns and sizes wait until the data have grown."""
        self._curve.review(thorough, self._colours.band)
        if self._orbit:
            self._orbit.review(thorough)
        if self._shape:
            self._shape.review(self._pointing(), thorough)

    def standing(self) -> Assessment:
        """What the filters say now, with what the searches found at the last review."""
        mode, body = self._verdict(), self._shape.tracker if self._shape else None
        attitude, measures = self._free.describe(self._held(mode)) if self._free else (None, {})
        for name, is_hidden in zip(measures, self._mixture.hidden.tolist() if self._mixture else (), strict=False):
            measures[name]["hidden"] = is_hidden
        return Assessment(
            self._norad_id,
            self.latest_tai_s,
            self._count,
            mode,
            self._mixture.probabilities if self._mixture else {},
            self._curve.rotation.period,
            self._mixture.changes if self._mixture and mode != "rotating" else (),
            self._orbit.estimate if self._orbit else None,
            body.estimate if body else None,
            self._shape.note if self._shape else None,
            [layer for bank in (body, self._orbit.declared if self._orbit else None) if bank for layer in bank.layers],
            attitude,
            measures,
            self._curve.phase_curve,
            tuple(self._curve.departures),
        )

    @property
    def moments(self) -> Sequence[Moment]:
        """The modes' probabilities after each point, in the model's order and with `unexplained` last."""
        return self._mixture.moments if self._mixture else ()

    @property
    def clouds(self) -> Sequence[Cloud]:
        """The particles at the latest times, as many as the `effort` keeps."""
        return self._free.clouds if self._free else ()

    def grounds(self) -> Grounds:
        names, residuals = self._mixture.names if self._mixture else [], self._orbit.residuals if self._orbit else ()
        return Grounds(names, list(self.moments), self.clouds[-1] if self.clouds else None, list(residuals))

    def attitudes(self) -> list[Attitudes]:
        """At the times of the `clouds`."""
        return attitude_history(self.clouds, self._mixture, self._propagator, self._others) if self._propagator else []

    def _held(self, verdict: str) -> tuple[Mode, float] | None:
        if self._mixture is None or verdict not in self._mixture.names[:-1]:
            return None
        number, roll_rad = self._mixture.best_pointing
        return self._mixture.modes[number], roll_rad

    def _pointing(self) -> Pointing | None:
        """The likeliest mode even if none fits, since the fault may be the model's size."""
        if not (self._model and self._mixture) or self._curve.rotation.state == "rotating":
            return None
        (mode, roll_rad), changes = self._mixture.best_pointing, self._mixture.changes
        is_switch = changes and changes[-1].to == self._model.modes[mode].name
        # Rounded, since the banks start again whenever the roll differs.
        return Pointing(
            self._model.modes[mode], round(roll_rad * 50) / 50, changes[-1].settled_tai_s if is_switch else -np.inf
        )

    def _verdict(self) -> str:
        if self._mixture is None and self._shape and self._shape.tracker and self._shape.tracker.estimate.is_tumbling:
            return "rotating"
        if self._mixture is None or self._curve.rotation.state == "rotating":
            return self._curve.rotation.state
        name, probability = max(self._mixture.probabilities.items(), key=lambda item: item[1])
        is_sure = probability >= CONFIDENT and self._mixture.count >= _MIN_POINTS_FOR_A_MODE
        return name if is_sure else "undetermined"

    def _add_brightness(self, new: Photometry) -> None:
        if new.view and self._free:
            rival = self._free.update(new.view, new.magnitudes, new.sigmas, new.is_limit)
            if self._mixture:
                self._mixture.update(
                    new.view, new.magnitudes, new.sigmas, new.is_limit, rival, [point.site for point in new.points]
                )
        if new.view and self._shape:
            pairs = zip(new.points, new.magnitudes.tolist(), strict=True)
            for look in looks_of([replace(point, magnitude=value) for point, value in pairs if not point.is_limit]):
                self._shape.update(look)
        magnitudes, phase_angles_deg = new.reduced(self._is_high)
        is_kept = np.array([self._lead.admits(point.site, point.tai_s) for point in new.points]) & ~new.is_limit
        self._curve.extend(*(part[is_kept] for part in (new.tai_s, magnitudes, new.sigmas, phase_angles_deg)))
