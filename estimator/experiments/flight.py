"""A simulated flight of a faceted body, and what telescopes measure of it. Horizon and daylight are ignored."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator
from scipy.spatial.transform import Rotation

from estimator.body.experts import Start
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

Positive = Annotated[float, Field(gt=0)]
Size = Annotated[float, Field(ge=0)]
_FAINTEST_MAGNITUDE = 20.0
_MOST_POINTS = 200_000
_ROUGH_STEP_S = 20.0


class Ellipse(Schema):
    semi_major_axis_km: float = Field(gt=6400)
    eccentricity: float = Field(ge=0, lt=0.95)
    inclination_deg: float
    ascending_node_deg: float
    argument_of_perigee_deg: float
    mean_anomaly_deg: float

    @property
    def state(self) -> Array:
        e = self.eccentricity
        anomaly_rad = np.pi
        for _ in range(30):
            excess_rad = anomaly_rad - e * np.sin(anomaly_rad) - np.radians(self.mean_anomaly_deg % 360)
            anomaly_rad -= excess_rad / (1 - e * np.cos(anomaly_rad))
        cosine = np.cos(anomaly_rad)
        sine = np.sin(anomaly_rad)
        squash = np.sqrt(1 - e**2)
        speed_km_s = np.sqrt(EARTH_GM_KM3_S2 / self.semi_major_axis_km) / (1 - e * cosine)
        in_plane = np.array([[cosine - e, squash * sine, 0], [-sine, squash * cosine, 0]])
        angles_deg = [self.ascending_node_deg, self.inclination_deg, self.argument_of_perigee_deg]
        turned = Rotation.from_euler("ZXZ", angles_deg, degrees=True).apply(in_plane)
        return np.asarray((turned * [[self.semi_major_axis_km], [speed_km_s]]).ravel())


class Camera(Schema):
    """For one exposure."""

    electrons_at_magnitude_20: Positive
    background_e_px: Size
    read_noise_e: Size
    pixels: Positive
    background_pixels: Positive

    @property
    def floor_e2(self) -> float:
        return noise_floor_e2(self.pixels, self.background_e_px, self.read_noise_e, self.background_pixels)

    def signal_e(self, magnitude: ArrayLike) -> Array:
        return np.asarray(self.electrons_at_magnitude_20 * 10 ** (0.4 * np.subtract(20, magnitude)))

    def sigma_magnitude(self, magnitude: float) -> float:
        signal_e = self.signal_e(magnitude)
        return float(2.5 * np.log10(1 + np.sqrt(signal_e + self.floor_e2) / signal_e))


class Errors(Schema):
    """For each axis."""

    attitude_deg: Size = 0.0
    rate_deg_h: Size = 0.0
    position_km: Size = 0.0
    velocity_km_s: Size = 0.0
    size_m: Size = 0.0

    @property
    def vector(self) -> Array:
        return np.repeat(
            [*np.radians([self.attitude_deg, self.rate_deg_h / 3600]), self.position_km, self.velocity_km_s], 3
        )


class TrueBurn(Schema):
    after_s: Positive
    delta_v_m_s: Vector


class Flight(Schema):
    """`model` is what the estimators are told, and `truth` what flies. The first guess is off by `first_error`,
    or else by a draw from `prior`. `tracks_s` are the spans that are observed, if not all is.

    `gravity_degree` adds a random gravity field of the Earth's roughness, which no estimator knows.
    """

    start: UtcText
    duration_s: Positive
    cadence_s: Positive
    tracks_s: tuple[tuple[Size, Size], ...] = ()
    sites: tuple[Vector, ...] = Field(min_length=1)
    orbit: Ellipse | tuple[float, float, float, float, float, float]
    quaternion: Quaternion = (0, 0, 0, 1)
    rate_deg_h: Vector = (0, 0, 0)
    truth: TargetModel
    model: TargetModel | None = None
    sigma_arcsec: Positive | None = None
    sigma_magnitude: Positive = 0.1
    camera: Camera | None = None
    prior: Errors
    first_error: Errors | None = None
    burn: TrueBurn | None = None
    spin_noise_rad2_s3: Size = 0.0
    gravity_degree: int = Field(0, ge=0, le=40)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 3 <= self.duration_s / self.cadence_s <= _MOST_POINTS:
            raise ValueError(f"duration_s must be from 3 to {_MOST_POINTS} times cadence_s")
        if not (self.truth.shape and self.told.shape):
            raise ValueError("truth and model each need a [shape]")
        for site in self.sites:
            Site(*site)
        return self

    @property
    def told(self) -> TargetModel:
        return self.model or self.truth


@dataclass(frozen=True)
class Flown:
    """`states` are the true ones, one for each look."""

    observations: list[Observation]
    states: Array
    start: Start

    @property
    def elapsed_s(self) -> Array:
        return np.array([observation.tai_s - self.start.tai_s for observation in self.observations])


def fly(flight: Flight, rng: np.random.Generator) -> Flown:
    start_tai_s = parse_utc(flight.start)
    orbit = flight.orbit.state if isinstance(flight.orbit, Ellipse) else flight.orbit
    first = np.r_[unit(np.array(flight.quaternion, float)), np.radians(flight.rate_deg_h) / 3600, orbit]
    elapsed_s = np.arange(1, int(flight.duration_s / flight.cadence_s) + 1) * flight.cadence_s
    elapsed_s = elapsed_s[[any(a <= t <= b for a, b in flight.tracks_s or [(0, np.inf)]) for t in elapsed_s]]
    bodies = Bodies.of([flight.truth])
    sites = [Site(*site) for site in flight.sites]
    states = np.repeat(_true_states(flight, bodies, first, start_tai_s, elapsed_s, rng), len(sites), axis=0)
    if not (len(states) and np.isfinite(states).all()):
        raise InputError("the scenario's flight has no points, or its orbit or spin is impossible; check the setup")
    blanks = observations_of(
        [Measurement(tai_s=start_tai_s + t, site=site) for t in elapsed_s.tolist() for site in sites]
    )
    points = [_measured(flight, bodies, state, blank, rng) for state, blank in zip(states, blanks, strict=True)]
    error = flight.first_error.vector if flight.first_error else flight.prior.vector * rng.normal(size=12)
    attitude = (Rotation.from_quat(first[ATTITUDE]) * Rotation.from_rotvec(error[:3])).as_quat()
    size_sigmas_m = np.array(flight.prior.size_m) if flight.prior.size_m else None
    start = Start(start_tai_s, np.r_[attitude, first[4:] + error[3:]], flight.prior.vector, size_sigmas_m)
    return Flown(observations_of(points), states, start)


def _true_states(
    flight: Flight, bodies: Bodies, first: Array, start_tai_s: float, elapsed_s: Array, rng: np.random.Generator
) -> Array:
    stops_s = np.union1d(elapsed_s, [0, flight.burn.after_s if flight.burn else 0])
    pulls_km_s2 = np.zeros((len(stops_s), 3))
    if flight.gravity_degree:
        stops_s = np.union1d(stops_s, np.arange(0, stops_s[-1], _ROUGH_STEP_S))
        tai_s = start_tai_s + stops_s
        path = Trajectory(np.array([start_tai_s]), first[None, ORBIT])
        positions_km = path.reaching(tai_s[0], tai_s[-1]).state_gcrs(tai_s)[0]
        pulls_km_s2 = rough_gravity_km_s2(positions_km, tai_s, flight.gravity_degree, rng)
    state = first[None, None].copy()
    states = [first]
    for stop in range(1, len(stops_s)):
        step_s = stops_s[stop] - stops_s[stop - 1]
        state[0, 0, 10:] += pulls_km_s2[stop - 1] * step_s / 2
        propagate_bodies(state, bodies, start_tai_s + stops_s[stop - 1], start_tai_s + stops_s[stop])
        state[0, 0, 10:] += pulls_km_s2[stop] * step_s / 2
        state[0, 0, RATE] += np.sqrt(flight.spin_noise_rad2_s3 * step_s) * rng.normal(size=3)
        if flight.burn and stops_s[stop] == flight.burn.after_s:
            state[0, 0, 10:] += flight.burn.delta_v_m_s @ velocity_normal_binormal_axes(state[0, 0, ORBIT]) / 1000
        states.append(state[0, 0].copy())
    return np.asarray(np.array(states)[np.searchsorted(stops_s, elapsed_s)])


def _measured(
    flight: Flight, bodies: Bodies, state: Array, blank: Observation, rng: np.random.Generator
) -> Measurement:
    point = blank.measurement
    site_km = blank.geometry[SITE]
    if flight.sigma_arcsec:
        true = Direction.of(astrometric_direction(state[7:10] - site_km, state[10:], point.tai_s))
        seen = Direction.of(true.deproject(rng.normal(0, flight.sigma_arcsec, 2)))
        point = replace(point, ra_deg=seen.ra_deg, dec_deg=seen.dec_deg, sigma_arcsec=flight.sigma_arcsec)
    magnitude = float(magnitude_of(bodies.fluxes(state[None, None], site_km, blank.geometry[SUN]))[0, 0])
    if magnitude < _FAINTEST_MAGNITUDE:
        sigma = flight.camera.sigma_magnitude(magnitude) if flight.camera else flight.sigma_magnitude
        point = replace(point, magnitude=magnitude + sigma * rng.normal(), sigma_magnitude=sigma)
    return point
