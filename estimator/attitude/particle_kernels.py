"""The particle filter's work on each particle, compiled. Equation numbers are Coder's (2016).

Particles are kept in single precision, in blocks of `LANES`. A block is a flat array with one row of lanes for each
number of the state, so that `block[RATE + lane]` is one particle's rate about x. A block fits in the fastest cache,
and the compiler turns each loop over its lanes into vector instructions. Literals are wrapped in `f4`, since a plain
one would promote the arithmetic to double precision.
"""

import numpy as np

from estimator.attitude.quick_maths import f4, normal_pair, quick_exp, quick_log, u4
from skymodel.arrays import Array, inline_kernel, vector_kernel

LANES = 128

# Where each row starts in a block.
QX = 0 * LANES  # the quaternion from the body to GCRS
QY = 1 * LANES
QZ = 2 * LANES
QW = 3 * LANES
RATE = 4 * LANES  # three rows: the Kalman mean of the angular rate, rad/s
ACCELERATION = 7 * LANES  # three rows: the Kalman mean of the angular acceleration, rad/s^2
FLUX_SCALE = 10 * LANES  # the Kalman mean of the factor by which the model's brightness is off
FLUX_SCALE_VARIANCE = 11 * LANES
LOG_WEIGHT = 12 * LANES
BLOCK = 13 * LANES

# Where each row starts in the scratch array of `_predict_fluxes`.
_SUN_X = 0 * LANES  # the unit vector to the Sun in the body frame
_SUN_Y = 1 * LANES
_SUN_Z = 2 * LANES
_SITE_X = 3 * LANES  # the unit vector to the site in the body frame
_SITE_Y = 4 * LANES
_SITE_Z = 5 * LANES
_FLUX = 6 * LANES
_SQUARED_FACET_FLUXES = 7 * LANES
_SCRATCH = 8 * LANES

# The place of the scintillation term in the `noise` that `measurement_update` takes.
NOISE_SCINTILLATION = 2

_INVERSE_ROOT_2_PI = 0.39894228
# The logistic function of this multiple of x is the normal distribution function of x, to a hundredth.
_LOGISTIC_SCALE = 1.702
# The flux scale must stay positive, so one point can lower it to no less than this fraction.
_MIN_SCALE_RATIO = 0.2

_Triple = tuple[f4, f4, f4]


@vector_kernel
def advance(blocks: Array, first_block: int, coefficients: Array, key: int) -> None:
    """Make the time update in place: rotate each particle by a draw, and update its Kalman means with that draw.

    Args:
        blocks: The particles, shape (blocks, BLOCK).
        first_block: The place of the first of these among all the filter's blocks, which selects the random numbers.
        coefficients: A row for each body axis, as `Agility.step` gives them, shape (3, 9).
        key: A 32-bit seed, new for each step.
    """
    # Standard normal draws, which become the rotation vectors. They come in pairs, so a fourth row goes unused.
    draws = np.empty(4 * LANES, f4)
    for number in range(len(blocks)):
        block = blocks[number]
        counter = u4((first_block + number) * 2 * LANES)
        for lane in range(2 * LANES):
            draws[lane], draws[2 * LANES + lane] = normal_pair(u4(counter + u4(lane)), u4(key))

        for axis in range(3):
            (
                angle_by_rate,
                angle_by_acceleration,
                angle_offset,
                angle_sigma,
                rate_by_rate,
                rate_by_acceleration,
                rate_gain,
                acceleration_by_acceleration,
                acceleration_gain,
            ) = coefficients[axis]
            rates = block[RATE + axis * LANES :]
            accelerations = block[ACCELERATION + axis * LANES :]
            angles = draws[axis * LANES :]
            for lane in range(LANES):
                draw = angles[lane]
                rate = rates[lane]
                acceleration = accelerations[lane]
                # PF time update, Eq 85. This angle is also the Kalman filter's measurement, Eq 92.
                angles[lane] = (
                    angle_by_rate * rate + angle_by_acceleration * acceleration + angle_offset + angle_sigma * draw
                )
                # KF time update, Eq 93. The draw is the innovation, in standard deviations.
                rates[lane] = rate_by_rate * rate + rate_by_acceleration * acceleration + rate_gain * draw
                accelerations[lane] = acceleration_by_acceleration * acceleration + acceleration_gain * draw

        for lane in range(LANES):
            rx = draws[lane]
            ry = draws[LANES + lane]
            rz = draws[2 * LANES + lane]
            # The rotation vector r has the quaternion (r tan(h) / 2h, 1), unnormalised, where h is half its angle.
            # Here `vector / scalar` is a Padé approximant of tan(h) / 2h, good to a rotation of two radians.
            half_angle2 = (rx * rx + ry * ry + rz * rz) * f4(0.25)
            vector = f4(0.5) * (f4(105) - f4(10) * half_angle2)
            scalar = f4(105) + half_angle2 * (half_angle2 - f4(45))

            # It multiplies the attitude on the right, being a rotation in the body frame.
            x = block[QX + lane]
            y = block[QY + lane]
            z = block[QZ + lane]
            w = block[QW + lane]
            new_x = scalar * x + vector * (w * rx + y * rz - z * ry)
            new_y = scalar * y + vector * (w * ry + z * rx - x * rz)
            new_z = scalar * z + vector * (w * rz + x * ry - y * rx)
            new_w = scalar * w - vector * (x * rx + y * ry + z * rz)
            inverse_norm = f4(1) / np.sqrt(new_x * new_x + new_y * new_y + new_z * new_z + new_w * new_w)
            block[QX + lane] = new_x * inverse_norm
            block[QY + lane] = new_y * inverse_norm
            block[QZ + lane] = new_z * inverse_norm
            block[QW + lane] = new_w * inverse_norm


