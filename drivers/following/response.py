"""How a mount answers one kind of rate command.

A command is a pair of numbers in nominal arcseconds a second, one for each axis. The motion that it makes is taken to
be affine in it, on each axis apart:

    made = drift + gain * command

For "offset-rates" and "pulses", the motion is that of the mount's right ascension and declination. So a mount that
takes an offset from sidereal has no drift and a gain of +1, and one that takes the absolute rate of its hour angle has
a drift of one sidereal rate and a gain of -1. For "axis-rates", the motion is that of the axes relative to the ground.
"""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from skymodel.arrays import Array

PIER_SIDES = (1, -1)
_FASTEST_ARCSEC_S = 100.0 * 3600  # beyond any mount


@dataclass(frozen=True)
class RateResponse:
    """What is known of a mount's answer to one kind of rate command.

    Attributes:
        gains: For each pier side on which they are known, the gains of the two axes.
        drift_arcsec_s: The motion of the first axis under a command of zero.
        min_arcsec_s: The slowest rate other than zero at which an axis can be driven.
        max_arcsec_s: The fastest rate that both axes make.
        latency_s: The delay from a command until the mount's reports show it, if that has been measured.
        needs_restart: Whether an axis starts or reverses only when tracking is switched off and on.
        fault: Why these commands are of no use, or None if they work or have not been tried.
        measured_sides: The pier sides whose gains were measured. The others come from what is known of the driver.
        are_limits_measured: Whether the least and the greatest rate were measured.
    """

    gains: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    drift_arcsec_s: float = 0.0
    min_arcsec_s: float = 0.0
    max_arcsec_s: float = _FASTEST_ARCSEC_S
    latency_s: float | None = None
    needs_restart: bool = False
    fault: str | None = None
    measured_sides: tuple[int, ...] = ()
    are_limits_measured: bool = False

    def commands(self, wanted_arcsec_s: Array, side: int) -> Array:
        """Return the command that comes nearest to the two rates `wanted_arcsec_s`, on a `side` with known gains."""
        driven_arcsec_s = wanted_arcsec_s - (self.drift_arcsec_s, 0.0)
        speeds_arcsec_s = np.abs(driven_arcsec_s)
        allowed_arcsec_s = np.clip(speeds_arcsec_s, self.min_arcsec_s, self.max_arcsec_s)
        allowed_arcsec_s[speeds_arcsec_s < self.min_arcsec_s / 2] = 0.0
        return np.asarray(np.sign(driven_arcsec_s) * allowed_arcsec_s / self.gains[side])


def on_both_sides(first_gain: float, second_gain: float) -> dict[int, tuple[float, float]]:
    """Return the `gains` of a mount whose two axes have these gains whatever its pier side."""
    return dict.fromkeys(PIER_SIDES, (first_gain, second_gain))


@dataclass(frozen=True)
class RateDrive:
    """One kind of rate command that a driver can send.

    Attributes:
        prior: What is known of it before any motion has been measured. Its greatest rate is never exceeded.
        send: Sends a command, shape (2,). It is also given the response as it is known so far, and the time in
            seconds until the next command is due.
        can_restart: Whether `send` heeds `RateResponse.needs_restart`.
    """

    prior: RateResponse
    send: Callable[[Array, RateResponse, float], Awaitable[None]]
    can_restart: bool = False
