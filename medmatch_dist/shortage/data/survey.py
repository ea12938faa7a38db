"""The markets' columns from weighted responses, and which markets have enough (section 4.4)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.data.formulas.design import table_design
from medmatch_dist.data.roles import if_present
from medmatch_dist.data.table import Table
from medmatch_dist.errors import ErrorCollector, InputError
from medmatch_dist.shortage.data.nonresponse import CERTAIN, ResponseModel
from medmatch_dist.shortage.spec import Columns, Survey


class Responses(NamedTuple):
    """A survey's respondents, sorted so that the order of the file's rows has no effect.

    With a `response_model`, those who were invited and did not answer have rows too.

    Attributes:
        rows: Each one's row number in the user's table.
        market: Each one's row in the markets' table.
        weights: The user's own, before any correction for those who did not answer.
        answers: A row for each respondent. The columns to average come before those to add up.
        least: For each market, the number of respondents that it needs.
        region, year: For each row of the markets' table, a code for its id and for its year.
        years: The label of each year's code, which is empty if the table has no years.
    """

    settings: Survey
    rows: Ints
    market: Ints
    responded: Flags
    weights: Floats
    answers: Floats
    least: Floats
    region: Ints
    year: Ints
    years: list[str]
    response_model: ResponseModel | None

    def corrected_weights(self, times_in_fit: Ints | None = None) -> Floats:
        """The weights over the probabilities of answering, and 0 for those who did not answer.

        `times_in_fit` says how often each person counts in the logit, which is once by default.
        """
        if self.response_model is None:
            return self.weights
        probabilities = self.response_model.probabilities(times_in_fit)
        return self.responded * self.weights / np.where(self.responded, probabilities, 1.0)

    def aggregate(
        self, markets: Table, times: Ints | None = None, times_in_fit: Ints | None = None
    ) -> tuple[Table, Flags]:
        """The markets with the survey's columns added, and a flag for those with enough answers.

        `times` says how often each respondent counts, which is once by default. She counts as often
        in the logit of answering, unless `times_in_fit` says otherwise.
        """
        count, settings = len(markets), self.settings
        times = np.ones(len(self.market), dtype=np.int64) if times is None else times
        weights = self.corrected_weights(times if times_in_fit is None else times_in_fit) * times
        sums = [np.bincount(self.market, weights * answer, count) for answer in self.answers.T]
        total_weight = np.maximum(np.bincount(self.market, weights, count), 1e-300)
        for k, name in enumerate([*settings.means, *settings.totals]):
            is_mean = k < len(settings.means)
            markets = markets.assign(name, sums[k] / total_weight if is_mean else sums[k])
        return markets, self.has_enough(times)

    def has_enough(self, times: Ints | int = 1) -> Flags:
        """Flag the markets with enough answers, when each respondent counts `times`."""
        flags = np.bincount(self.market, times * self.responded, len(self.least)) >= self.least
        if self.settings.every_year:
            flags &= np.bincount(self.region, flags)[self.region] == self.year.max() + 1
        return flags

    def resampled(self, rng: np.random.Generator) -> Ints:
        """How often each respondent is drawn when each year's survey is resampled as a whole."""
        times, wave = np.zeros(len(self.market), dtype=np.int64), self.year[self.market]
        for year in np.unique(wave):
            rows = np.flatnonzero(wave == year)
            times[rows] = np.bincount(rng.integers(len(rows), size=len(rows)), minlength=len(rows))
        return times

    def weight_summary(self) -> tuple[pd.DataFrame, float]:
        """A row for each year, and the largest weight as a multiple of its year's mean.

        The effective number of respondents is Kish's: as many with equal weights would give a mean
        that is as precise.
        """
        weights, wave, rows, largest = self.corrected_weights(), self.year[self.market], [], 0.0
        for year in np.unique(wave):
            invited, own = int((wave == year).sum()), weights[(wave == year) & self.responded]
            effective = own.sum() ** 2 / (own @ own)
            rows.append((self.years[year], invited, len(own), len(own) / invited, effective))
            largest = max(largest, own.max() / own.mean())
        columns = ["year", "invited", "respondents", "response_rate", "effective_respondents"]
        return pd.DataFrame(rows, columns=columns), largest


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
    responded = _who_responded(respondents, settings)
    answered = respondents if responded.all() else respondents.take(responded)
    weights, answers = np.ones(len(market)), np.zeros((len(market), len(names)))
    with ErrorCollector() as problems:
        for k, name in enumerate(names):
            with problems.noted():
                answers[responded, k] = answered.numbers(name)
        if weight := columns.weight or if_present("weight", respondents):
            weights[responded] = answered.numbers(weight)
            if (weights <= 0).any():
                raise respondents.error(weight, weights <= 0, "not above zero. Correct it.")
    least = np.full(len(markets), float(settings.least))
    if settings.workforce is not None:
        least = np.clip(settings.share * markets.numbers(settings.workforce), 1, least)
    region = pd.factorize(ids[0], sort=True)[0]
    year, years = pd.factorize(ids[1] if len(ids) > 1 else np.full(len(region), ""), sort=True)
    if settings.response is None:
        order, model = np.lexsort([*answers.T, weights, market]), None
    else:
        design = table_design(respondents, settings.response, "survey.response")
        order = np.lexsort([*design.values.T, responded, *answers.T, weights, market])
        model = ResponseModel(
            design.names, design.values[order], responded[order], year[market[order]]
        )
        _refuse_unrepresented(respondents, settings.responded, order, model)
    return Responses(
        settings=settings,
        rows=respondents.rows[order],
        market=market[order],
        responded=responded[order],
        weights=weights[order],
        answers=answers[order],
        least=least,
        region=region,
        year=year,
        years=list(map(str, years)),
        response_model=model,
    )


def _who_responded(respondents: Table, settings: Survey) -> Flags:
    """Flag the rows that hold answers. Without a logit of answering, every row does."""
    column = settings.responded
    if settings.response is None:
        if column != Survey().responded:
            raise InputError(
                "survey.responded is for building weights. Give survey.response, a formula for who "
                "answers, too."
            )
        return np.ones(len(respondents), dtype=bool)
    if column not in respondents:
        raise InputError(
            f"survey.response needs everyone who was invited, but {respondents.source} has no "
            f"column {column!r}. Add the rows of those who did not answer, and a column that is 1 "
            "for those who did and 0 for the rest. survey.responded names that column."
        )
    values = respondents.numbers(column)
    if (other := (values != 0) & (values != 1)).any():
        raise respondents.error(column, other, "not 0 or 1. Give 1 for those who answered.")
    if np.ptp(values) == 0:
        problem = (
            f"always {values[0]:g}. survey.response needs both those who answered and those who "
            "did not. Add them, or unset it."
        )
        raise respondents.error(column, np.ones(len(values), dtype=bool), problem)
    return values == 1


def _refuse_unrepresented(
    respondents: Table, column: str, order: Ints, model: ResponseModel
) -> None:
    """Refuse a group in which nobody answered, since no weight can make up for it."""
    is_hopeless = np.zeros(len(order), dtype=bool)
    is_hopeless[order] = model.probabilities() < CERTAIN
    if is_hopeless.any():
        raise respondents.error(
            column,
            is_hopeless,
            "by the terms of survey.response, nobody like these people answered in their year, so "
            "no weight can stand for them. Merge their category with another, or remove them.",
        )
