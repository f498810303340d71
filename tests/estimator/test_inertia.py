import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import ellipj

from estimator.attitude.wahba import solve_wahba
from estimator.experiments.inertia import true_spin
from estimator.experiments.scenario import read_scenario, scenario_path
from estimator.filters.method import BankMethod
from estimator.inertia.polhode import fit_polhode
from estimator.inertia.shooting import RateHistory, shoot
from estimator.inertia.study import InertiaOptions, study_inertia
from skymodel.arrays import unit
from skymodel.dynamics.euler import rate_histories
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.earth.magnetism import dipole_field_nt
from skymodel.measurements.telemetry import Telemetry
from skymodel.targets.configurations import Configuration

TIMES_S, NO_TORQUE, NOISE_RAD_S = np.arange(240.0), np.zeros(3), 1e-4


def measured(inertia, rate_deg_s, torque=NO_TORQUE, seed=0, times_s=TIMES_S):
    body = Configuration(name="body", inertia_kg_m2=np.asarray(inertia).tolist())
    rates = true_spin(body, np.r_[0, 0, 0, 1, np.radians(rate_deg_s)], times_s, torque)[:, 4:]
    return RateHistory(
        times_s,
        np.random.default_rng(seed).normal(rates, NOISE_RAD_S),
        np.full(rates.shape, NOISE_RAD_S),
        np.array(torque),
    )


@pytest.mark.parametrize("solver", ["q-method", "quest", "quartic", "swarm", "genetic"])
def test_every_wahba_solver_agrees_with_scipy_even_at_a_half_turn(solver):
    rng, weights = np.random.default_rng(0), np.array([1.0, 3.0, 0.5])
    for true in [*Rotation.random(3, rng), Rotation.from_rotvec([np.pi, 0, 0]), Rotation.identity()]:
        references = unit(rng.normal(size=(3, 3)))
        seen = unit(true.inv().apply(references) + rng.normal(0, 1e-3, (3, 3)))
        found = Rotation.from_quat(solve_wahba(seen[None], references, weights, solver)[0])
        assert (found * Rotation.align_vectors(references, seen, weights)[0].inv()).magnitude() < 1e-6


def test_torque_free_rates_are_jacobis_elliptic_functions():
    moments, (x, _, z) = np.array([1.0, 2.0, 2.5]), (first := np.array([0.03, 0.0, 0.05]))
    pace = z * np.sqrt((moments[2] - moments[1]) * (moments[2] - moments[0]) / (moments[0] * moments[1]))
    parameter = (moments[1] - moments[0]) * moments[0] * x**2 / ((moments[2] - moments[1]) * moments[2] * z**2)
    _, cn, dn, _ = ellipj(pace * TIMES_S, parameter)
    (rates,) = rate_histories(first[None], np.diag(moments)[None], np.diag(1 / moments)[None], NO_TORQUE, TIMES_S, 1.0)
    assert rates[:, [0, 2]] == pytest.approx(np.transpose([x * cn, z * dn]), abs=1e-7)


def test_a_swinging_part_has_the_momentum_of_its_point_masses():
    part = {
        "inertia_kg_m2": [4.0, 10.0, 10.0],
        "mass_kg": 6,
        "pivot_m": [2, 0, 1],
        "arm_m": [1, 1, 0.5],
        "axis": [1, 2, 3],
        "swing_deg": 40,
        "period_s": 20,
    }
    craft, rate = (
        Configuration(name="craft", inertia_kg_m2=[30, 40, 50], mass_kg=20, part=[part]),
        np.array([0.1, -0.2, 0.05]),
    )
    masses, points = np.r_[20, np.ones(6)], np.vstack([np.diag([2.0, 1, 1]), -np.diag([2.0, 1, 1])]) + part["arm_m"]

    def places(time_s):
        turn = Rotation.from_rotvec(unit(np.array([1.0, 2, 3])) * 40 * np.cos(2 * np.pi * time_s / 20), True)
        own = np.vstack([np.zeros(3), part["pivot_m"] + turn.apply(points)])
        return own - masses @ own / masses.sum()

    velocities = (places(3.001) - places(2.999)) / 0.002 + np.cross(rate, places(3))
    (inertia,), (inner,) = craft.at(np.array([3.0]))
    assert inertia @ rate + inner == pytest.approx(
        masses @ np.cross(places(3), velocities) + [30, 40, 50] * rate, rel=1e-5
    )


def test_the_dipole_is_strongest_at_the_published_geomagnetic_pole():
    """IGRF-14 puts the northern one at 80.8 N, 72.7 W in 2025, where the dipole's 29,733 nT count twice."""
    latitude, longitude, tai_s = np.radians(80.8), np.radians(-72.7), np.array(8e8)
    up = itrs_from_gcrs(tai_s).T @ [
        np.cos(latitude) * np.cos(longitude),
        np.cos(latitude) * np.sin(longitude),
        np.sin(latitude),
    ]
    assert dipole_field_nt(6371.2 * up, tai_s) == pytest.approx(-2 * 29733 * up, abs=60)


