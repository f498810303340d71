"""The particle filter's work on each particle, compiled.

Particles are kept in single precision, in blocks of `LANES`, each block holding one row of lanes for each number.
A block fits in the fastest cache, and the compiler turns each loop over its lanes into vector instructions.
"""

import numpy as np

from estimator.attitude.quick_maths import f4, normal_pair, quick_exp, quick_log, u4
from skymodel.arrays import Array, inline_kernel, vector_kernel

LANES = 128
# The rows: a quaternion; the Kalman means of rate (rad/s) and acceleration; the mean and variance of the gain by
# which the model's brightness is off; and the log-weight.
X, Y, Z, W = (row * LANES for row in range(4))
RATE, ACCELERATION, GAIN, GAIN_VARIANCE, LOG_WEIGHT, BLOCK = (row * LANES for row in (4, 7, 10, 11, 12, 13))
_SUN, _SITE, _FLUX, _SQUARES, _SCRATCH = (row * LANES for row in (0, 3, 6, 7, 8))
_Triple = tuple[f4, f4, f4]


@vector_kernel
def advance(blocks: Array, first_block: int, steps: Array, key: int) -> None:
    """Turn each particle by a draw, and let its Kalman filter learn from that draw.

    A row of `steps` is for one body axis: the turn's slopes by rate and acceleration, its offset and deviation;
    the rate's slopes by rate and acceleration, and by the draw; and the acceleration's by acceleration and draw.
    """
    turns = np.empty(4 * LANES, f4)
    for number in range(len(blocks)):
        block = blocks[number]
        counter = u4((first_block + number) * 2 * LANES)
        for lane in range(2 * LANES):
            turns[lane], turns[2 * LANES + lane] = normal_pair(u4(counter + u4(lane)), u4(key))
        for axis in range(3):
            a, b, offset, sigma, c, d, rate_gain, e, acceleration_gain = steps[axis]
            rates = block[RATE + axis * LANES :]
            accelerations = block[ACCELERATION + axis * LANES :]
            own = turns[axis * LANES :]
            for lane in range(LANES):
                draw = own[lane]
                rate = rates[lane]
                acceleration = accelerations[lane]
                own[lane] = a * rate + b * acceleration + offset + sigma * draw
                rates[lane] = c * rate + d * acceleration + rate_gain * draw
                accelerations[lane] = e * acceleration + acceleration_gain * draw
        for lane in range(LANES):
            tx = turns[lane]
            ty = turns[LANES + lane]
            tz = turns[2 * LANES + lane]
            # Half the tangent of half the angle, over half the angle, by Padé: good to a turn of two radians.
            half2 = (tx * tx + ty * ty + tz * tz) * f4(0.25)
            s = f4(0.5) * (f4(105) - f4(10) * half2)
            k = f4(105) + half2 * (half2 - f4(45))
            x = block[X + lane]
            y = block[Y + lane]
            z = block[Z + lane]
            w = block[W + lane]
            nx = k * x + s * (w * tx + y * tz - z * ty)
            ny = k * y + s * (w * ty + z * tx - x * tz)
            nz = k * z + s * (w * tz + x * ty - y * tx)
            nw = k * w - s * (x * tx + y * ty + z * tz)
            scale = f4(1) / np.sqrt(nx * nx + ny * ny + nz * nz + nw * nw)
            block[X + lane], block[Y + lane] = nx * scale, ny * scale
            block[Z + lane], block[W + lane] = nz * scale, nw * scale


@inline_kernel
def _into_body(x: f4, y: f4, z: f4, w: f4, v: _Triple) -> _Triple:
    tx = f4(2) * (v[1] * z - v[2] * y)
    ty = f4(2) * (v[2] * x - v[0] * z)
    tz = f4(2) * (v[0] * y - v[1] * x)
    return v[0] + w * tx + ty * z - tz * y, v[1] + w * ty + tz * x - tx * z, v[2] + w * tz + tx * y - ty * x


@inline_kernel
def _shine(block: Array, facets: Array, lighting: Array, scratch: Array) -> None:
    sun = (lighting[0], lighting[1], lighting[2])
    site = (lighting[3], lighting[4], lighting[5])
    cos_phase = lighting[6]
    across2 = f4(2) + f4(2) * cos_phase
    for lane in range(LANES):
        x = block[X + lane]
        y = block[Y + lane]
        z = block[Z + lane]
        w = block[W + lane]
        scratch[_SUN + lane], scratch[_SUN + LANES + lane], scratch[_SUN + 2 * LANES + lane] = _into_body(
            x, y, z, w, sun
        )
        scratch[_SITE + lane], scratch[_SITE + LANES + lane], scratch[_SITE + 2 * LANES + lane] = _into_body(
            x, y, z, w, site
        )
        scratch[_FLUX + lane], scratch[_SQUARES + lane] = lighting[7], f4(0)
    for index in range(len(facets)):
        nx, ny, nz, is_hinged, diffuse, peak, sharpness = facets[index]
        for lane in range(LANES):
            lit = nx * scratch[_SUN + lane] + ny * scratch[_SUN + LANES + lane] + nz * scratch[_SUN + 2 * LANES + lane]
            seen = (
                nx * scratch[_SITE + lane] + ny * scratch[_SITE + LANES + lane] + nz * scratch[_SITE + 2 * LANES + lane]
            )
            if is_hinged:
                facing = np.sqrt(max(f4(1) - lit * lit, f4(1e-12)))
                lit, seen = facing, (cos_phase - lit * seen) / facing
            lit = max(lit, f4(0))
            seen = max(seen, f4(0))
            flux = diffuse * lit * seen
            if peak:
                upward = max(lit + seen, f4(1e-3))
                secant2 = across2 / (upward * upward)
                unmasked = min(f4(1), f4(4) * upward * min(lit, seen) / across2)
                flux += peak * unmasked * secant2 * secant2 * quick_exp(sharpness * (f4(1) - secant2))
            scratch[_FLUX + lane] += flux
            scratch[_SQUARES + lane] += flux * flux


