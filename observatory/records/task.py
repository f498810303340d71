"""A request to observe, and what has become of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from observatory.records.belt import field_longitude_deg
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc

TaskState = Literal["waiting", "scheduled", "running", "reducing", "done", "failed", "cancelled"]
Purpose = Literal["characterize", "orbit", "light-curve", "survey"]
UNSTARTED: tuple[TaskState, ...] = ("waiting", "scheduled")
UNFINISHED: tuple[TaskState, ...] = (*UNSTARTED, "running", "reducing")
UNPLANNED = "not planned yet"
INTERRUPTED = "interrupted; to be planned again"
DEFAULT_PRIORITY = 1.0
DEFAULT_DURATION_S = 180.0
USUAL_DURATIONS_S: dict[Purpose, float] = {
    "characterize": DEFAULT_DURATION_S,
    "orbit": 60.0,
    "light-curve": 300.0,
    "survey": 45.0,
}


@dataclass(frozen=True)
class Request:
    """For one object, for a `group`, or for a survey of the belt. `duration_s` is cut to fit a shorter pass.

    With `every_h` it stands until `not_after_tai_s`, or until each object has had its `visits`. A follow-up has a
    `cause`.
    """

    norad_id: int | None
    priority: float = DEFAULT_PRIORITY
    not_before_tai_s: float | None = None
    not_after_tai_s: float | None = None
    exposure_s: float | None = None
    duration_s: float = DEFAULT_DURATION_S
    cadence_s: float | None = None
    purpose: Purpose = "characterize"
    group: tuple[int, ...] = ()
    longitudes_deg: tuple[float, float] | None = None
    every_h: float | None = None
    visits: int | None = None
    urgent: bool = False
    min_elevation_deg: float | None = None
    max_phase_angle_deg: float | None = None
    min_moon_distance_deg: float | None = None
    cause: str | None = None

    @property
    def norad_ids(self) -> tuple[int, ...]:
        return self.group if self.norad_id is None else (self.norad_id,)

    def visit_to(self, member: int) -> "Request":
        """One observation of one of its objects, or of one field of the belt."""
        once = replace(self, group=(), every_h=None, visits=None)
        if self.purpose == "survey":
            return replace(once, longitudes_deg=(field_longitude_deg(member),) * 2)
        return replace(once, norad_id=member)


@dataclass(frozen=True)
class Progress:
    """A series' visits so far to one of its members. One that is still under way counts among the `visits`."""

    visits: int = 0
    misses: int = 0
    last_tai_s: float | None = None
    has_missed: bool = False
    is_open: bool = False


@dataclass(frozen=True, kw_only=True)
class Task:
    """`span` is its place in the schedule; `reason` says why it waits or failed.

    In a network, `sites` has each site that is to observe it, with what that has reported; and at a site, `booking`
    is the order that it carries out.
    """

    id: int
    request: Request
    name: str | None = None
    state: TaskState = "waiting"
    reason: str | None = None
    submitted_tai_s: float = 0.0
    span: Interval | None = None
    frames: int = 0
    measurements: int = 0
    parent_id: int | None = None
    next_chance_tai_s: float | None = None
    forecast: dict[str, Any] | None = None
    member: int | None = None
    booking: str | None = None
    sites: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @property
    def is_series(self) -> bool:
        """Such a task never runs itself: each of its visits becomes a task as it begins, and `span` is the next's."""
        return self.parent_id is None and (self.request.norad_id is None or self.request.every_h is not None)

    def to_json(self) -> dict[str, Any]:
        request = self.request
        times_tai_s = {
            "submitted": self.submitted_tai_s,
            "not_before": request.not_before_tai_s,
            "not_after": request.not_after_tai_s,
            "start": self.span.start_tai_s if self.span else None,
            "end": self.span.end_tai_s if self.span else None,
            "next_chance": self.next_chance_tai_s,
        }
        own = ("name", "state", "reason", "frames", "measurements", "parent_id", "forecast")
        return {
            "id": self.id,
            **{name: value for name, value in vars(request).items() if not name.endswith("_tai_s")},
            **{
                name: list(value) if (value := getattr(request, name)) else None for name in ("group", "longitudes_deg")
            },
            **{name: getattr(self, name) for name in own},
            "sites": sorted(self.sites),
            **{name: None if tai_s is None else format_utc(tai_s) for name, tai_s in times_tai_s.items()},
        }
