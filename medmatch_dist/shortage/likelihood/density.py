"""The likelihood of one market, and what it implies for the side that is not observed.

Only the quantity, the lesser of demand and supply, is observed. A side's *gap* is that side less
the quantity. In a shortage, supply's gap is zero and demand's is positive but hidden. In a surplus
it is the other way round. The two gaps have normal densities, which by default are independent::

    gap ~ Normal(gap_mean, sd**2),    gap_mean = the side's mean - the quantity

The indicators are normal around a linear function of excess demand. Their density is therefore
their density at no excess, times::

    exp(linear * excess - quadratic * excess**2 / 2),    excess = demand - supply

That holds for one indicator or several. Maddala and Nelson's model has ``linear = quadratic = 0``.

The excess is ``sign * gap`` of the hidden side, where the sign is 1 in a shortage and -1 in a
surplus. Completing the square shows that, given the indicators, the hidden gap is normal with mean
``z_score * conditional_sd`` and standard deviation ``conditional_sd``, truncated below at zero::

    shrinkage      = 1 / (1 + quadratic * sd**2)
    conditional_sd = sd * sqrt(shrinkage)
    z_score        = (gap_mean + sd**2 * sign * linear) * shrinkage / conditional_sd

Integrating the hidden gap out gives each regime's part of the likelihood, and the likelihood is the
sum of the two parts. With Phi the standard normal distribution function::

    exponent = z_score**2 / 2 - gap_mean**2 / (2 * sd**2)
    part     = sqrt(shrinkage) * exp(exponent) * Phi(z_score) * (the other gap's density at zero)

If the two sides' errors have a `correlation`, the observed side's error says something about the
hidden one. The same formulas then hold with the hidden gap's distribution given that the other gap
is zero, in place of its `gap_mean` and `sd`::

    hidden_mean = gap_mean - correlation * sd * (the other side's gap_mean / sd)
    hidden_sd   = sd * sqrt(1 - correlation**2)

Everything is computed in logs. The last axis of every array runs over markets. In an array with two
rows, row 0 is demand, or the shortage that hides it, and row 1 is supply, or the surplus.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, expit, log_ndtr

from medmatch_dist.arrays import Floats

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_SIGN = np.array([[1.0], [-1.0]])


class Regimes(NamedTuple):
    """Shortage (row 0) and surplus (row 1) in each market, given its quantity and indicators.

    Attributes:
        log_likelihood: One for each market, less the indicators' log density at no excess.
        probability: That of each regime.
        expected_gap: The mean of the hidden side's gap, if the market is in that regime.
        expected_square: The mean of that gap's square.
        z_score, conditional_sd: The hidden gap's distribution, as in the module's formulas.
    """

    log_likelihood: Floats
    probability: Floats
    expected_gap: Floats
    expected_square: Floats
    z_score: Floats
    conditional_sd: Floats


def regimes(
    gap_mean: Floats, sd: Floats, linear: Floats, quadratic: Floats, correlation: float = 0.0
) -> Regimes:
    """Evaluate the module's formulas. `gap_mean` and `sd` have a row for each side."""
    observed_side = (gap_mean * gap_mean / (2 * (sd * sd)) + np.log(sd))[::-1]
    if correlation:  # from here on, these two are `hidden_mean` and `hidden_sd`
        gap_mean = gap_mean - correlation * sd * (gap_mean / sd)[::-1]
        sd = sd * np.sqrt(1 - correlation**2)
    variance, signed_linear = sd * sd, _SIGN * linear
    shrinkage = 1 / (1 + quadratic * variance)
    conditional_sd = sd * np.sqrt(shrinkage)
    z_score = (gap_mean + variance * signed_linear) * shrinkage / conditional_sd

    # The tail is Phi(-|z_score|). Scaled by exp(z_score**2 / 2), it never underflows.
    scaled_tail = erfcx(np.abs(z_score) / np.sqrt(2)) / 2
    tail = scaled_tail * np.exp(-z_score * z_score / 2)
    is_negative = z_score < 0

    # The exponent is multiplied out, since its two squares can be huge and nearly equal. For a
    # negative z-score it is not needed, because the scaled tail already holds the first square.
    linear_terms = 2 * gap_mean * signed_linear + variance * signed_linear * signed_linear
    exponent = shrinkage * (linear_terms - quadratic * gap_mean * gap_mean) / 2
    half_square = gap_mean * gap_mean / (2 * variance)
    log_hidden = np.where(
        is_negative, np.log(scaled_tail) - half_square, exponent + np.log1p(-tail)
    )
    log_parts = log_hidden + np.log(shrinkage) / 2 - observed_side - LOG_ROOT_TWO_PI

    # The inverse Mills ratio is the normal density at the z-score, over Phi(z_score).
    mills = np.where(is_negative, 1.0, tail / (1 - tail)) / (scaled_tail * np.sqrt(2 * np.pi))
    mean, mean_square = _truncated_moments(z_score, mills)
    return Regimes(
        log_likelihood=np.logaddexp(*log_parts),
        probability=expit(_SIGN * (log_parts[0] - log_parts[1])),
        expected_gap=conditional_sd * mean,
        expected_square=conditional_sd**2 * mean_square,
        z_score=z_score,
        conditional_sd=conditional_sd,
    )


