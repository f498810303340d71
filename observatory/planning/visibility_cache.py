"""Caches each object's passes and opportunities, which change far more slowly than the plan does.

It also looks beyond the cached span, to tell a request that was left out when its next opportunity will be.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from observatory.planning.opportunities import OPPORTUNITY, VisibilityQuery, opportunities_in
from observatory.planning.signatures import SignatureForecasts
from observatory.planning.tracks import Tracks, sample_tracks
from observatory.planning.windows import SiteConstraints, Window, observable_passes, windows_in
from skymodel.arrays import Array
from skymodel.constants import DAY_S
from skymodel.elements.element_set import ElementSet
from skymodel.targets.model import TargetModel
from skymodel.time.interval import Interval
from skymodel.visibility.darkness import dark_intervals
from skymodel.visibility.passes import Pass, find_passes

# The span to cache for a horizon of one day, so that one cache serves the plans of the next six hours.
CACHE_SPAN_S = 1.25 * DAY_S
# How far ahead a next opportunity is sought. A short search comes first, since it settles most objects cheaply.
LOOK_AHEAD_DAYS = 14
_FIRST_LOOK_AHEAD_DAYS = 1.5
# Enough to share out NumPy's overhead, and few enough to keep the arrays of samples small.
_PASSES_PER_BATCH = 300
_NO_OPPORTUNITIES = np.zeros(0, OPPORTUNITY)


class ModelForecasts(NamedTuple):
    """The brightness that a target `model` gives each opportunity, in the terms of `SignatureForecasts`."""

    model: TargetModel
    offsets: Array
    sigmas_magnitude: Array


@dataclass
class Visibility:
    """The cached answer to one `VisibilityQuery`.

    Attributes:
        opportunities: `OPPORTUNITY` records.
        passes: The object's passes within the task's times, whether or not they have windows.
        obstacle: The constraint that rules out a whole pass, in words, if one does.
        propagation_error: Why the object cannot be propagated, if it cannot.
        model_forecasts, signature_forecasts: Brightness predictions, which `brightness` keeps here between plans.
    """

    opportunities: Array
    passes: Sequence[Pass] = ()
    obstacle: str | None = None
    propagation_error: str | None = None
    model_forecasts: ModelForecasts | None = None
    signature_forecasts: SignatureForecasts | None = None


class _Batch(NamedTuple):
    """Some sampled passes, with the query, the usable windows and the obstacle of each."""

    queries: Sequence[VisibilityQuery]
    tracks: Tracks
    windows: list[list[Window]]
    obstacles: list[str | None]


class VisibilityCache:
    """The visibility of any object during `span`, under one telescope's `limits`, computed when first asked for."""

    def __init__(self, span: Interval, limits: SiteConstraints) -> None:
        self.span = span
        self.limits = limits
        self._visibilities: dict[VisibilityQuery, Visibility] = {}
        self._times_above_limit: dict[ElementSet, list[Interval]] = {}
        # By query and due time. The due time is None for a request that is due already.
        self._next_window_tai_s: dict[tuple[VisibilityQuery, float | None], float | None] = {}

    def covers(self, horizon: Interval, limits: SiteConstraints) -> bool:
        """Return whether it can serve a plan for `horizon` under `limits`."""
        return self.limits == limits and self.span.overlap(horizon) == horizon

    def visibilities(self, queries: Sequence[VisibilityQuery]) -> list[Visibility]:
        """Return the answer to each of the `queries`. Those that are new are computed together."""
        new = [query for query in dict.fromkeys(queries) if query not in self._visibilities]
        if new:
            self._add(new)
        return [self._visibilities[query] for query in queries]

    @cached_property
    def nights(self) -> list[Interval]:
        """The nights that touch the span, whole even if they reach beyond it. A polar night counts by the day."""
        first_tai_s = (self.span.start_tai_s // DAY_S - 1) * DAY_S
        searched = Interval(first_tai_s, self.span.end_tai_s + DAY_S)
        nights = []
        for dark in dark_intervals(self.limits.site, searched, self.limits.observing.max_sun_elevation_deg):
            for start_tai_s in np.arange(dark.start_tai_s, dark.end_tai_s, DAY_S).tolist():
                night = Interval(start_tai_s, min(start_tai_s + DAY_S, dark.end_tai_s))
                if night.overlap(self.span):
                    nights.append(night)
        return nights

    def rises(self, asked: Sequence[tuple[ElementSet, Interval]]) -> list[bool]:
        """Return whether each object that is `asked` about is ever high enough in its interval, by day or night."""
        above = self._times_above_limit
        new = {elements.norad_id: elements for elements, _ in asked if elements not in above}
        if new:
            above |= {elements: [] for elements in new.values()}
            lowest_deg = self.limits.min_elevation_deg
            search = find_passes(
                new.values(), self.limits.site, self.span, min_elevation_deg=lowest_deg, geometric=True
            )
            for geometric_pass in search.passes:
                above[new[geometric_pass.norad_id]].append(geometric_pass.interval)
        return [any(interval.overlap(span) for interval in above[elements]) for elements, span in asked]

    def next_opportunities(
        self, asked: Sequence[tuple[VisibilityQuery, float]], after_tai_s: float
    ) -> list[float | None]:
        """Return when each request could next be observed, or None if not within `LOOK_AHEAD_DAYS`.

        Args:
            asked: Each request's query, and the time at which it is due.
            after_tai_s: The end of the plan. A request that is due by then gets the first window to open after it. One
                that is due later gets the first moment from its due time at which a window is open.
        """
        known = self._next_window_tai_s
        keys = [(query, due_tai_s if due_tai_s >= after_tai_s else None) for query, due_tai_s in asked]
        by_due_time = defaultdict(list)
        for key in dict.fromkeys(keys):
            if key not in known or (known[key] or np.inf) < after_tai_s:
                query, due_tai_s = key
                by_due_time[due_tai_s].append(query)

        for due_tai_s, queries in by_due_time.items():
            start_tai_s = due_tai_s or after_tai_s
            known |= {(query, due_tai_s): None for query in queries}
            for days in (_FIRST_LOOK_AHEAD_DAYS, LOOK_AHEAD_DAYS):
                queries = [query for query in queries if query.constraints.span.end_tai_s > start_tai_s]
                searched = Interval(start_tai_s, start_tai_s + days * DAY_S)
                found = self._first_windows(queries, searched, may_be_open=bool(due_tai_s))
                known |= {(query, due_tai_s): tai_s for query, tai_s in found.items()}
                queries = [query for query in queries if query not in found]
        return [known[key] for key in keys]

    def _first_windows(
        self, queries: list[VisibilityQuery], span: Interval, may_be_open: bool
    ) -> dict[VisibilityQuery, float]:
        """Return when the first window in `span` opens, for each query that has one.

        A pass that is under way as the span begins counts only with `may_be_open`.
        """
        passes, _ = self._passes(queries, span)
        if not may_be_open:
            for query in passes:
                passes[query] = [visible for visible in passes[query] if visible.start_tai_s > span.start_tai_s]

        # Most objects' first pass will do, so the later ones are sampled only as needed: 1, then 3, then 9, and so on.
        found: dict[VisibilityQuery, float] = {}
        first = 0
        while True:
            end = 3 * first + 1
            pairs = [(query, visible) for query in passes if query not in found for visible in passes[query][first:end]]
            if not pairs:
                return found
            for batch in self._batches(pairs):
                for query, windows in zip(batch.queries, batch.windows, strict=True):
                    if windows:
                        found.setdefault(query, windows[0].span.start_tai_s)
            first = end

    def _add(self, queries: list[VisibilityQuery]) -> None:
        passes, propagation_errors = self._passes(queries, self.span)
        pairs = [(query, visible) for query, its_passes in passes.items() for visible in its_passes]
        parts: dict[VisibilityQuery, list[Array]] = defaultdict(list)
        obstacles: dict[VisibilityQuery, str] = {}
        for batch in self._batches(pairs):
            opportunities, pass_indices = opportunities_in(batch.tracks, batch.windows, batch.queries, self.limits)
            offsets = np.searchsorted(pass_indices, np.arange(len(batch.queries) + 1)).tolist()
            for query, first, end, obstacle in zip(batch.queries, offsets, offsets[1:], batch.obstacles, strict=False):
                parts[query].append(opportunities[first:end])
                if obstacle:
                    obstacles.setdefault(query, obstacle)
        for query in queries:
            self._visibilities[query] = Visibility(
                opportunities=join_opportunities(parts[query]),
                passes=passes[query],
                obstacle=obstacles.get(query),
                propagation_error=propagation_errors.get(query.elements.norad_id),
            )

    def _passes(
        self, queries: list[VisibilityQuery], span: Interval
    ) -> tuple[dict[VisibilityQuery, list[Pass]], dict[int, str]]:
        """Return the passes within each query's own times, and the propagation errors by catalogue number.

        All the queries about one object must have the same elements.
        """
        if not queries:
            return {}, {}
        element_sets = {query.elements.norad_id: query.elements for query in queries}
        passes, propagation_errors = observable_passes(list(element_sets.values()), span, self.limits)
        by_object = defaultdict(list)
        for visible in passes:
            by_object[visible.norad_id].append(visible)
        by_query = {}
        for query in queries:
            its_passes = by_object[query.elements.norad_id]
            by_query[query] = [visible for visible in its_passes if visible.interval.overlap(query.constraints.span)]
        return by_query, propagation_errors

    def _batches(self, pairs: list[tuple[VisibilityQuery, Pass]]) -> Iterator[_Batch]:
        """Sample these passes a batch at a time, and find the windows that are long enough for their queries."""
        limits = self.limits
        for first in range(0, len(pairs), _PASSES_PER_BATCH):
            queries, passes = zip(*pairs[first : first + _PASSES_PER_BATCH], strict=True)
            tracks = sample_tracks(limits.site, passes, [query.elements for query in queries], limits.fast_step_s)
            windows, obstacles = windows_in(tracks, [query.constraints for query in queries], limits)
            usable = []
            for query, pass_windows in zip(queries, windows, strict=True):
                usable.append([window for window in pass_windows if window.span.duration_s >= query.min_window_s])
            yield _Batch(queries, tracks, usable, obstacles)


def join_opportunities(parts: Iterable[Array]) -> Array:
    """Concatenate `parts`, which are arrays of `OPPORTUNITY` records.

    They are joined as plain numbers, since NumPy would otherwise spend its time comparing the fields of every part.
    """
    return np.concatenate([_NO_OPPORTUNITIES.view(float), *(part.view(float) for part in parts)]).view(OPPORTUNITY)
