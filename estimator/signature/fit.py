"""One expert's signature, fitted to normal points, with its evidence and its forecasts.

    magnitude at 1,000 km = -2.5 log10(basis fluxes . strengths) + Gaussian processes + noise

The log-strengths are found by Gauss-Newton steps. About them the model is linear, so the evidence and the forecasts
are those of a Gaussian process (Laplace's approximation; Rasmussen and Williams 2006, Eqs 2.23, 2.24 and 2.30).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

from estimator.signature.covariance import (
    BodyGeometry,
    Covariances,
    Factors,
    PassNoise,
    offset_variance,
    repeating_covariances,
)
from estimator.signature.geometry import Geometry, NormalPoints
from estimator.signature.laws import Expert
from estimator.signature.surfaces import DRAWN_ZERO_POINT, basis_fluxes, strength_prior
from skymodel.arrays import Array, rotate
from skymodel.constants import MAGNITUDES_PER_E_FOLD

_STEPS = 8
_HALVINGS = 6
# Degrees of freedom: of the prior on each variance factor, and of Student's t for a pass's offset and a point's error.
_FACTOR_FREEDOM = 3.0
_OFFSET_FREEDOM = 1.5
_POINT_FREEDOM = 4.0
_LEAST_INFLATION = 0.7


@dataclass(frozen=True)
class Solution:
    """All that a fit finds. With the normal points, it gives the fit again with no search.

    Attributes:
        whitened: The log-strengths, in units of their prior.
        pass_inflations, point_inflations: The factors on each pass's and each point's variance by which Student's t
            discounts outliers.
    """

    whitened: Array
    factors: Factors
    pass_inflations: Array
    point_inflations: Array


@dataclass(frozen=True)
class Forecast:
    """Magnitudes at 1,000 km, shape (n,), and their covariance, shape (n, n)."""

    magnitudes: Array
    covariance: Array


class SignatureFit:
    """`solution` is searched for unless it is given."""

    def __init__(self, expert: Expert, points: NormalPoints, solution: Solution | None = None) -> None:
        self.expert = expert
        self.points = points
        self._prior = strength_prior(expert)
        self.body, self._fluxes = self._in_body(points.geometry)
        self._zero_point = float(DRAWN_ZERO_POINT)
        if expert.model is None:
            # The prior leaves the overall brightness open, so it is centred on the data's.
            self._zero_point += float(np.median(points.magnitudes - self._magnitudes(self._fluxes, self._origin)))
        self._noise = PassNoise.of(points.geometry)
        self.solution = solution if solution and self._suits(solution) else self._search()
        self._linearise(self.solution)

    @property
    def strengths(self) -> Array:
        """Of each surface, scaled so that a flux of 1 is magnitude 0 at 1,000 km."""
        return np.asarray(np.exp(self._prior.log_strengths(self.solution.whitened)) * 10 ** (-0.4 * self._zero_point))

    @cached_property
    def log_likelihoods(self) -> Array:
        """Of each pass, given those before it. Their sum is the log-evidence.

        The Cholesky factor whitens the points in order, so its rows are the conditional densities one by one.
        """
        geometry = self.points.geometry
        solution = self.solution
        whitened = solve_triangular(self._factor, self._residuals, lower=True, check_finite=False)
        by_point = -0.5 * whitened**2 - np.log(np.diag(self._factor) * np.sqrt(2 * np.pi))
        by_point -= _cost_of(solution.point_inflations, _POINT_FREEDOM)
        by_pass = np.add.reduceat(by_point, geometry.first_rows) - _cost_of(solution.pass_inflations, _OFFSET_FREEDOM)
        # If the search stopped short, the linear model promises a better fit than the true one has.
        promised = whitened @ whitened
        shortfall = 0.0 if self._is_free else (self._cost(solution.whitened, self._unfaceted_factor()) - promised) / 2
        shared = shortfall + _cost_of(np.array(solution.factors), _FACTOR_FREEDOM).sum()
        return np.asarray(by_pass - shared / len(by_pass))

    def forecast(self, geometry: Geometry, attitudes: Array | None = None) -> Forecast:
        """For passes that were not fitted. It includes their wander and offsets, but no photon noise.

        Args:
            attitudes: Matrices from GCRS to the body, shape (n, 3, 3), in place of the expert's own.
        """
        body, fluxes = self._in_body(geometry, attitudes)
        whitened = self.solution.whitened
        factors = self.solution.factors
        jacobian = self._jacobian_of(fluxes, whitened)
        noise = PassNoise.of(geometry)
        across = self._covariance(body, jacobian, self.body, self._jacobian, 0.0).total(factors)
        within = self._covariance(body, jacobian, body, jacobian, noise.is_same_pass).total(factors)
        explained = solve_triangular(self._factor, across.T, lower=True, check_finite=False)
        magnitudes = self._magnitudes(fluxes, whitened) - jacobian @ whitened + across @ self._weights
        return Forecast(magnitudes, within - explained.T @ explained + noise.total(factors))

    @cached_property
    def left_out(self) -> list[Forecast]:
        """What the other passes forecast for each, with the errors of its own points, and no allowance for outliers.

        By Rasmussen and Williams's Eq 5.12 for blocks. The facets keep the linearisation that all passes gave.
        """
        geometry = self.points.geometry
        solution = self.solution
        precision = self._precision()
        forecasts = []
        for number, rows in enumerate(np.split(np.arange(len(geometry)), geometry.first_rows[1:])):
            covariance = np.linalg.inv(precision[np.ix_(rows, rows)])
            magnitudes = self.points.magnitudes[rows] - covariance @ self._weights[rows]
            covariance -= offset_variance(solution.factors) * (solution.pass_inflations[number] - 1)
            covariance -= np.diag(self.points.variances[rows] * (solution.point_inflations[rows] - 1))
            forecasts.append(Forecast(magnitudes, covariance))
        return forecasts

    @property
    def _is_free(self) -> bool:
        return self.expert.mode is None

    @property
    def _origin(self) -> Array:
        return np.zeros(len(self._prior))

    def _suits(self, solution: Solution) -> bool:
        """A stored solution may be of other surfaces, or of other passes."""
        sizes = len(solution.whitened), len(solution.pass_inflations), len(solution.point_inflations)
        return sizes == (len(self._prior), len(self.points.passes), len(self.points.geometry))

    def _in_body(self, geometry: Geometry, attitudes: Array | None = None) -> tuple[BodyGeometry, Array]:
        if attitudes is None:
            attitudes = self.expert.body_from_gcrs(geometry.view)
        body = BodyGeometry(geometry, rotate(attitudes, geometry.to_sun), rotate(attitudes, geometry.to_site))
        return body, basis_fluxes(self.expert, geometry, attitudes, body.sun_body, body.site_body)

    def _magnitudes(self, fluxes: Array, whitened: Array) -> Array:
        return np.asarray(self._zero_point - 2.5 * np.log10(fluxes @ np.exp(self._prior.log_strengths(whitened))))

    def _jacobian_of(self, fluxes: Array, whitened: Array) -> Array:
        """Of the magnitudes by the whitened log-strengths: each surface's share of the light."""
        parts = fluxes * np.exp(self._prior.log_strengths(whitened))
        return self._prior.whitened_jacobian(parts * (-MAGNITUDES_PER_E_FOLD / parts.sum(axis=1, keepdims=True)))

    def _covariance(
        self,
        rows: BodyGeometry,
        row_jacobian: Array,
        columns: BodyGeometry,
        jacobian: Array,
        is_same_pass: Array | float,
    ) -> Covariances:
        """Of all that repeats, facets included."""
        is_own = rows is self.body and columns is self.body
        parts = self._repeating if is_own else repeating_covariances(rows, columns, self.expert.has_known_axes)
        facets = row_jacobian @ jacobian.T
        if not self._is_free:
            return Covariances(parts.shadows, parts.glints, parts.fixed + facets)
        # With no law, a pass shows sides of its own. Only the overall level and the phase curve carry over.
        surfaces = len(self._prior.own_sigmas)
        sides = row_jacobian[:, :surfaces] @ jacobian[:, :surfaces].T
        shadows = is_same_pass * (parts.shadows + sides)
        return Covariances(shadows, is_same_pass * parts.glints, parts.fixed + facets - sides)

    @cached_property
    def _repeating(self) -> Covariances:
        return repeating_covariances(self.body, self.body, self.expert.has_known_axes)

    def _linearise(self, solution: Solution) -> Covariances:
        self._jacobian = self._jacobian_of(self._fluxes, solution.whitened)
        predicted = self._magnitudes(self._fluxes, solution.whitened) - self._jacobian @ solution.whitened
        self._residuals = self.points.magnitudes - predicted
        parts = self._covariance(self.body, self._jacobian, self.body, self._jacobian, self._noise.is_same_pass)
        self._unrepeated = self._noise.total(solution.factors, solution.pass_inflations[self.points.geometry.pass_of])
        self._unrepeated += np.diag(self.points.variances * solution.point_inflations)
        self._factors = solution.factors
        self._factor = cholesky(parts.total(solution.factors) + self._unrepeated, lower=True, check_finite=False)
        self._weights = cho_solve((self._factor, True), self._residuals, check_finite=False)
        return parts

    def _unfaceted_factor(self) -> Array:
        covariance = self._repeating.total(self._factors) + self._unrepeated
        return np.asarray(cholesky(covariance, lower=True, check_finite=False))

    def _precision(self) -> Array:
        lower = lapack.dpotri(self._factor, lower=1)[0]
        return np.asarray(lower + np.tril(lower, -1).T)

    def _cost(self, whitened: Array, unfaceted_factor: Array) -> float:
        """Twice the negative log-posterior of the strengths."""
        residuals = self.points.magnitudes - self._magnitudes(self._fluxes, whitened)
        misfits = solve_triangular(unfaceted_factor, residuals, lower=True, check_finite=False)
        return float(misfits @ misfits + whitened @ whitened)

    def _search(self) -> Solution:
        solution = Solution(self._origin, Factors(), np.ones(len(self.points.passes)), np.ones(len(self._fluxes)))
        for step in range(_STEPS):
            parts = self._linearise(solution)
            whitened = solution.whitened if self._is_free else self._gauss_newton_step(solution.whitened)
            # The first residuals are the prior's, and say nothing yet of the noise.
            noise = self._noise_step(solution, parts) if step else solution
            solution = Solution(whitened, noise.factors, noise.pass_inflations, noise.point_inflations)
        return solution

    def _gauss_newton_step(self, whitened: Array) -> Array:
        factor = self._unfaceted_factor()
        before = self._cost(whitened, factor)
        step = self._jacobian.T @ self._weights - whitened
        for _ in range(_HALVINGS):
            with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
                if self._cost(whitened + step, factor) < before:
                    return np.asarray(whitened + step)
            step = step / 2
        return whitened

    def _noise_step(self, solution: Solution, parts: Covariances) -> Solution:
        """MacKay's (1992) update: a variance is scaled by the squares that it explains over its degrees of freedom."""
        precision = self._precision()
        weights = self._weights
        first_rows = self.points.geometry.first_rows
        factors = solution.factors

        def rescaled(factor: float, squares: float, freedom: float) -> float:
            return float((factor * squares + _FACTOR_FREEDOM) / (freedom + _FACTOR_FREEDOM))

        shadows, glints, wander = (
            rescaled(factor, factor * (weights @ part @ weights), factor * np.vdot(precision, part))
            for factor, part in zip(factors, (parts.shadows, parts.glints, self._noise.wander), strict=False)
        )
        offsets = offset_variance(factors) * solution.pass_inflations
        pass_squares = offsets * np.add.reduceat(weights, first_rows) ** 2
        pass_freedoms = offsets * np.add.reduceat((precision * self._noise.is_same_pass).sum(axis=1), first_rows)
        pass_inflations = (solution.pass_inflations * pass_squares + _OFFSET_FREEDOM) / (
            pass_freedoms + _OFFSET_FREEDOM
        )
        own = self.points.variances * solution.point_inflations
        point_squares = solution.point_inflations * own * weights**2
        point_inflations = (point_squares + _POINT_FREEDOM) / (own * np.diag(precision) + _POINT_FREEDOM)
        return Solution(
            solution.whitened,
            Factors(shadows, glints, wander, rescaled(factors.offset, pass_squares.sum(), pass_freedoms.sum())),
            np.maximum(pass_inflations, _LEAST_INFLATION),
            np.maximum(point_inflations, 1.0),
        )


def _cost_of(factors: Array, freedom: float) -> Array:
    """The negative log-prior of variance factors under an inverse gamma distribution, less its least value."""
    return np.asarray(freedom / 2 * (np.log(factors) + 1 / factors - 1))
