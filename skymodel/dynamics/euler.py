"""Euler's equations by themselves: a body rotating under a torque fixed in it, with an inertia that may change.

The integrated state is the angular momentum H, which needs no derivative of the inertia J. With the momentum h of
the body's moving parts, the rate is w = J^-1 (H - h), and dH/dt = torque - w x H. All are in the body frame, and in SI
units.
"""

import math

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.quaternions import Quaternion, product, quaternion
from skymodel.triples import Triple, cross, inner, plus, triple

STEP_RAD = 0.1  # the rotation per step by which callers size their steps; it trades truncation error against time

_RATE_START = 4  # a state is a quaternion, followed by the rate in rad/s
_IDENTITY = (0.0, 0.0, 0.0, 1.0)


@kernel
def _matrix_times(matrix: Array, vector: Triple) -> Triple:
    return inner(triple(matrix[0], 0), vector), inner(triple(matrix[1], 0), vector), inner(triple(matrix[2], 0), vector)


@kernel
def _advanced(attitude: Quaternion, elapsed_s: float, quaternion_rate: Quaternion) -> Quaternion:
    """`attitude + elapsed_s * quaternion_rate`, not normalised."""
    x, y, z = plus(attitude[:3], elapsed_s, quaternion_rate[:3])
    return x, y, z, attitude[3] + elapsed_s * quaternion_rate[3]


@kernel
def _runge_kutta_step(
    attitude: Quaternion, momentum: Triple, inverse_inertias: Array, part_momenta: Array, torque: Triple, step_s: float
) -> tuple[Quaternion, Triple]:
    """The attitude and angular momentum after one classical Runge-Kutta step.

    The first three rows of `inverse_inertias` and `part_momenta` are at the step's start, middle and end.
    """
    stage_attitude = attitude
    stage_momentum = momentum
    end_attitude = attitude
    end_momentum = momentum
    # The four stages are at the start, middle, middle and end, and weigh 1/6, 1/3, 1/3 and 1/6.
    for stage in range(4):
        row = (stage + 1) // 2
        rate = _matrix_times(inverse_inertias[row], plus(stage_momentum, -1.0, triple(part_momenta[row], 0)))
        quaternion_rate = product(stage_attitude, (rate[0] / 2, rate[1] / 2, rate[2] / 2, 0.0))
        momentum_rate = plus(torque, -1.0, cross(rate, stage_momentum))

        to_next_stage_s = step_s / (1 if stage == 2 else 2)
        weight_s = step_s / (3 if 0 < stage < 3 else 6)
        stage_attitude = _advanced(attitude, to_next_stage_s, quaternion_rate)
        stage_momentum = plus(momentum, to_next_stage_s, momentum_rate)
        end_attitude = _advanced(end_attitude, weight_s, quaternion_rate)
        end_momentum = plus(end_momentum, weight_s, momentum_rate)
    return end_attitude, end_momentum


@kernel
def turn_bodies(
    states: Array, inertias: Array, inverse_inertias: Array, part_momenta: Array, torque: Array, step_s: float
) -> Array:
    """Propagate the attitudes and rates of many bodies over a whole number of steps, in place.

    Args:
        states: Shape (bodies, points, 7 or more). Each begins with a quaternion and a rate in rad/s.
        inertias: In kg m^2, at every half step: shape (bodies, 2 * steps + 1, 3, 3).
        inverse_inertias: Their inverses, of the same shape.
        part_momenta: The angular momentum of the moving parts in N m s, shape (bodies, 2 * steps + 1, 3).
        torque: In N m, shape (3,), the same for all bodies.
        step_s: The length of a whole step.

    Returns:
        `states` itself.
    """
    for body in range(len(states)):
        for state in states[body]:
            attitude = quaternion(state)
            rigid_momentum = _matrix_times(inertias[body, 0], triple(state, _RATE_START))
            momentum = plus(rigid_momentum, 1.0, triple(part_momenta[body, 0], 0))

            for row in range(0, inertias.shape[1] - 1, 2):
                attitude, momentum = _runge_kutta_step(
                    attitude,
                    momentum,
                    inverse_inertias[body, row:],
                    part_momenta[body, row:],
                    triple(torque, 0),
                    step_s,
                )

            per_norm = 1 / math.sqrt(inner(attitude[:3], attitude[:3]) + attitude[3] ** 2)
            rigid_momentum = plus(momentum, -1.0, triple(part_momenta[body, -1], 0))
            rate = _matrix_times(inverse_inertias[body, -1], rigid_momentum)
            for axis in range(3):
                state[_RATE_START + axis] = rate[axis]
            for component in range(4):
                state[component] = attitude[component] * per_norm
    return states


@kernel
def rate_histories(
    initial_rates: Array, inertias: Array, inverse_inertias: Array, torque: Array, times_s: Array, max_step_s: float
) -> Array:
    """The angular velocities of many rigid bodies at a series of times.

    Args:
        initial_rates: In rad/s at the first time, shape (bodies, 3).
        inertias: In kg m^2, shape (bodies, 3, 3).
        inverse_inertias: Their inverses, of the same shape.
        torque: In N m, shape (3,), the same for all bodies.
        times_s: Increasing times, shape (times,).
        max_step_s: Each interval between times is divided into equal steps no longer than this.

    Returns:
        The rates in rad/s, shape (bodies, times, 3).
    """
    rates = np.empty((len(initial_rates), len(times_s), 3))
    constant_inverse = np.empty((3, 3, 3))  # the same at a step's start, middle and end
    no_part_momenta = np.zeros((3, 3))
    for body in range(len(initial_rates)):
        constant_inverse[0] = constant_inverse[1] = constant_inverse[2] = inverse_inertias[body]
        momentum = _matrix_times(inertias[body], triple(initial_rates[body], 0))
        for row in range(len(times_s)):
            elapsed_s = times_s[row] - times_s[max(row - 1, 0)]
            steps = math.ceil(elapsed_s / max_step_s)
            for _ in range(steps):
                # The rates do not depend on the attitude, so any will do.
                momentum = _runge_kutta_step(
                    _IDENTITY, momentum, constant_inverse, no_part_momenta, triple(torque, 0), elapsed_s / steps
                )[1]
            rate = _matrix_times(inverse_inertias[body], momentum)
            for axis in range(3):
                rates[body, row, axis] = rate[axis]
    return rates
