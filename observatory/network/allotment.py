"""Assigns each observation request to a site, by a greedy sequential auction.

The requests are taken in turn, the most constrained first. Each goes to the site that bids the most for it, which then
reserves that time and so bids less for the rest. The result is a booking; the site's own planner finds the exact time.
"""

import hashlib
import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from observatory.config.file import Config
from observatory.network.offers import Bid, Bidder, SiteState, joint_bid
from observatory.planning.inputs import PlanInputs
from observatory.planning.night_plan import ObservatoryState, Plan, plan_night, requests_of, summarise_waiting
from observatory.planning.requests import ObservationRequest, visits_left
from observatory.planning.visibility_cache import CACHE_SPAN_S, VisibilityCache
from observatory.records.task import INTERRUPTED, Request, Task
from observatory.store.bookings import Booking
from skymodel.constants import DAY_S
from skymodel.errors import RavenwatchError
from skymodel.time.interval import Interval

# How long a booking that failed, was cancelled or found no room counts against its site: about one night.
UNFULFILLED_MEMORY_S = DAY_S / 2
# Allowed for the orders to reach a site, and for the site to plan.
_LEAD_S = 10.0
# A booking this near its start does not move, since the site may begin it before new orders arrive.
_SETTLED_S = 120.0
# The factor on the bid of the site that holds the booking, so that bookings do not hop between near equals.
_INCUMBENT_FACTOR = 1.3
# The factor on the bid of a site that found no room for the request, and for how long. It wins only if alone.
_CROWDED_FACTOR = 0.01
_CROWDED_FOR_S = 1800.0
# A site that failed at a request may not bid for it for this long, so that another gets to try.
_FAILED_FOR_S = 600.0
# A single task fails for good once this many of its bookings have.
_MAX_FAILURES = 3
# Keeps the reason of a waiting task short in a large network.
_MAX_NAMED_SITES = 3
_NO_SITE = "no site has joined the network yet"


@dataclass
class Allocation:
    """The changes that one auction makes.

    Attributes:
        new: The bookings to add.
        withdrawn: The ids of the bookings that those replace.
        plan: It has no slots, and says what becomes of each task that gets no booking.
    """

    new: list[Booking] = field(default_factory=list)
    withdrawn: list[str] = field(default_factory=list)
    plan: Plan = field(default_factory=Plan)


