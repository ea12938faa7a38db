"""The log likelihood of a sample, in coordinates that no rescaling of the data changes.

The search works on a *point*, a vector of coordinates without bounds or units. `Likelihood.point`
and `Likelihood.parameters` convert between a point and the parameters that users see.

Each side's terms are replaced by an orthonormal basis, and its coordinates measure the distance
from its least-squares fit. The quantity is divided by `Likelihood.unit`, and the indicators are
standardised. In the notation of density.py, a point gives each market::

    gap_mean  = least_squares_gap + basis @ (the side's coordinates)
    sd        = exp(log_sd) / (the side's divisor)
    errors    = loadings @ [1, indicators]
    linear    = (slopes @ errors) * per_head
    quadratic = (slopes @ slopes) * per_head**2

Here `per_head` is the geometric mean of the populations over the market's own. The indicators'
equations are written so that ``errors - slopes * per_head * excess`` are independent and standard
normal. The loadings on the indicators are thus the inverse of the Cholesky factor of their errors'
covariance. They are lower triangular, and their diagonal is held in logs. An index with estimated
weights has a single equation, which is the last row of that triangle.

If the errors of demand and supply are correlated, the coordinate ``fisher_z`` is the inverse
hyperbolic tangent of their correlation. Otherwise that coordinate, and every array about it, is
empty.

A name such as ``by_log_sd`` is the derivative of the log likelihood in ``log_sd``.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from medmatch_dist.arrays import Floats
from medmatch_dist.shortage.data.sample import Sample
from medmatch_dist.shortage.likelihood.curvature import Curvature
from medmatch_dist.shortage.likelihood.density import (
    LOG_ROOT_TWO_PI,
    Regimes,
    correlated_log_density,
    exact_log_density,
    published_log_density,
    regimes,
)
from medmatch_dist.shortage.likelihood.errors import Errors, market_errors
from medmatch_dist.shortage.likelihood.parameters import Parameters

_COMPLEX_STEP = 1e-30


class PointLayout(NamedTuple):
    """Where each group of coordinates lies in a point. ``layout[side]`` is that side's slice."""

    demand: slice
    supply: slice
    log_sd: slice
    fisher_z: slice
    slopes: slice
    loadings: slice


class _MarketValues(NamedTuple):
    """All that the markets' likelihoods take from a point, as in the module's formulas.

    `gap_mean` and `sd` are (2, markets), `errors` is (equations, markets), and `slopes` has an
    element for each of the indicators' equations.
    """

    gap_mean: Floats
    sd: Floats
    errors: Floats
    slopes: Floats
    fisher_z: Floats

    @property
    def correlation(self) -> float:
        return float(np.tanh(self.fisher_z[0])) if len(self.fisher_z) else 0.0


class Derivatives(NamedTuple):
    """Each market's log likelihood and its derivatives. The last axis runs over markets."""

    value: Floats
    by_gap_mean: Floats
    by_log_sd: Floats
    by_errors: Floats
    by_slopes: Floats
    by_fisher_z: Floats