def _truncated_moments(z_score: Floats, mills: Floats) -> tuple[Floats, Floats]:
    """The mean and the mean square of Normal(z_score, 1), truncated below at zero."""
    mean, mean_square = z_score + mills, 1 + z_score * (z_score + mills)
    # Far below zero those sums lose their digits, so their asymptotic series are used.
    if (is_far := z_score < -100).any():
        x = 1 / z_score[is_far] ** 2
        mean[is_far] = np.sqrt(x) * (1 - 2 * x + 10 * x**2)
        mean_square[is_far] = 2 * x * (1 - 5 * x + 37 * x**2)
    return mean, mean_square


def exact_log_density(
    gap_mean: Floats, sd: Floats, linear: Floats, quadratic: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The log likelihood, and its derivatives in `gap_mean`, log `sd`, `linear` and `quadratic`.

    By Fisher's identity, each derivative is the expectation of what it would be if both sides had
    been observed. That needs only the first two moments of the gaps.
    """
    found, variance = regimes(gap_mean, sd, linear, quadratic), sd * sd
    gap, square = found.probability * found.expected_gap, found.probability * found.expected_square
    by_gap_mean = (gap - gap_mean) / variance
    by_log_sd = (square - 2 * gap_mean * gap + gap_mean * gap_mean) / variance - 1
    by_linear = gap[0] - gap[1]
    by_quadratic = -(square[0] + square[1]) / 2
    return found.log_likelihood, by_gap_mean, by_log_sd, by_linear, by_quadratic


def correlated_log_density(
    gap_mean: Floats, sd: Floats, linear: Floats, quadratic: Floats, correlation: float
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """Like `exact_log_density`, with one more derivative: that in Fisher's z of the correlation.

    With u for a side's error over its standard deviation, the log density of both sides is::

        -log(demand's sd * supply's sd * sqrt(1 - correlation**2)) - distance / 2 + a constant
        distance = (the sum of the two u**2 - 2 * correlation * product) / (1 - correlation**2)

    where `product` is that of the two u. Below, each such term is replaced by its expectation.
    """
    found = regimes(gap_mean, sd, linear, quadratic, correlation)
    gap, square = found.probability * found.expected_gap, found.probability * found.expected_square
    u = (gap - gap_mean) / sd
    u_square = (square - 2 * gap_mean * gap + gap_mean * gap_mean) / (sd * sd)
    # The product of the two gaps drops out, since one of them is always zero.
    product = (gap_mean.prod(axis=0) - (gap * gap_mean[::-1]).sum(axis=0)) / sd.prod(axis=0)
    unshared = 1 - correlation**2
    distance = (u_square.sum(axis=0) - 2 * correlation * product) / unshared
    by_gap_mean = (u - correlation * u[::-1]) / (sd * unshared)
    by_log_sd = (u_square - correlation * product) / unshared - 1
    by_linear = gap[0] - gap[1]
    by_quadratic = -(square[0] + square[1]) / 2
    by_fisher_z = product + correlation * (1 - distance)
    return found.log_likelihood, by_gap_mean, by_log_sd, by_linear, by_quadratic, by_fisher_z


def published_log_density(
    gap_mean: Floats, sd: Floats, error: Floats, slope: Floats, population: Floats
) -> Floats:
    """The paper's equations 8 to 10 as printed, which are not the model's likelihood.

    `error` is the indicator less its intercept, and `slope` is its slope over the `population`.
    Both are divided by the standard deviation of the indicator's error. The printed form takes the
    two gaps to be independent given the indicator, with::

        indicator_variance = 1 + slope**2 * (demand's sd**2 + supply's sd**2)
        residual           = error - slope * (demand's gap_mean - supply's gap_mean)
        conditional mean   = gap_mean + sign * slope * sd**2 * residual / indicator_variance
        conditional_sd**2  = sd**2 * (1 + population * slope**2 * sd**2 / indicator_variance)

    The result leaves out the indicator's constants: the logs of its error's standard deviation and
    of root two pi. The arguments may be complex, so that the caller can take derivatives.
    """
    variance = sd * sd
    indicator_variance = 1 + slope * slope * (variance[0] + variance[1])
    residual = error - slope * (gap_mean[0] - gap_mean[1])
    conditional_sd = np.sqrt(
        variance * (1 + population * slope * slope * variance / indicator_variance)
    )
    z_score = (gap_mean + _SIGN * slope * variance * residual / indicator_variance) / conditional_sd
    observed_side = (z_score * z_score / 2 + np.log(conditional_sd))[::-1]
    log_parts = log_ndtr(z_score) - observed_side - LOG_ROOT_TWO_PI
    largest = log_parts.real.max(axis=0)  # np.logaddexp does not take complex numbers
    log_sum = largest + np.log(np.exp(log_parts - largest).sum(axis=0))
    return log_sum - (residual**2 / indicator_variance + np.log(indicator_variance)) / 2
