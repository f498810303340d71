"""The Rao-Blackwellized particle filter in vectorised NumPy: the plain statement of the compiled one, and its peer."""

import numpy as np

from estimator.attitude.brdf_approximation import approximate_facets
from skymodel.constants import MAGNITUDES_PER_E_FOLD, SUN_MAGNITUDE
from skymodel.targets.bodies import Bodies


def cross(a, b):
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def into_body(quaternions, vector):
    twice = 2 * cross(vector, quaternions[:3])
    return vector[:, None] + quaternions[3] * twice + cross(twice, quaternions[:3])


def facet_fluxes(quaternions, facets, to_sun, to_site):
    lit, seen = (np.maximum(facets[:, :3] @ into_body(quaternions, vector), 0) for vector in (to_sun, to_site))
    diffuse, peak, sharpness = facets[:, 4:, None].swapaxes(0, 1)
    across2 = 2 + 2 * to_sun @ to_site
    upward = np.maximum(lit + seen, 1e-3)
    secant2 = across2 / upward**2
    unmasked = np.minimum(1, 4 * upward * np.minimum(lit, seen) / across2)
    return diffuse * lit * seen + peak * unmasked * secant2**2 * np.exp(np.maximum(sharpness * (1 - secant2), -80))


class NumpyFilter:
    """Each number is one contiguous row over the particles, which is NumPy's fastest layout. It resamples each step."""

    def __init__(self, model, method, quaternions, seed=0):
        self.facets = Bodies.of([model]).facets[0]
        self.method = method
        self.rng = np.random.default_rng(seed)
        self.state = np.vstack([quaternions.T, np.zeros((8, len(quaternions)))])
        self.state[10], self.covariances, self.tai_s = 1, method.agility.first_covariances, None

    def update(self, point):
        count = self.state.shape[1]
        method = self.method
        elapsed_s = point.tai_s - (self.tai_s or point.tai_s)
        q, rates, accelerations, gains, variances = self.state[:4], self.state[4:7], self.state[7:10], *self.state[10:]
        self.tai_s = point.tai_s
        if elapsed_s:
            steps, self.covariances = method.agility.step(self.covariances, elapsed_s)
            a, b, _, sigma, c, d, rate_gain, e, acceleration_gain = steps.T[:, :, None]
            draws = self.rng.standard_normal((3, count))
            turns = a * rates + b * accelerations + sigma * draws
            rates[:], accelerations[:] = (
                c * rates + d * accelerations + rate_gain * draws,
                e * accelerations + acceleration_gain * draws,
            )
            angles = np.sqrt((turns**2).sum(axis=0))
            vector = turns * (np.sin(angles / 2) / angles)
            scalar = np.cos(angles / 2)
            q[:3], q[3] = (
                scalar * q[:3] + q[3] * vector + cross(q, vector),
                scalar * q[3] - (q[:3] * vector).sum(axis=0),
            )
        per_m2 = 10 ** (0.4 * (point.magnitude - SUN_MAGNITUDE)) / (1000 * point.range_km) ** 2
        parts = facet_fluxes(
            q, approximate_facets(self.facets, point.to_sun @ point.to_site, per_m2), point.to_sun, point.to_site
        )
        fluxes = parts.sum(axis=0)
        floor, shot, flicker = point.variances
        variances += (method.random_walk_magnitude / MAGNITUDES_PER_E_FOLD) ** 2 * elapsed_s / 60 * gains**2
        expected = gains * fluxes
        spreads = floor + expected * (shot + flicker * expected) + variances * fluxes**2
        spreads += (method.facet_error * gains) ** 2 * (parts**2).sum(axis=0)
        tame = np.exp(-((1 - expected) ** 2) / (2 * spreads)) / np.sqrt(2 * np.pi * spreads)
        weights = tame + method.outlier_probability / 4
        pull = tame / weights * variances * fluxes / spreads
        gains[:], variances[:] = np.maximum(gains + pull * (1 - expected), 0.2 * gains), variances * (1 - pull * fluxes)
        reached = np.cumsum(weights)
        self.state = self.state.take(
            np.searchsorted(reached, (np.arange(count) + self.rng.random()) * reached[-1] / count), 1
        )
        return np.log(reached[-1] / count / MAGNITUDES_PER_E_FOLD)
