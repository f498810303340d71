"""The tumbling plate of Chee and Forbes, twice as large so that a small telescope can follow it."""

from dataclasses import replace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from drivers.simulated.satellite import SimulatedSatellite, integrated_orbit, true_facets, true_orbit
from observatory.records.task import Request
from observatory.simulation.scenario import Role
from skymodel.arrays import Array, unit
from skymodel.elements.element_set import ElementSet
from skymodel.targets.model import parse_model
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc
from skymodel.visibility.view import View

_SIZE_M = (10.0, 4.0)
_MASS_KG = 400.0
_MATERIAL = {"law": "ashikhmin-shirley", "specular": 0.6, "albedo": 0.26, "exponent": 10}
_RATE_DEG_S = np.array([-2250.3, -1755.3, -1419.1]) / 3600
_GUESS_OFF_DEG = 35.0
_GUESS_OFF_DEG_S = 100 / 3600
_WATCHED_S = 1500.0
_CADENCE_S = 12.0
_EXPOSURE_S = 3.0


class FreeTumble:
    """Euler's equations with no torque, integrated apart from the estimators' own dynamics."""

    def __init__(self, span: Interval, first: Rotation, rate_rad_s: Array, moments: Array) -> None:
        def slope(_: float, state: Array) -> Array:
            vector = state[:3]
            scalar = state[3]
            rate = state[4:]
            turning = np.r_[scalar * rate + np.cross(vector, rate), -vector @ rate] / 2
            return np.asarray(np.r_[turning, np.cross(moments * rate, rate) / moments])

        self._start_tai_s = span.start_tai_s
        start = np.r_[first.as_quat(), rate_rad_s]
        self._path = solve_ivp(
            slope, (0, span.duration_s), start, "DOP853", dense_output=True, rtol=1e-9, atol=1e-11
        ).sol

    def state(self, tai_s: Array | float) -> Array:
        """The quaternion from the body to GCRS, and the rate."""
        return np.asarray(self._path(np.clip(tai_s - self._start_tai_s, 0, self._path.t_max)).T)

    def body_from_gcrs(self, view: View) -> Array:
        return np.asarray(Rotation.from_quat(self.state(view.tai_s)[..., :4]).inv().as_matrix())


def tumbling_plate(elements: ElementSet, span: Interval, wanted_tai_s: float, seed: int) -> Role:
    """Its model holds a poor guess at its attitude as of `wanted_tai_s`, from when it is to be watched."""
    rng = np.random.default_rng([seed, elements.norad_id])
    squares = np.square([*_SIZE_M, 0.0])
    whole = Interval(span.start_tai_s, span.end_tai_s + 600)
    tumble = FreeTumble(whole, Rotation.from_quat(rng.normal(size=4)), np.radians(_RATE_DEG_S), squares.sum() - squares)
    state = tumble.state(wanted_tai_s)
    guess = Rotation.from_quat(state[:4]) * Rotation.from_rotvec(
        _GUESS_OFF_DEG * unit(rng.normal(size=3)), degrees=True
    )
    attitude = {
        "time": format_utc(wanted_tai_s),
        "quaternion": guess.as_quat().tolist(),
        "rate_deg_s": (np.degrees(state[4:]) + _GUESS_OFF_DEG_S * unit(rng.normal(size=3))).tolist(),
        "sigma_deg": _GUESS_OFF_DEG,
        "sigma_rate_deg_s": _GUESS_OFF_DEG_S,
    }
    shape = {"kind": "plate", "size_m": _SIZE_M, "material": _MATERIAL}
    model = parse_model({"name": "plate", "shape": shape, "mass_kg": _MASS_KG, "attitude": attitude}, "plate")
    orbit = integrated_orbit(true_orbit(elements, rng), whole, rng)
    request = Request(elements.norad_id, 20, wanted_tai_s, span.end_tai_s, _EXPOSURE_S, _WATCHED_S, _CADENCE_S)
    truth = SimulatedSatellite(orbit, true_facets(model.facets, rng), tumble)
    return Role(replace(elements, name="DEMO PLATE"), model, [request], truth, "rotating")
