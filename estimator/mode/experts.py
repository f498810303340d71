"""The experts that predict a magnitude from a model and one of its pointing modes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import log_ndtr

from estimator.filters.kalman_bank import KalmanBank
from estimator.mode.point import Point
from skymodel.arrays import Array, dot
from skymodel.constants import MAGNITUDES_PER_E_FOLD
from skymodel.elements.propagation import Propagator
from skymodel.targets.brightness import Lighting, magnitude_of
from skymodel.targets.model import TargetModel
from skymodel.targets.pointing import body_from_gcrs
from skymodel.targets.uncertainty import ModelUncertainty
from skymodel.visibility.view import View

Knowledge = tuple[Array, Array]
_ROLLS = 90
_FACETS_WITH_OWN_ERROR = 8
_NUDGE_RAD = 0.01
_LIMB_COSINE = 0.4
_TYPICAL_COSINE = 0.7
_LIMB_SIGMA = 0.25
# The prior shares of the model's own law, of a coated surface and of a dusty one; and of each larger drift.
_LIMBS = ((0.0, 0.45), (1.0, 0.25), (-0.5, 0.1))
_DRIFT_SHARE = 0.2
_GLOSS_EXPONENTS = (5.0, 15.0, 60.0)
_GLOSSES = [7, 8, 9]
_GLOSS_SLACK = 0.5  # in sigmas: drawing a lobe of another width may take a little less of one of these
# What is still wrong changes as the object turns relative to the Sun and the site, and slowly anyway.
_DRIFT_ANGLE_RAD = 0.7
_DRIFT_TIME_S = 6 * 3600.0
_DRIFT = 1
_TILTS = slice(2, 5)
_ZERO_POINT_MAGNITUDE = 0.05  # how far one site's magnitudes may lie from another's
_OF_THE_ATTITUDE = slice(1, 6)
_TRUSTED_SHARE = 0.01
_MOST_TRUSTED = 200
_NEW_FACES_SHARE = 0.1  # of the overall doubt: another mode shows other surfaces
# each as far as it lies between two experts' own
_ROLL = 5
_LIMB = 6


@dataclass(frozen=True)
class Prediction:
    """For each time and expert: the magnitude, and its slope by each state."""

    magnitudes: Array
    slopes: Array


class PointingExperts:
    """An expert for each mode, each roll if the mode leaves that open, and each kind of fault in the model's law.

    An expert's state is what the model may have wrong: its overall brightness, a wandering error, a small
    tilt, some gloss, its darkening at grazing light, and the strength of each facet. Its likelihood is therefore
    marginal over all of them.
    """

    def __init__(self, model: TargetModel, others: Mapping[int, Propagator], doubts: ModelUncertainty) -> None:
        self._model = model
        self._others = others
        self._doubts = doubts
        open_roll_rad = np.linspace(0, 2 * np.pi, _ROLLS, endpoint=False)
        self._rolls_rad = [np.zeros(1) if mode.roll else open_roll_rad for mode in model.modes]
        mode_of_attitude = np.repeat(np.arange(len(model.modes)), [len(rolls) for rolls in self._rolls_rad])
        first_drift, *other_drifts = doubts.drift_magnitude
        kinds = [(doubts.limb * limb, first_drift, share) for limb, share in _LIMBS if doubts.limb or not limb]
        self._limbs, drifts, shares = np.array([*kinds, *((0, drift, _DRIFT_SHARE) for drift in other_drifts)]).T
        self.prior_shares = np.tile(shares, len(mode_of_attitude))
        self.mode_index = np.repeat(mode_of_attitude, len(drifts))
        self._first_rolls_rad = np.repeat(np.concatenate(self._rolls_rad), len(drifts))
        self._roll_axes = np.array([np.multiply(mode.point.axis, not mode.roll) for mode in model.modes])[
            mode_of_attitude
        ]
        self._albedos = np.array([facet.material.albedo for facet in model.facets])
        strengths_m2 = self._albedos / np.pi * [facet.area_m2 for facet in model.facets]
        self._stray_m2 = doubts.stray_light * float(strengths_m2.sum()) / 4
        self._diffuse, mirrored = np.transpose([facet.material.diffuse_and_mirrored for facet in model.facets])
        self._least_gloss = -_GLOSS_SLACK - mirrored.max() / (doubts.gloss or 1)
        self._strongest = np.argsort(-strengths_m2)[:_FACETS_WITH_OWN_ERROR]
        # States are in units of their own prior sigma, but for the drift, whose sigma differs by expert.
        self._prior_variances = np.ones((len(self.mode_index), 10 + len(_GLOSS_EXPONENTS) + len(self._strongest)))
        self._prior_variances[:, 1] = np.tile(drifts, len(mode_of_attitude)) ** 2
        self._bank = KalmanBank(self._prior_variances)
        self._common = self._prior_variances.shape[1]
        self._limb_states = np.tile(self._limbs / (_LIMB_SIGMA * (doubts.limb or 1)), len(mode_of_attitude))
        self.first_knowledge = self.knowledge(np.ones(1))

    def rolls_rad(self, experts: Array) -> Array:
        return np.asarray(self._first_rolls_rad[experts] + np.pi / _ROLLS * self._bank.means[experts, _ROLL])

    def predict(self, view: View) -> Prediction:
        doubts = self._doubts
        modes = zip(self._model.modes, self._rolls_rad, strict=True)
        attitudes = np.concatenate([body_from_gcrs(mode, view, self._others, rolls_rad) for mode, rolls_rad in modes])
        lighting = Lighting(self._model.facets, attitudes, view)
        plain = lighting.fluxes()
        glosses = doubts.gloss * self._glosses(lighting)
        tilts = Rotation.from_rotvec(_NUDGE_RAD * np.vstack([np.eye(3), -np.eye(3)])).as_matrix()
        changes = np.array([Lighting(self._model.facets, tilt @ attitudes, view).fluxes() - plain for tilt in tilts])
        per_rad = (changes[:3] - changes[3:]) / (2 * _NUDGE_RAD)
        askew = np.abs(changes).max(axis=0) / _NUDGE_RAD
        stray = np.broadcast_to(self._stray_m2 / (view.range_km * 1000) ** 2, plain.shape[:-1])
        background = glosses.sum(axis=-1) / 4 + stray + 1e-30
        matt = np.minimum(lighting.fluxes(self._diffuse / np.pi), plain)
        # The laws disagree on a lobe's strength, and most of all on how that grows toward a large phase angle.
        lobe = doubts.lobe * (plain - matt).sum(axis=-1)
        by_lobe = np.stack([lobe, lobe * (1 - lighting.cos_phase)], axis=-1)
        darkening = _log_darkening(lighting)
        tilt_rad = np.radians(doubts.tilt_deg)
        magnitudes = np.empty((len(view.tai_s), len(attitudes), len(self._limbs)))
        slopes = np.empty((*magnitudes.shape, self._common))
        for level, limb in enumerate(self._limbs):
            dimming = np.exp(limb * darkening)
            darkened = matt * dimming
            factors = 1 + (dimming - 1) * (matt + 1e-40) / (plain + 1e-40)
            fluxes = plain * factors
            by_turn = np.einsum("katf,atf->atk", per_rad, factors)
            total = fluxes.sum(axis=-1) + background
            shares = [
                tilt_rad * by_turn,
                np.pi / _ROLLS * dot(by_turn, self._roll_axes[:, None])[..., None],
                _LIMB_SIGMA * doubts.limb * dot(darkened, darkening)[..., None],
                glosses,
                by_lobe,
                stray[..., None],
                # A facet may be askew by itself, which matters most where it is edge-on to the Sun or the site.
                np.hypot(doubts.facet * fluxes, tilt_rad * askew * factors)[..., self._strongest],
            ]
            magnitudes[:, :, level] = magnitude_of(total).T
            slopes[:, :, level, 2:] = (
                np.concatenate(shares, -1) * (-MAGNITUDES_PER_E_FOLD / total[..., None])
            ).swapaxes(0, 1)
        slopes[..., :2] = doubts.offset_magnitude, 1.0
        return Prediction(magnitudes.reshape(len(magnitudes), -1), slopes.reshape(len(slopes), -1, slopes.shape[-1]))

    def expected(self, predicted: Prediction, index: int, experts: Array) -> Array:
        """The magnitudes that some experts expect, given what they have learned."""
        return np.asarray(
            predicted.magnitudes[index, experts]
            + dot(predicted.slopes[index, experts], self._bank.means[experts, : self._common])
        )

    def step(self, predicted: Prediction, index: int, point: Point) -> Array:
        """Each expert's log-likelihood of the point, which is at the prediction's time number `index`."""
        slopes, drift = self._slopes_for(predicted.slopes[index], point.channel)
        kept = np.ones(slopes.shape[1])
        kept[drift] = np.exp(-point.turn_rad / _DRIFT_ANGLE_RAD - point.elapsed_s / _DRIFT_TIME_S)
        kept[_TILTS] = kept[drift] ** point.own_share
        self._bank.fade(kept, (1 - kept**2) * self._prior_variances)
        residuals = point.magnitude - predicted.magnitudes[index]
        before = self._log_chance_of_gloss()
        variances = np.full(len(residuals), point.variance)
        log_likelihoods = self._bank.correct(slopes, residuals, variances, point.is_limit)
        return np.asarray(log_likelihoods + self._log_chance_of_gloss() - before)

    def _slopes_for(self, slopes: Array, channel: int) -> tuple[Array, int]:
        """Also which state is its drift. Each channel after the first adds a drift and a zero point of its own."""
        drift = self._common + 2 * channel - 2 if channel else _DRIFT
        while self._prior_variances.shape[1] <= drift:
            own = np.column_stack([self._prior_variances[:, _DRIFT], np.full(len(slopes), _ZERO_POINT_MAGNITUDE**2)])
            self._prior_variances = np.hstack([self._prior_variances, own])
            self._bank.extend(own)
        if self._prior_variances.shape[1] > self._common:
            slopes = np.pad(slopes, [(0, 0), (0, self._prior_variances.shape[1] - self._common)])
        if channel:
            slopes[:, _DRIFT] = 0.0
            slopes[:, drift : drift + 2] = 1.0
        return slopes, drift

    def _log_chance_of_gloss(self) -> Array:
        """A surface cannot lose more gloss than it has. Counting this in makes the Gaussian prior a truncated one."""
        sigmas = np.sqrt(np.maximum(self._bank.covariances[:, _GLOSSES, _GLOSSES], 1e-6))
        return np.asarray(log_ndtr((self._bank.means[:, _GLOSSES] - self._least_gloss) / sigmas).sum(axis=1))

    def knowledge(self, weights: Array) -> Knowledge:
        """An object that changes mode keeps its surfaces, so a new mode starts from what the experts know of them."""
        heavy = np.flatnonzero(weights > _TRUSTED_SHARE * weights.max())
        heavy = heavy[:: len(heavy) // _MOST_TRUSTED + 1]
        shares = weights[heavy] / weights[heavy].sum()
        means = self._bank.means[heavy, : self._common]
        means[:, _LIMB] += self._limb_states[heavy]
        mean = shares @ means
        within = np.tensordot(shares, self._bank.covariances[heavy, : self._common, : self._common], 1)
        covariance = within + (means - mean).T * shares @ (means - mean)
        mean[_OF_THE_ATTITUDE] = covariance[_OF_THE_ATTITUDE] = covariance[:, _OF_THE_ATTITUDE] = 0
        covariance[0, 0] += _NEW_FACES_SHARE**2
        return mean, covariance

    def restart(self, heirs: Array, knowledge: Knowledge) -> None:
        common = self._common
        size = self._prior_variances.shape[1]
        self._bank.means[heirs] = self._bank.covariances[heirs] = 0.0
        self._bank.means[heirs, :common], self._bank.covariances[heirs, :common, :common] = knowledge
        self._bank.means[heirs, _LIMB] -= self._limb_states[heirs]
        fresh = np.r_[_OF_THE_ATTITUDE, common:size]
        self._bank.covariances[heirs[:, None], fresh, fresh] = self._prior_variances[heirs[:, None], fresh]

    def _glosses(self, lighting: Lighting) -> Array:
        """The flux if every facet were wholly glossy, for a few widths of Ashikhmin and Shirley's (2000) lobe."""
        cos_half_phase = np.sqrt(np.maximum((1 + lighting.cos_phase) / 2, 1e-6))[:, None]
        cos_tilt = np.minimum((lighting.cos_incidence + lighting.cos_emission) / (2 * cos_half_phase), 1)
        fresnel = self._albedos + (1 - self._albedos) * (1 - cos_half_phase) ** 5
        steepest = np.maximum(np.maximum(lighting.cos_incidence, lighting.cos_emission), 1e-6)
        common = fresnel / (8 * np.pi * cos_half_phase * steepest)
        return np.stack(
            [lighting.fluxes((n + 1) * cos_tilt**n * common).sum(axis=-1) for n in _GLOSS_EXPONENTS], axis=-1
        )


def _log_darkening(lighting: Lighting) -> Array:
    """A coated surface is darker than Lambert's when lit or seen at a slant, by about this; a dusty one is brighter."""
    cosines = np.maximum([lighting.cos_incidence, lighting.cos_emission], 0.03)
    return np.asarray(np.log((1 + _LIMB_COSINE / _TYPICAL_COSINE) / (1 + _LIMB_COSINE / cosines)).sum(axis=0))
