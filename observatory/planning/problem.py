"""The choice and order of visits, as numbers alone."""

from dataclasses import dataclass, replace

import numpy as np

from drivers.protocols import MountLimits
from observatory.planning import sequence as columns
from observatory.planning.search import anneal, best_first
from observatory.planning.sequence import (
    DURATION,
    EARLIEST,
    IS_PINNED,
    JOB,
    LATEST,
    PURSE,
    WORTH,
    empty_line,
    insert_all,
)
from skymodel.arrays import Array

_RUN_UP_S = 3.0
_NEARLY_ALL = 0.9999
_ROUNDS_PER_PAIR = 200
_WORK = 4_000_000
_HEAT = 0.4
_ROUNDS_TO_COOL = 500


@dataclass(frozen=True)
class Schedule:
    """The options taken, in order, and the bounds on each one's start."""

    line: Array
    left: Array
    count: int
    worth: float

    @property
    def taken(self) -> Array:
        return self.line[1 : self.count, columns.OPTION].astype(int)

    def starts_s(self, preferred_s: Array) -> Array:
        """As near to each visit's `preferred_s` as those around it allow."""
        starts_s = [0.0]
        for row, wanted_s in zip(self.line[1 : self.count].tolist(), preferred_s.tolist(), strict=True):
            ready_s = max(starts_s[-1] + row[columns.STEP], row[columns.EARLY])
            starts_s.append(max(min(wanted_s, row[columns.LATE]), ready_s))
        return np.array(starts_s[1:])


@dataclass(frozen=True)
class Problem:
    """`options` are as in `line`: by job, and each job's best first. Jobs count from 1, and purses follow them.

    `priorities` and `is_urgent` are for each option.
    """

    options: Array
    mount: Array
    purses_s: Array
    priorities: Array
    is_urgent: Array

    @property
    def jobs(self) -> int:
        return int(self.options[-1, JOB])

    def filled(self, order: Array, start: Schedule | None = None) -> Schedule:
        """With as many of these options as fit, tried in this order."""
        if start:
            line = start.line.copy()
            left = start.left.copy()
            count = start.count
        else:
            line = empty_line(self.jobs)
            left = np.concatenate([[0], np.ones(self.jobs), self.purses_s])
            count = 1
        return self._schedule(line, left, insert_all(self.options, self.mount, line, count, left, order))

    def by_priority(self, start: Schedule | None = None) -> Schedule:
        """What a person with a list would do: each task in turn, at the best time that is still free."""
        return self.filled(np.lexsort((self.options[:, JOB], -self.priorities)), start)

    def solved(self, former: Array | None = None) -> Schedule:
        """`former` are the options of the last plan, which stands unless it can be bettered."""
        problem, urgent = self._with_urgent_pinned()
        options = problem.options
        thrifty = np.argsort(
            -options[:, WORTH] / (options[:, DURATION] + 2 * self.mount[columns.OVERHEAD]), stable=True
        )
        seeds = [problem.by_priority(urgent), problem.filled(thrifty, urgent)]
        if former is not None and len(former):
            seeds.insert(0, problem.filled(thrifty, problem.filled(former, urgent)))
        seed = max(seeds, key=lambda schedule: schedule.worth * (1 + 1e-9 * (schedule is seeds[0])))
        if seed.count == 1:
            return seed
        by_time = np.argsort(options[1:, EARLIEST], stable=True) + 1
        ends_s = np.maximum.accumulate(options[by_time, LATEST] + options[by_time, DURATION])
        index = np.array([options[by_time, EARLIEST], ends_s, by_time])
        firsts = np.searchsorted(options[:, JOB], np.arange(self.jobs + 2))
        # A count of rounds and not a time, so that a night repeats exactly.
        rounds = min(_ROUNDS_PER_PAIR * self.jobs**2, _WORK // (100 + seed.count))
        if seed.worth >= _NEARLY_ALL * options[firsts[1:-1], WORTH].sum():  # every job has about its best
            rounds = 1
        heat = (
            _HEAT * float(np.median(options[seed.taken, WORTH])) * min(rounds / (_ROUNDS_TO_COOL * seed.count), 1) ** 2
        )
        line = seed.line
        left = seed.left
        count = anneal(options, self.mount, line, seed.count, left, firsts, index, rounds, heat)
        count = insert_all(options, self.mount, line, count, left, thrifty)
        best_first(options, self.mount, line, count)
        return self._schedule(line, left, count)

    def _with_urgent_pinned(self) -> tuple["Problem", Schedule]:
        """Urgent visits take the first time that they can, in full if they can, and the rest fit around them."""
        rows = np.flatnonzero(self.is_urgent)
        own = self.options[rows]
        placed = self.filled(
            rows[np.lexsort((-own[:, DURATION], own[:, EARLIEST], own[:, JOB], -self.priorities[rows]))]
        )
        if placed.count == 1:
            return self, placed
        options = self.options.copy()
        starts_s = placed.line[1 : placed.count, columns.EARLY]
        options[placed.taken, EARLIEST], options[placed.taken, LATEST] = starts_s, starts_s + 1e-3
        options[placed.taken, IS_PINNED] = 1
        pinned = replace(self, options=options)
        return pinned, pinned.filled(placed.taken)

    def _schedule(self, line: Array, left: Array, count: int) -> Schedule:
        return Schedule(line, left, count, float(self.options[line[1:count, columns.OPTION].astype(int), WORTH].sum()))


def mount_numbers(mount: MountLimits, readout_s: float) -> Array:
    kinds = {None: columns.ON_THE_SKY, "german": columns.GERMAN_AXES}
    overhead_s = 1.1 * mount.settle_s + _RUN_UP_S + readout_s + 3 * mount.latency_s
    return np.array(
        [mount.slew_rate_deg_s, mount.acceleration_deg_s2, overhead_s, kinds.get(mount.geometry, columns.FREE_AXES)]
    )


def with_origin(options: Array, pose: Array | None) -> Array:
    """With no `pose`, the mount can be anywhere by time 0."""
    origin = np.zeros((1, columns.OPTION_COLUMNS))
    origin[0, columns.TO_POSE :] = (0, 0, 0, -1) if pose is None else pose
    origin[0, PURSE] = 0
    return np.vstack([origin, options])
