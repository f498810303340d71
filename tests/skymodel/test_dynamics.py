import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from skymodel.arrays import length, rotate, rotate_back, unit
from skymodel.dynamics.forces import air_density_kg_m3, gravity_km_s2
from skymodel.dynamics.orbit import propagate_states
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.earth.shadow import sunlit_fraction, sunlit_share
from skymodel.elements.propagation import Propagator
from skymodel.sky.directions import unit_vectors
from skymodel.targets.bodies import Bodies
from skymodel.targets.model import parse_model
from skymodel.targets.rigid_body import propagate_bodies
from tests.forces import plain_body_derivative, plain_derivative
from tests.orbits import EPOCH_TAI_S, GEO, LOW, MOLNIYA, VERY_LOW

GLOSSY = {"law": "ashikhmin-shirley", "albedo": 0.5, "specular": 0.4, "exponent": 50}


def state_of(elements):
    return np.concatenate(Propagator(elements).state_gcrs(EPOCH_TAI_S))


@pytest.mark.parametrize("elements", [LOW, VERY_LOW, GEO, MOLNIYA])
def test_the_kernel_matches_a_plain_statement_of_the_forces(elements):
    start = np.r_[state_of(elements), 0.05, 0.05]
    expected = solve_ivp(plain_derivative, (0, 6000), start, "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]
    there = propagate_states(start[None], EPOCH_TAI_S, EPOCH_TAI_S + 6000)
    assert length(there[0, :3] - expected[:3]) < 1e-3
    assert length(propagate_states(start[:6], EPOCH_TAI_S, EPOCH_TAI_S + 6000)[:3] - expected[:3]) > 1.5e-3
    assert propagate_states(there, EPOCH_TAI_S + 6000, EPOCH_TAI_S)[0] == pytest.approx(start, abs=2e-3)


def test_geostationary_objects_are_drawn_toward_the_known_stable_longitudes():
    """75 E and 105 W. An eastward push raises the orbit, and so carries the object west."""
    far, earth = (1e15, 0.0, 0.0), itrs_from_gcrs(EPOCH_TAI_S)

    def eastward_km_s2(longitude_deg):
        position_km = rotate_back(earth, 42164 * unit_vectors(longitude_deg, 0))
        pull = gravity_km_s2(tuple(position_km), (far, far, tuple(earth[2]), tuple(earth[0])))
        return rotate(earth, np.array(pull)) @ unit_vectors(longitude_deg + 90, 0)

    for stable_deg in (75, -105):
        assert eastward_km_s2(stable_deg - 1) < 0 < eastward_km_s2(stable_deg + 1)
    assert eastward_km_s2(120) * 1000 * 86400 * 365.25 == pytest.approx(1.76, abs=0.03)  # m/s in a year


def test_the_air_is_within_a_third_of_the_1976_standard_atmosphere():
    for height_km, density_kg_m3 in ((10, 0.4135), (86, 6.958e-6), (200, 2.541e-10), (400, 2.803e-12)):
        assert air_density_kg_m3(float(height_km)) == pytest.approx(density_kg_m3, rel=0.34)


def test_the_compiled_shadow_is_the_plain_one():
    sun_km, angles_deg = np.array([1.5e8, 0.0, 0.0]), np.linspace(0, 180, 4000)
    for radius_km in (6800, 42164, 300000):
        positions_km = radius_km * unit_vectors(angles_deg, 0 * angles_deg)
        found = [sunlit_share(tuple(position_km), tuple(sun_km)) for position_km in positions_km]
        assert found == pytest.approx(sunlit_fraction(positions_km, sun_km), abs=1e-6)


@pytest.mark.parametrize(
    "shape",
    [
        {"kind": "box-wing", "size_m": [1, 2, 3], "wing_size_m": [4, 1]},
        {
            "kind": "mesh",
            "size_m": [1, 2, 3],
            "vertices": [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.3, 0.2, 1], [1, 1, 0.1]],
        },
    ],
    ids=["wings", "mesh"],
)
def test_a_rigid_body_matches_a_plain_statement_of_its_motion(shape):
    model = parse_model({"shape": {**shape, "material": GLOSSY}, "mass_kg": 2.0}, "test")
    inertia = 2.0 * (np.trace(model.shape.spread_m2) * np.eye(3) - model.shape.spread_m2)
    start = np.r_[unit(np.array([1.0, 2, 3, 4])), 0.01, -0.02, 0.015, state_of(VERY_LOW)]
    start[7:] *= -np.sign(0.5 - sunlit_fraction(start[7:10], np.array([1.2e8, -8e7, -3.5e7])))
    expected = solve_ivp(plain_body_derivative, (0, 200), start, args=(model, inertia), rtol=1e-8, atol=1e-9).y[:, -1]
    found = start[None, None].copy()
    propagate_bodies(found, Bodies.of([model]), EPOCH_TAI_S, EPOCH_TAI_S + 200)
    assert (Rotation.from_quat(found[0, 0, :4]).inv() * Rotation.from_quat(expected[:4])).magnitude() < 3e-4
    assert found[0, 0, 4:7] == pytest.approx(expected[4:7], abs=3e-6)
    ball = propagate_states(start[7:], EPOCH_TAI_S, EPOCH_TAI_S + 200)
    assert length(found[0, 0, 7:10] - expected[7:10]) < 0.01 * length(ball[:3] - expected[7:10])


def test_a_stretched_body_moves_and_shines_as_one_built_that_size():
    shape = {"kind": "mesh", "vertices": [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.3, 0.2, 1]], "material": GLOSSY}
    small, large = (
        Bodies.of([parse_model({"shape": {**shape, "size_m": s}, "mass_kg": 1}, "t")]) for s in ([1, 1, 1], [2, 3, 0.5])
    )
    stretch, first = np.array([[[2, 3, 0.5]]]), np.r_[0, 0.6, 0, 0.8, 0.01, 0.02, 0.03, state_of(GEO)][None, None]
    stretched, built = first.copy(), first.copy()
    propagate_bodies(stretched, small, EPOCH_TAI_S, EPOCH_TAI_S + 500, stretch)
    propagate_bodies(built, large, EPOCH_TAI_S, EPOCH_TAI_S + 500)
    assert stretched == pytest.approx(built, rel=1e-9)
    site_km, sun_km = np.array([5000.0, 0, 3000]), -3000 * built[0, 0, 7:10] + [0, 0, 5e7]
    built[..., :4] = 0.6, 0, 0, 0.8
    assert large.fluxes(built, site_km, sun_km) / small.fluxes(built, site_km, sun_km, stretch) == pytest.approx(1)


def test_a_rod_librates_about_the_vertical_at_the_textbook_period():
    """In pitch, a thin rod swings at root three times the orbit's rate."""
    model = parse_model({"shape": {"kind": "box", "size_m": [10, 0.01, 0.01], "material": GLOSSY}, "mass_kg": 1e5}, "t")
    rate_rad_s = np.sqrt(398600.4418 / 12000**3)
    state = np.r_[0, 0, np.sin(0.01), np.cos(0.01), 0, 0, rate_rad_s, 12000, 0, 0, 0, 12000 * rate_rad_s, 0][None, None]
    propagate_bodies(state, Bodies.of([model]), EPOCH_TAI_S, EPOCH_TAI_S + np.pi / np.sqrt(3) / rate_rad_s)
    rod = Rotation.from_quat(state[0, 0, :4]).apply([1, 0, 0])
    assert np.cross(unit(state[0, 0, 7:10]), rod)[2] == pytest.approx(-0.02, abs=0.0015)