@inline_kernel
def _into_body(x: f4, y: f4, z: f4, w: f4, v: _Triple) -> _Triple:
    """Rotate the GCRS vector `v` by the inverse of a quaternion."""
    tx = f4(2) * (v[1] * z - v[2] * y)
    ty = f4(2) * (v[2] * x - v[0] * z)
    tz = f4(2) * (v[0] * y - v[1] * x)
    return v[0] + w * tx + ty * z - tz * y, v[1] + w * ty + tz * x - tx * z, v[2] + w * tz + tx * y - ty * x


@inline_kernel
def _predict_fluxes(block: Array, facets: Array, lighting: Array, scratch: Array) -> None:
    """Write to `scratch` the flux of each particle of a block, which is h of Eq 85, and its facets' sum of squares."""
    sun = (lighting[0], lighting[1], lighting[2])
    site = (lighting[3], lighting[4], lighting[5])
    cos_phase = lighting[6]
    bisector_length2 = f4(2) + f4(2) * cos_phase  # of the sum of the two unit vectors
    for lane in range(LANES):
        x = block[QX + lane]
        y = block[QY + lane]
        z = block[QZ + lane]
        w = block[QW + lane]
        scratch[_SUN_X + lane], scratch[_SUN_Y + lane], scratch[_SUN_Z + lane] = _into_body(x, y, z, w, sun)
        scratch[_SITE_X + lane], scratch[_SITE_Y + lane], scratch[_SITE_Z + lane] = _into_body(x, y, z, w, site)
        scratch[_FLUX + lane] = lighting[7]  # the stray light
        scratch[_SQUARED_FACET_FLUXES + lane] = f4(0)

    for index in range(len(facets)):
        nx, ny, nz, is_hinged, diffuse, peak, sharpness = facets[index]
        for lane in range(LANES):
            cos_sun = nx * scratch[_SUN_X + lane] + ny * scratch[_SUN_Y + lane] + nz * scratch[_SUN_Z + lane]
            cos_site = nx * scratch[_SITE_X + lane] + ny * scratch[_SITE_Y + lane] + nz * scratch[_SITE_Z + lane]
            if is_hinged:
                # So far the cosines are the hinge's. The panel's normal is the Sun's direction across the hinge.
                sin_sun = np.sqrt(max(f4(1) - cos_sun * cos_sun, f4(1e-12)))
                cos_site = (cos_phase - cos_sun * cos_site) / sin_sun
                cos_sun = sin_sun
            cos_sun = max(cos_sun, f4(0))
            cos_site = max(cos_site, f4(0))

            flux = diffuse * cos_sun * cos_site
            if peak:
                # Cook and Torrance's lobe: Beckmann's distribution in the angle from the normal to the bisector,
                # times the fraction of the microfacets that are neither masked nor shadowed.
                along_normal = max(cos_sun + cos_site, f4(1e-3))
                secant2 = bisector_length2 / (along_normal * along_normal)
                unmasked = min(f4(1), f4(4) * along_normal * min(cos_sun, cos_site) / bisector_length2)
                flux += peak * unmasked * secant2 * secant2 * quick_exp(sharpness * (f4(1) - secant2))
            scratch[_FLUX + lane] += flux
            scratch[_SQUARED_FACET_FLUXES + lane] += flux * flux


@vector_kernel
def fluxes(blocks: Array, facets: Array, lighting: Array, out: Array) -> None:
    """Predict each particle's flux, before its flux scale is applied.

    Args:
        blocks: The particles, shape (blocks, BLOCK).
        facets: As `Surfaces.rows` gives them, shape (facets, 7).
        lighting: The GCRS unit vectors to the Sun and to the site, the cosine between them, and the stray flux that
            is there in any attitude, shape (8,).
        out: Receives the fluxes, shape (blocks, LANES).
    """
    scratch = np.empty(_SCRATCH, f4)
    for number in range(len(blocks)):
        _predict_fluxes(blocks[number], facets, lighting, scratch)
        for lane in range(LANES):
            out[number, lane] = scratch[_FLUX + lane]


