"""The basis of surfaces that a signature is mixed from, and the prior on how much there is of each.

The flux is a sum of strength x basis function, where a strength is an area times a reflectance. The sum is over matt
and glossy facets with fixed normals, a solar array that follows the Sun, a mirror sphere for fittings, and a model's
own facets if there is one. The strengths are log-normal, so they stay positive and a few may dominate.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from estimator.signature.geometry import ViewingGeometry
from estimator.signature.laws import LawExpert
from skymodel.arrays import Array, dot, unit
from skymodel.constants import SUN_MAGNITUDE
from skymodel.targets.brightness import Lighting
from skymodel.targets.model import TargetModel


def _octahedral_normals(divisions: int) -> Array:
    """Return unit vectors that are nearly even over the sphere and include the six axes, shape (n, 3)."""
    lattice = product(range(-divisions, divisions + 1), repeat=3)
    on_octahedron = np.array([point for point in lattice if sum(map(abs, point)) == divisions])
    return unit(np.sin(on_octahedron / divisions * np.pi / 2))


NORMALS = _octahedral_normals(4)  # 66 of them, about 22 degrees apart
# The rms slopes of the glossy lobes. A lobe much narrower than the normals' spacing would fall between them.
LOBE_RMS_SLOPES = (0.45, 0.22)
FINISH_COUNT = 1 + len(LOBE_RMS_SLOPES)  # matt, and then each lobe
ARRAY_HINGE = np.array([0.0, 1.0, 0.0])  # the body axis about which the solar array turns

# The layout of the basis. The fixed facets have every normal in the first finish, then in the second, and so on.
FIXED = slice(0, FINISH_COUNT * len(NORMALS))
ARRAY_COLUMNS = slice(FIXED.stop, FIXED.stop + FINISH_COUNT)
SPHERE_COLUMN = ARRAY_COLUMNS.stop
MODEL_COLUMNS = slice(SPHERE_COLUMN + 1, None)

# The magnitude of a white, matt square metre, face-on at 1,000 km. That range squared is 1e12 square metres.
UNIT_FLUX_MAGNITUDE = SUN_MAGNITUDE + 2.5 * np.log10(np.pi * 1e12)
_GRAZING_GAIN = 4.0  # Schlick's Fresnel term, for a coat that mirrors a fifth at normal incidence

# The prior with no model. These values maximise the evidence of ray-traced spacecraft and real tracks under their true
# laws. Sigmas are of natural logarithms, and shares are of the matt facets' total.
_MATT_SIGMA = 1.9
_GLOSS_SIGMA = 2.2
_ARRAY_SIGMA = 2.0  # also the sphere's
_FINISH_SIGMA = 0.7  # common to all the facets of one lobe, and again to all glossy facets
_LEVEL_SIGMA = 3.0  # common to every surface
_GLOSS_SHARE = 0.1
_ARRAY_SHARE = 0.015
_SPHERE_SHARE = 0.00125
_AXIS_WEIGHT = 20.0  # a face lies across a body axis this much more often than along another normal
_MIRRORED_SHARE = 0.5  # of a strength's variance, which it shares with its mirror images in x and y

# The prior with a model, found the same way. Its facets give only part of the light. Curved surfaces and fittings give
# the rest, for which the generic surfaces stand.
_MODEL_SHARE = 0.55  # the median strength of a model's facet, against its stated one
_UNMODELLED_SHARE = 0.9  # scales the generic surfaces to the model's area
_MODEL_LEVEL_SIGMA = 0.5  # replaces `_LEVEL_SIGMA`, unless the model is declared rough
_MODEL_FACET_SIGMA = 0.2
_UNMODELLED_SIGMA = 0.7  # of the balance between the model's facets and the generic surfaces
_SPREAD_POWER = 3  # of the cosine by which a model's facet lends area to the normals near its own
_GLOSS_ALBEDO = 0.4
_EMPTY_SIDE_SHARE = 0.1  # of the model's total, added on every side in case the model has nothing there

# The layout of the shared terms of a prior with a model.
_LEVEL_TERM = 0
_BALANCE_TERM = -1


@dataclass(frozen=True)
class StrengthPrior:
    """A correlated log-normal prior on the strengths.

        log(strengths) = log_medians + independent_sigmas * z + shared_sigmas @ w

    The standard normal vectors z and w, joined in that order, are the *whitened* log-strengths. Its length is theirs.

    Attributes:
        log_medians: Shape (surfaces,).
        independent_sigmas: What each surface varies by on its own, shape (surfaces,).
        shared_sigmas: How each shared term moves each surface, shape (surfaces, terms).
    """

    log_medians: Array
    independent_sigmas: Array
    shared_sigmas: Array

    def __len__(self) -> int:
        return self.surface_count + int(self.shared_sigmas.shape[1])

    @property
    def surface_count(self) -> int:
        """The number of surfaces, and so the length of z."""
        return len(self.independent_sigmas)

    def log_strengths(self, whitened: Array) -> Array:
        """Return the logarithm of each surface's strength, given z and w joined."""
        independent, shared = np.split(whitened, [self.surface_count])
        return np.asarray(self.log_medians + self.independent_sigmas * independent + self.shared_sigmas @ shared)

    def whitened_jacobian(self, jacobian: Array) -> Array:
        """Turn a Jacobian by the log-strengths, shape (n, surfaces), into one by z and w."""
        return np.hstack([jacobian * self.independent_sigmas, jacobian @ self.shared_sigmas])


