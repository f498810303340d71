"""Bayesian model selection for an orbit fit: is a misfit a burn, an unmodelled force, a poor start, or bad points?

Each explanation is scored by the smoother's log-evidence less a penalty, which acts as the negative logarithm of its
prior odds. The search is greedy, and starts from a coasting object with sound elements and sound angles.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimator.filters.smoother import smooth
from estimator.orbit.arc import Arc, FitHypothesis
from estimator.orbit.burns import Burn, BurnBank, locate_burn, refine_nodes
from skymodel.arrays import Array

# For each scale of a `FitHypothesis`, the values tried and their penalties in log-evidence. The values lie about evenly
# in the logarithm, and each step up costs the same.
_INFLATION_PENALTIES = {1.0: 0.0, 4.0: 1.5, 20.0: 3.0, 100.0: 4.5}
_SCALE_PENALTIES = {
    "process_noise_scale": {1.0: 0.0, 30.0: 2.0, 1e3: 4.0, 3e4: 6.0, 1e6: 8.0},
    "in_plane_scale": _INFLATION_PENALTIES,
    "cross_track_scale": _INFLATION_PENALTIES,
}
_BURN_PENALTY = 6.0  # odds of 400 to 1 against, which keeps false alarms rare
_OUTLIER_PENALTY = 12.0  # a point is thus rejected when it lies about five sigma from what the others predict
_FOREIGN_RUN_PENALTY = 30.0  # for a run of some other object, whose place and rate could have been anything
_MIN_USED_POINTS = 3  # the fewest pairs of angles that fix an orbit

# These bound the time spent on angles that nothing explains. Each run tried takes one more pass of the smoother.
_MAX_BURNS = 8
_MAX_ROUNDS = 60
_RUNS_TRIED = 3


@dataclass(frozen=True)
class _Candidate:
    """One change to a fit, and the penalised log-evidence that it would have.

    Attributes:
        adds_burn: Whether it has one burn more than `hypothesis` holds.
        rejected: The indices of the observations that it leaves out, beyond those already rejected.
    """

    score: float
    hypothesis: FitHypothesis
    adds_burn: bool = False
    rejected: Array | None = None


def select_hypothesis(arc: Arc, runs: list[Array]) -> FitHypothesis:
    """Make the one change that explains most, again and again, for as long as any is worth its penalty.

    A burn thus has to beat more process noise, an outlier and a track of the wrong object.

    Args:
        arc: The arc, already near the angles. Its orbit, its nodes and its `is_used` are changed in place.
        runs: The observations' indices in each unbroken run. A run may be rejected whole, as being of another object.
    """
    hypothesis = FitHypothesis()
    for _ in range(_MAX_ROUNDS):
        refine_nodes(arc, replace(hypothesis, process_noise_scale=1.0))
        candidates = list(_candidates(arc, hypothesis, runs))
        unchanged = candidates[0]
        for name, scale in _other_scales(hypothesis):
            # Process noise may have been raised only to absorb a foreign run, so the way back tries the runs again.
            is_nominal_noise = name == "process_noise_scale" and scale == 1
            change: dict[str, Any] = {name: scale}
            candidates += _candidates(arc, replace(hypothesis, **change), runs if is_nominal_noise else [])

        best = max(candidates, key=lambda candidate: np.nan_to_num(candidate.score, nan=-np.inf))
        if best is unchanged:
            break
        hypothesis = best.hypothesis
        if best.rejected is not None:
            arc.is_used[best.rejected] = False
        if best.adds_burn:
            hypothesis = hypothesis.with_impulse(locate_burn(arc, hypothesis).impulse())
        arc.converge(hypothesis)
    return hypothesis


def confirm_burns(arc: Arc, hypothesis: FitHypothesis) -> tuple[FitHypothesis, tuple[Burn, ...]]:
    """Seek each burn again with the others in place, and drop it if they have made it needless.

    Returns:
        The hypothesis with the burns that remain, and those burns in time order.
    """
    burns = []
    for _ in range(len(hypothesis.impulses)):
        # The impulses are a queue: each leaves at the front, and rejoins at the back if it is confirmed.
        hypothesis = replace(hypothesis, impulses=hypothesis.impulses[1:])
        bank = locate_burn(arc, hypothesis)
        if bank.log_odds > _BURN_PENALTY:
            hypothesis = hypothesis.with_impulse(bank.impulse())
            burns.append(bank.burn())
    return hypothesis, tuple(sorted(burns, key=lambda burn: burn.tai_s))


def _other_scales(hypothesis: FitHypothesis) -> list[tuple[str, float]]:
    """Every change of a single scale, as the field's name and its new value."""
    changes = []
    for name, penalties in _SCALE_PENALTIES.items():
        changes += [(name, scale) for scale in penalties if scale != getattr(hypothesis, name)]
    return sorted(changes)


def _penalty(hypothesis: FitHypothesis) -> float:
    for_scales = sum(penalties[getattr(hypothesis, name)] for name, penalties in _SCALE_PENALTIES.items())
    return _BURN_PENALTY * len(hypothesis.impulses) + for_scales


def _candidates(arc: Arc, hypothesis: FitHypothesis, runs: list[Array]) -> Iterator[_Candidate]:
    """The hypothesis as it is; then with one more burn, without its worst point, and without each suspect run."""
    system = arc.linear_system(hypothesis)
    smoothed = smooth(system)
    penalty = _penalty(hypothesis)
    score = smoothed.log_evidence - penalty
    yield _Candidate(score, hypothesis)

    if len(hypothesis.impulses) < _MAX_BURNS:
        yield _Candidate(score + BurnBank(arc, smoothed).log_odds - _BURN_PENALTY, hypothesis, adds_burn=True)

    chi_squares = smoothed.deletion_chi_squares[arc.node_of]
    used_count = arc.is_used.sum()
    if used_count > _MIN_USED_POINTS:
        worst = np.array([chi_squares.argmax()])
        yield _Candidate(score + chi_squares.max() / 2 - _OUTLIER_PENALTY, hypothesis, rejected=worst)

    # Only a minority of the points can be another object's.
    used_runs = [run[arc.is_used[run]] for run in runs]
    suspects = [run for run in used_runs if 1 < len(run) < used_count / 2]
    suspects.sort(key=lambda run: -chi_squares[run].max())
    for run in suspects[:_RUNS_TRIED]:
        is_measured = system.is_measured.copy()
        is_measured[arc.node_of[run]] = False
        log_evidence = smooth(replace(system, is_measured=is_measured)).log_evidence
        # A pair of angles that fits costs 1 in log-evidence on average, so leaving it out must not gain that.
        yield _Candidate(log_evidence - penalty - _FOREIGN_RUN_PENALTY - len(run), hypothesis, rejected=run)
