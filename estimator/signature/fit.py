"""One expert's signature, fitted to normal points, with its evidence and its forecasts.

    magnitude at 1,000 km = -2.5 log10(basis fluxes . strengths) + Gaussian processes + noise

The log-strengths are found by Gauss-Newton steps. About them the model is linear, so the evidence and the forecasts
are those of a Gaussian process (Laplace's approximation; Rasmussen and Williams 2006, Eqs 2.23, 2.24 and 2.30).

In the comments, x is the vector of whitened log-strengths, whose prior is N(0, I), and J is the Jacobian of the
magnitudes by x. C is the covariance of the Gaussian processes and the noise. With x integrated out, the magnitudes have
the covariance K = J J' + C, and the residuals r from their mean. The dual weights are K^-1 r.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

from estimator.signature.covariance import (
    BodyGeometry,
    Covariances,
    PassNoise,
    VarianceFactors,
    offset_variance,
    repeating_covariances,
)
from estimator.signature.geometry import NormalPoints, ViewingGeometry
from estimator.signature.laws import LawExpert
from estimator.signature.surfaces import UNIT_FLUX_MAGNITUDE, basis_fluxes, strength_prior
from skymodel.arrays import Array, rotate
from skymodel.constants import MAGNITUDES_PER_E_FOLD

# A fixed number of iterations bounds the cost of a fit. `log_likelihoods` allows for a search that stops short.
_ITERATIONS = 8
_MAX_STEP_HALVINGS = 6
# Degrees of freedom: of the prior on each variance factor, and of Student's t for a pass's offset and a point's error.
# The fewer there are, the more readily the data widen that variance.
_FACTOR_DOF = 3.0
_OFFSET_DOF = 1.5
_POINT_DOF = 4.0
# Inflation is there to discount outliers, so it may shrink a pass's variance only a little, and a point's not at all.
_MIN_PASS_INFLATION = 0.7
_MIN_POINT_INFLATION = 1.0


@dataclass(frozen=True)
class Solution:
    """All that a fit finds. With the normal points, it gives the fit again with no search.

    Attributes:
        whitened: The log-strengths, in units of their `StrengthPrior`.
        factors: The variance factors of the Gaussian processes.
        pass_inflations: The factor on the variance of each pass's offset, by which Student's t discounts outliers.
        point_inflations: The same for each normal point's own error.
    """

    whitened: Array
    factors: VarianceFactors
    pass_inflations: Array
    point_inflations: Array


@dataclass(frozen=True)
class GaussianForecast:
    """A joint normal distribution of n magnitudes at 1,000 km.

    Attributes:
        magnitudes: The mean, shape (n,).
        covariance: In square magnitudes, shape (n, n).
    """

    magnitudes: Array
    covariance: Array


class SignatureFit:
    """The posterior of one expert's signature. It holds several matrices of shape (n, n), for n normal points.

    Args:
        expert: The attitude history, and any model.
        points: The data.
        solution: From an earlier fit to the same data. It is searched for if it is missing or of the wrong size.
    """

    def __init__(self, expert: LawExpert, points: NormalPoints, solution: Solution | None = None) -> None:
        self.expert = expert
        self.points = points
        self._prior = strength_prior(expert)
        self._body, self._basis = self._in_body_frame(points.geometry)
        self._zero_point = float(UNIT_FLUX_MAGNITUDE)
        if expert.model is None:
            # The prior leaves the overall brightness open, so it is centred on the data's.
            prior_magnitudes = self._facet_magnitudes(self._basis, self._prior_mean)
            self._zero_point += float(np.median(points.magnitudes - prior_magnitudes))
        self._noise = PassNoise.of(points.geometry)
        self.solution = solution if solution and self._is_compatible(solution) else self._search()
        self._linearise(self.solution)

    @property
    def strengths(self) -> Array:
        """The strength of each surface, scaled so that a flux of 1 is magnitude 0 at 1,000 km."""
        return np.asarray(np.exp(self._prior.log_strengths(self.solution.whitened)) * 10 ** (-0.4 * self._zero_point))

    @cached_property
    def log_likelihoods(self) -> Array:
        """The log-likelihood of each pass given those before it, shape (passes,). Their sum is the log-evidence."""
        solution = self.solution
        # The Cholesky factor whitens the points in order, so its rows are the conditional densities one by one.
        innovations = solve_triangular(self._cholesky, self._residuals, lower=True, check_finite=False)
        by_point = -0.5 * innovations**2 - np.log(np.diag(self._cholesky) * np.sqrt(2 * np.pi))
        by_point -= _inflation_penalty(solution.point_inflations, _POINT_DOF)
        by_pass = self.points.geometry.sum_by_pass(by_point) - _inflation_penalty(solution.pass_inflations, _OFFSET_DOF)

        # If the search stopped short, the linear model promises a better fit than the true one has.
        linearisation_penalty = 0.0
        if not self.expert.is_free:
            true_cost = self._cost(solution.whitened, self._conditional_cholesky())
            linearisation_penalty = (true_cost - innovations @ innovations) / 2
        common_penalty = linearisation_penalty + _inflation_penalty(np.array(solution.factors), _FACTOR_DOF).sum()
        return np.asarray(by_pass - common_penalty / len(by_pass))

    def forecast(self, geometry: ViewingGeometry, attitudes: Array | None = None) -> GaussianForecast:
        """Forecast passes that were not fitted. The covariance includes their drift and offsets, but no photon noise.

        Args:
            geometry: The n points to forecast.
            attitudes: Matrices from GCRS to the body, shape (n, 3, 3), in place of the expert's own.
        """
        whitened = self.solution.whitened
        factors = self.solution.factors
        body, basis = self._in_body_frame(geometry, attitudes)
        jacobian = self._jacobian_at(basis, whitened)
        noise = PassNoise.of(geometry)
        prior_mean = self._facet_magnitudes(basis, whitened) - jacobian @ whitened
        prior_covariance = self._signal_covariances(body, jacobian, body, jacobian, noise.is_same_pass).total(factors)

        # Condition on the fitted points.
        cross_covariance = self._signal_covariances(body, jacobian, self._body, self._jacobian, 0.0).total(factors)
        explained = solve_triangular(self._cholesky, cross_covariance.T, lower=True, check_finite=False)
        mean = prior_mean + cross_covariance @ self._dual_weights
        return GaussianForecast(mean, prior_covariance - explained.T @ explained + noise.total(factors))

    @cached_property
    def leave_one_out(self) -> list[GaussianForecast]:
        """What the other passes forecast for each, with the errors of its own points and no allowance for outliers.

        This is Rasmussen and Williams's Eq 5.12 for blocks. The facets keep the linearisation that all passes gave.
        """
        geometry = self.points.geometry
        solution = self.solution
        precision = self._precision()
        forecasts = []
        for number, rows in enumerate(geometry.split_by_pass(np.arange(len(geometry)))):
            covariance = np.linalg.inv(precision[np.ix_(rows, rows)])
            magnitudes = self.points.magnitudes[rows] - covariance @ self._dual_weights[rows]
            # Take out the inflations, by which a pass would excuse its own residuals.
            covariance -= offset_variance(solution.factors) * (solution.pass_inflations[number] - 1)
            covariance -= np.diag(self.points.variances[rows] * (solution.point_inflations[rows] - 1))
            forecasts.append(GaussianForecast(magnitudes, covariance))
        return forecasts

    @property
    def _prior_mean(self) -> Array:
        return np.zeros(len(self._prior))

    def _is_compatible(self, solution: Solution) -> bool:
        """Check the sizes, since a stored solution may be of other surfaces or of other passes."""
        return (
            len(solution.whitened) == len(self._prior)
            and len(solution.pass_inflations) == len(self.points.passes)
            and len(solution.point_inflations) == len(self.points.geometry)
        )

    def _in_body_frame(self, geometry: ViewingGeometry, attitudes: Array | None = None) -> tuple[BodyGeometry, Array]:
        """Return the body-frame directions and the basis fluxes, under the expert's attitude unless one is given."""
        if attitudes is None:
            attitudes = self.expert.body_from_gcrs(geometry.view)
        body = BodyGeometry(geometry, rotate(attitudes, geometry.to_sun), rotate(attitudes, geometry.to_site))
        return body, basis_fluxes(self.expert, geometry, attitudes, body.sun_body, body.site_body)

    def _facet_magnitudes(self, basis: Array, whitened: Array) -> Array:
        """Return the magnitudes at 1,000 km that the surfaces alone give."""
        strengths = np.exp(self._prior.log_strengths(whitened))
        return np.asarray(self._zero_point - 2.5 * np.log10(basis @ strengths))

    def _jacobian_at(self, basis: Array, whitened: Array) -> Array:
        """Return J. A magnitude's derivative by a log-strength goes as that surface's share of the light."""
        fluxes = basis * np.exp(self._prior.log_strengths(whitened))
        return self._prior.whitened_jacobian(fluxes * (-MAGNITUDES_PER_E_FOLD / fluxes.sum(axis=1, keepdims=True)))

    def _signal_covariances(
        self,
        rows: BodyGeometry,
        row_jacobian: Array,
        columns: BodyGeometry,
        column_jacobian: Array,
        is_same_pass: Array | float,
    ) -> Covariances:
        """Return the covariances between two sets of points of all that repeats, the facets' J J' included."""
        if rows is self._body and columns is self._body:
            processes = self._repeating
        else:
            processes = repeating_covariances(rows, columns, self.expert.has_known_axes)
        facets = row_jacobian @ column_jacobian.T
        if not self.expert.is_free:
            return Covariances(processes.shadows, processes.glints, processes.unscaled + facets)

        # With no law, a pass shows sides of its own. Only the overall level and the phase curve carry over.
        independent = slice(self._prior.surface_count)
        sides = row_jacobian[:, independent] @ column_jacobian[:, independent].T
        shadows = is_same_pass * (processes.shadows + sides)
        return Covariances(shadows, is_same_pass * processes.glints, processes.unscaled + facets - sides)

    @cached_property
    def _repeating(self) -> Covariances:
        return repeating_covariances(self._body, self._body, self.expert.has_known_axes)

    def _linearise(self, solution: Solution) -> Covariances:
        """Store J, r, the Cholesky factor of K and the dual weights at `solution`. Return the signal's part of K."""
        jacobian = self._jacobian_at(self._basis, solution.whitened)
        self._jacobian = jacobian
        # The mean is the linear model's value at x = 0.
        mean = self._facet_magnitudes(self._basis, solution.whitened) - jacobian @ solution.whitened
        self._residuals = self.points.magnitudes - mean

        self._variance_factors = solution.factors
        offset_inflations = solution.pass_inflations[self.points.geometry.pass_of]
        self._noise_covariance = self._noise.total(solution.factors, offset_inflations)
        self._noise_covariance += np.diag(self.points.variances * solution.point_inflations)
        signal = self._signal_covariances(self._body, jacobian, self._body, jacobian, self._noise.is_same_pass)

        covariance = signal.total(solution.factors) + self._noise_covariance
        self._cholesky = cholesky(covariance, lower=True, check_finite=False)
        self._dual_weights = cho_solve((self._cholesky, True), self._residuals, check_finite=False)
        return signal

    def _conditional_cholesky(self) -> Array:
        """Return the lower Cholesky factor of C, the magnitudes' covariance given the strengths."""
        covariance = self._repeating.total(self._variance_factors) + self._noise_covariance
        return np.asarray(cholesky(covariance, lower=True, check_finite=False))

    def _precision(self) -> Array:
        """Return the inverse of K. LAPACK fills only its lower triangle."""
        lower = lapack.dpotri(self._cholesky, lower=1)[0]
        return np.asarray(lower + np.tril(lower, -1).T)

    def _cost(self, whitened: Array, conditional_cholesky: Array) -> float:
        """Return twice the negative log-posterior of the strengths, up to a constant and with no linearisation."""
        residuals = self.points.magnitudes - self._facet_magnitudes(self._basis, whitened)
        normalised = solve_triangular(conditional_cholesky, residuals, lower=True, check_finite=False)
        return float(normalised @ normalised + whitened @ whitened)

    def _search(self) -> Solution:
        """Improve the strengths and the variances together, starting from the prior."""
        solution = Solution(
            self._prior_mean,
            VarianceFactors(),
            pass_inflations=np.ones(len(self.points.passes)),
            point_inflations=np.ones(len(self.points.geometry)),
        )
        for iteration in range(_ITERATIONS):
            signal = self._linearise(solution)
            whitened = solution.whitened if self.expert.is_free else self._gauss_newton_step(solution.whitened)
            # The first residuals are the prior's, and say nothing yet of the noise.
            if iteration > 0:
                solution = self._variance_step(solution, signal)
            solution = replace(solution, whitened=whitened)
        return solution

    def _gauss_newton_step(self, whitened: Array) -> Array:
        """Move toward the linear model's posterior mean, J' K^-1 r, halving the step until the true cost falls."""
        conditional_cholesky = self._conditional_cholesky()
        current_cost = self._cost(whitened, conditional_cholesky)
        step = self._jacobian.T @ self._dual_weights - whitened
        for _ in range(_MAX_STEP_HALVINGS):
            # A step that is too long may overflow. Its cost is then not less, and it is halved.
            with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
                if self._cost(whitened + step, conditional_cholesky) < current_cost:
                    return np.asarray(whitened + step)
            step = step / 2
        return whitened

    def _variance_step(self, solution: Solution, signal: Covariances) -> Solution:
        """Apply MacKay's (1992) update: scale a variance by the squares that it explains over its degrees of freedom.

        For a part A of K and the dual weights a, the squares are a' A a and the degrees of freedom are tr(K^-1 A).
        """
        precision = self._precision()
        weights = self._dual_weights
        geometry = self.points.geometry
        factors = solution.factors

        def updated_factor(factor: float, covariance: Array) -> float:
            squares = factor * (weights @ covariance @ weights)
            dof = factor * np.vdot(precision, covariance)
            return float((factor * squares + _FACTOR_DOF) / (dof + _FACTOR_DOF))

        # For a pass's offset, A is constant over that pass's rows and zero elsewhere.
        pass_variances = offset_variance(factors) * solution.pass_inflations
        pass_squares = pass_variances * geometry.sum_by_pass(weights) ** 2
        pass_dof = pass_variances * geometry.sum_by_pass((precision * self._noise.is_same_pass).sum(axis=1))
        pass_inflations = (solution.pass_inflations * pass_squares + _OFFSET_DOF) / (pass_dof + _OFFSET_DOF)
        offset_factor = float((factors.offset * pass_squares.sum() + _FACTOR_DOF) / (pass_dof.sum() + _FACTOR_DOF))

        # For a point's own error, A has one entry on the diagonal.
        point_variances = self.points.variances * solution.point_inflations
        inflated_point_squares = solution.point_inflations * point_variances * weights**2
        point_dof = point_variances * np.diag(precision)
        point_inflations = (inflated_point_squares + _POINT_DOF) / (point_dof + _POINT_DOF)

        return Solution(
            solution.whitened,
            VarianceFactors(
                shadows=updated_factor(factors.shadows, signal.shadows),
                glints=updated_factor(factors.glints, signal.glints),
                drift=updated_factor(factors.drift, self._noise.drift),
                offset=offset_factor,
            ),
            np.maximum(pass_inflations, _MIN_PASS_INFLATION),
            np.maximum(point_inflations, _MIN_POINT_INFLATION),
        )


def _inflation_penalty(factors: Array, dof: float) -> Array:
    """Return the negative log-prior of variance factors under an inverse gamma distribution, less its minimum."""
    return np.asarray(dof / 2 * (np.log(factors) + 1 / factors - 1))