class Allotter:
    """Runs the auctions under the network's `config`, and keeps each site's visibility cache between them."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._caches: dict[str, VisibilityCache] = {}

    def allot(
        self,
        inputs: PlanInputs,
        sites: Sequence[SiteState],
        held: Sequence[Booking],
        unfulfilled: Sequence[Booking],
        now_tai_s: float,
    ) -> Allocation:
        """Run one auction.

        Args:
            inputs: The tasks, element sets and estimates in the network's store.
            sites: The state of each site.
            held: The open bookings.
            unfulfilled: The bookings that lately came to nothing.
            now_tai_s: The present time.
        """
        tasks = [task for task in inputs.tasks if task.parent_id is None]
        if not (sites and tasks):
            return Allocation(plan=Plan(waiting={task.id: _NO_SITE for task in tasks}))
        start_tai_s = now_tai_s + _LEAD_S + max(site.profile.limits.changeover_s for site in sites)
        horizon = Interval(start_tai_s, start_tai_s + DAY_S)
        caches = {}
        for site in sites:
            cache = self._caches.get(site.name)
            if not (cache and cache.covers(horizon, site.profile.limits)):
                cache = VisibilityCache(Interval(now_tai_s, now_tai_s + CACHE_SPAN_S), site.profile.limits)
            caches[site.name] = cache
        self._caches = caches
        return _Auction(self._config, inputs, sites, caches, unfulfilled, horizon, now_tai_s).run(tasks, held)


@dataclass
class _Auction:
    """The working state of one call of `Allotter.allot`. `caches` are by the name of the site."""

    config: Config
    inputs: PlanInputs
    sites: Sequence[SiteState]
    caches: dict[str, VisibilityCache]
    unfulfilled: Sequence[Booking]
    horizon: Interval
    now_tai_s: float
    result: Allocation = field(default_factory=Allocation)

    def run(self, tasks: list[Task], held: Sequence[Booking]) -> Allocation:
        """Place every request of `tasks` whose booking in `held` may still move, and then the surveys."""
        by_request = _by_request(held)
        unfulfilled = _by_request(self.unfulfilled)
        surveys = [task for task in tasks if task.request.purpose == "survey"]
        requests = self._requests([task for task in tasks if task not in surveys], self.sites[0], self.result.plan)
        bidders = self._bidders(requests)

        def precedence(index: int) -> tuple[float, ...]:
            """Rank the requests so that those with the least choice of time go first."""
            request = requests[index]
            value = max((bidder.best_value(index) for bidder in bidders.values()), default=0)
            return request.task.request.urgent, self._wants_views(request), request.elements.is_low_orbit, value

        # Bookings that stay where they are take their sites' time before any bid is made.
        keys = [(request.task.id, request.elements.norad_id) for request in requests]
        unsettled = [index for index, key in enumerate(keys) if not self._is_settled(requests[index], by_request[key])]
        open_keys = {keys[index] for index in unsettled}
        for booking in held:
            if booking.span and booking.site in bidders and (booking.task_id, booking.member) not in open_keys:
                bidders[booking.site].reserve(booking.span)

        for index in sorted(unsettled, key=precedence, reverse=True):
            self._place(requests[index], index, bidders, by_request[keys[index]], unfulfilled[keys[index]])
        for task in surveys:
            self._place_survey(task, by_request[task.id, None], unfulfilled[task.id, None])

        withdrawn = set(self.result.withdrawn)
        booked = {booking.task_id for booking in (*held, *self.result.new) if booking.id not in withdrawn}
        self._explain([task for task in tasks if task.id not in booked])
        return self.result

    def _context(self, site: SiteState) -> ObservatoryState:
        # Each site keeps its own follow-ups within their share.
        settings = self.config.planning.model_copy(update={"follow_up_share": float(site.profile.takes_follow_ups)})
        return ObservatoryState(site.profile.instrument, settings, self.inputs.knowledge, self.inputs.progress)

    def _requests(self, tasks: Sequence[Task], site: SiteState, plan: Plan) -> list[ObservationRequest]:
        span = Interval(self.now_tai_s, self.horizon.end_tai_s)
        context = self._context(site)
        requests = []
        for task in tasks:
            requests += requests_of(task, self.inputs.catalog, span, self.caches[site.name], context, plan)
        return requests

    def _bidders(self, requests: Sequence[ObservationRequest], sites: Sequence[SiteState] = ()) -> dict[str, Bidder]:
        """Return a bidder for each of these sites, or of all, leaving out any whose profile cannot be planned for."""
        bidders = {}
        for site in sites or self.sites:
            try:
                bidders[site.name] = Bidder(site, requests, self.horizon, self.caches[site.name], self.config.planning)
            except (RavenwatchError, ArithmeticError, ValueError) as error:
                logging.getLogger(__name__).warning("Site %s cannot be planned for: %s", site.name, error)
        return bidders

    def _wants_views(self, request: ObservationRequest) -> bool:
        """Return whether a simultaneous view from several sites would help to settle the object's attitude."""
        return request.task.request.purpose != "orbit" and request.knowledge.needs_more_views

    def _is_settled(self, request: ObservationRequest, held: Sequence[Booking]) -> bool:
        """What is under way or about to be stays where it is, as does a simultaneous view that still stands."""
        heard = {site.name for site in self.sites if not site.is_silent}
        scheduled = [
            booking for booking in held if booking.site in heard and booking.span and booking.state != "waiting"
        ]
        is_near = any(booking.span and booking.span.start_tai_s < self.now_tai_s + _SETTLED_S for booking in scheduled)
        return request.progress.is_open or is_near or len(scheduled) > 1

    def _bid_factor(self, site: str, held: Sequence[Booking], unfulfilled: Sequence[Booking]) -> float:
        """Return the factor on a site's bid for one request, from that request's bookings.

        It is 0 for a site that has lately failed at it, or whose operator cancelled it.
        """
        ages_s = {}  # of the site's latest unfulfilled booking in each state
        for booking in sorted(unfulfilled, key=lambda booking: booking.closed_tai_s or 0):
            if booking.site == site:
                ages_s[booking.state] = self.now_tai_s - (booking.closed_tai_s or 0)
        if "cancelled" in ages_s or ages_s.get("failed", math.inf) < _FAILED_FOR_S:
            return 0.0

        incumbent = next((booking for booking in held if booking.site == site), None)
        if incumbent:
            is_crowded = incumbent.state == "waiting" and incumbent.reason != INTERRUPTED
        else:
            is_crowded = ages_s.get("waiting", math.inf) < _CROWDED_FOR_S
        return (_CROWDED_FACTOR if is_crowded else 1.0) * (_INCUMBENT_FACTOR if incumbent else 1.0)

    def _place(
        self,
        request: ObservationRequest,
        index: int,
        bidders: dict[str, Bidder],
        held: Sequence[Booking],
        unfulfilled: Sequence[Booking],
    ) -> None:
        """Book one request with the best bid, single or joint, unless that site holds it already."""
        task = request.task
        asked = task.request
        failures = [booking for booking in unfulfilled if booking.state == "failed" and not booking.together]
        if not task.is_series and len(failures) >= _MAX_FAILURES:
            last = max(failures, key=lambda booking: booking.closed_tai_s or 0)
            self.result.plan.expired[task.id] = f"at {last.site}, {last.reason}"
            return
        factors = {name: self._bid_factor(name, held, unfulfilled) for name in bidders}
        eligible = [bidder for name, bidder in bidders.items() if factors[name]]

        def best_bid(may_displace: bool) -> Bid | None:
            bids = filter(None, (bidder.bid(index, may_displace) for bidder in eligible))
            return max((bid._replace(value=bid.value * factors[bid.sites[0]]) for bid in bids), default=None)

        # If no site has free time, it goes to the best anyway, and that site's planner weighs it against the rest.
        winner = best_bid(may_displace=asked.urgent) or best_bid(may_displace=True)
        if self._wants_views(request) and not asked.urgent:
            reliable = [bidder for bidder in eligible if factors[bidder.site.name] >= 1 and not bidder.site.is_silent]
            joint = joint_bid(reliable, index, asked.duration_s, self.config.network.max_views, self.horizon)
            if joint and (winner is None or joint.value > winner.value):
                winner = joint
        if winner is None:
            return  # any booking that it has stays, for its site may yet find a time

        for name in winner.sites:
            bidders[name].reserve(winner.span)
        is_held_there = [(booking.site, booking.together) for booking in held] == [(winner.sites[0], None)]
        if len(winner.sites) > 1 or not is_held_there:
            self._book(task, request.elements.norad_id, _booked_request(request, winner), winner, held)

    def _place_survey(self, task: Task, held: Sequence[Booking], unfulfilled: Sequence[Booking]) -> None:
        """Book a survey whole, since its fields are cut to fit one camera. It moves only from a silent site."""
        if (task.request.not_after_tai_s or math.inf) <= self.now_tai_s:
            self._requests([task], self.sites[0], self.result.plan)  # only to note in the plan how it ended
            return
        heard = {site.name for site in self.sites if not site.is_silent}
        if any(booking.site in heard for booking in held):
            return
        bids = []
        for site in self.sites:
            fields = self._requests([task], site, Plan())
            for bidder in self._bidders(fields, [site]).values():
                field_bids = list(filter(None, map(bidder.bid, range(len(fields)))))
                if field_bids:
                    value = sum(bid.value for bid in field_bids) * self._bid_factor(site.name, held, unfulfilled)
                    bids.append(Bid(value, (site.name,), min(bid.span for bid in field_bids)))
        winner = max(bids, default=None)
        if winner and winner.value and winner.sites != tuple(booking.site for booking in held):
            self._book(task, None, task.request, winner, held)

    def _book(self, task: Task, member: int | None, request: Request, bid: Bid, held: Sequence[Booking]) -> None:
        """Withdraw the bookings that are `held`, and add one for each site of the winning `bid`."""

        def key(*parts: object) -> str:
            # A hash in place of a random id, so that a simulated night repeats exactly.
            earlier = [booking.id for booking in held]
            return hashlib.sha256(repr((task.id, member, self.now_tai_s, earlier, parts)).encode()).hexdigest()[:24]

        self.result.withdrawn += [booking.id for booking in held]
        together = key() if len(bid.sites) > 1 else None
        self.result.new += [
            Booking(
                id=key(site),
                task_id=task.id,
                member=member,
                site=site,
                request=request,
                together=together,
                span=bid.span,
            )
            for site in bid.sites
        ]

    def _explain(self, tasks: list[Task]) -> None:
        """Give each task with no booking the reasons of the sites that could observe it soonest."""
        plan = self.result.plan
        summarise_waiting(plan)
        tasks = [task for task in tasks if task.id not in {*plan.waiting, *plan.expired, *plan.finished}]
        if not tasks:
            return
        reasons = defaultdict(list)
        for site in self.sites:
            visibility_cache = self.caches[site.name]
            site_plan = plan_night(
                tasks, self.inputs.catalog, self.horizon, visibility_cache.limits, self._context(site), visibility_cache
            )
            for task in tasks:
                reason = (
                    site_plan.waiting.get(task.id)
                    or site_plan.expired.get(task.id)
                    or "it has lately failed or been cancelled"
                )
                reasons[task.id].append((site_plan.next_opportunities_tai_s.get(task.id, math.inf), site.name, reason))
        for task_id, entries in reasons.items():
            names_by_reason = defaultdict(list)
            for _, name, reason in sorted(entries)[:_MAX_NAMED_SITES]:
                names_by_reason[reason].append(name)
            parts = [f"at {', '.join(names)}, {reason}" for reason, names in names_by_reason.items()]
            plan.waiting[task_id] = "; ".join(parts)
            soonest_tai_s, _, _ = min(entries)
            if math.isfinite(soonest_tai_s):
                plan.next_opportunities_tai_s[task_id] = soonest_tai_s


def _by_request(bookings: Sequence[Booking]) -> dict[tuple[int, int | None], list[Booking]]:
    """Group bookings by task id and member. A survey's member is None."""
    by_request = defaultdict(list)
    for booking in bookings:
        by_request[booking.task_id, booking.member].append(booking)
    return by_request


def _booked_request(request: ObservationRequest, bid: Bid) -> Request:
    """Return what the winning sites are asked. A standing task goes on standing there, so that it outlasts the link."""
    asked = request.task.request
    visit = asked.visit_to(request.elements.norad_id)
    if len(bid.sites) > 1:
        # Each site has just this stretch, and counts what all of them would lose without it.
        return replace(
            visit,
            not_before_tai_s=bid.span.start_tai_s,
            not_after_tai_s=bid.span.end_tai_s + 1,
            duration_s=bid.span.duration_s,
            priority=asked.priority * len(bid.sites),
        )
    left = int(visits_left(request.task, request.progress)) if asked.visits else None
    due_tai_s = request.due_tai_s if math.isfinite(request.due_tai_s) else None
    return replace(visit, not_before_tai_s=due_tai_s, every_h=asked.every_h, visits=left)
