"""Large-neighbourhood search (ruin and recreate) with simulated annealing, compiled.

Each iteration of `anneal` removes a few visits by one of two ruin operators, fills the gaps by randomised greedy
insertion, and accepts or rejects the result by the Metropolis rule. `advance_valuable_visits` tidies the final order.

The arguments `options`, `mount`, `sequence`, `count` and `remaining` are described in `sequence`.
"""

import math

import numpy as np

from observatory.planning.sequence import (
    BUDGET,
    DURATION,
    EARLIEST,
    EARLY_START,
    IS_PINNED,
    JOB,
    LATE_START,
    LATEST,
    OPTION,
    OVERHEAD,
    SEQUENCE_COLUMNS,
    VALUE,
    insert,
    position_at,
    remove,
    separation_s,
    set_visit,
    update_start_bounds,
)
from skymodel.arrays import Array, kernel

# The size of a neighbourhood. A larger one escapes more local optima, but makes every iteration slower.
_MAX_REMOVED = 8
_SAME_JOB_DRAWS = 10  # a removed job offers this many of its best options, and as many again at random
_RIVAL_DRAWS = 90  # options of any job that could use the freed time, shared among the gaps

# The randomness of the two operators, without which they would keep rebuilding the same sequence.
_RUN_PROBABILITY = 0.5  # of removing a run of visits, as against forcing an option in
_EARLY_BIAS = 1.5  # the power of a uniform draw, which favours runs early in the sequence
_PREDECESSOR_PROBABILITY = 0.6  # of removing the visit before a contested moment, as against the one after
_MAX_RANKING_NOISE = 0.6  # as a fraction of a candidate's score
_NOISE_HASH = 997  # a large multiplier, so that neighbouring jobs get unrelated noise
_SKIP_PROBABILITY = 0.03  # of passing over a candidate

# The temperature falls geometrically to this fraction of its first value, by when the search only climbs.
_FINAL_TEMPERATURE_RATIO = 0.01
# A schedule must be better by more than round-off to replace another.
MIN_IMPROVEMENT = 1e-9

# A visit overtakes another only if it gives this many times the value per second, so that near equals stay in order.
_OVERTAKING_RATIO = 1.5
# Reordering is quadratic, and later visits will be planned again before they are made.
_MAX_REORDERED = 100

# Columns of `removed`, which logs the visits that one ruin has taken out.
_REMOVED_JOB = 0
_REMOVED_START = 1
_REMOVED_END = 2
_REMOVED_COLUMNS = 3

# Rows of `time_index`, whose columns are the options in order of their earliest start.
_INDEX_START = 0
_INDEX_MAX_END = 1  # the latest end of any option so far, so that this row is sorted too
_INDEX_OPTION = 2


def index_by_time(options: Array) -> Array:
    """Return the `time_index` of `options`, shape (3, n - 1), in which bisection finds those near any interval."""
    by_time = np.argsort(options[1:, EARLIEST], stable=True) + 1
    max_ends_s = np.maximum.accumulate(options[by_time, LATEST] + options[by_time, DURATION])
    return np.array([options[by_time, EARLIEST], max_ends_s, by_time])


@kernel
def anneal(
    options: Array,
    mount: Array,
    sequence: Array,
    count: int,
    remaining: Array,
    job_offsets: Array,
    time_index: Array,
    iterations: int,
    initial_temperature: float,
) -> int:
    """Improve a feasible sequence. The random seed is fixed, so the result repeats exactly.

    Args:
        options, mount: The problem.
        sequence, count, remaining: The schedule to start from. The best one met is left in the two arrays.
        job_offsets: The options of job `j` are the rows from `job_offsets[j]` up to `job_offsets[j + 1]`, best first.
        time_index: From `index_by_time`.
        iterations: How many times to ruin and recreate.
        initial_temperature: In units of value. A loss of this size is at first accepted with probability 1/e.

    Returns:
        The count of the best sequence.
    """
    np.random.seed(0)
    candidate = sequence.reshape(sequence.size)  # a flat view, for copying
    removed = np.empty((_MAX_REMOVED + 2, _REMOVED_COLUMNS))

    accepted = candidate.copy()
    accepted_remaining = remaining.copy()
    accepted_count = count
    accepted_value = _total_value(options, sequence, count)

    best = candidate.copy()
    best_remaining = remaining.copy()
    best_count = count
    best_value = accepted_value

    for iteration in range(iterations):
        if np.random.random() < _RUN_PROBABILITY:
            count, removed_count = _ruin_run(options, mount, sequence, count, remaining, removed)
        else:
            count, removed_count = _ruin_for_option(options, mount, sequence, count, remaining, job_offsets, removed)
        count = _recreate(options, mount, sequence, count, remaining, job_offsets, time_index, removed[:removed_count])
        value = _total_value(options, sequence, count)

        # The Metropolis rule: a loss is accepted with probability exp(-loss / temperature).
        temperature = initial_temperature * _FINAL_TEMPERATURE_RATIO ** (iteration / iterations)
        if value > accepted_value + temperature * math.log(1 - np.random.random()):
            _copy(candidate, accepted, count * SEQUENCE_COLUMNS)
            _copy(remaining, accepted_remaining, len(remaining))
            accepted_count = count
            accepted_value = value
            if value > best_value * (1 + MIN_IMPROVEMENT):
                _copy(candidate, best, count * SEQUENCE_COLUMNS)
                _copy(remaining, best_remaining, len(remaining))
                best_count = count
                best_value = value
        else:
            _copy(accepted, candidate, accepted_count * SEQUENCE_COLUMNS)
            _copy(accepted_remaining, remaining, len(remaining))
            count = accepted_count

    _copy(best, candidate, best_count * SEQUENCE_COLUMNS)
    _copy(best_remaining, remaining, len(remaining))
    return best_count


