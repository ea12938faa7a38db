"""One market's likelihood (section 6.1), its derivatives, and the variance of its score.

Patient type i has n[i] members and physician j has m[j] places. The data are the matches X[i, j],
the unmatched patients U[i] and the open places V[j]. With a and b the exponentials of the two
sides' utilities, the model predicts u[i], v[j] and mu[i, j] = min(u[i] a[i, j], v[j] b[i, j]).
The log likelihood is

    2 sum(X log mu) + sum(U log u) + sum(V log v),

in which a match counts twice because both sides choose it.

The pairs fall in two sets. Where patients do not wait, mu = u a, which depends on the patients'
utility. Where physicians do not wait, mu = v b. So a matrix of matches is split in two:
``mu_a`` and ``X_a`` are 0 outside the first set, and ``mu_b`` and ``X_b`` outside the second.
The likelihood has a kink where a pair changes set. The derivatives hold between kinks.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lu_factor, lu_solve
from scipy.special import xlogy

from medmatch_dist.access.data.market import Market
from medmatch_dist.access.likelihood import pairs_kernel
from medmatch_dist.access.likelihood.scatter import Scatter
from medmatch_dist.access.likelihood.terms import Sides, Terms
from medmatch_dist.access.solver.equilibrium import Unmatched, solve
from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.runtime.pool import Cache

_TINY = 1e-300
_WEIGHTS = 2, 1, 1  # of X, U and V in the log likelihood
_Both = tuple[Floats, Floats]  # one array for the patients, and one for the physicians


class Counts(NamedTuple):
    """The observed counts of one market.

    Attributes:
        cells: The flat positions, in a matrix of types by physicians, of the pairs with a match.
        matches: X in those pairs.
        unmatched, unfilled: U and V.
        patients, capacity: The margins, n and m.
    """

    cells: Ints
    matches: Floats
    unmatched: Floats
    unfilled: Floats
    patients: Floats
    capacity: Floats

    @classmethod
    def of(cls, market: Market, cache: Cache | None = None) -> "Counts":
        """The market's counts. A `cache` goes by name, so give none with an altered market."""
        if cache is not None:
            return cache.get((market.name, "counts"), lambda: cls.of(market))
        cells, matches = np.flatnonzero(market.matches), market.matches
        return cls(
            cells,
            matches.ravel()[cells],
            np.maximum(market.patients - matches.sum(axis=1), 0),
            np.maximum(market.capacity - matches.sum(axis=0), 0),
            market.patients,
            market.capacity,
        )

    @property
    def outcomes(self) -> tuple[Floats, Floats, Floats]:
        """X, U and V: the three kinds of count in the likelihood."""
        return self.matches, self.unmatched, self.unfilled

    def resampled(self, rng: np.random.Generator) -> "Counts":
        """A bootstrap replicate: each count is a Poisson draw, and the margins are their sums."""
        matches, unmatched, unfilled = (1.0 * rng.poisson(part) for part in self.outcomes)
        rows, columns = np.divmod(self.cells, len(unfilled))
        patients = unmatched + np.bincount(rows, matches, len(unmatched))
        capacity = unfilled + np.bincount(columns, matches, len(unfilled))
        return Counts(self.cells, matches, unmatched, unfilled, patients, capacity)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)

    @property
    def matrix(self) -> Floats:
        """X for every pair, with its zeros."""
        matrix = np.zeros((len(self.patients), len(self.capacity)))
        matrix.ravel()[self.cells] = self.matches
        return matrix

    @property
    def saturated(self) -> float:
        """The log likelihood of a model that predicts every count."""
        return float(
            sum(w * xlogy(x, x).sum() for w, x in zip(_WEIGHTS, self.outcomes, strict=True))
        )


class _Jacobian:
    """J, the derivatives of the equilibrium conditions (equations 8 and 9) in log u and log v.

    Its blocks are ``[[diag(rows), upper], [lower', diag(columns)]]``. The larger diagonal block is
    eliminated, so the matrix that is factorised is only as large as the smaller side.
    """

    def __init__(self, rows: Floats, upper: Floats, lower: Floats, columns: Floats) -> None:
        self._is_swapped = len(columns) > len(rows)
        if self._is_swapped:
            rows, upper, lower, columns = columns, lower.T, upper.T, rows
        self._rows = np.where(rows > 0, rows, 1.0)[:, None]
        # Often most rows of `upper` are 0, because those types wait for no physician.
        self._used = used = np.flatnonzero(upper @ np.ones(len(columns)))
        self._upper, self._lower = upper[used], lower
        # The 1e-14 keeps the matrix invertible when both u and v are below rounding error.
        diagonal = np.diag(np.where(columns > 0, columns * (1 + 1e-14), 1.0))
        reduced = diagonal - (lower[used] / self._rows[used]).T @ self._upper
        self._factors = lu_factor(reduced, check_finite=False)

    def solve(self, top: Floats, bottom: Floats, transposed: bool) -> tuple[Floats, Floats]:
        """Solve J x = (top, bottom), or J' x. They have a row for each type and each physician."""
        if self._is_swapped:
            top, bottom = bottom, top
        first, used = top / self._rows, self._used
        right = bottom - (first[used].T @ self._upper if transposed else first.T @ self._lower).T
        second = lu_solve(self._factors, right, trans=int(transposed), check_finite=False)
        if transposed:
            first -= self._lower @ second / self._rows
        else:
            first[used] -= self._upper @ second / self._rows[used]
        return (second, first) if self._is_swapped else (first, second)


