"""A schedule in the making, compiled: visits in a line, each with the earliest and latest that it can start.

An option is one way to make a visit: a range of starts over which its worth and its place in the sky hardly change.
At most one option of each job is taken. Option 0 is where the mount stands at time 0, and always heads the line.
"""

import math

import numpy as np

from skymodel.arrays import Array, kernel

# Columns of the options. A pose is three numbers, and the degrees by which it varies over the range of starts.
EARLIEST, LATEST, DURATION, WORTH, JOB, PURSE, IS_PINNED = range(7)
FROM_POSE = 7
TO_POSE = 11
OPTION_COLUMNS = 15
# Columns of the line. `STEP` is the least time from the start of the visit before.
OPTION = 0
STEP = 1
EARLY = 2
LATE = 3
_LOW = 4
_HIGH = 5
LINE_COLUMNS = 6
# The mount. Its poses are unit vectors, or the angles of two axes that can or cannot turn all the way round.
RATE = 0
ACCELERATION = 1
OVERHEAD = 2
KIND = 3
ON_THE_SKY = 0
FREE_AXES = 1
GERMAN_AXES = 2
_SLEW_MARGIN = 1.1


@kernel
def slew_s(options: Array, mount: Array, before: int, after: int) -> float:
    """From the end of one visit to the first frame of the next. A negative spread means that no slew is owed."""
    if options[before, TO_POSE + 3] < 0:
        return 0.0
    first = abs(options[before, TO_POSE] - options[after, FROM_POSE])
    second = abs(options[before, TO_POSE + 1] - options[after, FROM_POSE + 1])
    if mount[KIND] == ON_THE_SKY:
        third = options[before, TO_POSE + 2] - options[after, FROM_POSE + 2]
        angle_deg = math.degrees(2 * math.asin(min(math.sqrt(first**2 + second**2 + third**2) / 2, 1.0)))
    else:
        angle_deg = max(min(first, 360 - first) if mount[KIND] == FREE_AXES else first, second)
    spread_deg = options[before, TO_POSE + 3] + options[after, FROM_POSE + 3]
    angle_deg = min(angle_deg + spread_deg, max(angle_deg, 180.0))
    ramp_s = min(mount[RATE] / mount[ACCELERATION], math.sqrt(angle_deg / mount[ACCELERATION]))
    moving_s = 2 * ramp_s + (angle_deg - mount[ACCELERATION] * ramp_s**2) / mount[RATE]
    return float(_SLEW_MARGIN * moving_s + mount[OVERHEAD])


@kernel
def step_s(options: Array, mount: Array, before: int, after: int) -> float:
    return float(options[before, DURATION] + slew_s(options, mount, before, after))


@kernel
def put(options: Array, mount: Array, line: Array, count: int, place: int, option: int) -> None:
    line[place, OPTION], line[place, _LOW], line[place, _HIGH] = (
        option,
        options[option, EARLIEST],
        options[option, LATEST],
    )
    line[place, STEP] = step_s(options, mount, int(line[place - 1, OPTION]), option)
    if place + 1 < count:
        line[place + 1, STEP] = step_s(options, mount, option, int(line[place + 1, OPTION]))


@kernel
def retime(line: Array, count: int, first: int, last: int) -> None:
    """After a change to the places from `first` to `last`; it spreads only as far as it is felt."""
    for place in range(max(first, 1), count):
        early_s = max(line[place, _LOW], line[place - 1, EARLY] + line[place, STEP])
        if place > last and early_s == line[place, EARLY]:
            break
        line[place, EARLY] = early_s
    for place in range(min(last, count - 1), 0, -1):
        late_s = line[place, _HIGH]
        if place + 1 < count:
            late_s = min(late_s, line[place + 1, LATE] - line[place + 1, STEP])
        if place < first and late_s == line[place, LATE]:
            break
        line[place, LATE] = late_s


@kernel
def place_at(line: Array, count: int, column: int, time_s: float) -> int:
    """The first place, after the head, whose time is not before `time_s`."""
    low = 1
    high = count
    while low < high:
        middle = (low + high) // 2
        if line[middle, column] < time_s:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def insert(options: Array, mount: Array, line: Array, count: int, left: Array, option: int) -> int:
    """At the place where it adds least slewing, if it fits anywhere. Returns the new count.

    `left` is what each job and each purse has left to spend: one visit, or so many seconds.
    """
    job = int(options[option, JOB])
    purse = int(options[option, PURSE])
    duration_s = options[option, DURATION]
    if left[job] < 1 or left[purse] < duration_s:
        return count
    best = 0
    least_s = math.inf
    for place in range(place_at(line, count, LATE, options[option, EARLIEST] + duration_s), count + 1):
        before = int(line[place - 1, OPTION])
        free_s = line[place - 1, EARLY] + options[before, DURATION]
        if free_s > options[option, LATEST]:
            break
        if place < count and max(free_s, options[option, EARLIEST]) + duration_s + mount[OVERHEAD] > line[place, LATE]:
            continue
        added_s = slew_s(options, mount, before, option)
        start_s = max(free_s + added_s, options[option, EARLIEST])
        if start_s > options[option, LATEST]:
            continue
        if place < count:
            onward_s = slew_s(options, mount, option, int(line[place, OPTION]))
            if start_s + duration_s + onward_s > line[place, LATE]:
                continue
            added_s += onward_s + options[before, DURATION] - line[place, STEP]
        if added_s <= least_s + 1e-6:
            best = place
            least_s = added_s
    if not best:
        return count
    for place in range(count, best, -1):
        for column in range(LINE_COLUMNS):
            line[place, column] = line[place - 1, column]
    put(options, mount, line, count + 1, best, option)
    retime(line, count + 1, best, best)
    left[job] -= 1
    left[purse] -= duration_s
    return count + 1


@kernel
def remove(options: Array, mount: Array, line: Array, count: int, left: Array, place: int) -> int:
    """Returns the new count. A pinned visit stays, as does one without which the mount would be late."""
    option = int(line[place, OPTION])
    before = int(line[place - 1, OPTION])
    if options[option, IS_PINNED]:
        return count
    if place + 1 < count:
        direct_s = step_s(options, mount, before, int(line[place + 1, OPTION]))
        if line[place - 1, EARLY] + direct_s > line[place + 1, LATE] + 1e-6:
            return count
        line[place + 1, STEP] = direct_s
    for later in range(place, count - 1):
        for column in range(LINE_COLUMNS):
            line[later, column] = line[later + 1, column]
    retime(line, count - 1, place - 1, place)
    left[int(options[option, JOB])] += 1
    left[int(options[option, PURSE])] += options[option, DURATION]
    return count - 1


@kernel
def insert_all(options: Array, mount: Array, line: Array, count: int, left: Array, order: Array) -> int:
    for option in order:
        count = insert(options, mount, line, count, left, option)
    return count


def empty_line(jobs: int) -> Array:
    return np.zeros((jobs + 2, LINE_COLUMNS))
