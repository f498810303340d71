"""Gives each object of each task to the site that would make most of it. The site's own planner then finds the time."""

import hashlib
import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from observatory.config.file import Config
from observatory.network.offers import Bidder, Offer, SiteNow, joint_offer
from observatory.planning.night_plan import Circumstances, Plan, plan_night, sum_up, wishes_of
from observatory.planning.requests import ObservationRequest, visits_left
from observatory.planning.visibility_cache import VisibilityCache
from observatory.planning.work import Work
from observatory.records.task import INTERRUPTED, Request, Task
from observatory.store.bookings import Booking
from skymodel.constants import DAY_S
from skymodel.errors import RavenwatchError
from skymodel.time.interval import Interval

SETBACKS_COUNT_S = DAY_S / 2
_LEAD_S = 10.0
_SETTLED_S = 120.0
_OUTLOOK_S = 1.25 * DAY_S
_LOYALTY = 1.3
_CROWDED = 0.01
_CROWDED_FOR_S = 1800.0
_FAILED_FOR_S = 600.0
_MOST_FAILURES = 3
_NAMED_SITES = 3
_NO_SITE = "no site has joined the network yet"


@dataclass
class Allotment:
    """`plan` has no slots, and says what becomes of each task that gets no booking."""

    new: list[Booking] = field(default_factory=list)
    withdrawn: list[str] = field(default_factory=list)
    plan: Plan = field(default_factory=Plan)


class Allotter:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._outlooks: dict[str, VisibilityCache] = {}

    def allot(
        self,
        work: Work,
        sites: Sequence[SiteNow],
        held: Sequence[Booking],
        setbacks: Sequence[Booking],
        now_tai_s: float,
    ) -> Allotment:
        """`held` are the open bookings, and `setbacks` those that lately came to nothing."""
        tasks = [task for task in work.tasks if task.parent_id is None]
        if not (sites and tasks):
            return Allotment(plan=Plan(waiting={task.id: _NO_SITE for task in tasks}))
        start_tai_s = now_tai_s + _LEAD_S + max(site.profile.limits.changeover_s for site in sites)
        horizon = Interval(start_tai_s, start_tai_s + DAY_S)
        outlooks = {}
        for site in sites:
            visibility_cache = self._outlooks.get(site.name)
            is_good = (
                visibility_cache
                and visibility_cache.limits == site.profile.limits
                and visibility_cache.span.overlap(horizon) == horizon
            )
            span = Interval(now_tai_s, now_tai_s + _OUTLOOK_S)
            outlooks[site.name] = (
                visibility_cache if visibility_cache and is_good else VisibilityCache(span, site.profile.limits)
            )
        self._outlooks = outlooks
        return _Round(self._config, work, sites, outlooks, setbacks, horizon, now_tai_s).run(tasks, held)


