"""Incomes known only by bracket, and the starting salary they imply (long appendix F)."""

from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.data.checks.collector import as_python_warnings, warn
from medmatch_dist.data.files import File
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.analyses import warning_kinds as kinds
from medmatch_dist.match.analyses.prediction_terms import columns_read, terms_at
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.data.rows import Rows
from medmatch_dist.settings import Finite, Positive
from medmatch_dist.stats.dependence import dependent_columns
from medmatch_dist.stats.interval import IntervalFit, NoMaximum, fit_intervals
from medmatch_dist.stats.regression import INTERCEPT
from medmatch_dist.workflow.analysis import Analysis, Caption, Findings
from medmatch_dist.workflow.people import KNOWN, People, RowGroups
from medmatch_dist.workflow.small_cells import fewest_people, people_by_term


class IntervalRegression(Analysis):
    """Fits an outcome that is known only by bracket, such as income in a survey.

    The outcome, or its log, is normal, and is fitted by maximum likelihood. The analysis reads a
    table of its own and uses nothing of the match. It writes these tables:

    - `interval_regression`: the coefficients of the mean and of the log standard deviation.
    - `interval_regression_prediction`: the outcome's mean, median and standard deviation for one
      person, with standard errors by the delta method.
    - `interval_regression_brackets`: the share of the sample in each bracket.
    """

    title = "Interval regression"
    captions: ClassVar = {
        "": Caption("The mean and the log standard deviation of a bracketed outcome."),
        "prediction": Caption("The outcome at the given values, with other terms at their means."),
        "brackets": Caption("The share of the sample in each bracket.", True),
    }

    kind: Literal["interval_regression"] = "interval_regression"
    data: File = Field(description="The file, with a row for each person.")
    lower: str = Field(
        default="lower",
        description=(
            "The column that holds the lower end of each bracket. A blank means that there is no "
            "lower end."
        ),
    )
    upper: str = Field(
        default="upper",
        description=(
            "The column that holds the upper end of each bracket. A blank means that there is no "
            "upper end, and equal ends are an exact value."
        ),
    )
    terms: str = Field(description="A formula for the mean. An intercept is added.")
    sd_terms: str | None = Field(
        default=None,
        description=(
            "A formula for the log of the standard deviation. An intercept is added. If you leave "
            "it out, the standard deviation is the same for everyone."
        ),
    )
    weights: str | None = Field(
        default=None,
        description=(
            "A column of sampling weights, with which the standard errors are robust. If you leave "
            "it out, all rows count equally."
        ),
    )
    log: bool = Field(
        default=True,
        description=(
            "Whether it is the log of the outcome that is normal, and not the outcome itself."
        ),
    )
    where: str | None = Field(
        default=None,
        description="A condition that picks the rows to use. If you leave it out, all are used.",
    )
    at: dict[str, Finite | str] = Field(
        default_factory=dict,
        description=(
            "Values of columns at which to predict, as in `{ experience = 0, female = 0.55 }`. "
            "They are set in every row, and the prediction is at the weighted means of the terms "
            "that result."
        ),
    )
    price_factor: Positive = Field(
        default=1.0,
        description=(
            "A number that multiplies the prediction, to convert it to the dollars of another year."
        ),
    )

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
        shares, bracket = _shares(brackets, weights)
        found = Findings(tables | {"brackets": shares})
        people = People.in_cells(f"rows of {self.name}", np.bincount(bracket))
        everyone = [np.arange(len(shares))]
        found.people["brackets"] = [
            # The shares add up to 1, and a bracket's ends only name it.
            RowGroups(people, list(np.arange(len(shares))[:, None]), columns=("rows", "share")),
            RowGroups(people, everyone, rows=[KNOWN]),
        ]
        found.people_by_term = fewest_people(
            *(people_by_term({name: terms[name].to_numpy() for name in terms}) for terms in (x, z))
        )
        if weights is not None:
            found.notes.append("The weights are sampling weights, and the errors are robust.")
        read = {name for key, f in formulas.items() for name in columns_read(f, key)}
        if unused := [column for column in self.at if column not in read]:
            found.warnings.append(kinds.UNUSED_PREDICTION_VALUE(columns=listing(unused)))
        return found

    def _brackets(self, table: Table) -> Floats:
        """Return (2, rows): the lower and upper ends. A blank end becomes infinite."""
        given = np.array([table.numbers_or_nan(self.lower), table.numbers_or_nan(self.upper)])
        ends = np.where(np.isnan(given), [[-np.inf], [np.inf]], given)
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


def _shares(brackets: Floats, weights: Floats | None) -> tuple[pd.DataFrame, Ints]:
    """Tabulate the weighted share of the sample in each bracket, and give each person's row.

    Exact values are pooled in one row with blank ends, so that no one person's value is shown.
    """
    ends = np.where(brackets[0] == brackets[1], np.nan, brackets)
    frame = pd.DataFrame(
        {"lower": ends[0], "upper": ends[1], "weight": 1.0 if weights is None else weights}
    )
    groups = frame.groupby(["lower", "upper"], dropna=False)
    totals = groups["weight"].agg(rows="size", share="sum")
    table = totals.assign(share=totals["share"] / totals["share"].sum()).reset_index()
    return table, groups.ngroup().to_numpy()


def interval_regression(data: pd.DataFrame, terms: str, **options: Any) -> dict[str, pd.DataFrame]:
    """Fit an outcome that is known only by bracket, such as income in a survey.

    This is the analysis `interval_regression` on a DataFrame, with no match model. The log of the
    outcome is taken to be normal, unless you pass `log=False`.

    Args:
        data: A table with a row for each person. The columns `lower` and `upper` hold the ends of
            her bracket. A missing end is open, and equal ends are an exact value.
        terms: A formula for the mean. An intercept is added.
        **options: The analysis's other keys: `lower`, `upper`, `sd_terms`, `weights`, `log`,
            `where`, `at` and `price_factor`.

    Returns:
        A dict of three tables. `coefficients` has those of the mean and of the log standard
        deviation. `prediction` has the outcome's mean, median and standard deviation at the values
        in `at`, with the other terms at their means. `brackets` has the share in each bracket.

    Raises:
        InputError: If a key is unknown, a bracket is impossible, the terms are collinear, or the
            likelihood has no maximum.

    Examples:
        Predict the income of a physician with no experience, from a synthetic survey.

        >>> import pandas as pd
        >>> import medmatch_dist as mm
        >>> _ = mm.write_example_job("match", "example")
        >>> survey = pd.read_csv("example/physicians.csv")
        >>> tables = mm.match.interval_regression(
        ...     survey, "experience + female", weights="weight", at={"experience": 0}
        ... )
        >>> tables["prediction"].set_index("statistic")["estimate"].round(-3).to_dict()
        {'mean': 162000.0, 'median': 148000.0, 'sd': 73000.0}
    """
    sources = Sources()
    analysis = IntervalRegression(**sources.as_job_keys({"data": data, "terms": terms, **options}))
    with as_python_warnings():
        found = analysis.fit(sources)
        for warning in found.warnings:
            warn(warning)
    return {suffix or "coefficients": table for suffix, table in found.tables.items()}
