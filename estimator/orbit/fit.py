"""The best account of an object's angles: its orbit, its burns, and which points are wild."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimator.filters.smoother import LinearSystem, Smoothed, smooth, smoothed_covariances
from estimator.observations.observation import Observation
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.arc import EXACT_CLOCK, Arc, FitHypothesis
from estimator.orbit.assumptions import SHARED_ERROR, STATE_SIZE, Assumptions
from estimator.orbit.burns import Burn, BurnBank, locate_burn, refine_nodes
from estimator.orbit.filter import OrbitFilter
from estimator.orbit.screening import screen, tracks_of
from skymodel.arrays import Array
from skymodel.dynamics.trajectory import Trajectory
from skymodel.earth.site import Site
from skymodel.elements.propagation import Propagator

# Each departure from the plainest story must earn this much log-evidence.
_WIDENING_COSTS = {1.0: 0.0, 4.0: 1.5, 20.0: 3.0, 100.0: 4.5}
_COSTS = {
    "roughness": {1.0: 0.0, 30.0: 2.0, 1e3: 4.0, 3e4: 6.0, 1e6: 8.0},
    "in_plane": _WIDENING_COSTS,
    "across_plane": _WIDENING_COSTS,
}
_BURN_COST = 6.0
_WILD_POINT_COST = 12.0
_STRANGER_COST = 30.0  # for a run of some other object, whose place and rate could have been anything
_MOST_BURNS = 8
_MOST_ROUNDS = 60
_RUNS_TRIED = 3
_LOOSE = FitHypothesis(roughness=1e4, in_plane=10.0, across_plane=10.0)
Clock = tuple[float, float]  # how late a site's times are, and the deviation of that, in seconds


@dataclass(frozen=True)
class OrbitFit:
    """`residuals_arcsec` are measured less computed, east and north, one row for each of the arc's looks."""

    arc: Arc
    story: FitHypothesis
    burns: tuple[Burn, ...]
    residuals_arcsec: Array
    strangers: tuple[int, ...]
    _system: LinearSystem
    _smoothed: Smoothed

    @property
    def assumptions(self) -> Assumptions:
        return replace(self.arc.assumptions, roughness=self.arc.assumptions.roughness * self.story.roughness)

    @property
    def rms_arcsec(self) -> float:
        """For each axis, of the points in use."""
        return float(np.sqrt(np.mean(self.residuals_arcsec[self.arc.is_used] ** 2)))

    @property
    def is_poor(self) -> bool:
        """Whether it misses the points in use, or has too few left."""
        misses = (self.residuals_arcsec / self.arc.sigmas_arcsec[:, None])[self.arc.is_used]
        is_rough = self.rms_arcsec > 3 * np.median(self.arc.sigmas_arcsec) and np.mean(misses**2) > 3**2
        return bool(is_rough or self.arc.is_used.mean() < 0.6)

    @property
    def coasts(self) -> bool:
        """Whether the forces that it needs are those on a compact object with its engines off."""
        return self.story.roughness < 1e3

    @property
    def last(self) -> APrioriState:
        state = np.concatenate([self.arc.states[-1], self._smoothed.means[-1, SHARED_ERROR]])
        return APrioriState(
            self.arc.tai_s[-1], state, self._smoothed.filtered_covariances[-1, :STATE_SIZE, :STATE_SIZE]
        )

    def carried_on(self) -> OrbitFilter:
        """A filter that takes up where the fit ends."""
        own = np.r_[:STATE_SIZE, self.arc.clock_states.stop : self._smoothed.means.shape[1]]
        state = np.concatenate([self.arc.states[-1], self._smoothed.means[-1, own[SHARED_ERROR.start :]]])
        guess = APrioriState(self.arc.tai_s[-1], state, self._smoothed.filtered_covariances[-1][np.ix_(own, own)])
        return OrbitFilter(guess, self.assumptions, channels=self.arc.channels)

    def covariance_at(self, tai_s: float) -> Array:
        """Of position and velocity."""
        if tai_s >= self.arc.tai_s[-1]:
            guess = self.last
        else:
            node = max(int(np.searchsorted(self.arc.tai_s, tai_s, side="right")) - 1, 0)
            state = np.concatenate([self.arc.states[node], np.zeros(2)])
            guess = APrioriState(self.arc.tai_s[node], state, self._covariances[node, :STATE_SIZE, :STATE_SIZE])
        orbit = OrbitFilter(guess, self.assumptions)
        orbit.coast(tai_s)
        return orbit.covariance_gcrs

    @cached_property
    def _covariances(self) -> Array:
        return smoothed_covariances(self._system, self._smoothed)

    def clock(self, site: Site, against: Site | None = None) -> Clock:
        """The site's offset from true time, or from the clock of another site."""
        weights = np.array([(own == site) - (own == against) for own in self.arc.sites], float)
        clocks = self.arc.clock_states
        variance_s2 = weights @ self._smoothed.filtered_covariances[-1, clocks, clocks] @ weights
        return float(weights @ self._smoothed.means[-1, clocks]), float(np.sqrt(variance_s2))


