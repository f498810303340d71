"""A stretch of orbit with its angles, solved as a whole by an iterated Kalman smoother.

The reference orbit is held as a state at each of many nodes, as in multiple shooting, so a poor start or a burn bends
only the steps near it. `Arc.linear_system` linearises the dynamics and the angles about that reference. The smoother
gives a correction at every node, and `Arc.converge` repeats the two: Gauss-Newton iteration with process noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimator.filters.smoother import LinearSystem, smooth
from estimator.observations.channels import Channels
from estimator.observations.observation import Observation, angle_residuals_arcsec, sky_rates_arcsec_s
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.noise_model import OrbitNoiseModel, correlated_error_decay, time_to_sweep_s
from estimator.orbit.state import DYNAMIC, POSITION, POSITION_VELOCITY, STATE_SIZE, correlated_error_states
from skymodel.arrays import Array, length, rotate
from skymodel.constants import EARTH_FLATTENING, EARTH_RADIUS_KM
from skymodel.dynamics.orbit import propagate_states
from skymodel.dynamics.trajectory import Trajectory
from skymodel.elements.propagation import Propagator
from skymodel.errors import PropagationError

# The offset and the sigma, in seconds, of a clock that is taken to be right.
EXACT_CLOCK = (0.0, 1e-6)

# Nodes between the angles lie this far apart, since the process noise holds only for short steps. Their number is
# bounded, or a long arc of a low orbit would take too long.
_NODE_SPACING_RAD = 0.15
_MAX_EMPTY_NODES = 3000

# Central differences, with steps in position (km), velocity (km/s) and the two force coefficients (m^2/kg).
_DIFFERENCE_STEPS = np.array([1e-2] * 3 + [1e-5] * 3 + [1e-2, 1e-3])
_STENCIL = np.vstack([np.zeros(8), np.diag(_DIFFERENCE_STEPS), -np.diag(_DIFFERENCE_STEPS)])
_FORWARD = slice(1, 9)
_BACKWARD = slice(9, None)

# Angles of another object draw the orbit into the Earth, or keep it leaping. Such steps are slow, so few are taken.
_MAX_ITERATIONS = 25
_MAX_ITERATIONS_UNDERGROUND = 5
_POLAR_RADIUS_KM = EARTH_RADIUS_KM * (1 - EARTH_FLATTENING)
# Steps are measured as a fraction of the distance from the Earth's centre.
_CONVERGED_STEP = 1e-5  # the error of linearising is then a hundred times smaller than a milliarcsecond
_MAX_STEP = 0.1  # the trust region: a longer step is scaled down to this
_NO_FIT = "no orbit fits these angles; check the site, the times and the elements, or fit fewer days of them"


@dataclass(frozen=True)
class ImpulseNoise:
    """Process noise that makes room for a burn just before a node.

    Attributes:
        tai_s: The node's time.
        covariance: What it adds to the covariance of position (km) and velocity (km/s) in GCRS, shape (6, 6).
    """

    tai_s: float
    covariance: Array


@dataclass(frozen=True)
class FitHypothesis:
    """What a fit assumes about an arc. The defaults are those of a coasting object with sound elements.

    Attributes:
        process_noise_scale: A factor on the spectral density of the unmodelled acceleration.
        in_plane_scale: A factor on the a priori state's radial and along-track standard deviations.
        cross_track_scale: A factor on its cross-track ones.
        impulses: Room for each burn.
    """

    process_noise_scale: float = 1.0
    in_plane_scale: float = 1.0
    cross_track_scale: float = 1.0
    impulses: tuple[ImpulseNoise, ...] = ()

    def with_impulse(self, impulse: ImpulseNoise) -> "FitHypothesis":
        """The same with room for one more burn."""
        return replace(self, impulses=(*self.impulses, impulse))

    def scale_noise(self, noise_model: OrbitNoiseModel) -> OrbitNoiseModel:
        """A noise model with this hypothesis's factor on its process noise."""
        return replace(noise_model, roughness=noise_model.roughness * self.process_noise_scale)


