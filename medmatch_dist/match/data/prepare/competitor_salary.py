"""What the other programs nearby paid a year earlier, which Table 6 controls for."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist import limits
from medmatch_dist.data.checks.collector import warn
from medmatch_dist.data.table import as_label
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.data.prepare.step import Preparation, Step
from medmatch_dist.match.data.warning_kinds import NO_COMPETITOR_SALARY, UNKNOWN_PREVIOUS_MARKET


class CompetitorSalary(Step):
    """Adds a column to the programs: what the other programs nearby paid in the market before.

    The paper's Table 6 controls for it. It is an unweighted mean, and is missing in the first
    market and wherever there was no competitor. A program must have the same id in every market. A
    program with no salary is not a competitor, so put this step before `impute` to leave imputed
    salaries out, and after `deflate` to get real ones. The table `competitor_salary` counts, in
    each market, the programs that needed the wider area and those left without a value.
    """

    kind: Literal["competitor_salary"] = "competitor_salary"
    column: str = Field(
        default="competitor_salary",
        description="The name of the new column. The programs must not have it already.",
    )
    salary: str = Field(default="salary", description="The column that holds a program's salary.")
    area: str = Field(
        default="area",
        description="The column that names a program's area, such as its metropolitan area.",
    )
    wider_area: str = Field(
        default="wider_area",
        description=(
            "The column that names the larger area to fall back on, such as a census division."
        ),
    )
    least: int = Field(
        default=3,
        ge=1,
        le=limits.PEOPLE,
        description=(
            "The fewest other programs with a salary that an area must have. With fewer, the wider "
            "area is used."
        ),
    )
    previous: dict[str | int, str | int] = Field(
        default_factory=dict,
        description=(
            'The market that comes before each market, as in `{ "autumn" = "spring" }`. If you '
            "leave it out, the markets must be years, and each follows the year before."
        ),
    )

    def apply(self, data: Preparation) -> None:
        table = data.programs_without(self.column)
        salary = table.numbers_or_nan(self.salary)
        if (unpaid := np.isnan(salary)).all():
            raise table.error(self.salary, unpaid, "always missing. Set prepare.salary.")
        programs = pd.DataFrame(
            {
                "market": data.markets("programs"),
                "program": table.ids(data.columns.program),
                "area": table.labels(self.area),
                "wider_area": table.labels(self.wider_area),
                "salary": salary,
            }
        ).sort_values(["market", "program"])  # so that the file's order changes no rounding
        markets = {str(name): rows for name, rows in programs.groupby("market")}
        values, summary = np.full(len(table), np.nan), []
        for name, previous in self._previous_markets(list(markets)).items():
            own, earlier = markets[name], markets.get(previous, programs[:0])
            if len(earlier) and not own["program"].isin(earlier["program"]).any():
                raise InputError(
                    f"{table.source}: no program of market {name} has its id in {previous}, so its "
                    f"own salary cannot be left out of {self.column}. Give each program one id in "
                    "all markets."
                )
            paid = earlier.dropna(subset="salary")
            near, wider = (_others(own, paid, area) for area in ("area", "wider_area"))
            is_widened = near["programs"] < self.least
            means = near["mean"].mask(is_widened, wider["mean"])
            values[own.index] = means
            widened, lacking = (is_widened & means.notna()).sum(), means.isna().sum()
            summary.append((name, previous if len(earlier) else "", len(own), widened, lacking))
        data.tables["programs"] = table.assign(self.column, values)
        self._report(data, summary, unpaid=int(unpaid.sum()))

    def _previous_markets(self, names: list[str]) -> dict[str, str]:
        """Return the name of the market before each one, which need not be in the data."""
        if self.previous:
            given = {as_label(after): as_label(before) for after, before in self.previous.items()}
            if circular := [name for name, before in given.items() if name == before]:
                raise InputError(f"prepare.previous puts {listing(circular)} before itself.")
            if unknown := sorted({*given, *given.values()} - set(names)):
                warn(UNKNOWN_PREVIOUS_MARKET(markets=listing(unknown)))
            return {name: given.get(name, "") for name in names}
        if other := [name for name in names if not name.isdecimal()]:
            raise InputError(
                f"competitor_salary needs the market before {listing(other)}, which is not a year. "
                'Give prepare.previous, as in { "autumn" = "spring" }.'
            )
        return {name: str(int(name) - 1) for name in names}

    def _report(
        self, data: Preparation, summary: list[tuple[str, str, int, int, int]], unpaid: int
    ) -> None:
        counts = ["programs", "programs_using_wider_area", "programs_without_value"]
        rows = pd.DataFrame(summary, columns=["market", "previous_market", *counts])
        rows.insert(0, "column", self.column)
        programs, widened, lacking = rows[counts].sum()
        if lacking == programs:
            warn(NO_COMPETITOR_SALARY(column=self.column))
        note = (
            f"{self.column} is the mean {self.salary} of other programs nearby, in the market "
            f"before. It uses the wider area for {widened} programs, and is missing for {lacking}."
        )
        if unpaid:
            note += f" The {unpaid} programs with no {self.salary} do not count as competitors."
        data.report("competitor_salary", rows, note)


def _others(own: pd.DataFrame, earlier: pd.DataFrame, area: str) -> pd.DataFrame:
    """For each of the `own` programs, count and average the other `earlier` ones in its area."""
    totals = earlier.groupby(area)["salary"].agg(["size", "sum"]).reindex(own[area], fill_value=0)
    # A program's own salary is in its area's total, unless it is new or has moved.
    keys = ["program", area]
    by_program = earlier.groupby(keys)["salary"].agg(["size", "sum"])
    itself = by_program.reindex(pd.MultiIndex.from_frame(own[keys]), fill_value=0)
    count, total = (totals.to_numpy(float) - itself.to_numpy(float)).T
    mean = total / np.where(count > 0, count, np.nan)
    return pd.DataFrame({"programs": count, "mean": mean}, own.index)
