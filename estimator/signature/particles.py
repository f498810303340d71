"""The particle filter, run on a learned signature in place of a model."""

import numpy as np

from estimator.attitude.brdf_approximation import ModelSurfaces
from estimator.attitude.cloud import Cloud
from estimator.attitude.dynamics import Agility
from estimator.attitude.filter import AttitudeFilter, ParticleMethod, brightness_points, variances_of
from estimator.signature.fit import SignatureFit
from estimator.signature.mixture import FittedExpert, LawMixture
from estimator.signature.passes import ObservedPass
from estimator.signature.surfaces import ARRAY, ARRAY_HINGE, BALL, DRAWN, KINDS, LOBE_SLOPES, NORMALS, lobe_peaks
from skymodel.arrays import Array
from skymodel.constants import SUN_MAGNITUDE

PARTICLES = 8192
_STRONGEST_ROWS = 48
_M2_PER_STRENGTH = 1e12 * 10 ** (0.4 * SUN_MAGNITUDE)  # a strength of 1 gives magnitude 0 at 1,000 km
_UNTESTED_ERROR_MAGNITUDE = 0.6  # of a signature that has too few passes to forecast one from the others
_TESTED_PASSES = 4
# columns of the filter's rows, after the normal and whether it is hinged
_DIFFUSE = 4
_PEAK = 5
_SHARPNESS = 6


class LearnedSurfaces:
    """A signature's facets in the form that the particles use. What its Gaussian processes add is left out."""

    def __init__(self, fit: SignatureFit) -> None:
        areas_m2 = fit.strengths * _M2_PER_STRENGTH
        self.stray_m2 = float(areas_m2[BALL])
        fixed = np.column_stack([np.tile(NORMALS, (KINDS, 1)), np.zeros(KINDS * len(NORMALS))])
        directions = np.vstack([fixed, np.tile([*ARRAY_HINGE, 1.0], (KINDS, 1))])
        kinds = np.r_[np.repeat(np.arange(KINDS), len(NORMALS)), np.arange(KINDS)]
        strongest = np.argsort(-areas_m2[: ARRAY.stop])[:_STRONGEST_ROWS]
        self._directions = directions[strongest]
        self._kinds = kinds[strongest]
        self._areas_m2 = areas_m2[strongest]
        self._drawn = ModelSurfaces(fit.expert.model, 0.0) if fit.expert.model else None
        self._drawn_factors = np.pi * areas_m2[DRAWN]

    def rows(self, cos_phase: float, per_m2: float) -> Array:
        peaks = np.array([0.0, *lobe_peaks(np.sqrt(max(1 + cos_phase, 0) / 2))])
        rows = np.zeros((len(self._kinds), 7))
        rows[:, :_DIFFUSE] = self._directions
        rows[:, _DIFFUSE] = per_m2 * self._areas_m2 * (self._kinds == 0)
        rows[:, _PEAK] = per_m2 * self._areas_m2 * peaks[self._kinds]
        rows[:, _SHARPNESS] = 1 / np.array([1.0, *LOBE_SLOPES])[self._kinds] ** 2
        if self._drawn:
            drawn = self._drawn.rows(cos_phase, per_m2).astype(float)
            drawn[:, _DIFFUSE:_SHARPNESS] *= self._drawn_factors[:, None]
            rows = np.vstack([rows, drawn])
        return rows.astype(np.float32)


def frame_expert(mixture: LawMixture) -> FittedExpert:
    """The likeliest of those whose body axes mean something: a model's if there is one, and else a law's."""
    ranked = [mixture.experts[int(number)] for number in np.argsort(-mixture.expert_weights)]
    drawn = [fitted for fitted in ranked if fitted.expert.model]
    return next(fitted for fitted in (*drawn, *ranked) if fitted.expert.mode)


def signature_clouds(mixture: LawMixture, observed: ObservedPass, sample: int) -> list[Cloud]:
    """The attitudes that could give one pass, with no law assumed, in the body frame of the `frame_expert`.

    The filter is told the signature's error on passes left out: half as scatter, and the rest as a slow wander.

    Args:
        mixture: The signature.
        observed: The pass.
        sample: How many particles each cloud is to have. There is a cloud for each normal point.
    """
    is_tested = len(mixture.passes) >= _TESTED_PASSES
    error_magnitude = min((is_tested and mixture.error_magnitude) or _UNTESTED_ERROR_MAGNITUDE, 1.0)
    model = mixture.model
    method = ParticleMethod(
        particles=PARTICLES,
        agility=Agility(**model.agility.model_dump()) if model and model.agility else Agility(),
        offset_magnitude=error_magnitude,
        scatter_magnitude=error_magnitude / 2,
        wander_magnitude=error_magnitude / 2,
    )
    particles = AttitudeFilter(LearnedSurfaces(mixture.fit_of(frame_expert(mixture))), method)
    variances = variances_of(observed.sigmas_magnitude, np.zeros(len(observed), bool))
    clouds = []
    for point in brightness_points(observed.view, observed.magnitudes, variances):
        particles.update(point)
        clouds.append(particles.cloud(sample))
    return clouds
