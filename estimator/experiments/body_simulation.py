"""The simulated motion of a faceted body, and what telescopes measure of it. Horizon and daylight are ignored."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AliasChoices, Field, model_validator
from scipy.spatial.transform import Rotation

from estimator.body.experts import APrioriBodyState
from estimator.body.layout import ATTITUDE_ERROR, ERROR_SIZE, POSITION, RATE_ERROR, VELOCITY
from estimator.experiments.outcome import NonNegative, Positive
from estimator.experiments.rough_gravity import rough_gravity_km_s2
from estimator.observations.observation import SITE, SUN, Observation, observations_of
from skymodel.arrays import Array, unit
from skymodel.constants import EARTH_GM_KM3_S2
from skymodel.dynamics.orbit import velocity_normal_binormal_axes
from skymodel.dynamics.trajectory import Trajectory
from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.files.toml import Schema
from skymodel.measurements.record import Measurement
from skymodel.radiometry import noise_floor_e2
from skymodel.sky.directions import Direction
from skymodel.targets.alternatives import Quaternion, UtcText
from skymodel.targets.bodies import ATTITUDE, ORBIT, RATE, Bodies
from skymodel.targets.brightness import magnitude_of
from skymodel.targets.facet import Vector
from skymodel.targets.model import TargetModel
from skymodel.targets.rigid_body import propagate_bodies
from skymodel.time.utc import parse_utc
from skymodel.visibility.astrometry import astrometric_direction

_FAINTEST_MAGNITUDE = 20.0  # a fainter point has no magnitude, though it keeps its angles
_MAX_POINTS = 200_000  # guards against a mistyped cadence
# The rough field is applied as impulses this far apart, which samples even its shortest wave several times.
_GRAVITY_STEP_S = 20.0
_KEPLER_ITERATIONS = 30  # ample for Newton's method from pi, which converges at any eccentricity below one


class KeplerianElements(Schema):
    """Osculating elements in GCRS, at the start of the setup."""

    semi_major_axis_km: float = Field(gt=6400)
    eccentricity: float = Field(ge=0, lt=0.95)
    inclination_deg: float
    ascending_node_deg: float
    argument_of_perigee_deg: float
    mean_anomaly_deg: float

    @property
    def state(self) -> Array:
        """The position (km) and velocity (km/s) in GCRS, shape (6,)."""
        e = self.eccentricity
        anomaly_rad = np.pi  # the eccentric anomaly, by Newton's method on Kepler's equation
        for _ in range(_KEPLER_ITERATIONS):
            residual_rad = anomaly_rad - e * np.sin(anomaly_rad) - np.radians(self.mean_anomaly_deg % 360)
            anomaly_rad -= residual_rad / (1 - e * np.cos(anomaly_rad))

        cosine = np.cos(anomaly_rad)
        sine = np.sin(anomaly_rad)
        axis_ratio = np.sqrt(1 - e**2)
        speed_km_s = np.sqrt(EARTH_GM_KM3_S2 / self.semi_major_axis_km) / (1 - e * cosine)
        # The position and the velocity in the perifocal frame, each still to be scaled.
        in_plane = np.array([[cosine - e, axis_ratio * sine, 0], [-sine, axis_ratio * cosine, 0]])
        angles_deg = [self.ascending_node_deg, self.inclination_deg, self.argument_of_perigee_deg]
        turned = Rotation.from_euler("ZXZ", angles_deg, degrees=True).apply(in_plane)
        return np.asarray((turned * [[self.semi_major_axis_km], [speed_km_s]]).ravel())


class Camera(Schema):
    """The terms of the CCD equation, for one exposure.

    Attributes:
        electrons_at_magnitude_20: The signal of an object of that magnitude.
        background_e_px: The sky and the dark current in each pixel.
        read_noise_e: The rms read noise of a pixel.
        pixels: The number of pixels in the photometric aperture.
        background_pixels: The number from which the background is estimated.
    """

    electrons_at_magnitude_20: Positive
    background_e_px: NonNegative
    read_noise_e: NonNegative
    pixels: Positive
    background_pixels: Positive

    @property
    def floor_e2(self) -> float:
        """The variance in the aperture with no object there."""
        return noise_floor_e2(self.pixels, self.background_e_px, self.read_noise_e, self.background_pixels)

    def signal_e(self, magnitude: ArrayLike) -> Array:
        """Return the electrons that an object of this magnitude gives."""
        return np.asarray(self.electrons_at_magnitude_20 * 10 ** (0.4 * np.subtract(20, magnitude)))

    def sigma_magnitude(self, magnitude: float) -> float:
        """Return the standard deviation with which this magnitude is measured."""
        signal_e = self.signal_e(magnitude)
        return float(2.5 * np.log10(1 + np.sqrt(signal_e + self.floor_e2) / signal_e))


class StateErrors(Schema):
    """Errors of a body's state and size, or their standard deviations. Each applies to every axis alike."""

    attitude_deg: NonNegative = 0.0
    rate_deg_h: NonNegative = 0.0
    position_km: NonNegative = 0.0
    velocity_km_s: NonNegative = 0.0
    size_m: NonNegative = 0.0

    @property
    def vector(self) -> Array:
        """The errors of attitude (rad), rate (rad/s), position and velocity, three of each, shape (12,)."""
        return np.repeat(
            [*np.radians([self.attitude_deg, self.rate_deg_h / 3600]), self.position_km, self.velocity_km_s], 3
        )