@kernel
def _ruin_run(
    options: Array, mount: Array, sequence: Array, count: int, remaining: Array, removed: Array
) -> tuple[int, int]:
    """Remove a run of consecutive visits, most often a short one. Return the new count, and how many were removed."""
    removed_count = 0
    # What comes soonest is the likeliest to be carried out before the next plan.
    position = 1 + int(np.random.random() ** _EARLY_BIAS * (count - 1))
    max_length = 1 + _random_below(_MAX_REMOVED)
    for _ in range(1 + _random_below(max_length)):
        count, removed_count = _take_out(options, mount, sequence, count, remaining, position, removed, removed_count)
    return count, removed_count


@kernel
def _ruin_for_option(
    options: Array, mount: Array, sequence: Array, count: int, remaining: Array, job_offsets: Array, removed: Array
) -> tuple[int, int]:
    """Draw an option, remove what is in its way, and insert it. Return the new count, and how many were removed."""
    removed_count = 0
    job = 1 + _random_below(len(job_offsets) - 2)
    # Squaring the draw favours the job's better options.
    option = job_offsets[job] + int(np.random.random() ** 2 * (job_offsets[job + 1] - job_offsets[job]))
    budget = int(options[option, BUDGET])
    duration_s = options[option, DURATION]

    # Free its job, if another of the job's options is scheduled.
    if remaining[job] < 1:
        for position in range(count - 1, 0, -1):
            if options[int(sequence[position, OPTION]), JOB] == job:
                count, removed_count = _take_out(
                    options, mount, sequence, count, remaining, position, removed, removed_count
                )
                break

    # Free enough of its time budget.
    for _ in range(_RIVAL_DRAWS):
        if remaining[budget] >= duration_s:
            break
        position = 1 + _random_below(count - 1)
        if options[int(sequence[position, OPTION]), BUDGET] == budget:
            count, removed_count = _take_out(
                options, mount, sequence, count, remaining, position, removed, removed_count
            )

    # Free the time around one of its possible starts, a visit at a time, until it fits.
    start_s = options[option, EARLIEST] + np.random.random() * (options[option, LATEST] - options[option, EARLIEST])
    for _ in range(_MAX_REMOVED):
        new_count = insert(options, mount, sequence, count, remaining, option)
        if new_count > count:
            return new_count, removed_count
        position = position_at(sequence, count, EARLY_START, start_s + duration_s * np.random.random())
        if position > 1 and (position == count or np.random.random() < _PREDECESSOR_PROBABILITY):
            position -= 1
        count, removed_count = _take_out(options, mount, sequence, count, remaining, position, removed, removed_count)
    return count, removed_count


@kernel
def _take_out(
    options: Array,
    mount: Array,
    sequence: Array,
    count: int,
    remaining: Array,
    position: int,
    removed: Array,
    removed_count: int,
) -> tuple[int, int]:
    """Remove the visit at `position` if that is allowed, and log it in `removed`. Return both new counts."""
    if position >= count or removed_count == len(removed):
        return count, removed_count
    option = int(sequence[position, OPTION])
    removed[removed_count, _REMOVED_JOB] = options[option, JOB]
    removed[removed_count, _REMOVED_START] = sequence[position, EARLY_START]
    removed[removed_count, _REMOVED_END] = sequence[position, EARLY_START] + options[option, DURATION]
    new_count = remove(options, mount, sequence, count, remaining, position)
    return new_count, removed_count + count - new_count


