"""The layout of the orbit estimators' state vector.

    0 to 2    position in GCRS, km
    3 to 5    velocity in GCRS, km/s
    6, 7      the radiation and ballistic coefficients, m^2/kg (`RADIATION`, `BALLISTIC` of `skymodel.dynamics.orbit`)
    8, 9      the time-correlated error of the angles, east and north, in units of its own standard deviation

The smoother appends a clock offset for each site. Where sites observe together, the filter and the smoother both end
with a further pair of correlated errors for each extra channel.
"""

POSITION = slice(0, 3)
VELOCITY = slice(3, 6)
POSITION_VELOCITY = slice(0, 6)
FORCE_COEFFICIENTS = slice(6, 8)
DYNAMIC = slice(0, 8)  # all that the force model propagates
CORRELATED_ERROR = slice(8, 10)
STATE_SIZE = 10


def correlated_error_states(channel: int, first_extra: int) -> slice:
    """Where a channel's pair of correlated errors lies in the state.

    Args:
        channel: The channel's index. Channel 0 is part of every state.
        first_extra: The index in the state at which channel 1 begins.
    """
    if channel == 0:
        return CORRELATED_ERROR
    start = first_extra + 2 * (channel - 1)
    return slice(start, start + 2)
