"""One market's log likelihood, with the programs' effects integrated out.

Resident i chooses j with the probability w[i, j] exp(xi[j]) / S[i], where w are the odds of
observed utility and S[i] sums the numerators. The effects xi are independent normals of variance v.

Laplace's method in xi fails where programs are empty or small, as their effects are then far from
normal. But 1 / S[i] is the integral of exp(-t[i] S[i]) over a positive t[i], and given t the
programs are independent. Each then needs only its *exposure*, the sum over i of t[i] w[i, j], and
`one_effect.py` integrates its effect out exactly, which gives F[j]. That leaves an integral over
log t, with the concave log integrand

    g = the sum of log w over the choices + the sum of (1 + log t[i]) + the sum of log F[j].

Laplace's method suits this one, because an exposure adds up the t of many residents. The 1 stands
where that method has log(2 pi) / 2, which makes the result exact at v = 0. At the maximum of g,

    log likelihood = g - log det(I - R diag(k[2]) R') / 2 + the sum of c[i].

Here R[i, j] is resident i's share of j's exposure, and k[r] holds the r-th cumulant of the number
of residents that each program could expect. c[i] is the next term of the expansion in her own t,
which matters where few residents share her options. The determinant is taken over options, as that
of K = I - s R'R s, where s is the diagonal matrix of the square roots of k[2].

The gradient is exact. It counts how the last two terms, the *correction*, move with the parameters
both directly and through the maximum. An outside option counts as a program whose effect is zero.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.likelihood.choices import Choices, GroupTerms
from medmatch_dist.match.estimators.likelihood.logit import Odds, covariances
from medmatch_dist.match.estimators.likelihood.one_effect import Effects

_TOLERANCE = 1e-9  # of each log t at the maximum
_MOST_STEPS, _LONGEST_STEP = 80, 4.0  # together they keep every exponential within range
_LEAST_EXPOSURE, _LEAST_SCATTER = 1e-250, 1e-60  # in place of zero, so that they can divide
_LARGEST_OWN_TERM = 0.15


class _Matrix:
    """A (residents, options) matrix, kept as each group's rows without the zeros at their end."""

    def __init__(self, blocks: list[Floats], options: int) -> None:
        self.blocks, self.options = blocks, options
        ends = np.cumsum([0, *map(len, blocks)]).tolist()
        self.rows, self.residents = list(map(slice, ends, ends[1:])), ends[-1]

    def __iter__(self) -> Iterator[tuple[slice, slice, Floats]]:
        """Yield each block after its rows and its columns."""
        for rows, block in zip(self.rows, self.blocks, strict=True):
            yield rows, slice(block.shape[1]), block

    def over_options(self, weights: Floats) -> Floats:
        sums = np.zeros(self.residents)
        for rows, columns, block in self:
            sums[rows] = block @ weights[columns]
        return sums

    def over_residents(self, weights: Floats) -> Floats:
        sums = np.zeros(self.options)
        for rows, columns, block in self:
            sums[columns] += weights[rows] @ block
        return sums


class _Point(NamedTuple):
    """g at one t, without the chosen odds. Its slopes in log t are 1 less the `row_sums`."""

    t: Floats
    exposure: Floats
    effects: Effects
    value: float
    row_sums: Floats

    @property
    def roots(self) -> Floats:
        """The diagonal of s."""
        return np.sqrt(np.maximum(self.effects.scatter, _LEAST_SCATTER))


class _Curvature:
    """Minus the Hessian of g, diag(row sums) - R s s R', which is inverted by way of K."""

    def __init__(self, odds: _Matrix, at: _Point) -> None:
        self._odds, self._at, self._scale = odds, at, at.roots / at.exposure
        weights = at.t / np.sqrt(at.row_sums)
        scaled = (
            block * weights[rows, None] * self._scale[columns] for rows, columns, block in odds
        )
        matrix = _cross_product(scaled, odds.options)
        np.negative(matrix, out=matrix)
        matrix[np.diag_indices(odds.options)] += 1.0
        self.factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)[0]  # of K

    def solve(self, slopes: Floats) -> Floats:
        odds, at = self._odds, self._at
        across = self._scale * odds.over_residents(at.t * slopes / at.row_sums)
        across = cho_solve((self.factor, False), across, check_finite=False)
        return (slopes + at.t * odds.over_options(self._scale * across)) / at.row_sums


def _cross_product(blocks: Iterable[Floats], options: int) -> Floats:
    product = np.zeros((options, options))
    for block in blocks:
        product[: block.shape[1], : block.shape[1]] += block.T @ block
    return product


