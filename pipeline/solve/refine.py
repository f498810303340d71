"""From a rough plate to the best one that the stars support, with its covariance and its false-match probability.

Catalogue stars are matched to their nearest sources and the plate is fitted to the matches, in turn, until the
matches stop changing. The fit is weighted least squares with outlier rejection. The Bayesian information criterion
(BIC) chooses how many distortion terms it has.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import bdtrc

from pipeline.detect.sources import Sources, as_xy
from pipeline.solve.plate import AFFINE_TERMS, POWERS, Plate
from skymodel.arrays import Array
from skymodel.sky.directions import Direction
from skymodel.sky.stars import Stars

# This is ample for the richest model, of 22 parameters, and bounds the time taken in a dense field.
_MAX_STARS = 250
# More sources than stars are kept, because the frame and the catalogue rank them differently.
_MAX_SOURCES = 4 * _MAX_STARS
# Two matches fix a shift, a rotation and a scale; a third is the least that can check them.
_MIN_MATCHES = 3
# These bound the rounds of matching and fitting, and the rounds of outlier rejection within each fit.
_MAX_MATCH_ROUNDS = 6
_REJECTION_ROUNDS = 3
# A chi-square with two degrees of freedom exceeds this once in a thousand.
_OUTLIER_CHI2 = 13.8
# This is its median, 2 ln 2.
_MEDIAN_CHI2 = 1.386
# This is added to every centroid's error, so that no bright star takes all the weight.
_CATALOGUE_SIGMA_ARCSEC = 0.05
# A model is considered only if there are this many coordinates for each of its parameters.
_MIN_DATA_PER_PARAMETER = 2.5
# The false-match probability is tested on the brightest few matches, for each of these counts.
_TESTED_MATCH_COUNTS = (4, 6, 10, 20, 50)

_Term = tuple[int, ...]  # the exponents (a, b) of z^a conj(z)^b
_SHIFT_TERM = (0, 0)


@dataclass(frozen=True)
class PlateSolution:
    """A fitted plate, with the stars that it rests on and its uncertainty.

    Attributes:
        plate: The mapping from pixels to the sky.
        source_rows: Which of the frame's sources are matched to catalogue stars, shape (n,). It is empty for a plate
            that could not be verified.
        magnitudes: The catalogue's magnitude of each of those, shape (n,).
        rms_arcsec: The rms residual on each axis, corrected for the degrees of freedom.
        false_match_probability: The probability that an unrelated field would match as well in a single trial.
        basis: The matrix that turns the p real parameters of the fit into plate coefficients, shape (terms, p).
        covariance: The covariance of those parameters in square arcseconds, shape (p, p).
    """

    plate: Plate
    source_rows: Array
    magnitudes: Array
    rms_arcsec: float
    false_match_probability: float
    basis: Array
    covariance: Array

    def sigma_arcsec(self, position_px: complex) -> float:
        """Propagate the covariance to the plate's one-sigma error on each axis at a position (x + iy)."""
        jacobian = (self.plate.terms(np.array([position_px])) @ self.basis)[0]
        return float(np.sqrt((jacobian.conjugate() @ self.covariance @ jacobian).real / 2))


def unverified(plate: Plate) -> PlateSolution:
    """Accept a plate that the catalogue is too thin to check, as good to half a pixel."""
    sigma_arcsec = plate.scale_arcsec_px / 2
    no_stars = np.zeros(0, int)
    return PlateSolution(
        plate=plate,
        source_rows=no_stars,
        magnitudes=no_stars,
        rms_arcsec=sigma_arcsec,
        false_match_probability=1.0,
        basis=_basis([_SHIFT_TERM]),
        covariance=np.eye(2) * sigma_arcsec**2,
    )