def fit_orbit(
    observations: Sequence[Observation],
    guess: APrioriState,
    path: Propagator | Trajectory,
    assumptions: Assumptions,
    clocks: Mapping[Site, Clock] | None = None,
    strangers: tuple[int, ...] = (),
) -> OrbitFit:
    """`observations` are in time order, `guess` is at the first of them, and `path` is roughly where the object went.

    The looks whose indices are in `strangers` get residuals, but have no say.
    """
    arc = Arc(observations, guess, path, assumptions)
    arc.is_used[list(strangers)] = False
    own = np.flatnonzero(arc.is_used)
    own_looks = [observations[index] for index in own.tolist()]
    arc.clocks_s = np.array([(clocks or {}).get(site, EXACT_CLOCK) for site in arc.sites if site])
    # A loose orbit passes through the angles whatever the object did, so every story can be linearised about it.
    for _ in range(2):
        sigmas_arcsec, runs = screen(own_looks, arc.residuals_arcsec(arc.clocks_s[:, 0])[own])
        runs = [own[run] for run in runs]
        arc.sigmas_arcsec[:] = np.median(sigmas_arcsec)  # which the strangers keep
        arc.sigmas_arcsec[own] = sigmas_arcsec
        arc.is_used = np.isin(np.arange(len(observations)), np.concatenate(runs)) if runs else arc.is_used
        arc.settle(_LOOSE)
    story, burns = _date_burns(arc, _best_story(arc, runs))
    arc.settle(story)
    system = arc.system(story)
    smoothed = smooth(system)
    residuals_arcsec = arc.residuals_arcsec(smoothed.means[-1, arc.clock_states])
    return OrbitFit(arc, story, burns, residuals_arcsec, strangers, system, smoothed)


def followed_path(
    observations: Sequence[Observation], guess: APrioriState, path: Propagator | Trajectory, assumptions: Assumptions
) -> Propagator | Trajectory:
    """A path through the angles, bent to one more track at a time.

    Days after a large burn a low object is too far from its elements for a fit of the whole to find the way.
    """
    for end in sorted(int(track[-1]) + 1 for track in tracks_of(observations)):
        arc = Arc(observations[:end], guess, path, assumptions)
        arc.settle(_LOOSE)
        path = arc.trajectory
    return path


def _cost(story: FitHypothesis) -> float:
    return _BURN_COST * len(story.kicks) + sum(costs[getattr(story, name)] for name, costs in _COSTS.items())


@dataclass(frozen=True)
class _Option:
    score: float
    story: FitHypothesis
    burns_again: bool = False
    dropped: Array | None = None


def _best_story(arc: Arc, runs: list[Array]) -> FitHypothesis:
    """Makes the one change that explains most, for as long as any is worth its cost.

    A burn thus has to beat rougher forces, a wild point and a track of the wrong object.
    """
    story = FitHypothesis()
    for _ in range(_MOST_ROUNDS):
        refine_nodes(arc, replace(story, roughness=1.0))
        near = {(name, level) for name, costs in _COSTS.items() for level in costs if level != getattr(story, name)}
        options = [*_options(arc, story, runs)]
        for name, level in sorted(near):
            options += _options(arc, story.but(name, level), runs if name == "roughness" and level == 1 else [])
        best = max(options, key=lambda option: np.nan_to_num(option.score, nan=-np.inf))
        if best is options[0]:
            break
        story = best.story
        if best.dropped is not None:
            arc.is_used[best.dropped] = False
        if best.burns_again:
            story = replace(story, kicks=(*story.kicks, locate_burn(arc, story).kick()))
        arc.settle(story)
    return story


def _options(arc: Arc, story: FitHypothesis, runs: list[Array]) -> Iterator[_Option]:
    system = arc.system(story)
    smoothed = smooth(system)
    score = smoothed.log_evidence - _cost(story)
    surprises2 = smoothed.surprises2[arc.node_of]
    yield _Option(score, story)
    if len(story.kicks) < _MOST_BURNS:
        yield _Option(score + BurnBank(arc, smoothed).log_odds - _BURN_COST, story, burns_again=True)
    if arc.is_used.sum() > 3:
        yield _Option(score + surprises2.max() / 2 - _WILD_POINT_COST, story, dropped=np.array([surprises2.argmax()]))
    remaining = [run[arc.is_used[run]] for run in runs if 1 < arc.is_used[run].sum() < arc.is_used.sum() / 2]
    for run in sorted(remaining, key=lambda run: -surprises2[run].max())[:_RUNS_TRIED]:
        is_seen = system.is_seen.copy()
        is_seen[arc.node_of[run]] = False
        rest = smooth(replace(system, is_seen=is_seen)).log_evidence
        yield _Option(rest - _cost(story) - _STRANGER_COST - len(run), story, dropped=run)


def _date_burns(arc: Arc, story: FitHypothesis) -> tuple[FitHypothesis, tuple[Burn, ...]]:
    """Each burn is sought again beside the others, and dropped if they have made it needless."""
    burns = []
    for _ in story.kicks:
        story = replace(story, kicks=story.kicks[1:])
        if (bank := locate_burn(arc, story)).log_odds > _BURN_COST:
            story = replace(story, kicks=(*story.kicks, bank.kick()))
            burns.append(bank.burn())
    return story, tuple(sorted(burns, key=lambda burn: burn.tai_s))
