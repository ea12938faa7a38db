"""Preferences in dollars of salary: Tables 7 and 8."""

from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.errors import listing
from medmatch_dist.match.analyses.base import OnMarkets, dollar_term
from medmatch_dist.match.analyses.context import Draws, MatchContext
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.rows import Rows
from medmatch_dist.match.inference.ratios import Denominator
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.unobservables import Unobserved
from medmatch_dist.match.model.utilities import outside_utility, utility_matrix
from medmatch_dist.stats.regression import demeaned
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation

_QUARTILES = ("lowest quartile", "second quartile", "third quartile", "highest quartile")
_PAIRS_AT_ONCE = 2**20
Categories = dict[tuple[str, str], Flags]  # the programs in each (trait, category)


class Dollars(AtParameters, OnMarkets):
    """Values each term of utility, and groups of programs, in dollars of salary.

    It needs `spec.salary`, with no random coefficient and in no other term. It writes these tables:

    - `dollars`: the salary that a resident would give up for the `change` in each term. That is one
      standard deviation across the programs of a market, or 1 for an indicator (Panel A of the
      paper's Table 7).
    - `dollars_distribution`: mean utility net of salary in each quartile or category of programs,
      against the average program, and its overall standard deviation (Table 8).
    """

    title = "Preferences in dollars"
    captions: ClassVar = {
        "": Caption(
            "Salary that a resident would give up for the stated change: one standard deviation "
            "across the programs of a market, or 1 for an indicator."
        ),
        "distribution": Caption(
            "Mean utility net of salary, in dollars, against the average program of the market. "
            "Quartiles are taken within each market. The last row is the standard deviation over "
            "residents and programs."
        ),
    }

    kind: Literal["dollars"] = "dollars"
    by: str | None = Field(
        default=None,
        description=(
            "A formula for the traits by which to group programs. An indicator gives two groups, "
            "and any other trait gives the quartiles of each market. If you leave it out, they are "
            "the program factors of `spec.utility`, apart from salary."
        ),
    )
    where: str | None = Field(
        default=None,
        description=(
            "A condition that picks the programs to group, such as those with research funding. If "
            "you leave it out, all are grouped."
        ),
    )

    def plan(self, model: Model) -> Simulation:
        salary = dollar_term(model, self.kind)
        rows = Rows.of(model.tables, self.rosters(model), "programs")
        markets = self.chosen(model)
        offered = np.concatenate([market.choice_sets().any(axis=0) for market in markets])
        counted = offered & rows.meeting(self.where, "analysis.where")
        program_rows, grouped = rows.positions["program"], rows.keep(counted)
        traits = {k: v[program_rows[counted]] for k, v in model.design.columns["program"].items()}
        traits.pop(model.design.terms[salary].program.name)
        if self.by is not None:
            traits = grouped.values(self.by, "analysis.by", every_level=True)
        market = np.unique(rows.market, return_inverse=True)[1]
        categories: Categories = {}
        notes = _notes(model.design, markets)
        for name, values in traits.items():
            groups = _categories(values, market[counted])
            for label, members in groups.items():
                categories[name, label] = np.zeros(len(rows), dtype=bool)
                categories[name, label][counted] = members
            ungrouped = ~np.any([np.zeros(len(values)), *groups.values()], axis=0)
            if ungrouped.any():
                notes.append(
                    f"{name} does not vary in market "
                    f"{listing(np.unique(grouped.market[ungrouped]))}, so "
                    f"{ungrouped.sum()} programs are in none of its quartiles."
                )
        changes = _changes(model.design, markets, program_rows[offered], market[offered])
        return Simulation(partial(self._compute, changes, categories, offered, notes))

    def _compute(
        self,
        changes: dict[str, float],
        categories: Categories,
        offered: Flags,
        notes: list[str],
        context: MatchContext,
    ) -> Findings:
        if not context.has_dollars():
            return Findings()
        markets, salary = self.chosen(context.model), context.model.design.salary
        found = context.simulate(_net_utility, {market.name: (salary,) for market in markets})
        means = Draws.joined([found[m.name].map(lambda row: row[2:]) for m in markets])
        totals = Draws.joined([found[m.name].map(lambda row: row[:2, None]) for m in markets])
        choices = [market.choice_sets().sum(axis=1) for market in markets]
        pairs = [counts.sum() for counts in choices]
        choosers = [np.count_nonzero(counts) for counts in choices]
        rows = [(*key, int(members.sum())) for key, members in categories.items()]
        statistics = [means.map(partial(_mean_of, members)) for members in categories.values()]
        if context.model.design.outside:
            rows.append(("outside option", "at the mean salary", int(offered.sum())))
            statistics.append(totals.map(lambda row: [np.average(row[1], weights=choosers)]))
        rows.append(("all", "standard deviation", int(offered.sum())))
        statistics.append(totals.map(lambda row: [np.sqrt(np.average(row[0], weights=pairs))]))
        labels = pd.DataFrame(rows, columns=["trait", "category", "programs"])
        values = _willingness_to_pay(context, changes)
        tables = {
            "": values,
            "distribution": labels.join(context.in_dollars(Draws.joined(statistics)).summary()),
        }
        caption = "Dollars, with 95% intervals."
        figure: dict[str, Any] = {"kind": "intervals", "table": "", "caption": caption}
        if context.model.design.outside:
            figure["omit"] = ["outside:Intercept"]
        return Findings(tables, [figure] if len(values) else [], notes=list(notes))


