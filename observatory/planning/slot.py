"""One observation in a plan."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

from observatory.planning.brightness import Source
from observatory.records.task import Task
from skymodel.arrays import Array
from skymodel.dynamics.trajectory import Trajectory
from skymodel.elements.element_set import ElementSet
from skymodel.time.interval import Interval


@dataclass(frozen=True)
class Forecast:
    """How it will be observed, and what is expected of one frame at its middle."""

    tracking: Literal["follow", "wait", "stare"]
    exposure_s: float
    cadence_s: float
    elevation_deg: float
    phase_angle_deg: float
    magnitude: float
    sigma_magnitude: float
    magnitude_from: Source
    sky_magnitude_arcsec2: float
    snr: float
    detection_probability: float
    information_nats: float

    def to_json(self) -> dict[str, Any]:
        return {name: own if isinstance(own, str) else float(f"{own:.4g}") for name, own in vars(self).items()}


@dataclass(frozen=True)
class Pacing:
    """Where the exposure control starts from, and the least time from one frame to the next."""

    share: float
    longest_s: float
    saturating_snr: float
    pause_s: float


@dataclass(frozen=True)
class Slot:
    """For a series, `elements` says which of its members. With an `orbit`, the mount is pointed by that."""

    task: Task
    elements: ElementSet
    span: Interval
    forecast: Forecast
    pacing: Pacing
    end_pose: Array = field(compare=False)
    orbit: Trajectory | None = field(default=None, compare=False)

    @property
    def waits_ahead(self) -> bool:
        return self.forecast.tracking == "wait"

    @property
    def warning(self) -> str | None:
        if not self.elements.is_stale(self.span.start_tai_s):
            return None
        age_days = abs(self.elements.age_days(self.span.start_tai_s))
        return f"its elements are {age_days:.0f} days from this time, so it may be outside the field"

    @property
    def visit(self) -> Task:
        """As the task that it will be. A series' visit has the series' id until it begins."""
        task = replace(self.task, state="scheduled", reason=self.warning, span=self.span, next_chance_tai_s=None)
        if task.is_series:
            task = replace(task, request=task.request.visit_to(self.elements.norad_id), parent_id=task.id)
        return replace(task, name=self.elements.name, forecast=self.forecast.to_json())