@vector_kernel
def fluxes(blocks: Array, facets: Array, lighting: Array, out: Array) -> None:
    """A facet is its normal or hinge, whether it is hinged, its diffuse flux, and its lobe's peak and sharpness.

    `lighting` is the unit vectors to the Sun and to the site, their cosine, and a flux that is always there.
    """
    scratch = np.empty(_SCRATCH, f4)
    for number in range(len(blocks)):
        _shine(blocks[number], facets, lighting, scratch)
        for lane in range(LANES):
            out[number, lane] = scratch[_FLUX + lane]


@vector_kernel
def weigh(blocks: Array, facets: Array, lighting: Array, noise: Array, log_likelihoods: Array) -> None:
    """Fluxes are in units of the measured one. Updates each particle's gain, but not its weight.

    `noise` is the variance at no flux, by flux and by its square; by each facet's square; the gain's wander; the
    density of wild points; and whether the measurement is only an upper limit.
    """
    floor, shot, flicker, by_facet, wander, wild, is_limit = noise
    scratch = np.empty(_SCRATCH, f4)
    for number in range(len(blocks)):
        block = blocks[number]
        out = log_likelihoods[number]
        _shine(block, facets, lighting, scratch)
        for lane in range(LANES):
            flux = scratch[_FLUX + lane]
            gain = block[GAIN + lane]
            variance = block[GAIN_VARIANCE + lane] + wander * gain * gain
            expected = gain * flux
            others = floor + expected * (shot + flicker * expected) + by_facet * gain * gain * scratch[_SQUARES + lane]
            sharpness = f4(1) / np.sqrt(others + variance * flux * flux)
            miss = (f4(1) - expected) * sharpness
            if is_limit:
                # The logistic curve stands for the normal distribution's, to a hundredth.
                tame = f4(1) / (f4(1) + quick_exp(min(f4(-1.702) * miss, f4(60))))
            else:
                tame = f4(0.39894228) * sharpness * quick_exp(f4(-0.5) * miss * miss)
            trust = f4(0) if is_limit else tame / (tame + wild)
            pull = variance * flux * sharpness
            block[GAIN + lane] = max(gain + trust * pull * miss, f4(0.2) * gain)
            block[GAIN_VARIANCE + lane] = max(variance - trust * pull * pull, f4(0))
            out[lane] = quick_log(tame + wild)


@vector_kernel
def weight_sums(blocks: Array, log_likelihoods: Array, power: f4, shift: f4, weights: Array) -> tuple[float, float]:
    """Writes the weights with the likelihoods raised to `power`, over e to the `shift`; sums them and their squares."""
    total = squares = np.float64(0)
    for number in range(len(blocks)):
        block = blocks[number]
        own = log_likelihoods[number]
        out = weights[number]
        part = f4(0)
        part2 = f4(0)
        for lane in range(LANES):
            weight = quick_exp(block[LOG_WEIGHT + lane] + power * own[lane] - shift)
            out[lane], part, part2 = weight, part + weight, part2 + weight * weight
        total = total + part
        squares = squares + part2
    return float(total), float(squares)


@vector_kernel
def reweigh(blocks: Array, log_likelihoods: Array, power: f4, shift: f4) -> None:
    for number in range(len(blocks)):
        block = blocks[number]
        own = log_likelihoods[number]
        for lane in range(LANES):
            block[LOG_WEIGHT + lane] += power * own[lane] - shift


@vector_kernel
def inherit(children: Array, parents_flat: Array, parent_of: Array) -> None:
    """`parent_of` has a row of particle numbers for each block of children. They start with equal weights."""
    firsts = np.empty(LANES, u4)
    for number in range(len(children)):
        child = children[number]
        parents = parent_of[number]
        for lane in range(LANES):
            firsts[lane] = u4(parents[lane]) // u4(LANES) * u4(BLOCK) + u4(parents[lane]) % u4(LANES)
            child[LOG_WEIGHT + lane] = 0
        # Row by row: the children of a block have their parents in a few blocks, whose rows stay in the cache.
        for row in range(0, LOG_WEIGHT, LANES):
            source = parents_flat[row:]
            target = child[row:]
            for lane in range(LANES):
                target[lane] = source[firsts[lane]]
