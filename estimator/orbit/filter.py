"""An orbit refined, one pair of angles at a time, from an element set."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from estimator.filters.unscented import Correction, Gaussian, correct, predict
from skymodel.arrays import Array, length
from skymodel.constants import ARCSEC_PER_RAD, EARTH_RADIUS_KM
from skymodel.dynamics.orbit import propagate_states, radial_along_cross_axes
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.errors import InputError, PropagationError
from skymodel.measurements.record import Measurement
from skymodel.sky.directions import Direction
from skymodel.visibility.astrometry import astrometric_direction

_DEFAULT_SIGMA_ARCSEC = 2.0
_TIMING_SIGMA_S = 5e-4
_GATE_DISTANCE2 = 23.0  # chi-square with two degrees of freedom: one good point in 100,000 is refused
_REFUSALS_BEFORE_RESTART = 5
_RESTART_WIDENING = 10.0
_LONGEST_COAST_S = 30 * 86400.0


@dataclass(frozen=True)
class OrbitEstimate:
    """`state_gcrs` is position (km) and velocity (km/s). `rms_arcsec` is per axis, after each update."""

    tai_s: float
    state_gcrs: Array
    covariance_gcrs: Array
    from_elements_km: Array
    rms_arcsec: float | None
    used: int
    refused: int
    restarts: int

    @property
    def sigma_km(self) -> Array:
        """Radial, along-track and cross-track, as is `from_elements_km`."""
        axes = radial_along_cross_axes(self.state_gcrs)
        return np.asarray(np.sqrt(np.diag(axes @ self.covariance_gcrs[:3, :3] @ axes.T)))


class OrbitFilter:
    """Feed it measurements in time order. It restarts from the elements if it loses the object."""

    def __init__(self, elements: ElementSet) -> None:
        self._propagator = Propagator(elements)
        self._belief: Gaussian | None = None
        self._tai_s = 0.0
        self._used = self._refused = self._refused_in_a_row = self._restarts = 0
        self._residual_sum_arcsec2 = 0.0

    def update(self, measurement: Measurement) -> Correction:
        """Returns the innovation in arcseconds, east and north, whether or not it passed the gate."""
        if measurement.site is None or measurement.ra_deg is None or measurement.dec_deg is None:
            raise InputError("an orbit needs measurements with ra_deg, dec_deg and a site")
        if self._belief is None or measurement.tai_s - self._tai_s > _LONGEST_COAST_S:
            prior = self._prior(measurement.tai_s, 1.0)
        elif self._refused_in_a_row >= _REFUSALS_BEFORE_RESTART:
            prior = self._prior(measurement.tai_s, _RESTART_WIDENING)
            self._restarts, self._refused_in_a_row = self._restarts + 1, 0
        else:
            prior = self.predicted(measurement.tai_s)
        angles = _Angles(measurement.site, measurement.tai_s, Direction(measurement.ra_deg, measurement.dec_deg))
        noise = angles.noise_arcsec2(prior.mean, measurement.sigma_arcsec or _DEFAULT_SIGMA_ARCSEC)
        correction = correct(prior, angles.offset_arcsec, np.zeros(2), noise)
        if not np.isfinite(correction.posterior.covariance).all():
            raise PropagationError("the orbit filter has diverged; use elements closer to the measurements")
        self._tai_s = measurement.tai_s
        if correction.distance2 < _GATE_DISTANCE2:
            self._belief = correction.posterior
            self._used, self._refused_in_a_row = self._used + 1, 0
            self._residual_sum_arcsec2 += float(np.mean(angles.offset_arcsec(self._belief.mean) ** 2))
        else:
            self._belief = prior
            self._refused, self._refused_in_a_row = self._refused + 1, self._refused_in_a_row + 1
        return correction

    def predicted(self, tai_s: float) -> Gaussian:
        """The state at another time, leaving the filter where it is."""
        if self._belief is None:
            return self._prior(tai_s, 1.0)
        belief = self._belief
        # Process noise enters in short legs, so that the orbit's own dynamics carry it on.
        leg_s = 0.3 * float(length(belief.mean[:3]) / length(belief.mean[3:]))
        edges_tai_s = np.linspace(self._tai_s, tai_s, int(abs(tai_s - self._tai_s) / leg_s) + 2)
        for start_tai_s, end_tai_s in pairwise(edges_tai_s):
            belief = _coast(belief, start_tai_s, end_tai_s)
        return belief

    @property
    def estimate(self) -> OrbitEstimate | None:
        if self._belief is None:
            return None
        state = self._belief.mean
        offset_km = state[:3] - self._propagator.state_gcrs(self._tai_s)[0]
        return OrbitEstimate(
            self._tai_s,
            state,
            self._belief.covariance,
            radial_along_cross_axes(state) @ offset_km,
            float(np.sqrt(self._residual_sum_arcsec2 / self._used)) if self._used else None,
            self._used,
            self._refused,
            self._restarts,
        )

    def _prior(self, tai_s: float, widening: float) -> Gaussian:
        """Element sets err mostly in phase: position and velocity are off together, along the orbit."""
        state = np.concatenate(self._propagator.state_gcrs(tai_s))
        radius_km, speed_km_s = float(length(state[:3])), float(length(state[3:]))
        rate_rad_s = speed_km_s / radius_km
        age_days = abs(self._propagator.elements.age_days(tai_s))
        across_km = widening * (0.5 + 0.05 * age_days) * radius_km / EARTH_RADIUS_KM
        along_km = widening * (2 + 2 * age_days) * np.sqrt(radius_km / EARTH_RADIUS_KM)
        phase_error = along_km * np.concatenate([state[3:] / speed_km_s, -rate_rad_s * state[:3] / radius_km])
        scatter = np.diag(np.repeat([across_km, across_km * rate_rad_s], 3) ** 2)
        return Gaussian(state, scatter + np.outer(phase_error, phase_error))


def _coast(belief: Gaussian, start_tai_s: float, end_tai_s: float) -> Gaussian:
    """White acceleration stands for tesseral gravity and drag when low, and radiation pressure when high."""
    elapsed_s = end_tai_s - start_tai_s
    closeness = EARTH_RADIUS_KM / float(length(belief.mean[:3]))
    density_km2_s3 = 1e-15 + 2e-10 * closeness**10
    growth = np.array([[elapsed_s**2 / 3, elapsed_s / 2], [elapsed_s / 2, 1.0]]) * abs(elapsed_s)
    noise = density_km2_s3 * np.kron(growth, np.eye(3))
    return predict(belief, lambda states: propagate_states(states, start_tai_s, end_tai_s), noise)


class _Angles:
    """The measurement model, on the plane tangent at the measured direction, which has no pole or wrap."""

    def __init__(self, site: Site, tai_s: float, measured: Direction) -> None:
        self._site_km, self._tai_s, self._axes = site.position_gcrs_km(tai_s), tai_s, measured.axes

    def offset_arcsec(self, states: Array) -> Array:
        seen = astrometric_direction(states[..., :3] - self._site_km, states[..., 3:], self._tai_s)
        local = seen @ self._axes.T
        # Stereographic, so that even a direction on the far side of the sky is far off.
        return np.asarray(2 * local[..., :2] / (1 + local[..., 2:]) * ARCSEC_PER_RAD)

    def noise_arcsec2(self, state: Array, sigma_arcsec: float) -> Array:
        rate_arcsec_s = self._axes[:2] @ state[3:] / length(state[:3] - self._site_km) * ARCSEC_PER_RAD
        return np.asarray(sigma_arcsec**2 * np.eye(2) + _TIMING_SIGMA_S**2 * np.outer(rate_arcsec_s, rate_arcsec_s))