class Likelihood:
    """The log likelihood of a sample that has been through any first stage.

    Attributes:
        unit: The quantity's scale, which is the smaller of the sides' least-squares residual
            standard deviations.
        bases: Each side's terms as orthogonal columns with a mean square of 1.
        least_squares_gaps: (2, markets). Each side's least-squares fit less the quantity, over
            `unit`.
        least_squares_sds: Each side's residual standard deviation in that fit, over `unit`.
        layout: The slices of a point.
        size: The length of a point.
        log_diagonal: The positions in a point of the logs of the loadings' diagonal. There is one
            for each of the indicators' equations, and it grows as that equation's error shrinks.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, count = sample, len(sample)
        self.bases: list[Floats] = []
        self._triangles: list[Floats] = []  # a side's terms are its basis times its triangle
        self._least_squares: list[Floats] = []  # the coefficients of each basis
        gaps, sds = [], []
        for side in sample.sides:
            orthonormal, triangle = np.linalg.qr(side.terms / side.divisor[:, None])
            factors = np.sign(np.diag(triangle)) * np.sqrt(count)
            basis = orthonormal * factors
            coefficients = basis.T @ (sample.quantity - side.offset) / count
            gap = basis @ coefficients + side.offset - sample.quantity
            self.bases.append(basis)
            self._triangles.append(triangle / factors[:, None])
            self._least_squares.append(coefficients)
            gaps.append(gap)
            sds.append(np.sqrt(np.sum((gap * side.divisor) ** 2) / count))
        self.unit = float(min(sds))
        self.least_squares_gaps = np.array(gaps) / self.unit
        self.least_squares_sds = np.array(sds) / self.unit
        self._divisors = np.array([side.divisor for side in sample.sides])
        self._mean_population = float(np.exp(np.log(sample.population).mean()))
        self._per_head = self._mean_population / sample.population
        self._standardise_indicators()
        self._lay_out_coordinates()

    def _standardise_indicators(self) -> None:
        values = self.sample.indicators
        if self.sample.is_weighted:
            # With weights that add up to 1, the index is the last indicator plus a weighted sum
            # of the others' differences from it.
            values = np.column_stack([values[:, :-1] - values[:, -1:], values[:, -1]])
        self._centre, self._scale = values.mean(axis=0), values.std(axis=0)
        standardised = (values - self._centre) / self._scale
        self._one_and_indicators = np.vstack([np.ones(len(values)), standardised.T])

    def _lay_out_coordinates(self) -> None:
        indicators = np.arange(self.sample.indicators.shape[1])
        # The indicators that have an equation.
        self._explained = indicators[-1:] if self.sample.is_weighted else indicators
        equations = len(self._explained)
        columns, diagonal = np.arange(len(indicators) + 1), self._explained[:, None] + 1
        self._is_free = columns <= diagonal  # (equations, 1 + indicators)
        self._is_log = (columns == diagonal)[self._is_free]  # for each free loading
        terms, correlations = (b.shape[1] for b in self.bases), self.sample.spec.correlated_errors
        sizes = [*terms, 2, int(correlations), equations, len(self._is_log)]
        stops = np.cumsum([0, *sizes]).tolist()
        self.layout, self.size = PointLayout(*map(slice, stops[:-1], stops[1:])), stops[-1]
        self.log_diagonal = self.layout.loadings.start + np.flatnonzero(self._is_log)
        # The Jacobian of the standardisation makes the likelihood that of the data's own units.
        log_scales = np.log(self.unit) + np.log(self._scale[self._explained]).sum()
        self._constant = -float(log_scales + equations * LOG_ROOT_TWO_PI)

    def value(self, point: Floats) -> float:
        """The log likelihood of the whole sample."""
        if self.sample.is_published:
            return self.value_and_gradient(point)[0]
        at = self._market_values(point)
        each = regimes(*self._density_arguments(at), at.correlation).log_likelihood
        constant = self._constant + point[self.log_diagonal].sum()
        return float(each.sum() + len(each) * constant - (at.errors * at.errors).sum() / 2)

    def value_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        found = self.derivatives(point)
        by_loadings = self._by_free_loadings(point, found.by_errors @ self._one_and_indicators.T)
        gradient = [
            found.by_gap_mean[0] @ self.bases[0],
            found.by_gap_mean[1] @ self.bases[1],
            found.by_log_sd.sum(axis=1),
            found.by_fisher_z.sum(axis=1),
            found.by_slopes.sum(axis=1),
            by_loadings + len(self.sample) * self._is_log,
        ]
        return found.value.sum(), np.concatenate(gradient)

    def scores(self, point: Floats) -> Floats:
        """The gradient of each market's log likelihood: (markets, coordinates)."""
        found = self.derivatives(point)
        by_loadings = self._by_free_loadings(
            point, found.by_errors[:, None] * self._one_and_indicators
        )
        scores = [
            found.by_gap_mean[0] * self.bases[0].T,
            found.by_gap_mean[1] * self.bases[1].T,
            found.by_log_sd,
            found.by_fisher_z,
            found.by_slopes,
            by_loadings + self._is_log[:, None],
        ]
        return np.vstack(scores).T

    def negative_hessian(self, point: Floats) -> Floats:
        """The negative Hessian of the log likelihood."""
        matrix = self.curvature(point).of_groups(np.arange(len(self.sample))[None])[0]
        # The errors are not linear in a coordinate that is a log, which adds a term.
        logs = self.log_diagonal
        matrix[logs, logs] -= self.value_and_gradient(point)[1][logs] - len(self.sample)
        return matrix

    def curvature(self, point: Floats) -> Curvature:
        """Take central differences of the gradient, in the few `_MarketValues`.

        Each coordinate moves just one of them. So the chain rule gives the rest, and the number of
        evaluations does not grow with the terms.
        """
        at = self._market_values(point)
        equations, correlations = len(at.slopes), len(at.fisher_z)
        # The values are numbered: two gap means, two log sds, the errors, the slopes, Fisher's z.
        stacked, first_slope = np.vstack([at.gap_mean, np.log(at.sd), at.errors]), 4 + equations
        after_slopes = first_slope + equations

        def gradient_after(step: Floats) -> Floats:
            rows = stacked + step[:first_slope, None]
            slopes = at.slopes + step[first_slope:after_slopes]
            fisher_z = at.fisher_z + step[after_slopes:]
            moved = _MarketValues(rows[:2], np.exp(rows[2:4]), rows[4:], slopes, fisher_z)
            return np.vstack(self._derivatives_without_constants(moved)[1:])

        # For each coordinate: which value it moves, and by how much in each market.
        moved_value = np.r_[
            np.repeat([0, 1], [basis.shape[1] for basis in self.bases]),
            [2, 3],
            after_slopes + np.arange(correlations),
            first_slope + np.arange(equations),
            4 + np.nonzero(self._is_free)[0],
        ]
        effects = np.vstack(
            [
                *(basis.T for basis in self.bases),
                np.ones((2 + correlations + equations, len(self.sample))),
                self._by_free_loadings(point, np.tile(self._one_and_indicators, (equations, 1, 1))),
            ]
        )
        steps = 1e-5 * np.eye(after_slopes + correlations)
        second = np.array([(gradient_after(-step) - gradient_after(step)) / 2e-5 for step in steps])
        return Curvature((second.T + second.T.mT) / 2, moved_value, effects.T)

    def errors(self, point: Floats) -> Errors:
        """What each market's data show of its errors, by the exact density."""
        at, found = self._market_values(point), self.regimes(point)
        return market_errors(found, *self._density_arguments(at), at.correlation)

    def regimes(self, point: Floats) -> Regimes:
        """Each market's regimes by the exact density. Their gaps are multiples of `unit`."""
        at = self._market_values(point)
        return regimes(*self._density_arguments(at), at.correlation)

    def derivatives(self, point: Floats) -> Derivatives:
        """Each market's log likelihood, with its derivatives in that market's own values."""
        found = self._derivatives_without_constants(self._market_values(point))
        return found._replace(value=found.value + self._constant + point[self.log_diagonal].sum())

    def error_products(self, point: Floats) -> Floats:
        """Each market's expected product of the two sides' standardised errors, given its data.

        It is the derivative of the log likelihood in their correlation, at zero.
        """
        at, found = self._market_values(point), self.regimes(point)
        hidden_error = (found.expected_gap - at.gap_mean) / at.sd
        observed_error = (-at.gap_mean / at.sd)[::-1]
        return (found.probability * hidden_error * observed_error).sum(axis=0)

    def standardised_axes(self) -> Floats:
        """Other axes for the search, as the columns of a matrix.

        Each moves the coefficient of one standardised term, or else one other coordinate.
        """
        blocks, count = [], len(self.sample)
        for side, basis in zip(self.sample.sides, self.bases, strict=True):
            varies = np.ptp(side.terms, axis=0) > 0
            has_intercept = not varies.all()
            terms = side.terms - side.terms.mean(axis=0) * (varies & has_intercept)
            terms = terms / np.sqrt(np.mean(terms**2, axis=0)) / side.divisor[:, None]
            blocks.append(basis.T @ terms / count * self.sample.quantity.std() / self.unit)
        return block_diag(*blocks, np.eye(self.size - self.layout.log_sd.start))

    def independent_indicators(self) -> tuple[Floats, float]:
        """The best coordinates for the loadings if the indicators say nothing of shortage.

        The indicators' log density at those coordinates is returned too.
        """
        rows, count = self._one_and_indicators, len(self.sample)
        factor = np.linalg.cholesky(rows @ rows.T / count)
        inverse = solve_triangular(factor, np.eye(len(rows)), lower=True)
        loadings = inverse[self._explained + 1][self._is_free]
        loadings[self._is_log] = np.log(loadings[self._is_log])
        constant = self._constant + np.log(self.unit)  # without the quantity's part
        mean_density = constant + loadings[self._is_log].sum() - len(self._explained) / 2
        return loadings, count * float(mean_density)

    def parameters(self, point: Floats) -> Parameters:
        """The parameters at a point, in the data's own units."""
        layout = self.layout
        demand, supply = (
            solve_triangular(self._triangles[k], fit + self.unit * point[layout[k]])
            for k, fit in enumerate(self._least_squares)
        )
        loadings = self._loadings(point)
        unscaled = loadings[:, 1:] / self._scale
        inverse_factor, weights = unscaled[:, self._explained], np.zeros(0)
        if self.sample.is_weighted:
            weights = unscaled[0, :-1] / inverse_factor[0, 0]
        factor = np.linalg.inv(inverse_factor)
        return Parameters(
            coefficients=(demand, supply),
            sds=self.unit * np.exp(point[layout.log_sd]),
            correlation=np.tanh(point[layout.fisher_z]),
            intercepts=factor @ (unscaled @ self._centre - loadings[:, 0]),
            slopes=factor @ point[layout.slopes] * self._mean_population / self.unit,
            covariance=factor @ factor.T,
            weights=weights,
            has_control=self.sample.control is not None,
        )

    def point(self, parameters: Parameters) -> Floats:
        """The point of these parameters. This is the inverse of `parameters`."""
        sides = [
            (self._triangles[k] @ coefficients - self._least_squares[k]) / self.unit
            for k, coefficients in enumerate(parameters.coefficients)
        ]
        unscaled = inverse_factor = np.linalg.inv(np.linalg.cholesky(parameters.covariance))
        if self.sample.is_weighted:
            unscaled = inverse_factor * np.append(parameters.weights, 1.0)
        constants = unscaled @ self._centre - inverse_factor @ parameters.intercepts
        loadings = np.column_stack([constants, unscaled * self._scale])[self._is_free]
        loadings[self._is_log] = np.log(loadings[self._is_log])
        slopes = inverse_factor @ parameters.slopes * self.unit / self._mean_population
        log_sds, fisher_z = np.log(parameters.sds / self.unit), np.arctanh(parameters.correlation)
        return np.concatenate([*sides, log_sds, fisher_z, slopes, loadings])

    def _loadings(self, point: Floats) -> Floats:
        """The matrix of loadings: (equations, 1 + indicators)."""
        loadings, values = np.zeros(self._is_free.shape), point[self.layout.loadings].copy()
        values[self._is_log] = np.exp(values[self._is_log])
        loadings[self._is_free] = values
        return loadings

    def _by_free_loadings(self, point: Floats, by_matrix: Floats) -> Floats:
        """Turn derivatives in the matrix of loadings into derivatives in its coordinates.

        `by_matrix` has the shape of that matrix, and may have a further axis for the markets.
        """
        by_free, diagonal = by_matrix[self._is_free], np.exp(point[self.log_diagonal])
        by_free[self._is_log] = (by_free[self._is_log].T * diagonal).T
        return by_free

    def _market_values(self, point: Floats) -> _MarketValues:
        layout = self.layout
        shifts = self.bases[0] @ point[layout.demand], self.bases[1] @ point[layout.supply]
        return _MarketValues(
            gap_mean=self.least_squares_gaps + np.array(shifts),
            sd=np.exp(point[layout.log_sd])[:, None] / self._divisors,
            errors=self._loadings(point) @ self._one_and_indicators,
            slopes=point[layout.slopes],
            fisher_z=point[layout.fisher_z],
        )

    def _density_arguments(self, at: _MarketValues) -> tuple[Floats, Floats, Floats, Floats]:
        linear = at.slopes @ at.errors * self._per_head
        quadratic = at.slopes @ at.slopes * self._per_head**2
        return at.gap_mean, at.sd, linear, quadratic

    def _derivatives_without_constants(self, at: _MarketValues) -> Derivatives:
        if self.sample.is_published and len(at.slopes):
            return self._published_derivatives(at)
        arguments = self._density_arguments(at)
        found: tuple[Floats, ...]
        if len(at.fisher_z):
            found = correlated_log_density(*arguments, at.correlation)
        else:
            found = exact_log_density(*arguments)
        value, by_gap_mean, by_log_sd, by_linear, by_quadratic, *by_fisher_z = found
        errors, slopes = at.errors, at.slopes[:, None]
        through_linear = by_linear * self._per_head
        through_quadratic = 2 * by_quadratic * self._per_head**2
        return Derivatives(
            value=value - (errors * errors).sum(axis=0) / 2,
            by_gap_mean=by_gap_mean,
            by_log_sd=by_log_sd,
            by_errors=slopes * through_linear - errors,
            by_slopes=errors * through_linear + slopes * through_quadratic,
            by_fisher_z=np.reshape(by_fisher_z, (-1, len(value))),
        )

    def _published_derivatives(self, at: _MarketValues) -> Derivatives:
        """The published form has one equation, and so six values for each market.

        Each value in turn takes a tiny imaginary step. The imaginary part of the result, over that
        step, is the derivative to full precision. This is the complex-step method.
        """
        slopes = np.full(len(self.sample), at.slopes[0])
        stacked = np.vstack([at.gap_mean, np.log(at.sd), at.errors, slopes])
        moved = (stacked[:, None, :] + 1j * _COMPLEX_STEP * np.eye(6)[:, :, None]).reshape(6, -1)
        population = np.tile(self.sample.population, 6)
        slope = moved[5] * self._mean_population / population
        values = published_log_density(moved[:2], np.exp(moved[2:4]), moved[4], slope, population)
        values = values.reshape(6, -1)
        return Derivatives(values[0].real, *np.split(values.imag / _COMPLEX_STEP, [2, 4, 5, 6]))
