"""A sequence of visits with time windows, and the compiled moves that insert and remove a visit.

Each position in the sequence stores the earliest start that the visits before it allow, and the latest start that the
visits after it allow. So whether an insertion is feasible is known from its two neighbours alone.

The kernels here and in `search` share these arguments. Times are seconds from the start of the planning horizon.

- `options`, shape (n, `OPTION_COLUMNS`). An option is one way to make a visit: a range of starts over which its value
  and its place in the sky hardly change. At most one option of each job is taken. Option 0 is the origin, where the
  mount stands at time 0, and always heads the sequence.
- `mount`, shape (4,): the parameters of the slew model.
- `sequence`, shape (jobs + 2, `SEQUENCE_COLUMNS`), of which the first `count` rows are in use. It is changed in place.
- `remaining`: what each job and each time budget has left to spend, which is one visit or so many seconds. It is
  indexed by the `JOB` and `BUDGET` columns of the options, and is changed in place.
"""

import math

import numpy as np

from skymodel.arrays import Array, kernel

# Columns of `options`.
EARLIEST = 0  # the time window of the start
LATEST = 1
DURATION = 2
VALUE = 3  # what taking the option adds to the objective
JOB = 4  # the visit that it would make, from 1
BUDGET = 5  # the time budget that pays for it
IS_PINNED = 6  # nonzero if the search may not remove it
FROM_POSE = 7  # the mount's pose as the visit starts
TO_POSE = 11  # and as it ends
OPTION_COLUMNS = 15

# A pose is three coordinates, and then its spread: the degrees by which it varies over the range of starts.
POSE_SPREAD = 3
POSE_SIZE = 4

# Columns of `sequence`.
OPTION = 0
SEPARATION = 1  # the least time from the start of the visit before
EARLY_START = 2
LATE_START = 3
_WINDOW_OPEN = 4  # copies of the option's `EARLIEST` and `LATEST`
_WINDOW_CLOSE = 5
SEQUENCE_COLUMNS = 6

# Entries of `mount`.
RATE = 0  # deg/s
ACCELERATION = 1  # deg/s^2
OVERHEAD = 2  # the seconds that every slew costs besides the motion
KIND = 3

# Kinds of mount, which say what the coordinates of a pose are.
ON_THE_SKY = 0  # a unit vector, since the axes are unknown
FREE_AXES = 1  # two axis angles in degrees, of which the first can turn all the way round
GERMAN_AXES = 2  # two axis angles in degrees, neither of which can

# Slews are planned a tenth longer than the mount's figures give, since a late arrival loses the start of a visit.
SLEW_MARGIN = 1.1
_ROUND_OFF_S = 1e-6


@kernel
def slew_s(options: Array, mount: Array, before: int, after: int) -> float:
    """Return the time from the end of option `before` to the first frame of option `after`.

    The angle is the worst case over both ranges of starts. A negative spread means that no slew is owed.
    """
    if options[before, TO_POSE + POSE_SPREAD] < 0:
        return 0.0
    first = abs(options[before, TO_POSE] - options[after, FROM_POSE])
    second = abs(options[before, TO_POSE + 1] - options[after, FROM_POSE + 1])
    if mount[KIND] == ON_THE_SKY:
        third = options[before, TO_POSE + 2] - options[after, FROM_POSE + 2]
        chord = math.sqrt(first**2 + second**2 + third**2)
        angle_deg = math.degrees(2 * math.asin(min(chord / 2, 1.0)))
    else:
        if mount[KIND] == FREE_AXES:
            first = min(first, 360 - first)
        angle_deg = max(first, second)  # the axes move at the same time
    spread_deg = options[before, TO_POSE + POSE_SPREAD] + options[after, FROM_POSE + POSE_SPREAD]
    angle_deg = min(angle_deg + spread_deg, max(angle_deg, 180.0))

    # A trapezoidal velocity profile, which is a triangle if the slew is too short to reach the full rate.
    ramp_s = min(mount[RATE] / mount[ACCELERATION], math.sqrt(angle_deg / mount[ACCELERATION]))
    moving_s = 2 * ramp_s + (angle_deg - mount[ACCELERATION] * ramp_s**2) / mount[RATE]
    return float(SLEW_MARGIN * moving_s + mount[OVERHEAD])


@kernel
def separation_s(options: Array, mount: Array, before: int, after: int) -> float:
    """Return the least time from the start of option `before` to the start of option `after`."""
    return float(options[before, DURATION] + slew_s(options, mount, before, after))


@kernel
def set_visit(options: Array, mount: Array, sequence: Array, count: int, position: int, option: int) -> None:
    """Write `option` at `position`, with its separations from both neighbours. `update_start_bounds` must follow."""
    sequence[position, OPTION] = option
    sequence[position, _WINDOW_OPEN] = options[option, EARLIEST]
    sequence[position, _WINDOW_CLOSE] = options[option, LATEST]
    sequence[position, SEPARATION] = separation_s(options, mount, int(sequence[position - 1, OPTION]), option)
    if position + 1 < count:
        sequence[position + 1, SEPARATION] = separation_s(options, mount, option, int(sequence[position + 1, OPTION]))