@pytest.mark.parametrize("fit", [shoot, fit_polhode])
def test_ratios_come_with_honest_errors_and_no_scale(fit):
    fits = [fit(measured([50, 35, 25], [3, 2, 1], seed=seed, times_s=TIMES_S[:90])) for seed in range(25)]
    scores = np.array([(own.ratios[0][1:] - [0.7, 0.5]) / own.ratios[1][1:] for own in fits])
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.4
    assert {(own.to_json()["fit"], own.to_json()["moments_kg_m2"]) for own in fits} == {("fitted", None)}


def test_askew_axes_are_found_over_a_long_uneven_record():
    axes, times_s = (
        Rotation.from_rotvec([0.2, -0.3, 0.1]).as_matrix(),
        np.cumsum(np.random.default_rng(0).uniform(0.5, 3, 900)),
    )
    fit = shoot(measured(axes.T @ np.diag([300, 420, 200]) @ axes, [4, 2, 5], times_s=times_s))
    assert (fit.ratios[0], fit.axes) == (pytest.approx([1, 1.4, 2 / 3], rel=2e-3), pytest.approx(axes, abs=2e-3))


def test_a_known_torque_gives_the_scale_and_an_unknown_one_is_not_passed_off():
    pushed = measured([50, 40, 25], [2, 2, 0.5], torque=(0.004, 0, 0.003))
    assert shoot(pushed).to_json()["moments_kg_m2"] == pytest.approx([50, 40, 25], rel=0.01)
    assert (
        shoot(RateHistory(pushed.times_s, pushed.rates_rad_s, pushed.sigmas_rad_s, NO_TORQUE)).verdict == "unexplained"
    )


@pytest.mark.parametrize("fit", [shoot, fit_polhode])
@pytest.mark.parametrize("rate_deg_s", [[3, 0, 0], [0, 0, 0]])
def test_a_pure_spin_tells_nothing(fit, rate_deg_s):
    assert fit(measured([50, 40, 25], rate_deg_s)).to_json()["fit"] == "undetermined"


@pytest.mark.parametrize(("gate", "within_s"), [("markov", 8), ("soken", 60), ("hybrid", 60)])
def test_a_separation_is_dated_and_each_side_of_it_is_fitted(gate, within_s):
    flight = read_scenario(scenario_path("payload-separation")).setups[""]
    flight = flight.model_copy(
        update={"truth": ("whole", "three gone"), "duration_s": 500, "configurations": flight.configurations[::3]}
    )
    telemetry, states, _ = flight.simulate(np.random.default_rng(0))
    study = study_inertia(
        telemetry, flight.configurations, None, InertiaOptions(method=BankMethod(gate=gate, iterations=1))
    )
    assert (pytest.approx(250, abs=within_s), "whole", "three gone") in study.followed.changes
    if gate == "markov":  # the others also waver
        assert [fit.verdict for _, fit in study.stretches] == ["fitted", "fitted"]
        errors = Rotation.from_quat(study.followed.quaternions).inv() * Rotation.from_quat(states[:, :4])
        assert np.degrees(errors.magnitude()[100:]).max() < 2


def test_a_bank_without_the_true_inertia_says_so_and_a_biased_gyro_is_allowed_for():
    data, bank = (
        measured([200, 150, 90], [3, 2, 2]),
        [Configuration(name=str(x), inertia_kg_m2=[x, 150, 90]) for x in (200, 120, 160)],
    )
    assert (
        study_inertia(Telemetry(data.times_s, data.rates_rad_s), bank[1:2], None, InertiaOptions()).to_json()[
            "configuration"
        ]
        == "unexplained"
    )
    biased = Telemetry(data.times_s, data.rates_rad_s + np.radians([0.3, -0.2, 0.3]))
    assert (
        study_inertia(biased, bank, None, InertiaOptions(bias_rad_s=np.radians(0.3))).to_json()["configuration"]
        == "200"
    )


@pytest.mark.parametrize("solver", ["quest", "quartic", "swarm", "genetic"])
def test_no_wahba_solver_stalls_where_two_vectors_nearly_coincide(solver):
    rng, references = np.random.default_rng(0), unit(np.array([[1, 0, 0], [1, 0.01, 0]]))
    turns = Rotation.random(6, rng)
    seen = np.array([turn.inv().apply(references) for turn in turns])
    found = Rotation.from_quat(solve_wahba(seen, references, np.ones(2), solver))
    assert (found * turns.inv()).magnitude().max() < 1e-5
