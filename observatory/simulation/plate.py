"""The tumbling plate of Chee and Forbes, twice as large so that a small telescope can follow it."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from drivers.simulated.satellite import SimulatedSatellite, integrated_orbit, true_facets, true_orbit
from observatory.records.task import Request
from observatory.simulation.scenario import DemoTarget
from skymodel.arrays import Array, unit
from skymodel.elements.element_set import ElementSet
from skymodel.targets.model import parse_model
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc
from skymodel.visibility.view import View

# The sides are twice those of their Table 1, and the material and the initial rate are theirs.
_SIZE_M = (10.0, 4.0)
_MATERIAL = {"law": "ashikhmin-shirley", "specular": 0.6, "albedo": 0.26, "exponent": 10}
_RATE_DEG_S = np.array([-2250.3, -1755.3, -1419.1]) / 3600
_MASS_KG = 400.0  # far heavier than theirs, which is a foil
# The errors of the a priori state. They are near those of their Case 2, in which one site alone fails to converge.
_PRIOR_ERROR_DEG = 35.0
_PRIOR_RATE_ERROR_DEG_S = 100 / 3600

_PRIORITY = 20  # above that of every other target
_OBSERVED_S = 1500.0  # their filter converges in about 20 minutes
_CADENCE_S = 12.0
_EXPOSURE_S = 3.0
_OVERRUN_S = 600  # the truth is integrated this far past the end of the night

# The layout of the state of a `FreeTumble`.
QUATERNION = slice(0, 4)  # from the body to GCRS, with the scalar last
_QUATERNION_VECTOR = slice(0, 3)
_QUATERNION_SCALAR = 3
_RATE_RAD_S = slice(4, 7)  # in the body frame


class FreeTumble:
    """Torque-free motion by Euler's equations, integrated apart from the estimators' dynamics so as to test those.

    Args:
        span: The times to cover. Outside them, the state stays as it is at the nearer end.
        initial_attitude: The rotation from the body to GCRS at the start.
        rate_rad_s: The angular velocity in the body frame at the start, shape (3,).
        moments: The principal moments of inertia, in any unit, shape (3,).
    """

    def __init__(self, span: Interval, initial_attitude: Rotation, rate_rad_s: Array, moments: Array) -> None:
        def derivative(_: float, state: Array) -> Array:
            vector = state[_QUATERNION_VECTOR]
            scalar = state[_QUATERNION_SCALAR]
            rate = state[_RATE_RAD_S]
            quaternion_rate = np.r_[scalar * rate + np.cross(vector, rate), -vector @ rate] / 2
            angular_acceleration = np.cross(moments * rate, rate) / moments
            return np.asarray(np.r_[quaternion_rate, angular_acceleration])

        self._start_tai_s = span.start_tai_s
        initial_state = np.r_[initial_attitude.as_quat(), rate_rad_s]
        integration = solve_ivp(
            derivative, (0, span.duration_s), initial_state, "DOP853", dense_output=True, rtol=1e-9, atol=1e-11
        )
        self._solution = integration.sol

    def state(self, tai_s: Array | float) -> Array:
        """Return the quaternion from the body to GCRS and then the body rate in rad/s, shape (..., 7)."""
        elapsed_s = np.clip(tai_s - self._start_tai_s, 0, self._solution.t_max)
        return np.asarray(self._solution(elapsed_s).T)

    def body_from_gcrs(self, view: View) -> Array:
        """Return the attitude matrices at the view's times, shape (..., 3, 3)."""
        return np.asarray(Rotation.from_quat(self.state(view.tai_s)[..., QUATERNION]).inv().as_matrix())


def tumbling_plate(elements: ElementSet, span: Interval, observed_from_tai_s: float, seed: int) -> DemoTarget:
    """Make the plate, with a model whose a priori attitude and rate are poor.

    Args:
        elements: Its orbit.
        span: The night.
        observed_from_tai_s: From when it is to be observed. This is also the time of the a priori state.
        seed: Fixes every random draw.
    """
    rng = np.random.default_rng([seed, elements.norad_id])
    # A box's moment about one axis goes as the sum of the squares of its other two sides.
    squared_sides_m2 = np.square([*_SIZE_M, 0.0])
    moments = squared_sides_m2.sum() - squared_sides_m2
    integrated_span = Interval(span.start_tai_s, span.end_tai_s + _OVERRUN_S)
    tumble = FreeTumble(integrated_span, Rotation.from_quat(rng.normal(size=4)), np.radians(_RATE_DEG_S), moments)

    shape = {"kind": "plate", "size_m": _SIZE_M, "material": _MATERIAL}
    attitude = _prior_attitude(tumble, observed_from_tai_s, rng)
    model = parse_model({"name": "plate", "shape": shape, "mass_kg": _MASS_KG, "attitude": attitude}, "plate")

    orbit = integrated_orbit(true_orbit(elements, rng), integrated_span, rng)
    truth = SimulatedSatellite(orbit, true_facets(model.facets, rng), tumble)
    request = Request(
        elements.norad_id,
        priority=_PRIORITY,
        not_before_tai_s=observed_from_tai_s,
        not_after_tai_s=span.end_tai_s,
        exposure_s=_EXPOSURE_S,
        duration_s=_OBSERVED_S,
        cadence_s=_CADENCE_S,
    )
    return DemoTarget(replace(elements, name="DEMO PLATE"), model, [request], truth, "rotating")


def _prior_attitude(tumble: FreeTumble, tai_s: float, rng: np.random.Generator) -> dict[str, Any]:
    """Return a model's `attitude` table: the truth, with errors of one sigma in random directions."""
    state = tumble.state(tai_s)
    attitude_error = Rotation.from_rotvec(_PRIOR_ERROR_DEG * unit(rng.normal(size=3)), degrees=True)
    rate_error_deg_s = _PRIOR_RATE_ERROR_DEG_S * unit(rng.normal(size=3))
    return {
        "time": format_utc(tai_s),
        "quaternion": (Rotation.from_quat(state[QUATERNION]) * attitude_error).as_quat().tolist(),
        "rate_deg_s": (np.degrees(state[_RATE_RAD_S]) + rate_error_deg_s).tolist(),
        "sigma_deg": _PRIOR_ERROR_DEG,
        "sigma_rate_deg_s": _PRIOR_RATE_ERROR_DEG_S,
    }
