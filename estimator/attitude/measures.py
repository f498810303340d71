"""Coder's (2016, section 6.1) measures of how well a cloud of attitudes matches a pointing mode.

Rates are compared as the boresight's motion across the sky, which leaves out the roll, and only in the directions
in which the light curve has told something.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from estimator.attitude.cloud import Cloud
from skymodel.arrays import Array, angle_between_rad, length
from skymodel.radiometry import electrons_per_s
from skymodel.sky.directions import Direction

_OBSERVED_SHARE = 0.8  # of the prior's variance
_AIRY_UM = 2.44 * 0.55


@dataclass(frozen=True)
class Payload:
    """The camera that an object might track its subject with, and the subject; by default as in table 19."""

    aperture_m: float = 0.2
    f_number: float = 6.0
    pixel_um: float = 5.0
    efficiency: float = 0.54
    dark_e_px_s: float = 0.5
    read_noise_e: float = 10.0
    exposure_s: float = 1.0
    subject_magnitude: float = 16.0
    needed_snr: float = 15.0

    @property
    def tracking_limit_rad_s(self) -> float:
        """The fastest drift at which the streak still has the signal-to-noise ratio needed (Eqs 125 to 127)."""
        pixel_rad = self.pixel_um * 1e-6 / (self.aperture_m * self.f_number)
        still_px = max(np.pi / 4 * (_AIRY_UM * 1e-6 / self.aperture_m / pixel_rad) ** 2, 1.0)
        signal_e = float(electrons_per_s(self.subject_magnitude, self.aperture_m, self.efficiency)) * self.exposure_s
        allowed_px = ((signal_e / self.needed_snr) ** 2 - signal_e) / (
            self.dark_e_px_s * self.exposure_s + self.read_noise_e**2
        )
        return float(max(allowed_px - still_px, 0) * pixel_rad / np.sqrt(still_px) / self.exposure_s)


@dataclass(frozen=True)
class Match:
    """`angle_deg` is from the heaviest cluster's boresight. The others are None if no rate has been observed.

    `momentum_p` and `energy_p` are the chances of so large a difference in the rate and in its square, were the
    mode true. `tracking_probability` is that the rate's error is within a payload's limit.
    """

    angle_deg: float
    observable_axes: int
    mahalanobis: float | None
    momentum_p: float | None
    energy_p: float | None
    tracking_probability: float | None


def match(cloud: Cloud, axis: Array, toward: Array, motion_rad_s: Array, limit_rad_s: float) -> Match:
    """For a mode in which the body's `axis` points along `toward`, a unit vector that changes by `motion_rad_s`."""
    angle_rad = angle_between_rad(Rotation.from_quat(cloud.heaviest.quaternion).apply(axis), toward)
    turns = cloud.matrices
    across = Direction.of(toward).axes[:2]
    slopes = np.tensordot(np.tensordot(turns, across, (1, 1)), np.cross(np.eye(3), axis), (1, 1))
    errors_rad_s = np.einsum("nij,nj->ni", slopes, cloud.rates_rad_s) - across @ motion_rad_s
    within, prior = (
        np.tensordot(slopes * own, slopes, ((0, 2), (0, 2))) / len(slopes)
        for own in (cloud.rate_variances, cloud.prior_rate_variances)
    )
    variances, directions = np.linalg.eigh(np.cov(errors_rad_s.T) + within)
    is_observed = variances < _OBSERVED_SHARE * np.diag(directions.T @ prior @ directions)
    if not is_observed.any():
        return Match(float(np.degrees(angle_rad)), 0, None, None, None, None)
    seen = directions[:, is_observed]
    # Against the posterior's own covariance: Eq 121's factor of the particle count would reject every mode.
    distance2 = float(((errors_rad_s.mean(axis=0) @ seen) ** 2 / variances[is_observed]).sum())
    drawn_rad_s = np.random.default_rng(0).multivariate_normal(np.zeros(2), within, len(errors_rad_s)) + errors_rad_s
    wanted_rad_s = across @ motion_rad_s @ seen
    # The energy's distribution is far from Gaussian, so its test uses the particles themselves.
    centred_rad_s = (drawn_rad_s - drawn_rad_s.mean(axis=0)) @ seen
    faster = np.mean(length(wanted_rad_s + centred_rad_s) > length(wanted_rad_s + errors_rad_s.mean(axis=0) @ seen))
    return Match(
        float(np.degrees(angle_rad)),
        int(is_observed.sum()),
        float(np.sqrt(distance2)),
        float(chi2.sf(distance2, is_observed.sum())),
        float(min(2 * faster, 2 * (1 - faster)) if wanted_rad_s.any() else faster),
        float(np.mean(length(drawn_rad_s @ seen) < limit_rad_s)),
    )


def stillness_p(cloud: Cloud) -> float:
    """The momentum test against no rotation at all, about the body's three axes."""
    mean_rad_s = cloud.rates_rad_s.mean(axis=0)
    covariance = np.cov(cloud.rates_rad_s.T) + np.diag(cloud.rate_variances)
    return float(chi2.sf(mean_rad_s @ np.linalg.lstsq(covariance, mean_rad_s)[0], 3))
