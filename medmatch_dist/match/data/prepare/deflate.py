"""Putting each market's money in the prices of one of them."""

from typing import Annotated, Literal

import pandas as pd
from pydantic import Field

from medmatch_dist.data.table import as_label
from medmatch_dist.errors import InputError, listing, suggest
from medmatch_dist.match.data.prepare.step import Preparation, Step, TableName
from medmatch_dist.settings import Names, Positive


class Deflate(Step):
    """Converts columns of money to the prices of one market, such as one year.

    Each value is multiplied by the price level of `base` over that of its own market. Missing
    values stay missing. The table `deflated` gives each market's factor.
    """

    kind: Literal["deflate"] = "deflate"
    table: TableName = Field(default="programs", description="The table that has the columns.")
    columns: Annotated[Names, Field(min_length=1)] = Field(description="The columns to convert.")
    index: dict[str | int, Positive] = Field(
        description="The price level of every market, as in `{ 2009 = 215.9, 2010 = 219.2 }`."
    )
    base: str | int = Field(description="The entry of `index` whose prices to convert to.")

    def apply(self, data: Preparation) -> None:
        index = {as_label(market): level for market, level in self.index.items()}
        markets, base = data.markets(self.table), as_label(self.base)
        if base not in index:
            raise InputError(f"prepare.base: prepare.index has no {base!r}. {suggest(base, index)}")
        names = sorted(set(markets))
        if absent := [name for name in names if name not in index]:
            raise InputError(f"prepare.index has no price for market {listing(absent)}. Add it.")
        factors = pd.Series({name: index[base] / index[name] for name in names})
        for column in dict.fromkeys(self.columns):
            table = data.tables[self.table]
            values = table.numbers_or_nan(column)  # missing ones may be imputed later
            data.tables[self.table] = table.assign(column, values * factors[markets].to_numpy())
            data.report(
                "deflated",
                pd.DataFrame({"column": column, "market": names, "factor": factors.to_numpy()}),
                f"{column} is in the prices of {base}.",
            )
