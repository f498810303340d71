import numpy as np
import pytest
from scipy.integrate import solve_ivp

from skymodel.arrays import length
from skymodel.dynamics.orbit import propagate_states
from skymodel.elements.propagation import Propagator
from tests.forces import plain_derivative
from tests.orbits import EPOCH_TAI_S, GEO, LOW, MOLNIYA


@pytest.mark.parametrize("elements", [LOW, GEO, MOLNIYA])
def test_the_kernel_matches_a_plain_statement_of_the_forces(elements):
    start = np.concatenate(Propagator(elements).state_gcrs(EPOCH_TAI_S))
    expected = solve_ivp(plain_derivative, (0, 7000), start, "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    there = propagate_states(start[None], EPOCH_TAI_S, EPOCH_TAI_S + 7000)
    assert length(there[0, :3] - expected[:3]) < 1e-3
    assert propagate_states(there, EPOCH_TAI_S + 7000, EPOCH_TAI_S)[0] == pytest.approx(start, abs=2e-3)
