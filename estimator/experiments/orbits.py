"""The experiments on orbits and burns. They use the angles alone."""

from itertools import chain

import numpy as np
from pydantic import Field

from estimator.body.layout import ORBIT_ERROR
from estimator.experiments.body_simulation import BodyScenario, SimulatedBody, TrueBurn, simulate
from estimator.experiments.outcome import ExperimentKind, Measures, Trace, settled_minutes
from estimator.filters.banks import HierarchicalBank, Layer
from estimator.filters.method import BankMethod
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.experts import MANOEUVRE, DeclaredBurn, OrbitExperts, declared_layers
from estimator.orbit.filter import OrbitFilter
from estimator.orbit.fit import fit_orbit
from estimator.orbit.noise_model import OrbitNoiseModel
from skymodel.arrays import Array
from skymodel.dynamics.orbit import radial_along_cross_axes
from skymodel.dynamics.trajectory import Trajectory
from skymodel.errors import InputError
from skymodel.targets.bodies import ORBIT
from skymodel.time.utc import parse_utc

# The layout of the orbit filter's state: position and velocity in GCRS, and then two force parameters.
_POSITION = slice(0, 3)
_VELOCITY = slice(3, 6)
_POSITION_VELOCITY = slice(0, 6)
_PROPAGATED = slice(0, 8)
_TRACE_STRIDE = 8  # the smoother's covariance is costly, so the plot has it at only some of the points


class OrbitMethod(BankMethod):
    """The settings of the orbit's estimators.

    Attributes:
        declared: If true, only the burns in the model's bank are tried. Otherwise any burn at any time is.
        roughness: The factor on the process noise that stands for the gravity terms left out.
    """

    declared: bool = False
    roughness: float = Field(1.0, ge=0)

    @property
    def assumptions(self) -> OrbitNoiseModel:
        """A simulated telescope's errors are independent, and its clock is exact."""
        return OrbitNoiseModel(shared_error=0.0, timing_sigma_s=0.0, roughness=self.roughness)


def _simulate(setup: BodyScenario, rng: np.random.Generator) -> tuple[SimulatedBody, APrioriState]:
    """Simulate a setup, and take the orbit's part of its a priori state."""
    if not (setup.sigma_arcsec and setup.prior.position_km and setup.prior.velocity_km_s):
        raise InputError("setup: an orbit needs sigma_arcsec, prior.position_km and prior.velocity_km_s")
    simulated = simulate(setup, rng)
    start = simulated.start
    return simulated, APrioriState.of(start.tai_s, start.state[ORBIT], np.diag(start.sigmas[ORBIT_ERROR] ** 2))


def _errors(state: Array, covariance: Array, true_state: Array) -> dict[str, tuple[Array, Array]]:
    """Return the panels of errors for a trace, in radial, along-track and cross-track axes."""
    axes = radial_along_cross_axes(state)
    error = state[_POSITION_VELOCITY] - true_state[ORBIT]
    panels = {}
    for title, part, factor in (("position (km)", _POSITION, 1), ("velocity (m/s)", _VELOCITY, 1000)):
        sigmas = np.sqrt(np.diag(axes @ covariance[part, part] @ axes.T))
        panels[title] = (factor * axes @ error[part], factor * sigmas)
    return panels