class _Sums(NamedTuple):
    """One side's terms under some weights, summed for each type and for each physician."""

    by_type: Floats
    by_physician: Floats


class Likelihood:
    """The likelihood of one market at the parameters `point`. `start` is a guess of u and v.

    Attributes:
        unmatched: The equilibrium's u and v.
    """

    def __init__(
        self, sides: Sides, counts: Counts, point: Floats, start: Unmatched | None = None
    ) -> None:
        self._sides, self._counts = sides, counts
        first, second = sides.coefficients(point)
        self._a, self._log_a = sides.patient.odds_and_utility_in(counts.cells, first)
        self._b, self._log_b = sides.physician.odds_and_utility_in(counts.cells, second)
        self.unmatched = solve(self._a, self._b, counts.patients, counts.capacity, start)

    @property
    def value(self) -> float:
        """The log likelihood less `Counts.saturated`. The difference keeps more of its digits."""
        counts = self._counts
        log_u, log_v = (np.log(np.maximum(part, _TINY)) for part in self.unmatched)
        log_mu = pairs_kernel.log_matches(counts.cells, self._log_a, self._log_b, log_u, log_v)
        parts = zip(_WEIGHTS, counts.outcomes, (log_mu, log_u, log_v), strict=True)
        return float(sum(w * x @ (log - np.log(np.maximum(x, _TINY))) for w, x, log in parts))

    @cached_property
    def _equilibrium(self) -> tuple[Floats, Floats, Flags, Floats, Floats]:
        """mu_a, mu_b, the pairs in which patients do not wait, and `_fitted_totals`."""
        return pairs_kernel.split_matches(self._a, self._b, *self.unmatched)

    @property
    def fitted(self) -> tuple[Floats, Floats]:
        """mu_a and mu_b: the expected matches where patients do not wait, and elsewhere."""
        return self._equilibrium[:2]

    @cached_property
    def _observed(self) -> tuple[Floats, Floats]:
        """X_a and X_b: the observed matches, split as `fitted` is."""
        X, in_a = self._counts.matrix, self._equilibrium[2]
        X_a = X * in_a
        return X_a, X - X_a

    @cached_property
    def _fitted_sums(self) -> list[_Sums]:
        """Each side's terms, weighted by the expected matches where it does not wait."""
        parts = zip(self._sides, self.fitted, strict=True)
        return [_Sums(terms.by_type(mu), terms.by_physician(mu)) for terms, mu in parts]

    @property
    def _fitted_totals(self) -> tuple[Floats, Floats]:
        """The sums of mu_a for each type, and of mu_b for each physician."""
        return self._equilibrium[3:]

    @cached_property
    def _jacobian(self) -> _Jacobian:
        (mu_a, mu_b), (u, v), (of_a, of_b) = self.fitted, self.unmatched, self._fitted_totals
        return _Jacobian(u + of_a, mu_b, mu_a, v + of_b)

    @cached_property
    def _adjoint(self) -> tuple[Floats, Floats]:
        """p and q, the log likelihood's derivatives in n and in m, as a column and a row.

        They solve J'(p, q) = the derivatives in (log u, log v), and are 1 at a perfect fit.
        """
        counts, in_a = self._counts, self._equilibrium[2]
        of_a, of_b = pairs_kernel.observed_totals(counts.cells, counts.matches, in_a)
        top, bottom = counts.unmatched + 2 * of_a, counts.unfilled + 2 * of_b
        p, q = self._jacobian.solve(top[:, None], bottom[:, None], transposed=True)
        return p, q.T

    @property
    def gradient(self) -> Floats:
        """The sum over pairs of (2 X - (p + q) mu) times the terms of the side not waiting."""
        observed = self._counts.cells, self._counts.matches, self._equilibrium[2]
        p, q = (part.ravel() for part in self._adjoint)
        return np.concatenate(
            [
                terms.totals(pairs_kernel.score_weights(*observed, side, mu, p, q))
                for terms, side, mu in zip(self._sides, (True, False), self.fitted, strict=True)
            ]
        )

    @cached_property
    def _d_log_unmatched(self) -> tuple[Floats, Floats]:
        """The derivatives of log u, (types, parameters), and of log v, (physicians, parameters)."""
        top = np.hstack([sums.by_type for sums in self._fitted_sums])
        bottom = np.hstack([sums.by_physician for sums in self._fitted_sums])
        return self._jacobian.solve(-top, -bottom, transposed=False)

    def _outer_products(self, w_a: Floats, w_b: Floats, w_u: Floats, w_v: Floats) -> Floats:
        """The sum of w g g', where g is the gradient of the log of one predicted count.

        The weights w are those of mu_a, mu_b, u and v. For mu_a, g is the patients' terms plus
        the gradient of log u, and likewise for mu_b.
        """
        patient, physician = self._sides
        return self._outer_products_from(
            (w_a, w_b),
            (patient.by_type(w_a), physician.by_physician(w_b)),
            (w_u + w_a.sum(axis=1), w_v + w_b.sum(axis=0)),
        )

    def _outer_products_from(self, weights: _Both, sums: _Both, totals: _Both) -> Floats:
        """`_outer_products`, from sums that may be known already.

        Args:
            weights: Those of mu_a and mu_b.
            sums: The patients' weighted terms for each type, and the physicians' for each of them.
            totals: All the weight on each log u, and on each log v.
        """
        (d_log_u, d_log_v), (patient, physician) = self._d_log_unmatched, self._sides
        cross = np.vstack([sums[0].T @ d_log_u, sums[1].T @ d_log_v])
        return (
            block_diag(patient.products(weights[0]), physician.products(weights[1]))
            + cross
            + cross.T
            + d_log_u.T * totals[0] @ d_log_u
            + d_log_v.T * totals[1] @ d_log_v
        )

    @property
    def information(self) -> Floats:
        """The expected value of both `outer_product` and `curvature`."""
        # The weights are 2 mu_a, 2 mu_b, u and v. Half of them give the sums that are known.
        (u, v), (of_a, of_b) = self.unmatched, self._fitted_totals
        sums = self._fitted_sums[0].by_type, self._fitted_sums[1].by_physician
        return 2 * self._outer_products_from(self.fitted, sums, (u / 2 + of_a, v / 2 + of_b))

    @property
    def outer_product(self) -> Floats:
        """The outer product of the scores, as in appendix G.2."""
        (X_a, X_b), counts = self._observed, self._counts
        return self._outer_products(2 * X_a, 2 * X_b, counts.unmatched, counts.unfilled)

    @property
    def curvature(self) -> Floats:
        """The negative Hessian."""
        (p, q), (mu_a, mu_b), (u, v) = self._adjoint, self.fitted, self.unmatched
        return self._outer_products(mu_a * (p + q), mu_b * (p + q), p[:, 0] * u, q[0] * v)

    @cached_property
    def _margin_effects(self) -> tuple[Floats, Floats]:
        """How much the expected score falls with one more in each n[i], and in each m[j]."""
        (patient, physician), (d_log_u, d_log_v) = self._fitted_sums, self._d_log_unmatched
        (of_a, of_b), (u, v) = self._fitted_totals, self.unmatched
        top, bottom = (u + 2 * of_a)[:, None] * d_log_u, (v + 2 * of_b)[:, None] * d_log_v
        top[:, : self._sides.patient.count] += 2 * patient.by_type
        bottom[:, self._sides.patient.count :] += 2 * physician.by_physician
        return self._jacobian.solve(top, bottom, transposed=True)

    @cached_property
    def match_influence(self) -> tuple["MatchInfluence", "MatchInfluence"]:
        """What one more match adds to the score, where patients do not wait and elsewhere."""
        (patient, physician), (d_log_u, d_log_v) = self._sides, self._d_log_unmatched
        n_effect, m_effect = self._margin_effects
        return (
            MatchInfluence(patient, slice(0, patient.count), 2 * d_log_u - n_effect, -m_effect),
            MatchInfluence(
                physician, slice(patient.count, None), -n_effect, 2 * d_log_v - m_effect
            ),
        )

    @property
    def score_variance(self) -> Floats:
        """The score's variance if each match, unmatched patient and open place is independent.

        One more of them also raises the margins n and m, and so the predictions. Its influence
        is what it adds to the score directly, less that effect of the margins.
        """
        (d_log_u, d_log_v), (n_effect, m_effect) = self._d_log_unmatched, self._margin_effects
        variance = (d_log_u - n_effect).T * self._counts.unmatched @ (d_log_u - n_effect)
        variance += (d_log_v - m_effect).T * self._counts.unfilled @ (d_log_v - m_effect)
        for influence, X in zip(self.match_influence, self._observed, strict=True):
            variance += influence.outer_products(X)
        return variance

    def count_influences(self, types: Ints) -> Floats:
        """What a deviation of one standard deviation in each count adds to the score.

        The shape is (parameters, some types and one more, physicians and one more). The last column
        is for those types' unmatched patients, and the last row for the open places.
        """
        (u, v), (n_effect, m_effect) = self.unmatched, self._margin_effects
        d_log_u, d_log_v = self._d_log_unmatched
        found = np.zeros((d_log_u.shape[1], len(types) + 1, len(v) + 1))
        found[:, :-1, -1] = ((d_log_u - n_effect).T * np.sqrt(u))[:, types]
        found[:, -1, :-1] = (d_log_v - m_effect).T * np.sqrt(v)
        for influence, mu in zip(self.match_influence, self.fitted, strict=True):
            influence.add_values(found[:, :-1, :-1], np.sqrt(mu[types]), types)
        return found

    @cached_property
    def scatter(self) -> Scatter:
        """How the counts differ from what the model expects."""
        in_a, counts, (u, v) = self._equilibrium[2], self._counts, self.unmatched
        odds, observed = (self._a * in_a, self._b * ~in_a), (counts.unmatched, counts.unfilled)
        return Scatter(self._observed, self.fitted, odds, observed, (u, v))


