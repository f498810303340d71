"""The compiled search for a better schedule: take a few visits out, put others in, and anneal."""

import math

import numpy as np

from observatory.planning.sequence import (
    DURATION,
    EARLIEST,
    EARLY,
    IS_PINNED,
    JOB,
    LATE,
    LATEST,
    LINE_COLUMNS,
    OPTION,
    OVERHEAD,
    PURSE,
    WORTH,
    insert,
    place_at,
    put,
    remove,
    retime,
    step_s,
)
from skymodel.arrays import Array, kernel

_MOST_REMOVED = 8
_OWN_DRAWS = 10
_RIVAL_DRAWS = 90
_COOLING = 0.01
_CLEARLY_BETTER = 1.5
_TIDIED = 100


@kernel
def _draw(count: int) -> int:
    return int(np.random.random() * count)


@kernel
def _copy(source: Array, target: Array, size: int) -> None:
    for index in range(size):
        target[index] = source[index]


@kernel
def _worth(options: Array, line: Array, count: int) -> float:
    total = 0.0
    for place in range(1, count):
        total += options[int(line[place, OPTION]), WORTH]
    return total


@kernel
def _take_out(
    options: Array, mount: Array, line: Array, count: int, left: Array, place: int, gone: Array, number: int
) -> tuple[int, int]:
    """Notes in `gone` the job, and when it began and ended."""
    if place >= count or number == len(gone):
        return count, number
    option = int(line[place, OPTION])
    gone[number, 0], gone[number, 1] = options[option, JOB], line[place, EARLY]
    gone[number, 2] = line[place, EARLY] + options[option, DURATION]
    fewer = remove(options, mount, line, count, left, place)
    return fewer, number + count - fewer


@kernel
def _ruin(
    options: Array, mount: Array, line: Array, count: int, left: Array, firsts: Array, gone: Array
) -> tuple[int, int]:
    """Either a run of visits goes, or whatever is in the way of one option, which is then put in."""
    number = 0
    if np.random.random() < 0.5:
        # What comes soonest is the likeliest to be carried out before the next plan.
        place = 1 + int(np.random.random() ** 1.5 * (count - 1))
        for _ in range(1 + _draw(1 + _draw(_MOST_REMOVED))):
            count, number = _take_out(options, mount, line, count, left, place, gone, number)
        return count, number
    job = 1 + _draw(len(firsts) - 2)
    option = firsts[job] + int(np.random.random() ** 2 * (firsts[job + 1] - firsts[job]))
    purse = int(options[option, PURSE])
    duration_s = options[option, DURATION]
    for place in range(count - 1 if left[job] < 1 else 0, 0, -1):
        if options[int(line[place, OPTION]), JOB] == job:
            count, number = _take_out(options, mount, line, count, left, place, gone, number)
            break
    for _ in range(_RIVAL_DRAWS):
        if left[purse] >= duration_s:
            break
        place = 1 + _draw(count - 1)
        if options[int(line[place, OPTION]), PURSE] == purse:
            count, number = _take_out(options, mount, line, count, left, place, gone, number)
    start_s = options[option, EARLIEST] + np.random.random() * (options[option, LATEST] - options[option, EARLIEST])
    for _ in range(_MOST_REMOVED):
        more = insert(options, mount, line, count, left, option)
        if more > count:
            return more, number
        place = place_at(line, count, EARLY, start_s + duration_s * np.random.random())
        if place > 1 and (place == count or np.random.random() < 0.6):
            place -= 1
        count, number = _take_out(options, mount, line, count, left, place, gone, number)
    return count, number


