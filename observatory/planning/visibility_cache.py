"""Every wanted object's chances over a stretch of time, worked out once; and when those with none next have one."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from observatory.planning.opportunities import CHANCE, Sight, chances_in
from observatory.planning.signatures import ChanceForecasts
from observatory.planning.tracks import Tracks, sample_tracks
from observatory.planning.windows import Limits, Window, observable_passes, windows_in
from skymodel.arrays import Array
from skymodel.constants import DAY_S
from skymodel.elements.element_set import ElementSet
from skymodel.time.interval import Interval
from skymodel.visibility.darkness import dark_intervals
from skymodel.visibility.passes import Pass, find_passes

LOOK_AHEAD_DAYS = 14
_PASSES_PER_BATCH = 300
_NONE = np.zeros(0, CHANCE)


@dataclass
class Prospect:
    """`obstacle` is what spoils its passes if it has some, and `refusal` why it cannot be propagated."""

    chances: Array
    passes: Sequence[Pass] = ()
    obstacle: str | None = None
    refusal: str | None = None
    modelled: tuple[object, Array, Array] | None = None
    forecasts: ChanceForecasts | None = None


class VisibilityCache:
    def __init__(self, span: Interval, limits: Limits) -> None:
        self.span = span
        self.limits = limits
        self._prospects: dict[Sight, Prospect] = {}
        self._above: dict[ElementSet, list[Interval]] = {}
        self._later: dict[tuple[Sight, float | None], float | None] = {}

    def prospects(self, sights: Sequence[Sight]) -> list[Prospect]:
        if new := [sight for sight in dict.fromkeys(sights) if sight not in self._prospects]:
            self._add(new)
        return [self._prospects[sight] for sight in sights]

    @cached_property
    def nights(self) -> list[Interval]:
        """Whole, though they begin before the span or end after it. A polar night counts by the day."""
        first_tai_s = (self.span.start_tai_s // DAY_S - 1) * DAY_S
        wide = Interval(first_tai_s, self.span.end_tai_s + DAY_S)
        return [
            part
            for night in dark_intervals(self.limits.site, wide, self.limits.observing.max_sun_elevation_deg)
            for start_tai_s in np.arange(*night, DAY_S).tolist()
            if (part := Interval(start_tai_s, min(start_tai_s + DAY_S, night.end_tai_s))).overlap(self.span)
        ]

    def rises(self, asked: Sequence[tuple[ElementSet, Interval]]) -> list[bool]:
        """Whether each is ever high enough in its time, by day or night."""
        if new := {elements.norad_id: elements for elements, _ in asked if elements not in self._above}:
            self._above |= {elements: [] for elements in new.values()}
            lowest_deg = self.limits.min_elevation_deg
            for up in find_passes(
                new.values(), self.limits.site, self.span, min_elevation_deg=lowest_deg, geometric=True
            ).passes:
                self._above[new[up.norad_id]].append(up.interval)
        return [any(up.overlap(span) for up in self._above[elements]) for elements, span in asked]

    def next_chances(self, asked: Sequence[tuple[Sight, float]], after_tai_s: float) -> list[float | None]:
        """When the first window opens after `after_tai_s`, or is open once the time that goes with a sight has come."""
        keys = [(sight, due_tai_s if due_tai_s >= after_tai_s else None) for sight, due_tai_s in asked]
        by_start = defaultdict(list)
        for key in dict.fromkeys(keys):
            if key not in self._later or (self._later[key] or np.inf) < after_tai_s:
                by_start[key[1]].append(key[0])
        for due_tai_s, sights in by_start.items():
            start_tai_s = due_tai_s or after_tai_s
            self._later |= {(sight, due_tai_s): None for sight in sights}
            for days in (1.5, LOOK_AHEAD_DAYS):
                sights = [sight for sight in sights if sight.bounds.span.end_tai_s > start_tai_s]
                found = self._first_windows(sights, Interval(start_tai_s, start_tai_s + days * DAY_S), bool(due_tai_s))
                self._later |= {(sight, due_tai_s): tai_s for sight, tai_s in found.items()}
                sights = [sight for sight in sights if sight not in found]
        return [self._later[key] for key in keys]

    def _first_windows(self, sights: list[Sight], span: Interval, may_be_open: bool) -> dict[Sight, float]:
        found: dict[Sight, float] = {}
        passes = self._passes(sights, span)[0]
        first = 0
        if not may_be_open:
            passes = {sight: [p for p in own if p.start_tai_s > span.start_tai_s] for sight, own in passes.items()}
        # Most objects' first pass will do, so the later ones are looked at only as needed.
        while pairs := [(s, p) for s, own in passes.items() if s not in found for p in own[first : 3 * first + 1]]:
            for batch, _, windows, _ in self._windows(pairs):
                for sight, own in zip(batch, windows, strict=True):
                    if own:
                        found.setdefault(sight, own[0].span.start_tai_s)
            first = 3 * first + 1
        return found

    def _add(self, sights: list[Sight]) -> None:
        passes, refused = self._passes(sights, self.span)
        parts: dict[Sight, list[Array]] = defaultdict(list)
        obstacles: dict[Sight, str] = {}
        for batch, tracks, windows, spoilers in self._windows([(s, p) for s, own in passes.items() for p in own]):
            chances, owners = chances_in(tracks, windows, batch, self.limits)
            edges = np.searchsorted(owners, np.arange(len(batch) + 1)).tolist()
            for sight, first, last, spoiler in zip(batch, edges, edges[1:], spoilers, strict=False):
                parts[sight].append(chances[first:last])
                if spoiler:
                    obstacles.setdefault(sight, spoiler)
        for sight in sights:
            self._prospects[sight] = Prospect(
                joined(parts[sight]), passes[sight], obstacles.get(sight), refused.get(sight.elements.norad_id)
            )

    def _passes(self, sights: list[Sight], span: Interval) -> tuple[dict[Sight, list[Pass]], dict[int, str]]:
        """Within each sight's own times. All the sights of one object have the same elements."""
        if not sights:
            return {}, {}
        sets = {sight.elements.norad_id: sight.elements for sight in sights}
        by_object = defaultdict(list)
        passes, refused = observable_passes(list(sets.values()), span, self.limits)
        for visible in passes:
            by_object[visible.norad_id].append(visible)
        return {
            sight: [p for p in by_object[sight.elements.norad_id] if p.interval.overlap(sight.bounds.span)]
            for sight in sights
        }, refused

    def _windows(
        self, pairs: list[tuple[Sight, Pass]]
    ) -> Iterator[tuple[Sequence[Sight], Tracks, list[list[Window]], list[str | None]]]:
        limits = self.limits
        for first in range(0, len(pairs), _PASSES_PER_BATCH):
            sights, passes = zip(*pairs[first : first + _PASSES_PER_BATCH], strict=True)
            tracks = sample_tracks(limits.site, passes, [sight.elements for sight in sights], limits.fast_step_s)
            windows, obstacles = windows_in(tracks, [sight.bounds for sight in sights], limits)
            usable = [
                [window for window in own if window.span.duration_s >= sight.shortest_s]
                for sight, own in zip(sights, windows, strict=True)
            ]
            yield sights, tracks, usable, obstacles


def joined(parts: Iterable[Array]) -> Array:
    """As plain numbers, since NumPy compares the fields of every part of a structured array."""
    return np.concatenate([_NONE.view(float), *(part.view(float) for part in parts)]).view(CHANCE)
