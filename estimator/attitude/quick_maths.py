"""Single-precision functions with no branch and no library call, so that loops over particles vectorise."""

import math

import numpy as np

from skymodel.arrays import inline_kernel

f4 = np.float32
u4 = np.uint32
_LN2 = f4(math.log(2))


@inline_kernel
def quick_exp(x: f4) -> f4:
    """For x up to 80, to a few parts in a million. Below -80 it gives exp(-80)."""
    halvings = max(x, f4(-80)) * f4(1 / math.log(2))
    whole = np.floor(halvings + f4(0.5))
    t = (halvings - whole) * _LN2
    series = f4(1) + t * (f4(1) + t * (f4(1 / 2) + t * (f4(1 / 6) + t * (f4(1 / 24) + t * f4(1 / 120)))))
    return f4(series * np.int32((np.int32(whole) + 127) << 23).view(f4))


@inline_kernel
def quick_log(x: f4) -> f4:
    """For positive normal numbers, to a part in ten million."""
    bits = f4(x).view(np.int32)
    exponent = np.int32(bits - 0x3F3504F3) >> 23  # so that what is left lies within root two of one
    near_one = np.int32(bits - (exponent << 23)).view(f4)
    t = (near_one - f4(1)) / (near_one + f4(1))
    return f4(f4(exponent) * _LN2 + t * (f4(2) + t * t * (f4(2 / 3) + t * t * (f4(2 / 5) + t * t * f4(2 / 7)))))


@inline_kernel
def scrambled(counter: u4) -> u4:
    """MurmurHash3's finaliser, under which consecutive counters give independent bits."""
    bits = u4(u4(counter ^ (counter >> u4(16))) * u4(0x85EBCA6B))
    bits = u4(u4(bits ^ (bits >> u4(13))) * u4(0xC2B2AE35))
    return u4(bits ^ (bits >> u4(16)))


@inline_kernel
def normal_pair(counter: u4, key: u4) -> tuple[f4, f4]:
    """By Box and Muller. Each counter and key give their own pair, in whatever order or thread they are asked."""
    first = scrambled(u4(scrambled(counter) + key))
    second = scrambled(u4(first + u4(0x9E3779B9)))
    radius = np.sqrt(f4(-2) * min(quick_log((f4(np.int32(first >> u4(8))) + f4(0.5)) * f4(2.0**-24)), f4(0)))
    half = f4(np.int32(second)) * f4(math.pi / 2**32)
    h2 = half * half
    sine = half * (f4(1) - h2 * (f4(1 / 6) - h2 * (f4(1 / 120) - h2 * (f4(1 / 5040) - h2 * f4(1 / 362880)))))
    cosine = f4(1) - h2 * (f4(1 / 2) - h2 * (f4(1 / 24) - h2 * (f4(1 / 720) - h2 * f4(1 / 40320))))
    return radius * (f4(1) - f4(2) * sine * sine), radius * f4(2) * sine * cosine
