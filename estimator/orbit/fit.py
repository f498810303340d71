"""The batch orbit fit: one object's orbit, its burns and its outliers, from all its angles at once.

`fit_orbit` shows the steps. The estimator is the iterated Kalman smoother of `arc`, which is batch least squares with
process noise. `screening` finds the angles' errors, and `selection` decides what explains any misfit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimator.filters.smoother import LinearSystem, Smoothed, smooth, smoothed_covariances
from estimator.observations.observation import Observation
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.arc import EXACT_CLOCK, Arc, FitHypothesis
from estimator.orbit.burns import Burn
from estimator.orbit.filter import OrbitFilter
from estimator.orbit.noise_model import OrbitNoiseModel
from estimator.orbit.screening import screen, tracks_of
from estimator.orbit.selection import confirm_burns, select_hypothesis
from estimator.orbit.state import CORRELATED_ERROR, STATE_SIZE
from skymodel.arrays import Array
from skymodel.dynamics.trajectory import Trajectory
from skymodel.earth.site import Site
from skymodel.elements.propagation import Propagator

# How late a site's times are, and the standard deviation of that, in seconds.
ClockOffset = tuple[float, float]

# So loose an orbit passes through the angles whatever the object did, so every hypothesis can be linearised about it.
_LOOSE = FitHypothesis(process_noise_scale=1e4, in_plane_scale=10.0, cross_track_scale=10.0)
# The first screening sees the residuals of the rough reference, and the second those of the loose fit.
_SCREENING_ROUNDS = 2
# A fit is poor if its residuals are this many sigmas, or if it explains little more than half of the points.
_POOR_FIT_SIGMAS = 3
_MIN_USED_FRACTION = 0.6
# From this scale on, the unmodelled acceleration is over thirty times what a compact object feels.
_THRUSTING_NOISE_SCALE = 1e3


@dataclass(frozen=True)
class OrbitFit:
    """An orbit fitted to angles, as `fit_orbit` returns it.

    Attributes:
        arc: The fitted orbit (`arc.trajectory`), with the observations, their sigmas, and which of them were used.
        hypothesis: The process noise, a priori errors and room for burns that explain the angles best.
        burns: The burns found, in time order.
        residuals_arcsec: Observed minus computed, east and north, for every observation, shape (observations, 2).
        excluded: The indices of the observations that the caller left out.
    """

    arc: Arc
    hypothesis: FitHypothesis
    burns: tuple[Burn, ...]
    residuals_arcsec: Array
    excluded: tuple[int, ...]
    _system: LinearSystem
    _smoothed: Smoothed

    @property
    def noise_model(self) -> OrbitNoiseModel:
        """The noise model, with the process noise that the fit chose."""
        return self.hypothesis.scale_noise(self.arc.noise_model)

    @property
    def rms_arcsec(self) -> float:
        """The root mean square residual on each axis, over the observations in use."""
        return float(np.sqrt(np.mean(self.residuals_arcsec[self.arc.is_used] ** 2)))

    @property
    def is_poor(self) -> bool:
        """Whether the residuals are far larger than the angles' errors, or too many points were rejected."""
        in_sigmas = (self.residuals_arcsec / self.arc.sigmas_arcsec[:, None])[self.arc.is_used]
        has_large_residuals = (
            self.rms_arcsec > _POOR_FIT_SIGMAS * np.median(self.arc.sigmas_arcsec)
            and np.mean(in_sigmas**2) > _POOR_FIT_SIGMAS**2
        )
        return bool(has_large_residuals or self.arc.is_used.mean() < _MIN_USED_FRACTION)

    @property
    def is_coasting(self) -> bool:
        """Whether, burns apart, the forces that the fit needs are those on a compact object with its engines off."""
        return self.hypothesis.process_noise_scale < _THRUSTING_NOISE_SCALE

    @property
    def final_state(self) -> APrioriState:
        """The state and its covariance at the last observation, which can serve as the a priori of a later fit."""
        state = np.concatenate([self.arc.states[-1], self._smoothed.means[-1, CORRELATED_ERROR]])
        covariance = self._smoothed.filtered_covariances[-1, :STATE_SIZE, :STATE_SIZE]
        return APrioriState(self.arc.tai_s[-1], state, covariance)

    def to_filter(self) -> OrbitFilter:
        """A sequential filter that takes up where the fit ends."""
        # The filter has all the smoother's states but the clocks.
        kept = np.r_[:STATE_SIZE, self.arc.clock_states.stop : self._smoothed.means.shape[1]]
        correlated_errors = self._smoothed.means[-1, kept[CORRELATED_ERROR.start :]]
        state = np.concatenate([self.arc.states[-1], correlated_errors])
        covariance = self._smoothed.filtered_covariances[-1][np.ix_(kept, kept)]
        a_priori = APrioriState(self.arc.tai_s[-1], state, covariance)
        return OrbitFilter(a_priori, self.noise_model, channels=self.arc.channels)

    def covariance_at(self, tai_s: float) -> Array:
        """The covariance of position (km) and velocity (km/s) in GCRS, shape (6, 6).

        Args:
            tai_s: Any time. The covariance is propagated to it from the node before, or else from the first.
        """
        if tai_s >= self.arc.tai_s[-1]:
            start = self.final_state
        else:
            node = max(int(np.searchsorted(self.arc.tai_s, tai_s, side="right")) - 1, 0)
            state = np.concatenate([self.arc.states[node], np.zeros(2)])
            start = APrioriState(self.arc.tai_s[node], state, self._covariances[node, :STATE_SIZE, :STATE_SIZE])
        orbit_filter = OrbitFilter(start, self.noise_model)
        orbit_filter.coast(tai_s)
        return orbit_filter.covariance_gcrs

    def clock_offset(self, site: Site, against: Site | None = None) -> ClockOffset:
        """How late a site's times are, and the standard deviation of that, in seconds.

        Args:
            site: One of the arc's sites.
            against: Another, whose clock is then the reference in place of true time.
        """
        signs = np.array([(other == site) - (other == against) for other in self.arc.sites], float)
        clocks = self.arc.clock_states
        variance_s2 = signs @ self._smoothed.filtered_covariances[-1, clocks, clocks] @ signs
        return float(signs @ self._smoothed.means[-1, clocks]), float(np.sqrt(variance_s2))

    @cached_property
    def _covariances(self) -> Array:
        return smoothed_covariances(self._system, self._smoothed)