def basis_fluxes(
    expert: LawExpert, geometry: ViewingGeometry, attitudes: Array, sun_body: Array, site_body: Array
) -> Array:
    """Return each surface's flux for a unit strength, shape (n, surfaces). A matt square metre face-on gives 1.

    Args:
        expert: Its model, if it has one, adds a column for each facet.
        geometry: The n points.
        attitudes: Matrices from GCRS to the body, shape (n, 3, 3).
        sun_body: Unit vectors from the object to the Sun in the body frame, shape (n, 3).
        site_body: The same toward the site.
    """
    cos_half_phase = np.maximum(np.cos(geometry.phase_angles_rad / 2), 1e-3)[:, None]
    facet_fluxes = _fluxes_by_finish(sun_body @ NORMALS.T, site_body @ NORMALS.T, cos_half_phase)

    # The array faces the Sun as nearly as its hinge allows. The small term is for a Sun along the hinge.
    array_normals = unit(sun_body - np.outer(sun_body @ ARRAY_HINGE, ARRAY_HINGE) + 1e-12)
    array_cos_incidence = dot(sun_body, array_normals)[:, None]
    array_cos_emission = dot(site_body, array_normals)[:, None]
    array_fluxes = _fluxes_by_finish(array_cos_incidence, array_cos_emission, cos_half_phase)

    sphere_flux = np.ones((len(geometry), 1))  # a mirror sphere scatters equally in all directions
    columns = [*facet_fluxes, *array_fluxes, sphere_flux]
    if expert.model:
        # `Lighting` includes the range and the Earth's shadow, which the other columns leave out.
        view = geometry.view
        dilutions_per_m2 = np.maximum(view.sunlit_fraction, 1e-30) / (1000 * view.range_km) ** 2
        columns.append(np.pi * Lighting(expert.model.facets, attitudes, view).fluxes() / dilutions_per_m2[:, None])
    return np.hstack(columns)


def lobe_peaks(cos_half_phase: Array | float) -> list[Array]:
    """Return the flux of a unit facet that mirrors the Sun to the site, for each of `LOBE_RMS_SLOPES`."""
    fresnel = 1 + _GRAZING_GAIN * (1 - np.asarray(cos_half_phase)) ** 5
    return [fresnel / (4 * rms_slope**2) for rms_slope in LOBE_RMS_SLOPES]


def _fluxes_by_finish(cos_incidence: Array, cos_emission: Array, cos_half_phase: Array) -> list[Array]:
    """Apply Lambert's law, and then each Beckmann lobe with the masking of Cook and Torrance (1982)."""
    cos_incidence = np.maximum(cos_incidence, 0)
    cos_emission = np.maximum(cos_emission, 0)
    # The tilt is the angle from the normal to the bisector of the Sun and the site.
    cos_tilt = np.clip((cos_incidence + cos_emission) / (2 * cos_half_phase), 0.05, 1)
    unmasked = np.minimum(1, 2 * cos_tilt * np.minimum(cos_incidence, cos_emission) / cos_half_phase)
    secant2 = 1 / cos_tilt**2
    # Beckmann's distribution is exp(-tan^2 / m^2) / cos^4 for an rms slope m. The floor avoids underflow.
    lobes = [
        peak * unmasked * secant2**2 * np.exp(np.maximum((1 - secant2) / rms_slope**2, -60))
        for rms_slope, peak in zip(LOBE_RMS_SLOPES, lobe_peaks(cos_half_phase), strict=True)
    ]
    return [cos_incidence * cos_emission, *lobes]


