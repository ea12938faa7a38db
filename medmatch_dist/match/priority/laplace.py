"""One market's log likelihood, with the programs' effects integrated out by Laplace's method.

Given the effects xi, each choice is a logit over the open options, with probabilities p[i]. Let
l(xi) be that log likelihood, and H = sum over i of diag(p[i]) - p[i] p[i]' its curvature in xi. The
effects are independent normals with variance v. With xi at the mode of its posterior,

    log likelihood = l(xi) - xi'xi / (2 v) - log det(M) / 2 + c,    where M = I + v H.

Laplace's method alone has c = 0, and makes the effects too small where programs have few seats,
because their posteriors are then skewed. The next term of its expansion is dominated by the sum
over programs of m^2 s^6 / 12, with m = H[j, j] and s^2 = 1 / (m + 1 / v). Here each of those is
written log(1 + m^2 s^6 / 6) / 2, which stays accurate for a large v. In that limit it is Gosper's
correction to Stirling's formula.

The code works with a = xi / v, which at the mode is each program's number of residents less its
expected number. Every formula then holds at v = 0 too, where this is the plain conditional logit.

The gradient is exact. It counts how the *penalty*, log det(M) / 2 - c, moves with the coefficients,
both directly and through the mode.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack

from medmatch_dist.arrays import Floats
from medmatch_dist.match.priority.choices import Choices, GroupTerms

_TOLERANCE = 1e-10  # of each effect at the mode
_MOST_STEPS, _LONGEST_STEP = 80, 4.0  # together they keep every exponential within range


class _Logit(NamedTuple):
    """l(xi) and its gradient in xi.

    A group's probabilities are its odds at the start, times `factors`, over its own `sums`.
    """

    value: float
    score: Floats
    factors: Floats
    sums: list[Floats]


class _Skew(NamedTuple):
    """c, with its derivatives in the diagonal of H and in v."""

    value: float
    in_curvature: Floats
    in_variance: float


def _skew_correction(m: Floats, v: float) -> _Skew:
    shrink = 1 / (1 + m * v)
    x = m**2 * (v * shrink) ** 3 / 6
    slope = shrink**4 / (12 * (1 + x))
    return _Skew(np.log1p(x).sum() / 2, slope * m * v**3 * (2 - m * v), slope @ (3 * (m * v) ** 2))


class _Odds:
    """The exponentials of utility at the starting effects. Other effects only rescale them."""

    def __init__(self, choices: Choices, coefficients: Floats, effects: Floats) -> None:
        self._first, self._start = choices.first, effects
        effects = np.pad(effects, (choices.first, 0))
        self._odds, self._chosen_utility, self._counts = [], 0.0, np.zeros(len(effects))
        for group in choices.groups:
            utility = GroupTerms(choices, group).utility(coefficients)
            utility += effects[: group.width]
            utility -= utility.max(axis=1, keepdims=True)
            self._chosen_utility += utility[group.at_choice].sum()
            self._counts += np.bincount(group.chosen, minlength=len(effects))
            utility[group.closed] = 0.0  # the exponential of minus infinity is slow
            self._odds.append(np.exp(utility, out=utility) * ~group.closed)

    def logit(self, effects: Floats) -> _Logit:
        change = np.concatenate([np.zeros(self._first), effects - self._start])
        factors, expected, sums = np.exp(change), np.zeros(len(change)), []
        for odds in self._odds:
            sums.append(odds @ factors[: odds.shape[1]])
            expected[: odds.shape[1]] += (1 / sums[-1]) @ odds
        value = self._chosen_utility + self._counts @ change - np.log(np.concatenate(sums)).sum()
        return _Logit(value, (self._counts - factors * expected)[self._first :], factors, sums)

    def probabilities(self, logit: _Logit) -> Iterator[Floats]:
        for odds, sums in zip(self._odds, logit.sums, strict=True):
            p = odds * logit.factors[: odds.shape[1]]
            p *= 1 / sums[:, None]
            yield p


class Laplace:
    """The approximation at one point. Arrays over programs are in the order of `Choices.programs`.

    Args:
        variance: v. If it is None there are no effects, and no matrix over programs is made.
        start: A guess at `excess`.

    Attributes:
        excess: a, at the mode.
        value: The log likelihood.
    """

    def __init__(
        self, choices: Choices, coefficients: Floats, variance: float | None, start: Floats
    ) -> None:
        self._choices, self._has_effects = choices, variance is not None
        self._variance = v = variance or 0.0
        odds = _Odds(choices, coefficients, v * start)
        self.excess, logit = self._mode(odds, start)
        self._probabilities = list(odds.probabilities(logit))
        del odds
        self.value = logit.value - v * (self.excess @ self.excess) / 2
        if self._has_effects:
            self._curvature = self._curvature_at(self._probabilities)
            factor = self._factor(self._curvature)
            self._skew = _skew_correction(np.diag(self._curvature), v)
            self.value += self._skew.value - np.log(np.diag(factor)).sum()
            upper = np.triu(lapack.dpotri(factor, overwrite_c=True)[0])
            self._inverse = upper + np.triu(upper, 1).T  # of M

    def gradient(self) -> Floats:
        """Return the derivatives in the coefficients, and last in v (zero without effects)."""
        choices, v, a = self._choices, self._variance, self.excess
        totals, shift = np.zeros(len(choices.option_factors)), np.zeros(len(a))
        if v:
            totals -= self._penalty_slopes[0]
            shift = v * self._inverse @ self._penalty_slopes[1]
        shift = np.pad(shift, (choices.first, 0))
        for group, p in zip(choices.groups, self._probabilities, strict=True):
            weights = _deviations(p, shift[: group.width]) - p
            weights[group.at_choice] += 1.0
            totals += GroupTerms(choices, group).totals(weights)
        if not self._has_effects:
            return np.append(totals, 0.0)
        in_variance = (a @ a - np.vdot(self._inverse, self._curvature)) / 2
        in_variance += self._skew.in_variance
        if v:
            in_variance -= shift[choices.first :] @ a / v
        return np.append(totals, in_variance)

    def information(self) -> Floats:
        """Return an approximation to the negative Hessian that is positive semi-definite.

        It leaves out the penalty. Without effects it is exact.
        """
        among_terms, with_effects = self._term_covariances
        if not self._has_effects:
            return np.pad(among_terms, (0, 1))
        solved, moved = self._inverse @ with_effects, self._inverse @ self.excess
        across = (with_effects.T @ moved)[:, None]
        return np.block(
            [
                [among_terms - self._variance * with_effects.T @ solved, across],
                [across.T, self.excess @ self._curvature @ moved],
            ]
        )

    def posterior(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Describe the posterior of each effect less the effects' mean, which has these `weights`.

        Returns:
            Its mean, its variance, and (programs, coefficients + 1) the slopes of its mode in the
            coefficients and v. The mean is the mode corrected for the posterior's skewness.
        """
        v, inverse = self._variance, self._inverse
        mean = v * (self.excess - inverse @ self._penalty_slopes[1])
        with_mean = inverse @ weights
        variance = v * (np.diag(inverse) - 2 * with_mean + weights @ with_mean)
        slopes = inverse @ np.column_stack([-v * self._term_covariances[1], self.excess])
        return mean - weights @ mean, np.maximum(variance, 0.0), slopes - weights @ slopes

    def _mode(self, odds: _Odds, start: Floats) -> tuple[Floats, _Logit]:
        """Newton's method. A factor of M is used again for as long as the steps shrink fast."""
        v, excess = self._variance, start
        logit = odds.logit(v * excess)
        if v == 0:
            return logit.score, logit
        factor, last = None, np.inf
        for _ in range(_MOST_STEPS):
            gap = logit.score - excess
            step = None if factor is None else cho_solve((factor, False), gap, check_finite=False)
            if step is None or v * np.abs(step).max() > max(last / 5, _TOLERANCE):
                factor = self._factor(self._curvature_at(odds.probabilities(logit)))
                step = cho_solve((factor, False), gap, check_finite=False)
            last = v * np.abs(step).max()
            if last <= _TOLERANCE * min(v, 1.0):
                break
            step *= min(1.0, _LONGEST_STEP / last)
            before = logit.value - v * (excess @ excess) / 2
            while True:
                trial = excess + step
                logit = odds.logit(v * trial)
                # So short a step cannot overshoot, and its gain may be lost in rounding.
                if v * np.abs(step).max() < 1e-3 or logit.value - v * (trial @ trial) / 2 > before:
                    break
                step /= 2
            excess = trial
        return excess, logit

    def _curvature_at(self, probabilities: Iterable[Floats]) -> Floats:
        """Return H."""
        first, count = self._choices.first, len(self._choices.programs)
        curvature, expected = np.zeros((count, count)), np.zeros(count)
        for p in probabilities:
            programs = p[:, first:]
            width = programs.shape[1]
            curvature[:width, :width] -= programs.T @ programs
            expected[:width] += programs.sum(axis=0)
        curvature[np.diag_indices(count)] += expected
        return curvature

    def _factor(self, curvature: Floats) -> Floats:
        """Return the Cholesky factor of M, in the upper triangle."""
        matrix = self._variance * curvature
        matrix[np.diag_indices(len(matrix))] += 1.0
        return cho_factor(matrix.T, overwrite_a=True, check_finite=False)[0]

    @cached_property
    def _penalty_slopes(self) -> tuple[Floats, Floats]:
        """The penalty's slopes in the coefficients and in xi, each with the other held still.

        Let S be its derivative in H. Its slope in resident i's utility for option j is then p[i, j]
        times the deviation of S[j, j] - 2 (S p[i])[j] from its mean over her options.
        """
        in_curvature = self._variance / 2 * self._inverse
        in_curvature[np.diag_indices(len(in_curvature))] -= self._skew.in_curvature
        choices, first = self._choices, self._choices.first
        in_terms, in_effects = np.zeros(len(choices.option_factors)), np.zeros(len(self.excess))
        for group, p in zip(choices.groups, self._probabilities, strict=True):
            width = group.width - first
            among_open, values = in_curvature[:width, :width], np.zeros(p.shape)
            values[:, first:] = np.diag(among_open) - 2 * (p[:, first:] @ among_open)
            slopes = _deviations(p, values)
            in_terms += GroupTerms(choices, group).totals(slopes)
            in_effects[:width] += slopes[:, first:].sum(axis=0)
        return in_terms, in_effects

    @cached_property
    def _term_covariances(self) -> tuple[Floats, Floats]:
        """Covariances over a resident's options, summed over residents.

        The first is among the terms. The second, (programs, coefficients), is between each
        program's indicator and the terms.
        """
        choices, count = self._choices, len(self._choices.option_factors)
        among_terms = np.zeros((count, count))
        with_options = np.zeros((choices.first + len(self.excess), count))
        for group, p in zip(choices.groups, self._probabilities, strict=True):
            terms = GroupTerms(choices, group)
            for term in range(count):
                weights = _deviations(p, terms.values(term))
                among_terms[term] += terms.totals(weights)
                with_options[: group.width, term] += weights.sum(axis=0)
        return (among_terms + among_terms.T) / 2, with_options[choices.first :]


def _deviations(p: Floats, values: Floats) -> Floats:
    """Return p times the deviation of `values` from each row's mean under p."""
    deviations = values - np.vecdot(p, values)[:, None]
    deviations *= p
    return deviations
