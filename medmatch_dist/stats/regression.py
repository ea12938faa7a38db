"""Least squares, with absorbed groups and clustered errors, and tests on its residuals."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from medmatch_dist.arrays import Floats, Ints, Labels
from medmatch_dist.data.formulas.design import INTERCEPT
from medmatch_dist.errors import InputError
from medmatch_dist.stats.clusters import group_sums
from medmatch_dist.stats.dependence import dependent_columns

COLLINEAR = 1e-7


class Statistic(NamedTuple):
    """A test statistic with its p-value. `df` is the number of restrictions tested."""

    value: float
    df: int
    p_value: float


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """The result of `regress`.

    Attributes:
        names: The terms that were estimated.
        dropped: The terms that are collinear with earlier ones, or with the groups.
        influence: Each cluster's contribution to the error in the estimate, of shape (clusters,
            terms). Without clusters, it has each row's.
        df: The degrees of freedom of t and F tests.
        r_squared: The share of the variance that the terms and the groups explain together.
    """

    names: list[str]
    dropped: list[str]
    coefficients: Floats
    covariance: Floats
    residuals: Floats
    influence: Floats
    df: int
    r_squared: float
    adjusted_r_squared: float

    def table(self) -> pd.DataFrame:
        """Return the estimates, with a row for each term."""
        errors = np.sqrt(np.diag(self.covariance))
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = 2 * special.stdtr(self.df, -np.abs(self.coefficients / errors))
        return pd.DataFrame(
            {
                "term": pd.Series(self.names, dtype=str),
                "estimate": self.coefficients,
                "std_error": errors,
                "p_value": p_values,
                "observations": len(self.residuals),
                "r_squared": self.r_squared,
            }
        )

    def joint_test(self, terms: list[str]) -> Statistic:
        """Test that these q coefficients b are all zero, by Wald's F = b' V^-1 b / q."""
        chosen = [self.names.index(term) for term in terms]
        estimate, covariance = self.coefficients[chosen], self.covariance[np.ix_(chosen, chosen)]
        # The estimates are scaled by their standard errors first, since the pseudo-inverse would
        # otherwise drop a term whose unit is very small.
        errors = np.sqrt(np.diag(covariance))
        errors[errors == 0] = 1.0
        ratios, correlation = estimate / errors, covariance / np.outer(errors, errors)
        value = float(ratios @ np.linalg.pinv(correlation) @ ratios) / len(chosen)
        return Statistic(value, len(chosen), float(special.fdtrc(len(chosen), self.df, value)))


def regress(
    outcome: Floats,
    terms: Mapping[str, Floats],
    *,
    groups: Ints | Labels | None = None,
    clusters: Ints | Labels | None = None,
    where: str = "The regression",
) -> RegressionFit:
    """Fit b = (X'X)^-1 X'y, with a fixed effect for each group, or else with an intercept.

    With n rows, k coefficients and effects, and residuals e, the covariance is e'e / (n - k)
    (X'X)^-1. With G `clusters` it is Stata's:

        G / (G - 1) * (n - 1) / (n - k) * (X'X)^-1 (sum over g of X_g' e_g e_g' X_g) (X'X)^-1

    There, groups that each lie within one cluster count as a single intercept in k. `where` names
    the regression at the start of an error message.
    """
    rows = len(outcome)
    raw = np.array(list(terms.values())).reshape(len(terms), rows).T
    codes = np.zeros(rows, dtype=np.int64) if groups is None else _group_codes(groups)
    x, y = demeaned(raw, codes), demeaned(outcome[:, None], codes)[:, 0]
    collinear = dependent_columns(x, COLLINEAR)
    kept = [k for k in range(len(terms)) if k not in collinear]
    labels = list(terms)
    names, x = [labels[k] for k in kept], x[:, kept]
    effects = int(codes.max()) + 1
    df = rows - len(kept) - effects
    if df < 1:
        raise InputError(
            f"{where} has {rows} rows for {len(kept) + effects} coefficients. Use fewer terms."
        )

    basis, triangle = np.linalg.qr(x)
    weights = np.linalg.solve(triangle, basis.T).T  # X (X'X)^-1
    coefficients = weights.T @ y
    residuals = y - x @ coefficients
    if groups is None:
        means = raw[:, kept].mean(axis=0)
        names.append(INTERCEPT)
        weights = np.column_stack([weights, 1 / rows - weights @ means])
        coefficients = np.append(coefficients, outcome.mean() - means @ coefficients)
    influence: Floats = weights * residuals[:, None]
    covariance, tests_df = weights.T @ weights * (residuals @ residuals / df), df
    if clusters is not None:
        clusters = _group_codes(clusters)
        count = int(clusters.max()) + 1
        if count < 2:
            raise InputError(f"{where} has one cluster only. Cluster by something finer.")
        nested = len(np.unique(codes * count + clusters)) == effects
        influence = group_sums(influence, clusters)
        cluster_df = df + effects - 1 if nested else df
        factor = count / (count - 1) * (rows - 1) / cluster_df
        covariance, tests_df = factor * influence.T @ influence, count - 1
    total = np.sum((outcome - outcome.mean()) ** 2)
    unexplained = float(residuals @ residuals / total) if np.ptp(outcome) > 0 else np.nan
    return RegressionFit(
        names=names,
        dropped=[labels[k] for k in collinear],
        coefficients=coefficients,
        covariance=covariance,
        residuals=residuals,
        influence=influence,
        df=tests_df,
        r_squared=1 - unexplained,
        adjusted_r_squared=1 - unexplained * (rows - 1) / df,
    )


def demeaned(values: Floats, codes: Ints) -> Floats:
    """Subtract each group's mean from the columns of `values`.

    A column that is constant within groups, but for rounding error, becomes exactly zero.
    """
    within = values - (group_sums(values, codes) / np.bincount(codes)[:, None])[codes]
    return within * (np.abs(within).max(axis=0) > 1e-11 * np.abs(values).max(axis=0))


def breusch_pagan(residuals: Floats, regressors: Floats) -> Statistic:
    """Test for heteroskedasticity, with Koenker's robust form of the Breusch-Pagan test.

    The statistic is n R^2 from regressing the squared residuals on the columns of `regressors`, and
    is chi-squared. It is NaN if there are too few rows for that regression.
    """
    try:
        fit = regress(residuals**2, {str(k): column for k, column in enumerate(regressors.T)})
    except InputError:
        return Statistic(np.nan, regressors.shape[1], np.nan)
    value, df = len(residuals) * fit.r_squared, len(fit.names) - 1
    return Statistic(value, df, float(special.chdtrc(df, value)))


def white(residuals: Floats, regressors: Floats) -> Statistic:
    """Do White's test, which is `breusch_pagan` with the regressors' squares and products added."""
    x = regressors - regressors.mean(axis=0)
    products = [a * b for a, b in itertools.combinations_with_replacement(x.T, 2)]
    return breusch_pagan(residuals, np.column_stack([x, *products]))


def _group_codes(labels: Ints | Labels) -> Ints:
    return np.unique(labels, return_inverse=True)[1]
