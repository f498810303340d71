"""Bids: the value of each observation request at each site, given the time that the site has given away already.

The values are those of the site's own planner. The sequence of slews is not solved here: every visit is allowed the
longest slew on either side.
"""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from observatory.config.planning import PlanningConfig
from observatory.network.messages import Profile
from observatory.planning.options import build_options
from observatory.planning.requests import ObservationRequest
from observatory.planning.sequence import DURATION, EARLIEST, JOB, LATEST, VALUE
from observatory.planning.visibility_cache import VisibilityCache
from skymodel.arrays import Array, length
from skymodel.time.interval import Interval

# The grid on which sites look for a common time. It is short beside a visit, and still makes few cells of a day.
_CELL_S = 10.0
# A shorter simultaneous view would not repay the slews of several telescopes.
_MIN_JOINT_S = 30.0
# Sites that are closer see much the same faces of an object.
_MIN_BASELINE_KM = 200.0
# A site that is shut or silent may yet observe. These are above zero so that it gets what no other site can see.
_SHUT_FACTOR = 0.3
_SILENT_FACTOR = 0.05


@dataclass(frozen=True)
class SiteState:
    """The state of one site, as the API last heard it.

    Attributes:
        name: Its name in the network.
        profile: Its place, limits and instrument.
        is_silent: Whether its statuses have stopped coming.
        ready_tai_s: The soonest that it may open, while something other than daylight keeps it shut.
        busy: The times that its own tasks take.
    """

    name: str
    profile: Profile
    is_silent: bool = False
    ready_tai_s: float | None = None
    busy: Sequence[Interval] = ()

    @property
    def availability(self) -> float:
        """The factor on the value of its bids, which stands for the probability that it will observe."""
        if self.is_silent:
            return _SILENT_FACTOR
        return _SHUT_FACTOR if self.ready_tai_s else 1.0


class Bid(NamedTuple):
    """An offer to observe. Bids compare by their value first.

    Attributes:
        value: In the planner's units, summed over the sites.
        sites: The name of one site, or of several for a simultaneous view.
        span: When the visit would be made.
    """

    value: float
    sites: tuple[str, ...]
    span: Interval


class Bidder:
    """One site's options for the next visit of each request, and the times that it has reserved.

    Its methods name a request by its index in the list that it was made with.
    """

    def __init__(
        self,
        site: SiteState,
        requests: Sequence[ObservationRequest],
        horizon: Interval,
        visibility_cache: VisibilityCache,
        settings: PlanningConfig,
    ) -> None:
        """Value every request at one site.

        Args:
            site: The site's state.
            requests: What is to be allocated.
            horizon: The interval in which visits may start.
            visibility_cache: This site's.
            settings: The network's planning settings.
        """
        self.site = site
        self._horizon = horizon
        self._half_life_s = 3600 * settings.half_life_h
        self._changeover_s = visibility_cache.limits.changeover_s
        self._reserved = list[Interval]()
        self._options: dict[int, Array] = {}
        self.reserve(Interval(0.0, site.ready_tai_s or 0.0))
        for span in site.busy:
            self.reserve(span)

        visibilities = visibility_cache.visibilities([request.query for request in requests])
        instrument = site.profile.instrument
        options = build_options(
            requests, visibilities, horizon, None, [], instrument, visibility_cache.limits, settings
        )
        if not options:
            return
        table = options.problem.options[1:].copy()
        table[:, [EARLIEST, LATEST]] += horizon.start_tai_s
        table[:, VALUE] *= site.availability
        # The table is sorted by job, so a request's next visit is the job of its first row.
        indices, firsts = np.unique(options.request_indices[options.rows], return_index=True)
        ends = np.searchsorted(table[:, JOB], table[firsts, JOB], "right")
        for index, first, end in zip(indices.tolist(), firsts, ends, strict=True):
            if site.profile.takes_follow_ups or not requests[index].task.request.cause:
                self._options[index] = table[first:end, [EARLIEST, LATEST, DURATION, VALUE]]

    def _options_of(self, index: int) -> list[list[float]]:
        """Return the earliest start, latest start, duration and value of each option of a request, best first."""
        return self._options[index].tolist() if index in self._options else []

    def best_value(self, index: int) -> float:
        """Return the value of the best option of request `index`, free or not, or 0 if it has none."""
        if index not in self._options:
            return 0.0
        *_, value = self._options[index][0]
        return float(value)

    def bid(self, index: int, may_displace: bool = False) -> Bid | None:
        """Bid the best option of request `index` that is free, or if it `may_displace` others, the best of all."""
        for earliest, latest, duration_s, value in self._options_of(index):
            start_tai_s = earliest if may_displace else self._first_free(earliest, latest, duration_s)
            if start_tai_s <= latest:
                value *= 0.5 ** ((start_tai_s - earliest) / self._half_life_s)
                return Bid(value, (self.site.name,), Interval(start_tai_s, start_tai_s + duration_s))
        return None

    def reserve(self, span: Interval) -> None:
        """Reserve `span`, with time to slew on either side. Spans that touch become one."""
        start = span.start_tai_s - self._changeover_s
        end = span.end_tai_s + self._changeover_s
        first = bisect.bisect_left(self._reserved, start, key=lambda other: other.end_tai_s)
        last = bisect.bisect_right(self._reserved, end, key=lambda other: other.start_tai_s)
        edges = [start, end, *(edge for other in self._reserved[first:last] for edge in other)]
        self._reserved[first:last] = [Interval(min(edges), max(edges))]

    def _first_free(self, earliest_tai_s: float, latest_tai_s: float, duration_s: float) -> float:
        """Return the first free start from `earliest_tai_s` on, which is after `latest_tai_s` if there is none."""
        first = bisect.bisect_right(self._reserved, earliest_tai_s, key=lambda other: other.end_tai_s)
        for span in self._reserved[first:]:
            if earliest_tai_s + duration_s <= span.start_tai_s or earliest_tai_s > latest_tai_s:
                break
            earliest_tai_s = span.end_tai_s
        return earliest_tai_s

    def value_per_s(self, index: int) -> Array:
        """Return the value per second of request `index` in each cell of the horizon.

        It is 0 where the site is not free, or could not see the object throughout the cell.
        """
        start_tai_s = self._horizon.start_tai_s
        rates = np.zeros(int(self._horizon.duration_s / _CELL_S))
        for earliest, latest, duration_s, value in self._options_of(index):
            first_cell = int(np.ceil((earliest - start_tai_s) / _CELL_S))
            end_cell = int((latest + duration_s - start_tai_s) / _CELL_S)
            cells = rates[first_cell:end_cell]
            cells[cells == 0] = value / duration_s  # a better option has filled the others
        for start, end in self._reserved:
            first_cell = max(int((start - start_tai_s) / _CELL_S), 0)
            end_cell = max(int((end - start_tai_s) / _CELL_S) + 1, 0)
            rates[first_cell:end_cell] = 0
        return rates


