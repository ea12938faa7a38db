"""The instrument of equation 7: what the other hospitals nearby are paid for each resident."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist import limits
from medmatch_dist.arrays import Flags, Floats, Labels
from medmatch_dist.data.files import File
from medmatch_dist.data.table import Table
from medmatch_dist.match.data.prepare.step import Preparation, Step
from medmatch_dist.match.data.sample import market_labels


class CompetitorRate(Step):
    """Builds the paper's instrument for salary: what nearby hospitals are paid for each resident.

    It adds a column to the programs, which you can then name in `spec.instruments`. The column is
    the mean reimbursement rate of the other hospitals in the area, weighted by their numbers of
    residents (the paper's equation 7). It is computed within each market, unless the file of
    hospitals has no market column. The table `competitor_rate` counts the winsorised hospitals and
    the programs that needed the wider area.
    """

    kind: Literal["competitor_rate"] = "competitor_rate"
    column: str = Field(
        default="competitor_rate",
        description="The name of the new column. The programs must not have it already.",
    )
    hospitals: File | None = Field(
        default=None,
        description=(
            "A file that lists all teaching hospitals, including those with no program in your "
            "data. If you leave it out, the hospitals are read from the programs' table."
        ),
    )
    hospital: str = Field(
        default="hospital",
        description="The column that holds a hospital's id. The programs' table needs it too.",
    )
    rate: str = Field(
        default="rate",
        description="The column that holds a hospital's reimbursement for each resident.",
    )
    fte: str = Field(
        default="fte",
        description="The column that holds a hospital's number of full-time-equivalent residents.",
    )
    area: str = Field(
        default="area",
        description="The column that names a hospital's area, such as its metropolitan area.",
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
            "The fewest other hospitals with residents that an area must have. With fewer, the "
            "wider area is used."
        ),
    )
    winsorize: Annotated[float, Field(ge=0, lt=0.5)] = Field(
        default=0.01,
        description=(
            "The share of hospitals at each end whose rate, and whose number of residents, is "
            "replaced by the quantile there. 0 changes nothing."
        ),
    )

    def apply(self, data: Preparation) -> None:
        programs = data.programs_without(self.column)
        source = programs if self.hospitals is None else data.sources.table(self.hospitals)
        market = data.market_column if data.market_column in source else None
        hospitals = self._hospitals(source, market)
        parts = [self._with_instrument(part) for _, part in hospitals.groupby(level=0)]
        hospitals = pd.concat(parts)

        keys = [market_labels(programs, market), programs.ids(self.hospital)]
        found = hospitals.index.get_indexer(pd.MultiIndex.from_arrays(keys))
        if (found < 0).any():
            problem = f"{source.source} has no such hospital. Add it there, or correct the id."
            raise programs.error(self.hospital, found < 0, problem)
        own = hospitals.iloc[found]
        if own["instrument"].isna().any():
            raise programs.error(
                self.hospital,
                own["instrument"].isna().to_numpy(),
                f"no other hospital trains residents in its {self.wider_area}. Merge that with a "
                "neighbour, or list more hospitals under prepare.hospitals.",
            )
        data.tables["programs"] = programs.assign(self.column, own["instrument"].to_numpy())
        row = {
            "column": self.column,
            "hospitals": len(hospitals),
            "winsorized": int(hospitals["winsorized"].sum()),
            "programs": len(own),
            "programs_using_wider_area": int(own["widened"].sum()),
        }
        data.report(
            "competitor_rate",
            pd.DataFrame([row]),
            f"{self.column} is the mean {self.rate} of other hospitals nearby. It uses the wider "
            f"area for {row['programs_using_wider_area']} programs, and winsorised values for "
            f"{row['winsorized']} hospitals.",
        )

    def _hospitals(self, source: Table, market: str | None) -> pd.DataFrame:
        """Return a table with one row for each hospital in each market, sorted by both."""
        fte = source.numbers(self.fte)
        if (fte < 0).any():
            raise source.error(self.fte, fte < 0, "a negative count. Correct it.")
        columns = {
            "rate": source.numbers(self.rate),
            "fte": fte,
            "area": source.labels(self.area),
            "wider_area": source.labels(self.wider_area),
        }
        keys = [market_labels(source, market), source.ids(self.hospital)]
        frame = pd.DataFrame(columns, pd.MultiIndex.from_arrays(keys))
        for role, values in frame.items():
            mixed = values.groupby(level=[0, 1]).transform("nunique").to_numpy() > 1
            if mixed.any():
                problem = f"one {self.hospital} has different values. Make them agree."
                raise source.error(getattr(self, role), mixed, problem)
        return frame[~frame.index.duplicated()].sort_index()

    def _with_instrument(self, hospitals: pd.DataFrame) -> pd.DataFrame:
        """Winsorise the rates and residents of one market's hospitals, and add the instrument."""
        raw = hospitals[["rate", "fte"]].to_numpy()
        clipped = np.clip(raw, *np.quantile(raw, [self.winsorize, 1 - self.winsorize], axis=0))
        areas = hospitals["area"].to_numpy(), hospitals["wider_area"].to_numpy()
        instrument, widened = _competitor_rates(clipped[:, 0], clipped[:, 1], *areas, self.least)
        changed = (clipped != raw).any(axis=1)
        return hospitals.assign(instrument=instrument, widened=widened, winsorized=changed)


def _competitor_rates(
    rate: Floats, fte: Floats, area: Labels, wider_area: Labels, least: int
) -> tuple[Floats, Flags]:
    """Return each hospital's instrument, and whether it had to use the wider area.

        instrument[h] = sum of fte[k] * rate[k] / sum of fte[k], over the other hospitals k

    The others are those in its area or, if fewer than `least` there train anyone, those in its
    wider area. The instrument is NaN if none there does either.
    """

    def sum_of_others(values: Floats, labels: Labels) -> Floats:
        codes = np.unique(labels, return_inverse=True)[1]
        return np.bincount(codes, values)[codes] - values

    training = 1.0 * (fte > 0)
    widened = sum_of_others(training, area) < least
    count, weight, paid = (
        np.where(widened, sum_of_others(values, wider_area), sum_of_others(values, area))
        for values in (training, fte, fte * rate)
    )
    return np.divide(paid, weight, out=np.full(len(rate), np.nan), where=count > 0), widened