def _notes(design: Design, markets: list[Market]) -> list[str]:
    """Say how to read the rows that only some models have."""
    notes = []
    if len(design.layout.pair_terms):
        notes.append(
            "For a term that differs by pair, such as a distance, the change is one standard "
            "deviation across the programs that one resident may choose."
        )
    if "idiosyncratic_sd" in design.layout.blocks:
        notes.append(
            "taste_sd:idiosyncratic is the standard deviation of a resident's own taste for a "
            "program. The standard deviation over residents and programs counts those tastes."
        )
    if any(market.available is not None for market in markets):
        notes.append(
            "Only available pairs count, so each resident compares a program with the average of "
            "her own choice set. Where those sets hold similar programs, the differences between "
            "groups are smaller than they would be over the whole market."
        )
    if design.outside:
        notes.append(
            "The rows outside: are what a resident would pay to stay out. outside:Intercept is "
            "measured against a program whose terms are all zero, salary too. For a comparison "
            "with real programs, read the row 'outside option' of the second table: the mean value "
            "of staying out, against the average program at the mean salary of the market's seats."
        )
    return notes


def _net_utility(
    market: Market, point: Floats, unobserved: Unobserved, draw: int, salary: int
) -> Floats:
    """Summarise utility without salary in one draw, on a worker.

    Each resident's mean over the programs that she may choose is subtracted first.

    Returns:
        One vector: the variance over those pairs, the mean utility of the outside option, and then
        each program's mean over the residents who may choose it.
    """
    utility, possible = utility_matrix(market, point, unobserved, salary), market.choice_sets()
    choices = possible.sum(axis=1)
    average = utility.sum(axis=1, where=possible) / np.maximum(choices, 1)
    utility -= average[:, None]
    staying_out = np.mean(outside_utility(market, point, unobserved) - average, where=choices > 0)
    means = utility.sum(axis=0, where=possible) / np.maximum(possible.sum(axis=0), 1)
    return np.append([np.mean(utility**2, where=possible), staying_out], means)


def _mean_of(members: Flags, values: Floats) -> list[float]:
    return [values[members].mean()]