@kernel
def _refill(
    options: Array, mount: Array, line: Array, count: int, left: Array, firsts: Array, index: Array, gone: Array
) -> int:
    """With the jobs that went, and with others that could use their time, roughly the best first."""
    pool = np.empty(2 * len(gone) * _OWN_DRAWS + _RIVAL_DRAWS, np.int64)
    keys = np.empty(2 * len(gone) * _OWN_DRAWS + _RIVAL_DRAWS)
    size = 0
    thrift = np.random.random()
    whim = 0.6 * np.random.random()
    for row in range(len(gone)):
        job = int(gone[row, 0])
        own = firsts[job + 1] - firsts[job]
        low = np.searchsorted(index[1], gone[row, 1])
        high = np.searchsorted(index[0], gone[row, 2])
        draws = min(_RIVAL_DRAWS // len(gone), 2 * (high - low))
        for draw in range(2 * _OWN_DRAWS + draws):
            if draw < 2 * _OWN_DRAWS:
                option = firsts[job] + (draw if draw < _OWN_DRAWS else _draw(own))
                if draw >= own:
                    continue
            else:
                option = int(index[2, low + _draw(high - low)])
                if options[option, LATEST] + options[option, DURATION] < gone[row, 1]:
                    continue
            if left[int(options[option, JOB])] < 1:
                continue
            key = options[option, WORTH] / (options[option, DURATION] + 2 * mount[OVERHEAD]) ** thrift
            # The whim is the job's, so that its own options stay in order.
            key *= 1 + whim * ((options[option, JOB] * 997 * thrift) % 1)
            place = size
            while place and keys[place - 1] < key:
                pool[place], keys[place] = pool[place - 1], keys[place - 1]
                place -= 1
            pool[place], keys[place] = option, key
            size += 1
    for place in range(size):
        if np.random.random() > 0.03:
            count = insert(options, mount, line, count, left, pool[place])
    return count


@kernel
def anneal(
    options: Array,
    mount: Array,
    line: Array,
    count: int,
    left: Array,
    firsts: Array,
    index: Array,
    rounds: int,
    heat: float,
) -> int:
    """Leaves the best line that it met in `line` and `left`, and returns its count. It repeats exactly.

    Each job's options begin at `firsts`, best first. The rows of `index` are, in order of their earliest start:
    that start, the latest end of any so far, and the option.
    """
    np.random.seed(0)
    flat = line.reshape(line.size)
    gone = np.empty((_MOST_REMOVED + 2, 3))
    kept = flat.copy()
    kept_left = left.copy()
    kept_count = count
    kept_worth = _worth(options, line, count)
    best = flat.copy()
    best_left = left.copy()
    best_count = count
    best_worth = kept_worth
    for number in range(rounds):
        count, removed = _ruin(options, mount, line, count, left, firsts, gone)
        count = _refill(options, mount, line, count, left, firsts, index, gone[:removed])
        worth = _worth(options, line, count)
        if worth > kept_worth + heat * _COOLING ** (number / rounds) * math.log(1 - np.random.random()):
            _copy(flat, kept, count * LINE_COLUMNS)
            _copy(left, kept_left, len(left))
            kept_count = count
            kept_worth = worth
            if worth > best_worth * (1 + 1e-9):
                _copy(flat, best, count * LINE_COLUMNS)
                _copy(left, best_left, len(left))
                best_count = count
                best_worth = worth
        else:
            _copy(kept, flat, kept_count * LINE_COLUMNS)
            _copy(kept_left, left, len(left))
            count = kept_count
    _copy(best, flat, best_count * LINE_COLUMNS)
    _copy(best_left, left, len(left))
    return best_count


@kernel
def best_first(options: Array, mount: Array, line: Array, count: int) -> None:
    """Where their order costs nothing, what is clearly worth more for its time goes ahead, before the weather turns."""
    for start in range(2, min(count, _TIDIED)):
        for place in range(start, 1, -1):
            first = int(line[place, OPTION])
            second = int(line[place - 1, OPTION])
            rates = options[first, WORTH] / options[first, DURATION], options[second, WORTH] / options[second, DURATION]
            if rates[0] < _CLEARLY_BETTER * rates[1] or options[second, IS_PINNED]:
                break
            ready_s = line[place - 2, EARLY] + step_s(options, mount, int(line[place - 2, OPTION]), first)
            first_s = max(ready_s, options[first, EARLIEST])
            second_s = max(first_s + step_s(options, mount, first, second), options[second, EARLIEST])
            if first_s > options[first, LATEST] or second_s > options[second, LATEST] or first_s >= line[place, EARLY]:
                break
            if place + 1 < count:
                onward_s = step_s(options, mount, second, int(line[place + 1, OPTION]))
                if second_s + onward_s > line[place + 1, LATE]:
                    break
            put(options, mount, line, count, place - 1, first)
            put(options, mount, line, count, place, second)
            retime(line, count, place - 1, place)
