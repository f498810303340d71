"""The attitude particle filter, run on a learned signature in place of a model."""

import numpy as np

from estimator.attitude.brdf_approximation import ModelSurfaces
from estimator.attitude.cloud import ParticleCloud
from estimator.attitude.dynamics import Agility
from estimator.attitude.filter import (
    AttitudeParticleFilter,
    ParticleFilterSettings,
    light_curve_points,
    relative_flux_variances,
)
from estimator.signature.fit import SignatureFit
from estimator.signature.mixture import FittedExpert, LawMixture
from estimator.signature.passes import ObservedPass
from estimator.signature.surfaces import (
    ARRAY_COLUMNS,
    ARRAY_HINGE,
    FINISH_COUNT,
    LOBE_RMS_SLOPES,
    MODEL_COLUMNS,
    NORMALS,
    SPHERE_COLUMN,
    lobe_peaks,
)
from skymodel.arrays import Array
from skymodel.constants import SUN_MAGNITUDE

# The filter's cost goes as the particles times the surfaces, so both are few and only the strongest surfaces are kept.
PARTICLE_COUNT = 8192
_MAX_SURFACES = 48
_M2_PER_STRENGTH = 1e12 * 10 ** (0.4 * SUN_MAGNITUDE)  # a strength of 1 gives magnitude 0 at 1,000 km
# With fewer passes than this, a signature's leave-one-out error means little, and the default stands for it.
_MIN_PASSES_FOR_AN_ERROR = 4
_DEFAULT_ERROR_MAGNITUDE = 0.6
_MAX_ERROR_MAGNITUDE = 1.0

# The layout of a row of the particle filter's table of surfaces.
_ORIENTATION = slice(0, 4)  # the normal and 0, or the hinge and 1
_DIFFUSE = 4
_PEAK = 5
_SHARPNESS = 6  # 1 over the square of the lobe's rms slope
_ROW_LENGTH = 7
_FLUXES = slice(_DIFFUSE, _PEAK + 1)
_MATT = 0  # the first finish


class LearnedSurfaces:
    """A fitted signature's facets in the form that the particles use. What its Gaussian processes add is left out.

    Attributes:
        stray_m2: The light that comes back in any view, which is the mirror sphere's.
    """

    def __init__(self, fit: SignatureFit) -> None:
        areas_m2 = fit.strengths * _M2_PER_STRENGTH
        self.stray_m2 = float(areas_m2[SPHERE_COLUMN])

        # List the fixed facets and then the array, in the order of the basis.
        facet_orientations = np.column_stack(
            [np.tile(NORMALS, (FINISH_COUNT, 1)), np.zeros(FINISH_COUNT * len(NORMALS))]
        )
        array_orientations = np.tile([*ARRAY_HINGE, 1.0], (FINISH_COUNT, 1))
        orientations = np.vstack([facet_orientations, array_orientations])
        finishes = np.r_[np.repeat(np.arange(FINISH_COUNT), len(NORMALS)), np.arange(FINISH_COUNT)]

        strongest = np.argsort(-areas_m2[: ARRAY_COLUMNS.stop])[:_MAX_SURFACES]
        self._orientations = orientations[strongest]
        self._finishes = finishes[strongest]
        self._areas_m2 = areas_m2[strongest]
        self._model_surfaces = ModelSurfaces(fit.expert.model, 0.0) if fit.expert.model else None
        self._model_factors = np.pi * areas_m2[MODEL_COLUMNS]

    def rows(self, cos_phase: float, per_m2: float) -> Array:
        """Return the table of surfaces at one phase angle, in single precision, shape (surfaces, 7).

        Args:
            cos_phase: The cosine of the phase angle.
            per_m2: The flux of a square metre that returns 1 per steradian.
        """
        cos_half_phase = np.sqrt(max(1 + cos_phase, 0) / 2)
        # By finish. A matt surface has no lobe, so its slope is only a placeholder.
        peaks = np.array([0.0, *lobe_peaks(cos_half_phase)])
        rms_slopes = np.array([1.0, *LOBE_RMS_SLOPES])

        rows = np.zeros((len(self._finishes), _ROW_LENGTH))
        rows[:, _ORIENTATION] = self._orientations
        rows[:, _DIFFUSE] = per_m2 * self._areas_m2 * (self._finishes == _MATT)
        rows[:, _PEAK] = per_m2 * self._areas_m2 * peaks[self._finishes]
        rows[:, _SHARPNESS] = 1 / rms_slopes[self._finishes] ** 2
        if self._model_surfaces:
            model_rows = self._model_surfaces.rows(cos_phase, per_m2).astype(float)
            model_rows[:, _FLUXES] *= self._model_factors[:, None]
            rows = np.vstack([rows, model_rows])
        return rows.astype(np.float32)


def frame_expert(mixture: LawMixture) -> FittedExpert:
    """Return the likeliest expert whose body axes mean something: a model's if there is one, and else a law's."""
    with_attitude = [fitted for fitted in mixture.ranked if not fitted.expert.is_free]
    with_model = [fitted for fitted in with_attitude if fitted.expert.model]
    return (with_model or with_attitude)[0]


def signature_clouds(mixture: LawMixture, observed: ObservedPass, sample_size: int) -> list[ParticleCloud]:
    """Return the attitudes that could give one pass, with no law assumed, in the body frame of the `frame_expert`.

    The filter is told the signature's leave-one-out error: half as scatter, and the rest as a slow drift.

    Args:
        mixture: The fitted signature.
        observed: The pass. There is a cloud for each of its normal points.
        sample_size: How many particles each cloud is to have.
    """
    error_magnitude = _DEFAULT_ERROR_MAGNITUDE
    if len(mixture.passes) >= _MIN_PASSES_FOR_AN_ERROR:
        error_magnitude = min(mixture.error_magnitude or _DEFAULT_ERROR_MAGNITUDE, _MAX_ERROR_MAGNITUDE)
    model = mixture.model
    method = ParticleFilterSettings(
        particles=PARTICLE_COUNT,
        agility=Agility(**model.agility.model_dump()) if model and model.agility else Agility(),
        offset_magnitude=error_magnitude,
        scatter_magnitude=error_magnitude / 2,
        random_walk_magnitude=error_magnitude / 2,
    )
    particle_filter = AttitudeParticleFilter(LearnedSurfaces(mixture.fit_of(frame_expert(mixture))), method)

    is_limit = np.zeros(len(observed), bool)
    variances = relative_flux_variances(observed.sigmas_magnitude, is_limit)
    clouds = []
    for point in light_curve_points(observed.view, observed.magnitudes, variances):
        particle_filter.update(point)
        clouds.append(particle_filter.cloud(sample_size))
    return clouds
