"""The exponential, the logarithm and Gaussian draws in single precision, for the particle kernels.

A loop that calls a library function is not vectorised, so these have no branch and no call.
"""

import math

import numpy as np

from skymodel.arrays import inline_kernel

f4 = np.float32
u4 = np.uint32

_LN2 = f4(math.log(2))
# The layout of an IEEE 754 single, and the bits of one over root two.
_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127
_ROOT_HALF_BITS = 0x3F3504F3
# Two to the 32 over the golden ratio, which is the usual step between the inputs of a hash.
_GOLDEN_STEP = 0x9E3779B9


@inline_kernel
def quick_exp(x: f4) -> f4:
    """Return exp(x) for x up to 80, to a few parts in a million. Below -80 it gives exp(-80)."""
    # exp(x) = 2^whole exp(t), with t small enough for Taylor's series. The power of two is written as its bits.
    log2 = max(x, f4(-80)) * f4(1 / math.log(2))
    whole = np.floor(log2 + f4(0.5))
    t = (log2 - whole) * _LN2
    series = f4(1) + t * (f4(1) + t * (f4(1 / 2) + t * (f4(1 / 6) + t * (f4(1 / 24) + t * f4(1 / 120)))))
    return f4(series * np.int32((np.int32(whole) + _EXPONENT_BIAS) << _MANTISSA_BITS).view(f4))


@inline_kernel
def quick_log(x: f4) -> f4:
    """Return log(x) for a positive normal number, to a part in ten million."""
    # x = 2^exponent m, with m within a factor of root two of one. Then log(m) = 2 artanh(t), by its series.
    bits = f4(x).view(np.int32)
    exponent = np.int32(bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = np.int32(bits - (exponent << _MANTISSA_BITS)).view(f4)
    t = (mantissa - f4(1)) / (mantissa + f4(1))
    return f4(f4(exponent) * _LN2 + t * (f4(2) + t * t * (f4(2 / 3) + t * t * (f4(2 / 5) + t * t * f4(2 / 7)))))


@inline_kernel
def _hash(counter: u4) -> u4:
    """Apply MurmurHash3's finaliser, under which consecutive counters give independent bits."""
    bits = u4(u4(counter ^ (counter >> u4(16))) * u4(0x85EBCA6B))
    bits = u4(u4(bits ^ (bits >> u4(13))) * u4(0xC2B2AE35))
    return u4(bits ^ (bits >> u4(16)))


@inline_kernel
def normal_pair(counter: u4, key: u4) -> tuple[f4, f4]:
    """Draw two independent standard normal numbers, by the Box-Muller transform.

    Each counter and key give their own pair, in whatever order or thread they are asked for.
    """
    first = _hash(u4(_hash(counter) + key))
    second = _hash(u4(first + u4(_GOLDEN_STEP)))
    uniform = (f4(np.int32(first >> u4(8))) + f4(0.5)) * f4(2.0**-24)
    radius = np.sqrt(f4(-2) * min(quick_log(uniform), f4(0)))

    # Half the angle lies within a quarter turn of zero, where Taylor's series hold. The result doubles it.
    half = f4(np.int32(second)) * f4(math.pi / 2**32)
    h2 = half * half
    sine = half * (f4(1) - h2 * (f4(1 / 6) - h2 * (f4(1 / 120) - h2 * (f4(1 / 5040) - h2 * f4(1 / 362880)))))
    cosine = f4(1) - h2 * (f4(1 / 2) - h2 * (f4(1 / 24) - h2 * (f4(1 / 720) - h2 * f4(1 / 40320))))
    return radius * (f4(1) - f4(2) * sine * sine), radius * f4(2) * sine * cosine