@dataclass
class _Round:
    config: Config
    work: Work
    sites: Sequence[SiteNow]
    outlooks: dict[str, VisibilityCache]
    setbacks: Sequence[Booking]
    horizon: Interval
    now_tai_s: float
    result: Allotment = field(default_factory=Allotment)

    def run(self, tasks: list[Task], held: Sequence[Booking]) -> Allotment:
        by_wish = _by_wish(held)
        setbacks = _by_wish(self.setbacks)
        surveys = [task for task in tasks if task.request.purpose == "survey"]
        wishes = self._wishes([task for task in tasks if task not in surveys], self.sites[0], self.result.plan)
        bidders = self._bidders(wishes)

        def turn(number: int) -> tuple[float, ...]:
            """Those with the least choice of time go first."""
            wish = wishes[number]
            worth = max((own.best_worth(number) for own in bidders.values()), default=0)
            return wish.task.request.urgent, self._wants_views(wish), wish.elements.is_low_orbit, worth

        keys = [(wish.task.id, wish.elements.norad_id) for wish in wishes]
        unsettled = [number for number, key in enumerate(keys) if not self._is_settled(wishes[number], by_wish[key])]
        open_keys = {keys[number] for number in unsettled}
        for booking in held:
            if booking.span and booking.site in bidders and (booking.task_id, booking.member) not in open_keys:
                bidders[booking.site].take(booking.span)
        for number in sorted(unsettled, key=turn, reverse=True):
            self._place(wishes[number], number, bidders, by_wish[keys[number]], setbacks[keys[number]])
        for task in surveys:
            self._place_survey(task, by_wish[task.id, None], setbacks[task.id, None])
        withdrawn = set(self.result.withdrawn)
        booked = {own.task_id for own in (*held, *self.result.new) if own.id not in withdrawn}
        self._explain([task for task in tasks if task.id not in booked])
        return self.result

    def _given(self, site: SiteNow) -> Circumstances:
        # Each site keeps its own follow-ups within their share.
        settings = self.config.planning.model_copy(update={"follow_up_share": float(site.profile.takes_follow_ups)})
        return Circumstances(site.profile.instrument, settings, self.work.knowledge, self.work.progress)

    def _wishes(self, tasks: Sequence[Task], site: SiteNow, plan: Plan) -> list[ObservationRequest]:
        span = Interval(self.now_tai_s, self.horizon.end_tai_s)
        given = self._given(site)
        return [
            w for task in tasks for w in wishes_of(task, self.work.catalog, span, self.outlooks[site.name], given, plan)
        ]

    def _bidders(self, wishes: Sequence[ObservationRequest], sites: Sequence[SiteNow] = ()) -> dict[str, Bidder]:
        bidders = {}
        for site in sites or self.sites:
            try:
                bidders[site.name] = Bidder(site, wishes, self.horizon, self.outlooks[site.name], self.config.planning)
            except (RavenwatchError, ArithmeticError, ValueError) as error:
                logging.getLogger(__name__).warning("Site %s cannot be planned for: %s", site.name, error)
        return bidders

    def _wants_views(self, wish: ObservationRequest) -> bool:
        return wish.task.request.purpose != "orbit" and wish.knowledge.needs_more_views

    def _is_settled(self, wish: ObservationRequest, held: Sequence[Booking]) -> bool:
        """What is under way or about to be stays where it is, as does a simultaneous view that still stands."""
        heard = {site.name for site in self.sites if not site.is_silent}
        standing = [own for own in held if own.site in heard and own.span and own.state != "waiting"]
        is_near = any(own.span and own.span.start_tai_s < self.now_tai_s + _SETTLED_S for own in standing)
        return wish.progress.is_open or is_near or len(standing) > 1

    def _favour(self, site: str, held: Sequence[Booking], setbacks: Sequence[Booking]) -> float:
        """A site that has lately failed at it is passed over, as is one whose operator cancelled it."""
        ages_s = {
            own.state: self.now_tai_s - (own.closed_tai_s or 0)
            for own in sorted(setbacks, key=lambda own: own.closed_tai_s or 0)
            if own.site == site
        }
        if "cancelled" in ages_s or ages_s.get("failed", math.inf) < _FAILED_FOR_S:
            return 0.0
        own = next((booking for booking in held if booking.site == site), None)
        is_full = (
            own.state == "waiting" and own.reason != INTERRUPTED
            if own
            else ages_s.get("waiting", math.inf) < _CROWDED_FOR_S
        )
        return (_CROWDED if is_full else 1.0) * (_LOYALTY if own else 1.0)

    def _place(
        self,
        wish: ObservationRequest,
        number: int,
        bidders: dict[str, Bidder],
        held: Sequence[Booking],
        setbacks: Sequence[Booking],
    ) -> None:
        task = wish.task
        request = wish.task.request
        failures = [own for own in setbacks if own.state == "failed" and not own.together]
        if not task.is_series and len(failures) >= _MOST_FAILURES:
            last = max(failures, key=lambda own: own.closed_tai_s or 0)
            self.result.plan.expired[task.id] = f"at {last.site}, {last.reason}"
            return
        favours = {name: self._favour(name, held, setbacks) for name in bidders}
        willing = [bidder for name, bidder in bidders.items() if favours[name]]

        def best(may_displace: bool) -> Offer | None:
            offers = filter(None, (bidder.offer(number, may_displace) for bidder in willing))
            return max((own._replace(worth=own.worth * favours[own.sites[0]]) for own in offers), default=None)

        offer = best(request.urgent) or best(True)
        if self._wants_views(wish) and not request.urgent:
            able = [own for own in willing if favours[own.site.name] >= 1 and not own.site.is_silent]
            joint = joint_offer(able, number, request.duration_s, self.config.network.most_views, self.horizon)
            offer = joint if joint and (offer is None or joint.worth > offer.worth) else offer
        if offer is None:
            return  # any booking that it has stays, for its site may yet find a time
        for name in offer.sites:
            bidders[name].take(offer.span)
        if [(own.site, own.together) for own in held] != [(offer.sites[0], None)] or len(offer.sites) > 1:
            self._book(task, wish.elements.norad_id, _request_for(wish, offer), offer, held)

    def _place_survey(self, task: Task, held: Sequence[Booking], setbacks: Sequence[Booking]) -> None:
        """Whole, since its fields are cut to fit one camera. Once begun, it moves only from a silent site."""
        if (task.request.not_after_tai_s or math.inf) <= self.now_tai_s:
            self._wishes([task], self.sites[0], self.result.plan)
            return
        if any(own.site == site.name and not site.is_silent for own in held for site in self.sites):
            return
        offers = []
        for site in self.sites:
            fields = self._wishes([task], site, Plan())
            for bidder in self._bidders(fields, [site]).values():
                if own := list(filter(None, map(bidder.offer, range(len(fields))))):
                    worth = sum(offer.worth for offer in own) * self._favour(site.name, held, setbacks)
                    offers.append(Offer(worth, (site.name,), min(offer.span for offer in own)))
        if (offer := max(offers, default=None)) and offer.worth and offer.sites != tuple(own.site for own in held):
            self._book(task, None, task.request, offer, held)

    def _book(self, task: Task, member: int | None, request: Request, offer: Offer, held: Sequence[Booking]) -> None:
        def key(*parts: object) -> str:
            earlier = [own.id for own in held]
            return hashlib.sha256(repr((task.id, member, self.now_tai_s, earlier, parts)).encode()).hexdigest()[:24]

        self.result.withdrawn += [own.id for own in held]
        together = key() if len(offer.sites) > 1 else None
        self.result.new += [
            Booking(
                id=key(site),
                task_id=task.id,
                member=member,
                site=site,
                request=request,
                together=together,
                span=offer.span,
            )
            for site in offer.sites
        ]

    def _explain(self, tasks: list[Task]) -> None:
        """By the sites that could see it soonest."""
        plan = self.result.plan
        sum_up(plan)
        tasks = [task for task in tasks if task.id not in {*plan.waiting, *plan.expired, *plan.finished}]
        reasons = defaultdict(list)
        for site in self.sites if tasks else ():
            visibility_cache = self.outlooks[site.name]
            own = plan_night(
                tasks, self.work.catalog, self.horizon, visibility_cache.limits, self._given(site), visibility_cache
            )
            for task in tasks:
                reason = (
                    own.waiting.get(task.id) or own.expired.get(task.id) or "it has lately failed or been cancelled"
                )
                reasons[task.id].append((own.next_chances_tai_s.get(task.id, math.inf), site.name, reason))
        for task_id, entries in reasons.items():
            names_by_reason = defaultdict(list)
            for _, name, reason in sorted(entries)[:_NAMED_SITES]:
                names_by_reason[reason].append(name)
            parts = [f"at {', '.join(names)}, {reason}" for reason, names in names_by_reason.items()]
            plan.waiting[task_id] = "; ".join(parts)
            if math.isfinite(soonest_tai_s := min(entries)[0]):
                plan.next_chances_tai_s[task_id] = soonest_tai_s


def _by_wish(bookings: Sequence[Booking]) -> dict[tuple[int, int | None], list[Booking]]:
    by_wish = defaultdict(list)
    for booking in bookings:
        by_wish[booking.task_id, booking.member].append(booking)
    return by_wish


def _request_for(wish: ObservationRequest, offer: Offer) -> Request:
    """A standing task goes on standing at its site, so that it outlasts the link."""
    asked = wish.task.request
    request = asked.visit_to(wish.elements.norad_id)
    if len(offer.sites) > 1:
        request = replace(request, not_before_tai_s=offer.span.start_tai_s, not_after_tai_s=offer.span.end_tai_s + 1)
        return replace(request, duration_s=offer.span.duration_s, priority=asked.priority * len(offer.sites))
    left = int(visits_left(wish.task, wish.progress)) if asked.visits else None
    due_tai_s = wish.due_tai_s if math.isfinite(wish.due_tai_s) else None
    return replace(request, not_before_tai_s=due_tai_s, every_h=asked.every_h, visits=left)
