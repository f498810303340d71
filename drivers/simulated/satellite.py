"""What a simulated satellite really is and does, which is never quite what its elements and model say."""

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


class Attitude(Protocol):
    def body_from_gcrs(self, view: View) -> Array: ...


@dataclass(frozen=True)
class Pointing:
    mode: Mode
    roll_rad: float = 0.0
    others: Mapping[int, Propagator] = field(default_factory=dict)

    def body_from_gcrs(self, view: View) -> Array:
        return np.asarray(body_from_gcrs(self.mode, view, self.others, np.array([self.roll_rad]))[0])


@dataclass(frozen=True)
class Switching:
    """It leaves one mode at `tai_s`, and slews to another."""

    before: Pointing
    after: Pointing
    tai_s: float
    slew_s: float = 15.0

    def body_from_gcrs(self, view: View) -> Array:
        progress = (view.tai_s - self.tai_s) / self.slew_s
        return slewed(self.before.body_from_gcrs(view), self.after.body_from_gcrs(view), progress)


@dataclass(frozen=True)
class Tumble:
    """A flat spin about the body's +x axis, which stays along `axis_gcrs`; unless it also yaws about its +z axis."""

    axis_gcrs: Array
    period_s: float
    yaw_period_s: float = math.inf

    def body_from_gcrs(self, view: View) -> Array:
        upright = Rotation.align_vectors([[1.0, 0.0, 0.0]], [self.axis_gcrs])[0].as_matrix()
        angle_rad = 2 * np.pi * (view.tai_s / self.period_s % 1)
        yaw = Rotation.from_rotvec(np.multiply.outer(2 * np.pi * (view.tai_s / self.yaw_period_s % 1), [0, 0, 1]))
        return np.asarray((yaw * Rotation.from_rotvec(np.multiply.outer(-angle_rad, [1, 0, 0]))).as_matrix() @ upright)


@dataclass(frozen=True)
class SimulatedSatellite:
    orbit: Propagator | Trajectory
    facets: Sequence[Facet]
    attitude: Attitude

    def magnitudes(self, view: View) -> Array:
        return magnitude_of(Lighting(self.facets, self.attitude.body_from_gcrs(view), view).fluxes().sum(axis=-1))


def true_orbit(elements: ElementSet, rng: np.random.Generator) -> Propagator:
    """An orbit off from the elements by what is usual: a kilometre or two when low, several when high."""
    radius_km = (EARTH_GM_KM3_S2 / (elements.mean_motion_rev_day * 2 * np.pi / DAY_S) ** 2) ** (1 / 3)
    along_km, across_km = (1.5, 0.3) if elements.is_low_orbit else (4.0, 1.0)
    across_deg = float(np.degrees(across_km / radius_km))
    return Propagator(
        replace(
            elements,
            mean_anomaly_deg=(elements.mean_anomaly_deg + np.degrees(rng.normal(0, along_km) / radius_km)) % 360,
            ascending_node_deg=(elements.ascending_node_deg + rng.normal(0, across_deg)) % 360,
            inclination_deg=min(abs(elements.inclination_deg + rng.normal(0, across_deg)), 180.0),
            eccentricity=abs(elements.eccentricity + rng.normal(0, across_km / radius_km)),
            mean_motion_rev_day=elements.mean_motion_rev_day + rng.normal(0, across_deg / 360),
        )
    )


def integrated_orbit(
    orbit: Propagator, span: Interval, rng: np.random.Generator, burn: tuple[float, Array] | None = None
) -> Trajectory:
    """From where `orbit` has it at the start, under the tides that SGP4 leaves out, and the push of sunlight.

    `burn` is a time, and a change of velocity in m/s: along the velocity, along r x v, and outward.
    """
    state = np.r_[*orbit.state_gcrs(span.start_tai_s), rng.uniform(0.01, 0.04, 2)]
    path = Trajectory(np.array([span.start_tai_s]), state[None]).reaching(*span)
    if burn is None:
        return path
    state = path.states_at(burn[0])
    is_before = path.tai_s < burn[0]
    state[3:6] += burn[1] @ velocity_normal_binormal_axes(state) / 1000
    return Trajectory(np.r_[path.tai_s[is_before], burn[0]], np.vstack([path.states[is_before], state])).reaching(*span)


def true_facets(facets: Sequence[Facet], rng: np.random.Generator) -> list[Facet]:
    """The surfaces as built: glossy, a little askew, and not quite as bright as drawn."""
    overall = 10 ** (0.4 * rng.normal(0, 0.1))
    return [
        Facet(
            normal=facet.normal if facet.hinge else tuple(unit(np.array(facet.normal) + rng.normal(0, 0.005, 3))),
            hinge=facet.hinge,
            area_m2=min(facet.area_m2 * overall * rng.normal(1, 0.03), 1e5),
            material=CookTorrance(albedo=facet.material.albedo, specular_fraction=0.05, roughness=0.4)
            if facet.material.law == "lambertian"
            else facet.material,
        )
        for facet in facets
    ]
