"""The markets' columns from weighted responses, and which markets have enough (section 4.4)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.data.roles import if_present
from medmatch_dist.data.table import Table
from medmatch_dist.errors import ErrorCollector, InputError
from medmatch_dist.shortage.spec import Columns, Survey


class Responses(NamedTuple):
    """A survey's respondents, sorted so that the order of the file's rows has no effect.

    Attributes:
        market: Each respondent's row in the markets' table.
        answers: A row for each respondent. The columns to average come before those to add up.
        least: For each market, the number of respondents that it needs.
        region, year: For each row of the markets' table, a code for its id and for its year.
    """

    settings: Survey
    market: Ints
    weights: Floats
    answers: Floats
    least: Floats
    region: Ints
    year: Ints

    def aggregate(self, markets: Table, times: Ints | None = None) -> tuple[Table, Flags]:
        """The markets with the survey's columns added, and a flag for those with enough answers.

        `times` says how often each respondent counts, which is once by default.
        """
        count, settings = len(markets), self.settings
        times = np.ones(len(self.market), dtype=np.int64) if times is None else times
        weights = self.weights * times
        has_enough = np.bincount(self.market, times, count) >= self.least
        if settings.every_year:
            years_with_enough = np.bincount(self.region, has_enough)[self.region]
            has_enough &= years_with_enough == self.year.max() + 1
        sums = [np.bincount(self.market, weights * answer, count) for answer in self.answers.T]
        total_weight = np.maximum(np.bincount(self.market, weights, count), 1e-300)
        for k, name in enumerate([*settings.means, *settings.totals]):
            is_mean = k < len(settings.means)
            markets = markets.assign(name, sums[k] / total_weight if is_mean else sums[k])
        return markets, has_enough

    def resampled(self, rng: np.random.Generator) -> Ints:
        """How often each respondent is drawn when each year's survey is resampled as a whole."""
        times, wave = np.zeros(len(self.market), dtype=np.int64), self.year[self.market]
        for year in np.unique(wave):
            rows = np.flatnonzero(wave == year)
            times[rows] = np.bincount(rng.integers(len(rows), size=len(rows)), minlength=len(rows))
        return times


def read_responses(
    respondents: Table, markets: Table, keys: list[str], columns: Columns, settings: Survey
) -> Responses:
    """Match the respondents to the markets by `keys`: the id column, and any year column."""
    names = [*settings.means, *settings.totals]
    if not keys or not names:
        raise InputError(
            "data.respondents needs a market column in both tables, and survey.means or "
            "survey.totals to say which of its columns to use."
        )
    for name in names:
        if name in markets or names.count(name) > 1:
            raise InputError(f"The survey would give the markets a second {name!r}. Rename one.")
    ids = [markets.ids(key) for key in keys]
    wanted = pd.MultiIndex.from_arrays([respondents.ids(key) for key in keys])
    market = pd.MultiIndex.from_arrays(ids).get_indexer(wanted)
    if (market < 0).any():
        problem = f"{markets.source} lacks this market. Add it there, or remove the row."
        raise respondents.error(keys[0], market < 0, problem)
    weights: Floats = np.ones(len(market))
    answers = []
    with ErrorCollector() as problems:
        for name in names:
            with problems.noted():
                answers.append(respondents.numbers(name))
        if weight := columns.weight or if_present("weight", respondents):
            weights = respondents.numbers(weight)
            if (weights <= 0).any():
                raise respondents.error(weight, weights <= 0, "not above zero. Correct it.")
    least = np.full(len(markets), float(settings.least))
    if settings.workforce is not None:
        least = np.clip(settings.share * markets.numbers(settings.workforce), 1, least)
    region = pd.factorize(ids[0], sort=True)[0]
    year = pd.factorize(ids[1], sort=True)[0] if len(ids) > 1 else np.zeros_like(region)
    order = np.lexsort([*answers, weights, market])
    table = np.column_stack(answers)[order]
    return Responses(settings, market[order], weights[order], table, least, region, year)
