"""The experts that predict a magnitude from a model and one of its pointing modes.

Each is a linear Kalman filter whose state is what the model may have wrong. The magnitude is linearised about the
model as drawn, so the Jacobians do not depend on the state and are found for many times at once.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import log_ndtr

from estimator.filters.kalman_bank import KalmanBank
from estimator.mode.point import PhotometricPoint
from skymodel.arrays import Array, dot
from skymodel.constants import MAGNITUDES_PER_E_FOLD
from skymodel.elements.propagation import Propagator
from skymodel.targets.brightness import Lighting, magnitude_of
from skymodel.targets.model import TargetModel
from skymodel.targets.pointing import body_from_gcrs
from skymodel.targets.uncertainty import ModelUncertainty
from skymodel.visibility.view import View

# The layout of an expert's state. Each number is in units of its prior sigma, but for those in magnitudes.
_OFFSET = 0  # the overall brightness
_DRIFT = 1  # a Gauss-Markov error in magnitudes, whose sigma differs by expert
_TILTS = slice(2, 5)  # a small rotation about the body's axes
_ROLL = 5  # how far the roll lies between two experts' own
_LIMB = 6  # likewise for the limb darkening
_GLOSSES = [7, 8, 9]  # the strengths of lobes that the model lacks, one for each of `_GLOSS_EXPONENTS`
# States 10 and 11 are the strength of the model's own lobes and its growth with phase, and 12 is the stray light.
_FIRST_FACET = 13  # the strengths of the strongest facets
# Each channel after the first appends a drift and a zero point of its own, in magnitudes.
_STATES_PER_CHANNEL = 2
_ATTITUDE_STATES = slice(_DRIFT, _ROLL + 1)  # those that say nothing of another mode

# An open roll is covered by experts 4 degrees apart, which is close enough for `_ROLL` to interpolate linearly.
_ROLL_COUNT = 90
# Only the strongest facets have a state each, since the cost grows as the square of the state's size.
_FACETS_WITH_STATES = 8
# The step of the central differences by attitude. It is about the default tilt, so it sees a facet that a tilt of
# that size would bring into view.
_DIFFERENCE_STEP_RAD = 0.01

# Limb darkening goes as cosine / (cosine + _LIMB_COSINE), for the Sun and for the site. It is normalised to no change
# at a typical cosine, so that it does not stand in for the overall brightness.
_LIMB_COSINE = 0.4
_TYPICAL_COSINE = 0.7
_MIN_COSINE = 0.03  # keeps the logarithm finite at grazing light
# The exponents of the darkening that have experts, with their prior weights: the model's own law, a coated surface
# and a dusty one. The `_LIMB` state, with this sigma, covers what lies between them.
_LIMB_EXPONENTS_AND_WEIGHTS = ((0.0, 0.45), (1.0, 0.25), (-0.5, 0.1))
_LIMB_SIGMA = 0.25
_EXTRA_DRIFT_WEIGHT = 0.2  # the prior weight of the expert for each drift after the first

# A broad, a middling and a narrow lobe, whose sum can stand for one of any width between.
_GLOSS_EXPONENTS = (5.0, 15.0, 60.0)
_GLOSS_SLACK = 0.5  # in sigmas: drawing a lobe of another width may take a little less of one of these

# What is still wrong changes as the object turns relative to the Sun and the site, and slowly anyway.
_DRIFT_ANGLE_RAD = 0.7
_DRIFT_TIME_S = 6 * 3600.0
_ZERO_POINT_MAGNITUDE = 0.05  # how far one site's magnitudes may lie from another's

# The surfaces are estimated from experts with this fraction of the leader's weight, thinned to bound the cost.
_MIN_RELATIVE_WEIGHT = 0.01
_MAX_POOLED_EXPERTS = 200
_NEW_FACES_SIGMA = 0.1  # of the overall brightness's prior sigma: another mode shows other surfaces


class SurfaceEstimate(NamedTuple):
    """The mean and covariance of the states that all channels share, with those of the attitude set to zero."""

    mean: Array
    covariance: Array


@dataclass(frozen=True)
class Prediction:
    """The measurement model, linearised for several times.

    Attributes:
        magnitudes: What the model as drawn predicts, shape (times, experts).
        jacobians: The derivatives of those by the states that all channels share, shape (times, experts, states).
    """

    magnitudes: Array
    jacobians: Array


class PointingExperts:
    """An expert for each mode, each roll if the mode leaves that open, and each variant of the reflectance law.

    An expert's state is what the model may have wrong: its overall brightness, a drifting error, a small tilt, some
    gloss, its darkening at grazing light, and the strength of each facet. Its likelihood is therefore marginal over
    all of them. The experts are ordered by mode, then by roll, then by variant.

    Args:
        model: The object's shape and its pointing modes.
        others: The orbits of any objects that the modes point at, by NORAD number.
        uncertainty: The prior sigmas of the states.

    Attributes:
        mode_index: The place in the model of each expert's mode.
        prior_weights: Each expert's prior weight within its mode, not normalised.
        prior_surfaces: What is known of the surfaces before any point.
    """

    def __init__(self, model: TargetModel, others: Mapping[int, Propagator], uncertainty: ModelUncertainty) -> None:
        self._model = model
        self._others = others
        self._uncertainty = uncertainty

        # An attitude is a mode at one roll.
        open_rolls_rad = np.linspace(0, 2 * np.pi, _ROLL_COUNT, endpoint=False)
        self._rolls_rad = [np.zeros(1) if mode.roll else open_rolls_rad for mode in model.modes]
        mode_of_attitude = np.repeat(np.arange(len(model.modes)), [len(rolls) for rolls in self._rolls_rad])
        attitude_count = len(mode_of_attitude)
        roll_axes = np.array([np.multiply(mode.point.axis, not mode.roll) for mode in model.modes])
        self._roll_axes = roll_axes[mode_of_attitude]  # zero where the mode fixes the roll

        self._limb_exponents, drifts_magnitude, weights = _variants(uncertainty).T
        self.prior_weights = np.tile(weights, attitude_count)
        self.mode_index = np.repeat(mode_of_attitude, len(weights))
        self._nominal_rolls_rad = np.repeat(np.concatenate(self._rolls_rad), len(weights))
        # Each expert's own exponent, in the units of the `_LIMB` state.
        self._nominal_limbs = np.tile(self._limb_exponents / (_LIMB_SIGMA * (uncertainty.limb or 1)), attitude_count)

        self._albedos = np.array([facet.material.albedo for facet in model.facets])
        strengths_m2 = self._albedos / np.pi * [facet.area_m2 for facet in model.facets]
        self._stray_m2 = uncertainty.stray_light * float(strengths_m2.sum()) / 4
        self._strongest_facets = np.argsort(-strengths_m2)[:_FACETS_WITH_STATES]
        self._diffuse, specular = np.transpose([facet.material.diffuse_and_mirrored for facet in model.facets])
        self._min_gloss = -_GLOSS_SLACK - specular.max() / (uncertainty.gloss or 1)

        self._shared_size = _FIRST_FACET + len(self._strongest_facets)
        self._prior_variances = np.ones((len(self.mode_index), self._shared_size))
        self._prior_variances[:, _DRIFT] = np.tile(drifts_magnitude, attitude_count) ** 2
        self._bank = KalmanBank(self._prior_variances)
        self.prior_surfaces = self.surface_estimate(np.ones(1))

    def rolls_rad(self, experts: Array) -> Array:
        """Return the estimated roll of each of some experts, given by their numbers."""
        corrections_rad = np.pi / _ROLL_COUNT * self._bank.means[experts, _ROLL]
        return np.asarray(self._nominal_rolls_rad[experts] + corrections_rad)

    def predict(self, view: View) -> Prediction:
        """Linearise every expert's magnitude at each time of a view."""
        uncertainty = self._uncertainty
        modes = zip(self._model.modes, self._rolls_rad, strict=True)
        attitudes = np.concatenate([body_from_gcrs(mode, view, self._others, rolls_rad) for mode, rolls_rad in modes])
        lighting = Lighting(self._model.facets, attitudes, view)

        # Fluxes have the shape (attitudes, times, facets).
        nominal = lighting.fluxes()
        matt = np.minimum(lighting.fluxes(self._diffuse / np.pi), nominal)
        log_darkening = _log_darkening(lighting)
        per_rad, steepest_per_rad = self._flux_derivatives(attitudes, view, nominal)
        tilt_rad = np.radians(uncertainty.tilt_deg)

        glosses = uncertainty.gloss * self._gloss_fluxes(lighting)
        stray = np.broadcast_to(self._stray_m2 / (view.range_km * 1000) ** 2, nominal.shape[:-1])
        background = glosses.sum(axis=-1) / 4 + stray + 1e-30
        # The laws disagree on a lobe's strength, and most of all on how that grows toward a large phase angle.
        lobe = uncertainty.lobe * (nominal - matt).sum(axis=-1)
        by_lobe = np.stack([lobe, lobe * (1 - lighting.cos_phase)], axis=-1)

        magnitudes = np.empty((len(view.tai_s), len(attitudes), len(self._limb_exponents)))
        jacobians = np.empty((*magnitudes.shape, self._shared_size))
        jacobians[..., _OFFSET] = uncertainty.offset_magnitude
        jacobians[..., _DRIFT] = 1.0
        for variant, exponent in enumerate(self._limb_exponents):
            # Only the matt part of each facet's flux is darkened.
            dimming = np.exp(exponent * log_darkening)
            darkened_matt = matt * dimming
            factors = 1 + (dimming - 1) * (matt + 1e-40) / (nominal + 1e-40)
            fluxes = nominal * factors
            total = fluxes.sum(axis=-1) + background
            by_rotation = np.einsum("katf,atf->atk", per_rad, factors)

            # The total flux's derivatives, in the order of the state from `_TILTS` on.
            by_states = [
                tilt_rad * by_rotation,
                np.pi / _ROLL_COUNT * dot(by_rotation, self._roll_axes[:, None])[..., None],
                _LIMB_SIGMA * uncertainty.limb * dot(darkened_matt, log_darkening)[..., None],
                glosses,
                by_lobe,
                stray[..., None],
                # A facet may be askew by itself, which matters most where it is edge-on to the Sun or the site.
                np.hypot(uncertainty.facet * fluxes, tilt_rad * steepest_per_rad * factors)[
                    ..., self._strongest_facets
                ],
            ]
            to_magnitude = -MAGNITUDES_PER_E_FOLD / total[..., None]
            magnitudes[:, :, variant] = magnitude_of(total).T
            jacobians[:, :, variant, _TILTS.start :] = (np.concatenate(by_states, -1) * to_magnitude).swapaxes(0, 1)

        time_count = len(magnitudes)
        return Prediction(magnitudes.reshape(time_count, -1), jacobians.reshape(time_count, -1, self._shared_size))

    def expected_magnitudes(self, prediction: Prediction, index: int, experts: Array) -> Array:
        """Return what some experts expect at the prediction's time number `index`, given what they have learned."""
        corrections = dot(prediction.jacobians[index, experts], self._bank.means[experts, : self._shared_size])
        return np.asarray(prediction.magnitudes[index, experts] + corrections)

    def step(self, prediction: Prediction, index: int, point: PhotometricPoint) -> Array:
        """Take in the point at the prediction's time number `index`, and return each expert's log-likelihood of it."""
        jacobians, drift = self._channel_jacobians(prediction.jacobians[index], point.channel)

        # Time update: the drift and the tilts are first-order Gauss-Markov processes, and the rest are constant. All
        # channels share the tilts, so those decay only over the time that no other channel's point has covered.
        correlations = np.ones(jacobians.shape[1])
        correlations[drift] = np.exp(-point.turn_rad / _DRIFT_ANGLE_RAD - point.elapsed_s / _DRIFT_TIME_S)
        correlations[_TILTS] = correlations[drift] ** point.unshared_fraction
        self._bank.fade(correlations, (1 - correlations**2) * self._prior_variances)

        # Measurement update. The change in the feasible probability makes the Gaussian prior a truncated one.
        residuals = point.magnitude - prediction.magnitudes[index]
        log_feasible_before = self._log_probability_of_feasible_gloss()
        variances = np.full(len(residuals), point.variance)
        log_likelihoods = self._bank.update(jacobians, residuals, variances, point.is_limit)
        return np.asarray(log_likelihoods + self._log_probability_of_feasible_gloss() - log_feasible_before)

    def surface_estimate(self, weights: Array) -> SurfaceEstimate:
        """Pool what the experts know of the surfaces into one Gaussian, given the experts' weights.

        An object that changes mode keeps its surfaces, so a new mode starts from this.
        """
        pooled = np.flatnonzero(weights > _MIN_RELATIVE_WEIGHT * weights.max())
        pooled = pooled[:: len(pooled) // _MAX_POOLED_EXPERTS + 1]
        pooled_weights = weights[pooled] / weights[pooled].sum()

        shared = slice(self._shared_size)
        means = self._bank.means[pooled, shared]
        means[:, _LIMB] += self._nominal_limbs[pooled]
        mean = pooled_weights @ means
        within = np.tensordot(pooled_weights, self._bank.covariances[pooled, shared, shared], 1)
        covariance = within + (means - mean).T * pooled_weights @ (means - mean)

        mean[_ATTITUDE_STATES] = 0
        covariance[_ATTITUDE_STATES] = 0
        covariance[:, _ATTITUDE_STATES] = 0
        covariance[_OFFSET, _OFFSET] += _NEW_FACES_SIGMA**2
        return SurfaceEstimate(mean, covariance)

    def restart(self, experts: Array, surfaces: SurfaceEstimate) -> None:
        """Start some experts again from `surfaces`, with the states of the attitude and the channels at their prior."""
        shared = slice(self._shared_size)
        self._bank.means[experts] = 0.0
        self._bank.means[experts, shared] = surfaces.mean
        self._bank.means[experts, _LIMB] -= self._nominal_limbs[experts]

        self._bank.covariances[experts] = 0.0
        self._bank.covariances[experts, shared, shared] = surfaces.covariance
        reset = np.r_[_ATTITUDE_STATES, self._shared_size : self._prior_variances.shape[1]]
        self._bank.covariances[experts[:, None], reset, reset] = self._prior_variances[experts[:, None], reset]

    def _flux_derivatives(self, attitudes: Array, view: View, nominal: Array) -> tuple[Array, Array]:
        """Differentiate each facet's flux by a rotation of the body.

        Returns:
            The central differences about each axis, shape (3, attitudes, times, facets), and the size of the largest
            one-sided difference, shape (attitudes, times, facets). Both are per radian.
        """
        steps = Rotation.from_rotvec(_DIFFERENCE_STEP_RAD * np.vstack([np.eye(3), -np.eye(3)])).as_matrix()
        changes = np.array([Lighting(self._model.facets, step @ attitudes, view).fluxes() - nominal for step in steps])
        central = (changes[:3] - changes[3:]) / (2 * _DIFFERENCE_STEP_RAD)
        return central, np.abs(changes).max(axis=0) / _DIFFERENCE_STEP_RAD

    def _channel_jacobians(self, jacobians: Array, channel: int) -> tuple[Array, int]:
        """Widen the Jacobians to the whole state, which is first extended if the channel is new.

        Returns:
            The Jacobians of a point in this channel, and the place in the state of the channel's drift.
        """
        drift = self._shared_size + _STATES_PER_CHANNEL * (channel - 1) if channel else _DRIFT
        while self._prior_variances.shape[1] <= drift:
            zero_point_variances = np.full(len(jacobians), _ZERO_POINT_MAGNITUDE**2)
            added = np.column_stack([self._prior_variances[:, _DRIFT], zero_point_variances])
            self._prior_variances = np.hstack([self._prior_variances, added])
            self._bank.extend(added)

        channel_states = self._prior_variances.shape[1] - self._shared_size
        if channel_states:
            jacobians = np.pad(jacobians, [(0, 0), (0, channel_states)])
        if channel:
            jacobians[:, _DRIFT] = 0.0
            jacobians[:, drift : drift + _STATES_PER_CHANNEL] = 1.0
        return jacobians, drift

    def _log_probability_of_feasible_gloss(self) -> Array:
        """Return each expert's log-probability that its surfaces lose no more gloss than the model gives them."""
        sigmas = np.sqrt(np.maximum(self._bank.covariances[:, _GLOSSES, _GLOSSES], 1e-6))
        return np.asarray(log_ndtr((self._bank.means[:, _GLOSSES] - self._min_gloss) / sigmas).sum(axis=1))

    def _gloss_fluxes(self, lighting: Lighting) -> Array:
        """Return the flux if every facet were wholly glossy, for each width of Ashikhmin and Shirley's (2000) lobe."""
        cos_half_phase = np.sqrt(np.maximum((1 + lighting.cos_phase) / 2, 1e-6))[:, None]
        cos_from_bisector = np.minimum((lighting.cos_incidence + lighting.cos_emission) / (2 * cos_half_phase), 1)
        fresnel = self._albedos + (1 - self._albedos) * (1 - cos_half_phase) ** 5  # Schlick's approximation
        larger_cosine = np.maximum(np.maximum(lighting.cos_incidence, lighting.cos_emission), 1e-6)
        factor = fresnel / (8 * np.pi * cos_half_phase * larger_cosine)
        totals = [lighting.fluxes((n + 1) * cos_from_bisector**n * factor).sum(axis=-1) for n in _GLOSS_EXPONENTS]
        return np.stack(totals, axis=-1)


def _variants(uncertainty: ModelUncertainty) -> Array:
    """Return a row for each of an attitude's experts: its limb exponent, its drift's sigma and its prior weight."""
    first_drift, *other_drifts = uncertainty.drift_magnitude
    rows = [
        (uncertainty.limb * exponent, first_drift, weight)
        for exponent, weight in _LIMB_EXPONENTS_AND_WEIGHTS
        if uncertainty.limb or not exponent
    ]
    rows += [(0, drift, _EXTRA_DRIFT_WEIGHT) for drift in other_drifts]
    return np.array(rows)


def _log_darkening(lighting: Lighting) -> Array:
    """Return the logarithm of about how much darker than Lambert's a coated facet is, when lit or seen at a slant.

    A dusty one is brighter, which a negative exponent gives.
    """
    cosines = np.maximum([lighting.cos_incidence, lighting.cos_emission], _MIN_COSINE)
    return np.asarray(np.log((1 + _LIMB_COSINE / _TYPICAL_COSINE) / (1 + _LIMB_COSINE / cosines)).sum(axis=0))