def refine(
    rough: Plate, sources: Sources, stars: Stars, match_radius_px: float, is_trusted: bool = False
) -> PlateSolution | None:
    """Match stars and fit the plate in turn.

    Args:
        rough: The initial plate.
        sources: The frame's sources, brightest first.
        stars: The catalogue's stars over the field, brightest first.
        match_radius_px: How far a source may be from its star at the centre. Twice this is allowed in the corners.
        is_trusted: Whether `rough` keeps its own distortion, so that only a correction to it is fitted.

    Returns:
        The solution, or None if too few stars match. The caller judges its false-match probability.
    """
    sources = sources[:_MAX_SOURCES]
    if len(sources) < _MIN_MATCHES:
        return None
    tree = KDTree(as_xy(sources.positions_px), balanced_tree=False)

    plate = rough
    fit = None
    source_rows = np.zeros(0, int)
    for _ in range(_MAX_MATCH_ROUNDS):
        predicted_px = plate.to_pixels(stars.vectors)
        in_frame = np.flatnonzero(plate.contains(predicted_px))[:_MAX_STARS]
        distance_px, nearest_sources = tree.query(as_xy(predicted_px[in_frame]))
        # Distortion that is not yet in the plate grows toward the corners.
        field_radii = np.abs(predicted_px[in_frame] - plate.centre_px) / plate.radius_px
        is_match = distance_px < match_radius_px * (1 + field_radii**2)
        # A source that several stars claim goes to the brightest of them.
        matched_sources, first_claims = np.unique(nearest_sources[is_match], return_index=True)
        if len(matched_sources) < _MIN_MATCHES:
            return None
        if np.array_equal(matched_sources, source_rows):
            break
        source_rows = matched_sources
        star_rows = in_frame[is_match][first_claims]

        centre = Direction.of(plate.to_sky(np.array([plate.centre_px]))[0])
        base = rough if is_trusted else Plate(centre, plate.width_px, plate.height_px, 0 * plate.coefficients)
        fit = _robust_fit(base, rough, sources[source_rows], stars.vectors[star_rows], is_trusted)
        plate = base.corrected(fit.basis @ fit.parameters)
    assert fit is not None

    source_rows = source_rows[fit.is_inlier]
    star_rows = star_rows[fit.is_inlier]
    residuals_px = np.abs(fit.residuals_arcsec[fit.is_inlier]) / plate.scale_arcsec_px
    degrees_of_freedom = max(2 * len(residuals_px) - len(fit.parameters), 1)
    rms_px = float(np.sqrt(np.sum(residuals_px**2) / degrees_of_freedom))
    star_ranks = np.searchsorted(in_frame, star_rows)
    return PlateSolution(
        plate=plate,
        source_rows=source_rows,
        magnitudes=stars.magnitudes[star_rows],
        rms_arcsec=rms_px * plate.scale_arcsec_px,
        false_match_probability=_false_match_probability(plate, source_rows, star_ranks, residuals_px, match_radius_px),
        basis=fit.basis,
        covariance=fit.covariance,
    )


def _false_match_probability(
    plate: Plate, source_ranks: Array, star_ranks: Array, residuals_px: Array, match_radius_px: float
) -> float:
    """Compute the probability that stars placed at random would match as well, from a binomial tail.

    Two of the stars are spent on placing the plate, so they count neither as trials nor as successes. The ranks are
    each match's place in order of brightness, among the sources and among the stars in the frame.
    """
    probability = 1.0
    for count in {min(len(residuals_px), tested) for tested in _TESTED_MATCH_COUNTS}:
        brightest = np.argsort(star_ranks)[:count]
        radius_px = max(1.5 * float(residuals_px[brightest].max()), match_radius_px / 4)
        source_count = source_ranks[brightest].max() + 1
        star_count = max(star_ranks[brightest].max() + 1, count)
        hit_probability = min(source_count * np.pi * radius_px**2 / (plate.width_px * plate.height_px), 1.0)
        # bdtrc(k, n, p) is the probability of more than k successes.
        tail = float(bdtrc(count - 3, star_count - 2, hit_probability))
        # Taking the best of several tests calls for a Bonferroni correction.
        probability = min(probability, len(_TESTED_MATCH_COUNTS) * tail)
    return probability


@dataclass(frozen=True)
class _Fit:
    """One model fitted to n matches.

    Attributes:
        basis: The matrix that turns the p real parameters into plate coefficients, shape (terms, p).
        parameters: The fitted values in arcseconds, shape (p,).
        covariance: Their covariance, scaled by the reduced chi-square, shape (p, p).
        residuals_arcsec: Catalogue less plate for every match, east + i north, shape (n,).
        is_inlier: Which matches had any weight, shape (n,).
        degrees_of_freedom: The inliers' coordinates less the parameters, and at least one.
        bic: The Bayesian information criterion. Lower is better.
    """

    basis: Array
    parameters: Array
    covariance: Array
    residuals_arcsec: Array
    is_inlier: Array
    degrees_of_freedom: int
    bic: float


def _basis(terms: Sequence[_Term]) -> Array:
    """Build the basis of a model that frees the real and the imaginary part of each of `terms`."""
    selection = np.all(POWERS[:, None] == np.array(terms), axis=2).astype(np.complex128)
    return np.hstack([selection, 1j * selection])