def _manoeuvre(setup: BodyScenario, method: OrbitMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """Measure whether a burn is found, and the errors of its time and size."""
    simulated, a_priori = _simulate(setup, rng)
    if method.declared:
        return _declared_bank(setup, method, simulated, a_priori, trace)

    # The filter finds the object, so that the smoother starts near it.
    orbit = OrbitFilter(a_priori, method.assumptions, method.rule)
    for observation in simulated.observations:
        orbit.update(observation)
    path = Trajectory(np.array([orbit.tai_s]), orbit.filters.means[:, _PROPAGATED]).reaching(
        a_priori.tai_s, orbit.tai_s
    )
    fit = fit_orbit(simulated.observations, a_priori, path, method.assumptions)
    if trace:
        plotted = slice(None, None, _TRACE_STRIDE)
        for observation, true_state in zip(simulated.observations[plotted], simulated.states[plotted], strict=True):
            state = fit.arc.trajectory.states_at(observation.tai_s)
            covariance = fit.covariance_at(observation.tai_s)
            trace.add(observation.tai_s - a_priori.tai_s, errors=_errors(state, covariance, true_state))

    measures: Measures = {
        "found": len(fit.burns) == 1,
        "any_found": bool(fit.burns),
        "found_within_3_sigma": False,
        "time_error_minutes": np.inf,
        "size_error_m_s": np.inf,
    }
    if setup.burn and len(fit.burns) == 1:
        burn = fit.burns[0]
        true_m_s = np.array(setup.burn.delta_v_m_s)
        assert burn.change_m_s is not None
        assert burn.sigma_change_m_s is not None
        time_error_s = burn.tai_s - a_priori.tai_s - setup.burn.after_s
        size_error_m_s = burn.size_m_s - np.linalg.norm(true_m_s)
        errors = np.abs([time_error_s, size_error_m_s, *(burn.change_m_s - true_m_s)])
        sigmas = np.array([burn.sigma_s, burn.sigma_size_m_s, *burn.sigma_change_m_s])
        measures["found_within_3_sigma"] = bool((errors < 3 * sigmas).all())
        measures["time_error_minutes"] = errors[0] / 60
        measures["size_error_m_s"] = errors[1]
    return measures


def _nearest_declared_burn(layers: list[Layer], burn: TrueBurn, start_tai_s: float) -> DeclaredBurn:
    """Return the hypothesis that counts as right: the nearest to the true burn in time, and then in velocity."""

    def distance(declared: DeclaredBurn) -> tuple[float, float]:
        apart_s = abs(parse_utc(declared.time) - start_tai_s - burn.after_s)
        return apart_s, float(np.linalg.norm(np.subtract(declared.delta_v_m_s, burn.delta_v_m_s)))

    values = chain.from_iterable(layer.values for layer in layers)
    return min((value for value in values if isinstance(value, DeclaredBurn)), key=distance)


def _declared_bank(
    setup: BodyScenario, method: OrbitMethod, simulated: SimulatedBody, a_priori: APrioriState, trace: Trace | None
) -> Measures:
    """Measure how soon a bank over the declared burns settles on the right one (LaPointe 2016, section 4.7)."""
    if not (setup.assumed_model.bank and setup.assumed_model.bank.manoeuvre):
        raise InputError("setup.model: a declared method needs [[bank.manoeuvre]] tables; add them")
    layers = declared_layers(setup.assumed_model.bank)
    experts = OrbitExperts(a_priori, method.assumptions, method.rule)
    bank = method.bank(experts, layers)
    true_burn = _nearest_declared_burn(layers, setup.burn, a_priori.tai_s) if setup.burn else None

    is_confident = []
    for observation, true_state in zip(simulated.observations, simulated.states, strict=True):
        bank.update(observation)
        if isinstance(bank, HierarchicalBank):
            leader = bank.hypotheses.index(bank.chosen)
            is_confident.append(bank.chosen.get(MANOEUVRE) == true_burn)
        else:
            leader = bank.leader
            is_right = bank.hypotheses[leader][MANOEUVRE] == true_burn
            is_confident.append(is_right and bank.weights[leader] > method.winning_weight)
        if trace:
            true_layer = next(layer for layer in layers if true_burn in layer.values)
            numbered = enumerate(bank.layer_weights(true_layer).tolist(), start=1)
            curves = {f"weights: {true_layer.name}": {str(number): weight for number, weight in numbered}}
            if isinstance(bank, HierarchicalBank):
                curves["weights: top gate"] = bank.top_weights
            filters = experts.orbit.filters
            trace.add(
                observation.tai_s - a_priori.tai_s,
                curves,
                _errors(filters.means[leader], filters.covariances[leader], true_state),
            )
    return {"settled_minutes": settled_minutes(is_confident, simulated.elapsed_s), "right_at_end": is_confident[-1]}


def _consistency(setup: BodyScenario, method: OrbitMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """Measure the normalised estimation error squared (NEES) and the normalised innovation squared (NIS).

    One point of a run is drawn for each, so that the runs' values are independent and their mean is truly chi-square.
    """
    simulated, a_priori = _simulate(setup, rng)
    orbit = OrbitFilter(a_priori, method.assumptions, method.rule)
    nees = []
    nis = []
    for observation, true_state in zip(simulated.observations, simulated.states, strict=True):
        nis.append(orbit.update(observation).mahalanobis_squared[0])
        state = orbit.filters.means[0]
        covariance = orbit.covariance_gcrs
        error = state[_POSITION_VELOCITY] - true_state[ORBIT]
        nees.append(error @ np.linalg.solve(covariance[_POSITION_VELOCITY, _POSITION_VELOCITY], error))
        if trace:
            trace.add(observation.tai_s - a_priori.tai_s, errors=_errors(state, covariance, true_state))
    return {"nees": rng.choice(nees), "nis": rng.choice(nis), "last_nees": nees[-1]}


MANOEUVRE_KIND = ExperimentKind(BodyScenario, OrbitMethod, _manoeuvre)
CONSISTENCY = ExperimentKind(BodyScenario, OrbitMethod, _consistency)
