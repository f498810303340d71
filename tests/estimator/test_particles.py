from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import kstest

from benchmarks.numpy_particles import NumpyFilter
from benchmarks.particle_speed import PLAIN, light_curve
from estimator.attitude import particle_kernels as kernels
from estimator.attitude.brdf_approximation import approximate_facets
from estimator.attitude.cloud import ParticleCloud, rotation_angles_deg
from estimator.attitude.dynamics import Agility
from estimator.attitude.filter import AttitudeParticleFilter, ParticleFilterSettings
from estimator.attitude.history import heaviest_path
from estimator.attitude.measures import Payload, match, zero_rate_p_value
from observatory.simulation.targets import winged_satellite
from skymodel import view_from
from skymodel.arrays import unit
from skymodel.targets.bodies import Bodies
from skymodel.targets.brightness import Lighting
from tests.orbits import LOW, SITE, best_pass

MODEL, POINTS = light_curve(1.0, 40)


def blocks_of(quaternions):
    blocks = np.zeros((len(quaternions) // kernels.LANES, kernels.BLOCK), np.float32)
    blocks[:, : 4 * kernels.LANES] = quaternions.reshape(-1, kernels.LANES, 4).swapaxes(1, 2).reshape(len(blocks), -1)
    return blocks


@pytest.mark.parametrize(
    ("model", "tolerance"), [(MODEL, 0.05), (winged_satellite(LOW), 1e-3)], ids=["glossy", "hinged"]
)
def test_the_particles_shine_as_the_full_reflectance_laws_do(model, tolerance):
    view, turns = (
        view_from(SITE, LOW, best_pass(LOW).culmination_tai_s),
        Rotation.random(1024, np.random.default_rng(0)),
    )
    true = Lighting(model.facets, turns.inv().as_matrix(), view).fluxes().sum(axis=-1) * (1000 * view.range_km) ** 2
    to_sun, to_site, found = (
        unit(view.sun_gcrs_km - view.position_gcrs_km),
        unit(-view.offset_gcrs_km),
        np.zeros((8, 128), "f4"),
    )
    facets = approximate_facets(Bodies.of([model]).facets[0], to_sun @ to_site, 1.0)
    kernels.fluxes(blocks_of(turns.as_quat()), facets, np.array([*to_sun, *to_site, to_sun @ to_site, 0], "f4"), found)
    assert np.percentile(np.abs(found.ravel() / true - 1), 95) < tolerance


def test_the_turns_have_the_spread_of_an_integrated_singer_process():
    """Against the process itself, simulated in small steps."""
    agility, rng = Agility(rate_deg_s=0.1, acceleration_deg_s2=0.03, memory_s=5), np.random.default_rng(0)
    angles, rates, accelerations = rng.normal(size=(3, 20000)) * np.c_[[0, 0.1, 0.03]]
    for _ in range(400):
        angles, rates = angles + 0.05 * rates, rates + 0.05 * accelerations
        accelerations = 0.99 * accelerations + 0.03 * np.sqrt(1 - 0.99**2) * rng.normal(size=20000)
    blocks, covariances = blocks_of(np.tile([0, 0, 0, 1.0], (20480, 1))), agility.first_covariances
    for key, elapsed_s in enumerate((0.04, 7.0, 0.96, 12.0)):
        steps, covariances = agility.step(covariances, elapsed_s)
        kernels.advance(blocks, 0, steps, 7919 * key + 1)
    quaternions = blocks[:, :512].reshape(-1, 4, 128).swapaxes(1, 2).reshape(-1, 4)
    turned_deg = Rotation.from_quat(quaternions).as_rotvec(True)
    assert turned_deg.std(axis=0) == pytest.approx([angles.std()] * 3, rel=0.03)
    assert kstest(turned_deg[:, 0] / turned_deg[:, 0].std(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(turned_deg.T) - np.eye(3)).max() < 0.03


def test_the_evidence_is_that_of_the_plain_numpy_filter():
    method = ParticleFilterSettings(particles=40_000, **PLAIN)
    ours, plain = (
        AttitudeParticleFilter(MODEL, method),
        NumpyFilter(MODEL, method, Rotation.random(40_000, np.random.default_rng(1)).as_quat()),
    )
    found, expected = ([own.update(point) for point in POINTS[:8]] for own in (ours, plain))
    assert found == pytest.approx(expected, abs=0.25)


def test_two_threads_change_nothing():
    with ThreadPoolExecutor(1) as pool:
        filters = [
            AttitudeParticleFilter(MODEL, ParticleFilterSettings(particles=2000), pool=own) for own in (None, pool)
        ]
        assert [filters[0].update(point) for point in POINTS] == [filters[1].update(point) for point in POINTS]


def test_glints_limits_repeats_and_long_gaps_leave_it_sound():
    particles, last = AttitudeParticleFilter(MODEL, ParticleFilterSettings(particles=4096)), POINTS[-1]
    odd = [
        replace(last, magnitude=-20.0),
        replace(last, magnitude=35.0, is_limit=True),
        replace(last, tai_s=last.tai_s + 1e6),
    ]
    scores = [particles.update(point) for point in [replace(POINTS[0], is_limit=True), *POINTS, last, *odd]]
    assert np.isfinite(scores).all()
    assert max(scores[-3:-1]) < -3 < scores[-4]
    assert len(particles.cloud().clusters) > 20


def cloud_near(centres, weights, rate_rad_s=(0, 0, 0), tai_s=0.0):
    rng = np.random.default_rng(0)
    turns = centres[rng.choice(len(weights), 2000, p=weights)] * Rotation.from_rotvec(rng.normal(0, 2, (2000, 3)), True)
    return ParticleCloud(
        tai_s,
        turns.as_quat() * rng.choice([-1, 1], (2000, 1)),
        rng.normal(rate_rad_s, 1e-4, (2000, 3)),
        np.zeros(3),
        np.full(3, 1e-4),
    )


def test_distinct_solutions_are_reported_with_their_weights():
    centres = Rotation.from_rotvec([[0, 0, 0], [0, 0, 180], [90, 0, 0]], True)
    clusters = cloud_near(centres, [0.6, 0.3, 0.1]).clusters
    assert [cluster.weight for cluster in clusters] == pytest.approx([0.6, 0.3, 0.1], abs=0.03)
    assert (
        np.diag(rotation_angles_deg(np.array([cluster.quaternion for cluster in clusters]), centres.as_quat())).max()
        < 0.5
    )


def test_the_path_keeps_to_one_solution_when_the_heaviest_changes():
    centres = Rotation.from_rotvec([[0, 0, 0], [0, 0, 180]], True)
    path = heaviest_path(
        [cloud_near(centres, [share, 1 - share], tai_s=float(n)) for n, share in enumerate((0.2, 0.4, 0.8))]
    )
    assert rotation_angles_deg(path.quaternions, centres[0].as_quat()).max() < 3


def test_coders_measures_accept_the_true_motion_and_reject_another():
    cloud, axis = cloud_near(Rotation.identity(1), [1], rate_rad_s=(0, 2e-3, 0)), np.array([0, 0, 1.0])
    true, other = (match(cloud, axis, axis, np.array([rate, 0, 0]), 5e-4) for rate in (2e-3, 1e-3))
    assert (true.observable_axes, true.angle_deg < 0.3, true.momentum_p > 0.5, true.energy_p > 0.5) == (
        2,
        True,
        True,
        True,
    )
    assert (other.mahalanobis, true.tracking_probability) == pytest.approx((10, 1), rel=0.1)
    assert max(other.momentum_p, other.energy_p, other.tracking_probability, zero_rate_p_value(cloud)) < 1e-3
    assert match(replace(cloud, prior_rate_variances=np.full(3, 1e-8)), axis, axis, axis, 1).mahalanobis is None
    assert Payload(subject_magnitude=25).tracking_limit_rad_s == 0 < Payload(subject_magnitude=12).tracking_limit_rad_s