def _maximum(odds: _Matrix, taken: Floats, v: float, first: int, t: Floats) -> _Point:
    """Newton's method in log t. A curvature is used again for as long as the steps shrink fast."""

    def point(t: Floats) -> _Point:
        exposure = np.maximum(odds.over_residents(t), _LEAST_EXPOSURE)
        effects = Effects(taken, exposure, v, first)
        value = len(t) + np.log(t).sum() + effects.log_integral
        return _Point(
            t, exposure, effects, value, t * odds.over_options(effects.expected / exposure)
        )

    at, curvature, last = point(t), None, np.inf
    for _ in range(_MOST_STEPS if v else 0):
        if np.abs(np.log(at.row_sums)).max(initial=0.0) > 0.5:
            at = point(at.t / at.row_sums)  # this always raises g, and from afar it does so faster
        step = None if curvature is None else curvature.solve(1 - at.row_sums)
        if step is None or np.abs(step).max() > max(last / 5, _TOLERANCE):
            curvature = _Curvature(odds, at)
            step = curvature.solve(1 - at.row_sums)
        last = np.abs(step).max(initial=0.0)
        if last <= _TOLERANCE:
            break
        step *= min(1.0, _LONGEST_STEP / last)
        trial = point(at.t * np.exp(step))
        # A very short step cannot overshoot, and its gain may be lost in rounding.
        while np.abs(step).max() > 1e-3 and not trial.value > at.value:
            step /= 2
            trial = point(at.t * np.exp(step))
        at = trial
    return at


def _own_terms(sums: Floats) -> tuple[float, Floats]:
    """Return the sum of c, and its slopes in the three rows of `sums`.

    Those are the sums over j of R[i, j]^r k[r, j], for r = 2, 3 and 4. The series gives 1/12 at
    v = 0, which g already counts. So c runs from 0 there to -1/12 where her log t is normal. A
    value far beyond that only shows the series failing, so it is levelled off.
    """
    k2, k3, k4 = sums
    second, third, fourth = 1 - k2, 3 * k2 - k3 - 1, 7 * k2 - 6 * k3 + k4 - 1  # derivatives of g
    even, odd = fourth / (8 * second**2), 5 * third**2 / (24 * second**3)
    in_third, in_fourth = 5 * third / (12 * second**3), 1 / (8 * second**2)
    in_k2 = (2 * even + 3 * odd) / second + 3 * in_third + 7 * in_fourth
    term = even + odd - 1 / 12
    shrink = (1 + (term / _LARGEST_OWN_TERM) ** 4) ** -0.25
    return float(term @ shrink), shrink**5 * np.array([in_k2, -in_third - 6 * in_fourth, in_fourth])


class _Slopes(NamedTuple):
    """Of the log likelihood. `options` are those in a utility that all get from one option."""

    coefficients: Floats
    variance: float
    options: Floats