class TrueBurn(Schema):
    """An impulsive manoeuvre.

    Attributes:
        after_s: Its time since the start of the setup.
        delta_v_m_s: Its components along the velocity, the orbit's normal and the binormal.
    """

    after_s: Positive
    delta_v_m_s: Vector


class BodyScenario(Schema):
    """The setup of an experiment on a tumbling or manoeuvring body.

    Attributes:
        start: The epoch of the orbit and the attitude.
        duration_s: The length of the setup.
        cadence_s: The time between measurements.
        tracks_s: The spans that are observed, in seconds since the start. By default all of it is.
        sites: The latitude and longitude in degrees, and the height in metres, of each telescope.
        orbit: Elements, or the position (km) and velocity (km/s) in GCRS.
        quaternion: The first attitude, from the body to GCRS with the scalar last.
        rate_deg_h: The first angular rate about the body's axes.
        truth: The body that flies.
        model: The body that the estimators are told of, if that is another.
        sigma_arcsec: The noise of the angles. Without it there are no angles.
        sigma_magnitude: The noise of the magnitudes, unless there is a camera.
        camera: What sets that noise by the brightness of each point.
        prior: The standard deviations of the a priori state.
        initial_error: The error of the a priori state. By default it is drawn from `prior`.
        burn: A manoeuvre that the body makes.
        spin_noise_rad2_s3: The spectral density of a random walk in the true rate.
        gravity_degree: The degree of a random gravity field of the Earth's roughness, which no estimator knows.
    """

    start: UtcText
    duration_s: Positive
    cadence_s: Positive
    tracks_s: tuple[tuple[NonNegative, NonNegative], ...] = ()
    sites: tuple[Vector, ...] = Field(min_length=1)
    orbit: KeplerianElements | tuple[float, float, float, float, float, float]
    quaternion: Quaternion = (0, 0, 0, 1)
    rate_deg_h: Vector = (0, 0, 0)
    truth: TargetModel
    model: TargetModel | None = None
    sigma_arcsec: Positive | None = None
    sigma_magnitude: Positive = 0.1
    camera: Camera | None = None
    prior: StateErrors
    initial_error: StateErrors | None = Field(
        default=None, validation_alias=AliasChoices("initial_error", "first_error")
    )
    burn: TrueBurn | None = None
    spin_noise_rad2_s3: NonNegative = 0.0
    gravity_degree: int = Field(0, ge=0, le=40)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 3 <= self.duration_s / self.cadence_s <= _MAX_POINTS:
            raise ValueError(f"duration_s must be from 3 to {_MAX_POINTS} times cadence_s")
        if not (self.truth.shape and self.assumed_model.shape):
            raise ValueError("truth and model each need a [shape]")
        for site in self.sites:
            Site(*site)
        return self

    @property
    def assumed_model(self) -> TargetModel:
        """The model that the estimators are given."""
        return self.model or self.truth


@dataclass(frozen=True)
class SimulatedBody:
    """The data of one run, and the truth behind them.

    Attributes:
        observations: The noisy measurements in time order, with one from each site at each time.
        states: The true state at each observation, shape (n, 13).
        start: The a priori state that the estimators are given.
    """

    observations: list[Observation]
    states: Array
    start: APrioriBodyState

    @property
    def elapsed_s(self) -> Array:
        """The time of each observation since the start."""
        return np.array([observation.tai_s - self.start.tai_s for observation in self.observations])


