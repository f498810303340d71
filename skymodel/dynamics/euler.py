"""Euler's equations by themselves: a body turning under a torque fixed in it, with an inertia that may change."""

import math

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.quaternions import Quaternion, product, quaternion
from skymodel.triples import Triple, cross, inner, plus, triple

STEP_RAD = 0.1


@kernel
def _applied(matrix: Array, vector: Triple) -> Triple:
    return inner(triple(matrix[0], 0), vector), inner(triple(matrix[1], 0), vector), inner(triple(matrix[2], 0), vector)


@kernel
def _moved(attitude: Quaternion, share: float, slope: Quaternion) -> Quaternion:
    x, y, z = plus(attitude[:3], share, slope[:3])
    return x, y, z, attitude[3] + share * slope[3]


@kernel
def _step(
    attitude: Quaternion, momentum: Triple, inverses: Array, inner_momenta: Array, torque: Triple, step_s: float
) -> tuple[Quaternion, Triple]:
    """Classical Runge-Kutta on the angular momentum, which needs no derivative of the inertia.

    The inverse inertias and the parts' momenta are at the step's start, middle and end.
    """
    trial_attitude = attitude
    trial_momentum = momentum
    end_attitude = attitude
    end_momentum = momentum
    for stage in range(4):
        moment = (stage + 1) // 2
        rate = _applied(inverses[moment], plus(trial_momentum, -1.0, triple(inner_momenta[moment], 0)))
        turning = product(trial_attitude, (rate[0] / 2, rate[1] / 2, rate[2] / 2, 0.0))
        change = plus(torque, -1.0, cross(rate, trial_momentum))
        lead_s = step_s / (1 if stage == 2 else 2)
        share_s = step_s / (3 if 0 < stage < 3 else 6)
        trial_attitude = _moved(attitude, lead_s, turning)
        trial_momentum = plus(momentum, lead_s, change)
        end_attitude = _moved(end_attitude, share_s, turning)
        end_momentum = plus(end_momentum, share_s, change)
    return end_attitude, end_momentum


@kernel
def turn_bodies(
    states: Array, inertias: Array, inverses: Array, inner_momenta: Array, torque: Array, step_s: float
) -> Array:
    """In place, for states (bodies, points, 7 or more) that begin with a quaternion and a rate.

    Each body has its inertia, the inverse and its parts' momentum at every half step.
    """
    for body in range(len(states)):
        for state in states[body]:
            attitude = quaternion(state)
            momentum = plus(_applied(inertias[body, 0], triple(state, 4)), 1.0, triple(inner_momenta[body, 0], 0))
            for half in range(0, inertias.shape[1] - 1, 2):
                attitude, momentum = _step(
                    attitude, momentum, inverses[body, half:], inner_momenta[body, half:], triple(torque, 0), step_s
                )
            scale = 1 / math.sqrt(inner(attitude[:3], attitude[:3]) + attitude[3] ** 2)
            state[4], state[5], state[6] = _applied(
                inverses[body, -1], plus(momentum, -1.0, triple(inner_momenta[body, -1], 0))
            )
            for axis in range(4):
                state[axis] = attitude[axis] * scale
    return states


@kernel
def rate_histories(
    first_rates: Array, inertias: Array, inverses: Array, torque: Array, times_s: Array, longest_step_s: float
) -> Array:
    """For rigid bodies, the rates at each time, of shape (bodies, times, 3)."""
    rates = np.empty((len(first_rates), len(times_s), 3))
    held = np.empty((3, 3, 3))
    none = np.zeros((3, 3))
    for body in range(len(first_rates)):
        held[0] = held[1] = held[2] = inverses[body]
        momentum = _applied(inertias[body], triple(first_rates[body], 0))
        for row in range(len(times_s)):
            elapsed_s = times_s[row] - times_s[max(row - 1, 0)]
            steps = math.ceil(elapsed_s / longest_step_s)
            for _ in range(steps):
                momentum = _step((0.0, 0.0, 0.0, 1.0), momentum, held, none, triple(torque, 0), elapsed_s / steps)[1]
            rates[body, row, 0], rates[body, row, 1], rates[body, row, 2] = _applied(inverses[body], momentum)
    return rates