class Arc:
    """A reference orbit through a set of observations, which a fit improves in place.

    There is a node at every observation, and more at even steps between them.

    Args:
        observations: One object's angles, in time order.
        a_priori: The a priori state, at the time of the first of them.
        reference: The first reference orbit, which need only be roughly right.
        noise_model: The process and measurement noise.

    Attributes:
        tai_s: The nodes' times, rising, shape (nodes,).
        states: The reference's position (km), velocity (km/s) and force coefficients at each node, shape (nodes, 8).
        node_of: The node of each observation, shape (observations,).
        sigmas_arcsec: The error of each observation on each axis, which the fit sets.
        rates_arcsec_s: The angular rate at each observation, east and north, shape (observations, 2).
        is_used: Whether each observation counts, or has been rejected.
        sites: The sites, in order of first appearance.
        clocks_s: For each site, a priori, how late its times are and the sigma of that, shape (sites, 2).
        clock_states: Where the sites' clock offsets lie in the smoother's state.
        channels: The channels of correlated error, as they stand after the last observation.
    """

    def __init__(
        self,
        observations: Sequence[Observation],
        a_priori: APrioriState,
        reference: Propagator | Trajectory,
        noise_model: OrbitNoiseModel,
    ) -> None:
        self.observations = observations
        self.a_priori = a_priori
        self.noise_model = noise_model
        self.sigmas_arcsec = np.ones(len(observations))
        self.is_used = np.ones(len(observations), bool)
        self._geometry = np.array([observation.geometry for observation in observations])
        self._sigmas_time_s = np.array([observation.measurement.sigma_time_s for observation in observations], float)

        self.sites = list(dict.fromkeys(observation.measurement.site for observation in observations))
        self._site_of = np.array([self.sites.index(observation.measurement.site) for observation in observations])
        self.clocks_s = np.array([EXACT_CLOCK] * len(self.sites))
        self.clock_states = slice(STATE_SIZE, STATE_SIZE + len(self.sites))

        self.channels = Channels()
        taken = [self.channels.take(observation.measurement.site, observation.tai_s) for observation in observations]
        self._channel_of = np.array([channel for channel, _ in taken])
        self._is_new_channel = np.array([is_new for _, is_new in taken])

        observed_tai_s = np.array([observation.tai_s for observation in observations])
        span_s = observed_tai_s[-1] - a_priori.tai_s
        spacing_s = max(time_to_sweep_s(a_priori.state, _NODE_SPACING_RAD), span_s / _MAX_EMPTY_NODES)
        self.tai_s = np.concatenate([observed_tai_s, np.arange(a_priori.tai_s, observed_tai_s[-1], spacing_s)])
        self.node_of = np.arange(len(observations))
        self.states = np.tile(a_priori.state[DYNAMIC], (len(self.tai_s), 1))
        self.states[:, POSITION_VELOCITY] = np.hstack(reference.state_gcrs(self.tai_s))
        self._sort_nodes()
        self._linearise()

    @property
    def trajectory(self) -> Trajectory:
        """The reference orbit, which can be evaluated at any time."""
        return Trajectory(self.tai_s, self.states)

    def add_nodes(self, tai_s: Array) -> None:
        """Add nodes on the reference orbit, at those of these times that have none."""
        tai_s = np.setdiff1d(tai_s, self.tai_s)
        self.states = np.vstack([self.states, self.trajectory.states_at(tai_s)])
        self.tai_s = np.concatenate([self.tai_s, tai_s])
        self._sort_nodes()
        self._linearise()

    def converge(self, hypothesis: FitHypothesis) -> None:
        """Take Gauss-Newton steps under a hypothesis, until the reference orbit stops moving.

        Raises:
            PropagationError: If the iteration diverges, or the orbit stays inside the Earth.
        """
        iterations_underground = 0
        for _ in range(_MAX_ITERATIONS):
            try:
                corrections = smooth(self.linear_system(hypothesis)).means
            except np.linalg.LinAlgError:
                raise PropagationError(_NO_FIT) from None

            radii_km = length(self.states[:, POSITION])
            step = float((length(corrections[:, POSITION]) / radii_km).max())
            if radii_km.min() < _POLAR_RADIUS_KM:
                iterations_underground += 1
            if not np.isfinite(step) or iterations_underground > _MAX_ITERATIONS_UNDERGROUND:
                raise PropagationError(_NO_FIT)

            self.states = self.states + corrections[:, DYNAMIC] * min(1, _MAX_STEP / max(step, 1e-300))
            self._linearise()
            if step < _CONVERGED_STEP:
                return
        if step > _MAX_STEP:
            raise PropagationError(_NO_FIT)

    def residuals_arcsec(self, clock_offsets_s: Array) -> Array:
        """Observed minus computed on the reference orbit, east and north, shape (observations, 2).

        Args:
            clock_offsets_s: How late each site's times are, in the order of `sites`.
        """
        return np.asarray(self.rates_arcsec_s * clock_offsets_s[self._site_of, None] - self._errors_arcsec)

    def linear_system(self, hypothesis: FitHypothesis) -> LinearSystem:
        """The problem under a hypothesis, linearised about the reference orbit, with one step for each node.

        The dynamic states are corrections to the reference. The clock offsets and the correlated errors enter
        linearly, so they are estimated whole.
        """
        size = self.clock_states.stop + 2 * (len(self.channels) - 1)
        noise_model = hypothesis.scale_noise(self.noise_model)
        return LinearSystem(
            *self._process_model(hypothesis, noise_model, size), *self._measurement_model(noise_model, size)
        )

    def _process_model(
        self, hypothesis: FitHypothesis, noise_model: OrbitNoiseModel, size: int
    ) -> tuple[Array, Array, Array]:
        """The transition matrix, the known input and the process noise of the step to each node."""
        count = len(self.tai_s)
        elapsed_s = np.diff(self.tai_s, prepend=self.tai_s[0])

        # The orbit. The reference need not obey the dynamics, and its defects drive the corrections.
        transitions = np.tile(np.eye(size), (count, 1, 1))
        transitions[1:, DYNAMIC, DYNAMIC] = self._transitions
        inputs = np.zeros((count, size))
        inputs[1:, DYNAMIC] = self._defects
        process_noises = np.zeros((count, size, size))
        process_noises[:, :STATE_SIZE, :STATE_SIZE] = noise_model.process_noise(self.states, elapsed_s)

        # Step 0 states the a priori orbit and clocks.
        a_priori = self.a_priori.widened(hypothesis.in_plane_scale, hypothesis.cross_track_scale)
        clock_offsets_s, clock_sigmas_s = self.clocks_s.T
        inputs[0, DYNAMIC] = a_priori.state[DYNAMIC] - self.states[0]
        inputs[0, self.clock_states] = clock_offsets_s
        process_noises[0, :STATE_SIZE, :STATE_SIZE] = a_priori.covariance
        process_noises[0, self.clock_states, self.clock_states] = np.diag(clock_sigmas_s**2)

        for impulse in hypothesis.impulses:
            node = np.searchsorted(self.tai_s, impulse.tai_s)
            process_noises[node, POSITION_VELOCITY, POSITION_VELOCITY] += impulse.covariance

        # Each channel's Gauss-Markov error has unit variance. It starts afresh where it passes to another site.
        for channel in range(len(self.channels)):
            errors = correlated_error_states(channel, self.clock_states.stop)
            decays = correlated_error_decay(elapsed_s)[:, None, None]
            decays[0] = 0
            decays[self.node_of[(self._channel_of == channel) & self._is_new_channel]] = 0
            transitions[:, errors, errors] *= decays
            process_noises[:, errors, errors] = (1 - decays**2) * np.eye(2)
        return transitions, inputs, process_noises

    def _measurement_model(self, noise_model: OrbitNoiseModel, size: int) -> tuple[Array, Array, Array]:
        """The whitened Jacobian and residual at each node, and whether the node has angles to use."""
        count = len(self.tai_s)

        # The angles depend on the orbit, on their channel's correlated error, and on their site's clock.
        jacobians = np.zeros((count, 2, size))
        jacobians[self.node_of, :, DYNAMIC] = self._angle_jacobians
        for channel in range(len(self.channels)):
            in_channel = self._channel_of == channel
            errors = correlated_error_states(channel, self.clock_states.stop)
            correlated_sigmas_arcsec = noise_model.shared_error * self.sigmas_arcsec[in_channel, None, None]
            jacobians[self.node_of[in_channel], :, errors] = correlated_sigmas_arcsec * np.eye(2)
        jacobians[self.node_of, :, self.clock_states.start + self._site_of] = -self.rates_arcsec_s

        noises_arcsec2 = noise_model.angle_noise_arcsec2(self.sigmas_arcsec, self.rates_arcsec_s, self._sigmas_time_s)
        whitening = np.linalg.inv(np.linalg.cholesky(noises_arcsec2))
        jacobians[self.node_of] = whitening @ jacobians[self.node_of]
        residuals = np.zeros((count, 2))
        residuals[self.node_of] = -rotate(whitening, self._errors_arcsec)

        is_measured = np.zeros(count, bool)
        is_measured[self.node_of] = self.is_used
        return jacobians, residuals, is_measured

    def _sort_nodes(self) -> None:
        order = np.argsort(self.tai_s, kind="stable")
        self.tai_s = self.tai_s[order]
        self.states = self.states[order]
        self.node_of = np.argsort(order)[self.node_of]

    def _linearise(self) -> None:
        """Evaluate the dynamics and the angles, with their Jacobians, on the reference orbit."""
        points = self.states[:, None] + _STENCIL
        propagated = propagate_states(points[:-1], self.tai_s[:-1, None], self.tai_s[1:, None])
        self._transitions = _jacobians(propagated)
        self._defects = propagated[:, 0] - self.states[1:]

        errors_arcsec = angle_residuals_arcsec(points[self.node_of], self._geometry)
        self._angle_jacobians = _jacobians(errors_arcsec)
        self._errors_arcsec = errors_arcsec[:, 0]
        self.rates_arcsec_s = sky_rates_arcsec_s(self.states[self.node_of], self._geometry)


def _jacobians(values: Array) -> Array:
    """Central differences, shape (rows, m, 8), from a function's values on the stencil, shape (rows, 17, m)."""
    return np.asarray((values[:, _FORWARD] - values[:, _BACKWARD]).swapaxes(1, 2) / (2 * _DIFFERENCE_STEPS))
