"""An upper bound on a schedule's worth, for nights too crowded for CP-SAT to settle.

Let a job be done any number of times, at a price each time. The best such line is a longest path, found exactly;
and its worth, with each price paid back once, is at least the true optimum, whatever the prices.
"""

import heapq

import numpy as np
from numba import njit

from observatory.planning.sequence import DURATION, EARLIEST, JOB, LATEST, VALUE
from tests.optimum import slews_s


@njit(cache=True)
def _best_path(earliest_s, latest_s, steps_s, jobs, gains):
    best = np.full(len(jobs), -1.0)
    best_at_earliest = np.full(len(jobs), -1.0)
    heap = [(0.0, 0.0, 0, -1)]
    labels = [(0, -1)]
    top = 0.0
    top_label = 0
    useful = np.flatnonzero(gains > 0)
    while heap:
        start_s, loss, option, parent = heapq.heappop(heap)
        if -loss <= best[option]:
            continue
        best[option] = -loss
        labels.append((option, parent))
        if -loss > top:
            top = -loss
            top_label = len(labels) - 1
        for after in useful:
            next_s = start_s + steps_s[option, after]
            gain = gains[after] - loss
            if next_s <= latest_s[after] + 1e-3 and jobs[after] != jobs[option] and gain > best_at_earliest[after]:
                if next_s <= earliest_s[after]:
                    next_s = earliest_s[after]
                    best_at_earliest[after] = gain
                if gain > best[after]:
                    heapq.heappush(heap, (next_s, -gain, after, len(labels) - 1))
    uses = np.zeros(jobs.max() + 1)
    while top_label > 0:
        option, top_label = labels[top_label]
        uses[jobs[option]] += 1
    return top, uses


def upper_bound(problem, known_worth, rounds=250):
    """The prices move by the subgradient, toward the worth of a schedule that is known."""
    options = problem.options
    numbers = np.arange(len(options))
    jobs = options[:, JOB].astype(int)
    steps_s = options[:, DURATION, None] + slews_s(problem, numbers, numbers)
    times_s = options[:, EARLIEST].copy(), options[:, LATEST].copy()
    prices = np.zeros(problem.jobs + 1)
    bound = np.inf
    heading = 0.0
    np.maximum.at(prices, jobs, 0.7 * options[:, VALUE])
    for number in range(rounds):
        gain, uses = _best_path(*times_s, steps_s, jobs, options[:, VALUE] - prices[jobs])
        value = gain + prices.sum()
        bound = min(bound, value)
        excess = np.where((uses == 0) & (prices == 0), 0, uses - 1)
        excess[0] = 0
        heading = 0.6 * heading + excess
        if value < known_worth * (1 + 1e-4) or not heading.any():
            break
        prices = np.maximum(prices + 1.5 * 0.99**number * (value - known_worth) * heading / (heading @ heading), 0)
    return bound