def fit_orbit(
    observations: Sequence[Observation],
    a_priori: APrioriState,
    reference: Propagator | Trajectory,
    noise_model: OrbitNoiseModel,
    clocks: Mapping[Site, ClockOffset] | None = None,
    excluded: tuple[int, ...] = (),
) -> OrbitFit:
    """Fit an orbit to one object's angles, finding its burns and rejecting outliers.

    Args:
        observations: The angles, in time order, as `observations_of` gives them.
        a_priori: The a priori state, at the time of the first observation.
        reference: An orbit that is roughly right, about which the problem is first linearised.
        noise_model: The process and measurement noise. The fit raises the process noise if the angles call for it.
        clocks: The a priori offset and sigma of each site's clock, in seconds. A site left out has a perfect clock.
        excluded: The indices of observations that get residuals, but have no part in the fit.

    Raises:
        PropagationError: If no orbit fits the angles.
    """
    arc = Arc(observations, a_priori, reference, noise_model)
    arc.is_used[list(excluded)] = False
    arc.clocks_s = np.array([(clocks or {}).get(site, EXACT_CLOCK) for site in arc.sites if site])

    # 1. Bring the reference orbit onto the angles, learning their errors and dropping lone outliers on the way.
    included = np.flatnonzero(arc.is_used)
    for _ in range(_SCREENING_ROUNDS):
        runs = _screen_arc(arc, included)
        arc.converge(_LOOSE)

    # 2. Choose the process noise, the a priori errors, the burns and the rejected points by their evidence.
    hypothesis = select_hypothesis(arc, runs)
    hypothesis, burns = confirm_burns(arc, hypothesis)

    # 3. Converge under that hypothesis. One more pass of the smoother gives the clocks and the covariances.
    arc.converge(hypothesis)
    system = arc.linear_system(hypothesis)
    smoothed = smooth(system)
    residuals_arcsec = arc.residuals_arcsec(smoothed.means[-1, arc.clock_states])
    return OrbitFit(arc, hypothesis, burns, residuals_arcsec, excluded, system, smoothed)


def _screen_arc(arc: Arc, included: Array) -> list[Array]:
    """Set the arc's sigmas and `is_used` from the residuals of the included points, and return their unbroken runs."""
    observations = [arc.observations[index] for index in included.tolist()]
    clock_offsets_s, _ = arc.clocks_s.T
    residuals_arcsec = arc.residuals_arcsec(clock_offsets_s)[included]
    sigmas_arcsec, runs = screen(observations, residuals_arcsec, arc.rates_arcsec_s[included])
    runs = [included[run] for run in runs]
    arc.sigmas_arcsec[:] = np.median(sigmas_arcsec)  # which the excluded points keep
    arc.sigmas_arcsec[included] = sigmas_arcsec
    if runs:
        arc.is_used = np.isin(np.arange(len(arc.observations)), np.concatenate(runs))
    return runs


def grow_reference(
    observations: Sequence[Observation],
    a_priori: APrioriState,
    reference: Propagator | Trajectory,
    noise_model: OrbitNoiseModel,
) -> Propagator | Trajectory:
    """A reference orbit through the angles, fitted loosely to one more track at a time.

    Days after a large burn, a low object is too far from its elements for a fit of the whole arc to converge.
    The arguments are those of `fit_orbit`.
    """
    track_ends = sorted(int(track[-1]) + 1 for track in tracks_of(observations))
    for end in track_ends:
        arc = Arc(observations[:end], a_priori, reference, noise_model)
        arc.converge(_LOOSE)
        reference = arc.trajectory
    return reference
