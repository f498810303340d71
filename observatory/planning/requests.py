"""A task as one wish for each object, or each field of the belt, that it still wants seen."""

import math
from dataclasses import dataclass
from functools import cached_property

from observatory.planning.knowledge import Knowledge
from observatory.planning.opportunities import Sight
from observatory.planning.windows import Bounds
from observatory.records.belt import belt_longitudes_deg, field_number
from observatory.records.task import Progress, Task
from skymodel.constants import DAY_S
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet

_RETRY_S = 1800.0
_TRIES_PER_VISIT = 2


@dataclass(frozen=True)
class ObservationRequest:
    task: Task
    elements: ElementSet
    knowledge: Knowledge
    progress: Progress

    @cached_property
    def sight(self) -> Sight:
        return Sight(self.elements, Bounds.of(self.task.request), self.task.request.duration_s)

    @property
    def due_tai_s(self) -> float:
        """A miss is tried again soon, unless the object is missed more often than not."""
        progress = self.progress
        every_s = 3600 * (self.task.request.every_h or 0.0)
        if progress.last_tai_s is None:
            return self.task.request.not_before_tai_s or -math.inf
        if not every_s or (progress.has_missed and progress.misses <= progress.visits + 1):
            return progress.last_tai_s + min(every_s or _RETRY_S, _RETRY_S)
        return progress.last_tai_s + every_s

    @property
    def seen_tai_s(self) -> float:
        """When it was last looked at, here or by whoever made its elements."""
        times_tai_s = [self.knowledge.seen_tai_s, None if self.progress.has_missed else self.progress.last_tai_s]
        return max(filter(None, times_tai_s), default=self.elements.epoch_tai_s - 2 * DAY_S)

    @property
    def reliability(self) -> float:
        return (self.progress.visits + 1) / (self.progress.visits + self.progress.misses + 1)


def members_of(task: Task, site: Site, field_deg: float) -> list[int]:
    request = task.request
    if request.purpose == "survey":
        return list(map(field_number, belt_longitudes_deg(site, request.longitudes_deg, field_deg)))
    return list(request.norad_ids)


def visits_left(task: Task, progress: Progress) -> float:
    request = task.request
    if request.every_h:
        return (request.visits or math.inf) - progress.visits
    return 0 if progress.misses >= _TRIES_PER_VISIT else 1 - progress.visits
