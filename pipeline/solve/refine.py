"""From a rough plate to the best one that the stars support, and how far it can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import bdtrc

from pipeline.detect.sources import Sources, as_xy
from pipeline.solve.plate import POWERS, Plate
from skymodel.arrays import Array
from skymodel.sky.directions import Direction
from skymodel.sky.stars import Stars

_MOST_STARS = 250
_ROUNDS = 6
_OUTLIER_DISTANCE2 = 13.8  # chi-square with two degrees of freedom, one in a thousand
_CATALOGUE_FLOOR_ARCSEC = 0.05


@dataclass(frozen=True)
class Solution:
    """`source_rows[i]` is the star of magnitude `magnitudes[i]`. `chance` is that of so good a match by luck."""

    plate: Plate
    source_rows: Array
    magnitudes: Array
    rms_arcsec: float
    chance: float
    basis: Array
    covariance: Array

    def sigma_arcsec(self, position_px: complex) -> float:
        """The plate's own error on each axis at a pixel."""
        slopes = (self.plate.terms(np.array([position_px])) @ self.basis)[0]
        return float(np.sqrt((slopes.conjugate() @ self.covariance @ slopes).real / 2))


def unverified(plate: Plate) -> Solution:
    """A header's WCS that the catalogue is too thin to check: taken as good to half a pixel."""
    sigma_arcsec = plate.scale_arcsec_px / 2
    nothing = np.zeros(0, int)
    return Solution(plate, nothing, nothing, sigma_arcsec, 1.0, _basis([(0, 0)]), np.eye(2) * sigma_arcsec**2)


def refine(rough: Plate, sources: Sources, stars: Stars, reach_px: float, is_trusted: bool = False) -> Solution | None:
    """Match and fit in turn. A trusted plate keeps its own distortion; any other is only a first guess."""
    sources = sources[: 4 * _MOST_STARS]
    if len(sources) < 3:
        return None
    tree = KDTree(as_xy(sources.positions_px), balanced_tree=False)
    plate = rough
    fit = None
    last_rows = np.zeros(0, int)
    for _ in range(_ROUNDS):
        predicted_px = plate.to_pixels(stars.vectors)
        in_frame = np.flatnonzero(plate.holds(predicted_px))[:_MOST_STARS]
        # Distortion that is not yet in the plate grows toward the corners.
        distance_px, rows = tree.query(as_xy(predicted_px[in_frame]))
        is_near = distance_px < reach_px * (
            1 + (np.abs(predicted_px[in_frame] - plate.centre_px) / plate.radius_px) ** 2
        )
        rows, first = np.unique(rows[is_near], return_index=True)
        if len(rows) < 3:
            return None
        if np.array_equal(rows, last_rows):
            break
        last_rows = rows
        star_rows = in_frame[is_near][first]
        centre = Direction.of(plate.to_sky(np.array([plate.centre_px]))[0])
        base = rough if is_trusted else Plate(centre, plate.width_px, plate.height_px, 0 * plate.coefficients)
        fit = _best_fit(base, rough, sources[rows], stars.vectors[star_rows], is_trusted)
        plate = base.corrected(fit.basis @ fit.parameters)
    assert fit is not None
    rows = last_rows[fit.is_inlier]
    star_rows = star_rows[fit.is_inlier]
    miss_px = np.abs(fit.residual_arcsec[fit.is_inlier]) / plate.scale_arcsec_px
    chance = _chance(plate, rows, np.searchsorted(in_frame, star_rows), miss_px, reach_px)
    rms_arcsec = (
        float(np.sqrt(np.sum(miss_px**2) / max(2 * len(miss_px) - len(fit.parameters), 1))) * plate.scale_arcsec_px
    )
    return Solution(plate, rows, stars.magnitudes[star_rows], rms_arcsec, chance, fit.basis, fit.covariance)