class Laplace:
    """The approximation at one point. Arrays over programs are in the order of `Choices.programs`.

    Args:
        start: The `effects` of a nearby point, or zeros.

    Attributes:
        value: The log likelihood. Where all the choices are nearly certain, the approximation's
            small error could put it above zero. It is then zero, and has no slope.
        effects: The log of the mean of each exp(xi), given the best t. In the logit, these give the
            fitted probabilities. The posterior means are lower, most of all for empty programs.
        isolation: The sum over residents of the squared diagonal of R diag(k[2]) R'. It is near
            zero where many residents share their options, and the error grows with it.
    """

    def __init__(
        self, choices: Choices, coefficients: Floats, variance: float, start: Floats
    ) -> None:
        self._choices, self._variance, first = choices, variance, choices.first
        chosen = Odds(choices, coefficients)
        self._groups, self._taken = chosen.groups, chosen.taken
        odds = _Matrix(chosen.values, len(chosen.taken))
        factors = np.exp(np.append(np.zeros(first), np.clip(start, -300, 300) * bool(variance)))
        self._at = at = _maximum(
            odds, chosen.taken, variance, first, 1 / odds.over_options(factors)
        )
        self.effects = np.log(at.effects.expected / at.exposure)[first:]

        factor = _Curvature(odds, at).factor
        determinant_term = -np.log(np.diag(factor)).sum()
        upper = np.triu(lapack.dpotri(factor, overwrite_c=True)[0])
        self._inverse = upper + np.triu(upper, 1).T  # of K

        self._k, self._k_in_exposure, self._k_in_variance = at.effects.cumulants()
        self._shares, sums = odds, np.zeros((3, odds.residents))  # R takes the place of the odds
        for rows, columns, shares in odds:
            shares *= at.t[rows, None]
            shares /= at.exposure[columns]
            power = shares.copy()
            for r in 2, 3, 4:
                power *= shares
                sums[r - 2, rows] = power @ self._k[r, columns]
        self.isolation = float(sums[0] @ sums[0])
        own_terms, self._own_slopes = _own_terms(sums)
        self.value = min(chosen.chosen_utility + at.value + determinant_term + own_terms, 0.0)

    def gradient(self) -> Floats:
        """Return the derivatives in the coefficients, and last in v."""
        return np.append(self._slopes.coefficients, self._slopes.variance) * (self.value < 0)

    def information(self) -> Floats:
        """Return an approximation to the negative Hessian that is positive semi-definite.

        It is that of the maximum of g, with a rise in v taken to move each effect in proportion to
        its program's number of residents less the expected number.
        """
        among_terms, with_options = self._covariances
        scaled = self._at.roots[:, None] * with_options
        return among_terms - scaled.T @ self._inverse @ scaled

    def means(self) -> Floats:
        """Return each effect's posterior mean: v times the slope in its program's utility."""
        return self._variance * self._slopes.options[self._choices.first :]

    def scores(self) -> tuple[Floats, Floats, Floats]:
        """Describe the log likelihood in utilities that everyone gets from one program each.

        Returns:
            Its slopes in them, minus its Hessian, and (programs, coefficients + 1) the derivatives
            of those slopes in the coefficients and v. The last two leave out the correction.
        """
        k, first, falls = self._k, self._choices.first, self._k_in_exposure[1]
        exposures = _cross_product(self._shares.blocks, self._shares.options)
        scaled = self._at.roots[:, None] * exposures
        exposures += scaled.T @ (self._inverse @ scaled)  # now the covariance of their logs

        direct, expected_in_v = self._covariances[1][:, :-1], self._k_in_variance[1]
        moved = exposures @ np.column_stack([k[2][:, None] * direct, -expected_in_v])
        moved[:, :-1] += direct
        slopes = -falls[:, None] * moved
        slopes[:, -1] -= expected_in_v

        curvature = exposures
        curvature *= -falls
        curvature *= falls[:, None]
        curvature[np.diag_indices(len(curvature))] += falls
        return self._slopes.options[first:], curvature[first:, first:], slopes[first:]

    def posterior(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Describe the posterior of each effect less the effects' mean, which has these `weights`.

        Returns:
            Its mean, its variance, and (programs, coefficients + 1) the slopes of its mean in the
            coefficients and v. The last two leave out the correction.
        """
        v, (scores, covariance, slopes) = self._variance, self.scores()
        covariance *= -(v**2)
        covariance[np.diag_indices(len(covariance))] += v
        slopes = v * slopes
        slopes[:, -1] += (self._taken - self._k[1])[self._choices.first :]
        mean = v * scores
        with_mean = covariance @ weights
        variance = np.diag(covariance) - 2 * with_mean + weights @ with_mean
        return mean - weights @ mean, np.maximum(variance, 0.0), slopes - weights @ slopes

    @cached_property
    def _covariances(self) -> tuple[Floats, Floats]:
        """Those of `logit.covariances`, with the second over each option's expected number."""
        expected = self._k[1]
        excess = self._taken - expected
        excess[: self._choices.first] = 0.0
        probabilities = (shares * expected[columns] for _, columns, shares in self._shares)
        among_terms, with_options = covariances(self._choices, self._groups, probabilities, excess)
        return among_terms, with_options / expected[:, None]

    @cached_property
    def _slopes(self) -> _Slopes:
        """Follow the correction back through R and k to the exposures, and from those to t."""
        shares, k, roots = self._shares, self._k, self._at.roots
        in_terms, in_t, in_options, in_k = self._correction_slopes()
        # A rise in one of a program's odds raises its exposure, which moves k and all its shares.
        in_exposure = np.sum(in_k * self._k_in_exposure[2:], axis=0) - in_options
        in_t += shares.over_options(in_exposure)
        # Divide by the curvature of g, to find what a change in its slopes does through t.
        across = roots * (self._inverse @ (roots * shares.over_residents(in_t)))
        by_resident = in_t + shares.over_options(across)
        by_option = shares.over_residents(by_resident)
        in_exposure += k[2] * by_option
        for group, (rows, columns, block) in zip(self._groups, shares, strict=True):
            weights = np.outer(-1 - by_resident[rows], k[1, columns])
            weights += in_exposure[columns]
            weights *= block
            weights[group.at_choice] += 1.0
            in_terms += GroupTerms(self._choices, group).totals(weights)
            in_options[columns] += weights.sum(axis=0)
        moves = self._k_in_variance
        in_variance = moves[0].sum() - by_option @ moves[1] + np.vdot(in_k, moves[2:])
        return _Slopes(in_terms, float(in_variance), in_options)

    def _correction_slopes(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the correction's slopes in log R, summed three ways, and its slopes in k[2:].

        The sums are with each term as weights, by resident, and by option.
        """
        shares, k, roots = self._shares, self._k, self._at.roots
        in_terms, in_k = np.zeros(len(self._choices.option_factors)), np.zeros((3, shares.options))
        by_resident, by_option = np.zeros(shares.residents), np.zeros(shares.options)
        for group, (rows, columns, block) in zip(self._groups, shares, strict=True):
            slopes = (block * roots[columns]) @ self._inverse[columns, columns]
            slopes *= block
            in_k[0, columns] += slopes.sum(axis=0) / (2 * roots[columns])
            slopes *= roots[columns]
            power = block.copy()
            for r, own in enumerate(self._own_slopes[:, rows], 2):
                power *= block
                in_k[r - 2, columns] += own @ power
                part = np.outer(r * own, k[r, columns])
                part *= power
                slopes += part
            in_terms += GroupTerms(self._choices, group).totals(slopes)
            by_resident[rows] = slopes.sum(axis=1)
            by_option[columns] += slopes.sum(axis=0)
        return in_terms, by_resident, by_option, in_k