def joint_bid(
    bidders: Sequence[Bidder], index: int, duration_s: float, max_sites: int, horizon: Interval
) -> Bid | None:
    """Return the best simultaneous view by two or more sites that are far enough apart, or None if there is none.

    Args:
        bidders: The sites that may take part.
        index: The request.
        duration_s: The length of visit that its task asks for. The view may be shorter.
        max_sites: The most sites that may share it.
        horizon: The one that the bidders were made with.
    """
    distinct = _far_apart(bidders, index)
    if min(len(distinct), max_sites) < 2:
        return None
    rates = np.array([bidder.value_per_s(index) for bidder in distinct])  # site, cell

    # A window may be shorter than the task, so the longest that each number of sites share is tried too.
    sites_able = (rates > 0).sum(axis=0)
    shared_s = [_CELL_S * _longest_run(sites_able >= count) for count in range(2, max_sites + 1)]
    lengths_s = {min(max(length_s, _MIN_JOINT_S), duration_s) for length_s in (duration_s / 2, duration_s, *shared_s)}

    bids = []
    for span_s in lengths_s:
        # A site's value for a visit that starts in a cell goes by its worst cell, so it is 0 unless all are free.
        cells = int(np.ceil(span_s / _CELL_S))
        values = span_s * minimum_filter1d(rates, cells, mode="constant", origin=-(cells // 2))
        best_sites = np.argsort(-values, axis=0, kind="stable")[:max_sites]
        best_values = np.take_along_axis(values, best_sites, 0)
        has_second_site = best_values[1] > 0
        totals = best_values.sum(axis=0) * has_second_site
        cell = int(totals.argmax())
        if totals[cell] > 0:
            names = tuple(sorted(distinct[row].site.name for row in best_sites[best_values[:, cell] > 0, cell]))
            start_tai_s = horizon.start_tai_s + cell * _CELL_S
            bids.append(Bid(float(totals[cell]), names, Interval(start_tai_s, start_tai_s + span_s)))
    return max(bids, default=None)


def _far_apart(bidders: Sequence[Bidder], index: int) -> list[Bidder]:
    """Return the bidders that can observe a request, best first, without any that is too near a better one."""
    chosen: list[Bidder] = []
    for bidder in sorted(bidders, key=lambda bidder: -bidder.best_value(index)):
        position_km = bidder.site.profile.site.position_itrs_km
        baselines_km = (length(position_km - other.site.profile.site.position_itrs_km) for other in chosen)
        if bidder.best_value(index) and all(baseline_km > _MIN_BASELINE_KM for baseline_km in baselines_km):
            chosen.append(bidder)
    return chosen


def _longest_run(is_true: Array) -> int:
    """Return the length of the longest run of true values."""
    edges = np.flatnonzero(np.diff(is_true, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))
