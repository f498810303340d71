"""Observation requests: a task becomes one for each object, or each field of the belt, that it still wants seen."""

import math
from dataclasses import dataclass
from functools import cached_property

from observatory.planning.knowledge import Knowledge
from observatory.planning.opportunities import VisibilityQuery
from observatory.planning.windows import TaskConstraints
from observatory.records.belt import belt_longitudes_deg, field_number
from observatory.records.task import Progress, Task
from skymodel.constants import DAY_S
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet

# A missed detection is tried again this soon, since its cause is often a passing cloud.
_RETRY_S = 1800.0
# A member that is wanted only once is given up after this many missed detections.
_TRIES_PER_VISIT = 2
# An object never seen from here is taken to have been last observed this long before the epoch of its elements.
_ASSUMED_DATA_AGE_S = 2 * DAY_S


@dataclass(frozen=True)
class ObservationRequest:
    """One task's wanting one of its members observed.

    Attributes:
        task: The task, whose own `request` holds what the user asked for.
        elements: The member's element set. That of a survey's field is an imaginary geostationary object's.
        knowledge: What the estimators have concluded about it.
        progress: The visits that this task has made to it so far.
    """

    task: Task
    elements: ElementSet
    knowledge: Knowledge
    progress: Progress

    @cached_property
    def query(self) -> VisibilityQuery:
        """The key to its opportunities in a `VisibilityCache`."""
        return VisibilityQuery(self.elements, TaskConstraints.of(self.task.request), self.task.request.duration_s)

    @property
    def due_tai_s(self) -> float:
        """When its next visit may start. A miss is tried again soon, unless it is missed more often than not."""
        progress = self.progress
        every_s = 3600 * (self.task.request.every_h or 0.0)
        if progress.last_tai_s is None:
            return self.task.request.not_before_tai_s or -math.inf
        if not every_s or (progress.has_missed and progress.misses <= progress.visits + 1):
            return progress.last_tai_s + min(every_s or _RETRY_S, _RETRY_S)
        return progress.last_tai_s + every_s

    @property
    def seen_tai_s(self) -> float:
        """When it was last observed, here or by whoever made its elements."""
        times_tai_s = [self.knowledge.seen_tai_s, None if self.progress.has_missed else self.progress.last_tai_s]
        return max(filter(None, times_tai_s), default=self.elements.epoch_tai_s - _ASSUMED_DATA_AGE_S)

    @property
    def reliability(self) -> float:
        """The fraction of its visits that found it, counting one more success so that a new object starts at 1."""
        return (self.progress.visits + 1) / (self.progress.visits + self.progress.misses + 1)


def members_of(task: Task, site: Site, field_deg: float) -> list[int]:
    """Return the catalogue numbers of a task's objects, or the negative numbers of a survey's fields.

    Args:
        task: Any task.
        site, field_deg: The site and the camera's field of view, by which a survey divides the belt.
    """
    request = task.request
    if request.purpose == "survey":
        return list(map(field_number, belt_longitudes_deg(site, request.longitudes_deg, field_deg)))
    return list(request.norad_ids)


def visits_left(task: Task, progress: Progress) -> float:
    """Return how many more visits `task` wants of a member with this `progress`. It may be infinite."""
    request = task.request
    if request.every_h:
        return (request.visits or math.inf) - progress.visits
    return 0 if progress.misses >= _TRIES_PER_VISIT else 1 - progress.visits
