"""A scheduling problem stated afresh for OR-Tools' CP-SAT, and a check of any schedule against the same statement."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
from ortools.sat.python import cp_model

from observatory.planning.sequence import BUDGET, DURATION, EARLIEST, FROM_POSE, JOB, LATEST, TO_POSE, VALUE

TICKS_PER_S = 10


def slews_s(problem, before, after):
    """From each option of `before` to each of `after`."""
    rate, acceleration, overhead_s, kind = problem.mount
    ends, starts = problem.options[before, None, TO_POSE:], problem.options[None, after, FROM_POSE:TO_POSE]
    if kind == 0:
        angle_deg = np.degrees(np.arccos(np.clip((ends[..., :3] * starts[..., :3]).sum(-1), -1, 1)))
    else:
        turns_deg = ends[..., :2] - starts[..., :2]
        angle_deg = np.abs((turns_deg + 180) % 360 - 180 if kind == 1 else turns_deg).max(-1)
    angle_deg = np.maximum(angle_deg, np.minimum(angle_deg + np.abs(ends[..., 3]) + starts[..., 3], 180))
    cruises = angle_deg > rate**2 / acceleration
    moving_s = np.where(cruises, angle_deg / rate + rate / acceleration, 2 * np.sqrt(angle_deg / acceleration))
    return np.where(ends[..., 3] < 0, 0, 1.1 * moving_s + overhead_s)


def checked_worth(problem, schedule):
    options, taken, start_s = problem.options, schedule.taken.tolist(), 0.0
    assert len(set(options[taken, JOB])) == len(taken)
    for before, after in pairwise([0, *taken]):
        ready_s = start_s + options[before, DURATION] + slews_s(problem, [before], [after])[0, 0]
        start_s = max(ready_s, options[after, EARLIEST])
        assert start_s <= options[after, LATEST] + 1e-3
    for purse, allowed_s in enumerate(problem.budgets_s, start=problem.jobs + 1):
        assert options[taken, DURATION][options[taken, BUDGET] == purse].sum() <= max(allowed_s, 0) + 1e-6
    return options[taken, VALUE].sum()


def _cliques(clash, worths):
    """Sets of which at most one can be taken, that between them cover every pair that clashes."""
    uncovered = clash & ~np.eye(len(clash), dtype=bool)
    for seed in np.argsort(-worths):
        while uncovered[seed].any():
            clique, fits = [seed], clash[seed] & (np.arange(len(clash)) != seed)
            while fits.any():
                is_new = uncovered[seed] & fits
                clique.append(member := np.argmax((worths + 1e-12) * (is_new if is_new.any() else fits)))
                fits = fits & clash[member]
                fits[member] = False
            uncovered[np.ix_(clique, clique)] = False
            yield clique


def best_possible(problem, seconds, hint=None):
    """The best worth found, an upper bound on any, and whether that is proved to be the optimum (to 0.1 %).

    Times are rounded in the solver's favour, so the bound holds for the exact problem too.
    """
    options, model = problem.options, cp_model.CpModel()
    numbers = np.arange(1, len(options))
    early, length = (np.floor(options[:, column] * TICKS_PER_S).astype(int) for column in (EARLIEST, DURATION))
    late, least = np.ceil(options[:, LATEST] * TICKS_PER_S).astype(int), int(problem.mount[2] * TICKS_PER_S)
    slews = np.floor(slews_s(problem, np.arange(len(options)), np.arange(len(options))) * TICKS_PER_S).astype(int)
    early = np.maximum(early, slews[0])
    takes, by_job, starts, intervals = {n: model.new_bool_var("") for n in numbers}, defaultdict(list), {}, []
    for number in numbers:
        by_job[options[number, JOB]].append(number)
    for job, own in by_job.items():
        model.add_at_most_one(takes[n] for n in own)
        starts[job] = model.new_int_var(0, int(late[own].max()), "")
        for n in own:
            model.add_linear_constraint(starts[job], early[n], late[n]).only_enforce_if(takes[n])
            intervals.append(model.new_optional_fixed_size_interval_var(starts[job], length[n] + least, takes[n], ""))
    model.add_no_overlap(intervals)
    # The mount slews faster than it tracks, so what holds between neighbours holds between any two visits.
    steps = length[:, None] + slews
    can_lead, must_lead = early[:, None] + steps <= late, late[:, None] + steps <= early
    clash = ~(can_lead | can_lead.T) | (options[:, JOB, None] == options[:, JOB])
    clash[0] = clash[:, 0] = False
    for clique in _cliques(clash, options[:, VALUE]):
        model.add_at_most_one(takes[n] for n in clique)
    orders = defaultdict(lambda: model.new_bool_var(""))
    for a, b in np.argwhere(np.triu(~(clash | must_lead | must_lead.T))[1:, 1:]) + 1:
        first, second = starts[options[a, JOB]], starts[options[b, JOB]]
        is_free = can_lead[a, b] and can_lead[b, a]
        order = [orders[options[a, JOB], options[b, JOB]]] if is_free else []
        if can_lead[a, b]:
            model.add(second >= first + steps[a, b]).only_enforce_if(takes[a], takes[b], *order)
        if can_lead[b, a]:
            model.add(first >= second + steps[b, a]).only_enforce_if(takes[a], takes[b], *(~own for own in order))
    for purse, allowed_s in enumerate(problem.budgets_s[1:], start=problem.jobs + 2):
        model.add(
            sum(int(length[n]) * takes[n] for n in numbers if options[n, BUDGET] == purse)
            <= max(int(allowed_s * TICKS_PER_S), 0)
        )
    scale = 1e5 / options[:, VALUE].max()
    model.maximize(sum(int(np.ceil(options[n, VALUE] * scale)) * takes[n] for n in numbers))
    if hint:
        for n in numbers:
            model.add_hint(takes[n], n in hint.taken)
    solver = cp_model.CpSolver()
    solver.parameters.num_workers, solver.parameters.linearization_level = 1, 2
    solver.parameters.max_deterministic_time, solver.parameters.relative_gap_limit = seconds, 1e-3
    solver.parameters.cp_model_probing_level, solver.parameters.max_presolve_iterations = 0, 1
    solver.parameters.symmetry_level = 0
    status = solver.solve(model)
    return solver.objective_value / scale, solver.best_objective_bound / scale, status == cp_model.OPTIMAL
