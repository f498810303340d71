"""The surfaces that a signature is mixed from, and the prior on how much there is of each.

The flux is a sum of area x reflectance x basis function over matt and glossy facets with fixed normals, an array that
follows the Sun, a mirror ball for fittings, and a model's own facets if there is one. The strengths are log-normal, so
they stay positive and a few may dominate.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from estimator.signature.geometry import Geometry
from estimator.signature.laws import Expert
from skymodel.arrays import Array, dot, unit
from skymodel.constants import SUN_MAGNITUDE
from skymodel.targets.brightness import Lighting


def _octahedral_normals(divisions: int) -> Array:
    """Nearly even over the sphere, and including the six axes."""
    corners = product(range(-divisions, divisions + 1), repeat=3)
    on_faces = np.array([point for point in corners if sum(map(abs, point)) == divisions])
    return unit(np.sin(on_faces / divisions * np.pi / 2))


NORMALS = _octahedral_normals(4)  # 66, which is 22 degrees apart
LOBE_SLOPES = (0.45, 0.22)  # a lobe much narrower than the normals' spacing would fall between them
ARRAY_HINGE = np.array([0.0, 1.0, 0.0])
KINDS = 1 + len(LOBE_SLOPES)
# The columns: each normal as matt, then under each lobe; the array as the same kinds; the ball; a model's facets.
FIXED = slice(0, KINDS * len(NORMALS))
ARRAY = slice(FIXED.stop, FIXED.stop + KINDS)
BALL = ARRAY.stop
DRAWN = slice(BALL + 1, None)
_GRAZING_GAIN = 4.0  # Schlick's Fresnel term, for a coat that mirrors a fifth at normal incidence

# These maximise the evidence of ray-traced spacecraft and real tracks under their true laws. Shares are of the matt
# facets' total, and sigmas are of natural logarithms.
_MATT_SIGMA = 1.9
_GLOSS_SIGMA = 2.2
_ARRAY_SIGMA = 2.0
_KIND_SIGMA = 0.7
_GLOSS_SHARE = 0.1
_ARRAY_SHARE = 0.015
_BALL_SHARE = 0.00125
_AXIS_WEIGHT = 20.0  # a face lies across a body axis this much more often than along another normal
_MIRRORED_SHARE = 0.5  # of a strength's variance, which it shares with its mirror images in x and y
_LEVEL_SIGMA = 3.0
# With a drawing, found the same way. Its facets give only part of the light, and curves and fittings the rest.
_DRAWN_SHARE = 0.55
_UNDRAWN_SHARE = 0.9
_DRAWN_LEVEL_SIGMA = 0.5
_DRAWN_SIGMA = 0.2
_UNDRAWN_SIGMA = 0.7
_SPREAD_POWER = 3
_GLOSS_ALBEDO = 0.4
_UNDRAWN_SIDE_SHARE = 0.1
DRAWN_ZERO_POINT = SUN_MAGNITUDE + 2.5 * np.log10(np.pi * 1e12)  # of a white square metre, face-on at 1,000 km


@dataclass(frozen=True)
class StrengthPrior:
    """log(strengths) = `log_medians` + `own_sigmas` * z + `shared_sigmas` @ w, for standard normal z and w."""

    log_medians: Array
    own_sigmas: Array
    shared_sigmas: Array

    def __len__(self) -> int:
        return len(self.own_sigmas) + len(self.shared_sigmas.T)

    def log_strengths(self, whitened: Array) -> Array:
        """From z and w joined."""
        own, shared = np.split(whitened, [len(self.own_sigmas)])
        return np.asarray(self.log_medians + self.own_sigmas * own + self.shared_sigmas @ shared)

    def whitened_jacobian(self, jacobian: Array) -> Array:
        """From a Jacobian by the log-strengths, one by z and w."""
        return np.hstack([jacobian * self.own_sigmas, jacobian @ self.shared_sigmas])


def basis_fluxes(expert: Expert, geometry: Geometry, attitudes: Array, sun_body: Array, site_body: Array) -> Array:
    """Each surface's flux for a unit strength, shape (n, surfaces). A matt square metre face-on gives 1."""
    cos_half_phase = np.maximum(np.cos(geometry.phase_angles_rad / 2), 1e-3)[:, None]
    fixed = _matt_and_glossy(sun_body @ NORMALS.T, site_body @ NORMALS.T, cos_half_phase)
    array_normals = unit(sun_body - np.outer(sun_body @ ARRAY_HINGE, ARRAY_HINGE) + 1e-12)
    cosines = dot(sun_body, array_normals)[:, None], dot(site_body, array_normals)[:, None]
    columns = [*fixed, *_matt_and_glossy(*cosines, cos_half_phase), np.ones((len(geometry), 1))]
    if expert.model:
        view = geometry.view
        dilutions_per_m2 = np.maximum(view.sunlit_fraction, 1e-30) / (1000 * view.range_km) ** 2
        columns.append(np.pi * Lighting(expert.model.facets, attitudes, view).fluxes() / dilutions_per_m2[:, None])
    return np.hstack(columns)


