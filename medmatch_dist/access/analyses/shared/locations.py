"""Tables with a row for each location of each market, with its rurality and its grant."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.analyses.shared.supply import markets_of_year
from medmatch_dist.access.data.market import Market
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.settings import Finite, Settings

_INDEX_PARTS = "density", "basic_time", "advanced_time"
Knots = Annotated[
    tuple[Annotated[tuple[Finite, Finite], Field(strict=False)], ...], Field(strict=False)
]


class WithRurality(Settings):
    """The keys of an analysis that reports by location."""

    rurality: str | dict[str, str] | None = Field(
        default=None,
        description="The patients' column that measures how rural a location is. You can instead "
        "name a column for each of `density`, `basic_time` and `advanced_time`. They give "
        "Ontario's rurality index (the paper's appendix C), with the medians of that year's "
        "locations. If you leave it out, rurality is not reported.",
    )
    grant: Knots = Field(
        default=(),
        description="A grant's schedule, as `[rurality, dollars]` points in order of rurality. The "
        "points are joined by straight lines, and the grant is 0 below the first. Repeat a "
        "rurality to make a jump. It needs `rurality`.",
    )

    def location_table(self, model: Model, markets: list[Market]) -> pd.DataFrame:
        """A row for each location of each market, in the order of `Market.locations`."""
        if not len(model.sample.location_names):
            raise InputError("It needs a location column for patients and physicians. Add one.")
        table = pd.DataFrame(
            {
                "market": np.repeat([m.name for m in markets], [len(m.locations) for m in markets]),
                "location": model.sample.location_names[
                    np.concatenate([m.locations for m in markets])
                ],
                "patients": np.concatenate([m.population for m in markets]),
            }
        ).astype({"market": str, "location": str})
        if isinstance(self.rurality, str):
            table["rurality"] = location_means(model, markets, self.rurality)
        elif self.rurality is not None:
            if sorted(self.rurality) != sorted(_INDEX_PARTS):
                raise InputError(
                    f"analysis.rurality must name a column for {', '.join(_INDEX_PARTS)}."
                )
            table["rurality"] = _rurality_indices(
                model, markets, [self.rurality[part] for part in _INDEX_PARTS]
            )
        if self.grant:
            if self.rurality is None:
                raise InputError("analysis.grant is a schedule over analysis.rurality: add that.")
            table["grant"] = self.grant_at(table["rurality"].to_numpy())
        return table

    def grant_at(self, rurality: Floats) -> Floats:
        index, amount = np.array(self.grant).T
        if (np.diff(index) < 0).any():
            raise InputError("analysis.grant must list [rurality, amount] by rising rurality.")
        return np.interp(rurality, index, amount, left=0.0)


def _rurality_indices(model: Model, markets: list[Market], columns: list[str]) -> Floats:
    """Each location's index, with medians over all its year's markets, whichever were asked for."""
    found: dict[str, Floats] = {}
    for year in {market.year for market in markets}:
        every = markets_of_year(model, year)
        people = np.concatenate([market.population for market in every])
        parts = [location_means(model, every, column) for column in columns]
        index = rurality_index(np.where(people > 0, people, np.nan), *parts)
        cuts = np.cumsum([len(market.locations) for market in every])[:-1]
        found |= {m.name: own for m, own in zip(every, np.split(index, cuts), strict=True)}
    return np.concatenate([found[market.name] for market in markets])


def location_means(model: Model, markets: list[Market], column: str) -> Floats:
    """The mean of a patients' column in each location, or NaN where there are no patients."""
    values, means = model.sample.tables.patient.numbers(column), []
    rows = {layout.name: layout.patient_rows for layout in model.sample.layouts}
    for market in markets:
        sums = np.bincount(
            market.home, market.patients * values[rows[market.name]], len(market.locations)
        )
        means.append(sums / np.where(market.population > 0, market.population, np.nan))
    return np.concatenate(means)


def rurality_index(population: Floats, density: Floats, basic: Floats, advanced: Floats) -> Floats:
    """Ontario's rurality index as appendix C prints it, with the medians of these locations."""
    medians = [float(np.nanmedian(values)) for values in (population, basic, advanced)]
    if min(medians) <= 0:
        raise InputError("analysis.rurality: a median travel time is 0. Give the index itself.")
    size = 25 - 3.79 * population / medians[0] + 5 - density / 22.6
    return 0.286 * size + 2.38 * (advanced / medians[2] - 1) + 4.76 * (basic / medians[1] - 1)
