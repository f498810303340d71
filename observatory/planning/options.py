"""Values each opportunity, and states the scheduling problem.

    value = priority x probability of detection x information gain x (1/2) ^ (delay / half-life)

`build_options` first finds which visit each opportunity could make, then predicts its performance and its information
gain, and last tabulates the options for the search.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from observatory.config.planning import PlanningConfig
from observatory.planning.brightness import attitude_law_nats, predicted_magnitudes, source_of
from observatory.planning.information import Visits, information_gain_nats
from observatory.planning.instrument import Instrument
from observatory.planning.opportunities import START
from observatory.planning.problem import Problem, slew_parameters, with_origin
from observatory.planning.recipes import Performance, Requirements, predict_performance
from observatory.planning.requests import ObservationRequest, visits_left
from observatory.planning.sequence import (
    BUDGET,
    DURATION,
    EARLIEST,
    FROM_POSE,
    JOB,
    LATEST,
    OPTION_COLUMNS,
    POSE_SIZE,
    POSE_SPREAD,
    VALUE,
)
from observatory.planning.visibility_cache import Visibility, join_opportunities
from observatory.planning.windows import SHORTEST_S, SiteConstraints
from skymodel.arrays import Array
from skymodel.radiometry import airmass
from skymodel.time.interval import Interval

# The most visits of one request in a plan. This bounds the problem's size; later plans add the rest.
_MAX_VISITS = 24
# Longer than any horizon: the revisit period of a single visit, and the time budget of tasks that have none.
_UNLIMITED_S = 1e9
# More than the revisit periods in any horizon, so that a request and a period can share one integer key.
_KEYS_PER_REQUEST = 2**20
# An object whose brightness is known is left out as too faint below this probability of detection.
_MIN_DETECTION_PROBABILITY = 0.02
# These floors keep every value positive, so that time which nothing else wants is still used.
_PRIORITY_FLOOR = 1e-3
_PROBABILITY_FLOOR = 1e-6
_SERIES_FLOOR_NATS = 1e-4
# A single observation or a follow-up is wanted even if little about its object is uncertain.
_ONE_OFF_FLOOR_NATS = 1.0
# A low line of sight is likelier to meet cloud. This is small, so that it mostly breaks ties toward the zenith.
_CLOUD_LOSS_PER_AIRMASS = 0.05


class TimeBudget(NamedTuple):
    """One night, and the seconds of it that follow-ups may still have."""

    night: Interval
    remaining_s: float


@dataclass(frozen=True)
class ScheduleOptions:
    """The scheduling problem, with the predictions behind it.

    All but the first two attributes have one entry for each opportunity, even those too faint to become options.

    Attributes:
        problem: What the search solves.
        rows: Option `n` of the problem is opportunity `rows[n - 1]`.
        request_indices: The observation request that each opportunity would serve.
        opportunities: `OPPORTUNITY` records, each cut to the revisit period of its visit.
        magnitudes, sigmas_magnitude: The predicted magnitude above the atmosphere, and its standard deviation.
        performance: How each would be observed, and how well.
        information_nats: The expected information gain.
    """

    problem: Problem
    rows: Array
    request_indices: Array
    opportunities: Array
    magnitudes: Array
    sigmas_magnitude: Array
    performance: Performance
    information_nats: Array


def build_options(
    requests: Sequence[ObservationRequest],
    visibilities: Sequence[Visibility],
    horizon: Interval,
    pose: Array | None,
    budgets: Sequence[TimeBudget],
    instrument: Instrument,
    limits: SiteConstraints,
    settings: PlanningConfig,
) -> ScheduleOptions | None:
    """Return the valued options of some observation requests, or None if they have no opportunity in the horizon.

    Args:
        requests: What is to be observed.
        visibilities: The opportunities of each request.
        horizon: The interval in which visits may start.
        pose: The mount's pose as the horizon begins, shape (4,), or None if it can be anywhere by then.
        budgets: The follow-ups' time budget for each night, in order of time.
        instrument: The telescope and camera.
        limits: The constraints of the site and the mount.
        settings: The goal for orbits, and the half-life of a visit's value.
    """
    opportunities = join_opportunities(visibility.opportunities for visibility in visibilities)
    if not len(opportunities):
        return None
    objects = [
        (request.elements, request.knowledge, visibility)
        for request, visibility in zip(requests, visibilities, strict=True)
    ]
    magnitudes, sigmas_magnitude = predicted_magnitudes(limits.site, opportunities, objects)

    counts = [len(visibility.opportunities) for visibility in visibilities]
    request_indices = np.repeat(np.arange(len(requests)), counts)
    ready_tai_s = horizon.start_tai_s + (0 if pose is None else limits.changeover_s)
    source_rows, opportunities, visits = _assign_visits(requests, request_indices, opportunities, horizon, ready_tai_s)
    if not len(source_rows):
        return None
    request_indices = request_indices[source_rows]
    magnitudes = magnitudes[source_rows]
    sigmas_magnitude = sigmas_magnitude[source_rows]
    visit_ranks = visits.rank[visits.of_opportunity]

    def per_opportunity(per_request: Sequence[object], dtype: type = float) -> Array:
        return np.array(per_request, dtype)[request_indices]

    # How each opportunity would be observed, and what it would teach.
    asked = [request.task.request for request in requests]
    sources = [source_of(request.knowledge) for request in requests]
    wants_curve = per_opportunity([entry.purpose not in ("orbit", "survey") for entry in asked], bool)
    is_sphere = per_opportunity([source == "sphere" for source in sources], bool)
    requirements = Requirements(
        # A video's exposure is its own, and not that of the whole frames between its parts.
        exposure_s=per_opportunity([None if entry.frame_rate_hz else entry.exposure_s for entry in asked]),
        cadence_s=per_opportunity([entry.cadence_s for entry in asked]),
        period_s=per_opportunity([request.knowledge.period_s for request in requests]),
        frame_rate_hz=per_opportunity([entry.frame_rate_hz for entry in asked]),
        flickers_unresolved=per_opportunity([request.knowledge.flickers_unresolved for request in requests], bool),
        wants_curve=wants_curve,
        is_brightness_assumed=is_sphere & per_opportunity([entry.purpose != "survey" for entry in asked], bool),
        is_brightness_measured=per_opportunity([source in ("signature", "history") for source in sources], bool),
    )
    performance = predict_performance(opportunities, magnitudes, sigmas_magnitude, requirements, instrument, limits)
    nats = information_gain_nats(requests, visits, opportunities, performance, sigmas_magnitude, settings.orbit_goal_km)
    # A later visit of a standing task may find the attitude law settled by the one before.
    nats += attitude_law_nats(objects)[source_rows] * wants_curve / (1 + visit_ranks)

    # Its value. A light curve is wanted at its full length, so a shortened one loses in proportion.
    floor_nats = per_opportunity([_floor_nats(request) for request in requests])
    fraction = opportunities["duration_fraction"]
    values = np.where(wants_curve, (nats + floor_nats) * fraction, nats + floor_nats * fraction)
    priorities = per_opportunity([max(entry.priority, _PRIORITY_FLOOR) for entry in asked])
    reliabilities = per_opportunity([request.reliability for request in requests])
    values *= priorities * np.maximum(performance.detection_probability, _PROBABILITY_FLOOR) * reliabilities
    values *= np.exp(-_CLOUD_LOSS_PER_AIRMASS * (airmass(opportunities["elevation_deg"]) - 1))
    # The delay is to the middle of the whole range of starts, so that putting a visit off costs the same in every plan.
    delay_s = opportunities["middle_tai_s"] - opportunities["duration_s"] / 2 - horizon.start_tai_s
    values *= 0.5 ** (delay_s / (3600 * settings.half_life_h))

    # The problem. An assumed brightness is too rough to rule an object out.
    rows = np.flatnonzero(is_sphere | (performance.detection_probability > _MIN_DETECTION_PROBABILITY))
    rows = rows[np.lexsort((-values[rows], visits.of_opportunity[rows]))]
    is_follow_up = per_opportunity([entry.cause is not None for entry in asked], bool)
    is_urgent = per_opportunity([entry.urgent for entry in asked], bool) & (visit_ranks == 0)
    table = _option_table(opportunities, rows, values, visits, is_follow_up, budgets, horizon)
    follow_up_budgets_s = [budget.remaining_s for budget in budgets] or [0.0]
    problem = Problem(
        with_origin(table, pose),
        slew_parameters(limits.mount, instrument.sensor.readout_s),
        np.array([_UNLIMITED_S, *follow_up_budgets_s]),
        priorities=np.append(0, priorities[rows]),
        is_urgent=np.append(False, is_urgent[rows]),
    )
    return ScheduleOptions(
        problem, rows, request_indices, opportunities, magnitudes, sigmas_magnitude, performance, nats
    )


def _floor_nats(request: ObservationRequest) -> float:
    is_routine = request.task.is_series and not request.task.request.cause
    return _SERIES_FLOOR_NATS if is_routine else _ONE_OFF_FLOOR_NATS


def _option_table(
    opportunities: Array,
    rows: Array,
    values: Array,
    visits: Visits,
    is_follow_up: Array,
    budgets: Sequence[TimeBudget],
    horizon: Interval,
) -> Array:
    """Tabulate the opportunities in `rows`, which are sorted by visit, in the columns that `sequence` defines."""
    jobs = np.cumsum(np.diff(visits.of_opportunity[rows], prepend=-1) > 0)  # from 1, with no gaps
    table = np.zeros((len(rows), OPTION_COLUMNS))
    table[:, EARLIEST] = opportunities["earliest_tai_s"][rows] - horizon.start_tai_s
    table[:, LATEST] = opportunities["latest_tai_s"][rows] - horizon.start_tai_s
    table[:, DURATION] = opportunities["duration_s"][rows]
    table[:, VALUE] = values[rows]
    table[:, JOB] = jobs
    table[:, FROM_POSE:] = opportunities["poses"][rows].reshape(-1, 2 * POSE_SIZE)

    # The budgets are numbered after the jobs: first the unlimited one, and then the follow-ups' for each night.
    dawns_tai_s = [budget.night.end_tai_s for budget in budgets[:-1]]
    nights = np.searchsorted(dawns_tai_s, opportunities["earliest_tai_s"][rows])
    table[:, BUDGET] = jobs.max(initial=0) + 1 + is_follow_up[rows] * (1 + nights)
    return table


def _assign_visits(
    requests: Sequence[ObservationRequest],
    request_indices: Array,
    opportunities: Array,
    horizon: Interval,
    ready_tai_s: float,
) -> tuple[Array, Array, Visits]:
    """Keep the opportunities that are still to come, and assign each to a visit.

    A standing task wants one visit in each revisit period. An opportunity whose starts span several periods is
    repeated, and each copy is cut to its period.

    Returns:
        The row of `opportunities` that each new opportunity came from, the new opportunities, and their visits.
    """
    due_tai_s = np.maximum([request.due_tai_s for request in requests], horizon.start_tai_s)[request_indices]
    closing_rows, remainders = _closing_windows(opportunities, np.maximum(due_tai_s, ready_tai_s))
    source_rows = np.append(np.arange(len(opportunities)), closing_rows)
    opportunities = join_opportunities([opportunities, remainders])
    earliest_tai_s = np.maximum(opportunities["earliest_tai_s"], due_tai_s[source_rows])
    latest_tai_s = np.minimum(opportunities["latest_tai_s"], horizon.end_tai_s)
    kept = np.flatnonzero(earliest_tai_s <= latest_tai_s)
    kept_request = request_indices[source_rows[kept]]

    # A request's revisit periods are counted from the first moment at which it can be observed.
    wanted = [visits_left(request.task, request.progress) if request.task.is_series else 1 for request in requests]
    max_visits = np.minimum(wanted, _MAX_VISITS)
    every_s = [3600 * (request.task.request.every_h or 0) for request in requests]
    revisit_s = np.where(max_visits > 1, every_s, _UNLIMITED_S)
    first_tai_s = np.full(len(requests), np.inf)
    np.minimum.at(first_tai_s, kept_request, earliest_tai_s[kept])
    first_period = ((earliest_tai_s[kept] - first_tai_s[kept_request]) // revisit_s[kept_request]).astype(int)
    last_period = ((latest_tai_s[kept] - first_tai_s[kept_request]) // revisit_s[kept_request]).astype(int)

    # Make one copy for each period, numbered from the opportunity's first period to its last.
    copies = last_period - first_period + 1
    kept = np.repeat(kept, copies)
    kept_request = np.repeat(kept_request, copies)
    period = np.arange(copies.sum()) - np.repeat(np.cumsum(copies) - copies - first_period, copies)

    # Each distinct request and period is a visit. Those beyond the number wanted are dropped.
    keys, visit = np.unique(kept_request * _KEYS_PER_REQUEST + period, return_inverse=True)
    visit_request = keys // _KEYS_PER_REQUEST
    ranks = np.arange(len(keys)) - np.searchsorted(visit_request, visit_request)
    is_wanted = ranks < max_visits[visit_request]
    serves_wanted = is_wanted[visit]
    kept = kept[serves_wanted]
    kept_request = kept_request[serves_wanted]
    period = period[serves_wanted]
    renumbered = np.cumsum(is_wanted) - 1
    visit = renumbered[visit][serves_wanted]

    opportunities = opportunities[kept]
    period_start_tai_s = first_tai_s[kept_request] + period * revisit_s[kept_request]
    period_end_tai_s = period_start_tai_s + revisit_s[kept_request]
    opportunities["earliest_tai_s"] = np.maximum(earliest_tai_s[kept], period_start_tai_s)
    opportunities["latest_tai_s"] = np.maximum(
        np.minimum(latest_tai_s[kept], period_end_tai_s), opportunities["earliest_tai_s"]
    )

    by_time = np.lexsort((opportunities["earliest_tai_s"], visit))
    first_opportunity = by_time[np.searchsorted(visit[by_time], np.arange(is_wanted.sum()))]
    visits = Visits(
        of_opportunity=visit,
        request=visit_request[is_wanted],
        rank=ranks[is_wanted],
        first_opportunity=first_opportunity,
        tai_s=opportunities["earliest_tai_s"][first_opportunity],
    )
    return source_rows[kept], opportunities, visits


def _closing_windows(opportunities: Array, from_tai_s: Array) -> tuple[Array, Array]:
    """Make an opportunity of what is left of each window that is too near its end for a full visit.

    Args:
        opportunities: Shape (n,).
        from_tai_s: The soonest that each could start, shape (n,).

    Returns:
        The rows of the opportunities that were shortened, and the shortened copies.
    """
    left_s = opportunities["window_end_tai_s"] - from_tai_s
    latest_end_tai_s = opportunities["latest_tai_s"] + opportunities["duration_s"]
    ends_window = latest_end_tai_s > opportunities["window_end_tai_s"] - 1e-3
    is_last_in_full = (opportunities["duration_fraction"] == 1) & ends_window
    rows = np.flatnonzero(is_last_in_full & (left_s >= SHORTEST_S) & (left_s < opportunities["duration_s"]))

    remainders = opportunities[rows]
    remainders["duration_fraction"] = left_s[rows] / remainders["duration_s"]
    remainders["duration_s"] = left_s[rows]
    remainders["earliest_tai_s"] = from_tai_s[rows]
    remainders["latest_tai_s"] = from_tai_s[rows]
    remainders["poses"][:, START, POSE_SPREAD] = 180.0  # the object has moved on, so allow for any slew
    return rows, remainders