@kernel
def update_start_bounds(sequence: Array, count: int, first: int, last: int) -> None:
    """Recompute the early and late starts after a change to the positions from `first` to `last`, inclusive.

    Early starts propagate forward and late starts backward. Each pass stops at the first bound that is unchanged.
    """
    for position in range(max(first, 1), count):
        arrival_s = sequence[position - 1, EARLY_START] + sequence[position, SEPARATION]
        early_s = max(sequence[position, _WINDOW_OPEN], arrival_s)
        if position > last and early_s == sequence[position, EARLY_START]:
            break
        sequence[position, EARLY_START] = early_s
    for position in range(min(last, count - 1), 0, -1):
        late_s = sequence[position, _WINDOW_CLOSE]
        if position + 1 < count:
            late_s = min(late_s, sequence[position + 1, LATE_START] - sequence[position + 1, SEPARATION])
        if position < first and late_s == sequence[position, LATE_START]:
            break
        sequence[position, LATE_START] = late_s


@kernel
def position_at(sequence: Array, count: int, column: int, time_s: float) -> int:
    """Return the first position after the origin whose time in `column` is not before `time_s`, or else `count`.

    The bisection is written out so that the innermost loop of the search makes no view of the column.
    """
    low = 1
    high = count
    while low < high:
        middle = (low + high) // 2
        if sequence[middle, column] < time_s:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def insert(options: Array, mount: Array, sequence: Array, count: int, remaining: Array, option: int) -> int:
    """Insert `option` where it adds the least slewing (cheapest insertion), and return the new count.

    Nothing changes if its job is scheduled already, if its time budget cannot pay for it, or if it fits nowhere.
    """
    job = int(options[option, JOB])
    budget = int(options[option, BUDGET])
    duration_s = options[option, DURATION]
    if remaining[job] < 1 or remaining[budget] < duration_s:
        return count

    best_position = 0
    min_added_s = math.inf
    # It cannot go ahead of a visit that must start before this one can end.
    first_position = position_at(sequence, count, LATE_START, options[option, EARLIEST] + duration_s)
    for position in range(first_position, count + 1):
        before = int(sequence[position - 1, OPTION])
        free_s = sequence[position - 1, EARLY_START] + options[before, DURATION]
        if free_s > options[option, LATEST]:
            break
        # A bound that needs no slew time rules out a tight gap cheaply.
        soonest_end_s = max(free_s, options[option, EARLIEST]) + duration_s
        if position < count and soonest_end_s + mount[OVERHEAD] > sequence[position, LATE_START]:
            continue
        added_s = slew_s(options, mount, before, option)
        start_s = max(free_s + added_s, options[option, EARLIEST])
        if start_s > options[option, LATEST]:
            continue
        if position < count:
            onward_s = slew_s(options, mount, option, int(sequence[position, OPTION]))
            if start_s + duration_s + onward_s > sequence[position, LATE_START]:
                continue
            # The slew onward replaces the direct one between the two neighbours.
            added_s += onward_s + options[before, DURATION] - sequence[position, SEPARATION]
        if added_s <= min_added_s + _ROUND_OFF_S:  # a tie goes to the later position
            best_position = position
            min_added_s = added_s
    if not best_position:
        return count

    for position in range(count, best_position, -1):
        for column in range(SEQUENCE_COLUMNS):
            sequence[position, column] = sequence[position - 1, column]
    set_visit(options, mount, sequence, count + 1, best_position, option)
    update_start_bounds(sequence, count + 1, best_position, best_position)
    remaining[job] -= 1
    remaining[budget] -= duration_s
    return count + 1


@kernel
def remove(options: Array, mount: Array, sequence: Array, count: int, remaining: Array, position: int) -> int:
    """Remove the visit at `position`, and return the new count.

    A pinned visit stays. So does one without which the mount would be late: the mount moves during a visit too, so
    the direct slew between its neighbours can take longer than the way through it.
    """
    option = int(sequence[position, OPTION])
    before = int(sequence[position - 1, OPTION])
    if options[option, IS_PINNED]:
        return count
    if position + 1 < count:
        direct_s = separation_s(options, mount, before, int(sequence[position + 1, OPTION]))
        if sequence[position - 1, EARLY_START] + direct_s > sequence[position + 1, LATE_START] + _ROUND_OFF_S:
            return count
        sequence[position + 1, SEPARATION] = direct_s

    for later in range(position, count - 1):
        for column in range(SEQUENCE_COLUMNS):
            sequence[later, column] = sequence[later + 1, column]
    update_start_bounds(sequence, count - 1, position - 1, position)
    remaining[int(options[option, JOB])] += 1
    remaining[int(options[option, BUDGET])] += options[option, DURATION]
    return count - 1


@kernel
def insert_all(options: Array, mount: Array, sequence: Array, count: int, remaining: Array, order: Array) -> int:
    """Try to insert each of the options numbered in `order`, in turn, and return the new count."""
    for option in order:
        count = insert(options, mount, sequence, count, remaining, option)
    return count


def empty_sequence(jobs: int) -> Array:
    """Return a sequence that holds only the origin, with room for `jobs` visits."""
    return np.zeros((jobs + 2, SEQUENCE_COLUMNS))
