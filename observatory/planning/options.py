"""Wishes into options: which chances each visit could use, how it would be observed, and what that is worth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from observatory.config.planning import PlanningConfig
from observatory.planning.brightness import law_nats_of, predicted_magnitudes, source_of
from observatory.planning.information import Visits, expected_nats
from observatory.planning.instrument import Instrument
from observatory.planning.problem import Problem, mount_numbers, with_origin
from observatory.planning.recipes import Asks, Recipes, recipes_for
from observatory.planning.requests import ObservationRequest, visits_left
from observatory.planning.sequence import DURATION, EARLIEST, FROM_POSE, JOB, LATEST, OPTION_COLUMNS, PURSE, WORTH
from observatory.planning.visibility_cache import Prospect, joined
from observatory.planning.windows import SHORTEST_S, Limits
from skymodel.arrays import Array
from skymodel.radiometry import airmass
from skymodel.time.interval import Interval

_MOST_VISITS = 24
_ONCE_S = 1e9
_HOPELESS = 0.02
_LEAST_PRIORITY = 1e-3
_LEAST_NATS = 1e-4
_ASKED_FOR_NATS = 1.0
_CLOUD_PER_AIRMASS = 0.05


@dataclass(frozen=True)
class Options:
    """Every array has a row for each chance. Option `n` of the problem is row `rows[n - 1]`."""

    problem: Problem
    rows: Array
    wishes: Array
    chances: Array
    magnitudes: Array
    doubts: Array
    recipes: Recipes
    nats: Array


def weigh_options(
    wishes: Sequence[ObservationRequest],
    prospects: Sequence[Prospect],
    horizon: Interval,
    pose: Array | None,
    purses: Sequence[tuple[Interval, float]],
    instrument: Instrument,
    limits: Limits,
    settings: PlanningConfig,
) -> Options | None:
    """`purses` are the nights, each with the seconds that follow-ups may still have of it."""
    requests = [wish.task.request for wish in wishes]
    chances = joined(prospect.chances for prospect in prospects)
    if not len(chances):
        return None
    objects = [(wish.elements, wish.knowledge, prospect) for wish, prospect in zip(wishes, prospects, strict=True)]
    magnitudes, doubts = predicted_magnitudes(limits.site, chances, objects)
    owners = np.repeat(np.arange(len(wishes)), [len(prospect.chances) for prospect in prospects])
    ready_tai_s = horizon.start_tai_s + (0 if pose is None else limits.changeover_s)
    rows, chances, visits = _visits(wishes, owners, chances, horizon, ready_tai_s)
    if not len(rows):
        return None
    owners = owners[rows]
    magnitudes = magnitudes[rows]
    doubts = doubts[rows]

    def each(values: Sequence[object], kind: type = float) -> Array:
        return np.array(values, kind)[owners]

    sources = [source_of(wish.knowledge) for wish in wishes]
    is_brief = each([request.purpose in ("orbit", "survey") for request in requests], bool)
    is_sphere = each([source == "sphere" for source in sources], bool)
    asks = Asks(
        each([request.exposure_s for request in requests]),
        each([request.cadence_s for request in requests]),
        each([wish.knowledge.period_s for wish in wishes]),
        ~is_brief,
        is_sphere & each([request.purpose != "survey" for request in requests], bool),
        each([source in ("signature", "history") for source in sources], bool),
    )
    recipes = recipes_for(chances, magnitudes, doubts, asks, instrument, limits)
    nats = expected_nats(wishes, visits, chances, recipes, doubts, settings.orbit_goal_km)
    # A later visit of a standing task may find the law settled by the one before.
    nats += law_nats_of(objects)[rows] * ~is_brief / (1 + visits.ranks[visits.jobs])

    # A single observation that was asked for is wanted even if little is in doubt, and a curve at its full length.
    floor_nats = each(
        [_LEAST_NATS if w.task.is_series and not w.task.request.cause else _ASKED_FOR_NATS for w in wishes]
    )
    worth = np.where(is_brief, nats + floor_nats * chances["share"], (nats + floor_nats) * chances["share"])
    priorities = each([max(request.priority, _LEAST_PRIORITY) for request in requests])
    worth *= priorities * np.maximum(recipes.detection_probability, 1e-6) * each([wish.reliability for wish in wishes])
    worth *= np.exp(-_CLOUD_PER_AIRMASS * (airmass(chances["elevation_deg"]) - 1))
    # By the middle of the whole range of starts, so that putting a visit off costs the same in every plan.
    worth *= 0.5 ** (
        (chances["middle_tai_s"] - chances["duration_s"] / 2 - horizon.start_tai_s) / (3600 * settings.half_life_h)
    )

    rows = np.flatnonzero(is_sphere | (recipes.detection_probability > _HOPELESS))
    rows = rows[np.lexsort((-worth[rows], visits.jobs[rows]))]
    table = np.zeros((len(rows), OPTION_COLUMNS))
    jobs = np.cumsum(np.diff(visits.jobs[rows], prepend=-1) > 0)
    table[:, EARLIEST], table[:, LATEST] = (
        chances[name][rows] - horizon.start_tai_s for name in ("earliest_tai_s", "latest_tai_s")
    )
    table[:, DURATION], table[:, WORTH], table[:, JOB] = chances["duration_s"][rows], worth[rows], jobs
    table[:, FROM_POSE:] = chances["poses"][rows].reshape(-1, 8)
    nights = np.searchsorted([night.end_tai_s for night, _ in purses[:-1]], chances["earliest_tai_s"][rows])
    is_follow_up = each([request.cause is not None for request in requests], bool)[rows]
    table[:, PURSE] = jobs.max(initial=0) + 1 + is_follow_up * (1 + nights)
    problem = Problem(
        with_origin(table, pose),
        mount_numbers(limits.mount, instrument.sensor.readout_s),
        np.array([_ONCE_S, *([left_s for _, left_s in purses] or [0.0])]),
        np.append(0, priorities[rows]),
        np.append(
            False, each([request.urgent for request in requests], bool)[rows] & (visits.ranks[visits.jobs[rows]] == 0)
        ),
    )
    return Options(problem, rows, owners, chances, magnitudes, doubts, recipes, nats)


def _visits(
    wishes: Sequence[ObservationRequest], owners: Array, chances: Array, horizon: Interval, ready_tai_s: float
) -> tuple[Array, Array, Visits]:
    """The chances that are still to come, cut to each visit's turn; and the row that each came from."""
    due_tai_s = np.maximum([wish.due_tai_s for wish in wishes], horizon.start_tai_s)[owners]
    # Of a window that is closing, what is left can still be had.
    from_tai_s = np.maximum(due_tai_s, ready_tai_s)
    left_s = chances["window_end_tai_s"] - from_tai_s
    is_last = (chances["share"] == 1) & (
        chances["latest_tai_s"] + chances["duration_s"] > chances["window_end_tai_s"] - 1e-3
    )
    closing = np.flatnonzero(is_last & (left_s >= SHORTEST_S) & (left_s < chances["duration_s"]))
    remains = chances[closing]
    remains["share"], remains["duration_s"] = left_s[closing] / remains["duration_s"], left_s[closing]
    remains["earliest_tai_s"] = remains["latest_tai_s"] = from_tai_s[closing]
    remains["poses"][:, 0, 3] = 180.0
    rows = np.append(np.arange(len(chances)), closing)
    chances = joined([chances, remains])
    earliest_tai_s = np.maximum(chances["earliest_tai_s"], due_tai_s[rows])
    latest_tai_s = np.minimum(chances["latest_tai_s"], horizon.end_tai_s)
    ahead = np.flatnonzero(earliest_tai_s <= latest_tai_s)

    # A standing task's turns are counted from the first moment at which it can be had.
    most = np.minimum([visits_left(w.task, w.progress) if w.task.is_series else 1 for w in wishes], _MOST_VISITS)
    every_s = np.where(most > 1, [3600 * (wish.task.request.every_h or 0) for wish in wishes], _ONCE_S)
    first_tai_s = np.full(len(wishes), np.inf)
    own = owners[rows[ahead]]
    np.minimum.at(first_tai_s, own, earliest_tai_s[ahead])
    first, last = (
        ((times[ahead] - first_tai_s[own]) // every_s[own]).astype(int) for times in (earliest_tai_s, latest_tai_s)
    )
    counts = last - first + 1
    ahead = np.repeat(ahead, counts)
    own = np.repeat(own, counts)
    turns = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts - first, counts)
    keys, jobs = np.unique(own * 2**20 + turns, return_inverse=True)
    job_wishes = keys // 2**20
    ranks = np.arange(len(keys)) - np.searchsorted(job_wishes, job_wishes)
    is_wanted = ranks < most[job_wishes]
    ahead, own, turns, jobs = (part[is_wanted[jobs]] for part in (ahead, own, turns, (np.cumsum(is_wanted) - 1)[jobs]))
    chances = chances[ahead]
    turn_tai_s = first_tai_s[own] + turns * every_s[own]
    chances["earliest_tai_s"] = np.maximum(earliest_tai_s[ahead], turn_tai_s)
    chances["latest_tai_s"] = np.maximum(
        np.minimum(latest_tai_s[ahead], turn_tai_s + every_s[own]), chances["earliest_tai_s"]
    )
    by_time = np.lexsort((chances["earliest_tai_s"], jobs))
    leads = by_time[np.searchsorted(jobs[by_time], np.arange(is_wanted.sum()))]
    return (
        rows[ahead],
        chances,
        Visits(jobs, job_wishes[is_wanted], ranks[is_wanted], leads, chances["earliest_tai_s"][leads]),
    )