class MatchInfluence(NamedTuple):
    """What one more match adds to the score, in the pairs where one side does not wait.

    In pair (i, j) it is ``of_type[i] + of_physician[j]``, plus twice the pair's `terms` in the
    positions `own` of that side's parameters.
    """

    terms: Terms
    own: slice
    of_type: Floats
    of_physician: Floats

    def by_type(self, weights: Floats) -> Floats:
        """The weighted sums of the influence over physicians, as (types, parameters)."""
        sums = self.of_type * weights.sum(axis=1)[:, None] + weights @ self.of_physician
        sums[:, self.own] += 2 * self.terms.by_type(weights)
        return sums

    def by_physician(self, weights: Floats) -> Floats:
        """The weighted sums of the influence over types, as (physicians, parameters)."""
        sums = self.of_physician * weights.sum(axis=0)[:, None] + weights.T @ self.of_type
        sums[:, self.own] += 2 * self.terms.by_physician(weights)
        return sums

    def add_values(self, total: Floats, weights: Floats, types: Ints) -> None:
        """Add the weighted influence of some types to `total`, (parameters, types, physicians)."""
        for own, of_type, of_physician in zip(
            total, self.of_type[types].T, self.of_physician.T, strict=True
        ):
            own += (of_type[:, None] + of_physician) * weights
        self.terms.add_values(total[self.own], 2 * weights, types)

    def outer_products(self, weights: Floats) -> Floats:
        """The weighted sum over pairs of the influence's outer product with itself."""
        terms, own, of_type, of_physician = self
        cross = of_type.T @ weights @ of_physician
        cross[own] += 2 * terms.by_type(weights).T @ of_type
        cross[own] += 2 * terms.by_physician(weights).T @ of_physician
        total = cross + cross.T + of_type.T * weights.sum(axis=1) @ of_type
        total += of_physician.T * weights.sum(axis=0) @ of_physician
        total[own, own] += 4 * terms.products(weights)
        return total


def likelihood_without_waiting(
    sides: Sides, counts: Counts, point: Floats
) -> tuple[float, Floats, Floats]:
    """The value, gradient and curvature of a simpler likelihood, which gives starting values.

    It is two Poisson regressions, one for each side as if that side never waited: X has the mean (U
    + 0.5) a in one and (V + 0.5) b in the other. They are concave, and need no equilibrium.
    """
    value, gradients, curvatures, X = 0.0, [], [], counts.matrix
    outside = counts.unmatched[:, None] + 0.5, counts.unfilled + 0.5
    for terms, coefficients, base in zip(sides, sides.coefficients(point), outside, strict=True):
        expected, utility = terms.odds_and_utility_in(counts.cells, coefficients)
        expected *= base
        value += counts.matches @ utility - expected.sum()
        gradients.append(terms.totals(X - expected))
        curvatures.append(terms.products(expected))
    return value, np.concatenate(gradients), block_diag(*curvatures)