def _chance(plate: Plate, source_ranks: Array, star_ranks: Array, miss_px: Array, reach_px: float) -> float:
    """That stars thrown down at random would match as well, two of them being free to place the plate."""
    best = 1.0
    for count in {min(len(miss_px), size) for size in (4, 6, 10, 20, 50)}:
        brightest = np.argsort(star_ranks)[:count]
        radius_px = max(1.5 * float(miss_px[brightest].max()), reach_px / 4)
        hit = min((source_ranks[brightest].max() + 1) * np.pi * radius_px**2 / (plate.width_px * plate.height_px), 1.0)
        best = min(best, 5 * float(bdtrc(count - 3, max(star_ranks[brightest].max() + 1, count) - 2, hit)))
    return best


@dataclass(frozen=True)
class _Fit:
    basis: Array
    parameters: Array
    covariance: Array
    residual_arcsec: Array
    is_inlier: Array


def _basis(powers: Sequence[tuple[int, ...]]) -> Array:
    """Columns of plate coefficients: a real and an imaginary part for each term."""
    chosen = np.all(POWERS[:, None] == np.array(powers), axis=2).astype(np.complex128)
    return np.hstack([chosen, 1j * chosen])


def _families(is_mirrored: bool, is_trusted: bool) -> list[Array]:
    """Ever richer plates: shift, similarity, affine, with radial distortion, quadratic, cubic, quintic."""
    order = slice(None, None, -1 if is_mirrored else 1)
    linear, radial, radial5 = (tuple(power[order]) for power in ([1, 0], [2, 1], [3, 2]))
    affine, quadratic, cubic = ([tuple(power) for power in POWERS[:count]] for count in (3, 6, 10))
    families: list[list[tuple[int, ...]]] = [
        [(0, 0), linear],
        affine,
        [(0, 0), linear, radial],
        [*affine, radial],
        [*quadratic, radial],
        cubic,
        [*cubic, radial5],
    ]
    return [_basis([(0, 0)])] * is_trusted + [_basis(family) for family in families]


_FAMILIES = {
    (mirrored, trusted): _families(mirrored, trusted) for mirrored in (False, True) for trusted in (False, True)
}


def _best_fit(base: Plate, rough: Plate, sources: Sources, vectors: Array, is_trusted: bool) -> _Fit:
    """The family that the Bayesian information criterion prefers, with outliers left out."""
    terms = base.terms(sources.positions_px)
    wanted_arcsec = base.on_plane_arcsec(vectors) - terms @ base.coefficients
    own_variance = (sources.sigma_px * rough.scale_arcsec_px) ** 2 + _CATALOGUE_FLOOR_ARCSEC**2
    families = _FAMILIES[rough.is_mirrored, is_trusted]
    is_inlier = np.ones(len(sources), bool)
    extra_variance = (0.1 * rough.scale_arcsec_px) ** 2
    for _ in range(3):
        weights = is_inlier / (own_variance + extra_variance)
        count = 2 * int(is_inlier.sum())
        best_score = np.inf
        for basis in families[:1] + [basis for basis in families[1:] if 2.5 * basis.shape[1] <= count]:
            slopes = terms @ basis
            weighted = slopes.conjugate().T * weights
            covariance = np.linalg.inv((weighted @ slopes).real + 1e-14 * np.eye(basis.shape[1]))
            parameters = covariance @ (weighted @ wanted_arcsec).real
            residual_arcsec = wanted_arcsec - slopes @ parameters
            misfit = max(float(weights @ np.abs(residual_arcsec) ** 2), 1e-9)
            score = count * np.log(misfit) + basis.shape[1] * np.log(count) * count / max(count - basis.shape[1], 1)
            if score < best_score:
                best_score = score
                best = (basis, parameters, covariance, residual_arcsec)
                best_misfit = misfit
        spare = max(count - best[0].shape[1], 1)
        fit = _Fit(best[0], best[1], best[2] * best_misfit / spare, best[3], is_inlier)
        # The median of |residual|^2 is 1.386 variances; what the centroids do not explain is air and catalogue.
        squares = np.abs(fit.residual_arcsec) ** 2 * count / spare
        extra_variance = max(float(np.median(squares / 1.386 - own_variance)), 0.1 * float(np.median(own_variance)))
        is_inlier = squares < _OUTLIER_DISTANCE2 * (own_variance + extra_variance)
        if is_inlier.sum() < 3:
            break
    return fit
