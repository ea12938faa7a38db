"""Filling a column's missing values from a regression on other columns."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.data.prepare.step import Preparation, Step, TableName
from medmatch_dist.match.data.terms import table_columns
from medmatch_dist.stats.regression import regress


class Impute(Step):
    """Fills the missing values of one column with their least-squares predictions.

    Standard errors treat the imputed values as observed. The table `imputed` gives their number and
    the regression's R-squared.
    """

    kind: Literal["impute"] = "impute"
    table: TableName = Field(default="programs", description="The table that has the column.")
    column: str = Field(description="The column of numbers whose missing values are to be filled.")
    terms: str = Field(
        description=(
            "A formula of the same table's columns that predicts it. An intercept is added."
        )
    )

    def apply(self, data: Preparation) -> None:
        table = data.tables[self.table]
        missing = table.missing(self.column)
        if missing.all():
            raise table.error(self.column, missing, "no value to impute from. Fill some in.")
        values = table.numbers_or_nan(self.column)
        terms = table_columns(table, self.terms, "prepare.terms")
        # Rounding depends on the order of a sum. Sorting makes the user's row order irrelevant.
        order = np.lexsort([values, *terms.values()])
        known = order[~missing[order]]
        fit = regress(
            values[known],
            {name: column[known] for name, column in terms.items()},
            where=f"The regression that imputes {self.column}",
        )
        if fit.dropped:
            raise InputError(
                f"prepare.terms: where {self.column} is known, {listing(fit.dropped)} is constant "
                "or a combination of other terms, so it cannot predict. Remove it."
            )
        predicted = sum(
            coefficient * terms.get(name, 1.0)  # only the intercept is not in `terms`
            for name, coefficient in zip(fit.names, fit.coefficients, strict=True)
        )
        data.tables[self.table] = table.assign(self.column, np.where(missing, predicted, values))
        row = {
            "table": self.table,
            "column": self.column,
            "imputed": int(missing.sum()),
            "known": len(known),
            "r_squared": fit.r_squared,
        }
        data.report(
            "imputed",
            pd.DataFrame([row]),
            f"{missing.sum()} of {len(table)} values of {self.column} are imputed by regression. "
            "Standard errors treat them as observed.",
        )
