"""A task: what was asked for (`Request`), and what has become of it (`Task`)."""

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
# Reasons for waiting that say nothing of the object, and which the planner recognises.
UNPLANNED = "not planned yet"
INTERRUPTED = "interrupted; to be planned again"
DEFAULT_PRIORITY = 1.0
DEFAULT_DURATION_S = 180.0
# Angles need only a short arc, whereas a light curve must be long enough to show a spin.
USUAL_DURATIONS_S: dict[Purpose, float] = {
    "characterize": DEFAULT_DURATION_S,
    "orbit": 60.0,
    "light-curve": 300.0,
    "survey": 45.0,
}


@dataclass(frozen=True)
class Request:
    """What a task asks for. Its fields are stored, sent to sites and shown by the API under these names.

    Attributes:
        norad_id: Its one object, or None for a group or a survey.
        priority: Multiplies the value of each visit.
        not_before_tai_s, not_after_tai_s: When it may be observed.
        exposure_s, cadence_s: The exposure and the least time between frames. With None, the planner chooses.
        duration_s: The length of a visit, which is cut to fit a shorter pass.
        purpose: What is to be learned, which decides what counts as information.
        group: The catalogue numbers of its objects, if it is for a group.
        longitudes_deg: A survey's west and east ends.
        every_h, visits: With `every_h` it is a standing task. It revisits each object at this interval until
            `not_after_tai_s`, or until each has had its `visits`.
        urgent: Whether it takes its first opportunity, and interrupts what is running.
        min_elevation_deg, max_phase_angle_deg, min_moon_distance_deg: Its own constraints on geometry.
        cause: For a follow-up, why the observatory set it.
        frame_rate_hz: The rate at which to take video. With None, the planner asks for one if the object needs it.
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
    frame_rate_hz: float | None = None

    @property
    def norad_ids(self) -> tuple[int, ...]:
        """The catalogue numbers of its objects, of which a survey has none."""
        return self.group if self.norad_id is None else (self.norad_id,)

    def visit_to(self, member: int) -> "Request":
        """Return the request for one visit to `member`, which is one of its objects or one field of the belt."""
        once = replace(self, group=(), every_h=None, visits=None)
        if self.purpose == "survey":
            return replace(once, longitudes_deg=(field_longitude_deg(member),) * 2)
        return replace(once, norad_id=member)


@dataclass(frozen=True)
class Progress:
    """A series' visits so far to one of its members.

    Attributes:
        visits: Those that did not fail. One that is still under way counts among them.
        misses: Those that failed.
        last_tai_s: When the latest began.
        has_missed: Whether the latest failed.
        is_open: Whether the latest is still under way.
    """

    visits: int = 0
    misses: int = 0
    last_tai_s: float | None = None
    has_missed: bool = False
    is_open: bool = False


@dataclass(frozen=True, kw_only=True)
class Task:
    """A request, and what has become of it.

    Attributes:
        id: Its number in the store.
        request: What was asked for.
        name: The name of its object or field.
        state: How far it has got.
        reason: Why it waits or failed, or a warning about its slot.
        submitted_tai_s: When it was added.
        span: Its place in the schedule.
        frames, measurements: How many it has produced.
        parent_id, member: For a visit of a series, the series' id and the member that is visited.
        next_opportunity_tai_s: When one that waits could next be observed.
        forecast: What the planner expects of it, as JSON.
        booking: At a site of a network, the order that it carries out.
        sites: At the centre of a network, each site that is to observe it, with what that site has reported.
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
    next_opportunity_tai_s: float | None = None
    forecast: dict[str, Any] | None = None
    member: int | None = None
    booking: str | None = None
    sites: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @property
    def is_series(self) -> bool:
        """Whether it is a group, a survey or a standing task.

        A series never runs itself: each of its visits becomes a task as it begins, and `span` is the next visit's.
        """
        return self.parent_id is None and (self.request.norad_id is None or self.request.every_h is not None)

    def to_json(self) -> dict[str, Any]:
        """Return the task as the API shows it, with times in UTC."""
        request = self.request
        times_tai_s = {
            "submitted": self.submitted_tai_s,
            "not_before": request.not_before_tai_s,
            "not_after": request.not_after_tai_s,
            "start": self.span.start_tai_s if self.span else None,
            "end": self.span.end_tai_s if self.span else None,
            "next_opportunity": self.next_opportunity_tai_s,
            "next_chance": self.next_opportunity_tai_s,  # an alias, which clients may rely on
        }
        document: dict[str, Any] = {"id": self.id}
        document |= {name: value for name, value in vars(request).items() if not name.endswith("_tai_s")}
        document["group"] = list(request.group) if request.group else None
        document["longitudes_deg"] = list(request.longitudes_deg) if request.longitudes_deg else None
        for name in ("name", "state", "reason", "frames", "measurements", "parent_id", "forecast"):
            document[name] = getattr(self, name)
        document["sites"] = sorted(self.sites)
        for name, tai_s in times_tai_s.items():
            document[name] = None if tai_s is None else format_utc(tai_s)
        return document