@kernel
def _recreate(
    options: Array,
    mount: Array,
    sequence: Array,
    count: int,
    remaining: Array,
    job_offsets: Array,
    time_index: Array,
    removed: Array,
) -> int:
    """Insert options of the removed jobs, and of others that could use their time, roughly the best first.

    Returns the new count.
    """
    capacity = 2 * len(removed) * _SAME_JOB_DRAWS + _RIVAL_DRAWS
    candidates = np.empty(capacity, np.int64)
    scores = np.empty(capacity)
    size = 0
    # An exponent of 0 ranks the candidates by value, and one of 1 by value per second.
    cost_exponent = np.random.random()
    noise = _MAX_RANKING_NOISE * np.random.random()

    for gap in range(len(removed)):
        job = int(removed[gap, _REMOVED_JOB])
        job_options = job_offsets[job + 1] - job_offsets[job]
        first_rival = np.searchsorted(time_index[_INDEX_MAX_END], removed[gap, _REMOVED_START])
        rivals = np.searchsorted(time_index[_INDEX_START], removed[gap, _REMOVED_END]) - first_rival
        rival_draws = min(_RIVAL_DRAWS // len(removed), 2 * rivals)
        for draw in range(2 * _SAME_JOB_DRAWS + rival_draws):
            if draw < 2 * _SAME_JOB_DRAWS:
                rank = draw if draw < _SAME_JOB_DRAWS else _random_below(job_options)
                option = job_offsets[job] + rank
                if draw >= job_options:
                    continue
            else:
                option = int(time_index[_INDEX_OPTION, first_rival + _random_below(rivals)])
                if options[option, LATEST] + options[option, DURATION] < removed[gap, _REMOVED_START]:
                    continue
            if remaining[int(options[option, JOB])] < 1:
                continue

            cost_s = options[option, DURATION] + 2 * mount[OVERHEAD]
            score = options[option, VALUE] / cost_s**cost_exponent
            # The noise is a hash of the job, so that the options of one job stay in order.
            score *= 1 + noise * ((options[option, JOB] * _NOISE_HASH * cost_exponent) % 1)

            # An insertion sort, with the highest score first.
            index = size
            while index and scores[index - 1] < score:
                candidates[index] = candidates[index - 1]
                scores[index] = scores[index - 1]
                index -= 1
            candidates[index] = option
            scores[index] = score
            size += 1

    for index in range(size):
        if np.random.random() > _SKIP_PROBABILITY:
            count = insert(options, mount, sequence, count, remaining, candidates[index])
    return count


@kernel
def advance_valuable_visits(options: Array, mount: Array, sequence: Array, count: int) -> None:
    """Swap neighbours so that a visit with clearly more value per second is made first, before the weather turns.

    Only swaps that keep every visit in its time window are made, so the total value does not change.
    """
    for start in range(2, min(count, _MAX_REORDERED)):
        for position in range(start, 1, -1):
            # These are named in the order that they would have after the swap.
            first = int(sequence[position, OPTION])
            second = int(sequence[position - 1, OPTION])
            first_rate = options[first, VALUE] / options[first, DURATION]
            second_rate = options[second, VALUE] / options[second, DURATION]
            if first_rate < _OVERTAKING_RATIO * second_rate or options[second, IS_PINNED]:
                break

            before = int(sequence[position - 2, OPTION])
            ready_s = sequence[position - 2, EARLY_START] + separation_s(options, mount, before, first)
            first_s = max(ready_s, options[first, EARLIEST])
            second_s = max(first_s + separation_s(options, mount, first, second), options[second, EARLIEST])
            if first_s > options[first, LATEST] or second_s > options[second, LATEST]:
                break
            if first_s >= sequence[position, EARLY_START]:  # it would start no sooner
                break
            if position + 1 < count:
                onward_s = separation_s(options, mount, second, int(sequence[position + 1, OPTION]))
                if second_s + onward_s > sequence[position + 1, LATE_START]:
                    break

            set_visit(options, mount, sequence, count, position - 1, first)
            set_visit(options, mount, sequence, count, position, second)
            update_start_bounds(sequence, count, position - 1, position)


@kernel
def _total_value(options: Array, sequence: Array, count: int) -> float:
    total = 0.0
    for position in range(1, count):
        total += options[int(sequence[position, OPTION]), VALUE]
    return total


@kernel
def _random_below(count: int) -> int:
    """Draw an integer below `count`. Unlike `np.random.randint`, this accepts a count of 0, and then gives 0."""
    return int(np.random.random() * count)


@kernel
def _copy(source: Array, target: Array, size: int) -> None:
    """Copy the first `size` entries, with no views made in the loop of the search."""
    for index in range(size):
        target[index] = source[index]
