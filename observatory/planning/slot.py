"""One scheduled visit, with how it will be observed and what is expected of it."""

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
    """How a visit will be observed, and what is expected of one frame at its middle. The API shows these fields.

    Attributes:
        tracking: Whether the mount follows the object, waits ahead of it for a streak, or stares at a survey's field.
        exposure_s, cadence_s: The exposure time, and the mean time between frames.
        elevation_deg, phase_angle_deg: The object's elevation and solar phase angle.
        magnitude, sigma_magnitude: Its predicted magnitude above the atmosphere, and the uncertainty of that.
        magnitude_from: The source of that prediction.
        sky_magnitude_arcsec2: The brightness of the sky behind it.
        snr: A matched filter's signal-to-noise ratio, over the background's noise.
        detection_probability: With the uncertainty of the magnitude allowed for.
        information_nats: The expected information gain of the whole visit.
        frame_rate_hz: The rate of its video, or None if it takes only whole frames. The other fields are for those.
    """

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
    frame_rate_hz: float | None = None

    def to_json(self) -> dict[str, Any]:
        """Return the fields that are set, with numbers to four significant figures."""
        fields = {name: value for name, value in vars(self).items() if value is not None}
        return {name: value if isinstance(value, str) else float(f"{value:.4g}") for name, value in fields.items()}


@dataclass(frozen=True)
class Pacing:
    """Where a visit's `ExposureControl` starts from, and how often it takes frames.

    Attributes:
        share: The first exposure, as a multiple of the one that trails the stars as configured.
        longest_s: The longest exposure allowed.
        saturating_snr: The signal-to-noise ratio at which the object is expected to saturate.
        pause_s: The least time from the start of one frame to the start of the next.
    """

    share: float
    longest_s: float
    saturating_snr: float
    pause_s: float


@dataclass(frozen=True)
class Slot:
    """One visit in a plan.

    Attributes:
        task: The task that it serves.
        elements: The object's element set, which for a series says which member it is.
        span: When it is observed, without the slew to it.
        forecast: What is expected of it.
        pacing: The settings that its exposures start from.
        end_pose: The mount's pose as it ends, as `sequence` defines one, shape (4,).
        orbit: The orbit filter's trajectory, if the mount is to be pointed by that.
    """

    task: Task
    elements: ElementSet
    span: Interval
    forecast: Forecast
    pacing: Pacing
    end_pose: Array = field(compare=False)
    orbit: Trajectory | None = field(default=None, compare=False)

    @property
    def waits_ahead(self) -> bool:
        """Whether the object is taken as a streak, with the mount waiting ahead of it."""
        return self.forecast.tracking == "wait"

    @property
    def warning(self) -> str | None:
        """A note for the user if the elements are stale."""
        if not self.elements.is_stale(self.span.start_tai_s):
            return None
        age_days = abs(self.elements.age_days(self.span.start_tai_s))
        return f"its elements are {age_days:.0f} days from this time, so it may be outside the field"

    @property
    def visit(self) -> Task:
        """The task that it will become. A series' visit has the series' id until it begins."""
        task = replace(self.task, state="scheduled", reason=self.warning, span=self.span, next_opportunity_tai_s=None)
        if task.is_series:
            task = replace(task, request=task.request.visit_to(self.elements.norad_id), parent_id=task.id)
        return replace(task, name=self.elements.name, forecast=self.forecast.to_json())
