"""Incomes known only by bracket, and the starting salary they imply (long appendix F)."""

from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.arrays import Floats
from medmatch_dist.data.checks.collector import as_python_warnings
from medmatch_dist.data.files import File
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.analyses.prediction_terms import columns_read, terms_at
from medmatch_dist.match.data.rows import Rows
from medmatch_dist.match.model import Model
from medmatch_dist.settings import Finite, Positive
from medmatch_dist.stats.dependence import dependent_columns
from medmatch_dist.stats.interval import IntervalFit, NoMaximum, fit_intervals
from medmatch_dist.stats.regression import INTERCEPT
from medmatch_dist.workflow.analysis import Analysis, Caption, Findings
from medmatch_dist.workflow.small_cells import fewest_people, people_by_term


class IntervalRegression(Analysis):
    """Fits a normal outcome, or log outcome, that is known only to lie in a bracket.

    Its mean is linear in `terms` (x), and the log of its standard deviation in `sd_terms` (z). It
    reads a table of its own, and nothing of the match.
    """

    title = "Interval regression"
    captions: ClassVar = {
        "": Caption("The mean and the log standard deviation of a bracketed outcome."),
        "prediction": Caption("The outcome at the given values, with other terms at their means."),
        "brackets": Caption("The share of the sample in each bracket.", True),
    }

    kind: Literal["interval_regression"] = "interval_regression"
    data: File
    lower: str = "lower"
    upper: str = "upper"
    terms: str
    sd_terms: str | None = None
    weights: str | None = None
    log: bool = True
    where: str | None = None
    at: dict[str, Finite | str] = Field(default_factory=dict)
    price_factor: Positive = 1.0

    def plan(self, model: Model) -> Findings:
        return self.fit(model.sources)

    def fit(self, sources: Sources) -> Findings:
        table = sources.table(self.data)
        table = table.take(Rows.of_table(table).meeting(self.where, "analysis.where"))
        brackets, weights = self._brackets(table), self._weights(table)
        ends = brackets
        if self.log:
            with np.errstate(divide="ignore"):
                ends = np.log(np.maximum(brackets, 0))
        formulas = {"analysis.terms": self.terms, "analysis.sd_terms": self.sd_terms}
        x, z = (_terms(table, formula, key) for key, formula in formulas.items())
        means = [terms_at(table, f, key, self.at, weights) for key, f in formulas.items()]
        try:
            fit = fit_intervals(ends[0], ends[1], x.to_numpy(), z.to_numpy(), weights)
        except NoMaximum:
            raise InputError(
                f"{table.source}: the likelihood has no maximum. There are too few brackets, or "
                "the terms sort some rows into theirs perfectly. Remove terms or merge categories."
            ) from None
        coefficients = pd.DataFrame(
            {
                "name": [*(f"mean:{n}" for n in x), *(f"log_sd:{n}" for n in z)],
                "estimate": fit.coefficients,
                "std_error": np.sqrt(np.diag(fit.covariance)),
                "observations": len(table),
                "log_likelihood": fit.log_likelihood,
            }
        )
        tables = {"": coefficients, "prediction": self._prediction(fit, *means)}
        found = Findings(tables | {"brackets": _shares(brackets, weights)})
        found.people_by_term = fewest_people(
            *(people_by_term({name: terms[name].to_numpy() for name in terms}) for terms in (x, z))
        )
        if weights is not None:
            found.notes.append("The weights are sampling weights, and the errors are robust.")
        read = {name for key, f in formulas.items() for name in columns_read(f, key)}
        if unused := [column for column in self.at if column not in read]:
            found.warnings.append(
                f"No term reads {listing(unused)}, so its value in analysis.at does not change "
                "the prediction. Set the columns that the terms are made from."
            )
        return found

    def _brackets(self, table: Table) -> Floats:
        """Return (2, rows): the lower and upper ends. A blank end becomes infinite."""
        ends = np.array([[-np.inf], [np.inf]]).repeat(len(table), axis=1)
        for end, column in zip(ends, (self.lower, self.upper), strict=True):
            known = ~table.missing(column)
            if known.any():
                end[known] = table.take(known).numbers(column)
        floor = 0 if self.log else -np.inf
        for wrong, problem in [
            (ends[0] > ends[1], f"below {self.lower}. Correct the bracket."),
            (ends[1] <= floor, "not above zero, so it has no log. Correct it, or set log = false."),
            ((ends[0] <= floor) & np.isinf(ends[1]), "open at both ends. Remove the row."),
        ]:
            if wrong.any():
                raise table.error(self.upper, wrong, problem)
        return ends

    def _weights(self, table: Table) -> Floats | None:
        if self.weights is None:
            return None
        weights = table.numbers(self.weights)
        if (weights <= 0).any():
            raise table.error(self.weights, weights <= 0, "not above zero. Remove the row.")
        return weights

    def _prediction(self, fit: IntervalFit, x: Floats, z: Floats) -> pd.DataFrame:
        """Predict the outcome's mean, median and standard deviation at the terms `x` and `z`.

        The outcome, or its log, is normal with mean mu = x * beta and standard deviation sigma =
        exp(z * gamma). The standard errors are by the delta method.
        """
        beta, gamma = np.split(fit.coefficients, [len(x)])
        mu, sigma = x @ beta, np.exp(z @ gamma)
        # Each statistic, with its derivatives with respect to mu and to log(sigma).
        rows: dict[str, Any] = {"mean": (mu, 1, 0), "median": (mu, 1, 0)}
        rows["sd"] = sigma, 0, sigma
        if self.log:
            variance, median = sigma**2, np.exp(mu)
            mean = median * np.exp(variance / 2)
            sd = mean * np.sqrt(np.expm1(variance))
            rows = {
                "mean": (mean, mean, mean * variance),
                "median": (median, median, 0),
                "sd": (sd, sd, sd * variance * (1 - 1 / np.expm1(-variance))),
            }
        values, by_mu, by_log_sigma = self.price_factor * np.array(list(rows.values())).T
        gradients = np.hstack([np.outer(by_mu, x), np.outer(by_log_sigma, z)])
        errors = np.sqrt(np.sum(gradients @ fit.covariance * gradients, axis=1))
        return pd.DataFrame({"statistic": list(rows), "estimate": values, "std_error": errors})


