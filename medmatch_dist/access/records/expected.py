"""Expected visits and revenue, by regression on the people who have a physician (A.5)."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.records.step import Records, RecordsStep
from medmatch_dist.arrays import Floats
from medmatch_dist.data.formulas.condition import rows_meeting
from medmatch_dist.data.formulas.design import INTERCEPT, table_design
from medmatch_dist.errors import InputError, listing
from medmatch_dist.settings import Names, Positive
from medmatch_dist.stats.weighted import weighted_quantiles, weighted_regress
from medmatch_dist.workflow.small_cells import fewest_people, people_by_term


class Expected(RecordsStep):
    """Predicts outcomes such as visits and revenue for everyone, with a physician or without.

    Each outcome `y` is regressed on `terms` among the people who have a physician, and the
    prediction is added to `people` as `expected_y`. The tables `expected` and `expected_sample`
    have the coefficients and describe the sample. A row counts as often as its `weight`. It follows
    the paper's appendix A.5 and Tables 10 to 12.
    """

    kind: Literal["expected"] = "expected"
    outcomes: Names = Field(description="The people's columns to predict.")
    terms: str = Field(description="The regressors, as a formula on the people's table.")
    where: str | None = Field(
        default=None,
        description="A condition that limits the regression to some of the people who have a "
        "physician. If you leave it out, all of them are used.",
    )
    winsorize: Annotated[float, Field(ge=0, lt=0.5)] = Field(
        default=0.005,
        description="The share of each outcome's values, at each end, that are moved in to that "
        "quantile before the regression.",
    )
    years: Annotated[tuple[int, ...], Field(strict=False)] = Field(
        default=(),
        description="The years to estimate on and to predict. If you list none, all are used.",
    )
    units: dict[str, Positive] = Field(
        default_factory=dict,
        description="A number by which to divide an outcome's prediction, as in `{ revenue_ffs = "
        "100 }` for hundreds of dollars.",
    )

    def apply(self, records: Records) -> None:
        years = records.years(records["people"])
        rows = np.flatnonzero(np.isin(years, self.years or years))
        if not len(rows):
            raise InputError("prepare.years: nobody is on record then. Correct it.")
        if unknown := self.units.keys() - set(self.outcomes):
            name = min(unknown)
            raise InputError(f"prepare.units: {name!r} is not among the outcomes. Remove it.")
        rows = rows[np.lexsort([years[rows], records["people"].ids(records.columns.person)[rows]])]
        people = records["people"].take(rows)
        in_regression = records.physicians_of_people()[rows] >= 0
        in_regression[in_regression] = rows_meeting(
            people.take(in_regression), self.where, "prepare.where"
        )
        design = table_design(people, self.terms, "prepare.terms")
        regressors = dict(zip(design.names, design.values.T, strict=True))
        regressors[INTERCEPT] = np.ones(len(rows))
        terms = {
            name: values[in_regression] for name, values in regressors.items() if name != INTERCEPT
        }
        parts = [records.reports["expected"]] if "expected" in records.reports else []
        records.people_by_term = fewest_people(records.people_by_term, people_by_term(terms))
        outcomes, weights = {}, records.weights[rows][in_regression]
        for name in self.outcomes:
            outcome = people.take(in_regression).numbers(name)
            low, high = weighted_quantiles(outcome, weights, [self.winsorize, 1 - self.winsorize])
            outcomes[name] = np.clip(outcome, low, high)
            fit = weighted_regress(outcomes[name], terms, weights)
            if fit.dropped:
                raise InputError(
                    f"Among the people of the regression, other terms span {listing(fit.dropped)}, "
                    "so nothing can be predicted from it. Remove it, or widen prepare.where."
                )
            predicted = np.full(len(years), np.nan)
            predicted[rows] = sum(
                b * regressors[n] for n, b in zip(fit.names, fit.coefficients, strict=True)
            )
            records.add("people", f"expected_{name}", predicted / self.units.get(name, 1.0))
            records.count(f"values of {name} winsorised", weights[outcomes[name] != outcome].sum())
            parts.append(fit.table().assign(observations=round(weights.sum())))
            parts[-1].insert(0, "outcome", name)
        records.count("person-years in the regression", weights.sum())
        records.reports["expected"] = pd.concat(parts, ignore_index=True)
        summaries = [records.reports.get("expected_sample"), _summary(terms | outcomes, weights)]
        records.reports["expected_sample"] = pd.concat(summaries, ignore_index=True)


def _summary(variables: dict[str, Floats], weights: Floats) -> pd.DataFrame:
    """The terms and the winsorised outcomes, among the people of the regression (Table 10)."""
    count, rows = weights.sum(), []
    for name, values in variables.items():
        mean = weights @ values / count
        sd = np.sqrt(weights @ (values - mean) ** 2 / (count - 1))
        quartiles = weighted_quantiles(values, weights, [0.25, 0.75])
        rows.append((name, count, mean, sd, values.min(), *quartiles, values.max()))
    columns = ["variable", "count", "mean", "sd", "min", "lower_quartile", "upper_quartile", "max"]
    return pd.DataFrame(rows, columns=columns)
