"""The scheduling problem as numbers alone: an orienteering problem with time windows and time budgets.

Choose at most one option of each job, and an order for them, so as to maximise their total value. Each must start in
its time window, after the slew from the one before, and no time budget may be overspent. `Problem.solved` is the
solver; the tables that it works on are described in `sequence`.
"""

from dataclasses import dataclass, replace

import numpy as np

from drivers.protocols import MountLimits
from observatory.planning.search import MIN_IMPROVEMENT, advance_valuable_visits, anneal, index_by_time
from observatory.planning.sequence import (
    DURATION,
    EARLIEST,
    EARLY_START,
    FREE_AXES,
    GERMAN_AXES,
    IS_PINNED,
    JOB,
    LATE_START,
    LATEST,
    ON_THE_SKY,
    OPTION,
    OPTION_COLUMNS,
    OVERHEAD,
    SEPARATION,
    SLEW_MARGIN,
    TO_POSE,
    VALUE,
    empty_sequence,
    insert_all,
)
from skymodel.arrays import Array

# Allowed after each slew for the mount to take up the object's rate.
_RUN_UP_S = 3.0
# The round trips to the mount that are allowed for in each slew.
_COMMANDS_PER_SLEW = 3
# A pinned visit's time window, which is just wide enough to survive round-off.
_PINNED_WINDOW_S = 1e-3
# A pose with a negative spread, from which no slew is owed.
_ANY_POSE = (0, 0, 0, -1)

# The search is skipped once the value is this near its upper bound, in which every job has its best option.
_NEAR_BOUND = 0.9999
# The effort grows with the square of the number of jobs, up to a limit that keeps a large replan short. An iteration
# is reckoned to cost a fixed part, and one more unit for each visit in the sequence.
_ITERATIONS_PER_JOB_PAIR = 200
_MAX_EFFORT = 4_000_000
_FIXED_EFFORT_PER_ITERATION = 100
# The first temperature, as a fraction of the median value of a visit, so that losing a whole visit is seldom accepted.
_TEMPERATURE_FRACTION = 0.4
# A search with fewer iterations than this for each visit starts colder, since it could not repair what heat undoes.
_COOLING_ITERATIONS_PER_VISIT = 500


@dataclass(frozen=True)
class Schedule:
    """A feasible solution: the options taken, in order, and the bounds on each one's start.

    Attributes:
        sequence, remaining, count: As the `sequence` module describes them. `count` includes the origin.
        total_value: The objective, which is the sum of the values of the options taken.
    """

    sequence: Array
    remaining: Array
    count: int
    total_value: float

    @property
    def taken(self) -> Array:
        """The numbers of the options taken, in order of time, without the origin."""
        return self.sequence[1 : self.count, OPTION].astype(int)

    def starts_s(self, preferred_s: Array) -> Array:
        """Return a start for each visit, as near to its `preferred_s` as those around it allow.

        Both are in seconds from the start of the horizon, in the order of `taken`.
        """
        starts_s = [0.0]
        for visit, wanted_s in zip(self.sequence[1 : self.count].tolist(), preferred_s.tolist(), strict=True):
            ready_s = max(starts_s[-1] + visit[SEPARATION], visit[EARLY_START])
            starts_s.append(max(min(wanted_s, visit[LATE_START]), ready_s))
        return np.array(starts_s[1:])


