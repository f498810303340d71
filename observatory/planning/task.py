"""A request to observe an object, and what has become of it."""

from dataclasses import dataclass
from typing import Any, Literal

from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc

TaskState = Literal["waiting", "scheduled", "running", "reducing", "done", "failed", "cancelled"]
UNSTARTED: tuple[TaskState, ...] = ("waiting", "scheduled")
UNPLANNED = "not planned yet"
INTERRUPTED = "interrupted; to be planned again"
DEFAULT_PRIORITY = 1.0
DEFAULT_DURATION_S = 180.0


@dataclass(frozen=True)
class Request:
    """A higher `priority` gets its time first. `duration_s` is cut to fit a shorter pass."""

    norad_id: int
    priority: float = DEFAULT_PRIORITY
    not_before_tai_s: float | None = None
    not_after_tai_s: float | None = None
    exposure_s: float | None = None
    duration_s: float = DEFAULT_DURATION_S
    cadence_s: float | None = None


@dataclass(frozen=True, kw_only=True)
class Task:
    """`span` is its place in the schedule; `reason` says why it waits or failed."""

    id: int
    request: Request
    name: str | None = None
    state: TaskState = "waiting"
    reason: str | None = None
    submitted_tai_s: float = 0.0
    span: Interval | None = None
    frames: int = 0
    measurements: int = 0

    def to_json(self) -> dict[str, Any]:
        request = self.request
        times_tai_s = {
            "submitted": self.submitted_tai_s,
            "not_before": request.not_before_tai_s,
            "not_after": request.not_after_tai_s,
            "start": self.span.start_tai_s if self.span else None,
            "end": self.span.end_tai_s if self.span else None,
        }
        return {
            "id": self.id,
            **{
                name: getattr(request, name)
                for name in ("norad_id", "priority", "exposure_s", "duration_s", "cadence_s")
            },
            **{name: getattr(self, name) for name in ("name", "state", "reason", "frames", "measurements")},
            **{name: None if tai_s is None else format_utc(tai_s) for name, tai_s in times_tai_s.items()},
        }