def lobe_peaks(cos_half_phase: Array | float) -> list[Array]:
    """The flux of a unit facet that mirrors the Sun to the site, for each of `LOBE_SLOPES`."""
    fresnel = 1 + _GRAZING_GAIN * (1 - np.asarray(cos_half_phase)) ** 5
    return [fresnel / (4 * slope**2) for slope in LOBE_SLOPES]


def _matt_and_glossy(cos_incidence: Array, cos_emission: Array, cos_half_phase: Array) -> list[Array]:
    """Lambert's law, and Beckmann lobes with the masking of Cook and Torrance (1982)."""
    cos_incidence = np.maximum(cos_incidence, 0)
    cos_emission = np.maximum(cos_emission, 0)
    cos_tilt = np.clip((cos_incidence + cos_emission) / (2 * cos_half_phase), 0.05, 1)
    unmasked = np.minimum(1, 2 * cos_tilt * np.minimum(cos_incidence, cos_emission) / cos_half_phase)
    secant2 = 1 / cos_tilt**2
    lobes = [
        peak * unmasked * secant2**2 * np.exp(np.maximum((1 - secant2) / slope**2, -60))
        for slope, peak in zip(LOBE_SLOPES, lobe_peaks(cos_half_phase), strict=True)
    ]
    return [cos_incidence * cos_emission, *lobes]


def strength_prior(expert: Expert) -> StrengthPrior:
    """With a model, in square metres times albedo. Without one, up to a factor that the fit takes from the data."""
    generic = _generic_prior(expert.has_known_axes)
    if expert.model is None:
        return generic
    facets = expert.model.facets
    areas_m2 = np.array([facet.area_m2 for facet in facets])
    albedos = np.array([sum(facet.material.diffuse_and_mirrored) for facet in facets])
    # What a drawing leaves out lies mostly where it has much. Gloss goes by the area, however dark.
    nearness = np.maximum(NORMALS @ np.transpose([facet.normal for facet in facets]), 0) ** _SPREAD_POWER
    nearness[:, [facet.hinge is not None for facet in facets]] = 1.0
    nearness /= nearness.mean(axis=0)
    matt_m2 = nearness @ (areas_m2 * albedos)
    glossy_m2 = nearness @ areas_m2 * _GLOSS_ALBEDO
    scales_m2 = np.r_[matt_m2, np.tile(glossy_m2, len(LOBE_SLOPES)), np.full(KINDS + 1, areas_m2 @ albedos)]
    scales_m2 += _UNDRAWN_SIDE_SHARE * (areas_m2 @ albedos) + 1e-12
    undrawn = generic.log_medians + np.log(_UNDRAWN_SHARE * scales_m2)
    log_medians = np.r_[undrawn, np.full(len(facets), np.log(_DRAWN_SHARE))]
    # The first shared column scales everything, and the last moves light from what is drawn to what is not.
    shared = np.pad(generic.shared_sigmas, [(0, len(facets)), (0, 1)])
    shared[:, 0] = _LEVEL_SIGMA if expert.model.doubts and expert.model.doubts.rough else _DRAWN_LEVEL_SIGMA
    shared[: DRAWN.start, -1] = _UNDRAWN_SIGMA
    shared[DRAWN, -1] = -_UNDRAWN_SIGMA
    return StrengthPrior(log_medians, np.r_[generic.own_sigmas, np.full(len(facets), _DRAWN_SIGMA)], shared)


@cache
def _generic_prior(has_known_axes: bool) -> StrengthPrior:
    weights = np.where(np.abs(NORMALS).max(axis=1) > 0.999, _AXIS_WEIGHT if has_known_axes else 1.0, 1.0)
    kind_shares = np.array([1.0, *[_GLOSS_SHARE] * len(LOBE_SLOPES)])
    sigmas = np.repeat([_MATT_SIGMA, *[_GLOSS_SIGMA] * len(LOBE_SLOPES)], len(NORMALS))
    # A log-normal's median is exp(-sigma^2 / 2) of its mean.
    fixed = np.log(np.kron(kind_shares, weights / weights.sum())) - sigmas**2 / 2
    log_medians = np.r_[fixed, np.log(_ARRAY_SHARE * kind_shares), np.log(_BALL_SHARE)]

    lobes = np.kron(np.eye(KINDS), np.ones((len(NORMALS), 1)))[:, 1:]
    shared = _KIND_SIGMA * np.column_stack([lobes, lobes.sum(axis=1)])
    if has_known_axes:
        folded = np.column_stack([np.abs(NORMALS[:, :2]), NORMALS[:, 2]]).round(3) + 0.0
        image_of = np.unique(folded, axis=0, return_inverse=True)[1].ravel()
        images = np.kron(np.eye(KINDS), np.eye(image_of.max() + 1)[image_of])
        shared = np.hstack([shared, np.sqrt(_MIRRORED_SHARE) * sigmas[:, None] * images])
        sigmas = np.sqrt(1 - _MIRRORED_SHARE) * sigmas
    unfixed = len(log_medians) - len(fixed)
    shared = np.column_stack([np.full(len(log_medians), _LEVEL_SIGMA), np.pad(shared, [(0, unfixed), (0, 0)])])
    return StrengthPrior(log_medians, np.r_[sigmas, np.full(unfixed, _ARRAY_SIGMA)], shared)
