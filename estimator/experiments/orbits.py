"""The experiments on orbits and burns. They use the angles alone."""

import numpy as np
from pydantic import Field

from estimator.experiments.flight import Flight, Flown, fly
from estimator.experiments.outcome import Kind, Measures, Trace, settled_minutes
from estimator.filters.banks import Hierarchy
from estimator.filters.method import BankMethod
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.assumptions import Assumptions
from estimator.orbit.experts import MANOEUVRE, DeclaredBurn, OrbitExperts, declared_layers
from estimator.orbit.filter import OrbitFilter
from estimator.orbit.fit import fit_orbit
from skymodel.arrays import Array
from skymodel.dynamics.orbit import radial_along_cross_axes
from skymodel.dynamics.trajectory import Trajectory
from skymodel.errors import InputError
from skymodel.targets.bodies import ORBIT
from skymodel.time.utc import parse_utc


class OrbitMethod(BankMethod):
    """With `declared`, only the burns in the model's bank are tried; otherwise any burn at any time is."""

    declared: bool = False
    roughness: float = Field(1.0, ge=0)

    @property
    def assumptions(self) -> Assumptions:
        """A simulated telescope's errors are independent, and its clock is exact."""
        return Assumptions(shared_error=0.0, timing_sigma_s=0.0, roughness=self.roughness)


def _flown(flight: Flight, rng: np.random.Generator) -> tuple[Flown, APrioriState]:
    if not (flight.sigma_arcsec and flight.prior.position_km and flight.prior.velocity_km_s):
        raise InputError("setup: an orbit needs sigma_arcsec, prior.position_km and prior.velocity_km_s")
    flown = fly(flight, rng)
    return flown, APrioriState.of(flown.start.tai_s, flown.start.state[ORBIT], np.diag(flown.start.sigmas[6:] ** 2))


def _errors(state: Array, covariance: Array, true_state: Array) -> dict[str, tuple[Array, Array]]:
    axes = radial_along_cross_axes(state)
    error = state[:6] - true_state[ORBIT]
    return {
        name: (unit * axes @ error[part], unit * np.sqrt(np.diag(axes @ covariance[part, part] @ axes.T)))
        for name, part, unit in (("position (km)", slice(0, 3), 1), ("velocity (m/s)", slice(3, 6), 1000))
    }


def _manoeuvre(flight: Flight, method: OrbitMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    flown, guess = _flown(flight, rng)
    if method.declared:
        return _declared_bank(flight, method, flown, guess, trace)
    # The filter finds the object, so that the smoother starts near it.
    orbit = OrbitFilter(guess, method.assumptions, method.rule)
    for observation in flown.observations:
        orbit.update(observation)
    path = Trajectory(np.array([orbit.tai_s]), orbit.filters.means[:, :8]).reaching(guess.tai_s, orbit.tai_s)
    fit = fit_orbit(flown.observations, guess, path, method.assumptions)
    for observation, true_state in zip(flown.observations[::8], flown.states[::8], strict=True) if trace else ():
        assert trace
        state = fit.arc.trajectory.states_at(observation.tai_s)
        covariance = fit.covariance_at(observation.tai_s)
        trace.add(observation.tai_s - guess.tai_s, errors=_errors(state, covariance, true_state))
    measures: Measures = {"found": len(fit.burns) == 1, "any_found": bool(fit.burns), "found_within_3_sigma": False}
    measures |= {"time_error_minutes": np.inf, "size_error_m_s": np.inf}
    if flight.burn and len(fit.burns) == 1:
        burn = fit.burns[0]
        true_m_s = np.array(flight.burn.delta_v_m_s)
        assert burn.change_m_s is not None
        assert burn.sigma_change_m_s is not None
        late_s = burn.tai_s - guess.tai_s - flight.burn.after_s
        over_m_s = burn.size_m_s - np.linalg.norm(true_m_s)
        errors = np.abs([late_s, over_m_s, *(burn.change_m_s - true_m_s)])
        is_inside = bool((errors < 3 * np.array([burn.sigma_s, burn.sigma_size_m_s, *burn.sigma_change_m_s])).all())
        measures |= {
            "found_within_3_sigma": is_inside,
            "time_error_minutes": errors[0] / 60,
            "size_error_m_s": errors[1],
        }
    return measures


def _declared_bank(
    flight: Flight, method: OrbitMethod, flown: Flown, guess: APrioriState, trace: Trace | None
) -> Measures:
    if not (flight.told.bank and flight.told.bank.manoeuvre):
        raise InputError("setup.model: a declared method needs [[bank.manoeuvre]] tables; add them")
    layers = declared_layers(flight.told.bank)
    experts = OrbitExperts(guess, method.assumptions, method.rule)
    bank = method.bank(experts, layers)
    is_sure = []
    right = None
    if burn := flight.burn:
        right = min(
            (value for layer in layers for value in layer.values if isinstance(value, DeclaredBurn)),
            key=lambda value: (
                abs(parse_utc(value.time) - guess.tai_s - burn.after_s),
                np.linalg.norm(np.subtract(value.delta_v_m_s, burn.delta_v_m_s)),
            ),
        )
    for observation, true_state in zip(flown.observations, flown.states, strict=True):
        bank.update(observation)
        if isinstance(bank, Hierarchy):
            leader = bank.hypotheses.index(bank.chosen)
            is_sure.append(bank.chosen.get(MANOEUVRE) == right)
        else:
            leader = bank.leader
            is_sure.append(bank.hypotheses[leader][MANOEUVRE] == right and bank.weights[leader] > method.winning_weight)
        if trace:
            own = next(layer for layer in layers if right in layer.values)
            weights = {str(number): w for number, w in enumerate(bank.layer_weights(own).tolist(), start=1)}
            curves = {f"weights: {own.name}": weights}
            curves |= {"weights: top gate": bank.top_weights} if isinstance(bank, Hierarchy) else {}
            filters = experts.orbit.filters
            trace.add(
                observation.tai_s - guess.tai_s,
                curves,
                _errors(filters.means[leader], filters.covariances[leader], true_state),
            )
    return {"settled_minutes": settled_minutes(is_sure, flown.elapsed_s), "right_at_end": is_sure[-1]}


def _consistency(flight: Flight, method: OrbitMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """NEES is the state's squared error in deviations, and NIS the innovation's. One point of a run is drawn for
    each, so that the runs' values are independent and their mean is truly chi-square."""
    flown, guess = _flown(flight, rng)
    orbit = OrbitFilter(guess, method.assumptions, method.rule)
    nees = []
    nis = []
    for observation, true_state in zip(flown.observations, flown.states, strict=True):
        nis.append(orbit.update(observation).distances2[0])
        state = orbit.filters.means[0]
        covariance = orbit.covariance_gcrs
        error = state[:6] - true_state[ORBIT]
        nees.append(error @ np.linalg.solve(covariance[:6, :6], error))
        if trace:
            trace.add(observation.tai_s - guess.tai_s, errors=_errors(state, covariance, true_state))
    return {"nees": rng.choice(nees), "nis": rng.choice(nis), "last_nees": nees[-1]}


MANOEUVRE_KIND = Kind(Flight, OrbitMethod, _manoeuvre)
CONSISTENCY = Kind(Flight, OrbitMethod, _consistency)