def simulate(setup: BodyScenario, rng: np.random.Generator) -> SimulatedBody:
    """Simulate the truth, its measurements and an a priori state.

    Raises:
        InputError: No time is observed, or the motion cannot be integrated.
    """
    start_tai_s = parse_utc(setup.start)
    orbit = setup.orbit.state if isinstance(setup.orbit, KeplerianElements) else setup.orbit
    first = np.r_[unit(np.array(setup.quaternion, float)), np.radians(setup.rate_deg_h) / 3600, orbit]
    elapsed_s = _observed_times_s(setup)
    bodies = Bodies.of([setup.truth])
    sites = [Site(*site) for site in setup.sites]

    states = np.repeat(_true_states(setup, bodies, first, start_tai_s, elapsed_s, rng), len(sites), axis=0)
    if not (len(states) and np.isfinite(states).all()):
        raise InputError("the scenario has no points, or its orbit or spin is impossible; check the setup")
    unmeasured = observations_of(
        [Measurement(tai_s=start_tai_s + time_s, site=site) for time_s, site in product(elapsed_s.tolist(), sites)]
    )
    points = [_measured(setup, bodies, state, empty, rng) for state, empty in zip(states, unmeasured, strict=True)]

    error = setup.initial_error.vector if setup.initial_error else setup.prior.vector * rng.normal(size=ERROR_SIZE)
    attitude = (Rotation.from_quat(first[ATTITUDE]) * Rotation.from_rotvec(error[ATTITUDE_ERROR])).as_quat()
    a_priori = np.r_[attitude, first[RATE.start :] + error[RATE_ERROR.start :]]
    size_sigmas_m = np.array(setup.prior.size_m) if setup.prior.size_m else None
    start = APrioriBodyState(start_tai_s, a_priori, setup.prior.vector, size_sigmas_m)
    return SimulatedBody(observations_of(points), states, start)


def _observed_times_s(setup: BodyScenario) -> Array:
    elapsed_s = np.arange(1, int(setup.duration_s / setup.cadence_s) + 1) * setup.cadence_s
    is_observed = np.zeros(len(elapsed_s), bool)
    for start_s, end_s in setup.tracks_s or [(0, np.inf)]:
        is_observed |= (start_s <= elapsed_s) & (elapsed_s <= end_s)
    return np.asarray(elapsed_s[is_observed])


def _true_states(
    setup: BodyScenario, bodies: Bodies, first: Array, start_tai_s: float, elapsed_s: Array, rng: np.random.Generator
) -> Array:
    """Integrate from the `first` state, and return the state at each of `elapsed_s`, shape (n, 13)."""
    stops_s = np.union1d(elapsed_s, [0, setup.burn.after_s if setup.burn else 0])
    accelerations_km_s2 = np.zeros((len(stops_s), 3))
    if setup.gravity_degree:
        # The field is so weak that it can be evaluated along the path that ignores it.
        stops_s = np.union1d(stops_s, np.arange(0, stops_s[-1], _GRAVITY_STEP_S))
        tai_s = start_tai_s + stops_s
        path = Trajectory(np.array([start_tai_s]), first[None, ORBIT])
        positions_km = path.reaching(tai_s[0], tai_s[-1]).state_gcrs(tai_s)[0]
        accelerations_km_s2 = rough_gravity_km_s2(positions_km, tai_s, setup.gravity_degree, rng)

    state = first[None, None].copy()
    states = [first]
    for stop in range(1, len(stops_s)):
        step_s = stops_s[stop] - stops_s[stop - 1]
        # Half of the rough field's impulse comes before the step and half after, as in a leapfrog.
        state[0, 0, VELOCITY] += accelerations_km_s2[stop - 1] * step_s / 2
        propagate_bodies(state, bodies, start_tai_s + stops_s[stop - 1], start_tai_s + stops_s[stop])
        state[0, 0, VELOCITY] += accelerations_km_s2[stop] * step_s / 2
        state[0, 0, RATE] += np.sqrt(setup.spin_noise_rad2_s3 * step_s) * rng.normal(size=3)
        if setup.burn and stops_s[stop] == setup.burn.after_s:
            axes = velocity_normal_binormal_axes(state[0, 0, ORBIT])
            state[0, 0, VELOCITY] += setup.burn.delta_v_m_s @ axes / 1000
        states.append(state[0, 0].copy())
    return np.asarray(np.array(states)[np.searchsorted(stops_s, elapsed_s)])


def _measured(
    setup: BodyScenario, bodies: Bodies, state: Array, geometry_only: Observation, rng: np.random.Generator
) -> Measurement:
    """Return the noisy angles and magnitude of a true state, at the time and site of `geometry_only`."""
    point = geometry_only.measurement
    site_km = geometry_only.geometry[SITE]
    if setup.sigma_arcsec:
        true = Direction.of(astrometric_direction(state[POSITION] - site_km, state[VELOCITY], point.tai_s))
        seen = Direction.of(true.deproject(rng.normal(0, setup.sigma_arcsec, 2)))
        point = replace(point, ra_deg=seen.ra_deg, dec_deg=seen.dec_deg, sigma_arcsec=setup.sigma_arcsec)
    magnitude = float(magnitude_of(bodies.fluxes(state[None, None], site_km, geometry_only.geometry[SUN]))[0, 0])
    if magnitude < _FAINTEST_MAGNITUDE:
        sigma = setup.camera.sigma_magnitude(magnitude) if setup.camera else setup.sigma_magnitude
        point = replace(point, magnitude=magnitude + sigma * rng.normal(), sigma_magnitude=sigma)
    return point