def _changes(
    design: Design, markets: list[Market], program_rows: Ints, program_market: Ints
) -> dict[str, float]:
    """Return the change to value, by parameter. `program_rows` are the programs that count.

    The unobservables' standard deviations multiply no term, and are valued as they stand.
    """
    changes = np.ones(len(design.parameters))
    parts = design.layout.split(changes)
    for t, term in enumerate(design.terms):
        if term.pair is None:
            parts.utility[t] = _typical_change(term.program.values[program_rows], program_market)
        else:
            parts.utility[t] = _typical_pair_change(markets, t)
    parts.taste_sd[:] = parts.utility[design.layout.random_terms]
    if outside := [market.outside.values for market in markets if market.outside is not None]:
        resident_market = np.repeat(np.arange(len(markets)), [m.residents for m in markets])
        parts.outside[:] = [_typical_change(row, resident_market) for row in np.hstack(outside)]
    return dict(zip(design.parameters, changes.tolist(), strict=True))


def _typical_pair_change(markets: list[Market], term: int) -> float:
    """Return `_typical_change` for a term's pair covariate times its program factor.

    The standard deviation is across the programs that one resident may choose, pooled over
    residents. As for any term, a resident's own factor and same() are held at 1.
    """
    is_indicator, parts = True, []
    for market in markets:
        possible, programs = market.choice_sets(), np.arange(market.programs)
        choosers = np.flatnonzero(possible.any(axis=1))
        for some in np.array_split(choosers, 1 + possible.size // _PAIRS_AT_ONCE):
            values = market.program_values[term] * market.pairs[term].at(some[:, None], programs)
            where = possible[some]
            is_indicator &= bool(np.all((values == 0) | (values == 1), where=where))
            spread = values.mean(axis=1, where=where), values.var(axis=1, where=where)
            parts.append([where.sum(axis=1), *spread])
    if is_indicator:
        return 1.0
    count, mean, variance = np.hstack(parts)
    if (variance > 1e-24 * mean**2).any():
        return float(np.sqrt(np.sum(count * variance) / np.sum(count - 1)))
    return float(np.sqrt(np.cov(mean, fweights=count.astype(np.int64))))


def _typical_change(values: Floats, market: Ints) -> float:
    """Return the change to value: 1 for an indicator, or else a standard deviation.

    The standard deviation is within markets, pooled over them, because residents compare only the
    programs of one market. A trait of the market itself, which can enter utility only through a
    same() term, gets its overall standard deviation.
    """
    if np.isin(values, (0, 1)).all():
        return 1.0
    deviations = demeaned(values[:, None], market)
    if not deviations.any():
        return float(values.std(ddof=1))
    return float(np.sqrt(np.sum(deviations**2) / (len(values) - len(np.unique(market)))))


def _categories(values: Floats, market: Ints) -> dict[str, Flags]:
    """Group the programs by an indicator's two values, or else by the quartiles of each market.

    Equal values share a quartile, so some may be empty and are left out. A market in which all
    values are equal has no quartiles.
    """
    if np.isin(values, (0, 1)).all():
        groups = {"yes": values == 1, "no": values == 0}
    else:
        quartile = np.full(len(values), -1)
        for code in np.unique(market):
            own = values[market == code]
            if np.ptp(own) > 0:
                quartile[market == code] = np.searchsorted(np.quantile(own, [0.25, 0.5, 0.75]), own)
        groups = {label: quartile == k for k, label in enumerate(_QUARTILES)}
    return {label: members for label, members in groups.items() if members.any()}


def _willingness_to_pay(context: MatchContext, changes: dict[str, float]) -> pd.DataFrame:
    """Multiply the run's willingness to pay, with its errors and intervals, by each change."""
    model, point = context.model, pd.Series(context.point, context.model.parameter_names)
    salary = model.design.position(model.design.salary)
    assert salary is not None
    valued = point.iloc[Denominator(salary).rows(model.estimator.space)]
    table = (model.sections.spec.salary_unit * valued / point.iloc[salary]).to_frame("estimate")
    if context.is_estimate and "willingness_to_pay" in context.result.tables:
        table = context.result.tables["willingness_to_pay"].set_index("name")
    change = pd.Series([changes[name] for name in table.index], table.index, float)
    table = table.reindex(columns=["estimate", "std_error", "lower", "upper"]).mul(change, axis=0)
    table.insert(0, "change", change)
    return table.reset_index(names="name")