def _model_bases(is_mirrored: bool, is_trusted: bool) -> list[Array]:
    """List the bases of ever richer plate models. Only a trusted plate may get by with a shift alone."""
    similarity = (0, 1) if is_mirrored else (1, 0)
    radial_cubic = (1, 2) if is_mirrored else (2, 1)
    radial_quintic = (2, 3) if is_mirrored else (3, 2)
    all_terms = [tuple(powers) for powers in POWERS]
    affine = all_terms[:AFFINE_TERMS]
    quadratic = [term for term in all_terms if sum(term) <= 2]
    cubic = [term for term in all_terms if sum(term) <= 3]
    models: list[list[_Term]] = [
        [_SHIFT_TERM, similarity],
        affine,
        [_SHIFT_TERM, similarity, radial_cubic],
        [*affine, radial_cubic],
        [*quadratic, radial_cubic],
        cubic,
        [*cubic, radial_quintic],
    ]
    if is_trusted:
        models.insert(0, [_SHIFT_TERM])
    return [_basis(terms) for terms in models]


_MODEL_BASES = {
    (mirrored, trusted): _model_bases(mirrored, trusted) for mirrored in (False, True) for trusted in (False, True)
}


def _robust_fit(base: Plate, rough: Plate, sources: Sources, vectors: Array, is_trusted: bool) -> _Fit:
    """Fit a correction to `base` with the model that the BIC prefers, rejecting outliers.

    Args:
        base: The plate to correct. Its coefficients are all zero unless it is trusted.
        rough: The initial plate, for its scale and parity.
        sources: The matched sources.
        vectors: Their stars' ICRS unit vectors, shape (n, 3).
        is_trusted: Whether a shift alone is among the models.
    """
    terms = base.terms(sources.positions_px)
    offsets_arcsec = base.on_plane_arcsec(vectors) - terms @ base.coefficients
    simplest, *richer = _MODEL_BASES[rough.is_mirrored, is_trusted]

    # The excess is the scatter that the centroids' errors do not explain, which is the atmosphere's and the
    # catalogue's. It starts at a tenth of a pixel, and is then estimated from the residuals.
    centroid_variance = (sources.sigma_px * rough.scale_arcsec_px) ** 2 + _CATALOGUE_SIGMA_ARCSEC**2
    excess_variance = (0.1 * rough.scale_arcsec_px) ** 2
    is_inlier = np.ones(len(sources), bool)
    for _ in range(_REJECTION_ROUNDS):
        weights = is_inlier / (centroid_variance + excess_variance)
        data_count = 2 * int(is_inlier.sum())
        bases = [simplest] + [basis for basis in richer if _MIN_DATA_PER_PARAMETER * basis.shape[1] <= data_count]
        fits = [_fit_model(basis, terms, offsets_arcsec, weights, is_inlier) for basis in bases]
        best = min(fits, key=lambda fit: fit.bic)

        # Residuals are smaller than the true errors, by the share of the data that the fit has used up.
        squared_errors = np.abs(best.residuals_arcsec) ** 2 * data_count / best.degrees_of_freedom
        median_excess = float(np.median(squared_errors / _MEDIAN_CHI2 - centroid_variance))
        excess_variance = max(median_excess, 0.1 * float(np.median(centroid_variance)))
        is_inlier = squared_errors < _OUTLIER_CHI2 * (centroid_variance + excess_variance)
        if is_inlier.sum() < _MIN_MATCHES:
            break
    return best


def _fit_model(basis: Array, terms: Array, offsets_arcsec: Array, weights: Array, is_inlier: Array) -> _Fit:
    """Solve one model's normal equations. Real parts are taken because the data are complex and the parameters real."""
    parameter_count = basis.shape[1]
    jacobian = terms @ basis
    weighted = jacobian.conjugate().T * weights
    covariance = np.linalg.inv((weighted @ jacobian).real + 1e-14 * np.eye(parameter_count))
    parameters = covariance @ (weighted @ offsets_arcsec).real
    residuals_arcsec = offsets_arcsec - jacobian @ parameters
    chi2 = max(float(weights @ np.abs(residuals_arcsec) ** 2), 1e-9)

    # For an unknown noise scale, BIC = n ln(chi2) + p ln(n). The factor n / (n - p) raises the penalty for few stars.
    data_count = 2 * int(is_inlier.sum())
    degrees_of_freedom = max(data_count - parameter_count, 1)
    bic = data_count * np.log(chi2) + parameter_count * np.log(data_count) * data_count / degrees_of_freedom
    scaled_covariance = covariance * chi2 / degrees_of_freedom
    return _Fit(basis, parameters, scaled_covariance, residuals_arcsec, is_inlier, degrees_of_freedom, bic)
