"""Everything that is inferred about one object, from a stream of its measurements."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import compress, groupby
from typing import Any

import numpy as np

from estimator.body.follower import Pointing, ShapeFollower
from estimator.body.tracker import ShapeEstimate
from estimator.looks import DEFAULT_SIGMA_MAGNITUDE, looks_of
from estimator.mode.mixture import ModeChange, ModeMixture
from estimator.orbit.tracker import OrbitEstimate, OrbitTracker
from estimator.spin.period import Period
from estimator.spin.rotation import Rotation, assess_rotation
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.errors import InputError
from skymodel.measurements.record import Measurement
from skymodel.targets.brightness import magnitude_at_1000_km
from skymodel.targets.model import TargetModel
from skymodel.time.utc import format_utc
from skymodel.visibility.view import view_from

CONFIDENT = 0.9
_MIN_POINTS_FOR_A_MODE = 10
_CURVE_POINTS = 20000
_BATCH = 64
_UNRELIABLE_BRIGHTNESS = frozenset({"saturated"})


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

    def to_json(self) -> dict[str, Any]:
        ranked = sorted(self.probabilities.items(), key=lambda item: -item[1])
        return {
            "norad_id": self.norad_id,
            "time": None if self.tai_s is None else format_utc(self.tai_s),
            "measurements": self.measurements,
            "mode": self.mode,
            "modes": [{"name": name, "probability": probability} for name, probability in ranked],
            "period_s": self.period and self.period.period_s,
            "sigma_period_s": self.period and self.period.sigma_s,
            "amplitude_magnitude": self.period and self.period.amplitude_magnitude,
            "changes": [{"time": format_utc(change.tai_s), "to": change.to} for change in self.changes],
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
        self, elements: ElementSet | None = None, model: TargetModel | None = None, others: Iterable[ElementSet] = ()
    ) -> None:
        if model and model.modes and elements is None:
            raise InputError("pointing modes depend on the orbit; give the object's element set too")
        self._norad_id, self._model = elements.norad_id if elements else None, model
        self._propagator = Propagator(elements) if elements else None
        self._others = {other.norad_id: Propagator(other) for other in others}
        self._history: deque[Measurement] = deque(maxlen=_CURVE_POINTS)
        self._count = 0
        self.latest_tai_s: float | None = None
        self._begin()

    def _begin(self) -> None:
        model, orbit = self._model, self._propagator
        self._orbit = OrbitTracker(orbit, model.bank if model else None) if orbit else None
        self._mixture = ModeMixture(model, self._others) if model and model.modes else None
        self._shape = ShapeFollower(model, orbit, self._others) if model and model.shape and orbit else None
        self._curve: deque[tuple[float, float, float]] = deque(maxlen=_CURVE_POINTS)
        self._curve_count = self._searched_count = 0
        self._rotation = Rotation("undetermined")

    def add(self, measurements: Iterable[Measurement]) -> None:
        """In any order. One that comes late makes the estimators go through the last 20,000 again."""
        ordered = sorted(measurements, key=lambda measurement: measurement.tai_s)
        self._count += len(ordered)
        if ordered and self.latest_tai_s is not None and ordered[0].tai_s < self.latest_tai_s:
            ordered = sorted([*self._history, *ordered], key=lambda measurement: measurement.tai_s)
            self._history.clear()
            self._begin()
        for site, run in groupby(ordered, key=lambda measurement: measurement.site):
            batch = list(run)
            for first in range(0, len(batch), _BATCH):
                self._add_brightness(site, batch[first : first + _BATCH])
        if self._orbit:
            for look in looks_of([point for point in ordered if point.site and point.ra_deg is not None]):
                self._orbit.update(look)
        for measurement in ordered:
            if measurement.norad_id is not None:
                self._norad_id = measurement.norad_id
            self._history.append(measurement)
            self.latest_tai_s = measurement.tai_s

    def assess(self, thorough: bool = True) -> Assessment:
        """Unless `thorough`, the searches for periods, burns and sizes wait until the data have grown."""
        new_points = self._curve_count - self._searched_count
        if new_points > (0 if thorough else min(len(self._curve), 1000) // 10):
            self._rotation, self._searched_count = (assess_rotation(*np.array(self._curve).T), self._curve_count)
        if self._orbit:
            self._orbit.review(thorough)
        if self._shape:
            self._shape.review(self._pointing(), thorough)
        mode, body = self._verdict(), self._shape.tracker if self._shape else None
        return Assessment(
            self._norad_id,
            self.latest_tai_s,
            self._count,
            mode,
            self._mixture.probabilities if self._mixture else {},
            self._rotation.period,
            self._mixture.changes if self._mixture and mode not in ("rotating", "undetermined") else (),
            self._orbit.estimate if self._orbit else None,
            body.estimate if body else None,
            self._shape.note if self._shape else None,
            [layer for bank in (body, self._orbit.declared if self._orbit else None) if bank for layer in bank.layers],
        )

    def _pointing(self) -> Pointing | None:
        """The likeliest mode even if none fits, since the fault may be the model's size."""
        if not (self._model and self._mixture) or self._rotation.state == "rotating":
            return None
        (mode, roll_rad), changes = self._mixture.best_pointing, self._mixture.changes
        is_switch = changes and changes[-1].to == self._model.modes[mode].name
        return Pointing(self._model.modes[mode], roll_rad, changes[-1].tai_s if is_switch else -np.inf)

    def _verdict(self) -> str:
        if self._mixture is None or self._rotation.state == "rotating":
            return self._rotation.state
        name, probability = max(self._mixture.probabilities.items(), key=lambda item: item[1])
        is_sure = probability >= CONFIDENT and self._mixture.count >= _MIN_POINTS_FOR_A_MODE
        return name if is_sure else "undetermined"

    def _add_brightness(self, site: Site | None, batch: list[Measurement]) -> None:
        usable = [m for m in batch if m.magnitude is not None and _UNRELIABLE_BRIGHTNESS.isdisjoint(m.flags)]
        points = np.array(
            [(m.tai_s, m.magnitude, m.sigma_magnitude or DEFAULT_SIGMA_MAGNITUDE) for m in usable]
        ).reshape(-1, 3)
        if site and self._propagator and len(points):
            # In the penumbra the air dims and reddens the sunlight beyond what a model can follow.
            is_lit = view_from(site, self._propagator, points[:, 0]).sunlit_fraction > 0.999
            points = points[is_lit]
            view = view_from(site, self._propagator, points[:, 0])
            if self._mixture and len(points):
                self._mixture.update(view, points[:, 1], points[:, 2])
            if self._shape:
                for look in looks_of(list(compress(usable, is_lit))):
                    self._shape.update(look)
            points[:, 1] = magnitude_at_1000_km(points[:, 1], view.range_km)
        self._curve.extend(map(tuple, points.tolist()))
        self._curve_count += len(points)