@dataclass(frozen=True)
class Problem:
    """One instance of the scheduling problem.

    Attributes:
        options: The table of options, shape (n, `OPTION_COLUMNS`). The origin comes first; the rest are sorted by job,
            with each job's best first. Jobs are numbered from 1, and the numbers of the time budgets follow theirs.
        mount: The slew model, from `slew_parameters`.
        budgets_s: The size of each time budget.
        priorities: The priority of each option's task, shape (n,).
        is_urgent: Whether each option's visit must be made as soon as it can, shape (n,).
    """

    options: Array
    mount: Array
    budgets_s: Array
    priorities: Array
    is_urgent: Array

    @property
    def jobs(self) -> int:
        """The number of jobs."""
        return int(self.options[-1, JOB])

    def solved(self, previous: Array | None = None) -> Schedule:
        """Return the best schedule that the search finds, starting from the best of a few greedy ones.

        Args:
            previous: The numbers of the options that the last plan took. It stands unless it can be bettered.
        """
        problem, urgent = self._with_urgent_pinned()
        options = problem.options
        by_value_rate = np.argsort(-options[:, VALUE] / (options[:, DURATION] + 2 * self.mount[OVERHEAD]), stable=True)

        greedy = [problem.by_priority(urgent), problem.filled(by_value_rate, urgent)]
        if previous is not None and len(previous):
            greedy.insert(0, problem.filled(by_value_rate, problem.filled(previous, urgent)))
        # The first wins a tie, so that round-off does not reshuffle the last plan.
        initial = max(
            greedy, key=lambda schedule: schedule.total_value * (1 + MIN_IMPROVEMENT * (schedule is greedy[0]))
        )
        if initial.count == 1:
            return initial

        time_index = index_by_time(options)
        job_offsets = np.searchsorted(options[:, JOB], np.arange(self.jobs + 2))
        iterations, temperature = problem._annealing_settings(initial, job_offsets)
        sequence = initial.sequence
        remaining = initial.remaining
        count = anneal(
            options, self.mount, sequence, initial.count, remaining, job_offsets, time_index, iterations, temperature
        )
        # The search only samples the options, so some that still fit may never have been tried.
        count = insert_all(options, self.mount, sequence, count, remaining, by_value_rate)
        advance_valuable_visits(options, self.mount, sequence, count)
        return self._schedule(sequence, remaining, count)

    def filled(self, order: Array, start: Schedule | None = None) -> Schedule:
        """Return the schedule that greedy insertion makes.

        Args:
            order: The numbers of the options to try, in turn.
            start: A schedule to add to, which is not changed. By default it starts from an empty one.
        """
        if start:
            sequence = start.sequence.copy()
            remaining = start.remaining.copy()
            count = start.count
        else:
            sequence = empty_sequence(self.jobs)
            remaining = np.concatenate([[0], np.ones(self.jobs), self.budgets_s])  # the origin, the jobs, the budgets
            count = 1
        count = insert_all(self.options, self.mount, sequence, count, remaining, order)
        return self._schedule(sequence, remaining, count)

    def by_priority(self, start: Schedule | None = None) -> Schedule:
        """Return the priority-greedy schedule: each task in turn, at the best time that `start` still leaves free."""
        return self.filled(np.lexsort((self.options[:, JOB], -self.priorities)), start)

    def _annealing_settings(self, initial: Schedule, job_offsets: Array) -> tuple[int, float]:
        """Return the number of iterations and the first temperature."""
        # The limit is a count and not a time, so that a night repeats exactly.
        affordable = _MAX_EFFORT // (_FIXED_EFFORT_PER_ITERATION + initial.count)
        iterations = min(_ITERATIONS_PER_JOB_PAIR * self.jobs**2, affordable)
        upper_bound = self.options[job_offsets[1:-1], VALUE].sum()
        if initial.total_value >= _NEAR_BOUND * upper_bound:
            iterations = 1
        median_value = float(np.median(self.options[initial.taken, VALUE]))
        cooling_fraction = min(iterations / (_COOLING_ITERATIONS_PER_VISIT * initial.count), 1)
        return iterations, _TEMPERATURE_FRACTION * median_value * cooling_fraction**2

    def _with_urgent_pinned(self) -> tuple["Problem", Schedule]:
        """Return the problem with its urgent visits fixed in time, and the schedule that holds only those.

        Urgent visits take the first time that they can, in full if they can, and the rest fit around them.
        """
        rows = np.flatnonzero(self.is_urgent)
        urgent = self.options[rows]
        order = np.lexsort((-urgent[:, DURATION], urgent[:, EARLIEST], urgent[:, JOB], -self.priorities[rows]))
        placed = self.filled(rows[order])
        if placed.count == 1:
            return self, placed
        options = self.options.copy()
        starts_s = placed.sequence[1 : placed.count, EARLY_START]
        options[placed.taken, EARLIEST] = starts_s
        options[placed.taken, LATEST] = starts_s + _PINNED_WINDOW_S
        options[placed.taken, IS_PINNED] = 1
        pinned = replace(self, options=options)
        return pinned, pinned.filled(placed.taken)

    def _schedule(self, sequence: Array, remaining: Array, count: int) -> Schedule:
        taken = sequence[1:count, OPTION].astype(int)
        return Schedule(sequence, remaining, count, float(self.options[taken, VALUE].sum()))


def slew_parameters(mount: MountLimits, readout_s: float) -> Array:
    """Return the parameters of the slew model, as the kernels of `sequence` take them.

    Args:
        mount: The mount's rates, delays and geometry.
        readout_s: The camera's read-out time, which the last frame of each visit adds to the overhead.
    """
    kind = {None: ON_THE_SKY, "german": GERMAN_AXES}.get(mount.geometry, FREE_AXES)
    overhead_s = SLEW_MARGIN * mount.settle_s + _RUN_UP_S + readout_s + _COMMANDS_PER_SLEW * mount.latency_s
    return np.array([mount.slew_rate_deg_s, mount.acceleration_deg_s2, overhead_s, kind])


def with_origin(options: Array, pose: Array | None) -> Array:
    """Return the table of `options` headed by the origin: the mount's `pose` at time 0, or anywhere if that is None."""
    origin = np.zeros((1, OPTION_COLUMNS))
    origin[0, TO_POSE:] = _ANY_POSE if pose is None else pose
    return np.vstack([origin, options])