def _terms(table: Table, formula: str | None, key: str) -> pd.DataFrame:
    """Evaluate the formula, add an intercept as the last column, and refuse collinear terms."""
    values = {} if formula is None else Rows.of_table(table).values(formula, key)
    terms = pd.DataFrame(values | {INTERCEPT: np.ones(len(table))})
    # The check takes the intercept first, so that it is never the term that is blamed.
    collinear = dependent_columns(np.roll(terms.to_numpy(), 1, axis=1), 1e-9)
    if collinear:
        name = terms.columns[next(iter(collinear)) - 1]
        raise InputError(
            f"{key}: in {table.source}, {name} is constant or a combination of "
            "other terms. Remove it."
        )
    return terms


def _shares(brackets: Floats, weights: Floats | None) -> pd.DataFrame:
    """Tabulate the weighted share of the sample in each bracket.

    Exact values are pooled in one row with blank ends, so that no one person's value is shown.
    """
    ends = np.where(brackets[0] == brackets[1], np.nan, brackets)
    frame = pd.DataFrame(
        {"lower": ends[0], "upper": ends[1], "weight": 1.0 if weights is None else weights}
    )
    totals = frame.groupby(["lower", "upper"], dropna=False)["weight"].agg(rows="size", share="sum")
    return totals.assign(share=totals["share"] / totals["share"].sum()).reset_index()


def interval_regression(data: pd.DataFrame, terms: str, **options: Any) -> dict[str, pd.DataFrame]:
    """Run the analysis ``interval_regression`` on a table, without a match model.

    `options` are the analysis's other keys, which docs/how-to/match-analyses.md describes.

    Returns:
        The tables ``coefficients``, ``prediction`` and ``brackets``.
    """
    sources = Sources()
    analysis = IntervalRegression(**sources.as_job_keys({"data": data, "terms": terms, **options}))
    with as_python_warnings():
        found = analysis.fit(sources)
    return {suffix or "coefficients": table for suffix, table in found.tables.items()}
