"""Coder's (2016, section 6.1) measures of how well a cloud of attitudes matches a pointing mode.

Rates are compared as the boresight's motion across the sky, which leaves out the roll, and only in the directions
in which the light curve has told something.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from estimator.attitude.cloud import ParticleCloud
from skymodel.arrays import Array, angle_between_rad, length
from skymodel.radiometry import electrons_per_s
from skymodel.sky.directions import Direction

# A direction counts as observed once its variance is below this fraction of the prior's. The margin keeps the
# sampling noise of the particles from passing for information.
_OBSERVED_VARIANCE_RATIO = 0.8
# The angular diameter of the Airy disc times the aperture, 2.44 lambda, in green light.
_AIRY_UM = 2.44 * 0.55


@dataclass(frozen=True)
class Payload:
    """The camera with which an object might track its subject, and that subject. The defaults are Coder's table 19.

    Attributes:
        aperture_m: The diameter of the aperture.
        f_number: The focal length over that diameter.
        pixel_um: The pixel pitch.
        efficiency: The fraction of the photons at the aperture that become electrons.
        dark_e_px_s: The dark current.
        read_noise_e: The rms read noise of a pixel.
        exposure_s: The length of an exposure.
        subject_magnitude: The brightness of what it looks at.
        needed_snr: The signal-to-noise ratio at which that counts as seen.
    """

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
        psf_area_px = max(np.pi / 4 * (_AIRY_UM * 1e-6 / self.aperture_m / pixel_rad) ** 2, 1.0)
        signal_e = float(electrons_per_s(self.subject_magnitude, self.aperture_m, self.efficiency)) * self.exposure_s

        # The CCD equation, solved for the number of pixels over which the signal may be spread.
        pixel_variance_e2 = self.dark_e_px_s * self.exposure_s + self.read_noise_e**2
        max_area_px = ((signal_e / self.needed_snr) ** 2 - signal_e) / pixel_variance_e2
        return float(max(max_area_px - psf_area_px, 0) * pixel_rad / np.sqrt(psf_area_px) / self.exposure_s)


@dataclass(frozen=True)
class ModeMatch:
    """Coder's measures of one pointing mode. The last four are None if no rate has been observed.

    Attributes:
        angle_deg: The angle from the heaviest cluster's boresight to the mode's subject (Eq 99).
        observable_axes: In how many directions, of two, the boresight's motion has been observed.
        mahalanobis: The Mahalanobis distance of the mode's motion from the particles' (Eq 113).
        momentum_p: The p-value of the difference in the rate (Eqs 115 and 120), were the mode true.
        energy_p: The p-value of the difference in the rate's square (Eq 117).
        tracking_probability: The probability that the rate's error (Eq 124) is within a payload's limit.
    """

    angle_deg: float
    observable_axes: int
    mahalanobis: float | None
    momentum_p: float | None
    energy_p: float | None
    tracking_probability: float | None


def match(cloud: ParticleCloud, axis: Array, toward: Array, motion_rad_s: Array, limit_rad_s: float) -> ModeMatch:
    """Compare a cloud with a mode in which one of the body's axes follows a subject.

    Args:
        cloud: The posterior of the attitude and the rate.
        axis: The boresight, a unit vector in the body frame, shape (3,).
        toward: The unit vector to the subject in GCRS, shape (3,).
        motion_rad_s: The time derivative of `toward`, shape (3,).
        limit_rad_s: The largest error in the rate at which a payload would still see the subject.
    """
    boresight = Rotation.from_quat(cloud.heaviest.quaternion).apply(axis)
    angle_deg = float(np.degrees(angle_between_rad(boresight, toward)))

    # Each particle's Jacobian, shape (2, 3), takes its body rate to the boresight's motion east and north.
    sky_axes = Direction.of(toward).axes[:2]
    sky_axes_in_body = np.tensordot(cloud.matrices, sky_axes, (1, 1))
    jacobians = np.tensordot(sky_axes_in_body, np.cross(np.eye(3), axis), (1, 1))
    errors_rad_s = np.einsum("nij,nj->ni", jacobians, cloud.rates_rad_s) - sky_axes @ motion_rad_s
    mean_error_rad_s = errors_rad_s.mean(axis=0)

    # The mixture's covariance is that between the particles plus that within each.
    kalman_covariance = _mean_projection(jacobians, cloud.rate_variances)
    prior_covariance = _mean_projection(jacobians, cloud.prior_rate_variances)
    variances, directions = np.linalg.eigh(np.cov(errors_rad_s.T) + kalman_covariance)
    is_observed = variances < _OBSERVED_VARIANCE_RATIO * np.diag(directions.T @ prior_covariance @ directions)
    if not is_observed.any():
        return ModeMatch(angle_deg, 0, None, None, None, None)
    observed_axes = directions[:, is_observed]

    # Against the posterior's own covariance: Eq 121's factor of the particle count would reject every mode.
    mahalanobis2 = float(((mean_error_rad_s @ observed_axes) ** 2 / variances[is_observed]).sum())

    # The energy's distribution is far from Gaussian, so its test uses the particles themselves.
    rng = np.random.default_rng(0)
    sampled_errors_rad_s = rng.multivariate_normal(np.zeros(2), kalman_covariance, len(errors_rad_s)) + errors_rad_s
    mode_rate_rad_s = sky_axes @ motion_rad_s @ observed_axes
    scatter_rad_s = (sampled_errors_rad_s - sampled_errors_rad_s.mean(axis=0)) @ observed_axes
    estimated_speed_rad_s = length(mode_rate_rad_s + mean_error_rad_s @ observed_axes)
    upper_tail = np.mean(length(mode_rate_rad_s + scatter_rad_s) > estimated_speed_rad_s)
    # Nothing is slower than a mode at rest, so that test has one side only.
    energy_p = min(2 * upper_tail, 2 * (1 - upper_tail)) if mode_rate_rad_s.any() else upper_tail

    return ModeMatch(
        angle_deg=angle_deg,
        observable_axes=int(is_observed.sum()),
        mahalanobis=float(np.sqrt(mahalanobis2)),
        momentum_p=float(chi2.sf(mahalanobis2, is_observed.sum())),
        energy_p=float(energy_p),
        tracking_probability=float(np.mean(length(sampled_errors_rad_s @ observed_axes) < limit_rad_s)),
    )


def zero_rate_p_value(cloud: ParticleCloud) -> float:
    """Return the p-value of the momentum test against no rotation at all, about the body's three axes."""
    mean_rad_s = cloud.rates_rad_s.mean(axis=0)
    covariance = np.cov(cloud.rates_rad_s.T) + np.diag(cloud.rate_variances)
    mahalanobis2 = mean_rad_s @ np.linalg.lstsq(covariance, mean_rad_s)[0]
    return float(chi2.sf(mahalanobis2, 3))


def _mean_projection(jacobians: Array, variances: Array) -> Array:
    """Return J diag(variances) J', averaged over the particles."""
    return np.asarray(np.tensordot(jacobians * variances, jacobians, ((0, 2), (0, 2))) / len(jacobians))
