"""Everything that is inferred about one object, from a stream of its measurements."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from estimator.looks import looks_of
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
_DEFAULT_SIGMA_MAGNITUDE = 0.1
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
        }


class Assessor:
    """Runs the period search on any light curve, the orbit filter given elements, and the modes given a model.

    `others` are the element sets of any objects that the model's modes point at.
    """

    def __init__(
        self, elements: ElementSet | None = None, model: TargetModel | None = None, others: Iterable[ElementSet] = ()
    ) -> None:
        if model and model.modes and elements is None:
            raise InputError("pointing modes depend on the orbit; give the object's element set too")
        self._norad_id = elements.norad_id if elements else None
        self._propagator = Propagator(elements) if elements else None
        self._orbit = OrbitTracker(self._propagator) if self._propagator else None
        propagators = {other.norad_id: Propagator(other) for other in others}
        self._mixture = ModeMixture(model, propagators) if model and model.modes else None
        self._curve: deque[tuple[float, float, float]] = deque(maxlen=_CURVE_POINTS)
        self._curve_count = self._searched_count = self._count = 0
        self._rotation = Rotation("undetermined")
        self.latest_tai_s: float | None = None

    def add(self, measurements: Iterable[Measurement]) -> None:
        """Take in measurements no older than those already added."""
        ordered = sorted(measurements, key=lambda measurement: measurement.tai_s)
        if ordered and self.latest_tai_s is not None and ordered[0].tai_s < self.latest_tai_s:
            raise InputError("a measurement is older than one already added; start again with all of them")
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
            self._count, self.latest_tai_s = self._count + 1, measurement.tai_s

    def assess(self, thorough: bool = True) -> Assessment:
        """Unless `thorough`, the period search is repeated only once the curve has grown by a tenth."""
        new_points = self._curve_count - self._searched_count
        if new_points > (0 if thorough else min(len(self._curve), 1000) // 10):
            self._rotation, self._searched_count = (assess_rotation(*np.array(self._curve).T), self._curve_count)
        if self._orbit:
            self._orbit.review(thorough)
        mode = self._verdict()
        return Assessment(
            self._norad_id,
            self.latest_tai_s,
            self._count,
            mode,
            self._mixture.probabilities if self._mixture else {},
            self._rotation.period,
            self._mixture.changes if self._mixture and mode not in ("rotating", "undetermined") else (),
            self._orbit.estimate if self._orbit else None,
        )

    def _verdict(self) -> str:
        if self._mixture is None or self._rotation.state == "rotating":
            return self._rotation.state
        name, probability = max(self._mixture.probabilities.items(), key=lambda item: item[1])
        is_sure = probability >= CONFIDENT and self._mixture.count >= _MIN_POINTS_FOR_A_MODE
        return name if is_sure else "undetermined"

    def _add_brightness(self, site: Site | None, batch: list[Measurement]) -> None:
        points = np.array(
            [
                (m.tai_s, m.magnitude, m.sigma_magnitude or _DEFAULT_SIGMA_MAGNITUDE)
                for m in batch
                if m.magnitude is not None and _UNRELIABLE_BRIGHTNESS.isdisjoint(m.flags)
            ]
        ).reshape(-1, 3)
        if site and self._propagator and len(points):
            # In the penumbra the air dims and reddens the sunlight beyond what a model can follow.
            points = points[view_from(site, self._propagator, points[:, 0]).sunlit_fraction > 0.999]
            view = view_from(site, self._propagator, points[:, 0])
            if self._mixture and len(points):
                self._mixture.update(view, points[:, 1], points[:, 2])
            points[:, 1] = magnitude_at_1000_km(points[:, 1], view.range_km)
        self._curve.extend(map(tuple, points.tolist()))
        self._curve_count += len(points)
