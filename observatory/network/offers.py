"""What each site could make of each wish, given all that it has taken on already."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from observatory.config.planning import PlanningConfig
from observatory.network.messages import Profile
from observatory.planning.options import weigh_options
from observatory.planning.requests import ObservationRequest
from observatory.planning.sequence import DURATION, EARLIEST, JOB, LATEST, WORTH
from observatory.planning.visibility_cache import VisibilityCache
from skymodel.arrays import Array, length
from skymodel.time.interval import Interval

_CELL_S = 10.0
_SHORTEST_S = 30.0
_DISTINCT_VIEW_KM = 200.0
_HELD_UP = 0.3
_SILENT = 0.05


@dataclass(frozen=True)
class SiteNow:
    """`ready_tai_s` is set while something other than daylight keeps it shut."""

    name: str
    profile: Profile
    is_silent: bool = False
    ready_tai_s: float | None = None
    busy: Sequence[Interval] = ()


class Offer(NamedTuple):
    worth: float
    sites: tuple[str, ...]
    span: Interval


class Bidder:
    """One site's options for the next visit of each wish, best first, and the times that it has given away."""

    def __init__(
        self,
        site: SiteNow,
        wishes: Sequence[ObservationRequest],
        horizon: Interval,
        visibility_cache: VisibilityCache,
        settings: PlanningConfig,
    ) -> None:
        self.site = site
        self._horizon = horizon
        self._half_life_s = 3600 * settings.half_life_h
        self._gap_s = visibility_cache.limits.changeover_s
        self._taken = list[Interval]()
        self._options: dict[int, Array] = {}
        self.take(Interval(0.0, site.ready_tai_s or 0.0))
        for span in site.busy:
            self.take(span)
        prospects = visibility_cache.prospects([wish.sight for wish in wishes])
        instrument = site.profile.instrument
        if options := weigh_options(
            wishes, prospects, horizon, None, [], instrument, visibility_cache.limits, settings
        ):
            table = options.problem.options[1:].copy()
            owners = options.wishes[options.rows]
            table[:, [EARLIEST, LATEST]] += horizon.start_tai_s
            table[:, WORTH] *= _SILENT if site.is_silent else _HELD_UP if site.ready_tai_s else 1.0
            numbers, firsts = np.unique(owners, return_index=True)
            ends = np.searchsorted(table[:, JOB], table[firsts, JOB], "right")
            for number, first, end in zip(numbers.tolist(), firsts, ends, strict=True):
                if site.profile.takes_follow_ups or not wishes[number].task.request.cause:
                    self._options[number] = table[first:end, [EARLIEST, LATEST, DURATION, WORTH]]

    def best_worth(self, number: int) -> float:
        return float(self._options[number][0, 3]) if number in self._options else 0.0

    def offer(self, number: int, may_displace: bool = False) -> Offer | None:
        """The best that is free; or if it `may_displace` others, the best of all."""
        for earliest, latest, duration_s, worth in self._options[number].tolist() if number in self._options else ():
            start_tai_s = earliest if may_displace else self._first_free(earliest, latest, duration_s)
            if start_tai_s <= latest:
                worth *= 0.5 ** ((start_tai_s - earliest) / self._half_life_s)
                return Offer(worth, (self.site.name,), Interval(start_tai_s, start_tai_s + duration_s))
        return None

    def take(self, span: Interval) -> None:
        """With time to slew on either side. Spans that touch become one."""
        start = span.start_tai_s - self._gap_s
        end = span.end_tai_s + self._gap_s
        first = bisect.bisect_left(self._taken, start, key=lambda own: own.end_tai_s)
        last = bisect.bisect_right(self._taken, end, key=lambda own: own.start_tai_s)
        edges = [start, end, *(edge for own in self._taken[first:last] for edge in own)]
        self._taken[first:last] = [Interval(min(edges), max(edges))]

    def _first_free(self, earliest_tai_s: float, latest_tai_s: float, duration_s: float) -> float:
        index = bisect.bisect_right(self._taken, earliest_tai_s, key=lambda own: own.end_tai_s)
        for span in self._taken[index:]:
            if earliest_tai_s + duration_s <= span.start_tai_s or earliest_tai_s > latest_tai_s:
                break
            earliest_tai_s = span.end_tai_s
        return earliest_tai_s

    def worth_per_s(self, number: int) -> Array:
        """In each cell of the horizon that the site is free for, and could see the object through."""
        start_tai_s = self._horizon.start_tai_s
        rates = np.zeros(int(self._horizon.duration_s / _CELL_S))
        for earliest, latest, duration_s, worth in self._options[number].tolist() if number in self._options else ():
            cells = rates[
                int(np.ceil((earliest - start_tai_s) / _CELL_S)) : int((latest + duration_s - start_tai_s) / _CELL_S)
            ]
            cells[cells == 0] = worth / duration_s
        for start, end in self._taken:
            rates[max(int((start - start_tai_s) / _CELL_S), 0) : max(int((end - start_tai_s) / _CELL_S) + 1, 0)] = 0
        return rates


def joint_offer(
    bidders: Sequence[Bidder], number: int, duration_s: float, most_views: int, horizon: Interval
) -> Offer | None:
    """The best stretch in which two or more sites, far enough apart to see other faces, can all watch."""
    apart: list[Bidder] = []
    for bidder in sorted(bidders, key=lambda own: -own.best_worth(number)):
        offsets_km = (
            bidder.site.profile.site.position_itrs_km - own.site.profile.site.position_itrs_km for own in apart
        )
        if bidder.best_worth(number) and all(length(own) > _DISTINCT_VIEW_KM for own in offsets_km):
            apart.append(bidder)
    if min(len(apart), most_views) < 2:
        return None
    rates = np.array([own.worth_per_s(number) for own in apart])
    offers = []
    # A window may be shorter than the task, so the longest that each number of sites share is tried too.
    shared_s = [_CELL_S * _longest_run((rates > 0).sum(axis=0) >= count) for count in range(2, most_views + 1)]
    for span_s in {min(max(own_s, _SHORTEST_S), duration_s) for own_s in (duration_s / 2, duration_s, *shared_s)}:
        cells = int(np.ceil(span_s / _CELL_S))
        worths = span_s * minimum_filter1d(rates, cells, mode="constant", origin=-(cells // 2))
        ranks = np.argsort(-worths, axis=0, kind="stable")[:most_views]
        best = np.take_along_axis(worths, ranks, 0)
        totals = best.sum(axis=0) * (best[1] > 0)
        if totals[cell := int(totals.argmax())] > 0:
            names = tuple(sorted(apart[row].site.name for row in ranks[best[:, cell] > 0, cell]))
            start_tai_s = horizon.start_tai_s + cell * _CELL_S
            offers.append(Offer(float(totals[cell]), names, Interval(start_tai_s, start_tai_s + span_s)))
    return max(offers, default=None)


def _longest_run(is_true: Array) -> int:
    edges = np.flatnonzero(np.diff(is_true, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))