def strength_prior(expert: LawExpert) -> StrengthPrior:
    """Return the prior on an expert's strengths.

    With a model they are in square metres times albedo. Without one they are known only up to a factor, which the fit
    takes from the data.
    """
    generic = _generic_prior(expert.has_known_axes)
    model = expert.model
    if model is None:
        return generic
    facet_count = len(model.facets)
    generic_log_medians = generic.log_medians + np.log(_UNMODELLED_SHARE * _generic_scales_m2(model))
    log_medians = np.r_[generic_log_medians, np.full(facet_count, np.log(_MODEL_SHARE))]
    independent_sigmas = np.r_[generic.independent_sigmas, np.full(facet_count, _MODEL_FACET_SIGMA)]

    # Add a row for each of the model's facets, and a term that moves light from those to the generic surfaces.
    shared_sigmas = np.pad(generic.shared_sigmas, [(0, facet_count), (0, 1)])
    shared_sigmas[:, _LEVEL_TERM] = (
        _LEVEL_SIGMA if model.uncertainty and model.uncertainty.rough else _MODEL_LEVEL_SIGMA
    )
    shared_sigmas[: MODEL_COLUMNS.start, _BALANCE_TERM] = _UNMODELLED_SIGMA
    shared_sigmas[MODEL_COLUMNS, _BALANCE_TERM] = -_UNMODELLED_SIGMA
    return StrengthPrior(log_medians, independent_sigmas, shared_sigmas)


def _generic_scales_m2(model: TargetModel) -> Array:
    """Return the area times albedo that a model suggests for each generic surface.

    What a model leaves out lies mostly on the sides where it has much. A hinged facet may face any way.
    """
    facets = model.facets
    areas_m2 = np.array([facet.area_m2 for facet in facets])
    albedos = np.array([sum(facet.material.diffuse_and_mirrored) for facet in facets])
    total_m2 = areas_m2 @ albedos

    alignment = np.maximum(NORMALS @ np.transpose([facet.normal for facet in facets]), 0) ** _SPREAD_POWER
    alignment[:, [facet.hinge is not None for facet in facets]] = 1.0
    alignment /= alignment.mean(axis=0)

    matt_m2 = alignment @ (areas_m2 * albedos)
    glossy_m2 = alignment @ areas_m2 * _GLOSS_ALBEDO  # gloss goes by the area, however dark
    array_and_sphere_m2 = np.full(FINISH_COUNT + 1, total_m2)
    scales_m2 = np.r_[matt_m2, np.tile(glossy_m2, len(LOBE_RMS_SLOPES)), array_and_sphere_m2]
    return np.asarray(scales_m2 + (_EMPTY_SIDE_SHARE * total_m2 + 1e-12))


@cache
def _generic_prior(has_known_axes: bool) -> StrengthPrior:
    """Return the prior with no model. Known axes favour faces across them, and mirror symmetry."""
    lobe_count = len(LOBE_RMS_SLOPES)
    is_on_axis = np.abs(NORMALS).max(axis=1) > 0.999
    normal_weights = np.where(is_on_axis, _AXIS_WEIGHT if has_known_axes else 1.0, 1.0)
    finish_shares = np.array([1.0, *[_GLOSS_SHARE] * lobe_count])
    facet_means = np.kron(finish_shares, normal_weights / normal_weights.sum())
    facet_sigmas = np.repeat([_MATT_SIGMA, *[_GLOSS_SIGMA] * lobe_count], len(NORMALS))
    # A log-normal's median is exp(-sigma^2 / 2) of its mean.
    facet_log_medians = np.log(facet_means) - facet_sigmas**2 / 2
    log_medians = np.r_[facet_log_medians, np.log(_ARRAY_SHARE * finish_shares), np.log(_SPHERE_SHARE)]

    # The facets share a term for each lobe, one for all gloss, and perhaps one for each set of mirror images.
    is_of_lobe = np.kron(np.eye(FINISH_COUNT), np.ones((len(NORMALS), 1)))[:, 1:]
    facet_terms = _FINISH_SIGMA * np.column_stack([is_of_lobe, is_of_lobe.sum(axis=1)])
    if has_known_axes:
        mirror_terms = np.sqrt(_MIRRORED_SHARE) * facet_sigmas[:, None] * _mirror_sets()
        facet_terms = np.hstack([facet_terms, mirror_terms])
        facet_sigmas = np.sqrt(1 - _MIRRORED_SHARE) * facet_sigmas

    # The array and the sphere share only the overall level.
    remaining_count = len(log_medians) - len(facet_log_medians)
    level_term = np.full(len(log_medians), _LEVEL_SIGMA)
    shared_sigmas = np.column_stack([level_term, np.pad(facet_terms, [(0, remaining_count), (0, 0)])])
    return StrengthPrior(log_medians, np.r_[facet_sigmas, np.full(remaining_count, _ARRAY_SIGMA)], shared_sigmas)


def _mirror_sets() -> Array:
    """Return 1 where a fixed facet belongs to a set of mirror images in x and y, shape (fixed facets, sets)."""
    # Adding zero turns any -0.0 into 0.0.
    folded_normals = np.column_stack([np.abs(NORMALS[:, :2]), NORMALS[:, 2]]).round(3) + 0.0
    set_numbers = np.unique(folded_normals, axis=0, return_inverse=True)[1].ravel()
    is_in_set = np.eye(set_numbers.max() + 1)[set_numbers]
    return np.kron(np.eye(FINISH_COUNT), is_in_set)
