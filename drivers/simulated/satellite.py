"""The truth about a simulated satellite: its orbit, its surfaces and its attitude history.

The truth is never quite what the object's elements and model say. `true_orbit`, `integrated_orbit` and `true_facets`
perturb them, so that no estimator is tested on data from its own model.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy.spatial.transform import Rotation

from skymodel.arrays import Array, unit
from skymodel.constants import DAY_S, EARTH_GM_KM3_S2
from skymodel.dynamics.orbit import velocity_normal_binormal_axes
from skymodel.dynamics.trajectory import Trajectory
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.targets.brightness import Lighting, magnitude_of
from skymodel.targets.facet import Facet
from skymodel.targets.model import Mode
from skymodel.targets.pointing import body_from_gcrs, slewed
from skymodel.targets.reflectance import CookTorrance
from skymodel.time.interval import Interval
from skymodel.visibility.view import View

# The usual one-sigma errors of published elements, along the track and across it.
_LOW_ORBIT_SIGMAS_KM = (1.5, 0.3)
_HIGH_ORBIT_SIGMAS_KM = (4.0, 1.0)
# The coefficients of radiation pressure and of drag are drawn from a range that suits intact satellites.
_AREA_TO_MASS_RANGE_M2_KG = (0.01, 0.04)
_VELOCITY = slice(3, 6)  # in a trajectory's state: position, velocity, and those two coefficients

# How a built satellite differs from its model, at one sigma: enough to matter, while the model stays recognisable.
_BRIGHTNESS_SIGMA_MAGNITUDE = 0.1  # common to all facets
_RELATIVE_AREA_SIGMA = 0.03
_NORMAL_SIGMA_RAD = 0.005
_MAX_AREA_M2 = 1e5  # the largest that a `Facet` accepts
# A surface that the model calls Lambertian is given a weak, broad specular lobe.
_SPECULAR_FRACTION = 0.05
_ROUGHNESS = 0.4


class Attitude(Protocol):
    """A true attitude history."""

    def body_from_gcrs(self, view: View) -> Array:
        """Return the rotation from GCRS to the body frame at each of the n times of a `view`, shape (n, 3, 3)."""


@dataclass(frozen=True)
class Pointing:
    """An attitude that holds one pointing mode.

    Attributes:
        mode: The pointing law.
        roll_rad: The rotation about the pointing axis.
        others: The orbits of any objects that the mode points at, by catalogue number.
    """

    mode: Mode
    roll_rad: float = 0.0
    others: Mapping[int, Propagator] = field(default_factory=dict)

    def body_from_gcrs(self, view: View) -> Array:
        return np.asarray(body_from_gcrs(self.mode, view, self.others, np.array([self.roll_rad]))[0])


@dataclass(frozen=True)
class Switching:
    """An attitude that slews from one pointing mode to another.

    Attributes:
        before: The mode that it leaves.
        after: The mode that it takes up.
        tai_s: When the slew starts.
        slew_s: How long the slew takes.
    """

    before: Pointing
    after: Pointing
    tai_s: float
    slew_s: float = 15.0

    def body_from_gcrs(self, view: View) -> Array:
        progress = (view.tai_s - self.tai_s) / self.slew_s
        return slewed(self.before.body_from_gcrs(view), self.after.body_from_gcrs(view), progress)


@dataclass(frozen=True)
class Tumble:
    """A flat spin about an inertial axis, with an optional second rotation about the body's +z axis.

    Attributes:
        axis_gcrs: The spin axis, shape (3,). Without the second rotation, the body's +x axis stays along it.
        period_s: The period of the spin.
        yaw_period_s: The period of the second rotation.
    """

    axis_gcrs: Array
    period_s: float
    yaw_period_s: float = math.inf

    def body_from_gcrs(self, view: View) -> Array:
        axis_to_x = Rotation.align_vectors([[1.0, 0.0, 0.0]], [self.axis_gcrs])[0].as_matrix()
        spin_rad = 2 * np.pi * (view.tai_s / self.period_s % 1)
        yaw_rad = 2 * np.pi * (view.tai_s / self.yaw_period_s % 1)
        # In the frame of a body that turns one way, inertial vectors turn the other.
        spin = Rotation.from_rotvec(np.multiply.outer(-spin_rad, [1, 0, 0]))
        yaw = Rotation.from_rotvec(np.multiply.outer(yaw_rad, [0, 0, 1]))
        return np.asarray((yaw * spin).as_matrix() @ axis_to_x)


@dataclass(frozen=True)
class SimulatedSatellite:
    """An object in the simulated sky.

    Attributes:
        orbit: Its true orbit.
        facets: Its true surfaces, in the body frame.
        attitude: Its true attitude history.
    """

    orbit: Propagator | Trajectory
    facets: Sequence[Facet]
    attitude: Attitude

    def magnitudes(self, view: View) -> Array:
        """Return its apparent magnitude above the atmosphere at each time of a `view`."""
        lighting = Lighting(self.facets, self.attitude.body_from_gcrs(view), view)
        return magnitude_of(lighting.fluxes().sum(axis=-1))


def true_orbit(elements: ElementSet, rng: np.random.Generator) -> Propagator:
    """Draw an SGP4 orbit that is off by what is usual: a kilometre or two when low, several when high.

    Args:
        elements: The element set that the observatory is given.
        rng: Draws the errors.
    """
    mean_motion_rad_s = elements.mean_motion_rev_day * 2 * np.pi / DAY_S
    semi_major_axis_km = (EARTH_GM_KM3_S2 / mean_motion_rad_s**2) ** (1 / 3)
    along_sigma_km, across_sigma_km = _LOW_ORBIT_SIGMAS_KM if elements.is_low_orbit else _HIGH_ORBIT_SIGMAS_KM
    across_sigma_deg = float(np.degrees(across_sigma_km / semi_major_axis_km))

    anomaly_error_deg = np.degrees(rng.normal(0, along_sigma_km) / semi_major_axis_km)
    node_error_deg = rng.normal(0, across_sigma_deg)
    inclination_error_deg = rng.normal(0, across_sigma_deg)
    eccentricity_error = rng.normal(0, across_sigma_km / semi_major_axis_km)
    # The along-track error grows each day by about as much as the cross-track error is.
    mean_motion_error_rev_day = rng.normal(0, across_sigma_deg / 360)
    return Propagator(
        replace(
            elements,
            mean_anomaly_deg=(elements.mean_anomaly_deg + anomaly_error_deg) % 360,
            ascending_node_deg=(elements.ascending_node_deg + node_error_deg) % 360,
            inclination_deg=min(abs(elements.inclination_deg + inclination_error_deg), 180.0),
            eccentricity=abs(elements.eccentricity + eccentricity_error),
            mean_motion_rev_day=elements.mean_motion_rev_day + mean_motion_error_rev_day,
        )
    )


def integrated_orbit(
    orbit: Propagator, span: Interval, rng: np.random.Generator, burn: tuple[float, Array] | None = None
) -> Trajectory:
    """Integrate an orbit numerically, with the lunisolar terms and the radiation pressure that SGP4 leaves out.

    Args:
        orbit: Gives the state at the start of the span.
        span: The times to cover.
        rng: Draws the coefficients of radiation pressure and drag.
        burn: An impulsive manoeuvre, as its time in TAI seconds and its delta-v in m/s, shape (3,): along the
            velocity, along r x v, and outward.
    """
    position_km, velocity_km_s = orbit.state_gcrs(span.start_tai_s)
    initial_state = np.r_[position_km, velocity_km_s, rng.uniform(*_AREA_TO_MASS_RANGE_M2_KG, 2)]
    coasting = Trajectory(np.array([span.start_tai_s]), initial_state[None]).reaching(*span)
    if burn is None:
        return coasting

    burn_tai_s, delta_v_m_s = burn
    state = coasting.states_at(burn_tai_s)
    state[_VELOCITY] += delta_v_m_s @ velocity_normal_binormal_axes(state) / 1000
    is_before = coasting.tai_s < burn_tai_s
    times_tai_s = np.r_[coasting.tai_s[is_before], burn_tai_s]
    states = np.vstack([coasting.states[is_before], state])
    return Trajectory(times_tai_s, states).reaching(*span)


def true_facets(facets: Sequence[Facet], rng: np.random.Generator) -> list[Facet]:
    """Draw the surfaces as built: glossy, slightly tilted, and not quite as bright as modelled.

    Args:
        facets: The surfaces of the model that the observatory is given.
        rng: Draws the errors.
    """
    flux_factor = 10 ** (0.4 * rng.normal(0, _BRIGHTNESS_SIGMA_MAGNITUDE))
    return [_perturbed_facet(facet, flux_factor, rng) for facet in facets]


def _perturbed_facet(facet: Facet, flux_factor: float, rng: np.random.Generator) -> Facet:
    normal = facet.normal
    if not facet.hinge:
        normal = tuple(unit(np.array(facet.normal) + rng.normal(0, _NORMAL_SIGMA_RAD, 3)))
    area_m2 = min(facet.area_m2 * flux_factor * rng.normal(1, _RELATIVE_AREA_SIGMA), _MAX_AREA_M2)
    material = facet.material
    if material.law == "lambertian":
        material = CookTorrance(albedo=material.albedo, specular_fraction=_SPECULAR_FRACTION, roughness=_ROUGHNESS)
    return Facet(normal=normal, hinge=facet.hinge, area_m2=area_m2, material=material)
