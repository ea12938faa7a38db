"""One market's likelihood (section 6.1), its derivatives, and the variance of its score."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lu_factor, lu_solve
from scipy.special import xlogy

from medmatch_dist.access.data.market import Market
from medmatch_dist.access.likelihood.terms import Sides, Terms
from medmatch_dist.access.solver.equilibrium import Unmatched, solve
from medmatch_dist.arrays import Flags, Floats, Ints

_TINY = 1e-300


class Counts(NamedTuple):
    """What was observed. `cells` are the flat positions of the pairs with `matches`."""

    cells: Ints
    matches: Floats
    unmatched: Floats
    unfilled: Floats
    patients: Floats
    capacity: Floats

    @classmethod
    def of(cls, market: Market) -> "Counts":
        cells, matches = np.flatnonzero(market.matches), market.matches
        return cls(
            cells,
            matches.ravel()[cells],
            np.maximum(market.patients - matches.sum(axis=1), 0),
            np.maximum(market.capacity - matches.sum(axis=0), 0),
            market.patients,
            market.capacity,
        )

    def resampled(self, rng: np.random.Generator) -> "Counts":
        """Matches, unmatched patients and open places drawn again, and the margins with them."""
        matches, unmatched, unfilled = (1.0 * rng.poisson(part) for part in self[1:4])
        rows, columns = np.divmod(self.cells, len(unfilled))
        patients = unmatched + np.bincount(rows, matches, len(unmatched))
        capacity = unfilled + np.bincount(columns, matches, len(unfilled))
        return Counts(self.cells, matches, unmatched, unfilled, patients, capacity)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)

    @property
    def matrix(self) -> Floats:
        matrix = np.zeros((len(self.patients), len(self.capacity)))
        matrix.ravel()[self.cells] = self.matches
        return matrix

    @property
    def saturated(self) -> float:
        """The log likelihood of a model that predicts every count."""
        return float(sum(w * xlogy(x, x).sum() for w, x in zip((2, 1, 1), self[1:4], strict=True)))


class _Jacobian:
    """Of equations 8 and 9, in the logs of the unmatched.

    Its blocks are ``[[diag(rows), upper], [lower', diag(columns)]]``.
    """

    def __init__(self, rows: Floats, upper: Floats, lower: Floats, columns: Floats) -> None:
        self._is_turned = len(columns) > len(rows)
        if self._is_turned:
            rows, upper, lower, columns = columns, lower.T, upper.T, rows
        self._rows = np.where(rows > 0, rows, 1.0)[:, None]
        self._upper, self._lower = upper, lower
        # The margin keeps a pivot where both sides' unmatched are below rounding error.
        diagonal = np.diag(np.where(columns > 0, columns * (1 + 1e-14), 1.0))
        self._factors = lu_factor(diagonal - (lower / self._rows).T @ upper, check_finite=False)

    def solve(self, top: Floats, bottom: Floats, transposed: bool) -> tuple[Floats, Floats]:
        """The right-hand sides are (types, n) and (physicians, n)."""
        if self._is_turned:
            top, bottom = bottom, top
        upper, lower = (self._lower, self._upper) if transposed else (self._upper, self._lower)
        right = bottom - lower.T @ (top / self._rows)
        second = lu_solve(self._factors, right, trans=int(transposed), check_finite=False)
        first = (top - upper @ second) / self._rows
        return (second, first) if self._is_turned else (first, second)


class Likelihood:
    """At one point. Each pair's log matches move with the side that does not wait in it."""

    def __init__(
        self, sides: Sides, counts: Counts, point: Floats, start: Unmatched | None = None
    ) -> None:
        self._sides, self._counts = sides, counts
        self._utilities = own, other = sides.utilities(point)
        self._odds = sides.patient.odds(own), sides.physician.odds(other)
        self.unmatched = solve(*self._odds, counts.patients, counts.capacity, start)

    @property
    def value(self) -> float:
        """Less the saturated model's, which keeps the digits that matter."""
        counts, logs = self._counts, [np.log(np.maximum(part, _TINY)) for part in self.unmatched]
        places = np.divmod(counts.cells, len(counts.capacity))
        pairs = np.minimum(
            *(
                logs[side][places[side]] + self._utilities[side].take(counts.cells)
                for side in (0, 1)
            )
        )
        parts = zip((2, 1, 1), counts[1:4], (pairs, *logs), strict=True)
        return float(sum(w * x @ (log - np.log(np.maximum(x, _TINY))) for w, x, log in parts))

    @cached_property
    def _split(self) -> tuple[Floats, Floats, Flags]:
        """The matches in which patients do not wait, the others, and where the first are."""
        wanted = self.unmatched.patients[:, None] * self._odds[0]
        offered = self.unmatched.places * self._odds[1]
        chooses = wanted < offered
        return wanted * chooses, offered * ~chooses, chooses

    @cached_property
    def _observed(self) -> tuple[Floats, Floats]:
        matrix = self._counts.matrix
        chosen = matrix * self._split[2]
        return chosen, matrix - chosen

    @cached_property
    def _jacobian(self) -> _Jacobian:
        (chosen, offered, _), (u, v) = self._split, self.unmatched
        return _Jacobian(u + chosen.sum(axis=1), offered, chosen, v + offered.sum(axis=0))

    @cached_property
    def _adjoint(self) -> tuple[Floats, Floats]:
        """What a unit more of each margin is worth to the likelihood. 1 at a perfect fit."""
        chosen, offered = self._observed
        top = self._counts.unmatched + 2 * chosen.sum(axis=1)
        bottom = self._counts.unfilled + 2 * offered.sum(axis=0)
        rows, columns = self._jacobian.solve(top[:, None], bottom[:, None], transposed=True)
        return rows, columns.T

    @property
    def gradient(self) -> Floats:
        worth = np.add(*self._adjoint)
        parts = zip(self._sides, self._observed, self._split, strict=False)
        return np.concatenate(
            [terms.by_type(2 * seen - worth * fitted).sum(axis=0) for terms, seen, fitted in parts]
        )

    def _margins(self, weights: tuple[Floats, Floats]) -> tuple[list[Floats], list[Floats]]:
        """Weighted sums of each side's terms, by type and by physician."""
        parts = list(zip(self._sides, weights, strict=True))
        return [t.by_type(w) for t, w in parts], [t.by_physician(w) for t, w in parts]

    @cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        """Of the logs of the unmatched: (types, parameters) and (physicians, parameters)."""
        top, bottom = self._margins(self._split[:2])
        return self._jacobian.solve(-np.hstack(top), -np.hstack(bottom), transposed=False)

    def _squares(self, pairs: tuple[Floats, Floats], types: Floats, places: Floats) -> Floats:
        """The weighted sum, over all three kinds of cell, of their scores' outer products."""
        (by_type, by_place), (patient, physician) = self._slopes, self._sides
        cross = np.vstack(
            [patient.by_type(pairs[0]).T @ by_type, physician.by_physician(pairs[1]).T @ by_place]
        )
        return (
            block_diag(patient.products(pairs[0]), physician.products(pairs[1]))
            + cross
            + cross.T
            + by_type.T * (types + pairs[0].sum(axis=1)) @ by_type
            + by_place.T * (places + pairs[1].sum(axis=0)) @ by_place
        )

    @property
    def information(self) -> Floats:
        """The expected value of both `outer_product` and `curvature`."""
        return self._squares((2 * self._split[0], 2 * self._split[1]), *self.unmatched)

    @property
    def outer_product(self) -> Floats:
        """Appendix G.2's."""
        return self._squares((2 * self._observed[0], 2 * self._observed[1]), *self._counts[2:4])

    @property
    def curvature(self) -> Floats:
        """The negative Hessian, between kinks."""
        (rows, columns), (u, v) = self._adjoint, self.unmatched
        pairs = self._split[0] * (rows + columns), self._split[1] * (rows + columns)
        return self._squares(pairs, rows[:, 0] * u, columns[0] * v)

    @cached_property
    def _influence(self) -> tuple[Floats, Floats]:
        """What one more patient of each type, or place of each physician, takes from the score."""
        (patient, physician), (by_type, by_place) = self._sides, self._slopes
        (chosen, offered, _), (u, v), cut = self._split, self.unmatched, patient.count
        top = (u + 2 * chosen.sum(axis=1))[:, None] * by_type
        bottom = (v + 2 * offered.sum(axis=0))[:, None] * by_place
        top[:, :cut] += 2 * patient.by_type(chosen)
        bottom[:, cut:] += 2 * physician.by_physician(offered)
        return self._jacobian.solve(top, bottom, transposed=True)

    @cached_property
    def match_influence(self) -> tuple["MatchInfluence", "MatchInfluence"]:
        """For the pairs in which patients do not wait, and for the others."""
        (patient, physician), (by_type, by_place) = self._sides, self._slopes
        (rows, columns), cut = self._influence, patient.count
        return (
            MatchInfluence(patient, slice(0, cut), 2 * by_type - rows, -columns),
            MatchInfluence(physician, slice(cut, None), -rows, 2 * by_place - columns),
        )

    @property
    def score_variance(self) -> Floats:
        """When each match, unmatched patient and open place is an independent observation.

        One more of them also raises the margins, and so the predictions. Its influence is what it
        adds to the score, less what the predictions then take away.
        """
        (by_type, by_place), (rows, columns) = self._slopes, self._influence
        variance = (by_type - rows).T * self._counts.unmatched @ (by_type - rows)
        variance += (by_place - columns).T * self._counts.unfilled @ (by_place - columns)
        for influence, seen in zip(self.match_influence, self._observed, strict=True):
            variance += influence.squares(seen)
        return variance

    @property
    def fitted(self) -> tuple[Floats, Floats]:
        """The expected matches in the pairs where patients do not wait, and in the others."""
        return self._split[:2]

    @property
    def residuals(self) -> tuple[Floats, Floats]:
        """Matches less what the *observed* unmatched of the side that does not wait imply.

        They are split as `fitted` is. Weighted by `match_influence` they sum to the score. Unlike
        the distance from `fitted`, they keep a shock to one type or physician in its own pairs.
        """
        (chosen, offered), counts, chooses = self._observed, self._counts, self._split[2]
        return (
            chosen - counts.unmatched[:, None] * self._odds[0] * chooses,
            offered - counts.unfilled * self._odds[1] * ~chooses,
        )

    @property
    def summary(self) -> Floats:
        """Pairs and matches in which patients do not wait, then physicians, then Pearson's sums.

        Those are the statistic and its number of cells: for the pairs, for the types' totals and
        for the physicians' totals. They are over the cells where at least one match is expected.
        """
        expected = self._split[0] + self._split[1]
        a, b = self._odds[0] * self._split[2], self._odds[1] * ~self._split[2]
        # A total of `residuals` also varies with the counts of the unmatched that they are built
        # on. A rare count that was seen is given its observed variance, or it would dominate.
        u, v = map(np.maximum, self.unmatched, self._counts[2:4])
        residuals, types, places = (
            np.add(*self.residuals),
            expected.sum(axis=1),
            expected.sum(axis=0),
        )
        sums = []
        for mean, distance, variance in [
            (expected, self._counts.matrix - expected, expected),
            (types, residuals.sum(axis=1), types + a.sum(axis=1) ** 2 * u + b**2 @ v),
            (places, residuals.sum(axis=0), places + b.sum(axis=0) ** 2 * v + u @ a**2),
        ]:
            large = mean >= 1
            sums += [np.sum(distance[large] ** 2 / variance[large]), large.sum()]
        return np.array(
            [
                *(np.count_nonzero(self._split[0]), self._observed[0].sum()),
                *(np.count_nonzero(self._split[1]), self._observed[1].sum()),
                *sums,
            ]
        )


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
        """(types, parameters): weighted sums over physicians."""
        sums = self.of_type * weights.sum(axis=1)[:, None] + weights @ self.of_physician
        sums[:, self.own] += 2 * self.terms.by_type(weights)
        return sums

    def by_physician(self, weights: Floats) -> Floats:
        """(physicians, parameters): weighted sums over types."""
        sums = self.of_physician * weights.sum(axis=0)[:, None] + weights.T @ self.of_type
        sums[:, self.own] += 2 * self.terms.by_physician(weights)
        return sums

    def squares(self, weights: Floats) -> Floats:
        """(parameters, parameters): the weighted sum over pairs of its outer products."""
        terms, own, of_type, of_physician = self
        cross = of_type.T @ weights @ of_physician
        cross[own] += 2 * terms.by_type(weights).T @ of_type
        cross[own] += 2 * terms.by_physician(weights).T @ of_physician
        total = cross + cross.T + of_type.T * weights.sum(axis=1) @ of_type
        total += of_physician.T * weights.sum(axis=0) @ of_physician
        total[own, own] += 4 * terms.products(weights)
        return total


def apart(sides: Sides, counts: Counts, point: Floats) -> tuple[float, Floats, Floats]:
    """The value, gradient and curvature of two Poisson models, in which neither side ever waits.

    They take the unmatched as observed, so they are concave and need no equilibrium.
    """
    value, gradients, curvatures, seen = 0.0, [], [], counts.matrix
    outside = counts.unmatched[:, None] + 0.5, counts.unfilled + 0.5
    for terms, utility, base in zip(sides, sides.utilities(point), outside, strict=True):
        expected = base * terms.odds(utility)
        value += counts.matches @ utility.take(counts.cells) - expected.sum()
        gradients.append(terms.by_type(seen - expected).sum(axis=0))
        curvatures.append(terms.products(expected))
    return value, np.concatenate(gradients), block_diag(*curvatures)