@vector_kernel
def measurement_update(blocks: Array, facets: Array, lighting: Array, noise: Array, log_likelihoods: Array) -> None:
    """Find each particle's likelihood, and update its flux scale in place. Its weight is left as it is.

    Fluxes are in units of the measured one, so the measurement is 1.

    Args:
        blocks: The particles, shape (blocks, BLOCK).
        facets: As for `fluxes`.
        lighting: As for `fluxes`.
        noise: The variance at no flux, per unit flux and per unit squared flux (Eq 66); the relative variance of each
            facet's flux (Eq 136); the flux scale's relative process noise; the density of outliers; and whether the
            measurement is only an upper limit. Its shape is (7,).
        log_likelihoods: Receives the result, shape (blocks, LANES).
    """
    background, shot, scintillation, facet_variance, walk_variance, outlier_density, is_limit = noise
    scratch = np.empty(_SCRATCH, f4)
    for number in range(len(blocks)):
        block = blocks[number]
        out = log_likelihoods[number]
        _predict_fluxes(block, facets, lighting, scratch)
        for lane in range(LANES):
            flux = scratch[_FLUX + lane]
            scale = block[FLUX_SCALE + lane]
            scale_variance = block[FLUX_SCALE_VARIANCE + lane] + walk_variance * scale * scale
            predicted = scale * flux

            # R of Eq 66 at this particle's own flux, with the model's error of Eq 136.
            noise_variance = (
                background
                + predicted * (shot + scintillation * predicted)
                + facet_variance * scale * scale * scratch[_SQUARED_FACET_FLUXES + lane]
            )
            inverse_sigma = f4(1) / np.sqrt(noise_variance + scale_variance * flux * flux)
            innovation = (f4(1) - predicted) * inverse_sigma  # Eq 89, in standard deviations

            if is_limit:
                # The probability of a flux below the limit.
                likelihood = f4(1) / (f4(1) + quick_exp(min(f4(-_LOGISTIC_SCALE) * innovation, f4(60))))
            else:
                # Eq 90, with the square root of 2 pi R where the paper misprints a square. R differs by particle.
                likelihood = f4(_INVERSE_ROOT_2_PI) * inverse_sigma * quick_exp(f4(-0.5) * innovation * innovation)

            # The Kalman update of the flux scale counts as far as the point is no outlier to this particle.
            inlier_probability = f4(0) if is_limit else likelihood / (likelihood + outlier_density)
            gain = scale_variance * flux * inverse_sigma
            block[FLUX_SCALE + lane] = max(scale + inlier_probability * gain * innovation, f4(_MIN_SCALE_RATIO) * scale)
            block[FLUX_SCALE_VARIANCE + lane] = max(scale_variance - inlier_probability * gain * gain, f4(0))
            out[lane] = quick_log(likelihood + outlier_density)


@vector_kernel
def trial_weights(
    blocks: Array, log_likelihoods: Array, power: f4, log_divisor: f4, weights: Array
) -> tuple[float, float]:
    """Find the particles' weights times their likelihoods, without changing the particles.

    Args:
        blocks: The particles, shape (blocks, BLOCK).
        log_likelihoods: From `measurement_update`, shape (blocks, LANES).
        power: The likelihoods are raised to this, which is below one if they are tempered.
        log_divisor: The logarithm of a number by which every weight is divided.
        weights: Receives the weights, shape (blocks, LANES).

    Returns:
        The sum of the weights, and the sum of their squares.
    """
    total = np.float64(0)
    squares = np.float64(0)
    for number in range(len(blocks)):
        block = blocks[number]
        block_log_likelihoods = log_likelihoods[number]
        out = weights[number]
        # Single precision is enough for the sums within one block.
        block_total = f4(0)
        block_squares = f4(0)
        for lane in range(LANES):
            weight = quick_exp(block[LOG_WEIGHT + lane] + power * block_log_likelihoods[lane] - log_divisor)
            block_total = block_total + weight
            block_squares = block_squares + weight * weight
            out[lane] = weight
        total = total + block_total
        squares = squares + block_squares
    return float(total), float(squares)


@vector_kernel
def accept_weights(blocks: Array, log_likelihoods: Array, power: f4, log_divisor: f4) -> None:
    """Give the particles the weights that `trial_weights` finds from the same arguments."""
    for number in range(len(blocks)):
        block = blocks[number]
        block_log_likelihoods = log_likelihoods[number]
        for lane in range(LANES):
            block[LOG_WEIGHT + lane] += power * block_log_likelihoods[lane] - log_divisor


@vector_kernel
def copy_parents(children: Array, parents_flat: Array, parent_of: Array) -> None:
    """Fill blocks with copies of the resampled particles, at equal weights.

    Args:
        children: The blocks to fill, shape (blocks, BLOCK).
        parents_flat: All the old blocks, as one flat array.
        parent_of: The number of each child's parent among all the old particles, shape (blocks, LANES).
    """
    parent_offsets = np.empty(LANES, u4)
    for number in range(len(children)):
        child = children[number]
        parents = parent_of[number]
        for lane in range(LANES):
            parent_offsets[lane] = u4(parents[lane]) // u4(LANES) * u4(BLOCK) + u4(parents[lane]) % u4(LANES)
            child[LOG_WEIGHT + lane] = 0
        # Row by row: the children of a block have their parents in a few blocks, whose rows stay in the cache.
        for row in range(0, LOG_WEIGHT, LANES):
            source = parents_flat[row:]
            target = child[row:]
            for lane in range(LANES):
                target[lane] = source[parent_offsets[lane]]
